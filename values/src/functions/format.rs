//! `concat` and `format`, which take values of any type.

use super::ok;
use super::strings::length;
use crate::encoding::scalars::parse_int;
use crate::encoding::text::{self, quote_identifier, quote_literal};
use crate::value::check_length;
use crate::{Call, Error, Registry, Result, Type, Value, bail, error};

pub(super) fn declare(r: &mut Registry) {
    r.function("concat(variadic any) -> text", |c| concat(c, 0, "")).accepts_null().stable();
    r.function("concat_ws(text, variadic any) -> text", |c| {
        c.optional_text(0).map_or(Ok(Value::Null), |separator| concat(c, 1, separator))
    })
    .accepts_null()
    .stable();
    r.function("format(text) -> text", format).accepts_null().stable();
    r.function("format(text, variadic any) -> text", format).accepts_null().stable();
}

/// An argument's text, or `None` if it is NULL.
fn printed(call: &Call, index: usize) -> Result<Option<String>> {
    match call.args.get(index) {
        None => bail!(INVALID_PARAMETER_VALUE, "too few arguments for format()"),
        Some(Value::Null) => Ok(None),
        Some(value) => text::to_string(value, call.types[index], call.env).map(Some),
    }
}

fn concat(call: &Call, first: usize, separator: &str) -> Result<Value> {
    let parts = (first..call.args.len())
        .filter_map(|index| printed(call, index).transpose())
        .collect::<Result<Vec<_>>>()?;
    check_length(parts.iter().map(|part| part.len() + separator.len()).sum())?;
    ok(parts.join(separator))
}

fn format(call: &Call) -> Result<Value> {
    let Some(template) = call.optional_text(0) else { return Ok(Value::Null) };
    let mut formatter = Formatter { call, rest: template, next_argument: 1 };
    let mut out = String::new();
    while let Some((plain, rest)) = formatter.rest.split_once('%') {
        out += plain;
        formatter.rest = rest;
        if formatter.eat('%') { out.push('%') } else { formatter.specifier(&mut out)? }
    }
    ok(out + formatter.rest)
}

struct Formatter<'a> {
    call: &'a Call<'a>,
    rest: &'a str,
    next_argument: usize,
}

fn bad_specifier(message: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "{message}").with_hint("For a single \"%\" use \"%%\".")
}

impl Formatter<'_> {
    fn eat(&mut self, wanted: char) -> bool {
        self.rest.strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }

    fn number(&mut self) -> Result<Option<i64>> {
        let (digits, rest) = self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        self.rest = rest;
        let parse = || {
            digits
                .parse::<i32>()
                .map(i64::from)
                .map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "number is out of range"))
        };
        (!digits.is_empty()).then(parse).transpose()
    }

    /// Reads `n$`, if that comes next.
    fn position(&mut self) -> Result<Option<usize>> {
        let before = self.rest;
        match self.number()?.filter(|_| self.eat('$')) {
            Some(0) => bail!(
                INVALID_PARAMETER_VALUE,
                "format specifies argument 0, but arguments are numbered from 1"
            ),
            Some(position) => Ok(Some(position as usize)),
            None => {
                self.rest = before;
                Ok(None)
            }
        }
    }

    fn argument(&mut self, position: Option<usize>) -> Result<Option<String>> {
        self.next_argument = position.unwrap_or(self.next_argument) + 1;
        printed(self.call, self.next_argument - 1)
    }

    /// Reads and applies `[position][-][width]type`.
    fn specifier(&mut self, out: &mut String) -> Result<()> {
        let position = self.position()?;
        let is_left_aligned = std::iter::from_fn(|| self.eat('-').then_some(())).count() > 0;
        let width = if self.eat('*') {
            let position = self.position()?;
            self.argument(position)?.map_or(Ok(0), |width| parse_int(&width, Type::INT4))?
        } else {
            self.number()?.unwrap_or(0)
        };
        let kind =
            self.rest.chars().next().ok_or_else(|| bad_specifier("unterminated format() type specifier"))?;
        if !matches!(kind, 's' | 'I' | 'L') {
            return Err(bad_specifier(&format!("unrecognized format() type specifier \"{kind}\"")));
        }
        self.eat(kind);
        let text = match (kind, self.argument(position)?) {
            ('I', None) => {
                bail!(NULL_VALUE_NOT_ALLOWED, "null values cannot be formatted as an SQL identifier")
            }
            ('I', Some(name)) => quote_identifier(&name).into_owned(),
            ('L', literal) => literal.map_or_else(|| "NULL".to_owned(), |literal| quote_literal(&literal)),
            (_, text) => text.unwrap_or_default(),
        };
        let padding = (width.abs() - length(&text)).max(0) as usize;
        check_length(out.len() + text.len() + padding)?;
        let padding = " ".repeat(padding);
        out.extend(if is_left_aligned || width < 0 { [text, padding] } else { [padding, text] });
        Ok(())
    }
}
