//! Serving one action of a transaction: its header, then its reads or staged writes.

use std::ops::RangeInclusive;

use bytes::Bytes;
use quorate_replication::ClusterVersion;
use quorate_storage::Read;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::{Site, State};
use crate::ids::{Key, PERMANENT, Step};
use crate::locks::{Claim, Resource};
use crate::protocol::{
    Acted, Action, Header, Output, ROWS_BYTES, ReadAt, ReadView, Refusal, ScanAction, Staging,
};
use crate::record::Record;
use crate::{KeyRange, LockMode, Omit, Purpose, RowMode, SpaceId, Timestamp, Wait};

/// One request of a branch, while it is being served.
pub(super) struct Visit<'a> {
    pub site: &'a Site,
    pub header: &'a Header,
    /// The snapshot or baseline in use.
    pub at: Timestamp,
    /// The last log record whose effects have been seen.
    pub depends_on: u64,
    /// Whether the locks now being taken are [passive](Claim::passive).
    pub passive: bool,
    /// Whether the locks now being taken [overtake](Claim::overtakes) waiters.
    pub overtakes: bool,
    /// The blobs that the action does not want.
    pub omit: Omit,
}

impl Site {
    pub(super) async fn act(&self, header: &Header, action: &Action) -> Result<Acted, Refusal> {
        if self.admit(header, action)? {
            Box::pin(self.await_outcomes(|doubt| doubt.holds_up(header, action))).await?;
        }
        let omit =
            if matches!(action, Action::Guard(_) | Action::Trace { .. }) { Omit::ALL } else { action.omit() };
        let mut visit =
            Visit { site: self, header, at: 0, depends_on: 0, passive: false, overtakes: false, omit };
        let output = match visit.lock_tables().await? {
            Some(refused) => refused,
            None => visit.perform(action).await?,
        };
        self.check_lease().await?;
        // What was read is only good if the locks lasted throughout.
        let (clock, last_abort) = {
            let mut state = self.state.lock();
            state.branch(header.txn).ok_or(Refusal::NoBranch)?;
            (state.clock.now(), state.last_abort)
        };
        // A later view could not tell from the locked rows, or from a session's locks, that they rest on an abort.
        if matches!(action, Action::Lock(_) | Action::LockFor(..) | Action::Advisory(..))
            && last_abort != 0
            && !self.is_durable(last_abort)
        {
            Box::pin(self.leadership.durable(last_abort)).await?;
        }
        let seen = visit.depends_on.max(last_abort);
        let depends_on = if self.is_durable(seen) { 0 } else { seen };
        Ok(Acted { output, at: visit.at, clock, depends_on })
    }

    /// Returns whether a prepared transaction holds the request up.
    fn admit(&self, header: &Header, action: &Action) -> Result<bool, Refusal> {
        let (state, txn) = (&mut *self.state.lock(), header.txn);
        if header.opens
            && self.advance_slot(state, txn)
            && let Some(branch) = state.branches.get_mut(&txn.slot)
        {
            (branch.open, branch.process) = (true, header.waiter.process);
        }
        let branch = state.branch(txn).ok_or(Refusal::NoBranch)?;
        if header.number > branch.last_request {
            branch.last_request = header.number;
            state.locks.withdraw(txn, None);
            // Not for a delayed copy: a batch staged since may carry the savepoint's step.
            header.undo.iter().for_each(|steps| self.undo(state, header, steps));
        }
        Ok(state.prepared.values().any(|doubt| doubt.holds_up(header, action)))
    }

    fn undo(&self, state: &mut State, header: &Header, steps: &RangeInclusive<Step>) {
        let (mut batches, mut read) = (Vec::new(), Vec::new());
        let grants = state.locks.grants_to_undo(header.txn, steps);
        for (resource, claim) in &grants {
            match resource {
                Resource::Staged(space, batch) if claim.mode == Resource::STAGING => {
                    batches.push(*batch);
                    read.extend(
                        header.serializable.then(|| Resource::Range(*space, Box::new(KeyRange::all()))),
                    );
                }
                Resource::Row(..)
                    if header.serializable && claim.mode != LockMode::Row(RowMode::KeyShare) =>
                {
                    read.push(resource.clone());
                }
                _ => {}
            }
        }
        // Locking a row also read it. A range that stands for staged rows does not wait for the holders of other keys.
        for resource in read {
            let passive = matches!(resource, Resource::Range(..));
            let claim = Claim { passive, ..state.locks.claim(header.txn, Resource::READING, PERMANENT) };
            state.locks.grant(&resource, claim);
        }
        batches.sort();
        batches.dedup();
        self.discard(batches);
        state.locks.undo(header.txn, &grants);
    }
}

impl Visit<'_> {
    /// Returns the answer if the action must not go ahead.
    async fn lock_tables(&mut self) -> Result<Option<Output>, Refusal> {
        let tables = &self.header.tables;
        if tables.locks.is_empty() {
            return Ok(None);
        }
        for &(table, mode) in &tables.locks {
            if !self
                .acquire(&Resource::Table(table), LockMode::Table(mode), self.header.step, tables.wait)
                .await?
            {
                return Ok(Some(Output::Skipped));
            }
        }
        let (needed, index) =
            self.site.state.lock().catalog.fence(tables.locks.iter().map(|(table, _)| *table));
        if tables.catalog >= needed {
            return Ok(None);
        }
        Box::pin(self.site.leadership.durable(index)).await?;
        Ok(Some(Output::StaleCatalog(needed)))
    }

    async fn perform(&mut self, action: &Action) -> Result<Output, Refusal> {
        match action {
            Action::Open => {}
            Action::Clock => self.at = self.site.settled_clock().await?,
            Action::Get { space, keys, view } => return self.get(*space, keys, view).await,
            Action::Scan(scan) => return self.scan(scan).await,
            Action::ScanRanges(scan, others) => {
                let read = self.read(&scan.view).await?;
                return self.read_pages(scan, others, read);
            }
            Action::ScanAhead(scan) => {
                return Ok(match Box::pin(self.scan(scan)).await? {
                    Output::Page { page, .. } if page.has_large_row() => Output::Skipped,
                    output => output,
                });
            }
            Action::Lock(lock) => return self.lock_rows(lock, Purpose::Plain).await,
            Action::LockFor(lock, purpose) => return self.lock_rows(lock, *purpose).await,
            Action::Trace { space, key, after, view } => {
                return Box::pin(self.trace(*space, key, *after, view)).await;
            }
            Action::Guard(keys) => {
                for (space, key) in keys {
                    self.lock_key(*space, key, LockMode::Row(RowMode::NoKeyUpdate), self.header.step).await?;
                }
            }
            Action::LockRegions(space, regions) => Box::pin(self.lock_regions(*space, regions)).await?,
            Action::Advisory(lock, wait) => return Box::pin(self.lock_advisory(*lock, *wait)).await,
            Action::Stage(stagings) => return Box::pin(self.stage(stagings, true)).await,
            Action::StageIfFree(stagings) => return Box::pin(self.stage(stagings, false)).await,
        }
        Ok(Output::Done)
    }

    /// Makes sure that nothing can commit here at or below `snapshot` any more.
    pub async fn fix_snapshot(&mut self, snapshot: Timestamp) -> Result<(), Refusal> {
        let first_prepared = {
            let mut state = self.site.state.lock();
            self.depends_on = self.depends_on.max(state.clock.observe(snapshot, &self.site.leadership)?);
            state.first_prepared()
        };
        if first_prepared.is_some_and(|at| at <= snapshot) {
            Box::pin(self.site.await_prepared(snapshot)).await?;
        }
        self.at = snapshot;
        Ok(())
    }

    pub(super) async fn read<'v>(&mut self, view: &'v ReadView) -> Result<Read<'v>, Refusal> {
        let snapshot = match view.at {
            ReadAt::Snapshot(snapshot) => snapshot,
            ReadAt::Clock => self.site.settled_clock().await?,
            ReadAt::Locking | ReadAt::Newest => {
                return Ok(Read { at: Timestamp::MAX, own_batches: &view.own_batches });
            }
        };
        self.fix_snapshot(snapshot).await?;
        Ok(Read { at: snapshot, own_batches: &view.own_batches })
    }

    pub fn find(
        &mut self,
        space: SpaceId,
        key: &[u8],
        read: Read<'_>,
    ) -> Result<quorate_storage::Found<Bytes>, Refusal> {
        let found = self.site.store().get_omitting(space, key, read, self.omit);
        let found = found.map_err(|error| self.site.read_failed(error))?;
        self.depends_on = self.depends_on.max(found.log_index);
        Ok(found)
    }

    /// Whether an answer with so many bytes of rows should leave its other keys to another request.
    pub fn has_enough(&self, bytes: usize) -> bool {
        bytes >= ROWS_BYTES && self.site.node.cluster.version() >= ClusterVersion::V2
    }

    async fn get(&mut self, space: SpaceId, keys: &[Key], view: &ReadView) -> Result<Output, Refusal> {
        let read = self.read(view).await?;
        let (mut rows, mut bytes) = (SmallVec::with_capacity(keys.len()), 0);
        for key in keys {
            if self.has_enough(bytes) {
                break;
            }
            if view.at == ReadAt::Locking {
                Box::pin(self.lock_key(space, key, Resource::READING, PERMANENT)).await?;
            }
            let row = self.find(space, key, read)?.value;
            bytes += row.as_ref().map_or(0, Bytes::len);
            rows.push(row);
        }
        Ok(Output::Rows(rows))
    }

    async fn scan(&mut self, scan: &ScanAction) -> Result<Output, Refusal> {
        if scan.view.at == ReadAt::Locking && !self.site.node.options.faults.skip_range_locks {
            Box::pin(self.lock_range(scan.space, &scan.range)).await?;
        }
        let read = self.read(&scan.view).await?;
        match &scan.program {
            Some(program) => Box::pin(self.run_program(scan, program, read)).await,
            None => self.read_page(scan, read),
        }
    }

    async fn lock_range(&mut self, space: SpaceId, range: &KeyRange) -> Result<(), Refusal> {
        self.acquire(
            &Resource::Range(space, Box::new(range.clone())),
            Resource::READING,
            PERMANENT,
            Wait::Block,
        )
        .await?;
        // Staged rows have no locks of their own, and may lie anywhere in the space.
        while let Some(batch) = self.staged_by_another(space) {
            self.await_batch(space, batch, Wait::Block).await?;
        }
        Ok(())
    }

    /// Logs writes as staged versions, and swaps their row locks for one lock on each batch.
    async fn stage(&mut self, stagings: &[Staging], are_locked: bool) -> Result<Output, Refusal> {
        self.site.leadership.room().await?;
        let size = stagings.iter().map(|staging| staging.writes.size()).sum();
        self.site.leadership.admit(size, false).map_err(crate::Error::from)?;
        let (txn, mut index) = (self.header.txn, 0);
        for Staging { batch, step, writes } in stagings {
            let record = Record::Stage { batch: *batch, writes: writes.clone() }.encode();
            let mut spaces: Vec<SpaceId> = writes.iter().map(|write| write.space).collect();
            spaces.dedup();
            // The locks of other transactions, which are usually few, are looked up among these.
            let keys: Vec<_> =
                writes.iter().take_while(|_| !are_locked).map(|it| (it.space, it.key)).collect();
            let has_key =
                |space, key: &[u8]| keys.binary_search_by(|it| (it.0, it.1).cmp(&(space, key))).is_ok();
            let mut state = self.enter()?;
            let is_free =
                |&space: &SpaceId| state.locks.is_free_to_stage(space, txn, |key| has_key(space, key));
            if !(are_locked || keys.is_sorted() && spaces.iter().all(is_free)) {
                return Ok(Output::Skipped);
            }
            index = self.site.leadership.append(record)?;
            state.trail.iter_mut().for_each(|trail| trail.note_staged(*batch, writes));
            state.branch(txn).ok_or(Refusal::NoBranch)?.has_staged = true;
            for space in spaces {
                let claim = state.locks.claim(txn, Resource::STAGING, *step);
                state.locks.try_acquire(&Resource::Staged(space, *batch), claim, None);
            }
            let mut staged: Option<FxHashSet<(SpaceId, &[u8])>> = None;
            state.locks.release_where(txn, |resource, claim: &Claim| {
                let Resource::Row(space, key) = resource else { return false };
                let staged = staged
                    .get_or_insert_with(|| writes.iter().map(|write| (write.space, write.key)).collect());
                // A lock from before the batch must outlive a rollback of the batch.
                claim.step >= *step && staged.contains(&(*space, key))
            });
        }
        // The gateway forgets these writes. One on another node may outlive this site, and must then find them.
        let cluster = &self.site.node.cluster;
        if cluster.version() >= ClusterVersion::V2 {
            self.depends_on = self.depends_on.max(index);
            if txn.run() != cluster.run() {
                self.site.leadership.durable(index).await?;
            }
        }
        Ok(Output::Done)
    }
}
