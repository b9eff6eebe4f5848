//! Decides which version of a key a read sees. This is the only place that does.

use std::cell::{Cell, RefCell};

use bytes::Bytes;

use super::base::Entries;
use super::chain::{Chain, Link, Stamp, malformed};
use super::file::ReadTable;
use super::history::Nodes;
use super::keys::Shelf;
use super::layers::Current;
use super::ledger::Resolution;
use super::memory::{Layer, RecentVersion, VersionId};
use super::tombstones::is_settled;
use crate::{BatchId, Error, Found, Outcome, Read, Result, SpaceId, Timestamp};

pub(super) struct Reader<'a> {
    pub current: &'a Current,
    read: Read<'a>,
    /// The batch last looked up, since neighbouring rows tend to come from one batch.
    last_batch: Cell<Option<(BatchId, Option<Resolution>)>>,
    pub history: RefCell<Nodes>,
}

/// How far the search for a key's visible version has come.
#[derive(Default)]
struct Search {
    found: Found<Bytes>,
    /// Whether older layers no longer matter.
    finished: bool,
}

impl<'a> Reader<'a> {
    pub fn new(current: &'a Current, read: Read<'a>) -> Result<Reader<'a>> {
        if read.at < current.horizon {
            return Err(Error::BelowHorizon { at: read.at, horizon: current.horizon });
        }
        Ok(Reader { current, read, last_batch: Cell::new(None), history: RefCell::default() })
    }

    pub fn at(&self) -> Timestamp {
        self.read.at
    }

    /// Whether a drop that is not flushed yet hides the space. [`Self::entries`] knows of the others.
    pub fn is_dropped(&self, space: SpaceId) -> bool {
        let dropped = self.current.layers.ledgers().find_map(|ledger| ledger.dropped.get(&space));
        dropped.is_some_and(|&dropped| dropped <= self.read.at)
    }

    /// The stored entries, unless this read can see nothing of `space` among them.
    #[inline]
    pub fn entries(&self, space: SpaceId) -> Result<Option<Entries<'a, ReadTable>>> {
        self.current.layers.base.entries_at(space, self.read.at)
    }

    /// The stored entries, if the tombstones of `space` may hold a row for this read or, if it asks for
    /// those, a deletion.
    #[inline]
    pub fn tombstones(&self, space: SpaceId, deletions: bool) -> Result<Option<Entries<'a, ReadTable>>> {
        let summary = &self.current.layers.base.summary;
        let matter = match summary.remains.last_deletions.get(&space) {
            Some(&last) => deletions || self.read.at < last,
            None => self.read.at < summary.remains.last_drop && !summary.sizes.contains_key(&space),
        };
        if matter && !self.is_dropped(space) { self.entries(space) } else { Ok(None) }
    }

    pub fn get(&self, space: SpaceId, key: &[u8]) -> Result<Found<Bytes>> {
        let mut search = Search::default();
        if self.is_dropped(space) {
            return Ok(search.found);
        }
        for recent in self.current.layers.recent() {
            let layer = recent.rows.read();
            if let Some(newest) = layer.spaces.get(&space).and_then(|space| space.keys.get(key)) {
                self.search_layer(&layer, newest, &mut search);
                if search.finished {
                    return Ok(search.found);
                }
            }
        }
        let staged_by = search.found.staged_by;
        let mut has_row = false;
        if let Some(entries) = self.entries(space)?
            && let Some(found) =
                entries.with_chain(Shelf::rows(space), key, |row| self.search_row(row, staged_by))?
        {
            if is_settled(&found) {
                return Ok(found);
            }
            // A row that was written while its tombstone was out of order has not taken over the tombstone's chain.
            (has_row, search.found) = (true, found);
        }
        let staged_by = search.found.staged_by;
        if let Some(entries) = self.tombstones(space, !has_row)?
            && let Some(found) = entries.with_chain(Shelf::tombstones(space), key, |tombstone| {
                self.search_row(tombstone, staged_by)
            })?
        {
            return Ok(found);
        }
        Ok(search.found)
    }

    /// Searches a stored row or tombstone, and its history.
    #[inline]
    pub fn search_row(&self, chain: Chain<'_>, staged_by: Option<BatchId>) -> Result<Found<Bytes>> {
        let mut found = Found { staged_by, ..Found::default() };
        match self.search_chain(chain, &mut found)? {
            Some(link) => self.search_history(link, found.staged_by),
            None => Ok(found.with_value(found.value.map(Bytes::copy_from_slice))),
        }
    }

    fn search_layer(&self, layer: &Layer, newest: VersionId, search: &mut Search) {
        if let Some(version) = self.recent_version(layer, newest, &mut search.found) {
            search.found.value = version.value.clone();
            search.finished = true;
        }
    }

    /// The visible version, unless it lies in an older layer. Fills in everything in `found` but the value.
    #[inline]
    pub fn recent_version<'l, V>(
        &self,
        layer: &'l Layer,
        newest: VersionId,
        found: &mut Found<V>,
    ) -> Option<&'l RecentVersion> {
        // Versions of a record that was still being applied when this read began do not exist for it.
        let applied = self.current.applied.index;
        layer.versions(newest).find(|version| {
            version.log_index <= applied
                && self.sees(version.stamp, version.log_index, version.value.is_some(), found)
        })
    }

    /// Returns where to go on, if the visible version lies further back in history.
    #[inline]
    pub fn search_chain<'b>(
        &self,
        mut chain: Chain<'b>,
        found: &mut Found<&'b [u8]>,
    ) -> Result<Option<Link>> {
        while let Some(version) = chain.next_version()? {
            if self.sees(version.stamp, 0, version.value.is_some(), found) {
                found.value = version.value;
                return Ok(None);
            }
        }
        chain.link()
    }

    /// A link is followed only past a version above the horizon, so what it points to is not yet collected.
    pub fn search_history(&self, mut link: Link, staged_by: Option<BatchId>) -> Result<Found<Bytes>> {
        let entries = self.current.layers.base.entries().ok_or_else(malformed)?;
        loop {
            let (skips, chain) = self.history.borrow_mut().read(&entries, link)?;
            if let Some(further) = skips.furthest(self.read.at) {
                link = further;
                continue;
            }
            let mut found = Found { staged_by, ..Found::default() };
            match self.search_chain(Chain::new(&chain), &mut found)? {
                Some(older) => link = older,
                None => return Ok(found.with_value(found.value.map(Bytes::copy_from_slice))),
            }
        }
    }

    /// Whether the search ends at this version. Fills in everything in `found` but the value.
    #[inline]
    fn sees<V>(&self, stamp: Stamp, log_index: u64, has_value: bool, found: &mut Found<V>) -> bool {
        let (timestamp, log_index) = match stamp {
            Stamp::Committed(timestamp) => (timestamp, log_index),
            Stamp::Staged(batch) => match self.resolution(batch) {
                Some(Resolution { outcome: Outcome::Committed(timestamp), log_index }) => {
                    (timestamp, log_index)
                }
                Some(Resolution { outcome: Outcome::Aborted, .. }) => return false,
                None if self.read.own_batches.contains(&batch) => {
                    (found.own, found.log_index) = (true, log_index);
                    return true;
                }
                None => {
                    found.staged_by.get_or_insert(batch);
                    return false;
                }
            },
        };
        if timestamp > self.read.at {
            return false;
        }
        // An old deletion must read the same whether or not it has been collected yet.
        if has_value || timestamp > self.current.horizon {
            found.timestamp = timestamp;
        }
        found.log_index = log_index;
        true
    }

    #[inline]
    fn resolution(&self, batch: BatchId) -> Option<Resolution> {
        match self.last_batch.get() {
            Some((last, resolution)) if last == batch => resolution,
            _ => {
                let resolution = self.current.layers.ledgers().find_map(|ledger| ledger.resolved.get(&batch));
                self.last_batch.set(Some((batch, resolution.copied())));
                resolution.copied()
            }
        }
    }
}
