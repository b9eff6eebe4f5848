//! Readies a tablespace for being dropped, by making sure that nobody needs the decisions in its log.
//!
//! A participant whose decider no longer exists aborts. That is right only if the decider had committed nothing that
//! the participant has yet to hear of.

use futures::future::try_join_all;
use quorate_replication::ClusterVersion;

use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, Request, unexpected};
use crate::{Engine, Result, TablespaceId};

impl Engine {
    /// Returns once each of `others` has durably applied all that `decider` has decided. The caller makes sure that
    /// nothing can write in `decider` any more, and so that it decides nothing further.
    pub async fn await_decisions(&self, decider: TablespaceId, others: &[TablespaceId]) -> Result<()> {
        let unheard = self.0.yet_to_hear(decider).await;
        let may_lack =
            |other: &&TablespaceId| unheard.as_ref().is_none_or(|unheard| unheard.contains(*other));
        try_join_all(others.iter().filter(may_lack).map(|other| self.0.await_outcomes(*other)))
            .await
            .map(drop)
    }
}

impl TxnNode {
    /// The participants that may not know one of the tablespace's decisions; `None` if it cannot say.
    async fn yet_to_hear(&self, decider: TablespaceId) -> Option<Vec<TablespaceId>> {
        if self.cluster.version() < ClusterVersion::V2 || !self.cluster.is_available(decider) {
            return None;
        }
        match self.call(decider, &Request::YetToHear, &mut CallTimeout::usual(&self.options)).await {
            Ok(Answer::Tablespaces(participants)) => Some(participants),
            _ => None,
        }
    }

    /// Returns once the outcome of every transaction now prepared in the tablespace is durable there.
    async fn await_outcomes(&self, tablespace: TablespaceId) -> Result<()> {
        let call = async |request: Request| {
            let reply = self.call(tablespace, &request, &mut CallTimeout::usual(&self.options)).await;
            reply.map_err(|refusal| self.explain(tablespace, refusal))
        };
        match call(Request::Clock).await? {
            Answer::Timestamp(clock) => call(Request::Close(clock)).await.map(drop),
            other => Err(unexpected(other)),
        }
    }
}
