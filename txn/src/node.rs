//! What a node's sessions, lock sites and agents share, and its one periodic task.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use quorate_latch::{Mutex, RwLock};
use quorate_replication::{Cluster, Leadership, Service, ViewId};
use quorate_storage::{Position, Store};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::calls::Calls;
use crate::catalog_lease::CatalogLease;
use crate::deadlock::Detector;
use crate::gateway::{Resumption, Slots, follow_views};
use crate::past::{Cuts, close_continually};
use crate::protocol::{CallId, Message, Request};
use crate::queries::RecentAnswers;
use crate::session_lease::SessionLeases;
use crate::site::Site;
use crate::stats::Stats;
use crate::{Deadlock, Error, Hooks, NodeId, Options, Program, TablespaceId, Timestamp, record};

/// How often a node looks for lost gateways and leases.
const TICK: Duration = Duration::from_millis(50);
/// How often it reports its oldest snapshot, and its sites move their horizons.
const SLOW_TICK: Duration = Duration::from_secs(1);
/// A gateway's report of its oldest snapshot is honoured for this long.
const SNAPSHOT_REPORT_LIFE: Duration = Duration::from_secs(30);
/// How long a call waits for its view to begin here.
const EARLY_CALL_LIFE: Duration = Duration::from_millis(500);
/// A unique id is the run's id followed by a counter of this many bits.
const UNIQUE_COUNTER_BITS: u32 = 40;

pub(crate) struct TxnNode {
    pub cluster: Arc<Cluster>,
    pub options: Options,
    pub hooks: OnceLock<Arc<dyn Hooks>>,
    pub stats: Stats,
    pub calls: Calls,
    pub slots: Slots,
    pub resumption: Resumption,
    pub xids: crate::xid::Block,
    pub catalog: CatalogLease,
    pub session_leases: SessionLeases,
    pub cuts: Cuts,
    /// This node knows every tablespace that the catalog of this version uses.
    pub surveyed: AtomicU64,
    pub detector: Mutex<Detector>,
    pub recent_answers: RecentAnswers,
    pub recent_deadlocks: Mutex<VecDeque<Deadlock>>,
    /// The tablespaces that a snapshot has waited for in vain, and that have not answered since.
    pub overdue_tablespaces: Mutex<BTreeSet<TablespaceId>>,
    sites: RwLock<BTreeMap<TablespaceId, Arc<Site>>>,
    site_opened: Notify,
    old_snapshots: Mutex<BTreeMap<NodeId, (Timestamp, Instant)>>,
    last_unique: AtomicU64,
    /// The highest timestamp that an ended transaction of this gateway saw or committed at, or that another
    /// node has raised it to.
    floor: AtomicU64,
}

impl TxnNode {
    pub fn start(cluster: Arc<Cluster>, options: Options) -> Arc<TxnNode> {
        let node = Arc::new(TxnNode {
            hooks: OnceLock::new(),
            stats: Stats::default(),
            calls: Calls::default(),
            slots: Slots::default(),
            resumption: Resumption::default(),
            xids: Default::default(),
            catalog: CatalogLease::new(),
            session_leases: SessionLeases::default(),
            floor: AtomicU64::new(0),
            cuts: Cuts::default(),
            surveyed: AtomicU64::new(0),
            detector: Mutex::new(Detector::new(cluster.run(), options.faults.skip_agent_merges)),
            recent_answers: RecentAnswers::default(),
            recent_deadlocks: Mutex::default(),
            overdue_tablespaces: Mutex::default(),
            sites: RwLock::default(),
            site_opened: Notify::new(),
            old_snapshots: Mutex::default(),
            last_unique: AtomicU64::new((u64::from(cluster.run().0) + 1) << UNIQUE_COUNTER_BITS),
            cluster,
            options,
        });
        node.spawn(Ticker(node.clone()).run());
        node.spawn(follow_views(node.clone()));
        if node.options.stale_reads {
            node.spawn(close_continually(node.clone()));
        }
        node.cluster.serve(Arc::new(Inbox(Arc::downgrade(&node))));
        node
    }

    pub fn unique_id(&self) -> u64 {
        self.last_unique.fetch_add(1, Relaxed)
    }

    /// A number above every unique id of the runs that this node has heard of, and of many more.
    pub fn unique_id_bound(&self) -> u64 {
        const UNHEARD_RUNS: u64 = 64;
        (u64::from(self.cluster.config().last_run.0) + UNHEARD_RUNS) << UNIQUE_COUNTER_BITS
    }

    /// A commit's timestamp exceeds this, so that no moment shows it without what its gateway had done before.
    pub fn floor(&self) -> Timestamp {
        self.floor.load(Relaxed)
    }

    pub fn raise_floor(&self, at: Timestamp) {
        // Reading first keeps the cache line shared between threads that only read.
        if at > self.floor() {
            self.floor.fetch_max(at, Relaxed);
        }
    }

    /// Microseconds since 1970. No promise depends on it.
    pub fn wall_clock(&self) -> u64 {
        self.cluster.wall_clock().as_micros() as u64
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> tokio::task::JoinHandle<()> {
        self.cluster.runtime().spawn(task)
    }

    pub fn send(&self, to: NodeId, message: &Message<'_>) {
        self.stats.transaction_messages.add(1);
        self.cluster.send(to, message.encode());
    }

    pub fn lent_hooks(&self) -> crate::Result<&Arc<dyn Hooks>> {
        self.hooks.get().ok_or_else(|| Error::Io("this node is still starting".into()))
    }

    pub fn program(&self, encoded: &Bytes, abandoned: Arc<AtomicBool>) -> crate::Result<Arc<dyn Program>> {
        self.lent_hooks()?.program(encoded, abandoned).map_err(Error::Pushdown)
    }

    pub fn site(&self, tablespace: TablespaceId, view: ViewId) -> Option<Arc<Site>> {
        self.sites.read().get(&tablespace).filter(|site| site.view() == view).cloned()
    }

    /// This node's lock sites, in order of tablespace.
    pub fn sites(&self) -> smallvec::SmallVec<[Arc<Site>; 4]> {
        self.sites.read().values().filter(|site| !site.has_ended()).cloned().collect()
    }

    /// The members that can be gateways.
    pub fn data_nodes(&self) -> Vec<NodeId> {
        let config = self.cluster.config();
        let members = config.members.iter().filter(|(_, member)| !member.witness && !member.retired);
        members.map(|(id, _)| *id).collect()
    }

    fn receive(self: &Arc<Self>, from: NodeId, message: Message<'static>) {
        match message {
            Message::Call { id, tablespace, view, request } => {
                // A run that is over is fenced: sites may have forgotten its commits.
                if !self.cluster.config().has_ended(id.run) {
                    self.receive_call(from, id, tablespace, view, request.into_owned());
                }
            }
            Message::CallOmitting { id, tablespace, view, mut request, omit } => {
                if let Request::Act(_, action) = request.to_mut() {
                    action.set_omit(omit);
                }
                self.receive(from, Message::Call { id, tablespace, view, request });
            }
            Message::Ask { id, query } => self.serve_query(from, id, &query),
            Message::Reply { id, reply } => self.calls.replied(id, reply),
            Message::Working { id } => self.calls.heard(id),
            Message::OldestSnapshot(snapshot) => {
                self.old_snapshots.lock().insert(from, (snapshot, Instant::now()));
            }
            Message::Deadlock(message) => self.receive_detection(message),
        }
    }

    /// A caller may learn of a view a moment before its own lock site does, so an early call is
    /// kept for that moment instead of waiting to be resent.
    fn receive_call(
        self: &Arc<Self>,
        from: NodeId,
        id: CallId,
        tablespace: TablespaceId,
        view: ViewId,
        request: Request,
    ) {
        if let Some(site) = self.site(tablespace, view) {
            return self.serve_call(from, id, site, request);
        }
        let node = self.clone();
        let serve_later = async move {
            loop {
                let opened = node.site_opened.notified();
                match node.site(tablespace, view) {
                    Some(site) => return node.serve_call(from, id, site, request),
                    None => opened.await,
                }
            }
        };
        self.spawn(async move { _ = tokio::time::timeout(EARLY_CALL_LIFE, serve_later).await });
    }

    fn tick(self: &Arc<Self>, now: Instant) {
        self.sites().iter().for_each(|site| site.tick(now));
        self.sites.write().retain(|_, site| !site.has_ended());
        self.renew_catalog_lease_if_used(now);
        self.tick_session_leases(now);
        self.tick_detection(now);
    }

    fn slow_tick(&self, now: Instant) {
        if let Some(snapshot) = self.slots.oldest_lasting_snapshot() {
            self.data_nodes()
                .into_iter()
                .for_each(|node| self.send(node, &Message::OldestSnapshot(snapshot)));
        }
        let oldest = {
            let mut reports = self.old_snapshots.lock();
            reports.retain(|_, (_, heard)| now.duration_since(*heard) < SNAPSHOT_REPORT_LIFE);
            reports.values().map(|(snapshot, _)| *snapshot).min()
        };
        self.sites().iter().for_each(|site| site.tidy(now, oldest));
        self.recent_answers.expire(now);
    }
}

/// Keeps the node alive for as long as its runtime, and no longer.
struct Ticker(Arc<TxnNode>);

impl Ticker {
    async fn run(self) {
        let mut last_slow = Instant::now();
        loop {
            tokio::time::sleep(TICK).await;
            let now = Instant::now();
            self.0.tick(now);
            if now.duration_since(last_slow) >= SLOW_TICK {
                last_slow = now;
                self.0.slow_tick(now);
            }
        }
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        // Sites point back at the node.
        self.0.sites.write().clear();
    }
}

/// The node as the cluster sees it.
struct Inbox(Weak<TxnNode>);

impl Inbox {
    fn site_of(&self, leadership: &Leadership) -> Option<Arc<Site>> {
        self.0.upgrade()?.site(leadership.tablespace(), leadership.view())
    }
}

impl Service for Inbox {
    fn apply(&self, store: &Store, position: Position, payload: &Bytes) -> quorate_storage::Result<()> {
        record::apply(store, position, payload)
    }

    fn lead(&self, leadership: Arc<Leadership>) {
        let Some(node) = self.0.upgrade() else { return };
        match Site::open(node.clone(), leadership.clone()) {
            Ok(site) => {
                node.sites.write().insert(leadership.tablespace(), site);
                node.site_opened.notify_waiters();
            }
            Err(error) => _ = leadership.report(&error),
        }
    }

    fn settled_timestamp(&self, leadership: &Leadership) -> Option<Timestamp> {
        Some(self.site_of(leadership)?.settled_timestamp())
    }

    fn broken_invariants(&self, leadership: &Leadership) -> Vec<String> {
        let Some(site) = self.site_of(leadership) else { return Vec::new() };
        site.broken_invariants().unwrap_or_else(|error| vec![error.to_string()])
    }

    fn receive(&self, from: NodeId, message: Bytes) {
        let Some(node) = self.0.upgrade() else { return };
        match Message::decode(&message) {
            Some(message) => node.receive(from, message),
            None => tracing::warn!(%from, "ignoring a transaction message in an unknown format"),
        }
    }
}
