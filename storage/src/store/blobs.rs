//! Reading [blobs](crate::blobs). A version in any layer omits them all, and names them by their ids.

use std::ops::Bound;

use bytes::Bytes;

use super::Store;
use super::keys::blob_prefix;
use super::layers::{Current, Layers};
use crate::blobs::{Blob, Composite, Omit};
use crate::{Error, Result, SpaceId};

impl Store {
    /// A value that has been applied, with the blobs that it omits; `None` if it omits none. They are kept only until
    /// the horizon passes the version that replaced them.
    pub fn fill_blobs(&self, space: SpaceId, value: &[u8]) -> Result<Option<Bytes>> {
        Ok(BlobReader::new(&self.current(), space).fill(value, Omit::NONE)?.map(Bytes::from))
    }
}

/// Reads the blobs of the versions that one read has found.
#[derive(Clone, Copy)]
pub struct BlobReader<'a> {
    layers: &'a Layers,
    space: SpaceId,
}

impl<'a> BlobReader<'a> {
    #[inline]
    pub(super) fn new(current: &'a Current, space: SpaceId) -> BlobReader<'a> {
        BlobReader { layers: &current.layers, space }
    }

    /// The value with the blobs that are wanted, or `None` if it lacks none of them.
    #[inline(always)]
    pub fn fill(self, value: &[u8], omit: Omit) -> Result<Option<Vec<u8>>> {
        match Composite::parse(value) {
            Some(value) => self.fill_composite(&value, omit),
            None => Ok(None),
        }
    }

    #[inline(never)]
    fn fill_composite(self, value: &Composite<'_>, omit: Omit) -> Result<Option<Vec<u8>>> {
        let found = value.lacking(omit).map(|blob| read(self.layers, self.space, blob));
        let found = found.collect::<Result<Vec<_>>>()?;
        Ok((!found.is_empty()).then(|| value.filled(omit, &found)))
    }
}

fn read(layers: &Layers, space: SpaceId, blob: &Blob<'_>) -> Result<Bytes> {
    let recent =
        layers.recent().find_map(|it| it.rows.read().spaces.get(&space)?.blobs.get(&blob.id).cloned());
    let bytes = match (recent, layers.base.entries()) {
        (Some(bytes), _) => bytes,
        (None, None) => Bytes::new(),
        (None, Some(entries)) => {
            let (prefix, mut bytes) = (blob_prefix(space, blob.id), Vec::with_capacity(blob.length));
            let mut cursor = entries.cursor(Bound::Included(&prefix))?;
            while bytes.len() < blob.length
                && let Some((key, page)) = entries.file.check(cursor.next())?
                && key.value().starts_with(&prefix)
            {
                bytes.extend_from_slice(page.value());
            }
            bytes.into()
        }
    };
    if bytes.len() != blob.length {
        return Err(Error::Corrupt(format!("large value {} of space {} is missing", blob.id, space.0)));
    }
    Ok(bytes)
}
