//! The trigrams that a text must have to match a pattern, or to be similar to another.

use quorate_values::Result;
use quorate_values::index::{Operand, Search};
use quorate_values::regex::{Options, Outline, to_lower};

use super::trigram::{self, Splitter};

/// A part of a pattern is spelled out while it matches at most this many strings, of at most so many bytes.
const MAX_SPELLINGS: usize = 16;
const MAX_SPELLING_BYTES: usize = 256;

fn text<'a>(operand: &Operand<'a>) -> &'a str {
    operand.value.as_str().unwrap_or_default()
}

/// Finds the texts that contain all these strings, in which a space also stands for either end of the text.
fn containing<'a>(parts: impl IntoIterator<Item = &'a str>) -> Search {
    let of_part = |part: &'a str| {
        let mut splitter = Splitter::WITHIN;
        part.chars().filter_map(move |character| splitter.push(character))
    };
    let mut all: Vec<_> = parts.into_iter().flat_map(of_part).map(|placed| placed.trigram).collect();
    // Those with padding are the commonest, and only the first are looked up if there are many.
    all.sort_unstable_by_key(|trigram| (trigram.contains(&b' '), *trigram));
    all.dedup();
    Search::and(all.into_iter().map(Search::term))
}

pub fn like(operand: &Operand) -> Result<Search> {
    let (mut parts, mut part, mut pattern) = (Vec::new(), String::from(" "), text(operand).chars());
    while let Some(character) = pattern.next() {
        match character {
            '%' | '_' => parts.push(std::mem::take(&mut part)),
            '\\' => part.extend(pattern.next()),
            _ => part.push(character),
        }
    }
    parts.push(part + " ");
    Ok(containing(parts.iter().map(String::as_str)))
}

pub fn regex(operand: &Operand, ignore_case: bool) -> Result<Search> {
    Ok(required(&Outline::of(text(operand), Options { ignore_case, ..Options::default() })?))
}

/// Each of `starts` followed by each of `ends`, unless those are too many.
fn joined(starts: &[String], ends: &[String]) -> Option<Vec<String>> {
    let is_small =
        starts.len() * ends.len() <= MAX_SPELLINGS && starts.iter().all(|it| it.len() < MAX_SPELLING_BYTES);
    is_small.then(|| {
        starts.iter().flat_map(|start| ends.iter().map(move |end| format!("{start}{end}"))).collect()
    })
}

/// All the strings that a part of a pattern matches, in lower case, if they are few.
fn spellings(outline: &Outline) -> Option<Vec<String>> {
    let mut all = match outline {
        Outline::Anything => return None,
        Outline::Boundary => vec![" ".to_owned()],
        Outline::OneOf(characters) => characters
            .iter()
            .map(|&it| if it.is_alphanumeric() { to_lower(it) } else { ' ' }.into())
            .collect(),
        Outline::Choice(arms) => arms.iter().map(spellings).collect::<Option<Vec<_>>>()?.concat(),
        Outline::Sequence(parts) => {
            parts.iter().try_fold(vec![String::new()], |starts, part| joined(&starts, &spellings(part)?))?
        }
    };
    all.sort_unstable();
    all.dedup();
    Some(all).filter(|all| all.len() <= MAX_SPELLINGS)
}

fn any_of(spellings: &[String]) -> Search {
    Search::or(spellings.iter().map(|spelling| containing([spelling.as_str()])))
}

fn required(outline: &Outline) -> Search {
    let parts = match outline {
        Outline::Choice(arms) => return Search::or(arms.iter().map(required)),
        Outline::Sequence(parts) => parts,
        _ => return Search::All,
    };
    let (mut searches, mut run) = (Vec::new(), vec![String::new()]);
    let mut waiting: Vec<&Outline> = parts.iter().rev().collect();
    while let Some(part) = waiting.pop() {
        if let Outline::Sequence(parts) = part {
            waiting.extend(parts.iter().rev());
            continue;
        }
        let ends = spellings(part);
        run = ends.as_ref().and_then(|ends| joined(&run, ends)).unwrap_or_else(|| {
            searches.push(any_of(&run));
            searches.extend(ends.is_none().then(|| required(part)));
            ends.unwrap_or_else(|| vec![String::new()])
        });
    }
    searches.push(any_of(&run));
    Search::and(searches)
}

/// No similarity exceeds the share of the operand's trigrams that a text has.
pub fn similar(operand: &Operand, threshold: f64) -> Result<Search> {
    let all = trigram::set_of(text(operand), operand.env)?;
    let suffices = |common: &usize| f64::from(*common as f32 / all.len().max(1) as f32) >= threshold;
    let least = (0..=all.len()).find(suffices);
    Ok(least.map_or(Search::NOTHING, |least| Search::at_least(least, all.iter().map(Search::term))))
}

/// The similarities that a search for the nearest texts settles for in turn. The last takes any shared trigram.
const RING_SIMILARITIES: [f64; 8] = [0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.1, 1e-6];

pub fn ring(operand: &Operand, step: u32) -> Result<Option<(f64, Search)>> {
    let Some(&least) = RING_SIMILARITIES.get(step as usize) else { return Ok(None) };
    // A distance is rounded to single precision.
    Ok(Some((1.0 - least - f64::from(f32::EPSILON), similar(operand, least)?)))
}
