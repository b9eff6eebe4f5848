//! Interprets an interval: in PostgreSQL's words, the SQL standard's form, or ISO 8601.

use super::lexer::{self, Field, Shape};
use super::{Clock, Parsed, Problem, fraction, leading_int4, leading_integer};
use crate::datetime::fields::Unit;
use crate::datetime::interval::DAYS_PER_MONTH;
use crate::datetime::{DAY, Interval, IntervalStyle};
use crate::types::IntervalField;
use crate::{Environment, Type, Value};

pub(super) fn parse(text: &str, ty: Type, env: &dyn Environment) -> Parsed<Value> {
    let total =
        match lexer::fields(&text.to_ascii_lowercase()).and_then(|fields| from_fields(&fields, ty, env)) {
            Err(Problem::Syntax) => from_iso(text),
            other => other,
        }?;
    let months = i64::from(total.years) * 12 + i64::from(total.months);
    Interval::checked(months, total.days.into(), total.micros.into()).map(Value::from).map_err(Problem::Other)
}

#[derive(Default)]
struct Total {
    years: i32,
    months: i32,
    days: i32,
    micros: i64,
}

/// A number as its whole part and a fraction of the same sign.
#[derive(Clone, Copy)]
struct Amount(i64, f64);

fn accumulate<T: Copy + Into<i128> + TryFrom<i128>>(sum: &mut T, count: i64, unit: i64) -> Parsed<()> {
    let product = T::try_from(i128::from(count) * i128::from(unit)).map_err(|_| Problem::FieldRange)?;
    *sum = T::try_from((*sum).into() + product.into()).map_err(|_| Problem::FieldRange)?;
    Ok(())
}

impl Total {
    /// A fraction of a year becomes whole months; any other spills into days and time.
    fn add(&mut self, Amount(whole, fraction): Amount, unit: Unit) -> Parsed<()> {
        if let Some(years) = unit.years() {
            accumulate(&mut self.years, whole, years)?;
            return accumulate(
                &mut self.months,
                (fraction * years as f64 * 12.0).round_ties_even() as i64,
                1,
            );
        }
        if let Some(micros) = unit.micros() {
            accumulate(&mut self.micros, whole, micros)?;
            return self.add_micros(fraction * micros as f64);
        }
        let days = match unit {
            Unit::Month => accumulate(&mut self.months, whole, 1).map(|()| DAYS_PER_MONTH)?,
            Unit::Week => accumulate(&mut self.days, whole, 7).map(|()| 7)?,
            Unit::Day => accumulate(&mut self.days, whole, 1).map(|()| 1)?,
            _ => return Err(Problem::Syntax),
        };
        let spare_days = fraction * days as f64;
        accumulate(&mut self.days, spare_days as i64, 1)?;
        self.add_micros(spare_days.fract() * DAY as f64)
    }

    fn add_micros(&mut self, micros: f64) -> Parsed<()> {
        let rounded = if micros.fract().abs() > 0.5 { micros.round() } else { micros.trunc() };
        accumulate(&mut self.micros, rounded as i64, 1)
    }

    fn negated(self) -> Option<Total> {
        Some(Total {
            years: self.years.checked_neg()?,
            months: self.months.checked_neg()?,
            days: self.days.checked_neg()?,
            micros: self.micros.checked_neg()?,
        })
    }
}

/// Reads from right to left, so that each number's unit is known when it is reached.
fn from_fields(fields: &[Field], ty: Type, env: &dyn Environment) -> Parsed<Total> {
    let bits = |units: &[Unit]| units.iter().map(|&unit| 1u32 << unit as u32).sum::<u32>();
    let second_bits = bits(&[Unit::Second, Unit::Millisecond, Unit::Microsecond]);
    let minutes_first = ty.interval_fields() == Some((IntervalField::Minute, IntervalField::Second));
    // In the standard's form, a lone leading sign belongs to every field.
    let is_signed = |field: &Field| field.text.starts_with(['+', '-']);
    let all_negative = env.interval_style() == IntervalStyle::SqlStandard
        && matches!(fields, [first, rest @ ..] if first.text.starts_with('-') && !rest.iter().any(is_signed));
    let last_field = ty.interval_fields().map_or(IntervalField::Second, |fields| fields.1);
    let mut unit =
        [Unit::Year, Unit::Month, Unit::Day, Unit::Hour, Unit::Minute, Unit::Second][last_field as usize];
    let (mut total, mut seen, mut ago) = (Total::default(), 0, false);
    for field in fields.iter().rev() {
        let text = field.text.as_ref();
        let negative = all_negative || text.starts_with('-');
        let clock = || Clock::parse(text.trim_start_matches(['+', '-']), minutes_first);
        let given = match field.shape {
            Shape::Word if text == "ago" => {
                ago = true;
                0
            }
            Shape::Word => {
                unit = Unit::named(text).filter(|_| text != "mm").ok_or(Problem::Syntax)?;
                0
            }
            Shape::Time | Shape::Signed if field.shape == Shape::Time || clock().is_ok() => {
                let micros = i64::try_from(clock()?.total()).map_err(|_| Problem::FieldRange)?;
                accumulate(&mut total.micros, micros, if negative { -1 } else { 1 })?;
                unit = Unit::Day;
                second_bits | bits(&[Unit::Hour, Unit::Minute])
            }
            _ => {
                let amount = amount(text, negative, &mut unit)?;
                total.add(amount, unit)?;
                let given = if unit == Unit::Second && amount.1 != 0.0 { second_bits } else { bits(&[unit]) };
                unit = if unit == Unit::Hour { Unit::Day } else { unit };
                given
            }
        };
        if seen & given != 0 {
            return Err(Problem::Syntax);
        }
        seen |= given;
    }
    match (seen, ago) {
        (0, _) => Err(Problem::Syntax),
        (_, true) => total.negated().ok_or(Problem::FieldRange),
        _ => Ok(total),
    }
}

/// Reads a decimal number, or `years-months`, which sets the unit.
fn amount(text: &str, negative: bool, unit: &mut Unit) -> Parsed<Amount> {
    let (whole, rest) = leading_integer(text)?;
    let (whole, sign) = if negative { (if whole > 0 { -whole } else { whole }, -1) } else { (whole, 1) };
    let Some(months) = rest.strip_prefix('-') else {
        return Ok(Amount(whole, fraction(rest)? * sign as f64));
    };
    match leading_int4(months)? {
        (months @ 0..12, "") => {
            *unit = Unit::Month;
            let mut total = months * sign;
            accumulate(&mut total, whole, 12).map(|()| Amount(total, 0.0))
        }
        (0..12, _) => Err(Problem::Syntax),
        _ => Err(Problem::FieldRange),
    }
}

fn from_iso(text: &str) -> Parsed<Total> {
    let body = text.strip_prefix('P').filter(|body| !body.is_empty()).ok_or(Problem::Syntax)?;
    let (date, time) = body.split_once('T').unwrap_or((body, ""));
    let mut total = Total::default();
    iso_half(
        date,
        &[('Y', Unit::Year), ('M', Unit::Month), ('D', Unit::Day), ('W', Unit::Week)],
        '-',
        8,
        &mut total,
    )?;
    iso_half(time, &[('H', Unit::Hour), ('M', Unit::Minute), ('S', Unit::Second)], ':', 6, &mut total)?;
    Ok(total)
}

/// Reads the date or the time: with designators (`1Y2M`), separators (`0001-02-03`), or `packed` digits.
fn iso_half(
    mut text: &str,
    units: &[(char, Unit)],
    separator: char,
    packed: usize,
    total: &mut Total,
) -> Parsed<()> {
    if text.contains(|c: char| units.iter().any(|unit| unit.0 == c)) || text.is_empty() {
        while !text.is_empty() {
            let amount = iso_number(&mut text)?;
            let (_, unit) = units.iter().find(|unit| text.starts_with(unit.0)).ok_or(Problem::Syntax)?;
            total.add(amount, *unit)?;
            text = &text[1..];
        }
        return Ok(());
    }
    let width = text.trim_start_matches('-').bytes().take_while(u8::is_ascii_digit).count();
    for (index, &(_, unit)) in units[..3].iter().enumerate() {
        let Amount(whole, fraction) = iso_number(&mut text)?;
        if index == 0 && width == packed && text.is_empty() {
            let amounts =
                [Amount(whole / 10000, 0.0), Amount(whole / 100 % 100, 0.0), Amount(whole % 100, fraction)];
            return amounts.into_iter().zip(units).try_for_each(|(amount, unit)| total.add(amount, unit.1));
        }
        total.add(Amount(whole, fraction), unit)?;
        if text.is_empty() {
            return Ok(());
        }
        text = text.strip_prefix(separator).ok_or(Problem::Syntax)?;
    }
    Err(Problem::Syntax)
}

fn iso_number(text: &mut &str) -> Parsed<Amount> {
    let bytes = text.as_bytes();
    let continues = |&index: &usize| match bytes[index] {
        b'0'..=b'9' | b'.' | b'e' | b'E' => true,
        b'-' | b'+' => {
            (index == 0 && bytes[0] == b'-') || index > 0 && bytes[index - 1].eq_ignore_ascii_case(&b'e')
        }
        _ => false,
    };
    let (number, rest) = text.split_at((0..bytes.len()).take_while(continues).count());
    *text = rest;
    match number.parse::<f64>().map_err(|_| Problem::Syntax)? {
        number if number.abs() <= 1e15 => Ok(Amount(number as i64, number.fract())),
        _ => Err(Problem::FieldRange),
    }
}
