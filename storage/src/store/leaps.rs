//! Lets scans leap over deleted rows that are still in their way.
//!
//! Until a flush, a deletion is an entry in memory, perhaps over a row on disk, and the head of a queue lies behind all
//! of them. So a scan that has stepped over many notes their range in the active layer, and later scans leap over it.
//! Writing a value takes its key out of the range, before any reader can see the write. Ranges are only hints: they
//! are never stored, a freeze forgets them, and no read's result depends on them.

use std::ops::{Bound, ControlFlow};

use super::memory::{DeadRange, DeadRanges, Key, successor};
use super::reader::Reader;
use crate::{Read, Scan, SpaceId};

/// A scan looks for a range after each so many absent keys in a row.
const PROBE_KEYS: usize = 8;
/// It notes a range once it has stepped over this many, which pays for reading them again.
const WORTHWHILE_KEYS: usize = 32;

/// Follows one scan through the absent keys since its last row.
pub(super) struct Leaper<'a> {
    reader: &'a Reader<'a>,
    space: SpaceId,
    passed: usize,
    /// The lowest of those keys that it has probed or leapt over, and the key after the highest.
    stretch: Option<(Key, Key)>,
    /// The range that the scan has stopped in, to go on beyond it.
    pub leap: Option<DeadRange>,
}

impl<'a> Leaper<'a> {
    pub fn new(reader: &'a Reader<'a>, space: SpaceId) -> Leaper<'a> {
        Leaper { reader, space, passed: 0, stretch: None, leap: None }
    }

    /// Notes an absent key, and breaks if the scan should leap.
    #[inline(never)]
    pub fn pass(&mut self, key: &[u8]) -> ControlFlow<()> {
        self.passed += 1;
        if !self.passed.is_multiple_of(PROBE_KEYS) {
            return ControlFlow::Continue(());
        }
        let current = self.reader.current;
        self.leap = (current.layers.active.rows.read().dead.get(&self.space))
            .and_then(|ranges| ranges.find(key, self.reader.at(), current.applied.index))
            .cloned();
        let (start, end) = match &self.leap {
            Some(range) => (range.start.clone(), range.end.clone()),
            None => (Key::from_slice(key), successor(key)),
        };
        self.stretch = Some(match self.stretch.take() {
            Some(stretch) => (start.min(stretch.0), end.max(stretch.1)),
            None => (start, end),
        });
        if self.leap.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Ends the stretch of absent keys, at a row or where the scan stops.
    #[inline(always)]
    pub fn land(&mut self) {
        if self.passed != 0 {
            self.end_stretch();
        }
    }

    #[inline(never)]
    fn end_stretch(&mut self) {
        if let (WORTHWHILE_KEYS.., Some((start, end))) =
            (std::mem::take(&mut self.passed), self.stretch.take())
        {
            self.learn(start, end);
        }
    }

    /// Notes as much of a stretch as is dead for the newest read too. It gives up at any error or race.
    fn learn(&self, start: Key, end: Key) -> Option<()> {
        let (current, space) = (self.reader.current, self.space);
        let (active, summary) = (&current.layers.active.rows, &current.layers.base.summary);
        let reader = Reader::new(current, Read::NEWEST).ok().filter(|reader| !reader.is_dropped(space))?;
        let known = |ranges: Option<&DeadRanges>| -> Vec<DeadRange> {
            ranges.map(|ranges| ranges.overlapping(&start, &end).cloned().collect()).unwrap_or_default()
        };
        let before = known(active.read().dead.get(&space));
        // What has been flushed out of this reader's sight is still in the frozen layer of an earlier one.
        let flushed = summary.remains.last_deletions.get(&space).copied().unwrap_or(0);
        let dropped = if summary.sizes.contains_key(&space) { 0 } else { summary.remains.last_drop };
        let first = before.first().map_or(&start, |range| (&range.start).min(&start));
        let (since, applied) = (flushed.max(dropped), current.applied.index);
        let mut whole = DeadRange { start: first.clone(), end: first.clone(), since, applied, log_index: 0 };

        let mut surveyed = Vec::new();
        for next in before.iter().map(Some).chain([None]) {
            let (from, to) = (whole.end.clone(), next.map_or(&end, |range| &range.start));
            if from < *to {
                extend(&reader, space, &mut whole, to)?;
                surveyed.push((from, whole.end.clone()));
            }
            let Some(next) = next.filter(|next| next.start == whole.end) else { break };
            whole.end = next.end.clone();
            whole.since = whole.since.max(next.since);
            whole.applied = whole.applied.max(next.applied);
            whole.log_index = whole.log_index.max(next.log_index);
        }
        if whole.start == whole.end || before.iter().any(|it| it.start == whole.start && it.end == whole.end)
        {
            return None;
        }
        // The layer may be frozen by now, and a flush holds its lock throughout.
        let mut layer = active.try_write()?;
        let is_unchanged = known(layer.dead.get(&space)) == before
            && surveyed.iter().all(|(from, to)| !layer.has_changed(space, from, to, applied));
        is_unchanged.then(|| layer.dead.entry(space).or_default().insert(whole))
    }
}

/// Moves the end of `range` towards `to`, as far as the first key that has a row or may get one.
fn extend(reader: &Reader<'_>, space: SpaceId, range: &mut DeadRange, to: &Key) -> Option<()> {
    let from = std::mem::replace(&mut range.end, to.clone());
    let (lower, upper) = (Bound::Included(&from[..]), Bound::Excluded(&to[..]));
    let keys = Scan { lower, upper, include_absent: true, ..Scan::ALL };
    let end = super::scan::scan(reader, space, keys, |key, found| {
        if found.value.is_some() || found.staged_by.is_some() {
            range.end = Key::from_slice(key);
            return ControlFlow::Break(());
        }
        range.since = range.since.max(found.timestamp);
        ControlFlow::Continue(())
    });
    range.log_index = range.log_index.max(end.ok()?.log_index);
    Some(())
}
