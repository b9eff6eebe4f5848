//! One value for each row of a batch.

use std::borrow::Cow;
use std::sync::Arc;

use arrow_array::{Array, BinaryViewArray, BooleanArray, Float64Array, Int64Array};
use arrow_buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use quorate_values::{Unit, Value};

/// The form follows from the values themselves, and may differ from one batch to the next.
#[derive(Clone)]
pub(super) enum Vector {
    Constant(Value),
    /// Integers, dates, times, timestamps, and numerics of one scale that fit 64 bits.
    Counts(Unit, Int64Array),
    Floats(Float64Array),
    Bools(BooleanArray),
    Texts(BinaryViewArray),
    /// Values of any other type.
    Values(Arc<[Value]>),
}

fn nulls_where(len: usize, is_null: impl Fn(usize) -> bool) -> Option<NullBuffer> {
    let nulls = NullBuffer::new(BooleanBuffer::collect_bool(len, |row| !is_null(row)));
    (nulls.null_count() > 0).then_some(nulls)
}

pub(super) fn gather<T: Copy>(items: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|&row| items[row as usize]).collect()
}

impl Vector {
    /// The values in the most specific form that holds them all.
    pub fn of(values: Vec<Value>) -> Vector {
        Vector::typed(&values).unwrap_or_else(|| Vector::Values(values.into()))
    }

    fn typed(values: &[Value]) -> Option<Vector> {
        fn all<T: Default>(values: &[Value], item: impl Fn(&Value) -> Option<T>) -> Option<Vec<T>> {
            values
                .iter()
                .map(|value| if value.is_null() { Some(T::default()) } else { item(value) })
                .collect()
        }
        let nulls = || nulls_where(values.len(), |row| values[row].is_null());
        Some(match values.iter().find(|value| !value.is_null()) {
            None => Vector::Constant(Value::Null),
            Some(Value::Float(_)) => {
                Vector::Floats(Float64Array::new(all(values, Value::as_float)?.into(), nulls()))
            }
            Some(Value::Bool(_)) => {
                Vector::Bools(BooleanArray::new(all(values, Value::as_bool)?.into(), nulls()))
            }
            Some(first) => {
                let (unit, _) = Unit::of(first)?;
                let counts = all(values, |value| Unit::of(value).filter(|it| it.0 == unit).map(|it| it.1))?;
                Vector::Counts(unit, Int64Array::new(counts.into(), nulls()))
            }
        })
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        match self {
            Vector::Constant(value) => value.is_null(),
            Vector::Counts(_, array) => array.is_null(row),
            Vector::Floats(array) => array.is_null(row),
            Vector::Bools(array) => array.is_null(row),
            Vector::Texts(array) => array.is_null(row),
            Vector::Values(values) => values[row].is_null(),
        }
    }

    /// Which rows are null, or `None` if none is.
    pub fn nulls(&self, len: usize) -> Option<NullBuffer> {
        let nulls = match self {
            Vector::Constant(value) => return value.is_null().then(|| NullBuffer::new_null(len)),
            Vector::Values(values) => return nulls_where(len, |row| values[row].is_null()),
            Vector::Counts(_, array) => array.nulls(),
            Vector::Floats(array) => array.nulls(),
            Vector::Bools(array) => array.nulls(),
            Vector::Texts(array) => array.nulls(),
        };
        nulls.filter(|nulls| nulls.null_count() > 0).cloned()
    }

    #[inline]
    pub fn value(&self, row: usize) -> Cow<'_, Value> {
        Cow::Owned(match self {
            Vector::Constant(value) => return Cow::Borrowed(value),
            Vector::Values(values) => return Cow::Borrowed(&values[row]),
            _ if self.is_null(row) => Value::Null,
            Vector::Counts(unit, array) => unit.value(array.value(row)),
            Vector::Floats(array) => Value::Float(array.value(row)),
            Vector::Bools(array) => Value::Bool(array.value(row)),
            Vector::Texts(array) => Value::text(String::from_utf8_lossy(array.value(row))),
        })
    }

    /// The vector's counts, with anything in the place of a null.
    pub fn counts(&self, len: usize) -> Option<(Unit, ScalarBuffer<i64>)> {
        match self {
            Vector::Counts(unit, array) => Some((*unit, array.values().clone())),
            Vector::Constant(value) => Unit::of(value).map(|(unit, count)| (unit, vec![count; len].into())),
            _ => None,
        }
    }

    /// The vector's floats, with anything in the place of a null.
    pub fn floats(&self, len: usize) -> Option<ScalarBuffer<f64>> {
        match self {
            Vector::Floats(array) => Some(array.values().clone()),
            Vector::Constant(value) => value.as_float().map(|float| vec![float; len].into()),
            _ => None,
        }
    }

    /// The rows in which it is `truth`, and not the opposite or null.
    pub fn is(&self, truth: bool, len: usize) -> BooleanBuffer {
        let Vector::Bools(array) = self else {
            return BooleanBuffer::collect_bool(len, |row| self.value(row).as_bool() == Some(truth));
        };
        let matching = if truth { array.values().clone() } else { !array.values() };
        array.nulls().map_or_else(|| matching.clone(), |nulls| &matching & nulls.inner())
    }

    /// The values at these positions, which may repeat.
    pub fn take(&self, rows: &[u32]) -> Vector {
        let nulls = |nulls: Option<&NullBuffer>| {
            nulls.and_then(|nulls| nulls_where(rows.len(), |row| nulls.is_null(rows[row] as usize)))
        };
        match self {
            Vector::Constant(_) => self.clone(),
            Vector::Counts(unit, array) => Vector::Counts(
                *unit,
                Int64Array::new(gather(array.values(), rows).into(), nulls(array.nulls())),
            ),
            Vector::Floats(array) => {
                Vector::Floats(Float64Array::new(gather(array.values(), rows).into(), nulls(array.nulls())))
            }
            Vector::Bools(array) => {
                let truths = BooleanBuffer::collect_bool(rows.len(), |row| array.value(rows[row] as usize));
                Vector::Bools(BooleanArray::new(truths, nulls(array.nulls())))
            }
            Vector::Texts(array) => {
                let views = gather(array.views(), rows).into();
                Vector::Texts(BinaryViewArray::new(views, array.data_buffers().clone(), nulls(array.nulls())))
            }
            Vector::Values(values) => {
                Vector::Values(rows.iter().map(|&row| values[row as usize].clone()).collect())
            }
        }
    }
}
