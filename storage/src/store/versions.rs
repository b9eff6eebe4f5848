//! Every version that was committed in a period, for archiving.

use std::collections::BTreeSet;
use std::ops::{Bound, ControlFlow};

use super::chain::{Chain, Stamp};
use super::keys::{Section, Shelf};
use super::layers::Current;
use super::reader::Reader;
use super::{BlobReader, Store, tombstones};
use crate::blobs::Omit;
use crate::{Outcome, Read, Result, Scan, SpaceId, Timestamp};

impl Store {
    /// The spaces that have versions, in order. A dropped one is listed until the horizon passes it.
    pub fn spaces(&self) -> Result<Vec<SpaceId>> {
        let layers = self.layers();
        let mut spaces: BTreeSet<SpaceId> = layers.base.summary.sizes.keys().copied().collect();
        layers.recent().for_each(|recent| spaces.extend(recent.rows.read().spaces.keys()));
        if let Some(entries) = layers.base.entries() {
            let mut dropped = entries.cursor(Bound::Included(&Section::Dropped.prefix()))?;
            while let Some((key, _)) = entries.file.check(dropped.next())?
                && let Some((space, _)) = Section::Dropped.split(key.value())
            {
                spaces.insert(SpaceId(space));
            }
        }
        Ok(spaces.into_iter().collect())
    }

    /// Visits the versions committed after `after` and no later than `through`, even if the space has since
    /// been dropped: keys in the scan's order, each key's newest version first, one for each timestamp.
    /// None above the horizon is missing. If the scan stops early, returns the last key examined.
    pub fn versions(
        &self,
        space: SpaceId,
        keys: Scan<'_>,
        period: (Timestamp, Timestamp),
        visit: impl FnMut(&[u8], Timestamp, Option<&[u8]>) -> ControlFlow<()>,
    ) -> Result<Option<Vec<u8>>> {
        self.versions_omitting(space, keys, period, Omit::NONE, visit)
    }

    pub fn versions_omitting(
        &self,
        space: SpaceId,
        keys: Scan<'_>,
        (after, through): (Timestamp, Timestamp),
        omit: Omit,
        mut visit: impl FnMut(&[u8], Timestamp, Option<&[u8]>) -> ControlFlow<()>,
    ) -> Result<Option<Vec<u8>>> {
        let current = self.current();
        let flushed_drop = current.layers.base.dropped_after(space, 0)?.map(|dropped| dropped.at);
        let recent_drop = current.layers.ledgers().find_map(|ledger| ledger.dropped.get(&space)).copied();
        let through = flushed_drop.or(recent_drop).map_or(through, |at| through.min(at.saturating_sub(1)));
        if through <= after || through < current.horizon {
            return Ok(None);
        }
        let (reader, mut outcome) = (Reader::new(&current, Read::at(through))?, Ok(()));
        let end = tombstones::scan(&reader, space, Scan { include_absent: true, ..keys }, |key, newest| {
            let (mut flow, mut ceiling) = (ControlFlow::Continue(()), through);
            if newest.timestamp > after {
                outcome = walk(&reader, space, key, through, |at, value| {
                    if after < at && at <= ceiling {
                        let filled =
                            BlobReader::new(&current, space).fill(value.unwrap_or_default(), omit)?;
                        (flow, ceiling) = (visit(key, at, filled.as_deref().or(value)), at - 1);
                    }
                    // What lies beneath a version at or below the horizon may have been collected.
                    Ok(flow.is_continue() && at > after.max(current.horizon))
                });
            }
            if outcome.is_err() { ControlFlow::Break(()) } else { flow }
        })?;
        outcome.map(|()| end.resume_after)
    }
}

fn committed_at(current: &Current, stamp: Stamp) -> Option<Timestamp> {
    match stamp {
        Stamp::Committed(at) => Some(at),
        Stamp::Staged(batch) => match current.layers.ledgers().find_map(|ledger| ledger.outcome(batch))? {
            Outcome::Committed(at) => Some(at),
            Outcome::Aborted => None,
        },
    }
}

/// Shows a key's committed versions, newest first, for as long as `goes_on` asks for more. It may leave out
/// those above `through`.
fn walk(
    reader: &Reader<'_>,
    space: SpaceId,
    key: &[u8],
    through: Timestamp,
    mut goes_on: impl FnMut(Timestamp, Option<&[u8]>) -> Result<bool>,
) -> Result<()> {
    let current = reader.current;
    let mut show = |stamp: Stamp, value: Option<&[u8]>| {
        committed_at(current, stamp).map_or(Ok(true), |at| goes_on(at, value))
    };
    for recent in current.layers.recent() {
        let mut next = recent.rows.read().spaces.get(&space).and_then(|space| space.keys.get(key));
        while let Some(id) = next {
            // The lock is not held while a version is shown, since reading its blobs takes it again.
            let version = recent.rows.read().version(id).clone();
            next = version.older;
            if version.log_index <= current.applied.index && !show(version.stamp, version.value.as_deref())? {
                return Ok(());
            }
        }
    }
    let Some(entries) = reader.entries(space)? else { return Ok(()) };
    let mut show_chain = |mut chain: Chain<'_>| {
        while let Some(version) = chain.next_version()? {
            if !show(version.stamp, version.value)? {
                return Ok(None);
            }
        }
        chain.link()
    };
    // A row has taken over the chain of any tombstone with its key.
    let mut older = match entries.with_chain(Shelf::rows(space), key, &mut show_chain)? {
        Some(older) => older,
        None => entries.with_chain(Shelf::tombstones(space), key, &mut show_chain)?.flatten(),
    };
    while let Some(link) = older {
        let (skips, chain) = reader.history.borrow_mut().read(&entries, link)?;
        older = match skips.furthest(through) {
            Some(further) => Some(further),
            None => show_chain(Chain::new(&chain))?,
        };
    }
    Ok(())
}
