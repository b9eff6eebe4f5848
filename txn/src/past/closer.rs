//! Keeps a recent moment ready that this node's copies can serve alone.
//!
//! Twice a second the node takes a snapshot as a transaction would: the highest settled clock of the tablespaces
//! that it holds, and of the catalog's. That includes every commit acknowledged before the node asked, which it
//! times on its own monotonic clock. Each lock site then *closes* the timestamp, and names a place in its log that
//! follows every commit at or below it. A copy that has applied the log so far can be read at the timestamp.
//!
//! Clocks move only with commits, so in an idle cluster the last timestamp stays good and nothing is logged.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use quorate_latch::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, Request};
use crate::{CatalogVersion, TablespaceId, Timestamp};

const INTERVAL: Duration = Duration::from_millis(500);
/// A tablespace that takes longer to answer, or a copy to catch up, is left out so that it delays no other.
const TIMEOUT: Duration = Duration::from_millis(500);
const CATCH_UP_POLL: Duration = Duration::from_millis(20);
/// Earlier cuts are kept only for tablespaces that later ones lack.
const MAX_CUTS: usize = 8;
/// An age is overstated by this fraction, in case the monotonic clock runs slow.
const DRIFT_DIVISOR: u32 = 10;

/// A closed timestamp.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Cut {
    /// Every commit acknowledged before this is at or below `at`.
    asked: Instant,
    pub at: Timestamp,
    pub catalog: CatalogVersion,
    /// For each copy that can be read, how far it must have applied its log.
    pub indexes: BTreeMap<TablespaceId, u64>,
}

/// The cuts that this node knows, oldest first.
#[derive(Default)]
pub(crate) struct Cuts(Mutex<Vec<Arc<Cut>>>);

impl Cuts {
    /// The best cut that is fresh enough: the one that covers the most tablespaces, and then the latest.
    pub(super) fn best_within(&self, max_staleness: Duration) -> Option<Arc<Cut>> {
        let (cuts, now) = (self.0.lock(), Instant::now());
        let is_fresh = |cut: &&Arc<Cut>| {
            let age = now.duration_since(cut.asked);
            age + age / DRIFT_DIVISOR <= max_staleness
        };
        cuts.iter().filter(is_fresh).max_by_key(|cut| cut.indexes.len()).cloned()
    }

    fn add(&self, cut: Cut, held: &[TablespaceId]) {
        let mut cuts = self.0.lock();
        let is_lacking =
            |tablespace: &TablespaceId| held.contains(tablespace) && !cut.indexes.contains_key(tablespace);
        // An older catalog could give back a privilege.
        cuts.retain(|older| older.catalog == cut.catalog && older.indexes.keys().any(is_lacking));
        cuts.truncate(MAX_CUTS - 1);
        cuts.push(Arc::new(cut));
    }
}

pub(crate) async fn close_continually(node: Arc<TxnNode>) {
    let mut next = Instant::now();
    loop {
        sleep_until(next).await;
        next = Instant::now() + INTERVAL;
        let held = node.held_tablespaces();
        // A lone node's ordinary reads are local already.
        if !held.is_empty()
            && node.data_nodes().len() > 1
            && let Some(cut) = node.close(&held).await
        {
            node.cuts.add(cut, &held);
        }
    }
}

impl TxnNode {
    fn held_tablespaces(&self) -> Vec<TablespaceId> {
        let config = self.cluster.config();
        let held = config.tablespaces.iter().filter(|(_, it)| it.holders.contains_key(&self.cluster.id()));
        held.map(|(id, _)| *id).collect()
    }

    async fn close(&self, held: &[TablespaceId]) -> Option<Cut> {
        let (asked, last) = (Instant::now(), self.cuts.0.lock().last().cloned());
        let needed: BTreeSet<_> = held.iter().copied().chain([TablespaceId::GLOBAL]).collect();
        let mut clocks = BTreeMap::<TablespaceId, Timestamp>::new();
        for (tablespace, answer) in self.ask_each(needed, &Request::Clock).await {
            if let Answer::Timestamp(clock) = answer {
                clocks.insert(tablespace, clock);
            }
        }
        clocks.get(&TablespaceId::GLOBAL)?;
        let at = clocks.values().copied().chain(last.as_ref().map(|last| last.at)).max()?;
        if let Some(last) = last.filter(|last| last.at == at) {
            let answered = held.iter().filter(|tablespace| clocks.contains_key(tablespace));
            if let Some(indexes) = answered.map(|id| Some((*id, *last.indexes.get(id)?))).collect() {
                return Some(Cut { asked, at, catalog: last.catalog, indexes });
            }
        }
        let (mut version, mut indexes) = (None::<CatalogVersion>, BTreeMap::<TablespaceId, u64>::new());
        let answered: BTreeSet<_> = clocks.into_keys().collect();
        for (tablespace, answer) in self.ask_each(answered, &Request::Close(at)).await {
            if let Answer::Closed { index, catalog } = answer {
                version = version.or((tablespace == TablespaceId::GLOBAL).then_some(catalog));
                indexes.extend(held.contains(&tablespace).then_some((tablespace, index)));
            }
        }
        let catalog = version?.min(CatalogVersion(at));
        self.await_copies(&mut indexes).await;
        Some(Cut { asked, at, catalog, indexes })
    }

    /// The answers that come soon.
    async fn ask_each(
        &self,
        mut tablespaces: BTreeSet<TablespaceId>,
        request: &Request,
    ) -> Vec<(TablespaceId, Answer)> {
        let ask = |tablespace: TablespaceId| async move {
            let mut time_limit = CallTimeout::up_to(TIMEOUT, &self.options);
            Some((
                tablespace,
                timeout(TIMEOUT, self.call(tablespace, request, &mut time_limit)).await.ok()?.ok()?,
            ))
        };
        tablespaces
            .retain(|id| self.cluster.route(*id).is_some_and(|route| self.cluster.is_up(route.lock_site)));
        join_all(tablespaces.into_iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// Leaves out the copies that do not get as far in time.
    async fn await_copies(&self, indexes: &mut BTreeMap<TablespaceId, u64>) {
        let has_applied = |tablespace, index| self.cluster.read_copy(tablespace, index, |_| ()).is_some();
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline && !indexes.iter().all(|(id, index)| has_applied(*id, *index)) {
            sleep(CATCH_UP_POLL).await;
        }
        indexes.retain(|id, index| has_applied(*id, *index));
    }
}
