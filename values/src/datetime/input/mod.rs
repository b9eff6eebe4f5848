//! Reading dates, times and intervals in all the forms PostgreSQL reads.
//!
//! The text is cut into fields by their shape alone; each field is then interpreted in the light of those
//! before it, as appendix B of PostgreSQL's manual describes.

mod interval;
mod lexer;
mod moment;

use super::{HOUR, MINUTE, OFFSET_LIMIT, SECOND};
use crate::{Environment, Error, Result, Type, Value, error};

/// Why a text could not be read.
enum Problem {
    Syntax,
    FieldRange,
    /// A month or day is impossible, perhaps because the two were swapped.
    MonthOrDayRange,
    OffsetRange,
    /// The fields are sound, but the type cannot hold the result.
    ValueRange,
    Other(Error),
}

type Parsed<T> = Result<T, Problem>;

pub(crate) fn parse(text: &str, ty: Type, env: &dyn Environment) -> Result<Value> {
    let parsed =
        if ty.is(Type::INTERVAL) { interval::parse(text, ty, env) } else { moment::parse(text, ty, env) };
    // A POSIX zone such as `a30` can have an offset that could be printed but never read back.
    let parsed = parsed.and_then(|value| match value.as_timetz().map(|time| time.validated()) {
        Some(Err(_)) => Err(Problem::OffsetRange),
        _ => Ok(value),
    });
    parsed.map_err(|problem| {
        let name = match ty.unmodified() {
            Type::TIME => "time".to_owned(),
            Type::TIMESTAMP => "timestamp".to_owned(),
            _ => ty.name(env),
        };
        let field_range =
            || error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{text}\"");
        match problem {
            Problem::Syntax => {
                error!(INVALID_DATETIME_FORMAT, "invalid input syntax for type {name}: \"{text}\"")
            }
            Problem::FieldRange if ty.is(Type::INTERVAL) => {
                error!(INTERVAL_FIELD_OVERFLOW, "interval field value out of range: \"{text}\"")
            }
            Problem::FieldRange => field_range(),
            Problem::MonthOrDayRange => {
                field_range().with_hint("Perhaps you need a different \"datestyle\" setting.")
            }
            Problem::OffsetRange => {
                error!(
                    INVALID_TIME_ZONE_DISPLACEMENT_VALUE,
                    "time zone displacement out of range: \"{text}\""
                )
            }
            Problem::ValueRange => {
                error!(
                    DATETIME_FIELD_OVERFLOW,
                    "{} out of range: \"{text}\"",
                    name.trim_end_matches(" with time zone")
                )
            }
            Problem::Other(error) => error,
        }
    })
}

/// Takes an integer, perhaps signed, off the front. No digits read as zero, and nothing is taken.
fn leading_integer(text: &str) -> Parsed<(i64, &str)> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let rest = unsigned.trim_start_matches(|c: char| c.is_ascii_digit());
    if rest.len() == unsigned.len() {
        return Ok((0, text));
    }
    Ok((text[..text.len() - rest.len()].parse().map_err(|_| Problem::FieldRange)?, rest))
}

/// Like [`leading_integer`], but the integer must fit 32 bits.
fn leading_int4(text: &str) -> Parsed<(i64, &str)> {
    leading_integer(text)
        .ok()
        .filter(|(integer, _)| i32::try_from(*integer).is_ok())
        .ok_or(Problem::FieldRange)
}

/// Reads what follows an integer: nothing, or a point and digits.
fn fraction(text: &str) -> Parsed<f64> {
    match text.strip_prefix('.') {
        _ if text.is_empty() || text == "." => Ok(0.0),
        Some(digits) if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
            text.parse().map_err(|_| Problem::Syntax)
        }
        _ => Err(Problem::Syntax),
    }
}

fn fraction_micros(text: &str) -> Parsed<i64> {
    Ok((fraction(text)? * SECOND as f64).round_ties_even() as i64)
}

#[derive(Clone, Copy, Default)]
struct Clock {
    hour: i64,
    minute: i64,
    second: i64,
    micros: i64,
}

impl Clock {
    /// Reads `h:m`, `h:m:s.f` or `m:s.f`. With `minutes_first`, two parts are always minutes and seconds.
    fn parse(text: &str, minutes_first: bool) -> Parsed<Clock> {
        let (first, rest) = leading_integer(text)?;
        let (second, rest) = leading_int4(rest.strip_prefix(':').ok_or(Problem::Syntax)?)?;
        let clock = match rest.strip_prefix(':').map(leading_int4).transpose()? {
            Some((third, rest)) => {
                Clock { hour: first, minute: second, second: third, micros: fraction_micros(rest)? }
            }
            None if rest.is_empty() && !minutes_first => {
                Clock { hour: first, minute: second, ..Clock::default() }
            }
            None => Clock { hour: 0, minute: first, second, micros: fraction_micros(rest)? },
        };
        let is_valid = clock.hour >= 0 && (0..60).contains(&clock.minute) && (0..=60).contains(&clock.second);
        if is_valid { Ok(clock) } else { Err(Problem::FieldRange) }
    }

    fn total(self) -> i128 {
        i128::from(self.hour) * i128::from(HOUR)
            + i128::from(self.minute * MINUTE + self.second * SECOND + self.micros)
    }
}

/// Reads `+h`, `+hhmm` or `+h:m:s` as seconds east of Greenwich.
fn offset(text: &str) -> Parsed<i32> {
    let number = |text| leading_int4(text).map_err(|_| Problem::OffsetRange);
    let (mut hours, mut rest) = number(text.strip_prefix(['+', '-']).ok_or(Problem::Syntax)?)?;
    let (mut minutes, mut seconds) = (0, 0);
    if let Some(after) = rest.strip_prefix(':') {
        (minutes, rest) = number(after)?;
        if let Some(after) = rest.strip_prefix(':') {
            (seconds, rest) = number(after)?;
        }
    } else if rest.is_empty() && text.len() > 3 {
        (hours, minutes) = (hours / 100, hours % 100);
    }
    if !(0..i64::from(OFFSET_LIMIT) / 3600).contains(&hours)
        || !(0..60).contains(&minutes)
        || !(0..60).contains(&seconds)
    {
        return Err(Problem::OffsetRange);
    }
    let east = (hours * 3600 + minutes * 60 + seconds) as i32;
    if rest.is_empty() { Ok(if text.starts_with('-') { -east } else { east }) } else { Err(Problem::Syntax) }
}

/// Reads a numeric zone such as `+05:30`, if that is what the text is.
pub(crate) fn parse_offset(text: &str) -> Result<Option<i32>> {
    match offset(text) {
        Err(Problem::OffsetRange) => {
            Err(error!(INVALID_PARAMETER_VALUE, "numeric time zone \"{text}\" out of range"))
        }
        other => Ok(other.ok()),
    }
}
