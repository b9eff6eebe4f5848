//! Writes many rows under keys that their space has never had, by the shortest way that the space allows.

use bytes::Bytes;
use quorate_context::Context;
use quorate_txn::{Feed, Space};
use quorate_values::Result;

use super::batch::spill_if_needed;

/// Nothing may look for the rows until it has finished.
pub(super) struct FreshRows {
    space: Space,
    /// The feed that takes the rows, if the space is the transaction's own.
    feed: Option<Feed>,
}

impl FreshRows {
    pub fn new(cx: &Context, space: Space) -> Self {
        Self { space, feed: cx.statement().start_feed(space) }
    }

    #[inline]
    pub fn put(&mut self, cx: &Context, key: &[u8], value: &[u8]) -> Result<()> {
        let statement = cx.statement();
        let Some(feed) = &mut self.feed else {
            statement.put(self.space, key, Bytes::copy_from_slice(value));
            return spill_if_needed(cx);
        };
        if statement.feed(feed, key, value) { cx.wait(statement.drain_feed(feed)) } else { Ok(()) }
    }

    pub fn finish(self, cx: &Context) -> Result<()> {
        self.feed.map_or(Ok(()), |feed| cx.wait(cx.statement().end_feed(feed)))
    }
}
