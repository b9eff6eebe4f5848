//! How a tablespace stores its part of the stream. This is a stored format.
//!
//! | Space | Key | Value |
//! |---|---|---|
//! | An epoch's commits | Timestamp, journal id | The commit's [`Part`] |
//! | An epoch's staged commits | The same | Nothing |
//! | One transaction's staged entries | The entry's number | The entry |
//!
//! An *epoch* is about a minute of timestamps. It has spaces of its own, so that trimming drops them whole.

use quorate_storage::Changes;
use serde::{Deserialize, Serialize};

use crate::writes::{Write, Writes};
use crate::xid::Xid;
use crate::{SpaceId, Timestamp};

/// Writes to these two are filed under the commit's timestamp, in the spaces of its epoch.
pub(crate) const COMMITS: SpaceId = SpaceId(17);
pub(crate) const STAGED_COMMITS: SpaceId = SpaceId(18);

const EPOCH_BITS: u32 = 26;
const EPOCH_SPACES: std::ops::Range<u64> = 1 << 31..1 << 32;
const ENTRY_SPACES: u64 = 1 << 62;

/// What one tablespace has of a commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    pub xid: Xid,
    pub database: u32,
    /// A number above those of the transaction's entries in all tablespaces.
    pub entry_bound: u64,
    /// Whether earlier entries are in the transaction's [own space](entry_space).
    pub has_staged: bool,
    /// The entries that were still at the gateway, keyed by their numbers.
    pub entries: Writes,
}

/// The space to which the transaction with this journal id writes its entries.
pub(crate) fn entry_space(journal: u64) -> SpaceId {
    SpaceId(ENTRY_SPACES | journal)
}

pub(crate) fn is_journal(space: SpaceId) -> bool {
    [COMMITS, STAGED_COMMITS].contains(&space) || EPOCH_SPACES.contains(&space.0) || space.0 >= ENTRY_SPACES
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(pub u64);

impl Epoch {
    pub fn of(at: Timestamp) -> Epoch {
        Epoch(at >> EPOCH_BITS)
    }

    /// The epoch whose commits a space holds.
    pub fn of_space(space: SpaceId) -> Option<Epoch> {
        (EPOCH_SPACES.contains(&space.0) && space.0.is_multiple_of(2))
            .then(|| Epoch((space.0 - EPOCH_SPACES.start) / 2))
    }

    pub fn commits(self) -> SpaceId {
        SpaceId(EPOCH_SPACES.start + 2 * self.0)
    }

    pub fn staged_commits(self) -> SpaceId {
        SpaceId(self.commits().0 + 1)
    }

    pub fn start(self) -> Timestamp {
        self.0 << EPOCH_BITS
    }

    /// The first timestamp after it.
    pub fn end(self) -> Timestamp {
        (self.0 + 1) << EPOCH_BITS
    }
}

/// Orders commits: by timestamp, and then by journal id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CommitKey {
    pub at: Timestamp,
    pub journal: u64,
}

impl CommitKey {
    pub fn encode(self) -> [u8; 16] {
        (u128::from(self.at) << 64 | u128::from(self.journal)).to_be_bytes()
    }

    pub fn decode(key: &[u8]) -> CommitKey {
        let (at, journal) = key.split_at(key.len().min(8));
        CommitKey { at: number(at), journal: number(journal) }
    }
}

pub(crate) fn number(key: &[u8]) -> u64 {
    key.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Stores one write of a commit.
#[inline]
pub(crate) fn install(changes: &mut Changes<'_>, at: Timestamp, write: Write<'_>) {
    let space = match write.space {
        COMMITS => Epoch::of(at).commits(),
        STAGED_COMMITS => Epoch::of(at).staged_commits(),
        space => return changes.put(space, write.key, at, write.value),
    };
    changes.put(space, &CommitKey { at, journal: number(write.key) }.encode(), at, write.value);
}
