//! An immutable view of the rows file as of one commit, shared by all readers until the next.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use redb::ReadableTable;
use serde::{Deserialize, Serialize};

use super::block::Block;
use super::chain::{Chain, malformed};
use super::file::{FORMAT_VERSION, Raw, ReadTable, RowsFile};
use super::keys::{EntryKey, REMAINS_KEY, Section, Shelf};
use super::ledger::Ledger;
use crate::{BatchId, Estimate, Outcome, Position, Result, SpaceId, Timestamp, envelope};

/// Sweeping a committed batch that only added rows frees nothing but its ledger entry, at the cost of
/// writing a bulk load twice. So it waits until this many resolved batches have piled up.
const MAX_UNSWEPT_BATCHES: usize = 64;

/// The small facts about the whole file, rewritten by every commit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Summary {
    pub position: Position,
    pub horizon: Timestamp,
    pub ledger: Ledger,
    /// Batches that hide or delete older versions.
    pub replacing: BTreeSet<BatchId>,
    /// Has an entry for every space that has blocks and is not dropped.
    pub sizes: BTreeMap<SpaceId, Estimate>,
    /// The next serial number for a history page or a chore.
    pub next_serial: u64,
    /// An entry of its own, which format 1 lacks.
    #[serde(skip)]
    pub remains: Remains,
}

/// Tells a reader whether anything deleted or dropped can concern it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Remains {
    /// The latest deletion among the tombstones of each space in `sizes`, while it is above the horizon.
    pub last_deletions: BTreeMap<SpaceId, Timestamp>,
    /// The latest drop that has a [`Dropped`] entry.
    pub last_drop: Timestamp,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Dropped {
    pub at: Timestamp,
    pub size: Estimate,
}

impl Summary {
    pub fn serial(&mut self) -> u64 {
        self.next_serial += 1;
        self.next_serial - 1
    }

    pub fn batch_to_sweep(&self) -> Option<BatchId> {
        let crowded = self.ledger.resolved.len() > MAX_UNSWEPT_BATCHES;
        let mut resolved = self.ledger.resolved.iter();
        let urgent = resolved.find(|(batch, resolution)| {
            resolution.outcome == Outcome::Aborted || self.replacing.contains(batch)
        });
        urgent.or(self.ledger.resolved.first_key_value().filter(|_| crowded)).map(|(&batch, _)| batch)
    }

    pub fn forget_batch(&mut self, batch: BatchId) {
        self.ledger.staged.remove(&batch);
        self.ledger.resolved.remove(&batch);
        self.replacing.remove(&batch);
    }
}

pub(super) type StateMap = BTreeMap<Bytes, Bytes>;
pub(super) type Guard<'a> = redb::AccessGuard<'a, Raw>;

/// The table of a rows file, for reading or for writing.
pub(super) struct Entries<'a, T> {
    pub table: &'a T,
    pub file: &'a RowsFile,
}

impl<'a, T: ReadableTable<Raw, Raw>> Entries<'a, T> {
    pub fn get(&self, key: &[u8]) -> Result<Option<Guard<'a>>> {
        self.file.check(self.table.get(key))
    }

    /// A cursor just before the first entry within `lower`.
    pub fn cursor(&self, lower: Bound<&[u8]>) -> Result<redb::Cursor<'a, Raw, Raw>> {
        self.file.check(self.table.lower_bound(lower))
    }

    pub fn first_from(&self, lower: Bound<&[u8]>) -> Result<Option<(Guard<'a>, Guard<'a>)>> {
        self.file.check(self.cursor(lower)?.peek_next())
    }

    pub fn first_with_prefix(&self, prefix: &[u8]) -> Result<Option<(Guard<'a>, Guard<'a>)>> {
        Ok(self.first_from(Bound::Included(prefix))?.filter(|(key, _)| key.value().starts_with(prefix)))
    }

    /// The oldest history page, if no reader at or after `horizon` needs it.
    pub fn expired_history(&self, horizon: Timestamp) -> Result<Option<Vec<u8>>> {
        let Some((key, block)) = self.first_with_prefix(&Section::History.prefix())? else { return Ok(None) };
        let expiry = u64::from_le_bytes(*block.value().first_chunk().ok_or_else(malformed)?);
        Ok((expiry <= horizon).then(|| key.value().to_vec()))
    }

    /// A chore that the horizon has made due, cheapest kind first, with its section.
    pub fn due_chore(&self, horizon: Timestamp) -> Result<Option<(Section, EntryKey)>> {
        for section in
            [Section::DropChores, Section::BlobChores, Section::TombstoneChores, Section::DeletionChores]
        {
            if let Some((key, _)) = self.first_with_prefix(&section.prefix())?
                && section.split(key.value()).ok_or_else(malformed)?.0 <= horizon
            {
                return Ok(Some((section, EntryKey::from_slice(key.value()))));
            }
        }
        Ok(None)
    }

    /// What `read` makes of the chain of the row or tombstone with this key.
    #[inline]
    pub fn with_chain<R>(
        &self,
        shelf: Shelf,
        key: &[u8],
        read: impl FnOnce(Chain<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        match self.first_from(Bound::Included(&shelf.key(key)))? {
            Some((last_key, block)) if shelf.holds(last_key.value()) => {
                Block::parse(block.value())?.find(key)?.map(|row| read(row.chain)).transpose()
            }
            _ => Ok(None),
        }
    }
}

#[derive(Default)]
pub(super) struct Base {
    /// The flushed table and its file, from the first flush on. The table is dropped before the file it reads.
    stored: Option<(ReadTable, Arc<RowsFile>)>,
    pub summary: Summary,
    pub state: Arc<StateMap>,
    pub has_garbage: bool,
}

impl Base {
    /// Views the file's last commit. The state map is read too, unless the caller knows it.
    pub fn load(file: &Arc<RowsFile>, state: Option<Arc<StateMap>>) -> Result<Base> {
        let Some(table) = file.read()? else { return Ok(Base::default()) };
        let entries = Entries { table: &table, file };
        let mut summary: Summary = match entries.get(&Section::Summary.prefix())? {
            Some(sealed) => envelope::open("the summary of the rows file", FORMAT_VERSION, sealed.value())?,
            None => Summary::default(),
        };
        if let Some(sealed) = entries.get(&REMAINS_KEY)? {
            summary.remains = envelope::open("the summary of the rows file", FORMAT_VERSION, sealed.value())?;
        }
        let state = match state {
            Some(state) => state,
            None => Arc::new(load_state(&entries)?),
        };
        let has_garbage = !summary.ledger.dropped.is_empty()
            || summary.batch_to_sweep().is_some()
            || entries.expired_history(summary.horizon)?.is_some()
            || entries.due_chore(summary.horizon)?.is_some();
        Ok(Base { stored: Some((table, file.clone())), summary, state, has_garbage })
    }

    pub fn entries(&self) -> Option<Entries<'_, ReadTable>> {
        self.stored.as_ref().map(|(table, file)| Entries { table, file })
    }

    /// The entries, unless `space` has no blocks among them that a read at `at` could see.
    #[inline]
    pub fn entries_at(&self, space: SpaceId, at: Timestamp) -> Result<Option<Entries<'_, ReadTable>>> {
        let has_blocks = self.summary.sizes.contains_key(&space) || self.dropped_after(space, at)?.is_some();
        Ok(self.entries().filter(|_| has_blocks))
    }

    /// The drop of a space that has blocks, if it is flushed and later than `at`.
    pub fn dropped_after(&self, space: SpaceId, at: Timestamp) -> Result<Option<Dropped>> {
        let Some(entries) = self.entries().filter(|_| at < self.summary.remains.last_drop) else {
            return Ok(None);
        };
        let Some(sealed) = entries.get(&Section::Dropped.key(space.0, &[]))? else { return Ok(None) };
        let dropped: Dropped = envelope::open("a dropped space", FORMAT_VERSION, sealed.value())?;
        Ok((at < dropped.at).then_some(dropped))
    }
}

fn load_state(entries: &Entries<'_, ReadTable>) -> Result<StateMap> {
    let prefix = Section::State.prefix();
    let mut cursor = entries.cursor(Bound::Included(&prefix))?;
    let mut state = StateMap::new();
    while let Some((key, value)) = entries.file.check(cursor.next())?
        && let Some(key) = key.value().strip_prefix(&prefix)
    {
        state.insert(Bytes::copy_from_slice(key), Bytes::copy_from_slice(value.value()));
    }
    Ok(state)
}
