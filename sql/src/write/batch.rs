//! Gathers writes so that the keys they must find free are locked in one action for each space.
//!
//! The outcome is that of making the writes one at a time, in order: a key that an earlier write frees
//! may be claimed, and one that only a later write frees may not. While no claim is waiting, writes go
//! straight to the transaction.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_txn::{LockRequest, Locked, RowMode, Space};
use quorate_values::Result;
use rustc_hash::FxHashMap;

use super::layout::Key;
use super::pieces::lock_each;
use crate::context::Context;

/// How many rows are locked in one action.
pub(super) const BATCH_ROWS: usize = 1024;
/// How many bytes of rows may wait for their locks.
pub(super) const BATCH_BYTES: usize = 1 << 20;

/// Locks a key whether or not it holds a row, and reports its newest state at any isolation level.
pub(super) const fn unconditional(mode: RowMode) -> LockRequest {
    LockRequest { mode, ..LockRequest::CLAIM }
}

/// Excludes every other writer of the key, but not the foreign keys that refer to a row found there.
pub(super) const CLAIM: LockRequest = unconditional(RowMode::NoKeyUpdate);

struct Write {
    space: Space,
    key: Key,
    value: Option<Bytes>,
    /// If the key must be free, the line of input that asked for it.
    claim: Option<u64>,
}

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
    /// The line of input now being written, for bulk loads.
    pub line: u64,
    /// The line of input that a [`Duplicate`] came from.
    pub failed_line: Option<u64>,
}

impl Batch {
    pub fn put(&mut self, cx: &Context, space: Space, key: &[u8], value: Bytes) {
        self.write(cx, space, key, Some(value), None);
    }

    pub fn delete(&mut self, cx: &Context, space: Space, key: &[u8]) {
        self.write(cx, space, key, None, None);
    }

    /// Writes under a key that must be free.
    pub fn claim(&mut self, cx: &Context, space: Space, key: &[u8], value: Bytes) {
        let is_known_free = self.answer(space, key, CLAIM).is_some_and(|locked| locked.row.is_none());
        self.write(cx, space, key, Some(value), (!is_known_free).then_some(self.line));
    }

    fn write(&mut self, cx: &Context, space: Space, key: &[u8], value: Option<Bytes>, claim: Option<u64>) {
        if let Some(answers) = self.answers.get_mut(key) {
            answers.retain(|answer| answer.0 != space);
        }
        if claim.is_none() && self.is_empty() {
            return apply(cx, space, key, value);
        }
        self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.writes.push(Write { space, key: key.to_vec(), value, claim });
    }

    /// Raises the lock on a row to the strongest mode, before any later write takes effect.
    pub fn strengthen_lock(&mut self, space: Space, key: &[u8]) {
        self.stronger_locks.entry(space).or_default().push(key.to_vec());
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.stronger_locks.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.writes.len() >= 4 * BATCH_ROWS || self.bytes >= BATCH_BYTES
    }

    fn answer(&self, space: Space, key: &[u8], request: LockRequest) -> Option<&Locked> {
        self.answers
            .get(key)?
            .iter()
            .find(|answer| (answer.0, answer.1) == (space, request))
            .map(|answer| &answer.2)
    }

    /// Locks keys, and remembers the answers until the keys are written. The batch must be empty.
    pub fn lock_ahead(
        &mut self,
        cx: &Context,
        space: Space,
        keys: &[Key],
        request: LockRequest,
    ) -> Result<Vec<Locked>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let answers = cx.wait(cx.statement().lock_many(space, keys, request))?;
        for (key, locked) in keys.iter().zip(&answers) {
            self.answers.entry(key.clone()).or_default().push((space, request, locked.clone()));
        }
        Ok(answers)
    }

    /// Locks a key, unless that was done ahead. The batch must be empty.
    pub fn lock(&mut self, cx: &Context, space: Space, key: &[u8], request: LockRequest) -> Result<Locked> {
        match self.answer(space, key, request) {
            Some(locked) => Ok(locked.clone()),
            None => Ok(self.lock_ahead(cx, space, &[key.to_vec()], request)?.pop().unwrap_or_default()),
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
            lock_each(cx, space, &keys, unconditional(RowMode::Update), |_, _| Ok(()))?;
        }
        self.bytes = 0;
        let writes = std::mem::take(&mut self.writes);
        if let Some(write) = first_duplicate(cx, &writes)? {
            self.failed_line = write.claim;
            return Ok(Some(Duplicate {
                space: write.space,
                value: write.value.clone().unwrap_or_default(),
            }));
        }
        writes.into_iter().for_each(|write| apply(cx, write.space, &write.key, write.value));
        Ok(None)
    }
}

fn apply(cx: &Context, space: Space, key: &[u8], value: Option<Bytes>) {
    match value {
        Some(value) => cx.statement().put(space, key, value),
        None => cx.statement().delete(space, key),
    }
}

/// Locks the keys that are claimed, and plays the writes through to find one whose key is taken.
fn first_duplicate<'a>(cx: &Context, writes: &'a [Write]) -> Result<Option<&'a Write>> {
    // Spaces are locked in the order of a row's writes, the table before its indexes, as updates do.
    let mut claims: Vec<(Space, Vec<&[u8]>)> = Vec::new();
    for write in writes.iter().filter(|write| write.claim.is_some()) {
        match claims.iter_mut().rfind(|(space, _)| *space == write.space) {
            Some((_, keys)) => keys.push(&write.key),
            None => claims.push((write.space, vec![&write.key])),
        }
    }
    let mut taken: FxHashMap<(Space, &[u8]), bool> = FxHashMap::default();
    for (space, keys) in claims {
        let mut is_taken = vec![false; keys.len()];
        lock_each(cx, space, &keys, CLAIM, |place, locked| {
            is_taken[place] = locked.row.is_some();
            Ok(())
        })?;
        // Ascending keys that are all free, as in most loads, cannot collide with one another.
        if keys.is_sorted_by(|a, b| a < b) && !is_taken.contains(&true) {
            continue;
        }
        taken.extend(keys.into_iter().map(|key| (space, key)).zip(is_taken));
    }
    Ok(writes.iter().find(|write| {
        let state = taken.get_mut(&(write.space, &write.key[..]));
        state.is_some_and(|taken| std::mem::replace(taken, write.value.is_some())) && write.claim.is_some()
    }))
}

/// Keeps the memory of a large transaction bounded.
pub(super) fn spill_if_needed(cx: &Context) -> Result<()> {
    let statement = cx.statement();
    if statement.should_spill() { cx.wait(statement.spill()) } else { Ok(()) }
}
