//! Versioned rows: recent ones in memory, the rest in redb.
#![allow(unused_variables)]

mod types;

use std::marker::PhantomData;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
pub use types::*;

use crate::{Disk, Position, Result};

pub struct Store {}

impl Store {
    /// Opens or creates the store (files `rows*`; it may share a folder with a log).
    pub fn open(disk: Arc<dyn Disk>, options: StoreOptions) -> Result<Store> {
        todo!()
    }
    /// Removes a store that is not open, even a damaged one.
    pub fn destroy(disk: &dyn Disk) -> Result<()> {
        todo!()
    }
    /// Applies one log record, in memory. Readers see all of its rows or none. Positions must rise.
    pub fn apply<T>(&self, position: Position, change: impl FnOnce(&mut Changes<'_>) -> T) -> T {
        todo!()
    }
    pub fn get(&self, space: SpaceId, key: &[u8], read: Read<'_>) -> Result<Found<Bytes>> {
        todo!()
    }
    /// Visits keys in order, as of the record last applied when the scan began. The visitor runs
    /// under no lock and may use the store.
    pub fn scan(
        &self,
        space: SpaceId,
        scan: Scan<'_>,
        read: Read<'_>,
        visit: impl FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>,
    ) -> Result<ScanEnd> {
        todo!()
    }
    pub fn state(&self, key: &[u8]) -> Option<Bytes> {
        todo!()
    }
    /// The state entries whose keys start with `prefix`, in order.
    pub fn state_range(&self, prefix: &[u8]) -> Vec<(Bytes, Bytes)> {
        todo!()
    }
    /// The batches that have staged versions and no outcome yet, in order.
    pub fn unresolved_batches(&self) -> Vec<BatchId> {
        todo!()
    }
    pub fn horizon(&self) -> Timestamp {
        todo!()
    }
    pub fn estimate(&self, space: SpaceId) -> Estimate {
        todo!()
    }
    pub fn applied(&self) -> Position {
        todo!()
    }
    /// The position that survives a crash. The log may be trimmed through it.
    pub fn flushed(&self) -> Position {
        todo!()
    }
    /// The memory held by unflushed changes.
    pub fn memory_bytes(&self) -> usize {
        todo!()
    }
    /// Sets aside what has been applied for `flush`. If a frozen layer is still waiting, returns its position.
    pub fn freeze(&self) -> Position {
        todo!()
    }
    /// Blocks while the frozen layer moves to disk. May be retried after `Error::Full`.
    pub fn flush(&self) -> Result<()> {
        todo!()
    }
    /// Forgets the changes held in memory (waiting for a running flush); replay the log after the
    /// position returned, which is the new `applied()`.
    pub fn discard_unflushed(&self) -> Position {
        todo!()
    }
    /// Blocks for one bounded step of collection. Returns whether more is due. Free when nothing is.
    pub fn collect(&self) -> Result<bool> {
        todo!()
    }
    /// A snapshot of the flushed state.
    pub fn export(&self) -> Export {
        todo!()
    }
}

/// The changes of one log record.
pub struct Changes<'a>(PhantomData<&'a ()>);

impl Changes<'_> {
    /// Adds a committed version; `None` deletes the row.
    pub fn put(&mut self, space: SpaceId, key: &[u8], timestamp: Timestamp, value: Option<&[u8]>) {
        todo!()
    }
    /// Adds a version that takes effect if `batch` commits.
    pub fn stage(&mut self, batch: BatchId, space: SpaceId, key: &[u8], value: Option<&[u8]>) {
        todo!()
    }
    pub fn resolve(&mut self, batch: BatchId, outcome: Outcome) {
        todo!()
    }
    /// Makes the space empty for reads at or after `timestamp`.
    pub fn drop_space(&mut self, space: SpaceId, timestamp: Timestamp) {
        todo!()
    }
    /// Gives up reads before `timestamp`. The horizon never moves back.
    pub fn set_horizon(&mut self, timestamp: Timestamp) {
        todo!()
    }
    /// Takes effect at once: `Store::state` may be called while applying.
    pub fn set_state(&mut self, key: &[u8], value: Option<&[u8]>) {
        todo!()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub data: Bytes,
    /// The cursor of the next chunk, or `None` after the last.
    pub next: Option<Bytes>,
}

pub struct Export {}

impl Export {
    pub fn position(&self) -> Position {
        todo!()
    }
    /// The first cursor is empty. A chunk exceeds `max_bytes` by at most one block.
    pub fn chunk(&self, cursor: &[u8], max_bytes: usize) -> Result<Chunk> {
        todo!()
    }
}

pub struct Import {}

impl Import {
    /// Starts a new file beside the store's own. Dropping the import removes it.
    pub fn begin(store: &Store) -> Result<Import> {
        todo!()
    }
    /// Adds the `data` of the export's next chunk.
    pub fn write(&mut self, data: &[u8]) -> Result<()> {
        todo!()
    }
    /// Atomically and durably replaces everything in the store, unflushed changes included.
    pub fn finish(self, store: &Store) -> Result<Position> {
        todo!()
    }
}
