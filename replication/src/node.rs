//! What every task of one node shares.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use quorate_latch::Mutex;
use tokio::sync::watch;

use crate::config::{Change, Config, NodeId, RunId, Tablespace, TablespaceId};
use crate::consensus::Consensus;
use crate::counters::Counters;
use crate::error::Error;
use crate::findings::{Finding, FindingKind, Findings};
use crate::fullness::Fullness;
use crate::identity::Identity;
use crate::options::ClusterOptions;
use crate::surveillance::Sightings;
use crate::survey::Survey;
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
    pub counters: Arc<Counters>,
    pub fullness: Arc<Fullness>,
    pub watchdog: Arc<Watchdog>,
    pub findings: Findings,
    /// Set once this run has saved it for the last time.
    pub identity: OnceLock<Identity>,
    halt: watch::Sender<Option<Error>>,
    random: Mutex<fastrand::Rng>,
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
            counters: Arc::default(),
            fullness,
            watchdog,
            findings: Findings::default(),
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
    pub async fn retry_while_full<T: Send + 'static>(
        &self,
        write: impl Fn() -> quorate_storage::Result<T> + Send + Sync + 'static,
    ) -> quorate_storage::Result<T> {
        self.fullness.retry_while_full(&*self.options.host, write).await
    }

    /// Whether what this node must write is waiting, for room or for its disk to answer.
    pub fn is_stalled(&self) -> bool {
        self.fullness.is_stalled() || self.watchdog.has_hung()
    }

    pub fn survey(&self) -> Survey {
        Survey { config: self.config(), sightings: self.sightings() }
    }

    /// Describes a finding of this node, and records it.
    pub fn find(
        &self,
        tablespace: Option<TablespaceId>,
        kind: FindingKind,
        detail: impl ToString,
    ) -> Finding {
        let config = self.config();
        let name =
            |id| config.tablespaces.get(&id).map_or_else(|| format!("{id}"), |found| found.name.clone());
        let finding = Finding {
            found_at: self.options.host.wall_clock().as_micros() as u64,
            node: self.options.name.clone(),
            tablespace: tablespace.map(name),
            kind,
            detail: detail.to_string(),
        };
        self.findings.record(&finding, &self.counters.findings);
        finding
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
