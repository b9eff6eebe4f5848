//! An array of entries in key order, searched mostly without touching them.

use smallvec::SmallVec;

/// A key, held inline if it is short.
pub(in crate::store) type Key = SmallVec<[u8; 24]>;

pub(in crate::store) struct Entry<V> {
    pub key: Key,
    pub value: V,
}

/// A place between two keys.
#[derive(Clone, Copy)]
pub(super) enum Gap<'a> {
    Before(&'a [u8]),
    After(&'a [u8]),
}

pub(super) struct Sorted<V> {
    /// The [`head`] of each entry's key. A search through these misses the processor's caches far less often.
    heads: Vec<u64>,
    entries: Vec<Entry<V>>,
}

/// A key's first eight bytes, padded with zeros. Keys with different heads sort as their heads do.
fn head(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => key.iter().zip((0..8).rev()).map(|(byte, place)| u64::from(*byte) << (8 * place)).sum(),
    }
}

/// Each step of a binary search waits for the memory that the last one chose. In a short array it is quicker
/// to look at every cache line at once, and then within one.
#[inline]
fn count_below(heads: &[u64], head: u64) -> usize {
    const LINE_HEADS: usize = 8;
    const MAX_LINES: usize = 16;
    if heads.len() > LINE_HEADS * MAX_LINES {
        return heads.partition_point(|other| *other < head);
    }
    let lines = heads.as_chunks::<LINE_HEADS>().0;
    let passed = LINE_HEADS * lines.iter().filter(|[.., last]| *last < head).count();
    passed + heads[passed..].iter().take(LINE_HEADS).filter(|other| **other < head).count()
}

impl<V> Sorted<V> {
    pub fn with_capacity(capacity: usize) -> Self {
        Sorted { heads: Vec::with_capacity(capacity), entries: Vec::with_capacity(capacity) }
    }

    pub fn entries(&self) -> &[Entry<V>] {
        &self.entries
    }

    pub fn value_mut(&mut self, slot: usize) -> &mut V {
        &mut self.entries[slot].value
    }

    /// Leaves out what keys and values hold on the heap.
    pub fn memory_bytes(&self) -> usize {
        self.heads.capacity() * size_of::<u64>() + self.entries.capacity() * size_of::<Entry<V>>()
    }

    #[inline]
    pub fn count_before(&self, gap: Gap<'_>) -> usize {
        let (Gap::Before(key) | Gap::After(key)) = gap;
        let head = head(key);
        let lower = count_below(&self.heads, head);
        let ties = match self.heads[lower..] {
            [_, second, ..] if second == head => self.heads[lower..].partition_point(|other| *other == head),
            [first, ..] if first == head => 1,
            _ => return lower,
        };
        let is_before = |entry: &Entry<V>| match gap {
            Gap::Before(_) => *entry.key < *key,
            Gap::After(_) => *entry.key <= *key,
        };
        lower + self.entries[lower..lower + ties].partition_point(is_before)
    }

    #[inline]
    pub fn has_key_at(&self, slot: usize, key: &[u8]) -> bool {
        self.heads[slot] == head(key) && *self.entries[slot].key == *key
    }

    pub fn insert(&mut self, slot: usize, entry: Entry<V>) {
        self.heads.insert(slot, head(&entry.key));
        self.entries.insert(slot, entry);
    }

    /// The new key must keep the order.
    pub fn set_key(&mut self, slot: usize, key: &Key) {
        self.heads[slot] = head(key);
        self.entries[slot].key.clone_from(key);
    }

    pub fn split_off(&mut self, slot: usize) -> Self {
        Sorted { heads: self.heads.split_off(slot), entries: self.entries.split_off(slot) }
    }
}

#[cfg(test)]
mod tests {
    use super::count_below;

    #[test]
    fn heads_are_counted_at_every_length_with_ties_across_lines() {
        for length in 0..140 {
            let heads: Vec<u64> = (0..length).map(|slot| slot / 3 * 2).collect();
            for head in 0..=length {
                assert_eq!(count_below(&heads, head), heads.iter().filter(|other| **other < head).count());
            }
        }
    }
}
