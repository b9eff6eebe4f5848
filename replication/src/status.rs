//! The cluster as one node sees it now. It needs no quorum, so it may be slightly out of date.

use std::cmp::Reverse;

use crate::cluster::Cluster;
use crate::config::{NodeId, Placement, TablespaceId, ViewId};
use crate::surveillance::Liveness;
use crate::survey::Survey;
use crate::transport::Protocols;

pub struct Status {
    pub nodes: Vec<NodeStatus>,
    pub tablespaces: Vec<TablespaceStatus>,
}

pub struct NodeStatus {
    pub name: String,
    pub address: String,
    pub up: bool,
    pub witness: bool,
    pub voter: bool,
    pub draining: bool,
    /// The peer protocol that this node uses with it, unless it has not been heard or they share none.
    pub protocol: Option<u8>,
    /// The versions that it last said it speaks.
    pub protocols: Option<Protocols>,
    pub disk_full: bool,
    /// The node's disk has stopped answering.
    pub disk_stalled: bool,
}

pub struct TablespaceStatus {
    pub id: TablespaceId,
    pub name: String,
    pub placement: Placement,
    pub view: ViewId,
    pub lock_site: String,
    pub write_quorum: u32,
    pub recovery_quorum: u32,
    pub min_copies: u32,
    pub available: bool,
    /// How many more nodes may fail at the same moment, whichever they are, with writes resuming.
    pub failures_tolerated: u32,
    pub copies: Vec<CopyStatus>,
}

pub struct CopyStatus {
    pub node: String,
    /// The copy's votes, which are zero outside the assignment.
    pub votes: u32,
    pub state: CopyState,
    /// How many records it is behind the furthest copy, as last heard.
    pub lag: Option<u64>,
    /// How much of a snapshot it has received, while one is arriving.
    pub copied_bytes: Option<u64>,
    pub leaving: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    Current,
    Stale,
    Down,
    Damaged,
}

impl Cluster {
    pub fn status(&self) -> Status {
        let survey = self.survey();
        let config = &survey.config;
        let nodes = config.active_members().map(|(id, member)| NodeStatus {
            name: member.name.clone(),
            address: member.address.clone(),
            up: survey.is_running(id),
            witness: member.witness,
            voter: config.voters.contains(&id),
            draining: member.draining,
            protocol: self.node.transport.negotiation.agreed_with(id),
            protocols: self.node.transport.negotiation.range_of(id),
            disk_full: survey.is_full(id),
            disk_stalled: survey.has_hung(id),
        });
        let mut nodes: Vec<_> = nodes.collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        Status {
            nodes,
            tablespaces: config.tablespaces.keys().map(|id| survey.tablespace_status(*id)).collect(),
        }
    }

    /// A hint.
    pub fn is_available(&self, tablespace: TablespaceId) -> bool {
        let survey = self.survey();
        survey.config.tablespaces.contains_key(&tablespace) && survey.is_available(tablespace)
    }

    /// Whether the tablespace is out of service, although nodes that can bring it back seem to be there. A hint.
    pub fn is_recovering(&self, id: TablespaceId) -> bool {
        let survey = self.survey();
        let Some(tablespace) = survey.config.tablespaces.get(&id) else { return false };
        let is_there = |node| survey.liveness(node) != Liveness::Down && !survey.has_hung(node);
        let voters = &survey.config.voters;
        !survey.is_available(id)
            && 2 * voters.iter().filter(|voter| is_there(**voter)).count() > voters.len()
            && tablespace.assignment.is_recovery_quorum(|it| is_there(it) && !survey.has_damaged_copy(id, it))
    }

    /// Whether the tablespace is out of service with every copy that counts set aside as damaged.
    pub fn is_ruined(&self, id: TablespaceId) -> bool {
        let survey = self.survey();
        let is_set_aside = |node| survey.copy(id, node).is_some_and(|copy| copy.damaged);
        survey.config.tablespaces.get(&id).is_some_and(|found| found.assignment.copies().all(is_set_aside))
    }

    /// The names of the tablespace's holders that cannot serve it, and of Raft's voters if it lacks them.
    pub fn missing_nodes(&self, id: TablespaceId) -> Vec<String> {
        self.survey().missing_nodes(id)
    }
}

impl Survey {
    pub(crate) fn missing_nodes(&self, id: TablespaceId) -> Vec<String> {
        let config = &self.config;
        let holders =
            config.tablespaces.get(&id).into_iter().flat_map(|tablespace| tablespace.holders.keys());
        let is_needed = |voter: &&NodeId| self.spare_voters() < 0 && !self.can_vote(**voter);
        let voters = config.voters.iter().filter(is_needed);
        let missing = holders.filter(|node| !self.has_working_copy(id, **node)).chain(voters);
        let mut names: Vec<String> = missing.map(|node| config.node_name(*node).into()).collect();
        names.sort();
        names.dedup();
        names
    }

    fn tablespace_status(&self, id: TablespaceId) -> TablespaceStatus {
        let tablespace = &self.config.tablespaces[&id];
        let assignment = &tablespace.assignment;
        let end = |node: NodeId| Some(self.sightings.get(&node)?.report.copies.get(&id)?.end.index);
        let furthest = assignment.copies().filter_map(end).max().unwrap_or(0);
        let copies = tablespace.holders.iter().map(|(node, holder)| CopyStatus {
            node: self.config.node_name(*node).into(),
            votes: assignment.votes.get(node).copied().unwrap_or(0),
            state: if self.liveness(*node) != Liveness::Up {
                CopyState::Down
            } else if self.has_damaged_copy(id, *node) {
                CopyState::Damaged
            } else if tablespace.view.id > 0 && assignment.contains(*node) && self.has_working_copy(id, *node)
            {
                CopyState::Current
            } else {
                CopyState::Stale
            },
            lag: end(*node).map(|end| furthest.saturating_sub(end)),
            copied_bytes: self.copy(id, *node).and_then(|copy| copy.copied_bytes),
            leaving: holder.leaving,
        });
        let mut copies: Vec<_> = copies.collect();
        copies.sort_by(|a, b| a.node.cmp(&b.node));
        TablespaceStatus {
            id,
            name: tablespace.name.clone(),
            placement: tablespace.placement.clone(),
            view: tablespace.view.id,
            lock_site: self.config.node_name(tablespace.view.lock_site).into(),
            write_quorum: assignment.write_quorum,
            recovery_quorum: assignment.recovery_quorum(),
            min_copies: assignment.min_copies,
            available: self.is_available(id),
            failures_tolerated: self.failures_tolerated(id),
            copies,
        }
    }

    pub(crate) fn is_available(&self, id: TablespaceId) -> bool {
        let tablespace = &self.config.tablespaces[&id];
        tablespace.view.id > 0
            && tablespace.attempt.is_none()
            && !self.has_failed(id, tablespace.view)
            && tablespace.assignment.durable_index(|node| self.has_working_copy(id, node).into()) > 0
    }

    fn can_vote(&self, node: NodeId) -> bool {
        self.liveness(node) == Liveness::Up && !self.has_hung(node)
    }

    /// How many of Raft's live voters are not needed for a majority; negative without one.
    fn spare_voters(&self) -> i64 {
        let voters = &self.config.voters;
        voters.iter().filter(|voter| self.can_vote(**voter)).count() as i64 - (voters.len() / 2 + 1) as i64
    }

    /// In the worst case the lock site and the heaviest copies go, and Raft must issue a new view.
    fn failures_tolerated(&self, id: TablespaceId) -> u32 {
        let assignment = &self.config.tablespaces[&id].assignment;
        let mut live: Vec<_> = assignment.copies().filter(|node| self.has_working_copy(id, *node)).collect();
        live.sort_by_key(|node| Reverse(assignment.votes[node]));
        let survivable = |lost: &usize| {
            let left = &live[*lost..];
            left.len() as u32 >= assignment.min_copies
                && assignment.is_recovery_quorum(|node| left.contains(&node))
                && *lost as i64 <= self.spare_voters()
        };
        (1..live.len()).take_while(survivable).count() as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::config::fixture::TABLESPACE;

    #[test]
    fn tolerance_is_limited_by_quorums_disks_and_voters() {
        let tolerated = |nodes, copies, down: &[u64]| {
            Survey::example(&Config::example(nodes, copies), down).failures_tolerated(TABLESPACE)
        };
        assert_eq!(tolerated(1, 1, &[]), 0);
        assert_eq!(tolerated(2, 2, &[]), 0);
        assert_eq!(tolerated(3, 2, &[]), 1);
        assert_eq!(tolerated(3, 3, &[]), 1);
        assert_eq!(tolerated(3, 3, &[2]), 0);
        assert_eq!(tolerated(5, 3, &[]), 1);
        assert_eq!(tolerated(5, 5, &[]), 2);
    }
}
