//! How often things have happened at this node since it started.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub(crate) struct Counters {
    pub view_changes: AtomicU64,
    pub reassignments: AtomicU64,
    pub log_syncs: AtomicU64,
    pub flushes: AtomicU64,
    pub snapshots_installed: AtomicU64,
    pub damaged_copies: AtomicU64,
    pub findings: AtomicU64,
    pub scrubs: AtomicU64,
    pub scrubbed_bytes: AtomicU64,
    pub full_disks: AtomicU64,
}

pub(crate) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}
