//! The lock site's side of the [leases](crate::session_lease) under which sessions hold advisory locks.
//!
//! A leased branch outlasts the news that its gateway is lost, until its lease has run out. Leases outlast their view
//! too, so the log names every run that has had one. The next view grants no advisory lock until each of those runs
//! has ended, has said that it has renewed or given up each, or has had a whole term to notice.

use std::collections::BTreeMap;

use futures::future::join_all;
use quorate_replication::{ClusterVersion, RunId};
use tokio::time::{Instant, timeout_at};

use super::Site;
use super::act::Visit;
use crate::locks::Resource;
use crate::protocol::{Answer, Output, Query, Refusal};
use crate::record::Record;
use crate::{AdvisoryLock, TxnId, Wait};

pub(super) struct LeaseHolders {
    /// The runs that may hold leases, each with the log record that says so.
    logged: BTreeMap<RunId, u64>,
    /// The runs that may still hold a lease from an earlier view. Such leases end by `earlier_until`.
    earlier: Vec<RunId>,
    earlier_until: Instant,
}

impl LeaseHolders {
    pub fn new(earlier: Vec<RunId>, earlier_until: Instant) -> LeaseHolders {
        LeaseHolders { logged: earlier.iter().map(|run| (*run, 0)).collect(), earlier, earlier_until }
    }

    /// Notes that the run has no lease from an earlier view.
    pub fn acquit(&mut self, run: RunId) {
        self.earlier.retain(|earlier| *earlier != run);
    }

    pub fn forget(&mut self, run: RunId) {
        self.logged.remove(&run);
    }
}

impl Visit<'_> {
    pub(super) async fn lock_advisory(&self, lock: AdvisoryLock, wait: Wait) -> Result<Output, Refusal> {
        self.site.await_earlier_leases().await;
        if !self.acquire(&Resource::Advisory(lock.key), lock.mode(), self.header.step, wait).await? {
            return Ok(Output::Skipped);
        }
        // Only a session that has session-level locks has a partner.
        if self.header.waiter.partner.is_some() {
            self.site.grant_lease(self.header.txn).await?;
        }
        Ok(Output::Done)
    }
}

impl Site {
    /// Starts or renews a branch's lease. The caller must then check that the view still holds its own.
    pub(super) async fn grant_lease(&self, txn: TxnId) -> Result<(), Refusal> {
        let index = {
            let state = &mut *self.state.lock();
            let branch = state.branch(txn).ok_or(Refusal::NoBranch)?;
            branch.leased_until = Some(Instant::now() + self.node.options.session_lease);
            match state.lease_holders.logged.get(&txn.run()) {
                Some(index) => *index,
                None if self.node.cluster.version() < ClusterVersion::V2 => return Ok(()),
                None => {
                    let index = self.append(&Record::Lessee(txn.run()))?;
                    state.lease_holders.logged.insert(txn.run(), index);
                    index
                }
            }
        };
        Ok(self.leadership.durable(index).await?)
    }

    async fn await_earlier_leases(&self) {
        let (runs, until) = {
            let lease_holders = &self.state.lock().lease_holders;
            (lease_holders.earlier.clone(), lease_holders.earlier_until)
        };
        if !runs.is_empty() {
            _ = timeout_at(until, join_all(runs.into_iter().map(|run| self.recall_leases(run)))).await;
            self.state.lock().lease_holders.earlier.clear();
        }
    }

    /// Returns once the run is known to have no lease from an earlier view, which may be never.
    async fn recall_leases(&self, run: RunId) {
        let (node, query) = (&self.node, Query::EndSessionLeases(self.view()));
        loop {
            let config = node.cluster.config();
            let has_none = match config.node_of(run) {
                Some(gateway) => matches!(node.query(gateway, &query).await, Some(Answer::Done)),
                None => config.has_ended(run),
            };
            if has_none {
                return;
            }
            tokio::time::sleep(node.options.resend_after).await;
        }
    }
}
