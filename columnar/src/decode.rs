//! Arrow's values as the values of the nearest SQL type, exactly or not at all.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array as ArrowArray, ArrayRef, downcast_dictionary_array};
use arrow_buffer::ArrowNativeType;
use arrow_schema::{DataType, Field, Fields, IntervalUnit, TimeUnit};
use quorate_values::datetime::{Date, Interval, Time, Timestamp};
use quorate_values::encoding::{binary, text};
use quorate_values::{Array, Error, Numeric, Result, Standalone, Type, Value, bail, error};

use crate::guard::MAX_PIECE_BYTES;
use crate::schema::INTERVAL_BYTES;
use crate::{DAY_MICROS, EPOCH_DAYS, EPOCH_MICROS, EXTENSION_KEY, INTERVAL_EXTENSION};

const MAX_LIST_ELEMENTS: usize = 1 << 22;

/// The SQL type of a field's values or, if they are lists, of their innermost elements.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// `jsonb` for structs and maps, and for lists of them.
    pub scalar: Type,
    /// How many lists enclose each scalar.
    pub dimensions: usize,
}

impl Shape {
    const JSON: Shape = Shape { scalar: Type::JSONB, dimensions: 0 };

    pub(crate) fn is_json(&self) -> bool {
        self.scalar.is(Type::JSONB)
    }

    pub(crate) fn natural_type(&self) -> Type {
        match self.scalar.array(&Standalone) {
            Some(array) if self.dimensions > 0 => array.with_modifier(self.scalar.modifier),
            _ => self.scalar,
        }
    }

    pub(crate) fn of(field: &Field) -> Result<Shape> {
        let numeric = |precision: u8, scale: i8| {
            Type::NUMERIC.with_arguments(&[precision.into(), scale.into()], &Standalone)
        };
        let extension = extension_of(field);
        let scalar = match field.data_type() {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                let inner = Shape::of(item)?;
                return Ok(if inner.is_json() {
                    inner
                } else {
                    Shape { dimensions: inner.dimensions + 1, ..inner }
                });
            }
            DataType::Struct(fields) => {
                return fields.iter().try_for_each(|field| Shape::of(field).map(drop)).map(|()| Shape::JSON);
            }
            DataType::Map(entries, _) => return Shape::of(entries),
            DataType::Dictionary(_, values) => {
                return Shape::of(&field.clone().with_data_type((**values).clone()));
            }
            DataType::Boolean => Type::BOOL,
            DataType::Int8 | DataType::UInt8 | DataType::Int16 => Type::INT2,
            DataType::UInt16 | DataType::Int32 => Type::INT4,
            // pandas stores a period as a count whose unit only pandas knows.
            DataType::Int64 if extension == Some("pandas.period") => {
                return Err(Error::unsupported("reading a pandas period"));
            }
            DataType::UInt32 | DataType::Int64 => Type::INT8,
            DataType::UInt64 => numeric(20, 0)?,
            DataType::Float16 | DataType::Float32 => Type::FLOAT4,
            DataType::Float64 => Type::FLOAT8,
            DataType::Decimal32(precision, scale)
            | DataType::Decimal64(precision, scale)
            | DataType::Decimal128(precision, scale)
            | DataType::Decimal256(precision, scale) => numeric(*precision, *scale)?,
            DataType::Null | DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Type::TEXT,
            DataType::FixedSizeBinary(16) if extension == Some(crate::UUID_EXTENSION) => Type::UUID,
            DataType::FixedSizeBinary(INTERVAL_BYTES) if extension == Some(INTERVAL_EXTENSION) => {
                Type::INTERVAL
            }
            DataType::Binary
            | DataType::LargeBinary
            | DataType::BinaryView
            | DataType::FixedSizeBinary(_) => Type::BYTEA,
            DataType::Date32 | DataType::Date64 => Type::DATE,
            DataType::Time32(_) | DataType::Time64(_) => Type::TIME,
            DataType::Timestamp(_, None) => Type::TIMESTAMP,
            DataType::Timestamp(_, Some(_)) => Type::TIMESTAMPTZ,
            DataType::Duration(_) | DataType::Interval(_) => Type::INTERVAL,
            other => {
                let name = field.name();
                return Err(Error::unsupported(format_args!("reading \"{name}\" of Arrow type {other}")));
            }
        };
        Ok(Shape { scalar, dimensions: 0 })
    }
}

fn extension_of(field: &Field) -> Option<&str> {
    field.metadata().get(EXTENSION_KEY).map(String::as_str)
}

/// The outermost level of one value.
pub(crate) enum Cell<'a> {
    Null,
    Scalar(Value),
    List(&'a Field, ArrayRef),
    /// The fields, their columns, and the row in those.
    Struct(&'a Fields, &'a [ArrayRef], usize),
    /// A struct of the keys and the values.
    Map(ArrayRef),
}

impl<'a> Cell<'a> {
    pub(crate) fn at(field: &Field, array: &'a dyn ArrowArray, row: usize) -> Result<Self> {
        Ok(match array.data_type() {
            DataType::Null => Cell::Null,
            _ if array.is_null(row) => Cell::Null,
            DataType::List(item) => Cell::List(item, array.as_list::<i32>().value(row)),
            DataType::LargeList(item) => Cell::List(item, array.as_list::<i64>().value(row)),
            DataType::FixedSizeList(item, _) => Cell::List(item, array.as_fixed_size_list().value(row)),
            DataType::Struct(fields) => Cell::Struct(fields, array.as_struct().columns(), row),
            DataType::Map(..) => Cell::Map(Arc::new(array.as_map().value(row))),
            _ => downcast_dictionary_array!(
                array => Cell::at(field, array.values().as_ref(), array.keys().value(row).as_usize())?,
                _ => Cell::Scalar(scalar(field, array, row)?)
            ),
        })
    }
}

/// The value at `row`, with `finish` applied to it or, in a list, to each element.
pub(crate) fn cell(
    field: &Field,
    array: &dyn ArrowArray,
    row: usize,
    finish: &dyn Fn(Value) -> Result<Value>,
) -> Result<Value> {
    match Cell::at(field, array, row)? {
        Cell::Null if is_list(array.data_type()) => Ok(Value::Null),
        Cell::Null => finish(Value::Null),
        Cell::Scalar(value) => finish(value),
        Cell::List(item, items) => list(item, &items, finish),
        Cell::Struct(..) | Cell::Map(_) => Err(no_array()),
    }
}

fn is_list(data_type: &DataType) -> bool {
    matches!(data_type, DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..))
}

fn no_array() -> Error {
    error!(ARRAY_SUBSCRIPT_ERROR, "an array cannot hold lists that are empty, null or of different lengths")
        .with_hint("Load the column as jsonb.")
}

pub(crate) fn is_no_array(error: &Error) -> bool {
    error.code == no_array().code
}

pub(crate) fn check_nested_size(bytes: u64) -> Result<()> {
    if bytes > MAX_PIECE_BYTES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a list is longer than {MAX_PIECE_BYTES} bytes");
    }
    Ok(())
}

fn list(item: &Field, items: &ArrayRef, finish: &dyn Fn(Value) -> Result<Value>) -> Result<Value> {
    if items.len() > MAX_LIST_ELEMENTS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a list has more than {MAX_LIST_ELEMENTS} elements");
    }
    let (mut elements, mut bytes) = (Vec::new(), 0);
    for index in 0..items.len() {
        let element = cell(item, items, index, finish)?;
        bytes += element.memory_size() as u64;
        check_nested_size(bytes)?;
        elements.push(element);
    }
    let Some(first) = elements.first().filter(|_| is_list(items.data_type())) else {
        return Ok(Array::from(elements).into());
    };
    let shape = first.as_array().map(Array::dimensions).filter(|shape| !shape.is_empty());
    if shape.is_none() || elements.iter().any(|inner| inner.as_array().map(Array::dimensions) != shape) {
        return Err(no_array());
    }
    Ok(Array::stack(&elements)?.into())
}

fn scalar(field: &Field, array: &dyn ArrowArray, row: usize) -> Result<Value> {
    macro_rules! at {
        ($arrow:ty) => {
            array.as_primitive::<$arrow>().value(row)
        };
    }
    macro_rules! micros {
        ($unit:expr, $second:ty, $milli:ty, $micro:ty, $nano:ty) => {
            match $unit {
                TimeUnit::Second => i128::from(at!($second)) * 1_000_000,
                TimeUnit::Millisecond => i128::from(at!($milli)) * 1_000,
                TimeUnit::Microsecond => i128::from(at!($micro)),
                TimeUnit::Nanosecond => whole_micros(at!($nano))?,
            }
        };
    }
    Ok(match array.data_type() {
        DataType::Boolean => Value::Bool(array.as_boolean().value(row)),
        DataType::Int8 => Value::Int(at!(Int8Type).into()),
        DataType::Int16 => Value::Int(at!(Int16Type).into()),
        DataType::Int32 => Value::Int(at!(Int32Type).into()),
        DataType::Int64 => Value::Int(at!(Int64Type)),
        DataType::UInt8 => Value::Int(at!(UInt8Type).into()),
        DataType::UInt16 => Value::Int(at!(UInt16Type).into()),
        DataType::UInt32 => Value::Int(at!(UInt32Type).into()),
        DataType::UInt64 => Value::Numeric(Numeric::new(at!(UInt64Type).into(), 0)),
        DataType::Float16 => Value::Float(at!(Float16Type).to_f64()),
        DataType::Float32 => Value::Float(at!(Float32Type).into()),
        DataType::Float64 => Value::Float(at!(Float64Type)),
        DataType::Decimal32(_, scale) => decimal(at!(Decimal32Type), *scale)?,
        DataType::Decimal64(_, scale) => decimal(at!(Decimal64Type), *scale)?,
        DataType::Decimal128(_, scale) => decimal(at!(Decimal128Type), *scale)?,
        DataType::Decimal256(_, scale) => decimal(at!(Decimal256Type), *scale)?,
        DataType::Utf8 => string(array.as_string::<i32>().value(row))?,
        DataType::LargeUtf8 => string(array.as_string::<i64>().value(row))?,
        DataType::Utf8View => string(array.as_string_view().value(row))?,
        DataType::Binary => Value::Bytea(array.as_binary::<i32>().value(row).into()),
        DataType::LargeBinary => Value::Bytea(array.as_binary::<i64>().value(row).into()),
        DataType::BinaryView => Value::Bytea(array.as_binary_view().value(row).into()),
        DataType::FixedSizeBinary(_) => {
            fixed_bytes(array.as_fixed_size_binary().value(row), extension_of(field))
        }
        DataType::Date32 => date(at!(Date32Type).into())?,
        DataType::Date64 => date(at!(Date64Type).div_euclid(DAY_MICROS / 1_000))?,
        DataType::Time32(unit) | DataType::Time64(unit) => {
            match micros!(
                unit,
                Time32SecondType,
                Time32MillisecondType,
                Time64MicrosecondType,
                Time64NanosecondType
            ) {
                micros if (0..=DAY_MICROS.into()).contains(&micros) => Value::Time(Time(micros as i64)),
                _ => return Err(out_of_range("time")),
            }
        }
        DataType::Timestamp(unit, _) => timestamp(micros!(
            unit,
            TimestampSecondType,
            TimestampMillisecondType,
            TimestampMicrosecondType,
            TimestampNanosecondType
        ))?,
        DataType::Duration(unit) => {
            let micros = micros!(
                unit,
                DurationSecondType,
                DurationMillisecondType,
                DurationMicrosecondType,
                DurationNanosecondType
            );
            text::parse(&format!("{micros} microseconds"), Type::INTERVAL, &Standalone)?
        }
        DataType::Interval(IntervalUnit::YearMonth) => interval(at!(IntervalYearMonthType), 0, 0),
        DataType::Interval(IntervalUnit::DayTime) => {
            let parts = at!(IntervalDayTimeType);
            interval(0, parts.days, i64::from(parts.milliseconds) * 1_000)
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            let parts = at!(IntervalMonthDayNanoType);
            interval(parts.months, parts.days, whole_micros(parts.nanoseconds)? as i64)
        }
        other => return Err(Error::unsupported(format_args!("reading Arrow type {other}"))),
    })
}

fn fixed_bytes(bytes: &[u8], extension: Option<&str>) -> Value {
    match (extension, bytes.as_chunks::<4>(), bytes.try_into()) {
        (Some(INTERVAL_EXTENSION), (&[months, days, millis], []), _) => interval(
            i32::from_le_bytes(months),
            i32::from_le_bytes(days),
            i64::from(i32::from_le_bytes(millis)) * 1_000,
        ),
        (Some(crate::UUID_EXTENSION), _, Ok(uuid)) => Value::Uuid(uuid),
        _ => Value::Bytea(bytes.into()),
    }
}

fn interval(months: i32, days: i32, micros: i64) -> Value {
    Value::Interval(Interval { months, days, micros })
}

pub(crate) fn string(text: &str) -> Result<Value> {
    if text.contains('\0') {
        bail!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\": 0x00");
    }
    Ok(Value::text(text))
}

fn decimal(coefficient: impl std::fmt::Display, scale: i8) -> Result<Value> {
    text::parse(&format!("{coefficient}e{}", -i32::from(scale)), Type::NUMERIC, &Standalone)
}

fn whole_micros(nanos: i64) -> Result<i128> {
    if nanos % 1_000 != 0 {
        return Err(error!(
            DATETIME_FIELD_OVERFLOW,
            "{nanos} nanoseconds is not a whole number of microseconds"
        )
        .with_hint("Round the column to microseconds when writing the file."));
    }
    Ok((nanos / 1_000).into())
}

fn out_of_range(what: &str) -> Error {
    error!(DATETIME_FIELD_OVERFLOW, "{what} out of range")
}

/// Dates and timestamps pass through binary input, which knows their ranges.
fn date(days: i64) -> Result<Value> {
    match i32::try_from(days - i64::from(EPOCH_DAYS)) {
        Ok(days) if Date(days).is_finite() => binary::parse(&days.to_be_bytes(), Type::DATE, &Standalone),
        _ => Err(out_of_range("date")),
    }
}

fn timestamp(micros: i128) -> Result<Value> {
    // DuckDB writes infinity as the largest count, which is otherwise a valid instant.
    if micros.abs() == i64::MAX.into() {
        return Ok(Value::Timestamp(if micros > 0 {
            Timestamp::INFINITY
        } else {
            Timestamp::NEGATIVE_INFINITY
        }));
    }
    match i64::try_from(micros - i128::from(EPOCH_MICROS)) {
        Ok(micros) if Timestamp(micros).is_finite() => {
            binary::parse(&micros.to_be_bytes(), Type::TIMESTAMP, &Standalone)
        }
        _ => Err(out_of_range("timestamp")),
    }
}
