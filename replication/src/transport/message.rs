//! What nodes say to each other, and its encoding.
//!
//! A datagram is a fixed header followed by a postcard-encoded [`Message`]. Variants and fields are
//! identified by their order, so changing either needs a new [`PROTOCOL_VERSION`].

use bytes::{Buf, BufMut, Bytes};
use quorate_storage::{Position, Record};
use serde::{Deserialize, Serialize};

use crate::config::{Generation, NodeId, TablespaceId, ViewId};
use crate::surveillance::Heartbeat;

pub(crate) const PROTOCOL_VERSION: u8 = 1;
const HEADER_BYTES: usize = 26;

/// Chosen at random by the founder; 0 stands for no cluster.
pub(crate) type ClusterId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hop {
    Direct = 0,
    /// The receiver is to pass the datagram on.
    ToRelay = 1,
    FromRelay = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub hop: Hop,
    pub cluster: ClusterId,
    pub from: NodeId,
    pub to: NodeId,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    NewerProtocol(u8),
    Malformed,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Asks whoever is at the address `asked` which cluster it belongs to.
    Probe {
        asked: String,
        reply_to: Option<String>,
    },
    /// Answers a probe; the header names the node and its cluster.
    Presence {
        asked: String,
    },
    Heartbeat(Heartbeat),
    /// Tells a running node that it is no longer a member.
    Dismissal,
    Call {
        id: u64,
        call: Call,
    },
    /// The JSON answer to a call.
    Answer {
        id: u64,
        answer: Bytes,
    },
    Append(Append),
    Ack(Ack),
    Service(Bytes),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    /// A JSON request to the node's Raft.
    Consensus(Bytes),
    Seal(Subject),
    Chunk(SnapshotChunk),
}

/// The copy that a lock site addresses, and the view in which it speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Subject {
    pub tablespace: TablespaceId,
    pub generation: Generation,
    pub view: ViewId,
}

/// Ships records, and asks for a lease. Without records it is answered at once.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Append {
    pub subject: Subject,
    pub previous: Position,
    pub records: Vec<(ViewId, Bytes)>,
    pub durable: u64,
    /// Every copy has the log through this index.
    pub everywhere: u64,
    /// When the lock site asked, on its own clock.
    pub asked_at: u64,
    /// Counts the lock site's rewinds, so that it heeds one mismatch for each.
    pub rewinds: u32,
}

impl Append {
    pub fn into_records(self) -> impl Iterator<Item = Record> {
        let indexed = (self.previous.index + 1..).zip(self.records);
        indexed.map(|(index, (view, payload))| Record { position: Position { view, index }, payload })
    }
}

/// Grants the lease asked for at `asked_at`, and says how far the copy has come.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Ack {
    pub subject: Subject,
    pub asked_at: u64,
    /// The copy's log equals the lock site's, and is on disk, through this index.
    pub synced: u64,
    pub mismatch: Option<Mismatch>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Mismatch {
    pub rewinds: u32,
    /// The last of the copy's records that the lock site may also have.
    pub candidate: Position,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotChunk {
    pub subject: Subject,
    pub position: Position,
    pub number: u64,
    pub data: Bytes,
    pub last: bool,
}

impl Header {
    fn write(self, capacity: usize) -> Vec<u8> {
        let mut datagram = Vec::with_capacity(HEADER_BYTES + capacity);
        datagram.put_slice(&[PROTOCOL_VERSION, self.hop as u8]);
        for field in [self.cluster, self.from.0, self.to.0] {
            datagram.put_u64(field);
        }
        datagram
    }

    pub fn encode(self, message: &Message) -> Bytes {
        let size = postcard::experimental::serialized_size(message).expect("messages are serialisable");
        let mut datagram = self.write(size);
        datagram.resize(HEADER_BYTES + size, 0);
        postcard::to_slice(message, &mut datagram[HEADER_BYTES..]).expect("the size was measured");
        datagram.into()
    }

    /// Puts this header before a message that is already encoded.
    pub fn wrap(self, body: &[u8]) -> Bytes {
        let mut datagram = self.write(body.len());
        datagram.put_slice(body);
        datagram.into()
    }

    pub fn decode(mut datagram: &[u8]) -> Result<(Self, &[u8]), Unreadable> {
        match datagram.try_get_u8() {
            Ok(version) if version > PROTOCOL_VERSION => return Err(Unreadable::NewerProtocol(version)),
            Ok(PROTOCOL_VERSION) if datagram.len() >= HEADER_BYTES - 1 => {}
            _ => return Err(Unreadable::Malformed),
        }
        let hops = [Hop::Direct, Hop::ToRelay, Hop::FromRelay];
        let hop = *hops.get(usize::from(datagram.get_u8())).ok_or(Unreadable::Malformed)?;
        let (cluster, from, to) =
            (datagram.get_u64(), NodeId(datagram.get_u64()), NodeId(datagram.get_u64()));
        Ok((Self { hop, cluster, from, to }, datagram))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_protocol_and_a_short_datagram_are_told_apart() {
        let header = Header { hop: Hop::ToRelay, cluster: 7, from: NodeId(1), to: NodeId(2) };
        let mut datagram = header.encode(&Message::Dismissal).to_vec();
        assert_eq!(Header::decode(&datagram), Ok((header, &[3][..])));
        for length in 0..HEADER_BYTES {
            assert_eq!(Header::decode(&datagram[..length]), Err(Unreadable::Malformed));
        }
        datagram[0] += 1;
        assert_eq!(Header::decode(&datagram), Err(Unreadable::NewerProtocol(PROTOCOL_VERSION + 1)));
    }
}
