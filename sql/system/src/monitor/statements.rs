//! The calls, time and rows of each kind of statement, by user and database.
//!
//! A prepared statement finds its entry once and keeps it. An entry that is reset or evicted is marked
//! as retired, which sends those who hold it back to the table.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use quorate_catalog::{Authority, Oid, oids};
use quorate_context::SqlNode;
use quorate_latch::{Mutex, RwLock};
use quorate_values::datetime::Timestamp;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::fingerprint::Source;
use super::{Stripe, Striped};
use crate::peers;
use crate::peers::Question;

const MAX_ENTRIES: usize = 5000;
/// A full table loses this many at once, so that it is seldom sorted.
const EVICTED_ENTRIES: usize = MAX_ENTRIES / 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub user: Oid,
    pub database: Oid,
    pub fingerprint: i64,
}

impl Key {
    /// A zero in `pattern` matches anything.
    fn matches(&self, pattern: &Key) -> bool {
        [0, self.user].contains(&pattern.user)
            && [0, self.database].contains(&pattern.database)
            && [0, self.fingerprint].contains(&pattern.fingerprint)
    }
}

/// The totals for one statement. Times are in milliseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Tally {
    pub calls: u64,
    pub rows: u64,
    pub total: f64,
    pub min: f64,
    pub max: f64,
    squares: f64,
}

impl Default for Tally {
    fn default() -> Self {
        Self { calls: 0, rows: 0, total: 0.0, min: f64::INFINITY, max: 0.0, squares: 0.0 }
    }
}

impl Tally {
    #[inline]
    fn add(&mut self, other: &Tally) {
        self.calls += other.calls;
        self.rows += other.rows;
        self.total += other.total;
        self.squares += other.squares;
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }

    pub fn mean(&self) -> f64 {
        self.total / self.calls as f64
    }

    pub(super) fn deviation(&self) -> f64 {
        (self.squares / self.calls as f64 - self.mean().powi(2)).max(0.0).sqrt()
    }
}

pub struct Entry {
    user: Oid,
    text: String,
    is_retired: AtomicBool,
    /// The totals, in stripes. Only a reader of the view ever contends for a stripe's lock, which costs less than
    /// six atomics.
    tallies: Striped<Mutex<Tally>>,
}

impl Entry {
    #[inline]
    pub fn serves(&self, user: Oid) -> bool {
        self.user == user && !self.is_retired.load(Relaxed)
    }

    /// A portal that is run in parts is called only by the first of them.
    #[inline]
    pub fn record(&self, stripe: Stripe, is_call: bool, milliseconds: f64, rows: u64) {
        let (total, squares) = (milliseconds, milliseconds * milliseconds);
        let min = if is_call { total } else { f64::INFINITY };
        self.tallies.part(stripe).lock().add(&Tally {
            calls: is_call.into(),
            rows,
            total,
            min,
            max: total,
            squares,
        });
    }

    fn tally(&self) -> Tally {
        let mut sum = Tally::default();
        self.tallies.parts().for_each(|part| sum.add(&part.lock()));
        sum
    }
}

#[derive(Serialize, Deserialize)]
pub struct StatementRow {
    pub key: Key,
    pub text: String,
    pub tally: Tally,
}

impl StatementRow {
    pub fn user(&self) -> Oid {
        self.key.user
    }

    /// Whether a role may see the statement's text. As in PostgreSQL, everyone may see the figures.
    pub fn is_visible_to(&self, authority: &Authority) -> bool {
        authority.role() == self.key.user || authority.acts_as(oids::READ_ALL_STATS_ROLE)
    }
}

pub struct Statements(RwLock<Table>);

struct Table {
    entries: FxHashMap<Key, Arc<Entry>>,
    evictions: u64,
    reset_at: Timestamp,
}

impl Default for Statements {
    fn default() -> Self {
        Self(RwLock::new(Table { entries: FxHashMap::default(), evictions: 0, reset_at: Timestamp::now() }))
    }
}

impl Table {
    /// Drops the entries that have taken the least time.
    fn evict(&mut self) {
        let mut ranked: Vec<_> =
            self.entries.iter().map(|(key, entry)| (entry.tally().total, *key)).collect();
        let (least, ..) = ranked.select_nth_unstable_by(EVICTED_ENTRIES, |a, b| a.0.total_cmp(&b.0));
        for entry in least.iter().filter_map(|(_, key)| self.entries.remove(key)) {
            entry.is_retired.store(true, Relaxed);
        }
        self.evictions += 1;
    }
}

impl Statements {
    pub fn entry(&self, user: Oid, database: Oid, text: &str, is_query: bool) -> Arc<Entry> {
        let source = Source { text, has_numeric_constants: is_query };
        let key = Key { user, database, fingerprint: source.fingerprint() };
        if let Some(entry) = self.0.read().entries.get(&key) {
            return entry.clone();
        }
        let entry =
            Entry { user, text: source.normalised(), is_retired: false.into(), tallies: Striped::default() };
        let mut table = self.0.write();
        if table.entries.len() >= MAX_ENTRIES {
            table.evict();
        }
        table.entries.entry(key).or_insert(Arc::new(entry)).clone()
    }

    pub fn reset(&self, pattern: &Key) {
        let mut table = self.0.write();
        for (_, entry) in table.entries.extract_if(|key, _| key.matches(pattern)) {
            entry.is_retired.store(true, Relaxed);
        }
        if *pattern == (Key { user: 0, database: 0, fingerprint: 0 }) {
            (table.evictions, table.reset_at) = (0, Timestamp::now());
        }
    }

    /// How often entries have been evicted, and since when.
    pub(super) fn evictions(&self) -> (u64, Timestamp) {
        let table = self.0.read();
        (table.evictions, table.reset_at)
    }

    /// The `limit` entries that have taken the most time.
    pub fn rows(&self, limit: usize) -> Vec<StatementRow> {
        let table = self.0.read();
        let tallied = table.entries.iter().map(|(key, entry)| (key, entry, entry.tally()));
        let mut called: Vec<_> = tallied.filter(|(.., tally)| tally.calls > 0).collect();
        called.sort_unstable_by(|a, b| b.2.total.total_cmp(&a.2.total));
        let rows = called.into_iter().take(limit);
        rows.map(|(key, entry, tally)| StatementRow { key: *key, text: entry.text.clone(), tally }).collect()
    }
}

/// The sum over the nodes that answer, each of which gives its `limit` most time-consuming statements.
pub async fn all_statements(node: &SqlNode, limit: usize) -> Vec<StatementRow> {
    let answers: Vec<Vec<StatementRow>> = peers::gather(node, &Question::Statements { limit }).await;
    let mut merged = BTreeMap::<Key, StatementRow>::new();
    for row in answers.into_iter().flatten() {
        merged.entry(row.key).and_modify(|sum| sum.tally.add(&row.tally)).or_insert(row);
    }
    merged.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_keeps_the_statements_that_took_longest() {
        let statements = Statements::default();
        let run = |text: &str, milliseconds| {
            let entry = statements.entry(10, 5, text, true);
            entry.record(Stripe::of_this_thread(), true, milliseconds, 0);
            entry
        };
        let (slow, quick) = (run("TABLE slow", 9.0), run("TABLE quick", 0.1));
        (0..2 * MAX_ENTRIES).for_each(|number| drop(run(&format!("TABLE t{number}"), 1.0)));
        assert!(statements.rows(usize::MAX).len() <= MAX_ENTRIES && statements.evictions().0 > 0);
        assert!(slow.serves(10) && !slow.serves(11) && !quick.serves(10));
        run("table SLOW;", 1.0);
        let tally = statements.rows(1)[0].tally;
        assert_eq!([tally.min, tally.mean(), tally.max, tally.deviation()], [1.0, 5.0, 9.0, 4.0]);
    }
}
