//! Writes groups of records to the open segment.

use super::Record;
use super::segment::{FRAME_BYTES, Frame, Segment};
use crate::{Error, Result};

/// Records are gathered into writes of about this size; larger ones are written directly.
const BUFFER_BYTES: usize = 256 << 10;
const MIN_ZERO_FILL_BYTES: u64 = 4 << 10;
const MAX_ZERO_FILL_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Writer {
    buffer: Vec<u8>,
    /// How far the open segment has been written, with records or zeros.
    filled: u64,
    /// Whether a write that found the disk full may have left frames after the last synced record.
    pub has_leftovers: bool,
}

impl Writer {
    /// Durably writes `records`, which follow the last synced one, at `offset`.
    pub fn write(&mut self, segment: &Segment, offset: u64, records: &[Record]) -> Result<()> {
        let Some(first) = records.first() else { return Ok(()) };
        let synced = first.position.index - 1;
        let mut end = offset;
        self.buffer.clear();
        self.has_leftovers = true;
        for record in records {
            let frame = segment.encode(end + self.buffer.len() as u64, &Frame::of(record, synced));
            self.buffer.extend_from_slice(&frame);
            if self.buffer.len() + record.payload.len() <= BUFFER_BYTES {
                self.buffer.extend_from_slice(&record.payload);
                continue;
            }
            for piece in [&self.buffer[..], &record.payload[..]] {
                segment.file.write_at(end, piece)?;
                end += piece.len() as u64;
            }
            self.buffer.clear();
        }
        segment.file.write_at(end, &self.buffer)?;
        end += self.buffer.len() as u64;
        // Beside a large group the metadata write is negligible, and zeros would double the traffic.
        if end - offset < BUFFER_BYTES as u64 {
            optional(self.zero_fill(segment, end))?;
        }
        segment.file.sync()?;
        self.has_leftovers = false;
        mark(segment, end, synced + records.len() as u64)
    }

    /// Allocates ahead of `end`, so that later syncs write no file metadata. Doubling keeps a tiny log tiny.
    fn zero_fill(&mut self, segment: &Segment, end: u64) -> Result<()> {
        if end + FRAME_BYTES as u64 > self.filled {
            let ahead = end.clamp(MIN_ZERO_FILL_BYTES, MAX_ZERO_FILL_BYTES);
            segment.file.write_at(end, &vec![0; ahead as usize])?;
            self.filled = end + ahead;
        }
        Ok(())
    }

    /// Makes `segment` the open one and durably ends it at `offset`, after record `index`. The sync comes
    /// before any new write, so that no later crash can mix old frames with new ones.
    pub fn resume(&mut self, segment: &Segment, offset: u64, index: u64) -> Result<()> {
        segment.file.set_size(offset)?;
        segment.file.sync()?;
        (self.filled, self.has_leftovers) = (offset, false);
        mark(segment, offset, index)
    }

    pub fn start_segment(&mut self) {
        self.filled = 0;
    }
}

fn mark(segment: &Segment, offset: u64, synced: u64) -> Result<()> {
    optional(segment.file.write_at(offset, &segment.encode(offset, &Frame::mark(synced))))
}

/// For writes that the log can do without when the disk is full.
fn optional(written: Result<()>) -> Result<()> {
    match written {
        Err(Error::Full) => Ok(()),
        other => other,
    }
}
