//! Integer arithmetic. It is done in 64 bits and checked against the result's type.

use num_integer::Integer;

use super::ok;
use crate::cast::fit_int;
use crate::error::division_by_zero;
use crate::registry::ScalarFn;
use crate::{Call, Registry, Result, Type, Value};

const TYPES: [&str; 3] = ["int2", "int4", "int8"];

const ARITHMETIC: [(&str, &str, ScalarFn); 4] = [
    ("+", "pl", |c| fit_int(c.int(0)?.checked_add(c.int(1)?), c.result)),
    ("-", "mi", |c| fit_int(c.int(0)?.checked_sub(c.int(1)?), c.result)),
    ("*", "mul", |c| fit_int(c.int(0)?.checked_mul(c.int(1)?), c.result)),
    ("/", "div", |c| fit_int(c.int(0)?.checked_div(divisor(c)?), c.result)),
];

pub(super) fn declare(r: &mut Registry) {
    for t in TYPES {
        for (symbol, name, body) in ARITHMETIC {
            r.function(&format!("{t}{name}({t}, {t}) -> {t}"), body);
            for other in TYPES {
                r.operator(&format!("{t} {symbol} {other} -> {}", t.max(other)), body);
            }
        }
        r.operator(&format!("{t} % {t} -> {t}"), remainder);
        r.function(&format!("mod({t}, {t}) -> {t}"), remainder);
        r.operator(&format!("+ {t} -> {t}"), |c| ok(c.int(0)?));
        r.operator(&format!("- {t} -> {t}"), |c| fit_int(c.int(0)?.checked_neg(), c.result));
        r.operator(&format!("@ {t} -> {t}"), absolute);
        r.function(&format!("abs({t}) -> {t}"), absolute);
        r.operator(&format!("{t} & {t} -> {t}"), |c| ok(c.int(0)? & c.int(1)?));
        r.operator(&format!("{t} | {t} -> {t}"), |c| ok(c.int(0)? | c.int(1)?));
        r.operator(&format!("{t} # {t} -> {t}"), |c| ok(c.int(0)? ^ c.int(1)?));
        r.operator(&format!("~ {t} -> {t}"), |c| ok(!c.int(0)?));
        r.operator(&format!("{t} << int4 -> {t}"), |c| ok(wrap(c.int(0)? << shift(c)?, c.result)));
        r.operator(&format!("{t} >> int4 -> {t}"), |c| ok(c.int(0)? >> shift(c)?));
    }
    for t in ["int4", "int8"] {
        r.function(&format!("gcd({t}, {t}) -> {t}"), |c| widened(c, i128::gcd));
        r.function(&format!("lcm({t}, {t}) -> {t}"), |c| widened(c, i128::lcm));
    }
    r.function("to_hex(int4) -> text", |c| ok(format!("{:x}", c.int(0)? as i32)));
    r.function("to_hex(int8) -> text", |c| ok(format!("{:x}", c.int(0)?)));
}

fn divisor(call: &Call) -> Result<i64> {
    Some(call.int(1)?).filter(|&divisor| divisor != 0).ok_or_else(division_by_zero)
}

fn remainder(call: &Call) -> Result<Value> {
    ok(call.int(0)?.wrapping_rem(divisor(call)?))
}

fn absolute(call: &Call) -> Result<Value> {
    fit_int(call.int(0)?.checked_abs(), call.result)
}

/// How far to shift. As on the processor, a shift counts modulo the width of a register.
fn shift(call: &Call) -> Result<i64> {
    Ok(call.int(1)? & if call.result.is(Type::INT8) { 63 } else { 31 })
}

fn wrap(integer: i64, ty: Type) -> i64 {
    match ty.unmodified() {
        Type::INT2 => (integer as i16).into(),
        Type::INT4 => (integer as i32).into(),
        _ => integer,
    }
}

fn widened(call: &Call, compute: fn(&i128, &i128) -> i128) -> Result<Value> {
    fit_int(compute(&call.int(0)?.into(), &call.int(1)?.into()).try_into().ok(), call.result)
}
