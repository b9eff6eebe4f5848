//! Scalars that collate a value before it is compared, and that take its text back afterwards.
//!
//! A key of an index or of a partitioned table is such a scalar too. So it matches a condition or a sort key only under
//! the same collation, and the optimizer needs no rule for that.

use quorate_values::collation::Collation;

use super::{Operation, Scalar};

pub(crate) fn collated(scalar: Scalar, collation: Option<&Collation>) -> Scalar {
    let Some(collation) = collation else { return scalar };
    match scalar.as_constant().map(|value| collation.collated(value)) {
        Some(Ok(value)) => Scalar::Constant(value),
        _ => Scalar::unary(Operation::Collate(collation.clone()), scalar),
    }
}

/// The value of `scalar`, which is collated if there is a `collation`, as it was before that.
pub(crate) fn uncollated(scalar: Scalar, collation: Option<&Collation>) -> Scalar {
    if collation.is_some() { Scalar::unary(Operation::Uncollate, scalar) } else { scalar }
}

/// The collation that a scalar applies, and what to.
pub fn as_collated(scalar: &Scalar) -> Option<(&Collation, &Scalar)> {
    match scalar {
        Scalar::Apply(Operation::Collate(collation), operands) => Some((collation, operands.first()?)),
        _ => None,
    }
}
