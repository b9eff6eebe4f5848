//! Keeps others out of the rows that a prepared transaction wrote without locks.
//!
//! A transaction needs no row locks in a space that it has made or claimed. Its commit is acknowledged, and the
//! catalog names its new spaces, once the decider has logged it; the rows arrive here only with the news. Until
//! then whoever would lock, read the newest rows of, or drop such a space must wait. Snapshots wait anyway.

use super::InDoubt;
use crate::ids::Key;
use crate::locks::{LockTable, Resource};
use crate::protocol::{Action, Header, ReadAt};
use crate::record::Prepared;
use crate::{SpaceId, TableMode};

/// The spaces in which the transaction writes a key that it has not locked. Staged rows stand for their own locks.
pub(super) fn unlocked_spaces(prepared: &Prepared, locks: &LockTable) -> Vec<SpaceId> {
    let mut spaces = Vec::new();
    for write in prepared.effects.writes.iter() {
        if spaces.last() != Some(&write.space)
            && !locks.may_write(prepared.txn, &Resource::Row(write.space, Key::from_slice(write.key)))
        {
            spaces.push(write.space);
        }
    }
    spaces
}

impl InDoubt {
    /// Whether a request must wait for this transaction's outcome, whatever locks it finds.
    pub(super) fn holds_up(&self, header: &Header, action: &Action) -> bool {
        let (prepared, tables) = (&self.prepared, &header.tables);
        // A site does not know a table's spaces, so whoever may drop any waits for every change that it has seen.
        let may_drop_its_spaces = prepared.effects.changes_catalog
            && prepared.at <= tables.catalog.0
            && tables.locks.iter().any(|(_, mode)| *mode > TableMode::RowExclusive);
        may_drop_its_spaces || self.unlocked.iter().any(|space| locks_rows_of(action, *space))
    }
}

fn locks_rows_of(action: &Action, wanted: SpaceId) -> bool {
    match action {
        Action::Get { space, view, .. } => *space == wanted && view.at == ReadAt::Locking,
        Action::Scan(scan) | Action::ScanAhead(scan) | Action::ScanRanges(scan, _) => {
            scan.space == wanted && scan.view.at == ReadAt::Locking
        }
        Action::Lock(lock) | Action::LockFor(lock, _) => lock.space == wanted,
        Action::LockRegions(space, _) => *space == wanted,
        Action::StageIfFree(stagings) => {
            stagings.iter().flat_map(|it| it.writes.iter()).any(|it| it.space == wanted)
        }
        Action::Guard(keys) => keys.iter().any(|(space, _)| *space == wanted),
        Action::Open | Action::Clock | Action::Advisory(..) | Action::Stage(_) | Action::Trace { .. } => {
            false
        }
    }
}
