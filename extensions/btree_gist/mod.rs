//! `btree_gist`: plain values as keys of a GiST index or an exclusion constraint, and the distances between them.

use quorate_values::datetime::Interval;
use quorate_values::types::builtin_named;
use quorate_values::{Call, Error, Extension, Registry, Result, Type, Value, error, ok};

pub static EXTENSION: Extension = Extension {
    oid: 14_240,
    name: "btree_gist",
    versions: &["1.2", "1.3", "1.4", "1.5", "1.6", "1.7"],
    comment: "support for indexing common datatypes in GiST",
    functions,
    ..Extension::DEFAULT
};

const DAY_MICROS: i64 = 86_400_000_000;

#[rustfmt::skip]
const TYPES: [&str; 26] = [
    "anyenum", "bit", "bool", "bpchar", "bytea", "cidr", "date", "float4", "float8", "inet", "int2", "int4", "int8",
    "interval", "macaddr", "macaddr8", "money", "numeric", "oid", "text", "time", "timestamp", "timestamptz", "timetz",
    "uuid", "varbit",
];

/// Each type that has a distance, how the function's name starts, and the type of its result.
const DISTANCES: [(&str, &str, &str); 11] = [
    ("date", "date", "int4"),
    ("float4", "float4", "float4"),
    ("float8", "float8", "float8"),
    ("int2", "int2", "int2"),
    ("int4", "int4", "int4"),
    ("int8", "int8", "int8"),
    ("interval", "interval", "interval"),
    ("oid", "oid", "oid"),
    ("time", "time", "interval"),
    ("timestamp", "ts", "interval"),
    ("timestamptz", "tstz", "interval"),
];

fn functions(registry: &mut Registry) {
    for ty in TYPES.into_iter().filter(|ty| builtin_named(ty).is_some()) {
        let stem = match ty {
            "anyenum" => "enum",
            "money" => "cash",
            "varbit" => "vbit",
            _ => ty,
        };
        registry.class("gist", &format!("gist_{stem}_ops"), ty).by_default();
    }
    for (ty, stem, result) in DISTANCES {
        registry.function(&format!("{stem}_dist({ty}, {ty}) -> {result}"), distance);
        registry.operator(&format!("{ty} <-> {ty} -> {result}"), distance);
    }
}

fn distance(call: &Call) -> Result<Value> {
    let (low, high) = ((&call.args[0]).min(&call.args[1]), (&call.args[0]).max(&call.args[1]));
    let too_far = || error!(NUMERIC_VALUE_OUT_OF_RANGE, "{} out of range", call.result.name(call.env));
    let too_long = || error!(DATETIME_FIELD_OVERFLOW, "interval out of range");
    match (low, high) {
        (Value::Int(low), Value::Int(high)) => {
            let most = match call.result.unmodified() {
                Type::INT2 => i16::MAX.into(),
                Type::INT4 => i32::MAX.into(),
                _ => i64::MAX,
            };
            high.checked_sub(*low).filter(|distance| *distance <= most).map(Value::Int).ok_or_else(too_far)
        }
        (Value::Float(low), Value::Float(high)) => {
            let distance =
                if call.result.is(Type::FLOAT4) { f64::from((high - low) as f32) } else { high - low };
            let overflows = distance.is_infinite() && low.is_finite() && high.is_finite();
            if overflows { Err(too_far()) } else { Ok(Value::Float(distance)) }
        }
        (Value::Date(low), Value::Date(high)) if low.is_finite() && high.is_finite() => {
            Ok(Value::Int(i64::from(high.0) - i64::from(low.0)))
        }
        (Value::Date(_), _) => Err(error!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite dates")),
        (Value::Time(low), Value::Time(high)) => ok(Interval { months: 0, days: 0, micros: high.0 - low.0 }),
        (Value::Timestamp(low), Value::Timestamp(high)) if low.is_finite() && high.is_finite() => {
            let micros = high.0.checked_sub(low.0).ok_or_else(too_long)?;
            ok(Interval { months: 0, days: (micros / DAY_MICROS) as i32, micros: micros % DAY_MICROS })
        }
        (Value::Timestamp(_), _) => ok(Interval { months: i32::MAX, days: i32::MAX, micros: i64::MAX }),
        (Value::Interval(low), Value::Interval(high)) => {
            let (months, days) = (high.months.checked_sub(low.months), high.days.checked_sub(low.days));
            let fields = months.zip(days).zip(high.micros.checked_sub(low.micros));
            let ((months, days), micros) = fields.ok_or_else(too_long)?;
            ok(Interval { months, days, micros })
        }
        _ => Err(Error::internal("a value has no distance")),
    }
}
