//! The change stream: whole transactions, merged across tablespaces in commit order.
//!
//! While a database has a [slot](slots), its transactions describe what they do in *entries*, which mean nothing
//! here. Entries are written, undone and staged like rows, each in the tablespace of the row that it describes. A commit
//! files them under its timestamp in that tablespace's [journal], in the same log record, so the stream is exactly as
//! durable as the rows, and reading it costs only what has changed. Without a slot nothing is written.
//!
//! A [`Reader`] first *closes* a timestamp at every lock site, so that nothing more can commit at or below it, and then
//! merges the journals up to there. What it finds is the same through any node and in any view. If a journal has been
//! trimmed under it, it fails with [`SnapshotTooOld`](crate::Error::SnapshotTooOld). Nothing is ever skipped.

pub(crate) mod journal;
pub(crate) mod protocol;
mod reader;
pub mod slots;

use futures::future::try_join_all;
use serde::{Deserialize, Serialize};

use self::protocol::{StreamAnswer, StreamRequest};
pub use self::reader::{Commit, Reader};
use crate::calls::CallTimeout;
use crate::node::TxnNode;
use crate::protocol::{Answer, Request, unexpected};
use crate::{Engine, Error, Result, SharedSnapshot, TablespaceId, Timestamp};

/// The low bits of a position, which order the commits that share a timestamp.
const TIE_BITS: u32 = 11;
/// How far apart such commits are, which leaves their first entries positions of their own.
const TIE_STRIDE: u64 = 8;
/// A lock site issues a timestamp only once, so it takes this many tablespaces to reach the limit.
const MAX_TIES: u64 = (1 << TIE_BITS) / TIE_STRIDE - 1;

/// A place in the stream, which PostgreSQL's clients see as an LSN. It means the same at every node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub u64);

impl Position {
    /// The place after every commit up to `at`.
    pub fn after(at: Timestamp) -> Position {
        Position(((at + 1) << TIE_BITS) - 1)
    }

    /// The place of a commit that follows `earlier` others of the same timestamp.
    fn of_commit(at: Timestamp, earlier: u64) -> Result<Position> {
        if earlier >= MAX_TIES {
            let (size, limit) = (earlier as usize + 1, MAX_TIES as usize);
            return Err(Error::TooLarge { what: "a group of simultaneous commits".into(), size, limit });
        }
        Ok(Position((at << TIE_BITS) + (earlier + 1) * TIE_STRIDE - 1))
    }

    /// The last timestamp whose commits all lie before it.
    pub fn floor(self) -> Timestamp {
        (self.0.saturating_add(1) >> TIE_BITS).saturating_sub(1)
    }
}

impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:X}/{:X}", self.0 >> 32, self.0 as u32)
    }
}

impl Engine {
    pub fn slot_keep_bytes(&self) -> u64 {
        self.0.options.slot_keep_bytes
    }

    /// A position after every acknowledged commit, and before every one that begins later. It stands still while
    /// nothing but slots is written. Needs version 2.
    pub async fn stream_position(&self) -> Result<Position> {
        Ok(Position::after(self.0.close_stream(false).await?.at))
    }
}

impl TxnNode {
    fn tablespaces(&self) -> Vec<TablespaceId> {
        self.cluster.config().tablespaces.keys().copied().collect()
    }

    /// A timestamp that covers every acknowledged change or, if `to_clock`, all that the sites have seen.
    async fn latest_change(&self, tablespaces: &[TablespaceId], to_clock: bool) -> Result<Timestamp> {
        let ask =
            |tablespace: &TablespaceId| self.ask_stream(*tablespace, StreamRequest::Latest { to_clock });
        let mut latest = 0;
        for answer in try_join_all(tablespaces.iter().map(ask)).await? {
            let StreamAnswer::Latest(at) = answer else { return Err(unexpected(answer)) };
            latest = latest.max(at);
        }
        Ok(latest)
    }

    async fn close_stream(&self, to_clock: bool) -> Result<SharedSnapshot> {
        let covers = self.tablespaces();
        let at = self.latest_change(&covers, to_clock).await?;
        try_join_all(covers.iter().map(|tablespace| self.ask_stream(*tablespace, StreamRequest::Close(at))))
            .await?;
        Ok(SharedSnapshot { at, covers })
    }

    async fn ask_stream(&self, tablespace: TablespaceId, request: StreamRequest) -> Result<StreamAnswer> {
        match self.call(tablespace, &Request::Stream(request), &mut CallTimeout::usual(&self.options)).await {
            Ok(Answer::Stream(answer)) => Ok(answer),
            Ok(other) => Err(unexpected(other)),
            Err(refusal) => Err(self.explain(tablespace, refusal)),
        }
    }

    /// Learns of every tablespace that has been created so far.
    async fn refresh_tablespaces(&self) -> Result<()> {
        let unavailable =
            |_| Error::Unavailable { tablespace: "pg_global".into(), missing_nodes: Vec::new() };
        self.cluster.refresh().await.map(drop).map_err(unavailable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_follow_timestamps_and_then_ties() {
        let [first, last] = [0, MAX_TIES - 1].map(|earlier| Position::of_commit(7, earlier).unwrap());
        assert!(Position::after(6) < first && first < last && last.0 + 1 < Position::after(7).0);
        assert_eq!([first, Position(last.0 + 1), Position::after(7)].map(Position::floor), [6, 6, 7]);
        assert!(Position::of_commit(7, MAX_TIES).is_err());
    }
}
