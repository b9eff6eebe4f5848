//! What `quorate backup` and `quorate restore` say to a node, as the argument and the result of the SQL
//! function `quorate_archive(bytea)`. Variants and fields may only be appended to.
//!
//! The requests of a backup say all that they need, so any node can serve the next one. Those of a restore
//! that change anything share one transaction.

use bytes::Bytes;
use quorate_catalog::Oid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::chunk::Packed;
use crate::fit::Scope;
use crate::{Error, Result, Tablespace, Timestamp, damaged};

/// The first byte of every message.
const VERSION: u8 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Call {
    /// The cluster that the caller has been talking to.
    pub cluster: Option<u64>,
    pub request: Request,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Closes a moment, and is answered with a [`Moment`]. `follow` says that its changes will be wanted soon.
    Close { follow: bool },
    /// Answered with each space's id and estimated number of rows.
    Spaces { tablespace: u32, at: Timestamp },
    /// Asks for a space's rows at a timestamp, and is answered with a [`Batch`].
    Rows { tablespace: u32, space: u64, at: Timestamp, cursor: Option<Bytes> },
    /// Asks for a tablespace's changes, and is answered with a [`Batch`]. A tablespace that `is_new` to the archive
    /// is wanted from its beginning.
    Changes { tablespace: u32, after: Timestamp, through: Timestamp, is_new: bool, cursor: Option<Bytes> },
    /// Fails as `Create` would, or else is answered with the ids of the backup's tablespaces that it needs.
    Check(Restoration),
    /// Makes the objects, with empty spaces. Answered with [`Created`].
    Create(Restoration),
    /// Applies a chunk's entries, whichever spaces they name, to a space that `Create` made.
    Load { destination: Destination, chunk: Bytes },
    /// The next part of a chunk that is too large for one message. `Load` brings the last.
    Piece(Bytes),
    /// Says that the archive now holds everything up to a moment, which the cluster shows as its last backup.
    Finished { through: Timestamp },
}

/// A moment at or below which nothing more will commit.
#[derive(Debug, Serialize, Deserialize)]
pub struct Moment {
    pub cluster: u64,
    pub at: Timestamp,
    pub row_id_bound: u64,
    /// The tablespaces, whose lists of chunks are still empty.
    pub tablespaces: Vec<Tablespace>,
    pub late_counters: Option<Packed>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Batch {
    pub chunk: Option<Packed>,
    /// The cursor for the next request, unless this batch is the last.
    pub cursor: Option<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restoration {
    pub scope: Scope,
    /// Every row of the backup's catalog.
    pub catalog: Vec<Bytes>,
    /// The names of the backup's tablespaces, by which their counterparts are found.
    pub tablespaces: Vec<(u32, String)>,
    /// For the space of each sequence, stored counters of which the furthest is to be taken.
    pub counters: Vec<(u64, Vec<Bytes>)>,
    pub row_id_bound: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Created {
    /// Where each space's rows go, by the id of the space in the backup.
    pub destinations: Vec<(u64, Destination)>,
    /// How the objects differ from the backup's, for the operator.
    pub notes: Vec<String>,
}

/// Where the rows of a table, or the entries of an index, go.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Destination {
    pub tablespace: u32,
    pub space: u64,
    pub is_index: bool,
    /// The old and new ids of the types that its records name, where those differ.
    pub field_types: Vec<(Oid, Oid)>,
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_io(message, vec![VERSION]).expect("messages are plain data, and a vector takes any write")
}

pub fn decode<T: DeserializeOwned>(message: &[u8]) -> Result<T> {
    match message.split_first() {
        Some((&VERSION, body)) => postcard::from_bytes(body).map_err(damaged),
        Some((&newer, _)) if newer > VERSION => Err(Error::NewerFormat(newer.into())),
        _ => Err(damaged("it has no version")),
    }
}
