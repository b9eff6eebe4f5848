//! The operators and functions of regular expressions.

use std::ops::Range;
use std::sync::Arc;

use super::like::{declare_operators, similar_to_regex};
use super::strings::{byte_offset, length};
use super::{ok, rows};
use crate::array::collect_bounded;
use crate::growth::try_push;
use crate::regex::{Captures, Options, Regex};
use crate::registry::ScalarFn;
use crate::value::check_length;
use crate::{Array, Call, Error, Registry, Result, Value, bail, error};

const OPERATORS: [(&str, ScalarFn); 4] = [
    ("~", |c| ok(is_match(c, false)?)),
    ("!~", |c| ok(!is_match(c, false)?)),
    ("~*", |c| ok(is_match(c, true)?)),
    ("!~*", |c| ok(!is_match(c, true)?)),
];

pub(super) fn declare(r: &mut Registry) {
    declare_operators(r, &OPERATORS);
    r.function("substring(text, text) -> text", |c| substring(c, c.text(1)?));
    r.function("substring(text, text, text) -> text", |c| {
        substring(c, &similar_to_regex(c.text(1)?, c.text(2)?)?)
    });
    for flags in ["", ", text"] {
        r.function(&format!("regexp_like(text, text{flags}) -> bool"), |c| {
            ok(compile(c, 2, Some("regexp_like"))?.0.is_match(c.text(0)?, c.env)?)
        });
        r.function(&format!("regexp_match(text, text{flags}) -> text[]"), |c| {
            ok(matches(c, Some("regexp_match"))?.pop())
        });
        r.set_function(&format!("regexp_matches(text, text{flags}) -> setof text[]"), |c| {
            rows(matches(c, None)?)
        });
        r.function(&format!("regexp_split_to_array(text, text{flags}) -> text[]"), |c| {
            ok(Array::from(split(c, "regexp_split_to_array")?))
        });
        r.set_function(&format!("regexp_split_to_table(text, text{flags}) -> setof text"), |c| {
            rows(split(c, "regexp_split_to_table")?)
        });
    }
    r.function("regexp_replace(text, text, text, text) -> text", |c| replace(c, 0, None, 3));
    let with_optional: [(&str, &[&str], &str, ScalarFn); 4] = [
        ("regexp_replace(text, text, text", &["int4", "int4", "text"], "text", replace_from),
        ("regexp_count(text, text", &["int4", "text"], "int4", count),
        ("regexp_instr(text, text", &["int4", "int4", "int4", "text", "int4"], "int4", instr),
        ("regexp_substr(text, text", &["int4", "int4", "text", "int4"], "text", substr),
    ];
    for (head, optional, result, body) in with_optional {
        for count in 0..=optional.len() {
            r.function(&format!("{}) -> {result}", [&[head], &optional[..count]].concat().join(", ")), body);
        }
    }
}

fn is_match(call: &Call, ignore_case: bool) -> Result<bool> {
    Regex::cached(call.text(1)?, Options { ignore_case, ..Options::default() })?
        .is_match(call.text(0)?, call.env)
}

/// Compiles the second argument, and tells whether its flags include `g`, which the named function refuses.
fn compile(call: &Call, flags_index: usize, refusing_global: Option<&str>) -> Result<(Arc<Regex>, bool)> {
    let (flags, mut options) = (call.optional_text(flags_index).unwrap_or(""), Options::default());
    if let Some(bad) = flags.chars().find(|&flag| flag != 'g' && !options.set(flag)) {
        bail!(INVALID_PARAMETER_VALUE, "invalid regular expression option: \"{bad}\"");
    }
    if let Some(name) = refusing_global.filter(|_| flags.contains('g')) {
        bail!(INVALID_PARAMETER_VALUE, "{name}() does not support the \"global\" option");
    }
    Ok((Regex::cached(call.text(1)?, options)?, flags.contains('g')))
}

/// Visits the matches in the first argument from character `start` on, while `visit` asks for more.
fn each_match(
    call: &Call,
    regex: &Regex,
    start: usize,
    visit: &mut dyn FnMut(Range<usize>, Captures) -> Result<bool>,
) -> Result<()> {
    let text = call.text(0)?;
    let mut from = Some(byte_offset(text, start)).filter(|_| start == 0 || start as i64 <= length(text));
    while let Some(captures) = from.map(|from| regex.find(text, from, call.env)).transpose()?.flatten() {
        let whole = captures[0].clone().unwrap_or_default();
        from = if whole.is_empty() {
            text[whole.end..].chars().next().map(|next| whole.end + next.len_utf8())
        } else {
            Some(whole.end)
        };
        if !visit(whole, captures)? {
            break;
        }
        call.env.check_interrupts()?;
    }
    Ok(())
}

fn substring(call: &Call, pattern: &str) -> Result<Value> {
    let (text, regex) = (call.text(0)?, Regex::cached(pattern, Options::default())?);
    ok(regex
        .find(text, 0, call.env)?
        .and_then(|mut captures| captures.swap_remove(regex.groups().min(1)))
        .map(|range| &text[range]))
}

/// For each match, an array of its groups, or of the whole if there are none.
fn matches(call: &Call, refusing_global: Option<&str>) -> Result<Vec<Value>> {
    let (text, (regex, global), mut found) = (call.text(0)?, compile(call, 2, refusing_global)?, Vec::new());
    each_match(call, &regex, 0, &mut |_, captures| {
        let groups = captures.into_iter().skip(regex.groups().min(1));
        let groups = collect_bounded(groups.map(|group| group.map(|range| &text[range]).into()))?;
        try_push(&mut found, Array::from(groups).into())?;
        Array::check_count(found.len()).map(|()| global)
    })?;
    Ok(found)
}

/// Empty matches at either end, or just after another match, do not split.
fn split(call: &Call, name: &str) -> Result<Vec<Value>> {
    let (text, (regex, _)) = (call.text(0)?, compile(call, 2, Some(name))?);
    let (mut pieces, mut start) = (Vec::new(), 0);
    each_match(call, &regex, 0, &mut |whole, _| {
        if whole.start < text.len() && whole.end > start {
            try_push(&mut pieces, &text[start..whole.start])?;
            start = whole.end;
        }
        Array::check_count(pieces.len()).map(|()| true)
    })?;
    collect_bounded(pieces.into_iter().chain([&text[start..]]).map(Value::from))
}

fn bad_parameter(name: &str, value: i64) -> Error {
    error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{name}\": {value}")
}

/// An optional argument that defaults to its least value.
fn parameter(call: &Call, index: usize, name: &str, least: i64) -> Result<usize> {
    let value = call.optional_int(index).unwrap_or(least);
    if value < least { Err(bad_parameter(name, value)) } else { Ok(value as usize) }
}

fn replace_from(call: &Call) -> Result<Value> {
    let (start, occurrence) = (parameter(call, 3, "start", 1)?, parameter(call, 4, "n", 0)?);
    replace(call, start - 1, (call.args.len() > 4).then_some(occurrence), 5)
}

/// Replaces one occurrence, counted from 1, or all of them if that is 0.
fn replace(call: &Call, start: usize, occurrence: Option<usize>, flags_index: usize) -> Result<Value> {
    let (text, template, (regex, global)) = (call.text(0)?, call.text(2)?, compile(call, flags_index, None)?);
    let occurrence = occurrence.unwrap_or(usize::from(!global));
    let (mut out, mut copied, mut seen) = (String::new(), 0, 0);
    each_match(call, &regex, start, &mut |whole, captures| {
        seen += 1;
        if seen < occurrence {
            return Ok(true);
        }
        out += &text[copied..whole.start];
        copied = whole.end;
        let mut characters = template.chars().peekable();
        while let Some(character) = characters.next() {
            match characters.next_if(|next| character == '\\' && matches!(next, '1'..='9' | '&' | '\\')) {
                None | Some('\\') => out.push(character),
                Some(group) => {
                    out += captures
                        .get(group.to_digit(10).unwrap_or(0) as usize)
                        .cloned()
                        .flatten()
                        .map_or("", |range| &text[range])
                }
            }
            check_length(out.len())?;
        }
        Ok(occurrence == 0)
    })?;
    ok(out + &text[copied..])
}

fn count(call: &Call) -> Result<Value> {
    let (start, (regex, _), mut count) =
        (parameter(call, 2, "start", 1)?, compile(call, 3, Some("regexp_count"))?, 0);
    each_match(call, &regex, start - 1, &mut |_, _| {
        count += 1;
        Ok(true)
    })?;
    ok(count)
}

/// Where the wanted group of the wanted occurrence lies.
fn locate(call: &Call, flags_index: usize, name: &str) -> Result<Option<Range<usize>>> {
    let (start, mut remaining) = (parameter(call, 2, "start", 1)?, parameter(call, 3, "n", 1)?);
    let (group, (regex, _)) =
        (parameter(call, flags_index + 1, "subexpr", 0)?, compile(call, flags_index, Some(name))?);
    let group = if group == 1 && regex.groups() == 0 { 0 } else { group };
    let mut found = None;
    each_match(call, &regex, start - 1, &mut |_, captures| {
        remaining -= 1;
        found = captures.get(group).cloned().flatten().filter(|_| remaining == 0);
        Ok(remaining > 0)
    })?;
    Ok(found)
}

fn instr(call: &Call) -> Result<Value> {
    let (text, wants_end) = match call.optional_int(4).unwrap_or(0) {
        option @ (0 | 1) => (call.text(0)?, option == 1),
        other => return Err(bad_parameter("endoption", other)),
    };
    ok(locate(call, 5, "regexp_instr")?
        .map_or(0, |range| length(&text[..if wants_end { range.end } else { range.start }]) + 1))
}

fn substr(call: &Call) -> Result<Value> {
    let text = call.text(0)?;
    ok(locate(call, 4, "regexp_substr")?.map(|range| &text[range]))
}
