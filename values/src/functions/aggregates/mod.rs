//! The aggregates. Those whose result does not depend on the order of rows can be computed in parts.

mod collections;
mod statistics;
mod sums;

use std::cmp::Ordering;

use super::{bits, ok};
use crate::registry::Aggregate;
use crate::{Accumulator, Array, Body, Call, Error, Function, Many, Registry, Result, Value};

const TYPES_WITH_EXTREMES: [&str; 19] = [
    "int2",
    "int4",
    "int8",
    "oid",
    "tid",
    "float4",
    "float8",
    "numeric",
    "text",
    "bpchar",
    "date",
    "time",
    "timetz",
    "timestamp",
    "timestamptz",
    "interval",
    "inet",
    "anyarray",
    "anyenum",
];

pub(super) fn declare(r: &mut Registry) {
    combinable(r, "count() -> int8", || Box::new(Count(0)));
    combinable(r, "count(any) -> int8", || Box::new(Count(0)));
    combinable(r, "regr_count(float8, float8) -> int8", || Box::new(Count(0)));
    for t in TYPES_WITH_EXTREMES {
        declare_extremes(r, t);
    }
    combinable(r, "bool_and(bool) -> bool", least);
    combinable(r, "every(bool) -> bool", least);
    combinable(r, "bool_or(bool) -> bool", greatest);
    for t in ["int2", "int4", "int8"] {
        combinable(r, &format!("bit_and({t}) -> {t}"), || {
            fold(|a, b| ok(a.as_int().zip(b.as_int()).map(|(a, b)| a & b)))
        });
        combinable(r, &format!("bit_or({t}) -> {t}"), || {
            fold(|a, b| ok(a.as_int().zip(b.as_int()).map(|(a, b)| a | b)))
        });
        combinable(r, &format!("bit_xor({t}) -> {t}"), || {
            fold(|a, b| ok(a.as_int().zip(b.as_int()).map(|(a, b)| a ^ b)))
        });
    }
    combinable(r, "bit_and(bit) -> bit", || fold(|a, b| bits::and(part(a.as_bits())?, part(b.as_bits())?)));
    combinable(r, "bit_or(bit) -> bit", || fold(|a, b| bits::or(part(a.as_bits())?, part(b.as_bits())?)));
    combinable(r, "bit_xor(bit) -> bit", || fold(|a, b| bits::xor(part(a.as_bits())?, part(b.as_bits())?)));
    collections::declare(r);
    statistics::declare(r);
    sums::declare(r);
}

pub(crate) fn declare_extremes(r: &mut Registry, ty: &str) {
    combinable(r, &format!("min({ty}) -> {ty}"), least);
    combinable(r, &format!("max({ty}) -> {ty}"), greatest);
}

pub(crate) fn combinable<'r>(
    r: &'r mut Registry,
    declaration: &str,
    start: fn() -> Box<dyn Accumulator>,
) -> &'r mut Function {
    r.declare(declaration, Body::Aggregate(Aggregate { start, combinable: true, direct_arguments: None }))
}

/// A piece of a state, which must be there.
fn part<T>(piece: Option<T>) -> Result<T> {
    piece.ok_or_else(|| Error::internal("an aggregate was given a value of the wrong type"))
}

/// A partial state of several values.
fn pack(values: impl IntoIterator<Item = Value>) -> Result<Value> {
    ok(Array::from_iter(values))
}

fn unpack<const N: usize>(partial: &Value) -> Result<&[Value; N]> {
    part(partial.as_array().and_then(|array| array.elements().try_into().ok()))
}

struct Count(i64);

impl Accumulator for Count {
    fn add(&mut self, _: &Call) -> Result<()> {
        self.0 += 1;
        Ok(())
    }

    fn add_many(&mut self, rows: Many<'_>) -> Result<bool> {
        self.0 += rows.rows() as i64;
        Ok(true)
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        ok(self.0)
    }

    fn partial(&self) -> Result<Value> {
        ok(self.0)
    }

    fn combine(&mut self, partial: &Value) -> Result<()> {
        self.0 += part(partial.as_int())?;
        Ok(())
    }
}

/// An aggregate whose state is its result so far.
struct Fold {
    state: Value,
    step: fn(&Value, &Value) -> Result<Value>,
    /// Set if it only keeps the least value, or the greatest.
    keeps: Option<Ordering>,
}

pub(crate) fn fold(step: fn(&Value, &Value) -> Result<Value>) -> Box<dyn Accumulator> {
    Box::new(Fold { state: Value::Null, step, keeps: None })
}

fn least() -> Box<dyn Accumulator> {
    Box::new(Fold { state: Value::Null, step: |a, b| Ok(b.min(a).clone()), keeps: Some(Ordering::Less) })
}

fn greatest() -> Box<dyn Accumulator> {
    Box::new(Fold { state: Value::Null, step: |a, b| Ok(a.max(b).clone()), keeps: Some(Ordering::Greater) })
}

/// The least or the greatest number. Among equal numbers the last wins, as it does in [`least`] and [`greatest`].
fn extreme<T: Copy>(numbers: &[T], keeps: Ordering, rank: impl Fn(T) -> i64) -> Option<T> {
    numbers
        .iter()
        .copied()
        .reduce(|best, next| if rank(best).cmp(&rank(next)) == keeps { best } else { next })
}

impl Accumulator for Fold {
    fn add(&mut self, row: &Call) -> Result<()> {
        self.combine(&row.args[0])
    }

    fn add_many(&mut self, rows: Many<'_>) -> Result<bool> {
        let Some(keeps) = self.keeps else { return Ok(false) };
        let best = match rows {
            Many::Counts(unit, counts) => {
                extreme(counts, keeps, |count| count).map(|count| unit.value(count))
            }
            Many::Floats(floats) => extreme(floats, keeps, crate::float_order).map(Value::Float),
            Many::Rows(_) => return Ok(false),
        };
        self.combine(&best.unwrap_or_default()).map(|()| true)
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        self.partial()
    }

    fn partial(&self) -> Result<Value> {
        Ok(self.state.clone())
    }

    fn combine(&mut self, partial: &Value) -> Result<()> {
        if !partial.is_null() {
            self.state =
                if self.state.is_null() { partial.clone() } else { (self.step)(&self.state, partial)? };
        }
        Ok(())
    }
}
