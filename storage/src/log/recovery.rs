//! Rebuilds the log's state from its files, verifying every record.

use std::sync::Arc;

use bytes::Bytes;

use super::segment::{FRAME_BYTES, HEADER_BYTES, Segment};
use super::state::State;
use super::writer::Writer;
use super::{Log, Position, Record};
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
    count_records(&mut state)?;
    for segment in segments {
        // A segment is synced before the next is created, so only the last can be torn.
        if segment.base != state.end() {
            return Err(state.last_segment().damaged(state.end().index + 1));
        }
        state.segments.push_back(segment);
        count_records(&mut state)?;
    }
    state.synced = state.end().index;
    Ok(state)
}

impl Log {
    /// Atomically replaces a log that is not open by its records after `base`, however damaged the earlier ones
    /// are. Fails, and changes nothing, unless all the later ones are shown to be there.
    pub fn keep_after(disk: &dyn Disk, base: Position) -> Result<()> {
        let segments = open_newest_generation(disk)?;
        let first = segments.iter().rposition(|segment| segment.base.index <= base.index);
        let first = first.ok_or_else(|| Error::Corrupt("the log begins after the stored rows end".into()))?;
        let mut records = Vec::new();
        for segment in &segments[first..] {
            let mut index = base.index + 1 + records.len() as u64;
            let contents = Bytes::from(segment.file.read_all()?);
            let start = if segment.base.index + 1 == index {
                Some(HEADER_BYTES as usize)
            } else {
                segment.find(&contents, index)
            };
            let mut offset = start.ok_or_else(|| segment.damaged(index))?;
            while let Some((position, payload)) = segment.parse(offset as u64, &contents[offset..], index) {
                records.push(Record { position, payload: contents.slice_ref(payload) });
                offset += FRAME_BYTES + payload.len();
                index += 1;
            }
            if segment.vouches_for(offset as u64, &contents[offset..], index) {
                return Err(segment.damaged(index));
            }
        }
        let last = &segments[segments.len() - 1];
        let fill = |segment: &Segment| Writer::default().write(segment, HEADER_BYTES, &records);
        Segment::create_with(disk, last.number + 1, last.generation + 1, base, fill).map(drop)
    }
}

/// Also finishes an interrupted reset.
fn open_newest_generation(disk: &dyn Disk) -> Result<Vec<Segment>> {
    let opened = Segment::list(disk)?.into_iter().map(|number| Segment::open(disk, number));
    let mut segments = opened.collect::<Result<Vec<_>>>()?;
    let newest = segments.last().map(|segment| segment.generation);
    for void in segments.extract_if(.., |segment| Some(segment.generation) != newest) {
        Segment::remove(disk, void.number)?;
    }
    Ok(segments)
}

fn count_records(state: &mut State) -> Result<()> {
    let segment = state.last_segment().clone();
    let contents = segment.file.read_all()?;
    let (mut offset, mut index) = (HEADER_BYTES as usize, segment.base.index + 1);
    while let Some((position, payload)) = segment.parse(offset as u64, &contents[offset..], index) {
        state.count(position, payload.len());
        offset += FRAME_BYTES + payload.len();
        index += 1;
    }
    if segment.vouches_for(offset as u64, &contents[offset..], index) {
        return Err(segment.damaged(index));
    }
    Ok(())
}
