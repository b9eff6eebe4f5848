//! Functions that belong to no one family of types: enums, uuids, sizes, and those of any value.

use ring::rand::{SecureRandom, SystemRandom};

use super::ok;
use crate::encoding::hash::hash_value;
use crate::encoding::row;
use crate::encoding::text::trim_space;
use crate::registry::{Body, WindowFunction};
use crate::{Array, Call, Error, Numeric, Registry, Result, Value, bail, error};

const SIZE_UNITS: [&str; 6] = ["bytes", "kB", "MB", "GB", "TB", "PB"];

const WINDOW_FUNCTIONS: &[(&str, WindowFunction)] = &[
    ("row_number() -> int8", WindowFunction::RowNumber),
    ("rank() -> int8", WindowFunction::Rank),
    ("dense_rank() -> int8", WindowFunction::DenseRank),
    ("percent_rank() -> float8", WindowFunction::PercentRank),
    ("cume_dist() -> float8", WindowFunction::CumeDist),
    ("ntile(int4) -> int4", WindowFunction::Ntile),
    ("lag(anyelement) -> anyelement", WindowFunction::Lag),
    ("lag(anyelement, int4) -> anyelement", WindowFunction::Lag),
    ("lag(anycompatible, int4, anycompatible) -> anycompatible", WindowFunction::Lag),
    ("lead(anyelement) -> anyelement", WindowFunction::Lead),
    ("lead(anyelement, int4) -> anyelement", WindowFunction::Lead),
    ("lead(anycompatible, int4, anycompatible) -> anycompatible", WindowFunction::Lead),
    ("first_value(anyelement) -> anyelement", WindowFunction::FirstValue),
    ("last_value(anyelement) -> anyelement", WindowFunction::LastValue),
    ("nth_value(anyelement, int4) -> anyelement", WindowFunction::NthValue),
];

pub(super) fn declare(r: &mut Registry) {
    for (declaration, function) in WINDOW_FUNCTIONS {
        r.declare(declaration, Body::Window(*function)).accepts_null();
    }
    r.function("num_nulls(variadic any) -> int4", |c| {
        ok(c.args.iter().filter(|value| value.is_null()).count() as i64)
    })
    .accepts_null();
    r.function("num_nonnulls(variadic any) -> int4", |c| {
        ok(c.args.iter().filter(|value| !value.is_null()).count() as i64)
    })
    .accepts_null();
    // Collations are known only to the binder, which puts the answer in place of the call.
    r.function("pg_collation_for(any) -> text", |_| Err(crate::Error::unsupported("COLLATION FOR here")))
        .accepts_null()
        .stable();
    r.function("pg_typeof(any) -> regtype", |c| ok(c.types[0].oid)).accepts_null().stable();
    r.function("pg_column_size(any) -> int4", stored_size).stable();
    r.function("pg_size_pretty(int8) -> text", |c| size_pretty(c.int(0)?.into()));
    r.function("pg_size_pretty(numeric) -> text", |c| size_pretty(c.numeric(0)?.clone()));
    r.function("pg_size_bytes(text) -> int8", size_bytes);
    r.function("enum_first(anyenum) -> anyenum", |c| end_of_enum(c, enum_values(c)?.first()))
        .accepts_null()
        .stable();
    r.function("enum_last(anyenum) -> anyenum", |c| end_of_enum(c, enum_values(c)?.last()))
        .accepts_null()
        .stable();
    r.function("enum_range(anyenum) -> anyarray", |c| ok(Array::from(enum_values(c)?)))
        .accepts_null()
        .stable();
    r.function("enum_range(anyenum, anyenum) -> anyarray", enum_range).accepts_null().stable();
    r.function("gen_random_uuid() -> uuid", random_uuid).volatile();
    r.function("hashtext(text) -> int4", |c| ok(hash_value(&c.args[0], 0) as i32));
    r.function("hashtextextended(text, int8) -> int8", |c| {
        ok(hash_value(&c.args[0], c.int(1)? as u64) as i64)
    });
    r.function("booland_statefunc(bool, bool) -> bool", |c| ok(c.bool(0)? && c.bool(1)?));
    r.function("boolor_statefunc(bool, bool) -> bool", |c| ok(c.bool(0)? || c.bool(1)?));
}

fn stored_size(call: &Call) -> Result<Value> {
    quorate_memory::admit(call.args[0].memory_size())?;
    let mut out = Vec::new();
    row::write(&call.args[0], &mut out);
    ok(out.len() as i64)
}

/// Uses the smallest unit that needs a number below 10240.
fn size_pretty(bytes: Numeric) -> Result<Value> {
    let (mut size, mut unit) = (bytes.clone(), 0);
    while size.abs() >= 10240.into() && unit + 1 < SIZE_UNITS.len() {
        unit += 1;
        let halves = bytes.div_trunc(&(1 << (10 * unit - 1)).into())?;
        size = halves.add(&halves.signum())?.div_trunc(&2.into())?;
    }
    ok(format!("{size} {}", SIZE_UNITS[unit]))
}

fn size_bytes(call: &Call) -> Result<Value> {
    let text = trim_space(call.text(0)?);
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let power = if unit.is_empty() {
        Some(0)
    } else {
        SIZE_UNITS.iter().position(|name| name.eq_ignore_ascii_case(unit))
    };
    let (Ok(number), Some(power)) = (number.parse::<Numeric>(), power) else {
        bail!(INVALID_PARAMETER_VALUE, "invalid size: \"{}\"", call.text(0)?);
    };
    crate::cast::fit_int(number.mul(&(1 << (10 * power)).into())?.to_i64(), call.result)
}

fn enum_values(call: &Call) -> Result<Vec<Value>> {
    Ok(call.types[0].enum_labels(call.env)?.iter().map(|label| Value::Enum(label.rank)).collect())
}

fn end_of_enum(call: &Call, end: Option<&Value>) -> Result<Value> {
    end.cloned().ok_or_else(|| {
        error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "enum {} contains no values", call.types[0].name(call.env))
    })
}

fn enum_range(call: &Call) -> Result<Value> {
    let is_within =
        |value: &Value| (call.args[0].is_null() || *value >= call.args[0]) && *value <= call.args[1];
    ok(Array::from_iter(enum_values(call)?.into_iter().filter(is_within)))
}

/// A version 4 uuid, unguessable whatever `setseed` has done.
fn random_uuid(_: &Call) -> Result<Value> {
    let mut uuid = [0; 16];
    SystemRandom::new().fill(&mut uuid).map_err(|_| Error::internal("could not generate random values"))?;
    uuid[6] = uuid[6] & 0x0F | 0x40;
    uuid[8] = uuid[8] & 0x3F | 0x80;
    Ok(Value::Uuid(uuid))
}
