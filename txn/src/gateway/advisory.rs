//! Advisory locks, kept by the lock site of `pg_global`.
//!
//! Session-level locks belong to a *holder*: a transaction of their own, in another slot, that lasts
//! while the session has any. Each lock is taken at its own step, so unlocking is undoing that step.
//! They are not logged, but held under a [lease](crate::session_lease): a session that loses that must end.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::Instant;

use super::transaction::Core;
use crate::calls::{CallTimeout, Link};
use crate::ids::Step;
use crate::node::TxnNode;
use crate::protocol::{Action, Output, Request, TableRequest};
use crate::{
    AdvisoryLock, AdvisoryScope, Error, Isolation, Result, Session, TablespaceId, Transaction, TxnId, Wait,
};

pub(super) struct SessionLocks {
    /// The lease, held from the first lock that is granted. It ends before the holder does.
    lease: Option<LeaseGuard>,
    holder: Transaction,
    session: Session,
    /// How many times each lock is held, and the step that took it.
    held: BTreeMap<AdvisoryLock, (u64, Step)>,
}

impl SessionLocks {
    pub fn holder_id(&self) -> TxnId {
        self.holder.id()
    }
}

struct LeaseGuard(Arc<TxnNode>, TxnId);

impl Drop for LeaseGuard {
    fn drop(&mut self) {
        self.0.end_session_lease(self.1);
    }
}

/// Gives up a session-level lock that may have been granted to a request nobody waits for.
struct Unconfirmed<'a> {
    owner: &'a Core,
    holder: Option<Arc<Core>>,
    step: Step,
}

impl Drop for Unconfirmed<'_> {
    fn drop(&mut self) {
        let Some(holder) = self.holder.take() else { return };
        if self.owner.take_unused_holder().is_none() {
            holder.undo_step(self.step);
            // Numbered now, so that it cannot cancel the wait of the session's next request.
            if let Some((link, request)) = holder.undo_request() {
                let node = self.owner.node().clone();
                // A later view is not given the lock in the first place.
                self.owner.node().spawn(async move {
                    _ = node.call_at(&link, &request, &mut CallTimeout::usual(&node.options)).await;
                });
            }
        }
    }
}

impl Transaction {
    /// Takes a cluster-wide advisory lock. Returns false only for [`Wait::Skip`].
    pub async fn lock_advisory(&self, lock: AdvisoryLock, scope: AdvisoryScope, wait: Wait) -> Result<bool> {
        match scope {
            AdvisoryScope::Transaction => self.0.lock_advisory(lock, wait).await,
            AdvisoryScope::Session => self.0.lock_for_session(lock, wait).await,
        }
    }

    /// Gives up one count of a session-level advisory lock. Returns whether it was held.
    pub async fn unlock_advisory(&self, lock: AdvisoryLock) -> Result<bool> {
        self.0.check_session_lease()?;
        let holder = {
            let mut locks = self.0.session.locks.lock();
            let Some(locks) = locks.as_mut() else { return Ok(false) };
            let Some((count, step)) = locks.held.get_mut(&lock) else { return Ok(false) };
            *count -= 1;
            if *count > 0 {
                return Ok(true);
            }
            locks.holder.0.undo_step(*step);
            locks.held.remove(&lock);
            locks.lease.take_if(|_| locks.held.is_empty());
            locks.holder.0.clone()
        };
        match holder.send_undo().await.map_err(|error| self.0.holder_failed(error)) {
            // The session's last lock has gone with its lock site, when it was no longer wanted.
            Ok(()) | Err(Error::LockSiteLost { .. }) => {}
            Err(error) => return Err(error),
        }
        self.0.take_unused_holder();
        Ok(true)
    }

    pub async fn unlock_all_advisory(&self) -> Result<()> {
        if let Some(locks) = self.0.take_holder(|_| true) {
            drop(locks.lease);
            locks.holder.rollback().await;
        }
        Ok(())
    }
}

impl Core {
    async fn lock_advisory(&self, lock: AdvisoryLock, wait: Wait) -> Result<bool> {
        let acted =
            Box::pin(self.act(TablespaceId::GLOBAL, TableRequest::default(), Action::Advisory(lock, wait)))
                .await?;
        Ok(!matches!(acted.output, Output::Skipped))
    }

    async fn lock_for_session(&self, lock: AdvisoryLock, wait: Wait) -> Result<bool> {
        self.check_session_lease()?;
        let holder = {
            let mut locks = self.session.locks.lock();
            let locks = locks.get_or_insert_with(|| {
                let session = Session::new(self.node().clone(), self.session.process);
                SessionLocks {
                    lease: None,
                    holder: session.begin(Isolation::ReadCommitted),
                    session,
                    held: BTreeMap::new(),
                }
            });
            if let Some((count, _)) = locks.held.get_mut(&lock) {
                *count += 1;
                return Ok(true);
            }
            locks.session.set_lock_timeout(self.session.lock_timeout());
            locks.holder.0.clone()
        };
        self.state.lock().partner = Some(holder.id);
        let step = {
            let mut state = holder.state.lock();
            (state.partner, state.is_holder) = (Some(self.id), true);
            state.next_step()
        };
        let mut unconfirmed = Unconfirmed { owner: self, holder: Some(holder.clone()), step };
        let asked = Instant::now();
        if !holder.lock_advisory(lock, wait).await.map_err(|error| self.holder_failed(error))? {
            return Ok(false);
        }
        self.require_lease(&holder, asked).await.map_err(|error| self.holder_failed(error))?;
        if let Some(locks) = self.session.locks.lock().as_mut() {
            locks.held.insert(lock, (1, step));
            unconfirmed.holder = None;
        }
        self.check_session_lease().map(|()| true)
    }

    /// Begins the lease with the lock that was asked for at `asked`, unless the session has one.
    async fn require_lease(&self, holder: &Core, asked: Instant) -> Result<()> {
        if self.session.locks.lock().as_ref().is_some_and(|locks| locks.lease.is_some()) {
            return Ok(());
        }
        let node = self.node();
        let begun = Box::pin(async {
            let link = holder.resume(TablespaceId::GLOBAL, None).await?;
            node.begin_session_lease(holder.id, self.session.process, link, asked).await
        });
        begun.await.map_err(|refusal| self.fail(TablespaceId::GLOBAL, refusal))?;
        let guard = LeaseGuard(node.clone(), holder.id);
        if let Some(locks) = self.session.locks.lock().as_mut() {
            locks.lease = Some(guard);
        }
        Ok(())
    }

    fn global_link(&self) -> Option<Link> {
        Some(self.state.lock().branch(TablespaceId::GLOBAL)?.link.clone())
    }

    fn undo_step(&self, step: Step) {
        self.state.lock().branches.iter_mut().for_each(|branch| branch.undo(step..=step, false));
    }

    fn undo_request(&self) -> Option<(Link, Request)> {
        let link = self.global_link()?;
        let header = self.header(&link, TableRequest::default()).ok()?;
        Some((link, Request::Act(header, Action::Open)))
    }

    fn take_holder(&self, wanted: impl Fn(&SessionLocks) -> bool) -> Option<SessionLocks> {
        let locks = self.session.locks.lock().take_if(|locks| wanted(locks))?;
        self.state.lock().partner = None;
        Some(locks)
    }

    fn take_unused_holder(&self) -> Option<SessionLocks> {
        self.take_holder(|locks| locks.held.is_empty())
    }

    fn holder_failed(&self, error: Error) -> Error {
        if !matches!(error, Error::LockSiteLost { .. }) {
            return error;
        }
        match self.take_holder(|_| true) {
            Some(locks) if locks.held.is_empty() => error,
            _ => Error::SessionLocksLost,
        }
    }

    /// Fails if the session has locks and their lease has run out. It sends nothing.
    pub(super) fn check_session_lease(&self) -> Result<()> {
        let holder = self.session.locks.lock().as_ref().and_then(|locks| Some(locks.lease.as_ref()?.1));
        if holder.is_none_or(|holder| self.node().has_session_lease(holder)) {
            return Ok(());
        }
        Err(Error::SessionLocksLost)
    }

    /// Fails if the session's locks are known to be lost. Before writes commit, the site is asked.
    pub(super) async fn check_session_locks(&self, writes: bool) -> Result<()> {
        self.check_session_lease()?;
        let holder = self.session.locks.lock().as_ref().map(|locks| locks.holder.0.clone());
        let Some(holder) = holder else { return Ok(()) };
        let Some(link) = holder.global_link() else { return Ok(()) };
        if !writes && !self.node().has_moved(&link) {
            return Ok(());
        }
        let confirmed =
            holder.call_branch(link.tablespace, &Request::Confirm { txn: holder.id, at: 0 }).await;
        confirmed.map(drop).map_err(|error| self.holder_failed(error))
    }
}
