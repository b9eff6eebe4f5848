//! Rebuilds the log's state from its files, verifying every record.

use std::sync::Arc;

use bytes::Bytes;

use super::segment::{FRAME_BYTES, HEADER_BYTES, Segment};
use super::state::State;
use super::writer::Writer;
use super::{Log, Position, Record};
use crate::disk::{PAGE_BYTES, Readable};
use crate::{Disk, Error, Result};

/// The state ends at the last intact record. The caller cuts off what follows it, and syncs.
pub(super) fn recover(disk: &dyn Disk) -> Result<State> {
    // The previous run may have died between changing a name and syncing it.
    disk.sync()?;
    let mut segments = open_newest_generation(disk)?.into_iter().map(Arc::new);
    let mut state = State::new(match segments.next() {
        Some(first) => first,
        None => Arc::new(Segment::create(disk, 1, 1, Position::default())?),
    });
    let mut last = count_records(&mut state, segments.len() == 0)?;
    while let Some(segment) = segments.next() {
        // A segment is synced before the next is created, so only the last can be torn.
        if segment.base != state.end() {
            return Err(state.last_segment().damaged(state.end().index + 1));
        }
        state.segments.push_back(segment);
        last = count_records(&mut state, segments.len() == 0)?;
    }
    // If the last sync failed, its records may be in the kernel's cache alone, where no later sync would find
    // them. They are written from the bytes just verified, since the cache may drop them at any time.
    let (contents, last_sync) = last;
    let start = last_sync.min(contents.len() - 1) / PAGE_BYTES * PAGE_BYTES;
    state.last_segment().file.write_at(start as u64, &contents[start..])?;
    state.synced = state.end().index;
    Ok(state)
}

impl Log {
    /// Atomically replaces a log that is not open by its records after `base`, however damaged the earlier ones
    /// are. Fails, and changes nothing, unless all the later ones are shown to be there.
    pub fn keep_after(disk: &dyn Disk, base: Position) -> Result<()> {
        let (numbers, mut records) = (Segment::list(disk)?, Vec::new());
        let segments = open_back_to(disk, &numbers, base)?;
        let last = &segments[segments.len() - 1];
        for segment in &segments {
            let index = base.index + 1 + records.len() as u64;
            let contents = Readable::of(&*segment.file)?;
            let start = if segment.base.index + 1 == index {
                Some(HEADER_BYTES as usize)
            } else {
                segment.find(&contents.bytes, index)
            };
            let start = start.ok_or_else(|| segment.damaged(index))?;
            walk(segment, segment.number == last.number, &contents, start, index, |position, payload| {
                records.push(Record { position, payload: contents.bytes.slice_ref(payload) });
            })?;
        }
        let fill = |segment: &Segment| Writer::default().write(segment, HEADER_BYTES, &records);
        Segment::create_with(disk, last.number + 1, last.generation + 1, base, fill)?;
        numbers.into_iter().try_for_each(|void| Segment::remove(disk, void))
    }
}

/// The segments that hold the records after `base`, oldest first. Earlier ones need not even have a header.
fn open_back_to(disk: &dyn Disk, numbers: &[u64], base: Position) -> Result<Vec<Segment>> {
    let mut segments: Vec<Segment> = Vec::new();
    for &number in numbers.iter().rev() {
        let segment = Segment::open(disk, number)?;
        if segments.first().is_some_and(|later| later.generation != segment.generation) {
            break;
        }
        segments.insert(0, segment);
        if segments[0].base.index <= base.index {
            return Ok(segments);
        }
    }
    Err(Error::Corrupt("the log begins after the stored rows end".into()))
}

/// Opens the segments of the newest generation, and finishes an interrupted reset by removing the others.
fn open_newest_generation(disk: &dyn Disk) -> Result<Vec<Segment>> {
    let opened = Segment::list(disk)?.into_iter().map(|number| Segment::open(disk, number));
    let mut segments = opened.collect::<Result<Vec<_>>>()?;
    let newest = segments.last().map(|segment| segment.generation);
    for void in segments.extract_if(.., |segment| Some(segment.generation) != newest) {
        Segment::remove(disk, void.number)?;
    }
    Ok(segments)
}

/// Counts the records of the last segment in `state`. Returns its bytes up to their end, and where the records
/// of its last sync begin.
fn count_records(state: &mut State, is_open: bool) -> Result<(Bytes, usize)> {
    let segment = state.last_segment().clone();
    let contents = Readable::of(&*segment.file)?;
    let count = |position, payload: &[u8]| state.count(position, payload.len());
    let end = walk(&segment, is_open, &contents, HEADER_BYTES as usize, segment.base.index + 1, count)?;
    let before_last = state.end().index.saturating_sub(1).max(segment.base.index);
    let last = state.offset_after(&segment, before_last);
    let group = segment.unsynced_before(last, &contents.bytes[last as usize..end]);
    let synced = before_last.saturating_sub(group).max(segment.base.index);
    Ok((contents.bytes.slice(..end), state.offset_after(&segment, synced) as usize))
}

/// Visits the intact records from `offset` on, of which the first is `index`, and returns where they end. Fails
/// if more may have been synced.
fn walk(
    segment: &Segment,
    is_open: bool,
    contents: &Readable,
    mut offset: usize,
    mut index: u64,
    mut visit: impl FnMut(Position, &[u8]),
) -> Result<usize> {
    while let Some((position, payload)) = segment.parse(offset as u64, contents.run_from(offset), index) {
        visit(position, payload);
        offset += FRAME_BYTES + payload.len();
        index += 1;
    }
    // A page that cannot be read may hold anything, unless a mark or the next segment shows where the records end.
    let may_go_on = is_open
        && contents.has_hole_from(offset)
        && !segment.is_mark(offset as u64, contents.run_from(offset), index);
    if may_go_on || segment.vouches_for(offset as u64, &contents.bytes[offset..], index) {
        return Err(segment.damaged(index));
    }
    Ok(offset)
}
