//! Which nodes hear one another, as far as the heartbeats that reach this node tell.

use crate::cluster::Cluster;

/// One direction between two members.
pub struct Link {
    pub from: String,
    pub to: String,
    pub state: LinkState,
}

/// How one node reaches another, ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LinkState {
    Direct,
    /// Both ends are up, but messages must go through a third node.
    Relayed,
    /// This node has lost touch with one of the ends.
    Down,
}

impl LinkState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Relayed => "relayed",
            Self::Down => "down",
        }
    }
}

impl Cluster {
    pub fn links(&self) -> Vec<Link> {
        let config = self.config();
        let surveillance = self.node.transport.surveillance.lock();
        let mut links = Vec::new();
        for (from, speaker) in config.active_members() {
            for (to, listener) in config.active_members().filter(|(to, _)| *to != from) {
                let state = if !surveillance.is_up(from) || !surveillance.is_up(to) {
                    LinkState::Down
                } else if surveillance.hears_directly(to, from) {
                    LinkState::Direct
                } else {
                    LinkState::Relayed
                };
                links.push(Link { from: speaker.name.clone(), to: listener.name.clone(), state });
            }
        }
        links
    }
}
