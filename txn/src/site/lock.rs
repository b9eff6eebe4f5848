//! Taking locks for an action, and reading the rows behind them.

use bytes::Bytes;
use quorate_latch::MutexGuard;
use quorate_storage::{BatchId, Found, Read};
use smallvec::SmallVec;
use tokio::time::Instant;

use super::act::Visit;
use super::{Site, State};
use crate::ids::{Key, Step};
use crate::locks::{Attempt, Claim, LockTable, Region, Resource, overlapping_lock};
use crate::protocol::{Baseline, LockAction, Output, Refusal};
use crate::{Error, Fate, LockMode, Locked, Purpose, RowMode, SpaceId, Timestamp, TxnId, Wait};

/// Withdraws a wait whose future is dropped.
struct WaitGuard<'a> {
    site: &'a Site,
    txn: TxnId,
    stamp: u64,
}

impl Drop for WaitGuard<'_> {
    fn drop(&mut self) {
        let locks = &mut self.site.state.lock().locks;
        if locks.wait(self.txn).is_some_and(|waiting| waiting.claim.stamp == self.stamp) {
            locks.withdraw(self.txn, None);
        }
    }
}

impl<'a> Visit<'a> {
    /// The site's state, if this is still the latest request of an open branch.
    pub(super) fn enter(&self) -> Result<MutexGuard<'a, State>, Refusal> {
        let mut state = self.site.state.lock();
        let is_latest =
            state.branch(self.header.txn).is_some_and(|branch| branch.last_request == self.header.number);
        if is_latest { Ok(state) } else { Err(Refusal::NoBranch) }
    }

    fn claim(&self, locks: &mut LockTable, mode: LockMode, step: Step) -> Claim {
        Claim { passive: self.passive, overtakes: self.overtakes, ..locks.claim(self.header.txn, mode, step) }
    }

    pub(super) fn attempt(
        &self,
        resource: &Resource,
        mode: LockMode,
        step: Step,
    ) -> Result<Attempt, Refusal> {
        let (locks, limit) = (&mut self.enter()?.locks, self.site.node.options.max_locks);
        if locks.held(self.header.txn).len() >= limit {
            return Err(Error::TooManyLocks { limit }.into());
        }
        let claim = self.claim(locks, mode, step);
        Ok(locks.try_acquire(resource, claim, self.header.waiter.partner))
    }

    /// Returns false only for [`Wait::Skip`].
    pub(super) async fn acquire(
        &self,
        resource: &Resource,
        mode: LockMode,
        step: Step,
        wait: Wait,
    ) -> Result<bool, Refusal> {
        if self.attempt(resource, mode, step)? != Attempt::Busy {
            return Ok(true);
        }
        Ok(Box::pin(self.contend(resource, mode, step, wait)).await? != Attempt::Busy)
    }

    /// Deals with a resource that was found busy. It is still busy only for [`Wait::Skip`].
    pub(super) async fn contend(
        &self,
        resource: &Resource,
        mode: LockMode,
        step: Step,
        wait: Wait,
    ) -> Result<Attempt, Refusal> {
        if wait == Wait::Block {
            return self.queue(resource, mode, step).await;
        }
        // The holder may be prepared and already acknowledged.
        self.site.settled_clock().await?;
        match self.attempt(resource, mode, step)? {
            Attempt::Busy if wait == Wait::Fail => {
                Err(Error::LockNotAvailable(Box::new(resource.target())).into())
            }
            attempt => Ok(attempt),
        }
    }

    async fn queue(&self, resource: &Resource, mode: LockMode, step: Step) -> Result<Attempt, Refusal> {
        let (site, txn, waiter) = (self.site, self.header.txn, self.header.waiter);
        let (woken, stamp) = {
            let mut state = self.enter()?;
            state.locks.withdraw(txn, None);
            let claim = self.claim(&mut state.locks, mode, step);
            match state.locks.try_acquire(resource, claim, waiter.partner) {
                Attempt::Busy => {}
                attempt => return Ok(attempt),
            }
            let woken = state.locks.enqueue(resource, claim, waiter, Instant::now());
            site.wait_began(state, txn, waiter.spans);
            (woken, claim.stamp)
        };
        let _guard = WaitGuard { site, txn, stamp };
        let end = match self.header.lock_timeout {
            Some(timeout) => tokio::time::timeout(timeout, woken).await.map_err(|_| Error::LockTimeout)?,
            None => woken.await,
        };
        match end {
            Ok(Ok(())) => Ok(Attempt::Granted(stamp)),
            Ok(Err(deadlock)) => Err(Error::Deadlock(deadlock).into()),
            Err(_withdrawn) => Err(Refusal::NoBranch),
        }
    }

    pub(super) fn give_back(&self, resource: &Resource, attempt: Attempt) {
        if let Attempt::Granted(stamp) = attempt {
            self.site.state.lock().locks.release_grant(self.header.txn, resource, stamp);
        }
    }

    pub(super) fn staged_by_another(&self, space: SpaceId) -> Option<BatchId> {
        self.site.state.lock().locks.staged_by_another(space, self.header.txn)
    }

    /// Waits until another transaction's batch is resolved. Returns false only for [`Wait::Skip`].
    pub(super) async fn await_batch(
        &self,
        space: SpaceId,
        batch: BatchId,
        wait: Wait,
    ) -> Result<bool, Refusal> {
        // A view that takes no more records frees a batch's lock without being able to discard the batch.
        if !self.site.leadership.takes_records() {
            return Err(Refusal::Deposed);
        }
        let resource = Resource::Staged(space, batch);
        let attempt = self.contend(&resource, Resource::READING, self.header.step, wait).await?;
        self.give_back(&resource, attempt);
        Ok(attempt != Attempt::Busy)
    }

    /// Locks a key, whatever it holds.
    pub(super) async fn lock_key(
        &mut self,
        space: SpaceId,
        key: &Key,
        mode: LockMode,
        step: Step,
    ) -> Result<(), Refusal> {
        let resource = Resource::Row(space, Key::from_slice(key));
        loop {
            let mut attempt = self.attempt(&resource, mode, step)?;
            if attempt == Attempt::Busy {
                attempt = Box::pin(self.queue(&resource, mode, step)).await?;
            }
            if self.staged_by_another(space).is_none() {
                return Ok(());
            }
            let Some(batch) = self.foreign_batch(space, key)? else { return Ok(()) };
            // The batch's transaction may want the key again, and must not find us holding it.
            self.give_back(&resource, attempt);
            Box::pin(self.await_batch(space, batch, Wait::Block)).await?;
        }
    }

    /// Locks each region once no other transaction holds one that overlaps it.
    pub(super) async fn lock_regions(&self, space: SpaceId, regions: &[Region]) -> Result<(), Refusal> {
        for region in regions {
            while let Some(rival) = self.try_region(space, region)? {
                let attempt = self.queue(&rival, Resource::READING, self.header.step).await?;
                self.give_back(&rival, attempt);
            }
        }
        Ok(())
    }

    /// Returns the lock that is in the way, if any.
    fn try_region(&self, space: SpaceId, region: &Region) -> Result<Option<Resource>, Refusal> {
        let (locks, txn, limit) =
            (&mut self.enter()?.locks, self.header.txn, self.site.node.options.max_locks);
        if locks.held(txn).len() >= limit {
            return Err(Error::TooManyLocks { limit }.into());
        }
        let (rival, own) =
            (overlapping_lock(locks, space, region, txn), Resource::Row(space, region.key(txn)));
        if rival.is_none() && !locks.may_write(txn, &own) {
            let claim = locks.claim(txn, LockMode::Row(RowMode::NoKeyUpdate), self.header.step);
            locks.grant(&own, claim);
        }
        Ok(rival)
    }

    /// The batch in which another transaction has staged the key.
    fn foreign_batch(&mut self, space: SpaceId, key: &[u8]) -> Result<Option<BatchId>, Refusal> {
        let own_batches = self.site.state.lock().staged_batches(self.header.txn);
        Ok(self.find(space, key, Read { at: Timestamp::MAX, own_batches: &own_batches })?.staged_by)
    }

    pub(super) async fn lock_rows(
        &mut self,
        action: &LockAction,
        purpose: Purpose,
    ) -> Result<Output, Refusal> {
        match action.baseline {
            Baseline::Snapshot(snapshot) => self.fix_snapshot(snapshot).await?,
            Baseline::Since(since) => self.at = since,
            Baseline::Now => self.at = self.site.settled_timestamp(),
        }
        // This mode does not wait for updates, and one that is prepared may be acknowledged.
        if action.request.mode == RowMode::KeyShare {
            self.site.settled_clock().await?;
        }
        self.passive = purpose == Purpose::Hold;
        // PostgreSQL queues for a row only behind a holder. Shared locks on keys, which SERIALIZABLE reads and
        // schema changes take, keep their turn so that they starve no writer.
        self.overtakes = !self.header.serializable
            && (action.request.only_existing || action.request.mode == RowMode::NoKeyUpdate);
        // Under REPEATABLE READ only KEY SHARE outlives a change, and so has to tell one from another.
        let follows =
            purpose.follows() && (!action.fail_on_change || action.request.mode == RowMode::KeyShare);
        let (mut rows, mut bytes) = (SmallVec::<[Locked; 1]>::with_capacity(action.keys.len()), 0);
        for (key, buffered) in &action.keys {
            if self.has_enough(bytes) {
                break;
            }
            let locked = match purpose {
                Purpose::Claim | Purpose::Look if !buffered => {
                    self.examine_key(action, key, purpose == Purpose::Claim).await?
                }
                _ if follows => self.follow_row(action, key, *buffered).await?,
                _ => self.lock_row(action, key, *buffered).await?,
            };
            if !buffered && is_conflict(action, &locked) {
                let deleted = locked.row.is_none();
                return Ok(Output::Failed(Box::new(Error::ConcurrentChange { deleted })));
            }
            bytes += locked.row.as_ref().map_or(0, Bytes::len);
            rows.push(locked);
        }
        if rows.iter().all(|locked| locked.fate == Fate::Stayed) {
            return Ok(Output::Locked(rows));
        }
        let with_fate = |mut locked: Locked| {
            let fate = std::mem::take(&mut locked.fate);
            (locked, fate)
        };
        Ok(Output::Followed(rows.into_iter().map(with_fate).collect()))
    }

    /// The usual case takes a free lock and reads the row once.
    pub(super) async fn lock_row(
        &mut self,
        action: &LockAction,
        key: &Key,
        buffered: bool,
    ) -> Result<Locked, Refusal> {
        let resource = Resource::Row(action.space, Key::from_slice(key));
        let attempt = match action.private {
            true => Attempt::AlreadyHeld,
            false => self.attempt(&resource, LockMode::Row(action.request.mode), self.header.step)?,
        };
        if attempt != Attempt::Busy {
            let found = self.newest(action, key)?;
            let plain = found.value.is_some() && found.timestamp <= self.at;
            if found.staged_by.is_none() && (plain || buffered || !action.request.only_existing) {
                return self.describe(action, key, found);
            }
            self.give_back(&resource, attempt);
        }
        Box::pin(self.lock_row_carefully(action, key, &resource, buffered)).await
    }

    async fn lock_row_carefully(
        &mut self,
        action: &LockAction,
        key: &Key,
        resource: &Resource,
        buffered: bool,
    ) -> Result<Locked, Refusal> {
        let only_existing = action.request.only_existing && !buffered;
        if only_existing {
            let Some(found) = self.visible_row(action, key).await? else { return Ok(Locked::default()) };
            let locked = self.describe(action, key, found)?;
            if action.private || locked.row.is_none() || is_conflict(action, &locked) {
                return Ok(locked);
            }
        }
        let (mode, wait) = (LockMode::Row(action.request.mode), action.request.wait);
        let skipped = Locked { skipped: true, ..Locked::default() };
        loop {
            let attempt = self.contend(resource, mode, self.header.step, wait).await?;
            if attempt == Attempt::Busy {
                return Ok(skipped);
            }
            let found = self.newest(action, key)?;
            if found.staged_by.is_some() || (only_existing && found.value.is_none()) {
                self.give_back(resource, attempt);
            }
            match found.staged_by {
                None => return self.describe(action, key, found),
                Some(batch) if !self.await_batch(action.space, batch, wait).await? => return Ok(skipped),
                Some(_) => {}
            }
        }
    }

    /// The key's newest version, if the statement sees a row there or has itself written the key.
    pub(super) async fn visible_row(
        &mut self,
        action: &LockAction,
        key: &[u8],
    ) -> Result<Option<Found<Bytes>>, Refusal> {
        let mut found = self.newest(action, key)?;
        let visible = match action.baseline {
            Baseline::Snapshot(at) if found.timestamp > at => {
                self.find(action.space, key, Read::at(at))?.value.is_some()
            }
            Baseline::Since(_) | Baseline::Now if found.value.is_none() => {
                // An insert that is prepared may have been acknowledged.
                self.site.settled_clock().await?;
                found = self.newest(action, key)?;
                found.value.is_some()
            }
            _ => found.value.is_some(),
        };
        Ok((visible || found.own).then_some(found))
    }

    pub(super) fn newest(&mut self, action: &LockAction, key: &[u8]) -> Result<Found<Bytes>, Refusal> {
        self.find(action.space, key, Read { at: Timestamp::MAX, own_batches: &action.own_batches })
    }

    pub(super) fn describe(
        &mut self,
        action: &LockAction,
        key: &[u8],
        found: Found<Bytes>,
    ) -> Result<Locked, Refusal> {
        let since_statement = Read { at: Timestamp::MAX, own_batches: &action.statement_batches };
        let written_by_statement = found.own && self.find(action.space, key, since_statement)?.own;
        Ok(Locked {
            row: found.value,
            changed: found.timestamp > self.at,
            written_by_statement,
            ..Locked::default()
        })
    }
}

/// Whether REPEATABLE READ must fail on this row. As in PostgreSQL, KEY SHARE survives an update.
fn is_conflict(action: &LockAction, locked: &Locked) -> bool {
    action.fail_on_change
        && locked.changed
        && (locked.row.is_none() || locked.fate != Fate::Stayed || action.request.mode != RowMode::KeyShare)
}
