//! openraft, which orders changes to the configuration.

pub(crate) mod election;
mod network;
mod storage;
mod types;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::VoteOf;
use openraft::{ChangeMembers, EmptyNode, Raft, Snapshot, SnapshotPolicy};
use quorate_latch::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

pub(crate) use network::Request;
pub(crate) use storage::{FILE, Stored};
pub(crate) use types::Types;

use self::network::Links;
use self::storage::Storage;
use self::types::Runtime;
use crate::config::{Command, Config, NodeId, Refusal};
use crate::error::Error;
use crate::fullness::Fullness;
use crate::options::ClusterOptions;
use crate::surveillance::Liveness;
use crate::transport::{Caller, Transport};
use crate::watchdog::Watchdog;

const PROPOSAL_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_millis(20);

#[derive(Serialize, Deserialize)]
pub(crate) struct Applied {
    version: u64,
    outcome: Result<(), Refusal>,
}

pub(crate) struct Consensus {
    me: NodeId,
    raft: Raft<Types, Storage>,
    storage: Storage,
    fullness: Arc<Fullness>,
    watchdog: Arc<Watchdog>,
    transport: Arc<Transport>,
    config: watch::Receiver<Arc<Config>>,
    /// The vote under which this node last named a successor. openraft takes no more proposals under it, even if
    /// the successor never takes over.
    transferred_under: Mutex<Option<VoteOf<Types>>>,
}

fn raft_settings() -> openraft::Config {
    openraft::Config {
        heartbeat_interval: 200,
        election_timeout_min: 1000,
        election_timeout_max: 1500,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(16),
        max_in_snapshot_log_to_keep: 8,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        ..Default::default()
    }
}

fn stopped(error: impl std::fmt::Display) -> Error {
    Error::Storage(format!("Raft has stopped: {error}"))
}

impl Consensus {
    /// Starts Raft, which publishes each configuration that it applies to `config`.
    pub async fn start(
        stored: Stored,
        seed: u64,
        options: &ClusterOptions,
        transport: Arc<Transport>,
        fullness: Arc<Fullness>,
        watchdog: Arc<Watchdog>,
        config: &watch::Sender<Arc<Config>>,
    ) -> Result<Self, Error> {
        let settings = Arc::new(raft_settings().validate().map_err(stopped)?);
        let (me, disk, host) = (transport.me, options.disk.clone(), options.host.clone());
        let storage = Storage::new(stored, disk, host, fullness.clone(), transport.clone(), config.clone());
        let raft = Raft::new(me, settings, Links(transport.clone()), storage.clone(), storage.clone());
        let raft = Runtime::scope(seed, raft).await.map_err(stopped)?;
        let config = config.subscribe();
        Ok(Self {
            me,
            raft,
            storage,
            fullness,
            watchdog,
            transport,
            config,
            transferred_under: Mutex::default(),
        })
    }

    /// Makes this node the only voter of a new cluster, unless it has done so before.
    pub async fn found(&self) -> Result<(), Error> {
        if !self.raft.is_initialized().await.map_err(stopped)? {
            self.raft.initialize(BTreeSet::from([self.me])).await.map_err(stopped)?;
        }
        Ok(())
    }

    /// Replaces the file with what is in memory.
    pub async fn rewrite_file(&self) -> quorate_storage::Result<()> {
        Ok(self.storage.persist().await?)
    }

    pub fn leader(&self) -> Option<NodeId> {
        self.raft.metrics().borrow_watched().current_leader
    }

    pub fn failure(&self) -> Option<Error> {
        self.raft.metrics().borrow_watched().running_state.as_ref().err().map(stopped)
    }

    /// Whether this node leads and hears a majority. Without one, proposals would only pile up in its log.
    pub fn is_leading(&self) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let has_majority = |voters: &BTreeSet<NodeId>| {
            voters.iter().filter(|voter| self.transport.is_up(**voter)).count() > voters.len() / 2
        };
        metrics.state.is_leader()
            && *self.transferred_under.lock() != Some(metrics.vote)
            && !self.fullness.is_stalled()
            && !self.watchdog.has_hung()
            && metrics.membership_config.membership().get_joint_config().iter().all(has_majority)
    }

    /// Retries until Raft answers, then waits until this node has applied the command too.
    /// A retry may be refused because the first try succeeded.
    pub async fn propose(&self, command: Command) -> Result<(), Refusal> {
        for attempt in 0.. {
            match self.deliver(command.clone(), Some(attempt)).await {
                // A node that is refused admission will never be sent the log.
                Some(Applied { outcome: Err(refusal), .. }) if refusal != Refusal::Outdated => {
                    return Err(refusal);
                }
                Some(Applied { version, outcome }) => {
                    let _ = self.config.clone().wait_for(|config| config.version >= version).await;
                    return outcome;
                }
                None => sleep(RETRY_DELAY).await,
            }
        }
        unreachable!("the attempts do not run out")
    }

    /// Tries once. If no live leader is known, `intermediary` picks a peer that may know one.
    async fn deliver(&self, command: Command, intermediary: Option<u64>) -> Option<Applied> {
        let leader = self.leader();
        let (node, forward) = match leader.filter(|leader| self.transport.is_up(*leader)) {
            Some(leader) if leader == self.me => return self.submit(command).await,
            Some(leader) => (leader, false),
            None => {
                let mut peers = self.transport.surveillance.lock().sightings();
                peers.retain(|node, peer| *node != self.me && peer.liveness == Liveness::Up);
                (*peers.keys().nth(intermediary?.checked_rem(peers.len() as u64)? as usize)?, true)
            }
        };
        let request = Request::Propose { command, forward };
        let superseded = async {
            while self.leader() == leader && self.transport.is_up(node) {
                sleep(RETRY_DELAY).await;
            }
        };
        tokio::select! {
            biased;
            answer = request.ask(&self.transport, node) => answer.flatten(),
            () = superseded => None,
        }
    }

    async fn submit(&self, mut command: Command) -> Option<Applied> {
        if !self.is_leading() {
            return None;
        }
        if let Command::Join { arrival, replacing } = &mut command {
            let namesake = self.config.borrow().member_named(&arrival.name);
            let sightings = self.transport.surveillance.lock().sightings();
            *replacing =
                namesake.filter(|node| sightings.get(node).is_some_and(|s| s.liveness == Liveness::Down));
        }
        let response = timeout(PROPOSAL_TIMEOUT, self.raft.client_write(command)).await.ok()?.ok()?;
        Some(Applied { version: response.log_id.index, outcome: response.data })
    }

    /// Proposes once, as the leader, for a caller that will look again at what is needed.
    pub async fn propose_once(&self, command: Command) {
        self.submit(command).await;
    }

    pub async fn answer(&self, caller: Caller, request: &[u8]) -> Option<()> {
        let (raft, transport) = (&self.raft, &self.transport);
        match serde_json::from_slice(request).ok()? {
            Request::Append(request) => transport.answer(caller, &raft.append_entries(request).await.ok()?),
            Request::Vote(request) => transport.answer(caller, &raft.vote(request).await.ok()?),
            Request::PreVote(request) => transport.answer(caller, &raft.pre_vote(request).await.ok()?),
            Request::Transfer(request) => {
                transport.answer(caller, &raft.handle_transfer_leader(request).await.ok()?)
            }
            Request::Snapshot(vote, meta, snapshot) => {
                transport.answer(
                    caller,
                    &raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await.ok()?,
                );
            }
            Request::Propose { command, forward: true } => {
                transport.answer(caller, &self.deliver(command, None).await)
            }
            Request::Propose { command, forward: false } => {
                transport.answer(caller, &self.submit(command).await)
            }
        }
        Some(())
    }

    /// From now on this node [is not leading](Self::is_leading), so if `to` fails to take over there is an election.
    pub async fn transfer_leadership(&self, to: NodeId) {
        let metrics = self.raft.metrics().borrow_watched().clone();
        // A leader that has just become the only voter could not be replaced.
        if !metrics.state.is_leader() || metrics.membership_config.voter_ids().all(|voter| voter != to) {
            return;
        }
        *self.transferred_under.lock() = Some(metrics.vote);
        let _ = self.raft.trigger().transfer_leader(to).await;
    }

    /// Takes one step towards a Raft whose nodes and voters are these.
    pub async fn reshape(&self, nodes: &BTreeSet<NodeId>, voters: &BTreeSet<NodeId>) {
        let membership = self.raft.metrics().borrow_watched().membership_config.membership().clone();
        let present: BTreeSet<NodeId> = membership.nodes().map(|(node, _)| *node).collect();
        let change = if !nodes.is_subset(&present) {
            ChangeMembers::AddNodes(nodes.difference(&present).map(|node| (*node, EmptyNode {})).collect())
        } else if membership.get_joint_config().as_slice() != std::slice::from_ref(voters) {
            ChangeMembers::ReplaceAllVoters(voters.clone())
        } else if present != *nodes {
            ChangeMembers::RemoveNodes(&present - nodes)
        } else {
            return;
        };
        let _ = timeout(PROPOSAL_TIMEOUT, self.raft.change_membership(change, true)).await;
    }
}
