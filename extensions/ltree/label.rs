//! Reading labels, and matching one against a word with modifiers.

use std::fmt;

use quorate_values::growth::try_push;
use quorate_values::regex::to_lower;
use quorate_values::{Error, Result, Text, bail, error};

use super::MAX_LEVELS;

const MAX_LABEL_CHARACTERS: usize = 255;

/// Text that is being read as the named type.
pub(super) struct Input<'a> {
    type_name: &'static str,
    whole: &'a str,
    pub rest: &'a str,
}

impl<'a> Input<'a> {
    pub fn new(type_name: &'static str, text: &'a str) -> Self {
        Input { type_name, whole: text, rest: text }
    }

    pub fn eat(&mut self, character: char) -> bool {
        self.rest.strip_prefix(character).map(|rest| self.rest = rest).is_some()
    }

    pub fn take_while(&mut self, test: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) =
            self.rest.split_at(self.rest.find(|next| !test(next)).unwrap_or(self.rest.len()));
        taken
    }

    pub fn syntax_error(&self) -> Error {
        if self.rest.is_empty() {
            return error!(SYNTAX_ERROR, "{} syntax error", self.type_name)
                .with_detail("Unexpected end of input.");
        }
        let position = self.whole[..self.whole.len() - self.rest.len()].chars().count() + 1;
        error!(SYNTAX_ERROR, "{} syntax error at character {position}", self.type_name)
    }

    pub fn label(&mut self) -> Result<&'a str> {
        match self.take_while(|character| character.is_alphanumeric() || character == '_') {
            "" => Err(self.syntax_error()),
            label if label.chars().count() > MAX_LABEL_CHARACTERS => {
                Err(error!(NAME_TOO_LONG, "label string is too long")
                    .with_detail(format!("A label has at most {MAX_LABEL_CHARACTERS} characters.")))
            }
            label => Ok(label),
        }
    }

    /// Reads all that is left, as items between dots.
    pub fn levels<T>(mut self, level: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut levels = Vec::new();
        while levels.is_empty() || self.eat('.') {
            if levels.len() == MAX_LEVELS {
                bail!(
                    PROGRAM_LIMIT_EXCEEDED,
                    "number of {} levels exceeds the maximum allowed ({MAX_LEVELS})",
                    self.type_name
                );
            }
            try_push(&mut levels, level(&mut self)?)?;
        }
        if self.rest.is_empty() { Ok(levels) } else { Err(self.syntax_error()) }
    }
}

#[derive(Debug)]
pub(super) struct Word {
    text: Text,
    /// `%`: each of its parts between underscores must match some part of the label.
    by_parts: bool,
    /// `@`
    ignores_case: bool,
    /// `*`
    is_prefix: bool,
}

impl Word {
    pub fn read(input: &mut Input) -> Result<Word> {
        let (text, modifiers) =
            (input.label()?.into(), input.take_while(|next| matches!(next, '%' | '@' | '*')));
        let has = |modifier| modifiers.contains(modifier);
        Ok(Word { text, by_parts: has('%'), ignores_case: has('@'), is_prefix: has('*') })
    }

    /// The only label that it matches, if there is just one.
    pub fn literal(&self) -> Option<&str> {
        (!self.by_parts && !self.ignores_case && !self.is_prefix).then_some(&self.text)
    }

    pub fn matches(&self, label: &str) -> bool {
        let fold = |character| if self.ignores_case { to_lower(character) } else { character };
        let is_like = |wanted: &str, found: &str| {
            let mut found = found.chars().map(fold);
            wanted.chars().all(|next| found.next() == Some(fold(next)))
                && (self.is_prefix || found.next().is_none())
        };
        if !self.by_parts {
            return is_like(&self.text, label);
        }
        let mut parts = self.text.split('_').filter(|part| !part.is_empty());
        parts.all(|wanted| label.split('_').any(|found| is_like(wanted, found)))
    }
}

impl fmt::Display for Word {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |is_set, modifier| if is_set { modifier } else { "" };
        let Word { text, by_parts, ignores_case, is_prefix } = self;
        write!(f, "{text}{}{}{}", shown(*by_parts, "%"), shown(*ignores_case, "@"), shown(*is_prefix, "*"))
    }
}
