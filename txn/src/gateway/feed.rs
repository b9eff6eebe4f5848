//! Streams new rows into a private space, past the write buffer.
//!
//! Such rows need no locks, and replace nothing that the buffer holds. So they can be packed as they come, and
//! staged in large pieces.

use bytes::Bytes;

use crate::protocol::{Action, Staging, TableRequest};
use crate::writes::{Write, WritesBuilder};
use crate::{Result, Space, Statement};

/// How much is staged at a time.
const PIECE_BYTES: usize = 512 << 10;
/// Larger rows go through the buffer, which knows the limits.
const MAX_ROW_BYTES: usize = 8 << 10;

/// Rows that nothing can read until [`Statement::end_feed`]. Each key must be new to the space.
pub struct Feed {
    space: Space,
    writes: WritesBuilder,
    has_staged: bool,
}

impl Statement {
    /// Starts a feed of new rows. Returns `None` unless the space is private to the transaction.
    pub fn start_feed(&self, space: Space) -> Option<Feed> {
        let is_private = self.core().state.lock().private.contains_key(&space);
        is_private.then(|| Feed { space, writes: WritesBuilder::default(), has_staged: false })
    }

    /// Adds a row, and returns whether the caller should now [`drain_feed`](Statement::drain_feed).
    #[inline]
    pub fn feed(&self, feed: &mut Feed, key: &[u8], value: &[u8]) -> bool {
        if key.len() + value.len() > MAX_ROW_BYTES {
            self.put(feed.space, key, Bytes::copy_from_slice(value));
            return self.should_spill();
        }
        feed.writes.push(Write { space: feed.space.id, key, value: Some(value) });
        feed.writes.size() >= PIECE_BYTES
    }

    /// Moves what has been fed to its lock site. If this is cancelled, the statement must fail.
    pub async fn drain_feed(&self, feed: &mut Feed) -> Result<()> {
        let (core, tablespace) = (self.core(), feed.space.tablespace);
        if self.should_spill() {
            self.spill().await?;
        }
        let writes = std::mem::take(&mut feed.writes).finish();
        if writes.is_empty() {
            return Ok(());
        }
        self.prepare_to_stage().await?;
        core.open_for_staging(tablespace).await?;
        let (batch, step) = {
            let state = &mut *core.active()?;
            state.batch_of(tablespace, state.segment(state.step), core)
        };
        feed.has_staged = true;
        let action = Action::Stage(vec![Staging { batch, step, writes }]);
        core.act(tablespace, TableRequest::default(), action).await.map(drop)
    }

    /// A few rows stay at the gateway, like any other writes.
    pub async fn end_feed(&self, mut feed: Feed) -> Result<()> {
        if feed.has_staged {
            return self.drain_feed(&mut feed).await;
        }
        for Write { key, value, .. } in feed.writes.finish().iter() {
            self.put(feed.space, key, Bytes::copy_from_slice(value.unwrap_or_default()));
        }
        if self.should_spill() { self.spill().await } else { Ok(()) }
    }
}
