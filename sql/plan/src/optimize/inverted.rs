//! Finds the condition that an inverted index can answer. The condition must still be tested.

use quorate_values::index::{OperatorClass, Side};

use crate::*;

/// The first condition that searches one of an index's `keys`.
pub(super) fn key_search<'c>(
    keys: &[Scalar],
    classes: &[&OperatorClass],
    conditions: &'c [Scalar],
    own: &SlotSet,
) -> Option<(&'c Scalar, KeySearch)> {
    conditions.iter().find_map(|condition| {
        let Scalar::Apply(Operation::Call(operator), operands) = condition else { return None };
        let [left, right] = &operands[..] else { return None };
        [(left, right, Side::Left), (right, left, Side::Right)].into_iter().find_map(
            |(key, operand, side)| {
                let position = keys.iter().position(|known| known == key)?;
                let search = classes[position].search(&operator.function.signature, side)?;
                let is_known = !operand.reads(own) && !operand.is_volatile();
                is_known.then(|| (condition, KeySearch { position, search, operand: operand.clone() }))
            },
        )
    })
}
