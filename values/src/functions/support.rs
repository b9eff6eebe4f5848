//! The functions that users' aggregates and casts are commonly made of.

use super::ok;
use crate::cast::fit_int;
use crate::encoding::text;
use crate::{Array, Call, Numeric, Registry, Result, Type, Value, bail};

/// Each type, and the start of the names of its functions, such as `int4larger`.
const ORDERED_TYPES: [(&str, &str); 10] = [
    ("int2", "int2"),
    ("int4", "int4"),
    ("int8", "int8"),
    ("float4", "float4"),
    ("float8", "float8"),
    ("numeric", "numeric_"),
    ("date", "date_"),
    ("timestamp", "timestamp_"),
    ("timestamptz", "timestamptz_"),
    ("interval", "interval_"),
];

pub(super) fn declare(r: &mut Registry) {
    for (ty, prefix) in ORDERED_TYPES {
        // Of two equal values, the second is returned.
        r.function(&format!("{prefix}larger({ty}, {ty}) -> {ty}"), |c| {
            Ok(c.args[usize::from(c.args[0] <= c.args[1])].clone())
        });
        r.function(&format!("{prefix}smaller({ty}, {ty}) -> {ty}"), |c| {
            Ok(c.args[usize::from(c.args[0] >= c.args[1])].clone())
        });
    }
    for arguments in ["(int8)", "_any(int8, any)"] {
        r.function(&format!("int8inc{arguments} -> int8"), |c| fit_int(c.int(0)?.checked_add(1), Type::INT8));
        r.function(&format!("int8dec{arguments} -> int8"), |c| fit_int(c.int(0)?.checked_sub(1), Type::INT8));
    }
    for ty in ["int2", "int4"] {
        r.function(&format!("{ty}_sum(int8, {ty}) -> int8"), widened_sum).accepts_null();
        r.function(&format!("{ty}_avg_accum(int8[], {ty}) -> int8[]"), |c| {
            let (count, sum) = count_and_sum(c)?;
            let state = [count.checked_add(1), sum.checked_add(c.int(1)?)].map(|it| fit_int(it, Type::INT8));
            ok(Array::from(state.into_iter().collect::<Result<Vec<_>>>()?))
        });
    }
    r.function("int8_avg(int8[]) -> numeric", |c| match count_and_sum(c)? {
        (0, _) => Ok(Value::Null),
        (count, sum) => ok(Numeric::from(sum).div(&Numeric::from(count))?),
    });
    // The binder gives a call the cast's target for its result.
    r.function("quorate_cast_via_text(any) -> text", |c| {
        text::parse(&text::to_string(&c.args[0], c.types[0], c.env)?, c.result, c.env)
    })
    .stable();
}

fn widened_sum(call: &Call) -> Result<Value> {
    match (call.optional_int(0), call.optional_int(1)) {
        (Some(sum), Some(next)) => fit_int(sum.checked_add(next), Type::INT8),
        (sum, next) => ok(sum.or(next)),
    }
}

fn count_and_sum(call: &Call) -> Result<(i64, i64)> {
    match call.array(0)?.elements() {
        [Value::Int(count), Value::Int(sum)] => Ok((*count, *sum)),
        _ => bail!(INVALID_PARAMETER_VALUE, "expected 2-element int8 array"),
    }
}
