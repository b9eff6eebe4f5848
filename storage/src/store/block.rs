//! Sorted rows packed to fit one redb page: `rows | offset of each: u16 | count: u16`.
//!
//! A row is its key and its chain of versions. A row too large for a page has a block to itself.

use std::ops::{Bound, Range};

use super::chain::{Chain, malformed, take_bytes};
use super::file::PAGE_BYTES;
use super::keys::{PREFIX_BYTES, Shelf};
use crate::{Error, Result};

/// What a page holds besides redb's own bookkeeping and our key prefix.
pub(super) const CAPACITY: usize = PAGE_BYTES - 32;
/// New blocks leave room for their rows to gain history links without splitting.
pub(super) const FILL: usize = CAPACITY * 15 / 16;

#[derive(Clone, Copy, Default)]
pub(super) struct Block<'a> {
    rows: &'a [u8],
    offsets: &'a [[u8; 2]],
}

#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub key: &'a [u8],
    pub chain: Chain<'a>,
    pub encoded: &'a [u8],
}

impl<'a> Row<'a> {
    #[inline]
    pub fn parse(encoded: &'a [u8]) -> Result<Row<'a>> {
        let mut rest = encoded;
        let key = take_bytes(&mut rest)?;
        Ok(Row { key, chain: Chain::new(rest), encoded })
    }
}

impl<'a> Block<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Block<'a>> {
        let (rest, count) = bytes.split_last_chunk().ok_or_else(malformed)?;
        let rows_end = rest.len().checked_sub(2 * usize::from(u16::from_le_bytes(*count)));
        let (rows, offsets) = rest.split_at(rows_end.ok_or_else(malformed)?);
        Ok(Block { rows, offsets: offsets.as_chunks().0 })
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    #[inline]
    pub fn row(&self, slot: usize) -> Result<Row<'a>> {
        let start =
            |slot: usize| self.offsets.get(slot).map_or(self.rows.len(), |at| u16::from_le_bytes(*at).into());
        Row::parse(self.rows.get(start(slot)..start(slot + 1)).ok_or_else(malformed)?)
    }

    pub fn find(&self, key: &[u8]) -> Result<Option<Row<'a>>> {
        let slot = self.count_while(|candidate| candidate < key)?;
        if slot == self.len() {
            return Ok(None);
        }
        Ok(Some(self.row(slot)?).filter(|row| row.key == key))
    }

    /// Whether the keys rise strictly, from above `floor` if there is one.
    pub fn rises_from(&self, floor: Option<&[u8]>) -> Result<bool> {
        let mut previous = floor;
        for slot in 0..self.len() {
            let key = self.row(slot)?.key;
            if previous.replace(key).is_some_and(|previous| previous >= key) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The slots of the rows within the bounds.
    pub fn slots(&self, lower: Bound<&[u8]>, upper: Bound<&[u8]>) -> Result<Range<usize>> {
        let start = match lower {
            Bound::Included(bound) => self.count_while(|key| key < bound)?,
            Bound::Excluded(bound) => self.count_while(|key| key <= bound)?,
            Bound::Unbounded => 0,
        };
        let end = match upper {
            Bound::Included(bound) => self.count_while(|key| key <= bound)?,
            Bound::Excluded(bound) => self.count_while(|key| key < bound)?,
            Bound::Unbounded => self.len(),
        };
        Ok(start..end)
    }

    fn count_while(&self, is_before: impl Fn(&[u8]) -> bool) -> Result<usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.row(middle)?.key) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }
}

/// Whether an entry is in order, given the key of the entry before it. Only a block can fail to be.
pub(super) fn is_in_order(previous: &[u8], key: &[u8], value: &[u8]) -> Result<bool> {
    let Some(shelf) = Shelf::of(key) else { return Ok(true) };
    Block::parse(value)?.rises_from(shelf.holds(previous).then(|| &previous[PREFIX_BYTES..]))
}

#[cold]
pub(super) fn out_of_order() -> Error {
    Error::Corrupt("the rows file has a block whose keys are out of order".into())
}

/// Gathers rows in key order and cuts them into blocks.
#[derive(Default)]
pub(super) struct Packer {
    rows: Vec<u8>,
    /// Where each row ends, and the length of its key.
    ends: Vec<(usize, usize)>,
    block: Vec<u8>,
}

impl Packer {
    /// Adds the row that `encode` appends.
    pub fn push(&mut self, key: &[u8], encode: impl FnOnce(&mut Vec<u8>)) {
        encode(&mut self.rows);
        self.ends.push((self.rows.len(), key.len()));
    }

    /// What the waiting rows would take of a page as one block.
    pub fn size(&self) -> usize {
        self.size_of_first(self.ends.len())
    }

    fn size_of_first(&self, count: usize) -> usize {
        // The last key counts twice, as it is also the block's key.
        self.ends[..count].last().map_or(0, |(end, key_length)| end + key_length + 2 * count + 2)
    }

    /// Takes the leading rows that fit in `size`, at least one, and returns their block.
    pub fn cut(&mut self, size: usize) -> &[u8] {
        let count = (2..=self.ends.len()).take_while(|&count| self.size_of_first(count) <= size).count() + 1;
        let cut = self.ends[count - 1].0;
        self.block.clear();
        self.block.extend_from_slice(&self.rows[..cut]);
        self.rows.drain(..cut);
        let mut start = 0;
        for (end, _) in self.ends.drain(..count) {
            self.block.extend_from_slice(&(start as u16).to_le_bytes());
            start = end;
        }
        self.block.extend_from_slice(&(count as u16).to_le_bytes());
        self.ends.iter_mut().for_each(|(end, _)| *end -= cut);
        &self.block
    }
}
