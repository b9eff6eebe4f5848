//! One active agent: its part of the wait-for graph, and the cycle it is validating.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::cycle::find_cycle;
use super::reporter::involved;
use super::{AgentId, EXPIRY, Message, REFRESH, Remedy, Report, TOMBSTONE_LIFE, WaitId, WaitState};
use crate::TxnId;
use crate::locks::Blocker;

type Cycle = Vec<(WaitId, Blocker)>;

#[derive(Clone, Debug, Default)]
#[cfg_attr(test, derive(Hash))]
pub(super) struct Agent {
    /// The last report of each wait, and when it came.
    waits: BTreeMap<WaitId, (Report, Instant)>,
    /// When each member's gateway was last told of this agent.
    members: BTreeMap<TxnId, Instant>,
    /// Every cycle passes through one of these.
    unsearched: BTreeSet<WaitId>,
    validation: Option<Validation>,
}

#[derive(Clone, Debug)]
#[cfg_attr(test, derive(Hash))]
struct Validation {
    round: u64,
    /// The wait to break comes first.
    cycle: Cycle,
    unconfirmed: BTreeSet<WaitId>,
    began: Instant,
}

impl Agent {
    pub fn is_validating(&self) -> bool {
        self.validation.is_some()
    }

    pub fn is_idle(&self) -> bool {
        self.waits.is_empty()
    }

    pub fn into_reports(self) -> Vec<Report> {
        self.waits.into_values().map(|(report, _)| report).collect()
    }

    /// Returns the transactions whose gateways should now be told of this agent.
    pub fn learn(&mut self, report: Report, now: Instant) -> Vec<TxnId> {
        if self.waits.get(&report.id).is_some_and(|(known, _)| known.version >= report.version) {
            return Vec::new();
        }
        let mut to_tell = Vec::new();
        if let Some(wait) = &report.wait {
            self.unsearched.insert(report.id);
            let is_due =
                |txn: &TxnId| self.members.get(txn).is_none_or(|told| now.duration_since(*told) >= REFRESH);
            to_tell.extend(involved(&report.id, wait).filter(is_due));
            self.members.extend(to_tell.iter().map(|txn| (*txn, now)));
        }
        self.waits.insert(report.id, (report, now));
        to_tell
    }

    /// Takes a site's answer to a check, and breaks the cycle if that completes its validation.
    pub fn checked(&mut self, round: u64, report: &Report, out: &mut Vec<Message>) {
        let Some(mut validation) = self.validation.take_if(|validation| validation.round == round) else {
            return;
        };
        let Some((_, edge)) = validation.cycle.iter().find(|(id, _)| *id == report.id) else { return };
        if !report.wait.as_ref().is_some_and(|wait| wait.blockers.contains(edge)) {
            return;
        }
        validation.unconfirmed.remove(&report.id);
        if validation.unconfirmed.is_empty() {
            out.extend(self.break_cycle(&validation.cycle));
        } else {
            self.validation = Some(validation);
        }
    }

    /// Chooses the message that breaks a cycle, and updates the graph as if it had taken effect. If the message is
    /// lost, the site's next report corrects the graph.
    fn break_cycle(&mut self, cycle: &Cycle) -> Option<Message> {
        let members: Option<Vec<_>> =
            cycle.iter().map(|(id, _)| Some(self.wait(id)?.member(id.txn))).collect();
        let (members, (id, edge)) = (members?, cycle[0]);
        let wait = &mut self.waits.get_mut(&id)?.0.wait;
        if edge.queued {
            wait.as_mut()?.blockers.retain(|blocker| !blocker.queued);
            return Some(Message::Break { wait: id, remedy: Remedy::Jump });
        }
        *wait = None;
        Some(Message::Break { wait: id, remedy: Remedy::Abort(members) })
    }

    /// Starts validating a cycle, if there is one. One at a time, since breaking it may break others.
    pub fn search(&mut self, id: AgentId, round: u64, now: Instant, out: &mut Vec<Message>) {
        if self.validation.is_some() || self.unsearched.is_empty() {
            return;
        }
        let mut stalls: BTreeMap<TxnId, Vec<WaitId>> = BTreeMap::new();
        for (id, (report, _)) in &self.waits {
            for txn in report.wait.iter().flat_map(|wait| [id.txn].into_iter().chain(wait.waiter.partner)) {
                stalls.entry(txn).or_default().push(*id);
            }
        }
        while let Some(&start) = self.unsearched.first() {
            if let Some(cycle) = self.choose_cycle(start, &stalls) {
                out.extend(cycle.iter().map(|(wait, _)| Message::Check { wait: *wait, agent: id, round }));
                let unconfirmed = cycle.iter().map(|(wait, _)| *wait).collect();
                self.validation = Some(Validation { round, cycle, unconfirmed, began: now });
                return;
            }
            self.unsearched.remove(&start);
        }
    }

    /// A cycle through `start`, turned so that the wait to break comes first: one that can jump its
    /// queue; else the youngest; but `start` if that alone ends several cycles and is not the oldest.
    fn choose_cycle(&self, start: WaitId, stalls: &BTreeMap<TxnId, Vec<WaitId>>) -> Option<Cycle> {
        let search = |without: Option<WaitId>| {
            find_cycle(start, |id| {
                let edges = self.wait(&id).into_iter().flat_map(|wait| &wait.blockers);
                let next = edges
                    .flat_map(|edge| stalls.get(&edge.txn).into_iter().flatten().map(|next| (*edge, *next)));
                next.filter(|(_, next)| Some(*next) != without).collect()
            })
        };
        let mut cycle = search(None)?;
        let birth = |id: &WaitId| (self.wait(id).map(|wait| wait.waiter.began), id.txn);
        let first = match cycle.iter().position(|(_, edge)| edge.queued) {
            Some(jumper) => jumper,
            None => {
                let youngest = (0..cycle.len()).max_by_key(|index| birth(&cycle[*index].0))?;
                let has_elder =
                    |other: Cycle| cycle.iter().chain(&other).any(|(id, _)| birth(id) < birth(&start));
                if search(Some(cycle[youngest].0)).is_some_and(has_elder) { 0 } else { youngest }
            }
        };
        cycle.rotate_left(first);
        Some(cycle)
    }

    fn wait(&self, id: &WaitId) -> Option<&WaitState> {
        self.waits.get(id)?.0.wait.as_ref()
    }

    /// Forgets what is no longer repeated, and gives up a validation that lost a message.
    pub fn expire(&mut self, now: Instant) {
        self.waits.retain(|_, (report, heard)| {
            now.duration_since(*heard) < if report.wait.is_some() { EXPIRY } else { TOMBSTONE_LIFE }
        });
        self.members.retain(|_, told| now.duration_since(*told) < REFRESH);
        self.validation.take_if(|validation| now.duration_since(validation.began) >= REFRESH);
    }
}
