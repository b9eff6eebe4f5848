//! Floating-point arithmetic and mathematics. Overflow and underflow are errors.

use std::f64::consts::PI;

use super::numerics::{check_buckets, last_bucket};
use super::ok;
use crate::cast::fit_float;
use crate::error::{
    complex_power, division_by_zero, logarithm_domain, negative_root, zero_to_negative_power,
};
use crate::registry::ScalarFn;
use crate::{Call, Registry, Result, Type, Value, bail};

const RADIANS_PER_DEGREE: f64 = PI / 180.0;

const ARITHMETIC: [(&str, &str, ScalarFn); 4] = [
    ("+", "pl", |c| add(c.float(0)?, c.float(1)?, c.result)),
    ("-", "mi", |c| add(c.float(0)?, -c.float(1)?, c.result)),
    ("*", "mul", |c| multiply(c.float(0)?, c.float(1)?, c.result)),
    ("/", "div", |c| divide(c.float(0)?, c.float(1)?, c.result)),
];

/// Functions from float8 to float8.
const FUNCTIONS: &[(&str, ScalarFn)] = &[
    ("ceil", |c| ok(c.float(0)?.ceil())),
    ("ceiling", |c| ok(c.float(0)?.ceil())),
    ("floor", |c| ok(c.float(0)?.floor())),
    ("round", |c| ok(c.float(0)?.round_ties_even())),
    ("trunc", |c| ok(c.float(0)?.trunc())),
    ("sign", |c| ok(f64::from(i8::from(c.float(0)? > 0.0) - i8::from(c.float(0)? < 0.0)))),
    ("sqrt", square_root),
    ("cbrt", |c| ok(c.float(0)?.cbrt())),
    ("exp", |c| fit_float(c.float(0)?.exp(), c.result, c.float(0)?.is_infinite(), c.float(0)?.is_infinite())),
    ("ln", |c| logarithm(c, f64::ln)),
    ("log", |c| logarithm(c, f64::log10)),
    ("log10", |c| logarithm(c, f64::log10)),
    ("degrees", |c| divide(c.float(0)?, RADIANS_PER_DEGREE, c.result)),
    ("radians", |c| multiply(c.float(0)?, RADIANS_PER_DEGREE, c.result)),
    ("sin", |c| within_domain(c, f64::sin)),
    ("cos", |c| within_domain(c, f64::cos)),
    ("tan", |c| within_domain(c, f64::tan)),
    ("cot", |c| within_domain(c, |x| 1.0 / x.tan())),
    ("asin", |c| within_domain(c, f64::asin)),
    ("acos", |c| within_domain(c, f64::acos)),
    ("atan", |c| ok(c.float(0)?.atan())),
    ("sind", |c| within_domain(c, |x| sine_and_cosine(x).0)),
    ("cosd", |c| within_domain(c, |x| sine_and_cosine(x).1)),
    ("tand", |c| within_domain(c, |x| sine_and_cosine(x).0 / sine_and_cosine(x).1 + 0.0)),
    ("cotd", |c| within_domain(c, |x| sine_and_cosine(x).1 / sine_and_cosine(x).0 + 0.0)),
    ("asind", |c| within_domain(c, |x| if x < 0.0 { -arcsine(-x) } else { arcsine(x) })),
    ("acosd", |c| within_domain(c, |x| if x < 0.0 { 90.0 + arcsine(-x) } else { arccosine(x) })),
    ("atand", |c| ok(c.float(0)?.atan() / 1f64.atan() * 45.0)),
    ("sinh", |c| ok(c.float(0)?.sinh())),
    ("cosh", |c| ok(c.float(0)?.cosh())),
    ("tanh", |c| ok(c.float(0)?.tanh())),
    ("asinh", |c| ok(c.float(0)?.asinh())),
    ("acosh", |c| within_domain(c, f64::acosh)),
    ("atanh", |c| within_domain(c, f64::atanh)),
];

pub(super) fn declare(r: &mut Registry) {
    for t in ["float4", "float8"] {
        for (symbol, name, body) in ARITHMETIC {
            r.function(&format!("{t}{name}({t}, {t}) -> {t}"), body);
            r.operator(&format!("{t} {symbol} float4 -> {t}"), body);
            r.operator(&format!("{t} {symbol} float8 -> float8"), body);
        }
        r.operator(&format!("+ {t} -> {t}"), |c| ok(c.float(0)?));
        r.operator(&format!("- {t} -> {t}"), |c| ok(-c.float(0)?));
        r.operator(&format!("@ {t} -> {t}"), |c| ok(c.float(0)?.abs()));
        r.function(&format!("abs({t}) -> {t}"), |c| ok(c.float(0)?.abs()));
    }
    for (name, body) in FUNCTIONS {
        r.function(&format!("{name}(float8) -> float8"), *body);
    }
    r.operator("|/ float8 -> float8", square_root);
    r.operator("||/ float8 -> float8", |c| ok(c.float(0)?.cbrt()));
    r.operator("float8 ^ float8 -> float8", power);
    r.function("power(float8, float8) -> float8", power);
    r.function("pow(float8, float8) -> float8", power);
    r.function("atan2(float8, float8) -> float8", |c| ok(c.float(0)?.atan2(c.float(1)?)));
    r.function("atan2d(float8, float8) -> float8", |c| {
        ok(c.float(0)?.atan2(c.float(1)?) / 1f64.atan() * 45.0)
    });
    r.function("pi() -> float8", |_| ok(PI));
    r.function("width_bucket(float8, float8, float8, int4) -> int4", width_bucket);
    r.function("random() -> float8", |c| ok(c.env.random())).volatile();
    r.function("setseed(float8) -> void", set_seed).volatile();
}

pub(super) fn add(a: f64, b: f64, ty: Type) -> Result<Value> {
    fit_float(a + b, ty, a.is_infinite() || b.is_infinite(), true)
}

fn multiply(a: f64, b: f64, ty: Type) -> Result<Value> {
    fit_float(a * b, ty, a.is_infinite() || b.is_infinite(), a == 0.0 || b == 0.0)
}

fn divide(a: f64, b: f64, ty: Type) -> Result<Value> {
    if b == 0.0 && !a.is_nan() {
        return Err(division_by_zero());
    }
    fit_float(a / b, ty, a.is_infinite(), a == 0.0 || b.is_infinite())
}

fn square_root(call: &Call) -> Result<Value> {
    if call.float(0)? < 0.0 { Err(negative_root()) } else { ok(call.float(0)?.sqrt()) }
}

fn logarithm(call: &Call, function: fn(f64) -> f64) -> Result<Value> {
    let x = call.float(0)?;
    if x <= 0.0 { Err(logarithm_domain(x == 0.0)) } else { ok(function(x)) }
}

fn power(call: &Call) -> Result<Value> {
    let (base, exponent) = (call.float(0)?, call.float(1)?);
    if base == 0.0 && exponent < 0.0 {
        return Err(zero_to_negative_power());
    }
    if base < 0.0 && exponent.floor() < exponent {
        return Err(complex_power());
    }
    let has_infinity = base.is_infinite() || exponent.is_infinite();
    fit_float(base.powf(exponent), call.result, has_infinity, has_infinity || base == 0.0)
}

fn within_domain(call: &Call, function: fn(f64) -> f64) -> Result<Value> {
    let (x, result) = (call.float(0)?, function(call.float(0)?));
    if result.is_nan() && !x.is_nan() {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "input is out of range");
    }
    ok(result)
}

/// The sine and cosine of an angle in degrees. Scaling by the computed values at 30 and 60 degrees makes those
/// exact.
fn sine_and_cosine(degrees: f64) -> (f64, f64) {
    let sine_to_30 = |x: f64| (x * RADIANS_PER_DEGREE).sin() / (30.0 * RADIANS_PER_DEGREE).sin() / 2.0;
    let cosine_to_60 = |x: f64| {
        1.0 - (1.0 - (x * RADIANS_PER_DEGREE).cos()) / (1.0 - (60.0 * RADIANS_PER_DEGREE).cos()) / 2.0
    };
    let turn = degrees.abs() % 360.0;
    let half = if turn > 180.0 { 360.0 - turn } else { turn };
    let quarter = if half > 90.0 { 180.0 - half } else { half };
    let sine = if quarter <= 30.0 { sine_to_30(quarter) } else { cosine_to_60(90.0 - quarter) };
    let cosine = if quarter <= 60.0 { cosine_to_60(quarter) } else { sine_to_30(90.0 - quarter) };
    (
        if degrees.is_sign_negative() != (turn > 180.0) { -sine } else { sine },
        if half > 90.0 { -cosine } else { cosine },
    )
}

/// The arcsine, in degrees, of a number from 0 to 1.
fn arcsine(x: f64) -> f64 {
    if x <= 0.5 { x.asin() / 0.5f64.asin() * 30.0 } else { 90.0 - x.acos() / 0.5f64.acos() * 60.0 }
}

fn arccosine(x: f64) -> f64 {
    if x <= 0.5 { 90.0 - arcsine(x) } else { x.acos() / 0.5f64.acos() * 60.0 }
}

fn width_bucket(call: &Call) -> Result<Value> {
    let (x, first, last, count) = (call.float(0)?, call.float(1)?, call.float(2)?, call.int(3)?);
    check_buckets(
        count,
        x.is_nan() || first.is_nan() || last.is_nan(),
        first.is_finite() && last.is_finite(),
        first == last,
    )?;
    let (x, first, last) = if first < last { (x, first, last) } else { (-x, -first, -last) };
    match x {
        _ if x < first => ok(0),
        _ if x >= last => last_bucket(count),
        _ if (count as f64 * (last - first)).is_finite() => {
            ok(((count as f64 * (x - first) / (last - first)) as i64 + 1).min(count))
        }
        _ => {
            ok(((count as f64 * ((x / 2.0 - first / 2.0) / (last / 2.0 - first / 2.0))) as i64 + 1)
                .min(count))
        }
    }
}

fn set_seed(call: &Call) -> Result<Value> {
    let seed = call.float(0)?;
    if !(-1.0..=1.0).contains(&seed) {
        bail!(INVALID_PARAMETER_VALUE, "setseed parameter {seed} is out of allowed range [-1,1]");
    }
    call.env.seed_random(seed.to_bits());
    Ok(Value::VOID)
}
