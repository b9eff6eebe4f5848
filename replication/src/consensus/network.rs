//! Raft's messages, carried as calls over the transport.

use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, VoteOf};
use openraft::{AnyError, EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::types::Types;
use crate::config::{Command, Config, NodeId};
use crate::json::to_json;
use crate::surveillance::TICK;
use crate::transport::Transport;
use crate::transport::message::Call;

/// Longer than openraft suggests, which is less than a slow disk needs to answer.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const RESEND_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    Snapshot(VoteOf<Types>, SnapshotMetaOf<Types>, Config),
    Transfer(TransferLeaderRequest<Types>),
    /// Proposes a command. With `forward`, a receiver that does not lead passes the command to the node that does.
    Propose {
        command: Command,
        forward: bool,
    },
}

impl Request {
    pub async fn ask<T: DeserializeOwned>(&self, transport: &Transport, node: NodeId) -> Option<T> {
        timeout(CALL_TIMEOUT, transport.call(node, Call::Consensus(to_json(self)), RESEND_INTERVAL))
            .await
            .ok()?
    }
}

pub(super) struct Links(pub Arc<Transport>);

pub(super) struct Link {
    transport: Arc<Transport>,
    target: NodeId,
}

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, target: NodeId, _: &EmptyNode) -> Link {
        Link { transport: self.0.clone(), target }
    }
}

impl Link {
    async fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T, Unreachable<Types>> {
        // A leader that speaks but cannot hear must fall silent, or its followers would never replace it.
        let answer = match self.transport.is_up(self.target) {
            true => request.ask(&self.transport, self.target).await,
            false => None,
        };
        answer.ok_or_else(|| Unreachable::new(&AnyError::error("no answer")))
    }
}

type Answer<T> = Result<T, RPCError<Types>>;

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = Config;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendEntriesResponse<Types>> {
        Ok(self.ask(Request::Append(request)).await?)
    }

    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Answer<VoteResponse<Types>> {
        Ok(self.ask(Request::Vote(request)).await?)
    }

    async fn pre_vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Answer<VoteResponse<Types>> {
        Ok(self.ask(Request::PreVote(request)).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Config>,
        _cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        Ok(self.ask(Request::Snapshot(vote, snapshot.meta, snapshot.snapshot)).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Answer<TransferLeaderResponse<Types>> {
        Ok(self.ask(Request::Transfer(request)).await?)
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(TICK)))
    }
}
