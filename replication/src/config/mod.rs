//! The cluster's configuration: the state that Raft replicates. It holds no rows.

mod assignment;
mod command;
mod ids;
mod placement;
mod version;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub use assignment::Assignment;
pub(crate) use command::{Arrival, Change, Command, Refusal};
pub use ids::{Generation, NodeId, RunId, TablespaceId, ViewId};
pub use placement::{Copies, MAX_VOTES, Placement, WriteQuorum};
pub use version::ClusterVersion;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The index of the last Raft entry applied.
    pub version: u64,
    pub members: BTreeMap<NodeId, Member>,
    pub voters: BTreeSet<NodeId>,
    pub tablespaces: BTreeMap<TablespaceId, Tablespace>,
    pub last_run: RunId,
    pub(crate) created_tablespaces: u32,
    #[serde(default, skip_serializing_if = "ClusterVersion::is_unstated")]
    pub cluster_version: ClusterVersion,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub name: String,
    pub address: String,
    pub witness: bool,
    pub run: RunId,
    /// How often its data folder had been started when `run` was issued.
    pub(crate) boot: u64,
    /// The member's copies are moving elsewhere, after which it retires.
    pub draining: bool,
    /// The member may never run again, and is listed only until nothing refers to it.
    pub retired: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tablespace {
    pub name: String,
    /// Lets the creator recognise its own tablespace when the answer to its proposal is lost.
    pub(crate) token: u64,
    /// Rises with every change; each change names the revision it was planned on.
    pub(crate) revision: u64,
    pub placement: Placement,
    /// The nodes that have a copy or are getting one. They include the assignment's.
    pub holders: BTreeMap<NodeId, Holder>,
    /// The last activated view and assignment.
    pub view: View,
    pub assignment: Assignment,
    /// A view that is issued and not yet activated. While there is one, `assignment` cannot change.
    pub attempt: Option<View>,
    /// The copy to which the lock site is asked to hand over.
    pub(crate) successor: Option<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct View {
    pub id: ViewId,
    pub lock_site: NodeId,
    /// Locks live in memory, so a view ends with the run of its lock site.
    pub(crate) run: RunId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Holder {
    pub(crate) generation: Generation,
    /// The copy has counted in an assignment, so it may never again begin from an empty folder.
    pub(crate) promoted: bool,
    /// The copy is kept only until the copies that stay are current.
    pub leaving: bool,
}

/// Where a tablespace's requests go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub lock_site: NodeId,
    pub view: ViewId,
}

impl Config {
    pub fn tablespace_named(&self, name: &str) -> Option<TablespaceId> {
        self.tablespaces.iter().find(|(_, tablespace)| tablespace.name == name).map(|(id, _)| *id)
    }

    pub fn member_named(&self, name: &str) -> Option<NodeId> {
        self.active_members().find(|(_, member)| member.name == name).map(|(id, _)| id)
    }

    pub fn node_name(&self, node: NodeId) -> &str {
        self.members.get(&node).map_or("(removed)", |member| &member.name)
    }

    pub fn node_of(&self, run: RunId) -> Option<NodeId> {
        self.active_members().find(|(_, member)| member.run == run).map(|(id, _)| id)
    }

    /// Whether the run is certainly over, because its node has restarted or was removed.
    pub fn has_ended(&self, run: RunId) -> bool {
        run <= self.last_run && self.node_of(run).is_none()
    }

    pub fn route(&self, tablespace: TablespaceId) -> Option<Route> {
        let view = self.tablespaces.get(&tablespace)?.view;
        (view.id > 0).then_some(Route { lock_site: view.lock_site, view: view.id })
    }

    /// The members that have not retired.
    pub fn active_members(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        self.members.iter().filter(|(_, member)| !member.retired).map(|(id, member)| (*id, member))
    }

    /// The members on which copies may be placed.
    pub(crate) fn data_nodes(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        self.active_members().filter(|(_, member)| !member.witness && !member.draining)
    }

    pub(crate) fn next_tablespace(&self) -> TablespaceId {
        TablespaceId(TablespaceId::FIRST_CREATED.0 + self.created_tablespaces)
    }

    /// The assignment that the tablespace's options give to these copies.
    pub(crate) fn assign(
        &self,
        tablespace: &Tablespace,
        copies: impl IntoIterator<Item = NodeId>,
    ) -> Assignment {
        let placement = &tablespace.placement;
        let votes: BTreeMap<_, _> =
            copies.into_iter().map(|node| (node, placement.votes_of(self.node_name(node)))).collect();
        Assignment {
            write_quorum: placement.write_quorum_of(votes.values().sum()),
            min_copies: placement.min_copies_of(tablespace.staying().count()),
            votes,
        }
    }
}

impl Tablespace {
    /// The newest view issued, activated or not.
    pub(crate) fn latest_view(&self) -> View {
        self.attempt.unwrap_or(self.view)
    }

    /// The holders that are meant to keep their copies.
    pub(crate) fn staying(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.holders.iter().filter(|(_, holder)| !holder.leaving).map(|(node, _)| *node)
    }

    pub(crate) fn stays_on(&self, node: NodeId) -> bool {
        self.holders.get(&node).is_some_and(|holder| !holder.leaving)
    }
}

#[cfg(test)]
pub(crate) mod fixture {
    use super::*;

    pub const TABLESPACE: TablespaceId = TablespaceId::DEFAULT;

    pub fn arrival(node: u64, name: &str) -> Arrival {
        Arrival { node: NodeId(node), boot: 1, name: name.into(), address: name.into(), witness: false }
    }

    impl Config {
        /// Nodes n0, n1, ..., the first `copies` of which are current copies of `pg_default`, locked at n0.
        pub fn example(nodes: u64, copies: u64) -> Self {
            let mut config = Self::default();
            for node in 0..nodes {
                let arrival = arrival(node, &format!("n{node}"));
                config.apply(Command::Join { arrival, replacing: None }).unwrap();
            }
            config.tablespaces.remove(&TablespaceId::GLOBAL);
            config.voters = config.members.keys().copied().collect();
            config.change(Change::Hold((0..copies).map(NodeId).collect())).unwrap();
            config.change(Change::BeginView(NodeId(0))).unwrap();
            let assignment = config.assign(config.tablespace(), (0..copies).map(NodeId));
            config.change(Change::Assign { view: 1, assignment }).unwrap();
            config
        }

        pub fn tablespace(&self) -> &Tablespace {
            &self.tablespaces[&TABLESPACE]
        }

        pub(crate) fn change(&mut self, change: Change) -> Result<(), Refusal> {
            self.apply(self.tablespace().propose(TABLESPACE, change))
        }
    }
}
