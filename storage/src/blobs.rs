//! Values whose large pieces, their *blobs*, are stored apart.
//!
//! Such a value is a header, and then its bytes with each blob in its place. The header is [`MAGIC`], the length of
//! the list that follows as a `u16`, and for each blob
//! `state: u8 | number: u16 | id: u64 | bytes since the last blob: u32 | length: u32`.
//! A blob that is *omitted* has one zero byte in its place.
//!
//! The writer chooses the pieces, numbers them, and gives each an id that is unique in its space. A version may omit a
//! blob that the version before it, under the same key, has. It then shares that blob, which costs no write. No other
//! version may use the id. A read puts back all the blobs that it is not told to [`Omit`].

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

/// No row, index entry or other value of any release begins so.
const MAGIC: [u8; 6] = *b"\x04\xFFblob";
const ENTRY_BYTES: usize = 19;

const OMITTED: u8 = 0;
const STORED: u8 = 1;
const NEW: u8 = 2;

/// The numbers of the blobs that a reader does not want. The last bit stands for all higher numbers too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Omit(u64);

impl Omit {
    pub const NONE: Omit = Omit(0);
    pub const ALL: Omit = Omit(u64::MAX);

    fn bit(number: usize) -> u64 {
        1 << number.min(63)
    }

    /// The same set, for a reader that wants these blobs too.
    pub fn except(self, numbers: impl IntoIterator<Item = usize>) -> Omit {
        Omit(numbers.into_iter().fold(self.0, |bits, number| bits & !Omit::bit(number)))
    }

    pub fn contains(self, number: u16) -> bool {
        self.0 & Omit::bit(number.into()) != 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Blob<'a> {
    /// The bytes of the value that lie between the last blob and this one.
    pub before: &'a [u8],
    pub number: u16,
    pub id: u64,
    pub length: usize,
    /// `None` if it is omitted.
    pub bytes: Option<&'a [u8]>,
    /// It comes from a writer and not from a store, so the next version cannot count on sharing it.
    pub is_new: bool,
}

/// A value that has blobs, taken apart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Composite<'a> {
    pub blobs: Vec<Blob<'a>>,
    /// The bytes after the last blob.
    pub tail: &'a [u8],
}

impl<'a> Composite<'a> {
    /// `None` for a plain value.
    #[inline(always)]
    pub fn parse(value: &'a [u8]) -> Option<Composite<'a>> {
        Composite::parse_list(value.strip_prefix(&MAGIC)?)
    }

    #[inline(never)]
    fn parse_list(value: &'a [u8]) -> Option<Composite<'a>> {
        let (length, rest) = value.split_first_chunk()?;
        let (list, mut tail) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
        let mut blobs = Vec::new();
        for entry in list.chunks(ENTRY_BYTES) {
            let (&state, entry) = entry.split_first()?;
            let (number, entry) = entry.split_first_chunk()?;
            let (id, entry) = entry.split_first_chunk()?;
            let (before, length) = entry.split_first_chunk()?;
            let length = u32::from_le_bytes(*length.first_chunk()?) as usize;
            let before = tail.split_off(..u32::from_le_bytes(*before) as usize)?;
            let is_omitted = state == OMITTED;
            let bytes = Some(tail.split_off(..if is_omitted { 1 } else { length })?).filter(|_| !is_omitted);
            let (number, id) = (u16::from_le_bytes(*number), u64::from_le_bytes(*id));
            blobs.push(Blob { before, number, id, length, bytes, is_new: state == NEW });
        }
        Some(Composite { blobs, tail })
    }

    /// The value as it is written or read. It may have 3,449 blobs at most.
    pub fn encode(&self) -> Vec<u8> {
        let list = u16::try_from(self.blobs.len() * ENTRY_BYTES).expect("a value has too many blobs");
        let pieces = self.blobs.iter().flat_map(|blob| [blob.before, blob.bytes.unwrap_or(&[0])]);
        let pieces = pieces.chain([self.tail]);
        let body: usize = pieces.clone().map(<[u8]>::len).sum();
        let mut value = Vec::with_capacity(MAGIC.len() + size_of::<u16>() + usize::from(list) + body);
        value.extend(MAGIC);
        value.extend(list.to_le_bytes());
        for blob in &self.blobs {
            value.push(blob.bytes.map_or(OMITTED, |_| if blob.is_new { NEW } else { STORED }));
            value.extend(blob.number.to_le_bytes());
            value.extend(blob.id.to_le_bytes());
            value.extend((blob.before.len() as u32).to_le_bytes());
            value.extend((blob.length as u32).to_le_bytes());
        }
        pieces.for_each(|piece| value.extend_from_slice(piece));
        value
    }

    /// The blobs that are omitted here, and that a reader wants.
    pub fn lacking(&self, omit: Omit) -> impl Iterator<Item = &Blob<'a>> {
        self.blobs.iter().filter(move |blob| blob.bytes.is_none() && !omit.contains(blob.number))
    }

    /// The value with the blobs that it is [`lacking`](Self::lacking), which `found` has in the same order.
    pub fn filled(&self, omit: Omit, found: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut found = found.iter().map(AsRef::as_ref);
        let blobs = self.blobs.iter().map(|blob| {
            let is_lacking = blob.bytes.is_none() && !omit.contains(blob.number);
            Blob { bytes: if is_lacking { found.next() } else { blob.bytes }, ..*blob }
        });
        Composite { blobs: blobs.collect(), tail: self.tail }.encode()
    }
}

/// How many bytes of blobs a value lacks that a reader wants.
#[inline]
pub fn lacking_bytes(value: &[u8], omit: Omit) -> usize {
    Composite::parse(value).map_or(0, |value| value.lacking(omit).map(|blob| blob.length).sum())
}

/// The value as a read that omits all blobs finds it.
pub fn without_blobs(value: &[u8]) -> Cow<'_, [u8]> {
    let Some(mut value) = Composite::parse(value) else { return Cow::Borrowed(value) };
    value.blobs.iter_mut().for_each(|blob| blob.bytes = None);
    Cow::Owned(value.encode())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_form_is_fixed_and_a_cut_one_is_plain() {
        let new = Blob { before: b"a", number: 1, id: 7, length: 2, bytes: Some(b"xy"), is_new: true };
        let omitted = Blob { before: b"", number: 70, id: 8, length: 3, bytes: None, is_new: false };
        let value = Composite { blobs: [new, omitted].into(), tail: b"z" };
        let encoded = value.encode();
        let expected: [&[u8]; 4] = [
            b"\x04\xFFblob\x26\0",
            b"\x02\x01\0\x07\0\0\0\0\0\0\0\x01\0\0\0\x02\0\0\0",
            b"\x00\x46\0\x08\0\0\0\0\0\0\0\0\0\0\0\x03\0\0\0",
            b"axy\0z",
        ];
        assert_eq!(encoded, expected.concat());
        assert_eq!(Composite::parse(&encoded).as_ref(), Some(&value));
        assert!((0..encoded.len() - 1).all(|length| Composite::parse(&encoded[..length]).is_none()));
        assert_eq!(lacking_bytes(&encoded, Omit::ALL.except([1])), 0);
        assert_eq!(lacking_bytes(&encoded, Omit::ALL.except([99])), 3);
        assert!(value.filled(Omit::NONE, &[b"pqr"]).ends_with(b"axypqrz"));
    }
}
