//! The keys that each transaction's range locks cover, so that a key is tested once for each transaction and not once
//! for each range.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;

use super::Claim;
use crate::{KeyRange, SpaceId, TxnId};

/// The union of one transaction's ranges in one space.
struct Cover {
    /// The first of its claims. Ranges are held in one mode, so it stands for them all.
    claim: Claim,
    /// Ranges that neither overlap nor touch: the end of each, by its start.
    ends: BTreeMap<Bytes, Option<Bytes>>,
    /// One of them is passive, so others may still hold keys inside it.
    has_passive: bool,
}

impl Cover {
    /// The last range that starts at or before `key`.
    fn last_from(&self, key: &[u8]) -> Option<(&Bytes, &Option<Bytes>)> {
        self.ends.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back()
    }

    fn add(&mut self, range: &KeyRange) {
        let KeyRange { mut start, mut end } = range.clone();
        loop {
            let last = end.as_ref().map_or(self.ends.last_key_value(), |end| self.last_from(end));
            let touching = last.filter(|(_, last_end)| last_end.as_ref().is_none_or(|it| *it >= start));
            let Some(first) = touching.map(|(first, _)| first.clone()) else { break };
            let other_end = self.ends.remove(&first).flatten();
            (start, end) = (start.min(first), end.zip(other_end).map(|(own, other)| own.max(other)));
        }
        self.ends.insert(start, end);
    }
}

#[derive(Default)]
pub(super) struct HeldRanges(BTreeMap<SpaceId, BTreeMap<TxnId, Cover>>);

impl HeldRanges {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, space: SpaceId, range: &KeyRange, claim: Claim) {
        if !range.is_empty() {
            let covers = self.0.entry(space).or_default();
            let cover =
                covers.entry(claim.txn).or_insert(Cover { claim, ends: BTreeMap::new(), has_passive: false });
            cover.has_passive |= claim.passive;
            cover.add(range);
        }
    }

    /// Forgets all of a transaction's ranges.
    pub fn remove(&mut self, txn: TxnId) {
        self.0.retain(|_, covers| {
            covers.remove(&txn);
            !covers.is_empty()
        });
    }

    /// A claim of each transaction that has a range around the key.
    pub fn holders(&self, space: SpaceId, key: &[u8]) -> impl Iterator<Item = &Claim> {
        let covers = self.0.get(&space).into_iter().flat_map(BTreeMap::values);
        let has_key = move |cover: &&Cover| {
            cover.last_from(key).is_some_and(|(_, end)| end.as_deref().is_none_or(|end| key < end))
        };
        covers.filter(has_key).map(|cover| &cover.claim)
    }

    /// Whether another transaction has a range in the space.
    pub fn has_other(&self, space: SpaceId, txn: TxnId) -> bool {
        self.0.get(&space).is_some_and(|covers| covers.keys().any(|holder| *holder != txn))
    }

    /// Whether the transaction is known to have waited for every key of the range already.
    pub fn covers(&self, space: SpaceId, range: &KeyRange, txn: TxnId) -> bool {
        let cover = self.0.get(&space).and_then(|covers| covers.get(&txn)).filter(|cover| !cover.has_passive);
        match cover.and_then(|cover| cover.last_from(&range.start)) {
            Some((_, Some(end))) => range.end.as_ref().is_some_and(|wanted| wanted <= end),
            found => found.is_some(),
        }
    }
}
