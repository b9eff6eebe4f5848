//! Verifying the log's files while it runs, and closing a segment early so that it can be trimmed.

use std::sync::Arc;

use super::segment::Segment;
use super::writer::Writer;
use super::{Log, Position, without_retry};
use crate::disk::PAGE_BYTES;
use crate::{Error, Result};

impl Log {
    /// Reads some synced records after `index` from the disk. Returns the last one's index, or `None` at the end.
    pub fn verify_after(&self, index: u64, max_bytes: usize) -> Result<Option<u64>> {
        let _no_rewind = self.rewinding.read();
        let state = self.state.lock();
        let first = index.max(state.base().index) + 1;
        if first > state.synced {
            return Ok(None);
        }
        Ok(Self::read_from_disk(state, first, max_bytes)?.last().map(|record| record.position.index))
    }

    /// Writes again the segment headers that are damaged, and returns the names of their files.
    pub fn mend_headers(&self) -> Result<Vec<String>> {
        let segments = self.state.lock().segments.clone();
        let mut mended = Vec::new();
        for segment in segments {
            if segment.has_garbled_header()? {
                let _writer = self.writer.lock();
                self.change_files(|| segment.write_header())?;
                mended.push(Segment::name(segment.number));
            }
        }
        Ok(mended)
    }

    /// Moves on to a new file if a page where the next records would go cannot be read, since a write to a part
    /// of it would fail. Returns the name of the damaged file.
    pub fn leave_unreadable_end(&self) -> Result<Option<String>> {
        let mut writer = self.writer.lock();
        let state = self.state.lock();
        let (open, synced) = (state.last_segment().clone(), state.synced);
        let start = state.offset_after(&open, synced) / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        drop(state);
        let mut end = vec![0; open.file.size()?.saturating_sub(start) as usize];
        match open.file.read_at(start, &mut end) {
            Err(Error::Corrupt(_)) => {}
            read => return read.map(|()| None),
        }
        if synced > open.base.index {
            self.close_open_segment(&mut writer)?;
        } else {
            let renew = || Segment::create(&*self.disk, open.number, open.generation, open.base);
            let renewed = Arc::new(self.change_files(renew)?);
            writer.start_segment();
            *self.state.lock().segments.back_mut().expect("the log has a segment") = renewed;
        }
        Ok(Some(Segment::name(open.number)))
    }

    /// Closes the segment that holds the synced record `index`, if that is the open one.
    pub fn close_segment_of(&self, index: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        let state = self.state.lock();
        let is_open = index > state.last_segment().base.index && index <= state.synced;
        drop(state);
        if is_open { self.close_open_segment(&mut writer) } else { Ok(()) }
    }

    fn close_open_segment(&self, writer: &mut Writer) -> Result<()> {
        let state = self.state.lock();
        let (open, synced) = (state.last_segment().clone(), state.synced);
        let base = Position { view: state.view_at(synced).expect("in the log"), index: synced };
        let end = state.offset_after(&open, synced);
        drop(state);
        self.change_files(|| {
            // The segment is otherwise left alone, since its last page may be one that cannot be read.
            if writer.has_leftovers {
                writer.resume(&open, end, synced).map_err(without_retry)?;
            }
            self.begin_segment(writer, &open, base).map(drop)
        })
    }
}
