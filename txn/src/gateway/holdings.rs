//! What a gateway remembers of a branch's locks, and of the records that it saw, to [reclaim](crate::reclaim) them.
//!
//! It is worked out from each action and its answer, so no message grows. It must include every lock that the
//! transaction relies on. Those that a cancelled or failed action took are left out, since it will be rolled back.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use quorate_storage::BatchId;
use rustc_hash::FxHashSet;

use crate::ids::{Key, PERMANENT, Step};
use crate::locks::Resource;
use crate::protocol::{Acted, Action, Baseline, Header, LockAction, Output, ReadAt, Staging};
use crate::reclaim::{HeldLock, Premise};
use crate::{Fate, KeyRange, LockMode, Locked, Purpose, RowMode, SpaceId};

const WRITING: LockMode = LockMode::Row(RowMode::NoKeyUpdate);
/// Enough for a typical short transaction without growing.
const USUAL_LOCKS: usize = 8;
/// Repeated locks are weeded out once there are this many, and then whenever the number has doubled.
const LEAST_WEEDED: usize = 1 << 16;
const MAX_PREMISES: usize = 64;
const MAX_PREMISE_BYTES: usize = 8 << 10;

/// Locks in the order of their steps.
#[derive(Default)]
struct Locks {
    /// A session may unlock its oldest advisory locks first.
    list: VecDeque<HeldLock>,
    /// How many were left by the last weeding.
    distinct: usize,
}

impl Locks {
    #[inline]
    fn push(&mut self, lock: HeldLock) {
        if self.list.is_empty() {
            self.list.reserve(USUAL_LOCKS);
        } else if self.list.len() >= LEAST_WEEDED.max(2 * self.distinct) {
            self.weed();
        }
        self.list.push_back(lock);
    }

    /// Keeps the earliest of equal locks, which is undone last.
    #[cold]
    fn weed(&mut self) {
        let mut list = Vec::from(std::mem::take(&mut self.list));
        list.sort();
        list.dedup_by(|a, b| a.resource == b.resource && (a.mode, a.passive) == (b.mode, b.passive));
        list.sort_by_key(|lock| lock.step);
        (self.distinct, self.list) = (list.len(), list.into());
    }
}

/// A branch's locks, except the table locks that it lists itself.
#[derive(Default)]
pub(super) struct Holdings {
    undoable: Locks,
    /// SERIALIZABLE's read locks.
    permanent: Locks,
    staged: BTreeMap<(SpaceId, BatchId), Step>,
}

impl Holdings {
    pub fn locks(&self) -> impl Iterator<Item = HeldLock> {
        let staged = self.staged.iter().map(|(&(space, batch), &step)| HeldLock {
            resource: Resource::Staged(space, batch),
            mode: Resource::STAGING,
            passive: false,
            step,
        });
        self.permanent.list.iter().chain(&self.undoable.list).cloned().chain(staged)
    }

    fn hold(&mut self, resource: Resource, mode: LockMode, step: Step) {
        self.undoable.push(HeldLock { resource, mode, passive: false, step });
    }

    fn read(&mut self, resource: Resource) {
        self.permanent.push(HeldLock { resource, mode: Resource::READING, passive: false, step: PERMANENT });
    }

    /// Call it before the request is sent: rows that get staged must have their lock even if no answer comes.
    pub fn will_stage(&mut self, stagings: &[Staging]) {
        for Staging { batch, step, writes } in stagings {
            let mut last = None;
            for write in writes.iter().filter(|write| last.replace(write.space) != Some(write.space)) {
                self.staged.insert((write.space, *batch), *step);
            }
        }
    }

    pub fn note(&mut self, header: &Header, action: &Action, output: &Output) {
        let step = header.step;
        match (action, output) {
            (_, Output::StaleCatalog(_)) => {
                for (table, mode) in &header.tables.locks {
                    self.hold(Resource::Table(*table), LockMode::Table(*mode), step);
                }
            }
            (Action::Lock(lock), _) => self.note_rows(lock, Purpose::Plain, output, step),
            (Action::LockFor(lock, purpose), _) => self.note_rows(lock, *purpose, output, step),
            (Action::Get { space, keys, view }, Output::Rows(rows)) if view.at == ReadAt::Locking => {
                keys.iter().take(rows.len()).for_each(|key| self.read(row(*space, key)));
            }
            (Action::Scan(scan) | Action::ScanAhead(scan), _) if scan.view.at == ReadAt::Locking => {
                self.read(Resource::Range(scan.space, Box::new(scan.range.clone())));
            }
            (Action::Guard(keys), _) => {
                keys.iter().for_each(|(space, key)| self.hold(row(*space, key), WRITING, step));
            }
            (Action::LockRegions(space, regions), _) => {
                for region in regions {
                    self.hold(Resource::Row(*space, region.key(header.txn)), WRITING, step);
                }
            }
            (Action::Advisory(lock, _), Output::Done) => {
                self.hold(Resource::Advisory(lock.key), lock.mode(), step);
            }
            (Action::Stage(stagings), _) | (Action::StageIfFree(stagings), Output::Done) => {
                stagings.iter().for_each(|staging| self.note_staged(staging))
            }
            _ => {}
        }
    }

    fn note_rows(&mut self, action: &LockAction, purpose: Purpose, output: &Output, step: Step) {
        let mut note = |(key, buffered): &(Key, bool), locked: &Locked, fate: &Fate| {
            let key = match fate {
                Fate::Stayed | Fate::Unknown => &key[..],
                Fate::Moved(key) => &key[..],
                Fate::Left | Fate::Deleted => return,
            };
            if let Some(mode) = mode_held(action, purpose, *buffered, locked) {
                let (resource, passive) = (row(action.space, key), purpose == Purpose::Hold);
                self.undoable.push(HeldLock { resource, mode, passive, step });
            }
        };
        match output {
            Output::Locked(rows) => {
                action.keys.iter().zip(rows).for_each(|(key, locked)| note(key, locked, &Fate::Stayed));
            }
            Output::Followed(rows) => {
                action.keys.iter().zip(rows).for_each(|(key, (locked, fate))| note(key, locked, fate));
            }
            _ => {}
        }
    }

    /// A staged row stands for its own lock, unless that must outlive a rollback of the batch.
    fn note_staged(&mut self, staging: &Staging) {
        let list = &mut self.undoable.list;
        let later = list.split_off(list.partition_point(|lock| lock.step < staging.step));
        if later.is_empty() {
            return;
        }
        let staged: FxHashSet<_> = staging.writes.iter().map(|write| (write.space, write.key)).collect();
        list.extend(later.into_iter().filter(|lock| match &lock.resource {
            Resource::Row(space, key) => !staged.contains(&(*space, &key[..])),
            _ => true,
        }));
    }

    /// Under SERIALIZABLE, what was locked was also read, and stays locked for that.
    pub fn undo(&mut self, steps: &RangeInclusive<Step>, serializable: bool) {
        let list = &mut self.undoable.list;
        let start = list.partition_point(|lock| lock.step < *steps.start());
        let end = list.partition_point(|lock| lock.step <= *steps.end()).max(start);
        let was_read = |lock: &HeldLock| {
            serializable
                && matches!(lock.resource, Resource::Row(..))
                && lock.mode != LockMode::Row(RowMode::KeyShare)
        };
        let mut read: Vec<_> = list.drain(start..end).filter(was_read).map(|lock| lock.resource).collect();
        self.staged.retain(|(space, _), step| {
            if serializable && steps.contains(&*step) {
                read.push(Resource::Range(*space, Box::new(KeyRange::all())));
            }
            !steps.contains(&*step)
        });
        for resource in read {
            let passive = matches!(resource, Resource::Range(..));
            self.permanent.push(HeldLock { resource, mode: Resource::READING, passive, step: PERMANENT });
        }
    }
}

fn row(space: SpaceId, key: &[u8]) -> Resource {
    Resource::Row(space, Key::from_slice(key))
}

/// The lock that an action has left on one of its keys.
fn mode_held(action: &LockAction, purpose: Purpose, buffered: bool, locked: &Locked) -> Option<LockMode> {
    match purpose {
        _ if action.private || locked.skipped => None,
        Purpose::Look if !buffered => None,
        Purpose::Claim if !buffered => locked.row.is_none().then_some(WRITING),
        _ => (locked.row.is_some() || buffered || !action.request.only_existing)
            .then_some(LockMode::Row(action.request.mode)),
    }
}

/// The log records that a branch has seen and does not know to be durable. Zero stands for none.
#[derive(Default)]
pub(super) struct Dependencies {
    pub last: u64,
    /// The last of those that were seen other than through `premises`.
    pub last_opaque: u64,
    pub premises: Vec<Premise>,
}

impl Dependencies {
    /// Premises are kept only if the gateway can outlive the site.
    #[inline]
    pub fn note(&mut self, action: &Action, acted: &Acted, is_remote: bool) {
        if acted.depends_on != 0 {
            self.last = self.last.max(acted.depends_on);
            if !(is_remote && self.note_premises(action, acted)) {
                self.last_opaque = self.last_opaque.max(acted.depends_on);
            }
        }
    }

    /// Returns false unless all that the action saw is a few rows that it has locked.
    fn note_premises(&mut self, action: &Action, acted: &Acted) -> bool {
        let (action, purpose, rows) = match (action, &acted.output) {
            (Action::Lock(lock), Output::Locked(rows)) => (lock, Purpose::Plain, rows),
            (Action::LockFor(lock, purpose), Output::Locked(rows)) => (lock, *purpose, rows),
            _ => return false,
        };
        let found = || action.keys.iter().zip(rows);
        let are_premises = !matches!(action.baseline, Baseline::Snapshot(_))
            && action.own_batches.is_empty()
            && self.premises.len() + rows.len() <= MAX_PREMISES
            && found().all(|((_, buffered), locked)| {
                mode_held(action, purpose, *buffered, locked).is_some()
                    && locked.row.as_ref().is_none_or(|row| row.len() <= MAX_PREMISE_BYTES)
            });
        if are_premises {
            self.premises.extend(found().map(|((key, _), locked)| Premise {
                index: acted.depends_on,
                space: action.space,
                key: Key::from_slice(key),
                row: locked.row.clone(),
            }));
        }
        are_premises
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::writes::{Write, WritesBuilder};

    const SPACE: SpaceId = SpaceId(7);

    fn listed(holdings: &Holdings) -> Vec<(Resource, Step)> {
        holdings.locks().map(|lock| (lock.resource, lock.step)).collect()
    }

    #[test]
    fn a_lock_that_is_taken_over_and_over_is_kept_from_its_first_step() {
        let mut holdings = Holdings::default();
        for step in 1..=3 * LEAST_WEEDED as Step {
            holdings.hold(row(SPACE, b"k"), WRITING, step);
            assert!(holdings.undoable.list.len() <= LEAST_WEEDED);
        }
        holdings.undo(&(2..=Step::MAX), false);
        assert_eq!(listed(&holdings), [(row(SPACE, b"k"), 1)]);
    }

    #[test]
    fn a_batch_stands_for_its_rows_and_leaves_a_read_lock_when_undone() {
        let (mut holdings, mut writes) = (Holdings::default(), WritesBuilder::default());
        for (key, step) in [(b"a", 1), (b"b", 3), (b"c", 3)] {
            holdings.hold(row(SPACE, key), WRITING, step);
        }
        [b"a", b"b"].into_iter().for_each(|key| writes.push(Write { space: SPACE, key, value: None }));
        let stagings = [Staging { batch: BatchId(9), step: 2, writes: writes.finish() }];
        holdings.will_stage(&stagings);
        holdings.note_staged(&stagings[0]);
        let (a, c) = (row(SPACE, b"a"), row(SPACE, b"c"));
        assert_eq!(
            listed(&holdings),
            [(a.clone(), 1), (c.clone(), 3), (Resource::Staged(SPACE, BatchId(9)), 2)]
        );
        holdings.undo(&(2..=3), true);
        let all = Resource::Range(SPACE, Box::new(KeyRange::all()));
        assert_eq!(listed(&holdings), [(c, PERMANENT), (all, PERMANENT), (a, 1)]);
    }
}
