//! Gathers writes so that the keys they must find free are locked in one action for each space.
//!
//! The outcome is that of making the writes one at a time, in order: a key that an earlier write frees
//! may be claimed, and one that only a later write frees may not, unless the row can be
//! [postponed](super::postponed). While no claim is waiting, writes go straight to the transaction.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_context::Context;
use quorate_context::layout::Key;
use quorate_txn::{LockRequest, Locked, Omit, Purpose, RowMode, Space, Wait};
use quorate_values::Result;
use rustc_hash::FxHashMap;

use super::claims::{Change, Claims, Write, forbid_reuse};
use super::pieces::lock_each;
use super::postponed::{Postponed, RowUpdate};
use super::retraction::{self, Retraction};

/// How many rows are locked in one action.
pub(super) const BATCH_ROWS: usize = 1024;
/// How many bytes of rows may wait for their locks.
pub(super) const BATCH_BYTES: usize = 1 << 20;
/// How many bytes of stored rows may be locked ahead of need.
pub(super) const AHEAD_BYTES: usize = 4 << 20;

/// Locks a key whether or not it holds a row, and reports its newest state at any isolation level.
pub(super) const fn unconditional(mode: RowMode) -> LockRequest {
    LockRequest { mode, ..LockRequest::CLAIM }
}

/// Excludes every other writer of the key, but not the foreign keys that refer to a row found there.
pub(super) const CLAIM: LockRequest = unconditional(RowMode::NoKeyUpdate);
/// Like [`CLAIM`] if the key is free. A row that has it need not end up locked.
pub(super) const CLAIM_IF_FREE: LockRequest = LockRequest { purpose: Purpose::Claim, ..CLAIM };
/// Reads an entry's newest state. No writer of entries takes a lock that conflicts with it.
pub(super) const PEEK: LockRequest = unconditional(RowMode::KeyShare);
/// Reads a key's newest state, once no other transaction is writing the row or entry there.
pub(super) const LOOK: LockRequest = LockRequest { purpose: Purpose::Look, ..PEEK };

/// A write that found its key taken.
pub(super) struct Duplicate {
    pub space: Space,
    pub value: Bytes,
}

#[derive(Default)]
pub(super) struct Batch {
    writes: Vec<Write>,
    bytes: usize,
    stronger_locks: BTreeMap<Space, Vec<Key>>,
    /// Answers to locks taken ahead of need, for keys that have not been written since.
    answers: FxHashMap<Key, Vec<(Space, LockRequest, Locked)>>,
    /// Set if the order of the rows is the statement's to choose.
    postponed: Option<Box<Postponed>>,
    /// The updates among `writes` that could be postponed.
    updates: Vec<RowUpdate>,
    /// The position in `updates` of the one now being written.
    open_update: Option<usize>,
    /// The line of input now being written, for bulk loads.
    pub line: u64,
    /// The line of input that a [`Duplicate`] came from.
    pub failed_line: Option<u64>,
}

impl Batch {
    pub fn put(&mut self, cx: &Context, space: Space, key: &[u8], value: Bytes) {
        self.write(cx, space, key, Change::Put(value), None);
    }

    pub fn delete(&mut self, cx: &Context, space: Space, key: &[u8]) {
        self.write(cx, space, key, Change::Delete, None);
    }

    /// Deletes a row's index entry, which may or may not be under `key`.
    pub fn retract(&mut self, cx: &Context, space: Space, key: &[u8], retraction: Retraction) {
        self.write(cx, space, key, Change::Retract(Box::new(retraction)), None);
    }

    /// Writes under a key that no row can have.
    pub fn add(&mut self, cx: &Context, space: Space, key: &[u8], change: Change) {
        self.write(cx, space, key, change, None);
    }

    /// Writes under a key that must be free.
    pub fn claim(&mut self, cx: &Context, space: Space, key: &[u8], change: Change) {
        let is_free = |request| self.answer(space, key, request).is_some_and(|locked| locked.row.is_none());
        let is_known_free = is_free(CLAIM) || is_free(CLAIM_IF_FREE);
        self.write(cx, space, key, change, (!is_known_free).then_some(self.line));
    }

    fn write(&mut self, cx: &Context, space: Space, key: &[u8], change: Change, claim: Option<u64>) {
        if let Some(answers) = self.answers.get_mut(key) {
            answers.retain(|answer| answer.0 != space);
        }
        if claim.is_none() && self.is_empty() && !matches!(change, Change::Retract(_)) {
            return change.apply(cx, space, key);
        }
        let write = Write { space, key: key.to_vec(), change, claim, update: self.open_update };
        self.bytes += write.size();
        self.writes.push(write);
    }

    /// Lets an update wait for the statement to free a key that it wants. [`finish`](Self::finish) must follow.
    pub fn allow_postponing(&mut self, postponed: Postponed) {
        self.postponed = Some(Box::new(postponed));
    }

    /// Whether the statement has updated the row under a key, although the transaction does not show it yet.
    pub fn is_postponed(&self, space: Space, key: &[u8]) -> bool {
        self.postponed.as_ref().is_some_and(|postponed| postponed.has_row(space, key))
    }

    /// Keeps the writes of a row's update together, up to [`end_update`](Self::end_update).
    pub fn begin_update(&mut self, space: Space, key: &[u8]) {
        if self.postponed.is_some() {
            self.open_update = Some(self.updates.len());
            self.updates.push(RowUpdate::new(space, key));
        }
    }

    /// The checks that `queue_checks` adds are held back with the writes, since cascades must follow their order.
    pub fn end_update(&mut self, cx: &Context, queue_checks: impl FnOnce() -> Result<()>) -> Result<()> {
        let Some(update) = self.open_update.take() else { return queue_checks() };
        let earlier = std::mem::take(&mut *crate::write::checks::pending(cx));
        let outcome = queue_checks();
        self.updates[update].checks = std::mem::replace(&mut *crate::write::checks::pending(cx), earlier);
        outcome
    }

    /// Raises the lock on a row to the strongest mode, before any later write takes effect.
    pub fn strengthen_lock(&mut self, space: Space, key: &[u8]) {
        self.stronger_locks.entry(space).or_default().push(key.to_vec());
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.stronger_locks.is_empty() && self.updates.is_empty()
    }

    /// Whether the checks of some updates have yet to become pending.
    pub fn holds_checks(&self) -> bool {
        !self.updates.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.writes.len() >= 4 * BATCH_ROWS || self.bytes >= BATCH_BYTES
    }

    /// What a lock that was taken ahead found, unless the key has been written since.
    pub fn answer(&self, space: Space, key: &[u8], request: LockRequest) -> Option<&Locked> {
        self.answers
            .get(key)?
            .iter()
            .find(|answer| (answer.0, answer.1) == (space, request))
            .map(|answer| &answer.2)
    }

    /// Locks keys, and remembers the answers until the keys are written. The batch must be empty. It stops, after
    /// at least one key, once the rows found come to [`AHEAD_BYTES`].
    pub fn lock_ahead(
        &mut self,
        cx: &Context,
        space: Space,
        keys: &[&[u8]],
        request: LockRequest,
    ) -> Result<Vec<Locked>> {
        let mut answers = cx.wait(cx.statement().lock_some(space, keys, request))?;
        while answers.len() < keys.len() && row_bytes(&answers) < AHEAD_BYTES {
            answers.extend(cx.wait(cx.statement().lock_some(space, &keys[answers.len()..], request))?);
        }
        let request = LockRequest { wait: Wait::Block, ..request };
        let granted = || keys.iter().zip(&answers).filter(|(_, locked)| !locked.skipped);
        if request.mode == CLAIM.mode {
            forbid_reuse(cx, space, granted().map(|(key, locked)| (*key, locked.into())))?;
        }
        for (key, locked) in granted() {
            self.answers.entry(key.to_vec()).or_default().push((space, request, locked.clone()));
        }
        Ok(answers)
    }

    /// Locks a key, unless that was done ahead. If it was not, the batch must be empty.
    pub fn lock(&mut self, cx: &Context, space: Space, key: &[u8], request: LockRequest) -> Result<Locked> {
        match self.answer(space, key, request) {
            Some(locked) => Ok(locked.clone()),
            None => Ok(self.lock_ahead(cx, space, &[key], request)?.pop().unwrap_or_default()),
        }
    }

    pub fn forget_answers(&mut self) {
        self.answers.clear();
    }

    /// Takes the locks and hands the writes to the transaction, stopping at the first duplicate.
    pub fn flush(&mut self, cx: &Context) -> Result<Option<Duplicate>> {
        if self.is_empty() {
            return Ok(None);
        }
        for (space, keys) in std::mem::take(&mut self.stronger_locks) {
            lock_each(cx, space, &keys, unconditional(RowMode::Update).omitting(Omit::ALL), |_, _| Ok(()))?;
        }
        (self.bytes, self.open_update) = (0, None);
        let (writes, mut updates) = (std::mem::take(&mut self.writes), std::mem::take(&mut self.updates));
        let writes = retraction::resolve(cx, writes)?;
        let mut claims = Claims::lock(cx, &writes)?;
        for row in writes.chunk_by(|a, b| a.update.is_some() && a.update == b.update) {
            let Err(refused) = claims.try_writes(row) else { continue };
            if let (Some(update), Some(postponed)) = (refused.update, &mut self.postponed)
                && postponed.reserve(refused)
            {
                updates[update].is_postponed = true;
                continue;
            }
            self.failed_line = refused.claim;
            return Ok(Some(refused.duplicate()));
        }
        for write in writes {
            match write.update.map(|update| &mut updates[update]).filter(|update| update.is_postponed) {
                Some(update) => update.writes.push(write),
                None => write.change.apply(cx, write.space, &write.key),
            }
        }
        for update in updates {
            match &mut self.postponed {
                Some(postponed) if update.is_postponed => postponed.add(update)?,
                _ => crate::write::checks::pending(cx).absorb(update.checks)?,
            }
        }
        Ok(None)
    }

    /// Writes the postponed rows. The batch must be empty.
    pub fn finish(&mut self, cx: &Context) -> Result<Option<Duplicate>> {
        self.postponed.take().map_or(Ok(None), |postponed| postponed.write(cx))
    }
}

pub(super) fn row_bytes(answers: &[Locked]) -> usize {
    answers.iter().flat_map(|locked| &locked.row).map(Bytes::len).sum()
}

/// Keeps the memory of a large transaction bounded.
pub(super) fn spill_if_needed(cx: &Context) -> Result<()> {
    let statement = cx.statement();
    if statement.should_spill() { cx.wait(statement.spill()) } else { Ok(()) }
}
