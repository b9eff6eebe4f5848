//! Who waits for whom, in the whole cluster.
//!
//! Each waiter is blocked by all that conflict with it further up its queue, so a list of the pairs would be
//! quadratic. Lock sites send their queues instead, and the node that asked works out the pairs that it wants.

use quorate_replication::ClusterVersion;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::protocol::{Answer, Query};
use crate::{Engine, LockMode, ProcessId};

/// The waiters for one resource, and all that could be in their way.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LockQueue {
    pub waiters: Vec<QueuedSession>,
    pub rivals: Vec<Rival>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct QueuedSession {
    pub process: ProcessId,
    pub mode: LockMode,
    /// The session yields to the rivals that were queued before this stamp. It is zero if the session waits for
    /// holders only.
    pub stamp: u64,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rival {
    pub process: ProcessId,
    pub mode: LockMode,
    /// When it was queued; `None` for a holder.
    pub stamp: Option<u64>,
}

impl QueuedSession {
    fn waits_for(&self, rival: &Rival) -> bool {
        rival.process != self.process
            && self.mode.conflicts() & rival.mode.bit() != 0
            && rival.stamp.is_none_or(|stamp| stamp < self.stamp)
    }
}

/// The lock waits of one moment.
#[derive(Default)]
pub struct Blockers {
    queues: Vec<LockQueue>,
    /// Each waiting session's queues, and its places in them.
    places: FxHashMap<ProcessId, Vec<(usize, usize)>>,
    /// Each waiting session's blockers, as lock sites list them before the cluster's version 2.
    listed: FxHashMap<ProcessId, Vec<ProcessId>>,
}

impl Blockers {
    /// The sessions that hold, or are earlier in the queue for, a lock that conflicts with the one that this session
    /// awaits. In order, once each.
    pub fn of(&self, process: ProcessId) -> Vec<ProcessId> {
        let mut blockers = self.listed.get(&process).cloned().unwrap_or_default();
        for &(queue, place) in self.places.get(&process).into_iter().flatten() {
            let LockQueue { waiters, rivals } = &self.queues[queue];
            blockers.extend(rivals.iter().filter(|it| waiters[place].waits_for(it)).map(|it| it.process));
        }
        blockers.sort_unstable();
        blockers.dedup();
        blockers
    }

    /// Whether any session waits for this one.
    pub fn include(&self, process: ProcessId) -> bool {
        let blocks = |queue: &LockQueue| {
            let mut own = queue.rivals.iter().filter(|rival| rival.process == process);
            own.any(|rival| queue.waiters.iter().any(|waiter| waiter.waits_for(rival)))
        };
        self.queues.iter().any(blocks) || self.listed.values().any(|listed| listed.contains(&process))
    }

    fn add(&mut self, queue: LockQueue) {
        for (place, waiter) in queue.waiters.iter().enumerate() {
            self.places.entry(waiter.process).or_default().push((self.queues.len(), place));
        }
        self.queues.push(queue);
    }
}

impl Engine {
    /// The waits at every node that answers.
    pub async fn blockers(&self) -> Blockers {
        let query =
            if self.0.cluster.version() >= ClusterVersion::V2 { Query::LockQueues } else { Query::Locks };
        let mut blockers = Blockers::default();
        for (_, answer) in self.0.query_all(&query).await {
            match answer {
                Answer::LockQueues(queues) => queues.into_iter().for_each(|queue| blockers.add(queue)),
                Answer::Locks(rows) => {
                    for row in rows.into_iter().filter(|row| !row.granted) {
                        blockers.listed.entry(row.process).or_default().extend(row.blocked_by);
                    }
                }
                _ => {}
            }
        }
        blockers
    }
}
