//! Row locks with a [purpose](crate::Purpose): those that follow their row, and those that want a free key.

use std::ops::ControlFlow;

use quorate_storage::Scan;

use super::act::Visit;
use crate::ids::Key;
use crate::lineage::{Event, Point, Search};
use crate::locks::{Attempt, Resource};
use crate::protocol::{Baseline, LockAction, Output, ReadView, Refusal};
use crate::{Fate, KeyRange, LockMode, Locked, Omit, RowMode, SpaceId, Timestamp};

const WRITING: LockMode = LockMode::Row(RowMode::NoKeyUpdate);

fn skipped() -> Locked {
    Locked { skipped: true, ..Locked::default() }
}

impl Visit<'_> {
    /// Reports a key's newest state. A row there is left unlocked, and is waited for only if it is being written.
    /// A free key is locked if `takes` is set.
    pub(super) async fn examine_key(
        &mut self,
        action: &LockAction,
        key: &Key,
        takes: bool,
    ) -> Result<Locked, Refusal> {
        let (resource, step, wait) =
            (Resource::Row(action.space, key.clone()), self.header.step, action.request.wait);
        loop {
            let mut attempt = if takes { self.attempt(&resource, WRITING, step)? } else { Attempt::Busy };
            if attempt == Attempt::Busy {
                let is_written = self.enter()?.locks.has_other_writer(&resource, self.header.txn);
                let found = self.newest(action, key)?;
                let must_wait = if found.value.is_some() { is_written } else { takes };
                if !must_wait && found.staged_by.is_none() {
                    return self.describe(action, key, found);
                }
                attempt = Box::pin(self.contend(&resource, WRITING, step, wait)).await?;
                if attempt == Attempt::Busy {
                    return Ok(skipped());
                }
            }
            let found = self.newest(action, key)?;
            if found.staged_by.is_some() || found.value.is_some() || !takes {
                self.give_back(&resource, attempt);
            }
            let Some(batch) = found.staged_by else { return self.describe(action, key, found) };
            if !Box::pin(self.await_batch(action.space, batch, wait)).await? {
                return Ok(skipped());
            }
        }
    }

    /// Locks the row that the statement sees under a key, wherever that row is now.
    pub(super) async fn follow_row(
        &mut self,
        action: &LockAction,
        key: &Key,
        buffered: bool,
    ) -> Result<Locked, Refusal> {
        let resource = Resource::Row(action.space, Key::from_slice(key));
        let attempt = self.attempt(&resource, LockMode::Row(action.request.mode), self.header.step)?;
        if attempt != Attempt::Busy {
            let found = self.newest(action, key)?;
            if found.value.is_some() && found.timestamp <= self.at && found.staged_by.is_none() && !found.own
            {
                return self.describe(action, key, found);
            }
            self.give_back(&resource, attempt);
        }
        Box::pin(self.follow_row_carefully(action, key, buffered)).await
    }

    async fn follow_row_carefully(
        &mut self,
        action: &LockAction,
        key: &Key,
        buffered: bool,
    ) -> Result<Locked, Refusal> {
        let found =
            if buffered { Some(self.newest(action, key)?) } else { self.visible_row(action, key).await? };
        let Some(found) = found else { return Ok(Locked::default()) };
        let Some(since) = self.follows_since(action) else {
            return self.lock_row(action, key, buffered).await;
        };
        let (is_own, point) = (buffered || found.own, Point::end_of(since));
        // The statement may have written another row under the key, after the one that it saw there had gone.
        if is_own
            && (action.fail_on_change || self.next_event(action.space, key, point, Timestamp::MAX)?.is_none())
        {
            return self.lock_row(action, key, buffered).await;
        }
        self.pursue(action, key, point, is_own || found.timestamp > since).await
    }

    /// The moment from which rows are followed. A statement without a snapshot takes it now, unless a prepared
    /// transaction may have been acknowledged. It then acts on the key as it finds it, as a later statement would.
    fn follows_since(&self, action: &LockAction) -> Option<Timestamp> {
        if let Baseline::Snapshot(snapshot) = action.baseline {
            return Some(snapshot);
        }
        let state = self.site.state.lock();
        state.prepared.is_empty().then(|| state.clock.now())
    }

    /// Holds no lock on a key that the row has left, which may be another row's by now.
    async fn pursue(
        &mut self,
        action: &LockAction,
        first: &Key,
        mut point: Point,
        mut may_have_left: bool,
    ) -> Result<Locked, Refusal> {
        let (space, mode, wait) = (action.space, LockMode::Row(action.request.mode), action.request.wait);
        let mut key = first.clone();
        loop {
            while may_have_left && let Some(event) = self.next_event(space, &key, point, Timestamp::MAX)? {
                let Fate::Moved(destination) = event.fate else {
                    // Reading the key makes the answer depend on the commit that ended the row.
                    self.newest(action, &key)?;
                    return Ok(Locked { changed: true, fate: event.fate, ..Locked::default() });
                };
                (key, point) = (Key::from_slice(&destination), event.when);
            }
            may_have_left = true;
            let resource = Resource::Row(space, key.clone());
            let attempt = self.contend(&resource, mode, self.header.step, wait).await?;
            if attempt == Attempt::Busy {
                return Ok(skipped());
            }
            let found = self.newest(action, &key)?;
            let has_left = (found.own || found.timestamp > point.at)
                && self.next_event(space, &key, point, Timestamp::MAX)?.is_some();
            if has_left || found.staged_by.is_some() || (found.value.is_none() && !found.own) {
                self.give_back(&resource, attempt);
            }
            if has_left {
                continue;
            }
            let Some(batch) = found.staged_by else {
                let fate = if key == *first { Fate::Stayed } else { Fate::Moved(key[..].into()) };
                return Ok(Locked { fate, ..self.describe(action, &key, found)? });
            };
            if !self.await_batch(space, batch, wait).await? {
                return Ok(skipped());
            }
        }
    }

    /// The first committed end of a row's stay under `key`.
    fn next_event(
        &self,
        space: SpaceId,
        key: &[u8],
        after: Point,
        through: Timestamp,
    ) -> Result<Option<Event>, Refusal> {
        let (range, mut search) = (KeyRange::prefix(key), Search::new(key, after));
        let period = (if after == Point::end_of(after.at) { after.at } else { after.at - 1 }, through);
        let walked = self.site.store().versions_omitting(
            space,
            range.scan(false, usize::MAX),
            period,
            Omit::ALL,
            |found, at, value| {
                if value.is_none() {
                    search.note_deletion(found, at);
                }
                ControlFlow::Continue(())
            },
        );
        walked.map_err(|error| self.site.read_failed(error))?;
        Ok(search.first)
    }

    /// The next event at a key, among the committed ones or else among those that the transaction has staged.
    pub(super) async fn trace(
        &mut self,
        space: SpaceId,
        key: &[u8],
        after: Point,
        view: &ReadView,
    ) -> Result<Output, Refusal> {
        let read = self.read(view).await?;
        if after.at != Point::OWN {
            self.find(space, key, read)?;
            return self.next_event(space, key, after, read.at).map(Output::Event);
        }
        let (range, mut search) = (KeyRange::prefix(key), Search::new(key, after));
        let keys = Scan { include_absent: true, ..range.scan(false, usize::MAX) };
        let scanned = self.site.store().scan_omitting(space, keys, read, Omit::ALL, |marker, found| {
            if found.own && marker != key {
                search.note_deletion(marker, Point::OWN);
            }
            ControlFlow::Continue(())
        });
        scanned.map_err(|error| self.site.read_failed(error))?;
        Ok(Output::Event(search.first))
    }
}
