//! A lock site's part in deadlock detection.
//!
//! Cycles within the node are found when the wait that closes them begins. A cycle that crosses
//! sites must enter this one through a *spanning* waiter, which holds locks elsewhere, so only the
//! waits reachable from such a waiter are reported to agents, and only once they have lasted.

use std::collections::BTreeMap;

use quorate_latch::MutexGuard;
use quorate_replication::ClusterVersion;
use tokio::time::Instant;

use super::{Site, State};
use crate::deadlock::{self, Remedy, Report, Reporter, WaitId, WaitState};
use crate::locks::LockTable;
use crate::{Deadlock, TxnId};

impl Site {
    pub(super) fn wait_began(&self, mut state: MutexGuard<'_, State>, txn: TxnId, spans: bool) {
        self.node.stats.lock_waits.add(1);
        if spans && !std::mem::replace(&mut state.has_spanning_waits, true) {
            self.spanning_wait.notify_one();
        }
        if !state.has_spanning_waits {
            return deadlock::resolve_locally(&mut [&mut state.locks], 0, txn);
        }
        // Always in order of tablespace; nothing else holds two of these mutexes.
        drop(state);
        let sites = self.node.sites();
        let Some(own) = sites.iter().position(|site| std::ptr::eq(&**site, self)) else { return };
        let mut states: Vec<_> = sites.iter().map(|site| site.state.lock()).collect();
        let mut tables: Vec<&mut LockTable> = states.iter_mut().map(|state| &mut state.locks).collect();
        deadlock::resolve_locally(&mut tables, own, txn);
    }

    /// Runs for the length of the view, and sleeps while no spanning transaction waits.
    pub(super) async fn report_waits(&self) {
        let (node, mut reporter) = (&self.node, Reporter::default());
        loop {
            self.spanning_wait.notified().await;
            let mut busy = true;
            while busy {
                tokio::time::sleep(node.options.report_wait_after).await;
                let now = Instant::now();
                let (waits, version) = {
                    let mut state = self.state.lock();
                    busy = state.locks.waits().any(|waiting| waiting.waiter.spans);
                    state.has_spanning_waits = busy;
                    state.last_report += 1;
                    (self.reportable_waits(&state.locks, now), state.last_report)
                };
                if node.options.deadlock_agents {
                    reporter.backs_off = node.cluster.version() >= ClusterVersion::V2;
                    let is_running = |run| node.cluster.is_running(run);
                    node.send_detection(
                        reporter.round(waits, version, now, is_running, || node.create_agent()),
                    );
                }
            }
        }
    }

    fn reportable_waits(&self, locks: &LockTable, now: Instant) -> BTreeMap<WaitId, WaitState> {
        let has_lasted = |since| now.duration_since(since) >= self.node.options.report_wait_after;
        let mut frontier: Vec<_> =
            locks.waits().filter(|wait| wait.waiter.spans && has_lasted(wait.since)).collect();
        let mut waits = BTreeMap::new();
        while let Some(waiting) = frontier.pop() {
            let (run, tablespace, view) = (self.node.cluster.run(), self.tablespace(), self.view());
            let id = WaitId { run, tablespace, view, txn: waiting.claim.txn, stamp: waiting.claim.stamp };
            waits.entry(id).or_insert_with(|| {
                let wait = WaitState::of(locks, waiting);
                frontier.extend(wait.blockers.iter().filter_map(|blocker| locks.wait_stalling(blocker.txn)));
                wait
            });
        }
        waits
    }

    /// A fresh report, for an agent that is validating a cycle.
    pub fn check_wait(&self, id: WaitId) -> Report {
        let mut state = self.state.lock();
        state.last_report += 1;
        let waiting = state.locks.wait(id.txn).filter(|waiting| waiting.claim.stamp == id.stamp);
        Report {
            id,
            version: state.last_report,
            wait: waiting.map(|waiting| WaitState::of(&state.locks, waiting)),
        }
    }

    /// Does nothing if the wait has ended meanwhile.
    pub fn break_wait(&self, id: WaitId, remedy: Remedy) {
        let locks = &mut self.state.lock().locks;
        if locks.wait(id.txn).is_some_and(|waiting| waiting.claim.stamp == id.stamp) {
            match remedy {
                Remedy::Jump => locks.let_jump(id.txn),
                Remedy::Abort(members) => locks.withdraw(id.txn, Some(Deadlock { detected_at: 0, members })),
            }
        }
    }
}
