//! The default parser, which finds words, numbers, addresses, paths and markup as PostgreSQL's does.
//!
//! A URL or a hyphenated word is followed by its parts, so tokens may overlap.

use std::collections::VecDeque;

use unicode_normalization::char::is_combining_mark;

pub const OID: crate::Oid = 3722;

/// How many `@` in a row are looked through for the host of an email address.
const MAX_ADDRESS_NESTING: u8 = 4;

macro_rules! token_kinds {
    ($($kind:ident $id:literal $alias:literal $description:literal,)*) => {
        /// The discriminant is the token type's id in SQL.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum TokenKind { $($kind = $id,)* }

        /// Each kind, with its alias and its description.
        pub const TOKEN_KINDS: &[(TokenKind, &str, &str)] = &[$((TokenKind::$kind, $alias, $description),)*];
    };
}

token_kinds! {
    AsciiWord 1 "asciiword" "Word, all ASCII",
    Word 2 "word" "Word, all letters",
    NumWord 3 "numword" "Word, letters and digits",
    Email 4 "email" "Email address",
    Url 5 "url" "URL",
    Host 6 "host" "Host",
    Scientific 7 "sfloat" "Scientific notation",
    Version 8 "version" "Version number",
    NumPart 9 "hword_numpart" "Hyphenated word part, letters and digits",
    Part 10 "hword_part" "Hyphenated word part, all letters",
    AsciiPart 11 "hword_asciipart" "Hyphenated word part, all ASCII",
    Blank 12 "blank" "Space symbols",
    Tag 13 "tag" "XML tag",
    Protocol 14 "protocol" "Protocol head",
    NumHyphenated 15 "numhword" "Hyphenated word, letters and digits",
    AsciiHyphenated 16 "asciihword" "Hyphenated word, all ASCII",
    Hyphenated 17 "hword" "Hyphenated word, all letters",
    UrlPath 18 "url_path" "URL path",
    File 19 "file" "File or path name",
    Decimal 20 "float" "Decimal notation",
    Signed 21 "int" "Signed integer",
    Unsigned 22 "uint" "Unsigned integer",
    Entity 23 "entity" "XML entity",
}

use TokenKind::*;

pub struct Tokens<'a> {
    rest: &'a str,
    /// The parts of the last token.
    parts: VecDeque<(TokenKind, &'a str)>,
    /// Inside `<script>` or `<style>`, whose contents are blanks.
    is_in_code: bool,
}

pub fn tokens(text: &str) -> Tokens<'_> {
    Tokens { rest: text, parts: VecDeque::new(), is_in_code: false }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = (TokenKind, &'a str);

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(part) = self.parts.pop_front() {
            return Some(part);
        }
        let (text, first) = (self.rest, self.rest.chars().next()?);
        let found = match first {
            '<' => self.tag().map(|end| (Tag, end)),
            _ if self.is_in_code => None,
            _ => token(text, 0),
        };
        let (kind, end) = found.unwrap_or_else(|| {
            let is_blank = |c| c != '<' && (self.is_in_code || !(is_alphanumeric(c) || "-+&/".contains(c)));
            let is_signed_version = matches!(first, '-' | '+') && is_at(text, 1, u8::is_ascii_digit);
            (
                Blank,
                if is_signed_version && !self.is_in_code { 1 } else { run(text, first.len_utf8(), is_blank) },
            )
        });
        let whole;
        (whole, self.rest) = text.split_at(end);
        self.queue_parts(kind, whole);
        Some((kind, whole))
    }
}

impl<'a> Tokens<'a> {
    fn queue_parts(&mut self, kind: TokenKind, whole: &'a str) {
        match kind {
            Url => {
                let (host, path) = whole.split_at(whole.find('/').unwrap_or(0));
                self.parts.extend([(Host, host), (UrlPath, path)]);
            }
            AsciiHyphenated | Hyphenated | NumHyphenated => {
                for part in whole.split('-') {
                    self.parts.extend([([AsciiPart, Part, NumPart][word_class(part)], part), (Blank, "-")]);
                }
                // A number that follows another hyphen is not negative.
                match self.rest.strip_prefix('-').filter(|rest| rest.starts_with(is_word_character)) {
                    Some(rest) => self.rest = rest,
                    None => drop(self.parts.pop_back()),
                }
            }
            _ => {}
        }
    }

    /// The end of the tag or comment that the text starts with.
    fn tag(&mut self) -> Option<usize> {
        let text = self.rest;
        if let Some(comment) = text.strip_prefix("<!--") {
            return comment.find("-->").map(|at| "<!--".len() + at + "-->".len());
        }
        let name_start = match text.as_bytes().get(1..)? {
            [b'!', b'D' | b'd', ..] | [b'?', b'x', ..] => return end_of_attributes(text, 3),
            [b'/', letter, ..] if letter.is_ascii_alphabetic() => 2,
            [first, ..] if first.is_ascii_alphabetic() || b":_".contains(first) => 1,
            _ => return None,
        };
        let name_end = run(text, name_start, is_name_character);
        if text[name_end..].starts_with("/>") {
            return Some(name_end + 2);
        }
        text[name_end..].starts_with(|c: char| c == '>' || c.is_whitespace()).then_some(())?;
        if ["script", "style"].iter().any(|name| text[name_start..name_end].eq_ignore_ascii_case(name)) {
            self.is_in_code = name_start == 1;
        }
        end_of_attributes(text, name_end)
    }
}

fn end_of_attributes(text: &str, from: usize) -> Option<usize> {
    let (mut characters, mut quote) = (text[from..].char_indices(), None);
    while let Some((at, character)) = characters.next() {
        match (quote, character) {
            (Some(_), '\\') => drop(characters.next()),
            (Some(open), _) => quote = (character != open).then_some(open),
            (None, '>') => return Some(from + at + 1),
            (None, '\'' | '"') => quote = Some(character),
            (None, c) if c.is_ascii_alphanumeric() || c.is_whitespace() || "=-_#/:.&?%~".contains(c) => {}
            (None, _) => break,
        }
    }
    None
}

fn is_letter(character: char) -> bool {
    character.is_alphabetic() || !character.is_ascii() && character.is_numeric() && character > 'ÿ'
}

fn is_alphanumeric(character: char) -> bool {
    character.is_ascii_digit() || is_letter(character)
}

fn is_word_character(character: char) -> bool {
    is_alphanumeric(character) || !character.is_ascii() && is_combining_mark(character)
}

fn is_name_character(character: char) -> bool {
    is_alphanumeric(character) || ":_.-".contains(character)
}

/// The end of the characters from `from` on that pass a test.
fn run(text: &str, from: usize, test: impl Fn(char) -> bool) -> usize {
    text[from..].find(|character| !test(character)).map_or(text.len(), |length| from + length)
}

fn digits(text: &str, from: usize) -> usize {
    run(text, from, |character| character.is_ascii_digit())
}

fn is_at(text: &str, at: usize, test: impl Fn(&u8) -> bool) -> bool {
    text.as_bytes().get(at).is_some_and(test)
}

/// Whether the byte at `at` is one of `separators`, and the next passes a test.
fn continues(text: &str, at: usize, separators: &[u8], test: impl Fn(&u8) -> bool) -> bool {
    is_at(text, at, |byte| separators.contains(byte)) && is_at(text, at + 1, test)
}

/// 0 for ASCII letters, 1 for any letters, 2 if there is a digit.
fn word_class(word: &str) -> usize {
    if word.bytes().any(|byte| byte.is_ascii_digit()) { 2 } else { usize::from(!word.is_ascii()) }
}

/// The kind and the length of the token that starts the text, unless it is a blank or a tag.
fn token(text: &str, nesting: u8) -> Option<(TokenKind, usize)> {
    match text.chars().next()? {
        '0'..='9' => Some(unsigned(text, nesting)),
        '-' | '+' if is_at(text, 1, u8::is_ascii_digit) => {
            let end = digits(text, 1);
            Some(fraction(text, end).unwrap_or((Signed, end))).filter(|(kind, _)| *kind != Version)
        }
        '&' => entity(text).map(|end| (Entity, end)),
        '~' => file(text, 1, Path::Tilde),
        '/' => file(text, 1, Path::Slash),
        '.' => file(text, 1, Path::FirstDot),
        first if is_letter(first) => Some(address(text, nesting).unwrap_or_else(|| word(text, nesting))),
        _ => None,
    }
}

fn unsigned(text: &str, nesting: u8) -> (TokenKind, usize) {
    let end = digits(text, 0);
    let found = exponent(text, end).or_else(|| address(text, nesting)).or_else(|| fraction(text, end));
    found.unwrap_or_else(|| match text[end..].chars().next() {
        Some(next) if is_word_character(next) => word(text, nesting),
        Some('/') => file(text, end + 1, Path::Slash).unwrap_or((Unsigned, end)),
        _ => (Unsigned, end),
    })
}

/// What a whole number that ends at `end` becomes by a decimal point or an exponent.
fn fraction(text: &str, mut end: usize) -> Option<(TokenKind, usize)> {
    let mut points = 0;
    while continues(text, end, b".", u8::is_ascii_digit) {
        (end, points) = (digits(text, end + 1), points + 1);
    }
    match points {
        0 => exponent(text, end),
        1 => exponent(text, end).or(Some((Decimal, end))),
        _ => Some((Version, end)),
    }
}

fn exponent(text: &str, at: usize) -> Option<(TokenKind, usize)> {
    let start = at + 1 + usize::from(is_at(text, at + 1, |byte| b"+-".contains(byte)));
    let is_there = is_at(text, at, |byte| b"eE".contains(byte)) && is_at(text, start, u8::is_ascii_digit);
    is_there.then(|| (Scientific, digits(text, start)))
}

fn entity(text: &str) -> Option<usize> {
    let (start, end) = match &text.as_bytes()[1..] {
        [b'#', b'x' | b'X', ..] => (3, run(text, 3, |character| character.is_ascii_hexdigit())),
        [b'#', ..] => (2, digits(text, 2)),
        [first, ..] if first.is_ascii_alphabetic() || b":_".contains(first) => {
            (1, run(text, 1, is_name_character))
        }
        _ => return None,
    };
    (end > start && text[end..].starts_with(';')).then_some(end + 1)
}

/// A host, a URL or an email address. A host ends in a dot and two letters or more.
fn address(text: &str, nesting: u8) -> Option<(TokenKind, usize)> {
    let label = |from| run(text, from, |character| character.is_ascii_alphanumeric());
    let (mut end, mut host_end) = (Some(label(0)).filter(|end| *end > 0)?, None);
    while continues(text, end, b".-_", u8::is_ascii_alphanumeric) {
        let start = end + 1;
        end = label(start);
        let is_domain = end - start > 1 && text[start..end].bytes().all(|byte| byte.is_ascii_alphabetic());
        if is_domain && text[..start].ends_with('.') {
            host_end = Some(end);
        }
    }
    email(text, end, nesting).or_else(|| {
        let mut end = host_end?;
        if continues(text, end, b":", u8::is_ascii_digit) {
            end = digits(text, end + 1);
        }
        let is_in_url = |byte: &u8| byte.is_ascii_graphic() && !b"\"<>\\^`{|}".contains(byte);
        if nesting == 0 && continues(text, end, b"/", is_in_url) {
            return Some((
                Url,
                run(text, end, |character| character.is_ascii() && is_in_url(&(character as u8))),
            ));
        }
        Some((Host, end))
    })
}

fn email(text: &str, at: usize, nesting: u8) -> Option<(TokenKind, usize)> {
    let host = text[at..].strip_prefix('@').filter(|_| nesting < MAX_ADDRESS_NESTING)?;
    let (kind, length) = token(host, nesting + 1)?;
    (kind == Host).then_some((Email, at + 1 + length))
}

/// A word, or whatever else starts with one and is no host.
fn word(text: &str, nesting: u8) -> (TokenKind, usize) {
    let end = run(text, 0, is_word_character);
    let kind = [AsciiWord, Word, NumWord][word_class(&text[..end])];
    let longer = match (text.as_bytes().get(end), kind) {
        (Some(b'-'), _) => hyphenated(text, end),
        (Some(b':'), AsciiWord) => text[end..].starts_with("://").then_some((Protocol, end + 3)),
        (Some(b'@'), NumWord) => email(text, end, nesting),
        (Some(b'/'), AsciiWord | NumWord) => file(text, end + 1, Path::Slash),
        (Some(b'.'), AsciiWord | NumWord) => file(text, end + 1, Path::Extension),
        _ => None,
    };
    longer.unwrap_or((kind, end))
}

fn hyphenated(text: &str, first_end: usize) -> Option<(TokenKind, usize)> {
    let mut end = first_end;
    while text[end..].starts_with('-') && text[end + 1..].starts_with(is_alphanumeric) {
        let part_end = run(text, end + 1, is_word_character);
        if part_end == digits(text, end + 1) {
            break;
        }
        end = part_end;
    }
    (end > first_end).then(|| ([AsciiHyphenated, Hyphenated, NumHyphenated][word_class(&text[..end])], end))
}

/// What a path has just read.
#[derive(Clone, Copy, PartialEq)]
enum Path {
    Slash,
    Tilde,
    /// A dot that starts the token.
    FirstDot,
    /// A dot after a slash.
    Dot,
    TwoDots,
    Name,
    /// A dot after a name.
    Extension,
}

/// The longest path that goes on from `from`.
fn file(text: &str, from: usize, mut state: Path) -> Option<(TokenKind, usize)> {
    let mut longest = None;
    for at in from.. {
        let byte = text.as_bytes().get(at);
        let ends_directory = byte.is_none_or(|byte| *byte == b'/' || byte.is_ascii_whitespace());
        if state == Path::Name || state == Path::TwoDots && ends_directory {
            longest = Some((File, at));
        }
        state = match (state, byte) {
            (Path::FirstDot | Path::Dot, Some(b'.')) => Path::TwoDots,
            (Path::Slash | Path::Extension, Some(b'/')) => break,
            (_, Some(b'/')) => Path::Slash,
            (Path::FirstDot | Path::TwoDots, _) => break,
            (Path::Slash, Some(b'.')) => Path::Dot,
            (Path::Slash, Some(b'~')) => Path::Tilde,
            (Path::Name, Some(b'.')) => Path::Extension,
            (Path::Name, Some(b'-')) | (_, Some(b'_')) => Path::Name,
            (_, Some(byte)) if byte.is_ascii_alphanumeric() => Path::Name,
            _ => break,
        };
    }
    longest
}
