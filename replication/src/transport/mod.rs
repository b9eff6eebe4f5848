//! Messages and calls between members, going round a broken link through a third node.
//!
//! Delivery is never promised: every protocol above resends until it is answered.

pub(crate) mod message;
mod network;
mod noise;
mod protocols;
mod stand_in;
mod tcp;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use quorate_latch::Mutex;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::Instant;

pub use network::{Inbound, Lane, Network};
pub use protocols::Protocols;
pub use tcp::TcpNetwork;

use self::message::{Call, ClusterId, Header, Message};
use self::protocols::Negotiation;
use crate::config::NodeId;
use crate::json::to_json;
use crate::surveillance::{Heartbeat, Hop, Surveillance};

const WARNING_INTERVAL: Duration = Duration::from_secs(30);
const TWO_CLUSTERS: &str = "A data folder stays with the cluster that it first joined or founded. \
                            Correct --join, or start the node that is to move with an empty data folder";

pub(crate) struct Transport {
    pub me: NodeId,
    cluster: AtomicU64,
    network: Arc<dyn Network>,
    pub surveillance: Mutex<Surveillance>,
    pub negotiation: Negotiation,
    /// Starts at a random value, so that an answer meant for an earlier run matches no call.
    next_call: AtomicU64,
    calls: Mutex<FxHashMap<u64, oneshot::Sender<Bytes>>>,
    last_warning: Mutex<Option<Instant>>,
    pub sent: AtomicU64,
}

/// Where the answer to a call goes.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub node: NodeId,
    pub id: u64,
}

impl Transport {
    pub fn new(
        me: NodeId,
        boot: u64,
        network: Arc<dyn Network>,
        first_call: u64,
        protocols: Protocols,
    ) -> Self {
        Self {
            me,
            cluster: AtomicU64::new(0),
            network,
            surveillance: Mutex::new(Surveillance::new(me, boot)),
            negotiation: Negotiation::new(me, protocols),
            next_call: AtomicU64::new(first_call),
            calls: Mutex::default(),
            last_warning: Mutex::default(),
            sent: AtomicU64::new(0),
        }
    }

    pub fn enter(&self, cluster: ClusterId) {
        self.cluster.store(cluster, Relaxed);
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster.load(Relaxed)
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.surveillance.lock().is_up(node)
    }

    pub fn send(&self, to: NodeId, message: &Message) {
        // However large the configuration, Raft must not wait for rows.
        let is_raft = matches!(message, Message::Call { call: Call::Consensus(_), .. });
        self.send_by(to, message, |bytes| if is_raft { Lane::Express } else { Lane::for_size(bytes) });
    }

    /// Sends a message that should not overtake the earlier ones of a lane, whatever its size.
    pub fn send_in(&self, lane: Lane, to: NodeId, message: &Message) {
        self.send_by(to, message, |_| lane);
    }

    fn send_by(&self, to: NodeId, message: &Message, lane: impl FnOnce(usize) -> Lane) {
        let Some((address, hop)) = self.surveillance.lock().path_to(to) else { return };
        let datagram = self.encode(hop, to, message);
        self.post(&address, lane(datagram.len()), datagram);
    }

    /// Sends to an address whose node is not known yet.
    pub fn send_to_address(&self, address: &str, message: &Message) {
        self.post(address, Lane::Express, self.encode(Hop::Direct, NodeId(0), message));
    }

    /// Heartbeats try the direct link even while it is broken, to learn when it is mended.
    pub fn broadcast(&self, heartbeat: Heartbeat) {
        let message = Message::Heartbeat(heartbeat);
        let paths = self.surveillance.lock().heartbeat_paths();
        self.sent.fetch_add(paths.len() as u64, Relaxed);
        let addressed = |(to, address, hop)| (address, self.encode(hop, to, &message));
        self.network.send_heartbeats(paths.into_iter().map(addressed).collect());
    }

    /// Sends until an answer comes, so the call may be served more than once. `None` if it is unreadable.
    pub async fn call<T: DeserializeOwned>(
        &self,
        to: NodeId,
        call: Call,
        resend_after: Duration,
    ) -> Option<T> {
        struct Registered<'a>(&'a Transport, u64);
        impl Drop for Registered<'_> {
            fn drop(&mut self) {
                self.0.calls.lock().remove(&self.1);
            }
        }
        let (sender, mut receiver) = oneshot::channel();
        let id = self.next_call.fetch_add(1, Relaxed);
        self.calls.lock().insert(id, sender);
        let _registered = Registered(self, id);
        let message = Message::Call { id, call };
        loop {
            self.send(to, &message);
            if let Ok(answer) = tokio::time::timeout(resend_after, &mut receiver).await {
                return serde_json::from_slice(&answer.ok()?).ok();
            }
        }
    }

    pub fn answer(&self, caller: Caller, answer: &impl Serialize) {
        self.send(caller.node, &Message::Answer { id: caller.id, answer: to_json(answer) });
    }

    /// Deals with what is the transport's own business, and returns a message that is not.
    pub fn open(&self, lane: Lane, datagram: &[u8]) -> Option<(Header, Message)> {
        let (header, body) = Header::decode(datagram)?;
        let cluster = self.cluster.load(Relaxed);
        let ours = cluster != 0 && header.cluster == cluster;
        if ours && header.hop == Hop::ToRelay {
            let address = self.surveillance.lock().address_of(header.to)?;
            self.post(&address, lane, Header { hop: Hop::FromRelay, ..header }.wrap(body));
            return None;
        }
        let (message, theirs) = Message::decode(header.version, body, self.negotiation.ours());
        if !ours && cluster != 0 && header.cluster != 0 {
            return self.turn_away(header, message?);
        }
        match &message {
            Some(Message::Presence { asked }) => self.negotiate(header.from, theirs, Some(asked)),
            Some(Message::Heartbeat(_)) if ours => self.negotiate(header.from, theirs, None),
            None if ours && !self.negotiation.ours().contains(header.version) => {
                self.negotiate(header.from, theirs, None);
            }
            _ => {}
        }
        match message? {
            message @ (Message::Probe { .. } | Message::Presence { .. }) => Some((header, message)),
            _ if !ours || header.to != self.me => None,
            Message::Answer { id, answer } => {
                let _ = self.calls.lock().remove(&id)?.send(answer);
                None
            }
            message => Some((header, message)),
        }
    }

    fn negotiate(&self, peer: NodeId, theirs: Protocols, address: Option<&str>) {
        self.negotiation.note(peer, theirs);
        if self.negotiation.ours().agreed_with(theirs).is_none() {
            let known = self.surveillance.lock().address_of(peer);
            let address = address.or(known.as_deref()).unwrap_or("an unknown address");
            if let Some(conflict) = self.negotiation.conflict(peer, address) {
                self.warn(format_args!("{conflict}"));
            }
        }
    }

    /// Only a probe from another cluster is passed on, so that its answer shows the sender the mistake.
    #[cold]
    fn turn_away(&self, header: Header, message: Message) -> Option<(Header, Message)> {
        let stranger = match &message {
            Message::Presence { asked: address } | Message::Probe { reply_to: Some(address), .. } => {
                format!("the node at {address}")
            }
            _ => format!("node {}", header.from),
        };
        self.warn(format_args!("ignoring {stranger}, which belongs to another cluster. {TWO_CLUSTERS}"));
        (matches!(message, Message::Probe { .. }) && header.from != self.me).then_some((header, message))
    }

    fn encode(&self, hop: Hop, to: NodeId, message: &Message) -> Bytes {
        let (version, cluster) = (self.negotiation.version_for(to), self.cluster.load(Relaxed));
        Header { version, hop, cluster, from: self.me, to }.encode(message, self.negotiation.ours())
    }

    fn post(&self, address: &str, lane: Lane, datagram: Bytes) {
        self.sent.fetch_add(1, Relaxed);
        self.network.send(address, lane, datagram);
    }

    fn warn(&self, warning: std::fmt::Arguments) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{warning}");
        }
    }
}
