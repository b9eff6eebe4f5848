//! A node's agents, and the agents of its own transactions. Takes messages and returns messages.

use std::collections::BTreeMap;

use quorate_replication::RunId;
use tokio::time::Instant;

use super::agent::Agent;
use super::{AgentId, AgentMessage, EXPIRY, Message, Report};
use crate::TxnId;

#[derive(Clone, Debug)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct Detector {
    run: RunId,
    skip_merges: bool,
    active: BTreeMap<AgentId, Agent>,
    /// Agents that will merge into an older one once their validation has ended.
    leaving: BTreeMap<AgentId, AgentId>,
    /// Agents that have merged, and pass on all they receive. They point only to older agents.
    passive: BTreeMap<AgentId, (AgentId, Instant)>,
    /// The oldest agent known to have heard of each of this gateway's transactions.
    memberships: BTreeMap<TxnId, (AgentId, Instant)>,
    last_born: u64,
    last_round: u64,
    /// Merges not yet counted in the node's statistics.
    pub merges: u64,
}

/// What a step of the detector sees of the world, and the messages it sends.
pub(crate) struct Turn<'a> {
    pub now: Instant,
    /// A hint.
    pub is_running: &'a dyn Fn(RunId) -> bool,
    pub out: Vec<Message>,
}

impl Detector {
    pub fn new(run: RunId, skip_merges: bool) -> Detector {
        Detector {
            run,
            skip_merges,
            active: BTreeMap::new(),
            leaving: BTreeMap::new(),
            passive: BTreeMap::new(),
            memberships: BTreeMap::new(),
            last_born: 0,
            last_round: 0,
            merges: 0,
        }
    }

    /// The agent comes to life with its first message.
    pub fn name_agent(&mut self, wall_clock: u64) -> AgentId {
        self.last_born = wall_clock.max(self.last_born + 1);
        AgentId { born: self.last_born, run: self.run }
    }

    pub fn active_agents(&self) -> usize {
        self.active.len()
    }

    pub fn agent_of(&self, txn: TxnId) -> Option<AgentId> {
        self.memberships.get(&txn).map(|(agent, _)| *agent)
    }

    pub(super) fn join(
        &mut self,
        txn: TxnId,
        agent: AgentId,
        absorbed: Option<AgentId>,
        turn: &mut Turn<'_>,
    ) {
        let known =
            self.agent_of(txn).filter(|known| Some(*known) != absorbed && (turn.is_running)(known.run));
        if let Some(known) = known.filter(|known| *known != agent && !self.skip_merges) {
            turn.out.push(Message::ToAgent(known.max(agent), AgentMessage::MergeWith(known.min(agent))));
        }
        self.memberships.insert(txn, (known.map_or(agent, |known| known.min(agent)), turn.now));
    }

    pub(super) fn deliver(&mut self, id: AgentId, message: AgentMessage, turn: &mut Turn<'_>) {
        if let Some((successor, used)) = self.passive.get_mut(&id) {
            if (turn.is_running)(successor.run) {
                *used = turn.now;
                // An answer to a check is of no use to an agent that did not ask.
                if !matches!(message, AgentMessage::Checked { .. })
                    && message != AgentMessage::MergeWith(*successor)
                {
                    turn.out.push(Message::ToAgent(*successor, message));
                }
                return;
            }
            self.passive.remove(&id);
        }
        match message {
            AgentMessage::Reports(reports) => self.learn(id, reports, None, turn),
            AgentMessage::Absorb { from, reports } => self.learn(id, reports, Some(from), turn),
            AgentMessage::Checked { round, report } => {
                self.learn(id, vec![report.clone()], None, turn);
                self.active.entry(id).or_default().checked(round, &report, &mut turn.out);
            }
            AgentMessage::MergeWith(other) if other > id => {
                turn.out.push(Message::ToAgent(other, AgentMessage::MergeWith(id)));
            }
            AgentMessage::MergeWith(other) if other < id && (turn.is_running)(other.run) => {
                // Of two deferred merges, the second becomes a matter for the two older agents.
                if let Some(first) = self.leaving.insert(id, other).filter(|first| *first != other) {
                    turn.out
                        .push(Message::ToAgent(first.max(other), AgentMessage::MergeWith(first.min(other))));
                }
            }
            AgentMessage::MergeWith(_) => {}
        }
        self.advance(id, turn);
    }

    fn learn(&mut self, id: AgentId, reports: Vec<Report>, absorbed: Option<AgentId>, turn: &mut Turn<'_>) {
        let agent = self.active.entry(id).or_default();
        for report in reports {
            let members = agent.learn(report, turn.now);
            turn.out.extend(members.into_iter().map(|txn| Message::Join { txn, agent: id, absorbed }));
        }
    }

    /// Merges the agent if it is due to and free to; otherwise lets it search.
    fn advance(&mut self, id: AgentId, turn: &mut Turn<'_>) {
        if self.active.get(&id).is_some_and(Agent::is_validating) {
            return;
        }
        if let Some(older) = self.leaving.remove(&id) {
            let reports = self.active.remove(&id).unwrap_or_default().into_reports();
            turn.out.push(Message::ToAgent(older, AgentMessage::Absorb { from: id, reports }));
            self.passive.insert(id, (older, turn.now));
            self.merges += 1;
        } else if let Some(agent) = self.active.get_mut(&id) {
            agent.search(id, self.last_round + 1, turn.now, &mut turn.out);
            self.last_round += u64::from(agent.is_validating());
        }
    }

    /// Ends idle agents, and retries validations.
    pub(super) fn tick(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        self.passive.retain(|_, (_, used)| now.duration_since(*used) < EXPIRY);
        self.memberships.retain(|_, (_, told)| now.duration_since(*told) < EXPIRY);
        self.active.values_mut().for_each(|agent| agent.expire(now));
        for id in self.active.keys().copied().collect::<Vec<_>>() {
            self.advance(id, turn);
        }
        self.active.retain(|_, agent| !agent.is_idle() || agent.is_validating());
    }
}
