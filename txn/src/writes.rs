//! A packed list of writes, encoded once at the gateway and logged as it is.
//!
//! Each write is three varints (its space, or zero for the previous write's; the key's length; the
//! value's length plus one, or zero for a deletion) followed by the key and the value.

use bytes::Bytes;
use quorate_storage::varint;
use serde::{Deserialize, Serialize};

use crate::SpaceId;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Writes(Bytes);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Write<'a> {
    pub space: SpaceId,
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// Logs and peer links check these bytes, so a truncated list needs no error of its own.
    pub fn iter(&self) -> impl Iterator<Item = Write<'_>> {
        let (mut rest, mut space) = (&self.0[..], SpaceId(0));
        std::iter::from_fn(move || {
            let (id, key_length, value_length) =
                (varint::take(&mut rest)?, varint::take(&mut rest)?, varint::take(&mut rest)?);
            if id != 0 {
                space = SpaceId(id);
            }
            let key = rest.split_off(..key_length as usize)?;
            let value = match value_length {
                0 => None,
                length => Some(rest.split_off(..length as usize - 1)?),
            };
            Some(Write { space, key, value })
        })
    }
}

#[derive(Default)]
pub(crate) struct WritesBuilder {
    bytes: Vec<u8>,
    space: SpaceId,
}

impl WritesBuilder {
    /// Room for the writes of a typical short transaction.
    const FIRST_CAPACITY: usize = 512;

    pub fn push(&mut self, Write { space, key, value }: Write<'_>) {
        if self.bytes.is_empty() {
            self.bytes.reserve(Self::FIRST_CAPACITY);
        }
        varint::put(&mut self.bytes, if space == self.space { 0 } else { space.0 });
        self.space = space;
        varint::put(&mut self.bytes, key.len() as u64);
        varint::put(&mut self.bytes, value.map_or(0, |value| value.len() as u64 + 1));
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn finish(self) -> Writes {
        Writes(self.bytes.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_survive_packing() {
        let long = [7; 300];
        let writes = [
            Write { space: SpaceId(1), key: b"", value: Some(b"") },
            Write { space: SpaceId(1), key: b"a", value: None },
            Write { space: SpaceId(u64::MAX), key: &long, value: Some(&long) },
        ];
        let mut builder = WritesBuilder::default();
        writes.iter().for_each(|write| builder.push(*write));
        assert_eq!(builder.finish().iter().collect::<Vec<_>>(), writes);
    }
}
