//! Lexemes as the text and binary forms of documents and queries write them.

use super::MAX_LEXEME_BYTES;
use crate::encoding::binary::{self, take, write_text};
use crate::{Environment, Error, Result, Text, Type, bail, error};

/// What is left of a literal.
pub(super) struct Literal<'a> {
    whole: &'a str,
    pub rest: &'a str,
    type_name: &'static str,
}

impl<'a> Literal<'a> {
    pub fn new(whole: &'a str, type_name: &'static str) -> Self {
        Literal { whole, rest: whole, type_name }
    }

    pub fn syntax_error(&self) -> Error {
        error!(SYNTAX_ERROR, "syntax error in {}: \"{}\"", self.type_name, self.whole)
    }

    /// Passes over spaces, and gives the next character.
    pub fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start();
        self.rest.chars().next()
    }

    pub fn eat(&mut self, wanted: impl Fn(char) -> bool) -> Option<char> {
        let next = self.rest.chars().next().filter(|next| wanted(*next))?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    pub fn digits(&mut self) -> Option<usize> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        (!digits.is_empty()).then(|| digits.parse().unwrap_or(usize::MAX))
    }

    /// Reads a word that is in quotes, or else ends at a space, a colon or one of `delimiters`.
    pub fn word(&mut self, delimiters: &str) -> Result<String> {
        let (is_quoted, mut word) = (self.eat(|c| c == '\'').is_some(), String::new());
        loop {
            let is_end =
                |c: char| c.is_whitespace() || delimiters.contains(c) || c == ':' && !word.is_empty();
            match self.eat(|c| is_quoted || !is_end(c)) {
                Some('\\') => match self.eat(|_| true) {
                    Some(escaped) => word.push(escaped),
                    None => bail!(SYNTAX_ERROR, "there is no escaped character: \"{}\"", self.whole),
                },
                Some('\'') if is_quoted && self.eat(|c| c == '\'').is_none() => break,
                Some(character) => word.push(character),
                None if is_quoted => return Err(self.syntax_error()),
                None => break,
            }
        }
        if word.is_empty() { Err(self.syntax_error()) } else { Ok(word) }
    }
}

pub(super) fn checked_lexeme(word: &str) -> Result<Text> {
    match word.len() {
        0 => bail!(ZERO_LENGTH_CHARACTER_STRING, "a lexeme may not be empty"),
        1..=MAX_LEXEME_BYTES => Ok(word.into()),
        length => {
            bail!(PROGRAM_LIMIT_EXCEEDED, "word is too long ({length} bytes, max {MAX_LEXEME_BYTES} bytes)")
        }
    }
}

pub(super) fn print_lexeme(lexeme: &str, out: &mut Vec<u8>) {
    out.push(b'\'');
    for byte in lexeme.bytes() {
        out.extend(matches!(byte, b'\'' | b'\\').then_some(byte));
        out.push(byte);
    }
    out.push(b'\'');
}

pub(super) fn send_lexeme(lexeme: &str, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    write_text(lexeme, env, out).map(|()| out.push(0))
}

pub(super) fn receive_lexeme(bytes: &mut &[u8], env: &dyn Environment) -> Result<Text> {
    let length = memchr::memchr(0, bytes).unwrap_or(bytes.len());
    let word = binary::parse(&take(bytes, length + 1)?[..length], Type::TEXT, env)?;
    checked_lexeme(word.as_str().unwrap_or_default())
}
