//! One file of the log: a header, then a frame for each record.
//!
//! Every frame names the first record that was not yet durable when it was written, and each sync is
//! followed by a *mark*, a frame without a record that the next write replaces. An unreadable record is
//! therefore damage if a later frame vouches for it, and a torn write otherwise.

use std::sync::Arc;

use super::{Position, Record};
use crate::{Disk, Error, File, Result, envelope};

const FORMAT_VERSION: u32 = 1;
const NAME_PREFIX: &str = "log-";
const DRAFT_NAME: &str = "log.new";
/// The header's size, which is the same in every format version, so that a newer one is recognised.
pub(super) const HEADER_BYTES: u64 = 32;
pub(super) const FRAME_BYTES: usize = 32;
/// The payload length that identifies a mark.
const MARK: u32 = u32::MAX;

pub(super) struct Segment {
    pub file: Arc<dyn File>,
    pub number: u64,
    /// Rises when the log is reset, which voids all earlier segments at once.
    pub generation: u64,
    /// The position before this segment's first record.
    pub base: Position,
}

/// The fixed part of a frame; the payload follows it.
pub(super) struct Frame {
    pub position: Position,
    length: u32,
    payload_checksum: u32,
    /// How many of the records just before this one were written in the same sync.
    unsynced_before: u32,
}

impl Frame {
    pub fn of(record: &Record, synced: u64) -> Frame {
        Frame {
            position: record.position,
            length: record.payload.len() as u32,
            payload_checksum: crc32fast::hash(&record.payload),
            unsynced_before: u32::try_from(record.position.index - synced - 1).unwrap_or(u32::MAX),
        }
    }

    pub fn mark(synced: u64) -> Frame {
        let position = Position { view: 0, index: synced + 1 };
        Frame { position, length: MARK, payload_checksum: 0, unsynced_before: 0 }
    }
}

impl Segment {
    /// The numbers of the segments in the folder, oldest first.
    pub fn list(disk: &dyn Disk) -> Result<Vec<u64>> {
        let number = |name: &String| u64::from_str_radix(name.strip_prefix(NAME_PREFIX)?, 16).ok();
        Ok(disk.list()?.iter().filter_map(number).collect())
    }

    pub fn name(number: u64) -> String {
        format!("{NAME_PREFIX}{number:016x}")
    }

    /// Creates an empty segment, atomically and durably.
    pub fn create(disk: &dyn Disk, number: u64, generation: u64, base: Position) -> Result<Segment> {
        Self::create_with(disk, number, generation, base, |_| Ok(()))
    }

    /// Like [`Self::create`], but the segment appears with all that `fill` has written and synced.
    pub fn create_with(
        disk: &dyn Disk,
        number: u64,
        generation: u64,
        base: Position,
        fill: impl FnOnce(&Segment) -> Result<()>,
    ) -> Result<Segment> {
        let segment = Segment { file: disk.create(DRAFT_NAME)?, number, generation, base };
        segment.write_header()?;
        fill(&segment)?;
        disk.rename(DRAFT_NAME, &Self::name(number))?;
        disk.sync()?;
        Ok(segment)
    }

    pub fn write_header(&self) -> Result<()> {
        let header = [self.generation, self.base.view, self.base.index].map(u64::to_le_bytes);
        self.file.write_at(0, &envelope::seal(FORMAT_VERSION, &header))?;
        self.file.sync()
    }

    /// Whether the header can be read and is wrong. One that cannot be read is lost with the records beside it.
    pub fn has_garbled_header(&self) -> Result<bool> {
        let mut sealed = [0; HEADER_BYTES as usize];
        match self.file.read_at(0, &mut sealed) {
            Err(Error::Corrupt(_)) => Ok(false),
            read => read.map(|()| !envelope::is_intact(&sealed)),
        }
    }

    pub fn open(disk: &dyn Disk, number: u64) -> Result<Segment> {
        let name = Self::name(number);
        let file = disk.open(&name)?.ok_or_else(|| Error::Io(format!("{name} has vanished")))?;
        let mut sealed = [0; HEADER_BYTES as usize];
        file.read_at(0, &mut sealed)?;
        let header: [[u8; 8]; 3] = envelope::open(&name, FORMAT_VERSION, &sealed)?;
        let [generation, view, index] = header.map(u64::from_le_bytes);
        Ok(Segment { file, number, generation, base: Position { view, index } })
    }

    /// Durable on return, so that a series of removals cannot leave a gap.
    pub fn remove(disk: &dyn Disk, number: u64) -> Result<()> {
        disk.remove(&Self::name(number))?;
        disk.sync()
    }

    /// Encodes a frame that is valid only at `offset` of this segment.
    pub fn encode(&self, offset: u64, frame: &Frame) -> [u8; FRAME_BYTES] {
        let mut bytes = [0; FRAME_BYTES];
        bytes[4..8].copy_from_slice(&frame.length.to_le_bytes());
        bytes[8..12].copy_from_slice(&frame.payload_checksum.to_le_bytes());
        bytes[12..16].copy_from_slice(&frame.unsynced_before.to_le_bytes());
        bytes[16..24].copy_from_slice(&frame.position.view.to_le_bytes());
        bytes[24..].copy_from_slice(&frame.position.index.to_le_bytes());
        let checksum = self.frame_checksum(offset, &bytes);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    fn frame_checksum(&self, offset: u64, frame: &[u8; FRAME_BYTES]) -> u32 {
        let mut hasher =
            crc32fast::Hasher::new_with_initial(offset as u32 ^ (self.number as u32).reverse_bits());
        hasher.update(&frame[4..]);
        hasher.finalize()
    }

    fn decode(&self, offset: u64, bytes: &[u8]) -> Option<Frame> {
        let bytes = bytes.first_chunk::<FRAME_BYTES>()?;
        let (words, longs) = (bytes.as_chunks::<4>().0, bytes.as_chunks::<8>().0);
        let position = Position { view: u64::from_le_bytes(longs[2]), index: u64::from_le_bytes(longs[3]) };
        let intact =
            position.index != 0 && u32::from_le_bytes(words[0]) == self.frame_checksum(offset, bytes);
        intact.then(|| Frame {
            position,
            length: u32::from_le_bytes(words[1]),
            payload_checksum: u32::from_le_bytes(words[2]),
            unsynced_before: u32::from_le_bytes(words[3]),
        })
    }

    /// Parses record `index` from `bytes`, which were read at `offset`, if it is there and intact.
    pub fn parse<'a>(&self, offset: u64, bytes: &'a [u8], index: u64) -> Option<(Position, &'a [u8])> {
        let frame = self.decode(offset, bytes)?;
        if frame.length == MARK || frame.position.index != index {
            return None;
        }
        let payload = bytes[FRAME_BYTES..].get(..frame.length as usize)?;
        (crc32fast::hash(payload) == frame.payload_checksum).then_some((frame.position, payload))
    }

    /// Whether `bytes`, which were read at `offset`, begin with the mark that stands in place of record `index`.
    pub fn is_mark(&self, offset: u64, bytes: &[u8], index: u64) -> bool {
        self.decode(offset, bytes).is_some_and(|frame| frame.length == MARK && frame.position.index == index)
    }

    /// How many earlier records shared a sync with the one that `bytes`, which were read at `offset`, begin with.
    pub fn unsynced_before(&self, offset: u64, bytes: &[u8]) -> u64 {
        self.decode(offset, bytes).map_or(0, |frame| frame.unsynced_before.into())
    }

    /// Where in the segment's contents the frame of record `index` is, or the mark that stands in its place.
    pub fn find(&self, contents: &[u8], index: u64) -> Option<usize> {
        let is_wanted = |frame: Frame| frame.position.index == index;
        (0..contents.len()).find(|&at| self.decode(at as u64, &contents[at..]).is_some_and(is_wanted))
    }

    /// Whether any frame in `bytes`, which were read at `offset`, shows that record `index` was durable.
    pub fn vouches_for(&self, offset: u64, bytes: &[u8], index: u64) -> bool {
        let written = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        (0..written)
            .filter_map(|at| self.decode(offset + at as u64, &bytes[at..]))
            .any(|frame| frame.position.index.saturating_sub(frame.unsynced_before.into()) > index)
    }

    pub fn damaged(&self, index: u64) -> Error {
        Error::Corrupt(format!("record {index} in {} is unreadable", Self::name(self.number)))
    }
}
