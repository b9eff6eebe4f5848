//! Finds the orders by distance that an index can give.

use quorate_values::Oid;
use quorate_values::encoding::key::Order;
use quorate_values::index::{OperatorClass, RingFn, Side};

use super::{Operation, Scalar, SlotSet, SortKey};

/// The costs of bounding one sketch beside the data, and of searching the first rings, relative to scanning one row.
const SKETCH_COST: f64 = 0.2;
const RINGS_COST: f64 = 1000.0;

#[derive(Clone, Copy)]
pub enum Approach {
    /// The index has sketches of the class with this oid.
    Sketches(Oid),
    /// The index is inverted, and the key at this position is searched.
    Rings(usize, RingFn),
}

/// A scan that gives the rows nearest to an operand first.
#[derive(Clone)]
pub struct Nearest {
    pub approach: Approach,
    /// It reads nothing of the indexed table.
    pub operand: Scalar,
    /// The distance, and then the keys that break its ties.
    pub order: Vec<SortKey>,
}

impl Nearest {
    /// The scan that gives the `wanted` order, if that starts with the distance of one of the `keys` from something fixed.
    pub(crate) fn giving(
        wanted: &[SortKey],
        classes: &[&'static OperatorClass],
        keys: &[Scalar],
        own: &SlotSet,
    ) -> Option<Nearest> {
        let first = wanted.first().filter(|first| first.order == Order::ASCENDING)?;
        let Scalar::Apply(Operation::Call(distance), operands) = &first.scalar else { return None };
        let (function, [left, right]) = (distance.function, &operands[..]) else { return None };
        let (key, operand, side) =
            if left.reads(own) { (left, right, Side::Left) } else { (right, left, Side::Right) };
        if operand.reads(own) || wanted.iter().any(|key| key.scalar.is_volatile()) {
            return None;
        }
        let approach =
            classes.iter().enumerate().filter(|(at, _)| keys[*at] == *key).find_map(|(at, class)| {
                let Some(sketching) = class.sketching else {
                    return Some(Approach::Rings(at, class.rings(&function.signature, side)?));
                };
                let is_its_own =
                    function.name == sketching.operator && function.arguments == [class.input; 2];
                is_its_own.then_some(Approach::Sketches(class.oid))
            })?;
        Some(Nearest { approach, operand: operand.clone(), order: wanted.to_vec() })
    }

    /// What it costs before its first row, in an index of this many.
    pub(crate) fn startup_cost(&self, rows: f64) -> f64 {
        match self.approach {
            Approach::Sketches(_) => rows * SKETCH_COST,
            Approach::Rings(..) => RINGS_COST,
        }
    }

    pub fn scalars(&self) -> impl Iterator<Item = &Scalar> {
        self.order.iter().map(|key| &key.scalar)
    }
}
