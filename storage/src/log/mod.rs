//! The write-ahead log: numbered, checksummed records in segment files.
//!
//! After any crash the log holds a prefix of what was appended that includes every synced record, or
//! opening it reports damage. Appends and reads of recent records never wait for the disk.

mod recovery;
mod segment;
mod state;
#[cfg(test)]
mod tests;
mod upkeep;
mod writer;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use quorate_latch::{Mutex, MutexGuard, RwLock};
use serde::{Deserialize, Serialize};

use self::segment::{FRAME_BYTES, Segment};
use self::state::State;
use self::writer::Writer;
use crate::{Disk, Error, Result};

/// The longest payload. Callers split or refuse longer ones.
pub const MAX_RECORD_BYTES: usize = 2 << 30;

/// A record's place in a log. Indexes start at 1; the default is the position before any record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position {
    pub view: u64,
    pub index: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub position: Position,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug)]
pub struct LogOptions {
    /// A segment is closed once it has reached this size. Trimming frees whole segments.
    pub segment_bytes: u64,
    /// How much of the synced log stays in memory. Unsynced records always do.
    pub tail_bytes: u64,
}

impl Default for LogOptions {
    fn default() -> Self {
        LogOptions { segment_bytes: 16 << 20, tail_bytes: 4 << 20 }
    }
}

/// A copy's log, in segment files. Locks are taken in the order of the fields.
pub struct Log {
    disk: Arc<dyn Disk>,
    options: LogOptions,
    /// Held exclusively to remove records from the end, and shared to read or trim files.
    rewinding: RwLock<()>,
    /// Held while trimming, so that segments disappear oldest first.
    trimming: Mutex<()>,
    writer: Mutex<Writer>,
    /// This lock is never held during I/O.
    state: Mutex<State>,
    failure: OnceLock<Error>,
}

impl Log {
    /// Opens or creates the log (files `log*`). Drops a torn tail and syncs what it recovered.
    pub fn open(disk: Arc<dyn Disk>, options: LogOptions) -> Result<Log> {
        let state = recovery::recover(&*disk)?;
        let (segment, mut writer) = (state.last_segment(), Writer::default());
        writer.resume(segment, state.offset_after(segment, state.synced), state.synced)?;
        Ok(Log {
            disk,
            options,
            rewinding: RwLock::new(()),
            trimming: Mutex::new(()),
            writer: Mutex::new(writer),
            state: Mutex::new(state),
            failure: OnceLock::new(),
        })
    }

    /// Removes a log that is not open, even a damaged one.
    pub fn destroy(disk: &dyn Disk) -> Result<()> {
        Segment::list(disk)?.into_iter().try_for_each(|number| Segment::remove(disk, number))
    }

    /// Adds a record in memory.
    pub fn append(&self, view: u64, payload: Bytes) -> Position {
        assert!(payload.len() <= MAX_RECORD_BYTES, "a log record exceeds MAX_RECORD_BYTES");
        let mut state = self.state.lock();
        let position = Position { view, index: state.end().index + 1 };
        state.push(Record { position, payload });
        position
    }

    /// Blocks until all records appended before the call are durable, and returns the last durable index.
    /// May be retried after [`Error::Full`]; any other failure is permanent.
    pub fn sync(&self) -> Result<u64> {
        let mut writer = self.writer.lock();
        self.change_files(|| {
            let state = self.state.lock();
            let (synced, end) = (state.synced, state.end().index);
            if synced == end {
                return Ok(synced);
            }
            let records: Vec<Record> = state.tail_records(synced + 1, end).collect();
            let mut segment = state.last_segment().clone();
            let mut offset = state.offset_after(&segment, synced);
            let base = Position { view: state.view_at(synced).expect("in the log"), index: synced };
            drop(state);

            if offset >= self.options.segment_bytes && base != segment.base {
                (segment, offset) = (self.begin_segment(&mut writer, &segment, base)?, segment::HEADER_BYTES);
            }
            writer.write(&segment, offset, &records)?;

            let mut state = self.state.lock();
            state.synced = end;
            state.shrink_tail(self.options.tail_bytes);
            Ok(end)
        })
    }

    /// Closes the `open` segment, whose last record is `base`, and returns the next.
    fn begin_segment(&self, writer: &mut Writer, open: &Segment, base: Position) -> Result<Arc<Segment>> {
        let next = Arc::new(Segment::create(&*self.disk, open.number + 1, open.generation, base)?);
        writer.start_segment();
        self.state.lock().segments.push_back(next.clone());
        Ok(next)
    }

    /// The last record's position, or the base if there is none.
    pub fn end(&self) -> Position {
        self.state.lock().end()
    }

    /// The last durable index.
    pub fn synced(&self) -> u64 {
        self.state.lock().synced
    }

    /// The position before the first record.
    pub fn base(&self) -> Position {
        self.state.lock().base()
    }

    /// The view of the record at `index`, which is known from the base to the end, both included.
    pub fn view_at(&self, index: u64) -> Option<u64> {
        self.state.lock().view_at(index)
    }

    /// Consecutive records from `from_index` on: at most `max_bytes` and possibly fewer than would fit, but
    /// at least one if any exists. Fails with [`Error::Trimmed`] at or below the base.
    pub fn read(&self, from_index: u64, max_bytes: usize) -> Result<Vec<Record>> {
        if let Some(records) = read_from_memory(&self.state.lock(), from_index, max_bytes) {
            return records;
        }
        let _no_rewind = self.rewinding.read();
        let state = self.state.lock();
        if let Some(records) = read_from_memory(&state, from_index, max_bytes) {
            return records;
        }
        Self::read_from_disk(state, from_index, max_bytes)
    }

    /// Reads records from one segment, beginning at a synced record above the base. The caller keeps the log from
    /// being rewound.
    fn read_from_disk(
        state: MutexGuard<'_, State>,
        from_index: u64,
        max_bytes: usize,
    ) -> Result<Vec<Record>> {
        let (segment, segment_end) = state.segment_of(from_index);
        let last = state.last_within(from_index, max_bytes as u64).min(segment_end);
        let (offset, length) =
            (state.offset_after(segment, from_index - 1), state.bytes_between(from_index - 1, last));
        let segment = segment.clone();
        drop(state);

        let mut buffer = vec![0; length as usize];
        segment.file.read_at(offset, &mut buffer)?;
        let (buffer, mut at) = (Bytes::from(buffer), 0);
        let parse = |index| {
            let parsed = segment.parse(offset + at as u64, &buffer[at..], index);
            let (position, payload) = parsed.ok_or_else(|| segment.damaged(index))?;
            at += FRAME_BYTES + payload.len();
            Ok(Record { position, payload: buffer.slice_ref(payload) })
        };
        (from_index..=last).map(parse).collect()
    }

    /// Durably removes the records after `index`. Fails with [`Error::Trimmed`] below the base.
    pub fn truncate_after(&self, index: u64) -> Result<()> {
        let _rewinding = self.rewinding.write();
        let mut writer = self.writer.lock();
        let mut state = self.state.lock();
        if index < state.base().index {
            return Err(Error::Trimmed { index });
        }
        if index >= state.end().index {
            return Ok(());
        }
        let unused = state.truncate_after(index);
        let (segment, synced) = (state.last_segment().clone(), state.synced);
        let offset = state.offset_after(&segment, synced);
        drop(state);
        self.change_files(|| {
            let removed =
                unused.iter().rev().try_for_each(|unused| Segment::remove(&*self.disk, unused.number));
            removed.and_then(|()| writer.resume(&segment, offset, synced)).map_err(without_retry)
        })
    }

    /// Frees the closed segments that hold nothing after `index`.
    pub fn trim_through(&self, index: u64) -> Result<()> {
        let (_no_rewind, _trimming) = (self.rewinding.read(), self.trimming.lock());
        self.change_files(|| {
            loop {
                let Some(segment) = self.state.lock().trim_one(index) else { return Ok(()) };
                Segment::remove(&*self.disk, segment.number).map_err(without_retry)?;
            }
        })
    }

    /// Atomically and durably empties the log and makes `position` its base.
    pub fn reset(&self, position: Position) -> Result<()> {
        let _rewinding = self.rewinding.write();
        let mut writer = self.writer.lock();
        self.change_files(|| {
            let last = self.state.lock().last_segment().clone();
            let first = Segment::create(&*self.disk, last.number + 1, last.generation + 1, position)?;
            writer.start_segment();
            let void = std::mem::replace(&mut *self.state.lock(), State::new(Arc::new(first)));
            void.segments.iter().try_for_each(|segment| Segment::remove(&*self.disk, segment.number))
        })
    }

    /// The bytes of all records, framing included.
    pub fn size(&self) -> u64 {
        self.bytes_after(0)
    }

    /// The bytes of the records after `index`, framing included.
    pub fn bytes_after(&self, index: u64) -> u64 {
        let state = self.state.lock();
        let end = state.end().index;
        state.bytes_between(index.clamp(state.base().index, end), end)
    }

    /// Runs `change` unless an earlier one failed and left the files in an unknown state.
    fn change_files<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        if let Some(failure) = self.failure.get() {
            return Err(failure.clone());
        }
        change().map_err(|error| match error {
            Error::Full => error,
            _ => self.failure.get_or_init(|| error).clone(),
        })
    }
}

/// Answers a read, unless that needs the disk.
fn read_from_memory(state: &State, from_index: u64, max_bytes: usize) -> Option<Result<Vec<Record>>> {
    if from_index <= state.base().index {
        Some(Err(Error::Trimmed { index: from_index }))
    } else if from_index > state.end().index {
        Some(Ok(Vec::new()))
    } else if from_index >= state.tail_start() {
        Some(Ok(state.tail_records(from_index, state.last_within(from_index, max_bytes as u64)).collect()))
    } else {
        None
    }
}

/// For failures after memory has changed, which a retry would not repair.
fn without_retry(error: Error) -> Error {
    match error {
        Error::Full => Error::Io(error.to_string()),
        other => other,
    }
}
