//! The network as a node sees it: datagrams that may be lost, delayed, reordered or doubled.

use bytes::Bytes;
use tokio::sync::mpsc;

pub trait Network: Send + Sync + 'static {
    /// Starts delivering into `inbox`. Called once, on the node's runtime.
    fn listen(&self, inbox: mpsc::Sender<Inbound>);

    /// Queues a datagram without waiting. Callable from any thread.
    fn send(&self, address: &str, datagram: Bytes);
}

pub enum Inbound {
    Datagram(Bytes),
    /// Nothing listens at this address, so the process that did has ended.
    Refused(String),
}
