//! The layers a reader looks through: active, frozen, base.
//!
//! Freezing, flushing and collecting replace the set as a whole, so a reader that holds one sees every
//! version exactly once.

use std::sync::Arc;

use quorate_latch::RwLock;

use super::base::Base;
use super::ledger::Ledger;
use super::memory::Layer;
use crate::{Position, Timestamp};

#[derive(Clone, Default)]
pub(super) struct Recent {
    /// Locked for one change or a few reads at a time, never for a whole record or scan.
    pub rows: Arc<RwLock<Layer>>,
    pub ledger: Arc<Ledger>,
}

#[derive(Clone)]
pub(super) struct Frozen {
    pub recent: Recent,
    pub position: Position,
    pub horizon: Timestamp,
    pub memory_bytes: usize,
}

#[derive(Clone)]
pub(super) struct Layers {
    pub active: Recent,
    pub frozen: Option<Frozen>,
    pub base: Arc<Base>,
}

impl Layers {
    /// The layers in memory, newest first.
    pub fn recent(&self) -> impl DoubleEndedIterator<Item = &Recent> {
        std::iter::once(&self.active).chain(self.frozen.as_ref().map(|frozen| &frozen.recent))
    }

    /// Oldest first, as the first word on a batch or space stands.
    pub fn ledgers(&self) -> impl Iterator<Item = &Ledger> {
        std::iter::once(&self.base.summary.ledger).chain(self.recent().rev().map(|recent| &*recent.ledger))
    }
}

/// The store as of the last record applied in full.
#[derive(Clone)]
pub(super) struct Current {
    pub layers: Arc<Layers>,
    pub applied: Position,
    pub horizon: Timestamp,
    /// What the active layer occupies.
    pub active_bytes: usize,
}

impl Current {
    /// The state of a store that has `base` on disk and nothing in memory.
    pub fn on(base: Arc<Base>) -> Current {
        let (applied, horizon) = (base.summary.position, base.summary.horizon);
        let layers = Arc::new(Layers { active: Recent::default(), frozen: None, base });
        Current { layers, applied, horizon, active_bytes: 0 }
    }
}
