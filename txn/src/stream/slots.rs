//! Slots: named positions in the stream, which keep what follows them from being trimmed.
//!
//! All slots are one row of `pg_global`, so they are replicated, and changing them is an ordinary commit. The row names
//! each slot's *holder*. Another may take the slot once the holder's node seems dead, and the holder then finds out at
//! its next [`confirm`](HeldSlot::confirm), which it can no longer make count.
//!
//! A database with slots has a row in the catalog, under [`CAPTURE_KEY`], that tells its writers to record entries. The
//! first slot begins only when every transaction that may not have seen that row has ended.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use quorate_replication::RunId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Position;
use super::journal::CommitKey;
use super::protocol::{StreamAnswer, StreamRequest};
use crate::node::TxnNode;
use crate::protocol::unexpected;
use crate::record::{decode, encode};
use crate::{
    Access, CatalogVersion, Engine, Error, Isolation, LockRequest, ProcessId, Result, Session,
    SharedSnapshot, Space, TableLock, TableMode, TablespaceId, Timestamp, TxnId, Wait,
};

pub const MAX_SLOTS: usize = 100;
/// Followed by a database's id, the key of the catalog's row that says that the database has slots.
pub const CAPTURE_KEY: u8 = b'c';

pub(crate) const SLOTS: Space = Space::global(16);
pub(crate) const SLOTS_KEY: &[u8] = b"s";

/// No table has this id. Locking it only makes a tablespace take part in a change to the catalog.
const NO_TABLE: u32 = 1;
const ATTEMPTS: u32 = 5;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// How long a new reader waits for the last, whose client may already have gone.
const HANDOVER_WAIT: Duration = Duration::from_secs(1);
/// How often a holder that confirms nothing notes that the slot is in use, in microseconds.
const TOUCH_INTERVAL: u64 = 60_000_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slot {
    pub name: String,
    pub database: u32,
    /// What its readers want to be shown, which means nothing here.
    pub plugin: String,
    /// A temporary slot goes when its holder does.
    pub is_temporary: bool,
    pub state: SlotState,
    /// Its reader has every commit before this.
    pub confirmed: Position,
    holder: Option<Holder>,
    /// When it was last known to be in use, in microseconds since 1970.
    touched: u64,
    /// The cluster that made it. Salvaging makes another, which may lack commits that the reader was sent.
    cluster: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SlotState {
    Starting,
    Ready,
    /// It held back too much, and now holds back nothing.
    Invalidated,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Holder {
    run: RunId,
    process: ProcessId,
    /// Tells one holding from another, so that an update whose outcome is unknown can be repeated.
    token: u64,
}

/// Why a slot cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Exists,
    Missing,
    TooMany,
    InUse(ProcessId),
    Invalidated,
    /// It was taken from its holder, whose node seemed dead.
    Lost,
}

impl Slot {
    pub fn new(name: &str, database: u32, plugin: &str, is_temporary: bool) -> Slot {
        let (name, plugin, state) = (name.to_owned(), plugin.to_owned(), SlotState::Starting);
        Slot {
            name,
            database,
            plugin,
            is_temporary,
            state,
            confirmed: Position(0),
            holder: None,
            touched: 0,
            cluster: 0,
        }
    }

    pub fn process(&self) -> Option<ProcessId> {
        self.holder.map(|holder| holder.process)
    }

    /// Whether it outlives its holder.
    fn lasts(&self) -> bool {
        !self.is_temporary && self.state != SlotState::Starting
    }
}

/// The timestamp after which some slot needs the stream.
pub(crate) fn needed_after(slots: &[Slot]) -> Option<Timestamp> {
    valid(slots).map(|slot| slot.confirmed.floor()).min()
}

fn valid(slots: &[Slot]) -> impl Iterator<Item = &Slot> {
    slots.iter().filter(|slot| slot.state != SlotState::Invalidated)
}

pub(crate) fn decode_slots(row: Option<Bytes>) -> quorate_storage::Result<Vec<Slot>> {
    row.map_or(Ok(Vec::new()), |row| decode(&row))
}

fn let_go(slots: &mut Vec<Slot>, has_gone: impl Fn(&Holder) -> bool) {
    slots.retain_mut(|slot| slot.holder.take_if(|holder| has_gone(holder)).is_none() || slot.lasts());
}

/// Applies what has happened to the cluster since the slots were stored.
fn bring_up_to_date(slots: &mut Vec<Slot>, node: &TxnNode) {
    let_go(slots, |holder| !node.cluster.is_running(holder.run));
    for slot in slots.iter_mut().filter(|slot| slot.cluster != node.cluster.cluster_id()) {
        slot.state = SlotState::Invalidated;
    }
}

/// The slots as they are now. Needs version 2.
pub async fn list(engine: &Engine) -> Result<Vec<Slot>> {
    let session = engine.session(0);
    let transaction = session.begin(Isolation::ReadCommitted);
    let mut slots = decode_slots(transaction.statement(Access::default()).get(SLOTS, SLOTS_KEY).await?)?;
    bring_up_to_date(&mut slots, &engine.0);
    transaction.commit().await.map(|()| slots)
}

/// Changes the slots in a transaction of its own. `change` may be made twice.
async fn update<T>(node: &Arc<TxnNode>, change: impl Fn(&mut Vec<Slot>) -> T) -> Result<T> {
    for _ in 1..ATTEMPTS {
        match try_update(node, &change).await {
            Err(Error::LockSiteLost { .. } | Error::OutcomeUnknown) => {}
            outcome => return outcome,
        }
    }
    try_update(node, &change).await
}

async fn try_update<T>(node: &Arc<TxnNode>, change: &impl Fn(&mut Vec<Slot>) -> T) -> Result<T> {
    let transaction = Session::new(node.clone(), 0).begin(Isolation::ReadCommitted);
    let statement = transaction.statement(Access::default());
    let before = decode_slots(statement.lock(SLOTS, SLOTS_KEY, LockRequest::CLAIM).await?.row)?;
    let mut slots = before.clone();
    bring_up_to_date(&mut slots, node);
    let output = change(&mut slots);
    if slots != before {
        statement.put(SLOTS, SLOTS_KEY, encode(&slots, 0).into());
    }
    let [were, are] = [&before, &slots].map(|all| BTreeSet::from_iter(valid(all).map(|slot| slot.database)));
    let key = |database: &u32| [&[CAPTURE_KEY][..], &database.to_be_bytes()].concat();
    were.difference(&are).for_each(|database| statement.delete(Space::CATALOG, &key(database)));
    are.difference(&were).for_each(|database| statement.put(Space::CATALOG, &key(database), Bytes::new()));
    if !are.is_subset(&were) {
        // Each then turns back older statements in its later views too.
        for tablespace in node.tablespaces() {
            let lock = TableLock { tablespace, table: NO_TABLE, mode: TableMode::AccessShare };
            transaction.lock_table(lock, Wait::Block, CatalogVersion(u64::MAX)).await?;
        }
    }
    transaction.commit().await.map(|()| output)
}

/// Makes a slot, and the snapshot that has just the commits before it. The first slot of a database waits for all
/// transactions that are writing, except `own`. Needs version 2.
pub async fn create(
    engine: &Engine,
    slot: Slot,
    process: ProcessId,
    own: TxnId,
) -> Result<Result<(HeldSlot, SharedSnapshot), Obstacle>> {
    let node = &engine.0;
    node.refresh_tablespaces().await?;
    let confirmed = Position::after(node.close_stream(true).await?.at);
    let holder = Holder { run: node.cluster.run(), process, token: node.unique_id() };
    let slot = Slot {
        confirmed,
        holder: Some(holder),
        touched: node.wall_clock(),
        cluster: node.cluster.cluster_id(),
        ..slot
    };
    let mut held = HeldSlot { node: node.clone(), holder: Some(holder), slot };
    let add = |slots: &mut Vec<Slot>| {
        match slots.iter().find(|other| other.name == held.slot.name) {
            Some(other) if other.holder == Some(holder) => {}
            Some(_) => return Err(Obstacle::Exists),
            None if slots.len() >= MAX_SLOTS => return Err(Obstacle::TooMany),
            None => slots.push(held.slot.clone()),
        }
        Ok(slots.iter().any(|other| other.database == held.slot.database && other.state == SlotState::Ready))
    };
    match update(node, add).await? {
        Err(obstacle) => return Ok(Err(obstacle)),
        Ok(true) => {}
        Ok(false) => await_writers(node, own).await?,
    }
    let snapshot = node.close_stream(true).await?;
    let begin =
        |slot: &mut Slot| (slot.state, slot.confirmed) = (SlotState::Ready, Position::after(snapshot.at));
    let begun = held.change(begin).await?;
    Ok(begun.map(|()| (held, snapshot)))
}

async fn await_writers(node: &TxnNode, own: TxnId) -> Result<()> {
    let fence = node.renew_catalog_lease().await?;
    // A writer that parks meanwhile holds its locks under another id, which the second round finds.
    for only_parked in [false, true] {
        let request = StreamRequest::Writers { fence, only_parked };
        let waits = node.tablespaces().into_iter().map(|it| await_listed(node, it, request.clone(), own));
        try_join_all(waits).await?;
    }
    Ok(())
}

/// Waits for the end of the transactions that a lock site lists in answer to `request`.
async fn await_listed(
    node: &TxnNode,
    tablespace: TablespaceId,
    mut request: StreamRequest,
    own: TxnId,
) -> Result<()> {
    loop {
        let answer = node.ask_stream(tablespace, request).await?;
        let StreamAnswer::Transactions(mut writers) = answer else { return Err(unexpected(answer)) };
        writers.retain(|writer| *writer != own);
        if writers.is_empty() {
            return Ok(());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        request = StreamRequest::Running(writers);
    }
}

/// Becomes a slot's only reader, even if it has been invalidated. Needs version 2.
pub async fn acquire(engine: &Engine, name: &str, process: ProcessId) -> Result<Result<HeldSlot, Obstacle>> {
    let (node, deadline) = (&engine.0, Instant::now() + HANDOVER_WAIT);
    let holder = Holder { run: node.cluster.run(), process, token: node.unique_id() };
    // It exists first, so that a slot which is taken by a cancelled call is given back.
    let mut held = HeldSlot { node: node.clone(), holder: Some(holder), slot: Slot::new(name, 0, "", false) };
    let take = |slots: &mut Vec<Slot>| {
        let slot = slots.iter_mut().find(|slot| slot.name == name).ok_or(Obstacle::Missing)?;
        if let Some(other) = slot.holder.filter(|other| *other != holder) {
            return Err(Obstacle::InUse(other.process));
        }
        (slot.holder, slot.touched) = (Some(holder), node.wall_clock());
        Ok(slot.clone())
    };
    loop {
        match update(node, take).await? {
            Ok(slot) => {
                held.slot = slot;
                return Ok(Ok(held));
            }
            Err(Obstacle::InUse(_)) if Instant::now() < deadline => tokio::time::sleep(POLL_INTERVAL).await,
            Err(obstacle) => return Ok(Err(obstacle)),
        }
    }
}

/// Drops the slots of a database that is being dropped.
pub async fn drop_database(engine: &Engine, database: u32) -> Result<()> {
    if !list(engine).await?.iter().any(|slot| slot.database == database) {
        return Ok(());
    }
    update(&engine.0, |slots| slots.retain(|slot| slot.database != database)).await
}

/// The slot that is furthest behind, if a tablespace has commits after it.
pub async fn reader_of(engine: &Engine, tablespace: TablespaceId) -> Result<Option<String>> {
    let (node, slots) = (&engine.0, list(engine).await?);
    let Some(slot) = valid(&slots).min_by_key(|slot| slot.confirmed) else { return Ok(None) };
    let from = CommitKey { at: slot.confirmed.floor() + 1, journal: 0 };
    let through = node.close_stream(false).await?.at;
    match node.ask_stream(tablespace, StreamRequest::Commits { from, through }).await? {
        StreamAnswer::Rows { page, .. } => Ok((!page.is_empty()).then(|| slot.name.clone())),
        other => Err(unexpected(other)),
    }
}

/// Invalidates the slots that need commits before `doomed`, or have long been unused. Returns what the others need.
pub(crate) async fn expire(node: &Arc<TxnNode>, doomed: Timestamp) -> Result<Option<Timestamp>> {
    let unused_before = node.wall_clock().saturating_sub(node.options.slot_idle_limit.as_micros() as u64);
    let expire = |slots: &mut Vec<Slot>| {
        for slot in slots.iter_mut().filter(|slot| slot.state != SlotState::Invalidated) {
            if slot.confirmed.floor() + 1 < doomed || (slot.holder.is_none() && slot.touched < unused_before)
            {
                tracing::warn!(slot = %slot.name, "invalidating a replication slot that holds back too much");
                slot.state = SlotState::Invalidated;
            }
        }
        needed_after(slots)
    };
    update(node, expire).await
}

/// Dropping it gives the slot up in the background.
pub struct HeldSlot {
    node: Arc<TxnNode>,
    /// `None` once the slot has been given up.
    holder: Option<Holder>,
    slot: Slot,
}

impl HeldSlot {
    /// The slot as this holder last saw it.
    pub fn slot(&self) -> &Slot {
        &self.slot
    }

    /// Notes durably that the reader has every commit before a position, which must have been closed. Even if that is
    /// no news, it shows that the slot is still valid and still this holder's.
    pub async fn confirm(&mut self, position: Position) -> Result<Result<(), Obstacle>> {
        let now = self.node.wall_clock();
        let advance = |slot: &mut Slot| {
            if position > slot.confirmed || now > slot.touched + TOUCH_INTERVAL {
                (slot.confirmed, slot.touched) = (slot.confirmed.max(position), now);
            }
        };
        self.change(advance).await
    }

    async fn change(&mut self, change: impl Fn(&mut Slot)) -> Result<Result<(), Obstacle>> {
        let holder = self.holder;
        let change = |slots: &mut Vec<Slot>| {
            let slot = slots.iter_mut().find(|slot| slot.holder == holder).ok_or(Obstacle::Lost)?;
            if slot.state == SlotState::Invalidated {
                return Err(Obstacle::Invalidated);
            }
            change(slot);
            Ok(slot.clone())
        };
        let changed = update(&self.node, change).await?;
        Ok(changed.map(|slot| self.slot = slot))
    }

    /// Lets another read the slot, or drops it if it is temporary.
    pub async fn release(mut self) -> Result<()> {
        let holder = self.holder;
        update(&self.node, |slots| let_go(slots, |other| Some(*other) == holder)).await?;
        self.holder = None;
        Ok(())
    }

    pub async fn remove(mut self) -> Result<()> {
        let holder = self.holder;
        update(&self.node, |slots| slots.retain(|slot| slot.holder != holder)).await?;
        self.holder = None;
        Ok(())
    }
}

impl Drop for HeldSlot {
    fn drop(&mut self) {
        let (node, Some(holder)) = (self.node.clone(), self.holder) else { return };
        self.node.spawn(async move {
            while update(&node, move |slots: &mut Vec<Slot>| let_go(slots, |other| *other == holder))
                .await
                .is_err()
            {
                tokio::time::sleep(RETRY_AFTER).await;
            }
        });
    }
}
