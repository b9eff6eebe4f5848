//! Removes what no reader at or after the flushed horizon can see, a bounded amount at a time.

use std::ops::Bound;

use super::Rewrite;
use super::chores::Chore;
use super::tombstones::parse_tombstones;
use crate::store::block::Block;
use crate::store::chain::malformed;
use crate::store::file::{FORMAT_VERSION, PAGE_BYTES};
use crate::store::keys::{EntryKey, Section, Shelf};
use crate::{BatchId, Result, SpaceId, envelope};

/// A step stops after touching about this much, as a flush has to wait for it.
const STEP_BYTES: usize = 8 << 20;

impl Rewrite<'_, '_> {
    pub fn collect(&mut self) -> Result<()> {
        let mut touched = 0;
        while touched < STEP_BYTES
            && let Some(bytes) = self.collect_one()?
        {
            touched += bytes.max(PAGE_BYTES);
        }
        Ok(())
    }

    /// Does one piece of work, and returns the bytes it touched. Sweeps come first, because readers step over
    /// the rows that a batch deleted until it is swept.
    fn collect_one(&mut self) -> Result<Option<usize>> {
        let horizon = self.summary.horizon;
        let touched = if let Some(batch) = self.summary.batch_to_sweep() {
            self.sweep(batch)?
        } else if let Some(key) = self.entries().expired_history(horizon)? {
            self.remove(&key)?
        } else {
            match self.entries().due_chore(horizon)? {
                Some((Section::DropChores, key)) => self.remove_dropped_block(&key)?,
                Some((Section::BlobChores, key)) => self.do_blob_chore(&key)?,
                Some((Section::TombstoneChores, key)) => self.do_chore(&key, Section::Tombstones)?,
                Some((_, key)) => self.do_chore(&key, Section::Blocks)?,
                None => return Ok(None),
            }
        };
        Ok(Some(touched))
    }

    pub(super) fn first_key_with_prefix(&self, prefix: &[u8]) -> Result<Option<EntryKey>> {
        Ok(self.entries().first_with_prefix(prefix)?.map(|(key, _)| EntryKey::from_slice(key.value())))
    }

    /// Removes one block of the space that a drop's chore names, or else what is left of the drop.
    fn remove_dropped_block(&mut self, chore: &[u8]) -> Result<usize> {
        let space = SpaceId(u64::from_be_bytes(*chore.last_chunk().ok_or_else(malformed)?));
        for section in [Section::Blocks, Section::Tombstones, Section::Blobs] {
            if let Some(key) = self.first_key_with_prefix(&section.key(space.0, &[]))? {
                return self.remove(&key);
            }
        }
        self.summary.sizes.remove(&space);
        self.remove(&Section::Dropped.key(space.0, &[]))?;
        self.remove(chore)
    }

    /// Does one of a batch's chores. When none is left, no row names the batch any more.
    fn sweep(&mut self, batch: BatchId) -> Result<usize> {
        if let Some(key) = self.first_key_with_prefix(&Section::BatchChores.key(batch.0, &[]))? {
            return self.do_chore(&key, Section::Blocks);
        }
        self.summary.forget_batch(batch);
        Ok(0)
    }

    fn do_chore(&mut self, key: &[u8], section: Section) -> Result<usize> {
        let sealed = self.file.check(self.table.remove(key))?.ok_or_else(malformed)?;
        let Chore { space, first, last } = envelope::open("a chore", FORMAT_VERSION, sealed.value())?;
        drop(sealed);
        let shelf = Shelf { section, space };
        let (mut from, last) = (Bound::Included(shelf.key(&first)), shelf.key(&last));
        let mut touched = 0;
        while let Some((key, block)) = self.copy_block(shelf, from.as_ref().map(|key| &**key))? {
            touched += block.len();
            let block =
                if section == Section::Tombstones { parse_tombstones(&block) } else { Block::parse(&block) };
            self.tidy_block(shelf, &key, block?)?;
            if key >= last {
                break;
            }
            from = Bound::Excluded(key);
        }
        self.write_tombstones(space).map(|()| touched)
    }

    pub(super) fn copy_block(&self, shelf: Shelf, from: Bound<&[u8]>) -> Result<Option<(EntryKey, Vec<u8>)>> {
        let next = self.entries().first_from(from)?.filter(|(key, _)| shelf.holds(key.value()));
        Ok(next.map(|(key, block)| (EntryKey::from_slice(key.value()), block.value().to_vec())))
    }

    fn tidy_block(&mut self, shelf: Shelf, key: &EntryKey, block: Block<'_>) -> Result<()> {
        let (has_tombstones, mut untidy) = (shelf.section == Section::Tombstones, false);
        for slot in 0..block.len() {
            let row = block.row(slot)?;
            untidy = untidy || if has_tombstones { self.has_expired(row)? } else { self.is_untidy(row)? };
        }
        if !untidy {
            return Ok(());
        }
        self.replaced = Some(key.clone());
        for slot in 0..block.len() {
            let row = block.row(slot)?;
            if has_tombstones { self.keep_tombstone(row)? } else { self.keep_row(shelf.space, row)? }
        }
        self.finish_blocks(shelf, false)
    }
}
