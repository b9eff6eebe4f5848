//! The write-ahead log: numbered, checksummed records in segment files.
#![allow(unused_variables)]

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Disk, Result};

/// A record's place in a log. Indexes start at 1; the default is the position before any record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position {
    pub view: u64,
    pub index: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub position: Position,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug)]
pub struct LogOptions {
    /// A segment is closed once it has reached this size. Trimming frees whole segments.
    pub segment_bytes: u64,
    /// How much of the synced log stays in memory. Unsynced records always do.
    pub tail_bytes: u64,
}

impl Default for LogOptions {
    fn default() -> Self {
        LogOptions { segment_bytes: 16 << 20, tail_bytes: 4 << 20 }
    }
}

pub struct Log {}

impl Log {
    /// Opens or creates the log (files `log-*`). Drops a torn tail and syncs what it recovered.
    pub fn open(disk: Arc<dyn Disk>, options: LogOptions) -> Result<Log> {
        todo!()
    }
    /// Removes a log that is not open, even a damaged one.
    pub fn destroy(disk: &dyn Disk) -> Result<()> {
        todo!()
    }
    /// Adds a record in memory.
    pub fn append(&self, view: u64, payload: Bytes) -> Position {
        todo!()
    }
    /// Blocks until all records appended before the call are durable; returns the last durable index.
    /// May be retried after `Error::Full`; any other failure is permanent.
    pub fn sync(&self) -> Result<u64> {
        todo!()
    }
    /// The last record's position, or the base if there is none.
    pub fn end(&self) -> Position {
        todo!()
    }
    /// The last durable index.
    pub fn synced(&self) -> u64 {
        todo!()
    }
    /// The position before the first record.
    pub fn base(&self) -> Position {
        todo!()
    }
    /// Known from the base to the end, both included.
    pub fn view_at(&self, index: u64) -> Option<u64> {
        todo!()
    }
    /// Records from `from_index` on, up to `max_bytes` but at least one if any exists.
    /// `Error::Trimmed` at or below the base.
    pub fn read(&self, from_index: u64, max_bytes: usize) -> Result<Vec<Record>> {
        todo!()
    }
    /// Durably removes the records after `index`, which must not be below the base.
    pub fn truncate_after(&self, index: u64) -> Result<()> {
        todo!()
    }
    /// Frees the closed segments that hold nothing after `index`.
    pub fn trim_through(&self, index: u64) -> Result<()> {
        todo!()
    }
    /// Atomically and durably empties the log and makes `position` its base.
    pub fn reset(&self, position: Position) -> Result<()> {
        todo!()
    }
    /// The bytes of all records, framing included.
    pub fn size(&self) -> u64 {
        todo!()
    }
    /// The bytes of the records after `index`, framing included.
    pub fn bytes_after(&self, index: u64) -> u64 {
        todo!()
    }
}
