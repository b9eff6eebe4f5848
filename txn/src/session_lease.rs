//! The leases under which a gateway's sessions hold their advisory locks.
//!
//! A client acts on such a lock without asking again, so it must lose its connection before the lock can go to
//! anyone else. The lock site of `pg_global` promises not to take a session's locks away for one term. The gateway
//! counts that from when it asked, renews it, and ends the session shortly before it would run out. A node that was
//! frozen may run the session before it runs this module's timer, so sessions also look for themselves.
//!
//! A lease is renewed at whichever view is current. That succeeds if the locks have been [reclaimed](crate::reclaim).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quorate_latch::Mutex;
use quorate_replication::{ClusterVersion, ViewId};
use tokio::time::Instant;

use crate::calls::{CallTimeout, Link};
use crate::node::TxnNode;
use crate::protocol::{Refusal, Request};
use crate::{ProcessId, TxnId};

/// A lease is renewed once this fraction of its term has passed.
const RENEWAL_DIVISOR: u32 = 10;
/// The gateway gives up this fraction of the term, in case its clock runs slow and for the time that closing takes.
const MARGIN_DIVISOR: u32 = 6;

#[derive(Default)]
pub(crate) struct SessionLeases(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// The leases, by the transaction that holds the locks. A lease that is lost is removed.
    leases: BTreeMap<TxnId, Lease>,
    /// A lock site may have been told that this node holds nothing from a view before this one.
    least_view: ViewId,
}

struct Lease {
    process: ProcessId,
    link: Link,
    /// When the last request that the site granted was sent.
    asked: Instant,
    is_renewing: bool,
}

impl Lease {
    fn lasts(&mut self, term: Duration, now: Instant) -> bool {
        // A site never gives up its own node, and no later view begins while it holds its own lease.
        if self.link.local.as_ref().is_some_and(|site| site.has_lease()) {
            self.asked = now;
        }
        now < self.asked + term - term / MARGIN_DIVISOR
    }
}

impl TxnNode {
    /// Notes that a lock asked for at `asked` is `holder`'s first.
    pub async fn begin_session_lease(
        &self,
        holder: TxnId,
        process: ProcessId,
        mut link: Link,
        mut asked: Instant,
    ) -> Result<(), Refusal> {
        // A wait for the lock has used up part of the term, or all of it.
        if asked.elapsed() >= self.options.session_lease / RENEWAL_DIVISOR {
            (link, asked) = self.ask_for_renewal(holder, link).await?;
        }
        loop {
            {
                let mut table = self.session_leases.0.lock();
                if link.route.view >= table.least_view {
                    table.leases.insert(holder, Lease { process, link, asked, is_renewing: false });
                    return Ok(());
                }
            }
            (link, asked) = self.ask_for_renewal(holder, link).await?;
        }
    }

    pub fn has_session_lease(&self, holder: TxnId) -> bool {
        let mut table = self.session_leases.0.lock();
        let lease = table.leases.get_mut(&holder);
        lease.is_some_and(|lease| lease.lasts(self.options.session_lease, Instant::now()))
    }

    pub fn end_session_lease(&self, holder: TxnId) {
        self.session_leases.0.lock().leases.remove(&holder);
    }

    /// Whether a lease was last granted by a view before `view`. No such lease begins afterwards.
    pub fn has_session_leases_before(&self, view: ViewId) -> bool {
        let mut table = self.session_leases.0.lock();
        table.least_view = view.max(table.least_view);
        table.leases.values().any(|lease| lease.link.route.view < view)
    }

    pub fn tick_session_leases(self: &Arc<Self>, now: Instant) {
        let term = self.options.session_lease;
        self.lose_session_leases(|holder, lease| {
            if !lease.lasts(term, now) {
                return true;
            }
            if !lease.is_renewing
                && (now >= lease.asked + term / RENEWAL_DIVISOR || self.has_moved(&lease.link))
            {
                lease.is_renewing = true;
                self.spawn(self.clone().renew_session_lease(holder, lease.link.clone()));
            }
            false
        });
    }

    async fn renew_session_lease(self: Arc<Self>, holder: TxnId, link: Link) {
        let renewal = self.ask_for_renewal(holder, link).await;
        if matches!(renewal, Err(Refusal::Deposed | Refusal::NoBranch)) {
            self.lose_session_leases(|other, _| other == holder);
        } else if let Some(lease) = self.session_leases.0.lock().leases.get_mut(&holder) {
            lease.is_renewing = false;
            if let Ok(renewed) = renewal {
                (lease.link, lease.asked) = renewed;
            }
        }
    }

    /// Returns the view that has granted a new term, and the moment from which that counts.
    async fn ask_for_renewal(&self, holder: TxnId, mut link: Link) -> Result<(Link, Instant), Refusal> {
        let (request, mut time_limit) =
            (Request::Confirm { txn: holder, at: 0 }, CallTimeout::usual(&self.options));
        loop {
            let asked = Instant::now();
            match self.call_at(&link, &request, &mut time_limit).await {
                Err(Refusal::Deposed) if self.cluster.version() >= ClusterVersion::V2 => {
                    link = self.link(link.tablespace, Some(link.route.view), &mut time_limit).await?;
                }
                reply => return reply.map(|_| (link, asked)),
            }
        }
    }

    /// The sessions are told while the table is locked, so whoever finds a lease gone knows that its session was.
    fn lose_session_leases(&self, mut is_lost: impl FnMut(TxnId, &mut Lease) -> bool) {
        self.session_leases.0.lock().leases.retain(|holder, lease| {
            let is_lost = is_lost(*holder, lease);
            if is_lost && let Some(hooks) = self.hooks.get() {
                hooks.session_locks_lost(lease.process);
            }
            !is_lost
        });
    }
}
