//! The things that can be locked.

use bytes::Bytes;
use quorate_storage::BatchId;
use serde::{Deserialize, Serialize};

use crate::ids::Key;
use crate::{AdvisoryKey, KeyRange, LockMode, LockTarget, RowMode, SpaceId};

/// What a lock is on. It is stored with prepared transactions, so only append variants.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Resource {
    Table(u32),
    Row(SpaceId, Key),
    Range(SpaceId, Box<KeyRange>),
    Advisory(AdvisoryKey),
    /// Stands for the row locks of a staged batch, which are dropped to bound memory.
    Staged(SpaceId, BatchId),
}

/// A derived one would copy the key byte by byte.
impl Clone for Resource {
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Resource::Table(table) => Resource::Table(*table),
            Resource::Row(space, key) => Resource::Row(*space, Key::from_slice(key)),
            Resource::Range(space, range) => Resource::Range(*space, range.clone()),
            Resource::Advisory(key) => Resource::Advisory(*key),
            Resource::Staged(space, batch) => Resource::Staged(*space, *batch),
        }
    }
}

impl Resource {
    /// The mode in which a batch's transaction holds it.
    pub const STAGING: LockMode = LockMode::Row(RowMode::Update);
    /// The mode of SERIALIZABLE reads, and of waiting for a batch.
    pub const READING: LockMode = LockMode::Row(RowMode::Share);

    /// Whether this is a range, and `row` a key inside it.
    pub fn contains(&self, row: &Resource) -> bool {
        matches!((self, row), (Resource::Range(own, range), Resource::Row(space, key)) if own == space && range.contains(key))
    }

    pub fn batch(&self) -> Option<BatchId> {
        match self {
            Resource::Staged(_, batch) => Some(*batch),
            _ => None,
        }
    }

    pub fn target(&self) -> LockTarget {
        match self {
            Resource::Table(table) => LockTarget::Table(*table),
            Resource::Row(space, key) => LockTarget::Row(*space, Bytes::copy_from_slice(key)),
            Resource::Range(space, range) => LockTarget::Range(*space, KeyRange::clone(range)),
            Resource::Advisory(key) => LockTarget::Advisory(*key),
            Resource::Staged(space, _) => LockTarget::Staged(*space),
        }
    }
}
