//! A node's entry to transactions.

use std::sync::Arc;

use bytes::Bytes;
use quorate_replication::{Cluster, ClusterVersion};
use serde::{Deserialize, Serialize};

use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, Query, Request, unexpected};
use crate::{
    CatalogChanges, CatalogVersion, Deadlock, Hooks, InDoubt, LockRow, NodeId, Options, ProcessId, Result,
    Session, Space, Stat,
};

/// An estimate of a space's committed contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SpaceSize {
    pub rows: u64,
    pub bytes: u64,
}

/// A cheaply cloned handle to the node's gateway, lock sites and deadlock agents.
#[derive(Clone)]
pub struct Engine(pub(crate) Arc<TxnNode>);

impl Engine {
    /// Starts serving the cluster's copies. Call it on the cluster's runtime.
    pub fn start(cluster: Arc<Cluster>, options: Options) -> Engine {
        Engine(TxnNode::start(cluster, options))
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.0.cluster
    }

    /// Installs the hooks, once, before the first session.
    pub fn set_hooks(&self, hooks: Arc<dyn Hooks>) {
        assert!(self.0.hooks.set(hooks).is_ok(), "the hooks are installed once");
    }

    pub fn node(&self) -> NodeId {
        self.0.cluster.id()
    }

    /// Readies the node for stopping, so that no other waits for it. Its own sessions should have ended.
    pub async fn hand_over(&self) {
        self.0.cluster.hand_over().await;
        self.0.await_verdicts().await;
    }

    /// Cheap, so an autonomous transaction simply takes a second session.
    pub fn session(&self, process: ProcessId) -> Session {
        Session::new(self.0.clone(), process)
    }

    /// A number that is unique in the cluster for ever, at least 2^32, and above all that this
    /// node returned before.
    pub fn unique_id(&self) -> u64 {
        self.0.unique_id()
    }

    /// The current catalog version, if this node holds a lease on it. No lock, no message.
    pub fn catalog_version(&self) -> Option<CatalogVersion> {
        self.0.catalog.version()
    }

    /// The current catalog version, renewing the lease if need be.
    pub async fn lease_catalog(&self) -> Result<CatalogVersion> {
        match self.catalog_version() {
            Some(version) => Ok(version),
            None => self.0.renew_catalog_lease().await,
        }
    }

    /// What changed in [`Space::CATALOG`] from `since` to the newest version, all of it durable.
    pub async fn catalog_changes(&self, since: CatalogVersion) -> Result<CatalogChanges> {
        self.0.catalog_changes(since).await
    }

    pub async fn space_size(&self, space: Space) -> Result<SpaceSize> {
        let node = &self.0;
        match node
            .call(space.tablespace, &Request::Size(space.id), &mut CallTimeout::usual(&node.options))
            .await
        {
            Ok(Answer::Size(size)) => Ok(size),
            Ok(other) => Err(unexpected(other)),
            Err(refusal) => Err(node.explain(space.tablespace, refusal)),
        }
    }

    /// Puts a question to a node's [`Hooks::answer`]. `None` if the node does not answer soon.
    pub async fn ask(&self, node: NodeId, question: Bytes) -> Option<Bytes> {
        hook_answer(self.0.query(node, &Query::Hook(question)).await?)
    }

    /// Asks every data node, this one too, and returns the answers that came.
    pub async fn ask_all(&self, question: Bytes) -> Vec<(NodeId, Bytes)> {
        let answers = self.0.query_all(&Query::Hook(question)).await;
        answers.into_iter().filter_map(|(node, answer)| Some((node, hook_answer(answer)?))).collect()
    }

    /// The locks at every node that answers.
    pub async fn locks(&self) -> Vec<LockRow> {
        let query =
            if self.cluster().version() >= ClusterVersion::V2 { Query::BareLocks } else { Query::Locks };
        self.gather(query, |answer| if let Answer::Locks(rows) = answer { rows } else { Vec::new() }).await
    }

    /// Recent deadlocks at every node that answers, oldest first.
    pub async fn deadlocks(&self) -> Vec<Deadlock> {
        let mut deadlocks =
            self.gather(Query::Deadlocks, |answer| {
                if let Answer::Deadlocks(rows) = answer { rows } else { Vec::new() }
            })
            .await;
        deadlocks.sort_by_key(|deadlock| deadlock.detected_at);
        deadlocks
    }

    /// The undecided prepared transactions at every node that answers.
    pub async fn in_doubt(&self) -> Vec<InDoubt> {
        self.gather(
            Query::InDoubt,
            |answer| if let Answer::InDoubt(rows) = answer { rows } else { Vec::new() },
        )
        .await
    }

    /// The counters of every node that answers.
    pub async fn stats(&self) -> Vec<Stat> {
        self.gather(Query::Stats, |answer| if let Answer::Stats(rows) = answer { rows } else { Vec::new() })
            .await
    }

    /// This node's counters, the cluster's among them.
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        self.0.counters()
    }

    async fn gather<T>(&self, query: Query, rows: impl Fn(Answer) -> Vec<T>) -> Vec<T> {
        self.0.query_all(&query).await.into_iter().flat_map(|(_, answer)| rows(answer)).collect()
    }
}

fn hook_answer(answer: Answer) -> Option<Bytes> {
    if let Answer::Bytes(bytes) = answer { Some(bytes) } else { None }
}
