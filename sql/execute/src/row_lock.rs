//! `FOR UPDATE` and its like. A row is locked only once it is certain to be asked for, so that a limit or a cursor
//! locks no more than it returns. Rows that are certain are locked together, in their order.

use std::collections::VecDeque;

use bytes::Bytes;
use quorate_catalog::tree::{LockStrength, LockWait, RowLock};
use quorate_catalog::{Oid, Relation};
use quorate_context::large_values::{Omit, lacking_bytes};
use quorate_plan::{Columns, Identity, Lock, PlanNode, TargetRows, table_space};
use quorate_txn::{Fate, LockRequest, Locked, Purpose, RowMode, Wait};
use quorate_values::{Error, Result, Value, error, sqlstate};

use super::recheck::passes;
use super::rehearsal::ReadAhead;
use super::{Demand, Operator, Rows, Run, start_for};
use crate::write;

const MAX_BATCH_ROWS: usize = 1024;

struct Locking<'p> {
    lock: &'p Lock,
    input: Input<'p>,
    /// The slots that a newer version has overwritten, as the input left them.
    as_read: Vec<Value>,
}

enum Input<'p> {
    Single(Rows<'p>),
    Batched(Box<Batch<'p>>),
}

/// Rows of one table or its partitions.
struct Batch<'p> {
    rows: ReadAhead<'p>,
    /// How many more rows are certain to be asked for.
    owed: Demand,
    /// The answers for the next rows, and then the table and key of each that has yet to be locked.
    answers: VecDeque<Locked>,
    keys: VecDeque<(Oid, Vec<u8>)>,
}

pub(super) fn start<'p>(
    lock: &'p Lock,
    node: &'p PlanNode,
    demand: Demand,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let rows = start_for(demand, node, run)?;
    // The locks of several tables are taken row by row, which batches for each table would not keep to.
    let is_batched = demand > 1
        && node.estimate.rows > 1.0
        && lock.tables.len() == 1
        && run.plan.is_some_and(|plan| plan.may_lock_ahead);
    let input = if is_batched {
        let (answers, keys) = Default::default();
        Input::Batched(Box::new(Batch { rows: ReadAhead::new(node, rows), owed: demand, answers, keys }))
    } else {
        Input::Single(rows)
    };
    Ok(Box::new(Locking { lock, input, as_read: Vec::new() }))
}

impl Batch<'_> {
    /// Puts the next row in its slots, and returns what locking it found.
    fn next(&mut self, (rows, clause): &(TargetRows, RowLock), run: &mut Run) -> Result<Option<Locked>> {
        if self.rows.is_spent() {
            let wanted = usize::try_from(self.owed).unwrap_or(usize::MAX).clamp(1, MAX_BATCH_ROWS);
            let note =
                |run: &Run| self.keys.extend(stored_row(rows, run).map(|(table, key)| (table, key.to_vec())));
            match self.rows.fill(wanted, run, note)? {
                0 => return Ok(None),
                count if count != self.keys.len() => return Err(Error::internal("a locked row has no key")),
                _ => {}
            }
        }
        if let Some(&(id, _)) = self.keys.front().filter(|_| self.answers.is_empty()) {
            let (cx, (table, _)) = (run.context(), rows.member(id)?);
            let keys: Vec<_> =
                self.keys.iter().take_while(|(other, _)| *other == id).map(|(_, key)| key).collect();
            let request = request(*clause).omitting(Omit::ALL);
            let answers = cx.wait(cx.statement().lock_some(table_space(table), &keys, request));
            self.answers = answers.map_err(|error| name_refusal(error, *clause, table))?.into();
            self.keys.drain(..self.answers.len());
        }
        self.rows.advance(run);
        Ok(self.answers.pop_front())
    }
}

impl Operator for Locking<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        let lock = self.lock;
        loop {
            run.check_interrupts()?;
            run.restore(&lock.affected, &std::mem::take(&mut self.as_read));
            let answer = match &mut self.input {
                Input::Single(rows) => rows.next(run)?.then_some(None),
                Input::Batched(batch) => batch.next(&lock.tables[0], run)?.map(Some),
            };
            let Some(answer) = answer else { return Ok(false) };
            let Some(newer) = lock_row(lock, answer, run)? else { continue };
            if !newer.is_empty() {
                self.as_read = run.saved(&lock.affected).collect();
                for Newer { columns, identity, key, stored } in &newer {
                    identity.load(key, stored, &mut run.frame);
                    columns.decode(stored, &mut run.frame)?;
                }
                if !passes(&lock.recheck, run)? {
                    continue;
                }
            }
            if let Input::Batched(batch) = &mut self.input {
                batch.owed = batch.owed.saturating_sub(1);
            }
            return Ok(true);
        }
    }
}

/// A version of a locked row that is newer than the one that was read.
struct Newer<'p> {
    columns: &'p Columns,
    identity: Identity,
    key: Vec<u8>,
    stored: Bytes,
}

/// The table and the key of the row that is in the slots.
fn stored_row<'r>(rows: &TargetRows, run: &'r Run) -> Option<(Oid, &'r [u8])> {
    Some((run.get(rows.table).as_int()? as Oid, run.get(rows.key).as_bytes()?))
}

/// Locks the row of each table, unless there is an `answer` for it already. Returns the newer versions found, or
/// `None` if a row is gone or was skipped.
fn lock_row<'p>(lock: &'p Lock, mut answer: Option<Locked>, run: &Run) -> Result<Option<Vec<Newer<'p>>>> {
    let cx = run.context();
    let mut newer = Vec::new();
    for (rows, clause) in &lock.tables {
        let Some((table, key)) = stored_row(rows, run) else { continue };
        let (table, columns) = rows.member(table)?;
        let space = table_space(table);
        let lock = |omit| cx.wait(cx.statement().lock(space, key, request(*clause).omitting(omit)));
        // Only a newer version is read, so its large values are fetched only if there is one.
        let locked = answer.take().map_or_else(|| lock(Omit::ALL), Ok).and_then(|locked| match &locked.row {
            Some(row) if locked.changed && lacking_bytes(row, Omit::NONE) > 0 => lock(Omit::NONE),
            _ => Ok(locked),
        });
        let locked = locked.map_err(|error| name_refusal(error, *clause, table))?;
        let newest_key = write::followed_key(cx, space, key, &locked)?;
        let Some(stored) = locked.row.clone().filter(|_| !locked.written_by_statement) else {
            return Ok(None);
        };
        let may_stand = clause.strength == LockStrength::KeyShare && !matches!(locked.fate, Fate::Moved(_));
        if locked.changed && !(may_stand && write::shares_keys(cx, table, key, &stored)?) {
            newer.push(Newer { columns, identity: rows.identity, key: newest_key.to_vec(), stored });
        }
    }
    Ok(Some(newer))
}

fn name_refusal(error: Error, clause: RowLock, table: &Relation) -> Error {
    if clause.wait == LockWait::NoWait && error.code == sqlstate::LOCK_NOT_AVAILABLE {
        return error!(LOCK_NOT_AVAILABLE, "could not obtain lock on row in relation \"{}\"", table.name);
    }
    error
}

fn request(lock: RowLock) -> LockRequest {
    let mode = match lock.strength {
        LockStrength::KeyShare => RowMode::KeyShare,
        LockStrength::Share => RowMode::Share,
        LockStrength::NoKeyUpdate => RowMode::NoKeyUpdate,
        LockStrength::Update => RowMode::Update,
    };
    let wait = match lock.wait {
        LockWait::Block => Wait::Block,
        LockWait::SkipLocked => Wait::Skip,
        LockWait::NoWait => Wait::Fail,
    };
    LockRequest { wait, purpose: Purpose::Hold, ..LockRequest::existing(mode) }
}
