//! Keeps agents informed of one site's waits.

use std::collections::BTreeMap;
use std::time::Duration;

use quorate_replication::RunId;
use tokio::time::Instant;

use super::{AgentId, AgentMessage, Message, REFRESH, Report, SLOWEST_REFRESH, WaitId, WaitState};
use crate::TxnId;

#[derive(Default)]
pub(crate) struct Reporter {
    reported: BTreeMap<WaitId, Reported>,
    /// Whether repeats may slow down. An agent of the first release forgets a wait after a second.
    pub backs_off: bool,
}

struct Reported {
    wait: WaitState,
    agent: AgentId,
    at: Instant,
    repeat_after: Duration,
}

impl Reporter {
    /// Given all the waits worth reporting, reports those that are new, changed, over, or due to be
    /// repeated. A wait goes to its transaction's agent, else to the oldest agent known for a
    /// blocker, else to a new one.
    pub fn round(
        &mut self,
        waits: BTreeMap<WaitId, WaitState>,
        version: u64,
        now: Instant,
        is_running: impl Fn(RunId) -> bool,
        mut create_agent: impl FnMut() -> AgentId,
    ) -> Vec<Message> {
        let mut reports: BTreeMap<AgentId, Vec<Report>> = BTreeMap::new();
        self.reported.retain(|id, reported| {
            if !waits.contains_key(id) {
                reports.entry(reported.agent).or_default().push(Report { id: *id, version, wait: None });
            }
            waits.contains_key(id) && is_running(reported.agent.run)
        });
        let mut agents: BTreeMap<TxnId, AgentId> = BTreeMap::new();
        for (id, reported) in &self.reported {
            agents.extend(involved(id, &reported.wait).map(|txn| (txn, reported.agent)));
        }
        for (id, wait) in waits {
            let repeat_after = match self.reported.get(&id).filter(|last| last.wait == wait) {
                Some(last) if now.duration_since(last.at) < last.repeat_after => continue,
                Some(last) if self.backs_off => SLOWEST_REFRESH.min(last.repeat_after * 4),
                _ => REFRESH,
            };
            let agent = match self.reported.get(&id) {
                Some(last) => last.agent,
                None => (wait.waiter.agent.filter(|agent| is_running(agent.run)))
                    .or_else(|| involved(&id, &wait).filter_map(|txn| agents.get(&txn).copied()).min())
                    .unwrap_or_else(&mut create_agent),
            };
            agents.extend(involved(&id, &wait).map(|txn| (txn, agent)));
            reports.entry(agent).or_default().push(Report { id, version, wait: Some(wait.clone()) });
            self.reported.insert(id, Reported { wait, agent, at: now, repeat_after });
        }
        reports
            .into_iter()
            .map(|(agent, reports)| Message::ToAgent(agent, AgentMessage::Reports(reports)))
            .collect()
    }
}

/// The transactions that a wait connects.
pub(super) fn involved(id: &WaitId, wait: &WaitState) -> impl Iterator<Item = TxnId> {
    [id.txn].into_iter().chain(wait.waiter.partner).chain(wait.blockers.iter().map(|blocker| blocker.txn))
}
