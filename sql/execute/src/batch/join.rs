//! The inner rows of a hash join, as they travel to a lock site and are probed there.
//!
//! They are sent in the row encoding: for each key its values, the number of its rows, and their columns.

use std::ops::Range;

use quorate_plan::{JoinKind, Probe};
use quorate_values::encoding::row::{self, Reader};
use quorate_values::{Error, Result, Value};

use super::frame::{Frame, MAX_FAN_OUT};
use super::keys;
use super::vector::Vector;
use crate::Run;
use crate::key_table::KeyTable;

/// The most that the tables of one scan may take, encoded. A site builds them anew for each page.
const MAX_TABLES_BYTES: usize = 2 << 20;
/// Inner values may be repeated in every group of a page.
const MAX_ROW_BYTES: usize = 4 << 10;

/// Encodes the tables of one scan, one after another, while they stay within bounds.
pub(crate) struct TableWriter {
    encoded: Vec<u8>,
    /// What the finished tables take.
    earlier_bytes: usize,
    /// The most rows that one key of this table has, and the product of those numbers for the finished ones.
    fan_out: usize,
    earlier_fan_out: usize,
}

impl TableWriter {
    pub fn new() -> TableWriter {
        TableWriter { encoded: Vec::new(), earlier_bytes: 0, fan_out: 1, earlier_fan_out: 1 }
    }

    /// Begins a key whose `rows` follow. Returns whether the tables may still be sent.
    pub fn key(&mut self, key: &[Value], rows: usize) -> bool {
        self.fan_out = self.fan_out.max(rows);
        self.fan_out * self.earlier_fan_out <= MAX_FAN_OUT
            && self.row(key)
            && self.row(&[Value::Int(rows as i64)])
    }

    /// Returns whether the tables may still be sent.
    pub fn row(&mut self, values: &[Value]) -> bool {
        let start = self.encoded.len();
        row::encode(values, &mut self.encoded);
        self.encoded.len() - start <= MAX_ROW_BYTES
            && self.earlier_bytes + self.encoded.len() <= MAX_TABLES_BYTES
    }

    pub fn finish_table(&mut self) -> Value {
        self.earlier_bytes += self.encoded.len();
        self.earlier_fan_out *= std::mem::replace(&mut self.fan_out, 1);
        std::mem::take(&mut self.encoded).into()
    }
}

pub(crate) struct SiteTable {
    /// The join keys, none of which has a null.
    keys: KeyTable,
    /// The rows of each key, and last those of any other key.
    matches: Vec<Range<u32>>,
    /// After the rows comes one of nulls, for outer rows that have no match.
    columns: Vec<Vector>,
}

impl SiteTable {
    pub fn new(probe: &Probe, encoded: &[u8]) -> Result<SiteTable> {
        let malformed = || Error::internal("malformed join table in a scan program");
        let (mut reader, mut key) = (Reader::new(encoded), vec![Value::Null; probe.keys.len()]);
        let (mut keys, mut matches, mut rows) = (KeyTable::new(key.len()), Vec::new(), 0);
        let mut columns = vec![Vec::new(); probe.columns.len()];
        while !reader.is_empty() {
            for value in &mut key {
                *value = reader.read()?.ok_or_else(malformed)?;
            }
            let count = reader.read_integer().filter(|count| (1..=MAX_FAN_OUT as i64).contains(count));
            let count = count.filter(|_| keys.insert(&key).1).ok_or_else(malformed)? as u32;
            for _ in 0..count {
                for column in &mut columns {
                    column.push(reader.read()?.ok_or_else(malformed)?);
                }
            }
            matches.push(rows..rows + count);
            rows += count;
        }
        matches.push(rows..rows + u32::from(probe.kind.keeps_unmatched_outer()));
        if probe.kind == JoinKind::Anti {
            matches[..keys.len()].fill(0..0);
        }
        columns.iter_mut().for_each(|column| column.push(Value::Null));
        Ok(SiteTable { keys, matches, columns: columns.into_iter().map(Vector::of).collect() })
    }

    /// Replaces each row by its joined rows.
    pub(super) fn join(&self, probe: &Probe, frame: &mut Frame, run: &mut Run) -> Result<()> {
        let find = |key: &[Value]| Ok(self.keys.find(key).unwrap_or(self.keys.len()) as u32);
        let found = keys::resolve(&frame.evaluate_all(&probe.keys, run)?, frame.len, find)?;
        let (mut outer, mut inner) = (Vec::with_capacity(frame.len), Vec::with_capacity(frame.len));
        for (row, key) in (0..).zip(found) {
            for matching in self.matches[key as usize].clone() {
                outer.push(row);
                inner.push(matching);
            }
        }
        if !outer.iter().copied().eq(0..frame.len as u32) {
            frame.keep(&outer);
        }
        probe
            .columns
            .iter()
            .zip(&self.columns)
            .for_each(|(slot, column)| frame.set(*slot, column.take(&inner)));
        Ok(())
    }
}
