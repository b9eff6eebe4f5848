//! JSON, the encoding of the small files and of the answers to calls.

use bytes::Bytes;
use quorate_storage::{Disk, SmallFile};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::Error;

pub(crate) fn to_json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("our types have string or integer keys").into()
}

/// Reads a small file that holds JSON, whose named fields let later releases add to it. Unknown ones are refused.
pub(crate) fn read_json<T: DeserializeOwned>(file: &SmallFile, disk: &dyn Disk) -> Result<Option<T>, Error> {
    let Some(json) = file.read::<Bytes>(disk)? else { return Ok(None) };
    serde_json::from_slice(&json)
        .map_err(|error| Error::Storage(format!("cannot read {}: {error}", file.name)))
}
