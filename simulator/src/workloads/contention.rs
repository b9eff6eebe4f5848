//! Transactions that take a few locks in any order, and so deadlock often, within nodes and across them.
//!
//! Victims often go on from a savepoint, and some waits time out or are cancelled.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use quorate_txn::{
    Access, AdvisoryKey, AdvisoryLock, AdvisoryScope, CatalogVersion, Engine, Error, Isolation, LockRequest,
    Result, RowMode, Session, Space, SpaceId, TableLock, TableMode, TablespaceId, Transaction, TxnId, Wait,
};
use tokio::time::{sleep, timeout};

use super::Roster;
use super::wait_for::{Lock, Object, WaitForGraph};
use crate::{Violation, Workload, World};

const CLIENTS_PER_NODE: u64 = 2;
const ROWS_PER_TABLESPACE: u8 = 3;
const INSPECTION_INTERVAL_MS: u128 = 20;

pub struct Contention {
    tablespaces: Vec<TablespaceId>,
    /// How long a healthy cluster may leave a deadlock standing.
    detection_limit: Duration,
    graph: RefCell<WaitForGraph>,
    /// The deadlocked waits, and since when they have all stood in a healthy cluster.
    standing: RefCell<(BTreeSet<u64>, Duration)>,
    roster: Roster,
    victims: Cell<u64>,
}

/// Tells the graph how a wait ended, even if its client dies.
struct Asking<'a> {
    graph: &'a RefCell<WaitForGraph>,
    txn: TxnId,
    granted: bool,
}

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.graph.borrow_mut().answer(self.txn, self.granted);
    }
}

async fn acquire(transaction: &Transaction, Lock { object, exclusive }: Lock) -> Result<()> {
    match object {
        Object::Row(tablespace, row) => {
            let request = LockRequest {
                mode: if exclusive { RowMode::Update } else { RowMode::Share },
                ..LockRequest::CLAIM
            };
            let space = Space { tablespace, id: SpaceId(100) };
            transaction.statement(Access::default()).lock(space, &[row], request).await.map(drop)
        }
        Object::Table(tablespace) => {
            let mode = if exclusive { TableMode::Exclusive } else { TableMode::Share };
            let lock = TableLock { tablespace, table: 1, mode };
            transaction.lock_table(lock, Wait::Block, CatalogVersion::default()).await.map(drop)
        }
        Object::Advisory => {
            let lock =
                AdvisoryLock { key: AdvisoryKey { database: 1, key: 1, pair: false }, shared: !exclusive };
            transaction.lock_advisory(lock, AdvisoryScope::Transaction, Wait::Block).await.map(drop)
        }
    }
}

impl Contention {
    pub fn new(tablespaces: &[TablespaceId], detection_limit: Duration) -> Self {
        Self {
            tablespaces: tablespaces.to_vec(),
            detection_limit,
            graph: RefCell::default(),
            standing: RefCell::default(),
            roster: Roster::default(),
            victims: Cell::new(0),
        }
    }

    pub fn victims(&self) -> u64 {
        self.victims.get()
    }

    fn require(&self, verdict: Result<(), Violation>) {
        if let Err(violation) = verdict {
            self.roster.complain(violation);
        }
    }

    fn choose_lock(&self, random: &mut Rng) -> Lock {
        let tablespace = self.tablespaces[random.usize(..self.tablespaces.len())];
        let object = match random.u8(..8) {
            0 => Object::Advisory,
            1 => Object::Table(tablespace),
            _ => Object::Row(tablespace, random.u8(..ROWS_PER_TABLESPACE)),
        };
        Lock { object, exclusive: random.u8(..3) > 0 }
    }

    /// Returns whether the transaction should go on.
    async fn step(&self, session: &Session, transaction: &Transaction, random: &mut Rng) -> Result<bool> {
        let (txn, lock, savepoint) = (transaction.id(), self.choose_lock(random), transaction.savepoint());
        let mut rarely = || Some(Duration::from_millis(random.u64(1..60))).filter(|_| random.u8(..16) == 0);
        session.set_lock_timeout(rarely());
        let cancel_after = rarely().unwrap_or(Duration::from_secs(u32::MAX.into()));

        let before = self.graph.borrow_mut().tick();
        self.graph.borrow_mut().ask(txn, lock);
        let mut asking = Asking { graph: &self.graph, txn, granted: false };
        let outcome =
            timeout(cancel_after, acquire(transaction, lock)).await.unwrap_or(Err(Error::LockTimeout));
        asking.granted = outcome.is_ok();
        drop(asking);
        match &outcome {
            Ok(()) if random.u8(..10) > 0 => return Ok(true),
            Ok(()) | Err(Error::LockTimeout) => {}
            Err(Error::Deadlock(deadlock)) => {
                self.victims.update(|victims| victims + 1);
                let members: Vec<_> = deadlock.members.iter().map(|member| member.txn).collect();
                self.require(if members[0] == txn {
                    Ok(())
                } else {
                    Err(format!("{txn} was told of another's deadlock"))
                });
                self.require(self.graph.borrow_mut().judge(&members));
            }
            Err(error) => return Err(error.clone()),
        }
        transaction.rollback_to(&savepoint).await?;
        self.graph.borrow_mut().undo(txn, before);
        Ok(random.bool())
    }

    async fn attempt(&self, session: &Session, random: &mut Rng) -> Result<()> {
        let transaction = session.begin(Isolation::ReadCommitted);
        for _ in 0..random.u8(2..=4) {
            if !self.step(session, &transaction, random).await? {
                return Ok(());
            }
            sleep(Duration::from_millis(random.u64(..8))).await;
        }
        let (txn, began) = (transaction.id(), self.graph.borrow_mut().tick());
        transaction.commit().await?;
        self.roster.count_commit();
        self.require(self.graph.borrow_mut().commit(txn, began));
        Ok(())
    }
}

impl Workload for Contention {
    fn clients(self: Rc<Self>, engine: Engine, machine: usize, seed: u64) -> LocalBoxFuture<'static, ()> {
        let running = self.roster.enlist();
        async move {
            let client = async |number: u64| {
                let (session, mut random) =
                    (engine.session((machine * 10) as i32 + number as i32), Rng::with_seed(seed ^ number));
                while !self.roster.is_stopped() {
                    match self.attempt(&session, &mut random).await {
                        Ok(()) => {}
                        Err(error) if super::is_due_to_faults(&error) => {}
                        Err(error) => self.require(Err(format!("a transaction failed with: {error}"))),
                    }
                    sleep(Duration::from_millis(random.u64(1..40))).await;
                }
            };
            join_all((0..CLIENTS_PER_NODE).map(client)).await;
            drop(running);
        }
        .boxed_local()
    }

    fn inspect(&self, world: &World) -> Result<(), Violation> {
        if world.now().as_millis().is_multiple_of(INSPECTION_INTERVAL_MS) {
            let (stuck, mut standing) = (self.graph.borrow().deadlocked_waits(), self.standing.borrow_mut());
            if stuck.is_empty() || stuck != standing.0 || !world.is_healthy() {
                *standing = (stuck, world.now());
            } else if world.now() - standing.1 > self.detection_limit {
                return Err(format!("a deadlock has stood for {:?}", self.detection_limit));
            }
        }
        self.roster.verdict()
    }

    fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Nothing is stored, and everything else has been judged as it happened.
    fn audit(self: Rc<Self>, _: Engine) -> LocalBoxFuture<'static, Result<(), Violation>> {
        std::future::ready(self.roster.verdict()).boxed_local()
    }
}
