//! A lock site's periodic duties, and what it shows of itself. An idle site logs nothing.

use std::sync::Arc;
use std::time::Duration;

use quorate_replication::RunId;
use tokio::time::Instant;

use super::retention::Retention;
use super::{Branch, Site, State};
use crate::blockers::LockQueue;
use crate::locks::{Claim, Resource};
use crate::node::TxnNode;
use crate::record::Record;
use crate::{InDoubt, LockRow, ProcessId, Timestamp, TxnId};

/// Periodic duties share a runtime with heartbeats, so they skip a turn rather than wait for a
/// large commit to leave the site's mutex.
const BUSY_AFTER: Duration = Duration::from_millis(2);

pub(super) struct Upkeep {
    /// Decisions that every participant has applied.
    pub forgettable: Vec<TxnId>,
    pub last_commit: Timestamp,
    retention: Retention,
    lease_lost_at: Option<Instant>,
    pub shedding: super::health::Shedding,
}

impl Upkeep {
    pub fn new(ceiling: Timestamp, node: &TxnNode, now: Instant) -> Upkeep {
        Upkeep {
            forgettable: Vec::new(),
            last_commit: ceiling,
            retention: Retention::new(node.options.retention, now, node.wall_clock(), ceiling),
            lease_lost_at: None,
            shedding: Default::default(),
        }
    }
}

impl Site {
    pub fn lease_lost_at(&self) -> Option<Instant> {
        self.state.lock().upkeep.lease_lost_at
    }

    pub fn tick(self: &Arc<Self>, now: Instant) {
        let Some(state) = &mut self.state.try_lock_for(BUSY_AFTER) else { return };
        if self.has_lease() {
            state.upkeep.lease_lost_at = None;
        } else {
            state.upkeep.lease_lost_at.get_or_insert(now);
            self.trouble.notify_waiters();
        }
        state.trail.take_if(|trail| trail.is_abandoned(now));
        let is_lost = |run: &RunId| !self.node.cluster.is_running(*run);
        self.begin_logging_evictions(state);
        self.finish_evictions(state, None);
        // A site without its lease may itself be the one that is cut off.
        for run in
            state.runs.iter().copied().filter(|run| is_lost(run) && self.has_lease()).collect::<Vec<_>>()
        {
            self.abort_branches(state, run, |branch| branch.leased_until.is_none_or(|until| until <= now));
        }
        let options = &self.node.options;
        let overdue = options.decision_timeout * (1 + options.second_chances);
        for (txn, doubt) in &mut state.prepared {
            if !doubt.inquiring && (now.duration_since(doubt.since) >= overdue || is_lost(&txn.run())) {
                doubt.inquiring = true;
                self.seek_outcome(*txn, doubt.prepared.decider);
            }
        }
    }

    /// The gateway may only seem dead. Its closed branches then refuse all it asks.
    fn abort_branches(&self, state: &mut State, run: RunId, is_due: impl Fn(&Branch) -> bool) {
        let open =
            state.branches.iter().filter(|(slot, branch)| slot.run == run && branch.open && is_due(branch));
        for txn in
            open.map(|(slot, branch)| TxnId { slot: *slot, sequence: branch.sequence }).collect::<Vec<_>>()
        {
            if self.evict(state, txn).is_ok() {
                self.node.stats.aborts_by_lost_gateway.add(1);
            }
        }
    }

    /// Forgets decisions, runs and versions that nobody can ask for. If the view has ended, the
    /// next one does so instead.
    pub fn tidy(&self, now: Instant, oldest_snapshot: Option<Timestamp>) {
        let Some(state) = &mut self.state.try_lock_for(BUSY_AFTER) else { return };
        if !state.upkeep.forgettable.is_empty() {
            _ = self.append(&Record::Forget(std::mem::take(&mut state.upkeep.forgettable)));
        }
        let config = self.node.cluster.config();
        let is_over = |run: &RunId| *run != self.node.cluster.run() && config.has_ended(*run);
        for run in state.runs.iter().copied().filter(is_over).collect::<Vec<_>>() {
            self.abort_branches(state, run, |_| true);
            state.lease_holders.forget(run);
            state.branches.retain(|slot, _| slot.run != run);
            state.runs.remove(&run);
            _ = self.append(&Record::ForgetRun(run));
        }
        let Upkeep { retention, last_commit, shedding, .. } = &mut state.upkeep;
        let shed = shedding.horizon(self.leadership.is_short_of_space(), now);
        let horizon = retention.horizon(now, *last_commit).max(shed);
        let horizon = horizon.min(oldest_snapshot.unwrap_or(Timestamp::MAX));
        let horizon = horizon.min(self.oldest_slot().unwrap_or(Timestamp::MAX));
        if horizon > self.store().horizon() {
            _ = self.append(&Record::Horizon(horizon));
        }
    }

    pub fn lock_rows(&self, with_blockers: bool) -> Vec<LockRow> {
        let state = self.state.lock();
        let row = |resource: &Resource, claim: &Claim, granted, blocked_by| LockRow {
            tablespace: self.tablespace(),
            target: resource.target(),
            mode: claim.mode,
            granted,
            txn: claim.txn,
            process: state.process(claim.txn),
            blocked_by,
        };
        let listed = state
            .locks
            .all_grants()
            .filter(|(resource, _, contended)| *contended || !matches!(resource, Resource::Row(..)));
        let held = listed.map(|(resource, claim, _)| row(resource, claim, true, Vec::new()));
        let awaited = state.locks.waits().map(|waiting| {
            let blockers = if with_blockers { state.locks.blockers(waiting) } else { Vec::new() };
            let blockers = blockers.iter().map(|blocker| state.process(blocker.txn)).collect();
            row(&waiting.resource, &waiting.claim, false, blockers)
        });
        held.chain(awaited).collect()
    }

    pub fn lock_queues(&self) -> Vec<LockQueue> {
        let state = self.state.lock();
        state.locks.queues(|txn| state.process(txn))
    }

    pub fn in_doubt(&self) -> Vec<InDoubt> {
        let state = self.state.lock();
        let prepared = state.prepared.values().map(|doubt| &doubt.prepared);
        let tablespace = self.tablespace();
        prepared
            .map(|it| InDoubt {
                txn: it.txn,
                tablespace,
                decider: it.decider,
                process: it.process,
                prepared_at: it.at,
            })
            .collect()
    }
}

impl State {
    fn process(&self, txn: TxnId) -> ProcessId {
        let prepared = self.prepared.get(&txn).map(|doubt| doubt.prepared.process);
        prepared.or_else(|| Some(self.branches.get(&txn.slot)?.process)).unwrap_or_default()
    }
}
