//! What a node knows of its tables' sizes and of their values.
//!
//! Statistics are advice. A table's [`Summary`] is made from a bounded sample by the first statement whose plan finds
//! it missing or stale, while the others go on with the old one. It is then stored in `pg_global`, where other nodes and
//! later runs find it. Without `pg_global` each node samples for itself.

mod distribution;
mod row;
mod sample;
mod store;
mod summary;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use quorate_catalog::{Relation, SpaceId};
use quorate_context::Context;
use quorate_context::counts::count;
use quorate_latch::Mutex;
use quorate_txn::{Access, Past, SpaceSize, Statement};
use quorate_values::Result;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

pub use self::distribution::Distribution;
use self::store::{Store, Urgency};
pub use self::summary::Summary;
pub(crate) use self::summary::{Subjects, term_hash};
use crate::{Evaluator, table_space};

const MAX_TABLES: usize = 4096;
/// A plan for any parameters has every partition of a table. The others are left to later plans.
const MAX_SAMPLED_PARTITIONS: usize = 8;
/// From this many rows, a table's size is trusted for a while and its summary is worth storing unasked.
const LARGE_ROWS: u64 = 2000;
const SIZE_LIFETIME: Duration = Duration::from_secs(1);
/// How long a small table's size is trusted, if asking for it takes a round trip.
const REMOTE_SIZE_LIFETIME: Duration = Duration::from_millis(100);
/// A table that has changed at all is sampled again after this long.
const SUMMARY_LIFETIME_MICROS: i64 = 600_000_000;
/// A table is sampled again when its size has changed by this share, and by this many rows.
const RESAMPLE_SHARE: f64 = 0.2;
const RESAMPLE_ROWS: u64 = 50;
/// Updates make a table seem up to twice as large until they are flushed. Unless its size has changed by more than this
/// factor, sampling it takes at most one part in [`REST_PER_SAMPLING_TIME`] of the time.
const URGENT_FACTOR: f64 = 2.5;
const REST_PER_SAMPLING_TIME: u32 = 500;
/// How long other statements leave a table to the one that has begun to sample it.
const CLAIM_LIFETIME: Duration = Duration::from_secs(5);
/// A table that seems empty may be being filled by the current transaction.
const ROWS_OF_EMPTY_TABLE: f64 = 100.0;

#[derive(Default)]
pub struct Statistics {
    tables: Mutex<FxHashMap<SpaceId, Entry>>,
    store: Store,
    /// Counts the summaries that this node has taken into use.
    generation: AtomicU64,
}

#[derive(Clone)]
struct Entry {
    table: Arc<TableStatistics>,
    trusted_until: Instant,
    rests_until: Instant,
    claimed_until: Instant,
}

pub(crate) struct TableStatistics {
    pub space: SpaceId,
    /// The rows that the table has now.
    pub rows: f64,
    pub summary: Arc<Summary>,
}

impl TableStatistics {
    /// The rows that the table has now, for each that it had when it was sampled.
    pub fn growth(&self) -> f64 {
        self.rows / self.summary.rows.max(1.0)
    }
}

/// Whether this node orders the table's reads, so that they take no round trip.
pub(crate) fn is_local(cx: &Context, table: &Relation) -> bool {
    let cluster = cx.cluster();
    cluster.route(table_space(table).tablespace).is_none_or(|route| route.lock_site == cluster.id())
}

impl Statistics {
    pub fn of_node(cx: &Context) -> &Statistics {
        cx.node().parts.get()
    }

    /// A number that changes whenever [`known_rows`](Self::known_rows) may.
    pub fn generation(&self, cx: &Context) -> Result<u64> {
        self.store.refresh(cx, Urgency::Catalog)?;
        Ok(self.generation.load(Relaxed) + self.store.generation())
    }

    /// The rows that a table had when it was last sampled, by any node.
    pub fn known_rows(&self, table: &Relation) -> Option<f64> {
        let own = self.tables.lock().get(&table.space?).map(|entry| entry.table.summary.clone());
        let newer = self.store.newer(table, own.as_ref().map_or(0, |summary| summary.taken_at));
        newer.map(|label| label.rows).or(own.map(|summary| summary.rows))
    }

    /// Learns of all that other nodes have stored, for the calls of [`shown`](Self::shown) that follow.
    pub fn catch_up(&self, cx: &Context) -> Result<()> {
        self.store.refresh(cx, Urgency::Asked)
    }

    /// The newest summary of a table, without the values of rows that another transaction has not committed.
    pub fn shown(
        &self,
        cx: &Context,
        table: &Relation,
        evaluator: Evaluator,
    ) -> Result<Option<Arc<Summary>>> {
        let Some(entry) = self.newest(cx, table, Urgency::Asked)? else { return Ok(None) };
        let summary = entry.table.summary.clone();
        Ok(match summary.writer {
            Some(writer) if writer != cx.transaction().id() => {
                let size = cx.wait(cx.engine().space_size(table_space(table)))?;
                Some(self.sample_committed(cx, table, size, evaluator, true)?.summary.clone())
            }
            _ => Some(summary),
        })
    }

    /// `sampled` counts the partitions that one plan has had sampled.
    pub(crate) fn of(
        &self,
        cx: &Context,
        table: &Relation,
        evaluator: Evaluator,
        sampled: &mut usize,
    ) -> Result<Arc<TableStatistics>> {
        let space = table_space(table);
        let known = self.tables.lock().get(&space.id.0).cloned();
        if let Some(entry) = known.as_ref().filter(|entry| Instant::now() < entry.trusted_until) {
            return Ok(entry.table.clone());
        }
        if let Some(past) = cx.past() {
            return self.in_past(cx, past, table, known, evaluator);
        }
        // Pruning may yet keep the statement away from a tablespace that cannot answer.
        if table.bound.is_some() && !cx.cluster().is_available(space.tablespace) {
            return Ok(known.unwrap_or_else(|| Entry::unsampled(table, SpaceSize::default())).table);
        }
        let size = cx.wait(cx.engine().space_size(space))?;
        self.store.refresh(cx, Urgency::Planning)?;
        let entry =
            self.newest(cx, table, Urgency::Planning)?.unwrap_or_else(|| Entry::unsampled(table, size));
        let may_sample = table.bound.is_none() || *sampled < MAX_SAMPLED_PARTITIONS;
        if may_sample && entry.is_stale(cx, table, size) && self.claim(&entry) {
            *sampled += usize::from(table.bound.is_some());
            let is_shared = size.rows >= LARGE_ROWS || self.store.newer(table, 0).is_some();
            return self.sample_committed(cx, table, size, evaluator, is_shared);
        }
        Ok(self.remember(entry.resized(cx, table, size)))
    }

    /// Asks no more of other nodes than the statement will. Only a recent moment is worth sampling.
    fn in_past(
        &self,
        cx: &Context,
        past: &Past,
        table: &Relation,
        known: Option<Entry>,
        evaluator: Evaluator,
    ) -> Result<Arc<TableStatistics>> {
        let space = table_space(table);
        let is_reachable = match past.is_local() {
            true => past.covers(space.tablespace),
            false => cx.cluster().is_available(space.tablespace),
        };
        if !is_reachable {
            return Ok(known.unwrap_or_else(|| Entry::unsampled(table, SpaceSize::default())).table);
        }
        let size = cx.wait(cx.engine().space_size_in(past, space))?;
        let entry = known.unwrap_or_else(|| Entry::unsampled(table, size));
        if past.is_local() && entry.is_stale(cx, table, size) && self.claim(&entry) {
            let (started, statement) = (Instant::now(), cx.transaction().statement_in(past, &[]));
            let summary = self.summarize(cx, &statement, table, size, evaluator)?;
            return Ok(self.remember(Entry::new(summary, started.elapsed()).resized(cx, table, size)));
        }
        Ok(entry.resized(cx, table, size).table)
    }

    /// Samples a table as the running statement sees it. If that may be more than others see, it is not shared.
    pub fn analyze(&self, cx: &Context, table: &Relation, evaluator: Evaluator) -> Result<()> {
        let (started, size) = (Instant::now(), cx.wait(cx.engine().space_size(table_space(table)))?);
        self.store.refresh(cx, Urgency::Catalog)?;
        let mut summary = self.summarize(cx, cx.statement(), table, size, evaluator)?;
        count(cx, table.id, |counts| {
            counts.analyses += 1;
            counts.last_analysis = Some(cx.node().now());
        });
        summary.writer = cx.transaction().has_writes().then(|| cx.transaction().id());
        let known = self.remember(Entry::new(summary, started.elapsed()).resized(cx, table, size));
        if known.summary.writer.is_none()
            && (known.summary.rows > 0.0 || self.store.newer(table, 0).is_some())
        {
            self.store.save(cx, table, &known.summary, Urgency::Asked)?;
        }
        Ok(())
    }

    fn sample_committed(
        &self,
        cx: &Context,
        table: &Relation,
        size: SpaceSize,
        evaluator: Evaluator,
        is_shared: bool,
    ) -> Result<Arc<TableStatistics>> {
        let started = Instant::now();
        let summary = cx.autonomous(|own| {
            self.summarize(cx, &own.statement(Access::default()), table, size, evaluator)
        })?;
        count(cx, table.id, |counts| {
            counts.automatic_analyses += 1;
            counts.last_automatic_analysis = Some(cx.node().now());
        });
        let known = self.remember(Entry::new(summary, started.elapsed()).resized(cx, table, size));
        if is_shared {
            self.store.save(cx, table, &known.summary, Urgency::Planning)?;
        }
        Ok(known)
    }

    /// A new summary, which is dated after all that this node knows of, whatever the clocks say.
    fn summarize(
        &self,
        cx: &Context,
        statement: &Statement,
        table: &Relation,
        size: SpaceSize,
        evaluator: Evaluator,
    ) -> Result<Summary> {
        let subjects = Subjects::of(cx.catalog(), table);
        let reader = row::RowReader::new(cx, table, &subjects, evaluator)?;
        let sample = sample::take(cx, statement, table, &reader, size.rows)?;
        let mut summary = Summary::new(cx, table, &subjects, &sample, size)?;
        let own = self.tables.lock().get(&summary.space).map_or(0, |entry| entry.table.summary.taken_at);
        let latest = self.store.newer(table, own).map_or(own, |label| label.taken_at);
        summary.taken_at = cx.node().now().0.max(latest + 1);
        Ok(summary)
    }

    /// This node's entry, after taking up any newer summary that it knows to be stored.
    fn newest(&self, cx: &Context, table: &Relation, urgency: Urgency) -> Result<Option<Entry>> {
        let known = self.tables.lock().get(&table_space(table).id.0).cloned();
        let taken_at = known.as_ref().map_or(0, |entry| entry.table.summary.taken_at);
        let Some(stored) = self.store.load(cx, table, taken_at, urgency)? else { return Ok(known) };
        let entry = Entry::new(stored, Duration::ZERO);
        self.remember(entry.clone());
        Ok(Some(entry))
    }

    /// Whether this statement is the one to sample the table. A plan that has no summary at all waits for nobody.
    fn claim(&self, seen: &Entry) -> bool {
        let (mut tables, now) = (self.tables.lock(), Instant::now());
        match tables.get_mut(&seen.table.space).filter(|entry| entry.table.summary.is_sampled()) {
            Some(entry) if now < entry.claimed_until => false,
            Some(entry) => {
                entry.claimed_until = now + CLAIM_LIFETIME;
                true
            }
            None => true,
        }
    }

    fn remember(&self, mut entry: Entry) -> Arc<TableStatistics> {
        let (mut tables, table) = (self.tables.lock(), entry.table.clone());
        match tables.get(&table.space) {
            Some(old) if Arc::ptr_eq(&old.table.summary, &table.summary) => {
                entry.claimed_until = old.claimed_until
            }
            Some(old) if old.table.summary.taken_at > table.summary.taken_at => return old.table.clone(),
            old => {
                old.inspect(|old| old.table.summary.is_superseded.store(true, Relaxed));
                self.generation.fetch_add(1, Relaxed);
            }
        }
        if tables.len() >= MAX_TABLES
            && !tables.contains_key(&table.space)
            && let Some(oldest) =
                tables.iter().min_by_key(|(_, it)| it.trusted_until).map(|(space, _)| *space)
        {
            tables.remove(&oldest);
        }
        tables.insert(table.space, entry);
        table
    }
}

impl Entry {
    fn new(summary: Summary, sampling_time: Duration) -> Entry {
        let now = Instant::now();
        let rows = Some(summary.rows).filter(|rows| *rows >= 1.0).unwrap_or(ROWS_OF_EMPTY_TABLE);
        Entry {
            table: Arc::new(TableStatistics { space: summary.space, rows, summary: Arc::new(summary) }),
            trusted_until: now,
            rests_until: now + sampling_time * REST_PER_SAMPLING_TIME,
            claimed_until: now,
        }
    }

    fn unsampled(table: &Relation, size: SpaceSize) -> Entry {
        Entry::new(Summary::unsampled(table, size), Duration::ZERO)
    }

    fn is_stale(&self, cx: &Context, table: &Relation, size: SpaceSize) -> bool {
        let summary = &self.table.summary;
        if !summary.is_sampled() {
            return size.rows >= RESAMPLE_ROWS;
        }
        let (fewer, more) =
            (size.rows.min(summary.size.rows) as f64, size.rows.max(summary.size.rows) as f64);
        let differs_by = |factor: f64| more >= fewer * factor + RESAMPLE_ROWS as f64;
        let is_old = size != summary.size && cx.node().now().0 - summary.taken_at > SUMMARY_LIFETIME_MICROS;
        differs_by(URGENT_FACTOR)
            || is_old
            || (differs_by(1.0 + RESAMPLE_SHARE) && Instant::now() >= self.rests_until)
            || !summary.covers(cx.catalog(), table)
    }

    fn resized(self, cx: &Context, table: &Relation, size: SpaceSize) -> Entry {
        let summary = self.table.summary.clone();
        let rows = summary.rows + size.rows as f64 - summary.size.rows as f64;
        let rows = if rows >= 1.0 { rows } else { ROWS_OF_EMPTY_TABLE };
        let lifetime = match size.rows >= LARGE_ROWS {
            true => SIZE_LIFETIME,
            false if is_local(cx, table) => Duration::ZERO,
            false => REMOTE_SIZE_LIFETIME,
        };
        let table = Arc::new(TableStatistics { space: summary.space, rows, summary });
        Entry { table, trusted_until: Instant::now() + lifetime, ..self }
    }
}
