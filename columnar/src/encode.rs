//! SQL values as Arrow arrays. A type without a natural Arrow type travels as its text.

use std::sync::Arc;

use arrow_array::types::*;
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, FixedSizeBinaryArray, ListArray, PrimitiveArray,
    StringArray,
};
use arrow_buffer::{OffsetBuffer, i256};
use arrow_schema::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Field, TimeUnit};
use quorate_values::encoding::text;
use quorate_values::{Environment, Error, Result, Type, Value, error};

use crate::{DAY_MICROS, EPOCH_DAYS, EPOCH_MICROS, EXTENSION_KEY, UUID_EXTENSION};

pub(crate) fn field(name: &str, ty: Type, env: &dyn Environment) -> Field {
    let ty = ty.base(env);
    let data_type = match ty.unmodified() {
        Type::BOOL => DataType::Boolean,
        Type::INT2 => DataType::Int16,
        Type::INT4 => DataType::Int32,
        Type::INT8 => DataType::Int64,
        Type::FLOAT4 => DataType::Float32,
        Type::FLOAT8 => DataType::Float64,
        Type::NUMERIC => decimal_type(ty).unwrap_or(DataType::Utf8),
        Type::BYTEA => DataType::Binary,
        Type::DATE => DataType::Date32,
        Type::TIME => DataType::Time64(TimeUnit::Microsecond),
        Type::TIMESTAMP => DataType::Timestamp(TimeUnit::Microsecond, None),
        Type::TIMESTAMPTZ => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        Type::UUID => {
            let mut field = Field::new(name, DataType::FixedSizeBinary(16), true);
            field.metadata_mut().insert(EXTENSION_KEY.to_owned(), UUID_EXTENSION.to_owned());
            return field;
        }
        // Left as text: int2vector and oidvector, and arrays of domains over arrays.
        _ => match ty.element(env) {
            Some(element)
                if element.element(env).is_none() && element.array(env).is_some_and(|it| it.is(ty)) =>
            {
                DataType::List(field("element", element, env).into())
            }
            _ => DataType::Utf8,
        },
    };
    Field::new(name, data_type, true)
}

fn decimal_type(ty: Type) -> Option<DataType> {
    let (precision, scale) =
        ty.precision_and_scale().filter(|(precision, scale)| (0..=*precision).contains(scale))?;
    let (precision, scale) = (u8::try_from(precision).ok()?, i8::try_from(scale).ok()?);
    if precision <= DECIMAL128_MAX_PRECISION {
        return Some(DataType::Decimal128(precision, scale));
    }
    (precision <= DECIMAL256_MAX_PRECISION).then_some(DataType::Decimal256(precision, scale))
}

/// Values of one SQL type.
pub(crate) struct Column<'a> {
    pub values: &'a [Value],
    pub ty: Type,
    pub env: &'a dyn Environment,
}

impl Column<'_> {
    pub(crate) fn encode(&self, data_type: &DataType) -> Result<ArrayRef> {
        match data_type {
            DataType::Boolean => Ok(Arc::new(BooleanArray::from(self.each(Value::as_bool)?))),
            DataType::Int16 => self.primitive::<Int16Type>(data_type, |it| it.as_int()?.try_into().ok()),
            DataType::Int32 => self.primitive::<Int32Type>(data_type, |it| it.as_int()?.try_into().ok()),
            DataType::Int64 => self.primitive::<Int64Type>(data_type, Value::as_int),
            DataType::Float32 => self.primitive::<Float32Type>(data_type, |it| Some(it.as_float()? as f32)),
            DataType::Float64 => self.primitive::<Float64Type>(data_type, Value::as_float),
            DataType::Decimal128(_, scale) => {
                self.primitive::<Decimal128Type>(data_type, |it| self.digits(it, *scale)?.parse().ok())
            }
            DataType::Decimal256(_, scale) => {
                self.primitive::<Decimal256Type>(data_type, |it| i256::from_string(&self.digits(it, *scale)?))
            }
            DataType::Date32 => self.primitive::<Date32Type>(data_type, |it| {
                it.as_date().filter(|date| date.is_finite())?.0.checked_add(EPOCH_DAYS)
            }),
            DataType::Time64(_) => self.primitive::<Time64MicrosecondType>(data_type, |it| {
                Some(it.as_time()?.0).filter(|micros| *micros < DAY_MICROS)
            }),
            DataType::Timestamp(..) => self.primitive::<TimestampMicrosecondType>(data_type, |it| {
                it.as_timestamp().filter(|instant| instant.is_finite())?.0.checked_add(EPOCH_MICROS)
            }),
            DataType::Binary => Ok(Arc::new(BinaryArray::from_iter(self.values.iter().map(Value::as_bytes)))),
            DataType::FixedSizeBinary(size) => {
                let uuids = self.each(|it| if let Value::Uuid(uuid) = it { Some(*uuid) } else { None })?;
                let array = FixedSizeBinaryArray::try_from_sparse_iter_with_size(uuids.into_iter(), *size);
                Ok(Arc::new(array.map_err(failure)?))
            }
            DataType::List(item) => self.list(item),
            _ => {
                let print =
                    |it: &Value| (!it.is_null()).then(|| text::to_string(it, self.ty, self.env)).transpose();
                Ok(Arc::new(StringArray::from(self.values.iter().map(print).collect::<Result<Vec<_>>>()?)))
            }
        }
    }

    /// Converts all but the NULLs. `convert` gives `None` for a value that Arrow's type cannot hold.
    fn each<T>(&self, convert: impl Fn(&Value) -> Option<T>) -> Result<Vec<Option<T>>> {
        let convert = |value: &Value| match convert(value) {
            None if !value.is_null() => {
                let text = text::to_string(value, self.ty, self.env)?;
                Err(error!(FEATURE_NOT_SUPPORTED, "Parquet and Arrow cannot hold the value \"{text:.100}\"")
                    .with_hint("Copy a query that casts the column to text."))
            }
            converted => Ok(converted),
        };
        self.values.iter().map(convert).collect()
    }

    fn primitive<T: ArrowPrimitiveType>(
        &self,
        data_type: &DataType,
        convert: impl Fn(&Value) -> Option<T::Native>,
    ) -> Result<ArrayRef> {
        Ok(Arc::new(PrimitiveArray::<T>::from_iter(self.each(convert)?).with_data_type(data_type.clone())))
    }

    /// A finite number times ten to the `scale`, if that is whole.
    fn digits(&self, value: &Value, scale: i8) -> Option<String> {
        value.as_numeric().filter(|number| number.is_finite())?;
        let text = text::to_string(value, Type::NUMERIC, self.env).ok()?;
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let (fraction, scale) = (fraction.trim_end_matches('0'), scale as usize);
        (fraction.len() <= scale).then(|| format!("{whole}{fraction:0<scale$}"))
    }

    fn list(&self, item: &Arc<Field>) -> Result<ArrayRef> {
        let lengths = self.each(|it| match it.as_array()?.dimensions() {
            [] => Some(0),
            [only] if only.lower == 1 => Some(only.length as usize),
            _ => None,
        })?;
        let arrays = self.values.iter().filter_map(Value::as_array);
        let values: Vec<_> = arrays.flat_map(|array| array.elements()).cloned().collect();
        let ty = self.ty.element(self.env).ok_or_else(|| failure("a list has no element type"))?;
        let elements = Column { values: &values, ty, env: self.env }.encode(item.data_type())?;
        let offsets = OffsetBuffer::from_lengths(lengths.iter().map(|length| length.unwrap_or(0)));
        let present = lengths.iter().map(Option::is_some).collect();
        Ok(Arc::new(ListArray::try_new(Arc::clone(item), offsets, elements, Some(present)).map_err(failure)?))
    }
}

pub(crate) fn failure(cause: impl std::fmt::Display) -> Error {
    Error::internal(format!("could not write columnar data: {cause}"))
}
