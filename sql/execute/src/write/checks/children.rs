//! Finds and locks the rows that refer to a set of keys, by an index if there is one and else in one scan.

use std::ops::ControlFlow;

use quorate_catalog::collation::KeyCollations;
use quorate_catalog::{Index, Relation};
use quorate_context::layout::Key;
use quorate_context::{Context, layout};
use quorate_plan::Reentry;
use quorate_txn::{KeyRange, RowMode, Scan};
use quorate_values::{Result, Value};
use rustc_hash::FxHashMap;

use super::link::{KeyCasts, Link, column_equality, columns_in, project};
use super::parents::share_locks;
use crate::write::batch::{BATCH_ROWS, unconditional};
use crate::write::lock::{concurrent_update, keeps_snapshot};
use crate::write::partition::leaves;
use crate::write::rebuild::scan_table;
use crate::write::reentry;

/// How many keys are looked up in an index at once.
const PARALLEL_SCANS: usize = 64;
/// How many keys of a partition that is being detached are searched for together.
const DETACHED_KEYS: usize = 64 * BATCH_ROWS;

/// The keys to search for, each with the caller's number for it.
pub(super) type Keys<'a> = FxHashMap<&'a [Value], usize>;

/// The newest version of a locked row that refers to one of the keys.
pub(super) struct Child {
    pub row_key: Key,
    pub row: Vec<Value>,
    pub stored: bytes::Bytes,
    pub key_number: usize,
    /// Another transaction wrote it after the snapshot of the context's statement.
    pub changed: bool,
}

type Visitor<'v, T> = dyn FnMut(&Relation, Vec<Child>) -> Result<ControlFlow<T>> + 'v;

/// The start of an index's keys for `values` of `columns`, which are its leading columns in any order.
pub(super) fn index_prefix(index: &Index, columns: &[usize], values: &[Value]) -> Result<Key> {
    let parts = index.keys.iter().take(columns.len()).filter_map(|key| {
        let place =
            columns.iter().position(|&column| Some(column) == key.part.column().map(layout::position))?;
        Some((&values[place], layout::key_order(key)))
    });
    layout::encode_key(parts, &index.collations)
}

fn leads_with(index: &Index, columns: &[usize]) -> bool {
    let leading = index.keys.iter().take(columns.len()).filter_map(|key| key.part.column());
    let (mut leading, mut columns) = (leading.map(layout::position).collect::<Vec<_>>(), columns.to_vec());
    leading.sort_unstable();
    columns.sort_unstable();
    quorate_context::indexing::method(index).structure == quorate_values::index::Structure::Ordered
        && index.predicate.is_none()
        && leading == columns
        && leading.is_sorted_by(|a, b| a < b)
}

pub(super) struct Children<'a> {
    cx: &'a Context,
    link: Link<'a>,
    casts: KeyCasts,
    equalities: KeyCollations,
    /// What may change a row during the search, besides the statement itself.
    pub rival: Reentry,
}

/// One pass over one table.
struct Search<'a> {
    table: &'a Relation,
    columns: Vec<usize>,
    keys: &'a Keys<'a>,
    /// The same keys, as they are tested for equality.
    collated_keys: &'a Keys<'a>,
    mode: RowMode,
    /// A row was not as the snapshot showed it, and may have moved to where this pass cannot see.
    is_outdated: bool,
}

impl<'a> Children<'a> {
    /// Rows are locked by the statement of `cx`. `casts` turn their values into those of the keys.
    pub fn new(cx: &'a Context, link: Link<'a>, casts: KeyCasts) -> Self {
        Self { cx, link, casts, equalities: link.equalities(), rival: Reentry::None }
    }

    /// The number of a key that some row refers to.
    pub fn find_any(&self, keys: &Keys) -> Result<Option<usize>> {
        self.visit(keys, RowMode::KeyShare, &mut |_, children| {
            Ok(children
                .first()
                .map_or(ControlFlow::Continue(()), |child| ControlFlow::Break(child.key_number)))
        })
    }

    /// Visits the children in batches, apart from those that the context's statement has written.
    pub fn visit<T>(&self, keys: &Keys, mode: RowMode, visitor: &mut Visitor<T>) -> Result<Option<T>> {
        let tables = leaves(self.cx.catalog(), self.link.child);
        let collated = keys.iter().filter(|_| !self.equalities.is_empty());
        let collated = collated.map(|(key, number)| Ok((self.equalities.all_collated(key)?, *number)));
        let collated = collated.collect::<Result<Vec<_>>>()?;
        let collated: Keys = collated.iter().map(|(key, number)| (&**key, *number)).collect();
        let collated_keys = if collated.is_empty() { keys } else { &collated };
        let mut must_search = !keys.is_empty();
        while std::mem::take(&mut must_search) {
            let reader = self.cx.step(Vec::new());
            reader.declare_fresh(&share_locks(tables.iter().copied()));
            for &table in &tables {
                let columns = columns_in(table, self.link.child, &self.link.key.columns)?;
                let mut search = Search { table, columns, keys, collated_keys, mode, is_outdated: false };
                if let ControlFlow::Break(outcome) = self.search(&reader, &mut search, visitor)? {
                    return Ok(Some(outcome));
                }
                must_search |= search.is_outdated;
            }
        }
        Ok(None)
    }

    fn search<T>(
        &self,
        reader: &Context,
        search: &mut Search,
        visitor: &mut Visitor<T>,
    ) -> Result<ControlFlow<T>> {
        let table = search.table;
        let has_nulls = search.keys.keys().any(|key| key.iter().any(Value::is_null));
        let equates_alike = |index: &Index| {
            let own = |position: usize| column_equality(index, table.columns[position].number);
            search
                .columns
                .iter()
                .enumerate()
                .all(|(at, &position)| own(position) == self.equalities.of_key(at))
        };
        let usable = |index: &&Index| {
            !index.incomplete
                && equates_alike(index)
                && !index.collations.is_outdated()
                && self.casts.is_identity()
                && !has_nulls
                && leads_with(index, &search.columns)
        };
        let index = table.indexes.iter().find(usable);
        let entry_space = index.and_then(|index| layout::index_space(table, index));
        let space = entry_space.map_or_else(|| layout::stored_space(table), Ok)?;
        let mut ranges = match index {
            Some(index) => search
                .keys
                .keys()
                .map(|key| Ok(KeyRange::prefix(&index_prefix(index, &search.columns, key)?)))
                .collect::<Result<_>>()?,
            None => vec![KeyRange::all()],
        };
        ranges.sort();
        ranges.dedup();
        let scanned = quorate_context::counts::Scanned::new(table, index);
        scanned.count(self.cx, ranges.len(), 0);
        for ranges in ranges.chunks(PARALLEL_SCANS) {
            let mut scans: Vec<_> = ranges.iter().map(|range| Scan::new(space, range.clone())).collect();
            while !scans.is_empty() {
                let pages = reader.wait(reader.statement().next_pages(&mut scans))?;
                scans.retain(|scan| !scan.is_done());
                let mut row_keys = Vec::new();
                for (key, value) in pages.iter().flatten().flat_map(|page| page.iter()) {
                    reader.check_interrupts()?;
                    if entry_space.is_some() {
                        row_keys.push(layout::split_entry(value)?.0);
                    } else if index.is_some()
                        || self.key_number(search, &layout::decode_row(table, value)?)?.is_some()
                    {
                        row_keys.push(key);
                    }
                }
                scanned.count(self.cx, 0, pages.iter().flatten().map(|page| page.len()).sum());
                scanned.count_fetched(self.cx, entry_space.map_or(0, |_| row_keys.len()));
                let mut rest = &row_keys[..];
                while !rest.is_empty() {
                    if let stop @ ControlFlow::Break(_) = visitor(table, self.lock(search, &mut rest)?)? {
                        return Ok(stop);
                    }
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn key_number(&self, search: &Search, row: &[Value]) -> Result<Option<usize>> {
        let values = project(row, &search.columns);
        let key = if self.casts.is_identity() { Some(values) } else { self.casts.apply(self.cx, values)? };
        let Some(key) = key else { return Ok(None) };
        Ok(search.collated_keys.get(&*self.equalities.all_collated(&key)?).copied())
    }

    /// Locks a batch of rows, whose keys it takes from the front of `rest`.
    fn lock(&self, search: &mut Search, rest: &mut &[&[u8]]) -> Result<Vec<Child>> {
        let (cx, space) = (self.cx, layout::stored_space(search.table)?);
        let row_keys = &rest[..rest.len().min(BATCH_ROWS)];
        let rows = cx.wait(cx.statement().lock_some(space, row_keys, unconditional(search.mode)))?;
        let (mut children, mut bytes) = (Vec::new(), 0);
        for (row_key, locked) in row_keys.iter().zip(rows) {
            // Large values grow as they are read. The other rows are asked for again.
            if bytes >= crate::write::batch::AHEAD_BYTES {
                break;
            }
            *rest = &rest[1..];
            if locked.written_by_statement {
                reentry::allow_skipping(self.rival, cx, space, &[row_key])?;
                continue;
            }
            let row = locked.row.as_ref().map(|row| layout::decode_row(search.table, row)).transpose()?;
            let key_number = row.as_ref().map_or(Ok(None), |row| self.key_number(search, row))?;
            match row.zip(key_number) {
                Some((row, key_number)) => {
                    bytes += row.iter().map(Value::memory_size).sum::<usize>();
                    children.push(Child {
                        row_key: row_key.to_vec(),
                        row,
                        stored: locked.row.unwrap_or_default(),
                        key_number,
                        changed: locked.changed,
                    });
                }
                None if locked.changed && keeps_snapshot(cx) => return Err(concurrent_update()),
                None => search.is_outdated = true,
            }
        }
        Ok(children)
    }
}

/// Fails if a foreign key to a table above `partition` refers to one of its rows. The checks that wait for
/// commit will still cover the rows that it refers to.
pub fn validate_detach(cx: &Context, partition: &Relation) -> Result<()> {
    super::deferred::follow_partition(cx, partition)?;
    let action = format!("removing partition \"{}\"", partition.name);
    for link in Link::all_to(cx.catalog(), partition).filter(|link| link.parent.id != partition.id) {
        let children = Children::new(cx, link, KeyCasts::new(cx, link)?);
        let forbid = |keys: Vec<Vec<Value>>| match children
            .find_any(&keys.iter().map(Vec::as_slice).zip(0..).collect())?
        {
            Some(number) => Err(link.still_referenced(cx, &action, &keys[number])),
            None => Ok(()),
        };
        let mut keys = Vec::new();
        for table in leaves(cx.catalog(), partition) {
            let columns = columns_in(table, link.parent, &link.key.referenced_columns)?;
            scan_table(cx, table, |_, row| {
                keys.extend(Some(project(&row, &columns)).filter(|key| !key.iter().any(Value::is_null)));
                if keys.len() < DETACHED_KEYS { Ok(()) } else { forbid(std::mem::take(&mut keys)) }
            })?;
        }
        forbid(keys)?;
    }
    Ok(())
}
