//! The json, jsonb and jsonpath types and their functions.
//!
//! A json value is its text, checked on input. A [`Jsonb`] is a binary form that is read in place.
//! Both nest at most [`MAX_DEPTH`] levels, so no document can exhaust the stack.

mod binary;
mod build;
mod document;
mod edit;
mod hash;
mod parse;
mod path;
mod populate;
mod print;
mod read;
mod terms;
#[cfg(test)]
mod tests;

pub use binary::{Jsonb, MAX_BYTES, MAX_DEPTH};
pub use build::write_value;
pub use edit::assign_subscript;
pub use parse::{is_number, validate};
pub use path::normalize_path;
pub(crate) use path::required_leaves;
pub use print::Quoted;
pub(crate) use read::cast_scalar;
pub use read::subscript;

use crate::{Registry, Result, Type, Value};

/// Declares the functions and operators, apart from jsonb's comparisons.
pub(crate) fn declare(registry: &mut Registry) {
    read::declare(registry);
    edit::declare(registry);
    build::declare(registry);
    populate::declare(registry);
    path::declare(registry);
}

/// Valid JSON text as a value of `ty`, which is json or jsonb.
fn typed(text: String, ty: Type) -> Result<Value> {
    Ok(if ty.is(Type::JSONB) { Jsonb::parse(&text)?.into() } else { text.into() })
}
