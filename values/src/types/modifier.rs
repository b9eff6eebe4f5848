//! Type modifiers, packed as PostgreSQL packs them because drivers unpack them.

use super::{Kind, Type, TypeCatalog};
use crate::{Result, bail};

/// The size of PostgreSQL's length header, which string and numeric modifiers count.
const HEADER: i32 = 4;
const MAX_STRING_LENGTH: i64 = 10 * 1024 * 1024;
const MAX_NUMERIC_PRECISION: i64 = 1000;
const MAX_SECOND_PRECISION: i64 = 6;
const ALL_INTERVAL_FIELDS: i32 = 0x7FFF;
const FULL_INTERVAL_PRECISION: i32 = 0xFFFF;

/// A field of an interval qualifier such as `DAY TO SECOND`, largest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IntervalField {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
}

const INTERVAL_FIELDS: [(IntervalField, i32, &str); 6] = [
    (IntervalField::Year, 1 << 2, "year"),
    (IntervalField::Month, 1 << 1, "month"),
    (IntervalField::Day, 1 << 3, "day"),
    (IntervalField::Hour, 1 << 10, "hour"),
    (IntervalField::Minute, 1 << 11, "minute"),
    (IntervalField::Second, 1 << 12, "second"),
];

impl Type {
    /// Applies the numbers written in parentheses after a type's name, as in `numeric(10, 2)`.
    pub fn with_arguments(self, arguments: &[i64], types: &dyn TypeCatalog) -> Result<Type> {
        let modifier = match (self.unmodified(), arguments) {
            (_, []) => return Ok(self),
            (Type::BPCHAR, &[length]) => checked_length("char", length, MAX_STRING_LENGTH)? + HEADER,
            (Type::VARCHAR, &[length]) => checked_length("varchar", length, MAX_STRING_LENGTH)? + HEADER,
            (Type::BIT, &[length]) => checked_length("bit", length, MAX_STRING_LENGTH * 8)?,
            (Type::VARBIT, &[length]) => checked_length("varbit", length, MAX_STRING_LENGTH * 8)?,
            (Type::NUMERIC, &[precision]) => numeric_modifier(precision, 0)?,
            (Type::NUMERIC, &[precision, scale]) => numeric_modifier(precision, scale)?,
            (Type::NUMERIC, _) => bail!(INVALID_PARAMETER_VALUE, "invalid NUMERIC type modifier"),
            (Type::INTERVAL, &[precision]) => return Type::interval(None, Some(precision)),
            (Type::TIME | Type::TIMETZ, &[precision]) => checked_precision("TIME", precision)?,
            (Type::TIMESTAMP | Type::TIMESTAMPTZ, &[precision]) => checked_precision("TIMESTAMP", precision)?,
            _ if let Some(modifier) = self.form(types).and_then(|form| (form.modifier)(arguments)) => {
                modifier?
            }
            (ty, _) if ty.with_modifier(HEADER + 1).modifier_text().is_some() => {
                bail!(INVALID_PARAMETER_VALUE, "invalid type modifier")
            }
            _ => match self.info(types)?.kind {
                Kind::Array { element } => Type::new(element).with_arguments(arguments, types)?.modifier,
                _ => bail!(SYNTAX_ERROR, "type modifier is not allowed for type \"{}\"", self.name(types)),
            },
        };
        Ok(self.with_modifier(modifier))
    }

    /// `INTERVAL first TO last (precision)`. A single field is given twice.
    pub fn interval(fields: Option<(IntervalField, IntervalField)>, precision: Option<i64>) -> Result<Type> {
        if fields.is_none() && precision.is_none() {
            return Ok(Type::INTERVAL);
        }
        let mask = fields.map_or(ALL_INTERVAL_FIELDS, |(first, last)| {
            INTERVAL_FIELDS.iter().filter(|(field, ..)| (first..=last).contains(field)).map(|f| f.1).sum()
        });
        let precision =
            precision.map_or(Ok(FULL_INTERVAL_PRECISION), |p| checked_precision("INTERVAL", p))?;
        Ok(Type::INTERVAL.with_modifier(mask << 16 | precision))
    }

    /// The declared length of a character or bit string type.
    pub fn declared_length(self) -> Option<usize> {
        match self.unmodified() {
            Type::BPCHAR | Type::VARCHAR => usize::try_from(self.modifier.checked_sub(HEADER)?).ok(),
            Type::BIT | Type::VARBIT => usize::try_from(self.modifier).ok(),
            _ => None,
        }
    }

    /// The declared precision and scale of a numeric.
    pub fn precision_and_scale(self) -> Option<(i32, i32)> {
        let packed = self.modifier.checked_sub(HEADER).filter(|&p| p >= 0 && self.is(Type::NUMERIC))?;
        Some((packed >> 16, ((packed & 0x7FF) ^ 1024) - 1024))
    }

    /// The declared number of digits after the seconds of a time, timestamp or interval.
    pub fn second_precision(self) -> Option<u32> {
        let digits = match self.unmodified() {
            Type::TIME | Type::TIMETZ | Type::TIMESTAMP | Type::TIMESTAMPTZ => self.modifier,
            Type::INTERVAL => self.modifier & FULL_INTERVAL_PRECISION,
            _ => return None,
        };
        u32::try_from(digits).ok().filter(|&digits| i64::from(digits) <= MAX_SECOND_PRECISION)
    }

    /// The first and last field of an interval's qualifier.
    pub fn interval_fields(self) -> Option<(IntervalField, IntervalField)> {
        let mask = self.modifier >> 16;
        if !self.is(Type::INTERVAL) || self.modifier < 0 || mask == ALL_INTERVAL_FIELDS {
            return None;
        }
        let mut fields = INTERVAL_FIELDS.iter().filter(|(_, bit, _)| mask & bit != 0).map(|field| field.0);
        let first = fields.next()?;
        Some((first, fields.next_back().unwrap_or(first)))
    }

    pub(super) fn modifier_text(self) -> Option<String> {
        if let Some(form) = self.builtin().and_then(|info| info.form).filter(|_| self.modifier >= 0) {
            return (form.modifier_text)(self.modifier);
        }
        if let Some((precision, scale)) = self.precision_and_scale() {
            return Some(format!("({precision},{scale})"));
        }
        let precision = self.second_precision().map(|digits| format!("({digits})"));
        let Some((first, last)) = self.interval_fields() else {
            return precision.or_else(|| Some(format!("({})", self.declared_length()?)));
        };
        let mut text = format!(" {}", INTERVAL_FIELDS[first as usize].2);
        if last != first {
            text = format!("{text} to {}", INTERVAL_FIELDS[last as usize].2);
        }
        Some(text + &precision.unwrap_or_default())
    }
}

fn checked_length(name: &str, length: i64, max: i64) -> Result<i32> {
    if length < 1 {
        bail!(INVALID_PARAMETER_VALUE, "length for type {name} must be at least 1");
    }
    if length > max {
        bail!(INVALID_PARAMETER_VALUE, "length for type {name} cannot exceed {max}");
    }
    Ok(length as i32)
}

fn checked_precision(name: &str, precision: i64) -> Result<i32> {
    if precision < 0 {
        bail!(INVALID_PARAMETER_VALUE, "{name}({precision}) precision must not be negative");
    }
    Ok(precision.min(MAX_SECOND_PRECISION) as i32)
}

fn numeric_modifier(precision: i64, scale: i64) -> Result<i32> {
    const MAX: i64 = MAX_NUMERIC_PRECISION;
    if !(1..=MAX).contains(&precision) {
        bail!(INVALID_PARAMETER_VALUE, "NUMERIC precision {precision} must be between 1 and {MAX}");
    }
    if !(-MAX..=MAX).contains(&scale) {
        bail!(INVALID_PARAMETER_VALUE, "NUMERIC scale {scale} must be between -{MAX} and {MAX}");
    }
    Ok((precision << 16 | scale & 0x7FF) as i32 + HEADER)
}
