//! The fuzz target for datagrams, whose format is private to this crate. The `fuzz` crate runs it.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

use crate::config::{Command, NodeId};
use crate::consensus::Request;
use crate::json::to_json;
use crate::surveillance::Hop;
use crate::transport::message::{Call, Header, Message};
use crate::transport::{Inbound, Lane, Network, Protocols, Transport};

const HEADER: Header = Header {
    version: Protocols::CURRENT.newest,
    hop: Hop::Direct,
    cluster: 1,
    from: NodeId(2),
    to: NodeId(1),
};

struct Unplugged;

impl Network for Unplugged {
    fn listen(&self, _: mpsc::Sender<Inbound>) {}

    fn send(&self, _: &str, _: Lane, _: Bytes) {}
}

/// Opens a datagram as a member would, and decodes what it carries.
pub fn datagram(input: &[u8]) {
    let transport = Transport::new(HEADER.to, 1, Arc::new(Unplugged), 0, Protocols::CURRENT);
    transport.enter(HEADER.cluster);
    transport.surveillance.lock().introduce(HEADER.from, "peer");
    match transport.open(Lane::Express, input) {
        Some((header, Message::Heartbeat(heartbeat))) => {
            transport.surveillance.lock().hear(header.from, header.hop, heartbeat.clone());
            transport.broadcast(heartbeat);
        }
        Some((_, Message::Append(append))) => append.into_records().for_each(drop),
        Some((_, Message::Call { call: Call::Consensus(request), .. })) => {
            drop(serde_json::from_slice::<Request>(&request));
        }
        _ => {}
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let proposal = to_json(&Request::Propose { command: Command::Adopt(Box::default()), forward: true });
    let call = HEADER.encode(&Message::Call { id: 1, call: Call::Consensus(proposal) }, Protocols::CURRENT);
    let every_kind =
        (0..12).flat_map(|kind| [0, 1].map(|filling| HEADER.wrap(&[&[kind][..], &[filling; 40]].concat())));
    every_kind.chain([call]).map(Vec::from).collect()
}
