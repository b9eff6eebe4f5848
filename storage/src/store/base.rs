//! An immutable view of the rows file as of one commit, shared by all readers until the next.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use redb::ReadableTable;
use serde::{Deserialize, Serialize};

use super::chain::malformed;
use super::file::{FORMAT_VERSION, Raw, ReadTable, RowsFile};
use super::keys::Section;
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
    /// Has an entry for every space that has blocks.
    pub sizes: BTreeMap<SpaceId, Estimate>,
    /// Numbers history blocks and chores.
    pub next_serial: u64,
}

impl Summary {
    pub fn serial(&mut self) -> u64 {
        self.next_serial += 1;
        self.next_serial - 1
    }

    /// A dropped space that no reader can see any more.
    pub fn space_to_remove(&self) -> Option<SpaceId> {
        self.ledger.dropped.iter().find(|(_, dropped)| **dropped <= self.horizon).map(|(&space, _)| space)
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

    /// The oldest history block, if no reader at or after `horizon` needs it.
    pub fn expired_history(&self, horizon: Timestamp) -> Result<Option<Vec<u8>>> {
        let Some((key, block)) = self.first_with_prefix(&Section::History.prefix())? else { return Ok(None) };
        let expiry = u64::from_le_bytes(*block.value().first_chunk().ok_or_else(malformed)?);
        Ok((expiry <= horizon).then(|| key.value().to_vec()))
    }

    /// The first chore whose deletions are at or below `horizon`.
    pub fn due_deletion_chore(&self, horizon: Timestamp) -> Result<Option<Vec<u8>>> {
        let section = Section::DeletionChores;
        let Some((key, _)) = self.first_with_prefix(&section.prefix())? else { return Ok(None) };
        let (due, _) = section.split(key.value()).ok_or_else(malformed)?;
        Ok((due <= horizon).then(|| key.value().to_vec()))
    }
}

#[derive(Default)]
pub(super) struct Base {
    /// `None` until the first flush. The table is dropped before the file it reads.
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
        let summary: Summary = match entries.get(&Section::Summary.prefix())? {
            Some(sealed) => envelope::open("the summary of the rows file", FORMAT_VERSION, sealed.value())?,
            None => Summary::default(),
        };
        let state = match state {
            Some(state) => state,
            None => Arc::new(load_state(&entries)?),
        };
        let has_garbage = summary.space_to_remove().is_some()
            || summary.batch_to_sweep().is_some()
            || entries.expired_history(summary.horizon)?.is_some()
            || entries.due_deletion_chore(summary.horizon)?.is_some();
        Ok(Base { stored: Some((table, file.clone())), summary, state, has_garbage })
    }

    pub fn entries(&self) -> Option<Entries<'_, ReadTable>> {
        self.stored.as_ref().map(|(table, file)| Entries { table, file })
    }

    /// The entries, unless `space` is known to have no blocks among them.
    pub fn entries_holding(&self, space: SpaceId) -> Option<Entries<'_, ReadTable>> {
        self.entries().filter(|_| self.summary.sizes.contains_key(&space))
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
