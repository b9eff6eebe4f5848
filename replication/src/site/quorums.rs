//! The quorums that a lock site must satisfy while its assignment changes.
//!
//! From the start of a change until Raft's answer is known, records and leases need both the old and
//! the new quorum. The change is proposed only once the new write quorum has the whole log and has
//! granted a lease. Whichever assignment a later view change finds, it therefore misses nothing.
//! Activating a view is the same change, from no assignment at all.

use crate::config::{Assignment, NodeId, Tablespace, ViewId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Quorums {
    active: Option<Assignment>,
    pending: Option<Pending>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Pending {
    assignment: Assignment,
    /// The log's end when the change began.
    barrier: u64,
    /// The revision on which it was proposed. It stands until the tablespace has a later one.
    proposed_on: Option<u64>,
}

impl Quorums {
    pub fn active(&self) -> Option<&Assignment> {
        self.active.as_ref()
    }

    pub fn is_settled(&self) -> bool {
        self.active.is_some() && self.pending.is_none()
    }

    /// Takes in Raft's word on the tablespace, whose latest view must be `view`.
    pub fn observe(&mut self, view: ViewId, tablespace: &Tablespace) {
        self.pending
            .take_if(|pending| pending.proposed_on.is_some_and(|revision| revision < tablespace.revision));
        if tablespace.view.id == view && self.active.as_ref() != Some(&tablespace.assignment) {
            self.active = Some(tablespace.assignment.clone());
        }
    }

    /// Begins, replaces or calls off a change, unless Raft may be deciding on one.
    pub fn aim(&mut self, wanted: Option<Assignment>, log_end: u64) {
        let wanted = wanted.filter(|wanted| Some(wanted) != self.active.as_ref());
        let keep =
            |pending: &Pending| pending.proposed_on.is_some() || Some(&pending.assignment) == wanted.as_ref();
        if !self.pending.as_ref().is_some_and(keep) {
            self.pending =
                wanted.map(|assignment| Pending { assignment, barrier: log_end, proposed_on: None });
        }
    }

    /// The assignment to propose on this revision, once and only when that is safe.
    pub fn proposal(
        &mut self,
        revision: u64,
        synced: impl Fn(NodeId) -> u64,
        has_lease: impl Fn(&Assignment) -> bool,
    ) -> Option<Assignment> {
        let pending = self.pending.as_mut().filter(|pending| pending.proposed_on.is_none())?;
        let ready =
            pending.assignment.durable_index(synced) >= pending.barrier && has_lease(&pending.assignment);
        ready.then(|| {
            pending.proposed_on = Some(revision);
            pending.assignment.clone()
        })
    }

    /// The least of a measure over the quorums in force; zero before activation.
    pub fn least(&self, measure: impl Fn(&Assignment) -> u64) -> u64 {
        let pending = self.pending.as_ref().map_or(u64::MAX, |pending| measure(&pending.assignment));
        self.active.as_ref().map_or(0, measure).min(pending)
    }
}
