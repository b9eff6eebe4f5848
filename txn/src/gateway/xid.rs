//! The numbers by which rows and SQL know transactions.
//!
//! A transaction takes its *xid* from a block that its node has reserved in `pg_global`, so it is unique and costs no
//! message. Before a client may see it, it is *announced*: recorded as running, and as the highest so far. If a higher
//! one was announced first, the transaction takes a new xid, so announced xids rise through all nodes.
//!
//! An announced transaction records its commit among its own writes. Every snapshot of `pg_global` therefore tells
//! exactly which announced transactions it includes, and that row's version is the commit's timestamp. Anybody may
//! record an abort: both take the lock of the running row, and a commit that finds it gone fails.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use quorate_latch::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;

use super::commit::Release;
use crate::node::TxnNode;
use crate::protocol::Refusal;
use crate::record::{decode, encode};
use crate::{
    Access, Engine, Error, Isolation, KeyRange, LockRequest, Result, Scan, Session, Space, Statement,
    TablespaceId, Transaction, TxnId,
};

pub type Xid = u64;

const SPACE: Space = Space::global(5);
const COUNTER: &[u8] = b"c";
/// Starts the key of a running transaction's [`Owner`].
const RUNNING: u8 = b'r';
/// Starts the key of an ended transaction's [`Status`].
const ENDED: u8 = b's';

/// No xid's low 32 bits are below this, since PostgreSQL's clients give those a meaning.
const FIRST: Xid = 3;
/// A node's blocks double in size, between these.
const MIN_BLOCK: u64 = 64;
const MAX_BLOCK: u64 = 1 << 18;
/// How many announced transactions have their outcomes kept.
const KEPT_OUTCOMES: u64 = 1 << 20;
/// How many announcements pass between rounds of tidying.
const TIDY_EVERY: u64 = 64;
const ATTEMPTS: u32 = 5;
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Status {
    Running,
    Committed,
    Aborted,
    /// It was never announced, or has been forgotten.
    Unknown,
    /// No transaction has this xid yet.
    Future,
}

/// Of the announced transactions, a snapshot includes the ends of those below `next` that are not `running`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub running: Vec<Xid>,
    pub next: Xid,
}

/// The transaction that will end a running xid. `None` while that is [parked](super::parked).
type Owner = Option<TxnId>;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Counter {
    /// The end of the last block.
    reserved: Xid,
    last_announced: Xid,
    /// No xid below this is running, so scans need not pass over their tombstones.
    running_from: Xid,
    /// No outcome below this is kept.
    kept_from: Xid,
    announced: u64,
    forgotten: u64,
}

impl Counter {
    fn reserve(&mut self, size: u64) -> Range<Xid> {
        let epoch = (self.reserved + size) >> 32 << 32;
        let start = self.reserved.max(epoch + FIRST);
        self.reserved = start + size;
        start..self.reserved
    }
}

/// The xids that a node has reserved and not used.
#[derive(Default)]
pub(crate) struct Block {
    free: Mutex<Range<Xid>>,
    /// The size of the last block. It is locked while the next is reserved.
    size: tokio::sync::Mutex<u64>,
}

impl Block {
    fn adopt(&self, block: Range<Xid>) {
        let mut free = self.free.lock();
        if block.start >= free.end {
            *free = block;
        }
    }
}

/// A transaction's xid.
#[derive(Default)]
pub(super) struct Assignment {
    /// Zero until it has one.
    xid: AtomicU64,
    announcement: Mutex<Option<Box<Announcement>>>,
}

impl Assignment {
    pub fn is_announced(&self) -> bool {
        self.announcement.lock().is_some()
    }

    /// Notes that the transaction has recorded its own end.
    pub fn settle(&self) {
        if let Some(mut announcement) = self.announcement.lock().take() {
            announcement.node = None;
        }
    }

    /// Records that the transaction has aborted, if it was announced.
    pub fn abort(&self) -> Release {
        Release(Vec::from_iter(self.announcement.lock().take().and_then(|mut it| it.abort())))
    }
}

/// Records an abort when it is dropped.
struct Announcement {
    node: Option<Arc<TxnNode>>,
    xid: Xid,
    txn: TxnId,
}

impl Announcement {
    fn abort(&mut self) -> Option<JoinHandle<()>> {
        let (node, xid, txn) = (self.node.take()?, self.xid, self.txn);
        Some(node.clone().spawn(async move {
            while record_abort(&node, xid, txn).await.is_err() {
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }))
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        self.abort();
    }
}

/// The transaction's xid, if it has one.
#[inline]
pub fn assigned(transaction: &Transaction) -> Option<Xid> {
    Some(transaction.0.xid.xid.load(Relaxed)).filter(|xid| *xid != 0)
}

/// Gives the transaction an xid unless it has one. Needs version 2.
pub async fn assign(transaction: &Transaction) -> Result<Xid> {
    if let Some(xid) = assigned(transaction) {
        return Ok(xid);
    }
    let node = transaction.0.node();
    loop {
        let taken = node.xids.free.lock().next();
        if let Some(xid) = taken {
            transaction.0.xid.xid.store(xid, Relaxed);
            return Ok(xid);
        }
        Box::pin(refill(node)).await?;
    }
}

async fn refill(node: &Arc<TxnNode>) -> Result<()> {
    let mut size = node.xids.size.lock().await;
    if !node.xids.free.lock().is_empty() {
        return Ok(());
    }
    *size = (*size * 2).clamp(MIN_BLOCK, MAX_BLOCK);
    let size = *size;
    let reserve = || async {
        let (own, statement) = autonomous(node);
        let mut counter: Counter = lock(&statement, COUNTER).await?.unwrap_or_default();
        let block = counter.reserve(size);
        statement.put(SPACE, COUNTER, encoded(&counter));
        own.commit().await.map(|()| block)
    };
    insist(node, reserve).await.map(|block| node.xids.adopt(block))
}

/// The transaction's xid, which no longer changes and is above all that were announced before. Needs version 2.
pub async fn announce(transaction: &Transaction) -> Result<Xid> {
    let (core, xid) = (&transaction.0, assign(transaction).await?);
    if core.xid.is_announced() {
        return Ok(xid);
    }
    let announcement = insist(core.node(), || record_start(core.node(), xid, core.id)).await?;
    let xid = announcement.xid;
    core.xid.xid.store(xid, Relaxed);
    core.state.lock().entries.iter_mut().for_each(|entries| entries.xid = xid);
    *core.xid.announcement.lock() = Some(Box::new(announcement));
    Ok(xid)
}

async fn record_start(node: &Arc<TxnNode>, wanted: Xid, txn: TxnId) -> Result<Announcement> {
    let (own, statement) = autonomous(node);
    let mut counter: Counter = lock(&statement, COUNTER).await?.unwrap_or_default();
    let mut block = (wanted <= counter.last_announced).then(|| counter.reserve(MIN_BLOCK));
    let xid = block.as_mut().and_then(Iterator::next).unwrap_or(wanted);
    (counter.last_announced, counter.announced) = (xid, counter.announced + 1);
    if counter.announced.is_multiple_of(TIDY_EVERY) {
        tidy(node, &reader(&own), &mut counter).await?;
    }
    // With this lock held, the abort of a cancelled announcement cannot overtake it.
    lock::<Owner>(&statement, &key(RUNNING, xid)).await?;
    let announcement = Announcement { node: Some(node.clone()), xid, txn };
    statement.put(SPACE, &key(RUNNING, xid), encoded(&Some(txn)));
    statement.put(SPACE, COUNTER, encoded(&counter));
    own.commit().await?;
    block.into_iter().for_each(|block| node.xids.adopt(block));
    Ok(announcement)
}

async fn tidy(node: &Arc<TxnNode>, statement: &Statement, counter: &mut Counter) -> Result<()> {
    let running = running(node, statement, counter).await?;
    counter.running_from = running.first().copied().unwrap_or(counter.last_announced);
    if counter.announced - counter.forgotten > KEPT_OUTCOMES {
        for (xid, _) in rows::<Status>(statement, ENDED, counter.kept_from, 2 * TIDY_EVERY as usize).await? {
            statement.delete(SPACE, &key(ENDED, xid));
            (counter.kept_from, counter.forgotten) = (xid, counter.forgotten + 1);
        }
    }
    Ok(())
}

/// The running xids in order. Those of lost gateways are aborted in the background.
async fn running(node: &Arc<TxnNode>, statement: &Statement, counter: &Counter) -> Result<Vec<Xid>> {
    let running = rows::<Owner>(statement, RUNNING, counter.running_from, usize::MAX).await?;
    for &(xid, owner) in &running {
        if let Some(txn) = lost(node, owner) {
            let gateway = node.clone();
            node.spawn(async move { _ = record_abort(&gateway, xid, txn).await });
        }
    }
    Ok(running.into_iter().map(|(xid, _)| xid).collect())
}

fn lost(node: &TxnNode, owner: Owner) -> Option<TxnId> {
    owner.filter(|txn| !node.cluster.is_running(txn.run()))
}

async fn record_abort(node: &Arc<TxnNode>, xid: Xid, txn: TxnId) -> Result<()> {
    let (own, statement) = autonomous(node);
    if lock::<Owner>(&statement, &key(RUNNING, xid)).await? == Some(Some(txn)) {
        write_end(&statement, xid, Status::Aborted);
    }
    own.commit().await
}

/// Adds to an announced transaction's writes that it has committed, or that it is parked.
pub(super) async fn record_commit(transaction: &Transaction, parks: bool) -> Result<()> {
    let (xid, statement) = (assigned(transaction).unwrap_or_default(), reader(transaction));
    if lock::<Owner>(&statement, &key(RUNNING, xid)).await? != Some(Some(transaction.id())) {
        return Err(transaction.0.fail(TablespaceId::GLOBAL, Refusal::NoBranch));
    }
    match parks {
        true => statement.put(SPACE, &key(RUNNING, xid), encoded(&Owner::None)),
        false => write_end(&statement, xid, Status::Committed),
    }
    Ok(())
}

pub(super) fn write_end(statement: &Statement, xid: Xid, status: Status) {
    statement.delete(SPACE, &key(RUNNING, xid));
    statement.put(SPACE, &key(ENDED, xid), encoded(&status));
}

/// What has become of a transaction by now.
pub async fn status(engine: &Engine, xid: Xid) -> Result<Status> {
    loop {
        let (own, statement) = autonomous(&engine.0);
        let counter: Counter = get(&statement, COUNTER).await?.unwrap_or_default();
        let owner: Option<Owner> = get(&statement, &key(RUNNING, xid)).await?;
        let ended: Option<Status> = get(&statement, &key(ENDED, xid)).await?;
        own.commit().await?;
        match (owner, lost(&engine.0, owner.flatten())) {
            (_, Some(txn)) => insist(&engine.0, || record_abort(&engine.0, xid, txn)).await?,
            (Some(_), None) => return Ok(Status::Running),
            (None, None) if xid >= counter.reserved => return Ok(Status::Future),
            (None, None) => return Ok(ended.unwrap_or(Status::Unknown)),
        }
    }
}

/// A number above every xid so far.
pub async fn upper_bound(engine: &Engine) -> Result<Xid> {
    let (own, statement) = autonomous(&engine.0);
    let counter: Counter = get(&statement, COUNTER).await?.unwrap_or_default();
    own.commit().await.map(|()| counter.reserved.max(FIRST))
}

/// The announced transactions as a statement sees them, or as they are now if it has no snapshot of `pg_global`.
pub async fn snapshot(statement: &Statement) -> Result<Snapshot> {
    let node = statement.core().node();
    let reads_by_locking = statement.core().state.lock().isolation == Isolation::Serializable;
    if statement.covers(TablespaceId::GLOBAL) && !reads_by_locking {
        return read_snapshot(node, statement).await;
    }
    let (own, statement) = autonomous(node);
    let snapshot = read_snapshot(node, &statement).await?;
    own.commit().await.map(|()| snapshot)
}

async fn read_snapshot(node: &Arc<TxnNode>, statement: &Statement) -> Result<Snapshot> {
    let counter: Counter = get(statement, COUNTER).await?.unwrap_or_default();
    let running = running(node, statement, &counter).await?;
    Ok(Snapshot { running, next: FIRST.max(counter.last_announced + 1) })
}

/// Repeats work that a change of `pg_global`'s lock site interrupts, and that is harmless to do twice.
async fn insist<T, F: Future<Output = Result<T>>>(node: &TxnNode, attempt: impl Fn() -> F) -> Result<T> {
    for _ in 0..ATTEMPTS {
        match attempt().await {
            Err(Error::LockSiteLost { .. } | Error::OutcomeUnknown) => {}
            outcome => return outcome,
        }
    }
    Err(node.explain(TablespaceId::GLOBAL, Refusal::Silent))
}

pub(super) fn autonomous(node: &Arc<TxnNode>) -> (Transaction, Statement) {
    let transaction = Session::new(node.clone(), 0).begin(Isolation::ReadCommitted);
    let statement = reader(&transaction);
    (transaction, statement)
}

/// A statement with a new snapshot of `pg_global`.
pub(super) fn reader(transaction: &Transaction) -> Statement {
    let mut statement = transaction.statement(Access { fresh: true, ..Access::default() });
    statement.tablespaces.push(TablespaceId::GLOBAL);
    statement
}

fn key(kind: u8, xid: Xid) -> Vec<u8> {
    [&[kind][..], &xid.to_be_bytes()].concat()
}

pub(super) fn encoded(value: &impl Serialize) -> Bytes {
    encode(value, 0).into()
}

pub(super) fn decoded<T: DeserializeOwned>(row: Option<Bytes>) -> Result<Option<T>> {
    Ok(row.map(|row| decode(&row)).transpose()?)
}

async fn get<T: DeserializeOwned>(statement: &Statement, key: &[u8]) -> Result<Option<T>> {
    decoded(statement.get(SPACE, key).await?)
}

async fn lock<T: DeserializeOwned>(statement: &Statement, key: &[u8]) -> Result<Option<T>> {
    decoded(statement.lock(SPACE, key, LockRequest::CLAIM).await?.row)
}

/// The first rows of a kind, from an xid on.
async fn rows<T: DeserializeOwned>(
    statement: &Statement,
    kind: u8,
    from: Xid,
    limit: usize,
) -> Result<Vec<(Xid, T)>> {
    let range = KeyRange { start: key(kind, from).into(), ..KeyRange::prefix(&[kind]) };
    let (mut scan, mut rows) = (Scan::new(SPACE, range).expecting(limit), Vec::new());
    while rows.len() < limit {
        let Some(page) = statement.next_page(&mut scan).await? else { break };
        for (key, row) in page.iter() {
            let xid = key.last_chunk().ok_or_else(|| Error::Corrupt("a transaction id".into()))?;
            rows.push((Xid::from_be_bytes(*xid), decode(row)?));
        }
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_rise_and_avoid_the_special_ids_of_every_epoch() {
        for reserved in [0, (1 << 32) - 65, (1 << 32) - 64, (1 << 32) - 1] {
            let mut counter = Counter { reserved, ..Counter::default() };
            let xids: Vec<Xid> = (0..3).flat_map(|_| counter.reserve(MIN_BLOCK)).collect();
            assert!(xids[0] >= reserved && xids.is_sorted_by(|a, b| a < b));
            assert!(xids.iter().all(|xid| u64::from(*xid as u32) >= FIRST));
        }
    }
}
