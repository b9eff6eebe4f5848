//! How well a document fits a query: `ts_rank` by frequency and nearness, and `ts_rank_cd` by cover density (Clarke,
//! Cormack and Tudhope, 1999). Precisions are PostgreSQL's, since applications page by these numbers.

use std::f64::consts::LN_2;

use super::document::{Document, Entry, LAST_POSITION, Place};
use super::matching::{Haystack, matches, ordered};
use super::query::{Kind, Operator, Query, Term};
use crate::{Array, Call, Environment, Result, Value, bail};

/// From the lightest weight to the heaviest.
type Weights = [f32; 4];

const DEFAULT_WEIGHTS: Weights = [0.1, 0.2, 0.4, 1.0];
/// The sum of 1/n² over all n, which bounds what repeating a word can add.
const REPETITION_LIMIT: f64 = 1.644_934_066_85;

/// The bits of the last argument, each of which divides the rank by something.
mod divide_by {
    pub const LOG_OF_LENGTH: i64 = 1;
    pub const LENGTH: i64 = 2;
    pub const DISTANCE_OF_COVERS: i64 = 4;
    pub const LEXEMES: i64 = 8;
    pub const LOG_OF_LEXEMES: i64 = 16;
    pub const ITSELF_AND_ONE: i64 = 32;
}

struct Arguments<'a> {
    weights: Weights,
    document: &'a Document,
    query: &'a Query,
    normalization: i64,
}

impl<'a> Arguments<'a> {
    fn of(call: &Call<'a>) -> Result<Self> {
        let weights = call.args[0].as_array().map(read_weights).transpose()?;
        let first = usize::from(weights.is_some());
        Ok(Arguments {
            weights: weights.unwrap_or(DEFAULT_WEIGHTS),
            document: call.custom(first)?,
            query: call.custom(first + 1)?,
            normalization: call.optional_int(first + 2).unwrap_or(0),
        })
    }

    fn weight(&self, place: Place) -> f32 {
        self.weights[usize::from(place.weight())]
    }

    /// Applies the normalization. The two rankings differ in a logarithm's base, and in when they round.
    fn normalized(&self, rank: f64, log_of_base: f64, cover_distance: f64, round: fn(f64) -> f64) -> Value {
        let entries = &self.document.entries;
        let (length, lexemes) =
            (entries.iter().map(|it| it.places.len().max(1)).sum::<usize>() as f64, entries.len() as f64);
        let divisors = [
            (divide_by::LOG_OF_LENGTH, (length + 1.0).ln() / log_of_base),
            (divide_by::LENGTH, length),
            (divide_by::DISTANCE_OF_COVERS, cover_distance),
            (divide_by::LEXEMES, lexemes),
            (divide_by::LOG_OF_LEXEMES, (lexemes + 1.0).ln() / LN_2),
        ];
        let chosen =
            divisors.into_iter().filter(|(bit, divisor)| self.normalization & bit != 0 && *divisor > 0.0);
        let rank = chosen.fold(rank, |rank, (_, divisor)| round(rank / divisor));
        Value::from(if self.normalization & divide_by::ITSELF_AND_ONE != 0 {
            rank / round(rank + 1.0)
        } else {
            rank
        } as f32)
    }
}

fn read_weights(array: &Array) -> Result<Weights> {
    let given = array.elements();
    if array.dimensions().len() != 1 || given.len() < 4 {
        bail!(ARRAY_SUBSCRIPT_ERROR, "array of weight must have one dimension and at least four elements");
    }
    if given.iter().any(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "array of weight must not contain nulls");
    }
    let weight =
        |at: usize| given[at].as_float().filter(|it| *it >= 0.0).map_or(DEFAULT_WEIGHTS[at], |it| it as f32);
    let weights: Weights = std::array::from_fn(weight);
    if weights.iter().any(|weight| *weight > 1.0) {
        bail!(INVALID_PARAMETER_VALUE, "weight out of range");
    }
    Ok(weights)
}

pub(super) fn rank(call: &Call) -> Result<Value> {
    let arguments = Arguments::of(call)?;
    let Some(root) = arguments.query.0.as_ref().filter(|_| !arguments.document.entries.is_empty()) else {
        return Ok(Value::Float(0.0));
    };
    let mut terms: Vec<&Term> = arguments.query.terms().collect();
    terms.sort_by_key(|term| &term.lexeme);
    terms.dedup_by(|a, b| a.lexeme == b.lexeme);
    let found: Vec<_> =
        terms.iter().map(|term| arguments.document.find(&term.lexeme, term.is_prefix)).collect();
    let rank = match &*root.kind {
        Kind::Binary(_, Operator::And | Operator::Phrase(_), _) if found.len() > 1 => {
            by_nearness(&arguments, &found, call.env)?.unwrap_or(1e-20)
        }
        _ => by_frequency(&arguments, &found),
    };
    Ok(arguments.normalized(rank.into(), LN_2, 0.0, |number| (number as f32).into()))
}

/// An entry's places, or the last position if it was stripped.
fn places(entry: &Entry) -> impl Iterator<Item = Place> {
    entry.places.iter().copied().chain(entry.places.is_empty().then(|| Place::new(LAST_POSITION, 0)))
}

/// The nth occurrence of a word counts for 1/n² of its weight, except that the heaviest counts in full.
fn by_frequency(arguments: &Arguments, found: &[&[Entry]]) -> f32 {
    let mut rank = 0.0;
    for entry in found.iter().copied().flatten() {
        let (mut sum, mut heaviest, mut its_share) = (0.0, -1.0, 0.0);
        for (weight, nth) in places(entry).map(|place| arguments.weight(place)).zip(1u32..) {
            let share = weight / (nth * nth) as f32;
            sum += share;
            if weight > heaviest {
                (heaviest, its_share) = (weight, share);
            }
        }
        rank = (f64::from(rank) + f64::from(heaviest + sum - its_share) / REPETITION_LIMIT) as f32;
    }
    rank / found.len() as f32
}

/// Combines, as independent chances, how near each occurrence is to each of an earlier term.
fn by_nearness(arguments: &Arguments, found: &[&[Entry]], env: &dyn Environment) -> Result<Option<f32>> {
    let mut rank = None;
    for (index, entry) in
        found.iter().enumerate().flat_map(|(index, entries)| entries.iter().map(move |it| (index, it)))
    {
        for other in found[..index].iter().filter_map(|entries| entries.last()) {
            env.check_interrupts()?;
            for (a, b) in places(entry).flat_map(|a| places(other).map(move |b| (a, b))) {
                let nearness = match a.position().abs_diff(b.position()) {
                    0 if !entry.places.is_empty() && !other.places.is_empty() => continue,
                    distance @ 1..=100 => (1.0 / (1.005 + 0.05 * (distance as f64 / 1.5 - 2.0).exp())) as f32,
                    _ => 1e-30,
                };
                let chance = (arguments.weight(a) * arguments.weight(b) * nearness).sqrt();
                let either = |rank: f32| (1.0 - (1.0 - f64::from(rank)) * (1.0 - f64::from(chance))) as f32;
                rank = Some(rank.map_or(chance, either));
            }
        }
    }
    Ok(rank)
}

/// Some consecutive occurrences of a query's terms.
struct Stretch<'a>(&'a [(Place, &'a str)]);

impl Haystack for Stretch<'_> {
    fn positions(&self, term: &Term) -> Option<Vec<usize>> {
        let found =
            self.0.iter().filter(|(place, lexeme)| term.accepts(place.weight()) && term.finds(lexeme));
        Some(ordered(found.map(|(place, _)| place.position())))
    }
}

/// Adds up the *covers*: the shortest stretches that match. Each counts for less the more other words it has.
pub(super) fn cover_density(call: &Call) -> Result<Value> {
    let arguments = Arguments::of(call)?;
    let mut occurrences = Vec::new();
    for term in arguments.query.terms() {
        for entry in arguments.document.find(&term.lexeme, term.is_prefix) {
            for place in entry.places.iter().filter(|place| term.accepts(place.weight())) {
                crate::growth::try_push(&mut occurrences, (*place, entry.lexeme.as_str()))?;
            }
        }
    }
    occurrences.sort_by_key(|(place, lexeme)| (place.position(), place.weight(), *lexeme));
    occurrences.dedup();
    let first_match =
        |stretches: &mut dyn Iterator<Item = (usize, usize)>| -> Result<Option<(usize, usize)>> {
            for (start, end) in stretches {
                call.env.check_interrupts()?;
                if matches(arguments.query, &Stretch(&occurrences[start..=end])) {
                    return Ok(Some((start, end)));
                }
            }
            Ok(None)
        };
    let (mut rank, mut middles, mut from) = (0.0, Vec::new(), 0);
    while let Some((_, end)) = first_match(&mut (from..occurrences.len()).map(|end| (from, end)))? {
        let (start, _) =
            first_match(&mut (from..=end).rev().map(|start| (start, end)))?.unwrap_or((from, end));
        let cover = &occurrences[start..=end];
        let (first, last) = (occurrences[start].0.position(), occurrences[end].0.position());
        let inverse_weights: f64 =
            cover.iter().map(|(place, _)| 1.0 / f64::from(arguments.weight(*place))).sum();
        let others = (last - first).checked_sub(end - start).unwrap_or((end - start) / 2);
        rank += cover.len() as f64 / inverse_weights / (1 + others) as f64;
        middles.push((first + last) as f64 / 2.0);
        from = start + 1;
    }
    let closeness: f64 = middles.windows(2).filter(|it| it[1] > it[0]).map(|it| 1.0 / (it[1] - it[0])).sum();
    let distance = if closeness > 0.0 { middles.len() as f64 / closeness } else { 0.0 };
    Ok(arguments.normalized(rank, 1.0, distance, |number| number))
}
