//! A two-level ordered map. Unlike `BTreeMap` it appends with one comparison, and knows its own size.

use std::ops::Bound;

use smallvec::SmallVec;

const LEAF_ENTRIES: usize = 128;

/// Short keys need no allocation.
pub(in crate::store) type Key = SmallVec<[u8; 24]>;

pub(in crate::store) struct Entry<V> {
    pub key: Key,
    pub value: V,
}

struct Leaf<V> {
    /// A copy of the first key, so that choosing a leaf stays within one array.
    first: Key,
    /// Never empty.
    entries: Vec<Entry<V>>,
}

pub(in crate::store) struct KeyMap<V> {
    leaves: Vec<Leaf<V>>,
    entry_bytes: usize,
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        KeyMap { leaves: Vec::new(), entry_bytes: 0 }
    }
}

impl<V: Copy> KeyMap<V> {
    pub fn memory_bytes(&self) -> usize {
        self.entry_bytes + self.leaves.capacity() * size_of::<Leaf<V>>()
    }

    pub fn get(&self, key: &[u8]) -> Option<V> {
        let (leaf, slot) = self.gap(|candidate| candidate <= key);
        let entry = &self.leaves.get(leaf)?.entries[slot.checked_sub(1)?];
        (*entry.key == *key).then_some(entry.value)
    }

    /// Returns the value replaced.
    pub fn insert(&mut self, key: &[u8], value: V) -> Option<V> {
        let (leaf, slot, appending) = match self.leaves.last() {
            Some(last) if *last.entries[last.entries.len() - 1].key >= *key => {
                let (leaf, slot) = self.gap(|candidate| candidate <= key);
                (leaf, slot, false)
            }
            Some(last) => (self.leaves.len() - 1, last.entries.len(), true),
            None => (0, 0, true),
        };
        if !appending
            && let Some(entry) = self.leaves[leaf].entries[..slot].last_mut()
            && *entry.key == *key
        {
            return Some(std::mem::replace(&mut entry.value, value));
        }

        let entry = Entry { key: Key::from_slice(key), value };
        self.entry_bytes += heap_bytes(&entry.key);
        if self.leaves.is_empty() {
            self.add_leaf(0, vec![entry]);
        } else if appending && slot == LEAF_ENTRIES - 1 {
            let mut entries = Vec::with_capacity(LEAF_ENTRIES);
            entries.push(entry);
            self.add_leaf(leaf + 1, entries);
        } else {
            self.insert_at(leaf, slot, entry);
        }
        None
    }

    fn insert_at(&mut self, leaf: usize, slot: usize, entry: Entry<V>) {
        let Leaf { first, entries } = &mut self.leaves[leaf];
        if slot == 0 {
            first.clone_from(&entry.key);
        }
        let capacity = entries.capacity();
        entries.insert(slot, entry);
        self.entry_bytes += (entries.capacity() - capacity) * size_of::<Entry<V>>();
        if entries.len() == LEAF_ENTRIES {
            let upper = entries.split_off(LEAF_ENTRIES / 2);
            self.add_leaf(leaf + 1, upper);
        }
    }

    fn add_leaf(&mut self, at: usize, entries: Vec<Entry<V>>) {
        let first = entries[0].key.clone();
        self.entry_bytes += heap_bytes(&first) + entries.capacity() * size_of::<Entry<V>>();
        self.leaves.insert(at, Leaf { first, entries });
    }

    /// The leaf and slot that follow all keys that are `before`. The slot is 0 only if there are none.
    fn gap(&self, before: impl Fn(&[u8]) -> bool) -> (usize, usize) {
        match self.leaves.partition_point(|leaf| before(&leaf.first)).checked_sub(1) {
            Some(leaf) => (leaf, self.leaves[leaf].entries.partition_point(|entry| before(&entry.key))),
            None => (0, 0),
        }
    }

    pub fn ascending(&self, lower: Bound<&[u8]>) -> impl Iterator<Item = &Entry<V>> {
        let (leaf, slot) = match lower {
            Bound::Included(bound) => self.gap(|key| key < bound),
            Bound::Excluded(bound) => self.gap(|key| key <= bound),
            Bound::Unbounded => (0, 0),
        };
        self.leaves[leaf..].iter().flat_map(|leaf| &leaf.entries).skip(slot)
    }

    pub fn descending(&self, upper: Bound<&[u8]>) -> impl Iterator<Item = &Entry<V>> {
        let (leaf, slot) = match upper {
            Bound::Included(bound) => self.gap(|key| key <= bound),
            Bound::Excluded(bound) => self.gap(|key| key < bound),
            Bound::Unbounded => self.gap(|_| true),
        };
        let partial = self.leaves.get(leaf).map_or(&[][..], |leaf| &leaf.entries[..slot]);
        self.leaves[..leaf].iter().flat_map(|leaf| &leaf.entries).chain(partial).rev()
    }
}

fn heap_bytes(key: &Key) -> usize {
    if key.spilled() { key.capacity() } else { 0 }
}
