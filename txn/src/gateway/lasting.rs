//! Taking REPEATABLE READ's snapshot, which covers tablespaces that the transaction has yet to name.
//!
//! It takes two rounds. The first finds the highest of all clocks, so that the snapshot has every acknowledged commit.
//! The second sees to it that commits which begin later lie above it.
//!
//! With many tablespaces, both rounds go to nodes instead. Each node reads the clocks of its lock sites at once, and
//! then raises the floor that its own commits must exceed. An idle tablespace thus logs nothing. A node that restarts
//! forgets its floor, and takes `pg_global`'s clock in its place, so that clock is raised first. If any node does not
//! answer, every clock is raised. Either way a read fixes the snapshot at its own site, so what it saw never changes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use quorate_replication::ClusterVersion;

use super::transaction::{Core, LastingSnapshot};
use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, Query, Refusal, Request, unexpected};
use crate::{NodeId, Result, TablespaceId, Timestamp};

/// How long it waits for the clock of a tablespace that it may never need.
const OPTIONAL_CLOCK_TIMEOUT: Duration = Duration::from_secs(2);
/// How long it waits for a node, before it turns to the tablespaces one by one.
const NODE_TIMEOUT: Duration = Duration::from_millis(200);

impl Core {
    /// `needed` are the tablespaces without which the statement cannot go on.
    pub(super) async fn ask_every_clock(&self, needed: &BTreeSet<TablespaceId>) -> Result<()> {
        let node = self.node();
        let mut all = needed.clone();
        all.extend(node.cluster.config().tablespaces.keys());
        let is_idle = |tablespace: &&TablespaceId| {
            !needed.contains(*tablespace) && **tablespace != TablespaceId::GLOBAL
        };
        let (idle, nodes): (Vec<_>, _) = (all.iter().filter(is_idle).copied().collect(), node.data_nodes());
        let by_nodes = idle.len() > nodes.len() && node.cluster.version() >= ClusterVersion::V2;

        let mut clocks = if by_nodes { node.clocks_by_node(&idle).await } else { BTreeMap::new() };
        // These clocks may not be durable, so none of them counts as being at the snapshot already.
        let gathered: BTreeSet<_> = clocks.keys().copied().collect();
        let others = all.iter().filter(|tablespace| !gathered.contains(*tablespace)).copied().collect();
        for (tablespace, answer) in self.ask_each(others, &Request::Clock, needed).await? {
            let Answer::Timestamp(clock) = answer else { return Err(unexpected(answer)) };
            clocks.insert(tablespace, clock);
        }
        let at = clocks.values().copied().max().unwrap_or_default();

        let (mut covers, mut behind) = (Vec::new(), Vec::new());
        for (tablespace, clock) in clocks.into_iter().filter(|(tablespace, _)| !gathered.contains(tablespace))
        {
            (if clock == at { &mut covers } else { &mut behind }).push(tablespace);
        }
        let advance = node.advance_to(at);
        covers.extend(
            self.ask_each(behind, &advance, needed).await?.into_iter().map(|(tablespace, _)| tablespace),
        );
        if !gathered.is_empty()
            && covers.contains(&TablespaceId::GLOBAL)
            && node.raise_floors(nodes, at).await
        {
            covers.extend(gathered);
        } else {
            let advanced = self.ask_each(gathered.into_iter().collect(), &advance, needed).await?;
            covers.extend(advanced.into_iter().map(|(tablespace, _)| tablespace));
        }

        let state = &mut *self.active()?;
        state.floor = state.floor.max(at);
        state.snapshot.get_or_insert(LastingSnapshot { at, covers });
        self.publish_snapshots(state);
        Ok(())
    }

    /// The answers of those tablespaces that give one. It fails if one that is `needed` does not.
    async fn ask_each(
        &self,
        tablespaces: Vec<TablespaceId>,
        request: &Request,
        needed: &BTreeSet<TablespaceId>,
    ) -> Result<Vec<(TablespaceId, Answer)>> {
        let ask = |tablespace| async move {
            let answer = if needed.contains(&tablespace) {
                let reply = self.node().ask_for_snapshot(tablespace, request).await;
                reply.map(Some).map_err(|refusal| self.fail(tablespace, refusal))
            } else {
                Ok(self.node().ask_if_in_service(tablespace, request).await)
            };
            answer.map(|answer| answer.map(|answer| (tablespace, answer)))
        };
        Ok(try_join_all(tablespaces.into_iter().map(ask)).await?.into_iter().flatten().collect())
    }
}

impl TxnNode {
    /// The request that brings a site's clock up to a snapshot. Until then the site could give a later commit a
    /// timestamp inside the snapshot, since clocks differ: each view starts ahead of the wall clock.
    pub(super) fn advance_to(&self, snapshot: Timestamp) -> Request {
        if self.cluster.version() >= ClusterVersion::V2 {
            Request::Observe(snapshot)
        } else {
            Request::Close(snapshot)
        }
    }

    pub(super) async fn ask_for_snapshot(
        &self,
        tablespace: TablespaceId,
        request: &Request,
    ) -> Result<Answer, Refusal> {
        self.call(tablespace, request, &mut CallTimeout::usual(&self.options)).await
    }

    /// Waits for a tablespace that is on its way back, as after a restart, unless that has been in vain before.
    async fn ask_if_in_service(&self, tablespace: TablespaceId, request: &Request) -> Option<Answer> {
        let is_expected = || {
            self.cluster.is_recovering(tablespace) && !self.overdue_tablespaces.lock().contains(&tablespace)
        };
        let ask = |limit| async move {
            let mut time_limit = CallTimeout::up_to(limit, &self.options);
            // A site that is alive may itself be waiting, for a decider that is not.
            tokio::time::timeout(limit, self.call(tablespace, request, &mut time_limit)).await.ok()?.ok()
        };
        let mut answer =
            if self.cluster.is_available(tablespace) { ask(OPTIONAL_CLOCK_TIMEOUT).await } else { None };
        if answer.is_none() && is_expected() {
            answer = ask(self.options.call_timeout).await;
            self.overdue_tablespaces.lock().insert(tablespace);
        }
        if answer.is_some() {
            self.overdue_tablespaces.lock().remove(&tablespace);
        }
        answer
    }

    /// The clocks of those tablespaces whose lock sites can tell without waiting.
    async fn clocks_by_node(&self, tablespaces: &[TablespaceId]) -> BTreeMap<TablespaceId, Timestamp> {
        let mut views: BTreeMap<NodeId, Vec<_>> = BTreeMap::new();
        for &tablespace in tablespaces {
            if let Some(route) = self.cluster.route(tablespace) {
                views.entry(route.lock_site).or_default().push((tablespace, route.view));
            }
        }
        let asks = views.into_iter().map(|(node, views)| async move {
            match self.ask_node(node, &Query::Clocks(views)).await {
                Some(Answer::Clocks(clocks)) => clocks,
                _ => Vec::new(),
            }
        });
        let clocks: BTreeMap<_, _> = join_all(asks).await.into_iter().flatten().collect();
        self.overdue_tablespaces.lock().retain(|tablespace| !clocks.contains_key(tablespace));
        clocks
    }

    /// Returns whether every gateway will commit above `at` from now on.
    async fn raise_floors(&self, nodes: Vec<NodeId>, at: Timestamp) -> bool {
        let query = &Query::RaiseFloor(at);
        join_all(nodes.into_iter().map(|node| self.ask_node(node, query))).await.iter().all(Option::is_some)
    }

    async fn ask_node(&self, node: NodeId, query: &Query) -> Option<Answer> {
        if self.cluster.is_up(node) { self.query_within(node, query, NODE_TIMEOUT).await } else { None }
    }
}
