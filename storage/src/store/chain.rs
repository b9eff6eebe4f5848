//! The stored form of a key's versions, newest first, in a row or in history.
//!
//! A version is `flags | stamp: u64 | [length | value]`. The last may be followed by a link to older ones.
//! Lengths and links are LEB128. Parsing is bounds-checked, so even unverified bytes cannot cause a panic.

use crate::{BatchId, Error, Result, Timestamp, varint};

const STAGED: u8 = 1;
const DELETED: u8 = 2;
const THEN_VERSION: u8 = 4;
const THEN_LINK: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stamp {
    Committed(Timestamp),
    Staged(BatchId),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Version<'a> {
    pub stamp: Stamp,
    pub value: Option<&'a [u8]>,
}

/// Where a chain continues in history.
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub page: u64,
    pub offset: u64,
}

/// Appends a chain of at least one version.
pub(super) fn encode<'a>(
    output: &mut Vec<u8>,
    versions: impl IntoIterator<Item = Version<'a>>,
    link: Option<Link>,
) {
    let mut last_flags = output.len();
    for version in versions {
        let (staged, stamp) = match version.stamp {
            Stamp::Committed(timestamp) => (0, timestamp),
            Stamp::Staged(batch) => (STAGED, batch.0),
        };
        last_flags = output.len();
        output.push(staged | THEN_VERSION | if version.value.is_none() { DELETED } else { 0 });
        output.extend_from_slice(&stamp.to_le_bytes());
        if let Some(value) = version.value {
            put_bytes(output, value);
        }
    }
    output[last_flags] &= !THEN_VERSION;
    if let Some(link) = link {
        output[last_flags] |= THEN_LINK;
        varint::put(output, link.page);
        varint::put(output, link.offset);
    }
}

/// Reads a chain's versions, and then its link.
#[derive(Clone, Copy)]
pub(super) struct Chain<'a> {
    rest: &'a [u8],
    flags: u8,
}

impl<'a> Chain<'a> {
    pub fn new(bytes: &'a [u8]) -> Chain<'a> {
        Chain { rest: bytes, flags: THEN_VERSION }
    }

    #[inline]
    pub fn next_version(&mut self) -> Result<Option<Version<'a>>> {
        if self.flags & THEN_VERSION == 0 {
            return Ok(None);
        }
        let (&[flags, stamp @ ..], rest) = self.rest.split_first_chunk::<9>().ok_or_else(malformed)?;
        (self.flags, self.rest) = (flags, rest);
        let stamp = u64::from_le_bytes(stamp);
        Ok(Some(Version {
            stamp: if flags & STAGED == 0 { Stamp::Committed(stamp) } else { Stamp::Staged(BatchId(stamp)) },
            value: if flags & DELETED == 0 { Some(take_bytes(&mut self.rest)?) } else { None },
        }))
    }

    /// Reads the link to older versions, if there is one. Call it after the last version.
    pub fn link(mut self) -> Result<Option<Link>> {
        if self.flags & THEN_LINK == 0 {
            return Ok(None);
        }
        Ok(Some(Link { page: take_number(&mut self.rest)?, offset: take_number(&mut self.rest)? }))
    }
}

#[inline]
pub(super) fn take_number(input: &mut &[u8]) -> Result<u64> {
    varint::take(input).ok_or_else(malformed)
}

pub(super) fn put_bytes(output: &mut Vec<u8>, bytes: &[u8]) {
    varint::put(output, bytes.len() as u64);
    output.extend_from_slice(bytes);
}

#[inline]
pub(super) fn take_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let length = take_number(input)? as usize;
    let (bytes, rest) = input.split_at_checked(length).ok_or_else(malformed)?;
    *input = rest;
    Ok(bytes)
}

#[cold]
pub(super) fn malformed() -> Error {
    Error::Corrupt("the rows file has a malformed entry".into())
}
