//! Finds and mends tombstones that are out of order, as the first release could write them.
//!
//! Such tombstones pass their checksums, but a search misses some of them, so that the past loses rows and a backup
//! of changes loses deletions. All that they hold is still there, so each copy mends itself. A file may have come
//! from that release at any start or in any snapshot, so each is searched once before it is first changed.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use quorate_latch::MutexGuard;

use super::base::Base;
use super::block::is_in_order;
use super::file::RowsFile;
use super::keys::{EntryKey, Section};
use super::rewrite::Rewrite;
use crate::{Error, Result, SpaceId, Store};

/// The blocks of tombstones that are out of order in themselves, or that begin before their predecessor ends.
fn misplaced_blocks(base: &Base) -> Result<BTreeMap<SpaceId, Vec<EntryKey>>> {
    let mut misplaced = BTreeMap::<_, Vec<_>>::new();
    let Some(entries) = base.entries() else { return Ok(misplaced) };
    let mut cursor = entries.cursor(Bound::Included(&Section::Tombstones.prefix()))?;
    let mut previous = EntryKey::new();
    while let Some((key, block)) = entries.file.check(cursor.next())?
        && let Some((space, _)) = Section::Tombstones.split(key.value())
    {
        let key = EntryKey::from_slice(key.value());
        if !is_in_order(&previous, &key, block.value())? {
            misplaced.entry(SpaceId(space)).or_default().push(key.clone());
        }
        previous = key;
    }
    Ok(misplaced)
}

impl Store {
    /// The spaces whose tombstones have been put in order since the store was opened.
    pub fn mended_spaces(&self) -> Vec<SpaceId> {
        self.mended.lock().iter().copied().collect()
    }

    /// Leaves a space out of [`Self::mended_spaces`], once that has been reported.
    pub fn forget_mended(&self, space: SpaceId) {
        self.mended.lock().remove(&space);
    }

    /// The file is unlocked during the search, so that a view change need not wait for it.
    pub(super) fn mend_tombstones(&self, slot: &mut MutexGuard<'_, Option<Arc<RowsFile>>>) -> Result<()> {
        while let Some(file) = slot.as_ref().filter(|file| !file.is_searched.load(Relaxed)).cloned() {
            let base = self.layers().base.clone();
            let misplaced = MutexGuard::unlocked(slot, || misplaced_blocks(&base));
            // Another caller may have mended the file meanwhile, or a snapshot may have replaced it.
            if Arc::ptr_eq(&base, &self.layers().base) {
                let mended =
                    misplaced.and_then(|misplaced| self.rewrite_tombstones(&file, &base, &misplaced));
                // A damaged page must not hold up the flushes that have no need of it.
                file.is_searched.store(matches!(mended, Ok(()) | Err(Error::Corrupt(_))), Relaxed);
                mended?;
            }
        }
        Ok(())
    }

    fn rewrite_tombstones(
        &self,
        file: &Arc<RowsFile>,
        base: &Base,
        misplaced: &BTreeMap<SpaceId, Vec<EntryKey>>,
    ) -> Result<()> {
        if misplaced.is_empty() {
            return Ok(());
        }
        self.make_durable(file)?;
        Rewrite::commit(file, &base.summary, |rewrite| {
            misplaced.iter().try_for_each(|(space, blocks)| rewrite.rewrite_tombstones(*space, blocks))
        })?;
        let mended = Arc::new(Base::load(file, Some(base.state.clone()))?);
        self.change_layers(|layers| layers.base = mended);
        self.mended.lock().extend(misplaced.keys());
        self.make_durable(file)
    }
}
