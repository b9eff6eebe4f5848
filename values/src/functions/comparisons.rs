//! The six comparisons, for every ordered type.

use super::ok;
use crate::registry::{Comparison, ScalarFn};
use crate::{Call, Record, Registry, Result, Value, bail};

/// Each type, and the start of the names of its comparison functions, such as `int4eq`.
const ORDERED_TYPES: &[(&str, &str)] = &[
    ("bool", "bool"),
    ("char", "char"),
    ("name", "name"),
    ("text", "text"),
    ("bpchar", "bpchar"),
    ("bytea", "bytea"),
    ("int2", "int2"),
    ("int4", "int4"),
    ("int8", "int8"),
    ("oid", "oid"),
    ("tid", "tid"),
    ("float4", "float4"),
    ("float8", "float8"),
    ("numeric", "numeric_"),
    ("date", "date_"),
    ("time", "time_"),
    ("timetz", "timetz_"),
    ("timestamp", "timestamp_"),
    ("timestamptz", "timestamptz_"),
    ("interval", "interval_"),
    ("uuid", "uuid_"),
    ("inet", "network_"),
    ("bit", "bit"),
    ("varbit", "varbit"),
    ("jsonb", "jsonb_"),
    ("oidvector", "oidvector"),
    ("anyenum", "enum_"),
    ("anyarray", "array_"),
    ("record", "record_"),
];

/// Different types whose values compare directly, in either order.
const MIXED_PAIRS: [(&str, &str); 5] =
    [("int2", "int4"), ("int2", "int8"), ("int4", "int8"), ("float4", "float8"), ("name", "text")];

const COMPARISONS: [(&str, &str, Comparison, ScalarFn); 6] = [
    ("=", "eq", Comparison::Equal, |c| compare(c, Comparison::Equal)),
    ("<>", "ne", Comparison::NotEqual, |c| compare(c, Comparison::NotEqual)),
    ("<", "lt", Comparison::Less, |c| compare(c, Comparison::Less)),
    ("<=", "le", Comparison::LessOrEqual, |c| compare(c, Comparison::LessOrEqual)),
    (">", "gt", Comparison::Greater, |c| compare(c, Comparison::Greater)),
    (">=", "ge", Comparison::GreaterOrEqual, |c| compare(c, Comparison::GreaterOrEqual)),
];

pub(super) fn declare(r: &mut Registry) {
    r.operator("record *= record -> bool", |c| ok(c.args[0].is_identical(&c.args[1])));
    r.operator("record *<> record -> bool", |c| ok(!c.args[0].is_identical(&c.args[1])));
    for (symbol, suffix, comparison, body) in COMPARISONS {
        let mut pairs: Vec<_> = MIXED_PAIRS.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]).collect();
        pairs.extend(ORDERED_TYPES.iter().map(|&(ty, _)| (ty, ty)));
        if matches!(comparison, Comparison::Equal | Comparison::NotEqual) {
            pairs.extend([("xid", "xid"), ("xid", "int4"), ("aclitem", "aclitem")]);
        } else {
            // The operators of text_pattern_ops go by code point under any collation.
            r.operator(&format!("text ~{symbol}~ text -> bool"), body).comparison = Some(comparison);
        }
        for (left, right) in pairs {
            r.operator(&format!("{left} {symbol} {right} -> bool"), body).comparison = Some(comparison);
        }
        for (ty, prefix) in ORDERED_TYPES {
            let joint = if *ty == "text" && !matches!(suffix, "eq" | "ne") { "_" } else { "" };
            r.function(&format!("{prefix}{joint}{suffix}({ty}, {ty}) -> bool"), body);
        }
    }
}

pub(crate) fn comparison_body(comparison: Comparison) -> ScalarFn {
    COMPARISONS[comparison as usize].3
}

pub(crate) fn declare_comparisons(r: &mut Registry, ty: &str, prefix: &str) {
    for (symbol, suffix, comparison, body) in COMPARISONS {
        r.operator(&format!("{ty} {symbol} {ty} -> bool"), body).comparison = Some(comparison);
        r.function(&format!("{prefix}{suffix}({ty}, {ty}) -> bool"), body);
    }
    r.function(&format!("{prefix}cmp({ty}, {ty}) -> int4"), |c| ok(c.args[0].cmp(&c.args[1]) as i32));
}

#[inline]
fn compare(call: &Call, comparison: Comparison) -> Result<Value> {
    if let [Value::Record(a), Value::Record(b)] = call.args {
        check_comparable(a, b, call)?;
    }
    ok(comparison.holds(call.args[0].cmp(&call.args[1])))
}

/// Checks the fields that decide the comparison.
fn check_comparable(a: &Record, b: &Record, call: &Call) -> Result<()> {
    for (index, (left, right)) in a.shape.fields.iter().zip(&b.shape.fields).enumerate() {
        if !left.ty.is(right.ty) {
            let (left, right, column) = (left.ty.name(call.env), right.ty.name(call.env), index + 1);
            bail!(
                DATATYPE_MISMATCH,
                "cannot compare dissimilar column types {left} and {right} at record column {column}"
            );
        }
        if !left.ty.is_ordered(call.env) {
            bail!(
                UNDEFINED_FUNCTION,
                "could not identify a comparison function for type {}",
                left.ty.name(call.env)
            );
        }
        if a.values.get(index) != b.values.get(index) {
            return Ok(());
        }
    }
    if a.values.len() != b.values.len() {
        bail!(DATATYPE_MISMATCH, "cannot compare record types with different numbers of columns");
    }
    Ok(())
}
