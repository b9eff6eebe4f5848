//! What a store does about damage and a full disk: verifying its file, reading around a damaged page, and
//! giving free pages back to the filesystem.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;

use super::base::{Base, Entries};
use super::block::{is_in_order, out_of_order};
use super::file::RowsFile;
use super::keys::EntryKey;
use crate::{Import, Result, Store};

/// A step of verification opens the file, so it covers at least this fraction of a large one.
const MAX_VERIFY_STEPS: u64 = 1000;
const SHRINK_CHUNK_BYTES: usize = 256 << 10;

impl Store {
    /// Reads about `bytes` of the entries after `cursor` from the disk, along with all that a restart would
    /// read, and checks their order. The first cursor is empty. Returns the bytes read, and the next cursor
    /// unless that was all.
    pub fn verify(&self, cursor: &[u8], bytes: u64, is_urgent: bool) -> Result<(u64, Option<Bytes>)> {
        let mut slot = if is_urgent { self.lock_file_soon() } else { self.file.lock() };
        self.mend_tombstones(&mut slot)?;
        let Some(file) = &*slot else { return Ok((0, None)) };
        self.make_durable(file)?;
        let limit = bytes.max(file.size()? / MAX_VERIFY_STEPS);
        // The base keeps later flushes from reusing the pages that the shadow reads.
        let (_base, shadow) = (self.layers().base.clone(), file.shadow()?);
        let Some(table) = shadow.read()? else { return Ok((0, None)) };
        drop(slot);
        let mut remaining = Entries { table: &table, file: &shadow }.cursor(Bound::Excluded(cursor))?;
        // The cursor's block may have been merged into the next since, so the first entry follows nothing.
        let (mut read, mut previous) = (0, EntryKey::new());
        while let Some((key, value)) = shadow.check(remaining.next())? {
            if !is_in_order(&previous, key.value(), value.value())? {
                return Err(out_of_order());
            }
            previous = EntryKey::from_slice(key.value());
            read += (key.value().len() + value.value().len()) as u64;
            if read >= limit {
                return Ok((read, Some(Bytes::copy_from_slice(key.value()))));
            }
        }
        Ok((read, None))
    }

    /// Makes the undamaged pages readable again after a damaged one was met, unless the file is being changed.
    pub fn survive_damage(&self) {
        if let Some(mut slot) = self.file.try_lock()
            && let Some(file) = slot.as_ref().filter(|file| file.has_met_damage())
            && let Ok(reopened) = file.reopen(self.options).map(Arc::new)
            && let Ok(base) = Base::load(&reopened, None)
        {
            self.move_to(&mut slot, reopened, base);
        }
    }

    /// Whether the next flush will leave out a dropped space, and so may be far smaller than its memory.
    pub fn is_shedding(&self) -> bool {
        let current = self.current();
        current
            .layers
            .recent()
            .flat_map(|recent| recent.ledger.dropped.values())
            .any(|at| *at <= current.horizon)
    }

    /// Copies the entries to a new file, if they seem to fill less than half of this one and to fit in
    /// `free_bytes`. Reads go on meanwhile. After a failure nothing has changed.
    pub fn shrink(&self, free_bytes: u64) -> Result<()> {
        let mut slot = self.file.lock();
        let export = self.export();
        let live_bytes: u64 = export.base.summary.sizes.values().map(|size| size.bytes).sum();
        let Some(file) = &*slot else { return Ok(()) };
        if live_bytes > free_bytes.min(file.size()? / 2) {
            return Ok(());
        }
        self.make_durable(file)?;
        let (mut import, mut cursor) = (Import::begin(self)?, Some(Bytes::new()));
        while let Some(next) = cursor {
            let chunk = export.chunk(&next, SHRINK_CHUNK_BYTES)?;
            import.write(&chunk.data)?;
            cursor = chunk.next;
        }
        let base = Base::load(&import.file, Some(export.base.state.clone()))?;
        import.draft.publish(&import.file)?;
        self.move_to(&mut slot, import.file, base);
        Ok(())
    }

    /// Reads on from another file with the same contents, or with the frozen layer too.
    fn move_to(&self, slot: &mut Option<Arc<RowsFile>>, file: Arc<RowsFile>, base: Base) {
        let _freed_after_unlocking = self.layers();
        *slot = Some(file);
        self.change_layers(|layers| {
            layers.frozen.take_if(|frozen| frozen.position == base.summary.position);
            layers.base = Arc::new(base);
        });
    }
}
