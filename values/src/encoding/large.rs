//! The form of a large value in a stored row: [`TAG`], a length, and then the value's usual form, compressed.
//!
//! All that follows the tag is a blob of the store. If a read has omitted that, the length is zero.

use std::borrow::Cow;

use super::bytes::{Cursor, write_varint};
use crate::{Datum, Environment, Error, Result, Type, Value};

pub const TAG: u8 = 0x23;
/// LZ4 cannot make more of a byte than this.
const MAX_EXPANSION: usize = 255;

/// The blob for an encoded value: its own length, the value's or zero if compressing does not pay, and the data.
pub fn pack(encoded: &[u8]) -> Vec<u8> {
    let compressed = lz4_flex::block::compress(encoded);
    let pays = compressed.len() < encoded.len() - encoded.len() / 8;
    let (length, data) = if pays { (encoded.len(), &compressed[..]) } else { (0, encoded) };
    let (mut head, mut blob) = (Vec::new(), Vec::with_capacity(data.len() + 10));
    write_varint(length as u64, &mut head);
    write_varint((head.len() + data.len()) as u64, &mut blob);
    blob.extend(head);
    blob.extend_from_slice(data);
    blob
}

/// The encoded value, given what follows the blob's own length.
pub(super) fn unpack(body: &[u8]) -> Option<Cow<'_, [u8]>> {
    let mut data = Cursor(body);
    let encoded = match usize::try_from(data.varint()?).ok()? {
        0 => Cow::Borrowed(data.0),
        length if length / MAX_EXPANSION > data.0.len() => return None,
        length => Cow::Owned(lz4_flex::block::decompress(data.0, length).ok()?),
    };
    encoded.first().is_some_and(|tag| *tag != TAG).then_some(encoded)
}

/// Stands for a large value in a row that is being written, by a statement that neither reads nor changes it.
#[derive(Debug)]
pub struct Unread;

impl Unread {
    pub fn is(value: &Value) -> bool {
        value.as_custom::<Unread>().is_some()
    }

    pub fn misuse() -> Error {
        Error::internal("a large value is used without having been read")
    }
}

impl Datum for Unread {
    /// No type has this tag, so nothing can load the value.
    const TAG: u32 = u32::MAX;

    fn parse(_: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        Err(Unread::misuse())
    }

    fn print(&self, _: Type, _: &dyn Environment, _: &mut Vec<u8>) -> Result<()> {
        Err(Unread::misuse())
    }

    fn receive(_: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        Err(Unread::misuse())
    }

    fn send(&self, _: Type, _: &dyn Environment, _: &mut Vec<u8>) -> Result<()> {
        Err(Unread::misuse())
    }

    fn store(&self, _: &mut Vec<u8>) {}

    fn load(_: &[u8]) -> Option<Self> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::row;

    #[test]
    fn a_large_value_reads_as_it_was_and_an_omitted_one_is_an_error() {
        let mut random = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..3000).map(|_| random.u8(..)).collect();
        for (value, most) in [(Value::text("ab".repeat(50_000)), 500), (Value::from(&noise[..]), 3010)] {
            let mut encoded = Vec::new();
            row::write(&value, &mut encoded);
            let stored = [&[TAG][..], &pack(&encoded), &[0x41]].concat();
            assert!(stored.len() < most);
            assert_eq!(row::decode(&stored).unwrap(), [value, Value::Int(1)]);
        }
        assert_eq!(row::decode(b"\x23\x05\x03\x30\x82ab").unwrap(), [Value::text("ab")]);
        assert!(row::decode(&[TAG, 0]).is_err());
        assert!(row::Reader::new(&[TAG, 0]).read_omitted());
        assert!(row::decode(&[TAG, 7, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x0F, 0]).is_err());
    }
}
