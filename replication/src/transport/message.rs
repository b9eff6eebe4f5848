//! What nodes say to each other, and its encoding.
//!
//! A datagram is a [`Header`], a postcard-encoded [`Message`], and the sender's [`Protocols`]. Variants and
//! fields are identified by their order, so changing either needs a new version in [`Protocols::CURRENT`].
//! The header, the range, probes and presences never change, so any two releases can say why they differ.

use bytes::{Buf, BufMut, Bytes};
use quorate_storage::{Position, Record, SpaceId, Timestamp};
use serde::{Deserialize, Serialize};

use super::Protocols;
use crate::ailments::Ailments;
use crate::config::{Generation, NodeId, TablespaceId, ViewId};
use crate::surveillance::{Heartbeat, Hop};

const HEADER_BYTES: usize = 26;
const RANGE_BYTES: usize = 2;

/// Chosen at random by the founder; 0 stands for no cluster.
pub(crate) type ClusterId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The protocol version in which the message is written.
    pub version: u8,
    pub hop: Hop,
    pub cluster: ClusterId,
    pub from: NodeId,
    pub to: NodeId,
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
    /// The sender's ailments, which follow each heartbeat while it has any.
    Ailments(Ailments),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    /// A JSON request to the node's Raft.
    Consensus(Bytes),
    Seal(Subject),
    Chunk(SnapshotChunk),
    Inspect(Inspection),
}

/// What one node's check asks of another node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Inspection {
    Findings,
    /// Begins a check under this ticket, and is answered with its findings once it has ended.
    Check(u64),
    Digest(Sample),
    /// Tells a copy that it differs from the others, which agree.
    Condemn(Subject),
}

/// A range of keys whose rows the copies are to compare.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sample {
    pub subject: Subject,
    /// The log must be applied this far.
    pub index: u64,
    pub at: Timestamp,
    pub space: SpaceId,
    pub after: Option<Bytes>,
    pub through: Option<Bytes>,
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
        datagram.put_slice(&[self.version, self.hop as u8]);
        for field in [self.cluster, self.from.0, self.to.0] {
            datagram.put_u64(field);
        }
        datagram
    }

    pub fn encode(self, message: &Message, ours: Protocols) -> Bytes {
        let size = postcard::experimental::serialized_size(message).expect("messages are serialisable");
        let mut datagram = self.write(size + RANGE_BYTES);
        datagram.resize(HEADER_BYTES + size, 0);
        postcard::to_slice(message, &mut datagram[HEADER_BYTES..]).expect("the size was measured");
        datagram.put_slice(&[ours.oldest, ours.newest]);
        datagram.into()
    }

    /// Puts this header before a message that is already encoded.
    pub fn wrap(self, body: &[u8]) -> Bytes {
        let mut datagram = self.write(body.len());
        datagram.put_slice(body);
        datagram.into()
    }

    pub fn decode(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let (mut header, body) = datagram.split_at_checked(HEADER_BYTES)?;
        let version = header.get_u8();
        let hop = *[Hop::Direct, Hop::ToRelay, Hop::FromRelay].get(usize::from(header.get_u8()))?;
        let (cluster, from, to) = (header.get_u64(), NodeId(header.get_u64()), NodeId(header.get_u64()));
        Some((Self { version, hop, cluster, from, to }, body))
    }
}

impl Message {
    /// Reads what follows a header: the message, if this node can, and what its sender speaks.
    pub fn decode(version: u8, body: &[u8], ours: Protocols) -> (Option<Self>, Protocols) {
        let is_probe_or_presence = matches!(body, [0 | 1, ..]);
        if (ours.contains(version) || is_probe_or_presence)
            && let Ok((message, tail)) = postcard::take_from_bytes(body)
        {
            return (Some(message), Protocols::stated(version, tail));
        }
        (None, Protocols::stated(version, body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_every_release_must_read_keeps_its_bytes() {
        let header = Header { version: 8, hop: Hop::ToRelay, cluster: 7, from: NodeId(1), to: NodeId(2) };
        let theirs = Protocols { oldest: 8, newest: 9 };
        for (message, bytes) in [
            (
                Message::Probe { asked: "a".into(), reply_to: Some("b".into()) },
                &b"\0\x01a\x01\x01b\x08\x09"[..],
            ),
            (Message::Presence { asked: "a".into() }, b"\x01\x01a\x08\x09"),
        ] {
            let datagram = header.encode(&message, theirs);
            assert_eq!(
                datagram[..HEADER_BYTES],
                [&[8, 1][..], &[7, 1, 2].map(u64::to_be_bytes).concat()].concat()
            );
            assert_eq!(Header::decode(&datagram), Some((header, bytes)));
            assert!(
                matches!(Message::decode(8, bytes, Protocols::CURRENT), (Some(_), range) if range == theirs)
            );
            assert!((0..HEADER_BYTES).all(|length| Header::decode(&datagram[..length]).is_none()));
        }
    }
}
