//! Finds where each of PostgreSQL's lexemes starts and ends, and no more.
//!
//! The tokenizer, the shapes of simple queries and the fingerprints of statements all read text through this. Every
//! simple query does so, and therefore nothing here allocates. Any text can be scanned, in time linear in its length.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or a plain name.
    Word,
    QuotedName,
    /// A string, with its prefix and the parts that continue it on later lines.
    String(Quoting),
    DollarString,
    /// A number, without a sign.
    Number,
    Parameter,
    /// One ASCII character. An operator is a run of these.
    Symbol,
    Comment,
    /// Something that lacks its end, and so takes the rest of the text.
    Unterminated(Opening),
}

/// What a string's prefix says about its contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quoting {
    Plain,
    /// `N'...'`, which is read as a plain string.
    National,
    /// `E'...'`
    Backslashes,
    /// `U&'...'`
    Unicode,
    /// `B'...'` and `X'...'`
    Bits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    QuotedName,
    String,
    DollarString,
    Comment,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lexeme {
    pub kind: Kind,
    /// Where the lexeme is in the text, always on the boundaries of characters.
    pub bytes: Range<usize>,
}

/// The lexemes of a text, without the spaces between them.
#[derive(Clone)]
pub struct Scanner<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Scanner<'a> {
    #[inline]
    pub fn new(text: &'a str) -> Self {
        Self { bytes: text.as_bytes(), at: 0 }
    }
}

impl Iterator for Scanner<'_> {
    type Item = Lexeme;

    #[inline]
    fn next(&mut self) -> Option<Lexeme> {
        let bytes = self.bytes;
        let start = run_end(bytes, self.at, is_space);
        let closed = |kind, end: Option<usize>, opening| match end {
            Some(end) => (kind, end),
            None => (Kind::Unterminated(opening), bytes.len()),
        };
        let string = |quoting, prefix: usize| {
            closed(Kind::String(quoting), string_end(bytes, start + prefix, quoting), Opening::String)
        };
        let (kind, end) = match &bytes[start..] {
            [] => return None,
            [b'\'', ..] => string(Quoting::Plain, 0),
            [b'n' | b'N', b'\'', ..] => string(Quoting::National, 1),
            [b'e' | b'E', b'\'', ..] => string(Quoting::Backslashes, 1),
            [b'b' | b'B' | b'x' | b'X', b'\'', ..] => string(Quoting::Bits, 1),
            [b'u' | b'U', b'&', b'\'', ..] => string(Quoting::Unicode, 2),
            [b'"', ..] => closed(Kind::QuotedName, quote_end(bytes, start, false), Opening::QuotedName),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Number, number_end(bytes, start)),
            [b'$', b'0'..=b'9', ..] => (Kind::Parameter, digits_end(bytes, start + 1)),
            [b'$', ..] => match dollar_tag(&bytes[start..]) {
                Some(tag) => closed(Kind::DollarString, dollar_end(bytes, start, tag), Opening::DollarString),
                None => (Kind::Symbol, start + 1),
            },
            [b'-', b'-', ..] => (Kind::Comment, line_end(bytes, start)),
            [b'/', b'*', ..] => closed(Kind::Comment, comment_end(bytes, start), Opening::Comment),
            [byte, ..] if is_word_byte(*byte) => (Kind::Word, word_end(bytes, start)),
            _ => (Kind::Symbol, start + 1),
        };
        self.at = end;
        Some(Lexeme { kind, bytes: start..end })
    }
}

/// Whether the byte can be part of a keyword, a plain name or a number.
#[inline]
pub fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

#[inline]
fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Where the bytes from `from` on stop being `wanted`.
#[inline]
fn run_end(bytes: &[u8], from: usize, wanted: impl Fn(u8) -> bool) -> usize {
    bytes[from..].iter().position(|&byte| !wanted(byte)).map_or(bytes.len(), |length| from + length)
}

#[inline]
pub(crate) fn word_end(bytes: &[u8], from: usize) -> usize {
    run_end(bytes, from, |byte| is_word_byte(byte) || byte == b'$')
}

#[inline]
fn digits_end(bytes: &[u8], from: usize) -> usize {
    run_end(bytes, from, |byte| byte.is_ascii_digit())
}

fn line_end(bytes: &[u8], from: usize) -> usize {
    run_end(bytes, from, |byte| byte != b'\n' && byte != b'\r')
}

#[inline]
fn number_end(bytes: &[u8], start: usize) -> usize {
    let mut end = digits_end(bytes, start);
    if bytes.get(end) == Some(&b'.') {
        end = digits_end(bytes, end + 1);
    }
    match bytes[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => {
            digits_end(bytes, end + 2)
        }
        _ => end,
    }
}

/// Comments nest.
fn comment_end(bytes: &[u8], start: usize) -> Option<usize> {
    let (mut at, mut depth) = (start + 2, 1usize);
    while depth > 0 {
        match bytes[at..] {
            [] => return None,
            [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
            [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}

fn quote_end(bytes: &[u8], opening: usize, has_escapes: bool) -> Option<usize> {
    let (quote, mut at) = (bytes[opening], opening + 1);
    loop {
        at += bytes.get(at..)?.iter().position(|&byte| byte == quote || has_escapes && byte == b'\\')?;
        if bytes[at] == quote && bytes.get(at + 1) != Some(&quote) {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The quote that opens a string's next part, if only spaces and `--` comments lead to it, with a line break.
fn continuation(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut has_break = false;
    loop {
        match bytes[at..] {
            [b'\'', ..] if has_break => return Some(at),
            [b'\n' | b'\r', ..] => (at, has_break) = (at + 1, true),
            [b'-', b'-', ..] => at = line_end(bytes, at),
            [byte, ..] if is_space(byte) => at += 1,
            _ => return None,
        }
    }
}

fn string_end(bytes: &[u8], mut opening: usize, quoting: Quoting) -> Option<usize> {
    loop {
        let end = quote_end(bytes, opening, quoting == Quoting::Backslashes)?;
        let Some(next) = continuation(bytes, end) else { return Some(end) };
        opening = next;
    }
}

/// What stands between the quotes of each part of a [`Kind::String`].
pub(crate) fn string_parts(written: &str, quoting: Quoting) -> impl Iterator<Item = &str> {
    let mut next = written.find('\'');
    std::iter::from_fn(move || {
        let opening = next?;
        let end = quote_end(written.as_bytes(), opening, quoting == Quoting::Backslashes)?;
        next = continuation(written.as_bytes(), end);
        Some(&written[opening + 1..end - 1])
    })
}

/// The `$tag$` with which `bytes` start.
pub(crate) fn dollar_tag(bytes: &[u8]) -> Option<&[u8]> {
    bytes.get(..=run_end(bytes, 1, is_word_byte)).filter(|tag| tag.ends_with(b"$"))
}

fn dollar_end(bytes: &[u8], start: usize, tag: &[u8]) -> Option<usize> {
    // A tag holds no dollar sign, so no byte is compared more than twice.
    let is_tag = |window: &[u8]| window.iter().zip(tag).all(|(found, wanted)| found == wanted);
    let body = start + tag.len();
    bytes[body..].windows(tag.len()).position(is_tag).map(|length| body + length + tag.len())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pieces(text: &str) -> Vec<&str> {
        Scanner::new(text).map(|lexeme| &text[lexeme.bytes]).collect()
    }

    #[test]
    fn lexemes_end_where_postgresql_ends_them() {
        assert_eq!(pieces("é$1.\"a\"\"b\"<=$12"), ["é$1", ".", "\"a\"\"b\"", "<", "=", "$12"]);
        assert_eq!(
            pieces("1.e+5 .5e 2e- (a)._b"),
            ["1.e+5", ".5", "e", "2", "e", "-", "(", "a", ")", ".", "_b"]
        );
        assert_eq!(pieces("|/* a /* b */ */--c\r1"), ["|", "/* a /* b */ */", "--c", "1"]);
        assert_eq!(pieces(r"'a\' E'\'''' $a$ $$ $a$ $b"), [r"'a\'", r"E'\''''", "$a$ $$ $a$", "$", "b"]);
    }

    #[test]
    fn a_string_continues_only_after_a_line_break() {
        assert_eq!(pieces("'a' -- /* '\n 'b' 'c'\n/**/'d'"), ["'a' -- /* '\n 'b'", "'c'", "/**/", "'d'"]);
        assert!(string_parts("e'\\'' -- '\n'b'''", Quoting::Backslashes).eq(["\\'", "b''"]));
    }

    #[test]
    fn what_lacks_its_end_takes_the_rest() {
        for (text, opening) in [
            ("\"a\"\"", Opening::QuotedName),
            ("E'a\\", Opening::String),
            ("'a'\n'b", Opening::String),
            ("$a$ $a", Opening::DollarString),
            ("/*/ /* */", Opening::Comment),
        ] {
            let whole = Lexeme { kind: Kind::Unterminated(opening), bytes: 0..text.len() };
            assert!(Scanner::new(text).eq([whole]), "{text}");
        }
    }

    proptest! {
        #[test]
        fn lexemes_cover_all_but_the_spaces(text in r#"[-/*$'"\\.;eux&é1 \n]{0,24}"#) {
            let mut end = 0;
            for Lexeme { bytes, .. } in Scanner::new(&text) {
                prop_assert!(text[end..bytes.start].trim().is_empty() && !text[bytes.clone()].is_empty());
                end = bytes.end;
            }
            prop_assert!(text[end..].trim().is_empty());
        }
    }
}
