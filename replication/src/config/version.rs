//! The cluster's version: which forms its members may write and send.
//!
//! Raft holds it, and raises it once every member runs a release that speaks the next. Until then every node keeps
//! to the old forms, and refuses what needs new ones. Afterwards an older release is refused as a peer, and refuses
//! the data folder. It never falls.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Numbered as the peer protocol is: a release speaks a [range](crate::Protocols) of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClusterVersion(pub u8);

impl ClusterVersion {
    /// The version of every cluster that does not state one.
    pub const V1: Self = Self(1);
    /// The first that the configuration states. `docs/running.md` lists what it brings.
    pub const V2: Self = Self(2);

    pub(crate) fn is_unstated(&self) -> bool {
        *self == Self::V1
    }
}

impl Default for ClusterVersion {
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for ClusterVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
