//! Rebuilds the log's state from its files, verifying every record.

use std::sync::Arc;

use super::Position;
use super::segment::{FRAME_BYTES, HEADER_BYTES, Segment};
use super::state::State;
use crate::{Disk, Result};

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
