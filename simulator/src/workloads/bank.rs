//! Transfers between accounts in any tablespaces, each recorded in a ledger.
//!
//! The checks are the product's promises: an acknowledged transfer is never lost and a refused one
//! never appears; every snapshot sums to zero; and it shows all that was acknowledged before it began.

mod parking;
mod past;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, join, join_all};
use quorate_replication::ClusterVersion;
use quorate_txn::{
    Access, CatalogVersion, Engine, Error, Isolation, KeyRange, LockRequest, Result, RowMode, Scan, Session,
    Space, SpaceId, Statement, TableLock, TableMode, TablespaceId, Transaction,
};
use tokio::time::sleep;

pub use self::past::PastBank;
use super::Roster;
use crate::{Violation, Workload};

const ACCOUNTS_PER_TABLESPACE: u64 = 3;
const ACCOUNTS: SpaceId = SpaceId(100);
const LEDGER: SpaceId = SpaceId(101);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Account {
    tablespace: TablespaceId,
    number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    /// The transfer's commit has not been sent.
    Begun,
    Unknown,
    /// The transfer was acknowledged, or seen by a reader.
    Committed,
    Refused,
}

/// A transfer between two accounts. Its ledger entry lies in the source's tablespace.
#[derive(Clone, Copy, Debug)]
struct Transfer {
    source: Account,
    target: Account,
    fate: Fate,
}

pub struct Bank {
    tablespaces: Vec<TablespaceId>,
    transfers: RefCell<Vec<Transfer>>,
    /// The last transfer acknowledged in each tablespace's ledger.
    latest: RefCell<BTreeMap<TablespaceId, u64>>,
    roster: Roster,
    refusals: Cell<u64>,
    /// Whether transfers announce their ids, and are prepared before they commit.
    parks: bool,
    /// The transfer of each announced transaction id.
    xids: RefCell<BTreeMap<u64, u64>>,
}

fn number(bytes: &[u8]) -> i64 {
    i64::from_be_bytes(bytes.try_into().expect("keys and balances have eight bytes"))
}

fn statement(transaction: &Transaction, tablespaces: &[TablespaceId], mode: TableMode) -> Statement {
    let tables: Vec<_> =
        tablespaces.iter().map(|tablespace| TableLock { tablespace: *tablespace, table: 1, mode }).collect();
    transaction.statement(Access { tables: &tables, catalog: CatalogVersion::default(), fresh: false })
}

async fn read_all(statement: &Statement, tablespace: TablespaceId, id: SpaceId) -> Result<Vec<(u64, i64)>> {
    let (mut scan, mut rows) = (Scan::new(Space { tablespace, id }, KeyRange::all()), Vec::new());
    while let Some(page) = statement.next_page(&mut scan).await? {
        rows.extend(page.iter().map(|(key, value)| (number(key) as u64, number(value))));
    }
    Ok(rows)
}

impl Bank {
    pub fn new(tablespaces: &[TablespaceId]) -> Self {
        Self {
            tablespaces: tablespaces.to_vec(),
            transfers: RefCell::default(),
            latest: RefCell::default(),
            roster: Roster::default(),
            refusals: Cell::new(0),
            parks: false,
            xids: RefCell::default(),
        }
    }

    pub fn with_parking(tablespaces: &[TablespaceId]) -> Self {
        Self { parks: true, ..Self::new(tablespaces) }
    }

    /// How many transfers ended in an error.
    pub fn errors(&self) -> u64 {
        self.refusals.get()
    }

    fn account(&self, random: &mut fastrand::Rng) -> Account {
        let tablespace = self.tablespaces[random.usize(..self.tablespaces.len())];
        Account { tablespace, number: random.u64(..ACCOUNTS_PER_TABLESPACE) }
    }

    fn settle(&self, id: u64, fate: Fate) {
        let transfer = &mut self.transfers.borrow_mut()[id as usize];
        match (transfer.fate, fate) {
            (Fate::Committed, Fate::Refused) | (Fate::Refused | Fate::Begun, Fate::Committed) => {
                self.roster.complain(format!("transfer {id} took effect without committing: {transfer:?}"));
            }
            _ => transfer.fate = fate,
        }
    }

    async fn transfer(&self, session: &Session, parks: bool, random: &mut fastrand::Rng) {
        let (source, target) = (self.account(random), self.account(random));
        let id = self.transfers.borrow().len() as u64;
        self.transfers.borrow_mut().push(Transfer { source, target, fate: Fate::Begun });
        let transaction = session.begin(Isolation::ReadCommitted);
        // Locking in one order leaves faults as the only cause of errors.
        let mut moves = [(source, -1), (target, 1)];
        moves.sort();
        let work = async {
            for (Account { tablespace, number: account }, change) in moves {
                let update = statement(&transaction, &[tablespace], TableMode::RowExclusive);
                let (accounts, key) = (Space { tablespace, id: ACCOUNTS }, account.to_be_bytes());
                let request = LockRequest { only_existing: false, ..LockRequest::existing(RowMode::Update) };
                let balance = update.lock(accounts, &key, request).await?.row.map_or(0, |row| number(&row));
                update.put(accounts, &key, Bytes::copy_from_slice(&(balance + change).to_be_bytes()));
                if change < 0 {
                    update.put(
                        Space { tablespace, id: LEDGER },
                        &id.to_be_bytes(),
                        Bytes::from_static(&[0; 8]),
                    );
                }
                update.finish().await?;
            }
            Ok(())
        };
        let outcome = match work.await {
            Ok(()) => {
                self.settle(id, Fate::Unknown);
                match parks {
                    true => parking::conclude(self, session, transaction, id, random).await,
                    false => transaction.commit().await.map(|()| true),
                }
            }
            Err(error) => {
                transaction.rollback().await;
                Err(error)
            }
        };
        match outcome {
            Ok(false) => return,
            Ok(true) => {
                self.settle(id, Fate::Committed);
                self.latest.borrow_mut().insert(source.tablespace, id);
                self.roster.count_commit();
                return;
            }
            Err(Error::OutcomeUnknown) => {}
            Err(error) if super::is_due_to_faults(&error) => self.settle(id, Fate::Refused),
            Err(error) => self.roster.complain(format!("transfer {id} failed with: {error}")),
        }
        self.refusals.set(self.refusals.get() + 1);
    }

    /// Looks for the latest acknowledged transfer, and for a recent one of any fate.
    async fn read_ledger(
        &self,
        transaction: &Transaction,
        tablespace: TablespaceId,
        back: usize,
    ) -> Result<()> {
        let Some(latest) = self.latest.borrow().get(&tablespace).copied() else { return Ok(()) };
        let recent = self.transfers.borrow().len().saturating_sub(1 + back) as u64;
        let keys = [latest, recent].map(u64::to_be_bytes);
        let read = statement(transaction, &[tablespace], TableMode::AccessShare);
        let found = read.get_many(Space { tablespace, id: LEDGER }, &keys).await?;
        transaction.await_durable().await?;
        if found[0].is_none() {
            self.roster.complain(format!("a read missed acknowledged transfer {latest}"));
        }
        if found[1].is_some() {
            self.settle(recent, Fate::Committed);
        }
        Ok(())
    }

    async fn read_total(&self, transaction: &Transaction) -> Result<()> {
        let read = statement(transaction, &self.tablespaces, TableMode::AccessShare);
        let mut total = 0;
        for tablespace in &self.tablespaces {
            total +=
                read_all(&read, *tablespace, ACCOUNTS).await?.iter().map(|(_, balance)| balance).sum::<i64>();
        }
        transaction.await_durable().await?;
        if total != 0 {
            self.roster.complain(format!("a snapshot saw part of a transfer: the total is {total}"));
        }
        Ok(())
    }

    async fn client(&self, engine: &Engine, session: Session, writes: bool, mut random: fastrand::Rng) {
        while !self.roster.is_stopped() {
            if writes {
                let parks = self.parks && engine.cluster().version() >= ClusterVersion::V2;
                self.transfer(&session, parks, &mut random).await;
            } else {
                let transaction = session.begin(Isolation::ReadCommitted);
                let _ = match random.u8(..4) {
                    0 => self.read_total(&transaction).await,
                    _ => {
                        self.read_ledger(
                            &transaction,
                            self.account(&mut random).tablespace,
                            random.usize(..4),
                        )
                        .await
                    }
                };
                transaction.rollback().await;
            }
            sleep(Duration::from_millis(random.u64(1..60))).await;
        }
    }

    async fn judge(&self, engine: &Engine, transaction: &Transaction) -> Result<Result<(), Violation>> {
        let read = statement(transaction, &self.tablespaces, TableMode::AccessShare);
        let (mut ledger, mut balances) = (BTreeSet::new(), BTreeMap::new());
        for tablespace in self.tablespaces.iter().copied() {
            ledger.extend(read_all(&read, tablespace, LEDGER).await?.into_iter().map(|(id, _)| id));
            let accounts = read_all(&read, tablespace, ACCOUNTS).await?;
            balances.extend(
                accounts.into_iter().map(|(number, balance)| (Account { tablespace, number }, balance)),
            );
        }
        if let Err(violation) = parking::judge_ids(self, engine, |id| ledger.contains(&id)).await? {
            return Ok(Err(violation));
        }
        for (id, transfer) in (0..).zip(self.transfers.borrow().iter()) {
            let present = ledger.contains(&id);
            if transfer.fate != Fate::Unknown && present != (transfer.fate == Fate::Committed) {
                return Ok(Err(format!(
                    "transfer {id} is {}: {transfer:?}",
                    if present { "there" } else { "lost" }
                )));
            }
            *balances.entry(transfer.source).or_default() += i64::from(present);
            *balances.entry(transfer.target).or_default() -= i64::from(present);
        }
        let wrong = balances.into_iter().find(|(_, difference)| *difference != 0);
        Ok(wrong.map_or(Ok(()), |(account, difference)| {
            Err(format!("{account:?} differs from the ledger by {difference}"))
        }))
    }
}

impl Workload for Bank {
    fn clients(self: Rc<Self>, engine: Engine, machine: usize, seed: u64) -> LocalBoxFuture<'static, ()> {
        let running = self.roster.enlist();
        async move {
            let client = |number: u64| {
                let session = engine.session((machine * 10) as i32 + number as i32);
                self.client(&engine, session, number < 2, fastrand::Rng::with_seed(seed ^ number))
            };
            let is_done = Cell::new(false);
            let clients = join_all((0..4).map(client)).map(|_| is_done.set(true));
            if self.parks {
                join(clients, parking::recover(&self, &engine, || is_done.get())).await;
            } else {
                clients.await;
            }
            drop(running);
        }
        .boxed_local()
    }

    fn roster(&self) -> &Roster {
        &self.roster
    }

    fn audit(self: Rc<Self>, engine: Engine) -> LocalBoxFuture<'static, Result<(), Violation>> {
        async move {
            let session = engine.session(-1);
            loop {
                // A lock site may still move, to its preferred node.
                let transaction = session.begin(Isolation::ReadCommitted);
                let verdict = self.judge(&engine, &transaction).await;
                transaction.rollback().await;
                match verdict {
                    Ok(verdict) => return verdict,
                    Err(Error::LockSiteLost { .. }) => {}
                    Err(error) => return Err(format!("the audit failed with: {error}")),
                }
            }
        }
        .boxed_local()
    }
}
