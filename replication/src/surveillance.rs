//! Who is up, and by which path they are reached, as judged from heartbeats.
//!
//! These are hints: no promise rests on them. Silence is counted in this node's own ticks, so a node
//! that was itself frozen does not blame its peers. A peer is up only if it also hears this node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quorate_storage::Position;
use serde::{Deserialize, Serialize};

use crate::ailments::Ailments;
use crate::config::{Generation, NodeId, RunId, TablespaceId};

pub(crate) const TICK: Duration = Duration::from_millis(50);
/// A link is given up early enough for a relayed heartbeat to arrive before the node is.
const LINK_TICKS: u32 = 4;
const SUSPICION_TICKS: u32 = 10;
const FORGET_TICKS: u32 = 200;

/// The leg of its path that a datagram is on. The numbers are sent in its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hop {
    Direct = 0,
    /// The receiver is to pass the datagram on.
    ToRelay = 1,
    FromRelay = 2,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    /// The sender's boot, then a counter.
    sequence: (u64, u64),
    address: String,
    /// Whom the sender hears directly, whom it hears by any path, and who hears it directly.
    hears: Vec<NodeId>,
    knows: Vec<NodeId>,
    reaches: Vec<NodeId>,
    pub report: Arc<Report>,
}

/// What a node says of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Report {
    /// The node's run, once it has registered.
    pub run: Option<RunId>,
    pub stopping: bool,
    /// The node leads Raft, and hears a majority.
    pub rules: bool,
    pub copies: BTreeMap<TablespaceId, CopyReport>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CopyReport {
    pub generation: Generation,
    pub damaged: bool,
    pub end: Position,
    /// How much of a snapshot has arrived, while one is arriving.
    pub copied_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Liveness {
    Up,
    Down,
    /// This node has only just begun to listen.
    Unknown,
}

#[derive(Clone, Debug)]
pub(crate) struct Sighting {
    pub liveness: Liveness,
    /// How long it has been so.
    pub lasted: Duration,
    pub report: Arc<Report>,
    pub ailments: Ailments,
}

pub(crate) type Sightings = BTreeMap<NodeId, Sighting>;

struct Peer {
    address: Arc<str>,
    heartbeat: Heartbeat,
    silent_ticks: u32,
    link_silent_ticks: u32,
    liveness: Liveness,
    changed_at: u32,
}

pub(crate) struct Surveillance {
    me: NodeId,
    sequence: (u64, u64),
    ticks: u32,
    report: Arc<Report>,
    peers: BTreeMap<NodeId, Peer>,
    /// Each node's ailments, with the tick at which they were last reported. They lapse unless repeated.
    ailments: BTreeMap<NodeId, (Ailments, u32)>,
}

impl Peer {
    fn is_known(&self) -> bool {
        self.silent_ticks < SUSPICION_TICKS
    }

    fn hears(&self, node: NodeId) -> bool {
        self.is_known() && self.heartbeat.hears.contains(&node)
    }

    /// Returns whether the verdict changed.
    fn judge(&mut self, me: NodeId, now: u32) -> bool {
        let liveness = match self.liveness {
            _ if self.is_known() && self.heartbeat.knows.contains(&me) => Liveness::Up,
            Liveness::Unknown if now.wrapping_sub(self.changed_at) < SUSPICION_TICKS => Liveness::Unknown,
            _ => Liveness::Down,
        };
        let changed = std::mem::replace(&mut self.liveness, liveness) != liveness;
        if changed {
            self.changed_at = now;
        }
        changed
    }
}

impl Surveillance {
    pub fn new(me: NodeId, boot: u64) -> Self {
        Self {
            me,
            sequence: (boot, 0),
            ticks: 0,
            report: Arc::default(),
            peers: BTreeMap::new(),
            ailments: BTreeMap::new(),
        }
    }

    /// Notes where a node is, unless the node itself has lately said otherwise.
    pub fn introduce(&mut self, node: NodeId, address: &str) {
        if node == self.me {
            return;
        }
        let peer = self.peers.entry(node).or_insert_with(|| Peer {
            address: address.into(),
            heartbeat: Heartbeat::default(),
            silent_ticks: SUSPICION_TICKS,
            link_silent_ticks: SUSPICION_TICKS,
            liveness: Liveness::Unknown,
            changed_at: self.ticks,
        });
        if !peer.is_known() && *peer.address != *address {
            peer.address = address.into();
        }
    }

    /// Lets a tick pass, dropping long-silent strangers. Returns whether a node went down.
    pub fn tick(&mut self, is_stranger: impl Fn(NodeId) -> bool) -> bool {
        self.ticks = self.ticks.wrapping_add(1);
        self.ailments.retain(|_, (_, told_at)| self.ticks.wrapping_sub(*told_at) < SUSPICION_TICKS);
        let mut changed = false;
        for peer in self.peers.values_mut() {
            peer.silent_ticks = peer.silent_ticks.saturating_add(1);
            peer.link_silent_ticks = peer.link_silent_ticks.saturating_add(1);
            changed |= peer.judge(self.me, self.ticks);
        }
        self.peers.retain(|node, peer| peer.silent_ticks < FORGET_TICKS || !is_stranger(*node));
        changed
    }

    /// Returns whether this is news that should not wait for the next tick.
    pub fn hear(&mut self, from: NodeId, hop: Hop, heartbeat: Heartbeat) -> bool {
        self.introduce(from, &heartbeat.address);
        let Some(peer) =
            self.peers.get_mut(&from).filter(|peer| peer.heartbeat.sequence <= heartbeat.sequence)
        else {
            return false;
        };
        let (before, after) = (&peer.heartbeat.report, &heartbeat.report);
        let news = !peer.is_known() || (before.run, before.stopping) != (after.run, after.stopping);
        if *peer.address != *heartbeat.address {
            peer.address = heartbeat.address.as_str().into();
        }
        (peer.heartbeat, peer.silent_ticks) = (heartbeat, 0);
        if hop == Hop::Direct {
            peer.link_silent_ticks = 0;
        }
        peer.judge(self.me, self.ticks) | news
    }

    /// Returns whether they are news.
    pub fn hear_ailments(&mut self, from: NodeId, ailments: &Ailments) -> bool {
        self.ailments.insert(from, (ailments.clone(), self.ticks)).is_none_or(|(old, _)| old != *ailments)
    }

    pub fn has_heard_ailments(&self) -> bool {
        !self.ailments.is_empty()
    }

    /// The process at this address has ended, so there is no need to wait for its silence.
    pub fn refused(&mut self, address: &str) -> bool {
        let mut changed = false;
        // A link that merely rejects connections is not death while the node is heard another way.
        let direct = |peer: &Peer| peer.link_silent_ticks <= peer.silent_ticks && peer.hears(self.me);
        for peer in self.peers.values_mut().filter(|peer| *peer.address == *address && direct(peer)) {
            (peer.silent_ticks, peer.link_silent_ticks) = (SUSPICION_TICKS, SUSPICION_TICKS);
            changed |= peer.judge(self.me, self.ticks);
        }
        changed
    }

    pub fn heartbeat(&mut self, address: String, report: Report) -> Heartbeat {
        self.sequence.1 += 1;
        self.report = Arc::new(report);
        let those = |holds: &dyn Fn(&Peer) -> bool| {
            self.peers.iter().filter(|(_, peer)| holds(peer)).map(|(node, _)| *node).collect()
        };
        Heartbeat {
            sequence: self.sequence,
            address,
            hears: those(&|peer| peer.link_silent_ticks < LINK_TICKS),
            knows: those(&Peer::is_known),
            reaches: those(&|peer| peer.hears(self.me)),
            report: self.report.clone(),
        }
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.me || self.peers.get(&node).is_some_and(|peer| peer.liveness == Liveness::Up)
    }

    pub fn hears_directly(&self, listener: NodeId, speaker: NodeId) -> bool {
        if listener == self.me {
            return self.peers.get(&speaker).is_some_and(|peer| peer.link_silent_ticks < LINK_TICKS);
        }
        self.peers.get(&listener).is_some_and(|peer| peer.hears(speaker))
    }

    /// Every node heard of, this one included.
    pub fn sightings(&self) -> Sightings {
        let sighting = |node, liveness, since: u32, report: &Arc<Report>| Sighting {
            liveness,
            lasted: TICK * self.ticks.wrapping_sub(since),
            report: report.clone(),
            ailments: self.ailments.get(&node).map(|(ailments, _)| ailments.clone()).unwrap_or_default(),
        };
        let peers = self.peers.iter();
        peers
            .map(|(node, peer)| {
                (*node, sighting(*node, peer.liveness, peer.changed_at, &peer.heartbeat.report))
            })
            .chain([(self.me, sighting(self.me, Liveness::Up, 0, &self.report))])
            .collect()
    }

    pub fn address_of(&self, node: NodeId) -> Option<Arc<str>> {
        Some(self.peers.get(&node)?.address.clone())
    }

    pub fn path_to(&self, node: NodeId) -> Option<(Arc<str>, Hop)> {
        let peer = self.peers.get(&node)?;
        let relay = if peer.hears(self.me) { None } else { self.relay_to(node) };
        Some(relay.map_or_else(|| (peer.address.clone(), Hop::Direct), |relay| (relay, Hop::ToRelay)))
    }

    /// Each peer's direct path, and a second through a relay if the link looks broken either way.
    pub fn heartbeat_paths(&self) -> Vec<(NodeId, Arc<str>, Hop)> {
        let mut paths = Vec::with_capacity(self.peers.len());
        for (node, peer) in &self.peers {
            paths.push((*node, peer.address.clone(), Hop::Direct));
            if peer.link_silent_ticks >= LINK_TICKS || !peer.hears(self.me) {
                paths.extend(self.relay_to(*node).map(|relay| (*node, relay, Hop::ToRelay)));
            }
        }
        paths
    }

    fn relay_to(&self, node: NodeId) -> Option<Arc<str>> {
        let relays =
            self.peers.values().filter(|peer| peer.hears(self.me) && peer.heartbeat.reaches.contains(&node));
        relays.min_by_key(|peer| peer.silent_ticks).map(|peer| peer.address.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three nodes, whose addresses are their numbers.
    struct Triangle(Vec<Surveillance>);

    impl Triangle {
        fn settled() -> Self {
            let mut nodes: Vec<_> = (0..3).map(|node| Surveillance::new(NodeId(node), 1)).collect();
            for (node, other) in (0..9).map(|pair| (pair / 3, pair % 3)) {
                nodes[node].introduce(NodeId(other as u64), &other.to_string());
            }
            let mut triangle = Self(nodes);
            (0..4).for_each(|_| triangle.tick(&[]));
            triangle
        }

        fn tick(&mut self, cuts: &[(usize, usize)]) {
            for from in 0..3 {
                self.0[from].tick(|_| false);
                let heartbeat = self.0[from].heartbeat(from.to_string(), Report::default());
                for (to, address, hop) in self.0[from].heartbeat_paths() {
                    let (via, to) = (address.parse().unwrap(), to.0 as usize);
                    if !cuts.contains(&(from, via)) && !cuts.contains(&(via, to)) {
                        self.0[to].hear(NodeId(from as u64), hop, heartbeat.clone());
                    }
                }
            }
        }

        fn up(&self, observer: usize) -> Vec<u64> {
            (0..3).filter(|node| self.0[observer].is_up(NodeId(*node))).collect()
        }
    }

    #[test]
    fn one_broken_link_is_bypassed_before_anyone_is_suspected() {
        for cuts in [&[(0, 1)][..], &[(0, 1), (1, 0)]] {
            let mut triangle = Triangle::settled();
            for _ in 0..40 {
                triangle.tick(cuts);
                assert!((0..3).all(|observer| triangle.up(observer) == [0, 1, 2]));
            }
            assert_eq!(triangle.0[0].path_to(NodeId(1)), Some(("2".into(), Hop::ToRelay)));
            for observer in &triangle.0 {
                assert!(!observer.hears_directly(NodeId(1), NodeId(0)));
                assert!(observer.hears_directly(NodeId(2), NodeId(0)));
            }
            (0..3).for_each(|_| triangle.tick(&[]));
            assert_eq!(triangle.0[0].path_to(NodeId(1)), Some(("1".into(), Hop::Direct)));
        }
    }

    #[test]
    fn a_node_that_speaks_but_cannot_hear_is_down() {
        let mut triangle = Triangle::settled();
        (0..SUSPICION_TICKS + 1).for_each(|_| triangle.tick(&[(1, 0), (2, 0)]));
        assert_eq!(triangle.up(0), [0]);
        assert_eq!(triangle.up(1), [1, 2]);
    }

    #[test]
    fn a_refused_connection_needs_no_timeout() {
        let mut triangle = Triangle::settled();
        assert!(triangle.0[0].refused("2"));
        assert_eq!(triangle.up(0), [0, 1]);
    }
}
