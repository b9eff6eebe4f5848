//! Verifying the log's files while it runs, and closing a segment early so that it can be trimmed.

use super::segment::Segment;
use super::{Log, Position, without_retry};
use crate::Result;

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
            if !segment.has_its_header()? {
                let _writer = self.writer.lock();
                self.change_files(|| segment.write_header())?;
                mended.push(Segment::name(segment.number));
            }
        }
        Ok(mended)
    }

    /// Closes the segment that holds the synced record `index`, if that is the open one.
    pub fn close_segment_of(&self, index: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        let state = self.state.lock();
        let (open, synced) = (state.last_segment().clone(), state.synced);
        if index <= open.base.index || index > synced {
            return Ok(());
        }
        let base = Position { view: state.view_at(synced).expect("in the log"), index: synced };
        let end = state.offset_after(&open, synced);
        drop(state);
        self.change_files(|| {
            // A sync that found the disk full may have left frames after the end.
            writer.resume(&open, end, synced).map_err(without_retry)?;
            self.begin_segment(&mut writer, &open, base).map(drop)
        })
    }
}
