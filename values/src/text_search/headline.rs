//! `ts_headline`: the excerpt of a text that best shows why it matches, with the query's words marked.

use std::ops::{Range, RangeInclusive};

use super::Configuration;
use super::configuration::Analyzed;
use super::matching::{Haystack, matches, ordered};
use super::parser::TokenKind::*;
use super::query::{Query, Term};
use crate::encoding::scalars::parse_int;
use crate::growth::{try_append, try_push};
use crate::{Environment, Result, Type, bail, error};

pub(super) struct Options {
    max_words: usize,
    min_words: usize,
    /// An excerpt does not end in a word of this many bytes or fewer.
    short_word: usize,
    max_fragments: usize,
    shows_all: bool,
    start_mark: String,
    stop_mark: String,
    delimiter: String,
}

impl Options {
    /// Reads a list such as `MaxWords=10, StartSel="<em>"`.
    pub fn parse(mut text: &str) -> Result<Options> {
        let is_separator = |c: char| c == ',' || c.is_whitespace();
        let malformed = || error!(SYNTAX_ERROR, "invalid parameter list format");
        let [mut max_words, mut min_words, mut short_word, mut max_fragments] = [35, 15, 3, 0];
        let [mut start_mark, mut stop_mark, mut delimiter] = ["<b>", "</b>", " ... "].map(String::from);
        let mut shows_all = false;
        while !text.trim_matches(is_separator).is_empty() {
            let (name, rest) = text.split_once('=').ok_or_else(malformed)?;
            let value;
            (value, text) = option_value(rest.trim_start(), is_separator).ok_or_else(malformed)?;
            let name = name.trim_matches(is_separator).trim_matches('"');
            match name.to_ascii_lowercase().as_str() {
                "maxwords" => max_words = parse_int(&value, Type::INT4)?,
                "minwords" => min_words = parse_int(&value, Type::INT4)?,
                "shortword" => short_word = parse_int(&value, Type::INT4)?,
                "maxfragments" => max_fragments = parse_int(&value, Type::INT4)?,
                "highlightall" => {
                    shows_all = ["1", "on", "true", "t", "y", "yes"].contains(&&*value.to_lowercase())
                }
                "startsel" => start_mark = value,
                "stopsel" => stop_mark = value,
                "fragmentdelimiter" => delimiter = value,
                _ => bail!(INVALID_PARAMETER_VALUE, "unrecognized headline parameter: \"{name}\""),
            }
        }
        let rules = [
            (min_words < max_words, "MinWords should be less than MaxWords"),
            (min_words > 0, "MinWords should be positive"),
            (short_word >= 0, "ShortWord should be >= 0"),
            (max_fragments >= 0, "MaxFragments should be >= 0"),
        ];
        if let Some((_, rule)) = rules.iter().find(|(holds, _)| !holds && !shows_all) {
            bail!(INVALID_PARAMETER_VALUE, "{rule}");
        }
        let [max_words, min_words, short_word, max_fragments] =
            [max_words.max(1), min_words, short_word, max_fragments].map(|number| number.max(0) as usize);
        Ok(Options {
            max_words,
            min_words,
            short_word,
            max_fragments,
            shows_all,
            start_mark,
            stop_mark,
            delimiter,
        })
    }
}

/// A value, bare or in either kind of quotes, and what follows it.
fn option_value(text: &str, is_separator: fn(char) -> bool) -> Option<(String, &str)> {
    let text = text.strip_prefix('E').filter(|rest| rest.starts_with('\'')).unwrap_or(text);
    let (first, mut characters, mut value) = (text.chars().next()?, text.chars(), String::new());
    if !"'\"".contains(first) {
        let (value, rest) = text.split_at(text.find(is_separator).unwrap_or(text.len()));
        return Some((value.to_owned(), rest));
    }
    characters.next();
    loop {
        let character = characters.next()?;
        if (character == first || (first, character) == ('\'', '\\'))
            && characters.as_str().starts_with(character)
        {
            characters.next();
        } else if character == first {
            return Some((value, characters.as_str()));
        }
        value.push(character);
    }
}

/// Some consecutive tokens.
struct Stretch<'a>(&'a [Analyzed<'a>]);

impl Haystack for Stretch<'_> {
    fn positions(&self, term: &Term) -> Option<Vec<usize>> {
        let found =
            self.0.iter().filter(|token| token.lexeme.as_ref().is_some_and(|lexeme| term.finds(lexeme)));
        Some(ordered(found.map(|token| token.position)))
    }
}

struct Text<'a> {
    tokens: Vec<Analyzed<'a>>,
    /// The indexes of the tokens that the query names, in order.
    hits: Vec<usize>,
    options: &'a Options,
}

pub(super) fn headline(
    configuration: &Configuration,
    source: &str,
    query: &Query,
    options: &Options,
    env: &dyn Environment,
) -> Result<String> {
    let (terms, mut text) =
        (Vec::from_iter(query.terms()), Text { tokens: Vec::new(), hits: Vec::new(), options });
    configuration.analyze(source, env, &mut |token| {
        if token.lexeme.as_ref().is_some_and(|lexeme| terms.iter().any(|term| term.finds(lexeme))) {
            text.hits.push(text.tokens.len());
        }
        try_push(&mut text.tokens, token)
    })?;
    let mut is_shown = vec![options.shows_all && options.max_fragments == 0; text.tokens.len()];
    if options.max_fragments > 0 {
        text.show_fragments(&text.covers(query, env)?, &mut is_shown, env)?;
    } else if !options.shows_all {
        text.best_excerpt(&text.covers(query, env)?)
            .into_iter()
            .for_each(|excerpt| is_shown[excerpt].fill(true));
    }
    if !is_shown.contains(&true) {
        is_shown[..text.after_words(0, options.min_words)].fill(true);
    }
    text.print(&is_shown)
}

impl Text<'_> {
    /// Whether its parts follow it, and are shown in its place.
    fn is_compound(&self, at: usize) -> bool {
        matches!(self.tokens[at].kind, Url | AsciiHyphenated | Hyphenated | NumHyphenated)
    }

    fn is_word(&self, at: usize) -> bool {
        !self.is_compound(at) && !matches!(self.tokens[at].kind, Blank | Tag)
    }

    fn is_hit(&self, at: usize) -> bool {
        self.hits.binary_search(&at).is_ok()
    }

    fn is_good_end(&self, at: usize) -> bool {
        let Analyzed { kind, text, .. } = self.tokens[at];
        let is_other = matches!(kind, Scientific | Version | Decimal | Signed | Unsigned | Protocol | Entity);
        self.is_hit(at) || self.is_word(at) && !is_other && text.len() > self.options.short_word
    }

    fn words(&self, range: RangeInclusive<usize>) -> usize {
        range.filter(|&at| self.is_word(at)).count()
    }

    fn hits_in(&self, range: RangeInclusive<usize>) -> &[usize] {
        let rest = &self.hits[self.hits.partition_point(|at| at < range.start())..];
        &rest[..rest.partition_point(|at| at <= range.end())]
    }

    /// The index after the first `count` words from `from` on, or the end.
    fn after_words(&self, from: usize, count: usize) -> usize {
        let Some(skipped) = count.checked_sub(1) else { return from };
        (from..self.tokens.len())
            .filter(|&at| self.is_word(at))
            .nth(skipped)
            .map_or(self.tokens.len(), |at| at + 1)
    }

    /// For each hit, the shortest stretch from it that matches, unless that is far too long to show.
    fn covers(&self, query: &Query, env: &dyn Environment) -> Result<Vec<(usize, usize)>> {
        let longest =
            (self.options.max_words * 10).max(100).saturating_mul(self.options.max_fragments.max(1));
        let mut covers = Vec::new();
        for &start in &self.hits {
            for &end in self.hits_in(start..=start.saturating_add(longest - 1)) {
                env.check_interrupts()?;
                if matches(query, &Stretch(&self.tokens[start..=end])) {
                    covers.push((start, end));
                    break;
                }
            }
        }
        Ok(covers)
    }

    /// Prefers an excerpt that has a whole cover, then one with more hits, then one that ends well.
    fn best_excerpt(&self, covers: &[(usize, usize)]) -> Option<RangeInclusive<usize>> {
        let excerpts = covers.iter().map(|&(start, end)| (self.excerpt(start, end), end));
        let best = excerpts.rev().max_by_key(|(excerpt, cover_end)| {
            (
                excerpt.end() >= cover_end,
                self.hits_in(excerpt.clone()).len(),
                self.is_good_end(*excerpt.end()),
            )
        });
        best.map(|(excerpt, _)| excerpt)
    }

    /// Cuts or extends a cover to the allowed number of words.
    fn excerpt(&self, mut start: usize, cover_end: usize) -> RangeInclusive<usize> {
        let Options { max_words, min_words, .. } = *self.options;
        let mut end = cover_end.min(self.after_words(start, max_words) - 1);
        let mut words = self.words(start..=end);
        if words == max_words {
            let mut at = cover_end.min(end + 1);
            while words > min_words && !self.is_good_end(at) {
                (words, end, at) = (words - usize::from(self.is_word(at)), at - 1, at - 1);
            }
            return start..=end;
        }
        let is_enough = |words, at| words >= max_words || words >= min_words && self.is_good_end(at);
        while !is_enough(words, end) && end + 1 < self.tokens.len() {
            end += 1;
            words += usize::from(self.is_word(end));
        }
        let is_short = words < min_words;
        while is_short && start > 0 {
            start -= 1;
            words += usize::from(self.is_word(start));
            if is_enough(words, start) {
                break;
            }
        }
        start..=end
    }

    /// Shows the pieces of covers that have the most hits in the fewest words, each with some words around it.
    fn show_fragments(
        &self,
        covers: &[(usize, usize)],
        is_shown: &mut [bool],
        env: &dyn Environment,
    ) -> Result<()> {
        let mut pieces = Vec::new();
        for &(mut from, cover_end) in covers {
            env.check_interrupts()?;
            while let Some(&start) = self.hits_in(from..=cover_end).first() {
                let limit = cover_end.min(self.after_words(start, self.options.max_words));
                let hits = self.hits_in(start..=limit);
                let end = hits.last().copied().unwrap_or(start);
                try_push(&mut pieces, (std::cmp::Reverse(hits.len()), self.words(start..=end), start, end))?;
                from = end + 1;
            }
        }
        pieces.sort_by_key(|&(hits, words, ..)| (hits, words));
        let mut shown = 0;
        for (_, words, start, end) in pieces {
            if shown < self.options.max_fragments && !is_shown[start..=end].contains(&true) {
                let fragment =
                    self.widened(start, end, self.options.max_words.saturating_sub(words), is_shown);
                is_shown[fragment].fill(true);
                shown += 1;
            }
        }
        Ok(())
    }

    /// Adds up to `spare` words, at most half of them in front, and none that are shown already.
    fn widened(&self, start: usize, end: usize, spare: usize, is_shown: &[bool]) -> Range<usize> {
        let farthest = |outwards: &mut dyn Iterator<Item = usize>, allowed: usize| {
            let (mut words, mut farthest) = (0, None);
            for at in outwards.take_while(|&at| !is_shown[at]) {
                if words == allowed {
                    break;
                }
                words += usize::from(self.is_word(at));
                farthest = self.is_good_end(at).then_some(at).or(farthest);
            }
            farthest
        };
        let first = farthest(&mut (0..start).rev(), spare / 2).unwrap_or(start);
        let added = (first..start).filter(|&at| self.is_word(at)).count();
        first..farthest(&mut (end + 1..self.tokens.len()), spare - added).unwrap_or(end) + 1
    }

    fn print(&self, is_shown: &[bool]) -> Result<String> {
        let Options { start_mark, stop_mark, delimiter, shows_all, .. } = self.options;
        let (mut out, mut last) = (String::new(), None);
        for (at, token) in self.tokens.iter().enumerate().filter(|(at, _)| is_shown[*at]) {
            if last.replace(at).is_some_and(|last| last + 1 < at) {
                try_append(&mut out, delimiter)?;
            }
            match token.text {
                _ if token.kind == Tag && !shows_all => out.push(' '),
                _ if self.is_compound(at) => {}
                text if self.is_hit(at) => {
                    try_append(&mut out, format_args!("{start_mark}{text}{stop_mark}"))?
                }
                text => out.push_str(text),
            }
        }
        Ok(out)
    }
}
