//! Searching the strings, numbers, booleans and keys of JSON.

use std::borrow::Cow;

use super::Configuration;
use super::document::Document;
use crate::encoding::text;
use crate::{Call, Error, Result, Value, error};

/// The names by which a filter chooses tokens.
const KINDS: [&str; 4] = ["string", "numeric", "boolean", "key"];
const STRING: &str = KINDS[0];

/// The tokens of valid JSON, without its spaces, each with its name in [`KINDS`] if it has one.
fn tokens(mut json: &str) -> impl Iterator<Item = (Option<&'static str>, &str)> {
    std::iter::from_fn(move || {
        json = json.trim_start();
        let first = json.chars().next()?;
        let length = match first {
            '"' => {
                let mut is_escaped = true;
                1 + json.bytes().position(|byte| {
                    let ends = byte == b'"' && !is_escaped;
                    is_escaped = byte == b'\\' && !is_escaped;
                    ends
                })?
            }
            '{' | '}' | '[' | ']' | ',' | ':' => 1,
            _ => json.find(|c: char| ",]}".contains(c) || c.is_whitespace()).unwrap_or(json.len()),
        };
        let token;
        (token, json) = json.split_at(length);
        let kind = match first {
            '"' if json.trim_start().starts_with(':') => Some("key"),
            '"' => Some(STRING),
            't' | 'f' => Some("boolean"),
            '-' | '0'..='9' => Some("numeric"),
            _ => None,
        };
        Some((kind, token))
    })
}

fn contents(token: &str) -> Result<Cow<'_, str>> {
    let invalid = |cause| error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json: {cause}");
    Ok(if token.starts_with('"') {
        serde_json::from_str::<String>(token).map_err(invalid)?.into()
    } else {
        token.into()
    })
}

fn argument(call: &Call, index: usize) -> Result<String> {
    text::to_string(&call.args[index], call.types[index], call.env)
}

/// The kinds that a filter names: one as a string, or several as an array.
fn chosen_kinds(filter: &str) -> Result<Vec<&'static str>> {
    let mut chosen = Vec::new();
    for (kind, token) in tokens(filter).filter(|(_, token)| !["[", "]", ","].contains(token)) {
        let name = contents(token)?.to_ascii_lowercase();
        let named =
            KINDS.into_iter().filter(|known| kind == Some(STRING) && (name == "all" || name == *known));
        let before = chosen.len();
        chosen.extend(named);
        if chosen.len() == before {
            return Err(error!(INVALID_PARAMETER_VALUE, "wrong flag in flag array: {token}").with_hint(
                "Possible values are: \"string\", \"numeric\", \"boolean\", \"key\", and \"all\".",
            ));
        }
    }
    Ok(chosen)
}

/// The document of the second argument, filtered by the third if there is one.
pub(super) fn document(configuration: &Configuration, call: &Call) -> Result<Value> {
    let chosen = if call.args.len() > 2 { chosen_kinds(&argument(call, 2)?)? } else { vec![STRING] };
    let (json, mut lexemes, mut offset) = (argument(call, 1)?, Vec::new(), 0);
    for (_, token) in tokens(&json).filter(|(kind, _)| kind.is_some_and(|kind| chosen.contains(&kind))) {
        let (before, mut last) = (lexemes.len(), 0);
        configuration.analyze(&contents(token)?, call.env, &mut |token| {
            last = token.position;
            lexemes.extend(token.lexeme.map(|lexeme| (lexeme, offset + last)));
            Ok(())
        })?;
        // A gap keeps phrases from running across values.
        offset += last + usize::from(lexemes.len() > before);
    }
    Document::of_text(lexemes).map(Value::custom)
}

/// The second argument, with each string replaced.
pub(super) fn replace_strings(call: &Call, replace: &dyn Fn(&str) -> Result<String>) -> Result<Value> {
    let mut out = String::new();
    for (kind, token) in tokens(&argument(call, 1)?) {
        if kind == Some(STRING) {
            let string = serde_json::to_string(&replace(&contents(token)?)?);
            out += &string.map_err(|cause| Error::internal(cause.to_string()))?;
        } else {
            out += token;
        }
    }
    text::parse(&out, call.result, call.env)
}
