//! The built-in functions and operators, a file for each family.

pub(crate) mod aggregates;
mod arrays;
mod bits;
mod bytea;
mod comparisons;
mod datetime;
mod floats;
mod format;
mod general;
mod integers;
mod like;
mod network;
mod number_template;
mod numerics;
mod patterns;
mod series;
mod strings;
mod support;

pub(crate) use self::aggregates::declare_extremes;
pub(crate) use self::comparisons::{comparison_body, declare_comparisons};
use crate::registry::Rows;
use crate::{Registry, Result, Value};

pub(crate) fn declare(registry: &mut Registry) {
    aggregates::declare(registry);
    arrays::declare(registry);
    bits::declare(registry);
    bytea::declare(registry);
    comparisons::declare(registry);
    datetime::declare(registry);
    floats::declare(registry);
    format::declare(registry);
    general::declare(registry);
    integers::declare(registry);
    like::declare(registry);
    network::declare(registry);
    number_template::declare(registry);
    numerics::declare(registry);
    patterns::declare(registry);
    series::declare(registry);
    strings::declare(registry);
    support::declare(registry);
}

/// A function's result, from anything that makes a value.
#[inline]
pub fn ok(result: impl Into<Value>) -> Result<Value> {
    Ok(result.into())
}

/// The result of a set-returning function that computes all its rows at once.
pub fn rows(values: Vec<Value>) -> Result<Rows> {
    Ok(Box::new(values.into_iter().map(Ok)))
}

/// The indexes that `substring(x FROM start FOR count)` selects, counted from 0. They may pass the end of `x`.
fn substring_range(start: i64, count: Option<i64>) -> Result<std::ops::Range<usize>> {
    let index = |position: i64| (position - 1).max(0) as usize;
    match count {
        Some(..0) => crate::bail!(SUBSTRING_ERROR, "negative substring length not allowed"),
        Some(count) => Ok(index(start)..index(start + count)),
        None => Ok(index(start)..usize::MAX),
    }
}

/// Where `overlay` stops copying `x`, and where it resumes, counted from 0.
fn overlay_range(start: i64, count: i64) -> Result<(usize, usize)> {
    crate::cast::fit_int(Some(start + count), crate::Type::INT4)?;
    Ok((substring_range(1, Some(start - 1))?.end, substring_range(start + count, None)?.start))
}

/// Where `needle` first occurs, counted from 1, or 0.
fn position_of(needle: &[u8], haystack: &[u8]) -> i64 {
    memchr::memmem::find(haystack, needle).map_or(0, |index| index as i64 + 1)
}
