//! What all the sessions of one node share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;
use quorate_txn::{Engine, ProcessId};
use quorate_values::{Result, bail};

use super::{Activity, Backend, Signal};
use crate::schema::SchemaCache;
use crate::session::password::random_bytes;

/// A process id is the node's run followed by six digits, so it is unique unless another node is
/// restarted a multiple of [`RUNS`] times while this one stays up.
const PROCESSES_PER_RUN: u32 = 1_000_000;
const RUNS: u32 = 2000;

pub struct Node {
    pub engine: Engine,
    pub schema: Arc<SchemaCache>,
    pub max_connections: usize,
    name: String,
    run: u32,
    backends: Mutex<Backends>,
}

#[derive(Default)]
struct Backends {
    open: BTreeMap<ProcessId, Arc<Backend>>,
    opened: u32,
    draining: bool,
}

impl Node {
    pub fn new(engine: Engine, name: String, run: u32, max_connections: usize) -> Arc<Self> {
        let schema = SchemaCache::new(engine.clone());
        let max_connections = max_connections.min(PROCESSES_PER_RUN as usize / 2);
        Arc::new(Self { engine, schema, max_connections, name, run, backends: Mutex::default() })
    }

    /// Admits a session, and fills in the node, process and session of its `activity`.
    pub(crate) fn register(&self, mut activity: Activity, task: Waker) -> Result<Arc<Backend>> {
        let secret = i32::from_ne_bytes(random_bytes());
        let mut backends = self.backends.lock();
        if backends.draining {
            bail!(CANNOT_CONNECT_NOW, "the database system is shutting down");
        } else if backends.open.len() >= self.max_connections {
            bail!(TOO_MANY_CONNECTIONS, "sorry, too many clients already");
        }
        activity.process = loop {
            backends.opened = backends.opened.wrapping_add(1);
            let process = self.run % RUNS * PROCESSES_PER_RUN + backends.opened % PROCESSES_PER_RUN;
            if process != 0 && !backends.open.contains_key(&(process as ProcessId)) {
                break process as ProcessId;
            }
        };
        activity.session = u64::from(self.run) << 32 | u64::from(backends.opened);
        activity.node = self.name.clone();
        let backend = Arc::new(Backend::new(activity, secret, task));
        backends.open.insert(backend.process, backend.clone());
        Ok(backend)
    }

    pub(crate) fn unregister(&self, process: ProcessId) {
        self.backends.lock().open.remove(&process);
    }

    pub fn backend(&self, process: ProcessId) -> Option<Arc<Backend>> {
        self.backends.lock().open.get(&process).cloned()
    }

    pub fn backends(&self) -> Vec<Arc<Backend>> {
        self.backends.lock().open.values().cloned().collect()
    }

    pub fn session_count(&self) -> usize {
        self.backends.lock().open.len()
    }

    /// Admits no more sessions, and sends `signal` to those that are open.
    pub fn close(&self, signal: Signal) {
        self.backends.lock().draining = true;
        self.backends().iter().for_each(|backend| backend.signal(signal));
    }
}
