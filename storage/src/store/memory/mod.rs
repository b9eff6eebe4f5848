//! A layer of unflushed changes. Each key points at its newest version, and each version at the one before.

mod arena;
mod dead_ranges;
mod key_map;
mod sorted;

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;

pub(super) use self::arena::Arena;
pub(super) use self::dead_ranges::{DeadRange, DeadRanges, successor};
pub(super) use self::key_map::KeyMap;
pub(super) use self::sorted::{Entry, Key};
use super::chain::Stamp;
use crate::SpaceId;

/// Versions are kept in chunks, so that growing never copies many of them under the lock.
const CHUNK_VERSIONS: usize = 1024;
/// What a state entry costs beyond its key and value: two handles, tree slack and allocator headers.
const STATE_ENTRY_BYTES: usize = 160;
/// Roughly what a blob costs beyond its bytes.
const BLOB_ENTRY_BYTES: usize = 64;
/// Roughly what it costs to split a dead range in two.
const DEAD_RANGE_BYTES: usize = 512;

#[derive(Clone, Copy)]
pub(super) struct VersionId(u32);

#[derive(Clone)]
pub(super) struct RecentVersion {
    pub stamp: Stamp,
    pub log_index: u64,
    pub value: Option<Bytes>,
    pub older: Option<VersionId>,
}

#[derive(Default)]
pub(super) struct Space {
    pub keys: KeyMap<VersionId>,
    /// Keys whose newest version has a value, less those whose only trace here is a deletion.
    pub added_rows: i64,
    pub added_bytes: u64,
    /// The blobs that came with these versions, by id.
    pub blobs: BTreeMap<u64, Bytes>,
}

#[derive(Default)]
pub(super) struct Layer {
    pub spaces: BTreeMap<SpaceId, Space>,
    pub state: BTreeMap<Bytes, Option<Bytes>>,
    /// What scans have learnt while this was the active layer. See [`leaps`](super::leaps).
    pub dead: BTreeMap<SpaceId, DeadRanges>,
    versions: Vec<Vec<RecentVersion>>,
    /// Everything but the values of versions, which the arena accounts for.
    pub memory_bytes: usize,
}

impl Layer {
    pub fn add(&mut self, space: SpaceId, key: &[u8], stamp: Stamp, log_index: u64, value: Option<Bytes>) {
        if self.versions.last().is_none_or(|chunk| chunk.len() == CHUNK_VERSIONS) {
            // The first chunk grows by itself, so that a small layer stays small.
            self.versions.push(Vec::with_capacity(if self.versions.is_empty() { 0 } else { CHUNK_VERSIONS }));
        }
        let chunk = self.versions.len() - 1;
        let number = chunk * CHUNK_VERSIONS + self.versions[chunk].len();
        let id = VersionId(number.try_into().expect("a layer holds fewer than 2^32 versions"));

        if value.is_some() && self.dead.get_mut(&space).is_some_and(|ranges| ranges.revive(key)) {
            self.memory_bytes += DEAD_RANGE_BYTES;
        }
        let space = self.spaces.entry(space).or_default();
        let before = space.keys.memory_bytes();
        let older = space.keys.insert(key, id);
        self.memory_bytes += space.keys.memory_bytes() - before + size_of::<RecentVersion>();

        let existed = older.map(|older| version(&self.versions, older).value.is_some());
        match (existed, &value) {
            (None | Some(false), Some(value)) => {
                space.added_rows += 1;
                space.added_bytes += (key.len() + value.len()) as u64;
            }
            (None | Some(true), None) => space.added_rows -= 1,
            _ => {}
        }
        self.versions[chunk].push(RecentVersion { stamp, log_index, value, older });
    }

    pub fn add_blob(&mut self, space: SpaceId, id: u64, bytes: Bytes) {
        let space = self.spaces.entry(space).or_default();
        space.added_bytes += bytes.len() as u64;
        space.blobs.insert(id, bytes);
        self.memory_bytes += BLOB_ENTRY_BYTES;
    }

    /// Whether a record after `applied` has written a key from `start` up to `end`.
    pub fn has_changed(&self, space: SpaceId, start: &[u8], end: &[u8], applied: u64) -> bool {
        self.spaces.get(&space).is_some_and(|space| {
            let mut within =
                space.keys.ascending(Bound::Included(start)).take_while(|entry| *entry.key < *end);
            within.any(|entry| self.version(entry.value).log_index > applied)
        })
    }

    pub fn version(&self, id: VersionId) -> &RecentVersion {
        version(&self.versions, id)
    }

    /// A key's versions, newest first.
    #[inline]
    pub fn versions(&self, newest: VersionId) -> impl Iterator<Item = &RecentVersion> {
        let mut next = Some(newest);
        std::iter::from_fn(move || {
            let found = version(&self.versions, next?);
            next = found.older;
            Some(found)
        })
    }

    pub fn set_state(&mut self, key: &[u8], value: Option<Bytes>) {
        let length = |value: &Option<Bytes>| value.as_ref().map_or(0, Bytes::len);
        self.memory_bytes += length(&value);
        if let Some(slot) = self.state.get_mut(key) {
            self.memory_bytes -= length(&std::mem::replace(slot, value));
        } else {
            self.memory_bytes += key.len() + STATE_ENTRY_BYTES;
            self.state.insert(Bytes::copy_from_slice(key), value);
        }
    }
}

#[inline]
fn version(chunks: &[Vec<RecentVersion>], id: VersionId) -> &RecentVersion {
    &chunks[id.0 as usize / CHUNK_VERSIONS][id.0 as usize % CHUNK_VERSIONS]
}
