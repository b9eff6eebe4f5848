//! The kinds of value that settings take, and their canonical spellings.

use quorate_values::{Error, Result, bail, error};

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Bool,
    Integer {
        min: i64,
        max: i64,
    },
    /// Counted in milliseconds.
    Time {
        min: i64,
    },
    /// Counted in kilobytes.
    Memory {
        min: i64,
    },
    /// Counted in another unit of time or memory.
    Amount {
        unit: Unit,
        min: i64,
        max: i64,
    },
    Real {
        min: f64,
        max: f64,
    },
    Choice(&'static [&'static str]),
    Text,
    /// SET joins several values with commas.
    List,
    /// Like `List`, but SET quotes each value as an identifier.
    Identifiers,
}

/// Largest first, each with its size in the base unit.
type Units = &'static [(&'static str, f64)];
const TIME_UNITS: Units = &[("d", 864e5), ("h", 36e5), ("min", 6e4), ("s", 1e3), ("ms", 1.0), ("us", 1e-3)];
const MEMORY_UNITS: Units =
    &[("TB", 1_073_741_824.0), ("GB", 1_048_576.0), ("MB", 1024.0), ("kB", 1.0), ("B", 1.0 / 1024.0)];

/// What a bare number counts.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    pub name: &'static str,
    family: Units,
    /// In the family's base unit.
    size: f64,
}

pub(super) const MILLISECONDS: Unit = Unit { name: "ms", family: TIME_UNITS, size: 1.0 };
pub(super) const SECONDS: Unit = Unit { name: "s", family: TIME_UNITS, size: 1e3 };
pub(super) const MINUTES: Unit = Unit { name: "min", family: TIME_UNITS, size: 6e4 };
pub(super) const BYTES: Unit = Unit { name: "B", family: MEMORY_UNITS, size: 1.0 / 1024.0 };
pub(super) const KILOBYTES: Unit = Unit { name: "kB", family: MEMORY_UNITS, size: 1.0 };
pub(super) const BLOCKS: Unit = Unit { name: "8kB", family: MEMORY_UNITS, size: 8.0 };
pub(super) const MEGABYTES: Unit = Unit { name: "MB", family: MEMORY_UNITS, size: 1024.0 };
const NO_UNIT: Unit = Unit { name: "", family: &[], size: 1.0 };

/// A checked value.
pub struct Parsed {
    /// As SHOW prints it.
    pub text: String,
    /// A Boolean as 0 or 1, or a quantity in its base unit.
    pub number: i64,
}

pub(super) fn invalid(name: &str, value: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": \"{value}\"")
}

/// Reads a Boolean as settings and options spell it: any unambiguous prefix, in any case.
pub fn parse_bool(text: &str) -> Option<bool> {
    let text = text.to_ascii_lowercase();
    let abbreviates = |word: &str, shortest| text.len() >= shortest && word.starts_with(&text);
    if abbreviates("true", 1) || abbreviates("yes", 1) || text == "on" || text == "1" {
        Some(true)
    } else if abbreviates("false", 1) || abbreviates("no", 1) || abbreviates("off", 2) || text == "0" {
        Some(false)
    } else {
        None
    }
}

pub fn spell_bool(value: bool) -> &'static str {
    if value { "on" } else { "off" }
}

impl Kind {
    /// As in `pg_settings.vartype`.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Bool => "bool",
            Kind::Integer { .. } | Kind::Time { .. } | Kind::Memory { .. } | Kind::Amount { .. } => "integer",
            Kind::Real { .. } => "real",
            Kind::Choice(_) => "enum",
            Kind::Text | Kind::List | Kind::Identifiers => "string",
        }
    }

    /// As in `pg_settings.unit`.
    pub fn unit(self) -> Option<&'static str> {
        match self {
            Kind::Time { .. } => Some(MILLISECONDS.name),
            Kind::Memory { .. } => Some(KILOBYTES.name),
            Kind::Amount { unit, .. } => Some(unit.name),
            _ => None,
        }
    }

    pub fn parse(self, name: &str, value: &str) -> Result<Parsed> {
        let text = |text: &str| Ok(Parsed { text: text.to_owned(), number: 0 });
        match self {
            Kind::Bool => match parse_bool(value) {
                Some(on) => Ok(Parsed { text: spell_bool(on).to_owned(), number: on.into() }),
                None => bail!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" requires a Boolean value"),
            },
            Kind::Integer { min, max } => quantity(name, value, NO_UNIT, min, max),
            Kind::Time { min } => quantity(name, value, MILLISECONDS, min, i32::MAX.into()),
            Kind::Memory { min } => quantity(name, value, KILOBYTES, min, i32::MAX.into()),
            Kind::Amount { unit, min, max } => quantity(name, value, unit, min, max),
            Kind::Real { min, max } => match value.trim().parse::<f64>() {
                Ok(real) if (min..=max).contains(&real) => text(&real.to_string()),
                Ok(real) => Err(out_of_range(name, real, min, max)),
                Err(_) => Err(invalid(name, value)),
            },
            Kind::Choice(choices) => {
                let spelled = parse_bool(value).map_or(value, |truth| spell_bool(truth));
                let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(spelled));
                let hint = || format!("Available values: {}.", choices.join(", "));
                text(found.ok_or_else(|| invalid(name, value).with_hint(hint()))?)
            }
            Kind::Text | Kind::List | Kind::Identifiers => text(value),
        }
    }
}

fn out_of_range<T: std::fmt::Display>(name: &str, value: T, min: T, max: T) -> Error {
    error!(
        INVALID_PARAMETER_VALUE,
        "{value} is outside the valid range for parameter \"{name}\" ({min} .. {max})"
    )
}

fn quantity(name: &str, value: &str, base: Unit, min: i64, max: i64) -> Result<Parsed> {
    let units = base.family;
    let digits = value.trim().trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let scale = match &value.trim()[digits.len()..] {
        "" => 1.0,
        unit => units.iter().find(|known| known.0 == unit).ok_or_else(|| invalid(name, value))?.1 / base.size,
    };
    let amount = digits.trim().parse::<f64>().map_err(|_| invalid(name, value))?;
    let number = (amount * scale).round_ties_even() as i64;
    if !(min..=max).contains(&number) {
        return Err(out_of_range(name, number, min, max));
    }
    let mut in_units = units.iter().map(|(unit, size)| (unit, number as f64 * base.size / size));
    let text = match in_units.find(|(_, count)| number > 0 && count.fract() == 0.0) {
        Some((unit, count)) => format!("{count}{unit}"),
        None => number.to_string(),
    };
    Ok(Parsed { text, number })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_print_in_the_largest_whole_unit() {
        let time = |value| Kind::Time { min: 0 }.parse("t", value).map(|parsed| parsed.text).ok();
        assert_eq!(time("90000").unwrap(), "90s");
        assert_eq!(time(" 1.5 h").unwrap(), "90min");
        assert_eq!(time("0").unwrap(), "0");
        assert_eq!([time("-1"), time("5 weeks"), time("25d"), time("s")], [None, None, None, None]);
        assert_eq!(Kind::Memory { min: 64 }.parse("m", "65536").unwrap().text, "64MB");
    }
}
