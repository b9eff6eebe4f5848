//! Turns text into PostgreSQL's tokens.
//!
//! The [scanner](super::scan) finds the words, strings and comments. This module gives them their values: it folds
//! identifiers, decodes escapes, and decides where an operator ends.

use std::iter::Peekable;
use std::ops::Range;

use quorate_memory::Exceeded;
use quorate_values::sqlstate::SYNTAX_ERROR;
use quorate_values::{Error, Result};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::ast::Position;
use super::escapes::{decode_backslashes, decode_unicode};
use super::scan::{
    Kind, Lexeme, Opening, Quoting, Scanner, dollar_tag, is_word_byte, string_parts, word_end,
};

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
    let capacity = text.len().min(1024) / 4;
    let output = Tokens { tokens: Vec::with_capacity(capacity), extents: Vec::with_capacity(capacity) };
    Tokenizer { text, input: Scanner::new(text).peekable(), output, count: 0 }.run()
}

pub(super) fn error_near(problem: &str, text: &str) -> Error {
    Error::new(SYNTAX_ERROR, format!("{problem} at or near \"{text}\""))
}

struct Tokenizer<'a> {
    text: &'a str,
    input: Peekable<Scanner<'a>>,
    output: Tokens,
    /// Lexemes read and tokens made, for [`pace`].
    count: usize,
}

impl Tokenizer<'_> {
    fn run(mut self) -> Result<Tokens> {
        let (mut counted, mut position) = (0, 1);
        while let Some(Lexeme { kind, bytes }) = self.input.next() {
            pace(&mut self.count)?;
            position += self.text[counted..bytes.start].chars().count();
            counted = bytes.start;
            self.read(kind, Extent { bytes, position })?;
        }
        Ok(self.output)
    }

    fn push(&mut self, token: Token, extent: Extent) {
        self.output.tokens.push(TokenWithSpan::wrap(token));
        self.output.extents.push(extent);
    }

    fn read(&mut self, kind: Kind, mut extent: Extent) -> Result<()> {
        if kind == Kind::Symbol && is_operator(&self.text[extent.bytes.clone()]) {
            return self.operators(extent);
        }
        match self.token(kind, &mut extent.bytes) {
            Ok(Some(token)) => self.push(token, extent),
            Ok(None) => {}
            Err(error) => return Err(error.with_position(extent.position)),
        }
        Ok(())
    }

    /// The token that starts with the lexeme at `bytes`, which grow if it takes further ones. A comment has none.
    fn token(&mut self, kind: Kind, bytes: &mut Range<usize>) -> Result<Option<Token>> {
        let (written, rest) = (&self.text[bytes.clone()], &self.text[bytes.end..]);
        Ok(Some(match kind {
            Kind::Comment => return Ok(None),
            Kind::Unterminated(opening) => return Err(unterminated(opening, written)),
            Kind::Word if matches!(written, "u" | "U") && rest.starts_with("&\"") => {
                self.unicode_name(bytes)?
            }
            Kind::Word => word(written.to_ascii_lowercase(), None),
            Kind::QuotedName => word(unquoted_name(written), Some('"')),
            Kind::String(quoting) => self.string(quoting, bytes)?,
            Kind::DollarString => {
                let tag = dollar_tag(written.as_bytes()).map_or(0, <[u8]>::len);
                Token::SingleQuotedString(written[tag..written.len() - tag].to_owned())
            }
            Kind::Number | Kind::Parameter if rest.bytes().next().is_some_and(is_word_byte) => {
                let what = if kind == Kind::Number { "numeric literal" } else { "parameter" };
                let junk = &self.text[bytes.start..word_end(self.text.as_bytes(), bytes.end)];
                return Err(error_near(&format!("trailing junk after {what}"), junk));
            }
            Kind::Number => Token::Number(written.to_owned(), false),
            Kind::Parameter => Token::Placeholder(written.to_owned()),
            Kind::Symbol if written == ":" && rest.starts_with([':', '=']) => {
                self.input.next();
                bytes.end += 1;
                if rest.starts_with(':') { Token::DoubleColon } else { Token::Assignment }
            }
            Kind::Symbol => punctuation(written.as_bytes()[0]),
        }))
    }

    fn string(&mut self, quoting: Quoting, bytes: &mut Range<usize>) -> Result<Token> {
        let written = &self.text[bytes.clone()];
        let contents: String = string_parts(written, quoting).collect();
        Ok(Token::SingleQuotedString(match quoting {
            Quoting::Plain | Quoting::National => undoubled(contents, "''"),
            Quoting::Backslashes => decode_backslashes(&contents)?,
            Quoting::Unicode => decode_unicode(&undoubled(contents, "''"), self.unicode_escape(bytes)?)?,
            Quoting::Bits => {
                return Ok(Token::HexStringLiteral(written[..1].to_ascii_lowercase() + &contents));
            }
        }))
    }

    /// Reads the rest of `U&"..."`.
    fn unicode_name(&mut self, bytes: &mut Range<usize>) -> Result<Token> {
        let Some(Lexeme { kind: Kind::QuotedName, bytes: quoted }) = self.input.nth(1) else {
            return Err(unterminated(Opening::QuotedName, &self.text[bytes.start..]));
        };
        bytes.end = quoted.end;
        let name = unquoted_name(&self.text[quoted]);
        Ok(word(decode_unicode(&name, self.unicode_escape(bytes)?)?, Some('"')))
    }

    /// The character that starts an escape: a backslash, unless a `UESCAPE` clause follows.
    fn unicode_escape(&mut self, bytes: &mut Range<usize>) -> Result<char> {
        let (text, invalid) = (self.text, |problem| Error::new(SYNTAX_ERROR, problem));
        while self.input.next_if(|next| next.kind == Kind::Comment).is_some() {}
        if self.input.next_if(|next| text[next.bytes.clone()].eq_ignore_ascii_case("uescape")).is_none() {
            return Ok('\\');
        }
        let Some(Lexeme { kind: Kind::String(Quoting::Plain), bytes: chosen }) =
            self.input.find(|next| next.kind != Kind::Comment)
        else {
            return Err(invalid("UESCAPE must be followed by a simple string literal"));
        };
        bytes.end = chosen.end;
        match text[chosen].as_bytes() {
            [_, c, _] if !c.is_ascii_hexdigit() && !c.is_ascii_whitespace() && !b"+'\"".contains(c) => {
                Ok(*c as char)
            }
            _ => Err(invalid("invalid Unicode escape character")),
        }
    }

    /// Cuts a run of operator characters into operators.
    fn operators(&mut self, mut run: Extent) -> Result<()> {
        let text = self.text;
        while let Some(next) = self.input.next_if(|next| {
            next.kind == Kind::Symbol
                && next.bytes.start == run.bytes.end
                && is_operator(&text[next.bytes.clone()])
        }) {
            pace(&mut self.count)?;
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
            return Err(error_near("operator too long", written).with_position(run.position));
        }
        for part in std::iter::once(0..first).chain((first..written.len()).map(|sign| sign..sign + 1)) {
            pace(&mut self.count)?;
            let position = run.position + part.start;
            let bytes = run.bytes.start + part.start..run.bytes.start + part.end;
            self.push(Token::CustomBinaryOperator(String::new()), Extent { bytes, position });
        }
        Ok(())
    }
}

fn unterminated(opening: Opening, written: &str) -> Error {
    let problem = match opening {
        Opening::String => "unterminated quoted string",
        Opening::QuotedName => "unterminated quoted identifier",
        Opening::DollarString => "unterminated dollar-quoted string",
        Opening::Comment => "unterminated /* comment",
    };
    error_near(problem, written)
}

/// The grammars match keywords by their text, so sqlparser's are not looked up.
fn word(mut value: String, quote_style: Option<char>) -> Token {
    value.truncate(value.floor_char_boundary(MAX_IDENTIFIER_BYTES));
    Token::Word(Word { value, quote_style, keyword: Keyword::NoKeyword })
}

fn punctuation(byte: u8) -> Token {
    match byte {
        b'(' => Token::LParen,
        b')' => Token::RParen,
        b'[' => Token::LBracket,
        b']' => Token::RBracket,
        b',' => Token::Comma,
        b'.' => Token::Period,
        b':' => Token::Colon,
        b';' => Token::SemiColon,
        _ => Token::Char(byte.into()),
    }
}

fn unquoted_name(written: &str) -> String {
    undoubled(written[1..written.len() - 1].to_owned(), "\"\"")
}

fn undoubled(text: String, pair: &str) -> String {
    if text.contains(pair) { text.replace(pair, &pair[1..]) } else { text }
}

fn is_operator(text: &str) -> bool {
    text.bytes().all(|byte| b"+-*/<>=~!@#%^&|`?".contains(&byte))
}
