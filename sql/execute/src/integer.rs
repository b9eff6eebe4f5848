//! A short path for integers, which most scans filter, group and join on.
//!
//! It works in registers, where the general path moves whole values through memory. It only ever gives the
//! general path's answer: at a null, another type or an error it gives up, and that path is taken instead.

use quorate_plan::{Arithmetic, Operation, Scalar};

use super::Run;

impl Run<'_> {
    /// The scalar's value, if that is an integer and takes only arithmetic to compute.
    #[inline(always)]
    pub(super) fn integer(&self, scalar: &Scalar) -> Option<i64> {
        match scalar {
            Scalar::Apply(Operation::Call(builtin), operands) => {
                self.calculate(builtin.arithmetic?, operands)
            }
            _ => self.plain(scalar)?.as_int(),
        }
    }

    fn calculate(&self, (operator, bits): (Arithmetic, u32), operands: &[Scalar]) -> Option<i64> {
        let [left, right] = operands else { return None };
        let (left, right) = (self.integer(left)?, self.integer(right)?);
        let result = match operator {
            Arithmetic::Add => left.checked_add(right),
            Arithmetic::Subtract => left.checked_sub(right),
            Arithmetic::Multiply => left.checked_mul(right),
            Arithmetic::Divide => left.checked_div(right),
            Arithmetic::Remainder => left.checked_rem(right),
        };
        result.filter(|result| matches!(result >> (bits - 1), 0 | -1))
    }
}
