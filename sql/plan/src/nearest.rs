//! Finds the orders by distance that an index of sketches can give.

use quorate_values::encoding::key::Order;
use quorate_values::index::OperatorClass;

use super::{Operation, Scalar, SlotSet, SortKey};

/// The cost of bounding one sketch beside the data, relative to scanning one row.
pub(crate) const SKETCH_COST: f64 = 0.2;

/// A scan that gives the rows nearest to an operand first.
#[derive(Clone)]
pub struct Nearest {
    pub class: &'static OperatorClass,
    /// It reads nothing of the indexed table.
    pub operand: Scalar,
    /// The distance, and then the keys that break its ties.
    pub order: Vec<SortKey>,
}

impl Nearest {
    /// The scan that gives the `wanted` order, if that starts with the distance of `key` from something fixed.
    pub(crate) fn giving(
        wanted: &[SortKey],
        class: &'static OperatorClass,
        key: &Scalar,
        own: &SlotSet,
    ) -> Option<Nearest> {
        let first = wanted.first().filter(|first| first.order == Order::ASCENDING)?;
        let Scalar::Apply(Operation::Call(distance), operands) = &first.scalar else { return None };
        let operand = match &operands[..] {
            [left, right] if left == key => right,
            [left, right] if right == key => left,
            _ => return None,
        };
        let is_answered = distance.function.name == class.sketching?.operator
            && distance.function.arguments == [class.input; 2]
            && !operand.reads(own)
            && !wanted.iter().any(|key| key.scalar.is_volatile());
        is_answered.then(|| Nearest { class, operand: operand.clone(), order: wanted.to_vec() })
    }

    pub fn scalars(&self) -> impl Iterator<Item = &Scalar> {
        self.order.iter().map(|key| &key.scalar)
    }
}
