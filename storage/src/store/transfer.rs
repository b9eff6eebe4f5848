//! Copies a store's flushed contents to another, entry by entry, history and pending chores included.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::base::Base;
use super::chain::{put_bytes, take_bytes};
use super::file::{Draft, FORMAT_VERSION, RowsFile};
use crate::{Error, Position, Result, Store, envelope};

/// An import commits this often, which bounds redb's bookkeeping for one transaction.
const IMPORT_COMMIT_BYTES: usize = 64 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub data: Bytes,
    /// The cursor of the next chunk, or `None` after the last.
    pub next: Option<Bytes>,
}

/// The contents of [`Chunk::data`]. A cursor is the key of the last entry sent.
#[derive(Serialize, Deserialize)]
struct ChunkBody {
    position: Position,
    cursor: Bytes,
    entries: Bytes,
    is_last: bool,
}

/// A snapshot that stays readable while its store is open, whatever is flushed or collected meanwhile.
/// The space those free is not reused until it is dropped.
pub struct Export {
    pub(super) base: Arc<Base>,
}

impl Export {
    pub fn position(&self) -> Position {
        self.base.summary.position
    }

    /// The first cursor is empty; the others are valid only for this export. A chunk exceeds `max_bytes`
    /// by at most one block.
    pub fn chunk(&self, cursor: &[u8], max_bytes: usize) -> Result<Chunk> {
        let (mut encoded, mut next) = (Vec::new(), None);
        if let Some(entries) = self.base.entries() {
            let mut remaining = entries.cursor(Bound::Excluded(cursor))?;
            while next.is_none()
                && let Some((key, value)) = entries.file.check(remaining.next())?
            {
                put_bytes(&mut encoded, key.value());
                put_bytes(&mut encoded, value.value());
                next = (encoded.len() >= max_bytes).then(|| Bytes::copy_from_slice(key.value()));
            }
        }
        let body = ChunkBody {
            position: self.position(),
            cursor: Bytes::copy_from_slice(cursor),
            entries: encoded.into(),
            is_last: next.is_none(),
        };
        Ok(Chunk { data: envelope::seal(FORMAT_VERSION, &body).into(), next })
    }
}

/// A new rows file being filled from an [`Export`]. Dropping it removes the file.
pub struct Import {
    transaction: Option<redb::WriteTransaction>,
    uncommitted_bytes: usize,
    pub(super) file: Arc<RowsFile>,
    pub(super) draft: Draft,
    position: Option<Position>,
    /// The cursor of the chunk expected next, or `None` after the last.
    expected: Option<Bytes>,
}

impl Import {
    pub fn begin(store: &Store) -> Result<Import> {
        let (file, draft) = store.draft()?;
        let (file, expected) = (Arc::new(file), Some(Bytes::new()));
        Ok(Import { transaction: None, uncommitted_bytes: 0, file, draft, position: None, expected })
    }

    /// Adds the `data` of the export's next chunk. May be retried after [`Error::Full`].
    pub fn write(&mut self, data: &[u8]) -> Result<()> {
        self.file.catch_up()?;
        let body: ChunkBody = envelope::open("a snapshot chunk", FORMAT_VERSION, data)?;
        if self.expected.as_ref() != Some(&body.cursor)
            || *self.position.get_or_insert(body.position) != body.position
        {
            return Err(Error::Corrupt("a snapshot chunk is out of sequence".into()));
        }
        // Until this chunk is in, the import can be neither continued nor finished.
        self.expected = Some(Bytes::from_static(&[u8::MAX]));
        let transaction = self.transaction.take().map_or_else(|| self.file.begin_write(), Ok)?;
        let mut table = self.file.table(&transaction)?;
        let (mut entries, mut key) = (&body.entries[..], &body.cursor[..]);
        while !entries.is_empty() {
            key = take_bytes(&mut entries)?;
            self.file.check(table.insert(key, take_bytes(&mut entries)?))?;
        }
        drop(table);
        self.uncommitted_bytes += data.len();
        if body.is_last || self.uncommitted_bytes >= IMPORT_COMMIT_BYTES {
            self.file.check(transaction.commit())?;
            self.uncommitted_bytes = 0;
        } else {
            self.transaction = Some(transaction);
        }
        self.expected = (!body.is_last).then(|| Bytes::copy_from_slice(key));
        Ok(())
    }

    /// Atomically and durably replaces everything in the store, unflushed changes included.
    pub fn finish(self, store: &Store) -> Result<Position> {
        if self.expected.is_some() {
            return Err(Error::Corrupt("a snapshot is incomplete".into()));
        }
        store.install(self.file, self.draft)
    }
}
