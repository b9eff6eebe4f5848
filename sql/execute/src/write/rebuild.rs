//! Fills new spaces from a table: index builds and table rewrites, in key order and bounded memory.
//!
//! The caller holds a table lock that keeps writers out, and has created the spaces.

use std::sync::Arc;

use bytes::Bytes;
use quorate_catalog::tree::Expr;
use quorate_catalog::{Index, Relation};
use quorate_context::layout::Key;
use quorate_context::progress::{Task, Tracker};
use quorate_context::{Context, large_values, layout};
use quorate_txn::{KeyRange, Omit, Scan, Space, TableMode};
use quorate_values::{Result, Value};

use super::batch::{Batch, Duplicate, spill_if_needed};
use super::claims::Change;
use super::exclusion::Enforcer;
use super::fresh::FreshRows;
use super::index::SecondaryIndex;
use super::table::Table;
use super::validate::RowTests;
use super::violation;
use crate::{RowExpressions, Sorter};

/// Visits the keys and stored values of a range, as the context's statement sees them.
pub(super) fn scan_space(
    cx: &Context,
    space: Space,
    range: KeyRange,
    visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    run_scan(cx, Scan::new(space, range), visit)
}

fn run_scan(cx: &Context, mut scan: Scan, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
    while let Some(page) = cx.wait(cx.statement().next_page(&mut scan))? {
        for (key, value) in page.iter() {
            cx.check_interrupts()?;
            visit(key, value)?;
        }
    }
    Ok(())
}

/// Visits the key and values of every row that a table now has, whatever the isolation level.
pub fn scan_table(
    cx: &Context,
    table: &Relation,
    mut visit: impl FnMut(&[u8], Vec<Value>) -> Result<()>,
) -> Result<()> {
    scan_stored(cx, table, Omit::NONE, |key, stored| visit(key, layout::decode_row(table, stored)?))
}

fn scan_stored(
    cx: &Context,
    table: &Relation,
    omit: Omit,
    visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let Some(space) = layout::row_space(table) else { return Ok(()) };
    let reader = cx.step(Vec::new());
    reader.declare_fresh(&[layout::table_lock(table, TableMode::AccessShare)]);
    run_scan(&reader, Scan::new(space, KeyRange::all()).omitting(omit), visit)
}

/// Writes into an empty space. Keys stream through while they ascend; once they stop, the rest are sorted.
struct SpaceFiller<'a> {
    cx: Context,
    table: &'a Relation,
    space: Space,
    rows: FreshRows,
    /// The greatest key that streamed through.
    streamed: Key,
    sorter: Option<Sorter>,
}

impl<'a> SpaceFiller<'a> {
    fn new(cx: &Context, table: &'a Relation, space: Space) -> Self {
        let cx = cx.step(Vec::new());
        Self { rows: FreshRows::new(&cx, space), cx, table, space, streamed: Key::new(), sorter: None }
    }

    fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if self.sorter.is_none() && *key > *self.streamed {
            key.clone_into(&mut self.streamed);
            return self.rows.put(&self.cx, key, value);
        }
        self.sorter.get_or_insert_with(|| Sorter::new(&self.cx)).push(key, value)
    }

    /// Fails if two values had the same key. Those that streamed through are found by claiming.
    fn finish(self, may_collide: bool) -> Result<()> {
        let Self { cx, table, space, rows, streamed, sorter } = self;
        rows.finish(&cx)?;
        let Some(sorter) = sorter else { return cx.finish() };
        let fail = |duplicate| Err(violation::duplicate_in_new_index(&cx, table, &duplicate));
        let (mut sorted, mut previous) = (sorter.finish(&cx)?, Key::new());
        let (mut rows, mut claims) = (FreshRows::new(&cx, space), Batch::default());
        while let Some((key, value)) = sorted.next()? {
            cx.check_interrupts()?;
            if key == previous {
                return fail(Duplicate { space, value: Bytes::copy_from_slice(value) });
            }
            key.clone_into(&mut previous);
            if !may_collide || *key > *streamed {
                rows.put(&cx, key, value)?;
                continue;
            }
            claims.claim(&cx, space, key, Change::Put(Bytes::copy_from_slice(value)));
            if claims.is_full() {
                claims.flush(&cx)?.map_or(Ok(()), fail)?;
                spill_if_needed(&cx)?;
            }
        }
        claims.flush(&cx)?.map_or(Ok(()), fail)?;
        rows.finish(&cx)?;
        cx.finish()
    }
}

/// Shows the build of an index in `pg_stat_progress_create_index`.
pub fn track_build(cx: &Context, table: &Relation, index: &Index, is_concurrent: bool) -> Result<Tracker> {
    let size = layout::row_space(table).map(|space| cx.wait(cx.engine().space_size(space))).transpose()?;
    let rows = size.map_or(0, |size| size.rows);
    Ok(Tracker::start(cx, Task::BuildIndex { table: table.id, index: index.id, is_concurrent, rows }))
}

/// Gives every row of `table` its entry in a new index.
pub fn build_index(cx: &Context, table: &Relation, index: &Index) -> Result<()> {
    if index.space.is_none() {
        return Ok(());
    }
    let prepared = SecondaryIndex::new(cx.catalog(), table, index)?;
    let mut filler = SpaceFiller::new(cx, table, prepared.space);
    let wanted: Vec<_> = (0..table.columns.len()).map(|position| prepared.reads(position)).collect();
    let (mut row, mut buffer) = (Vec::new(), Vec::new());
    let omit = Omit::ALL.except((0..wanted.len()).filter(|&position| wanted[position]));
    let tracker = track_build(cx, table, index, false)?;
    scan_stored(cx, table, omit, |row_key, stored| {
        tracker.progress.rows.add(1);
        row.clear();
        layout::decode_columns(table, stored, |position| wanted[position], &mut row)?;
        prepared.visit_entries(cx, (row_key, &row), &mut buffer, |key, value| filler.push(key, value))
    })?;
    filler.finish(index.unique)?;
    if prepared.deferrable_constraint.is_some() {
        check_neighbours_differ(cx, table, index, prepared.space)?;
    }
    Enforcer::new(cx, table, &prepared).map_or(Ok(()), |enforcer| enforcer.validate())
}

/// Finds duplicates in a deferrable index, where they have different keys but lie side by side.
fn check_neighbours_differ(cx: &Context, table: &Relation, index: &Index, space: Space) -> Result<()> {
    let mut previous = Key::new();
    scan_space(&cx.step(Vec::new()), space, KeyRange::all(), |key, entry| {
        let (row_key, covered) = layout::split_entry(entry)?;
        let indexed = &key[..key.len() - row_key.len()];
        if indexed == previous {
            let values = quorate_values::encoding::row::decode(covered)?;
            if index.nulls_not_distinct || !values.iter().take(index.keys.len()).any(Value::is_null) {
                let duplicate = Duplicate { space, value: Bytes::copy_from_slice(entry) };
                return Err(violation::duplicate_in_new_index(cx, table, &duplicate));
            }
        }
        indexed.clone_into(&mut previous);
        Ok(())
    })
}

/// How the rows of a table change as they are copied.
pub struct Rewrite<'a> {
    /// Gives columns their new values, by position, from the old row. The others keep theirs.
    pub values: &'a [(usize, &'a Expr)],
    /// The context of the user who wrote `values`, and as whom they run.
    pub author: &'a Context,
    /// Whether generated columns are computed, and constraints tested, again.
    pub retests: bool,
}

/// Copies the rows of `old` into the spaces of `new`, and builds its indexes. `adjust` gets each row once it has its
/// new values.
pub fn rewrite_table(
    cx: &Context,
    old: &Relation,
    new: &Arc<Relation>,
    Rewrite { values, author, retests }: Rewrite,
    adjust: impl Fn(&mut [Value]) -> Result<()>,
) -> Result<()> {
    let table = Table::new(cx.catalog(), new)?;
    let tests = RowTests::all(cx, new)?;
    let expressions: Vec<_> = values.iter().map(|&(_, expression)| expression).collect();
    let expressions = RowExpressions::for_table(&expressions, new.id, cx.catalog())?;
    let added = new.columns.get(old.columns.len()..).unwrap_or_default();
    let mut filler = SpaceFiller::new(cx, new, table.space);
    let mut encoded = Vec::new();
    scan_table(cx, old, |_, mut row| {
        row.extend(added.iter().map(|column| column.missing.clone()));
        let computed =
            (0..values.len()).map(|index| author.resume(|| expressions.evaluate(index, &row, author)));
        for (value, &(position, _)) in computed.collect::<Result<Vec<_>>>()?.into_iter().zip(values) {
            row[position] = value;
        }
        new.columns
            .iter()
            .filter(|column| column.dropped)
            .for_each(|column| row[column.position()] = Value::Null);
        adjust(&mut row)?;
        if retests {
            table.generate(cx, &mut row)?;
            tests.run(cx, &row)?;
        }
        encoded.clear();
        let stamp = layout::stamp(cx)?;
        crate::spill::within_memory(|| layout::write_row(stamp, &row, &mut encoded))?;
        let apart = large_values::set_apart(cx, &encoded)?;
        filler.push(&table.new_key(cx, &row)?, apart.as_deref().unwrap_or(&encoded))
    })?;
    filler.finish(table.is_clustered())?;
    new.secondary_indexes().try_for_each(|index| build_index(cx, new, index))
}
