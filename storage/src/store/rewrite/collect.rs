//! Removes what no reader at or after the flushed horizon can see, a bounded amount at a time.

use std::ops::Bound;

use super::Rewrite;
use super::chores::Chore;
use crate::store::block::Block;
use crate::store::chain::malformed;
use crate::store::file::{FORMAT_VERSION, PAGE_BYTES};
use crate::store::keys::{EntryKey, Section, block_key, is_block_of};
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

    /// Does one piece of work, cheapest kind first, and returns the bytes it touched.
    fn collect_one(&mut self) -> Result<Option<usize>> {
        let horizon = self.summary.horizon;
        let touched = if let Some(space) = self.summary.space_to_remove() {
            self.remove_block_of(space)?
        } else if let Some(key) = self.entries().expired_history(horizon)? {
            self.remove(&key)?
        } else if let Some(batch) = self.summary.batch_to_sweep() {
            self.sweep(batch)?
        } else if let Some(key) = self.entries().due_deletion_chore(horizon)? {
            self.do_chore(&key)?
        } else {
            return Ok(None);
        };
        Ok(Some(touched))
    }

    fn first_key_with_prefix(&self, prefix: &[u8]) -> Result<Option<EntryKey>> {
        Ok(self.entries().first_with_prefix(prefix)?.map(|(key, _)| EntryKey::from_slice(key.value())))
    }

    fn remove_block_of(&mut self, space: SpaceId) -> Result<usize> {
        if let Some(key) = self.first_key_with_prefix(&block_key(space, &[]))? {
            return self.remove(&key);
        }
        self.summary.ledger.dropped.remove(&space);
        self.summary.sizes.remove(&space);
        Ok(0)
    }

    /// Does one of a batch's chores. When none is left, no row names the batch any more.
    fn sweep(&mut self, batch: BatchId) -> Result<usize> {
        if let Some(key) = self.first_key_with_prefix(&Section::BatchChores.key(batch.0, &[]))? {
            return self.do_chore(&key);
        }
        self.summary.forget_batch(batch);
        Ok(0)
    }

    fn do_chore(&mut self, key: &[u8]) -> Result<usize> {
        let sealed = self.file.check(self.table.remove(key))?.ok_or_else(malformed)?;
        let Chore { space, first, last } = envelope::open("a chore", FORMAT_VERSION, sealed.value())?;
        drop(sealed);
        let (mut from, last) = (Bound::Included(block_key(space, &first)), block_key(space, &last));
        let mut touched = 0;
        while let Some((key, block)) = self.copy_block(space, from.as_ref().map(|key| &**key))? {
            touched += block.len();
            self.tidy_block(space, &key, Block::parse(&block)?)?;
            if key >= last {
                break;
            }
            from = Bound::Excluded(key);
        }
        Ok(touched)
    }

    fn copy_block(&self, space: SpaceId, from: Bound<&[u8]>) -> Result<Option<(EntryKey, Vec<u8>)>> {
        let next = self.entries().first_from(from)?.filter(|(key, _)| is_block_of(space, key.value()));
        Ok(next.map(|(key, block)| (EntryKey::from_slice(key.value()), block.value().to_vec())))
    }

    fn tidy_block(&mut self, space: SpaceId, key: &EntryKey, block: Block<'_>) -> Result<()> {
        let mut untidy = false;
        for slot in 0..block.len() {
            untidy = untidy || self.is_untidy(block.row(slot)?)?;
        }
        if !untidy {
            return Ok(());
        }
        self.replaced = Some(key.clone());
        for slot in 0..block.len() {
            self.keep_row(space, block.row(slot)?)?;
        }
        self.finish_blocks(space, false)
    }
}
