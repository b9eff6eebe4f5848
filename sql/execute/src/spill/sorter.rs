//! A stable external merge sort of byte keys with payloads.

use std::cmp::Ordering;

use quorate_context::Context;
use quorate_values::Result;

use super::{Budget, SpillFile};

/// Each record is the lengths of its key and payload, and then those.
const HEADER_BYTES: usize = 8;
const WRITE_BYTES: usize = 256 << 10;
const MIN_READ_BYTES: usize = 4 << 10;
/// A sort with a limit trims its records when it has this many more than it needs, or twice as many.
const MIN_SURPLUS: usize = 256;

pub struct Sorter {
    budget: Budget,
    records: Vec<u8>,
    entries: Vec<Entry>,
    /// How many records will be read, if not all.
    limit: Option<usize>,
    /// No record with this key or a greater one is within the limit any more.
    cutoff: Option<Vec<u8>>,
    /// The sorted runs on disk, by their ends.
    spilled: Option<(SpillFile, Vec<u64>)>,
}

#[derive(Clone, Copy)]
struct Entry {
    /// The key's first bytes, which decide most comparisons.
    prefix: u64,
    offset: usize,
}

/// The key and payload of the record that `bytes` begins with, if all of it is there.
#[inline]
fn record(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key_length, payload_length) = lengths(bytes)?;
    Some(bytes.get(HEADER_BYTES..HEADER_BYTES + key_length + payload_length)?.split_at(key_length))
}

#[inline]
fn lengths(bytes: &[u8]) -> Option<(usize, usize)> {
    let both = u64::from_le_bytes(*bytes.first_chunk()?);
    Some((both as u32 as usize, (both >> 32) as usize))
}

fn record_size(bytes: &[u8]) -> Option<usize> {
    lengths(bytes).map(|(key, payload)| HEADER_BYTES + key + payload)
}

impl Sorter {
    /// A sorter for maintenance, such as building an index.
    pub fn new(cx: &Context) -> Sorter {
        Sorter::within(Budget::of_session(cx, cx.settings().maintenance_work_mem), None)
    }

    pub fn within(budget: Budget, limit: Option<usize>) -> Sorter {
        Sorter { budget, records: Vec::new(), entries: Vec::new(), limit, cutoff: None, spilled: None }
    }

    /// Whether a record with this key would certainly fall beyond the limit.
    #[inline]
    pub(crate) fn rejects(&self, key: &[u8]) -> bool {
        self.cutoff.as_deref().is_some_and(|cutoff| key >= cutoff)
    }

    pub fn push(&mut self, key: &[u8], payload: &[u8]) -> Result<()> {
        let prefix = u64::from_be_bytes(std::array::from_fn(|i| key.get(i).copied().unwrap_or(0)));
        self.entries.push(Entry { prefix, offset: self.records.len() });
        self.records.extend_from_slice(&(key.len() as u64 | (payload.len() as u64) << 32).to_le_bytes());
        self.records.extend_from_slice(key);
        self.records.extend_from_slice(payload);
        if let Some(limit) =
            self.limit.filter(|&limit| self.entries.len().saturating_sub(limit) > limit.max(MIN_SURPLUS))
        {
            self.trim(limit);
        }
        if self.records.len() + size_of_val(&self.entries[..]) > self.budget.bytes {
            self.spill()
        } else {
            Ok(())
        }
    }

    fn sort(&mut self) {
        let key = |entry: &Entry| record(&self.records[entry.offset..]).map(|(key, _)| key);
        self.entries.sort_unstable_by(|a, b| {
            a.prefix.cmp(&b.prefix).then_with(|| key(a).cmp(&key(b))).then_with(|| a.offset.cmp(&b.offset))
        });
    }

    fn stored(&self, entry: &Entry) -> &[u8] {
        let rest = &self.records[entry.offset..];
        &rest[..record_size(rest).unwrap_or(0)]
    }

    fn trim(&mut self, limit: usize) {
        self.sort();
        self.entries.truncate(limit);
        let mut kept = Vec::new();
        for position in 0..self.entries.len() {
            let offset = kept.len();
            kept.extend_from_slice(self.stored(&self.entries[position]));
            self.entries[position].offset = offset;
        }
        self.records = kept;
        self.cutoff =
            self.entries.last().and_then(|last| record(self.stored(last))).map(|(key, _)| key.to_vec());
    }

    fn spill(&mut self) -> Result<()> {
        self.sort();
        let (mut file, mut ends) = self
            .spilled
            .take()
            .map_or_else(|| SpillFile::create(&self.budget).map(|file| (file, Vec::new())), Ok)?;
        let mut buffer = Vec::new();
        for entry in &self.entries {
            buffer.extend_from_slice(self.stored(entry));
            if buffer.len() >= WRITE_BYTES {
                file.append(&buffer)?;
                buffer.clear();
            }
        }
        file.append(&buffer)?;
        ends.push(file.length);
        self.spilled = Some((file, ends));
        self.records.clear();
        self.entries.clear();
        Ok(())
    }

    pub fn finish(self, cx: &Context) -> Result<Sorted> {
        cx.check_interrupts()?;
        self.into_sorted()
    }

    pub(crate) fn into_sorted(mut self) -> Result<Sorted> {
        if self.spilled.is_some() {
            self.spill()?;
        }
        self.sort();
        let source = match self.spilled {
            Some((file, ends)) => Source::Merge(Merge::new(file, &ends, self.budget.bytes)?),
            None => Source::Memory { records: self.records, entries: self.entries, position: 0 },
        };
        Ok(Sorted { source, is_taken: false })
    }
}

/// A sorter's records, in order.
pub struct Sorted {
    source: Source,
    /// Whether `next` has already returned the first record that is left.
    is_taken: bool,
}

enum Source {
    Memory { records: Vec<u8>, entries: Vec<Entry>, position: usize },
    Merge(Merge),
}

impl Sorted {
    /// The next key and payload.
    #[allow(clippy::should_implement_trait, reason = "the record is borrowed")]
    pub fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if std::mem::replace(&mut self.is_taken, true) {
            self.advance()?;
        }
        Ok(self.peek())
    }

    /// The first record that is left. Use it with [`Sorted::advance`], instead of [`Sorted::next`].
    #[inline]
    pub fn peek(&self) -> Option<(&[u8], &[u8])> {
        match &self.source {
            Source::Memory { records, entries, position } => {
                record(&records[entries.get(*position)?.offset..])
            }
            Source::Merge(merge) => merge.heap.first()?.record(),
        }
    }

    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        match &mut self.source {
            Source::Memory { position, .. } => *position += 1,
            Source::Merge(merge) => merge.advance()?,
        }
        Ok(())
    }
}

struct Merge {
    file: SpillFile,
    read_bytes: usize,
    /// A binary heap of the runs that have records left.
    heap: Vec<SpilledRun>,
}

struct SpilledRun {
    buffer: Vec<u8>,
    position: usize,
    /// The part of the file that is not yet in the buffer.
    unread: std::ops::Range<u64>,
}

impl SpilledRun {
    #[inline]
    fn record(&self) -> Option<(&[u8], &[u8])> {
        record(&self.buffer[self.position..])
    }

    /// Earlier runs hold earlier records, and so win ties.
    fn order(&self, other: &SpilledRun) -> Ordering {
        let (ours, theirs) = (self.record().map(|(key, _)| key), other.record().map(|(key, _)| key));
        ours.cmp(&theirs).then(self.unread.end.cmp(&other.unread.end))
    }

    /// Gets a whole record into the buffer, unless the run has ended.
    fn fill(&mut self, file: &SpillFile, read_bytes: usize) -> Result<bool> {
        while self.record().is_none() && !self.unread.is_empty() {
            self.buffer.drain(..std::mem::take(&mut self.position));
            let wanted = record_size(&self.buffer).unwrap_or(0).max(read_bytes) as u64;
            let (kept, length) = (self.buffer.len(), wanted.min(self.unread.end - self.unread.start));
            self.buffer.resize(kept + length as usize, 0);
            file.read(self.unread.start, &mut self.buffer[kept..])?;
            self.unread.start += length;
        }
        Ok(self.record().is_some())
    }
}

impl Merge {
    fn new(file: SpillFile, ends: &[u64], budget: usize) -> Result<Merge> {
        let read_bytes = (budget / ends.len()).clamp(MIN_READ_BYTES, WRITE_BYTES);
        let mut heap = Vec::new();
        for (start, &end) in std::iter::once(0).chain(ends.iter().copied()).zip(ends) {
            let mut run = SpilledRun { buffer: Vec::new(), position: 0, unread: start..end };
            if run.fill(&file, read_bytes)? {
                heap.push(run);
            }
        }
        heap.sort_by(SpilledRun::order);
        Ok(Merge { file, read_bytes, heap })
    }

    fn advance(&mut self) -> Result<()> {
        let Some(first) = self.heap.first_mut() else { return Ok(()) };
        first.position += record_size(&first.buffer[first.position..]).unwrap_or(0);
        if !first.fill(&self.file, self.read_bytes)? {
            self.heap.swap_remove(0);
        }
        let mut parent = 0;
        loop {
            let children = 2 * parent + 1..(2 * parent + 3).min(self.heap.len());
            match children.min_by(|&a, &b| self.heap[a].order(&self.heap[b])) {
                Some(child) if self.heap[child].order(&self.heap[parent]).is_lt() => {
                    self.heap.swap(parent, child);
                    parent = child;
                }
                _ => return Ok(()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorts_stably_whatever_the_budget_and_limit() {
        let mut random = fastrand::Rng::with_seed(7);
        let record = |n: u32| {
            let key: Vec<u8> = (0..random.usize(..12)).map(|_| random.u8(..2)).collect();
            (key, n.to_be_bytes().repeat(if n.is_multiple_of(500) { 3000 } else { 1 }))
        };
        let records: Vec<_> = (0..3000).map(record).collect();
        let mut expected = records.clone();
        expected.sort_by(|a, b| a.0.cmp(&b.0));
        for (bytes, limit) in [(usize::MAX, None), (2000, None), (usize::MAX, Some(10)), (20_000, Some(300))]
        {
            let mut sorter = Sorter::within(Budget::uncounted(bytes), limit);
            for (key, payload) in &records {
                if !sorter.rejects(key) {
                    sorter.push(key, payload).unwrap();
                }
            }
            let mut sorted = sorter.into_sorted().unwrap();
            for (key, payload) in expected.iter().take(limit.unwrap_or(usize::MAX)) {
                assert_eq!(sorted.next().unwrap(), Some((&key[..], &payload[..])));
            }
            assert!(limit.is_some() || sorted.next().unwrap().is_none());
        }
    }
}
