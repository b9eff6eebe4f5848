//! Reads a bounded sample of a table, however large the table and its values.
//!
//! A small table is read whole. A large one is cut in two at a key between its first and its last, and so is each part
//! in turn; at each cut a short *run* of neighbouring rows is read. A part is known by the keys that really bound it,
//! so gaps and composite keys waste no cuts. Rows are favoured where keys lie far apart.

use std::collections::VecDeque;
use std::ops::Bound::{Excluded, Included};

use quorate_catalog::Relation;
use quorate_context::{Context, layout};
use quorate_txn::{KeyRange, Page, Scan, Space, Statement};
use quorate_values::datetime::{Date, Timestamp};
use quorate_values::encoding::hash::hash_bytes;
use quorate_values::encoding::key::{self, Order};
use quorate_values::encoding::row;
use quorate_values::{Result, Value};

use super::row::{RowReader, SampledRow};
use crate::table_space;

/// Up to this many rows, a table is read whole.
const MAX_SCANNED_ROWS: usize = 30_000;
/// Reading a table whole, and cutting it, each stop after this many bytes.
const MAX_READ_BYTES: usize = 16 << 20;
const SAMPLE_ROWS: usize = 4096;
const SAMPLE_BYTES: usize = 4 << 20;
const CUTS: usize = 511;
const RUN_ROWS: usize = 8;
const MAX_ROUND_CUTS: usize = 32;
/// One run in so many goes on for longer, to count how many rows share a prefix of the primary key.
const CUTS_PER_LONG_RUN: usize = 32;
const LONG_RUN_ROWS: usize = 512;

pub struct Sample {
    pub rows: Vec<SampledRow>,
    pub table_rows: f64,
    pub prefixes: Prefixes,
    /// Whether each of the table's expressions could be computed.
    pub computed: Vec<bool>,
}

/// How often each proper prefix of the primary key changes from one row to the next.
pub struct Prefixes {
    /// The positions of the key's columns, but for the last.
    pub positions: Vec<usize>,
    previous: Vec<u64>,
    rows: f64,
    runs: f64,
    changes: Vec<f64>,
}

impl Prefixes {
    fn new(table: &Relation) -> Prefixes {
        let key = table.clustering_index().and_then(|index| index.key_columns()).unwrap_or_default();
        let positions = layout::positions(&key[..key.len().saturating_sub(1)]);
        Prefixes {
            changes: vec![0.0; positions.len()],
            positions,
            previous: Vec::new(),
            rows: 0.0,
            runs: 0.0,
        }
    }

    fn count(&mut self, stored: &[u8], starts_run: bool) -> Result<()> {
        let Some(&last) = self.positions.iter().max() else { return Ok(()) };
        let mut reader = row::Reader::new(stored);
        let fields = (0..=last).map(|_| reader.skip()).collect::<Result<Vec<_>>>()?;
        let hashes: Vec<_> = self.positions.iter().map(|&position| hash_bytes(fields[position], 0)).collect();
        if !starts_run {
            let same = hashes.iter().zip(&self.previous).take_while(|(a, b)| a == b).count();
            self.changes[same..].iter_mut().for_each(|changes| *changes += 1.0);
        }
        self.previous = hashes;
        self.rows += 1.0;
        self.runs += f64::from(u8::from(starts_run));
        Ok(())
    }

    /// Improves on a `guess` at the distinct values of the key's first `length` columns.
    pub fn distinct(&self, length: usize, table_rows: f64, guess: f64) -> f64 {
        let Some(&changes) = self.changes.get(length - 1).filter(|_| self.rows > 0.0) else { return guess };
        if self.rows >= table_rows {
            return changes + 1.0;
        }
        let counted = table_rows * (changes + self.runs / 2.0) / self.rows;
        // Runs that seldom leave their group tell only that groups are long.
        if changes >= 2.0 * self.runs { counted } else { counted.min(guess) }
    }
}

/// `reported` is the store's estimate of the table's rows.
pub fn take(
    cx: &Context,
    statement: &Statement,
    table: &Relation,
    reader: &RowReader,
    reported: u64,
) -> Result<Sample> {
    let space = table_space(table);
    let new = || Sampler {
        cx,
        statement,
        space,
        reader,
        rows: Vec::new(),
        capacity: SAMPLE_ROWS,
        held_bytes: 0,
        seen: 0,
        prefixes: Prefixes::new(table),
        random: fastrand::Rng::with_seed(reported),
    };
    let mut sampler = new();
    let is_whole = reported <= MAX_SCANNED_ROWS as u64 && sampler.scan_whole()?;
    let mut table_rows = sampler.seen;
    if !is_whole {
        sampler = new();
        sampler.cut()?;
        table_rows = table_rows.max(reported as usize).max(sampler.seen);
    }
    Ok(Sample {
        rows: sampler.rows,
        table_rows: table_rows as f64,
        prefixes: sampler.prefixes,
        computed: reader.computed(),
    })
}

struct Sampler<'a> {
    cx: &'a Context,
    statement: &'a Statement,
    space: Space,
    reader: &'a RowReader<'a>,
    /// A uniform sample of the rows that were offered.
    rows: Vec<SampledRow>,
    capacity: usize,
    held_bytes: usize,
    seen: usize,
    prefixes: Prefixes,
    random: fastrand::Rng,
}

impl Sampler<'_> {
    fn offer(&mut self, stored: &[u8], run: usize) -> Result<()> {
        self.cx.check_interrupts()?;
        self.seen += 1;
        if self.rows.len() == self.capacity {
            if self.random.usize(..self.seen) >= self.capacity {
                return Ok(());
            }
            self.evict();
        }
        let row = self.reader.read(stored, run as u32)?;
        self.held_bytes += row.memory_size();
        self.rows.push(row);
        while self.held_bytes > SAMPLE_BYTES && self.rows.len() > 1 {
            self.evict();
            self.capacity = self.rows.len();
        }
        Ok(())
    }

    fn evict(&mut self) {
        let place = self.random.usize(..self.rows.len());
        self.held_bytes -= self.rows.swap_remove(place).memory_size();
    }

    /// Gives up if the rows are too many or too large.
    fn scan_whole(&mut self) -> Result<bool> {
        let (mut scan, mut bytes) = (Scan::new(self.space, KeyRange::all()), 0);
        while let Some(page) = self.cx.wait(self.statement.next_page(&mut scan))? {
            for (_, row) in page.iter() {
                self.prefixes.count(row, self.seen == 0)?;
                self.offer(row, self.seen)?;
            }
            bytes += page.size();
            if self.seen > MAX_SCANNED_ROWS || bytes > MAX_READ_BYTES {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Cuts go out in rounds, which grow for as long as their pages are small.
    fn cut(&mut self) -> Result<()> {
        let space = self.space;
        let end = |reverse| Scan::new(space, KeyRange::all()).reverse(reverse).expecting(1);
        let mut ends = Vec::new();
        for (run, page) in self.first_pages(vec![end(false), end(true)])?.iter().enumerate() {
            let Some((key, row)) = page.get(0) else { return Ok(()) };
            self.offer(row, CUTS + 1 + run)?;
            ends.push(key.to_vec());
        }
        // The rows between each pair of keys have not been read.
        let mut parts = VecDeque::from([(ends[0].clone(), ends[1].clone())]);
        let (mut cuts, mut bytes, mut largest) = (0, 0, 1);
        while !parts.is_empty() && cuts < CUTS && bytes <= MAX_READ_BYTES {
            let round = (SAMPLE_BYTES / largest).clamp(1, MAX_ROUND_CUTS).min(CUTS - cuts).min(parts.len());
            let cut: Vec<_> = parts.drain(..round).collect();
            let counts_prefixes = !self.prefixes.positions.is_empty();
            let is_long = |number: usize| counts_prefixes && number.is_multiple_of(CUTS_PER_LONG_RUN);
            let mut scans = Vec::new();
            for (at, (low, high)) in cut.iter().enumerate() {
                // Uneven cuts keep the runs out of step with any period in the values.
                let middle = between(low, high, 0.4 + 0.2 * self.random.f64());
                let middle =
                    if *low < middle && middle <= *high { middle } else { [&low[..], &[0]].concat() };
                let after = Scan::new(space, KeyRange::new(Included(&middle[..]), Excluded(&high[..])));
                let before = Scan::new(space, KeyRange::new(Excluded(&low[..]), Excluded(&middle[..])));
                scans.push(after.expecting(if is_long(cuts + at + 1) { LONG_RUN_ROWS } else { RUN_ROWS }));
                scans.push(before.reverse(true).expecting(1));
            }
            for ((low, high), pages) in cut.into_iter().zip(self.first_pages(scans)?.chunks(2)) {
                let (after, before, size) = (&pages[0], &pages[1], pages[0].size() + pages[1].size());
                (cuts, bytes, largest) = (cuts + 1, bytes + size, largest.max(size));
                for (at, (_, row)) in after.iter().enumerate().filter(|_| is_long(cuts)) {
                    self.prefixes.count(row, at == 0)?;
                }
                after.iter().take(RUN_ROWS).try_for_each(|(_, row)| self.offer(row, cuts))?;
                parts.extend(before.get(0).map(|(key, _)| (low, key.to_vec())));
                parts.extend(after.iter().take(RUN_ROWS).last().map(|(key, _)| (key.to_vec(), high)));
            }
        }
        Ok(())
    }

    /// The first rows of each scan, if it has any.
    fn first_pages(&self, mut scans: Vec<Scan>) -> Result<Vec<Page>> {
        let mut pages = Vec::new();
        let found = self.cx.wait(self.statement.next_pages(&mut scans))?;
        for (mut page, scan) in found.into_iter().zip(&mut scans) {
            while page.as_ref().is_some_and(Page::is_empty) {
                page = self.cx.wait(self.statement.next_page(scan))?;
            }
            pages.push(page.unwrap_or_default());
        }
        Ok(pages)
    }
}

/// A key that lies about `share` of the way from `first` to `last`.
fn between(first: &[u8], last: &[u8], share: f64) -> Vec<u8> {
    let part = |low: i128, high: i128| (low + ((high - low) as f64 * share).ceil() as i128).min(high);
    let (mut ours, mut theirs) = (first, last);
    loop {
        let same = &first[..first.len() - ours.len()];
        let (Ok(low), Ok(high)) =
            (key::read(&mut ours, Order::ASCENDING), key::read(&mut theirs, Order::ASCENDING))
        else {
            break;
        };
        let value = match (&low, &high) {
            _ if low == high => continue,
            (Value::Int(low), Value::Int(high)) => Value::Int(part((*low).into(), (*high).into()) as i64),
            (Value::Date(low), Value::Date(high)) => Date(part(low.0.into(), high.0.into()) as i32).into(),
            (Value::Timestamp(low), Value::Timestamp(high)) => {
                Timestamp(part(low.0.into(), high.0.into()) as i64).into()
            }
            _ => break,
        };
        let mut out = same.to_vec();
        key::write(&value, Order::ASCENDING, &mut out);
        return out;
    }
    let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
    let digits =
        |key: &[u8]| u64::from_be_bytes(std::array::from_fn(|i| key.get(shared + i).copied().unwrap_or(0)));
    [&first[..shared], &(part(digits(first).into(), digits(last).into()) as u64).to_be_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_falls_in_the_first_column_that_differs() {
        let key_of = |values: &[i64]| {
            let mut out = Vec::new();
            values.iter().for_each(|&value| key::write(&value.into(), Order::ASCENDING, &mut out));
            out
        };
        assert_eq!(between(&key_of(&[0]), &key_of(&[1_000_000]), 0.25), key_of(&[250_000]));
        assert_eq!(between(&key_of(&[7, 0, 5]), &key_of(&[7, 100, 1]), 0.5), key_of(&[7, 50]));
        assert_eq!(between(&key_of(&[3, 9]), &key_of(&[4, 2]), 0.4), key_of(&[4]));
    }
}
