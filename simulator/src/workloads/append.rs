//! Transactions that read lists and append to them, in any tablespaces, at one isolation level.
//!
//! They also stage their writes, roll back to savepoints, and are cancelled in mid-action. Keys come
//! from a small window that moves on, so lists stay short and scans often meet keys not yet written.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use quorate_txn::{
    Access, Engine, Error, Isolation, KeyRange, LockRequest, Result, RowMode, Scan, Session, Space, SpaceId,
    Statement, TableLock, TableMode, TablespaceId, Transaction,
};
use tokio::time::{sleep, timeout};

use super::Roster;
use super::history::{self, Attempt, Element, Fate, Key, Moment, Read};
use crate::{Violation, Workload};

const LISTS: SpaceId = SpaceId(100);
const CLIENTS_PER_NODE: u64 = 2;
const WINDOW_KEYS: u64 = 4;
const TRANSACTIONS_PER_KEY: u64 = 6;

pub struct Append {
    isolation: Isolation,
    tablespaces: Vec<TablespaceId>,
    attempts: RefCell<Vec<Attempt>>,
    last_moment: Cell<Moment>,
    roster: Roster,
}

/// One transaction as its client runs it.
struct Run<'a> {
    workload: &'a Append,
    id: usize,
    transaction: Transaction,
    began: Moment,
}

fn space(tablespace: TablespaceId) -> Space {
    Space { tablespace, id: LISTS }
}

fn decode(row: &[u8]) -> Vec<Element> {
    row.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}

fn statement(
    transaction: &Transaction,
    tablespaces: impl Iterator<Item = TablespaceId>,
    mode: TableMode,
) -> Statement {
    let tables: Vec<_> = tablespaces.map(|tablespace| TableLock { tablespace, table: 1, mode }).collect();
    transaction.statement(Access { tables: &tables, ..Access::default() })
}

async fn scan(
    statement: &Statement,
    tablespace: TablespaceId,
    mut scan: Scan,
) -> Result<Vec<(Key, Vec<Element>)>> {
    let mut lists = Vec::new();
    while let Some(page) = statement.next_page(&mut scan).await? {
        lists.extend(page.iter().map(|(key, row)| ((tablespace, decode(key)[0]), decode(row))));
    }
    Ok(lists)
}

impl Run<'_> {
    fn edit<T>(&self, edit: impl FnOnce(&mut Attempt) -> T) -> T {
        edit(&mut self.workload.attempts.borrow_mut()[self.id])
    }

    async fn append(&self, key: Key, random: &mut Rng) -> Result<()> {
        let write = statement(&self.transaction, [key.0].into_iter(), TableMode::RowExclusive);
        let (bytes, update) = (key.1.to_be_bytes(), LockRequest::existing(RowMode::NoKeyUpdate));
        // As SQL does it: update the row, or else insert it.
        let mut row = write.lock(space(key.0), &bytes, update).await?.row;
        if row.is_none() {
            row = write.lock(space(key.0), &bytes, LockRequest { only_existing: false, ..update }).await?.row;
        }
        let element = self.workload.now();
        write.put(
            space(key.0),
            &bytes,
            [row.as_deref().unwrap_or_default(), &element.to_be_bytes()].concat().into(),
        );
        self.edit(|attempt| attempt.appends.push((key, element)));
        if random.u8(..6) == 0 {
            write.spill().await?;
        }
        write.finish().await
    }

    /// Appends, and takes it back: after it is done, or wherever a short timeout finds it.
    async fn append_and_undo(&self, key: Key, random: &mut Rng) -> Result<()> {
        let (savepoint, appends) = (self.transaction.savepoint(), self.edit(|attempt| attempt.appends.len()));
        match timeout(Duration::from_millis(random.u64(..30)), self.append(key, random)).await {
            Ok(Ok(()) | Err(Error::Deadlock(_) | Error::ConcurrentChange { .. })) | Err(_) => {}
            Ok(Err(error)) => return Err(error),
        }
        self.edit(|attempt| attempt.appends.truncate(appends));
        self.transaction.rollback_to(&savepoint).await
    }

    async fn get(&self, keys: &[Key]) -> Result<()> {
        let began = self.workload.now();
        let read = statement(&self.transaction, keys.iter().map(|key| key.0), TableMode::AccessShare);
        let mut lists = Vec::new();
        for key in keys {
            let row = read.get(space(key.0), &key.1.to_be_bytes()).await?;
            lists.push((*key, decode(&row.unwrap_or_default())));
        }
        self.reveal(began, lists).await
    }

    async fn scan(&self, (tablespace, first): Key, reverse: bool) -> Result<()> {
        let began = self.workload.now();
        let read = statement(&self.transaction, [tablespace].into_iter(), TableMode::AccessShare);
        let (start, end) = (first.to_be_bytes(), (first + WINDOW_KEYS).to_be_bytes());
        let range = KeyRange::new(Bound::Included(&start), Bound::Excluded(&end));
        let mut lists: BTreeMap<_, _> =
            (first..first + WINDOW_KEYS).map(|key| ((tablespace, key), Vec::new())).collect();
        lists.extend(
            scan(&read, tablespace, Scan::new(space(tablespace), range).reverse(reverse).expecting(1))
                .await?,
        );
        self.reveal(began, lists.into_iter().collect()).await
    }

    async fn reveal(&self, began: Moment, mut lists: Vec<(Key, Vec<Element>)>) -> Result<()> {
        self.transaction.await_durable().await?;
        for (key, list) in &mut lists {
            let own: Vec<_> = self.edit(|attempt| {
                attempt.appends.iter().filter(|own| own.0 == *key).map(|own| own.1).collect()
            });
            if !list.ends_with(&own) {
                self.workload
                    .roster
                    .complain(format!("transaction {} appended {own:?} and read {list:?}", self.id));
            }
            list.truncate(list.len().saturating_sub(own.len()));
        }
        // What lies under a transaction's own write was read when it was locked, not now.
        lists.retain(|(key, _)| self.edit(|attempt| attempt.appends.iter().all(|own| own.0 != *key)));
        let snapshot_after =
            if self.transaction.isolation() == Isolation::RepeatableRead { self.began } else { began };
        self.edit(|attempt| attempt.reads.push(Read { snapshot_after, lists }));
        Ok(())
    }

    async fn work(&self, read_only: bool, random: &mut Rng) -> Result<()> {
        for _ in 0..random.u8(1..=4) {
            let keys = [(); 2].map(|()| self.workload.key(random));
            match random.u8(if read_only { 0..4 } else { 0..9 }) {
                0 | 1 => self.get(&keys).await?,
                2 | 3 => self.scan(keys[0], random.bool()).await?,
                4 => self.append_and_undo(keys[0], random).await?,
                _ => self.append(keys[0], random).await?,
            }
            sleep(Duration::from_millis(random.u64(..4))).await;
        }
        Ok(())
    }
}

impl Append {
    pub fn new(isolation: Isolation, tablespaces: &[TablespaceId]) -> Self {
        Self {
            isolation,
            tablespaces: tablespaces.to_vec(),
            attempts: RefCell::default(),
            last_moment: Cell::new(0),
            roster: Roster::default(),
        }
    }

    fn now(&self) -> Moment {
        self.last_moment.update(|moment| moment + 1);
        self.last_moment.get()
    }

    fn key(&self, random: &mut Rng) -> Key {
        let window = self.roster.commits() / TRANSACTIONS_PER_KEY;
        (self.tablespaces[random.usize(..self.tablespaces.len())], window + random.u64(..WINDOW_KEYS))
    }

    async fn attempt(&self, session: &Session, random: &mut Rng) {
        let id = self.attempts.borrow().len();
        self.attempts.borrow_mut().push(Attempt::default());
        // SERIALIZABLE READ ONLY uses a snapshot, and must fit the serial order all the same.
        let read_only = self.isolation == Isolation::Serializable && random.u8(..4) == 0;
        let transaction = session.begin(if read_only { Isolation::RepeatableRead } else { self.isolation });
        let run = Run { workload: self, id, transaction, began: self.now() };
        let outcome = match run.work(read_only, random).await {
            Ok(()) => {
                run.edit(|attempt| attempt.fate = Fate::Unknown);
                let time_limit = Duration::from_millis(if random.u8(..20) == 0 {
                    random.u64(..12)
                } else {
                    u32::MAX.into()
                });
                timeout(time_limit, run.transaction.commit()).await.unwrap_or(Err(Error::OutcomeUnknown))
            }
            Err(error) => Err(error),
        };
        self.attempts.borrow_mut()[id].fate = match outcome {
            Ok(()) => {
                self.roster.count_commit();
                Fate::Acknowledged(self.now())
            }
            Err(Error::OutcomeUnknown) => Fate::Unknown,
            Err(error) => {
                if !["40001", "40P01", "72000"].contains(&error.code()) && !super::is_due_to_faults(&error) {
                    self.roster.complain(format!("transaction {id} failed with: {error}"));
                }
                Fate::Aborted
            }
        };
    }

    async fn final_lists(&self, session: &Session) -> Result<BTreeMap<Key, Vec<Element>>> {
        let transaction = session.begin(Isolation::ReadCommitted);
        let read = statement(&transaction, self.tablespaces.iter().copied(), TableMode::AccessShare);
        let mut lists = BTreeMap::new();
        for tablespace in self.tablespaces.iter().copied() {
            lists.extend(scan(&read, tablespace, Scan::new(space(tablespace), KeyRange::all())).await?);
        }
        transaction.commit().await.map(|()| lists)
    }
}

impl Workload for Append {
    fn clients(self: Rc<Self>, engine: Engine, machine: usize, seed: u64) -> LocalBoxFuture<'static, ()> {
        let running = self.roster.enlist();
        async move {
            let client = async |number: u64| {
                let (session, mut random) =
                    (engine.session((machine * 10) as i32 + number as i32), Rng::with_seed(seed ^ number));
                while !self.roster.is_stopped() {
                    self.attempt(&session, &mut random).await;
                    sleep(Duration::from_millis(random.u64(1..60))).await;
                }
            };
            join_all((0..CLIENTS_PER_NODE).map(client)).await;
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
                match self.final_lists(&session).await {
                    Ok(lists) => return history::check(self.isolation, &self.attempts.borrow(), &lists),
                    // A lock site may still move, to its preferred node.
                    Err(Error::LockSiteLost { .. }) => {}
                    Err(error) => return Err(format!("the audit failed with: {error}")),
                }
            }
        }
        .boxed_local()
    }
}
