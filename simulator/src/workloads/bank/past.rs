//! The bank, with readers of the past beside its clients.
//!
//! A read at one moment sums to zero across tablespaces, shows no transfer that did not commit, and equals every
//! other read at that moment, from a copy or from a lock site. A stale read also shows all that was acknowledged
//! longer ago than its bound, in true time.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, join};
use quorate_txn::{Engine, Isolation, Past, Result, Space, TablespaceId, Timestamp};
use tokio::time::sleep;

use super::{ACCOUNTS, Bank, Fate, LEDGER, read_all};
use crate::workloads::Roster;
use crate::{Violation, Workload, World};

/// How many of the latest transfers a read looks for in the ledger.
const RECENT_TRANSFERS: u64 = 8;
/// How many of the latest moments read are candidates for being read again.
const RECENT_MOMENTS: usize = 30;

/// The last transfer acknowledged in each tablespace's ledger.
type Acknowledged = BTreeMap<TablespaceId, u64>;
type Balances = Vec<(u64, i64)>;

pub struct PastBank {
    bank: Rc<Bank>,
    now: Cell<Duration>,
    /// Each change, and a true time by which it had happened.
    acknowledged: RefCell<Vec<(Duration, Acknowledged)>>,
    seen: RefCell<BTreeMap<(Timestamp, TablespaceId), Balances>>,
    moments: RefCell<Vec<Timestamp>>,
    pub stale_reads: Cell<u64>,
    pub historical_reads: Cell<u64>,
}

impl PastBank {
    pub fn new(tablespaces: &[TablespaceId]) -> Self {
        Self {
            bank: Rc::new(Bank::new(tablespaces)),
            now: Cell::default(),
            acknowledged: RefCell::default(),
            seen: RefCell::default(),
            moments: RefCell::default(),
            stale_reads: Cell::new(0),
            historical_reads: Cell::new(0),
        }
    }

    fn acknowledged_before(&self, age: Duration) -> Acknowledged {
        let changes = self.acknowledged.borrow();
        let latest = changes.iter().rfind(|(by, _)| *by + age < self.now.get());
        latest.map(|(_, acknowledged)| acknowledged.clone()).unwrap_or_default()
    }

    async fn read(&self, engine: &Engine, past: &Past, required: &Acknowledged) -> Result<()> {
        let transaction = engine.session(-2).begin(Isolation::ReadCommitted);
        let (statement, tablespaces) = (transaction.statement_in(past, &[]), &self.bank.tablespaces);
        let mut total = 0;
        for &tablespace in tablespaces.iter().filter(|tablespace| past.covers(**tablespace)) {
            let (balances, count) = (
                read_all(&statement, tablespace, ACCOUNTS).await?,
                self.bank.transfers.borrow().len() as u64,
            );
            let required = required.get(&tablespace).copied();
            let ids: Vec<u64> = (count.saturating_sub(RECENT_TRANSFERS)..count).chain(required).collect();
            let keys: Vec<_> = ids.iter().map(|id| id.to_be_bytes()).collect();
            let entries = statement.get_many(Space { tablespace, id: LEDGER }, &keys).await?;
            transaction.await_durable().await?;
            for (id, entry) in ids.into_iter().zip(entries) {
                if entry.is_some() {
                    self.bank.settle(id, Fate::Committed);
                } else if required == Some(id) {
                    self.roster()
                        .complain(format!("a stale read exceeded its bound: it missed transfer {id}"));
                }
            }
            total += balances.iter().map(|(_, balance)| balance).sum::<i64>();
            if *self.seen.borrow_mut().entry((past.at(), tablespace)).or_insert_with(|| balances.clone())
                != balances
            {
                self.roster().complain(format!("the past is not one state: it changed at {past:?}"));
            }
        }
        if total != 0 && tablespaces.iter().all(|tablespace| past.covers(*tablespace)) {
            self.roster().complain(format!("the past is not one state: the total is {total} at {past:?}"));
        }
        self.moments.borrow_mut().push(past.at());
        Ok(())
    }

    /// A moment that has been read before, or else one in the last two seconds by this node's wall clock.
    fn time(&self, engine: &Engine, random: &mut fastrand::Rng) -> i64 {
        let earlier = self.moments.borrow().iter().rev().nth(random.usize(..RECENT_MOMENTS)).copied();
        let back = [2_000, 2_000_000][random.usize(..2)];
        let fresh = engine.cluster().wall_clock().as_micros() as u64 - random.u64(..back);
        earlier.filter(|_| random.bool()).unwrap_or(fresh) as i64
    }

    /// Keeps reading the past. Any read may fail, but none may be wrong.
    async fn reader(&self, engine: Engine, is_stale: bool, mut random: fastrand::Rng) {
        while !self.roster().is_stopped() {
            let bound = Duration::from_millis(random.u64(200..3000));
            let (past, required, count) = match is_stale {
                true => (engine.recent_past(bound), self.acknowledged_before(bound), &self.stale_reads),
                false => (
                    engine.past(self.time(&engine, &mut random)).ok(),
                    BTreeMap::new(),
                    &self.historical_reads,
                ),
            };
            if let Some(past) = past
                && self.read(&engine, &past, &required).await.is_ok()
            {
                count.update(|reads| reads + 1);
            }
            sleep(Duration::from_millis(random.u64(1..200))).await;
        }
    }
}

impl Workload for PastBank {
    fn clients(self: Rc<Self>, engine: Engine, machine: usize, seed: u64) -> LocalBoxFuture<'static, ()> {
        let (running, tellers) =
            (self.roster().enlist(), self.bank.clone().clients(engine.clone(), machine, seed));
        async move {
            let reader = |is_stale| {
                self.reader(engine.clone(), is_stale, fastrand::Rng::with_seed(!seed ^ u64::from(is_stale)))
            };
            join(tellers, join(reader(true), reader(false))).await;
            drop(running);
        }
        .boxed_local()
    }

    fn inspect(&self, world: &World) -> Result<(), Violation> {
        self.now.set(world.now());
        let (latest, mut changes) = (self.bank.latest.borrow(), self.acknowledged.borrow_mut());
        if changes.last().is_none_or(|(_, last)| *last != *latest) {
            changes.push((world.now(), latest.clone()));
        }
        self.bank.inspect(world)
    }

    fn roster(&self) -> &Roster {
        self.bank.roster()
    }

    fn audit(self: Rc<Self>, engine: Engine) -> LocalBoxFuture<'static, Result<(), Violation>> {
        self.bank.clone().audit(engine)
    }
}
