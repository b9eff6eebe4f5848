//! The whole cluster's throughput and latency over the last minutes.
//!
//! Every data node takes every other's pulse once a second, and keeps the differences. So the work of a
//! node that has died is still in the history of those that are left.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use quorate_context::SqlNode;
use quorate_latch::Mutex;
use quorate_values::datetime::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::Histogram;
use crate::peers::Question;

pub const HISTORY_SECONDS: usize = 300;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Work {
    /// Read-only ones too.
    pub commits: u64,
    pub read_only_commits: u64,
    /// Transactions that failed through no wish of their clients.
    pub aborts: u64,
    pub latencies: Histogram,
}

/// A node's work since it started.
#[derive(Serialize, Deserialize)]
pub struct Pulse {
    node: String,
    started: Timestamp,
    sessions: usize,
    work: Work,
}

/// About a second; longer if a node was slow to answer.
#[derive(Clone)]
pub struct Period {
    pub end: Timestamp,
    pub length: Duration,
    pub work: Work,
    /// The nodes that answered.
    pub nodes: Vec<Share>,
}

#[derive(Clone)]
pub struct Share {
    pub node: String,
    pub sessions: usize,
    pub statements: u64,
}

#[derive(Default)]
pub struct History(Mutex<VecDeque<Period>>);

impl History {
    /// The remembered periods, oldest first.
    pub fn periods(&self) -> Vec<Period> {
        self.0.lock().iter().cloned().collect()
    }

    fn push(&self, period: Period) {
        let mut periods = self.0.lock();
        if periods.len() == HISTORY_SECONDS {
            periods.pop_front();
        }
        periods.push_back(period);
    }
}

impl Work {
    fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            commits: operation(self.commits, other.commits),
            read_only_commits: operation(self.read_only_commits, other.read_only_commits),
            aborts: operation(self.aborts, other.aborts),
            latencies: self.latencies.combine(&other.latencies, operation),
        }
    }
}

impl Pulse {
    pub fn of(node: &SqlNode) -> Self {
        let mut work =
            Work { latencies: crate::monitor::Monitor::of(node).latencies.histogram(), ..Work::default() };
        for (name, count) in node.engine.counters() {
            match name {
                "commits" => work.commits = count,
                "read_only_commits" => work.read_only_commits = count,
                // These two are causes of a lost lock site, which is counted already.
                "aborts_by_lost_commit" | "aborts_by_late_gateway" => {}
                _ if name.starts_with("aborts_by_") => work.aborts += count,
                _ => {}
            }
        }
        Self {
            node: node.cluster.name().to_owned(),
            started: node.started,
            sessions: node.session_count(),
            work,
        }
    }
}

pub(crate) async fn keep_history(node: Arc<SqlNode>) {
    let mut seconds = interval(Duration::from_secs(1));
    seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut last, mut last_taken) = (BTreeMap::<_, Work>::new(), None);
    loop {
        seconds.tick().await;
        let (taken, end) = (Instant::now(), Timestamp::now());
        let pulses: Vec<Pulse> = crate::peers::gather(&node, &Question::Pulse).await;
        let (mut work, mut nodes) = (Work::default(), Vec::new());
        // A node that missed the last round counts from this one, or all its work would show as a spike.
        let earlier = std::mem::take(&mut last);
        for pulse in pulses {
            let run = (pulse.node, pulse.started);
            if let Some(before) = earlier.get(&run) {
                let share = pulse.work.combine(before, u64::saturating_sub);
                nodes.push(Share {
                    node: run.0.clone(),
                    sessions: pulse.sessions,
                    statements: share.latencies.count(),
                });
                work = work.combine(&share, u64::saturating_add);
            }
            last.insert(run, pulse.work);
        }
        if let Some(began) = last_taken.replace(taken) {
            crate::monitor::Monitor::of(&node).history.push(Period {
                end,
                length: taken - began,
                work,
                nodes,
            });
        }
    }
}
