//! A value with a format version and a checksum: `crc32 | version | postcard body`.
//!
//! The envelope itself never changes, so any release can tell a newer format from damage.

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

pub(crate) fn seal<T: Serialize>(version: u32, value: &T) -> Vec<u8> {
    seal_padded(version, value, 1)
}

/// Fills the envelope up to a multiple of `unit_bytes` with zeros, which every release passes over.
pub(crate) fn seal_padded<T: Serialize>(version: u32, value: &T, unit_bytes: usize) -> Vec<u8> {
    let head = [[0; 4], version.to_le_bytes()].concat();
    let mut sealed = postcard::to_extend(value, head).expect("stored types serialize into memory");
    sealed.resize(sealed.len().next_multiple_of(unit_bytes), 0);
    let checksum = crc32fast::hash(&sealed[4..]);
    sealed[..4].copy_from_slice(&checksum.to_le_bytes());
    sealed
}

pub(crate) fn is_intact(sealed: &[u8]) -> bool {
    sealed.len() >= 8 && sealed[..4] == crc32fast::hash(&sealed[4..]).to_le_bytes()
}

/// Verifies and decodes sealed data. `what` names the data in errors.
pub(crate) fn open<'a, T: Deserialize<'a>>(what: &str, supported: u32, sealed: &'a [u8]) -> Result<T> {
    let damaged = || Error::Corrupt(format!("{what} fails its checksum"));
    let (checksum, checked) = sealed.split_first_chunk().ok_or_else(damaged)?;
    let (version, body) = checked.split_first_chunk().ok_or_else(damaged)?;
    if crc32fast::hash(checked) != u32::from_le_bytes(*checksum) {
        return Err(damaged());
    }
    Error::check_format(what, u32::from_le_bytes(*version), supported)?;
    postcard::from_bytes(body).map_err(|error| Error::Corrupt(format!("{what} is malformed: {error}")))
}
