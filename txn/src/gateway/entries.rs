//! A transaction's entries for the [stream](crate::stream).
//!
//! They wait in the write buffer, in a space of their own that needs no locks, so they are undone and staged with the
//! rows. At the commit, those still there become one write in each tablespace.

use bytes::Bytes;
use quorate_storage::MAX_VALUE_BYTES;
use smallvec::SmallVec;

use super::transaction::State;
use crate::record::encode;
use crate::stream::journal::{COMMITS, Part, STAGED_COMMITS, entry_space};
use crate::writes::{Write, Writes, WritesBuilder};
use crate::xid::{self, Xid};
use crate::{Error, Result, Space, SpaceId, TablespaceId, Transaction};

/// The most that one entry may take, which leaves room for the others in its part.
const MAX_ENTRY_BYTES: usize = MAX_VALUE_BYTES / 8 * 7;

pub(super) struct Entries {
    journal: u64,
    database: u32,
    pub xid: Xid,
    next: u64,
    tablespaces: SmallVec<[TablespaceId; 2]>,
}

impl Entries {
    pub fn space(&self) -> SpaceId {
        entry_space(self.journal)
    }
}

impl Transaction {
    /// Adds an entry that describes a write to `tablespace`. The transaction must have an xid. Needs version 2.
    pub fn record(&self, database: u32, tablespace: TablespaceId, entry: Bytes) {
        let state = &mut *self.0.state.lock();
        if entry.len() > MAX_ENTRY_BYTES {
            let error = Error::TooLarge { what: "change".into(), size: entry.len(), limit: MAX_ENTRY_BYTES };
            state.refused_write.get_or_insert((state.step, Box::new(error)));
            return;
        }
        // Readers must meet the commit after the schema that it used, whatever the clocks of its tablespaces say.
        state.floor = state.floor.max(self.0.node().catalog.known().0);
        let entries = state.entries.get_or_insert_with(|| {
            let (journal, xid) = (self.0.node().unique_id(), xid::assigned(self).unwrap_or_default());
            Box::new(Entries { journal, database, xid, next: 0, tablespaces: SmallVec::new() })
        });
        if !entries.tablespaces.contains(&tablespace) {
            entries.tablespaces.push(tablespace);
        }
        let (space, key) = (Space { tablespace, id: entries.space() }, entries.next.to_be_bytes());
        entries.next += 1;
        let last_mark = state.marks.last().map_or(0, |mark| mark.step);
        state.buffer.write(space, &key, (state.step, Some(entry)), last_mark, false);
    }

    /// Adds an entry that describes no write. It goes where it costs no further participant, if there is such a place.
    pub async fn record_apart(&self, database: u32, entry: Bytes) -> Result<()> {
        xid::assign(self).await?;
        let used = self.0.active()?.entries.as_ref().and_then(|entries| entries.tablespaces.first().copied());
        let tablespace = used.unwrap_or(TablespaceId::GLOBAL);
        self.0.open_for_staging(tablespace).await?;
        self.record(database, tablespace, entry);
        Ok(())
    }
}

impl State {
    /// Adds to a commit's writes the one that holds its entries in a tablespace, of which `buffered` were not staged.
    pub(super) fn add_part(&self, tablespace: TablespaceId, buffered: Writes, writes: &mut WritesBuilder) {
        let Some(entries) = self.entries.as_ref().filter(|it| it.tablespaces.contains(&tablespace)) else {
            return;
        };
        let has_staged = self.branch(tablespace).is_some_and(|branch| !branch.batches.is_empty());
        if buffered.is_empty() && !has_staged {
            return;
        }
        let (key, size) = (&entries.journal.to_be_bytes()[..], buffered.size());
        let Entries { xid, database, next: entry_bound, .. } = **entries;
        let part = encode(&Part { xid, database, entry_bound, has_staged, entries: buffered }, size);
        writes.push(Write { space: COMMITS, key, value: Some(&part) });
        if has_staged {
            writes.push(Write { space: STAGED_COMMITS, key, value: Some(&[]) });
        }
    }
}
