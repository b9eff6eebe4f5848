//! Which version of the peer protocol two nodes use, so that a cluster can be upgraded a node at a time.
//!
//! Every datagram states the range of versions that its sender speaks. A node writes to a peer in the
//! highest version that they share, and in its own oldest until it has heard the peer's range. There is
//! no handshake to lose or to outlive: the next heartbeat of a restarted peer corrects what was known.
//! The range begins at the cluster's version, so a release that has been left behind shares none.

use std::fmt;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use quorate_latch::Mutex;
use rustc_hash::FxHashMap;

use crate::config::{ClusterVersion, NodeId};

/// An inclusive range of protocol versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protocols {
    pub oldest: u8,
    pub newest: u8,
}

impl Protocols {
    /// What this release speaks. It must overlap the range of the release before.
    pub const CURRENT: Self = Self { oldest: ClusterVersion::V1.0, newest: ClusterVersion::V2.0 };

    pub(super) fn contains(self, version: u8) -> bool {
        (self.oldest..=self.newest).contains(&version)
    }

    /// The highest version in both ranges.
    pub fn agreed_with(self, other: Self) -> Option<u8> {
        Some(self.newest.min(other.newest)).filter(|version| *version >= self.oldest.max(other.oldest))
    }

    /// The range at the end of a datagram. A sender that states none speaks only the version it used.
    pub(super) fn stated(version: u8, tail: &[u8]) -> Self {
        let stated = tail.last_chunk().map(|&[oldest, newest]| Self { oldest, newest });
        stated.filter(|range| range.contains(version)).unwrap_or(Self { oldest: version, newest: version })
    }
}

impl fmt::Display for Protocols {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.oldest == self.newest {
            true => write!(f, "{}", self.oldest),
            false => write!(f, "{} to {}", self.oldest, self.newest),
        }
    }
}

/// This node's range, and the one that each peer last stated.
pub(crate) struct Negotiation {
    me: NodeId,
    oldest: AtomicU8,
    newest: u8,
    theirs: Mutex<FxHashMap<NodeId, Protocols>>,
}

impl Negotiation {
    pub fn new(me: NodeId, release: Protocols) -> Self {
        Self { me, oldest: release.oldest.into(), newest: release.newest, theirs: Mutex::default() }
    }

    #[inline]
    pub fn ours(&self) -> Protocols {
        Protocols { oldest: self.oldest.load(SeqCst), newest: self.newest }
    }

    pub fn refuse_below(&self, version: ClusterVersion) {
        self.oldest.fetch_max(version.0, SeqCst);
    }

    /// The highest version that all these nodes speak, if each has been heard.
    pub fn spoken_by_all(&self, nodes: impl Iterator<Item = NodeId>) -> Option<ClusterVersion> {
        nodes.map(|node| self.agreed_with(node)).min().flatten().map(ClusterVersion)
    }

    pub fn note(&self, peer: NodeId, theirs: Protocols) {
        self.theirs.lock().insert(peer, theirs);
    }

    pub fn range_of(&self, node: NodeId) -> Option<Protocols> {
        if node == self.me { Some(self.ours()) } else { self.theirs.lock().get(&node).copied() }
    }

    /// `None` if the node has not been heard, or shares no version with this one.
    pub fn agreed_with(&self, node: NodeId) -> Option<u8> {
        self.ours().agreed_with(self.range_of(node)?)
    }

    /// The version in which to write to a peer.
    #[inline]
    pub fn version_for(&self, peer: NodeId) -> u8 {
        let Protocols { oldest, newest } = self.ours();
        if oldest == newest { oldest } else { self.agreed_with(peer).unwrap_or(oldest) }
    }

    /// Why this node cannot work with the peer at `address`, and what to do about it.
    pub fn conflict(&self, peer: NodeId, address: &str) -> Option<String> {
        let ours = self.ours();
        let theirs = self.range_of(peer).filter(|theirs| ours.agreed_with(*theirs).is_none())?;
        let older = if theirs.newest < ours.oldest { "that" } else { "this" };
        Some(format!(
            "the node at {address} speaks peer protocol {theirs} and this node speaks {ours}. \
             Upgrade {older} node, one release at a time"
        ))
    }
}
