//! What statements that differ only in their constants have in common.
//!
//! Every statement that is not prepared passes through here, so this reads the scanner's lexemes and makes no
//! tokens. It is given only text that has parsed.

use std::ops::Range;

use quorate_syntax::keywords::{Reservation, reservation};
use quorate_syntax::scan::{self, Lexeme, Scanner};

const MAX_TEXT_BYTES: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Word,
    QuotedName,
    Symbol,
    Number,
    String,
    Parameter,
}

/// A statement's text, and whether its numbers are values. In DDL they are mostly sizes and options.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub text: &'a str,
    pub has_numeric_constants: bool,
}

impl Source<'_> {
    /// A hash of the statement, which is the same on every node. Case, spacing, comments, constants and parameters
    /// make no difference.
    pub(super) fn fingerprint(self) -> i64 {
        // 64-bit FNV-1a.
        let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
        let hash = self.tokens().fold(0xcbf2_9ce4_8422_2325, |hash, (kind, extent)| {
            let bytes = self.text[extent].bytes();
            let hash = match kind {
                Kind::Number | Kind::String | Kind::Parameter => mix(hash, b'$'),
                Kind::QuotedName => bytes.fold(hash, mix),
                Kind::Word | Kind::Symbol => bytes.map(|byte| byte.to_ascii_lowercase()).fold(hash, mix),
            };
            mix(hash, 0)
        });
        hash as i64
    }

    /// The text with a parameter in place of each constant, cut to [`MAX_TEXT_BYTES`].
    pub(super) fn normalised(self) -> String {
        let parameters = self.tokens().filter(|(kind, _)| *kind == Kind::Parameter);
        let numbers = parameters.filter_map(|(_, extent)| self.text[extent].rsplit('$').next()?.parse().ok());
        let mut last_parameter: u64 = numbers.max().map_or(0, u32::into);
        let (mut normalised, mut copied) = (String::new(), 0);
        for (kind, extent) in self.tokens() {
            let is_constant = matches!(kind, Kind::Number | Kind::String);
            let kept = &self.text[copied..if is_constant { extent.start } else { extent.end }];
            normalised.push_str(&kept[..kept.floor_char_boundary(MAX_TEXT_BYTES)]);
            if is_constant {
                last_parameter += 1;
                normalised.push_str(&format!("${last_parameter}"));
            }
            copied = extent.end;
            if normalised.len() >= MAX_TEXT_BYTES {
                break;
            }
        }
        normalised[..normalised.floor_char_boundary(MAX_TEXT_BYTES)].trim_start().to_owned()
    }

    /// A sign is part of its number. A number that is not a value, as in `ORDER BY 2`, is a word.
    fn tokens(self) -> impl Iterator<Item = (Kind, Range<usize>)> {
        let (text, mut lexemes) = (self.text, lexemes(self.text).peekable());
        let (mut previous, mut lists_positions) = ((Kind::Symbol, ""), false);
        std::iter::from_fn(move || {
            let (mut kind, mut extent) = lexemes.next()?;
            let written = &text[extent.clone()];
            let is = |word: &str, keyword| word.eq_ignore_ascii_case(keyword);
            if written == "-"
                && self.has_numeric_constants
                && awaits_operand(previous)
                && let Some((signed, digits)) =
                    lexemes.next_if(|(kind, _)| matches!(kind, Kind::Number | Kind::Parameter))
            {
                (kind, extent.end) = (signed, digits.end);
            } else if kind == Kind::Number {
                let is_position = lists_positions && (previous.1 == "," || is(previous.1, "by"));
                kind = if is_position || !self.has_numeric_constants { Kind::Word } else { kind };
            } else if is(written, "by") || is(written, "select") || matches!(written, "(" | ")" | "[") {
                lists_positions = is(written, "by");
            }
            previous = (kind, written);
            Some((kind, extent))
        })
    }
}

fn awaits_operand((kind, written): (Kind, &str)) -> bool {
    match kind {
        Kind::Symbol => !matches!(written, ")" | "]"),
        Kind::Word => {
            let word = written.to_ascii_lowercase();
            let is_value = word == "end" || word.starts_with("current_");
            word == "between" || !is_value && matches!(reservation(&word), Reservation::Reserved)
        }
        _ => false,
    }
}

/// The lexemes of `text`, without its comments and semicolons.
fn lexemes(text: &str) -> impl Iterator<Item = (Kind, Range<usize>)> {
    Scanner::new(text).filter_map(|Lexeme { kind, bytes }| {
        let kind = match kind {
            scan::Kind::Comment => return None,
            scan::Kind::Symbol if text.as_bytes()[bytes.start] == b';' => return None,
            scan::Kind::Symbol => Kind::Symbol,
            scan::Kind::Word => Kind::Word,
            scan::Kind::QuotedName => Kind::QuotedName,
            scan::Kind::Number => Kind::Number,
            scan::Kind::Parameter => Kind::Parameter,
            scan::Kind::String(_) | scan::Kind::DollarString | scan::Kind::Unterminated(_) => Kind::String,
        };
        Some((kind, bytes))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn query(text: &str) -> Source<'_> {
        Source { text, has_numeric_constants: true }
    }

    #[test]
    fn constants_of_every_spelling_become_parameters() {
        for (text, normalised) in [
            (" SELECT -1, 2.5e-3, .5, a-1, t1.c2, \"7\";", "SELECT $1, $2, $3, a-$4, t1.c2, \"7\""),
            (r"SELECT 'it''s', E'\'x', $a$ $$ $a$, U&'\0041', x'1f'", "SELECT $1, $2, $3, $4, $5"),
            ("SELECT E'a' -- more\n'\\'secret' /* 'kept' */ FROM t", "SELECT $1 /* 'kept' */ FROM t"),
            (
                "SELECT $2, 'x', $1 ORDER BY a, 2 DESC LIMIT 3",
                "SELECT $2, $3, $1 ORDER BY a, 2 DESC LIMIT $4",
            ),
        ] {
            assert_eq!(query(text).normalised(), normalised);
        }
        let ddl =
            Source { text: "CREATE ROLE a CONNECTION LIMIT -1 PASSWORD 'x'", has_numeric_constants: false };
        assert_eq!(ddl.normalised(), "CREATE ROLE a CONNECTION LIMIT -1 PASSWORD $1");
    }

    #[test]
    fn only_what_changes_the_statement_changes_the_fingerprint() {
        let same = |a, b| query(a).fingerprint() == query(b).fingerprint();
        assert!(same("UPDATE t SET a = a + -5 WHERE b = 'x';", "update t /**/ set a=a+$1 where b=$2"));
        assert!(same("SELECT a + -$1", "SELECT a + 7"));
        assert!(!same("SELECT a - 1", "SELECT a + 1") && !same("SELECT \"A\"", "SELECT \"a\""));
        assert!(!same("SELECT a b", "SELECT ab") && !same("TABLE t ORDER BY 1", "TABLE t ORDER BY 2"));
    }

    proptest! {
        #[test]
        fn no_text_causes_a_panic(text in r#"[-/*$'"\\.;eu&é1 \n]{0,24}"#, repeats in 1..200usize) {
            let text = text.repeat(repeats);
            query(&text).fingerprint();
            prop_assert!(query(&text).normalised().len() <= MAX_TEXT_BYTES);
        }
    }
}
