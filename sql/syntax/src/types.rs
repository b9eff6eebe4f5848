//! Type names, with SQL's spellings turned into PostgreSQL's.

use quorate_values::Result;
use quorate_values::sqlstate::INVALID_PARAMETER_VALUE;
use quorate_values::types::IntervalField;

use super::Parser;
use super::ast::{Position, TypeName};

const INTERVAL_FIELDS: [(&str, IntervalField); 6] = [
    ("year", IntervalField::Year),
    ("month", IntervalField::Month),
    ("day", IntervalField::Day),
    ("hour", IntervalField::Hour),
    ("minute", IntervalField::Minute),
    ("second", IntervalField::Second),
];

const FIXED_TYPES: [(&str, &str); 7] = [
    ("int", "int4"),
    ("integer", "int4"),
    ("smallint", "int2"),
    ("bigint", "int8"),
    ("real", "float4"),
    ("double precision", "float8"),
    ("boolean", "bool"),
];

const SIZED_TYPES: [(&str, &str); 10] = [
    ("numeric", "numeric"),
    ("decimal", "numeric"),
    ("dec", "numeric"),
    ("varchar", "varchar"),
    ("character", "bpchar"),
    ("char", "bpchar"),
    ("national character", "bpchar"),
    ("national char", "bpchar"),
    ("nchar", "bpchar"),
    ("bit", "bit"),
];

impl Parser<'_> {
    pub fn type_name(&mut self) -> Result<TypeName> {
        let mut ty = match self.keyword_type(true)? {
            Some(ty) => ty,
            None => TypeName::new(self.function_name()?, self.type_modifiers()?),
        };
        // PostgreSQL accepts an array's dimensions and does not enforce them.
        ty.array = self.eat("array");
        while self.eat("[") {
            if self.at_number() {
                self.integer()?;
            }
            self.expect("]")?;
            ty.array = true;
        }
        Ok(ty)
    }

    /// A type spelled with keywords, if one is next. A bare `char` or `bit` has length 1 if
    /// `default_length`, and otherwise any length, as it does before a literal.
    pub(super) fn keyword_type(&mut self, default_length: bool) -> Result<Option<TypeName>> {
        let position = self.position();
        let (name, modifiers) = if let Some(name) = self.eat_one_of(&FIXED_TYPES) {
            (name, vec![])
        } else if let Some(name) = self.eat_one_of(&SIZED_TYPES) {
            let name = match name {
                "bpchar" if self.eat("varying") => "varchar",
                "bit" if self.eat("varying") => "varbit",
                _ => name,
            };
            let single = default_length && matches!(name, "bpchar" | "bit") && !self.at("(");
            (name, if single { vec![1] } else { self.type_modifiers()? })
        } else if self.eat("float") {
            (self.float_type()?, vec![])
        } else if let Some([local, zoned]) =
            self.eat_one_of(&[("timestamp", ["timestamp", "timestamptz"]), ("time", ["time", "timetz"])])
        {
            let modifiers = Vec::from_iter(self.optional_precision()?);
            (
                self.eat_one_of(&[("with time zone", zoned), ("without time zone", local)]).unwrap_or(local),
                modifiers,
            )
        } else if self.eat("interval") {
            match self.optional_precision()? {
                Some(precision) => ("interval", vec![precision]),
                None => return self.qualified_interval(position).map(Some),
            }
        } else {
            return Ok(None);
        };
        Ok(Some(TypeName { modifiers, ..TypeName::builtin(name, position) }))
    }

    fn type_modifiers(&mut self) -> Result<Vec<i64>> {
        if self.at("(") { self.parenthesized(|p| p.list(Self::integer)) } else { Ok(vec![]) }
    }

    pub(super) fn optional_precision(&mut self) -> Result<Option<i64>> {
        if self.at("(") { self.parenthesized(Self::integer).map(Some) } else { Ok(None) }
    }

    fn float_type(&mut self) -> Result<&'static str> {
        match self.optional_precision()? {
            Some(..=0) => {
                Err(self.error(INVALID_PARAMETER_VALUE, "precision for type float must be at least 1 bit"))
            }
            Some(1..=24) => Ok("float4"),
            Some(25..=53) | None => Ok("float8"),
            Some(_) => {
                Err(self.error(INVALID_PARAMETER_VALUE, "precision for type float must be less than 54 bits"))
            }
        }
    }

    /// `interval`, with the qualifier such as `DAY TO SECOND(3)` that may be next.
    pub(super) fn qualified_interval(&mut self, position: Position) -> Result<TypeName> {
        let mut ty = TypeName::builtin("interval", position);
        let Some(first) = self.eat_one_of(&INTERVAL_FIELDS) else { return Ok(ty) };
        // A range stays within years and months, or within days and smaller fields.
        let ends = match first {
            IntervalField::Year => &INTERVAL_FIELDS[1..2],
            IntervalField::Month => &[],
            _ => &INTERVAL_FIELDS[first as usize + 1..],
        };
        let last = self.after("to", |p| p.eat_one_of(ends).ok_or_else(|| p.syntax_error()))?.unwrap_or(first);
        if last == IntervalField::Second {
            ty.modifiers.extend(self.optional_precision()?);
        }
        ty.interval_fields = Some((first, last));
        Ok(ty)
    }
}
