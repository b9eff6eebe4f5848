//! The bytes of a node's own files, and of what nodes say to each other.

use openraft::raft::{AppendEntriesResponse, SnapshotResponse, TransferLeaderResponse, VoteResponse};

use crate::config::{Command, Config};
use crate::consensus::{Applied, Request, Stored, Types};
use crate::copy::ChunkAnswer;
use crate::findings::Finding;
use crate::identity::Identity;
use crate::json::to_json;
use crate::site::Seal;
use crate::transport::message::Message;

#[test]
fn golden_bytes() {
    quorate_golden::check("replication", |golden| {
        golden.strict_json::<Identity>("identity");
        golden.strict_json::<Config>("configuration");
        golden.same("configuration of version 1", &to_json(&Config::default()));
        golden.strict_json::<Command>("command");
        golden.json::<Stored>("raft file");

        golden.postcard::<Message>("message");
        golden.json::<Request>("raft request");
        golden.json::<AppendEntriesResponse<Types>>("answer to an append");
        golden.json::<VoteResponse<Types>>("answer to a vote");
        golden.json::<SnapshotResponse<Types>>("answer to a snapshot");
        golden.json::<TransferLeaderResponse<Types>>("answer to a transfer");
        golden.json::<Applied>("answer to a proposal");
        golden.json::<Seal>("answer to a seal");
        golden.json::<ChunkAnswer>("answer to a chunk");
        golden.json::<Finding>("finding");
    });
}
