//! Slots: the places in an execution's frame where values are kept.

use quorate_values::Value;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// Holds one column of a plan. Operators pass rows by filling slots, so a correlated reference is just
/// a read of a slot that an outer operator filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Slot(pub(super) u32);

impl Slot {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, Default)]
pub struct SlotSet(SmallVec<[u64; 2]>);

impl SlotSet {
    pub fn insert(&mut self, slot: Slot) {
        let word = slot.index() / 64;
        if word >= self.0.len() {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (slot.0 % 64);
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.word(slot.index() / 64) >> (slot.0 % 64) & 1 == 1
    }

    fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    fn combine(&self, other: &SlotSet, operation: fn(u64, u64) -> u64) -> SlotSet {
        SlotSet(
            (0..self.0.len().max(other.0.len())).map(|i| operation(self.word(i), other.word(i))).collect(),
        )
    }

    pub fn union(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |a, b| a | b)
    }

    pub fn intersection(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |a, b| a & b)
    }

    pub fn difference(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |a, b| a & !b)
    }

    pub fn overlaps(&self, other: &SlotSet) -> bool {
        self.0.iter().zip(&other.0).any(|(a, b)| a & b != 0)
    }

    pub fn is_within(&self, other: &SlotSet) -> bool {
        self.0.iter().enumerate().all(|(i, word)| word & !other.word(i) == 0)
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        let words = (0u32..).zip(&self.0).filter(|(_, word)| **word != 0);
        words.flat_map(|(i, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| Slot(i * 64 + bit))
        })
    }

    pub fn to_vec(&self) -> Vec<Slot> {
        self.iter().collect()
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        slots.into_iter().for_each(|slot| self.insert(slot));
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut set = SlotSet::default();
        set.extend(slots);
        set
    }
}

#[inline(always)]
pub fn store_integer(place: &mut Value, integer: i64) {
    match place {
        Value::Int(old) => *old = integer,
        _ => *place = Value::Int(integer),
    }
}
