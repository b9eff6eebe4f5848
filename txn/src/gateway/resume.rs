//! Carrying a gateway's branches over to each new view, by [reclaiming](crate::reclaim) their locks.
//!
//! One task does so for all sessions, since an idle one would not notice the view in time. A branch is turned to the
//! new view as its locks are listed. From then on an answer from the old view is ignored, since the list lacks what
//! it granted, and the transaction's end is told to the new view, where a delayed list must not revive it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_latch::Mutex;
use quorate_replication::{ClusterVersion, ViewId};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::commit::Phase;
use super::transaction::Core;
use crate::calls::{CallTimeout, Link};
use crate::node::TxnNode;
use crate::protocol::{Answer, Refusal, Request};
use crate::reclaim::{Loss, Piece, Reclaim, Verdict};
use crate::record::encode;
use crate::{Error, TablespaceId};

const PIECE_BYTES: usize = 1 << 20;
/// How long a node that stops waits for its successors to take its lists.
const PARTING_TIMEOUT: Duration = Duration::from_millis(500);

/// Whether the view that a branch is linked to has it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Held,
    /// That view has been asked for what this one had.
    Reclaimed(ViewId),
    Lost,
}

#[derive(Default)]
pub(crate) struct Resumption {
    /// The last view of each tablespace that has answered this gateway's list.
    answered: Mutex<BTreeMap<TablespaceId, ViewId>>,
    /// A verdict has come, or the configuration has changed.
    changed: Notify,
}

/// Sends each view this gateway's list, for as long as the node runs.
pub(crate) async fn follow_views(node: Arc<TxnNode>) {
    let (mut configs, mut asked) = (node.cluster.watch_config(), BTreeMap::new());
    loop {
        let config = configs.borrow_and_update().clone();
        asked.retain(|tablespace, _| config.tablespaces.contains_key(tablespace));
        node.resumption.answered.lock().retain(|tablespace, _| config.tablespaces.contains_key(tablespace));
        for &tablespace in config.tablespaces.keys().filter(|_| config.cluster_version >= ClusterVersion::V2)
        {
            if let Some(link) = node.current_link(tablespace, asked.get(&tablespace).copied()) {
                asked.insert(tablespace, link.route.view);
                let cores = node.slots.transactions().into_iter();
                let (cores, list): (Vec<_>, Vec<_>) =
                    cores.filter_map(|core| core.turn_to(&link).map(|reclaim| (core, reclaim))).unzip();
                node.spawn(reclaim(node.clone(), link, cores, encode(&list, 0).into()));
            }
        }
        node.tick_session_leases(Instant::now());
        node.resumption.changed.notify_waiters();
        if configs.changed().await.is_err() {
            return;
        }
    }
}

async fn reclaim(node: Arc<TxnNode>, link: Link, cores: Vec<Arc<Core>>, list: Bytes) {
    let Some(verdict) = send_list(&node, &link, list).await else { return };
    // A site on this node may have opened only after the view was known.
    let current = node.current_link(link.tablespace, None).filter(|current| current.route == link.route);
    let link = current.unwrap_or(link);
    let refused = verdict.map(BTreeMap::from_iter);
    for core in cores {
        let loss = refused.as_ref().map_or(Some(Loss::OutOfReach), |refused| refused.get(&core.id).copied());
        core.take_verdict(&link, loss);
    }
    {
        let mut answered = node.resumption.answered.lock();
        let view = answered.entry(link.tablespace).or_default();
        *view = link.route.view.max(*view);
    }
    node.resumption.changed.notify_waiters();
}

/// Returns `None` if the view ends first.
async fn send_list(node: &TxnNode, link: &Link, list: Bytes) -> Option<Verdict> {
    let has_leases =
        link.tablespace == TablespaceId::GLOBAL && node.has_session_leases_before(link.route.view);
    let (run, mut offset) = (node.cluster.run(), 0);
    loop {
        let end = list.len().min(offset + PIECE_BYTES);
        let piece =
            Piece { run, offset, bytes: list.slice(offset..end), is_last: end == list.len(), has_leases };
        match node.call_at(link, &Request::Reclaim(piece), &mut CallTimeout::usual(&node.options)).await {
            Ok(Answer::Verdict(verdict)) => return Some(verdict),
            Ok(Answer::Done) if end < list.len() => offset = end,
            Err(Refusal::Silent) => {}
            _ => return None,
        }
    }
}

impl TxnNode {
    /// Gives the latest views a moment to hear from this gateway, so that none waits for it after it has stopped.
    pub async fn await_verdicts(&self) {
        let is_answered = |tablespace: &TablespaceId| {
            let answered = self.resumption.answered.lock().get(tablespace).copied();
            self.cluster.route(*tablespace).map(|route| route.view) <= answered
        };
        let all_answered = async {
            while self.cluster.version() >= ClusterVersion::V2 {
                let changed = self.resumption.changed.notified();
                if self.cluster.config().tablespaces.keys().all(is_answered) {
                    return;
                }
                changed.await;
            }
        };
        _ = timeout(PARTING_TIMEOUT, all_answered).await;
    }
}

impl Core {
    /// Turns the branch to a later view, and returns what it wants back from that.
    fn turn_to(&self, link: &Link) -> Option<Reclaim> {
        let (state, tablespace) = (&mut *self.state.lock(), link.tablespace);
        let wants_locks = match &state.phase {
            Phase::Active | Phase::Committing { .. } | Phase::Voting(_) => true,
            Phase::Deciding(writers) => !writers.contains(&tablespace),
            Phase::Committed | Phase::Ended => false,
        };
        let is_leased = state.is_holder;
        let branch =
            state.branch_mut(tablespace).filter(|it| wants_locks && it.link.route.view < link.route.view)?;
        let view = match branch.standing {
            Standing::Held => branch.link.route.view,
            Standing::Reclaimed(view) => view,
            Standing::Lost => return None,
        };
        branch.link = link.clone();
        if !branch.opened {
            return None;
        }
        branch.standing = Standing::Reclaimed(view);
        let mut reclaim = Reclaim {
            txn: self.id,
            process: self.session.process,
            view,
            clock: branch.clock,
            depends_on: branch.seen.last_opaque,
            premises: branch.seen.premises.clone(),
            locks: branch.locks(),
            is_leased,
            commit: None,
        };
        if branch.is_writer
            && let Phase::Committing { floor, is_reclaimed } = &mut state.phase
        {
            *is_reclaimed = true;
            let floor = *floor;
            reclaim.commit = Some((floor, state.effects(tablespace)));
        }
        Some(reclaim)
    }

    fn take_verdict(&self, link: &Link, loss: Option<Loss>) {
        let stats = &self.node().stats;
        match loss {
            None => stats.branches_reclaimed.add(1),
            Some(Loss::LostCommit) => stats.aborts_by_lost_commit.add(1),
            Some(Loss::OutOfReach) => stats.aborts_by_late_gateway.add(1),
        }
        let mut state = self.state.lock();
        let Some(branch) = state.branch_mut(link.tablespace).filter(|it| it.link.route == link.route) else {
            return;
        };
        branch.standing = Standing::Lost;
        if loss.is_none() {
            // The verdict came once the whole log was durable.
            (branch.standing, branch.link, branch.seen) = (Standing::Held, link.clone(), Default::default());
        }
    }

    /// Waits until a view later than `deposed` is known to have the branch.
    pub async fn resume(&self, tablespace: TablespaceId, deposed: Option<ViewId>) -> Result<Link, Refusal> {
        let node = self.node();
        let look = || {
            let state = self.state.lock();
            let branch = state.branch(tablespace).ok_or(Error::Ended)?;
            if branch.standing == Standing::Lost {
                return Err(Refusal::NoBranch);
            }
            let can_outlive =
                node.cluster.version() >= ClusterVersion::V2 && node.cluster.route(tablespace).is_some();
            match branch.held_link(deposed) {
                None if !can_outlive => Err(Refusal::Deposed),
                link => Ok(link),
            }
        };
        let resumed = async {
            loop {
                let changed = node.resumption.changed.notified();
                if let Some(outcome) = look().transpose() {
                    return outcome;
                }
                changed.await;
            }
        };
        timeout(node.options.call_timeout, resumed).await.unwrap_or(Err(Refusal::Silent))
    }
}
