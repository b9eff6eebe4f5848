//! What the log keeps in memory: where each record is, and the newest records themselves.

use std::collections::VecDeque;
use std::sync::Arc;

use super::segment::{FRAME_BYTES, HEADER_BYTES, Segment};
use super::{Position, Record};

pub(super) struct State {
    /// The segments, oldest first. There is always at least one.
    pub segments: VecDeque<Arc<Segment>>,
    /// The running total of framed bytes at each index from the base to the end.
    totals: VecDeque<u64>,
    /// The first position of each run of records with one view. The first run includes the base.
    view_starts: Vec<Position>,
    /// The newest records, including every unsynced one.
    tail: VecDeque<Record>,
    pub synced: u64,
}

impl State {
    pub fn new(first: Arc<Segment>) -> State {
        State {
            totals: VecDeque::from([0]),
            view_starts: vec![first.base],
            tail: VecDeque::new(),
            synced: first.base.index,
            segments: VecDeque::from([first]),
        }
    }

    pub fn base(&self) -> Position {
        self.segments[0].base
    }

    pub fn end(&self) -> Position {
        let view = self.view_starts[self.view_starts.len() - 1].view;
        Position { view, index: self.base().index + self.totals.len() as u64 - 1 }
    }

    pub fn view_at(&self, index: u64) -> Option<u64> {
        let known = (self.base().index..=self.end().index).contains(&index);
        known.then(|| self.view_starts[self.view_starts.partition_point(|run| run.index <= index) - 1].view)
    }

    pub fn last_segment(&self) -> &Arc<Segment> {
        &self.segments[self.segments.len() - 1]
    }

    /// The framed bytes of the records after `after`, up to and including `through`.
    pub fn bytes_between(&self, after: u64, through: u64) -> u64 {
        let base = self.base().index;
        self.totals[(through - base) as usize] - self.totals[(after - base) as usize]
    }

    /// Where in `segment` the record following `index` starts.
    pub fn offset_after(&self, segment: &Segment, index: u64) -> u64 {
        HEADER_BYTES + self.bytes_between(segment.base.index, index)
    }

    /// The segment that holds a synced record, and the last index it may hold.
    pub fn segment_of(&self, index: u64) -> (&Arc<Segment>, u64) {
        let next = self.segments.partition_point(|segment| segment.base.index < index);
        (&self.segments[next - 1], self.segments.get(next).map_or(self.synced, |next| next.base.index))
    }

    /// The last index of a read that starts at `first` and returns at least that record.
    pub fn last_within(&self, first: u64, max_bytes: u64) -> u64 {
        let base = self.base().index;
        let limit = self.totals[(first - 1 - base) as usize].saturating_add(max_bytes);
        (base + self.totals.partition_point(|&total| total <= limit) as u64 - 1).max(first)
    }

    /// The first index held in memory.
    pub fn tail_start(&self) -> u64 {
        self.end().index + 1 - self.tail.len() as u64
    }

    pub fn tail_records(&self, first: u64, last: u64) -> impl Iterator<Item = Record> {
        let start = self.tail_start();
        self.tail.range((first - start) as usize..(last + 1 - start) as usize).cloned()
    }

    /// Accounts for a record without keeping it.
    pub fn count(&mut self, position: Position, payload_bytes: usize) {
        if position.view != self.end().view {
            self.view_starts.push(position);
        }
        self.totals.push_back(self.totals[self.totals.len() - 1] + (FRAME_BYTES + payload_bytes) as u64);
    }

    pub fn push(&mut self, record: Record) {
        self.count(record.position, record.payload.len());
        self.tail.push_back(record);
    }

    /// Drops synced records from memory until at most `max_bytes` of them remain.
    pub fn shrink_tail(&mut self, max_bytes: u64) {
        while self.bytes_between(self.tail_start() - 1, self.synced) > max_bytes {
            self.tail.pop_front();
        }
    }

    /// Forgets the records after `index`, and returns the segments that leaves unused, oldest first.
    pub fn truncate_after(&mut self, index: u64) -> VecDeque<Arc<Segment>> {
        self.tail.truncate((index + 1).saturating_sub(self.tail_start()) as usize);
        self.totals.truncate((index - self.base().index) as usize + 1);
        self.view_starts.retain(|run| run.index <= index);
        self.synced = self.synced.min(index);
        self.segments.split_off(self.segments.partition_point(|segment| segment.base.index <= index))
    }

    /// Forgets and returns the oldest segment, if it is closed and holds nothing after `index`.
    pub fn trim_one(&mut self, index: u64) -> Option<Arc<Segment>> {
        let base = self.segments.get(1).filter(|next| next.base.index <= index)?.base;
        self.tail.drain(..(base.index + 1).saturating_sub(self.tail_start()) as usize);
        self.totals.drain(..(base.index - self.base().index) as usize);
        self.view_starts.drain(..self.view_starts.partition_point(|run| run.index <= base.index) - 1);
        self.segments.pop_front()
    }
}
