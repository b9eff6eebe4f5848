//! Ending a transaction.
//!
//! A transaction that needs only one lock site commits with one record there. Otherwise the gateway
//! runs prudent two-phase commit (Boutros, 1994): writers prepare, sites that only hold locks confirm
//! them, and one writer, the decider, logs the decision and announces it. The gateway keeps nothing
//! durable, so its loss blocks nobody: participants then ask the decider.

use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use quorate_storage::Outcome;
use smallvec::SmallVec;
use tokio::task::JoinHandle;

use super::transaction::{Core, State};
use crate::calls::{CallTimeout, Link};
use crate::node::TxnNode;
use crate::protocol::{Answer, Refusal, Reply, Request, unexpected};
use crate::record::{Decision, Effects};
use crate::writes::WritesBuilder;
use crate::{CatalogVersion, Error, Result, TableLock, TableMode, TablespaceId, Timestamp, TxnId, Wait};

/// Held from prepare to commit by whoever changes the catalog, so that its versions are ordered.
const CATALOG_COMMIT_LOCK: TableLock =
    TableLock { tablespace: TablespaceId::GLOBAL, table: 0, mode: TableMode::AccessExclusive };
/// How long a client waits for remote locks to be freed. Freeing them goes on regardless.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long cleaning up is tried. A site out of reach for so long has given the gateway up.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) enum Phase {
    #[default]
    Active,
    /// The only writer has been asked to commit above `floor`.
    Committing {
        floor: Timestamp,
        /// So has a later view, along with the request for the locks.
        is_reclaimed: bool,
    },
    /// Some of these may be prepared, but no decision has been asked for.
    Voting(Vec<TablespaceId>),
    /// The first of these may have committed the transaction.
    Deciding(Vec<TablespaceId>),
    Committed,
    Ended,
}

/// Who takes part in a commit.
#[derive(Default)]
struct Plan {
    /// The decider comes first.
    writers: SmallVec<[(Link, Effects); 1]>,
    /// Sites where the transaction only holds locks.
    guards: Vec<TablespaceId>,
    floor: Timestamp,
}

impl State {
    /// A tablespace that is to be written, but where the transaction has no branch yet.
    fn unopened_writer(&self) -> Option<TablespaceId> {
        // Any other write has been locked, which opened its branch.
        if self.private.is_empty() && self.dropped.is_empty() {
            return None;
        }
        let written = self.buffer.writes().map(|(space, ..)| space).chain(self.dropped.keys().copied());
        written.map(|space| space.tablespace).find(|tablespace| !self.is_open(*tablespace))
    }

    pub(super) fn effects(&self, tablespace: TablespaceId) -> Effects {
        let (mut writes, mut entries) = (WritesBuilder::default(), WritesBuilder::default());
        let entry_space = self.entries.as_ref().map(|entries| entries.space());
        for (space, write) in self.buffer.final_writes() {
            if space.tablespace == tablespace && !self.dropped.contains_key(&space) {
                if Some(space.id) == entry_space { entries.push(write) } else { writes.push(write) }
            }
        }
        if entry_space.is_some() {
            self.add_part(tablespace, entries.finish(), &mut writes);
        }
        let dropped = self.dropped.keys().filter(|space| space.tablespace == tablespace);
        let changes_catalog = self.catalog_written.is_some();
        Effects { writes: writes.finish(), dropped: dropped.map(|space| space.id).collect(), changes_catalog }
    }

    /// Every site of a catalog change is a writer, since it must durably fence its tables.
    fn plan(&mut self) -> Plan {
        let mut plan = Plan { floor: self.floor, ..Plan::default() };
        for index in 0..self.branches.len() {
            let effects = self.effects(self.branches[index].link.tablespace);
            let branch = &mut self.branches[index];
            let writes =
                !effects.writes.is_empty() || !effects.dropped.is_empty() || !branch.batches.is_empty();
            if branch.opened && (writes || effects.changes_catalog) {
                branch.is_writer = true;
                plan.writers.push((branch.link.clone(), effects));
            } else if branch.guards {
                plan.guards.push(branch.link.tablespace);
            }
        }
        // The catalog's site decides its changes, so that it is never behind another site's fence.
        // Otherwise a local decider saves two hops.
        plan.writers.sort_by_key(|(link, effects)| {
            (!(effects.changes_catalog && link.tablespace == TablespaceId::GLOBAL), link.local.is_none())
        });
        plan
    }
}

impl Core {
    pub(super) async fn commit(&self) -> Result<()> {
        if self.needs_preparation()? {
            Box::pin(self.prepare_to_commit()).await?;
        }
        let mut plan = self.active()?.plan();
        self.await_durable().await?;
        if !plan.writers.is_empty() {
            plan.floor = plan.floor.max(self.node().floor());
        }
        let (stats, has_guards) = (&self.node().stats, !plan.guards.is_empty());
        let changes_catalog = plan.writers.first().is_some_and(|(_, effects)| effects.changes_catalog);
        let at = if plan.writers.is_empty() {
            stats.read_only_commits.add(1);
            if has_guards {
                Box::pin(self.confirm(&plan.guards, plan.floor)).await?;
            }
            plan.floor
        } else if plan.writers.len() == 1 && !has_guards {
            let (link, effects) = plan.writers.remove(0);
            self.commit_alone(link, plan.floor, effects).await?
        } else {
            Box::pin(self.commit_in_two_phases(plan)).await?
        };
        stats.commits.add(1);
        self.node().raise_floor(at);
        self.state.lock().phase = Phase::Committed;
        let release = self.end();
        if has_guards {
            release.wait().await;
        }
        if changes_catalog {
            Box::pin(self.node().announce_catalog(CatalogVersion(at))).await;
        }
        Ok(())
    }

    fn needs_preparation(&self) -> Result<bool> {
        let mut state = self.active()?;
        Ok(state.refused_write.is_some()
            || state.catalog_written.is_some()
            || state.partner.is_some()
            || state.buffer.next_unguarded().is_some()
            || state.unopened_writer().is_some()
            || state.branches.iter().any(|branch| !branch.undo.is_empty()))
    }

    /// Takes every lock still wanted: once prepared, a transaction must never wait.
    pub(super) async fn prepare_to_commit(&self) -> Result<()> {
        self.send_undo().await?;
        self.guard_writes(None).await?;
        loop {
            let Some(tablespace) = self.active()?.unopened_writer() else { break };
            self.open(tablespace).await?;
        }
        if self.active()?.catalog_written.is_some() {
            self.lock_table(CATALOG_COMMIT_LOCK, Wait::Block, CatalogVersion(u64::MAX)).await?;
        }
        let writes = self.active()?.has_writes();
        self.check_session_locks(writes).await
    }

    async fn commit_alone(&self, mut link: Link, floor: Timestamp, effects: Effects) -> Result<Timestamp> {
        let (node, tablespace) = (self.node(), link.tablespace);
        if link.local.as_ref().map_or_else(|| node.has_moved(&link), |site| site.has_ended()) {
            let resumed = Box::pin(self.resume(tablespace, Some(link.route.view))).await;
            link = resumed.map_err(|refusal| self.fail(tablespace, refusal))?;
        }
        self.active()?.phase = Phase::Committing { floor, is_reclaimed: false };
        let (request, mut time_limit) =
            (Request::Commit { txn: self.id, floor, effects }, CallTimeout::usual(&node.options));
        let mut reply = node.call_at(&link, &request, &mut time_limit).await;
        if matches!(reply, Err(Refusal::Deposed)) {
            // A later view has committed the branch by the time it answers, unless the branch is lost.
            reply =
                Box::pin(node.call_after(tablespace, Some(link.route.view), &request, &mut time_limit)).await;
        }
        // A refusal that is not logged yet does not bind a later view, so none must be asked to commit.
        if reply.is_err()
            && let Phase::Committing { is_reclaimed: true, .. } = std::mem::take(&mut self.state.lock().phase)
        {
            reply = Err(Refusal::Silent);
        }
        let at = self.outcome(tablespace, reply)?;
        self.state.lock().branches.retain(|branch| branch.link.tablespace != tablespace);
        Ok(at)
    }

    fn outcome(&self, decider: TablespaceId, reply: Reply) -> Result<Timestamp> {
        match reply {
            Ok(Answer::Outcome(Outcome::Committed(at))) => Ok(at),
            Ok(Answer::Outcome(Outcome::Aborted)) => Err(self.fail(decider, Refusal::NoBranch)),
            // Only the view that had the branch refuses it so, and it has ended the branch unlogged.
            Err(Refusal::Failed(error)) if matches!(*error, Error::DiskFull | Error::Unwritable(_)) => {
                Err(*error)
            }
            _ => Err(self.fail(decider, Error::OutcomeUnknown.into())),
        }
    }

    async fn commit_in_two_phases(&self, plan: Plan) -> Result<Timestamp> {
        let node = self.node();
        let writers: Vec<TablespaceId> = plan.writers.iter().map(|(link, _)| link.tablespace).collect();
        let decider = writers[0];
        self.active()?.phase = Phase::Voting(writers.clone());
        let votes = plan.writers.into_iter().map(|(link, effects)| {
            self.vote(link.tablespace, Request::Prepare { txn: self.id, floor: plan.floor, effects, decider })
        });
        let at = try_join_all(votes).await?.into_iter().max().unwrap_or_default();
        self.confirm(&plan.guards, at).await?;

        self.state.lock().phase = Phase::Deciding(writers.clone());
        let request = Request::Decide(Decision { txn: self.id, at, others: writers[1..].to_vec() });
        let at = self
            .outcome(decider, node.call(decider, &request, &mut CallTimeout::usual(&node.options)).await)?;
        node.stats.two_phase_commits.add(1);
        // The decider tells the writers.
        self.state.lock().branches.retain(|branch| !writers.contains(&branch.link.tablespace));
        Ok(at)
    }

    /// Asks whichever view is current, so a participant that prepared and failed over still votes yes.
    async fn vote(&self, tablespace: TablespaceId, request: Request) -> Result<Timestamp> {
        let node = self.node();
        let mut time_limit = CallTimeout::for_vote(&node.options);
        let reply = node.call(tablespace, &request, &mut time_limit).await;
        node.stats.second_chances.add(time_limit.resends);
        match reply {
            Ok(Answer::Timestamp(at)) => Ok(at),
            Ok(other) => Err(unexpected(other)),
            Err(Refusal::Silent) => {
                node.stats.aborts_by_missing_vote.add(1);
                Err(node.explain(tablespace, Refusal::NoBranch))
            }
            Err(refusal) => Err(self.fail(tablespace, refusal)),
        }
    }

    async fn confirm(&self, guards: &[TablespaceId], at: Timestamp) -> Result<()> {
        let request = Request::Confirm { txn: self.id, at };
        try_join_all(guards.iter().map(|guard| self.call_branch(*guard, &request))).await.map(drop)
    }

    /// Frees whatever the transaction still has. Remote sites are told in the background.
    pub(super) fn end(&self) -> Release {
        let (node, mut release) = (self.node(), Release::default());
        let (phase, branches) = {
            let state = &mut *self.state.lock();
            if matches!(state.phase, Phase::Ended) {
                return release;
            }
            state.buffer.reset();
            node.raise_floor(state.floor);
            (std::mem::replace(&mut state.phase, Phase::Ended), std::mem::take(&mut state.branches))
        };
        self.session.slot.publish_snapshot(None);
        if !matches!(phase, Phase::Committed) {
            node.stats.rollbacks.add(1);
        }
        match phase {
            Phase::Voting(writers) => _ = node.spawn(abort(node.clone(), self.id, writers)),
            Phase::Deciding(writers) => _ = node.spawn(abort_unless_decided(node.clone(), self.id, writers)),
            Phase::Active | Phase::Committing { .. } | Phase::Committed | Phase::Ended => {}
        }
        for link in branches.into_iter().map(|branch| branch.link) {
            match &link.local {
                Some(site) => site.release(self.id),
                None => release.0.push(node.spawn(release_remotely(node.clone(), self.id, link))),
            }
        }
        release
    }
}

/// Remote releases under way.
#[derive(Default)]
pub(super) struct Release(pub Vec<JoinHandle<()>>);

impl Release {
    pub async fn wait(self) {
        if !self.0.is_empty() {
            _ = Box::pin(tokio::time::timeout(RELEASE_TIMEOUT, join_all(self.0))).await;
        }
    }
}

async fn release_remotely(node: Arc<TxnNode>, txn: TxnId, link: Link) {
    _ = node
        .call_at(&link, &Request::Release(txn), &mut CallTimeout::up_to(CLEANUP_TIMEOUT, &node.options))
        .await;
}

/// Tells the writers to abort. That only hastens the end: a participant that does not hear asks the decider.
async fn abort(node: Arc<TxnNode>, txn: TxnId, writers: Vec<TablespaceId>) {
    let (node, request) = (&node, &Request::Resolve { txn, outcome: Outcome::Aborted });
    let tell = |writer| async move {
        node.call(writer, request, &mut CallTimeout::up_to(CLEANUP_TIMEOUT, &node.options)).await
    };
    join_all(writers.into_iter().map(tell)).await;
}

async fn abort_unless_decided(node: Arc<TxnNode>, txn: TxnId, writers: Vec<TablespaceId>) {
    let mut time_limit = CallTimeout::up_to(CLEANUP_TIMEOUT, &node.options);
    if let Ok(Answer::Outcome(Outcome::Aborted)) =
        node.call(writers[0], &Request::Inquire(txn), &mut time_limit).await
    {
        abort(node, txn, writers).await;
    }
}
