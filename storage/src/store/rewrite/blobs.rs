//! Writes [blobs](crate::blobs) once, in pages of their own, and removes each with the last version that has it.

use std::collections::BTreeSet;

use super::Rewrite;
use crate::blobs::Composite;
use crate::store::block::CAPACITY;
use crate::store::chain::{Version, malformed};
use crate::store::keys::{Section, blob_prefix};
use crate::{Result, SpaceId, Timestamp};

/// What fills a page, beside a key that has the blob's id and the page's number.
const PIECE_BYTES: usize = CAPACITY - size_of::<u64>() - size_of::<u32>();

/// The ids of the blobs that these versions have.
#[inline]
pub(super) fn blob_ids<'a>(versions: &[Version<'a>]) -> impl Iterator<Item = u64> {
    let values = versions.iter().filter_map(|version| Composite::parse(version.value?));
    values.flat_map(|value| value.blobs).map(|blob| blob.id)
}

impl Rewrite<'_, '_> {
    pub(super) fn write_blob(&mut self, space: SpaceId, id: u64, bytes: &[u8]) -> Result<()> {
        for (number, piece) in (0_u32..).zip(bytes.chunks(PIECE_BYTES)) {
            let mut key = blob_prefix(space, id);
            key.extend_from_slice(&number.to_be_bytes());
            self.insert(&key, piece)?;
        }
        Ok(())
    }

    /// Deals with the blobs of the versions that leave a row. Those that only `discarded` versions have go at once.
    /// Those that go to history last until its `expiry`. A version shares blobs only with its neighbours, so no other
    /// version can need them.
    #[inline(never)]
    pub(super) fn release_blobs(
        &mut self,
        space: SpaceId,
        [staying, displaced, discarded]: [&[Version<'_>]; 3],
        expiry: Timestamp,
    ) -> Result<()> {
        let mut seen: BTreeSet<u64> = blob_ids(staying).collect();
        for id in blob_ids(displaced).filter(|id| seen.insert(*id)) {
            self.insert(&Section::BlobChores.key(expiry, &blob_prefix(space, id)), &[])?;
        }
        for id in blob_ids(discarded).filter(|id| seen.insert(*id)) {
            self.remove_blob(&blob_prefix(space, id))?;
        }
        Ok(())
    }

    /// Removes the blob that a chore names, and the chore.
    pub(super) fn do_blob_chore(&mut self, chore: &[u8]) -> Result<usize> {
        let bytes = self.remove_blob(Section::BlobChores.split(chore).ok_or_else(malformed)?.1)?;
        self.remove(chore).map(|_| bytes)
    }

    fn remove_blob(&mut self, prefix: &[u8]) -> Result<usize> {
        let mut bytes = 0;
        while let Some(key) = self.first_key_with_prefix(prefix)? {
            bytes += self.remove(&key)?;
        }
        Ok(bytes)
    }
}
