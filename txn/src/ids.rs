//! The names of sessions, transactions and the places where rows live.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TablespaceId(pub u32);
impl TablespaceId {
    pub const DEFAULT: TablespaceId = TablespaceId(1663);
    pub const GLOBAL: TablespaceId = TablespaceId(1664);
}
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SpaceId(pub u64);
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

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

/// One life of a gateway's process. Runs of a node only grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct GatewayId {
    pub node: NodeId,
    pub run: u64,
}

/// A slot of a gateway. Sessions take turns in it, so sites remember only so many.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SlotId {
    pub gateway: GatewayId,
    pub number: u32,
}

/// Names a transaction for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TxnId {
    pub(crate) slot: SlotId,
    pub(crate) sequence: u64,
}

impl TxnId {
    /// The node that runs the transaction.
    pub fn gateway(&self) -> NodeId {
        self.slot.gateway.node
    }
}

impl std::fmt::Display for TxnId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let SlotId { gateway, number } = self.slot;
        write!(f, "{}.{}.{number}/{}", gateway.node.0, gateway.run, self.sequence)
    }
}
