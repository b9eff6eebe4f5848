//! The stored form of replaced versions, and reading it.
//!
//! History is only appended to, and expires from its front. A *node* holds some versions of one key:
//! `skips | chain`. Nodes are gathered in *frames*, each compressed: `stored length | length | LZ4`. Frames
//! run on through *pages*: `expiry: u64 | bytes that finish an earlier frame: u16 | frames`.
//!
//! Format 1 kept bare chains in its pages. They are still read, until they expire.

use std::ops::Bound;

use bytes::Bytes;
use redb::ReadableTable;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::base::Entries;
use super::chain::{Link, malformed, take_number};
use super::file::Raw;
use super::keys::Section;
use crate::{Result, Timestamp, varint};

/// A frame ends with the node that takes it to this size. Reading a version decompresses one frame.
pub(super) const FRAME_BYTES: u64 = 8 << 10;
pub(super) const PAGE_HEADER_BYTES: usize = 10;
/// The most that one reader keeps decompressed.
const MAX_CACHED_BYTES: usize = 4 << 20;
/// No LZ4 block stands for more than this many times its size.
const MAX_COMPRESSION: usize = 256;

/// The link to a node, in the `frame`th frame (from one) that begins in a page.
pub(super) fn link_to(page: u64, frame: u64, start: usize) -> Link {
    Link { page, offset: frame * FRAME_BYTES + start as u64 }
}

/// A node's shortcuts to older nodes of its key, nearest first.
///
/// Consecutive nodes are numbered, and node `n` points at `n - 1` and at each number left by clearing that
/// one's lowest bits in turn. So any of `n` nodes is reached in about `log n` steps, and a node's shortcuts
/// follow from its predecessor's alone. A node numbered zero has none.
#[derive(Default)]
pub(super) struct Skips {
    number: u64,
    /// The links, each with the earliest timestamp among the versions that it passes over.
    links: SmallVec<[(Timestamp, Link); 16]>,
}

impl Skips {
    /// Becomes the skips of a node placed in front of this one, which is at `link`.
    pub fn advance(&mut self, link: Link, earliest: Timestamp, horizon: Timestamp) {
        let outgrown = (self.number.trailing_zeros() as usize).min(self.links.len());
        self.links.drain(..outgrown);
        self.links.insert(0, (earliest, link));
        self.links.iter_mut().for_each(|(passed, _)| *passed = earliest.min(*passed));
        self.links.retain(|(passed, _)| *passed > horizon);
        self.number += 1;
    }

    /// The furthest node that a read at `at` can go to without missing its version.
    pub fn furthest(&self, at: Timestamp) -> Option<Link> {
        self.links.iter().rfind(|(passed, _)| at < *passed).map(|(_, link)| *link)
    }

    pub fn encode(&self, output: &mut Vec<u8>) {
        varint::put(output, self.number);
        if self.number > 0 {
            varint::put(output, self.links.len() as u64);
            for &(passed, Link { page, offset }) in &self.links {
                [passed, page, offset].into_iter().for_each(|number| varint::put(output, number));
            }
        }
    }

    fn decode(input: &mut &[u8]) -> Result<Skips> {
        let mut skips = Skips { number: take_number(input)?, links: SmallVec::new() };
        let count = if skips.number > 0 { take_number(input)? } else { 0 };
        for _ in 0..count {
            let passed = take_number(input)?;
            skips.links.push((passed, Link { page: take_number(input)?, offset: take_number(input)? }));
        }
        Ok(skips)
    }
}

/// Reads nodes. It keeps their frames, since rows that are neighbours also have neighbouring nodes.
#[derive(Default)]
pub(super) struct Nodes {
    frames: FxHashMap<(u64, u64), Bytes>,
    cached_bytes: usize,
    #[cfg(test)]
    pub visited: usize,
}

impl Nodes {
    /// A node's skips, and the bytes with which its chain begins.
    pub fn read<T: ReadableTable<Raw, Raw>>(
        &mut self,
        entries: &Entries<'_, T>,
        link: Link,
    ) -> Result<(Skips, Bytes)> {
        #[cfg(test)]
        {
            self.visited += 1;
        }
        let (number, start) = (link.offset / FRAME_BYTES, (link.offset % FRAME_BYTES) as usize);
        let frame = match self.frames.get(&(link.page, number)) {
            Some(frame) => frame.clone(),
            None => self.keep((link.page, number), load_frame(entries, link.page, number)?.into()),
        };
        let mut node = frame.get(start..).ok_or_else(malformed)?;
        let skips = if number == 0 { Skips::default() } else { Skips::decode(&mut node)? };
        Ok((skips, frame.slice_ref(node)))
    }

    fn keep(&mut self, place: (u64, u64), frame: Bytes) -> Bytes {
        if self.cached_bytes + frame.len() > MAX_CACHED_BYTES {
            self.frames.clear();
            self.cached_bytes = 0;
        }
        self.cached_bytes += frame.len();
        self.frames.insert(place, frame.clone());
        frame
    }
}

/// The end of an earlier frame with which a page begins, and what follows it.
fn split_page(page: &[u8]) -> Result<(&[u8], &[u8])> {
    let (&[.., low, high], body) = page.split_first_chunk::<PAGE_HEADER_BYTES>().ok_or_else(malformed)?;
    body.split_at_checked(u16::from_le_bytes([low, high]).into()).ok_or_else(malformed)
}

/// Frame zero is the whole of a page of format 1.
fn load_frame<T: ReadableTable<Raw, Raw>>(
    entries: &Entries<'_, T>,
    page: u64,
    number: u64,
) -> Result<Vec<u8>> {
    let key = Section::History.key(page, &[]);
    let first = entries.get(&key)?.ok_or_else(malformed)?;
    if number == 0 {
        return Ok(first.value().to_vec());
    }
    let mut rest = split_page(first.value())?.1;
    let (mut stored_length, mut length) = (0, 0);
    for _ in 0..number {
        rest = rest.get(stored_length..).ok_or_else(malformed)?;
        (stored_length, length) = (take_number(&mut rest)? as usize, take_number(&mut rest)? as usize);
    }
    let mut stored = rest[..stored_length.min(rest.len())].to_vec();
    if stored.len() < stored_length {
        let mut following = entries.cursor(Bound::Excluded(&key))?;
        while stored.len() < stored_length {
            let (_, page) = entries.file.check(following.next())?.ok_or_else(malformed)?;
            stored.extend_from_slice(split_page(page.value())?.0);
        }
    }
    if length > stored.len() * MAX_COMPRESSION {
        return Err(malformed());
    }
    lz4_flex::block::decompress(&stored, length).map_err(|_| malformed())
}
