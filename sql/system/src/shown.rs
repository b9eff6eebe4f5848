//! What a node's sessions show to those of other nodes: exported snapshots, and how far replication has come.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use quorate_catalog::Oid;
use quorate_context::{SessionState, SqlNode};
use quorate_latch::Mutex;
use quorate_txn::stream::Position;
use quorate_txn::{ProcessId, SharedSnapshot};
use quorate_values::datetime::Timestamp;
use serde::{Deserialize, Serialize};

/// Nodes exchange these: only ever append a variant.
#[derive(Clone, Serialize, Deserialize)]
pub enum Item {
    Snapshot { snapshot: SharedSnapshot, database: Oid },
    Sender(Progress),
}

/// A replication connection's part of `pg_stat_replication`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Progress {
    pub has_caught_up: bool,
    pub sent: Position,
    pub written: Position,
    pub flushed: Position,
    pub applied: Position,
    pub reply_time: Option<Timestamp>,
}

/// The session that shows an item, and a number that its node gave.
pub type Key = (ProcessId, u32);

#[derive(Default)]
struct Board {
    items: Mutex<BTreeMap<Key, Item>>,
    last_number: AtomicU32,
}

/// Keeps an item on show until it is dropped.
pub struct Shown {
    node: Arc<SqlNode>,
    pub key: Key,
}

impl Shown {
    pub fn new(session: &SessionState, item: Item) -> Self {
        let number = session.node.parts.get::<Board>().last_number.fetch_add(1, Relaxed);
        let shown = Self { node: session.node.clone(), key: (session.backend.process, number) };
        shown.replace(item);
        shown
    }

    pub fn replace(&self, item: Item) {
        self.node.parts.get::<Board>().items.lock().insert(self.key, item);
    }
}

impl Drop for Shown {
    fn drop(&mut self) {
        self.node.parts.get::<Board>().items.lock().remove(&self.key);
    }
}

pub(crate) fn find(node: &SqlNode, key: Key) -> Option<Item> {
    node.parts.get::<Board>().items.lock().get(&key).cloned()
}

pub(crate) fn senders(node: &SqlNode) -> Vec<(ProcessId, Progress)> {
    let items = node.parts.get::<Board>().items.lock();
    let senders = items.iter().filter_map(|((process, _), item)| match item {
        Item::Sender(progress) => Some((*process, *progress)),
        Item::Snapshot { .. } => None,
    });
    senders.collect()
}
