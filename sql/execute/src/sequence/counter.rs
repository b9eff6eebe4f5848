//! A sequence's stored row, and the arithmetic of drawing from it.

use bytes::Bytes;
use quorate_catalog::Sequence;
use quorate_txn::NodeId;
use quorate_values::encoding::row;
use quorate_values::{Result, Value, error};

/// The one key of a sequence's space.
pub(super) const KEY: &[u8] = b"counter";

/// How far a sequence has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub last_value: i64,
    /// Whether `last_value` has been handed out. If not, it is the next.
    pub is_called: bool,
}

impl Position {
    pub fn before(value: i64) -> Self {
        Self { last_value: value, is_called: false }
    }

    /// The position after one more value, unless the sequence is used up.
    pub(super) fn next(self, sequence: &Sequence) -> Option<Self> {
        let stepped = if self.is_called {
            self.last_value.checked_add(sequence.increment)
        } else {
            Some(self.last_value)
        };
        let restart = if sequence.increment > 0 { sequence.min } else { sequence.max };
        let value = stepped.filter(|value| (sequence.min..=sequence.max).contains(value));
        Some(Self { last_value: value.or(sequence.cycle.then_some(restart))?, is_called: true })
    }

    /// The position up to `count` values further, stopping at the sequence's end.
    pub(super) fn skip(self, sequence: &Sequence, count: i64) -> Self {
        let end = if sequence.increment > 0 { sequence.max } else { sequence.min };
        let (from, increment) = (i128::from(self.last_value), i128::from(sequence.increment));
        let steps = i128::from(count).min((i128::from(end) - from) / increment);
        Self { last_value: (from + steps * increment) as i64, is_called: true }
    }
}

/// The nodes that may hold a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holders {
    None,
    One(NodeId),
    Many,
}

impl Holders {
    pub fn include_others(self, node: NodeId) -> bool {
        self != Holders::None && self != Holders::One(node)
    }

    pub fn with(self, node: NodeId) -> Self {
        if self.include_others(node) { Holders::Many } else { Holders::One(node) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Counter {
    /// The end of the last range that was reserved.
    pub reserved: Position,
    /// Rises with every `setval`, which voids the ranges reserved before.
    pub epoch: i64,
    pub holders: Holders,
}

impl Counter {
    pub fn new(position: Position) -> Self {
        Self { reserved: position, epoch: 0, holders: Holders::None }
    }

    pub fn encode(self) -> Bytes {
        let holders = match self.holders {
            Holders::None => Value::Null,
            Holders::One(node) => Value::Int(node.0 as i64),
            Holders::Many => Value::Bool(true),
        };
        let mut out = Vec::new();
        row::encode(
            &[self.reserved.last_value.into(), self.reserved.is_called.into(), self.epoch.into(), holders],
            &mut out,
        );
        out.into()
    }

    pub fn decode(stored: &[u8]) -> Result<Self> {
        let values = row::decode(stored)?;
        let [Value::Int(last_value), Value::Bool(is_called), Value::Int(epoch), ref holders, ..] = values[..]
        else {
            return Err(error!(DATA_CORRUPTED, "a sequence's counter is damaged"));
        };
        let holders = match *holders {
            Value::Null => Holders::None,
            Value::Int(node) => Holders::One(NodeId(node as u64)),
            _ => Holders::Many,
        };
        Ok(Self { reserved: Position { last_value, is_called }, epoch, holders })
    }
}

#[cfg(test)]
mod tests {
    use quorate_values::Type;

    use super::*;

    fn sequence(increment: i64, min: i64, max: i64, cycle: bool) -> Sequence {
        Sequence { ty: Type::INT8, start: min, increment, min, max, cache: 1, cycle, owned_by: None }
    }

    fn draws(sequence: &Sequence, start: i64) -> Vec<i64> {
        let positions = std::iter::successors(Position::before(start).next(sequence), |at| at.next(sequence));
        positions.take(5).map(|position| position.last_value).collect()
    }

    #[test]
    fn sequences_end_or_cycle_without_overflow() {
        assert_eq!(draws(&sequence(3, 1, 8, false), 1), [1, 4, 7]);
        assert_eq!(draws(&sequence(-3, 1, 8, true), 4), [4, 1, 8, 5, 2]);
        assert_eq!(
            draws(&sequence(i64::MAX, i64::MIN, i64::MAX, false), i64::MIN),
            [i64::MIN, -1, i64::MAX - 1]
        );
    }

    #[test]
    fn a_range_ends_on_a_value_of_the_sequence() {
        assert_eq!(Position::before(1).skip(&sequence(3, 1, 8, true), 100).last_value, 7);
        assert_eq!(Position::before(0).skip(&sequence(-2, i64::MIN, 0, false), 3).last_value, -6);
    }

    #[test]
    fn counters_round_trip() {
        for holders in [Holders::None, Holders::One(NodeId(u64::MAX)), Holders::Many] {
            let counter = Counter { reserved: Position::before(-5), epoch: 2, holders };
            assert_eq!(Counter::decode(&counter.encode()).unwrap(), counter);
        }
    }
}
