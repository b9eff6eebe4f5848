//! Sessions, and the slots they occupy.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use quorate_latch::Mutex;

use super::advisory::SessionLocks;
use super::transaction::Core;
use crate::ids::SlotId;
use crate::node::TxnNode;
use crate::{Isolation, ProcessId, Timestamp, Transaction, TxnId};

const NO_SNAPSHOT: Timestamp = Timestamp::MAX;

pub(super) struct Slot {
    id: SlotId,
    last_sequence: AtomicU64,
    transaction: Mutex<Weak<Core>>,
    oldest_snapshot: AtomicU64,
    /// Counts the times the slot went from having no snapshot to having one.
    generation: AtomicU64,
    /// The value of `generation` when the node last looked.
    seen_generation: AtomicU64,
}

impl Slot {
    pub fn publish_snapshot(&self, oldest: Option<Timestamp>) {
        if oldest.is_some() && self.oldest_snapshot.load(Relaxed) == NO_SNAPSHOT {
            self.generation.store(self.generation.load(Relaxed) + 1, Relaxed);
        }
        self.oldest_snapshot.store(oldest.unwrap_or(NO_SNAPSHOT), Relaxed);
    }
}

/// The slots in which sessions publish their snapshots. There are as many as the node has ever had sessions at
/// once.
#[derive(Default)]
pub(crate) struct Slots {
    all: Mutex<Vec<Arc<Slot>>>,
    free: Mutex<Vec<Arc<Slot>>>,
}

impl Slots {
    fn take(&self, node: &TxnNode) -> Arc<Slot> {
        if let Some(slot) = self.free.lock().pop() {
            return slot;
        }
        let mut all = self.all.lock();
        let slot = Arc::new(Slot {
            id: SlotId { run: node.cluster.run(), number: all.len() as u32 },
            last_sequence: AtomicU64::new(0),
            transaction: Mutex::default(),
            oldest_snapshot: AtomicU64::new(NO_SNAPSHOT),
            generation: AtomicU64::new(0),
            seen_generation: AtomicU64::new(0),
        });
        all.push(slot.clone());
        slot
    }

    /// The latest transaction of each slot, unless it has been dropped.
    pub(super) fn transactions(&self) -> Vec<Arc<Core>> {
        self.all.lock().iter().filter_map(|slot| slot.transaction.lock().upgrade()).collect()
    }

    /// The oldest snapshot among slots that have had one ever since the previous call. The
    /// retention period protects the others.
    pub fn oldest_lasting_snapshot(&self) -> Option<Timestamp> {
        let lasts = |slot: &&Arc<Slot>| {
            let generation = slot.generation.load(Relaxed);
            slot.seen_generation.swap(generation, Relaxed) == generation
        };
        let oldest =
            self.all.lock().iter().filter(lasts).map(|slot| slot.oldest_snapshot.load(Relaxed)).min();
        oldest.filter(|oldest| *oldest != NO_SNAPSHOT)
    }
}

/// One client's slot. Dropping it frees its advisory locks.
pub struct Session(pub(super) Arc<SessionState>);

pub(super) struct SessionState {
    pub node: Arc<TxnNode>,
    pub slot: Arc<Slot>,
    pub process: ProcessId,
    /// The lock timeout, or zero for none.
    lock_timeout_microseconds: AtomicU64,
    pub locks: Mutex<Option<SessionLocks>>,
}

impl Session {
    pub(crate) fn new(node: Arc<TxnNode>, process: ProcessId) -> Session {
        let slot = node.slots.take(&node);
        let lock_timeout_microseconds = AtomicU64::new(0);
        Session(Arc::new(SessionState {
            node,
            slot,
            process,
            lock_timeout_microseconds,
            locks: Mutex::new(None),
        }))
    }

    /// Starts a transaction, without any message. The previous one must have ended.
    pub fn begin(&self, isolation: Isolation) -> Transaction {
        let slot = &self.0.slot;
        let id = TxnId { slot: slot.id, sequence: slot.last_sequence.fetch_add(1, Relaxed) + 1 };
        let transaction = Transaction::new(self.0.clone(), id, isolation);
        *slot.transaction.lock() = Arc::downgrade(&transaction.0);
        transaction
    }

    /// Frees the session's advisory locks, in the background. It must have no transaction.
    pub fn unlock_all_advisory(&self) {
        let locks = self.0.locks.lock().take();
        drop(locks);
    }

    /// Bounds every later lock wait.
    pub fn set_lock_timeout(&self, timeout: Option<Duration>) {
        let microseconds =
            timeout.map_or(0, |timeout| u64::try_from(timeout.as_micros()).unwrap_or(u64::MAX).max(1));
        self.0.lock_timeout_microseconds.store(microseconds, Relaxed);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.unlock_all_advisory();
    }
}

impl SessionState {
    pub fn lock_timeout(&self) -> Option<Duration> {
        Some(Duration::from_micros(self.lock_timeout_microseconds.load(Relaxed)))
            .filter(|timeout| !timeout.is_zero())
    }
}

impl Drop for SessionState {
    fn drop(&mut self) {
        self.node.slots.free.lock().push(self.slot.clone());
    }
}
