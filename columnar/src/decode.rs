//! Arrow's values as the values of the nearest SQL type, exactly or not at all.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array as ArrowArray, ArrayRef, downcast_dictionary_array};
use arrow_buffer::ArrowNativeType;
use arrow_schema::{DataType, Field, TimeUnit};
use quorate_values::datetime::{Date, Time, Timestamp};
use quorate_values::encoding::{binary, text};
use quorate_values::{Array, Error, Numeric, Result, Standalone, Type, Value, bail, error};

use crate::{DAY_MICROS, EPOCH_DAYS, EPOCH_MICROS, EXTENSION_KEY};

const MAX_LIST_ELEMENTS: usize = 1 << 22;

/// The SQL type of a field's values or, if they are lists, of their innermost elements.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub scalar: Type,
    pub is_list: bool,
}

impl Shape {
    pub(crate) fn of(field: &Field) -> Result<Shape> {
        let numeric = |precision: u8, scale: i8| {
            Type::NUMERIC.with_arguments(&[precision.into(), scale.into()], &Standalone)
        };
        let extension = field.metadata().get(EXTENSION_KEY).map(String::as_str);
        let scalar = match field.data_type() {
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                return Ok(Shape { is_list: true, ..Shape::of(item)? });
            }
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
            DataType::Binary
            | DataType::LargeBinary
            | DataType::BinaryView
            | DataType::FixedSizeBinary(_) => Type::BYTEA,
            DataType::Date32 | DataType::Date64 => Type::DATE,
            DataType::Time32(_) | DataType::Time64(_) => Type::TIME,
            DataType::Timestamp(_, None) => Type::TIMESTAMP,
            DataType::Timestamp(_, Some(_)) => Type::TIMESTAMPTZ,
            DataType::Duration(_) => Type::INTERVAL,
            other => {
                let name = field.name();
                return Err(Error::unsupported(format_args!("reading \"{name}\" of Arrow type {other}")));
            }
        };
        Ok(Shape { scalar, is_list: false })
    }
}

/// The value at `row`, with `finish` applied to it or, in a list, to each element.
pub(crate) fn cell(
    array: &dyn ArrowArray,
    row: usize,
    finish: &dyn Fn(Value) -> Result<Value>,
) -> Result<Value> {
    let is_null = array.is_null(row);
    match array.data_type() {
        DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..) if is_null => {
            Ok(Value::Null)
        }
        DataType::List(_) => list(&array.as_list::<i32>().value(row), finish),
        DataType::LargeList(_) => list(&array.as_list::<i64>().value(row), finish),
        DataType::FixedSizeList(..) => list(&array.as_fixed_size_list().value(row), finish),
        DataType::Null => finish(Value::Null),
        _ if is_null => finish(Value::Null),
        _ => downcast_dictionary_array!(
            array => cell(array.values(), array.keys().value(row).as_usize(), finish),
            _ => finish(scalar(array, row)?)
        ),
    }
}

fn list(items: &ArrayRef, finish: &dyn Fn(Value) -> Result<Value>) -> Result<Value> {
    if items.len() > MAX_LIST_ELEMENTS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a list has more than {MAX_LIST_ELEMENTS} elements");
    }
    let (mut elements, mut bytes) = (Vec::new(), 0);
    for index in 0..items.len() {
        let element = cell(items, index, finish)?;
        bytes += element.memory_size() as u64;
        if bytes > crate::guard::MAX_PIECE_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a list is longer than {} bytes", crate::guard::MAX_PIECE_BYTES);
        }
        elements.push(element);
    }
    let is_nested = elements.iter().any(|element| element.as_array().is_some());
    Ok(if is_nested { Array::stack(&elements)? } else { Array::from(elements) }.into())
}

fn scalar(array: &dyn ArrowArray, row: usize) -> Result<Value> {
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
        DataType::FixedSizeBinary(_) => Value::Bytea(array.as_fixed_size_binary().value(row).into()),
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
        other => return Err(Error::unsupported(format_args!("reading Arrow type {other}"))),
    })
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
