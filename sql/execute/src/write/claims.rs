//! Writes that have yet to reach the transaction, and whether the keys that they claim are free.

use bytes::Bytes;
use quorate_context::Context;
use quorate_context::layout::{Key, split_entry};
use quorate_txn::{Locked, Omit, Space};
use quorate_values::{Result, error};
use rustc_hash::FxHashMap;

use super::batch::{BATCH_ROWS, CLAIM_IF_FREE, Duplicate, LOOK};
use super::lock::keeps_snapshot;
use super::pieces::{lock_each, presence};
use super::retraction::Retraction;

pub(super) enum Change {
    Put(Bytes),
    /// An entry of a unique index, and the space of the table's rows.
    Enter(Bytes, Space),
    /// A row that is new under its key, and the space and key that it comes from, if any.
    Insert(Bytes, Option<Box<(Space, Key)>>),
    Delete,
    /// An entry for the change stream, and its database. It has no key.
    Record(Bytes, u32),
    /// It becomes any number of deletions before it is applied.
    Retract(Box<Retraction>),
}

impl Change {
    fn value(&self) -> Option<&Bytes> {
        match self {
            Change::Put(value) | Change::Enter(value, _) | Change::Insert(value, _) => Some(value),
            Change::Record(entry, _) => Some(entry),
            Change::Delete | Change::Retract(_) => None,
        }
    }

    pub fn apply(self, cx: &Context, space: Space, key: &[u8]) {
        match self {
            Change::Put(value) | Change::Enter(value, _) => cx.statement().put(space, key, value),
            Change::Insert(value, origin) => {
                let origin = origin.as_deref().map(|(space, key)| (*space, &key[..]));
                cx.statement().insert(space, key, value, origin);
            }
            Change::Record(entry, database) => cx.transaction().record(database, space.tablespace, entry),
            Change::Delete => cx.statement().delete(space, key),
            Change::Retract(_) => unreachable!("retractions are resolved first"),
        }
    }
}

pub(super) struct Write {
    pub space: Space,
    pub key: Key,
    pub change: Change,
    /// If the key must be free, the line of input that asked for it.
    pub claim: Option<u64>,
    /// The batch's number for the update that it is part of, if that could be postponed.
    pub update: Option<usize>,
}

impl Write {
    pub fn place(&self) -> (Space, &[u8]) {
        (self.space, &self.key)
    }

    pub fn frees(&self) -> bool {
        self.change.value().is_none()
    }

    pub fn size(&self) -> usize {
        self.key.len() + self.change.value().map_or(0, Bytes::len)
    }

    pub fn duplicate(&self) -> Duplicate {
        Duplicate { space: self.space, value: self.change.value().cloned().unwrap_or_default() }
    }
}

/// What a claim found.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Vacancy {
    Taken,
    /// The statement itself has freed the key.
    Vacated,
    Free {
        changed: bool,
    },
}

impl From<&Locked> for Vacancy {
    fn from(locked: &Locked) -> Self {
        match locked.row {
            Some(_) => Self::Taken,
            None if locked.written_by_statement => Self::Vacated,
            None => Self::Free { changed: locked.changed },
        }
    }
}

/// Fails if the transaction's snapshot has a row under a key that another has freed since.
///
/// A write there would hide that row, but not its entries in other indexes, which would lead to the new one.
pub(super) fn forbid_reuse<'a>(
    cx: &Context,
    space: Space,
    claims: impl Iterator<Item = (&'a [u8], Vacancy)>,
) -> Result<()> {
    if !keeps_snapshot(cx) {
        return Ok(());
    }
    // A lock tells of changes only in the tablespaces that the statement declared.
    let is_told = cx.statement().declares(space.tablespace);
    let suspects =
        claims.filter(|(_, found)| matches!(*found, Vacancy::Free { changed } if changed || !is_told));
    if presence(cx, space, &suspects.map(|(key, _)| key).collect::<Vec<_>>())?.contains(&true) {
        return Err(error!(SERIALIZATION_FAILURE, "could not serialize access due to concurrent delete"));
    }
    Ok(())
}

/// Claims keys, and appends what each claim found. `rows` is the table's space if the keys are an index's.
///
/// A writer locks the entries that it removes only when it commits. So a taken entry counts once its row has been
/// seen with no writer, and the entry still leads there afterwards.
fn claim_keys(
    cx: &Context,
    space: Space,
    keys: &[&[u8]],
    rows: Option<Space>,
    found: &mut Vec<Vacancy>,
) -> Result<()> {
    let first = found.len();
    // The places of the taken entries, each with the key of its row.
    let mut doubtful: Vec<(usize, Key)> = Vec::new();
    lock_each(cx, space, keys, CLAIM_IF_FREE.omitting(Omit::ALL), |place, locked| {
        found.push(Vacancy::from(&locked));
        // A plain claim has locked the entry, so to wait for the row's writer would be a deadlock.
        if let Some(entry) = locked.row.filter(|_| rows.is_some() && cx.statement().heeds_purposes()) {
            doubtful.push((place, split_entry(&entry)?.0.to_vec()));
        }
        Ok(())
    })?;
    let found = &mut found[first..];
    while let Some(rows) = rows.filter(|_| !doubtful.is_empty()) {
        cx.check_interrupts()?;
        let seen = std::mem::take(&mut doubtful);
        let (entry_keys, row_keys): (Vec<_>, Vec<_>) = seen.iter().map(|(at, row)| (keys[*at], row)).unzip();
        lock_each(cx, rows, &row_keys, LOOK.omitting(Omit::ALL), |_, _| Ok(()))?;
        lock_each(cx, space, &entry_keys, CLAIM_IF_FREE, |number, locked| {
            let (place, row_key) = &seen[number];
            found[*place] = Vacancy::from(&locked);
            let leads_to = locked.row.as_deref().map(split_entry).transpose()?.map(|(key, _)| key);
            doubtful.extend(leads_to.filter(|key| *key != &row_key[..]).map(|key| (*place, key.to_vec())));
            Ok(())
        })?;
    }
    forbid_reuse(cx, space, keys.iter().copied().zip(found.iter().copied()))
}

/// Whether each claimed key is taken, as writes are played through. Keys that cannot collide are left out.
pub(super) struct Claims<'a>(FxHashMap<(Space, &'a [u8]), bool>);

impl<'a> Claims<'a> {
    pub fn lock(cx: &Context, writes: impl IntoIterator<Item = &'a Write>) -> Result<Self> {
        // Spaces are locked in the order of a row's writes, the table before its indexes, as updates do.
        let mut claims: Vec<(Space, Vec<(usize, &Write)>)> = Vec::new();
        // The position of the first write after which a taken key need not be a duplicate.
        let mut first_freeing = usize::MAX;
        for (position, write) in writes.into_iter().enumerate() {
            if write.update.is_some() || write.frees() {
                first_freeing = first_freeing.min(position);
            }
            match claims.iter_mut().rfind(|(space, _)| *space == write.space) {
                _ if write.claim.is_none() => {}
                Some((_, wanted)) => wanted.push((position, write)),
                None => claims.push((write.space, vec![(position, write)])),
            }
        }
        let (mut taken, mut first_duplicate) = (FxHashMap::default(), usize::MAX);
        for (space, mut wanted) in claims {
            // The statement fails at its first duplicate, so it must not wait for the keys that follow.
            wanted.retain(|(position, _)| *position < first_duplicate);
            let Some((_, first)) = wanted.first() else { continue };
            let keys: Vec<&[u8]> = wanted.iter().map(|(_, write)| &write.key[..]).collect();
            let rows = if let Change::Enter(_, rows) = first.change { Some(rows) } else { None };
            let mut found = Vec::with_capacity(keys.len());
            for keys in keys.chunks(4 * BATCH_ROWS) {
                claim_keys(cx, space, keys, rows, &mut found)?;
            }
            let refused = found.iter().position(|found| *found == Vacancy::Taken).map(|at| wanted[at].0);
            first_duplicate = refused.filter(|position| *position < first_freeing).unwrap_or(first_duplicate);
            // Ascending keys that are all free, as in most loads, cannot collide with one another.
            if !keys.is_sorted_by(|a, b| a < b) || refused.is_some() {
                taken.extend(
                    keys.into_iter().zip(found).map(|(key, found)| ((space, key), found == Vacancy::Taken)),
                );
            }
        }
        Ok(Self(taken))
    }

    /// Plays all of the writes, or else returns the first whose key is taken.
    pub fn try_writes(&mut self, writes: &'a [Write]) -> Result<(), &'a Write> {
        if self.0.is_empty() {
            return Ok(());
        }
        for (position, write) in writes.iter().enumerate().filter(|(_, write)| write.claim.is_some()) {
            let is_freed = || writes[..position].iter().any(|it| it.frees() && it.place() == write.place());
            if self.0.get(&write.place()) == Some(&true) && !is_freed() {
                return Err(write);
            }
        }
        for write in writes {
            if let Some(taken) = self.0.get_mut(&write.place()) {
                *taken = !write.frees();
            }
        }
        Ok(())
    }
}
