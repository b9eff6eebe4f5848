//! Appends displaced versions to [history](crate::store::history).
//!
//! A page's expiry is the newest timestamp among the versions that displaced its contents. Once the
//! horizon reaches it, every reader stops before following a link into the page.

use super::Rewrite;
use crate::store::base::Entries;
use crate::store::block::CAPACITY;
use crate::store::chain::{self, Link, Stamp, Version};
use crate::store::history::{FRAME_BYTES, Nodes, PAGE_HEADER_BYTES, Skips, link_to};
use crate::store::keys::Section;
use crate::{Result, Timestamp, varint};

/// A node takes no more versions once it has this much, which bounds the search within it.
const NODE_BYTES: usize = 4 << 10;
/// About what a version's flags, stamp and length take.
const VERSION_BYTES: usize = 10;
/// Skips cost a read of the key's previous node, so a key gets them only with this many new versions.
const HOT_VERSIONS: usize = 8;
/// A frame begins only where its two lengths fit.
const FRAME_HEADER_BYTES: usize = 20;

#[derive(Default)]
pub(super) struct HistoryWriter {
    page: Option<Page>,
    /// The nodes of the open frame, which will begin at the end of `page`.
    frame: Vec<u8>,
    frame_expiry: Timestamp,
    /// The first page of this commit. Only earlier ones are certain to be readable yet.
    first_page: Option<u64>,
    earlier: Nodes,
}

struct Page {
    serial: u64,
    expiry: Timestamp,
    /// How many frames begin here.
    frames: u64,
    bytes: Vec<u8>,
}

impl Rewrite<'_, '_> {
    /// Stores `versions` (newest first) in front of `link`, and returns the link to them.
    pub(super) fn push_history(
        &mut self,
        mut versions: &[Version<'_>],
        mut link: Option<Link>,
        expiry: Timestamp,
    ) -> Result<Option<Link>> {
        let is_hot = versions.len() >= HOT_VERSIONS;
        let mut skips = match link {
            Some(link) if is_hot && self.history.first_page.is_none_or(|first| link.page < first) => {
                self.history.earlier.read(&Entries { table: &*self.table, file: self.file }, link)?.0
            }
            _ => Skips::default(),
        };
        while !versions.is_empty() {
            let mut size = 0;
            let taken = versions.iter().rev().take_while(|version| {
                let has_room = size < NODE_BYTES;
                size += VERSION_BYTES + version.value.map_or(0, <[u8]>::len);
                has_room
            });
            let (newer, node) = versions.split_at(versions.len() - taken.count());
            if let Some(link) = link.filter(|_| is_hot) {
                skips.advance(link, earliest(node), self.summary.horizon);
            }
            (versions, link) = (newer, Some(self.push_node(&skips, node, link, expiry)?));
        }
        Ok(link)
    }

    fn push_node(
        &mut self,
        skips: &Skips,
        versions: &[Version<'_>],
        older: Option<Link>,
        expiry: Timestamp,
    ) -> Result<Link> {
        let start = self.history.frame.len();
        let page = self.open_page();
        let link = link_to(page.serial, page.frames + 1, start);
        let history = &mut self.history;
        skips.encode(&mut history.frame);
        chain::encode(&mut history.frame, versions.iter().copied(), older);
        history.frame_expiry = history.frame_expiry.max(expiry);
        if history.frame.len() as u64 >= FRAME_BYTES {
            self.close_frame()?;
        }
        Ok(link)
    }

    fn open_page(&mut self) -> &mut Page {
        self.history.page.get_or_insert_with(|| {
            let (serial, mut bytes) = (self.summary.serial(), Vec::with_capacity(CAPACITY));
            self.history.first_page.get_or_insert(serial);
            bytes.resize(PAGE_HEADER_BYTES, 0);
            Page { serial, expiry: 0, frames: 0, bytes }
        })
    }

    fn close_frame(&mut self) -> Result<()> {
        let (compressed, length) = (lz4_flex::block::compress(&self.history.frame), self.history.frame.len());
        let expiry = std::mem::take(&mut self.history.frame_expiry);
        self.history.frame.clear();
        let page = self.open_page();
        page.frames += 1;
        varint::put(&mut page.bytes, compressed.len() as u64);
        varint::put(&mut page.bytes, length as u64);
        let mut rest = &compressed[..];
        while !rest.is_empty() {
            let page = self.open_page();
            let (piece, later) = rest.split_at(rest.len().min(CAPACITY - page.bytes.len()));
            if page.frames == 0 {
                page.bytes[size_of::<Timestamp>()..].copy_from_slice(&(piece.len() as u16).to_le_bytes());
            }
            page.bytes.extend_from_slice(piece);
            (page.expiry, rest) = (page.expiry.max(expiry), later);
            if page.bytes.len() + FRAME_HEADER_BYTES >= CAPACITY {
                self.close_page()?;
            }
        }
        Ok(())
    }

    fn close_page(&mut self) -> Result<()> {
        let Some(mut page) = self.history.page.take() else { return Ok(()) };
        page.bytes[..size_of::<Timestamp>()].copy_from_slice(&page.expiry.to_le_bytes());
        self.insert(&Section::History.key(page.serial, &[]), &page.bytes)
    }

    pub(super) fn close_history(&mut self) -> Result<()> {
        if !self.history.frame.is_empty() {
            self.close_frame()?;
        }
        self.close_page()
    }
}

/// The earliest timestamp among these versions. History holds only committed ones.
fn earliest(versions: &[Version<'_>]) -> Timestamp {
    let timestamps = versions.iter().map(|version| match version.stamp {
        Stamp::Committed(timestamp) => timestamp,
        Stamp::Staged(_) => 0,
    });
    timestamps.min().unwrap_or(0)
}
