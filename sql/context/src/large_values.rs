//! Encodes a table's rows so that their large values are stored apart, as [blobs](quorate_storage::blobs) that are
//! numbered by their columns' positions.
//!
//! Readers need know nothing of this: they get a row with its blobs, unless they ask to omit some. An update shares
//! the blobs that it leaves unchanged with the version that it replaces.

use std::borrow::Cow;

use bytes::Bytes;
use quorate_replication::ClusterVersion;
use quorate_storage::blobs::{Blob, Composite};
pub use quorate_storage::blobs::{Omit, lacking_bytes};
use quorate_values::encoding::large::{self, Unread};
use quorate_values::encoding::row;
use quorate_values::{Result, Value};

use crate::{Context, layout};

/// A value whose encoding has this many bytes is stored apart. Two smaller ones still fit in a block.
const LARGE_BYTES: usize = 2000;

/// The newest version of a locked row.
#[derive(Clone, Copy)]
pub struct Replaced<'a> {
    pub stored: &'a [u8],
    pub values: &'a [Value],
}

/// The stored form of a row. `replaced` must be the version before it, under the same key.
#[inline]
pub fn encode(
    cx: &Context,
    stamp: Option<row::Stamp>,
    values: &[Value],
    replaced: Option<Replaced>,
) -> Result<Bytes> {
    if let Some(replaced) = replaced
        && let Some(old) = Composite::parse(replaced.stored)
    {
        return encode_sharing(cx, stamp, values, replaced.values, &old);
    }
    let plain = layout::encode_row(stamp, values);
    Ok(set_apart(cx, &plain)?.map_or(plain, Bytes::from))
}

fn encode_sharing(
    cx: &Context,
    stamp: Option<row::Stamp>,
    values: &[Value],
    old_values: &[Value],
    old: &Composite,
) -> Result<Bytes> {
    let (mut others, mut shared) = (values.to_vec(), Vec::new());
    for blob in &old.blobs {
        let position = usize::from(blob.number);
        // A dropped column reads as null.
        if !values[position].is_null() && values[position].is_identical(&old_values[position]) {
            others[position] = Value::Null;
            shared.push(Blob { bytes: blob.bytes.filter(|_| blob.is_new), ..*blob });
        }
    }
    forbid_unread(&others)?;
    let plain = layout::encode_row(stamp, &others);
    Ok(compose(cx, &plain, &shared)?.map_or(plain, Bytes::from))
}

/// Guards against storing what stands for a large value in place of the value.
pub fn forbid_unread(values: &[Value]) -> Result<()> {
    if values.iter().any(Unread::is) { Err(Unread::misuse()) } else { Ok(()) }
}

/// A plainly encoded row with its large values apart, unless it has none, or some node could not read that.
#[inline]
pub fn set_apart(cx: &Context, plain: &[u8]) -> Result<Option<Vec<u8>>> {
    if plain.len() < LARGE_BYTES || cx.cluster().version() < ClusterVersion::V2 {
        return Ok(None);
    }
    compose(cx, plain, &[])
}

/// Puts the `shared` blobs in their places, and makes new ones of the large values.
fn compose(cx: &Context, plain: &[u8], shared: &[Blob]) -> Result<Option<Vec<u8>>> {
    let (mut reader, mut small) = (row::Reader::new(plain), Vec::new());
    row::write_stamp(row::split_stamp(plain).0, &mut small);
    // Each blob, with its bytes and the end of what comes before it in `small`.
    let mut found: Vec<(Blob, Option<Cow<_>>, _)> = Vec::new();
    for number in 0..u16::MAX {
        let (blob, bytes) = match (reader.skip()?, shared.iter().find(|blob| blob.number == number)) {
            ([], _) => break,
            (_, Some(blob)) => (*blob, blob.bytes.map(Cow::Borrowed)),
            (field, None) if field.len() < LARGE_BYTES => {
                small.extend_from_slice(field);
                continue;
            }
            (field, None) => {
                let (id, bytes) = (cx.engine().unique_id(), large::pack(field));
                let blob = Blob { before: &[], number, id, length: bytes.len(), bytes: None, is_new: true };
                (blob, Some(Cow::Owned(bytes)))
            }
        };
        small.push(large::TAG);
        found.push((blob, bytes, small.len()));
    }
    let (mut whole, mut start) = (Composite::default(), 0);
    for (blob, bytes, end) in &found {
        whole.blobs.push(Blob { before: &small[start..*end], bytes: bytes.as_deref(), ..*blob });
        start = *end;
    }
    whole.tail = &small[start..];
    Ok((!found.is_empty()).then(|| whole.encode()))
}

/// A row from elsewhere, as this transaction would write it: with its own stamp, and blobs with ids of this cluster.
pub fn adopt(cx: &Context, stored: &[u8]) -> Result<Bytes> {
    let stamp = layout::stamp(cx)?;
    if Composite::parse(stored).is_some() {
        return encode(cx, stamp, &row::decode(stored)?, None);
    }
    let plain = layout::restamp(stamp, stored);
    Ok(set_apart(cx, &plain)?.map_or(plain, Bytes::from))
}

/// Whether two reads found the same version of a row. Their bytes may differ in whether a blob is stored yet.
pub fn is_same_version(left: Option<&[u8]>, right: Option<&[u8]>) -> bool {
    left.map(row::split_stamp) == right.map(row::split_stamp)
}
