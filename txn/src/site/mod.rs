//! A tablespace's lock site, for the length of one view.
//!
//! One mutex orders everything that matters: a commit takes its timestamp, enters the log and frees
//! its locks in one critical section, so a reader that has seen the clock finds every commit below
//! it in the store. Rows are read outside the mutex. Nothing read is revealed unless the lease still
//! holds afterwards. Unprepared branches live only in memory, and their gateways [reclaim](crate::reclaim) them
//! from the next view.

mod act;
mod advisory;
mod archive;
mod catalog;
mod clock;
mod commit;
mod eviction;
mod grace;
mod health;
mod lock;
mod new_rows;
mod pace;
mod parked;
mod past;
mod purpose;
mod retention;
mod scan;
mod stream;
mod upkeep;
mod waits;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_latch::Mutex;
use quorate_replication::{Deposed, Leadership, RunId, ViewId};
use quorate_storage::{BatchId, Store};
use rustc_hash::FxHashMap;
use tokio::sync::Notify;
use tokio::time::Instant;

use self::advisory::LeaseHolders;
use self::catalog::CatalogState;
use self::clock::Clock;
use self::eviction::Evictions;
use self::grace::Grace;
use self::upkeep::Upkeep;
use crate::archive::Trail;
use crate::ids::SlotId;
use crate::locks::LockTable;
use crate::node::TxnNode;
use crate::protocol::{Answer, Refusal, Reply, Request};
use crate::record::{self, Prepared, Record, Serving};
use crate::{Error, ProcessId, SpaceId, SpaceSize, TablespaceId, Timestamp, TxnId};

pub(crate) struct Site {
    node: Arc<TxnNode>,
    leadership: Arc<Leadership>,
    state: Mutex<State>,
    grace: Grace,
    /// A prepared transaction has been resolved.
    resolved: Notify,
    /// The view has ended or lacks its lease. It stands in for a timer on every local call.
    trouble: Notify,
    /// A transaction that may hold locks elsewhere has begun to wait here.
    spanning_wait: Notify,
}

struct State {
    clock: Clock,
    locks: LockTable,
    branches: FxHashMap<SlotId, Branch>,
    /// The runs that have entries in `branches` or commits in the store.
    runs: BTreeSet<RunId>,
    prepared: BTreeMap<TxnId, InDoubt>,
    parked: parked::Holders,
    evictions: Evictions,
    /// The last record that aborted a prepared transaction. Until it is durable the next view may yet commit
    /// that transaction, so every action depends on it: it leaves no row that a reader could depend on.
    last_abort: u64,
    catalog: CatalogState,
    lease_holders: LeaseHolders,
    upkeep: Upkeep,
    pace: pace::Pace,
    /// Set while a waiter here may hold locks elsewhere, and for a moment after.
    has_spanning_waits: bool,
    last_report: u64,
    /// The latest moment that a backup has closed here.
    closed: Timestamp,
    trail: Option<Box<Trail>>,
    /// The stream ends at or before this, as far as this site knows.
    last_change: Timestamp,
}

/// The latest transaction of a slot. It stays when closed, to refuse delayed requests.
struct Branch {
    sequence: u64,
    open: bool,
    began: Instant,
    process: ProcessId,
    last_request: u64,
    has_staged: bool,
    /// It was evicted before evictions were logged.
    is_evicted: bool,
    /// When the branch's lease ends, if it may hold session-level advisory locks.
    leased_until: Option<Instant>,
}

struct InDoubt {
    prepared: Prepared,
    /// The log record that must be durable before the vote is revealed.
    index: u64,
    since: Instant,
    inquiring: bool,
    /// The spaces in which no lock protects its writes.
    unlocked: Vec<SpaceId>,
}

impl State {
    fn branch(&mut self, txn: TxnId) -> Option<&mut Branch> {
        self.branches.get_mut(&txn.slot).filter(|branch| branch.open && branch.sequence == txn.sequence)
    }

    fn staged_batches(&mut self, txn: TxnId) -> Vec<BatchId> {
        if !self.branch(txn).is_some_and(|branch| branch.has_staged) {
            return Vec::new();
        }
        self.locks.staged_by(txn)
    }

    fn close(&mut self, txn: TxnId) {
        if let Some(branch) = self.branch(txn) {
            branch.open = false;
        }
    }

    /// Notes a prepared transaction, whose locks are in the table.
    fn add_prepared(&mut self, prepared: Prepared, index: u64) {
        let (unlocked, since) = (new_rows::unlocked_spaces(&prepared, &self.locks), Instant::now());
        self.prepared.insert(prepared.txn, InDoubt { prepared, index, since, inquiring: false, unlocked });
    }

    /// The lowest timestamp at which a prepared transaction may commit.
    fn first_prepared(&self) -> Option<Timestamp> {
        self.prepared.values().map(|doubt| doubt.prepared.at).min()
    }
}

impl Site {
    /// Takes over a view: restores the locks of prepared transactions, starts the clock at the ceiling, resumes
    /// announcing decisions, and begins the grace period for the other transactions.
    pub fn open(node: Arc<TxnNode>, leadership: Arc<Leadership>) -> quorate_storage::Result<Arc<Site>> {
        let (store, now) = (leadership.store().clone(), Instant::now());
        let (ceiling, lease_holders) = (record::ceiling(&store)?, record::lease_holders(&store)?);
        let last_serving = record::last_serving(&store)?;
        let mut state = State {
            clock: Clock::new(ceiling),
            locks: LockTable::default(),
            branches: FxHashMap::default(),
            runs: record::remembered_runs(&store)?.into_iter().chain(lease_holders.iter().copied()).collect(),
            prepared: BTreeMap::new(),
            parked: parked::Holders::default(),
            evictions: Evictions::new(last_serving.is_some()),
            last_abort: 0,
            catalog: CatalogState::new(record::catalog_version(&store)?, &node, now),
            lease_holders: LeaseHolders::new(lease_holders, now + node.options.session_lease),
            upkeep: Upkeep::new(ceiling, &node, now),
            pace: pace::Pace::new(now),
            has_spanning_waits: false,
            last_report: 0,
            closed: 0,
            trail: None,
            last_change: ceiling,
        };
        state.parked.restore(&store, &mut state.locks)?;
        for prepared in record::all_prepared(&store)? {
            for (resource, mode) in &prepared.locks {
                let claim = state.locks.claim(prepared.txn, *mode, 0);
                state.locks.grant(resource, claim);
            }
            state.add_prepared(prepared, 0);
        }
        let site = Arc::new(Site {
            node,
            leadership,
            state: Mutex::new(state),
            grace: Grace::new(last_serving.is_some()),
            resolved: Notify::new(),
            trouble: Notify::new(),
            spanning_wait: Notify::new(),
        });
        if last_serving.is_none() {
            let state = &mut *site.state.lock();
            site.discard_orphans(state, BTreeSet::new());
            site.begin_logging_evictions(state);
        }
        for decision in record::all_decisions(&store)? {
            site.announce(decision, 0);
        }
        site.node.spawn(site.clone().watch(last_serving));
        Ok(site)
    }

    async fn watch(self: Arc<Self>, last_serving: Option<Serving>) {
        let work = async {
            if let Some(last) = &last_serving
                && let Err(Refusal::Failed(error)) = self.hold_grace(last).await
            {
                self.leadership.report(&quorate_storage::Error::Corrupt(error.to_string()));
            }
            self.report_waits().await;
        };
        tokio::select! {
            biased;
            () = self.ended() => self.trouble.notify_waiters(),
            () = self.trim_continually() => {}
            () = work => {}
        }
    }

    pub async fn serve(self: &Arc<Self>, request: &Request) -> Reply {
        if !self.grace.is_over() && !request.needs_no_locks() {
            Box::pin(self.grace.end()).await;
        }
        match request {
            Request::Act(header, action) => self.act(header, action).await.map(Answer::Acted),
            Request::Commit { txn, floor, effects } => self.commit(*txn, *floor, effects).await,
            Request::Release(txn) => {
                self.release(*txn);
                Ok(Answer::Done)
            }
            // Boxed to keep the future small for the requests above.
            _ => Box::pin(self.serve_uncommon(request)).await,
        }
    }

    async fn serve_uncommon(self: &Arc<Self>, request: &Request) -> Reply {
        match request {
            Request::Prepare { txn, floor, effects, decider } => {
                self.prepare(*txn, *floor, effects, *decider).await
            }
            Request::Confirm { txn, at } => self.confirm(*txn, *at).await,
            Request::Decide(decision) => self.decide(decision).await,
            Request::Inquire(txn) => self.inquire(*txn).await,
            Request::Resolve { txn, outcome } => self.resolve(*txn, *outcome).await,
            Request::AwaitDurable(index) => {
                Ok(self.leadership.durable(*index).await.map(|()| Answer::Done)?)
            }
            Request::Clock => {
                let clock = self.settled_clock().await?;
                self.observe(clock).await?;
                self.check_lease().await?;
                Ok(Answer::Timestamp(clock))
            }
            Request::Observe(at) => Ok(self.observe(*at).await.map(|()| Answer::Done)?),
            Request::Reclaim(piece) => self.take_piece(piece).await,
            Request::YetToHear => self.yet_to_hear().await,
            Request::Locks(txn) => {
                let mut state = self.state.lock();
                state.branch(*txn).ok_or(Refusal::NoBranch)?;
                state.parked.describe(*txn, &state.locks)
            }
            Request::Size(space) => {
                self.await_outcomes(|doubt| doubt.unlocked.contains(space)).await?;
                let estimate = self.store().estimate(*space);
                Ok(Answer::Size(SpaceSize { rows: estimate.rows, bytes: estimate.bytes }))
            }
            Request::Close(at) => self.close_for_copies(*at).await,
            Request::LastCatalogRows(keys) => self.last_catalog_rows(keys).await,
            Request::LeaseCatalog(holder) => self.lease_catalog(*holder).await,
            Request::CatalogChanges(since) => self.catalog_changes(*since).await,
            Request::CatalogHolders => self.catalog_holders().await,
            Request::Stream(request) => self.serve_stream(request).await.map(Answer::Stream),
            Request::Archive(request) => self.serve_archive(request).await.map(Answer::Archive),
            Request::Act(..) | Request::Commit { .. } | Request::Release(_) => {
                unreachable!("served without a box")
            }
        }
    }

    pub fn tablespace(&self) -> TablespaceId {
        self.leadership.tablespace()
    }

    pub fn view(&self) -> ViewId {
        self.leadership.view()
    }

    pub fn has_lease(&self) -> bool {
        self.leadership.has_lease()
    }

    pub fn has_ended(&self) -> bool {
        self.leadership.has_ended()
    }

    pub async fn ended(&self) {
        self.leadership.ended().await;
    }

    pub fn is_durable(&self, index: u64) -> bool {
        index <= self.leadership.durable_index()
    }

    /// Returns when the view has ended, and at every tick for which it lacks a lease.
    pub async fn trouble(&self) {
        let trouble = self.trouble.notified();
        if !self.has_ended() {
            trouble.await;
        }
    }

    fn store(&self) -> &Store {
        self.leadership.store()
    }

    fn append(&self, record: &Record) -> Result<u64, Deposed> {
        self.leadership.append(record.encode())
    }

    fn discard(&self, batches: Vec<BatchId>) {
        if !batches.is_empty() {
            // If the view has ended, the next one discards them.
            _ = self.append(&Record::Discard(batches));
        }
    }

    /// Waits for the lease. Success proves that no later view had begun when this was called.
    async fn check_lease(&self) -> Result<(), Deposed> {
        if self.has_lease() { Ok(()) } else { Box::pin(self.leadership.lease()).await }
    }

    fn read_failed(&self, error: quorate_storage::Error) -> Refusal {
        if matches!(error, quorate_storage::Error::Corrupt(_) | quorate_storage::Error::Io(_))
            && self.leadership.report(&error)
        {
            return Refusal::Deposed;
        }
        Error::from(error).into()
    }

    /// Ends an unprepared branch, and refuses its requests from now on.
    pub fn release(&self, txn: TxnId) {
        let state = &mut *self.state.lock();
        self.end_branch(state, txn);
        self.finish_evictions(state, Some(txn));
    }

    fn end_branch(&self, state: &mut State, txn: TxnId) {
        self.advance_slot(state, txn);
        if state.branch(txn).is_some() {
            self.discard(state.staged_batches(txn));
            state.close(txn);
            state.locks.release_all(txn);
        }
    }

    /// Makes `txn` its slot's latest transaction, closed, unless it or a later one is known. A slot
    /// runs one transaction at a time, so this ends the one before.
    fn advance_slot(&self, state: &mut State, txn: TxnId) -> bool {
        match state.branches.get(&txn.slot) {
            Some(branch) if branch.sequence >= txn.sequence => return false,
            Some(&Branch { open: true, sequence, .. }) => self.end_branch(state, TxnId { sequence, ..txn }),
            Some(_) => {}
            None => _ = state.runs.insert(txn.run()),
        }
        let branch = Branch {
            sequence: txn.sequence,
            open: false,
            began: Instant::now(),
            process: 0,
            last_request: 0,
            has_staged: false,
            is_evicted: false,
            leased_until: None,
        };
        state.branches.insert(txn.slot, branch);
        true
    }

    /// The highest timestamp at or below which nothing more can commit in this view.
    pub fn settled_timestamp(&self) -> Timestamp {
        let state = self.state.lock();
        state.first_prepared().map_or(state.clock.now(), |at| at - 1)
    }

    /// A timestamp that covers every acknowledged commit, if that takes no wait.
    pub fn ready_clock(&self) -> Option<Timestamp> {
        let state = self.state.lock();
        let clock = state.prepared.is_empty().then(|| state.clock.now());
        clock.filter(|_| self.grace.is_over() && !self.has_ended() && self.has_lease())
    }

    /// The clock, once the transactions now prepared here are resolved: any of them may already
    /// have been acknowledged.
    async fn settled_clock(&self) -> Result<Timestamp, Refusal> {
        let (clock, settled) = {
            let state = self.state.lock();
            (state.clock.now(), state.prepared.is_empty())
        };
        if settled {
            return Ok(clock);
        }
        Box::pin(self.await_prepared(clock)).await?;
        Ok(self.state.lock().clock.now())
    }

    /// Moves the clock to at least `at`, and returns once every later view must start above that too.
    async fn observe(&self, at: Timestamp) -> Result<(), Deposed> {
        let ceiling = self.state.lock().clock.observe(at, &self.leadership)?;
        self.leadership.durable(ceiling).await
    }

    /// Waits for the outcome of every transaction prepared at or below `through`.
    async fn await_prepared(&self, through: Timestamp) -> Result<(), Refusal> {
        self.await_outcomes(|doubt| doubt.prepared.at <= through).await
    }

    /// Waits until no such transaction is prepared here. It fails if the decider of one stays unavailable.
    async fn await_outcomes(&self, is_awaited: impl Fn(&InDoubt) -> bool) -> Result<(), Refusal> {
        let mut deadline = Instant::now() + self.node.options.call_timeout;
        loop {
            let resolved = self.resolved.notified();
            let first = {
                let state = self.state.lock();
                let awaited = state.prepared.values().filter(|doubt| is_awaited(doubt));
                awaited.map(|doubt| (doubt.prepared.at, doubt.prepared.decider)).min()
            };
            let Some((_, decider)) = first else { return Ok(()) };
            if tokio::time::timeout_at(deadline, resolved).await.is_err() {
                if !self.node.cluster.is_available(decider) {
                    return Err(self.node.explain(decider, Refusal::Silent).into());
                }
                deadline += self.node.options.call_timeout;
            }
        }
    }
}
