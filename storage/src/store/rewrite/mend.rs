//! Puts tombstones back in order.

use std::ops::Bound;

use super::Rewrite;
use crate::store::block::Block;
use crate::store::chain::{Chain, Stamp, malformed};
use crate::store::keys::{EntryKey, Shelf};
use crate::{Result, SpaceId, Timestamp};

/// When a tombstone's row was deleted. Leaves the chain at its link.
fn deleted_at(tombstone: &mut Chain<'_>) -> Result<Timestamp> {
    match tombstone.next_version()?.map(|deletion| deletion.stamp) {
        Some(Stamp::Committed(at)) => Ok(at),
        _ => Err(malformed()),
    }
}

impl Rewrite<'_, '_> {
    /// Removes these blocks of tombstones, without which the others of `space` are in order, and rewrites their
    /// rows again.
    pub fn rewrite_tombstones(&mut self, space: SpaceId, misplaced: &[EntryKey]) -> Result<()> {
        let (shelf, mut blocks) = (Shelf::tombstones(space), Vec::new());
        for key in misplaced {
            blocks.push(self.copy_block(shelf, Bound::Included(key))?.ok_or_else(malformed)?.1);
            self.remove(key)?;
        }
        for block in &blocks {
            let block = Block::parse(block)?;
            for slot in 0..block.len() {
                let mut tombstone = block.row(slot)?;
                let at = deleted_at(&mut tombstone.chain)?;
                // A later deletion of the key may have failed to find this tombstone, and so to replace it.
                let other =
                    self.entries().with_chain(shelf, tombstone.key, |mut other| deleted_at(&mut other))?;
                if other.is_none_or(|other| other < at) {
                    self.deleted.push(tombstone.key, at, tombstone.chain.link()?);
                }
            }
        }
        self.write_tombstones(space)
    }
}
