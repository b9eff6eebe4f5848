//! The network as a node sees it: datagrams that may be lost, delayed, reordered or doubled.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

/// An address, and a datagram for it.
pub type Addressed = (Arc<str>, Bytes);

/// Datagrams of one lane tend to keep their order, and never wait behind those of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Express,
    Bulk,
}

impl Lane {
    /// A thousand clients' datagrams of this size hold up a heartbeat for 0.3 s at 100 Mbit/s.
    const MAX_EXPRESS_BYTES: usize = 4 << 10;

    pub fn for_size(bytes: usize) -> Self {
        if bytes > Self::MAX_EXPRESS_BYTES { Self::Bulk } else { Self::Express }
    }
}

pub trait Network: Send + Sync + 'static {
    /// Starts delivering into `inbox`. Called once, on the node's runtime.
    fn listen(&self, inbox: mpsc::Sender<Inbound>);

    /// Queues a datagram without waiting. Callable from any thread.
    fn send(&self, address: &str, lane: Lane, datagram: Bytes);

    /// Sends one round of heartbeats. They may be repeated for a while, if the next round is late.
    fn send_heartbeats(&self, heartbeats: Vec<Addressed>) {
        heartbeats.into_iter().for_each(|(address, datagram)| self.send(&address, Lane::Express, datagram));
    }
}

pub enum Inbound {
    Datagram(Lane, Bytes),
    /// Nothing listens at this address, so the process that did has ended.
    Refused(String),
}
