//! How far a session's long work has come, for the `pg_stat_progress_*` views.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quorate_catalog::Oid;
use serde::{Deserialize, Serialize};

use crate::{Backend, Context};

/// Nodes exchange these: only ever append a variant.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Task {
    /// A copy of a query has no table.
    Copy { table: Option<Oid>, is_load: bool, is_file: bool, total_bytes: u64 },
    /// `rows` is an estimate.
    BuildIndex { table: Oid, index: Oid, is_concurrent: bool, rows: u64 },
}

/// Only the session writes a figure, so that adding to it takes no locked instruction.
#[derive(Default)]
pub struct Figure(AtomicU64);

impl Figure {
    #[inline]
    pub fn add(&self, amount: usize) {
        self.0.store(self.get() + amount as u64, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub struct Progress {
    pub task: Task,
    pub rows: Figure,
    pub excluded_rows: Figure,
    pub bytes: Figure,
}

/// Shows a task's progress until it is dropped.
pub struct Tracker {
    pub progress: Arc<Progress>,
    backend: Arc<Backend>,
    /// The task within which this one runs.
    outer: Option<Arc<Progress>>,
}

impl Tracker {
    pub fn start(cx: &Context, task: Task) -> Self {
        let (rows, excluded_rows, bytes) = Default::default();
        let (progress, backend) =
            (Arc::new(Progress { task, rows, excluded_rows, bytes }), cx.session().backend.clone());
        let outer = backend.progress.lock().replace(progress.clone());
        Self { progress, backend, outer }
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        *self.backend.progress.lock() = self.outer.take();
    }
}
