//! The values that restrictions admit for one key, and the ranges of an index in which they lie.

use bytes::Bytes;
use quorate_txn::KeyRange;
use quorate_values::datetime::{Date, Timestamp};
use quorate_values::encoding::key::{self, AFTER_ALL, Order};
use quorate_values::registry::Comparison;
use quorate_values::{Result, Value};

use super::Run;
use crate::plan::{Path, Restriction, Widening};

/// Lists on several keys multiply. Beyond this many ranges, the later keys are left to the filter.
const MAX_RANGES: usize = 10_000;
const DAY_MICROS: i64 = 86_400_000_000;
/// Up to here, a float holds every integer.
const MAX_EXACT_FLOAT: f64 = (1u64 << 53) as f64;

/// A place in [`Value`]'s order, in which null is greatest: just before a value, or just after it if the flag
/// is set. `None` is before everything.
pub type Edge = Option<(Value, bool)>;

const BEFORE_NULL: Edge = Some((Value::Null, false));
const AFTER_NULL: Edge = Some((Value::Null, true));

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
pub fn intervals(restrictions: &[Restriction], run: &mut Run) -> Result<Vec<Interval>> {
    let mut all: Option<Vec<Interval>> = None;
    for restriction in restrictions {
        let next = admitted(restriction, run)?;
        all = Some(all.map_or_else(|| next.clone(), |all| intersect(&all, &next)));
    }
    Ok(all.unwrap_or_else(|| vec![Interval { low: None, high: AFTER_NULL }]))
}

fn admitted(restriction: &Restriction, run: &mut Run) -> Result<Vec<Interval>> {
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

/// No time zone is two days away from UTC.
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

/// A part of a space that a scan reads.
pub(super) enum Span {
    Key(Vec<u8>),
    Range(KeyRange),
}

impl Span {
    pub fn memory_size(&self) -> usize {
        size_of::<Span>()
            + match self {
                Span::Key(key) => key.len(),
                Span::Range(range) => range.start.len() + range.end.as_ref().map_or(0, |end| end.len()),
            }
    }
}

/// The key of a path whose keys are all equalities, unless one is with null.
#[inline]
pub(super) fn point_key(path: &Path, run: &mut Run) -> Result<Option<Vec<u8>>> {
    let mut encoded = Vec::with_capacity(16 * path.keys.len());
    for (order, known) in &path.keys {
        match known[0].as_equality().map(|value| run.evaluate(value)).transpose()? {
            None | Some(Value::Null) => return Ok(None),
            Some(value) => key::write(&value, *order, &mut encoded),
        }
    }
    Ok(Some(encoded))
}

/// What a path covers, in the order in which it is read.
pub(super) fn spans(path: &Path, run: &mut Run, mut add: impl FnMut(Span)) -> Result<()> {
    let whole = |prefix: Vec<u8>, is_key| {
        if is_key { Span::Key(prefix) } else { Span::Range(KeyRange::prefix(&prefix)) }
    };
    if path.has_only_equalities() {
        point_key(path, run)?.into_iter().for_each(|prefix| add(whole(prefix, path.points)));
        return Ok(());
    }
    let mut prefixes = vec![Vec::new()];
    let (mut ranges, mut is_key) = (Vec::new(), path.points);
    for (order, known) in &path.keys {
        let admitted = intervals(known, run)?;
        if prefixes.len() > 1 && prefixes.len() * admitted.len() > MAX_RANGES {
            is_key = false;
            break;
        }
        let Some(values) = admitted.iter().map(Interval::point).collect::<Option<Vec<_>>>() else {
            for prefix in prefixes.drain(..) {
                admitted.iter().for_each(|interval| key_ranges(&prefix, interval, *order, &mut ranges));
            }
            break;
        };
        prefixes = prefixes
            .iter()
            .flat_map(|prefix| values.iter().map(|value| extended(prefix, value, *order, false)))
            .collect();
    }
    prefixes.sort();
    ranges.sort();
    let all =
        prefixes.into_iter().map(|prefix| whole(prefix, is_key)).chain(ranges.into_iter().map(Span::Range));
    if path.reverse {
        all.rev().for_each(add)
    } else {
        all.for_each(add)
    }
    Ok(())
}

/// The place before all keys that continue `prefix` with `value`, or after them.
fn extended(prefix: &[u8], value: &Value, order: Order, after: bool) -> Vec<u8> {
    let mut bytes = prefix.to_vec();
    key::write(value, order, &mut bytes);
    bytes.extend(after.then_some(AFTER_ALL));
    bytes
}

fn key_ranges(prefix: &[u8], interval: &Interval, order: Order, ranges: &mut Vec<KeyRange>) {
    let mut add = |start: Vec<u8>, end: Vec<u8>| {
        ranges.push(KeyRange { start: start.into(), end: Some(Bytes::from(end)) })
    };
    let null = |after| extended(prefix, &Value::Null, order, after);
    if interval.high == AFTER_NULL {
        add(null(false), null(true));
    }
    if interval.low >= BEFORE_NULL {
        return;
    }
    let place = |edge: &Edge| {
        let (value, after) = edge.as_ref().filter(|(value, _)| !value.is_null())?;
        Some(extended(prefix, value, order, *after != order.descending))
    };
    let (first, last) =
        if order.descending { (&interval.high, &interval.low) } else { (&interval.low, &interval.high) };
    add(
        place(first).unwrap_or_else(|| if order.nulls_first { null(true) } else { prefix.to_vec() }),
        place(last)
            .unwrap_or_else(|| if order.nulls_first { [prefix, &[AFTER_ALL]].concat() } else { null(false) }),
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn key_ranges_hold_exactly_the_values_of_their_interval() {
        let values: Vec<Value> = (-2..3).map(Value::Int).chain([Value::Null]).collect();
        let sides = values.iter().flat_map(|value| [false, true].map(|after| Some((value.clone(), after))));
        let edges: Vec<Edge> = std::iter::once(None).chain(sides).collect();
        for (descending, nulls_first) in [(false, false), (false, true), (true, false), (true, true)] {
            let order = Order { descending, nulls_first };
            for (position, low) in edges.iter().enumerate() {
                for high in &edges[position + 1..] {
                    let (interval, mut ranges) =
                        (Interval { low: low.clone(), high: high.clone() }, Vec::new());
                    key_ranges(b"\x21", &interval, order, &mut ranges);
                    for value in &values {
                        let key =
                            extended(&extended(b"\x21", value, order, false), &Value::Int(9), order, false);
                        let is_found = ranges.iter().any(|range| range.contains(&key));
                        assert_eq!(
                            is_found,
                            interval.contains(value),
                            "{value:?} in {interval:?}, {order:?}"
                        );
                    }
                }
            }
        }
    }
}
