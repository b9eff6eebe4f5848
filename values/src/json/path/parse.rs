//! Parses jsonpath by recursive descent.

use super::tree::{Accessor, COMPARISONS, Expression, LAST_LEVEL, METHODS, Path, Predicate};
use crate::growth::try_push;
use crate::json::Jsonb;
use crate::json::binary::Node;
use crate::json::parse::{escaped_character, push_unicode_escapes};
use crate::{Error, Numeric, Result, bail, error};

/// How deep a path's operators and brackets may nest. It bounds every recursion over a path.
const MAX_PATH_DEPTH: usize = 64;

pub(super) fn parse(text: &str) -> Result<Path> {
    if text.trim_ascii().is_empty() {
        bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type jsonpath: \"{text}\"");
    }
    let mut parser = Parser { rest: text, depth: 0, in_filter: false, in_subscript: false };
    let strict = !parser.keyword("lax") && parser.keyword("strict");
    let expression = parser.disjunction()?;
    if parser.rest.trim_ascii().is_empty() {
        Ok(Path { strict, expression })
    } else {
        Err(parser.unexpected())
    }
}

fn is_name_character(character: char) -> bool {
    !character.is_ascii_whitespace() && !"?%$.[]{}()|&!=<>@#,*:-+/\\\"".contains(character)
}

fn predicate(predicate: Predicate) -> Expression {
    Expression::Predicate(Box::new(predicate))
}

struct Parser<'a> {
    rest: &'a str,
    depth: usize,
    in_filter: bool,
    in_subscript: bool,
}

impl<'a> Parser<'a> {
    fn unexpected(&self) -> Error {
        match self.rest.split_ascii_whitespace().next() {
            Some(word) => error!(SYNTAX_ERROR, "syntax error at or near \"{word}\" of jsonpath input"),
            None => error!(SYNTAX_ERROR, "syntax error at end of jsonpath input"),
        }
    }

    fn at(&mut self, symbol: &str) -> bool {
        self.rest = self.rest.trim_ascii_start();
        while let Some((_, rest)) = self.rest.strip_prefix("/*").and_then(|comment| comment.split_once("*/"))
        {
            self.rest = rest.trim_ascii_start();
        }
        self.rest.starts_with(symbol)
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.at(symbol) && !self.take(symbol.len()).is_empty()
    }

    fn expect(&mut self, symbol: &str) -> Result<()> {
        if self.eat(symbol) || self.keyword(symbol) { Ok(()) } else { Err(self.unexpected()) }
    }

    fn peek_name(&mut self) -> &'a str {
        self.at("");
        &self.rest[..self.rest.find(|character| !is_name_character(character)).unwrap_or(self.rest.len())]
    }

    fn keyword(&mut self, word: &str) -> bool {
        self.peek_name().eq_ignore_ascii_case(word) && !self.take(word.len()).is_empty()
    }

    fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_PATH_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "jsonpath may nest at most {MAX_PATH_DEPTH} levels deep");
        }
        Ok(())
    }

    fn as_predicate(&self, expression: Expression) -> Result<Predicate> {
        if let Expression::Predicate(predicate) = expression {
            Ok(*predicate)
        } else {
            Err(self.unexpected())
        }
    }

    fn as_value(&self, expression: Expression) -> Result<Expression> {
        if let Expression::Predicate(_) = expression { Err(self.unexpected()) } else { Ok(expression) }
    }

    /// Operands joined from the left by any of `symbols`.
    fn chain(
        &mut self,
        symbols: &[&str],
        operand: fn(&mut Self) -> Result<Expression>,
        join: fn(&Self, &str, Expression, Expression) -> Result<Expression>,
    ) -> Result<Expression> {
        let (depth, mut left) = (self.depth, operand(self)?);
        while let Some(symbol) = symbols.iter().find(|symbol| self.eat(symbol)) {
            self.descend()?;
            let right = operand(self)?;
            left = join(self, symbol, left, right)?;
        }
        self.depth = depth;
        Ok(left)
    }

    fn join_predicates(&self, symbol: &str, left: Expression, right: Expression) -> Result<Expression> {
        let sides = Box::new([self.as_predicate(left)?, self.as_predicate(right)?]);
        Ok(predicate(if symbol == "||" { Predicate::Or(sides) } else { Predicate::And(sides) }))
    }

    fn join_values(&self, symbol: &str, left: Expression, right: Expression) -> Result<Expression> {
        let sides = Box::new([self.as_value(left)?, self.as_value(right)?]);
        Ok(Expression::Arithmetic(char::from(symbol.as_bytes()[0]), sides))
    }

    fn disjunction(&mut self) -> Result<Expression> {
        self.descend()?;
        let conjunction = |parser: &mut Self| parser.chain(&["&&"], Self::test, Self::join_predicates);
        let expression = self.chain(&["||"], conjunction, Self::join_predicates)?;
        self.depth -= 1;
        Ok(expression)
    }

    fn parenthesized(&mut self) -> Result<Expression> {
        self.expect("(")?;
        let expression = self.disjunction()?;
        self.expect(")").map(|()| expression)
    }

    fn test(&mut self) -> Result<Expression> {
        if self.eat("!") {
            let operand = self.primary()?;
            return Ok(predicate(Predicate::Not(Box::new(self.as_predicate(operand)?))));
        }
        let left = self.sum()?;
        Ok(predicate(
            if let Some(&(_, comparison)) = COMPARISONS.iter().find(|(symbol, _)| self.eat(symbol)) {
                let right = self.sum()?;
                Predicate::Compare(comparison, self.as_value(left)?, self.as_value(right)?)
            } else if self.keyword("is") {
                self.expect("unknown")?;
                Predicate::IsUnknown(Box::new(self.as_predicate(left)?))
            } else if self.keyword("starts") {
                self.expect("with")?;
                let start = if self.at("$") {
                    self.primary()?
                } else {
                    Expression::Literal(Jsonb::string(&self.string()?))
                };
                Predicate::StartsWith(self.as_value(left)?, start)
            } else if self.keyword("like_regex") {
                let pattern = self.string()?;
                let flags = if self.keyword("flag") { regex_flags(&self.string()?)? } else { String::new() };
                super::regex(&pattern, &flags)?;
                Predicate::LikeRegex { operand: self.as_value(left)?, pattern, flags }
            } else {
                return Ok(left);
            },
        ))
    }

    fn sum(&mut self) -> Result<Expression> {
        let product = |parser: &mut Self| parser.chain(&["*", "/", "%"], Self::signed, Self::join_values);
        self.chain(&["+", "-"], product, Self::join_values)
    }

    fn signed(&mut self) -> Result<Expression> {
        let negative = self.eat("-");
        if !negative && !self.eat("+") {
            return self.accessed();
        }
        self.descend()?;
        let operand = self.signed()?;
        self.depth -= 1;
        if let Expression::Literal(literal) = &operand
            && let Some(number) = literal.root().as_number()
        {
            return Ok(Expression::Literal(Jsonb::number(&if negative { number.neg() } else { number })));
        }
        Ok(Expression::Sign { negative, operand: Box::new(self.as_value(operand)?) })
    }

    fn accessed(&mut self) -> Result<Expression> {
        quorate_memory::check()?;
        let (base, mut accessors) = match self.primary()? {
            Expression::Chain(base, accessors) => (base, accessors),
            other => (Box::new(other), Vec::new()),
        };
        while let Some(accessor) = self.accessor()? {
            try_push(&mut accessors, accessor)?;
        }
        Ok(if accessors.is_empty() { *base } else { Expression::Chain(base, accessors) })
    }

    fn primary(&mut self) -> Result<Expression> {
        Ok(if self.at("(") {
            self.parenthesized()?
        } else if self.keyword("exists") {
            let operand = self.parenthesized()?;
            predicate(Predicate::Exists(self.as_value(operand)?))
        } else if self.eat("$") {
            let is_named = self.rest.starts_with(|next| next == '"' || is_name_character(next));
            if is_named { Expression::Variable(self.name()?) } else { Expression::Root }
        } else if self.eat("@") {
            if !self.in_filter {
                bail!(SYNTAX_ERROR, "@ is not allowed in root expressions");
            }
            Expression::Current
        } else if self.keyword("last") {
            if !self.in_subscript {
                bail!(SYNTAX_ERROR, "LAST is allowed only in array subscripts");
            }
            Expression::Last
        } else {
            Expression::Literal(self.literal()?)
        })
    }

    fn literal(&mut self) -> Result<Jsonb> {
        match self.peek_name() {
            "null" => self.expect("null").map(|()| Node::NULL.to_jsonb()),
            word @ ("true" | "false") => self.expect(word).map(|()| Jsonb::boolean(word == "true")),
            _ if self.at("\"") => Ok(Jsonb::string(&self.string()?)),
            _ => Ok(Jsonb::number(&self.number()?)),
        }
    }

    fn number(&mut self) -> Result<Numeric> {
        let bytes = self.rest.as_bytes();
        let digits = |at: usize| bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let mut end = if self.rest.starts_with('0') { 1 } else { digits(0) };
        if bytes.get(end) == Some(&b'.') {
            end += 1 + digits(end + 1);
        }
        if matches!(bytes.get(end), Some(b'e' | b'E')) {
            end += 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-')));
            end += digits(end);
        }
        let number =
            self.rest[..end].parse().ok().filter(|_| !self.rest[end..].starts_with(is_name_character));
        number.ok_or_else(|| self.unexpected()).inspect(|_| self.rest = &self.rest[end..])
    }

    fn name(&mut self) -> Result<String> {
        match self.peek_name() {
            "" => self.string(),
            name => Ok(self.take(name.len()).to_owned()),
        }
    }

    fn string(&mut self) -> Result<String> {
        self.expect("\"")?;
        let mut out = String::new();
        loop {
            out.push_str(self.take(self.rest.find(['"', '\\']).unwrap_or(self.rest.len())));
            if self.rest.starts_with('"') {
                return self.expect("\"").map(|()| out);
            }
            self.escape(&mut out)?;
        }
    }

    fn escape(&mut self, out: &mut String) -> Result<()> {
        let rest = push_unicode_escapes(self.rest, out)?;
        if rest.len() < self.rest.len() {
            self.rest = rest;
            return Ok(());
        }
        let coded = |digits: &str| {
            u32::from_str_radix(digits, 16).ok().filter(|&code| code > 0).and_then(char::from_u32)
        };
        let (character, length) = match rest.chars().nth(1) {
            Some('x') => (rest.get(2..4).and_then(coded), 4),
            Some('u') => {
                let digits = rest
                    .strip_prefix("\\u{")
                    .and_then(|rest| rest.split_once('}'))
                    .map_or("", |parts| parts.0);
                (coded(digits), digits.len() + 4)
            }
            Some('v') => (Some('\u{b}'), 2),
            letter => (letter.map(escaped_character), 1 + letter.map_or(0, char::len_utf8)),
        };
        out.push(character.ok_or_else(|| self.unexpected())?);
        self.take(length);
        Ok(())
    }

    fn accessor(&mut self) -> Result<Option<Accessor>> {
        Ok(Some(if self.eat("[") {
            let accessor = if self.eat("*") { Accessor::AnyElement } else { self.subscripts()? };
            self.expect("]").map(|()| accessor)?
        } else if self.eat("?") {
            let outer = std::mem::replace(&mut self.in_filter, true);
            let condition = self.parenthesized()?;
            self.in_filter = outer;
            Accessor::Filter(self.as_predicate(condition)?)
        } else if !self.eat(".") {
            return Ok(None);
        } else if self.eat("**") {
            self.levels()?
        } else if self.eat("*") {
            Accessor::AnyKey
        } else {
            self.key_or_method()?
        }))
    }

    fn key_or_method(&mut self) -> Result<Accessor> {
        let (is_quoted, name) = (self.at("\""), self.name()?);
        if is_quoted || !self.eat("(") {
            return Ok(Accessor::Key(name));
        }
        if name.eq_ignore_ascii_case("datetime") {
            return Err(Error::unsupported("jsonpath's datetime() method"));
        }
        let method = METHODS.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name));
        let &(_, method) = method.ok_or_else(|| self.unexpected())?;
        self.expect(")").map(|()| Accessor::Method(method))
    }

    fn subscripts(&mut self) -> Result<Accessor> {
        let outer = std::mem::replace(&mut self.in_subscript, true);
        let index = |parser: &mut Self| parser.disjunction().and_then(|index| parser.as_value(index));
        let mut subscripts = Vec::new();
        while subscripts.is_empty() || self.eat(",") {
            let range = (index(self)?, if self.keyword("to") { Some(index(self)?) } else { None });
            try_push(&mut subscripts, range)?;
        }
        self.in_subscript = outer;
        Ok(Accessor::Subscripts(subscripts))
    }

    fn levels(&mut self) -> Result<Accessor> {
        if !self.eat("{") {
            return Ok(Accessor::Descendants(0, LAST_LEVEL));
        }
        let level = |parser: &mut Self| match parser.keyword("last") {
            true => Ok(LAST_LEVEL),
            false => parser.name()?.parse().map_err(|_| parser.unexpected()),
        };
        let first = level(self)?;
        let last = if self.keyword("to") { level(self)? } else { first };
        self.expect("}").map(|()| Accessor::Descendants(first, last))
    }
}

/// The flags of `like_regex`, each once and in the order that they print in.
fn regex_flags(written: &str) -> Result<String> {
    const FLAGS: &str = "ismxq";
    if let Some(flag) = written.chars().find(|&flag| !FLAGS.contains(flag)) {
        return Err(error!(SYNTAX_ERROR, "invalid input syntax for type jsonpath")
            .with_detail(format!("Unrecognized flag character \"{flag}\" in LIKE_REGEX predicate.")));
    }
    if written.contains('x') && !written.contains('q') {
        return Err(Error::unsupported("XQuery \"x\" flag (expanded regular expressions)"));
    }
    Ok(FLAGS.chars().filter(|&flag| written.contains(flag)).collect())
}
