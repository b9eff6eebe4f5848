//! `lquery`: a pattern for a whole path, level by level.

use std::fmt;

use quorate_values::growth::try_push;
use quorate_values::{Environment, Result, Type, bail, error};

use super::label::{Input, Word};
use super::{MAX_LEVELS, Path, Written};

#[derive(Debug)]
pub(super) struct Pattern {
    levels: Vec<Level>,
    text: String,
}

#[derive(Debug)]
struct Level {
    /// None for `*`, which matches any label.
    choices: Vec<Word>,
    is_negated: bool,
    /// The least and the most labels that it takes, if those are written.
    counts: Option<(usize, usize)>,
}

impl Level {
    fn read(input: &mut Input) -> Result<Level> {
        let (mut choices, is_any) = (Vec::new(), input.eat('*'));
        let is_negated = !is_any && input.eat('!');
        while !is_any && (choices.is_empty() || input.eat('|')) {
            try_push(&mut choices, Word::read(input)?)?;
        }
        let counts = if input.eat('{') { Some(counts(input)?) } else { None };
        Ok(Level { choices, is_negated, counts })
    }

    fn bounds(&self) -> (usize, usize) {
        self.counts.unwrap_or(if self.choices.is_empty() { (0, MAX_LEVELS) } else { (1, 1) })
    }

    /// The one label that it takes, if it leaves no choice.
    fn literal(&self) -> Option<&str> {
        match &self.choices[..] {
            [only] if !self.is_negated && self.bounds() == (1, 1) => only.literal(),
            _ => None,
        }
    }

    fn matches(&self, label: &str) -> bool {
        self.choices.is_empty() || self.choices.iter().any(|word| word.matches(label)) != self.is_negated
    }
}

/// What follows a `{`.
fn counts(input: &mut Input) -> Result<(usize, usize)> {
    let number = |input: &mut Input| match input.take_while(|character| character.is_ascii_digit()) {
        "" => Ok(None),
        digits => digits.parse().ok().filter(|&count| count <= MAX_LEVELS).map(Some).ok_or_else(|| {
            error!(PROGRAM_LIMIT_EXCEEDED, "lquery limit {digits} exceeds the maximum allowed ({MAX_LEVELS})")
        }),
    };
    let (low, high) = match (number(input)?, input.eat(',')) {
        (low, true) => (low.unwrap_or(0), number(input)?.unwrap_or(MAX_LEVELS)),
        (Some(exact), false) => (exact, exact),
        (None, false) => return Err(input.syntax_error()),
    };
    if low > high {
        bail!(SYNTAX_ERROR, "lquery syntax error: low limit ({low}) is greater than high limit ({high})");
    }
    if input.eat('}') { Ok((low, high)) } else { Err(input.syntax_error()) }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let choices: Vec<_> = self.choices.iter().map(Word::to_string).collect();
        let mark = if choices.is_empty() {
            "*"
        } else if self.is_negated {
            "!"
        } else {
            ""
        };
        write!(f, "{mark}{}", choices.join("|"))?;
        match self.counts {
            None => Ok(()),
            Some((0, MAX_LEVELS)) => f.write_str(if choices.is_empty() { "" } else { "{,}" }),
            Some((low, high)) if low == high => write!(f, "{{{low}}}"),
            Some((0, high)) => write!(f, "{{,{high}}}"),
            Some((low, MAX_LEVELS)) => write!(f, "{{{low},}}"),
            Some((low, high)) => write!(f, "{{{low},{high}}}"),
        }
    }
}

impl Written for Pattern {
    const TYPE: Type = Type::new(14_123);

    fn read(text: &str) -> Result<Pattern> {
        let levels = Input::new("lquery", text).levels(Level::read)?;
        Ok(Pattern { text: levels.iter().map(Level::to_string).collect::<Vec<_>>().join("."), levels })
    }

    fn text(&self) -> &str {
        &self.text
    }
}

impl Pattern {
    /// Keeps every place in the path that the levels so far can reach, and so never backtracks.
    pub fn matches(&self, path: &Path, env: &dyn Environment) -> Result<bool> {
        let labels: Vec<&str> = path.labels().collect();
        let mut reached = vec![0];
        for level in &self.levels {
            let ((low, high), mut next) = (level.bounds(), Vec::new());
            // The labels from the place that is being tried up to this one are known to match.
            let mut end = 0;
            for start in reached {
                end = end.max(start);
                while end < labels.len().min(start + high) && level.matches(labels[end]) {
                    env.check_interrupts()?;
                    end += 1;
                }
                next.extend(next.last().map_or(0, |last| last + 1).max(start + low)..=end);
            }
            env.check_interrupts()?;
            reached = next;
        }
        Ok(reached.last() == Some(&labels.len()))
    }

    /// The labels that every match starts with.
    pub fn leading_labels(&self) -> impl Iterator<Item = &str> {
        self.levels.iter().map_while(Level::literal)
    }

    /// Labels that every match has somewhere.
    pub fn required_labels(&self) -> impl Iterator<Item = &str> {
        self.levels.iter().filter_map(Level::literal)
    }
}
