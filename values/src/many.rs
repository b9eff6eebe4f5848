//! Many values of one type, held as machine numbers, for code that works on columns instead of rows.

use crate::datetime::{Date, Time, Timestamp};
use crate::{Numeric, Value};

/// What a 64-bit count stands for. Counts of one unit order as their values do, and are equal only if those
/// are identical.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Integer,
    Date,
    Time,
    Timestamp,
    /// A numeric of this scale.
    Decimal(u32),
}

impl Unit {
    /// The value as a count, if it can be one.
    #[inline]
    pub fn of(value: &Value) -> Option<(Unit, i64)> {
        Some(match value {
            Value::Int(integer) => (Unit::Integer, *integer),
            Value::Date(date) => (Unit::Date, date.0.into()),
            Value::Time(time) => (Unit::Time, time.0),
            Value::Timestamp(timestamp) => (Unit::Timestamp, timestamp.0),
            Value::Numeric(numeric) => (Unit::Decimal(numeric.scale()), numeric.small()?.try_into().ok()?),
            _ => return None,
        })
    }

    #[inline]
    pub fn value(self, count: i64) -> Value {
        match self {
            Unit::Integer => Value::Int(count),
            Unit::Date => Date(count as i32).into(),
            Unit::Time => Time(count).into(),
            Unit::Timestamp => Timestamp(count).into(),
            Unit::Decimal(scale) => Numeric::new(count.into(), scale).into(),
        }
    }
}

/// The arguments of some rows, in order, for [`Accumulator::add_many`](crate::Accumulator::add_many). There is
/// at least one row, and no argument is null.
#[derive(Clone, Copy)]
pub enum Many<'a> {
    Counts(Unit, &'a [i64]),
    Floats(&'a [f64]),
    /// This many rows, with no argument, several, or one of another type.
    Rows(usize),
}

impl Many<'_> {
    pub(crate) fn rows(self) -> usize {
        match self {
            Many::Counts(_, counts) => counts.len(),
            Many::Floats(floats) => floats.len(),
            Many::Rows(rows) => rows,
        }
    }
}
