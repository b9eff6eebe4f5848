//! The key ranges of one space that are known to hold no row, in any layer.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::Key;
use crate::Timestamp;

/// The keys from `start` up to `end` have no row, committed or staged, for a read at or after `since` that has
/// applied the log through `applied`.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::store) struct DeadRange {
    pub start: Key,
    pub end: Key,
    pub since: Timestamp,
    pub applied: u64,
    /// The last record that deleted one of the keys.
    pub log_index: u64,
}

impl DeadRange {
    fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end
    }
}

/// The smallest key above `key`.
pub(in crate::store) fn successor(key: &[u8]) -> Key {
    let mut next = Key::from_slice(key);
    next.push(0);
    next
}

/// A range, and some of the smaller ones that it grew from. Those serve snapshots that are too old for it.
struct Generations {
    newest: DeadRange,
    number: u64,
    /// Oldest first, with their numbers. The further back they lie, the fewer are kept.
    earlier: Vec<(u64, DeadRange)>,
}

/// Disjoint ranges, by their first keys.
#[derive(Default)]
pub(in crate::store) struct DeadRanges(BTreeMap<Key, Generations>);

impl DeadRanges {
    fn around(&self, key: &[u8]) -> Option<&Generations> {
        let (_, found) = self.0.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back()?;
        found.newest.contains(key).then_some(found)
    }

    /// The widest range around `key` that holds for a read.
    pub fn find(&self, key: &[u8], at: Timestamp, applied: u64) -> Option<&DeadRange> {
        let found = self.around(key)?;
        let mut ranges =
            [&found.newest].into_iter().chain(found.earlier.iter().rev().map(|(_, range)| range));
        ranges.find(|range| range.since <= at && range.applied <= applied && range.contains(key))
    }

    /// The ranges that have a key from `start` up to `end`, in order.
    pub fn overlapping(&self, start: &[u8], end: &[u8]) -> impl Iterator<Item = &DeadRange> {
        let first = self.around(start).map_or(start, |found| &found.newest.start[..]);
        let within = self.0.range::<[u8], _>((Bound::Included(first), Bound::Excluded(end)));
        within.map(|(_, found)| &found.newest)
    }

    /// Adds a range in place of those that overlap it, all of which it must cover.
    pub fn insert(&mut self, range: DeadRange) {
        let covered: Vec<Key> =
            self.overlapping(&range.start, &range.end).map(|it| it.start.clone()).collect();
        let eldest = covered.iter().filter_map(|start| self.0.remove(start)).max_by_key(|it| it.number);
        let (mut number, mut earlier) = (1, Vec::new());
        if let Some(eldest) = eldest {
            (number, earlier) = (eldest.number + 1, eldest.earlier);
            earlier.push((eldest.number, eldest.newest));
            earlier.retain(|(own, _)| number - own <= 2 << own.trailing_zeros());
        }
        self.0.insert(range.start.clone(), Generations { newest: range, number, earlier });
    }

    /// Takes out a key that is given a value. Returns whether a range had it.
    pub fn revive(&mut self, key: &[u8]) -> bool {
        let start = self.around(key).map(|found| found.newest.start.clone());
        let Some(Generations { newest, number, earlier }) = start.and_then(|start| self.0.remove(&start))
        else {
            return false;
        };
        for (start, end) in
            [(newest.start.clone(), Key::from_slice(key)), (successor(key), newest.end.clone())]
        {
            let clip = |range: &DeadRange| {
                let (start, end) = ((&range.start).max(&start).clone(), (&range.end).min(&end).clone());
                (start < end).then_some(DeadRange { start, end, ..*range })
            };
            if let Some(newest) = clip(&newest) {
                let earlier = earlier.iter().filter_map(|(own, range)| Some((*own, clip(range)?))).collect();
                self.0.insert(start, Generations { newest, number, earlier });
            }
        }
        true
    }
}
