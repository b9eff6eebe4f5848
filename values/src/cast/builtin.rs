//! The casts between built-in scalar types: what `pg_cast` lists.

use super::CastContext::{self, Assignment, Explicit, Implicit};
use super::Method::{self, Keep, ViaText};
use crate::datetime::{Interval, TimeTz};
use crate::encoding::scalars::parse_float;
use crate::encoding::text;
use crate::registry::ScalarFn;
use crate::value::unpadded;
use crate::{Bits, Call, Error, Numeric, Result, Standalone, Type, Value, Volatility, bail, error, json};

/// Each of these casts implicitly to the later ones, and on assignment to the earlier ones.
const NUMBER_TYPES: [Type; 6] =
    [Type::INT2, Type::INT4, Type::INT8, Type::NUMERIC, Type::FLOAT4, Type::FLOAT8];

fn immutable(convert: ScalarFn) -> Method {
    Method::Function(convert, Volatility::Immutable)
}

fn stable(convert: ScalarFn) -> Method {
    Method::Function(convert, Volatility::Stable)
}

pub(super) fn find(from: Type, to: Type) -> Option<(CastContext, Method)> {
    [between_numbers, to_or_from_oids, to_or_from_strings, between_times, others, registered]
        .into_iter()
        .find_map(|find| find(from, to))
}

fn registered(from: Type, to: Type) -> Option<(CastContext, Method)> {
    crate::types::registered_cast(from, to)
        .map(|cast| (cast.context, Method::Function(cast.body, cast.volatility)))
}

fn between_numbers(from: Type, to: Type) -> Option<(CastContext, Method)> {
    let rank = |ty| NUMBER_TYPES.iter().position(|&number| number == ty);
    let widens = rank(from)? < rank(to)?;
    let method = match (from, to) {
        (_, Type::INT2 | Type::INT4 | Type::INT8) | (Type::FLOAT4, Type::FLOAT8) if widens => Keep,
        (_, Type::INT2 | Type::INT4 | Type::INT8) => immutable(to_int),
        (_, Type::NUMERIC) => immutable(to_numeric),
        _ => immutable(to_float),
    };
    Some((if widens { Implicit } else { Assignment }, method))
}

fn to_or_from_oids(from: Type, to: Type) -> Option<(CastContext, Method)> {
    let is_oid = |ty: Type| ty == Type::OID || ty.is_object_name();
    Some(match (from, to) {
        (Type::INT2 | Type::INT4, _) if is_oid(to) => {
            (Implicit, immutable(|c| Ok((c.int(0)? as u32).into())))
        }
        (Type::INT8, _) if is_oid(to) => (Implicit, immutable(|c| fit_int(Some(c.int(0)?), Type::OID))),
        (_, Type::INT4) if is_oid(from) => (Assignment, immutable(|c| Ok((c.int(0)? as i32).into()))),
        (_, Type::INT8) if is_oid(from) => (Assignment, Keep),
        (Type::OID, other) | (other, Type::OID) if other.is_object_name() => (Implicit, Keep),
        (Type::REGPROC, Type::REGPROCEDURE) | (Type::REGPROCEDURE, Type::REGPROC) => (Implicit, Keep),
        (Type::REGOPER, Type::REGOPERATOR) | (Type::REGOPERATOR, Type::REGOPER) => (Implicit, Keep),
        (Type::TEXT | Type::VARCHAR, Type::REGCLASS) => (Implicit, ViaText),
        _ => return None,
    })
}

fn to_or_from_strings(from: Type, to: Type) -> Option<(CastContext, Method)> {
    let to_string = matches!(to, Type::TEXT | Type::VARCHAR | Type::BPCHAR);
    Some(match (from, to) {
        (Type::TEXT | Type::VARCHAR, Type::TEXT | Type::VARCHAR)
        | (Type::NAME | Type::PG_NODE_TREE, Type::TEXT) => (Implicit, Keep),
        (Type::TEXT | Type::VARCHAR, Type::BPCHAR | Type::NAME) | (Type::CHAR, Type::TEXT) => {
            (Implicit, ViaText)
        }
        (Type::BPCHAR, Type::TEXT | Type::VARCHAR | Type::NAME) => {
            (Implicit, immutable(|c| string(c, unpadded(c.text(0)?))))
        }
        (Type::TEXT | Type::VARCHAR | Type::BPCHAR, Type::CHAR) => (Assignment, ViaText),
        (Type::NAME | Type::CHAR, _) if to_string => (Assignment, ViaText),
        (Type::BOOL, _) if to_string => {
            (Assignment, immutable(|c| string(c, if c.bool(0)? { "true" } else { "false" })))
        }
        (Type::INET | Type::CIDR, _) if to_string => {
            (Assignment, immutable(|c| string(c, &c.inet(0)?.with_prefix_shown())))
        }
        _ => return None,
    })
}

fn string(call: &Call, string: &str) -> Result<Value> {
    text::parse(string, call.result.unmodified(), call.env)
}

fn between_times(from: Type, to: Type) -> Option<(CastContext, Method)> {
    Some(match (from, to) {
        (Type::DATE, Type::TIMESTAMP) => (Implicit, immutable(|c| Ok(c.date(0)?.midnight()?.into()))),
        (Type::DATE, Type::TIMESTAMPTZ) => {
            (Implicit, stable(|c| Ok(c.env.time_zone().to_utc(c.date(0)?.midnight()?)?.into())))
        }
        (Type::TIMESTAMP, Type::DATE) => (Assignment, immutable(|c| Ok(c.timestamp(0)?.date().into()))),
        (Type::TIMESTAMP, Type::TIME) => (Assignment, immutable(|c| Ok(c.timestamp(0)?.time().into()))),
        (Type::TIMESTAMP, Type::TIMESTAMPTZ) => {
            (Implicit, stable(|c| Ok(c.env.time_zone().to_utc(c.timestamp(0)?)?.into())))
        }
        (Type::TIMESTAMPTZ, Type::TIMESTAMP) => (Assignment, stable(|c| Ok(c.local(0)?.validated()?.into()))),
        (Type::TIMESTAMPTZ, Type::DATE) => (Assignment, stable(|c| Ok(c.local(0)?.date().into()))),
        (Type::TIMESTAMPTZ, Type::TIME) => (Assignment, stable(|c| Ok(c.local(0)?.time().into()))),
        (Type::TIMESTAMPTZ, Type::TIMETZ) => (Assignment, stable(instant_to_timetz)),
        (Type::TIME, Type::TIMETZ) => (Implicit, stable(|c| Ok(c.time(0)?.in_session_zone(c.env).into()))),
        (Type::TIME, Type::INTERVAL) => {
            (Implicit, immutable(|c| Ok(Interval::from_micros(c.time(0)?.0).into())))
        }
        (Type::TIMETZ, Type::TIME) => (Assignment, immutable(|c| Ok(c.timetz(0)?.time.into()))),
        (Type::INTERVAL, Type::TIME) => {
            (Assignment, immutable(|c| Ok(crate::datetime::Time(0).plus(c.interval(0)?.micros).into())))
        }
        _ => return None,
    })
}

fn instant_to_timetz(call: &Call) -> Result<Value> {
    let offset = call.env.time_zone().offset_at(call.timestamp(0)?);
    Ok(call.local(0)?.time().map(|time| TimeTz { time, offset }).into())
}

fn others(from: Type, to: Type) -> Option<(CastContext, Method)> {
    Some(match (from, to) {
        (Type::INT4, Type::BOOL) => (Explicit, immutable(|c| Ok((c.int(0)? != 0).into()))),
        (Type::BOOL, Type::INT4) => (Explicit, immutable(|c| Ok(i64::from(c.bool(0)?).into()))),
        (Type::INT4, Type::CHAR) | (Type::CHAR, Type::INT4) => (Explicit, immutable(between_char_and_int)),
        (Type::CIDR, Type::INET) | (Type::BIT, Type::VARBIT) | (Type::VARBIT, Type::BIT) => (Implicit, Keep),
        (Type::INET, Type::CIDR) => (Assignment, immutable(|c| Ok(c.inet(0)?.network().into()))),
        (Type::INT4 | Type::INT8, Type::BIT) => (Explicit, immutable(int_to_bits)),
        (Type::BIT, Type::INT4 | Type::INT8) => (Explicit, immutable(bits_to_int)),
        (Type::JSON, Type::JSONB) | (Type::JSONB, Type::JSON) => (Assignment, ViaText),
        (Type::JSONB, _) if to == Type::BOOL || NUMBER_TYPES.contains(&to) => {
            (Explicit, immutable(|c| json::cast_scalar(c.jsonb(0)?, c.result.unmodified())))
        }
        _ => return None,
    })
}

/// The result of integer arithmetic, which is `None` if it overflowed 64 bits, as a value of type `ty`.
#[inline]
pub(crate) fn fit_int(integer: Option<i64>, ty: Type) -> Result<Value> {
    let fits = |&integer: &i64| match ty.unmodified() {
        Type::INT4 => i32::try_from(integer).is_ok(),
        Type::INT2 => i16::try_from(integer).is_ok(),
        Type::OID => u32::try_from(integer).is_ok(),
        _ => true,
    };
    integer.filter(fits).map(Value::Int).ok_or_else(|| out_of_range(ty))
}

#[cold]
fn out_of_range(ty: Type) -> Error {
    let name = if ty.is(Type::OID) { "OID".to_owned() } else { ty.name(&Standalone) };
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "{name} out of range")
}

/// The result of float arithmetic as a value of type `ty`. It may be infinite or zero only if its operands
/// explain that.
#[inline]
pub(crate) fn fit_float(float: f64, ty: Type, may_be_infinite: bool, may_be_zero: bool) -> Result<Value> {
    let float = if ty.is(Type::FLOAT4) { f64::from(float as f32) } else { float };
    if float.is_infinite() && !may_be_infinite {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
    }
    if float == 0.0 && !may_be_zero {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: underflow");
    }
    Ok(Value::Float(float))
}

fn to_int(call: &Call) -> Result<Value> {
    let integer = match &call.args[0] {
        Value::Float(float) => num_traits::ToPrimitive::to_i64(&float.round_ties_even()),
        Value::Numeric(numeric) if numeric.is_finite() => numeric.to_i64(),
        Value::Numeric(numeric) => {
            let what = if numeric.is_nan() { "NaN" } else { "infinity" };
            bail!(FEATURE_NOT_SUPPORTED, "cannot convert {what} to {}", call.result.name(call.env))
        }
        _ => Some(call.int(0)?),
    };
    fit_int(integer, call.result)
}

fn to_numeric(call: &Call) -> Result<Value> {
    Ok(Value::Numeric(match call.args[0] {
        Value::Float(float) if call.types[0].is(Type::FLOAT4) => Numeric::from_float(float, f32::DIGITS),
        Value::Float(float) => Numeric::from_f64(float),
        _ => call.int(0)?.into(),
    }))
}

fn to_float(call: &Call) -> Result<Value> {
    match &call.args[0] {
        Value::Float(float) => fit_float(*float, call.result, float.is_infinite(), *float == 0.0),
        Value::Numeric(numeric) if call.result.is(Type::FLOAT8) && numeric.to_f64().is_normal() => {
            Ok(numeric.to_f64().into())
        }
        Value::Numeric(numeric) => Ok(parse_float(&numeric.to_string(), call.result)?.into()),
        _ if call.result.is(Type::FLOAT4) => Ok((call.int(0)? as f32).into()),
        _ => Ok((call.int(0)? as f64).into()),
    }
}

fn between_char_and_int(call: &Call) -> Result<Value> {
    match call.args[0] {
        Value::Char(byte) => Ok(i64::from(byte as i8).into()),
        _ => i8::try_from(call.int(0)?)
            .map(|byte| Value::Char(byte as u8))
            .map_err(|_| out_of_range(Type::CHAR)),
    }
}

/// Takes the rightmost bits, extending the sign if more are wanted.
fn int_to_bits(call: &Call) -> Result<Value> {
    let (integer, length) = (call.int(0)?, call.result.declared_length().unwrap_or(1));
    Ok((0..length).rev().map(|bit| integer >> bit.min(63) & 1 == 1).collect::<Bits>().into())
}

fn bits_to_int(call: &Call) -> Result<Value> {
    let (bits, is_int4) = (call.bits(0)?, call.result.is(Type::INT4));
    if bits.length() > if is_int4 { 32 } else { 64 } {
        return Err(out_of_range(call.result));
    }
    let integer = bits.iter().fold(0, |integer, bit| integer << 1 | i64::from(bit));
    Ok(if is_int4 { (integer as i32).into() } else { integer.into() })
}
