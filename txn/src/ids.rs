//! The names of sessions, transactions and the places where rows live.

use quorate_replication::{RunId, TablespaceId};
use quorate_storage::SpaceId;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// A key. Short keys, the usual kind, need no allocation.
pub(crate) type Key = SmallVec<[u8; 24]>;

/// Counts a transaction's statements and savepoints. Writes and locks are tagged with the step at
/// which they were made, so that they can be hidden or undone.
pub(crate) type Step = u64;

/// SERIALIZABLE read locks take this step, which is never undone: rolling back to a savepoint does
/// not make the client forget what it saw.
pub(crate) const PERMANENT: Step = 0;

/// The number by which users know a session. The caller keeps it unique in the cluster.
pub type ProcessId = i32;

/// The commit timestamp of the last transaction that changed the catalog; zero before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CatalogVersion(pub u64);

/// An ordered map from keys to rows: a table or an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Space {
    pub tablespace: TablespaceId,
    pub id: SpaceId,
}

impl Space {
    /// Holds the catalog's rows. A commit that writes here makes a new [`CatalogVersion`].
    pub const CATALOG: Space = Space::global(1);

    /// A well-known space of `pg_global`. [`Engine::unique_id`](crate::Engine::unique_id) never
    /// returns a number this small.
    pub const fn global(id: u16) -> Space {
        Space { tablespace: TablespaceId::GLOBAL, id: SpaceId(id as u64) }
    }
}

/// A slot of one run of a gateway. Sessions take turns in it, so sites remember only so many.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SlotId {
    pub run: RunId,
    pub number: u32,
}

/// Names a transaction for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TxnId {
    pub(crate) slot: SlotId,
    pub(crate) sequence: u64,
}

impl TxnId {
    /// The run of the gateway that began the transaction.
    pub fn run(&self) -> RunId {
        self.slot.run
    }

    /// The first transaction of a slot.
    #[cfg(test)]
    pub(crate) fn numbered(number: u32) -> TxnId {
        TxnId { slot: SlotId { run: RunId(1), number }, sequence: 1 }
    }
}

impl std::fmt::Display for TxnId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}/{}", self.slot.run.0, self.slot.number, self.sequence)
    }
}
