//! Writing the [markers](crate::lineage) of rows that move or are replaced, and tracing a row through them.

use bytes::Bytes;
use quorate_replication::ClusterVersion;

use super::transaction::State;
use crate::ids::Key;
use crate::lineage::{self, Event, Point, Search};
use crate::protocol::{Action, Output, unexpected};
use crate::{Fate, Isolation, KeyRange, LockRequest, Result, RowMode, Space, Statement, Timestamp};

/// The moment at which a statement saw its rows, from which a later one can [trace](Statement::trace) them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bookmark {
    /// `None` if no other transaction's later changes can concern the rows.
    snapshot: Option<Timestamp>,
    order: u64,
}

impl Statement {
    /// Like [`put`](Statement::put), for a row that is new under its key. `origin` is the space and key that it
    /// was just deleted from, if it is moving.
    pub fn insert(&self, space: Space, key: &[u8], value: Bytes, origin: Option<(Space, &[u8])>) {
        self.core().state.lock().mark_arrival(space, key, origin);
        self.put(space, key, value);
    }

    /// Whether the row that the snapshot has under a key, now locked, has gone to another key or space.
    pub async fn has_left(&self, space: Space, key: &[u8]) -> Result<bool> {
        let request = LockRequest { mode: RowMode::KeyShare, ..LockRequest::CLAIM };
        Ok(self.lock(space, &lineage::bare_marker(key), request).await?.changed)
    }

    /// Marks the point from which [`Self::trace`] follows rows. The statement must have
    /// [started](Statement::start). `locks_rows` tells whether it locks the rows that it reads.
    pub fn bookmark(&self, locks_rows: bool) -> Bookmark {
        let state = &mut *self.core().state.lock();
        let sees_others = !locks_rows && state.isolation == Isolation::ReadCommitted;
        Bookmark { snapshot: state.mark(self.step()).snapshot.filter(|_| sees_others), order: state.arrivals }
    }

    /// What this statement sees to have become of the row that was under `key` at a bookmark.
    pub async fn trace(&self, space: Space, key: &[u8], since: Bookmark) -> Result<Fate> {
        let (own, mut place) = (Point { at: Point::OWN, order: since.order }, Key::from_slice(key));
        for mut point in since.snapshot.map(Point::end_of).into_iter().chain([own]) {
            while let Some(event) = self.next_event(space, &place, point).await? {
                let Fate::Moved(destination) = event.fate else { return Ok(event.fate) };
                (place, point) = (Key::from_slice(&destination), event.when);
            }
        }
        Ok(if place[..] == *key { Fate::Stayed } else { Fate::Moved(place[..].into()) })
    }

    async fn next_event(&self, space: Space, key: &[u8], after: Point) -> Result<Option<Event>> {
        let mut search = Search::new(key, after);
        let is_own = after.at == Point::OWN;
        let asks_site = !is_own || self.core().active()?.has_staged(space);
        if asks_site && self.core().node().cluster.version() >= ClusterVersion::V2 {
            self.start().await?;
            let (tables, view) = (self.tables_for(space.tablespace).await?, self.read_view(space)?);
            let action = Action::Trace { space: space.id, key: Key::from_slice(key), after, view };
            match self.core().act(space.tablespace, tables, action).await?.output {
                Output::Event(event) => search.first = event,
                other => return Err(unexpected(other)),
            }
        }
        if is_own {
            let (state, range) = (self.core().active()?, KeyRange::prefix(key));
            // The key's own deletion is left out here and at the site, where it may lie under a buffered row.
            let markers = state.buffer.range(space, &range, self.step()).filter(|(found, _)| *found != key);
            markers.for_each(|(marker, _)| search.note_deletion(marker, Point::OWN));
        }
        Ok(search.first)
    }
}

impl State {
    fn has_staged(&self, space: Space) -> bool {
        self.branch(space.tablespace).is_some_and(|branch| !branch.batches.is_empty())
    }

    fn mark_arrival(&mut self, space: Space, key: &[u8], origin: Option<(Space, &[u8])>) {
        // The gateway does not know which keys it has staged the deletion of. A needless marker does no harm.
        let may_replace = self.buffer.has_deleted_in(space)
            && self
                .buffer
                .newest(space, key)
                .map_or_else(|| self.has_staged(space), |(_, row)| row.is_none());
        if origin.is_none() && !may_replace {
            return;
        }
        self.arrivals += 1;
        let order = self.arrivals;
        if let Some((old_space, old_key)) = origin {
            let destination = (old_space == space).then_some(key);
            self.write_marker(old_space, &lineage::bare_marker(old_key));
            self.write_marker(old_space, &lineage::departure_marker(old_key, order, destination));
        }
        if may_replace {
            self.write_marker(space, &lineage::arrival_marker(key, order));
        }
    }

    fn write_marker(&mut self, space: Space, marker: &[u8]) {
        let last_mark = self.marks.last().map_or(0, |mark| mark.step);
        self.buffer.write(space, marker, (self.step, None), last_mark, false);
    }
}
