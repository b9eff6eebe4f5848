//! The network as a node sees it: datagrams that may be lost, delayed, reordered or doubled.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

/// An address, and a datagram for it.
pub type Addressed = (Arc<str>, Bytes);

pub trait Network: Send + Sync + 'static {
    /// Starts delivering into `inbox`. Called once, on the node's runtime.
    fn listen(&self, inbox: mpsc::Sender<Inbound>);

    /// Queues a datagram without waiting. Callable from any thread.
    fn send(&self, address: &str, datagram: Bytes);

    /// Sends one round of heartbeats. They may be repeated for a while, if the next round is late.
    fn send_heartbeats(&self, heartbeats: Vec<Addressed>) {
        heartbeats.into_iter().for_each(|(address, datagram)| self.send(&address, datagram));
    }
}

pub enum Inbound {
    Datagram(Bytes),
    /// Nothing listens at this address, so the process that did has ended.
    Refused(String),
}
