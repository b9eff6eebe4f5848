//! Durable notes of key ranges to revisit, so that collection never has to search for garbage.

use serde::{Deserialize, Serialize};

use super::Rewrite;
use crate::store::file::FORMAT_VERSION;
use crate::store::keys::Section;
use crate::store::memory::Key;
use crate::{BatchId, Result, SpaceId, Timestamp, envelope};

/// Keeps one chore's work small.
const MAX_CHORE_ROWS: usize = 1024;

#[derive(Serialize, Deserialize)]
pub(super) struct Chore {
    pub space: SpaceId,
    pub first: Key,
    pub last: Key,
}

/// Why a row will need another look.
#[derive(Clone, Copy)]
pub(super) enum Reason {
    Deleted(Timestamp),
    Staged(BatchId),
}

/// A chore that is still gathering rows.
pub(super) struct OpenChore {
    reason: Reason,
    chore: Chore,
    rows: usize,
}

impl Rewrite<'_, '_> {
    /// Keys must rise, within one space, until the chores are closed.
    pub(super) fn note_chore(&mut self, reason: Reason, space: SpaceId, key: &[u8]) -> Result<()> {
        let similar = self.chores.iter_mut().find(|open| match (open.reason, reason) {
            (Reason::Deleted(_), Reason::Deleted(_)) => true,
            (Reason::Staged(open), Reason::Staged(batch)) => open == batch,
            _ => false,
        });
        let Some(open) = similar else {
            let chore = Chore { space, first: Key::from_slice(key), last: Key::from_slice(key) };
            self.chores.push(OpenChore { reason, chore, rows: 1 });
            return Ok(());
        };
        if let (Reason::Deleted(due), Reason::Deleted(timestamp)) = (&mut open.reason, reason) {
            *due = timestamp.max(*due);
        }
        assert!(
            open.chore.space == space && *open.chore.last <= *key,
            "the keys of a chore are out of order"
        );
        open.chore.last = Key::from_slice(key);
        open.rows += 1;
        if open.rows >= MAX_CHORE_ROWS { self.close_chores() } else { Ok(()) }
    }

    pub(super) fn close_chores(&mut self) -> Result<()> {
        while let Some(OpenChore { reason, chore, .. }) = self.chores.pop() {
            let serial = self.summary.serial().to_be_bytes();
            let key = match reason {
                Reason::Deleted(due) => Section::TombstoneChores.key(due, &serial),
                Reason::Staged(batch) => Section::BatchChores.key(batch.0, &serial),
            };
            self.insert(&key, &envelope::seal(FORMAT_VERSION, &chore))?;
        }
        Ok(())
    }
}
