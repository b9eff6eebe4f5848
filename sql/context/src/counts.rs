//! What a session has done since it last told its node, for the `pg_stat_*` views.
//!
//! Counting touches only the session's own memory. As in PostgreSQL, work counts even if it is rolled back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quorate_catalog::{Index, Oid, Relation};
use quorate_values::datetime::Timestamp;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::{Context, State};

/// A session that is never idle reports after this many transactions, or once it has used this many relations.
const MAX_UNREPORTED_TRANSACTIONS: u64 = 64;
const MAX_UNREPORTED_RELATIONS: usize = 256;

/// Nodes exchange these structs, so a new figure needs a new question.
macro_rules! figures {
    ($(#[$doc:meta])* $name:ident { sums: $($sum:ident),*; latest: $($latest:ident),* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, Serialize, Deserialize)]
        pub struct $name {
            $(pub $sum: u64,)*
            $(pub $latest: Option<Timestamp>,)*
        }

        impl $name {
            #[inline]
            pub fn add(&mut self, other: &Self) {
                $(self.$sum += other.$sum;)*
                $(self.$latest = self.$latest.max(other.$latest);)*
            }
        }
    };
}

figures! {
    /// The use of one table or index. A table's scans are its sequential ones. `fetched` counts the rows of its table
    /// that an index led to.
    RelationCounts {
        sums: scans, read, fetched, inserted, updated, deleted, analyses, automatic_analyses;
        latest: last_analysis, last_automatic_analysis
    }
}

figures! {
    /// The use of one database. Its figures for rows are the sums over its relations, dropped ones too.
    DatabaseCounts {
        sums: commits, rollbacks, deadlocks, read, fetched, inserted, updated, deleted, temporary_files,
            temporary_bytes, sessions, abandoned_sessions, failed_sessions, killed_sessions, idle_micros,
            active_micros, idle_in_transaction_micros;
        latest: reset_at
    }
}

/// A session's temporary files. Operators share it, since they write those without a context.
#[derive(Default)]
pub struct TemporaryUse {
    pub files: AtomicU64,
    pub bytes: AtomicU64,
}

pub struct SessionCounts {
    pub temporary: Arc<TemporaryUse>,
    pub database: DatabaseCounts,
    pub relations: FxHashMap<Oid, RelationCounts>,
    /// What the session is doing, and since when.
    state: (State, Timestamp),
}

impl SessionCounts {
    pub(crate) fn new(now: Timestamp) -> Self {
        let database = DatabaseCounts { sessions: 1, ..DatabaseCounts::default() };
        Self {
            temporary: Arc::default(),
            database,
            relations: FxHashMap::default(),
            state: (State::Idle, now),
        }
    }

    /// Counts the time that the session has spent in its last state.
    #[inline]
    pub fn enter(&mut self, state: State, now: Timestamp) {
        let (left, since) = std::mem::replace(&mut self.state, (state, now));
        let total = match left {
            State::Idle => &mut self.database.idle_micros,
            State::Active => &mut self.database.active_micros,
            State::IdleInTransaction | State::IdleInFailedTransaction => {
                &mut self.database.idle_in_transaction_micros
            }
        };
        *total += u64::try_from(now.0 - since.0).unwrap_or(0);
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.database.commits + self.database.rollbacks >= MAX_UNREPORTED_TRANSACTIONS
            || self.relations.len() >= MAX_UNREPORTED_RELATIONS
    }

    /// Hands the counts to `report`, and starts again from zero.
    #[inline]
    pub fn drain(&mut self, report: impl FnOnce(&DatabaseCounts, &FxHashMap<Oid, RelationCounts>)) {
        let take = |count: &AtomicU64| if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) };
        self.database.temporary_files = take(&self.temporary.files);
        self.database.temporary_bytes = take(&self.temporary.bytes);
        report(&self.database, &self.relations);
        self.database = DatabaseCounts::default();
        self.relations.clear();
        self.relations.shrink_to(MAX_UNREPORTED_RELATIONS);
    }
}

#[inline]
pub fn count(cx: &Context, relation: Oid, change: impl FnOnce(&mut RelationCounts)) {
    change(cx.session().counts.borrow_mut().relations.entry(relation).or_default());
}

/// The table or index under which a scan is counted.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Scanned {
    pub relation: Oid,
    /// It is a clustering index, so that to read an entry is to fetch a row.
    is_clustering: bool,
}

/// Tells the node that runs a scan's program where to count the rows that it reads.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ScanLabel {
    pub database: Oid,
    pub scanned: Scanned,
}

impl Scanned {
    #[inline]
    pub fn new(table: &Relation, index: Option<&Index>) -> Self {
        Self {
            relation: index.map_or(table.id, |index| index.id),
            is_clustering: index.is_some_and(|index| index.space.is_none()),
        }
    }

    #[inline]
    pub fn add_to(self, counts: &mut RelationCounts, scans: u64, read: u64) {
        counts.scans += scans;
        counts.read += read;
        counts.fetched += if self.is_clustering { read } else { 0 };
    }

    /// Counts scans that begin, and rows or entries that are read.
    #[inline]
    pub fn count(self, cx: &Context, scans: usize, read: usize) {
        count(cx, self.relation, |counts| self.add_to(counts, scans as u64, read as u64));
    }

    /// Counts the rows that a secondary index has led to.
    #[inline]
    pub fn count_fetched(self, cx: &Context, rows: usize) {
        count(cx, self.relation, |counts| counts.fetched += rows as u64);
    }
}
