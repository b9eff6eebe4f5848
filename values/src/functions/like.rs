//! LIKE, and the translation of SIMILAR TO into a regular expression.

use super::ok;
use super::strings::lower;
use crate::registry::ScalarFn;
use crate::{Call, Environment, Registry, Result, bail, error};

const STEPS_PER_INTERRUPT_CHECK: usize = 1 << 16;

const OPERATORS: [(&str, ScalarFn); 4] = [
    ("~~", |c| ok(text_like(c)?)),
    ("!~~", |c| ok(!text_like(c)?)),
    ("~~*", |c| ok(text_ilike(c)?)),
    ("!~~*", |c| ok(!text_ilike(c)?)),
];

pub(super) fn declare(r: &mut Registry) {
    declare_operators(r, &OPERATORS);
    r.operator("bytea ~~ bytea -> bool", |c| ok(like(c.bytes(0)?, c.bytes(1)?, false, c.env)?));
    r.operator("bytea !~~ bytea -> bool", |c| ok(!like(c.bytes(0)?, c.bytes(1)?, false, c.env)?));
    r.function("like_escape(text, text) -> text", |c| {
        ok(String::from_iter(like_escape(c.text(0)?.chars(), c.text(1)?.chars())?))
    });
    r.function("like_escape(bytea, bytea) -> bytea", |c| {
        ok(like_escape(c.bytes(0)?.iter().copied(), c.bytes(1)?.iter().copied())?)
    });
    r.function("similar_to_escape(text) -> text", |c| ok(similar_to_regex(c.text(0)?, "\\")?));
    r.function("similar_to_escape(text, text) -> text", |c| ok(similar_to_regex(c.text(0)?, c.text(1)?)?));
}

/// Declares operators that match any kind of string against a pattern.
pub(super) fn declare_operators(r: &mut Registry, operators: &[(&str, ScalarFn)]) {
    for &(symbol, body) in operators {
        for t in ["text", "bpchar", "name"] {
            r.operator(&format!("{t} {symbol} text -> bool"), body);
        }
    }
}

fn text_like(call: &Call) -> Result<bool> {
    like(call.text(0)?.as_bytes(), call.text(1)?.as_bytes(), true, call.env)
}

fn text_ilike(call: &Call) -> Result<bool> {
    like(lower(call.text(0)?).as_bytes(), lower(call.text(1)?).as_bytes(), true, call.env)
}

/// After a mismatch only the latest `%` needs to take more, so there is no recursion.
fn like(mut text: &[u8], mut pattern: &[u8], is_utf8: bool, env: &dyn Environment) -> Result<bool> {
    let width = |first: u8| if is_utf8 { (first.leading_ones() as usize).max(1) } else { 1 };
    let mut retry: Option<(&[u8], &[u8])> = None;
    for step in 1.. {
        if step % STEPS_PER_INTERRUPT_CHECK == 0 {
            env.check_interrupts()?;
        }
        match (pattern, text) {
            ([b'%'], _) | ([], []) => return Ok(true),
            ([b'%', rest @ ..], _) => (pattern, retry) = (rest, Some((text, rest))),
            (_, []) => break,
            ([b'\\'], _) => bail!(INVALID_ESCAPE_SEQUENCE, "LIKE pattern must not end with escape character"),
            ([b'_', rest @ ..], [first, ..]) => (pattern, text) = (rest, &text[width(*first)..]),
            ([b'\\', wanted, rest @ ..] | [wanted @ (..b'\\' | b']'..), rest @ ..], [first, after @ ..])
                if wanted == first =>
            {
                (pattern, text) = (rest, after)
            }
            _ => {
                let Some((taken, rest)) = retry else { break };
                (text, pattern) = (&taken[width(taken[0])..], rest);
                if let Some(wanted) = pattern.first().filter(|wanted| !matches!(wanted, b'\\' | b'_' | b'%'))
                {
                    text = &text[text.iter().position(|byte| byte == wanted).unwrap_or(text.len())..];
                }
                retry = Some((text, pattern));
            }
        }
    }
    Ok(false)
}

fn escape_character<T>(mut escape: impl Iterator<Item = T>) -> Result<Option<T>> {
    match (escape.next(), escape.next()) {
        (first, None) => Ok(first),
        _ => Err(error!(INVALID_ESCAPE_SEQUENCE, "invalid escape string")
            .with_hint("Escape string must be empty or one character.")),
    }
}

/// Rewrites a pattern so that its escape character is the backslash.
fn like_escape<T: Copy + PartialEq + From<u8>>(
    pattern: impl Iterator<Item = T>,
    escape: impl Iterator<Item = T>,
) -> Result<Vec<T>> {
    let (escape, backslash) = (escape_character(escape)?, T::from(b'\\'));
    let (mut rewritten, mut is_escaped) = (Vec::new(), false);
    for item in pattern {
        let is_escape = Some(item) == escape && !is_escaped;
        rewritten.extend((item == backslash && !is_escape && !is_escaped).then_some(backslash));
        crate::growth::try_push(&mut rewritten, if is_escape { backslash } else { item })?;
        is_escaped = is_escape;
    }
    Ok(rewritten)
}

/// Escaped double quotes mark the part that `substring` returns, which becomes the only group.
pub(super) fn similar_to_regex(pattern: &str, escape: &str) -> Result<String> {
    let escape = escape_character(escape.chars())?;
    let mut regex = String::from("^(?:");
    let mut separators = ["){1,1}?(", "){1,1}(?:"].into_iter();
    // How deep in brackets, and where the outer one's members start.
    let (mut depth, mut members) = (0, 0);
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => match characters.next() {
                Some('"') if depth == 0 => {
                    regex += separators.next().ok_or_else(|| {
                        error!(INVALID_USE_OF_ESCAPE_CHARACTER, "SQL regular expression may not contain more than two escape-double-quote separators")
                    })?;
                }
                Some(escaped) => regex.extend(['\\', escaped]),
                None => {}
            },
            '\\' => regex += "\\\\",
            '[' | ']' => {
                let is_member = matches!(&regex[members..], "" | "^");
                regex.push(character);
                members = if depth == 0 { regex.len() } else { members };
                depth += if character == '[' { 1 } else { -i32::from(depth > 0 && !is_member) };
            }
            _ if depth > 0 => regex.push(character),
            '%' => regex += ".*",
            '_' => regex.push('.'),
            '(' => regex += "(?:",
            '.' | '^' | '$' => regex.extend(['\\', character]),
            _ => regex.push(character),
        }
    }
    Ok(regex + ")$")
}
