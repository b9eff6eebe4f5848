//! Tests deferrable unique constraints, whose indexes may hold duplicates until now.
//!
//! Writers of one value take turns by locking its bare key, which no entry has. Each looks only after it
//! has that lock, with a new snapshot, so of two that commit the second sees the first.

use bytes::Bytes;
use quorate_catalog::{Oid, Relation};
use quorate_context::{Context, layout};
use quorate_txn::{KeyRange, Page, Scan, Space};
use quorate_values::{Result, Value};

use super::parents::share_locks;
use crate::write::batch::{BATCH_ROWS, CLAIM, Duplicate, LOOK, PEEK};
use crate::write::violation;

pub(super) fn check(cx: &Context, constraint: Oid, prefixes: &[Value]) -> Result<()> {
    let Some((table, constraint)) = cx.catalog().constraint(constraint) else { return Ok(()) };
    let index = constraint.index().and_then(|index| table.index(index));
    let Some(space) = index.and_then(|index| layout::index_space(table, index)) else { return Ok(()) };
    let mut prefixes: Vec<&[u8]> = prefixes.iter().filter_map(Value::as_bytes).collect();
    prefixes.sort_unstable();
    prefixes.dedup();
    for prefixes in prefixes.chunks(BATCH_ROWS) {
        cx.wait(cx.statement().lock_many(space, prefixes, CLAIM))?;
        forbid_rivals(cx, table, space, prefixes)?;
    }
    Ok(())
}

/// A rival row may be about to be deleted or changed, so it counts only once its writer has ended and it is locked.
fn forbid_rivals(cx: &Context, table: &Relation, space: Space, prefixes: &[&[u8]]) -> Result<()> {
    let mut locked: Vec<Bytes> = Vec::new();
    loop {
        let entries = crowded_entries(cx, table, space, prefixes)?;
        let Some(first) = entries.first() else { return Ok(()) };
        if entries == locked {
            return Err(violation::duplicate_key(cx, [table], &Duplicate { space, value: first.clone() }));
        }
        let row_keys =
            entries.iter().map(|entry| Ok(layout::split_entry(entry)?.0)).collect::<Result<Vec<_>>>()?;
        for request in [LOOK, PEEK] {
            cx.wait(cx.statement().lock_many(layout::stored_space(table)?, &row_keys, request))?;
        }
        locked = entries;
    }
}

/// Two entries for the first prefix that now has more than one.
fn crowded_entries(cx: &Context, table: &Relation, space: Space, prefixes: &[&[u8]]) -> Result<Vec<Bytes>> {
    let reader = cx.step(Vec::new());
    let statement = reader.declare_fresh(&share_locks([table]));
    let scan = |prefix: &&[u8]| Scan::new(space, KeyRange::prefix(prefix)).expecting(2);
    let mut scans: Vec<Scan> = prefixes.iter().map(scan).collect();
    let pages = reader.wait(statement.next_pages(&mut scans))?;
    let values =
        |page: &Page| page.iter().take(2).map(|(_, value)| Bytes::copy_from_slice(value)).collect::<Vec<_>>();
    for (mut scan, page) in scans.into_iter().zip(pages) {
        let mut entries = page.as_ref().map(values).unwrap_or_default();
        while entries.len() < 2
            && let Some(page) = reader.wait(statement.next_page(&mut scan))?
        {
            entries.extend(values(&page));
        }
        if entries.len() >= 2 {
            return Ok(entries);
        }
    }
    Ok(Vec::new())
}
