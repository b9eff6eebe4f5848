//! The built-in functions and operators, a file for each family.

pub(crate) fn declare(_registry: &mut crate::Registry) {}
