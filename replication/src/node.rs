//! What every task of one node shares.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use quorate_latch::Mutex;
use tokio::sync::watch;

use crate::config::{Change, Config, NodeId, RunId, Tablespace, TablespaceId};
use crate::consensus::Consensus;
use crate::controller::Survey;
use crate::error::Error;
use crate::findings::Finding;
use crate::fullness::Fullness;
use crate::identity::Identity;
use crate::options::ClusterOptions;
use crate::surveillance::Sightings;
use crate::transport::Transport;
use crate::watchdog::Watchdog;

/// How long a change to the configuration is tried before giving up on Raft's quorum.
pub(crate) const QUORUM_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct LocalMember {
    pub id: NodeId,
    pub options: ClusterOptions,
    pub transport: Arc<Transport>,
    pub config: watch::Sender<Arc<Config>>,
    /// Signals that a node went up or down, restarted, or began to stop.
    pub news: watch::Sender<()>,
    pub address: OnceLock<String>,
    pub consensus: OnceLock<Consensus>,
    /// Set once this run is registered, which also proves that `config` is not from an earlier run.
    pub run: OnceLock<RunId>,
    pub stopping: AtomicBool,
    pub counters: Counters,
    pub fullness: Arc<Fullness>,
    pub watchdog: Arc<Watchdog>,
    pub findings: Mutex<VecDeque<Finding>>,
    /// Set once this run has saved it for the last time.
    pub identity: OnceLock<Identity>,
    halt: watch::Sender<Option<Error>>,
    random: Mutex<fastrand::Rng>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub view_changes: AtomicU64,
    pub reassignments: AtomicU64,
    pub log_syncs: AtomicU64,
    pub flushes: AtomicU64,
    pub snapshots_installed: AtomicU64,
    pub damaged_copies: AtomicU64,
    pub findings: AtomicU64,
    pub scrubs: AtomicU64,
    pub scrubbed_bytes: AtomicU64,
    pub full_disks: AtomicU64,
}

pub(crate) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}

impl LocalMember {
    pub fn new(mut options: ClusterOptions, identity: &Identity, mut random: fastrand::Rng) -> Self {
        let fullness = Arc::new(Fullness::new(options.disk.clone(), &options.tuning));
        let watchdog = Arc::new(Watchdog::new(options.disk.clone()));
        options.disk = fullness.folder();
        let (network, protocols) = (options.network.clone(), options.tuning.protocols);
        let transport =
            Transport::new(identity.node, identity.boot, network, random.u64(..1 << 62), protocols);
        // Before any probe is answered: a member that denied its cluster could see a second one founded.
        transport.enter(identity.cluster.unwrap_or(0));
        Self {
            id: identity.node,
            transport: Arc::new(transport),
            config: watch::Sender::default(),
            news: watch::Sender::default(),
            address: options.advertise.clone().map(OnceLock::from).unwrap_or_default(),
            consensus: OnceLock::new(),
            run: OnceLock::new(),
            stopping: AtomicBool::new(false),
            counters: Counters::default(),
            fullness,
            watchdog,
            findings: Mutex::default(),
            identity: OnceLock::new(),
            halt: watch::Sender::default(),
            random: Mutex::new(random),
            options,
        }
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }

    pub fn consensus(&self) -> &Consensus {
        self.consensus.get().expect("Raft starts before the tasks that use it")
    }

    pub fn sightings(&self) -> Sightings {
        self.transport.surveillance.lock().sightings()
    }

    pub fn random(&self) -> u64 {
        self.random.lock().u64(..)
    }

    pub async fn blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        self.options.host.blocking(work).await
    }

    /// Like [`Self::blocking`], for a write that waits for space if the disk is full.
    pub async fn insist<T: Send + 'static>(
        &self,
        write: impl Fn() -> quorate_storage::Result<T> + Send + Sync + 'static,
    ) -> quorate_storage::Result<T> {
        self.fullness.insist(&*self.options.host, write).await
    }

    /// Whether what this node must write is waiting, for room or for its disk to answer.
    pub fn is_stalled(&self) -> bool {
        self.fullness.is_stalled() || self.watchdog.has_hung()
    }

    pub fn survey(&self) -> Survey {
        Survey { config: self.config(), sightings: self.sightings() }
    }

    /// Proposes a change until the tablespace has moved on, by this change or by another.
    /// Either way the proposal can then no longer take effect.
    pub async fn settle(&self, id: TablespaceId, tablespace: &Tablespace, change: Change) {
        let mut configs = self.config.subscribe();
        let moved_on = |config: &Arc<Config>| {
            config.tablespaces.get(&id).is_none_or(|t| t.revision > tablespace.revision)
        };
        tokio::select! {
            biased;
            _ = configs.wait_for(moved_on) => {}
            _ = self.consensus().propose(tablespace.propose(id, change)) => {}
        }
    }

    /// Stops taking part in the cluster. The first reason is the one reported.
    pub fn halt(&self, reason: Error) {
        self.halt.send_if_modified(|halt| halt.is_none() && halt.replace(reason).is_none());
    }

    pub async fn halted(&self) -> Error {
        let mut halt = self.halt.subscribe();
        let reason = halt.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
        reason.expect("the node holds the sender")
    }

    /// Runs a task until it ends or the node halts.
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let node = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = node.halted() => {}
                () = task => {}
            }
        });
    }
}
