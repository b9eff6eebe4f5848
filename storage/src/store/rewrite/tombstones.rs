//! Moves deleted rows to their [tombstones](crate::store::tombstones), and dropped spaces out of the summary, so that
//! neither slows down later scans or commits while it waits for the horizon.

use std::cmp::Reverse;
use std::ops::{Bound, Range, RangeBounds};

use super::Rewrite;
use super::chores::Reason;
use crate::store::base::Dropped;
use crate::store::block::{Block, Row, out_of_order};
use crate::store::chain::{self, Link, Stamp, Version};
use crate::store::file::FORMAT_VERSION;
use crate::store::keys::{PREFIX_BYTES, Section, Shelf};
use crate::{Result, SpaceId, Timestamp, envelope};

/// Rows that have left their blocks. They do not arrive in key order: a flush that has emptied a space's last
/// block goes back to the one before it to append, and may find deleted rows there too.
#[derive(Default)]
pub(super) struct Deleted {
    encoded: Vec<u8>,
    /// Where each row lies, and when it was deleted.
    rows: Vec<(Range<usize>, Timestamp)>,
}

impl Deleted {
    pub fn push(&mut self, key: &[u8], at: Timestamp, link: Option<Link>) {
        let start = self.encoded.len();
        chain::put_bytes(&mut self.encoded, key);
        chain::encode(&mut self.encoded, [Version { stamp: Stamp::Committed(at), value: None }], link);
        self.rows.push((start..self.encoded.len(), at));
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Sorts the rows by key. If two have the same key, only the later deletion stays.
    fn into_sorted(mut self) -> Deleted {
        let key = |place: &Range<usize>| Row::parse(&self.encoded[place.clone()]).ok().map(|row| row.key);
        self.rows.sort_by_key(|(place, at)| (key(place), Reverse(*at)));
        self.rows.dedup_by_key(|(place, _)| key(place));
        self
    }

    fn get(&self, index: usize) -> Result<Option<(Row<'_>, Timestamp)>> {
        let Some((place, at)) = self.rows.get(index) else { return Ok(None) };
        Ok(Some((Row::parse(&self.encoded[place.clone()])?, *at)))
    }
}

/// Parses tombstones that are to be rewritten. Disorder among them is damage that could not be mended.
pub(super) fn parse_tombstones(stored: &[u8]) -> Result<Block<'_>> {
    let block = Block::parse(stored)?;
    if block.rises_from(None)? { Ok(block) } else { Err(out_of_order()) }
}

/// Finds the tombstones of one space by rising keys, reading each block once.
pub(super) struct TombstoneFinder {
    shelf: Shelf,
    block: Vec<u8>,
    last_key: Option<Vec<u8>>,
    is_exhausted: bool,
}

impl TombstoneFinder {
    pub fn new(rewrite: &Rewrite<'_, '_>, space: SpaceId) -> TombstoneFinder {
        let is_exhausted = !rewrite.summary.remains.last_deletions.contains_key(&space);
        TombstoneFinder { shelf: Shelf::tombstones(space), block: Vec::new(), last_key: None, is_exhausted }
    }

    pub fn find(&mut self, rewrite: &Rewrite<'_, '_>, key: &[u8]) -> Result<Option<Row<'_>>> {
        if !self.is_exhausted && self.last_key.as_deref().is_none_or(|last| last < key) {
            match rewrite.copy_block(self.shelf, Bound::Included(&self.shelf.key(key)))? {
                Some((last, block)) => {
                    (self.last_key, self.block) = (Some(last[PREFIX_BYTES..].to_vec()), block)
                }
                None => self.is_exhausted = true,
            }
        }
        if self.is_exhausted { Ok(None) } else { Block::parse(&self.block)?.find(key) }
    }
}

impl Rewrite<'_, '_> {
    /// Merges the rows that have left the blocks of `space` into its tombstones.
    pub(super) fn write_tombstones(&mut self, space: SpaceId) -> Result<()> {
        let (deleted, shelf) = (std::mem::take(&mut self.deleted).into_sorted(), Shelf::tombstones(space));
        if let Some(latest) = deleted.rows.iter().map(|(_, at)| *at).max()
            && self.summary.sizes.contains_key(&space)
        {
            let last = self.summary.remains.last_deletions.entry(space).or_default();
            *last = latest.max(*last);
        }
        let (mut next, mut stored) = (0, Vec::new());
        while let Some((first, _)) = deleted.get(next)? {
            let (replaced, limit) = self.choose_block(shelf, first.key, &mut stored)?;
            self.replaced = replaced;
            let limit = limit.as_ref().map(|key| &**key);
            let block = if stored.is_empty() { Block::default() } else { parse_tombstones(&stored)? };
            let mut slot = 0;
            while let Some((row, at)) = deleted.get(next)?
                && RangeBounds::<[u8]>::contains(&(Bound::Unbounded, limit), row.key)
            {
                while slot < block.len()
                    && let tombstone = block.row(slot)?
                    && tombstone.key <= row.key
                {
                    slot += 1;
                    if tombstone.key != row.key {
                        self.keep_tombstone(tombstone)?;
                    }
                }
                self.keep_tombstone(row)?;
                self.note_chore(Reason::Deleted(at), space, row.key)?;
                self.write_full_blocks(shelf)?;
                next += 1;
            }
            (slot..block.len()).try_for_each(|slot| self.keep_tombstone(block.row(slot)?))?;
            self.finish_blocks(shelf, limit == Bound::Unbounded)?;
        }
        Ok(())
    }

    /// Passes on a tombstone, unless no reader can look beneath its deletion any more.
    pub(super) fn keep_tombstone(&mut self, tombstone: Row<'_>) -> Result<()> {
        if !self.has_expired(tombstone)? {
            self.packer.push(tombstone.key, |output| output.extend_from_slice(tombstone.encoded));
        }
        Ok(())
    }

    pub(super) fn has_expired(&self, mut tombstone: Row<'_>) -> Result<bool> {
        let stamp = tombstone.chain.next_version()?.map(|deletion| deletion.stamp);
        Ok(matches!(stamp, Some(Stamp::Committed(at)) if at <= self.summary.horizon))
    }

    /// Gives each newly dropped space that has blocks an entry and a chore, in place of its part of the summary.
    pub(super) fn retire_dropped_spaces(&mut self) -> Result<()> {
        for (space, at) in std::mem::take(&mut self.summary.ledger.dropped) {
            let Some(size) = self.summary.sizes.remove(&space) else { continue };
            let remains = &mut self.summary.remains;
            remains.last_deletions.remove(&space);
            remains.last_drop = remains.last_drop.max(at);
            self.insert(
                &Section::Dropped.key(space.0, &[]),
                &envelope::seal(FORMAT_VERSION, &Dropped { at, size }),
            )?;
            self.insert(&Section::DropChores.key(at, &space.0.to_be_bytes()), &[])?;
        }
        Ok(())
    }
}
