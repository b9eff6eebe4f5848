//! The changes that Raft orders, and their effect on the configuration.
//!
//! Proposals are retried and may arrive late, so each is either idempotent or a compare-and-set.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Assignment, ClusterVersion, Config, Holder, Member, NodeId, Placement, RunId, Tablespace, TablespaceId,
    View, ViewId,
};

/// The cluster's size is limited because heartbeats go from every member to every other.
const MAX_MEMBERS: usize = 64;
/// Each tablespace costs a log, a store and a lease at every copy.
const MAX_TABLESPACES: usize = 256;

/// A node introducing itself as it starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Arrival {
    pub node: NodeId,
    pub boot: u64,
    pub name: String,
    pub address: String,
    pub witness: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum Command {
    /// Changes nothing; whoever has applied it has applied everything before it.
    Barrier,
    /// Begins a cluster from what a survivor kept of a lost one.
    Adopt(Box<Config>),
    /// Records Raft's voters, when Raft has changed them.
    Seat(BTreeSet<NodeId>),
    /// Adds a member, retiring the down member whose name it takes.
    Join {
        arrival: Arrival,
        replacing: Option<NodeId>,
    },
    Restart(Arrival),
    Drain(NodeId),
    Retire(NodeId),
    Forget(NodeId),
    Create {
        id: TablespaceId,
        token: u64,
        name: String,
        placement: Placement,
        holders: BTreeSet<NodeId>,
    },
    Change {
        tablespace: TablespaceId,
        revision: u64,
        change: Change,
    },
    /// Proposed only once every member speaks this version, since an older release cannot read it.
    Raise(ClusterVersion),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum Change {
    Place(Placement),
    Rename(String),
    Drop,
    /// Names the holders that stay. The others are leaving.
    Hold(BTreeSet<NodeId>),
    /// Removes a holder that is outside the assignment.
    Release(NodeId),
    /// Lets a holder outside the assignment begin again from nothing.
    Renew(NodeId),
    Succeed(Option<NodeId>),
    BeginView(NodeId),
    /// Activates a view, or changes the assignment within the active one.
    Assign {
        view: ViewId,
        assignment: Assignment,
    },
    /// Renews a holder inside the assignment. Its votes leave the write quorum too, so the recovery quorum
    /// stays the same, and still meets every quorum that has made a record durable or granted a lease.
    Evict(NodeId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(deny_unknown_fields)]
pub(crate) enum Refusal {
    #[error("the configuration changed meanwhile")]
    Outdated,
    #[error("a running node already has this name")]
    NameTaken,
    #[error("this node was removed from the cluster, or replaced by another of its name")]
    NotMember,
    #[error("this data folder is older than the last one this node ran with")]
    OlderFolder,
    #[error("this data folder belongs to another name, or differs in --witness")]
    Renamed,
    #[error("a cluster has at most {MAX_MEMBERS} nodes and {MAX_TABLESPACES} tablespaces")]
    Limit,
}

impl Command {
    /// The version that a release must speak to read the command.
    pub(crate) fn cluster_version(&self) -> ClusterVersion {
        match self {
            Self::Adopt(config) => config.cluster_version,
            Self::Raise(version) => *version,
            _ => ClusterVersion::V1,
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

fn require(holds: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Config {
    /// Applies a command, or refuses it and changes nothing.
    pub(crate) fn apply(&mut self, command: Command) -> Result<(), Refusal> {
        match command {
            Command::Barrier => {}
            Command::Seat(voters) => self.voters = voters,
            Command::Raise(version) => self.cluster_version = self.cluster_version.max(version),
            Command::Adopt(config) => {
                require(self.members.is_empty(), Refusal::Outdated)?;
                *self = Self { version: self.version, voters: std::mem::take(&mut self.voters), ..*config };
            }
            Command::Join { arrival, .. } if self.members.contains_key(&arrival.node) => {
                self.restart(arrival)?
            }
            Command::Join { arrival, replacing } => self.join(arrival, replacing)?,
            Command::Restart(arrival) => self.restart(arrival)?,
            Command::Drain(node) => self.member_mut(node)?.draining = true,
            Command::Retire(node) => self.retire(node)?,
            Command::Forget(node) => {
                require(!self.refers_to(node), Refusal::Outdated)?;
                self.members.remove(&node);
            }
            Command::Create { id, token, name, placement, holders } => {
                require(self.tablespaces.len() < MAX_TABLESPACES, Refusal::Limit)?;
                let fresh = id == self.next_tablespace() && self.tablespace_named(&name).is_none();
                require(fresh && !holders.is_empty() && self.are_members(&holders), Refusal::Outdated)?;
                self.tablespaces.insert(id, Tablespace::new(name, token, placement, &holders));
                self.created_tablespaces += 1;
            }
            Command::Change { tablespace, revision, change } => {
                self.change_tablespace(tablespace, revision, change)?
            }
        }
        Ok(())
    }

    /// Whether Raft or a tablespace still counts on this member.
    pub(crate) fn refers_to(&self, node: NodeId) -> bool {
        self.voters.contains(&node) || self.has_copy_on(node)
    }

    pub(crate) fn has_copy_on(&self, node: NodeId) -> bool {
        self.tablespaces.values().any(|tablespace| tablespace.holders.contains_key(&node))
    }

    fn are_members(&self, nodes: &BTreeSet<NodeId>) -> bool {
        nodes.iter().all(|node| self.members.contains_key(node))
    }

    fn member_mut(&mut self, node: NodeId) -> Result<&mut Member, Refusal> {
        self.members.get_mut(&node).filter(|member| !member.retired).ok_or(Refusal::NotMember)
    }

    fn join(&mut self, arrival: Arrival, replacing: Option<NodeId>) -> Result<(), Refusal> {
        let Arrival { node, boot, name, address, witness } = arrival;
        let namesake = self.member_named(&name);
        require(namesake.is_none() || namesake == replacing, Refusal::NameTaken)?;
        require(namesake.is_some() || self.active_members().count() < MAX_MEMBERS, Refusal::Limit)?;
        if let Some(old) = namesake {
            self.member_mut(old)?.retired = true;
            for tablespace in self.tablespaces.values_mut().filter(|tablespace| tablespace.stays_on(old)) {
                let successor = (!witness).then_some(node);
                tablespace.revision += 1;
                tablespace
                    .hold(&tablespace.staying().filter(|holder| *holder != old).chain(successor).collect());
            }
        }
        self.last_run.0 += 1;
        let member =
            Member { name, address, witness, run: self.last_run, boot, draining: false, retired: false };
        self.members.insert(node, member);
        if self.tablespaces.is_empty() && !witness {
            for (id, name) in [(TablespaceId::DEFAULT, "pg_default"), (TablespaceId::GLOBAL, "pg_global")] {
                let placement = Placement::default_for(id);
                self.tablespaces.insert(id, Tablespace::new(name.into(), 0, placement, &[node].into()));
            }
        }
        Ok(())
    }

    /// Retires a drained member, and with it the options that prefer it.
    fn retire(&mut self, node: NodeId) -> Result<(), Refusal> {
        let member = self.member_mut(node)?;
        member.retired = true;
        let name = member.name.clone();
        for Tablespace { placement, .. } in self.tablespaces.values_mut() {
            placement.votes.remove(&name);
            placement.lock_site.take_if(|site| *site == name);
        }
        Ok(())
    }

    fn restart(&mut self, arrival: Arrival) -> Result<(), Refusal> {
        let run = RunId(self.last_run.0 + 1);
        let member = self.member_mut(arrival.node)?;
        require(member.name == arrival.name && member.witness == arrival.witness, Refusal::Renamed)?;
        require(arrival.boot >= member.boot, Refusal::OlderFolder)?;
        if arrival.boot > member.boot {
            (member.boot, member.run, member.address) = (arrival.boot, run, arrival.address);
            self.last_run = run;
        }
        Ok(())
    }

    fn change_tablespace(&mut self, id: TablespaceId, revision: u64, change: Change) -> Result<(), Refusal> {
        let current = self.tablespaces.get(&id).filter(|tablespace| tablespace.revision == revision);
        let mut tablespace = current.ok_or(Refusal::Outdated)?.clone();
        tablespace.revision += 1;
        match change {
            Change::Drop => {
                self.tablespaces.remove(&id);
                return Ok(());
            }
            Change::Place(placement) => tablespace.placement = placement,
            Change::Rename(name) => {
                require(self.tablespace_named(&name).is_none(), Refusal::Outdated)?;
                tablespace.name = name;
            }
            Change::Hold(staying) => {
                require(self.are_members(&staying), Refusal::Outdated)?;
                tablespace.hold(&staying);
            }
            Change::Release(node) => {
                require(!tablespace.assignment.contains(node), Refusal::Outdated)?;
                tablespace.holders.remove(&node);
                let Tablespace { placement, holders, .. } = &mut tablespace;
                let name = self.node_name(node);
                if !holders.keys().any(|holder| self.node_name(*holder) == name) {
                    placement.votes.remove(name);
                }
            }
            Change::Renew(node) => tablespace.renew(node)?,
            Change::Evict(node) => {
                require(tablespace.may_evict(node), Refusal::Outdated)?;
                tablespace.assignment.write_quorum -= tablespace.assignment.votes.remove(&node).unwrap_or(0);
                tablespace.renew(node)?;
            }
            Change::Succeed(successor) => tablespace.successor = successor,
            Change::BeginView(lock_site) => {
                require(tablespace.assignment.contains(lock_site), Refusal::Outdated)?;
                let run = self.member_mut(lock_site)?.run;
                tablespace.attempt = Some(View { id: tablespace.latest_view().id + 1, lock_site, run });
                tablespace.successor = None;
            }
            Change::Assign { view, assignment } => tablespace.activate(view, assignment)?,
        }
        self.tablespaces.insert(id, tablespace);
        Ok(())
    }
}

impl Tablespace {
    /// An empty tablespace. Every copy has all of nothing, so any one of them is a recovery quorum.
    pub(crate) fn new(name: String, token: u64, placement: Placement, holders: &BTreeSet<NodeId>) -> Self {
        let assignment = Assignment {
            votes: holders.iter().map(|node| (*node, 1)).collect(),
            write_quorum: holders.len() as u32,
            min_copies: placement.min_copies_of(holders.len()),
        };
        let view = View { id: 0, lock_site: holders.first().copied().unwrap_or_default(), run: RunId(0) };
        let mut tablespace = Self {
            name,
            token,
            revision: 1,
            placement,
            holders: BTreeMap::new(),
            view,
            assignment,
            attempt: None,
            successor: None,
        };
        tablespace.hold(holders);
        tablespace
    }

    /// The command that makes this change, provided that nothing else has changed first.
    pub(crate) fn propose(&self, id: TablespaceId, change: Change) -> Command {
        Command::Change { tablespace: id, revision: self.revision, change }
    }

    fn hold(&mut self, staying: &BTreeSet<NodeId>) {
        for node in staying {
            self.holders.entry(*node).or_insert(Holder {
                generation: self.revision,
                promoted: false,
                leaving: false,
            });
        }
        for (node, holder) in &mut self.holders {
            holder.leaving = !staying.contains(node);
        }
    }

    fn renew(&mut self, node: NodeId) -> Result<(), Refusal> {
        require(!self.assignment.contains(node), Refusal::Outdated)?;
        let holder = self.holders.get_mut(&node).ok_or(Refusal::Outdated)?;
        (holder.generation, holder.promoted) = (self.revision, false);
        Ok(())
    }

    pub(crate) fn may_evict(&self, node: NodeId) -> bool {
        node != self.latest_view().lock_site && self.assignment.is_recovery_quorum(|other| other != node)
    }

    fn activate(&mut self, view: ViewId, assignment: Assignment) -> Result<(), Refusal> {
        let latest = self.latest_view();
        let held = assignment.copies().all(|node| self.holders.contains_key(&node));
        require(latest.id == view && held && assignment.contains(latest.lock_site), Refusal::Outdated)?;
        for (node, holder) in &mut self.holders {
            holder.promoted |= assignment.contains(*node);
        }
        (self.view, self.attempt, self.assignment) = (latest, None, assignment);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{TABLESPACE, arrival};
    use super::*;

    #[test]
    fn an_issued_view_freezes_the_old_assignment() {
        let mut config = Config::example(3, 3);
        let assignment = config.assign(config.tablespace(), [NodeId(0), NodeId(1)]);
        let shrink = Change::Assign { view: 1, assignment };
        let planned_earlier = config.tablespace().propose(TABLESPACE, shrink.clone());
        config.change(Change::BeginView(NodeId(2))).unwrap();
        assert_eq!(config.apply(planned_earlier), Err(Refusal::Outdated));
        assert_eq!(config.change(shrink), Err(Refusal::Outdated));
        assert_eq!(config.tablespace().assignment.votes.len(), 3);
    }

    #[test]
    fn a_copy_in_the_assignment_can_be_neither_released_nor_emptied() {
        let mut config = Config::example(3, 3);
        assert_eq!(config.change(Change::Release(NodeId(1))), Err(Refusal::Outdated));
        assert_eq!(config.change(Change::Renew(NodeId(1))), Err(Refusal::Outdated));
    }

    #[test]
    fn an_eviction_keeps_the_recovery_quorum_and_never_goes_below_it() {
        let mut config = Config::example(3, 3);
        assert_eq!(config.change(Change::Evict(NodeId(0))), Err(Refusal::Outdated));
        config.change(Change::Evict(NodeId(1))).unwrap();
        let Tablespace { assignment, holders, .. } = config.tablespace();
        assert_eq!((assignment.votes.len(), assignment.recovery_quorum()), (2, 2));
        assert!(!holders[&NodeId(1)].promoted);
        assert_eq!(config.change(Change::Evict(NodeId(2))), Err(Refusal::Outdated));
    }

    #[test]
    fn a_newcomer_inherits_a_name_and_its_copies_but_no_votes() {
        let mut config = Config::example(3, 3);
        let join = |replacing| Command::Join { arrival: arrival(9, "n1"), replacing };
        assert_eq!(config.apply(join(None)), Err(Refusal::NameTaken));
        config.apply(join(Some(NodeId(1)))).unwrap();
        assert_eq!(config.tablespace().staying().collect::<Vec<_>>(), [NodeId(0), NodeId(2), NodeId(9)]);
        assert!(!config.tablespace().assignment.contains(NodeId(9)));
        assert_eq!(config.apply(Command::Restart(arrival(1, "n1"))), Err(Refusal::NotMember));
    }

    #[test]
    fn each_boot_gets_one_run() {
        let mut config = Config::example(1, 1);
        let restart = |boot| Command::Restart(Arrival { boot, ..arrival(0, "n0") });
        config.apply(restart(2)).unwrap();
        config.apply(restart(2)).unwrap();
        assert_eq!(config.members[&NodeId(0)].run, RunId(2));
        assert!(config.has_ended(RunId(1)) && !config.has_ended(RunId(2)) && !config.has_ended(RunId(3)));
        assert_eq!(config.apply(restart(1)), Err(Refusal::OlderFolder));
    }
}
