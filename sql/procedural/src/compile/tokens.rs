//! A position among the tokens of a body.

use std::ops::Range;

use quorate_syntax::{Parser, parse_with};
use quorate_values::{Error, Result, error};

use crate::lexer::{self, Kind, Token};

/// The words that cannot name a variable.
#[rustfmt::skip]
const RESERVED: [&str; 24] = [
    "all", "begin", "by", "case", "declare", "else", "end", "execute", "for", "foreach", "from", "if", "in", "into",
    "loop", "not", "null", "or", "strict", "then", "to", "using", "when", "while",
];

pub struct Tokens<'a> {
    pub source: &'a str,
    tokens: Vec<Token>,
    at: usize,
    /// Where each line but the first starts.
    line_starts: Vec<usize>,
}

impl<'a> Tokens<'a> {
    pub fn new(source: &'a str) -> Result<Self> {
        let line_starts = source.match_indices('\n').map(|(at, _)| at + 1).collect();
        Ok(Self { source, tokens: lexer::tokenize(source)?, at: 0, line_starts })
    }

    pub fn rest(&self) -> &[Token] {
        &self.tokens[self.at..]
    }

    pub fn peek(&self, ahead: usize) -> Option<&Token> {
        self.rest().get(ahead)
    }

    pub fn skip(&mut self, count: usize) {
        self.at = self.tokens.len().min(self.at + count);
    }

    /// Where the next token starts.
    pub fn offset(&self) -> usize {
        self.peek(0).map_or(self.source.len(), |token| token.bytes.start)
    }

    /// Where the last token that was consumed ends.
    pub fn consumed(&self) -> usize {
        self.at.checked_sub(1).map_or(0, |last| self.tokens[last].bytes.end)
    }

    pub fn line(&self) -> u32 {
        1 + self.line_starts.partition_point(|start| *start <= self.offset()) as u32
    }

    /// Whether these keywords and symbols, separated by spaces, come after `ahead` tokens.
    pub fn at_offset(&self, ahead: usize, pattern: &str) -> bool {
        pattern.split(' ').zip(ahead..).all(|(part, ahead)| self.peek(ahead).is_some_and(|it| it.is(part)))
    }

    pub fn at(&self, pattern: &str) -> bool {
        self.at_offset(0, pattern)
    }

    pub fn at_any(&self, patterns: &[&str]) -> bool {
        patterns.iter().any(|pattern| self.at(pattern))
    }

    pub fn at_kind(&self, kind: Kind) -> bool {
        self.peek(0).is_some_and(|token| token.kind == kind)
    }

    pub fn eat(&mut self, pattern: &str) -> bool {
        let found = self.at(pattern);
        if found {
            self.skip(pattern.split(' ').count());
        }
        found
    }

    pub fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(pattern, _)| self.eat(pattern)).map(|&(_, value)| value)
    }

    /// Consumes `:=` or `=`.
    pub fn eat_assignment(&mut self) -> bool {
        self.eat(":=") || self.eat("=")
    }

    pub fn expect(&mut self, pattern: &str) -> Result<()> {
        if pattern.split(' ').all(|part| self.eat(part)) { Ok(()) } else { Err(self.syntax_error()) }
    }

    /// The dotted name that is next, which is not consumed.
    pub fn dotted_name(&self) -> Vec<String> {
        if self.at_any(&RESERVED) { Vec::new() } else { lexer::dotted_name(self.rest()) }
    }

    pub fn skip_name(&mut self, parts: usize) {
        self.skip((2 * parts).saturating_sub(1));
    }

    pub fn identifier(&mut self) -> Result<String> {
        let token = self.peek(0).filter(|token| token.is_name() && !self.at_any(&RESERVED));
        let name = token.map(|token| token.text.clone()).ok_or_else(|| self.syntax_error())?;
        self.skip(1);
        Ok(name)
    }

    pub fn string(&mut self) -> Result<String> {
        let token = self.peek(0).filter(|token| token.kind == Kind::String);
        let bytes = token.map(|token| token.bytes.clone()).ok_or_else(|| self.syntax_error())?;
        self.skip(1);
        self.parse_sql(bytes, Parser::string)
    }

    /// Applies a rule of SQL's grammar to a part of the body.
    pub fn parse_sql<T>(
        &self,
        bytes: Range<usize>,
        rule: impl FnOnce(&mut Parser<'a>) -> Result<T>,
    ) -> Result<T> {
        let source = self.source;
        parse_with(&source[bytes.clone()], rule).map_err(|error| self.relocate(error, bytes.start, 0))
    }

    /// Places an error in the body. It was found in the text at `start`, which had been given a prefix.
    pub fn relocate(&self, mut error: Error, start: usize, prefix: usize) -> Error {
        let within = error.position.unwrap_or_default().saturating_sub(prefix + 1);
        error.position = Some(lexer::position(self.source, start) + within);
        error
    }

    /// Consumes up to one of the `ends` outside all brackets, and returns the bytes of what it has consumed.
    pub fn read_until(&mut self, ends: &[&str], what: &str) -> Result<Range<usize>> {
        let (start, mut depth) = (self.offset(), 0_usize);
        while depth > 0 || !self.at_any(ends) {
            if self.peek(0).is_none() || self.at(";") {
                return Err(match depth {
                    0 => {
                        let end = ends.last().unwrap_or(&";").to_uppercase();
                        self.place(error!(SYNTAX_ERROR, "missing \"{end}\" at end of SQL {what}"))
                    }
                    _ => self.error("mismatched parentheses"),
                });
            } else if self.at_any(&["(", "["]) {
                depth += 1;
            } else if self.at_any(&[")", "]"]) {
                depth = depth.checked_sub(1).ok_or_else(|| self.error("mismatched parentheses"))?;
            }
            self.skip(1);
        }
        if start == self.offset() {
            return Err(self.error(&format!("missing {what}")));
        }
        Ok(start..self.consumed())
    }

    /// Points an error at the next token.
    pub fn place(&self, error: Error) -> Error {
        error.with_position(lexer::position(self.source, self.offset()))
    }

    pub fn error(&self, problem: &str) -> Error {
        self.place(match self.peek(0) {
            Some(token) => {
                error!(SYNTAX_ERROR, "{problem} at or near \"{}\"", &self.source[token.bytes.clone()])
            }
            None => error!(SYNTAX_ERROR, "{problem} at end of input"),
        })
    }

    pub fn syntax_error(&self) -> Error {
        self.error("syntax error")
    }
}
