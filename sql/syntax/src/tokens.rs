//! Turns text into PostgreSQL's tokens.
//!
//! sqlparser's tokenizer finds the words, strings and comments. This module then applies the rules in which
//! PostgreSQL differs from it: where an operator ends, how identifiers fold, which strings continue one
//! another, and Unicode escapes.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use quorate_memory::Exceeded;
use quorate_values::sqlstate::SYNTAX_ERROR;
use quorate_values::{Error, Result};
use sqlparser::dialect::Dialect;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, TokenizerError};

use super::ast::Position;
use super::escapes::{decode_backslashes, decode_unicode};

/// Longer identifiers are cut to this many bytes.
pub const MAX_IDENTIFIER_BYTES: usize = quorate_values::encoding::text::MAX_NAME_BYTES;

/// About a millisecond of work.
pub(super) const TOKENS_PER_PAUSE: usize = 8192;

/// Counts a token, and now and then lets other sessions run and looks at the statement's memory.
#[inline]
fn pace(count: &mut usize) -> Result<(), Exceeded> {
    *count += 1;
    if !count.is_multiple_of(TOKENS_PER_PAUSE) {
        return Ok(());
    }
    quorate_fiber::share_thread();
    quorate_memory::check()
}

/// PostgreSQL's lexical rules, as far as sqlparser can be told them.
#[derive(Debug, Default)]
struct Lexical {
    /// Whether the next string belongs to an `E'...'`. sqlparser's own reading of those refuses bytes
    /// above 127 and surrogate pairs, so it is asked only where they end.
    escaping: Cell<bool>,
}

impl Dialect for Lexical {
    fn is_identifier_start(&self, c: char) -> bool {
        is_identifier_start(c)
    }

    fn is_identifier_part(&self, c: char) -> bool {
        is_identifier_start(c) || c.is_ascii_digit() || c == '$'
    }

    fn is_delimited_identifier_start(&self, c: char) -> bool {
        c == '"'
    }

    fn supports_nested_comments(&self) -> bool {
        true
    }

    fn supports_string_literal_backslash_escape(&self) -> bool {
        self.escaping.get()
    }

    // Without this, `?` would start a placeholder.
    fn supports_geometric_types(&self) -> bool {
        true
    }
}

/// Where a token lies in the text.
#[derive(Clone, Debug)]
pub(super) struct Extent {
    pub bytes: Range<usize>,
    pub position: Position,
}

/// The tokens of a text, without whitespace, and the extent of each.
///
/// Every character string is a `SingleQuotedString`, every bit string a `HexStringLiteral` that starts with
/// `b` or `x`, and every operator a `CustomBinaryOperator`, whose name is its text.
#[derive(Default)]
pub(super) struct Tokens {
    pub tokens: Vec<TokenWithSpan>,
    pub extents: Vec<Extent>,
}

pub(super) fn tokenize(text: &str) -> Result<Tokens> {
    let mut raw = Vec::with_capacity(text.len().min(1024) / 3);
    let new_locator = || Locator { text, line: 1, column: 1, byte: 0, position: 1 };
    let (mut locator, mut start, mut count) = (new_locator(), Location::new(1, 1), 0);
    while let Some(stop) = read_tokens(&text[locator.advance(start).0..], start, &mut raw, &mut count)? {
        let end = raw.last().map_or(start, |last| last.span.end);
        let (byte, position) = locator.advance(end);
        let rest = &text[byte..];
        if let Stop::Invalid(error) = &stop
            && (rest.starts_with("/*") || !rest.get(..1).is_some_and(is_operator))
        {
            return Err(lexical_error(error, rest).with_position(position));
        }
        // The operator is taken a character at a time, and put together again below.
        start = Location::new(end.line, end.column + 1);
        raw.push(TokenWithSpan::at(Token::CustomBinaryOperator(String::new()), end, start));
    }
    let mut locator = new_locator();
    let located = raw.into_iter().filter(|token| !matches!(token.token, Token::Whitespace(_))).map(|token| {
        let (start, position) = locator.advance(token.span.start);
        (token.token, Extent { bytes: start..locator.advance(token.span.end).0, position })
    });
    Normalizer { text, input: located.peekable(), output: Tokens::default() }.run()
}

/// Why sqlparser's tokenizer did not reach the end of the text.
enum Stop {
    Invalid(TokenizerError),
    /// It read an operator whose last character may belong to what follows, as in `||/* comment */`.
    GreedyOperator,
}

/// Appends the tokens of `text`, which is the part of a statement from `start` on.
fn read_tokens(
    text: &str,
    start: Location,
    raw: &mut Vec<TokenWithSpan>,
    count: &mut usize,
) -> Result<Option<Stop>> {
    let (dialect, mut after_prefix) = (Lexical::default(), false);
    let shifted = |Location { line, column }| {
        Location::new(start.line + line - 1, if line == 1 { start.column + column - 1 } else { column })
    };
    // Unwinding is the only way to stop the tokenizer, whose tokens can be 100 times the text's size.
    let watch = |TokenWithSpan { token, span }| {
        pace(count).unwrap_or_else(|exceeded| resume_unwind(Box::new(exceeded)));
        let is_prefix = matches!(&token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("e"));
        let continues = match token {
            Token::SingleQuotedString(_) => true,
            Token::Whitespace(_) => !after_prefix,
            Token::PGSquareRoot
            | Token::PGCubeRoot
            | Token::HashMinus
            | Token::QuestionMarkDash
            | Token::AmpersandRightAngleBracket => resume_unwind(Box::new(Stop::GreedyOperator)),
            _ => false,
        };
        dialect.escaping.update(|escaping| is_prefix || (escaping && continues));
        after_prefix = is_prefix;
        TokenWithSpan::at(token, shifted(span.start), shifted(span.end))
    };
    let mut tokenizer = Tokenizer::new(&dialect, text).with_unescape(false);
    match catch_unwind(AssertUnwindSafe(|| tokenizer.tokenize_with_location_into_buf_with_mapper(raw, watch)))
    {
        Ok(outcome) => Ok(outcome.err().map(Stop::Invalid)),
        Err(payload) if payload.is::<Stop>() => Ok(Some(Stop::GreedyOperator)),
        Err(payload) => {
            Err((*payload.downcast::<Exceeded>().unwrap_or_else(|other| resume_unwind(other))).into())
        }
    }
}

fn lexical_error(error: &TokenizerError, rest: &str) -> Error {
    let problem = match rest.as_bytes() {
        [b'\'', ..] => "unterminated quoted string",
        [b'"', ..] => "unterminated quoted identifier",
        [b'$', ..] => "unterminated dollar-quoted string",
        [b'/', b'*', ..] => "unterminated /* comment",
        _ => &error.message,
    };
    error_near(problem, rest)
}

pub(super) fn error_near(problem: &str, text: &str) -> Error {
    Error::new(SYNTAX_ERROR, format!("{problem} at or near \"{text}\""))
}

/// Converts the tokenizer's lines and columns, given in rising order, to offsets.
struct Locator<'a> {
    text: &'a str,
    line: u64,
    column: u64,
    byte: usize,
    position: Position,
}

impl Locator<'_> {
    fn advance(&mut self, to: Location) -> (usize, Position) {
        let mut characters = self.text[self.byte..].chars();
        while (self.line, self.column) < (to.line, to.column)
            && let Some(c) = characters.next()
        {
            (self.line, self.column) =
                if c == '\n' { (self.line + 1, 1) } else { (self.line, self.column + 1) };
            self.byte += c.len_utf8();
            self.position += 1;
        }
        (self.byte, self.position)
    }
}

struct Normalizer<'a, I: Iterator> {
    text: &'a str,
    input: std::iter::Peekable<I>,
    output: Tokens,
}

impl<I: Iterator<Item = (Token, Extent)>> Normalizer<'_, I> {
    fn run(mut self) -> Result<Tokens> {
        let mut count = 0;
        while let Some((token, extent)) = self.input.next() {
            pace(&mut count)?;
            let position = extent.position;
            self.normalize(token, extent).map_err(|error| error.with_position(position))?;
        }
        Ok(self.output)
    }

    fn push(&mut self, token: Token, extent: Extent) {
        self.output.tokens.push(TokenWithSpan::wrap(token));
        self.output.extents.push(extent);
    }

    fn normalize(&mut self, token: Token, mut extent: Extent) -> Result<()> {
        let (written, rest) = (&self.text[extent.bytes.clone()], &self.text[extent.bytes.end..]);
        let token = match token {
            Token::Word(_)
                if matches!(written, "u" | "U") && (rest.starts_with("&'") || rest.starts_with("&\"")) =>
            {
                self.unicode_escaped(&mut extent)?
            }
            Token::Word(_) if matches!(written, "b" | "B") && rest.starts_with('\'') => {
                Token::HexStringLiteral(self.continued("b".into(), &mut extent, true))
            }
            Token::Word(_) if matches!(written, "e" | "E") && rest.starts_with('\'') => {
                Token::SingleQuotedString(decode_backslashes(&self.continued(
                    String::new(),
                    &mut extent,
                    true,
                ))?)
            }
            Token::Word(mut word) => {
                match word.quote_style {
                    None => word.value.make_ascii_lowercase(),
                    Some(_) => word.value = undoubled(word.value, "\"\""),
                }
                word.value.truncate(word.value.floor_char_boundary(MAX_IDENTIFIER_BYTES));
                Token::Word(word)
            }
            Token::SingleQuotedString(string) | Token::NationalStringLiteral(string) => {
                Token::SingleQuotedString(undoubled(self.continued(string, &mut extent, false), "''"))
            }
            Token::DollarQuotedString(string) => Token::SingleQuotedString(string.value),
            Token::HexStringLiteral(digits) if written.ends_with('\'') => {
                Token::HexStringLiteral(format!("x{digits}"))
            }
            Token::Number(_, false) if !rest.starts_with(is_identifier_start) => token,
            Token::Number(..) | Token::HexStringLiteral(_) => {
                return Err(error_near("trailing junk after numeric literal", written));
            }
            _ if is_operator(written) => return self.operators(extent),
            _ => token,
        };
        self.push(token, extent);
        Ok(())
    }

    /// Appends the strings that follow after a line break, and with `adjacent` one that follows at once.
    fn continued(&mut self, mut string: String, extent: &mut Extent, mut adjacent: bool) -> String {
        while let Some((Token::SingleQuotedString(more), next)) = self.input.peek() {
            let gap = &self.text[extent.bytes.end..next.bytes.start];
            if !std::mem::take(&mut adjacent) && (!gap.contains(['\n', '\r']) || gap.contains("/*")) {
                break;
            }
            string.push_str(more);
            extent.bytes.end = next.bytes.end;
            self.input.next();
        }
        string
    }

    /// Reads the rest of `U&'...'` or `U&"..."`, with any `UESCAPE` clause.
    fn unicode_escaped(&mut self, extent: &mut Extent) -> Result<Token> {
        let invalid = |problem| Error::new(SYNTAX_ERROR, problem);
        let (mut token, quoted) = self.input.nth(1).ok_or_else(|| invalid("invalid Unicode escape"))?;
        extent.bytes.end = quoted.bytes.end;
        if let Token::SingleQuotedString(string) = &mut token {
            *string = undoubled(self.continued(std::mem::take(string), extent, false), "''");
        }
        let (mut escape, text) = ('\\', self.text);
        if self.input.next_if(|(_, next)| text[next.bytes.clone()].eq_ignore_ascii_case("uescape")).is_some()
        {
            let Some((Token::SingleQuotedString(chosen), last)) = self.input.next() else {
                return Err(invalid("UESCAPE must be followed by a simple string literal"));
            };
            escape = match chosen.as_bytes() {
                [c] if !c.is_ascii_hexdigit() && !c.is_ascii_whitespace() && !b"+'\"".contains(c) => {
                    *c as char
                }
                _ => return Err(invalid("invalid Unicode escape character")),
            };
            extent.bytes.end = last.bytes.end;
        }
        Ok(match token {
            Token::Word(word) => {
                let name = decode_unicode(&undoubled(word.value, "\"\""), escape)?;
                Token::make_word(&name[..name.floor_char_boundary(MAX_IDENTIFIER_BYTES)], Some('"'))
            }
            Token::SingleQuotedString(string) => Token::SingleQuotedString(decode_unicode(&string, escape)?),
            _ => return Err(invalid("invalid Unicode escape")),
        })
    }

    /// Cuts a run of operator characters into operators.
    fn operators(&mut self, mut run: Extent) -> Result<()> {
        let text = self.text;
        while let Some((_, next)) = self
            .input
            .next_if(|(_, next)| next.bytes.start == run.bytes.end && is_operator(&text[next.bytes.clone()]))
        {
            run.bytes.end = next.bytes.end;
        }
        let written = &text[run.bytes.clone()];
        // A trailing sign belongs to the operand, as in `a<-1`, unless the operator is not one of SQL's own.
        let first = if written.contains(['~', '!', '@', '#', '%', '^', '&', '|', '`', '?']) {
            written.len()
        } else {
            written.trim_end_matches(['+', '-']).len().max(1)
        };
        if first > MAX_IDENTIFIER_BYTES {
            return Err(error_near("operator too long", written));
        }
        for part in std::iter::once(0..first).chain((first..written.len()).map(|sign| sign..sign + 1)) {
            let position = run.position + part.start;
            let bytes = run.bytes.start + part.start..run.bytes.start + part.end;
            self.push(Token::CustomBinaryOperator(String::new()), Extent { bytes, position });
        }
        Ok(())
    }
}

fn is_identifier_start(c: char) -> bool {
    c.is_ascii_alphabetic() || c == '_' || !c.is_ascii()
}

fn undoubled(text: String, pair: &str) -> String {
    if text.contains(pair) { text.replace(pair, &pair[1..]) } else { text }
}

fn is_operator(text: &str) -> bool {
    text.bytes().all(|byte| b"+-*/<>=~!@#%^&|`?".contains(&byte))
}
