//! Ending a branch that its gateway may still want, so that no later view [gives it back](crate::reclaim).

use quorate_replication::{ClusterVersion, Deposed};
use quorate_storage::BatchId;

use super::{Site, State};
use crate::TxnId;
use crate::record::{Record, Serving};

pub(super) struct Evictions {
    /// Whether the log has, or is about to have, a [`Serving`] record. Without one no branch is given back.
    are_logged: bool,
    /// The branches that keep their locks until their record is durable.
    pending: Vec<Eviction>,
}

struct Eviction {
    txn: TxnId,
    index: u64,
    batches: Vec<BatchId>,
}

impl Evictions {
    pub fn new(are_logged: bool) -> Evictions {
        Evictions { are_logged, pending: Vec::new() }
    }
}

impl Site {
    /// Refuses the transaction from now on, whether or not it has a branch here. A prepare stays.
    pub(super) fn evict(&self, state: &mut State, txn: TxnId) -> Result<(), Deposed> {
        if !state.evictions.are_logged {
            self.end_branch(state, txn);
            if let Some(branch) = state.branches.get_mut(&txn.slot).filter(|it| it.sequence == txn.sequence) {
                branch.is_evicted = true;
            }
            return Ok(());
        }
        let index = self.append(&Record::Evicted(txn))?;
        self.advance_slot(state, txn);
        if state.branch(txn).is_some() {
            let batches = state.staged_batches(txn);
            state.close(txn);
            state.locks.withdraw(txn, None);
            state.evictions.pending.push(Eviction { txn, index, batches });
        }
        Ok(())
    }

    /// Frees the locks of the evicted branches that can no longer be reclaimed, and of one that its gateway has `ended`.
    #[inline]
    pub(super) fn finish_evictions(&self, state: &mut State, ended: Option<TxnId>) {
        let is_due = |it: &mut Eviction| Some(it.txn) == ended || self.is_durable(it.index);
        for Eviction { txn, batches, .. } in state.evictions.pending.extract_if(.., is_due) {
            self.discard(batches);
            state.locks.release_all(txn);
        }
    }

    /// Lets the branches of a view that had no grace period outlive it, once the cluster's version allows.
    pub(super) fn begin_logging_evictions(&self, state: &mut State) {
        if state.evictions.are_logged || self.node.cluster.version() < ClusterVersion::V2 {
            return;
        }
        state.evictions.are_logged = true;
        // Once the view refuses a record it takes no more, so `Serving` is never logged without the others.
        for (slot, branch) in state.branches.iter().filter(|(_, branch)| branch.is_evicted) {
            _ = self.append(&Record::Evicted(TxnId { slot: *slot, sequence: branch.sequence }));
        }
        _ = self.append(&Record::Serving(Serving { view: self.view(), heirs: Vec::new() }));
    }
}
