//! Serving the reads of [backups](crate::archive).

use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use quorate_storage::Read;

use super::{Site, State};
use crate::archive::protocol::{ANSWER_BYTES, ArchiveAnswer, ArchiveRequest, Span, TrailPage};
use crate::archive::{Change, Period, Trail};
use crate::locks::Resource;
use crate::protocol::Refusal;
use crate::stream::journal::is_journal;
use crate::writes::Writes;
use crate::{Error, KeyRange, Page, SpaceId, SpaceSize, Timestamp, TxnId};

/// An answer also ends after this many keys, wanted or not, so that no call runs for long.
const ANSWER_KEYS: usize = 16 << 10;

impl Site {
    pub(super) async fn serve_archive(&self, request: &ArchiveRequest) -> Result<ArchiveAnswer, Refusal> {
        let answer = match request {
            ArchiveRequest::Clock { follow } => {
                if *follow {
                    self.keep_trail();
                }
                Ok(ArchiveAnswer::Clock(self.settled_clock().await?))
            }
            ArchiveRequest::Close(at) => {
                self.state.lock().clock.observe(*at, &self.leadership)?;
                self.close(*at).await.map(|()| ArchiveAnswer::Closed)
            }
            ArchiveRequest::Spaces { since } => self.list_spaces(*since),
            ArchiveRequest::Rows { space, at, range } => {
                self.close(*at).await?;
                self.read_rows(*space, *at, range)
            }
            ArchiveRequest::Trail { period, from } => {
                self.close(period.through).await?;
                Ok(ArchiveAnswer::Trail(self.read_trail(*period, *from)))
            }
            ArchiveRequest::Versions { period, spans } => {
                self.close(period.through).await?;
                self.read_versions(*period, spans)
            }
        };
        self.check_lease().await?;
        answer
    }

    /// Returns once nothing more can commit at or below `at` in any view, and all that did is durable.
    pub(super) async fn close(&self, at: Timestamp) -> Result<(), Refusal> {
        {
            let state = self.state.lock();
            if at <= state.closed {
                return Ok(());
            } else if at > state.clock.now() {
                // Only `Close` moves the clock, so that no timestamp from a client can drag it along.
                return Err(Error::Io(format!("the moment {at} has not been closed")).into());
            }
        }
        self.await_prepared(at).await?;
        self.leadership.durable(self.leadership.end_index()).await?;
        let mut state = self.state.lock();
        state.closed = state.closed.max(at);
        Ok(())
    }

    fn keep_trail(&self) {
        let state = &mut *self.state.lock();
        let unresolved = self.store().unresolved_batches();
        match &mut state.trail {
            Some(trail) => trail.renew(&unresolved),
            None => state.trail = Some(Box::new(Trail::new(state.clock.now(), unresolved))),
        }
    }

    /// Fails if versions from `since` on may have been collected. To vouch for a read, call this after making it.
    fn check_kept(&self, since: Timestamp) -> Result<(), Refusal> {
        if since < self.store().horizon() { Err(Error::SnapshotTooOld.into()) } else { Ok(()) }
    }

    fn list_spaces(&self, since: Timestamp) -> Result<ArchiveAnswer, Refusal> {
        let with_size = |space| {
            let estimate = self.store().estimate(space);
            (space, SpaceSize { rows: estimate.rows, bytes: estimate.bytes })
        };
        let spaces = self.store().spaces().map_err(|error| self.read_failed(error))?;
        let spaces = spaces.into_iter().filter(|space| !is_journal(*space)).map(with_size).collect();
        self.check_kept(since).map(|()| ArchiveAnswer::Spaces(spaces))
    }

    fn read_rows(&self, space: SpaceId, at: Timestamp, range: &KeyRange) -> Result<ArchiveAnswer, Refusal> {
        let mut page = Page::default();
        let end = self.store().scan(space, range.scan(false, ANSWER_KEYS), Read::at(at), |key, found| {
            found.value.into_iter().for_each(|value| page.push(key, value));
            if page.size() >= ANSWER_BYTES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let last = end.map_err(|error| self.read_failed(error))?.resume_after;
        Ok(ArchiveAnswer::Rows { page, rest: last.map(|last| beyond(range, &last)) })
    }

    fn read_trail(&self, period: Period, from: u64) -> Option<TrailPage> {
        let (commits, next) = self.state.lock().trail.as_mut()?.read(period, from)?;
        let mut page = TrailPage { changes: Vec::new(), staged: Vec::new(), next };
        for commit in commits {
            for write in commit.writes.iter().filter(|write| !is_journal(write.space)) {
                // A blob that has been collected leaves the period to the store's versions, which say what is wrong.
                let whole = self.store().fill_blobs(write.space, write.value.unwrap_or_default()).ok()?;
                page.changes.push(change(
                    write.space,
                    write.key,
                    commit.at,
                    whole.as_deref().or(write.value),
                ));
            }
            page.staged.extend(commit.staged.into_iter().filter(|span| !is_journal(span.space)));
        }
        Some(page)
    }

    fn read_versions(&self, period: Period, spans: &[Span]) -> Result<ArchiveAnswer, Refusal> {
        let (mut changes, mut bytes, mut rest) = (Vec::new(), 0, Vec::new());
        let mut keys_left = ANSWER_KEYS;
        for (place, span) in spans.iter().enumerate() {
            let times = (period.floor(), span.through.unwrap_or(period.through));
            let add = |key: &[u8], at: Timestamp, value: Option<&[u8]>| {
                bytes += size_of::<Timestamp>() + key.len() + value.map_or(0, <[u8]>::len);
                changes.push(change(span.space, key, at, value));
                if bytes >= ANSWER_BYTES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            let last = self.store().versions(span.space, span.range.scan(false, keys_left), times, add);
            let last = last.map_err(|error| self.read_failed(error))?;
            // How many keys a finished span took is not known, so all that it may have taken are charged.
            keys_left = keys_left.saturating_sub(self.store().estimate(span.space).rows as usize);
            if last.is_some() || keys_left == 0 {
                rest.extend(changes.last().filter(|_| bytes >= ANSWER_BYTES).map(versions_before));
                let later_keys =
                    last.map(|last| beyond(&span.range, &last)).filter(|range| !range.is_empty());
                rest.extend(later_keys.map(|range| Span { range, ..span.clone() }));
                rest.extend_from_slice(&spans[place + 1..]);
                break;
            }
        }
        self.check_kept(period.after).map(|()| ArchiveAnswer::Versions { changes, rest })
    }
}

impl State {
    /// Notes a commit whose locks are still held in the trail, if one is kept.
    #[inline]
    pub(super) fn trail_commit(&mut self, txn: TxnId, at: Timestamp, index: u64, writes: &Writes) {
        let Some(trail) = &mut self.trail else { return };
        let staged = self.locks.grants(txn).filter_map(|(resource, claim)| match resource {
            Resource::Staged(space, batch) if claim.mode == Resource::STAGING => Some((*batch, *space)),
            _ => None,
        });
        trail.note_commit(at, index, writes, staged);
    }
}

fn beyond(range: &KeyRange, key: &[u8]) -> KeyRange {
    let mut rest = range.clone();
    rest.pass(key, false);
    rest
}

/// What is left of a key when an answer ends amid its versions.
fn versions_before(change: &Change) -> Span {
    let range = KeyRange::new(Bound::Included(&change.key[..]), Bound::Included(&change.key[..]));
    Span { space: change.space, range, through: Some(change.at - 1) }
}

fn change(space: SpaceId, key: &[u8], at: Timestamp, value: Option<&[u8]>) -> Change {
    Change { space, key: Bytes::copy_from_slice(key), at, value: value.map(Bytes::copy_from_slice) }
}
