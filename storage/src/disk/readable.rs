//! As much of a file as its device can still read.

use bytes::Bytes;

use super::{File, PAGE_BYTES};
use crate::{Error, Result};

pub(crate) struct Readable {
    /// The whole file, with zeros in the holes.
    pub bytes: Bytes,
    /// Where each page that cannot be read begins, in order.
    holes: Vec<usize>,
}

impl Readable {
    pub fn of(file: &dyn File) -> Result<Readable> {
        match file.read_all() {
            Err(Error::Corrupt(_)) => {}
            whole => return Ok(Readable { bytes: whole?.into(), holes: Vec::new() }),
        }
        let (mut bytes, mut holes) = (vec![0; file.size()? as usize], Vec::new());
        for (start, page) in (0..).step_by(PAGE_BYTES).zip(bytes.chunks_mut(PAGE_BYTES)) {
            match file.read_at(start as u64, page) {
                Err(Error::Corrupt(_)) => {
                    page.fill(0);
                    holes.push(start);
                }
                read => read?,
            }
        }
        Ok(Readable { bytes: bytes.into(), holes })
    }

    /// The bytes from `offset` to the next hole, or to the end.
    pub fn run_from(&self, offset: usize) -> &[u8] {
        let hole = self.holes.iter().find(|hole| offset < *hole + PAGE_BYTES);
        self.bytes.get(offset..hole.map_or(self.bytes.len(), |hole| *hole)).unwrap_or_default()
    }

    pub fn has_hole_from(&self, offset: usize) -> bool {
        self.holes.last().is_some_and(|hole| offset < hole + PAGE_BYTES)
    }
}
