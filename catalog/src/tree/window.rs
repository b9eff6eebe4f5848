//! Window functions and their frames.

use quorate_values::{Oid, Text, Type};
use serde::{Deserialize, Serialize};

use super::{Expr, SortKey, SourceId};
use crate::collation::CollationId;

/// A source whose columns are the results of `calls`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Window {
    pub id: SourceId,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<SortKey<Expr>>,
    pub frame: Frame,
    pub calls: Vec<WindowCall>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WindowCall {
    /// The signature of a window function or an aggregate. It is empty if `aggregate` is set.
    pub function: Text,
    /// A user's aggregate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aggregate: Option<Oid>,
    pub arguments: Vec<Expr>,
    pub filter: Option<Expr>,
    pub ty: Type,
    /// As for a [`Call`](super::Call), if it calls a user's functions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collation: Option<CollationId>,
}

/// An offset refers to no column of its query. It is an `int8`, except that with `RANGE` over a `numeric`,
/// a float or a time it is a `numeric`, a `float8` or an `interval`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Frame {
    pub units: FrameUnits,
    pub start: FrameBound<Expr>,
    pub end: FrameBound<Expr>,
    pub exclusion: FrameExclusion,
}

impl Default for Frame {
    fn default() -> Self {
        let (start, end) = (FrameBound::UnboundedPreceding, FrameBound::CurrentRow);
        Self { units: FrameUnits::Range, start, end, exclusion: FrameExclusion::NoOthers }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FrameUnits {
    Rows,
    Range,
    Groups,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FrameBound<Offset> {
    UnboundedPreceding,
    Preceding(Offset),
    CurrentRow,
    Following(Offset),
    UnboundedFollowing,
}

impl<Offset> FrameBound<Offset> {
    pub fn offset_mut(&mut self) -> Option<&mut Offset> {
        if let Self::Preceding(offset) | Self::Following(offset) = self { Some(offset) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FrameExclusion {
    NoOthers,
    CurrentRow,
    Group,
    Ties,
}
