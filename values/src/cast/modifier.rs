//! Fitting a value to a declared length, precision or set of fields.

use crate::value::{padded, unpadded};
use crate::{Bits, Result, Standalone, Text, Type, Value, bail};

/// An `explicit` cast cuts strings to length. Otherwise only trailing spaces may be cut.
#[inline]
pub(crate) fn apply_modifier(value: Value, ty: Type, explicit: bool) -> Result<Value> {
    if ty.modifier < 0 { Ok(value) } else { fit(value, ty, explicit) }
}

fn fit(value: Value, ty: Type, explicit: bool) -> Result<Value> {
    Ok(match (value, ty.declared_length(), ty.second_precision()) {
        (Value::Text(text), Some(length), _) => Value::Text(cut(text, length, ty, explicit)?),
        (Value::Bpchar(text), Some(length), _) => Value::Bpchar(match text.chars().count() {
            count if count < length => padded(&text, length - count),
            _ => cut(text, length, ty, explicit)?,
        }),
        (Value::Bits(bits), Some(length), _) => fit_bits(bits, length, ty, explicit)?.into(),
        (Value::Numeric(numeric), ..) if let Some((precision, scale)) = ty.precision_and_scale() => {
            numeric.fit(precision, scale)?.into()
        }
        (Value::Time(time), _, Some(digits)) => time.rounded(digits).into(),
        (Value::TimeTz(time), _, Some(digits)) => {
            crate::datetime::TimeTz { time: time.time.rounded(digits), ..time }.into()
        }
        (Value::Timestamp(timestamp), _, Some(digits)) => timestamp.rounded(digits).into(),
        (Value::Interval(interval), _, digits) => {
            interval.fit(ty.interval_fields().map(|fields| fields.1), digits)?.into()
        }
        (Value::Array(array), ..) if let Some(element) = ty.element(&Standalone) => {
            array.map(|value| fit(value.clone(), element, explicit))?.into()
        }
        (Value::Custom(custom), ..) => custom.0.fit(ty, explicit)?.unwrap_or(Value::Custom(custom)),
        (other, ..) => other,
    })
}

fn cut(text: Text, length: usize, ty: Type, explicit: bool) -> Result<Text> {
    let excess = if text.len() > length { text.char_indices().nth(length) } else { None };
    match excess {
        None => Ok(text),
        Some((end, _)) if explicit || unpadded(&text).len() <= end => Ok(text[..end].into()),
        Some(_) => {
            bail!(STRING_DATA_RIGHT_TRUNCATION, "value too long for type {}", ty.full_name(&Standalone))
        }
    }
}

fn fit_bits(bits: Bits, length: usize, ty: Type, explicit: bool) -> Result<Bits> {
    let is_varying = ty.is(Type::VARBIT);
    match bits.length() {
        actual if actual == length || is_varying && actual < length => Ok(bits),
        _ if explicit => Ok(bits.resized(length)),
        _ if is_varying => {
            bail!(STRING_DATA_RIGHT_TRUNCATION, "bit string too long for type bit varying({length})")
        }
        actual => {
            bail!(STRING_DATA_LENGTH_MISMATCH, "bit string length {actual} does not match type bit({length})")
        }
    }
}
