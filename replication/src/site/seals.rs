//! The decision at the heart of a view change: who may lead, and when.
//!
//! A sealed recovery quorum meets every write quorum of the last activated assignment. So the highest
//! sealed log holds every durable record, the old lock site can make no more, and its lease ends no
//! later than the last one that these copies granted.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_storage::Position;
use serde::{Deserialize, Serialize};

use crate::config::{NodeId, Tablespace};

/// A copy's answer once it durably refuses older views.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Seal {
    pub end: Position,
    pub lease_left: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Seals(BTreeMap<NodeId, Sealed>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Sealed {
    end: Position,
    lease_end: u64,
}

impl Seals {
    pub fn insert(&mut self, node: NodeId, end: Position, lease_end: u64) {
        self.0.insert(node, Sealed { end, lease_end });
    }

    /// The copy that is to lead, once that is known and safe. `candidate` wins a tie.
    pub fn verdict(&self, tablespace: &Tablespace, candidate: NodeId, now: u64) -> Option<NodeId> {
        // A lock site that is sealed has given up its lease; before the first view there is none.
        let no_lease = tablespace.view.id == 0 || self.0.contains_key(&tablespace.view.lock_site);
        let is_free = |node| self.0.get(&node).is_some_and(|sealed| no_lease || sealed.lease_end <= now);
        if !self.0.contains_key(&candidate) || !tablespace.assignment.is_recovery_quorum(is_free) {
            return None;
        }
        self.0.iter().max_by_key(|(node, sealed)| (sealed.end, **node == candidate)).map(|(node, _)| *node)
    }

    pub fn next_lease_end(&self, now: u64) -> Option<u64> {
        self.0.values().map(|sealed| sealed.lease_end).filter(|end| *end > now).min()
    }
}
