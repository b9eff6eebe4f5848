//! Reads JSON text: to check it, to turn it into jsonb, and to find its parts as they were written.

use std::borrow::Cow;

use super::binary::{Jsonb, Kind, MAX_DEPTH, Node, too_deep};
use crate::growth::try_push;
use crate::{Error, Numeric, Result, error};

/// Checks the input of type json.
pub fn validate(text: &str) -> Result<()> {
    let mut reader = Reader::new(text);
    reader.skip_value()?;
    reader.end()
}

impl Jsonb {
    pub fn parse(text: &str) -> Result<Jsonb> {
        let mut reader = Reader::new(text);
        let document = reader.jsonb()?;
        reader.end().map(|()| document)
    }
}

/// The kind of a valid JSON text.
pub(super) fn kind(text: &str) -> Kind {
    match text.trim_ascii_start().as_bytes().first() {
        Some(b'{') => Kind::Object,
        Some(b'[') => Kind::Array,
        Some(b'"') => Kind::String,
        Some(b't' | b'f') => Kind::Boolean,
        Some(b'n') => Kind::Null,
        _ => Kind::Number,
    }
}

/// The texts of an array's elements.
pub(super) fn elements(array: &str) -> Result<Vec<&str>> {
    Reader::new(array).list("[", "]", Reader::skip_value)
}

pub(super) fn length(array: &str) -> Result<usize> {
    Ok(Reader::new(array).list("[", "]", |reader| reader.skip_value().map(drop))?.len())
}

/// The keys of an object, in the order written and with repeats, and the texts of their values.
pub(super) fn members(object: &str) -> Result<Vec<(Cow<'_, str>, &str)>> {
    Reader::new(object).list("{", "}", |reader| Ok((unescape(reader.key()?)?, reader.skip_value()?)))
}

fn invalid(detail: impl Into<String>) -> Error {
    error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json").with_detail(detail)
}

fn unexpected(expected: &str, token: &str) -> Error {
    if token.is_empty() {
        return invalid("The input string ended unexpectedly.");
    }
    invalid(format!("Expected {expected}, but found \"{token}\"."))
}

struct Reader<'a> {
    rest: &'a str,
    depth: usize,
}

impl<'a> Reader<'a> {
    fn new(text: &'a str) -> Self {
        Reader { rest: text, depth: 0 }
    }

    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_start_matches([' ', '\t', '\n', '\r']);
        self.rest.as_bytes().first().copied()
    }

    /// The next token, checked; empty at the end of the text.
    fn token(&mut self) -> Result<&'a str> {
        let length = match self.peek() {
            None => 0,
            Some(b'{' | b'}' | b'[' | b']' | b',' | b':') => 1,
            Some(b'"') => string_length(self.rest)?,
            Some(_) => word_length(self.rest)?,
        };
        let (token, rest) = self.rest.split_at(length);
        self.rest = rest;
        Ok(token)
    }

    fn end(&mut self) -> Result<()> {
        match self.token()? {
            "" => Ok(()),
            token => Err(unexpected("end of input", token)),
        }
    }

    /// A member's key, still quoted, and the colon after it.
    fn key(&mut self) -> Result<&'a str> {
        let key = self.token()?;
        if !key.starts_with('"') {
            return Err(unexpected("string", key));
        }
        match self.token()? {
            ":" => Ok(key),
            token => Err(unexpected("\":\"", token)),
        }
    }

    fn scalar(&mut self) -> Result<&'a str> {
        match self.token()? {
            token @ ("" | "}" | "]" | "," | ":") => Err(unexpected("JSON value", token)),
            token => Ok(token),
        }
    }

    fn list<T>(&mut self, open: &str, close: &str, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let first = self.token()?;
        if first != open {
            return Err(unexpected(open, first));
        }
        if self.depth == MAX_DEPTH {
            return Err(too_deep());
        }
        let mut items = Vec::new();
        if self.peek() == close.bytes().next() {
            return self.token().map(|_| items);
        }
        self.depth += 1;
        loop {
            try_push(&mut items, item(self)?)?;
            match self.token()? {
                "," => {}
                token if token == close => break,
                token => return Err(unexpected(&format!("\",\" or \"{close}\""), token)),
            }
        }
        self.depth -= 1;
        Ok(items)
    }

    /// Checks a value and returns its text.
    fn skip_value(&mut self) -> Result<&'a str> {
        let (first, start) = (self.peek(), self.rest);
        match first {
            Some(b'[') => drop(self.list("[", "]", |reader| reader.skip_value().map(drop))?),
            Some(b'{') => {
                drop(self.list("{", "}", |reader| reader.key().and_then(|_| reader.skip_value().map(drop)))?)
            }
            _ => drop(self.scalar()?),
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    fn jsonb(&mut self) -> Result<Jsonb> {
        match self.peek() {
            Some(b'[') => Jsonb::array(self.list("[", "]", Reader::jsonb)?.iter().map(Jsonb::root)),
            Some(b'{') => {
                let members =
                    self.list("{", "}", |reader| Ok((unescape(reader.key()?)?, reader.jsonb()?)))?;
                Jsonb::object(members.iter().map(|(key, value)| (&**key, value.root())))
            }
            _ => scalar_jsonb(self.scalar()?),
        }
    }
}

fn scalar_jsonb(token: &str) -> Result<Jsonb> {
    Ok(match kind(token) {
        Kind::Null => Node::NULL.to_jsonb(),
        Kind::Boolean => Jsonb::boolean(token == "true"),
        Kind::String => Jsonb::string(&unescape(token)?),
        _ if token.len() < 20 && token.bytes().all(|byte| byte.is_ascii_digit()) => Jsonb::digits(token),
        _ => Jsonb::number(&token.parse::<Numeric>()?),
    })
}

/// The length of the quoted string at the start of `text`.
fn string_length(text: &str) -> Result<usize> {
    let bytes = text.as_bytes();
    let mut at = 1;
    while let Some(&byte) = bytes.get(at) {
        at += match (byte, bytes.get(at + 1)) {
            (b'"', _) => return Ok(at + 1),
            (0..0x20, _) => {
                return Err(invalid(format!("Character with value 0x{byte:02x} must be escaped.")));
            }
            (b'\\', Some(b'u')) if code_unit(&text[at + 2..]).is_some() => 6,
            (b'\\', Some(b'u')) => {
                return Err(invalid("\"\\u\" must be followed by four hexadecimal digits."));
            }
            (b'\\', Some(b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't')) => 2,
            (b'\\', Some(_)) => {
                let escape: String = text[at..].chars().take(2).collect();
                return Err(invalid(format!("Escape sequence \"{escape}\" is invalid.")));
            }
            _ => 1,
        };
    }
    Err(invalid(format!("Token \"{text}\" is invalid.")))
}

/// The length of the number or keyword at the start of `text`.
fn word_length(text: &str) -> Result<usize> {
    let (number_length, well_formed) = scan_number(text.as_bytes());
    let is_letter = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii();
    let letters = text.bytes().skip(number_length).take_while(is_letter).count();
    let word = &text[..(number_length + letters).max(1)];
    if (well_formed && letters == 0) || matches!(word, "true" | "false" | "null") {
        return Ok(word.len());
    }
    Err(invalid(format!("Token \"{word}\" is invalid.")))
}

/// How much of `bytes` looks like a number, and whether it is one.
fn scan_number(bytes: &[u8]) -> (usize, bool) {
    let digits = |at: usize| bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let mut at = usize::from(bytes.first() == Some(&b'-'));
    let whole = if bytes.get(at) == Some(&b'0') { 1 } else { digits(at) };
    at += whole;
    if whole == 0 {
        return (at, false);
    }
    let mut well_formed = true;
    if bytes.get(at) == Some(&b'.') {
        well_formed &= digits(at + 1) > 0;
        at += 1 + digits(at + 1);
    }
    if matches!(bytes.get(at), Some(b'e' | b'E')) {
        at += 1 + usize::from(matches!(bytes.get(at + 1), Some(b'+' | b'-')));
        well_formed &= digits(at) > 0;
        at += digits(at);
    }
    (at, well_formed)
}

pub fn is_number(text: &str) -> bool {
    scan_number(text.as_bytes()) == (text.len(), true)
}

fn code_unit(text: &str) -> Option<u16> {
    let digits = text.get(..4).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
    u16::from_str_radix(digits, 16).ok()
}

/// The contents of a quoted string that has been checked.
pub(super) fn unescape(quoted: &str) -> Result<Cow<'_, str>> {
    let mut rest = quoted.get(1..quoted.len().saturating_sub(1)).unwrap_or_default();
    if !rest.contains('\\') {
        return Ok(rest.into());
    }
    let mut out = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\\') {
        out.push_str(&rest[..at]);
        rest = &rest[at..];
        if rest.strip_prefix("\\u").and_then(code_unit).is_some() {
            rest = push_unicode_escapes(rest, &mut out)?;
            continue;
        }
        let mut chars = rest[1..].chars();
        out.extend(chars.next().map(escaped_character));
        rest = chars.as_str();
    }
    Ok((out + rest).into())
}

/// What a backslash makes of the character after it.
pub(super) fn escaped_character(letter: char) -> char {
    match letter {
        'b' => '\u{8}',
        'f' => '\u{c}',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        other => other,
    }
}

/// Decodes a run of `\uXXXX` escapes and returns what follows them.
pub(super) fn push_unicode_escapes<'a>(mut text: &'a str, out: &mut String) -> Result<&'a str> {
    let units = std::iter::from_fn(|| {
        let unit = code_unit(text.strip_prefix("\\u")?)?;
        text = &text[6..];
        Some(unit)
    });
    for decoded in char::decode_utf16(units) {
        match decoded {
            Ok('\0') => {
                return Err(error!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence")
                    .with_detail("\\u0000 cannot be converted to text."));
            }
            Ok(character) => out.push(character),
            Err(_) => return Err(invalid("Unicode low surrogate must follow a high surrogate.")),
        }
    }
    Ok(text)
}
