//! Reading a whole cluster for backups: its rows at one moment, and its changes between two.
//!
//! A moment is *closed* in a tablespace once nothing more can commit at or below it, and all that did is
//! durable. A read of a closed moment gives the same answer in any view, and can be repeated
//! or resumed through any node. Reads belong to no transaction and take no lock.
//!
//! Changes come from the stored versions. So that a follower need not scan for them each time, a lock site
//! that is followed keeps a *trail* of its latest commits in memory. The trail only saves work: when it
//! does not cover a period, as after a view change, the versions are scanned. When those have been collected
//! too, the read fails with [`SnapshotTooOld`](crate::Error::SnapshotTooOld). Nothing is ever skipped.

pub(crate) mod protocol;
mod trail;

use bytes::Bytes;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};

use self::protocol::{ArchiveAnswer, ArchiveRequest, Span};
pub(crate) use self::trail::Trail;
use crate::calls::CallTimeout;
use crate::protocol::{Answer, Request, unexpected};
use crate::{Engine, KeyRange, Page, Result, Space, SpaceId, SpaceSize, TablespaceId, Timestamp};

/// How many spans go to a lock site at once.
const SPANS_PER_REQUEST: usize = 256;

/// A moment that is closed in all these tablespaces.
#[derive(Clone, Debug)]
pub struct Moment {
    pub at: Timestamp,
    pub tablespaces: Vec<TablespaceId>,
    /// A number above every [`Engine::unique_id`] that had been issued.
    pub unique_id_bound: u64,
}

/// The commits after one timestamp and up to another.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Period {
    pub after: Timestamp,
    pub through: Timestamp,
    /// Whether the earlier versions that are still kept are wanted too, because the reader has none of this
    /// tablespace. Each tablespace has its own clock, so a new one may commit below a moment that was closed
    /// without it.
    pub with_earlier: bool,
}

impl Period {
    /// The timestamp above which versions are wanted.
    pub(crate) fn floor(self) -> Timestamp {
        if self.with_earlier { 0 } else { self.after }
    }
}

/// One committed version of a key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub space: SpaceId,
    pub key: Bytes,
    pub at: Timestamp,
    /// The new value, or `None` for a deletion.
    pub value: Option<Bytes>,
}

/// How far the reading of one tablespace's changes has come. It is valid at any node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeCursor(Stage);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Stage {
    /// The log record to go on from, and what the commits before it staged, which the trail does not hold.
    Trail(u64, Vec<Span>),
    Versions(Vec<Span>),
}

impl ChangeCursor {
    pub fn all() -> Self {
        Self(Stage::Trail(0, Vec::new()))
    }

    /// A cursor over the changes to just these spaces, which are found by scanning.
    pub fn of_spaces(spaces: impl IntoIterator<Item = SpaceId>) -> Self {
        Self(Stage::Versions(spaces.into_iter().map(Span::whole).collect()))
    }
}

impl Engine {
    /// Closes a moment that covers every acknowledged commit, and is not before this node's wall clock, in all
    /// the tablespaces that this node knows. With `follow`, their sites keep a trail from then on.
    pub async fn close_moment(&self, follow: bool) -> Result<Moment> {
        let tablespaces: Vec<_> = self.cluster().config().tablespaces.keys().copied().collect();
        let ask_all = async |request: ArchiveRequest| {
            try_join_all(tablespaces.iter().map(|tablespace| self.ask_site(*tablespace, request.clone())))
                .await
        };
        let mut at = self.0.wall_clock();
        for answer in ask_all(ArchiveRequest::Clock { follow }).await? {
            let ArchiveAnswer::Clock(clock) = answer else { return Err(unexpected(answer)) };
            at = at.max(clock);
        }
        ask_all(ArchiveRequest::Close(at)).await?;
        Ok(Moment { at, tablespaces, unique_id_bound: self.0.unique_id_bound() })
    }

    /// The spaces that may have had a version at `since` or later.
    pub async fn spaces(
        &self,
        tablespace: TablespaceId,
        since: Timestamp,
    ) -> Result<Vec<(SpaceId, SpaceSize)>> {
        match self.ask_site(tablespace, ArchiveRequest::Spaces { since }).await? {
            ArchiveAnswer::Spaces(spaces) => Ok(spaces),
            other => Err(unexpected(other)),
        }
    }

    /// The first rows that `range` had at a moment, and the part of it that is left to read.
    pub async fn rows_at(
        &self,
        space: Space,
        at: Timestamp,
        range: KeyRange,
    ) -> Result<(Page, Option<KeyRange>)> {
        match self.ask_site(space.tablespace, ArchiveRequest::Rows { space: space.id, at, range }).await? {
            ArchiveAnswer::Rows { page, rest } => Ok((page, rest)),
            other => Err(unexpected(other)),
        }
    }

    /// Some changes, perhaps none, and the cursor for the rest unless that was all.
    ///
    /// Changes may repeat. To learn a key's value at a moment of the period, take those up to that moment
    /// in the order returned, but pass over any that directly follows one of the same key that is as new.
    pub async fn changes(
        &self,
        tablespace: TablespaceId,
        period: Period,
        cursor: ChangeCursor,
    ) -> Result<(Vec<Change>, Option<ChangeCursor>)> {
        let (changes, next) = match cursor.0 {
            Stage::Trail(from, staged) => self.read_trail(tablespace, period, from, staged).await?,
            Stage::Versions(mut spans) => {
                let later = spans.split_off(spans.len().min(SPANS_PER_REQUEST));
                match self.ask_site(tablespace, ArchiveRequest::Versions { period, spans }).await? {
                    ArchiveAnswer::Versions { changes, rest } => {
                        (changes, Stage::Versions([rest, later].concat()))
                    }
                    other => return Err(unexpected(other)),
                }
            }
        };
        let is_done = matches!(&next, Stage::Versions(spans) if spans.is_empty());
        Ok((changes, (!is_done).then_some(ChangeCursor(next))))
    }

    async fn read_trail(
        &self,
        tablespace: TablespaceId,
        period: Period,
        from: u64,
        mut staged: Vec<Span>,
    ) -> Result<(Vec<Change>, Stage)> {
        match self.ask_site(tablespace, ArchiveRequest::Trail { period, from }).await? {
            ArchiveAnswer::Trail(Some(page)) => {
                staged.extend(page.staged);
                let next = match page.next {
                    Some(from) => Stage::Trail(from, staged),
                    None => Stage::Versions(staged),
                };
                Ok((page.changes, next))
            }
            ArchiveAnswer::Trail(None) => {
                let spaces = self.spaces(tablespace, period.after).await?;
                Ok((Vec::new(), ChangeCursor::of_spaces(spaces.into_iter().map(|(space, _)| space)).0))
            }
            other => Err(unexpected(other)),
        }
    }

    async fn ask_site(&self, tablespace: TablespaceId, request: ArchiveRequest) -> Result<ArchiveAnswer> {
        let node = &self.0;
        match node.call(tablespace, &Request::Archive(request), &mut CallTimeout::usual(&node.options)).await
        {
            Ok(Answer::Archive(answer)) => Ok(answer),
            Ok(other) => Err(unexpected(other)),
            Err(refusal) => Err(node.explain(tablespace, refusal)),
        }
    }
}
