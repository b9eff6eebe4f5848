//! The ways of writing a query: with operators, as plain words, and as for a web search.

use super::Configuration;
use super::document::weight_of;
use super::literal::{Literal, checked_lexeme};
use super::query::{Kind, MAX_DISTANCE, Node, Operator, Query, Term, check_depth};
use crate::{Environment, Result, error};

const OPERATOR_CHARACTERS: &str = "!&|()<";

/// A part of a query from which stop words have been dropped. A phrase must still leave room for them.
#[derive(Default)]
struct Part {
    node: Option<Node>,
    /// The positions that stop words take before the node. Without a node, all that they span.
    before: usize,
    after: usize,
}

impl Part {
    /// The query that `text` came to. The client is told if that is empty.
    fn finish(self, text: &str, env: &dyn Environment) -> Query {
        if self.node.is_none() {
            env.notice(match text.trim().is_empty() {
                true => {
                    error!(SUCCESSFUL_COMPLETION, "text-search query doesn't contain lexemes: \"{text}\"")
                }
                false => error!(
                    SUCCESSFUL_COMPLETION,
                    "text-search query contains only stop words or doesn't contain lexemes, ignored"
                ),
            });
        }
        Query(self.node)
    }

    fn negated(self) -> Result<Part> {
        Ok(Part { node: self.node.map(|node| Node::new(Kind::Not(node))).transpose()?, ..self })
    }

    fn join(self, operator: Operator, right: Part) -> Result<Part> {
        let Operator::Phrase(distance) = operator else {
            return Ok(match (self.node.clone(), right.node.clone()) {
                (Some(a), Some(b)) => {
                    Part { node: Some(Node::new(Kind::Binary(a, operator, b))?), ..Part::default() }
                }
                (Some(_), None) => self,
                (None, None) if self.before > right.before => self,
                (None, _) => right,
            });
        };
        let gap = (self.after + distance + right.before).min(MAX_DISTANCE);
        Ok(match (self.node, right.node) {
            (Some(a), Some(b)) => {
                let node = Some(Node::new(Kind::Binary(a, Operator::Phrase(gap), b))?);
                Part { node, before: self.before, after: right.after }
            }
            (None, None) => Part { node: None, before: gap, after: gap },
            (None, node) => Part { node, before: gap, after: right.after },
            (node, None) => Part { node, before: self.before, after: gap },
        })
    }
}

/// The lexemes of a text, as a phrase or joined by `&`. Each gets the modifiers of `like`.
fn words(
    text: &str,
    configuration: &Configuration,
    is_phrase: bool,
    like: &Term,
    env: &dyn Environment,
) -> Result<Part> {
    let (mut part, mut last) = (Part::default(), None);
    for (lexeme, position) in configuration.lexemes(&[text], env)? {
        let next =
            Part { node: Some(Node::new(Kind::Term(Term { lexeme, ..like.clone() }))?), ..Part::default() };
        let operator =
            last.filter(|_| is_phrase).map_or(Operator::And, |last| Operator::Phrase(position - last));
        (part, last) = (part.join(operator, next)?, Some(position));
    }
    Ok(part)
}

const UNMODIFIED: Term = Term { lexeme: crate::Text::new_static(""), weights: 0, is_prefix: false };

pub(super) fn plain(
    text: &str,
    configuration: &Configuration,
    is_phrase: bool,
    env: &dyn Environment,
) -> Result<Query> {
    words(text, configuration, is_phrase, &UNMODIFIED, env).map(|part| part.finish(text, env))
}

/// Reads a query with operators. With a configuration its operands are texts, and otherwise lexemes.
pub(super) fn standard(
    text: &str,
    configuration: Option<&Configuration>,
    env: &dyn Environment,
) -> Result<Query> {
    let mut parser = Parser { literal: Literal::new(text, "tsquery"), configuration, env };
    if parser.literal.peek().is_none() {
        return Ok(Part::default().finish(text, env));
    }
    let part = parser.expression(0, 0)?;
    if parser.literal.peek().is_some() {
        Err(parser.literal.syntax_error())
    } else {
        Ok(part.finish(text, env))
    }
}

struct Parser<'a> {
    literal: Literal<'a>,
    configuration: Option<&'a Configuration>,
    env: &'a dyn Environment,
}

impl Parser<'_> {
    /// Reads operands and the operators that bind more tightly than `floor`.
    fn expression(&mut self, floor: u8, depth: usize) -> Result<Part> {
        let mut left = self.operand(depth)?;
        loop {
            let before = self.literal.rest;
            match self.operator()? {
                Some(operator) if operator.precedence() > floor => {
                    left = left.join(operator, self.expression(operator.precedence(), depth)?)?;
                }
                _ => {
                    self.literal.rest = before;
                    return Ok(left);
                }
            }
        }
    }

    fn operator(&mut self) -> Result<Option<Operator>> {
        let literal = &mut self.literal;
        literal.peek();
        Ok(match literal.eat(|c| "&|<".contains(c)) {
            None => None,
            Some('&') => Some(Operator::And),
            Some('|') => Some(Operator::Or),
            Some(_) => {
                let distance = literal.eat(|c| c == '-').map(|_| 1).or_else(|| literal.digits());
                let distance = distance.ok_or_else(|| literal.syntax_error())?;
                let operator = Operator::phrase(distance.try_into().unwrap_or(-1))?;
                Some(literal.eat(|c| c == '>').map(|_| operator).ok_or_else(|| literal.syntax_error())?)
            }
        })
    }

    fn operand(&mut self, depth: usize) -> Result<Part> {
        check_depth(depth)?;
        self.literal.peek();
        match self.literal.eat(|c| "!(:".contains(c)) {
            Some('!') => self.operand(depth + 1)?.negated(),
            Some('(') => {
                let inner = self.expression(0, depth + 1)?;
                self.literal.peek();
                self.literal.eat(|c| c == ')').map(|_| inner).ok_or_else(|| self.literal.syntax_error())
            }
            Some(_) => Err(self.literal.syntax_error()),
            None => self.term(),
        }
    }

    fn term(&mut self) -> Result<Part> {
        let (word, mut term) = (self.literal.word(OPERATOR_CHARACTERS)?, UNMODIFIED);
        if self.literal.eat(|c| c == ':').is_some() {
            while let Some(modifier) = self.literal.eat(|c| c == '*' || weight_of(c).is_some()) {
                term.is_prefix |= modifier == '*';
                term.weights |= weight_of(modifier).map_or(0, |weight| 1 << weight);
            }
        }
        if let Some(configuration) = self.configuration {
            return words(&word, configuration, true, &term, self.env);
        }
        term.lexeme = checked_lexeme(&word)?;
        Ok(Part { node: Some(Node::new(Kind::Term(term))?), ..Part::default() })
    }
}

/// Reads words, `"phrases"`, `or` and `-`. No text is a syntax error.
pub(super) fn web(whole: &str, configuration: &Configuration, env: &dyn Environment) -> Result<Query> {
    let mut text = whole;
    let is_ignored = |c: char| c.is_whitespace() || OPERATOR_CHARACTERS.contains(c);
    let (mut alternatives, mut required) = (Part::default(), Part::default());
    while !text.is_empty() {
        let operand = text.trim_start_matches(|c| c == '-' || is_ignored(c));
        let negations = text[..text.len() - operand.len()].matches('-').count();
        let (phrase, rest) = match operand.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
            None => {
                let end = operand.char_indices().skip(1).find(|&(_, c)| is_ignored(c) || "\":".contains(c));
                operand.split_at(end.map_or(operand.len(), |(at, _)| at))
            }
        };
        let part = words(phrase, configuration, true, &UNMODIFIED, env)?;
        required = required.join(Operator::And, (0..negations).try_fold(part, |part, _| part.negated())?)?;
        text = rest.trim_start_matches(is_ignored);
        if let Some(rest) = after_or(text) {
            (alternatives, text) = (alternatives.join(Operator::Or, std::mem::take(&mut required))?, rest);
        }
    }
    alternatives.join(Operator::Or, required).map(|part| part.finish(whole, env))
}

/// What follows the word `or`, if the text starts with it and has more.
fn after_or(text: &str) -> Option<&str> {
    let (word, rest) = text.split_at_checked(2)?;
    let more = rest.strip_prefix(|c: char| !c.is_alphanumeric() && !"-_".contains(c))?;
    (word.eq_ignore_ascii_case("or") && !more.trim_start().is_empty()).then_some(rest)
}
