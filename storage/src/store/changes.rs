//! What a log record can do to the store.

use bytes::Bytes;
use quorate_latch::RwLock;

use super::chain::Stamp;
use super::ledger::{Ledger, Resolution};
use super::memory::{Arena, Layer};
use crate::blobs::Composite;
use crate::{BatchId, MAX_KEY_BYTES, MAX_VALUE_BYTES, Outcome, SpaceId, Timestamp};

/// The changes of one log record. Of two versions of a key, the one added later is the newer.
pub struct Changes<'a> {
    pub(super) layer: &'a RwLock<Layer>,
    pub(super) arena: &'a mut Arena,
    pub(super) log_index: u64,
    pub(super) ledger: Ledger,
    pub(super) horizon: Timestamp,
}

impl Changes<'_> {
    /// Adds a committed version; `None` deletes the row.
    pub fn put(&mut self, space: SpaceId, key: &[u8], timestamp: Timestamp, value: Option<&[u8]>) {
        self.add(space, key, Stamp::Committed(timestamp), value);
    }

    /// Adds a version that takes effect if `batch`, which must be unresolved, commits.
    pub fn stage(&mut self, batch: BatchId, space: SpaceId, key: &[u8], value: Option<&[u8]>) {
        self.ledger.staged.insert(batch);
        self.add(space, key, Stamp::Staged(batch), value);
    }

    /// Commits or aborts all of a batch's versions at once. The first outcome stands.
    pub fn resolve(&mut self, batch: BatchId, outcome: Outcome) {
        self.ledger.resolved.entry(batch).or_insert(Resolution { outcome, log_index: self.log_index });
    }

    /// Makes the space empty for reads at or after `timestamp`.
    pub fn drop_space(&mut self, space: SpaceId, timestamp: Timestamp) {
        self.ledger.dropped.entry(space).or_insert(timestamp);
    }

    /// Gives up reads before `timestamp`. The horizon never moves back.
    pub fn set_horizon(&mut self, timestamp: Timestamp) {
        self.horizon = self.horizon.max(timestamp);
    }

    /// Takes effect at once: [`Store::state`](crate::Store::state) may be called while applying.
    pub fn set_state(&mut self, key: &[u8], value: Option<&[u8]>) {
        check_lengths(key, value);
        let value = value.map(Bytes::copy_from_slice);
        self.layer.write().set_state(key, value);
    }

    fn add(&mut self, space: SpaceId, key: &[u8], stamp: Stamp, value: Option<&[u8]>) {
        check_lengths(key, value);
        let value = value.map(|value| match Composite::parse(value) {
            Some(value) => self.take_blobs(space, value),
            None => self.arena.copy(value),
        });
        self.layer.write().add(space, key, stamp, self.log_index, value);
    }

    /// Stores the blobs that a value has, and returns it without them.
    fn take_blobs(&mut self, space: SpaceId, mut value: Composite<'_>) -> Bytes {
        for blob in &mut value.blobs {
            if let Some(bytes) = blob.bytes.take() {
                let bytes = self.arena.copy(bytes);
                self.layer.write().add_blob(space, blob.id, bytes);
            }
        }
        self.arena.copy(&value.encode())
    }
}

/// The formats hold far more than the limits, and a record that is already logged must not stop every
/// copy, so only debug builds object.
fn check_lengths(key: &[u8], value: Option<&[u8]>) {
    debug_assert!(key.len() <= MAX_KEY_BYTES && value.is_none_or(|value| value.len() <= MAX_VALUE_BYTES));
}
