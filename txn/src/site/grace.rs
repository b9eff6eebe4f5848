//! The grace period with which a view begins, in which gateways [reclaim](crate::reclaim) their locks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use quorate_latch::Mutex;
use quorate_replication::{RunId, ViewId};
use quorate_storage::blobs::{Omit, without_blobs};
use quorate_storage::{BatchId, Position, Read};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Site, State};
use crate::ids::PERMANENT;
use crate::locks::{Attempt, Claim, Resource};
use crate::protocol::{Answer, Refusal, Reply};
use crate::reclaim::{HeldLock, Loss, Piece, Premise, Reclaim};
use crate::record::{self, Record, Serving};
use crate::{Error, TxnId};

/// How often the site looks at which gateways are up. It counts time in these, so that its own stall blames nobody.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A list that keeps arriving can make the grace period this many times as long.
const MAX_EXTENSION: u32 = 5;
/// How long branches wait, in all, for outcomes that the last view had applied and deciders are announcing again.
const OUTCOME_TIMEOUT: Duration = Duration::from_millis(250);

pub(super) struct Grace {
    is_over: AtomicBool,
    ended: Notify,
    /// The lists so far, or `None` once no more are taken.
    lists: Mutex<Option<BTreeMap<RunId, List>>>,
    piece_arrived: Notify,
    /// The refused branches of each gateway that was in time.
    verdicts: Mutex<BTreeMap<RunId, Vec<(TxnId, Loss)>>>,
}

#[derive(Default)]
struct List {
    bytes: Vec<u8>,
    is_whole: bool,
}

impl Grace {
    pub fn new(is_needed: bool) -> Grace {
        Grace {
            is_over: AtomicBool::new(!is_needed),
            ended: Notify::new(),
            lists: Mutex::new(is_needed.then(BTreeMap::new)),
            piece_arrived: Notify::new(),
            verdicts: Mutex::default(),
        }
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        self.is_over.load(Acquire)
    }

    pub async fn end(&self) {
        let ended = self.ended.notified();
        if !self.is_over() {
            ended.await;
        }
    }

    /// Returns false if the piece is too late.
    fn take(&self, piece: &Piece) -> bool {
        let mut lists = self.lists.lock();
        let Some(list) = lists.as_mut().map(|lists| lists.entry(piece.run).or_default()) else {
            return false;
        };
        if list.bytes.len() == piece.offset {
            list.bytes.extend_from_slice(&piece.bytes);
            list.is_whole = piece.is_last;
            self.piece_arrived.notify_one();
        }
        true
    }

    fn refuse(&self, txn: TxnId, loss: Loss) {
        self.verdicts.lock().entry(txn.run()).or_default().push((txn, loss));
    }
}

impl Site {
    /// The last piece of a list is answered with the verdict.
    pub(super) async fn take_piece(&self, piece: &Piece) -> Reply {
        if !piece.has_leases {
            self.state.lock().lease_holders.acquit(piece.run);
        }
        if self.grace.take(piece) && !piece.is_last {
            return Ok(Answer::Done);
        }
        self.grace.end().await;
        Ok(Answer::Verdict(self.grace.verdicts.lock().get(&piece.run).cloned()))
    }

    /// Holds the grace period. `last` is the record of the last view that served.
    pub(super) async fn hold_grace(&self, last: &Serving) -> Result<(), Refusal> {
        let (reclaims, mut heirs) = (self.gather_reclaims().await, Vec::new());
        let deadline = Instant::now() + OUTCOME_TIMEOUT;
        for reclaim in reclaims {
            if self.is_settled(reclaim.txn)? {
                continue;
            }
            match self.obstacle(&reclaim, last)? {
                Some(loss) => self.grace.refuse(reclaim.txn, loss),
                None if self.stays_blocked(&reclaim, deadline).await => {
                    self.grace.refuse(reclaim.txn, Loss::LostCommit);
                }
                None => heirs.push(reclaim),
            }
        }
        heirs.sort_by_key(|heir| (heir.clock, heir.txn));
        let named = heirs.iter().map(|heir| heir.txn).collect();
        self.append(&Record::Serving(Serving { view: self.view(), heirs: named }))?;
        let staged = self.discard_orphans(&self.state.lock(), heirs.iter().flat_map(batches).collect());
        for mut heir in heirs {
            // A request to stage may never have arrived.
            heir.locks.retain(|lock| lock.resource.batch().is_none_or(|batch| staged.contains(&batch)));
            if !self.admit_heir(&heir).await? {
                self.grace.refuse(heir.txn, Loss::LostCommit);
            }
        }
        self.leadership.durable(self.leadership.end_index()).await?;
        self.grace.is_over.store(true, Release);
        self.grace.ended.notify_waiters();
        Ok(())
    }

    async fn gather_reclaims(&self) -> Vec<Reclaim> {
        let (cluster, limit) = (&self.node.cluster, self.node.options.grace_period);
        let (mut waited, mut silence, mut received) = (Duration::ZERO, Duration::ZERO, 0);
        while silence < limit && waited < limit * MAX_EXTENSION {
            let config = cluster.config();
            let gateways =
                config.active_members().filter(|(id, member)| !member.witness && cluster.is_up(*id));
            let runs: Vec<RunId> = gateways.map(|(_, member)| member.run).collect();
            if let Some(lists) = &*self.grace.lists.lock() {
                if runs.iter().all(|run| lists.get(run).is_some_and(|list| list.is_whole)) {
                    break;
                }
                let partial = lists.values().filter(|list| !list.is_whole).map(|list| list.bytes.len()).sum();
                if std::mem::replace(&mut received, partial) != partial {
                    silence = Duration::ZERO;
                }
            }
            if timeout(POLL_INTERVAL, self.grace.piece_arrived.notified()).await.is_err() {
                (waited, silence) = (waited + POLL_INTERVAL, silence + POLL_INTERVAL);
            }
        }
        let (lists, mut reclaims) = (self.grace.lists.lock().take().unwrap_or_default(), Vec::new());
        for (run, list) in lists.into_iter().filter(|(_, list)| list.is_whole) {
            match record::decode::<Vec<Reclaim>>(&list.bytes) {
                Ok(list) => {
                    self.grace.verdicts.lock().insert(run, Vec::new());
                    reclaims.extend(list);
                }
                Err(error) => tracing::warn!(%error, "ignoring a gateway's list of locks"),
            }
        }
        reclaims
    }

    /// Whether the transaction's commit or prepare has survived, so that it needs nothing back.
    fn is_settled(&self, txn: TxnId) -> Result<bool, Refusal> {
        let is_prepared = self.state.lock().prepared.contains_key(&txn);
        Ok(is_prepared || record::committed_at(self.store(), txn).map_err(Error::from)?.is_some())
    }

    fn obstacle(&self, reclaim: &Reclaim, last: &Serving) -> Result<Option<Loss>, Refusal> {
        if self.node.options.faults.skip_reclaim_checks {
            return Ok(None);
        }
        let was_left_out = reclaim.view < last.view && !last.heirs.contains(&reclaim.txn);
        if was_left_out || record::is_evicted(self.store(), reclaim.txn).map_err(Error::from)? {
            return Ok(Some(Loss::OutOfReach));
        }
        Ok((!self.has_record(reclaim.view, reclaim.depends_on)).then_some(Loss::LostCommit))
    }

    /// Whether the branch has a lock that a prepared or parked transaction holds too, because its end was lost. A
    /// decider that is announcing the outcome again has until `deadline`. No branch may have its locks back yet.
    async fn stays_blocked(&self, reclaim: &Reclaim, deadline: Instant) -> bool {
        loop {
            let resolved = self.resolved.notified();
            if !self.is_blocked(reclaim) {
                return false;
            } else if timeout_at(deadline, resolved).await.is_err() {
                return true;
            }
        }
    }

    fn is_blocked(&self, reclaim: &Reclaim) -> bool {
        let (State { locks, prepared, .. }, txn) = (&mut *self.state.lock(), reclaim.txn);
        if locks.holder_count() == 0 {
            return false;
        }
        let is_prepared =
            |batch: BatchId| prepared.values().any(|doubt| doubt.prepared.batches.contains(&batch));
        let is_blocked = reclaim.locks.iter().any(|HeldLock { resource, mode, passive, .. }| {
            let meets_unlocked_rows = match resource {
                // These guard no rows, and a session may hold one both for itself and for its prepared transaction.
                Resource::Advisory(_) => return false,
                Resource::Range(..) if *passive => return false,
                Resource::Row(space, key) if *mode >= Resource::READING => {
                    let found = || self.store().get(*space, key, Read::NEWEST);
                    locks.staged_by_another(*space, txn).is_some()
                        && found().map_or(true, |found| found.staged_by.is_some_and(is_prepared))
                }
                Resource::Range(space, _) => {
                    locks.staged_by_another(*space, txn).is_some()
                        || prepared.values().any(|doubt| doubt.unlocked.contains(space))
                }
                _ => false,
            };
            let claim = locks.claim(txn, *mode, PERMANENT);
            meets_unlocked_rows || locks.try_acquire(resource, claim, None) == Attempt::Busy
        });
        locks.release_all(txn);
        is_blocked
    }

    fn has_record(&self, view: ViewId, index: u64) -> bool {
        index == 0 || self.leadership.has_record(Position { view, index })
    }

    /// Discards the batches that are neither prepared nor `wanted`, and returns those of `wanted` that exist.
    pub(super) fn discard_orphans(&self, state: &State, wanted: BTreeSet<BatchId>) -> BTreeSet<BatchId> {
        let prepared: BTreeSet<_> =
            state.prepared.values().flat_map(|doubt| &doubt.prepared.batches).collect();
        let unprepared =
            self.store().unresolved_batches().into_iter().filter(|batch| !prepared.contains(batch));
        let (kept, orphans): (Vec<_>, Vec<_>) = unprepared.partition(|batch| wanted.contains(batch));
        self.discard(orphans);
        kept.into_iter().collect()
    }

    /// Gives a branch its locks, and commits it if it was committing. Returns false, having evicted it, if it cannot
    /// go on.
    async fn admit_heir(&self, heir: &Reclaim) -> Result<bool, Refusal> {
        let is_checked = !self.node.options.faults.skip_reclaim_checks;
        for premise in heir.premises.iter().filter(|premise| !self.has_record(heir.view, premise.index)) {
            if is_checked && !self.holds_again(heir, premise) {
                self.evict(&mut self.state.lock(), heir.txn)?;
                self.discard(batches(heir).into_iter().collect());
                return Ok(false);
            }
        }
        self.reopen(heir);
        let Some((floor, effects)) = &heir.commit else { return Ok(true) };
        self.leadership.room().await?;
        match self.log_commit(heir.txn, *floor, effects) {
            Ok(_) => Ok(true),
            Err(Refusal::Failed(_)) => Ok(false),
            Err(refusal) => Err(refusal),
        }
    }

    /// Whether a row is what the branch saw.
    fn holds_again(&self, heir: &Reclaim, premise: &Premise) -> bool {
        // The branch may have read only some of the row's blobs. Their ids tell whether they are the same.
        let seen = premise.row.as_deref().map(without_blobs);
        self.store().get_omitting(premise.space, &premise.key, Read::NEWEST, Omit::ALL).is_ok_and(|found| {
            found.value.as_deref() == seen.as_deref()
                && found.staged_by.is_none_or(|batch| batches(heir).contains(&batch))
        })
    }

    fn reopen(&self, heir: &Reclaim) {
        let (state, txn) = (&mut *self.state.lock(), heir.txn);
        let batches = batches(heir);
        let is_new = self.advance_slot(state, txn);
        let Some(branch) = state.branches.get_mut(&txn.slot).filter(|_| is_new) else {
            // The transaction has ended during the grace period.
            return self.discard(batches.into_iter().collect());
        };
        (branch.open, branch.process, branch.has_staged) = (true, heir.process, !batches.is_empty());
        branch.leased_until = heir.is_leased.then(|| Instant::now() + self.node.options.session_lease);
        for HeldLock { resource, mode, passive, step } in &heir.locks {
            let claim = Claim { passive: *passive, ..state.locks.claim(txn, *mode, *step) };
            state.locks.grant(resource, claim);
        }
    }
}

fn batches(reclaim: &Reclaim) -> BTreeSet<BatchId> {
    reclaim.locks.iter().filter_map(|lock| lock.resource.batch()).collect()
}
