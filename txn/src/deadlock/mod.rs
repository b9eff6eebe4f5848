//! Deadlock detection: at once within a node, and by agents across nodes.
//!
//! The agents are those of Krivokapić, Kemper and Gudes (1999). Lock sites report lasting waits to
//! an agent, created on demand. An agent tells the gateway of every transaction it hears of; a
//! gateway that hears from two agents has the younger merge into the older. So each connected part
//! of the wait-for graph converges on one agent, which searches it.
//!
//! Departures from the paper, which assumes no failures and no cancelled waits:
//! - Agents are soft state. Reports are complete, versioned and repeated ever more seldom, a message to an
//!   unknown agent creates it, and an agent on a lost node is replaced. Losses only delay detection.
//! - A cycle is validated before it is broken: every site on it is asked again, and must show the
//!   same wait blocked by the same grant. Stamps are never reused, so the edges all coexisted.
//! - A cycle that depends on queue order alone is broken by letting a waiter pass, as in PostgreSQL.
//!
//! Nothing here does I/O except `driver`.

mod agent;
mod cycle;
mod detector;
mod driver;
mod reporter;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use cycle::resolve_locally;
pub(crate) use detector::Detector;
use quorate_replication::{RunId, ViewId};
pub(crate) use reporter::Reporter;
use serde::{Deserialize, Serialize};

use crate::locks::{Blocker, LockTable, Waiting};
use crate::protocol::Waiter;
use crate::{DeadlockMember, LockMode, LockTarget, TablespaceId, TxnId};

/// How soon a site first repeats a report, in case it was lost, and how often an agent may repeat a notice.
const REFRESH: Duration = Duration::from_millis(250);
/// The repeats of a report that does not change slow down to this interval.
const SLOWEST_REFRESH: Duration = Duration::from_secs(2);
/// Whatever has not been repeated for this long is forgotten.
const EXPIRY: Duration = Duration::from_secs(7);
/// How long a wait that is over is remembered, so that a delayed report cannot revive it.
const TOMBSTONE_LIFE: Duration = Duration::from_secs(1);

/// Names a deadlock agent. A smaller id is an older agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct AgentId {
    pub born: u64,
    /// Where it lives.
    pub run: RunId,
}

/// Names one wait for ever, and the site that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct WaitId {
    pub txn: TxnId,
    pub run: RunId,
    pub tablespace: TablespaceId,
    pub view: ViewId,
    pub stamp: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct WaitState {
    pub waiter: Waiter,
    pub target: LockTarget,
    pub mode: LockMode,
    pub blockers: Vec<Blocker>,
}

impl WaitState {
    pub fn of(locks: &LockTable, waiting: &Waiting) -> WaitState {
        let (target, mode) = (waiting.resource.target(), waiting.claim.mode);
        WaitState { waiter: waiting.waiter, target, mode, blockers: locks.edges(waiting) }
    }

    /// The victim's gateway adds the node and the statement.
    fn member(&self, txn: TxnId) -> DeadlockMember {
        let (process, target, mode) = (self.waiter.process, self.target.clone(), self.mode);
        DeadlockMember { txn, process, node: String::new(), statement: String::new(), target, mode }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(Hash))]
pub(crate) struct Report {
    pub id: WaitId,
    /// A report replaces those with lower versions.
    pub version: u64,
    /// The state of the wait, or `None` once it is over.
    pub wait: Option<WaitState>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Remedy {
    Jump,
    /// The cycle, victim first.
    Abort(Vec<DeadlockMember>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Message {
    ToAgent(AgentId, AgentMessage),
    /// To a transaction's gateway: `agent` knows of it, and has taken over from `absorbed`.
    Join {
        txn: TxnId,
        agent: AgentId,
        absorbed: Option<AgentId>,
    },
    /// Asks a wait's site whether the wait still stands.
    Check {
        wait: WaitId,
        agent: AgentId,
        round: u64,
    },
    Break {
        wait: WaitId,
        remedy: Remedy,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum AgentMessage {
    Reports(Vec<Report>),
    MergeWith(AgentId),
    Absorb { from: AgentId, reports: Vec<Report> },
    Checked { round: u64, report: Report },
}

impl Message {
    fn destination(&self) -> RunId {
        match self {
            Message::ToAgent(agent, _) => agent.run,
            Message::Join { txn, .. } => txn.run(),
            Message::Check { wait, .. } | Message::Break { wait, .. } => wait.run,
        }
    }
}
