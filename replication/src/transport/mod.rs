//! Messages and calls between members, going round a broken link through a third node.
//!
//! Delivery is never promised: every protocol above resends until it is answered.

pub(crate) mod message;
mod network;
mod noise;
mod tcp;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::Instant;

pub use network::{Inbound, Network};
pub use tcp::TcpNetwork;

use self::message::{Call, ClusterId, Header, Hop, Message, PROTOCOL_VERSION, Unreadable};
use crate::config::NodeId;
use crate::surveillance::{Heartbeat, Surveillance};

const WARNING_INTERVAL: Duration = Duration::from_secs(30);

pub(crate) struct Transport {
    me: NodeId,
    cluster: AtomicU64,
    network: Arc<dyn Network>,
    pub surveillance: Mutex<Surveillance>,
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
    pub fn new(me: NodeId, boot: u64, network: Arc<dyn Network>, first_call: u64) -> Self {
        Self {
            me,
            cluster: AtomicU64::new(0),
            network,
            surveillance: Mutex::new(Surveillance::new(me, boot)),
            next_call: AtomicU64::new(first_call),
            calls: Mutex::default(),
            last_warning: Mutex::default(),
            sent: AtomicU64::new(0),
        }
    }

    pub fn enter(&self, cluster: ClusterId) {
        self.cluster.store(cluster, Relaxed);
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.surveillance.lock().is_up(node)
    }

    pub fn send(&self, to: NodeId, message: &Message) {
        let Some((address, hop)) = self.surveillance.lock().path_to(to) else { return };
        self.post(&address, self.header(hop, to).encode(message));
    }

    /// Sends to an address whose node is not known yet.
    pub fn send_to_address(&self, address: &str, message: &Message) {
        self.post(address, self.header(Hop::Direct, NodeId(0)).encode(message));
    }

    /// Heartbeats try the direct link even while it is broken, to learn when it is mended.
    pub fn broadcast(&self, heartbeat: Heartbeat) {
        let message = Message::Heartbeat(heartbeat);
        let paths = self.surveillance.lock().heartbeat_paths();
        for (to, address, hop) in paths {
            self.post(&address, self.header(hop, to).encode(&message));
        }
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
    pub fn open(&self, datagram: &[u8]) -> Option<(Header, Message)> {
        let (header, body) = match Header::decode(datagram) {
            Ok(parts) => parts,
            Err(Unreadable::NewerProtocol(version)) => {
                self.warn(format_args!(
                    "ignoring a peer that speaks protocol {version}; upgrade this node, which speaks {PROTOCOL_VERSION}"
                ));
                return None;
            }
            Err(Unreadable::Malformed) => return None,
        };
        let cluster = self.cluster.load(Relaxed);
        let ours = cluster != 0 && header.cluster == cluster;
        if ours && header.hop == Hop::ToRelay {
            let address = self.surveillance.lock().address_of(header.to)?;
            self.post(&address, Header { hop: Hop::FromRelay, ..header }.wrap(body));
            return None;
        }
        if !ours && cluster != 0 && header.cluster != 0 {
            self.warn(format_args!(
                "ignoring node {}, which belongs to another cluster; check --join, or empty its data folder",
                header.from
            ));
            return None;
        }
        match postcard::from_bytes(body).ok()? {
            message @ (Message::Probe { .. } | Message::Presence { .. }) => Some((header, message)),
            _ if !ours || header.to != self.me => None,
            Message::Answer { id, answer } => {
                let _ = self.calls.lock().remove(&id)?.send(answer);
                None
            }
            message => Some((header, message)),
        }
    }

    fn header(&self, hop: Hop, to: NodeId) -> Header {
        Header { hop, cluster: self.cluster.load(Relaxed), from: self.me, to }
    }

    fn post(&self, address: &str, datagram: Bytes) {
        self.sent.fetch_add(1, Relaxed);
        self.network.send(address, datagram);
    }

    fn warn(&self, warning: std::fmt::Arguments) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!("{warning}");
        }
    }
}

pub(crate) fn to_json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("our types have string or integer keys").into()
}
