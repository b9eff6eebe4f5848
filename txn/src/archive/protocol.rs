//! What a backup asks of lock sites. Variants and fields are a peer format: only append to them.

use serde::{Deserialize, Serialize};

use super::{Change, Period};
use crate::{KeyRange, Page, SpaceId, SpaceSize, Timestamp};

/// An answer ends once it holds this much.
pub(crate) const ANSWER_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum ArchiveRequest {
    /// A timestamp that covers every acknowledged commit. With `follow`, the trail has all later ones.
    Clock {
        follow: bool,
    },
    Close(Timestamp),
    Spaces {
        since: Timestamp,
    },
    Rows {
        space: SpaceId,
        at: Timestamp,
        range: KeyRange,
    },
    /// Asks for the trail, starting at the log record `from`. Durable records have the same place in every view.
    Trail {
        period: Period,
        from: u64,
    },
    Versions {
        period: Period,
        spans: Vec<Span>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ArchiveAnswer {
    Clock(Timestamp),
    Closed,
    Spaces(Vec<(SpaceId, SpaceSize)>),
    Rows {
        page: Page,
        rest: Option<KeyRange>,
    },
    /// A page of the trail, or `None` if the trail does not cover the period.
    Trail(Option<TrailPage>),
    Versions {
        changes: Vec<Change>,
        rest: Vec<Span>,
    },
}

/// Keys whose versions are to be scanned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub space: SpaceId,
    pub range: KeyRange,
    /// The versions above this have been read already.
    pub through: Option<Timestamp>,
}

impl Span {
    pub fn whole(space: SpaceId) -> Span {
        Span { space, range: KeyRange::all(), through: None }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct TrailPage {
    pub changes: Vec<Change>,
    /// Where the same commits have staged versions.
    pub staged: Vec<Span>,
    /// The log record of the period's next commit.
    pub next: Option<u64>,
}
