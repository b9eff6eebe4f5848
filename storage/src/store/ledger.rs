//! Facts that apply to many rows at once: the fate of batches, and dropped spaces.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{BatchId, Outcome, SpaceId, Timestamp};

/// Each layer has the facts of its own records. Where two disagree, the older stands.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Ledger {
    /// Batches that have staged something.
    pub staged: BTreeSet<BatchId>,
    pub resolved: BTreeMap<BatchId, Resolution>,
    pub dropped: BTreeMap<SpaceId, Timestamp>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Resolution {
    pub outcome: Outcome,
    /// The index of the record that resolved the batch, or zero once that is flushed.
    #[serde(skip)]
    pub log_index: u64,
}

impl Ledger {
    pub fn is_empty(&self) -> bool {
        self.staged.is_empty() && self.resolved.is_empty() && self.dropped.is_empty()
    }

    pub fn extend(&mut self, newer: &Ledger) {
        self.staged.extend(&newer.staged);
        for (&batch, &resolution) in &newer.resolved {
            self.resolved.entry(batch).or_insert(resolution);
        }
        for (&space, &timestamp) in &newer.dropped {
            self.dropped.entry(space).or_insert(timestamp);
        }
    }

    pub fn outcome(&self, batch: BatchId) -> Option<Outcome> {
        self.resolved.get(&batch).map(|resolution| resolution.outcome)
    }
}
