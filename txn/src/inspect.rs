//! The rows of `pg_locks`, `quorate.deadlocks`, `quorate.in_doubt` and `quorate.stats`.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{AdvisoryKey, KeyRange, LockMode, ProcessId, SpaceId, TablespaceId, TxnId};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum LockTarget {
    Table(u32),
    Row(SpaceId, Bytes),
    Range(SpaceId, KeyRange),
    Advisory(AdvisoryKey),
    /// The rows that a large transaction has staged in a space.
    Staged(SpaceId),
}

impl fmt::Display for LockTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            LockTarget::Table(table) => write!(f, "relation {table}"),
            LockTarget::Row(..) => write!(f, "a row"),
            LockTarget::Range(..) => write!(f, "a range of keys"),
            LockTarget::Advisory(AdvisoryKey { database, key, pair }) => {
                write!(f, "advisory lock [{database},{},{},{}]", key >> 32, *key as u32, 1 + u8::from(*pair))
            }
            LockTarget::Staged(_) => write!(f, "rows of a large transaction"),
        }
    }
}

/// A lock that is held or awaited. As in PostgreSQL, a held row lock is listed only if contended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LockRow {
    pub tablespace: TablespaceId,
    pub target: LockTarget,
    pub mode: LockMode,
    pub granted: bool,
    pub txn: TxnId,
    pub process: ProcessId,
    /// Conflicting holders and earlier waiters. Empty from the cluster's version 2 on; see [`crate::Blockers`].
    pub(crate) blocked_by: Vec<ProcessId>,
}

/// A cycle of waits. The victim comes first, and each member waits for the next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deadlock {
    /// When the deadlock was found, in microseconds since 1970 on the victim's gateway.
    pub detected_at: u64,
    pub members: Vec<DeadlockMember>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeadlockMember {
    pub txn: TxnId,
    pub process: ProcessId,
    /// The name of its gateway.
    pub node: String,
    pub statement: String,
    pub target: LockTarget,
    pub mode: LockMode,
}

impl fmt::Display for Deadlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let blockers = self.members.iter().cycle().skip(1);
        let waits = self.members.iter().zip(blockers).map(|(member, blocker)| {
            let (mode, target) = (member.mode.name(), &member.target);
            let (waiter, blocker) = (member.process, blocker.process);
            format!("Process {waiter} waits for {mode} on {target}; blocked by process {blocker}.")
        });
        let statements = self.members.iter().map(|member| {
            format!("Process {} on node {}: {}", member.process, member.node, member.statement)
        });
        f.write_str(&waits.chain(statements).collect::<Vec<_>>().join("\n"))
    }
}

/// A transaction that is prepared in a tablespace and does not yet know its outcome there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InDoubt {
    pub txn: TxnId,
    pub tablespace: TablespaceId,
    pub decider: TablespaceId,
    pub process: ProcessId,
    /// When the transaction was prepared, in microseconds since 1970.
    pub prepared_at: u64,
}

/// One of a node's counters since it started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stat {
    pub node: String,
    pub name: String,
    pub value: u64,
}
