//! Gives existing rows their entries in an index that writers are already keeping up.

use quorate_catalog::{Index, Relation};
use quorate_context::{Context, layout};
use quorate_txn::{LockRequest, RowMode, Wait};
use quorate_values::Result;

use super::batch::{CLAIM, Duplicate};
use super::index::SecondaryIndex;
use super::pieces::lock_each;
use super::violation;

/// What became of the rows given to [`backfill`].
pub struct Backfilled {
    /// Whether any of them lacked its entry.
    pub wrote: bool,
    /// The keys of those that another transaction has locked.
    pub busy: Vec<Vec<u8>>,
}

/// Enters the newest versions of some rows, which stay locked until the transaction ends.
///
/// It waits for a row only if it is the only one, so that it holds no lock a writer could be waiting for.
pub fn backfill(cx: &Context, table: &Relation, index: &Index, keys: &[Vec<u8>]) -> Result<Backfilled> {
    let (prepared, statement) = (SecondaryIndex::new(cx.catalog(), table, index)?, cx.statement());
    let wait = if keys.len() == 1 { Wait::Block } else { Wait::Skip };
    let request = LockRequest { mode: RowMode::Share, wait, ..LockRequest::CLAIM };
    let (mut entries, mut busy) = (Vec::new(), Vec::new());
    lock_each(cx, layout::stored_space(table)?, keys, request, |place, locked| {
        let key = &keys[place];
        if locked.skipped {
            busy.push(key.clone());
        } else if let Some(row) = locked.row {
            entries.extend(prepared.entries(cx, key, &layout::decode_row(table, &row)?)?);
        }
        Ok(())
    })?;
    entries.sort_by(|a, b| a.key.cmp(&b.key));
    let entry_keys: Vec<_> = entries.iter().map(|entry| &entry.key).collect();
    let found = cx.wait(statement.lock_many(prepared.space, &entry_keys, CLAIM))?;
    let mut wrote = false;
    for (place, (entry, found)) in entries.iter().zip(found).enumerate() {
        let is_taken = match &found.row {
            Some(other) => layout::split_entry(other)?.0 != layout::split_entry(&entry.value)?.0,
            None => entries[..place].last().is_some_and(|previous| previous.key == entry.key),
        };
        if is_taken {
            let duplicate = Duplicate { space: prepared.space, value: entry.value.clone() };
            return Err(violation::duplicate_in_new_index(cx, table, &duplicate));
        } else if found.row.is_none() {
            statement.put(prepared.space, &entry.key, entry.value.clone());
            wrote = true;
        }
    }
    Ok(Backfilled { wrote, busy })
}
