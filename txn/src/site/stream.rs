//! A lock site's part in the [stream](crate::stream): reading its journal, and trimming it.

use std::ops::{Bound, ControlFlow};
use std::time::Duration;

use quorate_storage::Read;

use super::{Site, State};
use crate::locks::Resource;
use crate::protocol::Refusal;
use crate::record::{self, Effects, Record};
use crate::stream::journal::{CommitKey, Epoch, entry_space};
use crate::stream::protocol::{StreamAnswer, StreamRequest};
use crate::stream::slots::{self, SLOTS, SLOTS_KEY};
use crate::{Error, KeyRange, LockMode, Page, Space, SpaceId, TableMode, TablespaceId, Timestamp, TxnId};

/// An answer ends once it holds this much.
const ANSWER_BYTES: usize = 256 << 10;
const TRIM_INTERVAL: Duration = Duration::from_secs(10);
/// A read of more epochs than this first finds out which exist.
const MAX_PROBED_EPOCHS: u64 = 16;

impl Site {
    pub(super) async fn serve_stream(&self, request: &StreamRequest) -> Result<StreamAnswer, Refusal> {
        let answer = match request {
            StreamRequest::Latest { to_clock } => {
                let state = self.state.lock();
                StreamAnswer::Latest(if *to_clock { state.clock.now() } else { state.last_change })
            }
            StreamRequest::Close(at) => self.close_stream(*at).await.map(|()| StreamAnswer::Closed)?,
            StreamRequest::Commits { from, through } => {
                self.close_stream(*through).await?;
                let end = CommitKey { at: through + 1, journal: 0 };
                let range = KeyRange::new(Bound::Included(&from.encode()), Bound::Excluded(&end.encode()));
                let epochs = self.epochs_between(Epoch::of(from.at), Epoch::of(*through))?;
                self.read_journal(epochs.into_iter().map(Epoch::commits), &range, from.at)?
            }
            StreamRequest::Entries { commit, from } => {
                let range = KeyRange::new(Bound::Included(&from.to_be_bytes()), Bound::Unbounded);
                self.read_journal([entry_space(commit.journal)], &range, commit.at)?
            }
            StreamRequest::Writers { fence, only_parked } => {
                let mut state = self.state.lock();
                state.catalog.fence_all(*fence);
                StreamAnswer::Transactions(state.writers(*only_parked))
            }
            StreamRequest::Running(txns) => {
                let state = self.state.lock();
                let running = txns.iter().copied().filter(|txn| !state.locks.held(*txn).is_empty());
                StreamAnswer::Transactions(running.collect())
            }
        };
        self.check_lease().await?;
        Ok(answer)
    }

    async fn close_stream(&self, at: Timestamp) -> Result<(), Refusal> {
        {
            let mut state = self.state.lock();
            state.clock.observe(at, &self.leadership)?;
            state.last_change = state.last_change.max(at);
        }
        self.close(at).await
    }

    fn epochs_between(&self, first: Epoch, last: Epoch) -> Result<Vec<Epoch>, Refusal> {
        if last.0.saturating_sub(first.0) < MAX_PROBED_EPOCHS {
            return Ok((first.0..=last.0).map(Epoch).collect());
        }
        let spaces = self.store().spaces().map_err(|error| self.read_failed(error))?;
        Ok(spaces
            .into_iter()
            .filter_map(Epoch::of_space)
            .filter(|epoch| (first..=last).contains(epoch))
            .collect())
    }

    /// The first rows of some spaces, unless the journal has been trimmed past `since`.
    fn read_journal(
        &self,
        spaces: impl IntoIterator<Item = SpaceId>,
        range: &KeyRange,
        since: Timestamp,
    ) -> Result<StreamAnswer, Refusal> {
        let mut page = Page::default();
        for space in spaces.into_iter().filter(|_| !range.is_empty()) {
            let scanned =
                self.store().scan(space, range.scan(false, usize::MAX), Read::NEWEST, |key, found| {
                    page.push(key, found.value.unwrap_or_default());
                    if page.size() >= ANSWER_BYTES {
                        ControlFlow::Break(())
                    } else {
                        ControlFlow::Continue(())
                    }
                });
            if scanned.map_err(|error| self.read_failed(error))?.resume_after.is_some() {
                break;
            }
        }
        // Records are applied under this mutex, so a trim that the scan has seen has left its mark by now.
        let catalog = self.state.lock().catalog.version;
        if since < record::trimmed_below(self.store()).map_err(|error| self.read_failed(error))? {
            return Err(Error::SnapshotTooOld.into());
        }
        Ok(StreamAnswer::Rows { is_last: page.size() < ANSWER_BYTES, page, catalog })
    }

    /// The oldest timestamp at which a slot needs the catalog. Only the site of `pg_global` has any.
    pub(super) fn oldest_slot(&self) -> Option<Timestamp> {
        if self.tablespace() != TablespaceId::GLOBAL {
            return None;
        }
        let row = self.store().get(SLOTS.id, SLOTS_KEY, Read::NEWEST);
        // Slots that cannot be read may need anything.
        row.and_then(|found| slots::decode_slots(found.value))
            .map_or(Some(0), |all| slots::needed_after(&all))
    }

    pub(super) async fn trim_continually(&self) {
        loop {
            tokio::time::sleep(TRIM_INTERVAL).await;
            if let Err(error) = Box::pin(self.trim()).await {
                tracing::debug!(%error, "could not trim the change stream");
            }
        }
    }

    /// Drops the epochs that no slot needs, having first invalidated the slots that need too much.
    async fn trim(&self) -> crate::Result<()> {
        // Any slot that is made from now on begins after this.
        let settled = self.settled_timestamp();
        let epochs = self.kept_epochs()?;
        if epochs.is_empty() && self.oldest_slot().is_none() {
            return Ok(());
        }
        let mut bytes = 0;
        let too_old = epochs.iter().rev().find(|(_, spaces)| {
            bytes += spaces.iter().map(|space| self.store().estimate(*space).bytes).sum::<u64>();
            bytes > self.node.options.slot_keep_bytes
        });
        let doomed = too_old.map_or(0, |(epoch, _)| epoch.end().min(Epoch::of(settled).start()));
        let passed = slots::expire(&self.node, doomed).await?.map_or(settled, |needed| needed.min(settled));
        let unneeded: Vec<_> = epochs.into_iter().filter(|(epoch, _)| epoch.end() <= passed + 1).collect();
        if let Some(below) = unneeded.last().map(|(epoch, _)| epoch.end()) {
            let spaces = unneeded.into_iter().flat_map(|(_, spaces)| spaces).collect();
            let state = &mut *self.state.lock();
            // Copies are compared at past timestamps, so the drop takes a new one. If the view has ended, the next trims.
            if let Ok(at) = state.clock.issue(0, self.node.wall_clock(), &self.leadership)
                && self.append(&Record::Trim { spaces, below, at }).is_ok()
            {
                state.upkeep.last_commit = at;
                state.upkeep.shedding.dropped = Some((at, tokio::time::Instant::now()));
            }
        }
        Ok(())
    }

    /// The journal's epochs, oldest first, each with its spaces.
    fn kept_epochs(&self) -> quorate_storage::Result<Vec<(Epoch, Vec<SpaceId>)>> {
        let (store, all, mut epochs) = (self.store(), KeyRange::all(), Vec::new());
        let trimmed = record::trimmed_below(store)?;
        for epoch in store.spaces()?.into_iter().filter_map(Epoch::of_space).filter(|it| it.end() > trimmed) {
            let mut spaces = vec![epoch.commits()];
            store.scan(epoch.staged_commits(), all.scan(false, usize::MAX), Read::NEWEST, |key, _| {
                spaces.push(entry_space(CommitKey::decode(key).journal));
                ControlFlow::Continue(())
            })?;
            spaces.extend((spaces.len() > 1).then(|| epoch.staged_commits()));
            epochs.push((epoch, spaces));
        }
        Ok(epochs)
    }
}

impl State {
    /// Moves the stream's end to a commit, unless that only changes slots: confirming a position must not make another.
    #[inline]
    pub(super) fn note_change(&mut self, at: Timestamp, effects: &Effects) {
        if effects.writes.iter().next().is_none_or(|first| first.space != SLOTS.id) {
            self.last_change = self.last_change.max(at);
        }
    }

    /// The transactions whose locks let them write rows or the catalog.
    fn writers(&self, only_parked: bool) -> Vec<TxnId> {
        let open = self.branches.iter().filter(|(_, branch)| branch.open);
        let open = open.map(|(slot, branch)| TxnId { slot: *slot, sequence: branch.sequence });
        let writes = |txn: &TxnId| {
            self.locks.grants(*txn).any(|(resource, claim)| match (resource, claim.mode) {
                (Resource::Table(_), LockMode::Table(mode)) => mode >= TableMode::RowExclusive,
                (Resource::Row(space, _), _) => *space == Space::CATALOG.id,
                _ => false,
            })
        };
        open.chain(self.prepared.keys().copied())
            .filter(|_| !only_parked)
            .chain(self.parked.iter())
            .filter(writes)
            .collect()
    }
}
