//! Questions put to nodes: introspection, catalog changes, and the layer above's own.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use quorate_latch::Mutex;
use tokio::time::Instant;

use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, CallId, Message, Query};
use crate::{Deadlock, NodeId, Stat};

/// How long a node that seems to be up is given to answer.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
/// A deadlock's victim waits no longer than this for the other members' statements.
const STATEMENT_TEXT_TIMEOUT: Duration = Duration::from_millis(200);
const MAX_RECENT_DEADLOCKS: usize = 100;

/// The hook's recent answers, so that a resent question does not take effect twice.
#[derive(Default)]
pub(crate) struct RecentAnswers(Mutex<BTreeMap<CallId, (Instant, Bytes)>>);

impl RecentAnswers {
    pub fn expire(&self, now: Instant) {
        self.0.lock().retain(|_, (answered, _)| now.duration_since(*answered) < 2 * QUERY_TIMEOUT);
    }
}

impl TxnNode {
    pub async fn query(&self, node: NodeId, query: &Query) -> Option<Answer> {
        if !self.cluster.is_up(node) {
            return None;
        }
        self.query_within(node, query, QUERY_TIMEOUT).await
    }

    pub async fn query_within(&self, node: NodeId, query: &Query, limit: Duration) -> Option<Answer> {
        if node == self.cluster.id() {
            return Some(self.answer(node, query));
        }
        let id = self.call_id();
        let message = Message::Ask { id, query: Cow::Borrowed(query) }.encode();
        self.exchange(node, id, message, &mut CallTimeout::up_to(limit, &self.options)).await.ok()
    }

    pub async fn query_all(&self, query: &Query) -> Vec<(NodeId, Answer)> {
        let answers = self
            .data_nodes()
            .into_iter()
            .map(|node| async move { Some((node, self.query(node, query).await?)) });
        join_all(answers).await.into_iter().flatten().collect()
    }

    pub fn serve_query(&self, from: NodeId, id: CallId, query: &Query) {
        let repeated = self.recent_answers.0.lock().get(&id).map(|(_, answer)| Answer::Bytes(answer.clone()));
        let answer = repeated.unwrap_or_else(|| self.answer(from, query));
        if let Answer::Bytes(bytes) = &answer {
            self.recent_answers.0.lock().insert(id, (Instant::now(), bytes.clone()));
        }
        self.send(from, &Message::Reply { id, reply: Ok(answer) });
    }

    fn answer(&self, from: NodeId, query: &Query) -> Answer {
        let hooks = self.hooks.get();
        match query {
            Query::Hook(question) => {
                hooks.map_or(Answer::Done, |hooks| Answer::Bytes(hooks.answer(from, question.clone())))
            }
            Query::StatementText(process) => {
                hooks.map_or(Answer::Done, |hooks| Answer::Text(hooks.statement_text(*process)))
            }
            Query::CatalogChanged(version) => {
                self.catalog.learn(*version);
                Answer::Done
            }
            Query::Locks | Query::BareLocks => {
                let with_blockers = matches!(query, Query::Locks);
                Answer::Locks(self.sites().iter().flat_map(|site| site.lock_rows(with_blockers)).collect())
            }
            Query::LockQueues => {
                Answer::LockQueues(self.sites().iter().flat_map(|site| site.lock_queues()).collect())
            }
            Query::EndSessionLeases(view) if self.has_session_leases_before(*view) => Answer::NotYet,
            Query::EndSessionLeases(_) => Answer::Done,
            Query::Clocks(views) => {
                let clocks =
                    views.iter().filter_map(|&(id, view)| Some((id, self.site(id, view)?.ready_clock()?)));
                Answer::Clocks(clocks.collect())
            }
            Query::RaiseFloor(at) => {
                self.raise_floor(*at);
                Answer::Done
            }
            Query::Deadlocks => Answer::Deadlocks(self.recent_deadlocks.lock().iter().cloned().collect()),
            Query::InDoubt => Answer::InDoubt(self.sites().iter().flat_map(|site| site.in_doubt()).collect()),
            Query::Stats => {
                let stat = |(name, value): (&str, u64)| Stat {
                    node: self.cluster.name().into(),
                    name: name.into(),
                    value,
                };
                Answer::Stats(self.counters().into_iter().map(stat).collect())
            }
        }
    }

    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let mut counters = self.stats.values();
        counters.push(("agents", self.detector.lock().active_agents() as u64));
        counters.extend(self.cluster.counters());
        counters
    }

    /// Adds the members' nodes and statements while the victim's locks still hold them in place,
    /// and remembers the deadlock.
    pub async fn describe_deadlock(&self, deadlock: &mut Deadlock) {
        let config = &self.cluster.config();
        join_all(deadlock.members.iter_mut().map(|member| async move {
            let Some(node) = config.node_of(member.txn.run()) else { return };
            member.node = config.node_name(node).into();
            let query = Query::StatementText(member.process);
            if let Some(Answer::Text(text)) = self.query_within(node, &query, STATEMENT_TEXT_TIMEOUT).await {
                member.statement = text;
            }
        }))
        .await;
        deadlock.detected_at = self.wall_clock();
        let mut recent = self.recent_deadlocks.lock();
        if recent.len() == MAX_RECENT_DEADLOCKS {
            recent.pop_front();
        }
        recent.push_back(deadlock.clone());
    }
}
