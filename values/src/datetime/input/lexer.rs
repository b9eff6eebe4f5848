//! Cuts date and time input into fields, and knows its keywords.

use std::borrow::Cow;

use super::{Parsed, Problem};
use crate::datetime::calendar::{DAY_NAMES, MONTH_NAMES};
use crate::datetime::fields::Unit;
use crate::encoding::text::is_space;

const MAX_FIELDS: usize = 25;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    /// `1999`, `12.5`
    Number,
    /// `1999-01-08`, `8-jan-99`, but also `europe/paris` and `040506-08`
    Date,
    /// `04:05:06.7`
    Time,
    /// `-08`, `+1:30`, `-1-2`
    Signed,
    /// `january`, `-infinity`
    Word,
}

pub(super) struct Field<'a> {
    pub shape: Shape,
    pub text: Cow<'a, str>,
}

#[derive(Clone, Copy)]
pub(super) enum Keyword {
    Month(i64),
    Weekday,
    /// Names what the next number is, as in `y2001m02d04`.
    Label(Unit),
    /// The `T` of ISO 8601.
    TimeFollows,
    Meridiem {
        afternoon: bool,
    },
    Era {
        before_christ: bool,
    },
    Daylight,
    Noise,
    Now,
    /// Today, give or take this many days.
    Today(i64),
    /// Midnight in UTC.
    Allballs,
    Epoch,
    Infinity {
        negative: bool,
    },
}

pub(super) fn keyword(word: &str) -> Option<Keyword> {
    let spells = |name: &&str| name.eq_ignore_ascii_case(word) || name[..3].eq_ignore_ascii_case(word);
    Some(match word {
        "t" => Keyword::TimeFollows,
        "am" | "pm" => Keyword::Meridiem { afternoon: word == "pm" },
        "ad" | "bc" => Keyword::Era { before_christ: word == "bc" },
        "dst" => Keyword::Daylight,
        "at" | "on" => Keyword::Noise,
        "now" => Keyword::Now,
        "yesterday" => Keyword::Today(-1),
        "today" => Keyword::Today(0),
        "tomorrow" => Keyword::Today(1),
        "allballs" => Keyword::Allballs,
        "epoch" => Keyword::Epoch,
        "infinity" | "-infinity" => Keyword::Infinity { negative: word != "infinity" },
        "m" => Keyword::Label(Unit::Month),
        "y" | "d" | "h" | "mm" | "s" | "j" | "jd" | "julian" => Keyword::Label(Unit::named(word)?),
        "sept" => Keyword::Month(9),
        "tues" | "weds" | "thur" | "thurs" => Keyword::Weekday,
        _ if DAY_NAMES.iter().any(spells) => Keyword::Weekday,
        _ => Keyword::Month(MONTH_NAMES.iter().position(spells)? as i64 + 1),
    })
}

/// The text must be in lower case.
pub(super) fn fields(text: &str) -> Parsed<Vec<Field<'_>>> {
    let mut lexer = Lexer { text, position: 0 };
    let mut fields = Vec::new();
    while let Some(first) = lexer.peek() {
        let start = lexer.position;
        lexer.position += 1;
        let shape = match first {
            b'0'..=b'9' => lexer.after_digit(),
            b'a'..=b'z' => lexer.after_letter(start),
            b'.' => lexer.take(|byte| byte.is_ascii_digit(), Shape::Number),
            b'+' | b'-' => lexer.after_sign()?,
            _ if first.is_ascii_punctuation() || is_space(first.into()) => continue,
            _ => return Err(Problem::Syntax),
        };
        if fields.len() == MAX_FIELDS {
            return Err(Problem::Syntax);
        }
        let text = &text[start..lexer.position];
        fields.push(Field {
            shape,
            text: if text.contains(is_space) { text.replace(is_space, "").into() } else { text.into() },
        });
    }
    Ok(fields)
}

struct Lexer<'a> {
    text: &'a str,
    position: usize,
}

impl Lexer<'_> {
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.position).copied()
    }

    fn skip(&mut self, wanted: impl Fn(u8) -> bool) {
        while self.peek().is_some_and(&wanted) {
            self.position += 1;
        }
    }

    fn take(&mut self, wanted: impl Fn(u8) -> bool, shape: Shape) -> Shape {
        self.skip(wanted);
        shape
    }

    fn after_digit(&mut self) -> Shape {
        self.skip(|byte| byte.is_ascii_digit());
        let separator = match self.peek() {
            Some(b':') => return self.take(|byte| matches!(byte, b'0'..=b':' | b'.'), Shape::Time),
            Some(separator @ (b'-' | b'/' | b'.')) => separator,
            _ => return Shape::Number,
        };
        self.position += 1;
        if !self.peek().is_some_and(|byte| byte.is_ascii_digit()) {
            return self.take(|byte| byte.is_ascii_alphanumeric() || byte == separator, Shape::Date);
        }
        self.skip(|byte| byte.is_ascii_digit());
        match self.peek() {
            Some(next) if next == separator => {
                self.take(|byte| byte.is_ascii_digit() || byte == separator, Shape::Date)
            }
            _ if separator == b'.' => Shape::Number,
            _ => Shape::Date,
        }
    }

    fn after_letter(&mut self, start: usize) -> Shape {
        self.skip(|byte| byte.is_ascii_lowercase());
        match self.peek() {
            Some(b'-' | b'/' | b'.') => {}
            Some(b'+' | b'0'..=b'9') if keyword(&self.text[start..self.position]).is_none() => {}
            _ => return Shape::Word,
        }
        self.take(|byte| byte.is_ascii_alphanumeric() || b"+-/_.:".contains(&byte), Shape::Date)
    }

    fn after_sign(&mut self) -> Parsed<Shape> {
        self.skip(|byte| is_space(byte.into()));
        match self.peek() {
            Some(b'0'..=b'9') => {
                Ok(self.take(|byte| matches!(byte, b'0'..=b':' | b'.' | b'-'), Shape::Signed))
            }
            Some(b'a'..=b'z') => Ok(self.take(|byte| byte.is_ascii_lowercase(), Shape::Word)),
            _ => Err(Problem::Syntax),
        }
    }
}
