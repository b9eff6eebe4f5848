//! A lock site's memory of its latest commits. It exists only while a backup follows the site.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use quorate_storage::BatchId;
use quorate_storage::blobs::{Omit, lacking_bytes};
use tokio::time::Instant;

use super::Period;
use super::protocol::{ANSWER_BYTES, Span};
use crate::ids::Key;
use crate::writes::{Write, Writes, WritesBuilder};
use crate::{KeyRange, SpaceId, Timestamp};

/// Beyond this, the oldest commits are forgotten.
const MAX_BYTES: usize = 64 << 20;
/// Roughly what a commit costs besides its writes, with the spare room of their buffer.
const COMMIT_OVERHEAD_BYTES: usize = 512;
/// Commits that a follower has had are kept for this many microseconds more, for any other follower.
const COURTESY: Timestamp = 2_000_000;
/// A trail that nobody asks about for this long is dropped.
const IDLE_LIFE: Duration = Duration::from_secs(90);

#[derive(Clone)]
pub(crate) struct Commit {
    pub at: Timestamp,
    /// The index of the commit's log record.
    pub index: u64,
    pub writes: Writes,
    /// Staged versions are too many to hold, so only their whereabouts are noted.
    pub staged: Vec<Span>,
}

impl Commit {
    fn bytes(&self) -> usize {
        self.writes.size() + COMMIT_OVERHEAD_BYTES * (1 + self.staged.len())
    }

    /// Notes only the whereabouts of the rows that lack blobs, since no answer could hold them all.
    fn leave_to_store(&mut self) {
        let mut whole = WritesBuilder::default();
        for write in self.writes.iter() {
            if lacking_bytes(write.value.unwrap_or_default(), Omit::NONE) == 0 {
                whole.push(write);
            } else {
                let range = KeyRange::new(Bound::Included(write.key), Bound::Included(write.key));
                self.staged.push(Span { space: write.space, range, through: None });
            }
        }
        self.writes = whole.finish();
    }
}

/// The bytes of the blobs that writes share with earlier versions, and that an answer must carry all the same.
fn shared_bytes(writes: &Writes) -> usize {
    writes.iter().map(|write| lacking_bytes(write.value.unwrap_or_default(), Omit::NONE)).sum()
}

pub(crate) struct Trail {
    /// Every commit above this is in `commits`.
    complete_after: Timestamp,
    /// The commits, in log order.
    commits: VecDeque<Commit>,
    bytes: usize,
    /// The lowest and highest key that each unresolved batch has staged in a space.
    extents: BTreeMap<(BatchId, SpaceId), (Key, Key)>,
    /// The batches that began before the trail did, whose extents are therefore unknown.
    early_batches: Vec<BatchId>,
    last_wanted: Instant,
}

impl Trail {
    pub fn new(clock: Timestamp, unresolved: Vec<BatchId>) -> Trail {
        Trail {
            complete_after: clock,
            commits: VecDeque::new(),
            bytes: 0,
            extents: BTreeMap::new(),
            early_batches: unresolved,
            last_wanted: Instant::now(),
        }
    }

    /// Notes that a follower is still there, and forgets the batches that have been discarded.
    pub fn renew(&mut self, unresolved: &[BatchId]) {
        self.last_wanted = Instant::now();
        self.extents.retain(|(batch, _), _| unresolved.contains(batch));
    }

    pub fn is_abandoned(&self, now: Instant) -> bool {
        now.duration_since(self.last_wanted) > IDLE_LIFE
    }

    pub fn note_staged(&mut self, batch: BatchId, writes: &Writes) {
        for Write { space, key, .. } in writes.iter() {
            let just_this = || (Key::from_slice(key), Key::from_slice(key));
            let (lowest, highest) = self.extents.entry((batch, space)).or_insert_with(just_this);
            if *key > **highest {
                *highest = Key::from_slice(key);
            } else if *key < **lowest {
                *lowest = Key::from_slice(key);
            }
        }
    }

    pub fn note_commit(
        &mut self,
        at: Timestamp,
        index: u64,
        writes: &Writes,
        staged: impl Iterator<Item = (BatchId, SpaceId)>,
    ) {
        let staged = staged.map(|(batch, space)| match self.extents.remove(&(batch, space)) {
            Some((lowest, highest)) if !self.early_batches.contains(&batch) => {
                let range = KeyRange::new(Bound::Included(&lowest), Bound::Included(&highest));
                Span { space, range, through: None }
            }
            _ => Span::whole(space),
        });
        let mut commit = Commit { at, index, writes: writes.clone(), staged: staged.collect() };
        if shared_bytes(writes) > ANSWER_BYTES {
            commit.leave_to_store();
        }
        self.bytes += commit.bytes();
        self.commits.push_back(commit);
        while self.bytes > MAX_BYTES {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some(commit) = self.commits.pop_front() {
            self.bytes -= commit.bytes();
            self.complete_after = self.complete_after.max(commit.at);
        }
    }

    /// The period's first commits from log record `from` on, and the record of the next one if there is any.
    /// `None` if some of the period may be missing.
    pub fn read(&mut self, period: Period, from: u64) -> Option<(Vec<Commit>, Option<u64>)> {
        if period.floor() < self.complete_after {
            return None;
        }
        while self.commits.front().is_some_and(|oldest| oldest.at.saturating_add(COURTESY) <= period.floor())
        {
            self.forget_oldest();
        }
        let later = self.commits.range(self.commits.partition_point(|commit| commit.index < from)..);
        let (mut commits, mut bytes) = (Vec::new(), 0);
        for commit in later.filter(|commit| period.floor() < commit.at && commit.at <= period.through) {
            if bytes >= ANSWER_BYTES {
                return Some((commits, Some(commit.index)));
            }
            bytes += commit.writes.size() + shared_bytes(&commit.writes) + size_of::<Commit>();
            commits.push(commit.clone());
        }
        Some((commits, None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPACE: SpaceId = SpaceId(7);

    fn writes(keys: &[&[u8]], value: &[u8]) -> Writes {
        let mut builder = WritesBuilder::default();
        keys.iter().for_each(|key| builder.push(Write { space: SPACE, key, value: Some(value) }));
        builder.finish()
    }

    fn after(after: Timestamp) -> Period {
        Period { after, through: 1000, with_earlier: false }
    }

    #[test]
    fn a_trail_that_overflows_declines_the_periods_that_it_has_forgotten() {
        let (mut trail, large) = (Trail::new(10, Vec::new()), writes(&[b"k"], &vec![0; MAX_BYTES / 4]));
        assert!(trail.read(after(9), 0).is_none());
        (11..=15).for_each(|at| trail.note_commit(at, at, &large, std::iter::empty()));
        assert!(trail.read(after(11), 0).is_none());
        let (commits, next) = trail.read(after(12), 0).unwrap();
        assert_eq!((commits.len(), commits[0].at, next), (1, 13, Some(14)));
    }

    #[test]
    fn only_a_batch_that_was_seen_whole_narrows_the_scan() {
        let (early, late) = (BatchId(1), BatchId(2));
        let mut trail = Trail::new(10, vec![early]);
        trail.note_staged(early, &writes(&[b"m"], b""));
        trail.note_staged(late, &writes(&[b"d", b"f"], b""));
        trail.note_staged(late, &writes(&[b"b", b"c"], b""));
        trail.note_commit(11, 1, &Writes::default(), [(early, SPACE), (late, SPACE)].into_iter());
        let staged = &trail.read(after(10), 0).unwrap().0[0].staged;
        assert_eq!(staged[0], Span::whole(SPACE));
        assert_eq!(staged[1].range, KeyRange::new(Bound::Included(b"b"), Bound::Included(b"f")));
    }
}
