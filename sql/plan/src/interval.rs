//! The values that restrictions admit for one key, and the ranges of an index in which they lie.

use quorate_values::datetime::{Date, Timestamp};
use quorate_values::registry::Comparison;
use quorate_values::{Result, Value};

use super::{Evaluate, Restriction, Widening};

const DAY_MICROS: i64 = 86_400_000_000;
/// Up to here, a float holds every integer.
const MAX_EXACT_FLOAT: f64 = (1u64 << 53) as f64;

/// A place in [`Value`]'s order, in which null is greatest: just before a value, or just after it if the flag
/// is set. `None` is before everything.
pub type Edge = Option<(Value, bool)>;

pub const BEFORE_NULL: Edge = Some((Value::Null, false));
pub const AFTER_NULL: Edge = Some((Value::Null, true));

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval {
    pub low: Edge,
    pub high: Edge,
}

impl Interval {
    const NOT_NULL: Interval = Interval { low: None, high: BEFORE_NULL };

    fn of_value(value: Value) -> Interval {
        Interval { low: Some((value.clone(), false)), high: Some((value, true)) }
    }

    /// The values from `least` to `most` stand for the bound of the comparison.
    fn compared(comparison: Comparison, least: Value, most: Value) -> Interval {
        match comparison {
            Comparison::Equal => Interval { low: Some((least, false)), high: Some((most, true)) },
            Comparison::Less => Interval { low: None, high: Some((most, false)) },
            Comparison::LessOrEqual => Interval { low: None, high: Some((most, true)) },
            Comparison::Greater => Interval { low: Some((least, true)), high: BEFORE_NULL },
            Comparison::GreaterOrEqual => Interval { low: Some((least, false)), high: BEFORE_NULL },
            Comparison::NotEqual => Interval::NOT_NULL,
        }
    }

    /// The only value in it, if it was made to hold just one.
    pub fn point(&self) -> Option<&Value> {
        match (&self.low, &self.high) {
            (Some((low, false)), Some((high, true))) if low == high => Some(low),
            _ => None,
        }
    }

    pub fn contains(&self, value: &Value) -> bool {
        let is_before =
            |edge: &Edge| edge.as_ref().is_none_or(|(edge, after)| (edge, *after) <= (value, false));
        is_before(&self.low) && !is_before(&self.high)
    }
}

/// Sorted, disjoint intervals that hold every value within all the restrictions.
pub fn intervals(restrictions: &[Restriction], run: &mut impl Evaluate) -> Result<Vec<Interval>> {
    let mut all: Option<Vec<Interval>> = None;
    for restriction in restrictions {
        let next = admitted(restriction, run)?;
        all = Some(all.map_or_else(|| next.clone(), |all| intersect(&all, &next)));
    }
    Ok(all.unwrap_or_else(|| vec![Interval { low: None, high: AFTER_NULL }]))
}

fn admitted(restriction: &Restriction, run: &mut impl Evaluate) -> Result<Vec<Interval>> {
    let listed = |values: &[Value]| {
        unite(values.iter().filter(|it| !it.is_null()).cloned().map(Interval::of_value).collect())
    };
    let mut unless_null = |bound, interval: &dyn Fn(Value) -> Interval| {
        run.evaluate(bound).map(|bound| if bound.is_null() { Vec::new() } else { vec![interval(bound)] })
    };
    match restriction {
        Restriction::Compare(comparison, bound) => {
            unless_null(bound, &|it| Interval::compared(*comparison, it.clone(), it))
        }
        Restriction::Widened(comparison, bound, widening) => {
            unless_null(bound, &|it| widened(*comparison, &it, *widening))
        }
        Restriction::Like(pattern) => {
            unless_null(pattern, &|it| like_prefix(it.as_str().unwrap_or_default()))
        }
        Restriction::AnyOf(array) => {
            Ok(run.evaluate(array)?.as_array().map_or(Vec::new(), |it| listed(it.elements())))
        }
        Restriction::InSet(values) => Ok(listed(values)),
        Restriction::Null => Ok(vec![Interval::of_value(Value::Null)]),
        Restriction::NotNull => Ok(vec![Interval::NOT_NULL]),
        Restriction::Union(arms) => {
            Ok(unite(arms.iter().map(|arm| intervals(arm, run)).collect::<Result<Vec<_>>>()?.concat()))
        }
    }
}

/// The values that may pass a comparison made after a cast. It relies on this: no time zone is two days away from
/// UTC.
fn widened(comparison: Comparison, bound: &Value, widening: Widening) -> Interval {
    let number = bound
        .as_float()
        .or_else(|| Some(bound.as_numeric()?.to_f64()))
        .filter(|it| it.abs() < MAX_EXACT_FLOAT);
    let time = bound.as_timestamp().filter(|time| time.is_finite()).map(|time| time.0);
    let near = match widening {
        Widening::Integer => number.map(|it| (Value::Int(it.floor() as i64), Value::Int(it.ceil() as i64))),
        Widening::Date => {
            time.map(|it| (it / DAY_MICROS) as i32).map(|day| (Date(day - 2).into(), Date(day + 2).into()))
        }
        Widening::Timestamp => time.map(|it| {
            (
                Timestamp(it.saturating_sub(2 * DAY_MICROS)).into(),
                Timestamp(it.saturating_add(2 * DAY_MICROS)).into(),
            )
        }),
    };
    near.map_or(Interval::NOT_NULL, |(least, most)| {
        Interval::compared(Restriction::inclusive(comparison), least, most)
    })
}

fn like_prefix(pattern: &str) -> Interval {
    let prefix = pattern.split(['%', '_', '\\']).next().unwrap_or_default();
    let mut beyond = prefix.to_owned();
    let successor = beyond.pop().and_then(|last| char::from_u32(u32::from(last) + 1));
    let high = successor.map_or(BEFORE_NULL, |next| Some((Value::text(format!("{beyond}{next}")), false)));
    Interval { low: Some((Value::text(prefix), false)), high }
}

fn unite(mut intervals: Vec<Interval>) -> Vec<Interval> {
    intervals.sort();
    intervals.dedup_by(|next, previous| {
        let overlaps = next.low < previous.high;
        if overlaps && next.high > previous.high {
            previous.high = next.high.take();
        }
        overlaps
    });
    intervals
}

fn intersect(mut ours: &[Interval], mut theirs: &[Interval]) -> Vec<Interval> {
    let mut both = Vec::new();
    while let ([a, our_rest @ ..], [b, their_rest @ ..]) = (ours, theirs) {
        let (low, high) = ((&a.low).max(&b.low), (&a.high).min(&b.high));
        if low < high {
            both.push(Interval { low: low.clone(), high: high.clone() });
        }
        (ours, theirs) = if a.high <= b.high { (our_rest, theirs) } else { (ours, their_rest) };
    }
    both
}
