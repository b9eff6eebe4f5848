//! What all the sessions of one node share.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use quorate_catalog::Catalog;
use quorate_latch::Mutex;
use quorate_replication::{Cluster, NodeId};
use quorate_txn::{Engine, ProcessId};
use quorate_values::datetime::Timestamp;
use quorate_values::{Result, bail};

use super::listeners::Listeners;
use super::{Activity, Backend, Resolver, SharedParts, Signal};
use crate::password::random_bytes;
use crate::schema::SchemaCache;

/// A process id is the node's run followed by six digits, so it is unique unless another node is
/// restarted a multiple of [`RUNS`] times while this one stays up.
const PROCESSES_PER_RUN: u32 = 1_000_000;
const RUNS: u32 = 2000;
const LOGIN_CATALOG_TIMEOUT: Duration = Duration::from_secs(1);

pub struct SqlNode {
    pub cluster: Arc<Cluster>,
    pub engine: Engine,
    pub schema: Arc<SchemaCache>,
    pub parts: SharedParts,
    pub(super) resolver: &'static dyn Resolver,
    pub max_connections: usize,
    pub started: Timestamp,
    /// The settings that describe how this node was started, such as `port`.
    pub facts: OnceLock<Vec<(&'static str, String)>>,
    pub listeners: Listeners,
    backends: Mutex<Backends>,
}

pub struct LoginCatalog {
    pub catalog: Arc<Catalog>,
    pub is_current: bool,
}

#[derive(Default)]
struct Backends {
    open: BTreeMap<ProcessId, Arc<Backend>>,
    opened: u32,
    stopping: bool,
    draining: bool,
}

impl SqlNode {
    pub fn new(
        cluster: Arc<Cluster>,
        engine: Engine,
        max_connections: usize,
        resolver: &'static dyn Resolver,
    ) -> Arc<Self> {
        Arc::new(Self {
            schema: SchemaCache::new(engine.clone()),
            cluster,
            engine,
            max_connections: max_connections.min(PROCESSES_PER_RUN as usize / 2),
            started: Timestamp::now(),
            facts: OnceLock::new(),
            parts: SharedParts::default(),
            resolver,
            listeners: Listeners::default(),
            backends: Mutex::default(),
        })
    }

    /// The time by the clock that also stamps this node's commits.
    #[inline]
    pub fn now(&self) -> Timestamp {
        Timestamp::from_unix_micros(self.cluster.wall_clock().as_micros() as i64)
    }

    /// The catalog to authenticate against: the current one if it can be had soon, else the last
    /// known, so that operators can log in to look at a cluster that has lost its quorum.
    pub async fn login_catalog(&self) -> LoginCatalog {
        match tokio::time::timeout(LOGIN_CATALOG_TIMEOUT, self.schema.current()).await {
            Ok(Ok(current)) => LoginCatalog { catalog: current.catalog, is_current: true },
            _ => LoginCatalog { catalog: self.schema.last_known().catalog, is_current: false },
        }
    }

    /// The node whose sessions have process ids like this one.
    pub fn owner(&self, process: ProcessId) -> Option<NodeId> {
        let (config, run) = (self.cluster.config(), u32::try_from(process).ok()? / PROCESSES_PER_RUN);
        let mut members = config.members.iter();
        members.find(|(_, member)| !member.retired && member.run.0 % RUNS == run).map(|(id, _)| *id)
    }

    /// Admits a session, and fills in the node and process of its `activity`.
    pub fn register(&self, mut activity: Activity, task: Waker) -> Result<Arc<Backend>> {
        let (secret, run) = (i32::from_ne_bytes(random_bytes()), self.cluster.run().0);
        let mut backends = self.backends.lock();
        if backends.draining {
            bail!(CANNOT_CONNECT_NOW, "the database system is shutting down");
        } else if backends.open.len() >= self.max_connections {
            bail!(TOO_MANY_CONNECTIONS, "sorry, too many clients already");
        }
        activity.process = loop {
            backends.opened = backends.opened.wrapping_add(1);
            let process = run % RUNS * PROCESSES_PER_RUN + backends.opened % PROCESSES_PER_RUN;
            if process != 0 && !backends.open.contains_key(&(process as ProcessId)) {
                break process as ProcessId;
            }
        };
        activity.node = self.cluster.name().to_owned();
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

    /// Says that the node is about to close. It still admits sessions.
    pub fn announce_stop(&self) {
        self.backends.lock().stopping = true;
    }

    pub fn is_stopping(&self) -> bool {
        self.backends.lock().stopping
    }

    /// Admits no more sessions, and sends `signal` to those that are open.
    pub fn close(&self, signal: Signal) {
        self.backends.lock().draining = true;
        self.backends().iter().for_each(|backend| backend.signal(signal));
    }
}
