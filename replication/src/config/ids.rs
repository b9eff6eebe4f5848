//! The identifiers that appear in the configuration and in messages.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A member of the cluster. The id belongs to the data folder, so a wiped node is a new member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

/// One start of one node. Raft issues these in rising order, so none is ever used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RunId(pub u32);

/// A tablespace, and its oid in SQL. Ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TablespaceId(pub u32);

impl TablespaceId {
    /// `pg_default`, where tables go unless placed elsewhere.
    pub const DEFAULT: Self = Self(1663);
    /// `pg_global`, which holds the catalog.
    pub const GLOBAL: Self = Self(1664);
    pub(crate) const FIRST_CREATED: Self = Self(4096);

    pub fn is_built_in(self) -> bool {
        self < Self::FIRST_CREATED
    }
}

/// The period in which one lock site leads a tablespace. View ids only grow; 0 is before the first.
pub type ViewId = u64;

/// Tells apart the copies that one node has held of one tablespace, so that what an earlier copy
/// acknowledged is never credited to a later one.
pub type Generation = u64;

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for TablespaceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
