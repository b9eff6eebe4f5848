//! One copy of one tablespace on this node: its log, its store, and the promises it has made.

mod degraded;
mod flusher;
mod follower;
mod scrub;
mod set;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use quorate_latch::Mutex;
use quorate_storage::{
    Disk, Error, Log, LogOptions, Position, Record, Result, SmallFile, Store, StoreOptions,
};
use tokio::sync::{Notify, mpsc, watch};

pub(crate) use follower::{ChunkAnswer, Event};
pub(crate) use set::LocalCopies;

use crate::config::{Generation, Holder, NodeId, TablespaceId, ViewId};
use crate::counters::count;
use crate::node::LocalMember;
use crate::options::PlantedFault;
use crate::service::Service;
use crate::site::Leadership;
use crate::surveillance::CopyReport;
use crate::transport::message::{Ack, Message, Mismatch, Subject};

/// How long a copy, after hearing from its lock site, keeps a new view from beginning.
pub(crate) const LEASE: Duration = Duration::from_millis(500);
/// The view below which the copy refuses all others. Its absence marks a folder as empty.
const PROMISE: SmallFile = SmallFile { name: "promise", version: 1 };
/// How much is applied before other tasks get a turn.
const APPLY_BYTES: usize = 256 << 10;

pub(crate) struct LocalCopy {
    pub node: Arc<LocalMember>,
    pub service: Arc<dyn Service>,
    pub tablespace: TablespaceId,
    pub generation: Generation,
    disk: Arc<dyn Disk>,
    pub log: Log,
    pub store: Arc<Store>,
    /// This copy's log is known to be durable in the cluster through this index.
    pub durable: AtomicU64,
    /// No copy needs the log through this index.
    pub everywhere: AtomicU64,
    /// The snapshots being sent from here, for which the log must be kept whatever its size.
    pub copiers: AtomicU64,
    /// How much log is kept beyond the retention, for copies that are catching up after a snapshot.
    pub backlog_bytes: AtomicU64,
    /// The memory that may fill before a flush begins.
    flush_bytes: AtomicU64,
    copied_bytes: Mutex<Option<u64>>,
    role: Mutex<Role>,
    /// The log is due to be synced and shipped through this index. Later records wait for their group commit.
    pub released: AtomicU64,
    syncing: AtomicBool,
    pub flush_wanted: Notify,
    events: mpsc::Sender<Event>,
    condition: watch::Sender<Condition>,
    degradation: degraded::Degradation,
}

enum Role {
    Idle,
    Following(Following),
    Leading(Arc<Leadership>),
}

#[derive(Clone, Copy)]
struct Following {
    lock_site: NodeId,
    view: ViewId,
    /// This log equals the lock site's through this index.
    matched: u64,
    asked_at: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Sound,
    Damaged,
    Closed,
}

/// A copy's files, opened and made to agree with each other.
struct Files {
    disk: Arc<dyn Disk>,
    log: Log,
    store: Store,
    promised: ViewId,
    /// Damage to records that were flushed already, and have been left out of the log.
    mended: Option<Error>,
}

impl Files {
    fn open(
        disk: Arc<dyn Disk>,
        holder: Holder,
        is_alone: bool,
        log: LogOptions,
        store: StoreOptions,
    ) -> Result<Self> {
        let promised = PROMISE.read(&*disk)?;
        if promised.is_none() && holder.promoted {
            return Err(Error::Corrupt("the copy's files are missing".into()));
        }
        let store = Store::open(disk.clone(), store)?;
        let flushed = store.flushed();
        let (log, mended) = match Log::open(disk.clone(), log) {
            // With other copies the log might predate a snapshot, and the copy can be rebuilt anyway.
            Err(damage @ Error::Corrupt(_)) if is_alone => {
                Log::keep_after(&*disk, flushed)?;
                (Log::open(disk.clone(), log)?, Some(damage))
            }
            opened => (opened?, None),
        };
        if log.base().index > flushed.index {
            return Err(Error::Corrupt("the log begins after the stored rows end".into()));
        }
        // A crash came between installing a snapshot and emptying the log that it replaced.
        if log.view_at(flushed.index) != Some(flushed.view) {
            log.reset(flushed)?;
        }
        Ok(Self { disk, log, store, promised: promised.unwrap_or(0), mended })
    }
}

/// The last position at or before `limit.index` whose view is at most `limit.view`, or the log's base.
/// If two logs disagree at `limit`, nothing later than this can be common to both.
pub(crate) fn last_within(log: &Log, limit: Position) -> Position {
    let mut found = log.base();
    let mut highest = limit.index.min(log.end().index);
    while found.index < highest {
        let index = (found.index + highest).div_ceil(2);
        match log.view_at(index) {
            Some(view) if view <= limit.view => found = Position { view, index },
            _ => highest = index - 1,
        }
    }
    found
}

impl LocalCopy {
    pub fn leadership(&self) -> Option<Arc<Leadership>> {
        match &*self.role.lock() {
            Role::Leading(leadership) => Some(leadership.clone()),
            _ => None,
        }
    }

    /// Changes the copy's role. Once this returns, the previous role neither appends nor serves reads.
    fn take_role(&self, role: Role) {
        let previous = std::mem::replace(&mut *self.role.lock(), role);
        if let Role::Leading(leadership) = previous {
            leadership.end();
        }
    }

    pub fn apply(&self, Record { position, payload }: &Record) -> Result<()> {
        if payload.is_empty() {
            // The record that opens a view.
            self.store.apply(*position, |_| ());
        } else {
            self.service.apply(&self.store, *position, payload)?;
        }
        if self.store.memory_bytes() as u64 >= self.flush_bytes.load(Relaxed) {
            self.flush_wanted.notify_one();
        }
        Ok(())
    }

    /// Applies one batch of the records through `index`, and returns whether any remain.
    fn apply_towards(&self, index: u64) -> Result<bool> {
        let applied = self.store.applied().index;
        if applied < index {
            let records = self.log.read(applied + 1, APPLY_BYTES)?;
            records.iter().take((index - applied) as usize).try_for_each(|record| self.apply(record))?;
        }
        Ok(self.store.applied().index < index)
    }

    /// Whether a second layer has filled while the first is still being flushed.
    pub fn is_memory_full(&self) -> bool {
        self.store.memory_bytes() as u64 >= 2 * self.flush_bytes.load(Relaxed)
    }

    /// Starts syncing unless that is under way. Whatever is appended during one sync shares the next.
    pub fn sync_soon(self: &Arc<Self>) {
        if self.release_log() {
            let copy = self.clone();
            self.node.options.host.run_blocking(Box::new(move || copy.sync_released()));
        }
    }

    /// Marks all that is appended as due. Returns whether the caller must start the syncing.
    pub fn release_log(&self) -> bool {
        self.released.fetch_max(self.log.end().index, SeqCst);
        if self.skips_syncs() {
            self.vouch();
        }
        !self.syncing.swap(true, SeqCst)
    }

    /// Blocks until nothing that is due is unsynced.
    pub fn sync_released(self: &Arc<Self>) {
        loop {
            match self.log.sync() {
                Ok(_) => {}
                Err(Error::Full) => return self.sync_when_there_is_room(),
                Err(error) => return self.fail(&error),
            }
            count(&self.node.counters.log_syncs);
            self.vouch();
            self.syncing.store(false, SeqCst);
            let due = self.released.load(SeqCst).min(self.log.end().index);
            if self.log.synced() >= due || self.syncing.swap(true, SeqCst) {
                return;
            }
        }
    }

    fn skips_syncs(&self) -> bool {
        self.node.options.tuning.planted_fault == Some(PlantedFault::SkipSync)
    }

    /// The index that this copy counts for in a quorum.
    pub fn synced(&self) -> u64 {
        if self.skips_syncs() { self.log.end().index } else { self.log.synced() }
    }

    /// Tells the lock site, here or elsewhere, how far this log is synced.
    fn vouch(&self) {
        match self.leadership() {
            Some(leadership) => leadership.advance(),
            None => self.acknowledge(None),
        }
    }

    fn acknowledge(&self, mismatch: Option<Mismatch>) {
        // Reading `synced` under the lock keeps a later view's records from counting for this one.
        let (following, synced) = match &*self.role.lock() {
            Role::Following(following) => (*following, following.matched.min(self.synced())),
            _ => return,
        };
        let subject =
            Subject { tablespace: self.tablespace, generation: self.generation, view: following.view };
        let ack = Ack { subject, asked_at: following.asked_at, synced, mismatch };
        self.node.transport.send(following.lock_site, &Message::Ack(ack));
    }

    /// Damage that leaves it unable to go on sets this copy aside, to be rebuilt from a good one. Any other failure stops the node.
    pub fn fail(&self, error: &Error) {
        if self.shut(Condition::Damaged) {
            set::report_failure(&self.node, self.tablespace, error);
        }
    }

    /// Returns whether the copy was sound until now.
    fn shut(&self, condition: Condition) -> bool {
        let was_sound = self.condition.send_replace(condition) == Condition::Sound;
        if let Some(leadership) = self.leadership() {
            leadership.abandon();
        }
        *self.role.lock() = Role::Idle;
        was_sound
    }

    /// Runs one of the copy's tasks for as long as the copy is sound.
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = Result<()>> + Send + 'static) {
        let (copy, mut condition) = (self.clone(), self.condition.subscribe());
        self.node.spawn(async move {
            tokio::select! {
                biased;
                _ = condition.wait_for(|condition| *condition != Condition::Sound) => {}
                outcome = task => outcome.unwrap_or_else(|error| copy.fail(&error)),
            }
        });
    }

    fn report(&self) -> CopyReport {
        CopyReport {
            generation: self.generation,
            damaged: *self.condition.borrow() != Condition::Sound,
            end: if self.node.options.tuning.report_log_ends { self.log.end() } else { Position::default() },
            copied_bytes: *self.copied_bytes.lock(),
        }
    }

    /// Reads the store if it holds the durable log through `index`. Records that a deposed lock site applied are
    /// discarded before the durable index passes them.
    pub fn read_through<T>(&self, index: u64, read: impl FnOnce(&Store) -> T) -> Option<T> {
        let has_log = self.is_sound() && !self.is_impaired() && self.durable_index() >= index;
        if has_log { self.store.while_applied(index, || read(&self.store)) } else { None }
    }

    pub fn durable_index(&self) -> u64 {
        self.durable.load(Acquire)
    }
}
