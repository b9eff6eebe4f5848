//! Key ranges, and the batches in which scans return rows.

use std::ops::Bound;

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

/// The keys from `start` up to, and not including, `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl KeyRange {
    pub fn all() -> KeyRange {
        KeyRange::default()
    }

    pub fn new(start: Bound<&[u8]>, end: Bound<&[u8]>) -> KeyRange {
        let start = match start {
            Bound::Included(key) => Bytes::copy_from_slice(key),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Bytes::new(),
        };
        let end = match end {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(Bytes::copy_from_slice(key)),
            Bound::Unbounded => None,
        };
        KeyRange { start, end }
    }

    /// Every key that begins with `prefix`.
    pub fn prefix(prefix: &[u8]) -> KeyRange {
        let end = prefix.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            Bytes::from(end)
        });
        KeyRange { start: Bytes::copy_from_slice(prefix), end }
    }

    /// A store's scan of these keys, which ends once it has examined `max_keys`.
    pub(crate) fn scan(&self, reverse: bool, max_keys: usize) -> quorate_storage::Scan<'_> {
        let (lower, upper) =
            (Bound::Included(&self.start[..]), self.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded));
        quorate_storage::Scan { lower, upper, reverse, include_absent: false, max_keys }
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    /// Leaves out the keys that a scan has covered once it has examined `key`.
    pub fn pass(&mut self, key: &[u8], reverse: bool) {
        if reverse {
            self.end = Some(Bytes::copy_from_slice(key));
        } else {
            self.start = successor(key);
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_deref().is_none_or(|end| key < end)
    }
}

/// The smallest key above `key`.
fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

/// A page that is fetched ahead of need, beside many others, may have no row larger than this.
const LARGE_ROW_BYTES: usize = 256 << 10;

/// Key and value pairs in one buffer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Page {
    data: BytesMut,
    /// Where each pair's key and value end in `data`.
    ends: Vec<(u32, u32)>,
}

impl Page {
    #[inline]
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.data.extend_from_slice(key);
        let key_end = self.data.len() as u32;
        self.data.extend_from_slice(value);
        self.ends.push((key_end, self.data.len() as u32));
    }

    /// Keeps its memory.
    pub fn clear(&mut self) {
        self.data.clear();
        self.ends.clear();
    }

    pub(crate) fn append(&mut self, later: &Page) {
        let shift = self.data.len() as u32;
        self.data.extend_from_slice(&later.data);
        self.ends.extend(later.ends.iter().map(|(key_end, end)| (key_end + shift, end + shift)));
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The bytes of all keys and values.
    #[inline]
    pub fn size(&self) -> usize {
        self.data.len()
    }

    pub(crate) fn has_large_row(&self) -> bool {
        self.size() > LARGE_ROW_BYTES && self.iter().any(|(_, value)| value.len() > LARGE_ROW_BYTES)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<(&[u8], &[u8])> {
        let &(key_end, end) = self.ends.get(index)?;
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous].1);
        Some((&self.data[start as usize..key_end as usize], &self.data[key_end as usize..end as usize]))
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let (data, mut next) = (&self.data[..], 0);
        self.ends.iter().map(move |&(key_end, end)| {
            let start = std::mem::replace(&mut next, end);
            (&data[start as usize..key_end as usize], &data[key_end as usize..end as usize])
        })
    }
}
