//! Finds a row again after it has been updated, perhaps to another primary key.

use quorate_catalog::{Oid, Relation};
use quorate_context::{Context, layout};
use quorate_txn::{Bookmark, Fate, Locked, Space};
use quorate_values::encoding::key::Order;
use quorate_values::{Error, Result, Value, error, tid};

use super::lock::{concurrent_update, keeps_snapshot};

pub(super) fn moved_out_of_reach() -> Error {
    error!(
        SERIALIZATION_FAILURE,
        "tuple to be locked was already moved to another partition due to concurrent update"
    )
}

/// The key that a lock is on, if it was asked to follow the row that the snapshot showed under `key`.
///
/// It fails if the row could not be followed. Such a row looks deleted, and skipping it would lose an update.
pub fn followed_key<'a>(cx: &Context, space: Space, key: &'a [u8], locked: &'a Locked) -> Result<&'a [u8]> {
    match &locked.fate {
        Fate::Moved(key) => Ok(key),
        Fate::Left => Err(moved_out_of_reach()),
        Fate::Unknown if cx.wait(cx.statement().has_left(space, key))? => Err(error!(
            SERIALIZATION_FAILURE,
            "row to be locked was moved to another primary key or partition by a concurrent update"
        )),
        Fate::Stayed | Fate::Deleted | Fate::Unknown => Ok(key),
    }
}

/// Whether `FOR KEY SHARE` may return the snapshot's version of a row, since the newest has the same keys.
pub fn shares_keys(cx: &Context, table: &Relation, key: &[u8], newest: &[u8]) -> Result<bool> {
    let seen = cx.wait(cx.statement().get(layout::stored_space(table)?, key))?;
    let (seen, newest) =
        (seen.map(|it| layout::decode_row(table, &it)).transpose()?, layout::decode_row(table, newest)?);
    let is_same = seen
        .is_some_and(|seen| layout::referable_columns(table).all(|at| seen[at].is_identical(&newest[at])));
    if !is_same && keeps_snapshot(cx) { Err(concurrent_update()) } else { Ok(is_same) }
}

/// The primary key, or for lack of one the `ctid`, that a cursor's row of `table` has now, unless the row is gone.
///
/// `identity` is the row's `tableoid` and then that key, as they were at the bookmark.
pub fn current_key(
    cx: &Context,
    table: &Relation,
    identity: &[Value],
    since: Bookmark,
) -> Result<Option<Vec<Value>>> {
    let [holder, values @ ..] = identity else { return Ok(None) };
    let Some(holder) = holder.as_int().and_then(|id| cx.catalog().relation(id as Oid)) else {
        return Ok(None);
    };
    if let (None, [ctid]) = (table.primary_key(), values) {
        let (space, key) = (layout::stored_space(holder)?, tid::to_key(ctid));
        return Ok(match cx.wait(cx.statement().trace(space, &key, since))? {
            Fate::Stayed | Fate::Unknown => Some(values.to_vec()),
            Fate::Left | Fate::Deleted => None,
            Fate::Moved(key) => Some(vec![tid::of_key(&key)]),
        });
    }
    let stored_by = holder.clustering_index().and_then(|index| index.key_columns()).unwrap_or_default();
    let named_by = table.primary_key().and_then(|index| index.key_columns()).unwrap_or_default();
    // An heir's rows may be stored under other keys, and so may those of a table whose key is deferrable.
    if stored_by
        .iter()
        .map(|&it| &holder.column(it).name)
        .ne(named_by.iter().map(|&it| &table.column(it).name))
    {
        return Ok(Some(values.to_vec()));
    }
    let (space, statement) = (layout::stored_space(holder)?, cx.statement());
    let collations = holder.clustering_index().map(|index| index.collations.clone()).unwrap_or_default();
    let key = layout::encode_key(values.iter().map(|value| (value, Order::ASCENDING)), &collations)?;
    let moved = match cx.wait(statement.trace(space, &key, since))? {
        Fate::Stayed | Fate::Unknown => return Ok(Some(values.to_vec())),
        Fate::Left | Fate::Deleted => return Ok(None),
        Fate::Moved(key) => cx.wait(statement.get(space, &key))?,
    };
    let row = moved.map(|row| layout::decode_row(holder, &row)).transpose()?;
    Ok(row.map(|row| stored_by.iter().map(|&number| row[layout::position(number)].clone()).collect()))
}
