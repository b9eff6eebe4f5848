//! Sets of characters, and case.

use std::ops::RangeInclusive;

pub(super) type Class = fn(char) -> bool;

#[derive(Clone, Default)]
pub(super) struct Set {
    pub ranges: Vec<RangeInclusive<char>>,
    /// Each class, and whether it is the class's members rather than all others that belong.
    pub classes: Vec<(Class, bool)>,
    pub negated: bool,
    pub ignore_case: bool,
}

impl Set {
    pub fn contains(&self, character: char) -> bool {
        let listed = |character: char| {
            self.ranges.iter().any(|range| range.contains(&character))
                || self.classes.iter().any(|(class, wanted)| class(character) == *wanted)
        };
        self.negated
            != (listed(character)
                || self.ignore_case && (listed(to_lower(character)) || listed(to_upper(character))))
    }
}

pub(super) fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

pub(super) fn class_named(name: &str) -> Option<Class> {
    Some(match name {
        "alnum" => char::is_alphanumeric,
        "alpha" => char::is_alphabetic,
        "ascii" => |c| c.is_ascii(),
        "blank" => |c| c == ' ' || c == '\t',
        "cntrl" => char::is_control,
        "digit" => |c| c.is_ascii_digit(),
        "graph" => |c| !c.is_control() && !c.is_whitespace(),
        "lower" => char::is_lowercase,
        "print" => |c| !c.is_control(),
        "punct" => |c| !c.is_control() && !c.is_whitespace() && !c.is_alphanumeric(),
        "space" => |c| c.is_whitespace() && !matches!(c, '\u{A0}' | '\u{2007}' | '\u{202F}'),
        "upper" => char::is_uppercase,
        "word" => is_word,
        "xdigit" => |c| c.is_ascii_hexdigit(),
        _ => return None,
    })
}

/// Case maps one character to one, as in the C library, so `ß` has no upper case.
pub(crate) fn to_upper(character: char) -> char {
    let mut upper = character.to_uppercase();
    if upper.len() == 1 { upper.next().unwrap_or(character) } else { character }
}

pub fn to_lower(character: char) -> char {
    character.to_lowercase().next().unwrap_or(character)
}
