//! A lock site's part in committing: alone, as a participant, and as the decider.
//!
//! A transaction is committed exactly when a `Commit` or `Decide` record for it is durable. Only a
//! prepared transaction can be decided, and only an open branch can be prepared. So a decider that
//! finds neither a decision nor a prepared transaction, and evicts the branch, may answer "aborted".

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quorate_replication::Deposed;
use quorate_storage::Outcome;
use rustc_hash::FxBuildHasher;
use tokio::time::Instant;

use super::{Site, State};
use crate::protocol::{Answer, Refusal, Reply, Request};
use crate::record::{self, Decision, Effects, Prepared, Record};
use crate::{TablespaceId, Timestamp, TxnId};

impl Site {
    pub(super) async fn commit(&self, txn: TxnId, floor: Timestamp, effects: &Effects) -> Reply {
        self.leadership.room().await?;
        let Some((at, index)) = self.log_commit(txn, floor, effects)? else {
            return Box::pin(self.recorded_outcome(txn)).await;
        };
        self.leadership.durable(index).await?;
        Ok(Answer::Outcome(Outcome::Committed(at)))
    }

    pub(super) fn log_commit(
        &self,
        txn: TxnId,
        floor: Timestamp,
        effects: &Effects,
    ) -> Result<Option<(Timestamp, u64)>, Refusal> {
        let wall = self.node.wall_clock();
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let Some(began) = state.branch(txn).map(|branch| branch.began) else { return Ok(None) };
        self.admit_effects(state, txn, effects)?;
        let (at, batches) = (state.clock.issue(floor, wall, &self.leadership)?, state.staged_batches(txn));
        let record = Record::Commit { txn, at, batches, effects: effects.clone() }.encode();
        let index = self.leadership.place(record)?;
        state.close(txn);
        state.committed(txn, at, index, effects);
        // Early release: whoever sees these rows depends on `index`, and waits for it before
        // anything is revealed.
        state.locks.release_all(txn);
        let group_commit = state.pace.group_commit(began, Instant::now(), state.locks.holder_count());
        drop(guard);
        self.leadership.release_within(group_commit);
        Ok(Some((at, index)))
    }

    /// What this log says of a transaction that can no longer change it.
    async fn recorded_outcome(&self, txn: TxnId) -> Reply {
        let at = record::committed_at(self.store(), txn).map_err(|error| self.read_failed(error))?;
        self.vouch().await?;
        Ok(Answer::Outcome(at.map_or(Outcome::Aborted, Outcome::Committed)))
    }

    /// Waits until the whole log is durable and known to be the latest view's.
    pub(super) async fn vouch(&self) -> Result<(), Deposed> {
        self.leadership.durable(self.leadership.end_index()).await?;
        self.check_lease().await
    }

    pub(super) async fn prepare(
        &self,
        txn: TxnId,
        floor: Timestamp,
        effects: &Effects,
        decider: TablespaceId,
    ) -> Reply {
        self.leadership.room().await?;
        let (at, index) = self.log_prepare(txn, floor, effects, decider)?;
        self.leadership.durable(index).await?;
        Ok(Answer::Timestamp(at))
    }

    fn log_prepare(
        &self,
        txn: TxnId,
        floor: Timestamp,
        effects: &Effects,
        decider: TablespaceId,
    ) -> Result<(Timestamp, u64), Refusal> {
        let state = &mut *self.state.lock();
        if let Some(doubt) = state.prepared.get(&txn) {
            return Ok((doubt.prepared.at, doubt.index));
        }
        let process = state.branch(txn).ok_or(Refusal::NoBranch)?.process;
        self.admit_effects(state, txn, effects)?;
        let at = state.clock.issue(floor, self.node.wall_clock(), &self.leadership)?;
        state.locks.withdraw(txn, None);
        let locks = state.locks.grants(txn).map(|(resource, claim)| (resource.clone(), claim.mode)).collect();
        let batches = state.staged_batches(txn);
        let prepared = Prepared { txn, process, at, decider, locks, batches, effects: effects.clone() };
        let index = self.append(&Record::Prepare(prepared.clone()))?;
        state.close(txn);
        state.add_prepared(prepared, index);
        Ok((at, index))
    }

    pub(super) async fn confirm(&self, txn: TxnId, at: Timestamp) -> Reply {
        let (ceiling, is_leased) = {
            let mut state = self.state.lock();
            let is_leased = state.branch(txn).ok_or(Refusal::NoBranch)?.leased_until.is_some();
            (state.clock.observe(at, &self.leadership)?, is_leased)
        };
        if is_leased {
            self.grant_lease(txn).await?;
        }
        self.leadership.durable(ceiling).await?;
        self.check_lease().await?;
        Ok(Answer::Done)
    }

    pub(super) async fn decide(self: &Arc<Self>, decision: &Decision) -> Reply {
        let (txn, outcome) = (decision.txn, Outcome::Committed(decision.at));
        let Some(index) = self.conclude(txn, outcome, &Record::Decide(decision.clone()))? else {
            return self.recorded_outcome(txn).await;
        };
        self.announce(decision.clone(), index);
        self.leadership.durable(index).await?;
        Ok(Answer::Outcome(outcome))
    }

    pub(super) async fn inquire(&self, txn: TxnId) -> Reply {
        self.abort_unasked(txn)?;
        self.recorded_outcome(txn).await
    }

    /// The participants of the decisions that are not yet forgotten.
    pub(super) async fn yet_to_hear(&self) -> Reply {
        let decisions = record::all_decisions(self.store()).map_err(|error| self.read_failed(error))?;
        let participants: BTreeSet<_> = decisions.into_iter().flat_map(|decision| decision.others).collect();
        self.vouch().await?;
        Ok(Answer::Tablespaces(participants.into_iter().collect()))
    }

    pub(super) async fn resolve(&self, txn: TxnId, outcome: Outcome) -> Reply {
        self.learn_outcome(txn, outcome)?;
        self.vouch().await?;
        Ok(Answer::Done)
    }

    /// Ends whatever is left of the transaction here, prepared or not.
    fn learn_outcome(&self, txn: TxnId, outcome: Outcome) -> Result<(), Deposed> {
        // In this order, so that a prepare cannot slip in between.
        self.release(txn);
        self.conclude(txn, outcome, &Record::Resolve { txn, outcome }).map(drop)
    }

    /// Aborts a transaction, unless it has committed here, without the knowledge of its gateway.
    fn abort_unasked(&self, txn: TxnId) -> Result<(), Deposed> {
        self.evict(&mut self.state.lock(), txn)?;
        let outcome = Outcome::Aborted;
        self.conclude(txn, outcome, &Record::Resolve { txn, outcome }).map(drop)
    }

    /// Logs the end of a transaction, if it is still prepared here.
    fn conclude(&self, txn: TxnId, outcome: Outcome, record: &Record) -> Result<Option<u64>, Deposed> {
        let state = &mut *self.state.lock();
        if !state.prepared.contains_key(&txn) {
            return Ok(None);
        }
        if let Outcome::Committed(at) = outcome {
            state.clock.observe(at, &self.leadership)?;
        }
        let index = self.append(record)?;
        if outcome == Outcome::Aborted {
            state.last_abort = index;
        }
        if let (Some(doubt), Outcome::Committed(at)) = (state.prepared.remove(&txn), outcome) {
            state.committed(txn, at, index, &doubt.prepared.effects);
        }
        state.locks.release_all(txn);
        self.resolved.notify_waiters();
        Ok(Some(index))
    }

    /// Once the decision at `index` is durable, tells the other participants until each has durably
    /// applied it. If the view ends first, the next one finds the decision and starts again.
    pub(super) fn announce(self: &Arc<Self>, decision: Decision, index: u64) {
        let site = self.clone();
        let announce = async move {
            if site.leadership.durable(index).await.is_err() {
                return;
            }
            let request = Request::Resolve { txn: decision.txn, outcome: Outcome::Committed(decision.at) };
            let (node, request) = (&site.node, &request);
            let replies = join_all(decision.others.iter().map(|&other| async move {
                if let Some(delay) = held_back(node.options.announcement_delay, decision.at, other) {
                    tokio::time::sleep(delay).await;
                }
                node.call_persistently(other, request).await
            }));
            if replies.await.iter().flatten().all(Result::is_ok) {
                site.state.lock().upkeep.forgettable.push(decision.txn);
            }
        };
        self.spawn(announce);
    }

    /// Asks the decider about a transaction that is prepared here. A yes-voter never decides alone.
    pub(super) fn seek_outcome(self: &Arc<Self>, txn: TxnId, decider: TablespaceId) {
        self.node.stats.inquiries.add(1);
        let site = self.clone();
        self.spawn(async move {
            let reply = match site.node.options.faults.yes_voter_times_out {
                true => None,
                false => site.node.call_persistently(decider, &Request::Inquire(txn)).await,
            };
            match reply {
                Some(Ok(Answer::Outcome(Outcome::Aborted))) => _ = site.abort_unasked(txn),
                Some(Ok(Answer::Outcome(outcome))) => _ = site.learn_outcome(txn, outcome),
                // The decider has been dropped, which waited until all its decisions were known here.
                None => _ = site.abort_unasked(txn),
                Some(_) => site
                    .state
                    .lock()
                    .prepared
                    .get_mut(&txn)
                    .into_iter()
                    .for_each(|doubt| doubt.inquiring = false),
            }
        });
    }

    /// Runs a task until it or the view ends.
    fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let site = self.clone();
        self.node.spawn(async move {
            tokio::select! {
                biased;
                () = task => {}
                () = site.ended() => {}
            }
        });
    }
}

/// Delays one announcement in three. The choice is a hash, so that a simulated run repeats.
fn held_back(longest: Duration, at: Timestamp, participant: TablespaceId) -> Option<Duration> {
    let hash = FxBuildHasher.hash_one((at, participant));
    (!longest.is_zero() && hash.is_multiple_of(3)).then(|| longest * (hash % 100 + 1) as u32 / 100)
}

impl State {
    /// Notes a commit whose locks are still held.
    fn committed(&mut self, txn: TxnId, at: Timestamp, index: u64, effects: &Effects) {
        self.upkeep.last_commit = self.upkeep.last_commit.max(at);
        self.note_change(at, effects);
        self.trail_commit(txn, at, index, &effects.writes);
        self.parked.committed(&effects.writes, &mut self.locks);
        if !effects.dropped.is_empty() {
            self.upkeep.shedding.dropped = Some((at, Instant::now()));
        }
        if effects.changes_catalog {
            self.catalog.changed(crate::CatalogVersion(at), index, self.locks.held(txn), &effects.writes);
        }
    }
}
