//! The keys of the rows file's table. The first byte says what an entry is; numbers are big-endian.

use smallvec::SmallVec;

use crate::SpaceId;

pub(super) type EntryKey = SmallVec<[u8; 64]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub(super) enum Section {
    /// The `Summary`, and then its `Remains`.
    Summary = 0,
    /// State entries, by their keys.
    State = 1,
    /// Like `TombstoneChores`, for the deleted rows that format 1 left among `Blocks`.
    DeletionChores = 2,
    /// Chores, by batch and a serial number.
    BatchChores = 3,
    /// Blocks of rows, by space and the last key they hold.
    Blocks = 4,
    /// Pages of older versions, by serial number.
    History = 5,
    /// Blocks of deleted rows, by space and the last key they hold.
    Tombstones = 6,
    /// Chores, by the timestamp at which they fall due and a serial number.
    TombstoneChores = 7,
    /// The dropped spaces that still have blocks, by space.
    Dropped = 8,
    /// Empty entries, by the timestamp of a drop and its space.
    DropChores = 9,
    /// The pages of blobs, by space, id and number.
    Blobs = 10,
    /// Empty entries, by the timestamp at which a blob is no longer needed and the prefix of its keys.
    BlobChores = 11,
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

/// One space's blocks: those of its rows, or those of its tombstones.
#[derive(Clone, Copy)]
pub(super) struct Shelf {
    pub section: Section,
    pub space: SpaceId,
}

impl Shelf {
    pub fn rows(space: SpaceId) -> Shelf {
        Shelf { section: Section::Blocks, space }
    }

    pub fn tombstones(space: SpaceId) -> Shelf {
        Shelf { section: Section::Tombstones, space }
    }

    /// The shelf of the entry with this key, if that is a block.
    pub fn of(key: &[u8]) -> Option<Shelf> {
        let within = |section: Section| Some(Shelf { section, space: SpaceId(section.split(key)?.0) });
        within(Section::Blocks).or_else(|| within(Section::Tombstones))
    }

    pub fn key(self, last_key: &[u8]) -> EntryKey {
        self.section.key(self.space.0, last_key)
    }

    pub fn holds(self, key: &[u8]) -> bool {
        self.section.split(key).is_some_and(|(number, _)| number == self.space.0)
    }

    /// A key above every block here and at or below those of the next space.
    pub fn end(self) -> EntryKey {
        match self.space.0.checked_add(1) {
            Some(next) => self.section.key(next, &[]),
            None => EntryKey::from_slice(&[self.section as u8 + 1]),
        }
    }
}

pub(super) fn block_key(space: SpaceId, last_key: &[u8]) -> EntryKey {
    Shelf::rows(space).key(last_key)
}

pub(super) fn is_block_of(space: SpaceId, key: &[u8]) -> bool {
    Shelf::rows(space).holds(key)
}

pub(super) fn after_blocks(space: SpaceId) -> EntryKey {
    Shelf::rows(space).end()
}

pub(super) fn blob_prefix(space: SpaceId, id: u64) -> EntryKey {
    Section::Blobs.key(space.0, &id.to_be_bytes())
}

pub(super) const REMAINS_KEY: [u8; 2] = [Section::Summary as u8, 1];
