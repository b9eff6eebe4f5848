//! Appends displaced versions to history blocks: `expiry: u64 | chains`.
//!
//! A block's expiry is the newest timestamp among the versions that displaced its contents. Once the
//! horizon reaches it, every reader stops before following a link into the block.

use super::Rewrite;
use crate::store::block::CAPACITY;
use crate::store::chain::{self, Link, Version};
use crate::store::keys::Section;
use crate::{Result, Timestamp};

/// An upper bound on a version's flags, stamp and length, or on a link.
const OVERHEAD_BYTES: usize = 14;

pub(super) struct HistoryBlock {
    serial: u64,
    expiry: Timestamp,
    bytes: Vec<u8>,
}

fn size(version: &Version<'_>) -> usize {
    OVERHEAD_BYTES + version.value.map_or(0, <[u8]>::len)
}

impl Rewrite<'_, '_> {
    /// Stores `versions` (newest first) in front of `link`, and returns the link to them. A hot row's
    /// versions are spread over many blocks, so that a reader slightly behind loads only one.
    pub(super) fn push_history(
        &mut self,
        mut versions: &[Version<'_>],
        mut link: Option<Link>,
        expiry: Timestamp,
    ) -> Result<Option<Link>> {
        while let Some(oldest) = versions.last() {
            let room = |block: &HistoryBlock| CAPACITY.saturating_sub(block.bytes.len() + OVERHEAD_BYTES);
            if self.history.as_ref().is_some_and(|block| room(block) < size(oldest)) {
                self.close_history()?;
            }
            let block = self.history.get_or_insert_with(|| {
                let mut bytes = Vec::with_capacity(CAPACITY);
                bytes.extend_from_slice(&[0; size_of::<Timestamp>()]);
                HistoryBlock { serial: self.summary.serial(), expiry, bytes }
            });
            let mut needed = 0;
            let fitting = versions.iter().rev().take_while(|version| {
                needed += size(version);
                needed <= room(block)
            });
            let (newer, older) = versions.split_at(versions.len() - fitting.count().max(1));
            let start = Link { block: block.serial, offset: block.bytes.len() as u64 };
            chain::encode(&mut block.bytes, older.iter().copied(), link);
            block.expiry = block.expiry.max(expiry);
            (versions, link) = (newer, Some(start));
        }
        Ok(link)
    }

    pub(super) fn close_history(&mut self) -> Result<()> {
        let Some(mut block) = self.history.take() else { return Ok(()) };
        block.bytes[..size_of::<Timestamp>()].copy_from_slice(&block.expiry.to_le_bytes());
        self.insert(&Section::History.key(block.serial, &[]), &block.bytes)
    }
}
