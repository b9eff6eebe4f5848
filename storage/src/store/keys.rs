//! The keys of the rows file's table. The first byte says what an entry is; numbers are big-endian.

use smallvec::SmallVec;

use crate::SpaceId;

pub(super) type EntryKey = SmallVec<[u8; 64]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub(super) enum Section {
    /// One entry: the `Summary`.
    Summary = 0,
    /// By state key.
    State = 1,
    /// Chores, by the timestamp at which they fall due and a serial number.
    DeletionChores = 2,
    /// Chores, by batch and a serial number.
    BatchChores = 3,
    /// Blocks of rows, by space and the last key they hold.
    Blocks = 4,
    /// Blocks of older versions, by serial number.
    History = 5,
}

/// The length of a section byte and a number.
pub(super) const PREFIX_BYTES: usize = 9;

impl Section {
    pub fn prefix(self) -> [u8; 1] {
        [self as u8]
    }

    pub fn key(self, number: u64, rest: &[u8]) -> EntryKey {
        let mut key = EntryKey::from_slice(&self.prefix());
        key.extend_from_slice(&number.to_be_bytes());
        key.extend_from_slice(rest);
        key
    }

    /// The inverse of [`Self::key`], or `None` for a key of another section.
    pub fn split(self, key: &[u8]) -> Option<(u64, &[u8])> {
        let (number, rest) = key.strip_prefix(&self.prefix())?.split_first_chunk()?;
        Some((u64::from_be_bytes(*number), rest))
    }
}

pub(super) fn block_key(space: SpaceId, last_key: &[u8]) -> EntryKey {
    Section::Blocks.key(space.0, last_key)
}

pub(super) fn is_block_of(space: SpaceId, key: &[u8]) -> bool {
    Section::Blocks.split(key).is_some_and(|(number, _)| number == space.0)
}

/// A key above every block of `space` and at or below those of the next.
pub(super) fn after_blocks(space: SpaceId) -> EntryKey {
    match space.0.checked_add(1) {
        Some(next) => Section::Blocks.key(next, &[]),
        None => EntryKey::from_slice(&Section::History.prefix()),
    }
}
