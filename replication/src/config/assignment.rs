//! A quorum assignment and its arithmetic.
//!
//! A recovery quorum holds more than `total - write_quorum` votes, so it meets every write quorum.
//! Write quorums need not meet each other: Raft, not the copies, decides who may write.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::NodeId;

/// A tablespace's active copies, their votes, and what it takes to make a record durable.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Assignment {
    pub votes: BTreeMap<NodeId, u32>,
    pub write_quorum: u32,
    pub min_copies: u32,
}

impl Assignment {
    pub fn contains(&self, node: NodeId) -> bool {
        self.votes.contains_key(&node)
    }

    pub fn copies(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.votes.keys().copied()
    }

    pub fn recovery_quorum(&self) -> u32 {
        self.votes_of(|_| true) - self.write_quorum + 1
    }

    pub fn is_recovery_quorum(&self, includes: impl Fn(NodeId) -> bool) -> bool {
        self.votes_of(includes) >= self.recovery_quorum()
    }

    /// The highest index that is synced on a write quorum and on `min_copies` disks.
    pub fn durable_index(&self, synced: impl Fn(NodeId) -> u64) -> u64 {
        self.reached(self.min_copies, synced)
    }

    /// The latest moment until which a write quorum has promised not to let a new view begin.
    pub fn lease_end(&self, granted_until: impl Fn(NodeId) -> u64) -> u64 {
        self.reached(1, granted_until)
    }

    fn votes_of(&self, includes: impl Fn(NodeId) -> bool) -> u32 {
        self.votes.iter().filter(|(node, _)| includes(**node)).map(|(_, votes)| votes).sum()
    }

    /// The highest value that at least `copies` copies, holding a write quorum, have all reached.
    fn reached(&self, copies: u32, value: impl Fn(NodeId) -> u64) -> u64 {
        let mut ranked: SmallVec<[(u64, u32); 8]> =
            self.votes.iter().map(|(node, votes)| (value(*node), *votes)).collect();
        ranked.sort_unstable_by(|a, b| b.cmp(a));
        let mut gathered = 0;
        for (count, (value, votes)) in (1..).zip(ranked) {
            gathered += votes;
            if gathered >= self.write_quorum && count >= copies {
                return value;
            }
        }
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assignment(votes: &[u32], write_quorum: u32, min_copies: u32) -> Assignment {
        let votes = (0..).map(NodeId).zip(votes.iter().copied()).collect();
        Assignment { votes, write_quorum, min_copies }
    }

    #[test]
    fn durability_needs_both_votes_and_disks() {
        let synced = |node: NodeId| [30, 20, 10][node.0 as usize];
        assert_eq!(assignment(&[1, 1, 1], 2, 2).durable_index(synced), 20);
        assert_eq!(assignment(&[1, 1, 1], 3, 2).durable_index(synced), 10);
        assert_eq!(assignment(&[3, 1, 1], 3, 1).durable_index(synced), 30);
        assert_eq!(assignment(&[3, 1, 1], 3, 2).durable_index(synced), 20);
        assert_eq!(assignment(&[1, 1, 3], 3, 1).durable_index(synced), 10);
        assert_eq!(assignment(&[1], 1, 2).durable_index(synced), 0);
    }

    #[test]
    fn every_recovery_quorum_meets_every_write_quorum() {
        let has = |set: u32| move |node: NodeId| set >> node.0 & 1 == 1;
        for votes in [[1, 1, 1, 1], [2, 1, 1, 1], [5, 2, 2, 1]] {
            for write_quorum in 1..=votes.iter().sum() {
                let assignment = assignment(&votes, write_quorum, 1);
                for (writers, sealed) in (0..256).map(|pair| (pair / 16, pair % 16)) {
                    let written = assignment.durable_index(|node| has(writers)(node).into()) == 1;
                    let recovered = assignment.is_recovery_quorum(has(sealed));
                    assert!(!(written && recovered) || writers & sealed != 0, "{assignment:?}");
                }
            }
        }
    }
}
