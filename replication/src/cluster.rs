//! One node's part in the cluster, as the layers above see it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};

use crate::check::Checker;
use crate::config::{ClusterVersion, Config, NodeId, Route, RunId, TablespaceId};
use crate::controller;
use crate::copy::LocalCopies;
use crate::dispatch::{Dispatcher, beat};
use crate::error::Error;
use crate::findings::{Finding, FindingKind};
use crate::identity::{FolderState, Identity, Standing};
use crate::join::Joiner;
use crate::node::LocalMember;
use crate::options::ClusterOptions;
use crate::service::Service;
use crate::surveillance::TICK;
use crate::survey::Survey;
use crate::transport::message::Message;

const MAX_INBOUND_DATAGRAMS: usize = 1024;
const MAX_NAME_BYTES: usize = 63;
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Cluster {
    pub(crate) node: Arc<LocalMember>,
    copies: Arc<LocalCopies>,
    checker: Arc<Checker>,
    run: RunId,
    runtime: Handle,
}

/// Names appear in comma-separated options such as `votes = 'a=2,b=1'`.
pub fn check_name(name: &str) -> Result<(), Error> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.len() <= MAX_NAME_BYTES
        && name.bytes().all(allowed)
        && !name.bytes().all(|byte| byte.is_ascii_digit())
    {
        return Ok(());
    }
    let rule = format!("up to {MAX_NAME_BYTES} letters, digits, '-', '_' and '.', and not just digits");
    Err(Error::Setup(format!("{name:?} cannot name a node; give --name {rule}")))
}

async fn watch_space(node: Arc<LocalMember>, copies: Arc<LocalCopies>) {
    let unflushed_bytes = || copies.all().iter().map(|copy| copy.store.memory_bytes() as u64).sum();
    let (host, times_full) = (&*node.options.host, &node.counters.full_disks);
    node.halt(node.fullness.watch(host, &node.news, times_full, unflushed_bytes).await.into());
}

async fn watch_disk(node: Arc<LocalMember>, copies: Arc<LocalCopies>) {
    // A lone node has nobody to hand over to, so its disk may sleep while no commit waits.
    let is_relied_on = || {
        node.config().members.len() > 1
            || copies.all().iter().any(|copy| copy.synced() < copy.log.end().index)
    };
    node.watchdog.watch(&*node.options.host, &node.news, &node.counters.log_syncs, is_relied_on).await;
}

impl Cluster {
    /// Finds or founds the cluster, and returns once this run is registered in it, however long that
    /// takes. The node's tasks run on the current runtime.
    pub async fn start(options: ClusterOptions) -> Result<Arc<Self>, Error> {
        check_name(&options.name)?;
        let mut random = fastrand::Rng::with_seed(options.seed);
        let disk = options.disk.clone();
        let newcomer =
            Identity { node: NodeId(random.u64(1..)), boot: 0, cluster: None, standing: Standing::Applicant };
        let FolderState { mut identity, has_forgotten, damage } =
            options.host.blocking(move || FolderState::read(&*disk, newcomer)).await?;
        if has_forgotten && options.join.is_empty() {
            let advice = "Give --join the address of another node, or restore a backup into an empty folder";
            return Err(Error::Setup(format!("in the data folder, {}. {advice}", damage.join(", and "))));
        }
        identity.boot += 1;

        let node = Arc::new(LocalMember::new(options, &identity, random));
        let copies = Arc::new(LocalCopies::new(node.clone()));
        for detail in damage {
            node.find(None, FindingKind::File, detail);
        }
        let checker = Arc::new(Checker::new(node.clone(), copies.clone()));
        node.spawn(watch_space(node.clone(), copies.clone()));
        let (inbox, inbound) = mpsc::channel(MAX_INBOUND_DATAGRAMS);
        let (found, presences) = mpsc::channel(MAX_INBOUND_DATAGRAMS);
        node.options.network.listen(inbox);
        node.spawn(
            Dispatcher {
                node: node.clone(),
                copies: copies.clone(),
                checker: checker.clone(),
                presences: found,
            }
            .run(inbound),
        );
        node.spawn(beat(node.clone(), copies.clone()));
        let run = tokio::select! {
            biased;
            reason = node.halted() => Err(reason),
            run = Joiner { node: node.clone(), identity, has_forgotten, presences }.run() => run,
        };
        let run = run.inspect_err(|error| node.halt(error.clone()))?;
        node.news.send_replace(());
        node.spawn(controller::run(node.clone()));
        node.spawn(watch_disk(node.clone(), copies.clone()));
        node.spawn(checker.clone().scrub_for_ever());
        Ok(Arc::new(Self { node, copies, checker, run, runtime: Handle::current() }))
    }

    /// Opens this node's copies and starts delivering to the service. Call it once.
    pub fn serve(&self, service: Arc<dyn Service>) {
        let _entered = self.runtime.enter();
        self.copies.serve(service);
    }

    pub fn id(&self) -> NodeId {
        self.node.id
    }

    /// Tells this cluster from every other, a salvaged successor included.
    pub fn cluster_id(&self) -> u64 {
        self.node.transport.cluster()
    }

    pub fn run(&self) -> RunId {
        self.run
    }

    pub fn name(&self) -> &str {
        &self.node.options.name
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    pub fn wall_clock(&self) -> Duration {
        self.node.options.host.wall_clock()
    }

    /// The next number from the node's seed.
    pub fn random(&self) -> u64 {
        self.node.random()
    }

    pub fn config(&self) -> Arc<Config> {
        self.node.config()
    }

    /// Which forms may be written and sent. It only rises, and every member speaks what this returns.
    pub fn version(&self) -> ClusterVersion {
        self.node.config.borrow().cluster_version
    }

    pub fn watch_config(&self) -> watch::Receiver<Arc<Config>> {
        self.node.config.subscribe()
    }

    pub fn route(&self, tablespace: TablespaceId) -> Option<Route> {
        self.node.config.borrow().route(tablespace)
    }

    /// Reads this node's copy of a tablespace, if it has applied the durable log through `index`.
    pub fn read_copy<T>(
        &self,
        tablespace: TablespaceId,
        index: u64,
        read: impl FnOnce(&quorate_storage::Store) -> T,
    ) -> Option<T> {
        self.copies.get(tablespace)?.read_through(index, read)
    }

    /// Sends a datagram to a node's [`Service`]. It may be lost, overtaken or delivered twice.
    pub fn send(&self, to: NodeId, message: Bytes) {
        if to == self.node.id {
            let copies = self.copies.clone();
            self.runtime.spawn(async move { copies.deliver(to, message) });
        } else {
            self.node.transport.send(to, &Message::Service(message));
        }
    }

    /// A hint: no promise may rest on it.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.node.transport.is_up(node)
    }

    /// Whether this node's disk has stopped answering.
    pub fn has_hung_disk(&self) -> bool {
        self.node.watchdog.has_hung()
    }

    /// A hint. A run that this node has not heard of yet counts as running.
    pub fn is_running(&self, run: RunId) -> bool {
        let config = self.config();
        !config.has_ended(run) && config.node_of(run).is_none_or(|node| self.is_up(node))
    }

    /// The members that are up, this one included.
    pub fn up_nodes(&self) -> Vec<NodeId> {
        self.config().active_members().map(|(id, _)| id).filter(|id| self.is_up(*id)).collect()
    }

    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let counters = &self.node.counters;
        let named = [
            ("view_changes", &counters.view_changes),
            ("reassignments", &counters.reassignments),
            ("log_syncs", &counters.log_syncs),
            ("flushes", &counters.flushes),
            ("snapshots_installed", &counters.snapshots_installed),
            ("damaged_copies", &counters.damaged_copies),
            ("findings", &counters.findings),
            ("scrubs", &counters.scrubs),
            ("scrubbed_bytes", &counters.scrubbed_bytes),
            ("full_disks", &counters.full_disks),
            ("peer_messages", &self.node.transport.sent),
        ];
        named.map(|(name, counter)| (name, counter.load(Relaxed))).into()
    }

    /// The latest findings of every node that answers, oldest first.
    pub async fn findings(&self) -> Vec<Finding> {
        let asked = self.up_nodes().into_iter().map(|id| self.checker.findings_of(id));
        let mut findings = join_all(asked).await.concat();
        findings.sort_by_key(|finding| finding.found_at);
        findings
    }

    /// Has every node check itself at full speed, and returns what they find.
    pub async fn check(&self) -> Vec<Finding> {
        let (config, ticket) = (self.config(), self.random());
        let checks = config
            .active_members()
            .map(|(id, member)| self.checker.check_node(&self.runtime, id, &member.name, ticket));
        join_all(checks).await.concat()
    }

    /// Records what a layer above has found.
    pub fn report(&self, tablespace: TablespaceId, kind: FindingKind, detail: &str) -> Finding {
        self.node.find(Some(tablespace), kind, detail)
    }

    /// The rate and the rest of background checks.
    pub fn scrub_pace(&self) -> (u64, Duration) {
        let tuning = &self.node.options.tuning;
        (tuning.scrub_bytes_per_second, tuning.scrub_interval)
    }

    /// Passes this node's lock sites and Raft's leadership to others, so that nobody waits out a lease
    /// or an election when it stops. Returns at once where there is nobody to take them.
    pub async fn hand_over(&self) {
        let (node, consensus) = (&self.node, self.node.consensus());
        node.stopping.store(true, Relaxed);
        node.news.send_replace(());
        let can_take_over = |survey: &Survey, id: NodeId| {
            id != node.id && survey.is_running(id) && !survey.is_stopping(id) && !survey.is_stalled(id)
        };
        let passing = async {
            loop {
                let survey = self.survey();
                let has_site_to_pass = survey.config.tablespaces.values().any(|tablespace| {
                    [tablespace.view, tablespace.latest_view()].iter().any(|view| view.lock_site == node.id)
                        && tablespace.assignment.copies().any(|id| can_take_over(&survey, id))
                });
                match survey.config.voters.iter().find(|voter| can_take_over(&survey, **voter)) {
                    Some(_) if has_site_to_pass => sleep(TICK / 10).await,
                    Some(successor) if consensus.leader().is_none_or(|leader| leader == node.id) => {
                        consensus.transfer_leadership(*successor).await;
                        sleep(TICK).await;
                    }
                    _ => return,
                }
            }
        };
        if timeout(HANDOVER_TIMEOUT, passing).await.is_err() {
            tracing::warn!("stopping without having handed everything over");
        }
    }

    /// Resolves if this node can no longer take part in the cluster, with the reason.
    pub async fn halted(&self) -> Error {
        self.node.halted().await
    }

    pub(crate) fn survey(&self) -> Survey {
        self.node.survey()
    }
}
