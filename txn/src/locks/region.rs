//! Locks on regions of a space, which exclude each other exactly where they overlap.
//!
//! A region is held as the lock of a key that no row has: its group, its holder, and its spans. So it is released,
//! prepared, shown and waited for like any row's.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{LockTable, Resource};
use crate::ids::Key;
use crate::{SpaceId, TxnId};

/// No key of a row or an index entry starts with it.
const MARK: u8 = 0xFF;
const GROUP_BYTES: usize = 9;
const HOLDER_BYTES: usize = 16;

/// Two regions overlap if they are of one group, and their spans do on every axis.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Region {
    pub group: u64,
    /// The first and the last number covered along each axis.
    pub spans: SmallVec<[(u64, u64); 2]>,
}

impl Region {
    pub(crate) fn key(&self, holder: TxnId) -> Key {
        let mut key = Key::from_slice(&[MARK]);
        key.extend(self.group.to_be_bytes());
        key.extend([holder.slot.run.0, holder.slot.number].into_iter().flat_map(u32::to_be_bytes));
        let ends = self.spans.iter().flat_map(|(first, last)| [*first, *last]);
        key.extend([holder.sequence].into_iter().chain(ends).flat_map(u64::to_be_bytes));
        key
    }

    fn overlaps(&self, key: &[u8]) -> bool {
        let ends = key.get(GROUP_BYTES + HOLDER_BYTES..).unwrap_or_default().as_chunks::<8>().0;
        let mut axes = self.spans.iter().zip(ends.as_chunks::<2>().0);
        axes.all(|(own, [first, last])| {
            own.0 <= u64::from_be_bytes(*last) && u64::from_be_bytes(*first) <= own.1
        })
    }
}

/// The lock of another transaction on a region that overlaps this one.
pub(crate) fn overlapping_lock(
    locks: &LockTable,
    space: SpaceId,
    region: &Region,
    txn: TxnId,
) -> Option<Resource> {
    let key = region.key(txn);
    let (group, own) = (&key[..GROUP_BYTES], &key[..GROUP_BYTES + HOLDER_BYTES]);
    let place = |bytes: &[u8]| Resource::Row(space, Key::from_slice(bytes));
    // The transaction's own regions lie together, and may be many.
    let beyond_own = [own, &vec![u8::MAX; key.len()]].concat();
    let others =
        locks.entries.range(place(group)..place(own)).chain(locks.entries.range(place(&beyond_own)..));
    let in_group = others.map_while(|(resource, _)| match resource {
        Resource::Row(other, key) if *other == space && key.starts_with(group) => Some((resource, key)),
        _ => None,
    });
    let mut overlapping = in_group.filter(|(_, key)| region.overlaps(key)).map(|(resource, _)| resource);
    overlapping.find(|resource| locks.has_other_writer(resource, txn)).cloned()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{LockMode, RowMode};

    #[test]
    fn only_another_transactions_overlapping_region_is_in_the_way() {
        let region = |group, spans: &[(u64, u64)]| Region { group, spans: spans.into() };
        let (mut locks, space, holder) = (LockTable::default(), SpaceId(7), TxnId::numbered(2));
        let claim = locks.claim(holder, LockMode::Row(RowMode::NoKeyUpdate), 1);
        locks.grant(&Resource::Row(space, region(5, &[(10, 19), (0, 3)]).key(holder)), claim);
        for (wanted, overlaps) in [
            (region(5, &[(19, 30), (3, 3)]), true),
            (region(5, &[(0, u64::MAX), (1, 2)]), true),
            (region(5, &[(20, 30), (0, 3)]), false),
            (region(5, &[(10, 19), (4, 9)]), false),
            (region(4, &[(10, 19), (0, 3)]), false),
            (region(6, &[(10, 19), (0, 3)]), false),
        ] {
            for txn in [1, 2, 3].map(TxnId::numbered) {
                let is_blocked = overlapping_lock(&locks, space, &wanted, txn).is_some();
                assert_eq!(is_blocked, overlaps && txn != holder, "{wanted:?} for {txn}");
            }
            assert!(overlapping_lock(&locks, SpaceId(6), &wanted, TxnId::numbered(1)).is_none());
        }
    }
}
