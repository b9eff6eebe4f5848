//! A few megabytes of keys and values.
//!
//! A chunk's body is the length of its entries (32 bits, little-endian) and then those entries as one LZ4
//! block. An entry is four LEB128 numbers, a key and a value. The numbers are its space, or zero for that of
//! the entry before; its commit timestamp, or zero in a base; the key's length; and the value's length plus
//! one, or zero for a deletion.

use bytes::Bytes;
use quorate_values::encoding::write_varint;
use serde::{Deserialize, Serialize};

use crate::{Result, Timestamp, damaged, envelope};

/// The sizes of the entries between which a chunk ends. Its last entry may take it further.
const MIN_BYTES: usize = 1 << 20;
const MAX_BYTES: usize = 3 << 20;
/// No LZ4 block expands by more than this.
const MAX_EXPANSION: usize = 255;
/// Room for the largest row that a store takes, after a full chunk.
pub const MAX_UNPACKED_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub space: u64,
    pub at: Timestamp,
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
}

/// A finished chunk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packed {
    pub file: Bytes,
    pub entries: u64,
}

#[derive(Default)]
pub struct Builder {
    bytes: Vec<u8>,
    space: u64,
    entries: u64,
}

impl Builder {
    #[inline]
    pub fn push(&mut self, Entry { space, at, key, value }: Entry<'_>) {
        let value_length = value.map_or(0, |value| value.len() as u64 + 1);
        for number in [if space == self.space { 0 } else { space }, at, key.len() as u64, value_length] {
            write_varint(number, &mut self.bytes);
        }
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
        (self.space, self.entries) = (space, self.entries + 1);
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= MAX_BYTES
    }

    /// Whether a base's chunk ends with the row just pushed. The row's key decides that where it can, so two
    /// bases soon cut at the same keys again after a difference, and share the chunks that follow.
    #[inline]
    pub fn ends_with(&self, key: &[u8], value: &[u8]) -> bool {
        // A CRC is linear, so the multiplication is what scatters neighbouring keys. With 19 bits, a chunk
        // ends half a megabyte after the minimum on average.
        let lot = || crc32fast::hash(key).wrapping_mul(0x9E37_79B1) as usize >> 13;
        self.bytes.len() >= MIN_BYTES && (self.is_full() || lot() < key.len() + value.len())
    }

    /// Packs the entries, or returns `None` if there are none.
    pub fn finish(self) -> Option<Packed> {
        (self.entries > 0).then(|| {
            let body = lz4_flex::block::compress_prepend_size(&self.bytes);
            Packed { file: envelope::seal(envelope::FORMAT, &body).into(), entries: self.entries }
        })
    }
}

/// The bytes of a chunk's [`entries`].
pub fn unpack(file: &[u8]) -> Result<Vec<u8>> {
    let (length, block) = envelope::open(file)?.split_first_chunk().ok_or_else(|| damaged("it is empty"))?;
    let length = u32::from_le_bytes(*length) as usize;
    if length > block.len().saturating_mul(MAX_EXPANSION).min(MAX_UNPACKED_BYTES) {
        return Err(damaged("it claims an impossible size"));
    }
    let bytes = lz4_flex::block::decompress(block, length).map_err(damaged)?;
    if bytes.len() == length { Ok(bytes) } else { Err(damaged("it is shorter than it claims")) }
}

/// Ends after the first error.
pub fn entries(mut unpacked: &[u8]) -> impl Iterator<Item = Result<Entry<'_>>> {
    let mut space = 0;
    std::iter::from_fn(move || {
        if unpacked.is_empty() {
            return None;
        }
        let entry = take_entry(&mut unpacked, &mut space);
        if entry.is_none() {
            unpacked = &[];
        }
        Some(entry.ok_or_else(|| damaged("an entry is cut short")))
    })
}

#[inline]
fn take_entry<'a>(rest: &mut &'a [u8], space: &mut u64) -> Option<Entry<'a>> {
    let (id, at) = (take_number(rest)?, take_number(rest)?);
    let (key_length, value_length) = (take_number(rest)?, take_number(rest)?);
    if id != 0 {
        *space = id;
    }
    let key = rest.split_off(..usize::try_from(key_length).ok()?)?;
    let value = match value_length.checked_sub(1) {
        Some(length) => Some(rest.split_off(..usize::try_from(length).ok()?)?),
        None => None,
    };
    Some(Entry { space: *space, at, key, value })
}

#[inline]
fn take_number(rest: &mut &[u8]) -> Option<u64> {
    let (number, after) = postcard::take_from_bytes(rest).ok()?;
    *rest = after;
    Some(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_survive_packing() {
        let long = [7; 300];
        let packed = [
            Entry { space: 1, at: 0, key: b"", value: Some(b"") },
            Entry { space: 1, at: u64::MAX, key: b"a", value: None },
            Entry { space: u64::MAX, at: 5, key: &long, value: Some(&long) },
        ];
        let mut builder = Builder::default();
        packed.iter().for_each(|entry| builder.push(*entry));
        let mut unpacked = unpack(&builder.finish().unwrap().file).unwrap();
        assert_eq!(entries(&unpacked).collect::<Result<Vec<_>>>().unwrap(), packed);
        unpacked.pop();
        assert!(entries(&unpacked).last().unwrap().is_err());
    }

    #[test]
    fn a_small_file_cannot_claim_much_memory() {
        let file = envelope::seal(envelope::FORMAT, &[0xFF, 0xFF, 0xFF, 0x0F, 0]);
        assert_eq!(unpack(&file).err(), Some(damaged("it claims an impossible size")));
    }

    #[test]
    fn bases_that_differ_at_the_start_are_cut_alike_further_on() {
        let cuts = |first: u32| {
            let (mut builder, mut cuts) = (Builder::default(), Vec::new());
            for number in first..20_000 {
                let (key, value) = (number.to_be_bytes(), [0; 1000]);
                builder.push(Entry { space: 1, at: 0, key: &key, value: Some(&value) });
                if builder.ends_with(&key, &value) {
                    builder = Builder::default();
                    cuts.push(number);
                }
            }
            cuts.split_off(cuts.len() - 4)
        };
        assert_eq!(cuts(0), cuts(700));
    }
}
