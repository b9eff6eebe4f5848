//! How a starting node finds or founds its cluster, and registers its run.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, interval, interval_at, sleep};

use crate::config::{Arrival, ClusterVersion, Command, NodeId, Refusal, RunId};
use crate::consensus::{Consensus, Stored, election};
use crate::error::Error;
use crate::identity::{Identity, Standing};
use crate::node::LocalMember;
use crate::surveillance::TICK;
use crate::transport::message::{ClusterId, Message};

/// How long a name's previous owner may still look alive after it has gone.
const NAME_TIMEOUT: Duration = Duration::from_secs(5);
const EXPLAIN_INTERVAL: Duration = Duration::from_secs(10);

/// The node found at one of the `--join` addresses, which may be this one.
pub(crate) struct Presence {
    pub address: String,
    pub node: NodeId,
    pub cluster: Option<ClusterId>,
}

pub(crate) struct Joiner {
    pub node: Arc<LocalMember>,
    pub identity: Identity,
    /// The data folder has lost its identity or its vote, so the node joins as a new member.
    pub has_forgotten: bool,
    pub presences: mpsc::Receiver<Presence>,
}

impl Joiner {
    pub async fn run(mut self) -> Result<RunId, Error> {
        let cluster = self.discover().await?;
        self.identity.cluster = Some(cluster);
        if self.has_forgotten {
            tracing::warn!("joining again as a new member, whose copies will be rebuilt from the others'");
            let disk = self.node.options.disk.clone();
            self.node.retry_while_full(move || Stored::set_aside(&*disk)).await?;
        }
        self.save().await?;
        self.node.transport.enter(cluster);
        self.start_consensus(cluster).await?;
        let (node, identity) = (self.node.clone(), self.identity.clone());
        tokio::select! {
            biased;
            registered = register(&node, identity) => registered?,
            () = self.keep_probing(cluster) => {}
        }
        if !matches!(self.identity.standing, Standing::Member) {
            self.identity.standing = Standing::Member;
            self.save().await?;
        }
        rise_if_alone(&node).await;
        node.identity.get_or_init(|| self.identity.clone());
        let run = node.config().members.get(&node.id).map(|member| member.run).ok_or(Error::Removed)?;
        Ok(*node.run.get_or_init(|| run))
    }

    async fn save(&self) -> Result<(), Error> {
        let (identity, disk) = (self.identity.clone(), self.node.options.disk.clone());
        Ok(self.node.retry_while_full(move || identity.write(&*disk)).await?)
    }

    fn probe(&self) {
        for address in &self.node.options.join {
            let probe = Message::Probe { asked: address.clone(), reply_to: self.node.address.get().cloned() };
            self.node.transport.send_to_address(address, &probe);
        }
    }

    /// Learns this node's address and cluster. The first listed node founds one, but only once all the
    /// others have answered that they belong to none: else a wiped first node would split the cluster.
    async fn discover(&mut self) -> Result<ClusterId, Error> {
        let node = self.node.clone();
        let join = &node.options.join;
        if join.is_empty() && node.address.get().is_none() {
            return Err(Error::Setup("other nodes cannot reach a wildcard address; set --advertise".into()));
        }
        let mut silent: BTreeSet<&String> = join.iter().collect();
        let mut is_first = join.is_empty();
        let (mut probes, mut explanations) =
            (interval(TICK * 2), interval_at(Instant::now() + TICK * 60, EXPLAIN_INTERVAL));
        loop {
            if node.address.get().is_some() {
                if let Some(cluster) = self.identity.cluster {
                    return Ok(cluster);
                } else if is_first && silent.is_empty() && !self.has_forgotten {
                    self.identity.standing = Standing::Founder(None);
                    return Ok(node.random().max(1));
                }
            }
            tokio::select! {
                biased;
                Some(presence) = self.presences.recv() => {
                    // A member only warns: one peer of the wrong release must not keep it from the rest.
                    if self.identity.cluster.is_none()
                        && let Some(conflict) = node.transport.negotiation.conflict(presence.node, &presence.address)
                    {
                        return Err(Error::Setup(conflict));
                    }
                    silent.remove(&presence.address);
                    if presence.node == node.id {
                        is_first |= join.first() == Some(&presence.address);
                        node.address.get_or_init(|| presence.address);
                    } else if presence.cluster.is_some() && self.identity.cluster.is_none() {
                        self.identity.cluster = presence.cluster;
                    }
                }
                _ = probes.tick() => self.probe(),
                _ = explanations.tick() => match node.address.get() {
                    None => tracing::warn!("no --join address leads to this node; set --advertise"),
                    Some(_) if silent.is_empty() => tracing::warn!("waiting for {} to found the cluster", join[0]),
                    Some(_) => tracing::warn!("waiting for an answer from {silent:?}. Start those nodes, or correct --join"),
                },
            }
        }
    }

    async fn start_consensus(&self, cluster: ClusterId) -> Result<(), Error> {
        let node = &self.node;
        let (disk, release) = (node.options.disk.clone(), node.options.tuning.protocols);
        let stored = node.blocking(move || Stored::read(&*disk, cluster, release)).await?;
        for (id, member) in stored.presumed_config().active_members() {
            node.transport.surveillance.lock().introduce(id, &member.address);
        }
        let (transport, fullness, watchdog) =
            (node.transport.clone(), node.fullness.clone(), node.watchdog.clone());
        let consensus = Consensus::start(
            stored,
            node.random(),
            &node.options,
            transport,
            fullness,
            watchdog,
            &node.config,
        )
        .await?;
        let consensus = node.consensus.get_or_init(|| consensus);
        let voter = node.clone();
        node.spawn(async move { election::run(voter.consensus(), voter.news.subscribe()).await });
        if let Standing::Founder(_) = self.identity.standing {
            consensus.found().await?;
        }
        Ok(())
    }

    /// Finds peers that the stored configuration does not list, or lists at an old address.
    async fn keep_probing(&mut self, cluster: ClusterId) {
        let mut probes = interval(TICK * 2);
        let mut explanations = interval_at(Instant::now() + EXPLAIN_INTERVAL, EXPLAIN_INTERVAL);
        loop {
            tokio::select! {
                biased;
                Some(presence) = self.presences.recv() => if presence.cluster == Some(cluster) {
                    self.node.transport.surveillance.lock().introduce(presence.node, &presence.address);
                },
                _ = probes.tick() => self.probe(),
                _ = explanations.tick() => tracing::warn!("waiting for a majority of the cluster's voters"),
            }
        }
    }
}

async fn register(node: &LocalMember, identity: Identity) -> Result<(), Error> {
    let consensus = node.consensus();
    let arrival = Arrival {
        node: node.id,
        boot: identity.boot,
        name: node.options.name.clone(),
        address: node.address.get().cloned().unwrap_or_default(),
        witness: node.options.witness,
    };
    let command = match identity.standing {
        Standing::Member => Command::Restart(arrival),
        Standing::Founder(Some(config)) => {
            // Refused only if an earlier start has adopted it already.
            let _ = consensus.propose(Command::Adopt(config)).await;
            Command::Restart(arrival)
        }
        Standing::Founder(None) | Standing::Applicant => Command::Join { arrival, replacing: None },
    };
    let began = Instant::now();
    loop {
        match consensus.propose(command.clone()).await {
            Ok(()) => return Ok(()),
            Err(Refusal::NameTaken) if began.elapsed() < NAME_TIMEOUT => sleep(TICK * 2).await,
            Err(Refusal::NotMember) => return Err(Error::Removed),
            Err(refusal) => {
                let (name, advice) = (&node.options.name, advice(node, &refusal));
                return Err(Error::Setup(format!("cannot join as \"{name}\": {refusal}{advice}")));
            }
        }
    }
}

/// A lone node has nobody to wait for, so its first statement may already use the newest version.
async fn rise_if_alone(node: &LocalMember) {
    let (config, newest) = (node.config(), ClusterVersion(node.options.tuning.protocols.newest));
    if config.cluster_version < newest && config.active_members().all(|(id, _)| id == node.id) {
        let _ = node.consensus().propose(Command::Raise(newest)).await;
    }
}

fn advice(node: &LocalMember, refusal: &Refusal) -> String {
    match (refusal, node.config().members.get(&node.id)) {
        (Refusal::NameTaken, _) => ". Choose another with --name".into(),
        (Refusal::OlderFolder, _) => ". Start with the newer folder, or with an empty one".into(),
        (Refusal::Renamed, Some(member)) => {
            let witness = if member.witness { "with" } else { "without" };
            format!(". Start with --name {} and {witness} --witness, or choose another --data", member.name)
        }
        (Refusal::Renamed, None) => ". Start with the flags that it had, or choose another --data".into(),
        _ => String::new(),
    }
}
