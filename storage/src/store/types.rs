//! The vocabulary of the store's interface.

use std::ops::Bound;

use serde::{Deserialize, Serialize};

/// The longest key. Callers refuse longer ones before logging them.
pub const MAX_KEY_BYTES: usize = 16 << 10;
/// The longest value. Callers refuse longer ones before logging them.
pub const MAX_VALUE_BYTES: usize = 512 << 20;

pub type Timestamp = u64;

/// An ordered map of keys: one table or index. An id is never written again once it has been dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SpaceId(pub u64);

/// Versions staged ahead of their commit, to be resolved together. An id is never used again afterwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BatchId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Committed(Timestamp),
    Aborted,
}

#[derive(Clone, Copy, Debug)]
pub struct StoreOptions {
    /// The most memory used to cache the file's pages.
    pub cache_bytes: usize,
}

impl Default for StoreOptions {
    fn default() -> Self {
        StoreOptions { cache_bytes: 256 << 20 }
    }
}

/// What a reader sees: of each key's versions, the last applied that is either committed at or before `at`
/// or staged in one of the unresolved `own_batches`.
#[derive(Clone, Copy, Debug)]
pub struct Read<'a> {
    pub at: Timestamp,
    pub own_batches: &'a [BatchId],
}

impl Read<'static> {
    /// Sees the newest committed versions.
    pub const NEWEST: Self = Read::at(Timestamp::MAX);

    pub const fn at(at: Timestamp) -> Self {
        Read { at, own_batches: &[] }
    }
}

/// What a read found under one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found<V> {
    /// `None` if the row is deleted or has no visible version.
    pub value: Option<V>,
    /// When the visible version or deletion was committed. Zero if there is none, if it is the reader's
    /// own, or if it is a deletion at or below the horizon.
    pub timestamp: Timestamp,
    /// Whether the visible version is staged in one of the reader's own batches.
    pub own: bool,
    /// The log record that wrote or committed the visible version, or zero once that has been flushed.
    pub log_index: u64,
    /// The last unresolved batch, other than the reader's own, staged on top of the visible version.
    pub staged_by: Option<BatchId>,
}

impl<V> Found<V> {
    pub(super) fn with_value<W>(&self, value: Option<W>) -> Found<W> {
        let Found { timestamp, own, log_index, staged_by, .. } = *self;
        Found { value, timestamp, own, log_index, staged_by }
    }
}

impl<V> Default for Found<V> {
    fn default() -> Self {
        Found { value: None, timestamp: 0, own: false, log_index: 0, staged_by: None }
    }
}

/// The keys a scan visits.
#[derive(Clone, Copy, Debug)]
pub struct Scan<'a> {
    pub lower: Bound<&'a [u8]>,
    pub upper: Bound<&'a [u8]>,
    pub reverse: bool,
    /// Whether to visit keys without a value, if they have a deletion to report or another's staged version.
    pub include_absent: bool,
    /// The scan pauses after examining this many keys, visible or not.
    pub max_keys: usize,
}

impl Scan<'static> {
    /// Every row, forwards, without pausing.
    pub const ALL: Self = Scan {
        lower: Bound::Unbounded,
        upper: Bound::Unbounded,
        reverse: false,
        include_absent: false,
        max_keys: usize::MAX,
    };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScanEnd {
    /// If the visitor stopped the scan or `max_keys` paused it, the last key examined: exclude it to resume.
    pub resume_after: Option<Vec<u8>>,
    /// The highest [`Found::log_index`] among the keys examined, deleted rows included.
    pub log_index: u64,
}

/// The approximate size of a space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Estimate {
    pub rows: u64,
    pub bytes: u64,
}
