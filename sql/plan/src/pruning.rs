//! The part of a plan that describes partitions: their bounds, and what a scan knows of their keys.

use std::cmp::Ordering;

use quorate_catalog::PartitionBound;

use super::{Restriction, Scalar, SlotSet};

/// One level of a partitioned table.
#[derive(Clone)]
pub struct Pruning {
    pub keys: Vec<Scalar>,
    /// What is known of each key.
    pub restrictions: Vec<Vec<Restriction>>,
    pub partitions: Vec<(PartitionBound, Partition)>,
    pub portable_hash: bool,
}

#[derive(Clone)]
pub enum Partition {
    /// A position among the inputs of the `Append`.
    Input(usize),
    Partitioned(Pruning),
    /// The partition was ruled out at planning. Its bound still tells what the default partition cannot hold.
    Excluded,
}

impl Pruning {
    /// Learns what the conditions that pass `usable` say of the keys, at every level.
    pub(super) fn restrict(
        &mut self,
        conditions: &[Scalar],
        own: &SlotSet,
        usable: fn(&Restriction) -> bool,
    ) {
        let known = |key| Restriction::all_of(key, conditions, own).into_iter().filter(usable).collect();
        self.restrictions = self.keys.iter().map(known).collect();
        for (_, partition) in &mut self.partitions {
            if let Partition::Partitioned(level) = partition {
                level.restrict(conditions, own, usable);
            }
        }
    }

    /// Renumbers the inputs after all but the sorted `kept` have been removed.
    pub(super) fn keep(&mut self, kept: &[usize]) {
        for (_, partition) in &mut self.partitions {
            match partition {
                Partition::Input(input) => {
                    *partition = kept.binary_search(input).map_or(Partition::Excluded, Partition::Input)
                }
                Partition::Partitioned(level) => level.keep(kept),
                Partition::Excluded => {}
            }
        }
    }

    pub(super) fn for_each_scalar<'a>(&'a self, visit: &mut dyn FnMut(&'a Scalar)) {
        self.restrictions.iter().flatten().for_each(|restriction| restriction.for_each_scalar(visit));
        for (_, partition) in &self.partitions {
            if let Partition::Partitioned(level) = partition {
                level.for_each_scalar(visit);
            }
        }
    }
}

/// The order in which PostgreSQL scans sibling partitions.
pub(super) fn bound_order(a: &PartitionBound, b: &PartitionBound) -> Ordering {
    use PartitionBound::{Default, Hash, List, Range};
    match (a, b) {
        (List(a), List(b)) => a.iter().min().cmp(&b.iter().min()),
        (Range { from: a, .. }, Range { from: b, .. }) => a.cmp(b),
        (Hash { modulus, remainder }, Hash { modulus: other, remainder: other_remainder }) => {
            (modulus, remainder).cmp(&(other, other_remainder))
        }
        _ => matches!(a, Default).cmp(&matches!(b, Default)),
    }
}
