//! `money`: a count of cents, written as in the `C` locale.

mod words;

use std::cmp::Ordering;

use crate::encoding::text::is_space;
use crate::encoding::{binary, hash};
use crate::error::division_by_zero;
use crate::functions::aggregates::{combinable, fold};
use crate::types::Types;
use crate::{
    Call, CastContext, Category, Datum, Environment, Error, Numeric, Registry, Result, Type, Value, error,
    invalid_input, ok,
};

const MONEY: Type = Type::new(790);

#[derive(Debug)]
struct Money(i64);

impl Datum for Money {
    const TAG: u32 = MONEY.oid;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        let skip = |text: &'_ str| -> usize {
            let rest = text.trim_start_matches(is_space);
            text.len() - rest.strip_prefix('$').unwrap_or(rest).trim_start_matches(is_space).len()
        };
        let signed = &text[skip(text)..];
        let unsigned = signed.strip_prefix(['-', '(', '+']).unwrap_or(signed);
        let (cents, after) = digits(&unsigned[skip(unsigned)..]);
        if !after.chars().all(|character| is_space(character) || matches!(character, ')' | '-' | '+' | '$')) {
            return Err(invalid_input("money", text));
        }
        let is_negative = signed.starts_with(['-', '(']) || after.contains('-');
        let cents = i64::try_from(if is_negative { -cents } else { cents });
        cents.map(Money).map_err(|_| {
            error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{text}\" is out of range for type money")
        })
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let digits = format!("{:03}", self.0.unsigned_abs());
        let (dollars, cents) = digits.as_bytes().split_at(digits.len() - 2);
        out.extend_from_slice(if self.0 < 0 { b"-$" } else { b"$" });
        out.extend(dollars.rchunks(3).rev().collect::<Vec<_>>().join(&b','));
        out.extend([b'.'].iter().chain(cents));
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        Ok(Money(i64::from_be_bytes(binary::take_array(bytes)?)))
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend(self.0.to_be_bytes());
        Ok(())
    }

    /// With the sign inverted, the bytes sort as the amounts do.
    fn store(&self, out: &mut Vec<u8>) {
        out.extend((self.0 ^ i64::MIN).to_be_bytes());
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        Some(Money(i64::from_be_bytes(bytes.try_into().ok()?) ^ i64::MIN))
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }

    fn partition_hash(&self, seed: u64) -> u64 {
        hash::hash_integer(self.0, seed)
    }
}

/// The cents that `text` starts with, rounded, and what follows them. Commas may stand anywhere among them.
fn digits(mut text: &str) -> (i128, &str) {
    let (mut cents, mut decimals) = (0_i128, None);
    loop {
        match (text.as_bytes().first(), decimals) {
            (Some(digit @ b'0'..=b'9'), None | Some(..2)) => {
                cents = cents.saturating_mul(10).saturating_add((digit - b'0').into());
                decimals = decimals.map(|count: u32| count + 1);
            }
            (Some(b'.'), None) => decimals = Some(0),
            (Some(b','), _) => {}
            _ => break,
        }
        text = &text[1..];
    }
    let cents = cents.saturating_mul(10_i128.pow(2 - decimals.unwrap_or(0)));
    let rounds_up = text.starts_with(['5', '6', '7', '8', '9']);
    (cents.saturating_add(rounds_up.into()), text.trim_start_matches(|next: char| next.is_ascii_digit()))
}

pub(crate) fn types(t: &mut Types) {
    let samples = &["0", "$1,234.56", "-0.01", "(7)", "92233720368547758.07", "-92233720368547758.08"];
    let money = t.add::<Money>(MONEY, "money", 791, samples);
    (money.info.category, money.info.length, money.function_stem) = (Category::Numeric, 8, "cash_".into());
    for ty in [Type::INT4, Type::INT8] {
        t.cast(ty, MONEY, CastContext::Assignment, |c| amount(c.int(0)?.checked_mul(100)));
    }
    t.cast(Type::NUMERIC, MONEY, CastContext::Assignment, |c| match c.numeric(0)? {
        dollars if dollars.is_finite() => amount(format!("{dollars}e2").parse::<Numeric>()?.to_i64()),
        other => Err(error!(FEATURE_NOT_SUPPORTED, "cannot convert {other} to money")),
    });
    t.cast(MONEY, Type::NUMERIC, CastContext::Assignment, |c| {
        ok(format!("{}e-2", cents(c, 0)?).parse::<Numeric>()?)
    });
}

pub(crate) fn functions(r: &mut Registry) {
    r.comparisons("money", "cash_");
    r.extremes("money");
    combinable(r, "sum(money) -> money", || fold(add));
    r.operator("money + money -> money", |c| add(&c.args[0], &c.args[1]));
    r.operator("money - money -> money", |c| amount(cents(c, 0)?.checked_sub(cents(c, 1)?)));
    r.operator("money / money -> float8", |c| match cents(c, 1)? {
        0 => Err(division_by_zero()),
        divisor => ok(cents(c, 0)? as f64 / divisor as f64),
    });
    for ty in ["int2", "int4", "int8", "float4", "float8"] {
        r.operator(&format!("money * {ty} -> money"), |c| multiply(cents(c, 0)?, &c.args[1]));
        r.operator(&format!("{ty} * money -> money"), |c| multiply(cents(c, 1)?, &c.args[0]));
        r.operator(&format!("money / {ty} -> money"), divide);
    }
    r.function("cashlarger(money, money) -> money", |c| amount(Some(cents(c, 0)?.max(cents(c, 1)?))));
    r.function("cashsmaller(money, money) -> money", |c| amount(Some(cents(c, 0)?.min(cents(c, 1)?))));
    r.function("cash_words(money) -> text", |c| ok(words::spell(cents(c, 0)?)));
}

fn cents(call: &Call, index: usize) -> Result<i64> {
    Ok(call.custom::<Money>(index)?.0)
}

fn out_of_range() -> Error {
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "money out of range")
}

/// The result of arithmetic, which is `None` if it overflowed.
fn amount(cents: Option<i64>) -> Result<Value> {
    cents.map(|cents| Value::custom(Money(cents))).ok_or_else(out_of_range)
}

fn rounded(cents: f64) -> Result<Value> {
    amount(num_traits::ToPrimitive::to_i64(&cents.round_ties_even()))
}

fn add(a: &Value, b: &Value) -> Result<Value> {
    amount(a.as_custom().zip(b.as_custom()).and_then(|(Money(a), Money(b))| a.checked_add(*b)))
}

fn multiply(cents: i64, factor: &Value) -> Result<Value> {
    match factor.as_float() {
        Some(factor) => rounded(cents as f64 * factor),
        None => amount(factor.as_int().and_then(|factor| cents.checked_mul(factor))),
    }
}

/// Division by an integer cuts off the fraction of a cent, and division by a float rounds it.
fn divide(call: &Call) -> Result<Value> {
    match call.args[1] {
        Value::Int(0) | Value::Float(0.0) => Err(division_by_zero()),
        Value::Float(divisor) => rounded(cents(call, 0)? as f64 / divisor),
        _ => amount(cents(call, 0)?.checked_div(call.int(1)?)),
    }
}
