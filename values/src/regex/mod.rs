//! PostgreSQL's regular expressions.
//!
//! They differ from Perl's in what they choose: the longest match at the earliest place (or the shortest,
//! if the pattern starts non-greedy), whatever the order of alternatives. An automaton finds that match in
//! time proportional to the text; it is then *dissected* among the parts of the pattern to find what the
//! groups captured. Only back references need backtracking.

mod compile;
mod matcher;
mod outline;
mod parse;
mod set;

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use compile::{Instruction, Piece};
use matcher::Matcher;
pub use outline::Outline;
pub use set::to_lower;
pub(crate) use set::to_upper;

use crate::{Environment, Error, Result, error};

/// Compiled patterns kept by each thread.
const CACHE_SIZE: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Syntax {
    #[default]
    Advanced,
    Extended,
    Basic,
    Literal,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub syntax: Syntax,
    pub ignore_case: bool,
    /// `.` and `[^x]` do not match a newline.
    pub newline_stops: bool,
    /// `^` and `$` match at each line.
    pub newline_anchors: bool,
    /// Spaces and `#` comments in the pattern are ignored.
    pub expanded: bool,
}

impl Options {
    /// Applies a flag letter, and tells whether it is one.
    pub(crate) fn set(&mut self, flag: char) -> bool {
        match flag {
            'b' => self.syntax = Syntax::Basic,
            'e' => self.syntax = Syntax::Extended,
            'q' => self.syntax = Syntax::Literal,
            'i' | 'c' => self.ignore_case = flag == 'i',
            'x' | 't' => self.expanded = flag == 'x',
            'm' | 'n' | 'p' | 's' | 'w' => {
                self.newline_stops = matches!(flag, 'm' | 'n' | 'p');
                self.newline_anchors = matches!(flag, 'm' | 'n' | 'w');
            }
            _ => return false,
        }
        true
    }
}

/// The byte ranges of the whole match, then of each group that took part.
pub type Captures = Vec<Option<Range<usize>>>;

pub struct Regex {
    program: Vec<Instruction>,
    root: Piece,
    groups: usize,
    has_back_references: bool,
    ignore_case: bool,
}

fn invalid(reason: &str) -> Error {
    error!(INVALID_REGULAR_EXPRESSION, "invalid regular expression: {reason}")
}

fn too_complex() -> Error {
    invalid("regular expression is too complex")
}

impl Regex {
    pub fn cached(pattern: &str, options: Options) -> Result<Arc<Regex>> {
        type Entry = (String, Options, Arc<Regex>);
        thread_local!(static CACHE: RefCell<Vec<Entry>> = const { RefCell::new(Vec::new()) });
        CACHE.with_borrow_mut(|cache| {
            match cache.iter().position(|entry| entry.0 == pattern && entry.1 == options) {
                Some(index) => cache[..=index].rotate_right(1),
                None => cache.insert(
                    0,
                    (
                        pattern.to_owned(),
                        options,
                        Arc::new(compile::compile(parse::parse(pattern, options)?)?),
                    ),
                ),
            }
            cache.truncate(CACHE_SIZE);
            Ok(cache[0].2.clone())
        })
    }

    /// The number of capturing groups.
    pub fn groups(&self) -> usize {
        self.groups
    }

    pub fn is_match(&self, text: &str, env: &dyn Environment) -> Result<bool> {
        let matcher = Matcher::new(self, text, env);
        if self.has_back_references { Ok(matcher.find(0)?.is_some()) } else { matcher.matches_anywhere() }
    }

    /// The first match that starts at or after byte `from`.
    pub fn find(&self, text: &str, from: usize, env: &dyn Environment) -> Result<Option<Captures>> {
        Matcher::new(self, text, env).find(from)
    }
}
