//! A two-level ordered map. Unlike `BTreeMap` it appends with one comparison, and knows its own size.

use std::ops::Bound;

use super::sorted::{Entry, Gap, Key, Sorted};

const LEAF_ENTRIES: usize = 128;

/// A leaf of the map, which is never empty.
type Leaf<V> = Sorted<V>;

pub(in crate::store) struct KeyMap<V> {
    /// Each under a copy of its first key.
    leaves: Sorted<Leaf<V>>,
    entry_bytes: usize,
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        KeyMap { leaves: Sorted::with_capacity(0), entry_bytes: 0 }
    }
}

impl<V: Copy> KeyMap<V> {
    pub fn memory_bytes(&self) -> usize {
        self.entry_bytes + self.leaves.memory_bytes()
    }

    pub fn get(&self, key: &[u8]) -> Option<V> {
        let (leaf, slot) = self.locate(Gap::After(key));
        let (slot, leaf) = (slot.checked_sub(1)?, self.leaf(leaf));
        leaf.has_key_at(slot, key).then(|| leaf.entries()[slot].value)
    }

    /// Returns the value replaced.
    pub fn insert(&mut self, key: &[u8], value: V) -> Option<V> {
        let (mut leaf, mut slot) = self.end();
        let appending = slot == 0 || *self.leaf(leaf).entries()[slot - 1].key < *key;
        if !appending {
            (leaf, slot) = self.locate(Gap::After(key));
            if slot > 0 && self.leaf(leaf).has_key_at(slot - 1, key) {
                return Some(std::mem::replace(self.leaves.value_mut(leaf).value_mut(slot - 1), value));
            }
        }

        let entry = Entry { key: Key::from_slice(key), value };
        self.entry_bytes += heap_bytes(&entry.key);
        if appending && (slot == 0 || slot == LEAF_ENTRIES - 1) {
            // The first leaf grows by itself, so that a small map stays small.
            let mut last = Leaf::with_capacity(if slot == 0 { 1 } else { LEAF_ENTRIES });
            last.insert(0, entry);
            self.add_leaf(self.leaves.entries().len(), last);
        } else {
            self.insert_at(leaf, slot, entry);
        }
        None
    }

    fn insert_at(&mut self, at: usize, slot: usize, entry: Entry<V>) {
        if slot == 0 {
            self.leaves.set_key(at, &entry.key);
        }
        let leaf = self.leaves.value_mut(at);
        let before = leaf.memory_bytes();
        leaf.insert(slot, entry);
        self.entry_bytes += leaf.memory_bytes() - before;
        if leaf.entries().len() == LEAF_ENTRIES {
            let upper = leaf.split_off(LEAF_ENTRIES / 2);
            self.add_leaf(at + 1, upper);
        }
    }

    fn add_leaf(&mut self, at: usize, leaf: Leaf<V>) {
        let key = leaf.entries()[0].key.clone();
        self.entry_bytes += heap_bytes(&key) + leaf.memory_bytes();
        self.leaves.insert(at, Entry { key, value: leaf });
    }

    fn leaf(&self, at: usize) -> &Leaf<V> {
        &self.leaves.entries()[at].value
    }

    /// The leaf and slot of a gap. The slot is 0 only if no key comes before it.
    fn locate(&self, gap: Gap<'_>) -> (usize, usize) {
        let leaf = self.leaves.count_before(gap).checked_sub(1);
        leaf.map_or((0, 0), |leaf| (leaf, self.leaf(leaf).count_before(gap)))
    }

    /// Like [`Self::locate`], for the gap after every key.
    fn end(&self) -> (usize, usize) {
        let leaf = self.leaves.entries().len().checked_sub(1);
        leaf.map_or((0, 0), |leaf| (leaf, self.leaf(leaf).entries().len()))
    }

    pub fn ascending(&self, lower: Bound<&[u8]>) -> impl Iterator<Item = &Entry<V>> {
        let (leaf, slot) = match lower {
            Bound::Included(key) => self.locate(Gap::Before(key)),
            Bound::Excluded(key) => self.locate(Gap::After(key)),
            Bound::Unbounded => (0, 0),
        };
        self.leaves.entries()[leaf..].iter().flat_map(|leaf| leaf.value.entries()).skip(slot)
    }

    pub fn descending(&self, upper: Bound<&[u8]>) -> impl Iterator<Item = &Entry<V>> {
        let (leaf, slot) = match upper {
            Bound::Included(key) => self.locate(Gap::After(key)),
            Bound::Excluded(key) => self.locate(Gap::Before(key)),
            Bound::Unbounded => self.end(),
        };
        let (whole, rest) = self.leaves.entries().split_at(leaf);
        let partial = rest.first().map_or(&[][..], |leaf| &leaf.value.entries()[..slot]);
        whole.iter().flat_map(|leaf| leaf.value.entries()).chain(partial).rev()
    }
}

fn heap_bytes(key: &Key) -> usize {
    if key.spilled() { key.capacity() } else { 0 }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Many of these share their first eight bytes, or differ only in trailing zeros.
    fn tricky_key(random: &mut fastrand::Rng) -> Vec<u8> {
        let mut key = vec![7; [0, 0, 5, 8, 30][random.usize(..5)]];
        key.extend((0..random.usize(..7)).map(|_| [0, 1, 7, 255][random.usize(..4)]));
        key
    }

    #[test]
    fn it_answers_as_a_b_tree_does() {
        for seed in 0..4 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut keys: Vec<_> = (0..4000).map(|_| tricky_key(&mut random)).collect();
            // Some are appended, and the rest fall between them.
            keys[..1000 * seed as usize].sort();
            let (mut map, mut model) = (KeyMap::default(), BTreeMap::new());
            for (value, key) in keys.into_iter().enumerate() {
                let probe = tricky_key(&mut random);
                assert_eq!(map.get(&probe), model.get(&probe).copied());
                let bound = [Bound::Included(&*probe), Bound::Excluded(&*probe), Bound::Unbounded][value % 3];
                let above = model.range::<[u8], _>((bound, Bound::Unbounded)).map(|(_, value)| value);
                assert!(map.ascending(bound).map(|entry| &entry.value).take(150).eq(above.take(150)));
                let below = model.range::<[u8], _>((Bound::Unbounded, bound)).rev().map(|(_, value)| value);
                assert!(map.descending(bound).map(|entry| &entry.value).take(150).eq(below.take(150)));
                assert_eq!(map.insert(&key, value), model.insert(key, value));
            }
        }
    }
}
