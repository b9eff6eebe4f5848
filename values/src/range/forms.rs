//! The text, binary, row and key forms of ranges and multiranges.

use std::cmp::Ordering;

use super::spans::Cut;
use super::{Multirange, Range, RangeTypes, flag};
use crate::encoding::binary::{self, take, take_array};
use crate::encoding::containers::quote_from;
use crate::encoding::hash::{hash_integer, hash_value};
use crate::encoding::key::{self, Order};
use crate::encoding::row;
use crate::encoding::text::{self, is_space};
use crate::value::check_length;
use crate::{Datum, Environment, Error, Result, Type, Value, error};

/// What is left of a literal.
struct Literal<'a> {
    whole: &'a str,
    rest: &'a str,
    noun: &'static str,
}

impl<'a> Literal<'a> {
    fn new(whole: &'a str, noun: &'static str) -> Self {
        Literal { whole, rest: whole, noun }
    }

    fn malformed(&self, detail: &str) -> Error {
        error!(INVALID_TEXT_REPRESENTATION, "malformed {} literal: \"{}\"", self.noun, self.whole)
            .with_detail(detail)
    }

    fn skip_space(&mut self) -> &mut Self {
        self.rest = self.rest.trim_start_matches(is_space);
        self
    }

    fn eat(&mut self, word: &str) -> bool {
        let split =
            self.rest.split_at_checked(word.len()).filter(|(head, _)| head.eq_ignore_ascii_case(word));
        split.map(|(_, rest)| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Result<char> {
        let next = self.rest.chars().next().ok_or_else(|| self.malformed("Unexpected end of input."))?;
        self.rest = &self.rest[next.len_utf8()..];
        Ok(next)
    }

    /// A bound's text, without its quotes. `None` if there is no bound.
    fn bound(&mut self) -> Result<Option<String>> {
        let (mut bound, mut is_quoted) = (None::<String>, false);
        while is_quoted || !self.rest.starts_with([',', ')', ']']) {
            let bound = bound.get_or_insert_default();
            match self.next()? {
                '\\' => bound.push(self.next()?),
                '"' if is_quoted && self.eat("\"") => bound.push('"'),
                '"' => is_quoted = !is_quoted,
                character => bound.push(character),
            }
        }
        Ok(bound)
    }

    fn range(&mut self, types: RangeTypes, env: &dyn Environment) -> Result<Range> {
        if self.skip_space().eat("empty") {
            return Ok(Range::EMPTY);
        }
        let includes_lower = self.eat("[");
        if !includes_lower && !self.eat("(") {
            return Err(self.malformed("Missing left parenthesis or bracket."));
        }
        let lower = self.bound()?;
        if !self.eat(",") {
            return Err(self.malformed("Missing comma after lower bound."));
        }
        let upper = self.bound()?;
        let includes_upper = self.eat("]");
        if !includes_upper && !self.eat(")") {
            return Err(self.malformed("Too many commas."));
        }
        if self.noun == "range" {
            self.end("Junk after right parenthesis or bracket.")?;
        }
        let value = |bound: Option<String>| {
            bound.map_or(Ok(Value::Null), |bound| text::parse(&bound, Type::new(types.subtype), env))
        };
        Range::new(types, [value(lower)?, value(upper)?], [includes_lower, includes_upper])
    }

    fn end(&mut self, detail: &str) -> Result<()> {
        if self.skip_space().rest.is_empty() { Ok(()) } else { Err(self.malformed(detail)) }
    }
}

fn print_bound(bound: &Value, subtype: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len();
    text::write(bound, subtype, env, out)?;
    let is_special = |byte: &u8| b"\"\\()[],".contains(byte) || is_space(char::from(*byte));
    if !bound.is_null() && (out.len() == start || out[start..].iter().any(is_special)) {
        check_length(2 * out.len())?;
        quote_from(start, true, out)?;
    }
    Ok(())
}

/// Reads a binary value that follows its length.
fn receive_part(bytes: &mut &[u8], ty: Type, env: &dyn Environment) -> Result<Value> {
    let length = u32::from_be_bytes(take_array(bytes)?);
    binary::parse(take(bytes, length as usize)?, ty, env)
}

fn send_part(part: &Value, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    let start = out.len() + 4;
    out.resize(start, 0);
    binary::write(part, ty, env, out)?;
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

impl Datum for Range {
    const TAG: u32 = 3904;

    fn parse(text: &str, ty: Type, env: &dyn Environment) -> Result<Self> {
        let mut literal = Literal::new(text, "range");
        let range = literal.range(RangeTypes::required(ty, env)?, env)?;
        literal.end("Junk after \"empty\" key word.").map(|()| range)
    }

    fn print(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        if self.is_empty() {
            out.extend(b"empty");
            return Ok(());
        }
        let subtype = RangeTypes::of(ty, env).map_or(Type::UNKNOWN, |types| Type::new(types.subtype));
        let [includes_lower, includes_upper] = self.inclusive();
        out.push(if includes_lower { b'[' } else { b'(' });
        print_bound(&self.bounds[0], subtype, env, out)?;
        out.push(b',');
        print_bound(&self.bounds[1], subtype, env, out)?;
        out.push(if includes_upper { b']' } else { b')' });
        Ok(())
    }

    fn receive(bytes: &mut &[u8], ty: Type, env: &dyn Environment) -> Result<Self> {
        let (types, [flags]) = (RangeTypes::required(ty, env)?, take_array::<1>(bytes)?);
        if flags & flag::EMPTY != 0 {
            return Ok(Range::EMPTY);
        }
        let mut bound = |end: u8| match flags & flag::INFINITE << end {
            0 => receive_part(bytes, Type::new(types.subtype), env),
            _ => Ok(Value::Null),
        };
        Range::new(types, [bound(0)?, bound(1)?], [0, 1].map(|end| flags & flag::INCLUSIVE << end != 0))
    }

    fn send(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let subtype = Type::new(RangeTypes::required(ty, env)?.subtype);
        out.push(self.flags);
        self.bounds
            .iter()
            .filter(|bound| !bound.is_null())
            .try_for_each(|bound| send_part(bound, subtype, env, out))
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.push(self.flags);
        self.bounds.iter().for_each(|bound| row::write(bound, out));
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        let (&flags, bounds) = bytes.split_first()?;
        let mut reader = row::Reader::new(bounds);
        Some(Range { flags, bounds: [reader.read().ok()??, reader.read().ok()??] })
    }

    fn key(&self, out: &mut Vec<u8>) {
        for cut in self.span().into_iter().flat_map(|span| [span.lower, span.upper]) {
            match cut {
                Cut::Lowest => out.push(0),
                Cut::At(value, side) => {
                    out.push(1);
                    key::write(value, Order::ASCENDING, out);
                    out.push(side as u8);
                }
                Cut::Highest => out.push(2),
            }
        }
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.span().cmp(&other.span())
    }

    fn partition_hash(&self, seed: u64) -> u64 {
        let [lower, upper] =
            self.bounds.each_ref().map(|end| if end.is_null() { 0 } else { hash_value(end, seed) });
        let mixed = hash_integer(self.flags.into(), seed) ^ lower;
        let rotated = |half: u64| u64::from((half as u32).rotate_left(1));
        (rotated(mixed >> 32) << 32 | rotated(mixed)) ^ upper
    }

    fn parts(&self) -> &[Value] {
        &self.bounds
    }
}

impl Datum for Multirange {
    const TAG: u32 = 4451;

    fn parse(text: &str, ty: Type, env: &dyn Environment) -> Result<Self> {
        let (types, mut literal) = (RangeTypes::required(ty, env)?, Literal::new(text, "multirange"));
        if !literal.skip_space().eat("{") {
            return Err(literal.malformed("Missing left brace."));
        }
        let mut ranges = Vec::new();
        while !literal.skip_space().eat("}") {
            if !ranges.is_empty() && !literal.eat(",") {
                return Err(literal.malformed("Expected comma or end of multirange."));
            }
            crate::growth::try_push(&mut ranges, literal.range(types, env)?)?;
        }
        literal.end("Junk after closing right brace.")?;
        Multirange::new(ranges.iter().filter_map(Range::span))
    }

    fn print(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.push(b'{');
        for (index, range) in self.ranges().enumerate() {
            out.extend((index > 0).then_some(b','));
            range.print(ty, env, out)?;
        }
        out.push(b'}');
        Ok(())
    }

    fn receive(bytes: &mut &[u8], ty: Type, env: &dyn Environment) -> Result<Self> {
        let range_type = Type::new(RangeTypes::required(ty, env)?.range);
        let count = u32::from_be_bytes(take_array(bytes)?);
        let ranges = (0..count).map(|_| receive_part(bytes, range_type, env)).collect::<Result<Vec<_>>>()?;
        Multirange::new(ranges.iter().filter_map(Value::as_custom).filter_map(Range::span))
    }

    fn send(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let range_type = Type::new(RangeTypes::required(ty, env)?.range);
        out.extend((self.0.len() as u32).to_be_bytes());
        self.0.iter().try_for_each(|range| send_part(range, range_type, env, out))
    }

    fn store(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|range| row::write(range, out));
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        row::decode(bytes).ok().map(Multirange)
    }

    fn key(&self, out: &mut Vec<u8>) {
        self.ranges().for_each(|range| range.key(out));
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }

    fn partition_hash(&self, seed: u64) -> u64 {
        self.ranges()
            .fold(1, |hash: u64, range| hash.wrapping_mul(31).wrapping_add(range.partition_hash(seed)))
    }

    fn parts(&self) -> &[Value] {
        &self.0
    }
}
