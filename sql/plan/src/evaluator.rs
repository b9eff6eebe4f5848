//! How the planner gets the value of a scalar. It has no evaluator of its own, so that a constant is folded to
//! exactly what a run would compute.

use quorate_context::Context;
use quorate_values::{Environment, Result, Value};

use super::Scalar;

/// Computes a scalar that reads no slot. The executor supplies it.
pub type Evaluator = fn(&Scalar, Inputs) -> Result<Value>;

/// What a scalar may depend on.
#[derive(Clone, Copy)]
pub enum Inputs<'a> {
    Immutable { environment: &'a dyn Environment, parameters: &'a [Value] },
    Statement(&'a Context),
}

/// Gives scalars their values, at planning or in a run.
pub trait Evaluate {
    fn evaluate(&mut self, scalar: &Scalar) -> Result<Value>;
}

/// An evaluator with its inputs.
pub(crate) struct Folder<'a>(pub Evaluator, pub Inputs<'a>);

impl Evaluate for Folder<'_> {
    fn evaluate(&mut self, scalar: &Scalar) -> Result<Value> {
        self.0(scalar, self.1)
    }
}
