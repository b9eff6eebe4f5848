//! Finds the term to look up in an inverted index. The condition that gave it must still be tested.

use std::sync::Arc;

use quorate_values::terms::{SEARCH_TERM, Search};
use quorate_values::{Result, Type, Value};

use crate::*;

impl Planner<'_> {
    /// The first condition that searches one of an index's `keys`, and the term that it needs.
    pub(super) fn search_term(
        &self,
        keys: &[Scalar],
        conditions: &[Scalar],
        own: &SlotSet,
    ) -> Result<Option<(Scalar, Scalar)>> {
        for condition in conditions {
            let Scalar::Apply(Operation::Call(operator), operands) = condition else { continue };
            for (searched, sought) in [(0, 1), (1, 0)] {
                if let Some(search) = Search::of(&operator.function.signature, searched == 1)
                    && let Some(position) = keys.iter().position(|key| *key == operands[searched])
                    && !operands[sought].reads(own)
                    && !operands[sought].is_volatile()
                {
                    let types = vec![Type::INT4, Type::INT4, operator.types[sought]];
                    let function =
                        Operation::Call(Arc::new(Builtin::resolve(SEARCH_TERM, types, Type::INT8)?));
                    let number = |number| Scalar::Constant(Value::Int(number));
                    let arguments =
                        vec![number(position as i64), number(search as i64), operands[sought].clone()];
                    return Ok(Some((condition.clone(), self.apply(function, arguments)?)));
                }
            }
        }
        Ok(None)
    }
}
