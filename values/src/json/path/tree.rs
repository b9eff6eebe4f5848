//! A parsed jsonpath, and the form in which PostgreSQL prints it.

use std::fmt::{self, Display, Formatter};

use crate::json::Jsonb;
use crate::json::print::Quoted;
use crate::registry::Comparison;

pub(super) struct Path {
    pub strict: bool,
    pub expression: Expression,
}

/// Gives a sequence of items.
pub(super) enum Expression {
    Root,
    Current,
    Last,
    Variable(String),
    Literal(Jsonb),
    Chain(Box<Expression>, Vec<Accessor>),
    Sign { negative: bool, operand: Box<Expression> },
    Arithmetic(char, Box<[Expression; 2]>),
    Predicate(Box<Predicate>),
}

/// Is true, false or unknown.
pub(super) enum Predicate {
    Or(Box<[Predicate; 2]>),
    And(Box<[Predicate; 2]>),
    Not(Box<Predicate>),
    IsUnknown(Box<Predicate>),
    Exists(Expression),
    Compare(Comparison, Expression, Expression),
    StartsWith(Expression, Expression),
    LikeRegex { operand: Expression, pattern: String, flags: String },
}

/// The deepest level, written `last`.
pub(super) const LAST_LEVEL: u32 = u32::MAX;

pub(super) enum Accessor {
    Key(String),
    AnyKey,
    AnyElement,
    /// Indexes, and inclusive ranges of them.
    Subscripts(Vec<(Expression, Option<Expression>)>),
    /// The item and what it contains, between two levels.
    Descendants(u32, u32),
    Filter(Predicate),
    Method(Method),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    Type,
    Size,
    Double,
    Abs,
    Floor,
    Ceiling,
    KeyValue,
}

pub(super) const METHODS: [(&str, Method); 7] = [
    ("type", Method::Type),
    ("size", Method::Size),
    ("double", Method::Double),
    ("abs", Method::Abs),
    ("floor", Method::Floor),
    ("ceiling", Method::Ceiling),
    ("keyvalue", Method::KeyValue),
];

pub(super) const COMPARISONS: [(&str, Comparison); 7] = [
    ("==", Comparison::Equal),
    ("!=", Comparison::NotEqual),
    ("<>", Comparison::NotEqual),
    ("<=", Comparison::LessOrEqual),
    (">=", Comparison::GreaterOrEqual),
    ("<", Comparison::Less),
    (">", Comparison::Greater),
];

impl Method {
    pub fn name(self) -> &'static str {
        METHODS[self as usize].0
    }
}

/// The precedence of what needs no parentheses.
const ATOM: u8 = 6;

trait Ranked: Display {
    fn precedence(&self) -> u8;

    /// Prints in parentheses unless it binds more tightly than `outer`.
    fn within(&self, outer: u8) -> String {
        if self.precedence() <= outer { format!("({self})") } else { self.to_string() }
    }
}

impl Ranked for Expression {
    fn precedence(&self) -> u8 {
        match self {
            Self::Predicate(predicate) => predicate.precedence(),
            Self::Arithmetic('+' | '-', _) => 3,
            Self::Arithmetic(..) => 4,
            Self::Sign { .. } => 5,
            _ => ATOM,
        }
    }
}

impl Ranked for Predicate {
    fn precedence(&self) -> u8 {
        match self {
            Self::Or(_) => 0,
            Self::And(_) => 1,
            Self::Compare(..) | Self::StartsWith(..) => 2,
            _ => ATOM,
        }
    }
}

impl Display for Path {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(if self.strict { "strict " } else { "" })?;
        match &self.expression {
            Expression::Predicate(test) if matches!(**test, Predicate::LikeRegex { .. }) => {
                write!(f, "({test})")
            }
            expression => f.write_str(&expression.within(ATOM - 1)),
        }
    }
}

impl Display for Expression {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let rank = self.precedence();
        match self {
            Self::Root => f.write_str("$"),
            Self::Current => f.write_str("@"),
            Self::Last => f.write_str("last"),
            Self::Variable(name) => write!(f, "${}", Quoted(name)),
            Self::Literal(value) => value.fmt(f),
            Self::Chain(base, accessors) => {
                match &**base {
                    Self::Literal(value) if value.root().as_number().is_some() => write!(f, "({base})")?,
                    Self::Predicate(_) => write!(f, "({base})")?,
                    _ => f.write_str(&base.within(ATOM - 1))?,
                }
                accessors.iter().try_for_each(|accessor| accessor.fmt(f))
            }
            Self::Sign { negative, operand } => {
                write!(f, "{}{}", if *negative { '-' } else { '+' }, operand.within(rank))
            }
            Self::Arithmetic(symbol, sides) => {
                write!(f, "{} {symbol} {}", sides[0].within(rank), sides[1].within(rank))
            }
            Self::Predicate(predicate) => predicate.fmt(f),
        }
    }
}

impl Display for Predicate {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let rank = self.precedence();
        match self {
            Self::Or(sides) => write!(f, "{} || {}", sides[0].within(rank), sides[1].within(rank)),
            Self::And(sides) => write!(f, "{} && {}", sides[0].within(rank), sides[1].within(rank)),
            Self::Not(operand) => write!(f, "!({operand})"),
            Self::IsUnknown(operand) => write!(f, "({operand}) is unknown"),
            Self::Exists(operand) => write!(f, "exists ({operand})"),
            Self::Compare(comparison, left, right) => {
                let symbol =
                    COMPARISONS.iter().find(|(_, named)| named == comparison).map_or("", |found| found.0);
                write!(f, "{} {symbol} {}", left.within(rank), right.within(rank))
            }
            Self::StartsWith(whole, start) => write!(f, "{} starts with {start}", whole.within(rank)),
            Self::LikeRegex { operand, pattern, flags } => {
                write!(f, "{} like_regex {}", operand.within(ATOM - 1), Quoted(pattern))?;
                if flags.is_empty() { Ok(()) } else { write!(f, " flag \"{flags}\"") }
            }
        }
    }
}

impl Display for Accessor {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let level = |level: &u32| if *level == LAST_LEVEL { "last".to_owned() } else { level.to_string() };
        match self {
            Self::Key(key) => write!(f, ".{}", Quoted(key)),
            Self::AnyKey => f.write_str(".*"),
            Self::AnyElement => f.write_str("[*]"),
            Self::Subscripts(subscripts) => {
                let shown = subscripts.iter().map(|(from, to)| match to {
                    Some(to) => format!("{from} to {to}"),
                    None => from.to_string(),
                });
                write!(f, "[{}]", shown.collect::<Vec<_>>().join(","))
            }
            Self::Descendants(0, LAST_LEVEL) => f.write_str(".**"),
            Self::Descendants(first, last) if first == last => write!(f, ".**{{{}}}", level(first)),
            Self::Descendants(first, last) => write!(f, ".**{{{} to {}}}", level(first), level(last)),
            Self::Filter(predicate) => write!(f, "?({predicate})"),
            Self::Method(method) => write!(f, ".{}()", method.name()),
        }
    }
}
