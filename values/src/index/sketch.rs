//! How an operator class orders rows by their distance from an operand.

use crate::{Result, Value};

/// Gives, from a value's sketch, a number that its distance is never below. NaN is the greatest number, as in SQL.
pub type Bound = Box<dyn Fn(&[u8]) -> f64 + Send + Sync>;

/// A *sketch* is a short stand-in for a value, from which its distance to any other can be bounded.
#[derive(Clone, Copy, Debug)]
pub struct Sketching {
    /// The symbol of the distance, which takes two of the class's values in either order.
    pub operator: &'static str,
    /// Appends at least one byte for a value that is not null. Sketches are stored, so they never change.
    pub sketch: fn(&Value, &mut Vec<u8>) -> Result<()>,
    /// Prepares for an operand that is not null.
    pub bound: fn(&Value) -> Result<Bound>,
}
