//! What a node's sessions have done in each database, table and index, and the sums over the cluster.
//!
//! Each stripe holds at most the catalog's objects, and twice [`SWEEP_INTERVAL`] others.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quorate_catalog::Oid;
use quorate_context::counts::{DatabaseCounts, RelationCounts, ScanLabel};
use quorate_context::{SessionState, SqlNode};
use quorate_latch::Mutex;
use quorate_values::datetime::Timestamp;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{Monitor, Stripe, Striped};

/// The figures of dropped objects are looked for whenever a stripe has gained this many entries.
const SWEEP_INTERVAL: usize = 4096;

#[derive(Default)]
pub struct Usage {
    ledgers: Striped<Mutex<Ledger>>,
    /// The node's count of log syncs at the last reset, and when that was.
    forgotten_syncs: AtomicU64,
    log_reset_at: Mutex<Option<Timestamp>>,
}

#[derive(Default)]
struct Ledger {
    databases: FxHashMap<Oid, DatabaseCounts>,
    relations: FxHashMap<Oid, Entry>,
    /// How many entries the last sweep left.
    kept: usize,
}

#[derive(Default)]
struct Entry {
    database: Oid,
    /// It has been used since the last sweep. The committed catalog lacks temporary tables and the newest ones.
    is_recent: bool,
    counts: RelationCounts,
}

/// Which figures to forget. Nodes exchange these: only ever append a variant.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Reset {
    Database(Oid),
    Relation { database: Oid, relation: Oid },
    Log,
}

impl Ledger {
    fn len(&self) -> usize {
        self.databases.len() + self.relations.len()
    }
}

fn log_syncs(node: &SqlNode) -> u64 {
    node.cluster.counters().into_iter().find(|(name, _)| *name == "log_syncs").map_or(0, |(_, count)| count)
}

impl Usage {
    #[inline]
    pub fn of(node: &SqlNode) -> &Self {
        &Monitor::of(node).usage
    }

    /// Takes over what a session has counted.
    #[inline]
    pub fn collect(session: &SessionState) {
        let (node, database) = (&session.node, session.backend.database);
        session.counts.borrow_mut().drain(|counts, relations| Self::add(node, database, counts, relations));
    }

    /// Counts the rows that a scan's program has read at this node.
    pub(crate) fn add_program_reads(node: &SqlNode, ScanLabel { database, scanned }: ScanLabel, rows: u64) {
        let mut counts = RelationCounts::default();
        scanned.add_to(&mut counts, 0, rows);
        Self::add(node, database, &DatabaseCounts::default(), [(&scanned.relation, &counts)]);
    }

    #[inline]
    fn add<'a>(
        node: &SqlNode,
        database: Oid,
        counts: &DatabaseCounts,
        relations: impl IntoIterator<Item = (&'a Oid, &'a RelationCounts)>,
    ) {
        let stripe = Self::of(node).ledgers.part(Stripe::if_assigned());
        let is_crowded = {
            let ledger = &mut *stripe.lock();
            let total = ledger.databases.entry(database).or_default();
            total.add(counts);
            for (id, counts) in relations {
                let entry = ledger.relations.entry(*id).or_default();
                (entry.database, entry.is_recent) = (database, true);
                entry.counts.add(counts);
                total.read += counts.read;
                total.fetched += counts.fetched;
                total.inserted += counts.inserted;
                total.updated += counts.updated;
                total.deleted += counts.deleted;
            }
            ledger.len() >= ledger.kept + SWEEP_INTERVAL
        };
        if is_crowded {
            sweep(node, stripe);
        }
    }

    /// A database may be listed several times.
    pub(crate) fn databases(&self) -> Vec<(Oid, DatabaseCounts)> {
        let mut rows = Vec::new();
        for ledger in self.ledgers.parts() {
            rows.extend(ledger.lock().databases.iter().map(|(id, counts)| (*id, *counts)));
        }
        rows
    }

    pub(crate) fn relations(&self, database: Oid) -> Vec<(Oid, RelationCounts)> {
        let mut sums = FxHashMap::<Oid, RelationCounts>::default();
        for ledger in self.ledgers.parts() {
            for (id, entry) in ledger.lock().relations.iter().filter(|(_, entry)| entry.database == database)
            {
                sums.entry(*id).or_default().add(&entry.counts);
            }
        }
        sums.into_iter().collect()
    }

    /// The syncs of this node's logs since the last reset, and when that was.
    pub(crate) fn log(node: &SqlNode) -> (u64, Option<Timestamp>) {
        let usage = Self::of(node);
        let reset_at = *usage.log_reset_at.lock();
        (log_syncs(node).saturating_sub(usage.forgotten_syncs.load(Relaxed)), reset_at)
    }

    pub(crate) fn reset(node: &SqlNode, reset: Reset) {
        let (usage, now) = (Self::of(node), Some(node.now()));
        let (database, only) = match reset {
            Reset::Database(database) => (database, None),
            Reset::Relation { database, relation } => (database, Some(relation)),
            Reset::Log => {
                usage.forgotten_syncs.store(log_syncs(node), Relaxed);
                *usage.log_reset_at.lock() = now;
                return;
            }
        };
        for ledger in usage.ledgers.parts() {
            let ledger = &mut *ledger.lock();
            ledger
                .relations
                .retain(|id, entry| entry.database != database || only.is_some_and(|it| it != *id));
            let counts = ledger.databases.entry(database).or_default();
            if only.is_none() {
                *counts = DatabaseCounts::default();
            }
            counts.reset_at = now;
            ledger.kept = ledger.kept.min(ledger.len());
        }
    }
}

#[cold]
fn sweep(node: &SqlNode, ledger: &Mutex<Ledger>) {
    let catalog = node.schema.last_known().catalog;
    let ledger = &mut *ledger.lock();
    ledger.databases.retain(|id, _| catalog.database(*id).is_some());
    ledger
        .relations
        .retain(|id, entry| std::mem::take(&mut entry.is_recent) || catalog.container(*id).is_some());
    ledger.kept = ledger.len();
}
