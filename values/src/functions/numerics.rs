//! The operators and functions of numeric.

use super::ok;
use crate::cast::fit_int;
use crate::registry::ScalarFn;
use crate::{Call, Numeric, Registry, Result, Type, Value, bail};

/// Functions from numeric to numeric.
const UNARY: &[(&str, ScalarFn)] = &[
    ("abs", |c| ok(c.numeric(0)?.abs())),
    ("sign", |c| ok(c.numeric(0)?.signum())),
    ("ceil", |c| ok(c.numeric(0)?.ceil()?)),
    ("ceiling", |c| ok(c.numeric(0)?.ceil()?)),
    ("floor", |c| ok(c.numeric(0)?.floor()?)),
    ("round", |c| ok(c.numeric(0)?.round(0)?)),
    ("trunc", |c| ok(c.numeric(0)?.trunc(0)?)),
    ("trim_scale", |c| ok(c.numeric(0)?.trim_scale())),
    ("sqrt", |c| ok(c.numeric(0)?.sqrt()?)),
    ("exp", |c| ok(c.numeric(0)?.exp()?)),
    ("ln", |c| ok(c.numeric(0)?.ln()?)),
    ("log", |c| ok(c.numeric(0)?.log(&10.into())?)),
    ("log10", |c| ok(c.numeric(0)?.log(&10.into())?)),
    ("numeric_inc", |c| ok(c.numeric(0)?.add(&Numeric::ONE)?)),
];

/// Functions of two numerics, with their operators.
const BINARY: &[(&str, Option<&str>, ScalarFn)] = &[
    ("numeric_add", Some("+"), |c| ok(c.numeric(0)?.add(c.numeric(1)?)?)),
    ("numeric_sub", Some("-"), |c| ok(c.numeric(0)?.sub(c.numeric(1)?)?)),
    ("numeric_mul", Some("*"), |c| ok(c.numeric(0)?.mul(c.numeric(1)?)?)),
    ("numeric_div", Some("/"), |c| ok(c.numeric(0)?.div(c.numeric(1)?)?)),
    ("mod", Some("%"), |c| ok(c.numeric(0)?.rem(c.numeric(1)?)?)),
    ("power", Some("^"), |c| ok(c.numeric(0)?.power(c.numeric(1)?)?)),
    ("pow", None, |c| ok(c.numeric(0)?.power(c.numeric(1)?)?)),
    ("div", None, |c| ok(c.numeric(0)?.div_trunc(c.numeric(1)?)?)),
    ("gcd", None, |c| ok(c.numeric(0)?.gcd(c.numeric(1)?)?)),
    ("lcm", None, |c| ok(c.numeric(0)?.lcm(c.numeric(1)?)?)),
    ("log", None, |c| ok(c.numeric(1)?.log(c.numeric(0)?)?)),
];

pub(super) fn declare(r: &mut Registry) {
    for (name, body) in UNARY {
        r.function(&format!("{name}(numeric) -> numeric"), *body);
    }
    for (name, symbol, body) in BINARY {
        r.function(&format!("{name}(numeric, numeric) -> numeric"), *body);
        if let Some(symbol) = symbol {
            r.operator(&format!("numeric {symbol} numeric -> numeric"), *body);
        }
    }
    r.operator("+ numeric -> numeric", |c| Ok(c.args[0].clone()));
    r.operator("- numeric -> numeric", |c| ok(c.numeric(0)?.neg()));
    r.operator("@ numeric -> numeric", |c| ok(c.numeric(0)?.abs()));
    r.function("round(numeric, int4) -> numeric", |c| ok(c.numeric(0)?.round(c.int(1)? as i32)?));
    r.function("trunc(numeric, int4) -> numeric", |c| ok(c.numeric(0)?.trunc(c.int(1)? as i32)?));
    r.function("scale(numeric) -> int4", |c| scale(c.numeric(0)?));
    r.function("min_scale(numeric) -> int4", |c| scale(&c.numeric(0)?.trim_scale()));
    r.function("factorial(int8) -> numeric", |c| ok(Numeric::factorial(c.int(0)?)?));
    r.function("width_bucket(numeric, numeric, numeric, int4) -> int4", width_bucket);
}

fn scale(numeric: &Numeric) -> Result<Value> {
    ok(numeric.is_finite().then(|| numeric.scale()))
}

pub(super) fn check_buckets(
    count: i64,
    has_nan: bool,
    has_finite_bounds: bool,
    has_equal_bounds: bool,
) -> Result<()> {
    let problems = [
        (count <= 0, "count must be greater than zero"),
        (has_nan, "operand, lower bound, and upper bound cannot be NaN"),
        (!has_finite_bounds, "lower and upper bounds must be finite"),
        (has_equal_bounds, "lower bound cannot equal upper bound"),
    ];
    match problems.into_iter().find(|problem| problem.0) {
        Some((_, message)) => bail!(INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION, "{message}"),
        None => Ok(()),
    }
}

pub(super) fn last_bucket(count: i64) -> Result<Value> {
    fit_int(Some(count + 1), Type::INT4)
}

fn width_bucket(call: &Call) -> Result<Value> {
    let (x, first, last, count) = (call.numeric(0)?, call.numeric(1)?, call.numeric(2)?, call.int(3)?);
    check_buckets(
        count,
        x.is_nan() || first.is_nan() || last.is_nan(),
        first.is_finite() && last.is_finite(),
        first == last,
    )?;
    let (offset, width) =
        if first < last { (x.sub(first)?, last.sub(first)?) } else { (first.sub(x)?, first.sub(last)?) };
    match offset {
        _ if offset.is_negative() => ok(0),
        _ if offset >= width => last_bucket(count),
        _ => ok(offset.mul(&count.into())?.div_trunc(&width)?.to_i64().map(|bucket| bucket + 1)),
    }
}
