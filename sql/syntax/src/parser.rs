//! The cursor that every grammar shares: matching words and symbols, names, lists, errors and nesting.

use std::ops::{Deref, DerefMut};

use quorate_fiber::{check_stack, share_thread};
use quorate_values::sqlstate::{STATEMENT_TOO_COMPLEX, SYNTAX_ERROR};
use quorate_values::{Error, Result, SqlState};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::Token;

use super::ast::{Identifier, Name, Position};
use super::keywords::{Reservation, reservation};
use super::tokens::{Extent, TOKENS_PER_PAUSE, Tokens, error_near, tokenize};

/// The most levels that a statement's tree may have. Lists, `AND` and `OR` are flat, whatever their length.
pub const MAX_NESTING: usize = 4000;

/// sqlparser's cursor, with PostgreSQL's names and errors.
///
/// A *pattern* is lower-case keywords and symbols separated by spaces, such as `"if not exists"`.
pub struct Parser<'a> {
    cursor: sqlparser::parser::Parser<'static>,
    text: &'a str,
    extents: Vec<Extent>,
    /// How many calls of [`Self::nested`] are in progress.
    depth: usize,
    /// The levels of the tallest tree built so far in the innermost of them.
    height: usize,
    /// The token at which the thread's other sessions next get a turn.
    next_pause: usize,
    /// Set while the expressions of a QUEL statement are being parsed.
    pub quel: Option<Box<crate::quel::Scope>>,
}

impl Deref for Parser<'_> {
    type Target = sqlparser::parser::Parser<'static>;

    fn deref(&self) -> &Self::Target {
        &self.cursor
    }
}

impl DerefMut for Parser<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.cursor
    }
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        let Tokens { tokens, extents } = tokenize(text)?;
        let cursor = sqlparser::parser::Parser::new(&PostgreSqlDialect {}).with_tokens_with_locations(tokens);
        Ok(Self { cursor, text, extents, depth: 0, height: 0, next_pause: TOKENS_PER_PAUSE, quel: None })
    }

    /// The token `ahead` places after the next one.
    pub fn token(&self, ahead: usize) -> &Token {
        &self.token_at(self.index() + ahead).token
    }

    /// The token `ahead` of the next one as it was written, or the empty string past the end.
    pub fn written(&self, ahead: usize) -> &'a str {
        self.extents.get(self.index() + ahead).map_or("", |extent| &self.text[extent.bytes.clone()])
    }

    /// The token `ahead` of the next one in lower case if it is an unquoted word, else the empty string.
    pub fn word(&self, ahead: usize) -> &str {
        match self.token(ahead) {
            Token::Word(word) if word.quote_style.is_none() => &word.value,
            _ => "",
        }
    }

    /// Where the next token starts.
    pub fn position(&self) -> Position {
        let end = || self.text.chars().count() + 1;
        self.extents.get(self.index()).map_or_else(end, |extent| extent.position)
    }

    /// The text from the token at `start`, an earlier `index()`, through the last one consumed.
    pub fn text_since(&self, start: usize) -> &'a str {
        match self.extents.get(start..self.index().min(self.extents.len())) {
            Some([only]) => &self.text[only.bytes.clone()],
            Some([first, .., last]) => &self.text[first.bytes.start..last.bytes.end],
            _ => "",
        }
    }

    /// Goes back to an earlier `index()`.
    pub fn rewind(&mut self, index: usize) {
        while self.index() > index {
            self.prev_token();
        }
    }

    /// Whether the statement has no more tokens.
    pub fn at_end(&self) -> bool {
        matches!(self.token(0), Token::EOF | Token::SemiColon)
    }

    pub fn at(&self, pattern: &str) -> bool {
        self.at_offset(0, pattern)
    }

    /// Whether the pattern comes after `ahead` more tokens.
    pub fn at_offset(&self, ahead: usize, pattern: &str) -> bool {
        let mut parts = pattern.as_bytes().split(|&byte| byte == b' ').enumerate();
        parts.all(|(place, part)| self.written(ahead + place).as_bytes().eq_ignore_ascii_case(part))
    }

    /// Consumes the whole pattern, or nothing.
    pub fn eat(&mut self, pattern: &str) -> bool {
        let found = self.at(pattern);
        if found {
            pattern.as_bytes().split(|&byte| byte == b' ').for_each(|_| self.advance_token());
        }
        found
    }

    /// Consumes the first of the patterns that is next, and gives the value beside it.
    pub fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(pattern, _)| self.eat(pattern)).map(|&(_, value)| value)
    }

    pub fn expect(&mut self, pattern: &str) -> Result<()> {
        if pattern.split(' ').all(|part| self.eat(part)) { Ok(()) } else { Err(self.syntax_error()) }
    }

    /// Parses what follows the pattern, if the pattern is next.
    pub fn after<T>(
        &mut self,
        pattern: &str,
        parse: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        if self.eat(pattern) { parse(self).map(Some) } else { Ok(None) }
    }

    /// A syntax error at the next token.
    pub fn syntax_error(&self) -> Error {
        match self.written(0) {
            "" => self.error(SYNTAX_ERROR, "syntax error at end of input"),
            written => error_near("syntax error", written).with_position(self.position()),
        }
    }

    /// An error that points at the next token.
    pub fn error(&self, code: SqlState, message: impl Into<String>) -> Error {
        Error::new(code, message.into()).with_position(self.position())
    }

    /// Refuses valid PostgreSQL that Quorate lacks.
    pub fn unsupported(&self, feature: &str) -> Error {
        Error::unsupported(feature).with_position(self.position())
    }

    /// How the token `ahead` is reserved, if it is a word.
    pub(super) fn reservation(&self, ahead: usize) -> Option<Reservation> {
        matches!(self.token(ahead), Token::Word(_)).then(|| reservation(self.word(ahead)))
    }

    /// Whether [`Self::identifier`] would succeed.
    pub fn at_identifier(&self) -> bool {
        matches!(self.reservation(0), Some(Reservation::None | Reservation::ColumnName))
    }

    /// The name of a column, table or the like.
    pub fn identifier(&mut self) -> Result<String> {
        if self.at_identifier() { self.label() } else { Err(self.syntax_error()) }
    }

    pub fn located_identifier(&mut self) -> Result<Identifier> {
        let position = self.position();
        Ok(Identifier { name: self.identifier()?, position })
    }

    /// Any word, reserved or not.
    pub fn label(&mut self) -> Result<String> {
        let Token::Word(word) = self.token(0) else { return Err(self.syntax_error()) };
        if word.value.is_empty() {
            return Err(error_near("zero-length delimited identifier", "\"\"").with_position(self.position()));
        }
        let label = word.value.clone();
        self.advance_token();
        Ok(label)
    }

    /// A name that may be qualified.
    pub fn name(&mut self) -> Result<Name> {
        if self.at_identifier() { self.any_name() } else { Err(self.syntax_error()) }
    }

    /// The name of a function or type, which may be a word such as `left`.
    pub fn function_name(&mut self) -> Result<Name> {
        match self.reservation(0) {
            Some(Reservation::None | Reservation::FunctionName) => self.any_name(),
            Some(Reservation::ColumnName) if self.at_offset(1, ".") => self.any_name(),
            _ => Err(self.syntax_error()),
        }
    }

    fn any_name(&mut self) -> Result<Name> {
        let position = self.position();
        let mut name = Name::plain(self.label()?, position);
        while self.eat(".") {
            let next = self.label()?;
            if name.database.is_some() {
                let message = format!("improper qualified name (too many dotted names): {name}.{next}");
                return Err(Error::new(SYNTAX_ERROR, message).with_position(position));
            }
            name.database = name.schema.replace(std::mem::replace(&mut name.name, next));
        }
        Ok(name)
    }

    pub fn at_string(&self) -> bool {
        matches!(self.token(0), Token::SingleQuotedString(_))
    }

    /// A character string in any of its spellings.
    pub fn string(&mut self) -> Result<String> {
        let Token::SingleQuotedString(string) = self.token(0) else { return Err(self.syntax_error()) };
        let string = string.clone();
        self.advance_token();
        Ok(string)
    }

    /// Whether a number, or a sign and a number, is next.
    pub fn at_number(&self) -> bool {
        matches!(self.token(usize::from(self.at("-") || self.at("+"))), Token::Number(..))
    }

    /// The text of a number, which may have a sign.
    pub fn number(&mut self) -> Result<String> {
        let sign = self.eat_one_of(&[("-", "-"), ("+", "")]).unwrap_or("");
        let Token::Number(digits, _) = self.token(0) else { return Err(self.syntax_error()) };
        let number = [sign, digits].concat();
        self.advance_token();
        Ok(number)
    }

    /// An integer, which may have a sign.
    pub fn integer(&mut self) -> Result<i64> {
        self.number()?.parse().map_err(|_| {
            self.prev_token();
            self.syntax_error()
        })
    }

    /// One or more items separated by commas.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn parenthesized<T>(&mut self, inside: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let result = inside(self)?;
        self.expect(")")?;
        Ok(result)
    }

    /// A parenthesized list of identifiers if one is next, else none.
    pub fn optional_identifiers(&mut self) -> Result<Vec<String>> {
        if self.at("(") { self.parenthesized(|p| p.list(Self::identifier)) } else { Ok(vec![]) }
    }

    /// Parses a subtree. Every recursive rule passes through here, which bounds the recursion.
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        check_stack()?;
        if self.index() >= self.next_pause {
            self.next_pause = self.index() + TOKENS_PER_PAUSE;
            share_thread();
        }
        if self.depth == MAX_NESTING {
            return Err(too_deep());
        }
        let siblings = std::mem::take(&mut self.height);
        self.depth += 1;
        let result = parse(self);
        self.depth -= 1;
        let result = result.and_then(|tree| self.grow().map(|()| tree));
        self.height = self.height.max(siblings);
        result
    }

    /// Counts a level that a loop adds on top of what it has parsed, as in `a + b + c`.
    pub fn grow(&mut self) -> Result<()> {
        self.height += 1;
        if self.height > MAX_NESTING { Err(too_deep()) } else { Ok(()) }
    }
}

fn too_deep() -> Error {
    Error::new(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded")
        .with_hint(format!("A statement may be nested at most {MAX_NESTING} levels deep."))
}
