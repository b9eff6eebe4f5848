//! Finds the row that an `INSERT ... ON CONFLICT` collides with, whatever others do meanwhile.
//!
//! The search ends in one of two states that locks keep true: a row with an arbiter's key is locked, or
//! every arbiter's key is claimed and free. An index entry is only peeked at before its row is locked,
//! so rows are locked before entries here as everywhere else.

use bytes::Bytes;
use quorate_catalog::{Catalog, Deferral, Oid};
use quorate_txn::{LockRequest, RowMode};
use quorate_values::{Error, Result, Value, bail};
use rustc_hash::FxHashSet;

use super::batch::{Batch, CLAIM, unconditional};
use super::index::SecondaryIndex;
use super::layout::{self, Key};
use super::lock::{concurrent_update, keeps_snapshot};
use super::table::Table;
use super::target::Target;
use crate::context::Context;

/// Reads an entry's newest state. No writer of entries takes a lock that conflicts with it.
const PEEK: LockRequest = unconditional(RowMode::KeyShare);

/// A key that a proposed row needs to be free.
pub(super) struct Wanted<'a> {
    /// `None` for the clustering index.
    index: Option<&'a SecondaryIndex>,
    key: Key,
}

/// The locked row that has a wanted key.
pub(super) struct Conflict {
    pub key: Key,
    pub row: Bytes,
    pub written_by_statement: bool,
}

enum Outcome {
    Free,
    Taken(Conflict),
    /// The row that had the key gave it up while we waited.
    Vacated,
}

pub(super) struct Arbiters {
    /// The chosen indexes and their parts in partitions; `None` for every unique index.
    indexes: Option<FxHashSet<Oid>>,
    /// How to lock a conflicting row.
    mode: RowMode,
}

impl Arbiters {
    pub fn new(catalog: &Catalog, target: &Target, chosen: &[Oid], updates: bool) -> Self {
        let mut indexes: FxHashSet<Oid> = chosen.iter().copied().collect();
        for index in catalog.descendants(target.root.id).into_iter().flat_map(|table| &table.indexes) {
            if index.parent.is_some_and(|parent| indexes.contains(&parent)) {
                indexes.insert(index.id);
            }
        }
        let mode = if updates { RowMode::NoKeyUpdate } else { RowMode::KeyShare };
        Self { indexes: (!chosen.is_empty()).then_some(indexes), mode }
    }

    fn includes(&self, index: Oid) -> bool {
        self.indexes.as_ref().is_none_or(|indexes| indexes.contains(&index))
    }

    pub fn wanted<'a>(&self, cx: &Context, table: &'a Table, row: &[Value]) -> Result<Vec<Wanted<'a>>> {
        let indexes = &table.relation.indexes;
        if indexes.iter().any(|index| self.includes(index.id) && index.deferral != Deferral::NotDeferrable) {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "ON CONFLICT does not support deferrable unique constraints/exclusion constraints as arbiters"
            );
        }
        let mut wanted = Vec::new();
        if table.relation.clustering_index().is_some_and(|index| self.includes(index.id)) {
            wanted.push(Wanted { index: None, key: table.new_key(cx, row)? });
        }
        for index in table.indexes.iter().filter(|index| index.unique && self.includes(index.id)) {
            let entry = index.entry(cx, &[], row)?.filter(|entry| entry.unique_prefix.is_some());
            wanted.extend(entry.map(|entry| Wanted { index: Some(index), key: entry.key }));
        }
        Ok(wanted)
    }

    /// The first look at a key, which must not keep others from a row that is left alone.
    fn first_request(&self, index: Option<&SecondaryIndex>) -> LockRequest {
        match (index, self.mode) {
            (Some(_), _) => PEEK,
            (None, RowMode::KeyShare) => LockRequest { only_existing: true, ..PEEK },
            (None, _) => CLAIM,
        }
    }

    /// Takes, in a few actions, the locks that [`find`](Self::find) will want for many rows' first keys.
    pub fn lock_ahead(
        &self,
        cx: &Context,
        batch: &mut Batch,
        table: &Table,
        wanted: &[&Wanted],
    ) -> Result<()> {
        let Some(index) = wanted.first().map(|first| first.index) else { return Ok(()) };
        let space = index.map_or(table.space, |index| index.space);
        let same_index = wanted.iter().filter(|other| other.index.map(|it| it.id) == index.map(|it| it.id));
        let keys: Vec<Key> = same_index.map(|wanted| wanted.key.clone()).collect();
        let answers = batch.lock_ahead(cx, space, &keys, self.first_request(index))?;
        if index.is_some() {
            let row_keys = answers.iter().flat_map(|locked| &locked.row);
            let row_keys = row_keys.map(|entry| Ok(layout::split_entry(entry)?.0.to_vec()));
            batch.lock_ahead(
                cx,
                table.space,
                &row_keys.collect::<Result<Vec<_>>>()?,
                unconditional(self.mode),
            )?;
        }
        if self.first_request(index) != CLAIM {
            let absent = keys.into_iter().zip(answers).filter(|(_, locked)| locked.row.is_none());
            batch.lock_ahead(cx, space, &absent.map(|(key, _)| key).collect::<Vec<_>>(), CLAIM)?;
        }
        Ok(())
    }

    /// Locks the conflicting row, or else claims every wanted key. The batch must be empty.
    pub fn find(
        &self,
        cx: &Context,
        batch: &mut Batch,
        table: &Table,
        wanted: &[Wanted],
    ) -> Result<Option<Conflict>> {
        let looks = wanted.iter().map(|wanted| (wanted, self.first_request(wanted.index)));
        let steps = looks.chain(wanted.iter().map(|wanted| (wanted, CLAIM)));
        'search: loop {
            for (wanted, request) in steps.clone() {
                match self.try_key(cx, batch, table, wanted, request)? {
                    Outcome::Free => {}
                    Outcome::Taken(conflict) => return Ok(Some(conflict)),
                    Outcome::Vacated => {
                        cx.check_interrupts()?;
                        batch.forget_answers();
                        continue 'search;
                    }
                }
            }
            return Ok(None);
        }
    }

    fn try_key(
        &self,
        cx: &Context,
        batch: &mut Batch,
        table: &Table,
        wanted: &Wanted,
        request: LockRequest,
    ) -> Result<Outcome> {
        let space = wanted.index.map_or(table.space, |index| index.space);
        let mut locked = batch.lock(cx, space, &wanted.key, request)?;
        let Some(mut row) = locked.row else { return Ok(Outcome::Free) };
        let mut key = wanted.key.clone();
        if let Some(index) = wanted.index {
            key = layout::split_entry(&row)?.0.to_vec();
            locked = batch.lock(cx, table.space, &key, unconditional(self.mode))?;
            let Some(newest) = locked.row else { return Ok(Outcome::Vacated) };
            let entry = index.entry(cx, &key, &layout::decode_row(&table.relation, &newest)?)?;
            if entry.is_none_or(|entry| entry.key != wanted.key) {
                return Ok(Outcome::Vacated);
            }
            row = newest;
        }
        // A lock tells of changes only in the tablespaces that the statement declared.
        let differs =
            || Ok::<_, Error>(cx.wait(cx.statement().get(table.space, &key))?.as_ref() != Some(&row));
        if keeps_snapshot(cx) && !locked.written_by_statement && (locked.changed || differs()?) {
            return Err(concurrent_update());
        }
        Ok(Outcome::Taken(Conflict { key, row, written_by_statement: locked.written_by_statement }))
    }
}
