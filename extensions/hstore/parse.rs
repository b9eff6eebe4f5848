//! The text form: `key=>value` pairs between commas, in which quotes are optional and a backslash escapes.

use std::iter::Peekable;
use std::str::Chars;

use quorate_values::encoding::text::is_space;
use quorate_values::growth::try_push;
use quorate_values::{Error, Result, error};

use super::Pair;

pub(super) fn pairs(text: &str) -> Result<Vec<Pair>> {
    let (mut input, mut pairs) = (Input(text.chars().peekable()), Vec::new());
    while let Some(first) = input.after_space() {
        if first == '=' {
            return Err(unexpected(Some(first)));
        }
        let (key, _) = input.word(first, '=')?;
        match (input.after_space(), input.0.next()) {
            (Some('='), Some('>')) => {}
            (Some('='), found) | (found, _) => return Err(unexpected(found)),
        }
        let first = input.after_space().ok_or_else(|| unexpected(None))?;
        let (value, is_quoted) = input.word(first, ',')?;
        let is_null = !is_quoted && value.eq_ignore_ascii_case("null");
        try_push(&mut pairs, (key.into(), (!is_null).then(|| value.into())))?;
        if let Some(found) = input.after_space().filter(|&found| found != ',') {
            return Err(unexpected(Some(found)));
        }
    }
    Ok(pairs)
}

struct Input<'a>(Peekable<Chars<'a>>);

impl Input<'_> {
    fn after_space(&mut self) -> Option<char> {
        self.0.find(|&character| !is_space(character))
    }

    /// A key or value that starts with `first`, and whether it is quoted. If not, it ends at a space or at `end`.
    fn word(&mut self, first: char, end: char) -> Result<(String, bool)> {
        let (mut word, is_quoted) = (String::new(), first == '"');
        let mut next = if is_quoted { self.0.next() } else { Some(first) };
        loop {
            match next {
                Some('\\') => word.push(self.0.next().ok_or_else(|| unexpected(None))?),
                Some('"') if is_quoted => return Ok((word, true)),
                Some(character) => word.push(character),
                None if is_quoted => return Err(unexpected(None)),
                None => return Ok((word, false)),
            }
            next = self.0.next_if(|&character| is_quoted || !(character == end || is_space(character)));
        }
    }
}

fn unexpected(found: Option<char>) -> Error {
    match found {
        Some(character) => error!(SYNTAX_ERROR, "syntax error in hstore, near \"{character}\""),
        None => error!(SYNTAX_ERROR, "syntax error in hstore: unexpected end of string"),
    }
}
