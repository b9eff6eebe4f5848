//! The text forms of arrays and records.

use std::sync::Arc;

use super::scalars::parse_int;
use super::text::{self, display, is_space, null_of, trim_space};
use crate::array::check_dimension_count;
use crate::growth::{try_collect, try_push};
use crate::value::check_length;
use crate::{Array, Dimension, Environment, Error, Record, Result, RowType, Type, Value, bail, error};

pub(super) fn parse_vector(text: &str, element: Type) -> Result<Array> {
    let numbers = text
        .split(is_space)
        .filter(|word| !word.is_empty())
        .map(|word| parse_int(word, element).map(Value::Int));
    Ok(Array::vector(try_collect(numbers)?))
}

pub(super) fn parse_array(input: &str, element: Type, env: &dyn Environment) -> Result<Array> {
    let mut parser = ArrayParser {
        input,
        rest: input,
        delimiter: element.delimiter(env),
        lengths: Vec::new(),
        depth_of_items: None,
        items: Vec::new(),
    };
    let declared = parser.bounds()?;
    if !parser.eat('{') {
        return Err(parser.malformed(match declared.is_empty() {
            true => "Array value must start with \"{\" or dimension information.",
            false => "Array contents must start with \"{\".",
        }));
    }
    parser.list(0)?;
    if !trim_space(parser.rest).is_empty() {
        return Err(parser.malformed("Junk after closing right brace."));
    }
    let found = parser.lengths.iter().map(|length| Dimension { length: length.unwrap_or(0), lower: 1 });
    if !declared.is_empty() && !declared.iter().map(|d| d.length).eq(found.clone().map(|d| d.length)) {
        return Err(parser.malformed("Specified array dimensions do not match array contents."));
    }
    let dimensions = if declared.is_empty() { found.collect() } else { declared };
    let elements = parser.items.iter().map(|item| parse_item(item.as_deref(), element, env));
    Array::new(&dimensions, try_collect(elements)?)
}

fn parse_item(item: Option<&str>, ty: Type, env: &dyn Environment) -> Result<Value> {
    item.map_or_else(|| null_of(ty, env), |item| text::parse(item, ty, env))
}

struct ArrayParser<'a> {
    input: &'a str,
    rest: &'a str,
    delimiter: char,
    /// The length of the lists at each depth, once one has ended.
    lengths: Vec<Option<i32>>,
    depth_of_items: Option<usize>,
    items: Vec<Option<String>>,
}

impl ArrayParser<'_> {
    fn malformed(&self, detail: &str) -> Error {
        error!(INVALID_TEXT_REPRESENTATION, "malformed array literal: \"{}\"", self.input).with_detail(detail)
    }

    fn unexpected(&self) -> Error {
        match self.rest.chars().next() {
            None => self.malformed("Unexpected end of input."),
            Some(special @ ('{' | '}' | ',' | '\\')) => {
                self.malformed(&format!("Unexpected \"{special}\" character."))
            }
            Some(_) => self.malformed("Unexpected array element."),
        }
    }

    fn ragged(&self) -> Error {
        self.malformed("Multidimensional arrays must have sub-arrays with matching dimensions.")
    }

    fn eat(&mut self, wanted: char) -> bool {
        self.rest = self.rest.trim_start_matches(is_space);
        self.rest.strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }

    /// Reads a prefix such as `[0:2][3]=`.
    fn bounds(&mut self) -> Result<Vec<Dimension>> {
        let mut dimensions = Vec::new();
        while self.eat('[') {
            check_dimension_count(dimensions.len() + 1)?;
            let (bounds, rest) = self
                .rest
                .split_once(']')
                .ok_or_else(|| self.malformed("Missing \"]\" after array dimensions."))?;
            let (lower, upper) = bounds.split_once(':').unwrap_or(("1", bounds));
            let (Ok(lower), Ok(upper)) = (lower.parse::<i32>(), upper.parse::<i32>()) else {
                return Err(self.malformed("Missing array dimension value."));
            };
            if upper < lower {
                bail!(ARRAY_SUBSCRIPT_ERROR, "upper bound cannot be less than lower bound");
            }
            dimensions.push(Dimension { length: upper.saturating_sub(lower).saturating_add(1), lower });
            self.rest = rest;
        }
        if !dimensions.is_empty() && !self.eat('=') {
            return Err(self.malformed("Missing \"=\" after array dimensions."));
        }
        Ok(dimensions)
    }

    /// Reads a list whose opening brace has been taken.
    fn list(&mut self, depth: usize) -> Result<()> {
        check_dimension_count(depth + 1)?;
        self.lengths.resize(self.lengths.len().max(depth + 1), None);
        let mut length = 0;
        while !self.eat('}') {
            if length > 0 && !self.eat(self.delimiter) {
                return Err(self.unexpected());
            }
            if self.eat('{') {
                self.list(depth + 1)?;
            } else {
                let item = self.item()?;
                try_push(&mut self.items, item)?;
                Array::check_count(self.items.len())?;
                self.depth_of_items.get_or_insert(depth);
                if self.depth_of_items != Some(depth) {
                    return Err(self.ragged());
                }
            }
            length += 1;
        }
        if length == 0 && depth > 0 {
            return Err(self.malformed("Unexpected \"}\" character."));
        }
        let is_too_deep = self.depth_of_items.is_some_and(|depth| depth + 1 != self.lengths.len());
        if *self.lengths[depth].get_or_insert(length) != length || is_too_deep {
            return Err(self.ragged());
        }
        Ok(())
    }

    fn item(&mut self) -> Result<Option<String>> {
        let quoted = self.eat('"');
        let (mut item, mut significant, mut escaped) = (String::new(), 0, false);
        loop {
            let mut characters = self.rest.chars();
            match characters.next() {
                Some('\\') => {
                    item.extend(characters.next());
                    (significant, escaped) = (item.len(), true);
                }
                Some('"') if quoted => {
                    self.rest = characters.as_str();
                    return Ok(Some(item));
                }
                Some(end) if !quoted && significant > 0 && (end == self.delimiter || end == '}') => break,
                Some(character) if quoted || !['"', '{', '}', self.delimiter].contains(&character) => {
                    item.push(character);
                    significant = if is_space(character) { significant } else { item.len() };
                }
                _ => return Err(self.unexpected()),
            }
            self.rest = characters.as_str();
        }
        item.truncate(significant);
        Ok((escaped || !item.eq_ignore_ascii_case("null")).then_some(item))
    }
}

pub(super) fn write_array(array: &Array, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    let element = ty.element(env).unwrap_or(Type::UNKNOWN);
    if matches!(ty, Type::INT2VECTOR | Type::OIDVECTOR) {
        for (index, value) in array.elements().iter().enumerate() {
            out.extend((index > 0).then_some(b' '));
            text::write(value, element, env, out)?;
        }
        return Ok(());
    }
    if array.dimensions().iter().any(|dimension| dimension.lower != 1) {
        display(&format_args!("{}=", array.bounds_text()), out);
    }
    write_list(array.elements(), array.dimensions(), element, env, out)
}

fn write_list(
    values: &[Value],
    dimensions: &[Dimension],
    ty: Type,
    env: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    let delimiter = ty.delimiter(env) as u8;
    out.push(b'{');
    if let Some((outer, inner)) = dimensions.split_first() {
        for (index, chunk) in values.chunks(values.len() / outer.length as usize).enumerate() {
            out.extend((index > 0).then_some(delimiter));
            match chunk {
                _ if !inner.is_empty() => write_list(chunk, inner, ty, env, out)?,
                [Value::Null] => out.extend(b"NULL"),
                _ => write_item(&chunk[0], ty, Some(delimiter), env, out)?,
            }
        }
    }
    out.push(b'}');
    Ok(())
}

/// Writes an element or a field, in quotes if it could be misread.
fn write_item(
    value: &Value,
    ty: Type,
    array_delimiter: Option<u8>,
    env: &dyn Environment,
    out: &mut Vec<u8>,
) -> Result<()> {
    let start = out.len();
    text::write(value, ty, env, out)?;
    check_length(out.len())?;
    let item = &out[start..];
    let in_record = array_delimiter.is_none();
    let specials = array_delimiter.map_or(*b"\"\\,()", |delimiter| [b'"', b'\\', delimiter, b'{', b'}']);
    if item.is_empty()
        || !in_record && item.eq_ignore_ascii_case(b"null")
        || item.iter().any(|byte| specials.contains(byte) || is_space(char::from(*byte)))
    {
        quote_from(start, in_record, out)?;
    }
    Ok(())
}

/// Puts the end of `out` in quotes. A quote or backslash within is doubled, or else follows a backslash.
pub(crate) fn quote_from(start: usize, doubles: bool, out: &mut Vec<u8>) -> Result<()> {
    // Each level of nesting can double the quotes and backslashes.
    check_length(2 * (out.len() - start))?;
    let item = out.split_off(start);
    out.push(b'"');
    for byte in item {
        out.extend(matches!(byte, b'"' | b'\\').then_some(if doubles { byte } else { b'\\' }));
        out.push(byte);
    }
    out.push(b'"');
    Ok(())
}

pub(super) fn write_record(record: &Record, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    out.push(b'(');
    for (index, (field, value)) in record.shape.fields.iter().zip(&record.values).enumerate() {
        out.extend((index > 0).then_some(b','));
        if !value.is_null() {
            write_item(value, field.ty, None, env, out)?;
        }
    }
    out.push(b')');
    Ok(())
}

pub(super) fn parse_record(input: &str, shape: &Arc<RowType>, env: &dyn Environment) -> Result<Record> {
    let malformed = |detail: &str| {
        error!(INVALID_TEXT_REPRESENTATION, "malformed record literal: \"{input}\"").with_detail(detail)
    };
    let mut characters = input.trim_start_matches(is_space).chars().peekable();
    characters.next_if_eq(&'(').ok_or_else(|| malformed("Missing left parenthesis."))?;
    let mut values = Vec::with_capacity(shape.fields.len());
    for field in &shape.fields {
        if !values.is_empty() {
            characters.next_if_eq(&',').ok_or_else(|| malformed("Too few columns."))?;
        }
        let (mut item, mut quoted) = (None::<String>, false);
        while quoted || !matches!(characters.peek(), Some(',' | ')')) {
            let item = item.get_or_insert_default();
            match characters.next().ok_or_else(|| malformed("Unexpected end of input."))? {
                '\\' => item.extend(characters.next()),
                '"' if quoted && characters.next_if_eq(&'"').is_some() => item.push('"'),
                '"' => quoted = !quoted,
                character => item.push(character),
            }
        }
        try_push(&mut values, parse_item(item.as_deref(), field.ty, env)?)?;
    }
    characters.next_if_eq(&')').ok_or_else(|| malformed("Too many columns."))?;
    if !characters.all(is_space) {
        return Err(malformed("Junk after right parenthesis."));
    }
    Ok(Record { shape: shape.clone(), values })
}
