//! Merges a frozen layer into the rows file, block by block.

use std::iter::Peekable;
use std::ops::{Bound, RangeBounds};

use super::Rewrite;
use super::tombstones::TombstoneFinder;
use crate::store::block::{Block, CAPACITY, FILL};
use crate::store::chain::Version;
use crate::store::keys::{EntryKey, PREFIX_BYTES, Section, Shelf};
use crate::store::layers::Frozen;
use crate::store::memory::{Entry, Key, Layer, VersionId};
use crate::{Result, SpaceId};

impl Rewrite<'_, '_> {
    /// Calls `rest` after each block.
    pub fn flush(&mut self, frozen: &Frozen, rest: &mut dyn FnMut()) -> Result<()> {
        let (layer, ledger) = (frozen.recent.rows.read(), &frozen.recent.ledger);
        self.summary.position = frozen.position;
        self.summary.horizon = frozen.horizon;
        self.summary.ledger.extend(ledger);

        for (&space, recent) in &layer.spaces {
            if self.summary.ledger.dropped.get(&space).is_none_or(|&dropped| dropped > frozen.horizon) {
                let mut keys = recent.keys.ascending(Bound::Unbounded).peekable();
                let (mut stored, mut tombstones) = (Vec::new(), TombstoneFinder::new(self, space));
                self.summary.sizes.entry(space).or_default();
                for (&id, bytes) in &recent.blobs {
                    self.write_blob(space, id, bytes)?;
                    rest();
                }
                while let Some(next) = keys.peek() {
                    let (replaced, limit) = self.choose_block(Shelf::rows(space), &next.key, &mut stored)?;
                    self.replaced = replaced;
                    let limit = limit.as_ref().map(|key| &**key);
                    self.merge(space, &stored, &layer, &mut keys, limit, &mut tombstones)?;
                    rest();
                }
                self.write_tombstones(space)?;
            }
        }
        for (key, value) in &layer.state {
            let key = [&Section::State.prefix(), &key[..]].concat();
            match value {
                Some(value) => self.insert(&key, value)?,
                None => drop(self.remove(&key)?),
            }
        }
        for &batch in ledger.resolved.keys() {
            if self.entries().first_with_prefix(&Section::BatchChores.key(batch.0, &[]))?.is_none() {
                self.summary.forget_batch(batch);
            }
        }
        Ok(())
    }

    /// Copies the block that `key` should join, if any, into `stored`. Returns that block's key, and
    /// how far the keys that go with it reach.
    pub(super) fn choose_block(
        &self,
        shelf: Shelf,
        key: &[u8],
        stored: &mut Vec<u8>,
    ) -> Result<(Option<EntryKey>, Bound<Key>)> {
        let mut cursor = self.entries().cursor(Bound::Included(&shelf.key(key)))?;
        let next = self.file.check(cursor.peek_next())?.filter(|(key, _)| shelf.holds(key.value()));
        let (chosen, limit) = match next {
            Some((block_key, block)) => {
                let last = Key::from_slice(&block_key.value()[PREFIX_BYTES..]);
                // An oversized row is not rewritten for the sake of its neighbours.
                if block.value().len() > CAPACITY && *last != *key {
                    (None, Bound::Excluded(last))
                } else {
                    (Some((block_key, block)), Bound::Included(last))
                }
            }
            None => {
                let last = self.file.check(cursor.peek_prev())?;
                let has_room =
                    last.filter(|(key, block)| shelf.holds(key.value()) && block.value().len() < FILL);
                (has_room, Bound::Unbounded)
            }
        };
        stored.clear();
        let replaced = chosen.map(|(key, block)| {
            stored.extend_from_slice(block.value());
            EntryKey::from_slice(key.value())
        });
        Ok((replaced, limit))
    }

    /// Merges the `stored` block, which may be absent, with the layer's keys up to `limit`.
    fn merge<'a>(
        &mut self,
        space: SpaceId,
        stored: &[u8],
        layer: &Layer,
        keys: &mut Peekable<impl Iterator<Item = &'a Entry<VersionId>>>,
        limit: Bound<&[u8]>,
        tombstones: &mut TombstoneFinder,
    ) -> Result<()> {
        let block = if stored.is_empty() { Block::default() } else { Block::parse(stored)? };
        let within = |key: &[u8]| RangeBounds::<[u8]>::contains(&(Bound::Unbounded, limit), key);
        let mut slot = 0;
        while let Some(entry) = keys.next_if(|entry| within(&entry.key)) {
            let mut same_key = None;
            while slot < block.len()
                && let row = block.row(slot)?
                && let order = row.key.cmp(&entry.key)
                && order.is_le()
            {
                slot += 1;
                if order.is_eq() {
                    same_key = Some(row);
                } else {
                    self.keep_row(space, row)?;
                }
            }
            let versions = layer.versions(entry.value);
            let new =
                versions.map(|version| Version { stamp: version.stamp, value: version.value.as_deref() });
            let older = match same_key {
                Some(row) => Some(self.uncount(row)?),
                None => tombstones.find(self, &entry.key)?.map(|tombstone| tombstone.chain),
            };
            self.write_row(space, &entry.key, new, older)?;
            self.write_full_blocks(Shelf::rows(space))?;
        }
        for slot in slot..block.len() {
            self.keep_row(space, block.row(slot)?)?;
        }
        self.finish_blocks(Shelf::rows(space), limit == Bound::Unbounded)
    }
}
