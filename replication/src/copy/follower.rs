//! A copy's side of the protocol: it is sealed, follows a log, takes a snapshot, or begins to lead.
//!
//! One task handles these in order, so a promise made to one view holds for every later message.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use bytes::Bytes;
use quorate_storage::{Error, Import, Position, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use super::{Following, LEASE, LocalCopy, PROMISE, Role, last_within};
use crate::config::{NodeId, ViewId};
use crate::counters::count;
use crate::site::{Leadership, Seal};
use crate::surveillance::TICK;
use crate::transport::Caller;
use crate::transport::message::{Append, Mismatch, SnapshotChunk};

pub(crate) enum Event {
    Append(NodeId, Append),
    Seal(Caller, ViewId),
    Chunk(Caller, SnapshotChunk),
    /// This node's own attempt at a view seals this copy, and later asks it to lead.
    SealOwn(ViewId, oneshot::Sender<Seal>),
    Lead(ViewId, oneshot::Sender<Arc<Leadership>>),
    /// The file that holds the promise is damaged.
    PromiseAgain(oneshot::Sender<()>),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum ChunkAnswer {
    Taken,
    /// The earlier chunks are gone, because the copy has restarted.
    BeginAgain,
    Installed,
}

pub(super) struct Follower {
    copy: Arc<LocalCopy>,
    promised: ViewId,
    lease_end: Instant,
    arriving: Option<ArrivingSnapshot>,
    first_chunk: Bytes,
}

struct ArrivingSnapshot {
    position: Position,
    chunks: u64,
    import: Import,
}

impl LocalCopy {
    /// Queues an event that carries a reply channel. `None` if a later view has come first.
    pub async fn ask<T>(&self, event: impl FnOnce(oneshot::Sender<T>) -> Event) -> Option<T> {
        let (sender, receiver) = oneshot::channel();
        self.events.send(event(sender)).await.ok()?;
        receiver.await.ok()
    }
}

impl Follower {
    /// Leases are not stored, so a copy that starts assumes that it has just granted a full one.
    pub fn new(copy: Arc<LocalCopy>, promised: ViewId) -> Self {
        Self { copy, promised, lease_end: Instant::now() + LEASE, arriving: None, first_chunk: Bytes::new() }
    }

    pub async fn run(mut self, mut events: mpsc::Receiver<Event>) -> Result<()> {
        let mut behind = false;
        loop {
            let blocked = self.copy.is_memory_full();
            tokio::select! {
                biased;
                Some(event) = events.recv() => self.handle(event).await?,
                () = yield_now(), if behind && !blocked => {}
                () = async { sleep(TICK / 10).await }, if behind => {}
                else => return Ok(()),
            }
            // A lock site applies as it appends; any other copy applies only what is durable.
            behind = self.copy.leadership().is_none()
                && (self.copy.is_memory_full() || self.copy.apply_towards(self.copy.durable_index())?);
        }
    }

    async fn handle(&mut self, event: Event) -> Result<()> {
        let view = match &event {
            Event::Append(_, Append { subject, .. }) | Event::Chunk(_, SnapshotChunk { subject, .. }) => {
                subject.view
            }
            Event::Seal(_, view) | Event::SealOwn(view, _) | Event::Lead(view, _) => *view,
            Event::PromiseAgain(_) => self.promised,
        };
        if view < self.promised {
            return Ok(());
        }
        if view > self.promised {
            self.promise(view).await?;
        }
        let node = self.copy.node.clone();
        match event {
            Event::Append(lock_site, append) => self.append(lock_site, append).await?,
            Event::Seal(caller, _) => node.transport.answer(caller, &self.seal()),
            Event::Chunk(caller, chunk) => node.transport.answer(caller, &self.take_chunk(chunk).await?),
            Event::SealOwn(_, reply) => drop(reply.send(self.seal())),
            Event::Lead(_, reply) => drop(reply.send(self.lead(view).await?)),
            Event::PromiseAgain(reply) => _ = reply.send(self.write_promise(view).await?),
        }
        Ok(())
    }

    async fn promise(&mut self, view: ViewId) -> Result<()> {
        self.copy.take_role(Role::Idle);
        self.abandon_snapshot();
        self.write_promise(view).await?;
        self.promised = view;
        Ok(())
    }

    async fn write_promise(&mut self, view: ViewId) -> Result<()> {
        let disk = self.copy.disk.clone();
        self.copy.node.retry_while_full(move || PROMISE.write(&*disk, &view)).await
    }

    fn seal(&self) -> Seal {
        Seal {
            end: self.copy.log.end(),
            lease_left: self.lease_end.saturating_duration_since(Instant::now()),
        }
    }

    async fn append(&mut self, lock_site: NodeId, append: Append) -> Result<()> {
        let copy = self.copy.clone();
        let Append { subject, previous, durable, everywhere, asked_at, rewinds, .. } = append;
        self.lease_end = Instant::now() + LEASE;
        let connects = self.has(previous);
        let end = previous.index + append.records.len() as u64;
        let mut appended = false;
        for record in append.into_records().take_while(|_| connects) {
            if appended || !self.has(record.position) {
                if record.position.index <= copy.log.end().index {
                    self.truncate_after(record.position.index - 1).await?;
                }
                copy.log.append(record.position.view, record.payload);
                appended = true;
            }
        }
        let mut following =
            Following { lock_site, view: subject.view, matched: if connects { end } else { 0 }, asked_at };
        {
            let mut role = copy.role.lock();
            if let Role::Following(before) = &*role {
                (following.matched, following.asked_at) =
                    (following.matched.max(before.matched), asked_at.max(before.asked_at));
            }
            *role = Role::Following(following);
        }
        copy.durable.fetch_max(durable.min(following.matched), AcqRel);
        copy.everywhere.store(everywhere, Relaxed);
        if appended {
            copy.sync_soon();
        } else {
            let earlier = Position { index: previous.index.saturating_sub(1), ..previous };
            copy.acknowledge(
                (!connects).then(|| Mismatch { rewinds, candidate: last_within(&copy.log, earlier) }),
            );
        }
        Ok(())
    }

    /// Trimmed records were durable, so every later lock site has the same ones.
    fn has(&self, position: Position) -> bool {
        self.copy.log.view_at(position.index) == Some(position.view)
            || position.index < self.copy.log.base().index
    }

    /// Removes records that a deposed lock site wrote and no write quorum took.
    async fn truncate_after(&self, index: u64) -> Result<()> {
        let copy = self.copy.clone();
        assert!(index >= copy.durable_index(), "a lock site contradicts a durable record");
        let truncate = move || {
            // In this order the flusher never takes the removed records for durable ones.
            if copy.store.applied().index > index {
                copy.store.discard_unflushed();
            }
            copy.log.truncate_after(index)
        };
        self.copy.node.blocking(truncate).await
    }

    async fn take_chunk(&mut self, chunk: SnapshotChunk) -> Result<ChunkAnswer> {
        if self.has(chunk.position) {
            self.abandon_snapshot();
            return Ok(ChunkAnswer::Installed);
        }
        // Collection changes a store's entries and not its position, so two snapshots may share one.
        if chunk.number == 0 && std::mem::replace(&mut self.first_chunk, chunk.data.clone()) != chunk.data {
            self.arriving = None;
        }
        let position = chunk.position;
        let import = match self.arriving.take().filter(|arriving| arriving.position == chunk.position) {
            Some(arriving) if chunk.number < arriving.chunks => {
                self.arriving = Some(arriving);
                return Ok(ChunkAnswer::Taken);
            }
            Some(arriving) if chunk.number == arriving.chunks => Some(arriving.import),
            _ if chunk.number == 0 => None,
            _ => return Ok(ChunkAnswer::BeginAgain),
        };
        let copy = self.copy.clone();
        let write = move || -> Result<_> {
            let before = if import.is_some() { copy.copied_bytes.lock().unwrap_or(0) } else { 0 };
            let mut import = import.map_or_else(|| Import::begin(&copy.store), Ok)?;
            import.write(&chunk.data)?;
            *copy.copied_bytes.lock() = (!chunk.last).then_some(before + chunk.data.len() as u64);
            if !chunk.last {
                return Ok(Some(ArrivingSnapshot {
                    position: chunk.position,
                    chunks: chunk.number + 1,
                    import,
                }));
            }
            import.finish(&copy.store).map(|_| None)
        };
        match self.copy.node.blocking(write).await {
            Ok(Some(arriving)) => self.arriving = Some(arriving),
            Ok(None) => return self.follow_snapshot(position).await,
            // Only the new file is concerned, and that is gone.
            Err(Error::Full | Error::Corrupt(_)) => self.abandon_snapshot(),
            Err(error) => return Err(error),
        }
        Ok(if self.arriving.is_some() { ChunkAnswer::Taken } else { ChunkAnswer::BeginAgain })
    }

    /// Makes the log begin where the installed snapshot ends.
    async fn follow_snapshot(&mut self, position: Position) -> Result<ChunkAnswer> {
        self.abandon_snapshot();
        let copy = self.copy.clone();
        self.copy.node.retry_while_full(move || copy.log.reset(position)).await?;
        self.copy.durable.fetch_max(position.index, AcqRel);
        count(&self.copy.node.counters.snapshots_installed);
        Ok(ChunkAnswer::Installed)
    }

    fn abandon_snapshot(&mut self) {
        (self.arriving, self.first_chunk) = (None, Bytes::new());
        *self.copy.copied_bytes.lock() = None;
    }

    /// Applies the whole log, and ends it with the record that opens the view.
    async fn lead(&mut self, view: ViewId) -> Result<Arc<Leadership>> {
        let copy = &self.copy;
        let opening = copy.log.append(view, Bytes::new());
        copy.sync_soon();
        while copy.apply_towards(opening.index)? {
            yield_now().await;
            // Only what is known to be durable can be flushed to make room.
            while copy.is_memory_full()
                && copy.flush_failure().is_none()
                && copy.store.applied().index <= copy.durable_index()
            {
                sleep(TICK / 10).await;
            }
        }
        let leadership = Arc::new(Leadership::new(copy.clone(), opening));
        copy.take_role(Role::Leading(leadership.clone()));
        Ok(leadership)
    }
}
