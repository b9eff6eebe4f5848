//! Versioned rows: recent ones in memory, the rest in redb.
//!
//! Log records change an *active* layer in memory. Freezing sets that layer aside, and flushing merges it
//! into the rows file in one commit together with its log position; after a crash the caller replays the
//! log from there. What a read returns depends only on the records applied, never on when layers were
//! flushed or garbage was collected, so all copies agree. Readers wait for neither.

mod base;
mod blobs;
mod block;
mod chain;
mod changes;
mod disorder;
mod file;
mod history;
mod keys;
mod layers;
mod leaps;
mod ledger;
mod memory;
mod reader;
mod recent_keys;
mod repair;
mod rewrite;
mod scan;
#[cfg(test)]
mod tests;
mod tombstones;
mod transfer;
mod types;
mod versions;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use quorate_latch::{Mutex, MutexGuard};

use self::base::{Base, StateMap};
pub use self::blobs::BlobReader;
pub use self::changes::Changes;
use self::file::{Draft, RowsFile};
use self::layers::{Current, Frozen, Layers};
use self::ledger::Ledger;
use self::memory::Arena;
use self::reader::Reader;
use self::rewrite::Rewrite;
pub use self::transfer::{Chunk, Export, Import};
pub use self::types::*;
use crate::blobs::Omit;
use crate::{Disk, Position, Result};

/// A copy's versioned rows, in memory and in the rows file. Locks are taken in the order of the fields.
pub struct Store {
    disk: Arc<dyn Disk>,
    options: StoreOptions,
    /// The rows file, locked while it changes. It is `None` until the first flush, which makes a new store cheap.
    file: Mutex<Option<Arc<RowsFile>>>,
    /// The arena for recent versions, locked while a record is applied.
    arena: Mutex<Arena>,
    /// The present layers. This lock is held only for moments.
    current: Mutex<Current>,
    flushed: Mutex<Position>,
    mended: Mutex<BTreeSet<SpaceId>>,
    drafts: AtomicU64,
    awaiting_file: AtomicU64,
    /// How often the changes in memory have been forgotten. It changes only under `current`.
    restarts: AtomicU64,
}

impl Store {
    /// Opens or creates the store (files `rows*`; it may share a folder with a log).
    pub fn open(disk: Arc<dyn Disk>, options: StoreOptions) -> Result<Store> {
        let file = RowsFile::open(&*disk, options)?.map(Arc::new);
        let base = file.as_ref().map(|file| Base::load(file, None)).transpose()?.unwrap_or_default();
        Ok(Store {
            disk,
            options,
            file: Mutex::new(file),
            arena: Mutex::default(),
            flushed: Mutex::new(base.summary.position),
            current: Mutex::new(Current::on(Arc::new(base))),
            mended: Mutex::default(),
            drafts: AtomicU64::new(0),
            awaiting_file: AtomicU64::new(0),
            restarts: AtomicU64::new(0),
        })
    }

    /// Removes a store that is not open, even a damaged one.
    pub fn destroy(disk: &dyn Disk) -> Result<()> {
        RowsFile::destroy(disk)
    }

    /// Applies one log record, in memory. Readers see all of its rows or none. Positions must rise.
    pub fn apply<T>(&self, position: Position, change: impl FnOnce(&mut Changes<'_>) -> T) -> T {
        let mut arena = self.arena.lock();
        let layer = {
            let current = self.current.lock();
            assert!(position.index >= current.applied.index, "{position:?} follows {:?}", current.applied);
            current.layers.active.rows.clone()
        };
        let mut changes = Changes {
            layer: &layer,
            arena: &mut arena,
            log_index: position.index,
            ledger: Ledger::default(),
            horizon: 0,
        };
        let result = change(&mut changes);
        let active_bytes = layer.read().memory_bytes + changes.arena.allocated();

        let mut current = self.current.lock();
        current.applied = position;
        current.horizon = current.horizon.max(changes.horizon);
        current.active_bytes = active_bytes;
        if !changes.ledger.is_empty() {
            Arc::make_mut(&mut Arc::make_mut(&mut current.layers).active.ledger).extend(&changes.ledger);
        }
        result
    }

    pub fn get(&self, space: SpaceId, key: &[u8], read: Read<'_>) -> Result<Found<Bytes>> {
        self.get_omitting(space, key, read, Omit::NONE)
    }

    pub fn get_omitting(
        &self,
        space: SpaceId,
        key: &[u8],
        read: Read<'_>,
        omit: Omit,
    ) -> Result<Found<Bytes>> {
        let current = self.current();
        let reader = Reader::new(&current, read)?;
        let found = reader.get(space, key).and_then(|mut found| {
            if let Some(value) = &mut found.value
                && let Some(filled) = BlobReader::new(&current, space).fill(value, omit)?
            {
                *value = filled.into();
            }
            Ok(found)
        });
        found.inspect_err(|_| self.survive_damage())
    }

    /// Visits keys in order, as of the record last applied when the scan began. The visitor runs under no
    /// lock and may use the store.
    pub fn scan(
        &self,
        space: SpaceId,
        scan: Scan<'_>,
        read: Read<'_>,
        visit: impl FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>,
    ) -> Result<ScanEnd> {
        self.scan_omitting(space, scan, read, Omit::NONE, visit)
    }

    pub fn scan_omitting(
        &self,
        space: SpaceId,
        scan: Scan<'_>,
        read: Read<'_>,
        omit: Omit,
        mut visit: impl FnMut(&[u8], Found<&[u8]>) -> ControlFlow<()>,
    ) -> Result<ScanEnd> {
        self.scan_lazily(space, scan, read, |key, found, blobs| {
            let filled = blobs.fill(found.value.unwrap_or_default(), omit)?;
            Ok(visit(key, found.with_value(filled.as_deref().or(found.value))))
        })
    }

    /// Like [`Self::scan`], but omits all blobs, and lets the visitor read those that it turns out to want.
    pub fn scan_lazily(
        &self,
        space: SpaceId,
        scan: Scan<'_>,
        read: Read<'_>,
        mut visit: impl FnMut(&[u8], Found<&[u8]>, BlobReader<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ScanEnd> {
        let current = self.current();
        let (reader, mut failure) = (Reader::new(&current, read)?, None);
        let end = tombstones::scan(&reader, space, scan, |key, found| {
            visit(key, found, BlobReader::new(&current, space)).unwrap_or_else(|error| {
                failure = Some(error);
                ControlFlow::Break(())
            })
        });
        failure.map_or(end, Err).inspect_err(|_| self.survive_damage())
    }

    /// Divides a space for parallel scans: the last key of a part that starts at `from`, and has about `keys`
    /// keys, or `bytes` of stored rows, in whichever layer is densest. `None` if fewer are left.
    pub fn part_end(
        &self,
        space: SpaceId,
        from: &[u8],
        keys: usize,
        bytes: usize,
    ) -> Result<Option<Vec<u8>>> {
        scan::part_end(&self.layers(), space, from, keys, bytes)
    }

    /// What `read` returns, provided that the records through `index` were applied all the while it ran.
    pub fn while_applied<T>(&self, index: u64, read: impl FnOnce() -> T) -> Option<T> {
        let restarts = || {
            let current = self.current.lock();
            (current.applied.index >= index).then(|| self.restarts.load(Ordering::Relaxed))
        };
        let (before, result) = (restarts()?, read());
        (restarts()? == before).then_some(result)
    }

    pub fn state(&self, key: &[u8]) -> Option<Bytes> {
        let layers = self.layers();
        let recent = layers.recent().find_map(|recent| recent.rows.read().state.get(key).cloned());
        recent.unwrap_or_else(|| layers.base.state.get(key).cloned())
    }

    /// The state entries whose keys start with `prefix`, in order.
    pub fn state_range(&self, prefix: &[u8]) -> Vec<(Bytes, Bytes)> {
        fn matching<V: Clone>(map: &BTreeMap<Bytes, V>, prefix: &[u8]) -> impl Iterator<Item = (Bytes, V)> {
            let following = map.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
            following
                .take_while(|(key, _)| key.starts_with(prefix))
                .map(|(key, value)| (key.clone(), value.clone()))
        }
        let layers = self.layers();
        let mut state: StateMap = matching(&layers.base.state, prefix).collect();
        for recent in layers.recent().rev() {
            update_state(&mut state, matching(&recent.rows.read().state, prefix));
        }
        state.into_iter().collect()
    }

    /// The batches that have staged versions and no outcome yet, in order.
    pub fn unresolved_batches(&self) -> Vec<BatchId> {
        let layers = self.layers();
        let staged: BTreeSet<BatchId> = layers.ledgers().flat_map(|ledger| &ledger.staged).copied().collect();
        staged
            .into_iter()
            .filter(|&batch| layers.ledgers().all(|ledger| ledger.outcome(batch).is_none()))
            .collect()
    }

    pub fn horizon(&self) -> Timestamp {
        self.current.lock().horizon
    }

    /// Counts staged rows too, and takes an unflushed update for an insert.
    pub fn estimate(&self, space: SpaceId) -> Estimate {
        let layers = self.layers();
        let summary = &layers.base.summary;
        // An estimate is only advice, so a failure to read is left for the scan to report.
        let dropped = || Some(layers.base.dropped_after(space, summary.horizon).ok()??.size);
        let mut size = summary.sizes.get(&space).copied().or_else(dropped).unwrap_or_default();
        for recent in layers.recent().rev() {
            if let Some(recent) = recent.rows.read().spaces.get(&space) {
                size.rows = size.rows.saturating_add_signed(recent.added_rows);
                size.bytes += recent.added_bytes;
            }
        }
        size
    }

    pub fn applied(&self) -> Position {
        self.current.lock().applied
    }

    /// The position that survives a crash. The log may be trimmed through it.
    pub fn flushed(&self) -> Position {
        *self.flushed.lock()
    }

    /// The memory held by unflushed changes.
    pub fn memory_bytes(&self) -> usize {
        let current = self.current.lock();
        current.active_bytes + current.layers.frozen.as_ref().map_or(0, |frozen| frozen.memory_bytes)
    }

    /// Sets aside what has been applied for [`Self::flush`], and returns its position. If a frozen layer is
    /// still waiting, returns that one's position instead.
    pub fn freeze(&self) -> Position {
        let mut arena = self.arena.lock();
        let current = &mut *self.current.lock();
        if let Some(frozen) = &current.layers.frozen {
            return frozen.position;
        }
        if current.applied != current.layers.base.summary.position {
            let layers = Arc::make_mut(&mut current.layers);
            layers.frozen = Some(Frozen {
                recent: std::mem::take(&mut layers.active),
                position: current.applied,
                horizon: current.horizon,
                memory_bytes: std::mem::take(&mut current.active_bytes),
            });
            *arena = Arena::default();
        }
        current.applied
    }

    /// Blocks while the frozen layer moves to disk. May be retried after [`Error::Full`](crate::Error::Full).
    pub fn flush(&self) -> Result<()> {
        self.flush_gently(&mut || ())
    }

    /// Like [`Self::flush`], but calls `rest` every few microseconds of work, unless it holds something up.
    pub fn flush_gently(&self, rest: &mut dyn FnMut()) -> Result<()> {
        let mut slot = self.file.lock();
        self.mend_tombstones(&mut slot)?;
        let layers = self.layers();
        let Some(frozen) = &layers.frozen else {
            return slot.as_ref().map_or(Ok(()), |file| self.make_durable(file));
        };
        let file = match &mut *slot {
            Some(file) => file,
            None => {
                let (file, draft) = self.draft()?;
                draft.publish(&file)?;
                slot.insert(Arc::new(file))
            }
        };
        self.make_durable(file)?;
        let mut rest = || {
            if self.awaiting_file.load(Ordering::Relaxed) == 0 {
                rest();
            }
        };
        Rewrite::commit(file, &layers.base.summary, |rewrite| rewrite.flush(frozen, &mut rest))?;

        let mut state = StateMap::clone(&layers.base.state);
        update_state(&mut state, frozen.recent.rows.read().state.clone());
        let base = Arc::new(Base::load(file, Some(Arc::new(state)))?);
        self.change_layers(|layers| (layers.base, layers.frozen) = (base, None));
        self.make_durable(file)
    }

    /// Forgets the changes held in memory, after waiting for a running flush. The caller replays the log
    /// after the position returned, which is beyond [`Self::flushed`] if the last flush found the disk full.
    pub fn discard_unflushed(&self) -> Position {
        let _file = self.lock_file_soon();
        self.restart_from(self.layers().base.clone())
    }

    /// Blocks for one bounded step of collection, and returns whether more is due. It goes by the flushed
    /// horizon, and costs nothing when nothing is due.
    pub fn collect(&self) -> Result<bool> {
        let mut slot = self.file.lock();
        self.mend_tombstones(&mut slot)?;
        let base = self.layers().base.clone();
        let Some(file) = slot.as_ref().filter(|_| base.has_garbage) else { return Ok(false) };
        self.make_durable(file)?;
        Rewrite::commit(file, &base.summary, |rewrite| rewrite.collect())?;
        let collected = Arc::new(Base::load(file, Some(base.state.clone()))?);
        let more = collected.has_garbage;
        self.change_layers(|layers| layers.base = collected);
        self.make_durable(file).map(|()| more)
    }

    /// A snapshot of the flushed state.
    pub fn export(&self) -> Export {
        Export { base: self.layers().base.clone() }
    }

    /// Hurries a gentle flush.
    fn lock_file_soon(&self) -> MutexGuard<'_, Option<Arc<RowsFile>>> {
        self.awaiting_file.fetch_add(1, Ordering::Relaxed);
        let file = self.file.lock();
        self.awaiting_file.fetch_sub(1, Ordering::Relaxed);
        file
    }

    fn current(&self) -> Current {
        self.current.lock().clone()
    }

    fn layers(&self) -> Arc<Layers> {
        self.current.lock().layers.clone()
    }

    /// The caller holds on to whatever this replaces, so that nothing large is freed under the lock.
    fn change_layers(&self, change: impl FnOnce(&mut Layers)) {
        change(Arc::make_mut(&mut self.current.lock().layers));
    }

    /// Finishes writing the last commit, if the disk was full.
    fn make_durable(&self, file: &RowsFile) -> Result<()> {
        file.catch_up()?;
        let position = self.layers().base.summary.position;
        *self.flushed.lock() = position;
        Ok(())
    }

    fn restart_from(&self, base: Arc<Base>) -> Position {
        let position = base.summary.position;
        let mut arena = self.arena.lock();
        *arena = Arena::default();
        let mut current = self.current.lock();
        self.restarts.fetch_add(1, Ordering::Relaxed);
        let _freed_after_unlocking = std::mem::replace(&mut *current, Current::on(base));
        drop(current);
        position
    }

    fn draft(&self) -> Result<(RowsFile, Draft)> {
        RowsFile::draft(&self.disk, self.drafts.fetch_add(1, Ordering::Relaxed), self.options)
    }

    fn install(&self, file: Arc<RowsFile>, draft: Draft) -> Result<Position> {
        let base = Arc::new(Base::load(&file, None)?);
        let mut slot = self.lock_file_soon();
        draft.publish(&file)?;
        *slot = Some(file);
        let position = self.restart_from(base);
        *self.flushed.lock() = position;
        Ok(position)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // An export may outlive the store, but must not touch a file that someone else can now open.
        if let Some(file) = self.file.get_mut() {
            file.close();
        }
    }
}

fn update_state(state: &mut StateMap, changes: impl IntoIterator<Item = (Bytes, Option<Bytes>)>) {
    for (key, value) in changes {
        match value {
            Some(value) => state.insert(key, value),
            None => state.remove(&key),
        };
    }
}
