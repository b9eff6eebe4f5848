//! Finds the row that an `INSERT ... ON CONFLICT` collides with, whatever others do meanwhile.
//!
//! The search ends in one of two states: a row has an arbiter's key, and is locked if it is to be updated, or every
//! arbiter's key is claimed and free. An index entry is only looked at before its row is locked, so rows are locked
//! before entries here as everywhere else. A statement waits only with the locks of its earlier rows, so statements
//! whose rows come in the same order do not deadlock.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_catalog::{Catalog, Deferral, Oid};
use quorate_context::large_values::is_same_version;
use quorate_context::layout::Key;
use quorate_context::{Context, layout};
use quorate_txn::{LockRequest, Locked, Space, TableMode, Wait};
use quorate_values::{Error, Result, Value, bail, error};
use rustc_hash::FxHashSet;

use super::batch::{AHEAD_BYTES, Batch, CLAIM, CLAIM_IF_FREE, LOOK, PEEK, row_bytes};
use super::exclusion::Enforcer;
use super::index::SecondaryIndex;
use super::lock::{concurrent_update, keeps_snapshot};
use super::table::Table;
use super::target::{Target, Writes};

/// A key that a proposed row needs to be free.
pub(super) struct Wanted<'a> {
    /// `None` for the clustering index.
    index: Option<&'a SecondaryIndex>,
    key: Key,
}

impl Wanted<'_> {
    fn space(&self, table: &Table) -> Space {
        self.index.map_or(table.space, |index| index.space)
    }
}

/// A lock that is tried ahead of need, for the proposed row with this number.
struct Attempt<'a> {
    row: usize,
    space: Space,
    key: &'a [u8],
    request: LockRequest,
}

/// The row that has a wanted key.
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
    /// Whether a conflicting row is to be updated.
    updates: bool,
}

impl Arbiters {
    pub fn new(catalog: &Catalog, target: &Target, chosen: &[Oid], updates: bool) -> Self {
        let mut indexes: FxHashSet<Oid> = chosen.iter().copied().collect();
        for index in catalog.descendants(target.root.id).into_iter().flat_map(|table| &table.indexes) {
            if index.parent.is_some_and(|parent| indexes.contains(&parent)) {
                indexes.insert(index.id);
            }
        }
        Self { indexes: (!chosen.is_empty()).then_some(indexes), updates }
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

    /// Whether the exclusion constraints among the arbiters let a row in. The batch must be empty.
    pub fn admit(&self, cx: &Context, table: &Table, row: &[Value]) -> Result<bool> {
        let arbiters = table.indexes.iter().filter(|index| self.includes(index.id));
        for enforcer in arbiters.filter_map(|index| Enforcer::new(cx, &table.relation, index)) {
            if !enforcer.admits(row)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The first look at a key, which must not keep others from a row that is left alone.
    fn first_request(&self, index: Option<&SecondaryIndex>) -> LockRequest {
        match index {
            Some(_) => LOOK,
            None if self.updates => CLAIM,
            None => LockRequest { only_existing: true, ..LOOK },
        }
    }

    /// For a key that was free at the first look.
    fn last_request(&self, index: Option<&SecondaryIndex>) -> LockRequest {
        if index.is_none() && self.updates { CLAIM } else { CLAIM_IF_FREE }
    }

    /// For the row that an entry leads to.
    fn row_request(&self) -> LockRequest {
        if self.updates { CLAIM } else { LOOK }
    }

    /// Takes, in a few actions, the locks that [`find`](Self::find) will want for the first of some rows. Returns how
    /// many rows may be written before it is called again, which is at least one.
    pub fn lock_ahead(&self, cx: &Context, batch: &mut Batch, rows: &[(&Table, &[Wanted])]) -> Result<usize> {
        let [(first, _), _, ..] = rows else { return Ok(1) };
        let has_only_row_key = |(table, wanted): &(&Table, &[Wanted])| {
            table.space == first.space && matches!(wanted, [Wanted { index: None, .. }])
        };
        if self.updates && rows.iter().all(has_only_row_key) {
            let keys: Vec<&[u8]> = rows.iter().map(|(_, wanted)| &wanted[0].key[..]).collect();
            return batch.lock_ahead(cx, first.space, &keys, CLAIM).map(|answers| answers.len());
        }
        // Several actions take their locks out of the rows' order. So they never wait, and if one lock is busy, all
        // are given back. The table locks must outlast that.
        batch.lock_ahead(cx, first.space, &[], PEEK)?;
        let mut count = rows.len();
        while count > 1 {
            let savepoint = cx.transaction().savepoint();
            let Some(busy) = self.try_ahead(cx, batch, &rows[..count])? else { break };
            batch.forget_answers();
            cx.wait(cx.transaction().rollback_to(&savepoint))?;
            count = busy;
        }
        Ok(count.max(1))
    }

    /// Returns the number of a row that would have had to wait, or that is too far ahead, if any.
    fn try_ahead(
        &self,
        cx: &Context,
        batch: &mut Batch,
        rows: &[(&Table, &[Wanted])],
    ) -> Result<Option<usize>> {
        let all_wanted = || {
            let numbered = rows.iter().enumerate();
            numbered.flat_map(|(row, (table, wanted))| wanted.iter().map(move |wanted| (row, *table, wanted)))
        };
        let looks = all_wanted().map(|(row, table, wanted)| Attempt {
            row,
            space: wanted.space(table),
            key: &wanted.key,
            request: self.first_request(wanted.index),
        });
        let seen = match attempt(cx, batch, looks.collect(), |locked| locked.skipped)? {
            Ok(seen) => seen,
            Err(busy) => return Ok(Some(busy)),
        };
        let (mut conflicts, mut rivals) = (vec![false; rows.len()], Vec::new());
        for ((row, table, wanted), found) in all_wanted().zip(&seen) {
            if let Some(found) = &found.row
                && !std::mem::replace(&mut conflicts[row], true)
                && wanted.index.is_some()
            {
                let key = layout::split_entry(found)?.0;
                rivals.push(Attempt { row, space: table.space, key, request: self.row_request() });
            }
        }
        if let Err(busy) = attempt(cx, batch, rivals, |locked| locked.skipped)? {
            return Ok(Some(busy));
        }
        let claims = all_wanted()
            .filter(|(row, _, wanted)| !conflicts[*row] && self.last_request(wanted.index) == CLAIM_IF_FREE)
            .map(|(row, table, wanted)| Attempt {
                row,
                space: wanted.space(table),
                key: &wanted.key,
                request: CLAIM_IF_FREE,
            });
        Ok(attempt(cx, batch, claims.collect(), |locked| locked.skipped || locked.row.is_some())?.err())
    }

    /// Finds the conflicting row, or else claims every wanted key.
    pub fn find(
        &self,
        cx: &Context,
        (target, writes): (&Target, &mut Writes),
        table: &Table,
        wanted: &[Wanted],
    ) -> Result<Option<Conflict>> {
        let looks = wanted.iter().map(|wanted| (wanted, self.first_request(wanted.index)));
        let steps = looks.chain(wanted.iter().map(|wanted| (wanted, self.last_request(wanted.index))));
        'search: loop {
            for (wanted, request) in steps.clone() {
                match self.try_key(cx, (target, writes), table, wanted, request)? {
                    Outcome::Free => {}
                    Outcome::Taken(conflict) => return Ok(Some(conflict)),
                    Outcome::Vacated => {
                        cx.check_interrupts()?;
                        writes.batch.forget_answers();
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
        (target, writes): (&Target, &mut Writes),
        table: &Table,
        wanted: &Wanted,
        request: LockRequest,
    ) -> Result<Outcome> {
        // Earlier rows' writes go on waiting for as long as the locks that were taken ahead suffice.
        let mut lock = |space, key: &[u8], request| {
            if writes.batch.answer(space, key, request).is_none() {
                target.flush(cx, writes)?;
            }
            writes.batch.lock(cx, space, key, request)
        };
        let mut locked = lock(wanted.space(table), &wanted.key, request)?;
        let Some(mut row) = locked.row else { return Ok(Outcome::Free) };
        let mut key = wanted.key.clone();
        if let Some(index) = wanted.index {
            key = layout::split_entry(&row)?.0.to_vec();
            locked = lock(table.space, &key, self.row_request())?;
            let newest = locked.row.as_ref().map(|it| layout::decode_row(&table.relation, it)).transpose()?;
            let entry = newest.map_or(Ok(None), |newest| index.entry(cx, &key, &newest))?;
            // A row keeps its entry when a function changes its answer, and searching again would never end.
            if entry.is_none_or(|entry| entry.key != wanted.key)
                && !still_leads_to(cx, table, wanted, &row, locked.row.as_ref())?
            {
                return Ok(Outcome::Vacated);
            }
            row = locked.row.ok_or_else(|| {
                error!(
                    INDEX_CORRUPTED,
                    "an index of table \"{}\" has an entry for a deleted row", table.relation.name
                )
                .with_hint("Use REINDEX to build it again.")
            })?;
        }
        // A lock tells of changes only in the tablespaces that the statement declared.
        let differs = || {
            Ok::<_, Error>(!is_same_version(
                cx.wait(cx.statement().get(table.space, &key))?.as_deref(),
                Some(&row),
            ))
        };
        if keeps_snapshot(cx) && !locked.written_by_statement && (locked.changed || differs()?) {
            return Err(concurrent_update());
        }
        Ok(Outcome::Taken(Conflict { key, row, written_by_statement: locked.written_by_statement }))
    }
}

/// Makes attempts, which have one request for each space, without waiting. Returns their answers, or else the first
/// row for which one `fails`. If the rows found are too large to hold, it returns about how many would fit.
fn attempt(
    cx: &Context,
    batch: &mut Batch,
    attempts: Vec<Attempt>,
    fails: fn(&Locked) -> bool,
) -> Result<Result<Vec<Locked>, usize>> {
    let mut by_space: BTreeMap<Space, Vec<usize>> = BTreeMap::new();
    attempts.iter().enumerate().for_each(|(place, it)| by_space.entry(it.space).or_default().push(place));
    let mut answers = vec![Locked::default(); attempts.len()];
    let (mut answered, mut bytes) = (0, 0);
    for (space, places) in by_space {
        let keys: Vec<&[u8]> = places.iter().map(|&place| attempts[place].key).collect();
        let request = LockRequest { wait: Wait::Skip, ..attempts[places[0]].request };
        let found = batch.lock_ahead(cx, space, &keys, request)?;
        (answered, bytes) = (answered + found.len(), bytes + row_bytes(&found));
        if let Some(unanswered) = attempts.get(answered).filter(|_| bytes >= AHEAD_BYTES) {
            return Ok(Err(unanswered.row));
        }
        for (place, locked) in places.into_iter().zip(found) {
            answers[place] = locked;
        }
    }
    let failed = answers.iter().position(fails);
    Ok(failed.map_or(Ok(answers), |place| Err(attempts[place].row)))
}

/// Whether one new snapshot has both an entry and this state of the row that it names.
fn still_leads_to(
    cx: &Context,
    table: &Table,
    wanted: &Wanted,
    entry: &Bytes,
    row: Option<&Bytes>,
) -> Result<bool> {
    let reader = cx.step(Vec::new());
    let statement = reader.declare_fresh(&[layout::table_lock(&table.relation, TableMode::RowExclusive)]);
    Ok(reader.wait(statement.get(wanted.space(table), &wanted.key))?.as_ref() == Some(entry)
        && is_same_version(
            reader.wait(statement.get(table.space, layout::split_entry(entry)?.0))?.as_deref(),
            row.map(|row| &row[..]),
        ))
}
