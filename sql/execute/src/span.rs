//! The keys and ranges that a scan's path comes to, once its values are known.

use bytes::Bytes;
use quorate_context::layout::MAX_KEY_BYTES;
use quorate_plan::{AFTER_NULL, BEFORE_NULL, Edge, Interval, Path, intervals};
use quorate_txn::KeyRange;
use quorate_values::encoding::key::{self, AFTER_ALL, Order};
use quorate_values::index::{Search, Section};
use quorate_values::{Result, Value};

use super::Run;

/// Lists on several keys multiply. Beyond this many ranges, the later keys are left to the filter.
const MAX_RANGES: usize = 10_000;

/// A part of a space that a scan reads.
pub(super) enum Span {
    Key(Vec<u8>),
    Range(KeyRange),
    /// The rows that a search of an inverted index finds.
    Search(Box<Search>),
}

impl Span {
    pub fn memory_size(&self) -> usize {
        size_of::<Span>()
            + match self {
                Span::Key(key) => key.len(),
                Span::Search(search) => search_size(search),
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
    if path.row_bounds.is_empty() {
        return key_spans(path, run, add);
    }
    let bounds = within_row_bounds(path, run)?;
    key_spans(path, run, |span| match span {
        Span::Range(KeyRange { start, end }) => {
            let end = end.into_iter().chain(bounds.end.clone()).min();
            let range = KeyRange { start: start.max(bounds.start.clone()), end };
            if !range.is_empty() {
                add(Span::Range(range));
            }
        }
        other => add(other),
    })
}

fn within_row_bounds(path: &Path, run: &mut Run) -> Result<KeyRange> {
    let mut range = KeyRange::all();
    for bound in &path.row_bounds {
        let mut key = Vec::new();
        for (order, scalar) in &bound.values {
            match run.evaluate(scalar)? {
                // Only the fields before a null can decide a comparison.
                Value::Null => break,
                value => key::write(&value, *order, &mut key),
            }
        }
        if bound.is_start {
            range.start = range.start.max(key.into());
        } else if !key.is_empty() {
            key.push(AFTER_ALL);
            range.end = range.end.into_iter().chain([Bytes::from(key)]).min();
        }
    }
    Ok(range)
}

fn key_spans(path: &Path, run: &mut Run, mut add: impl FnMut(Span)) -> Result<()> {
    let whole = |prefix: Vec<u8>, is_key| {
        if is_key { Span::Key(prefix) } else { Span::Range(KeyRange::prefix(&prefix)) }
    };
    if path.by_ctid {
        let admitted = intervals(&path.keys[0].1, run)?;
        let keys = admitted.iter().filter_map(Interval::point).map(quorate_values::tid::to_key);
        keys.filter(|key| key.len() <= MAX_KEY_BYTES).map(Span::Key).for_each(add);
        return Ok(());
    } else if let Some(search) = &path.search {
        let cx = run.context();
        let search = search.resolve(run, cx)?;
        match only_term(&search) {
            Some(start) => add(whole(start, false)),
            None if search == Search::NOTHING => {}
            None => add(Span::Search(Box::new(search))),
        }
        return Ok(());
    } else if path.has_only_equalities() {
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

/// The start of a search's entries, if it is for one term.
fn only_term(search: &Search) -> Option<Vec<u8>> {
    let Search::OfKey(position, search) = search else { return None };
    Section::of_key(*position).start_of(search)
}

fn search_size(search: &Search) -> usize {
    size_of::<Search>()
        + match search {
            Search::AtLeast(_, parts) => parts.iter().map(search_size).sum(),
            Search::OfKey(_, search) => search_size(search),
            Search::Term(bytes) | Search::Prefix(bytes) => bytes.len(),
            _ => 0,
        }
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
