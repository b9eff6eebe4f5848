//! Functions of text. Positions and lengths count characters.

use std::ops::Range;

use unicode_normalization::UnicodeNormalization;

use super::{ok, overlay_range, rows, substring_range};
use crate::encoding::text::{self, quote_identifier, quote_literal};
use crate::growth::{try_print, try_push};
use crate::regex::{to_lower, to_upper};
use crate::value::{check_length, unpadded};
use crate::{Array, Call, Conversion, Registry, Result, Type, Value, bail, error};

pub(super) fn declare(r: &mut Registry) {
    r.operator("text || text -> text", |c| join(&[c.text(0)?, c.text(1)?]));
    r.function("textcat(text, text) -> text", |c| join(&[c.text(0)?, c.text(1)?]));
    r.operator("text || anynonarray -> text", |c| join(&[c.text(0)?, &cast_to_text(c, 1)?])).stable();
    r.operator("anynonarray || text -> text", |c| join(&[&cast_to_text(c, 0)?, c.text(1)?])).stable();
    for name in ["length", "char_length", "character_length"] {
        r.function(&format!("{name}(text) -> int4"), |c| ok(length(c.text(0)?)));
        r.function(&format!("{name}(bpchar) -> int4"), |c| ok(length(unpadded(c.text(0)?))));
    }
    r.function("octet_length(text) -> int4", |c| ok(c.text(0)?.len() as i64));
    r.function("octet_length(bpchar) -> int4", |c| ok(c.text(0)?.len() as i64));
    r.function("bit_length(text) -> int4", |c| {
        crate::cast::fit_int(Some(c.text(0)?.len() as i64 * 8), c.result)
    });
    r.function("lower(text) -> text", |c| ok(lower(c.text(0)?)));
    r.function("upper(text) -> text", |c| ok(c.text(0)?.chars().map(to_upper).collect::<String>()));
    r.function("initcap(text) -> text", initcap);
    r.function("reverse(text) -> text", |c| ok(c.text(0)?.chars().rev().collect::<String>()));
    r.function("repeat(text, int4) -> text", repeat);
    r.function("replace(text, text, text) -> text", replace);
    r.function("translate(text, text, text) -> text", translate);
    r.function("ascii(text) -> int4", |c| ok(c.text(0)?.chars().next().map_or(0, u32::from)));
    r.function("chr(int4) -> text", chr);
    r.function("unistr(text) -> text", unistr);
    r.function("normalize(text, text = NFC) -> text", |c| ok(normalize(c)?));
    r.function("is_normalized(text, text = NFC) -> bool", |c| ok(normalize(c)? == c.text(0)?));
    r.function("quote_ident(text) -> text", |c| ok(&*quote_identifier(c.text(0)?)));
    r.function("quote_literal(text) -> text", quote_nullable);
    r.function("quote_literal(anyelement) -> text", quote_nullable).stable();
    r.function("quote_nullable(text) -> text", quote_nullable).accepts_null();
    r.function("quote_nullable(anyelement) -> text", quote_nullable).accepts_null().stable();
    declare_parts(r);
}

fn declare_parts(r: &mut Registry) {
    for name in ["substring", "substr"] {
        r.function(&format!("{name}(text, int4) -> text"), substring);
        r.function(&format!("{name}(text, int4, int4) -> text"), substring);
    }
    r.function("left(text, int4) -> text", |c| ok(split(c.text(0)?, c.int(1)?, c.int(1)? >= 0).0));
    r.function("right(text, int4) -> text", |c| ok(split(c.text(0)?, c.int(1)?, c.int(1)? < 0).1));
    r.function("overlay(text, text, int4) -> text", overlay);
    r.function("overlay(text, text, int4, int4) -> text", overlay);
    r.function("position(text, text) -> int4", position);
    r.function("strpos(text, text) -> int4", position);
    r.function("starts_with(text, text) -> bool", |c| ok(c.text(0)?.starts_with(c.text(1)?)));
    r.operator("text ^@ text -> bool", |c| ok(c.text(0)?.starts_with(c.text(1)?)));
    for extra in ["", ", text"] {
        r.function(&format!("btrim(text{extra}) -> text"), |c| ok(c.text(0)?.trim_matches(trimmed(c))));
        r.function(&format!("ltrim(text{extra}) -> text"), |c| ok(c.text(0)?.trim_start_matches(trimmed(c))));
        r.function(&format!("rtrim(text{extra}) -> text"), |c| ok(c.text(0)?.trim_end_matches(trimmed(c))));
        r.function(&format!("lpad(text, int4{extra}) -> text"), |c| {
            pad(c).and_then(|(text, fill)| join(&[&fill, text]))
        });
        r.function(&format!("rpad(text, int4{extra}) -> text"), |c| {
            pad(c).and_then(|(text, fill)| join(&[text, &fill]))
        });
        r.function(&format!("string_to_array(text, text{extra}) -> text[]"), |c| {
            ok(pieces(c)?.map(Array::from))
        })
        .accepts_null();
        r.set_function(&format!("string_to_table(text, text{extra}) -> setof text"), |c| {
            rows(pieces(c)?.unwrap_or_default())
        })
        .accepts_null();
    }
    r.function("split_part(text, text, int4) -> text", split_part);
    r.function("parse_ident(str text, strict bool = true) -> text[]", parse_ident);
}

pub(super) fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

pub(super) fn lower(text: &str) -> String {
    if text.is_ascii() { text.to_ascii_lowercase() } else { text.chars().map(to_lower).collect() }
}

/// Where character `index` starts, or the end.
pub(super) fn byte_offset(text: &str, index: usize) -> usize {
    if index >= text.len() {
        text.len()
    } else {
        text.char_indices().nth(index).map_or(text.len(), |found| found.0)
    }
}

fn characters(text: &str, range: Range<usize>) -> &str {
    let rest = &text[byte_offset(text, range.start)..];
    &rest[..byte_offset(rest, range.len())]
}

fn join(parts: &[&str]) -> Result<Value> {
    check_length(parts.iter().map(|part| part.len()).sum())?;
    ok(parts.concat())
}

fn cast_to_text(call: &Call, index: usize) -> Result<String> {
    let text = Conversion::new(call.types[index], Type::TEXT, true, call.env)?
        .apply(call.args[index].clone(), call.env)?;
    text::to_string(&text, Type::TEXT, call.env)
}

fn quote_nullable(call: &Call) -> Result<Value> {
    if call.args[0].is_null() { ok("NULL") } else { ok(quote_literal(&cast_to_text(call, 0)?)) }
}

fn substring(call: &Call) -> Result<Value> {
    ok(characters(call.text(0)?, substring_range(call.int(1)?, call.optional_int(2))?))
}

/// Splits at `|count|` characters from the start or from the end.
fn split(text: &str, count: i64, from_start: bool) -> (&str, &str) {
    text.split_at(byte_offset(
        text,
        if from_start { count.abs() } else { (length(text) - count.abs()).max(0) } as usize,
    ))
}

fn overlay(call: &Call) -> Result<Value> {
    let (text, inserted) = (call.text(0)?, call.text(1)?);
    let (stop, resume) =
        overlay_range(call.int(2)?, call.optional_int(3).unwrap_or_else(|| length(inserted)))?;
    join(&[&text[..byte_offset(text, stop)], inserted, &text[byte_offset(text, resume)..]])
}

fn position(call: &Call) -> Result<Value> {
    let text = call.text(0)?;
    ok(text.find(call.text(1)?).map_or(0, |offset| length(&text[..offset]) + 1))
}

fn trimmed<'a>(call: &Call<'a>) -> impl Fn(char) -> bool + use<'a> {
    const MAX_SEARCHED_BYTES: usize = 64;
    let set = call.optional_text(1).unwrap_or(" ");
    let hashed = (set.len() > MAX_SEARCHED_BYTES).then(|| set.chars().collect::<rustc_hash::FxHashSet<_>>());
    move |character| hashed.as_ref().map_or_else(|| set.contains(character), |set| set.contains(&character))
}

/// The text, cut to the wanted length, and the fill that makes up the rest.
fn pad<'a>(call: &Call<'a>) -> Result<(&'a str, String)> {
    let wanted = call.int(1)?.max(0) as usize;
    check_length(wanted * 4)?;
    let text = characters(call.text(0)?, 0..wanted);
    Ok((
        text,
        call.optional_text(2).unwrap_or(" ").chars().cycle().take(wanted - length(text) as usize).collect(),
    ))
}

fn initcap(call: &Call) -> Result<Value> {
    let mut in_word = false;
    let convert = |character: char| match std::mem::replace(&mut in_word, character.is_alphanumeric()) {
        true => to_lower(character),
        false => to_upper(character),
    };
    ok(call.text(0)?.chars().map(convert).collect::<String>())
}

fn repeat(call: &Call) -> Result<Value> {
    let (text, count) = (call.text(0)?, call.int(1)?.max(0) as usize);
    check_length(text.len() * count)?;
    ok(text.repeat(count))
}

fn replace(call: &Call) -> Result<Value> {
    let (text, old, new) = (call.text(0)?, call.text(1)?, call.text(2)?);
    if old.is_empty() {
        return ok(text);
    }
    if new.len() > old.len() {
        check_length(text.len() + text.matches(old).count() * (new.len() - old.len()))?;
    }
    ok(text.replace(old, new))
}

fn translate(call: &Call) -> Result<Value> {
    let mut replacements = call.text(2)?.chars();
    let mut table = rustc_hash::FxHashMap::default();
    for character in call.text(1)?.chars() {
        table.entry(character).or_insert(replacements.next());
    }
    join(&[&call
        .text(0)?
        .chars()
        .filter_map(|c| table.get(&c).copied().unwrap_or(Some(c)))
        .collect::<String>()])
}

fn chr(call: &Call) -> Result<Value> {
    match call.int(0)? {
        ..0 => bail!(INVALID_PARAMETER_VALUE, "character number must be positive"),
        0 => bail!(PROGRAM_LIMIT_EXCEEDED, "null character not permitted"),
        code => match char::from_u32(code as u32) {
            Some(character) => ok(character.to_string()),
            None => bail!(PROGRAM_LIMIT_EXCEEDED, "requested character not valid for encoding: {code}"),
        },
    }
}

fn unistr(call: &Call) -> Result<Value> {
    let (mut rest, mut units) = (call.text(0)?, Vec::new());
    while let Some((plain, escape)) = rest.split_once('\\') {
        units.extend(plain.encode_utf16());
        let (skipped, digits) = match escape.as_bytes().first() {
            Some(b'\\') => (1, 0),
            Some(b'u') => (1, 4),
            Some(b'+') => (1, 6),
            Some(b'U') => (1, 8),
            _ => (0, 4),
        };
        let hex = escape
            .get(skipped..skipped + digits)
            .filter(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()));
        let hex = hex.ok_or_else(|| {
            error!(SYNTAX_ERROR, "invalid Unicode escape")
                .with_hint("Unicode escapes must be \\XXXX, \\+XXXXXX, \\uXXXX, or \\UXXXXXXXX.")
        })?;
        let code = u32::from_str_radix(hex, 16).unwrap_or('\\'.into());
        match (code, char::from_u32(code)) {
            (1..=0xFFFF, _) => units.push(code as u16),
            (1.., Some(character)) => units.extend_from_slice(character.encode_utf16(&mut [0; 2])),
            _ => bail!(INVALID_PARAMETER_VALUE, "invalid Unicode code point: {code:04X}"),
        }
        rest = &escape[skipped + digits..];
    }
    units.extend(rest.encode_utf16());
    ok(String::from_utf16(&units).map_err(|_| error!(SYNTAX_ERROR, "invalid Unicode surrogate pair"))?)
}

fn normalize(call: &Call) -> Result<String> {
    let (text, form) = (call.text(0)?, call.text(1)?);
    match form.to_ascii_uppercase().as_str() {
        "NFC" => try_print(text.nfc()),
        "NFD" => try_print(text.nfd()),
        "NFKC" => try_print(text.nfkc()),
        "NFKD" => try_print(text.nfkd()),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid normalization form: {form}"),
    }
}

/// Splits at a delimiter, or between characters if that is NULL.
fn pieces(call: &Call) -> Result<Option<Vec<Value>>> {
    let Some(text) = call.optional_text(0) else { return Ok(None) };
    let pieces: Box<dyn Iterator<Item = &str>> = match call.optional_text(1) {
        _ if text.is_empty() => Box::new(std::iter::empty()),
        None => Box::new(text.split_inclusive(|_| true)),
        Some("") => Box::new(std::iter::once(text)),
        Some(delimiter) => Box::new(text.split(delimiter)),
    };
    let null = call.optional_text(2);
    crate::array::collect_bounded(pieces.map(|piece| Some(piece).filter(|_| Some(piece) != null).into()))
        .map(Some)
}

fn split_part(call: &Call) -> Result<Value> {
    let (text, delimiter, position) = (call.text(0)?, call.text(1)?, call.int(2)?);
    let index = match position {
        0 => bail!(INVALID_PARAMETER_VALUE, "field position must not be zero"),
        _ if delimiter.is_empty() => return ok(if position.abs() == 1 { text } else { "" }),
        1.. => position - 1,
        _ => text.split(delimiter).count() as i64 + position,
    };
    ok(usize::try_from(index).ok().and_then(|index| text.split(delimiter).nth(index)).unwrap_or(""))
}

fn parse_ident(call: &Call) -> Result<Value> {
    let input = call.text(0)?;
    let invalid = || error!(INVALID_PARAMETER_VALUE, "string is not a valid identifier: \"{input}\"");
    let (mut rest, mut names) = (input, Vec::new());
    loop {
        rest = rest.trim_start_matches(text::is_space);
        let mut name = String::new();
        if rest.starts_with('"') {
            while let Some(quoted) = rest.strip_prefix('"') {
                let (part, after) = quoted.split_once('"').ok_or_else(invalid)?;
                name += &quoted[..part.len() + usize::from(after.starts_with('"'))];
                rest = after;
            }
        } else if !rest.starts_with(|first: char| first.is_ascii_digit() || first == '$') {
            let end = rest
                .find(|c: char| c.is_ascii() && !c.is_ascii_alphanumeric() && !matches!(c, '_' | '$'))
                .unwrap_or(rest.len());
            (name, rest) = (rest[..end].to_ascii_lowercase(), &rest[end..]);
        }
        try_push(&mut names, Value::from(Some(name).filter(|name| !name.is_empty()).ok_or_else(invalid)?))?;
        rest = rest.trim_start_matches(text::is_space);
        match rest.strip_prefix('.') {
            Some(after) => rest = after,
            None if rest.is_empty() || !call.bool(1)? => return ok(Array::from(names)),
            None => return Err(invalid()),
        }
    }
}
