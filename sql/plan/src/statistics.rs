//! What a node knows of its tables' sizes and of their columns' values.
//!
//! Statistics are soft state. Each node samples a table when a plan first needs it, and again when the table
//! has changed size or the sample is old. A sample reads and holds a bounded number of rows and bytes,
//! however large the table and its values.

use std::hash::BuildHasher;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use quorate_catalog::{Relation, SpaceId};
use quorate_context::Context;
use quorate_latch::Mutex;
use quorate_txn::{Access, KeyRange, Past, Scan, Space, Statement};
use quorate_values::datetime::{Date, Timestamp};
use quorate_values::encoding::key::{self, Order};
use quorate_values::encoding::row;
use quorate_values::{Result, Value};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use tokio::time::Instant;

use super::table_space;
use crate::Interval;

const MAX_TABLES: usize = 2048;
/// How long the size of a table of at least [`SAMPLE_ROWS`] rows is trusted.
const SIZE_LIFETIME: Duration = Duration::from_secs(1);
const SAMPLE_LIFETIME: Duration = Duration::from_secs(600);
/// A table is sampled again when its size has changed by this share, and by this many rows.
const RESAMPLE_SHARE: f64 = 0.2;
const RESAMPLE_ROWS: f64 = 50.0;
/// A table that seems empty may be being filled by the current transaction.
const ROWS_OF_EMPTY_TABLE: f64 = 100.0;

/// Up to this many rows, a table is read whole. A larger one is probed at evenly spaced keys.
const MAX_SCANNED_ROWS: usize = 20_000;
/// Reading a table whole, and probing it, each stop after this many bytes.
const MAX_READ_BYTES: usize = 16 << 20;
const SAMPLE_ROWS: usize = 2000;
const SAMPLE_BYTES: usize = 4 << 20;
const PROBES: usize = 100;
/// Coprime to [`PROBES`], so that the first probes are already spread over the table.
const PROBE_STRIDE: usize = 37;
const MAX_ROUND_PROBES: usize = 16;
/// The values kept of each column, and the size beyond which one is left out.
const QUANTILES: usize = 64;
const MAX_VALUE_BYTES: usize = 256;

#[derive(Default)]
pub struct Statistics {
    tables: Mutex<FxHashMap<SpaceId, Entry>>,
    generation: AtomicU64,
}

#[derive(Clone)]
struct Entry {
    table: Arc<TableStatistics>,
    sized_at: Instant,
    sampled_at: Instant,
    /// The rows that the sample counted, and the committed rows that the store reported then.
    sampled_rows: f64,
    reported_rows: f64,
}

pub(super) struct TableStatistics {
    pub space: SpaceId,
    pub rows: f64,
    /// Each column's statistics, by position. There are none if too few rows were seen.
    pub columns: Arc<[ColumnStatistics]>,
}

pub(super) struct ColumnStatistics {
    pub distinct: f64,
    null_share: f64,
    /// Evenly spaced among the sorted values that are not null, so a common one is repeated.
    quantiles: Vec<Value>,
}

impl Statistics {
    /// Counts the runs of `ANALYZE`, each of which outdates the plans that used statistics.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }

    /// The estimate of a table's rows, if this node has made one.
    pub fn known_rows(&self, table: &Relation) -> Option<f64> {
        self.tables.lock().get(&table.space?).map(|entry| entry.sampled_rows)
    }

    pub(super) fn of(&self, cx: &Context, table: &Relation) -> Result<Arc<TableStatistics>> {
        let space = table_space(table);
        let known = self.tables.lock().get(&space.id.0).cloned();
        if let Some(entry) = &known
            && entry.reported_rows >= SAMPLE_ROWS as f64
            && entry.sized_at.elapsed() < SIZE_LIFETIME
        {
            return Ok(entry.table.clone());
        }
        if let Some(past) = cx.past() {
            return self.in_past(cx, past, table, known);
        }
        // Pruning may yet keep the statement away from a tablespace that cannot answer.
        if table.bound.is_some() && !cx.engine().cluster().is_available(space.tablespace) {
            return Ok(known.unwrap_or_else(|| Entry::new(space, 0.0, 0.0, Arc::default())).table);
        }
        let reported = cx.wait(cx.engine().space_size(space))?.rows as f64;
        let entry = match known.filter(|entry| entry.still_describes(reported)) {
            Some(entry) => entry.resized(reported),
            None if reported < RESAMPLE_ROWS => Entry::new(space, reported, reported, Arc::default()),
            None => {
                cx.autonomous(|own| Entry::sample(cx, &own.statement(Access::default()), table, reported))?
            }
        };
        Ok(self.remember(entry))
    }

    /// Asks no more of other nodes than the statement will. Only a recent moment is worth sampling.
    fn in_past(
        &self,
        cx: &Context,
        past: &Past,
        table: &Relation,
        known: Option<Entry>,
    ) -> Result<Arc<TableStatistics>> {
        let space = table_space(table);
        let is_reachable = match past.is_local() {
            true => past.covers(space.tablespace),
            false => cx.engine().cluster().is_available(space.tablespace),
        };
        if !is_reachable {
            return Ok(known.unwrap_or_else(|| Entry::new(space, 0.0, 0.0, Arc::default())).table);
        }
        let reported = cx.wait(cx.engine().space_size_in(past, space))?.rows as f64;
        Ok(match known.filter(|entry| entry.still_describes(reported)) {
            Some(entry) => entry.resized(reported).table,
            None if reported < RESAMPLE_ROWS || !past.is_local() => {
                Entry::new(space, reported, reported, Arc::default()).table
            }
            None => {
                self.remember(Entry::sample(cx, &cx.transaction().statement_in(past, &[]), table, reported)?)
            }
        })
    }

    /// Samples a table as the running statement sees it.
    pub fn analyze(&self, cx: &Context, table: &Relation) -> Result<()> {
        let reported = cx.wait(cx.engine().space_size(table_space(table)))?.rows as f64;
        self.remember(Entry::sample(cx, cx.statement(), table, reported)?);
        self.generation.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn remember(&self, entry: Entry) -> Arc<TableStatistics> {
        let mut tables = self.tables.lock();
        if tables.len() >= MAX_TABLES
            && let Some(oldest) =
                tables.iter().min_by_key(|(_, entry)| entry.sized_at).map(|(space, _)| *space)
        {
            tables.remove(&oldest);
        }
        let table = entry.table.clone();
        tables.insert(table.space, entry);
        table
    }
}

impl Entry {
    fn new(space: Space, sampled_rows: f64, reported_rows: f64, columns: Arc<[ColumnStatistics]>) -> Entry {
        let (table, now) =
            (Arc::new(TableStatistics { space: space.id.0, rows: 0.0, columns }), Instant::now());
        Entry { table, sized_at: now, sampled_at: now, sampled_rows, reported_rows }.resized(reported_rows)
    }

    fn still_describes(&self, reported: f64) -> bool {
        (reported - self.reported_rows).abs() < RESAMPLE_ROWS + RESAMPLE_SHARE * self.reported_rows
            && self.sampled_at.elapsed() < SAMPLE_LIFETIME
    }

    fn resized(self, reported: f64) -> Entry {
        let rows = Some(self.sampled_rows + reported - self.reported_rows).filter(|rows| *rows >= 1.0);
        let (space, columns) = (self.table.space, self.table.columns.clone());
        let table = Arc::new(TableStatistics { space, rows: rows.unwrap_or(ROWS_OF_EMPTY_TABLE), columns });
        Entry { table, sized_at: Instant::now(), ..self }
    }

    fn sample(cx: &Context, statement: &Statement, table: &Relation, reported: f64) -> Result<Entry> {
        let sampler = Sampler { cx, statement, table, space: table_space(table) };
        let whole = if reported <= MAX_SCANNED_ROWS as f64 { sampler.scan_whole()? } else { Err(0) };
        let (sample, rows) = match whole {
            Ok(Reservoir { rows, seen, .. }) => (rows, seen as f64),
            Err(seen) => (sampler.probe()?.rows, reported.max(seen as f64)),
        };
        let mut columns = Vec::new();
        for position in 0..if sample.is_empty() { 0 } else { table.columns.len() } {
            cx.check_interrupts()?;
            columns.push(ColumnStatistics::new(sample.iter().map(|row| &row[position]).collect(), rows));
        }
        Ok(Entry::new(sampler.space, rows, reported, columns.into()))
    }
}

/// A value in a sample.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Sampled {
    Small(Value),
    /// The hash of a value's stored form, which is enough to count distinct values.
    Large(u64),
}

/// A uniform sample of the rows that it is offered, of at most [`SAMPLE_ROWS`] and about [`SAMPLE_BYTES`].
struct Reservoir<'a> {
    table: &'a Relation,
    rows: Vec<Vec<Sampled>>,
    capacity: usize,
    bytes: usize,
    seen: usize,
    random: fastrand::Rng,
}

impl<'a> Reservoir<'a> {
    fn new(table: &'a Relation) -> Self {
        let random = fastrand::Rng::with_seed(table_space(table).id.0);
        Self { table, rows: Vec::new(), capacity: SAMPLE_ROWS, bytes: 0, seen: 0, random }
    }

    fn offer(&mut self, stored: &[u8]) -> Result<()> {
        self.seen += 1;
        if self.rows.len() == self.capacity {
            if self.random.usize(..self.seen) >= self.capacity {
                return Ok(());
            }
            self.evict();
        }
        let row = self.read(stored)?;
        self.bytes += row_bytes(&row);
        self.rows.push(row);
        while self.bytes > SAMPLE_BYTES && self.rows.len() > 1 {
            self.evict();
            self.capacity = self.rows.len();
        }
        Ok(())
    }

    fn evict(&mut self) {
        self.bytes -= row_bytes(&self.rows.swap_remove(self.random.usize(..self.rows.len())));
    }

    fn read(&self, stored: &[u8]) -> Result<Vec<Sampled>> {
        let (mut reader, mut row) = (row::Reader::new(stored), Vec::with_capacity(self.table.columns.len()));
        for column in &self.table.columns {
            let field = reader.skip()?;
            let value = match field.len() {
                _ if column.dropped => Some(Value::Null),
                0 => Some(column.missing.clone()),
                1..=MAX_VALUE_BYTES => row::Reader::new(field).read()?,
                _ => None,
            };
            row.push(match value.filter(|value| value.memory_size() <= MAX_VALUE_BYTES) {
                Some(value) => Sampled::Small(value),
                None => Sampled::Large(FxBuildHasher.hash_one(field)),
            });
        }
        Ok(row)
    }
}

fn row_bytes(row: &[Sampled]) -> usize {
    let bytes = |value: &Sampled| match value {
        Sampled::Small(value) => value.memory_size(),
        Sampled::Large(_) => size_of::<Sampled>(),
    };
    row.iter().map(bytes).sum()
}

struct Sampler<'a> {
    cx: &'a Context,
    statement: &'a Statement,
    table: &'a Relation,
    space: Space,
}

impl<'a> Sampler<'a> {
    /// A sample of all the rows, or if they are too many or too large, how many were seen.
    fn scan_whole(&self) -> Result<Result<Reservoir<'a>, usize>> {
        let (mut sample, mut bytes) = (Reservoir::new(self.table), 0);
        let mut scan = Scan::new(self.space, KeyRange::all());
        while let Some(page) = self.cx.wait(self.statement.next_page(&mut scan))? {
            self.cx.check_interrupts()?;
            page.iter().try_for_each(|(_, row)| sample.offer(row))?;
            bytes += page.size();
            if sample.seen > MAX_SCANNED_ROWS || bytes > MAX_READ_BYTES {
                return Ok(Err(sample.seen));
            }
        }
        Ok(Ok(sample))
    }

    /// Probes go out in rounds, which grow for as long as their pages are small.
    fn probe(&self) -> Result<Reservoir<'a>> {
        let mut sample = Reservoir::new(self.table);
        let from = |key: &[u8]| Scan::new(self.space, KeyRange::new(Bound::Included(key), Bound::Unbounded));
        let (Some(first), Some(last)) =
            (self.first_key(from(&[]))?, self.first_key(from(&[]).reverse(true))?)
        else {
            return Ok(sample);
        };
        let shares = (0..PROBES).map(|n| (n * PROBE_STRIDE % PROBES) as f64 / PROBES as f64);
        let mut probes =
            shares.map(|share| from(&between(&first, &last, share)).expecting(SAMPLE_ROWS / PROBES));
        let (mut keys, mut round, mut bytes, mut largest) = (FxHashSet::default(), 1, 0, 1);
        while probes.len() > 0 && bytes <= MAX_READ_BYTES {
            let mut scans: Vec<Scan> = probes.by_ref().take(round).collect();
            for page in self.cx.wait(self.statement.next_pages(&mut scans))?.into_iter().flatten() {
                self.cx.check_interrupts()?;
                (bytes, largest) = (bytes + page.size(), largest.max(page.size()));
                let mut new = page.iter().filter(|(key, _)| keys.insert(FxBuildHasher.hash_one(key)));
                new.try_for_each(|(_, row)| sample.offer(row))?;
            }
            round = (SAMPLE_BYTES / largest).clamp(1, MAX_ROUND_PROBES.min(4 * round));
        }
        Ok(sample)
    }

    fn first_key(&self, scan: Scan) -> Result<Option<Vec<u8>>> {
        let mut scan = scan.expecting(1);
        while let Some(page) = self.cx.wait(self.statement.next_page(&mut scan))? {
            if let Some((key, _)) = page.get(0) {
                return Ok(Some(key.to_vec()));
            }
        }
        Ok(None)
    }
}

/// A key that lies about `share` of the way from `first` to `last`.
fn between(first: &[u8], last: &[u8], share: f64) -> Vec<u8> {
    let part = |low: i128, high: i128| low + ((high - low) as f64 * share) as i128;
    let (mut ours, mut theirs, mut out) = (first, last, Vec::new());
    while let (Ok(low), Ok(high)) =
        (key::read(&mut ours, Order::ASCENDING), key::read(&mut theirs, Order::ASCENDING))
    {
        let value = match (&low, &high) {
            (Value::Int(low), Value::Int(high)) => Value::Int(part((*low).into(), (*high).into()) as i64),
            (Value::Date(low), Value::Date(high)) => Date(part(low.0.into(), high.0.into()) as i32).into(),
            (Value::Timestamp(low), Value::Timestamp(high)) => {
                Timestamp(part(low.0.into(), high.0.into()) as i64).into()
            }
            _ => break,
        };
        key::write(&value, Order::ASCENDING, &mut out);
        if low != high {
            return out;
        }
    }
    let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
    let digits =
        |key: &[u8]| u64::from_be_bytes(std::array::from_fn(|i| key.get(shared + i).copied().unwrap_or(0)));
    [&first[..shared], &(part(digits(first).into(), digits(last).into()) as u64).to_be_bytes()].concat()
}

impl ColumnStatistics {
    fn new(mut values: Vec<&Sampled>, table_rows: f64) -> ColumnStatistics {
        let sampled = values.len() as f64;
        values.retain(|value| !matches!(value, Sampled::Small(Value::Null)));
        values.sort();
        let null_share = 1.0 - values.len() as f64 / sampled;
        let runs = || values.chunk_by(|a, b| a == b);
        let (seen, once) = (runs().count() as f64, runs().filter(|run| run.len() == 1).count() as f64);
        // Haas and Stokes's estimator: the more values were seen only once, the more were not seen.
        let distinct =
            seen / (1.0 - once / (values.len() as f64).max(1.0) * (1.0 - sampled / table_rows.max(sampled)));
        let count = values.len().min(QUANTILES);
        let quantiles = (0..count).map(|n| values[(2 * n + 1) * values.len() / (2 * count)]);
        let quantiles = quantiles.filter_map(|value| match value {
            Sampled::Small(value) => Some(value.clone()),
            Sampled::Large(_) => None,
        });
        ColumnStatistics { distinct, null_share, quantiles: quantiles.collect() }
    }

    /// The share of rows within `interval`, given that of a value that is not especially common.
    pub fn share(&self, interval: &Interval, usual_value: f64) -> f64 {
        let within = self.quantiles.iter().filter(|value| interval.contains(value)).count() as f64;
        let quantiles = self.quantiles.len().max(1) as f64;
        let not_null = match interval.point() {
            Some(Value::Null) => 0.0,
            Some(_) if within < 2.0 => usual_value.min(1.0 / quantiles),
            _ => match (&interval.low, &interval.high) {
                (Some((Value::Int(low), _)), Some((Value::Int(high), _))) if within < 2.0 => {
                    f64::min(1.0 / quantiles, (*high as f64 - *low as f64 + 1.0) * usual_value)
                }
                _ => within.max(0.25) / quantiles,
            },
        };
        not_null * (1.0 - self.null_share)
            + if interval.contains(&Value::Null) { self.null_share } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinct_values_are_extrapolated_only_when_they_keep_coming() {
        let column = |value: fn(i64) -> i64| {
            let values: Vec<_> = (0..1000).map(|n| Sampled::Small(value(n).into())).collect();
            ColumnStatistics::new(values.iter().collect(), 1e6)
        };
        assert_eq!(column(|n| n % 10).distinct, 10.0);
        assert!(column(|n| n).distinct > 0.99e6);
    }

    #[test]
    fn probes_are_spread_over_the_values_of_integer_keys() {
        let key_of = |value: i64| {
            let mut out = Vec::new();
            key::write(&value.into(), Order::ASCENDING, &mut out);
            out
        };
        assert_eq!(between(&key_of(0), &key_of(1_000_000), 0.25), key_of(250_000));
    }
}
