//! The child's side of a foreign key: finds the rows that references name, and keeps them in place.

use std::collections::BTreeMap;

use quorate_catalog::{Catalog, Constraint, Index, Oid, Relation};
use quorate_context::layout::Key;
use quorate_context::{Context, layout};
use quorate_txn::{KeyRange, LockRequest, RowMode, TableLock, TableMode};
use quorate_values::{Error, Result, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::children::{Children, Keys};
use super::link::{KeyCasts, Link, columns_in, project};
use crate::write::batch::{BATCH_ROWS, unconditional};
use crate::write::lock::{concurrent_update, keeps_snapshot};
use crate::write::partition::{Bounds, leaves};
use crate::write::pieces::{lock_each, presence};
use crate::write::rebuild::scan_space;

const SHARE_EXISTING: LockRequest =
    LockRequest { tolerate_change: true, ..LockRequest::existing(RowMode::KeyShare) };

/// The keys to look for in one table that stores parents.
struct Probe<'a> {
    table: &'a Relation,
    index: &'a Index,
    /// The positions of the referenced columns, in the foreign key's order.
    columns: Vec<usize>,
    keys: Vec<&'a [Value]>,
}

impl<'a> Probe<'a> {
    fn new(catalog: &Catalog, link: Link, table: &'a Relation) -> Result<Self> {
        let is_referenced = |index: &&Index| {
            let mut lineage =
                std::iter::successors(Some(*index), |index| Some(catalog.index(index.parent?)?.1));
            lineage.any(|index| index.id == link.key.referenced_index)
        };
        let index = table.indexes.iter().find(is_referenced);
        let index =
            index.ok_or_else(|| Error::internal(format!("\"{}\" lacks a referenced index", table.name)))?;
        let columns = columns_in(table, link.parent, &link.key.referenced_columns)?;
        Ok(Self { table, index, columns, keys: Vec::new() })
    }

    /// Each key as the index has it.
    fn index_keys(&self) -> Result<Vec<Key>> {
        self.keys.iter().map(|key| self.index_key(key)).collect()
    }

    fn index_key(&self, key: &[Value]) -> Result<Key> {
        super::children::index_prefix(self.index, &self.columns, key)
    }

    /// Whether the statement's snapshot has each key.
    fn read(&self, cx: &Context) -> Result<Vec<bool>> {
        let space = layout::index_space(self.table, self.index)
            .map_or_else(|| layout::stored_space(self.table), Ok)?;
        presence(cx, space, &self.index_keys()?)
    }

    /// Locks the rows that have the keys. Returns false if one of them changed, and may now be elsewhere.
    fn lock(&self, cx: &Context, found: &mut FxHashSet<&'a [Value]>) -> Result<bool> {
        let (mut keys, mut row_keys) = (self.keys.clone(), self.index_keys()?);
        if let Some(space) = layout::index_space(self.table, self.index) {
            let entries = cx.wait(cx.statement().get_many(space, &row_keys))?;
            let present = keys.into_iter().zip(entries).filter_map(|(key, entry)| Some((key, entry?)));
            let present = present.map(|(key, entry)| Ok((key, layout::split_entry(&entry)?.0.to_vec())));
            (keys, row_keys) = present.collect::<Result<_>>()?;
        }
        let mut is_settled = true;
        let request = SHARE_EXISTING.omitting(quorate_txn::Omit::ALL.except(self.columns.iter().copied()));
        lock_each(cx, layout::stored_space(self.table)?, &row_keys, request, |place, locked| {
            let key = keys[place];
            let has_key = match locked.row {
                Some(row) if locked.changed => {
                    let mut newest = Vec::new();
                    layout::decode_columns(self.table, &row, |at| self.columns.contains(&at), &mut newest)?;
                    self.index_key(&project(&newest, &self.columns))? == self.index_key(key)?
                }
                row => row.is_some(),
            };
            if has_key {
                found.insert(key);
            }
            is_settled &= has_key || !locked.changed;
            Ok(())
        })?;
        Ok(is_settled)
    }
}

/// Sorts keys by the partition that would hold them. A unique key includes the partition key.
fn probes<'a>(catalog: &'a Catalog, link: Link<'a>, keys: &FxHashSet<&'a [Value]>) -> Result<Vec<Probe<'a>>> {
    let mut keys: Vec<_> = keys.iter().copied().collect();
    keys.sort_unstable();
    let (mut pending, mut probes) = (vec![(link.parent, keys)], Vec::new());
    while let Some((table, keys)) = pending.pop() {
        let Some(partitioning) = &table.partitioning else {
            probes.push(Probe { keys, ..Probe::new(catalog, link, table)? });
            continue;
        };
        let referenced = columns_in(table, link.parent, &link.key.referenced_columns)?;
        let place = |number| referenced.iter().position(|&position| position == layout::position(number));
        let parts: Vec<usize> = partitioning.keys.iter().filter_map(|part| place(part.column()?)).collect();
        let bounds = Bounds::of(catalog, table)?;
        let mut routed: BTreeMap<Oid, Vec<_>> = BTreeMap::new();
        for key in keys {
            if let Some(partition) = bounds.find(&project(key, &parts))? {
                routed.entry(partition).or_default().push(key);
            }
        }
        pending.extend(routed.into_iter().filter_map(|(id, keys)| Some((&**catalog.relation(id)?, keys))));
    }
    Ok(probes)
}

/// The members of `keys`, in the parent's types, that a parent has. Each such parent is locked until commit.
pub(super) fn lock_parents<'a>(
    cx: &'a Context,
    link: Link<'a>,
    keys: &FxHashSet<&'a [Value]>,
) -> Result<FxHashSet<&'a [Value]>> {
    let probes = probes(cx.catalog(), link, keys)?;
    let partitions = probes.iter().map(|probe| probe.table).filter(|table| table.id != link.parent.id);
    let locks = share_locks([link.parent].into_iter().chain(partitions));
    // What was built after the transaction's snapshot is empty in it.
    let is_late =
        |probe: &Probe| [probe.table.space, probe.index.space].iter().any(|it| cx.catalog().is_late(*it));
    let declare = if probes.iter().any(is_late) { Context::declare_fresh } else { Context::declare };
    loop {
        let reader = cx.step(Vec::new());
        declare(&reader, &locks);
        let (mut found, mut is_settled) = (FxHashSet::default(), true);
        for probe in &probes {
            is_settled &= probe.lock(&reader, &mut found)?;
        }
        if is_settled {
            return Ok(found);
        }
        if keeps_snapshot(cx) {
            return Err(concurrent_update());
        }
    }
}

pub(super) fn share_locks<'a>(tables: impl IntoIterator<Item = &'a Relation>) -> Vec<TableLock> {
    tables.into_iter().map(|table| layout::table_lock(table, TableMode::RowShare)).collect()
}

/// The queued references that have no parent. Each is a row key and then values.
pub(super) fn dangling<'v>(cx: &Context, link: Link, references: &'v [Value]) -> Result<Vec<&'v [Value]>> {
    let casts = KeyCasts::new(cx, link)?;
    let references = references.chunks_exact(1 + link.width());
    let keys = references.clone().map(|reference| casts.apply(cx, reference[1..].to_vec()));
    let keys = keys.collect::<Result<Vec<_>>>()?;
    let found = lock_parents(cx, link, &keys.iter().filter_map(Option::as_deref).collect())?;
    let has_parent = |key: &Option<Vec<Value>>| key.as_deref().is_some_and(|key| found.contains(key));
    Ok(references.zip(&keys).filter(|(_, key)| !has_parent(key)).map(|(reference, _)| reference).collect())
}

/// Fails if a queued reference has no parent, unless the transaction has since taken it back.
pub(super) fn check(cx: &Context, link: Link, references: &[Value]) -> Result<()> {
    let dangling = dangling(cx, link, references)?;
    let (space, columns) = (layout::stored_space(link.child)?, layout::positions(&link.key.columns));
    for reference in &dangling {
        let row_key = reference[0].as_bytes().unwrap_or_default();
        let row = cx.wait(cx.statement().lock(space, row_key, unconditional(RowMode::KeyShare)))?.row;
        let row = row.map(|row| layout::decode_row(link.child, &row)).transpose()?;
        if row.is_some_and(|row| project(&row, &columns) == reference[1..]) {
            return Err(link.no_parent(cx, &reference[1..]));
        }
    }
    // The rows are gone or changed, but one may have only moved to another key.
    let keys: Keys = dangling.iter().map(|reference| &reference[1..]).zip(0..).collect();
    match Children::new(cx, link, KeyCasts::default()).find_any(&keys)? {
        Some(index) => Err(link.no_parent(cx, &dangling[index][1..])),
        None => Ok(()),
    }
}

/// Fails unless every row that `table` stores has its parent.
pub fn validate_foreign_key(cx: &Context, table: &Relation, constraint: &Constraint) -> Result<()> {
    let (Some(link), Some(space)) = (Link::new(cx.catalog(), table, constraint), layout::row_space(table))
    else {
        return Ok(());
    };
    // One snapshot serves both tables, so no row needs a lock.
    let reader = cx.step(Vec::new());
    reader.declare_fresh(&share_locks(leaves(cx.catalog(), link.parent).into_iter().chain([table])));
    let (casts, columns) = (KeyCasts::new(cx, link)?, layout::positions(&link.key.columns));
    let mut wanted = FxHashMap::default();
    scan_space(&reader, space, KeyRange::all(), |_, stored| {
        let values = project(&layout::decode_row(table, stored)?, &columns);
        let nulls = values.iter().filter(|value| value.is_null()).count();
        if nulls == values.len() || (nulls > 0 && !link.key.match_full) {
            return Ok(());
        }
        let key = casts.apply(cx, values.clone())?.ok_or_else(|| link.no_parent(cx, &values))?;
        wanted.insert(key, values);
        if wanted.len() < 4 * BATCH_ROWS {
            Ok(())
        } else {
            require_parents(&reader, link, std::mem::take(&mut wanted))
        }
    })?;
    require_parents(&reader, link, wanted)
}

/// `wanted` maps each key, in the parent's types, to the values that a child has for it.
fn require_parents(cx: &Context, link: Link, wanted: FxHashMap<Vec<Value>, Vec<Value>>) -> Result<()> {
    let mut missing: FxHashSet<&[Value]> = wanted.keys().map(Vec::as_slice).collect();
    for probe in probes(cx.catalog(), link, &missing)? {
        for (key, _) in probe.keys.iter().zip(probe.read(cx)?).filter(|(_, found)| *found) {
            missing.remove(key);
        }
    }
    missing.into_iter().min().map_or(Ok(()), |key| Err(link.no_parent(cx, &wanted[key])))
}
