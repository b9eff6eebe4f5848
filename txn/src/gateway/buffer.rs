//! A transaction's writes that have not left the gateway, and the keys it has locked for writing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::ids::{Key, Step};
use crate::protocol::SpaceKeys;
use crate::writes::Write;
use crate::{KeyRange, Space, SpaceId, TablespaceId};

/// Roughly what an entry costs besides its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 128;
/// A buffer with fewer entries is searched whole for the steps that are undone.
const LEAST_TRACKED: usize = 32;

pub(super) type Version = (Step, Option<Bytes>);

#[derive(Default)]
struct Entry {
    locked_at: Option<Step>,
    /// The key's versions, oldest first. There are several only if a statement or savepoint needs to tell them
    /// apart.
    versions: SmallVec<[Version; 1]>,
}

impl Entry {
    fn before(&self, step: Step) -> Option<&Option<Bytes>> {
        self.versions.iter().rev().find(|(written, _)| *written < step).map(|(_, value)| value)
    }
}

#[derive(Default)]
pub(super) struct Buffer {
    entries: BTreeMap<(Space, Key), Entry>,
    /// Keys that were written without a lock. Some may have got one since.
    unguarded: Vec<(Space, Key)>,
    /// The last step that touched the buffer.
    last_step: Step,
    bytes: usize,
    /// The spaces in which the transaction has ever deleted a key.
    deleted_in: BTreeSet<Space>,
    /// The key of each write and lock, in order of their steps, so that a rollback costs nothing for earlier ones.
    /// Only a large transaction that has rolled back once keeps this.
    touched: Option<Vec<(Step, (Space, Key))>>,
}

impl Buffer {
    /// An upper bound on the memory that writes have taken.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_writes(&self) -> bool {
        self.entries.values().any(|entry| !entry.versions.is_empty())
    }

    /// Versions written since `last_mark`, the latest statement or savepoint, are replaced.
    pub fn write(&mut self, space: Space, key: &[u8], version: Version, last_mark: Step, needs_lock: bool) {
        self.touch(space, key, version.0);
        self.bytes += ENTRY_OVERHEAD_BYTES + key.len() + version.1.as_ref().map_or(0, Bytes::len);
        if version.1.is_none() {
            self.deleted_in.insert(space);
        }
        let entry = self.entries.entry((space, Key::from_slice(key))).or_default();
        if needs_lock && entry.locked_at.is_none() && entry.versions.is_empty() {
            self.unguarded.push((space, Key::from_slice(key)));
        }
        while entry.versions.last().is_some_and(|(written, _)| *written >= last_mark) {
            entry.versions.pop();
        }
        entry.versions.push(version);
    }

    #[inline]
    fn touch(&mut self, space: Space, key: &[u8], step: Step) {
        self.last_step = step;
        if let Some(touched) = &mut self.touched {
            touched.push((step, (space, Key::from_slice(key))));
        }
    }

    pub fn note_locked(&mut self, space: Space, key: Key, step: Step) {
        if self.touched.is_none() || !self.is_locked(space, &key) {
            self.touch(space, &key, step);
        }
        self.entries.entry((space, key)).or_default().locked_at.get_or_insert(step);
    }

    fn entry(&self, space: Space, key: &[u8]) -> Option<&Entry> {
        if self.entries.is_empty() { None } else { self.entries.get(&(space, Key::from_slice(key))) }
    }

    pub fn has_deleted_in(&self, space: Space) -> bool {
        self.deleted_in.contains(&space)
    }

    pub fn is_locked(&self, space: Space, key: &[u8]) -> bool {
        self.entry(space, key).is_some_and(|entry| entry.locked_at.is_some())
    }

    pub fn newest(&self, space: Space, key: &[u8]) -> Option<&Version> {
        self.entry(space, key)?.versions.last()
    }

    /// The last write before `step`.
    pub fn get(&self, space: Space, key: &[u8], step: Step) -> Option<&Option<Bytes>> {
        self.entry(space, key)?.before(step)
    }

    /// The last write before `step` of each key in a range that is not empty.
    pub fn range(
        &self,
        space: Space,
        range: &KeyRange,
        step: Step,
    ) -> impl DoubleEndedIterator<Item = (&[u8], Option<&[u8]>)> {
        let end = match (&range.end, space.id.0.checked_add(1)) {
            (Some(end), _) => Bound::Excluded((space, Key::from_slice(end))),
            (None, Some(next)) => Bound::Excluded((Space { id: SpaceId(next), ..space }, Key::new())),
            (None, None) => Bound::Unbounded,
        };
        self.entries
            .range((Bound::Included((space, Key::from_slice(&range.start))), end))
            .filter(move |((found, _), _)| *found == space)
            .filter_map(move |((_, key), entry)| Some((&key[..], entry.before(step)?.as_deref())))
    }

    /// Every written key in order, with its versions.
    pub fn writes(&self) -> impl Iterator<Item = (Space, &[u8], &[Version])> {
        let written = self.entries.iter().filter(|(_, entry)| !entry.versions.is_empty());
        written.map(|((space, key), entry)| (*space, &key[..], &entry.versions[..]))
    }

    /// The last write of every key, in order.
    pub fn final_writes(&self) -> impl Iterator<Item = (Space, Write<'_>)> {
        self.writes().filter_map(|(space, key, versions)| {
            Some((space, Write { space: space.id, key, value: versions.last()?.1.as_deref() }))
        })
    }

    /// Whether every written key is known to be locked.
    pub fn is_guarded(&self) -> bool {
        self.unguarded.is_empty()
    }

    /// The written keys of one tablespace that still need a lock, in order, so that two
    /// transactions locking the same keys do not deadlock.
    pub fn next_unguarded(&mut self) -> Option<(TablespaceId, SpaceKeys)> {
        let entries = &self.entries;
        self.unguarded.retain(|key| {
            entries.get(key).is_some_and(|entry| entry.locked_at.is_none() && !entry.versions.is_empty())
        });
        self.unguarded.sort_unstable();
        let tablespace = self.unguarded.first()?.0.tablespace;
        let keys = self.unguarded.iter().take_while(|(space, _)| space.tablespace == tablespace);
        Some((tablespace, keys.map(|(space, key)| (space.id, key.clone())).collect()))
    }

    /// Notes that the keys last returned by [`Buffer::next_unguarded`] are locked.
    pub fn guarded(&mut self, count: usize, step: Step) {
        self.last_step = step;
        for key in self.unguarded.drain(..count.min(self.unguarded.len())) {
            if let Some(touched) = &mut self.touched {
                touched.push((step, key.clone()));
            }
            self.entries.entry(key).or_default().locked_at.get_or_insert(step);
        }
    }

    /// Forgets the writes and locks of `step` and later.
    pub fn undo(&mut self, step: Step) {
        if self.last_step < step {
            return;
        }
        self.last_step = step - 1;
        let mut stays = |key: &(Space, Key), entry: &mut Entry| {
            entry.versions.truncate(entry.versions.partition_point(|(written, _)| *written < step));
            if entry.locked_at.take_if(|locked| *locked >= step).is_some() && !entry.versions.is_empty() {
                self.unguarded.push(key.clone());
            }
            entry.locked_at.is_some() || !entry.versions.is_empty()
        };
        let Some(touched) = &mut self.touched else {
            self.entries.retain(stays);
            self.touched = (self.entries.len() >= LEAST_TRACKED).then(|| self.all_touches());
            return;
        };
        let kept = touched.partition_point(|(touched, _)| *touched < step);
        for (_, key) in touched.drain(kept..) {
            if self.entries.get_mut(&key).is_some_and(|entry| !stays(&key, entry)) {
                self.entries.remove(&key);
            }
        }
    }

    fn all_touches(&self) -> Vec<(Step, (Space, Key))> {
        let mut touches = Vec::with_capacity(self.entries.len());
        for (key, entry) in &self.entries {
            let steps = entry.versions.iter().map(|(step, _)| *step).chain(entry.locked_at);
            touches.extend(steps.map(|step| (step, key.clone())));
        }
        touches.sort_by_key(|(step, _)| *step);
        touches
    }

    /// Forgets a tablespace's entries, which have been staged.
    pub fn clear(&mut self, tablespace: TablespaceId) {
        self.entries.retain(|(space, _), entry| space.tablespace != tablespace && !entry.versions.is_empty());
    }

    pub fn forget(&mut self, spaces: &[Space]) {
        self.entries.retain(|(space, _), _| !spaces.contains(space));
    }

    pub fn reset(&mut self) {
        *self = Buffer { deleted_in: std::mem::take(&mut self.deleted_in), ..Buffer::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACE: Space = Space::global(7);

    fn row(text: &'static str) -> Option<Bytes> {
        Some(Bytes::from_static(text.as_bytes()))
    }

    #[test]
    fn a_statement_sees_only_earlier_steps() {
        let mut buffer = Buffer::default();
        buffer.write(SPACE, b"k", (1, row("first")), 1, false);
        buffer.write(SPACE, b"k", (2, None), 2, false);
        assert_eq!(buffer.get(SPACE, b"k", 1), None);
        assert_eq!(buffer.get(SPACE, b"k", 2), Some(&row("first")));
        assert_eq!(buffer.range(SPACE, &KeyRange::all(), 3).collect::<Vec<_>>(), [(&b"k"[..], None)]);
        buffer.undo(2);
        assert_eq!(buffer.newest(SPACE, b"k"), Some(&(1, row("first"))));
    }

    #[test]
    fn a_large_buffer_is_undone_one_savepoint_after_another() {
        let mut buffer = Buffer::default();
        for step in 1..=100_u8 {
            buffer.write(SPACE, &[step], (step.into(), row("own")), step.into(), false);
            buffer.write(SPACE, b"", (step.into(), row("shared")), step.into(), false);
        }
        for step in (2..=100_u8).rev().step_by(7) {
            buffer.undo(step.into());
            assert_eq!(buffer.writes().count(), usize::from(step));
            assert_eq!(buffer.newest(SPACE, b"").map(|(written, _)| *written), Some(Step::from(step) - 1));
        }
    }

    #[test]
    fn a_write_that_outlives_its_lock_is_locked_again() {
        let mut buffer = Buffer::default();
        buffer.write(SPACE, b"k", (1, row("outer")), 1, true);
        let (_, keys) = buffer.next_unguarded().unwrap();
        buffer.guarded(keys.len(), 3);
        assert!(buffer.next_unguarded().is_none());
        buffer.undo(2);
        assert_eq!(buffer.next_unguarded().unwrap().1, keys);
    }
}
