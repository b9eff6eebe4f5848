//! Sends a snapshot to a copy whose place in the log has been trimmed.
//!
//! One chunk is in memory and in flight at a time, at a limited rate. After a broken link the copier
//! resumes at the chunk that was not confirmed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use quorate_storage::Result;
use tokio::time::{Instant, sleep_until, timeout};

use super::Leadership;
use super::feed::State;
use crate::config::NodeId;
use crate::copy::ChunkAnswer;
use crate::transport::message::{Call, SnapshotChunk, Subject};

const RESEND_INTERVAL: Duration = Duration::from_secs(1);
/// A snapshot holds back log trimming and the reuse of disk pages, so it is not kept for ever.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) async fn run(leadership: Arc<Leadership>, node: NodeId, subject: Subject) -> Result<()> {
    leadership.copy.copiers.fetch_add(1, Relaxed);
    let sent = tokio::select! {
        biased;
        () = leadership.ended() => Ok(None),
        sent = send(&leadership, node, subject) => sent,
    };
    leadership.copy.copiers.fetch_sub(1, Relaxed);
    let installed = sent.unwrap_or_else(|error| {
        leadership.report(&error);
        None
    });
    let mut shipping = leadership.shipping.lock();
    if let Some(feed) = shipping.feeds.get_mut(&node).filter(|feed| feed.subject == subject) {
        match installed {
            Some(index) => feed.rewind(index),
            None => feed.state = State::NeedsSnapshot,
        }
    }
    leadership.ship(shipping);
    Ok(())
}

/// Returns the index through which the copy now has the log, or `None` if it must be tried again.
async fn send(leadership: &Leadership, node: NodeId, subject: Subject) -> Result<Option<u64>> {
    let here = &leadership.copy.node;
    let tuning = &here.options.tuning;
    let export = Arc::new(leadership.store().export());
    let position = export.position();
    tracing::info!(
        "sending a snapshot of tablespace {} to {}",
        subject.tablespace,
        here.config().node_name(node)
    );
    let mut cursor = Bytes::new();
    for number in 0.. {
        if leadership
            .shipping
            .lock()
            .feeds
            .get(&node)
            .is_none_or(|feed| feed.subject != subject || feed.is_paused)
        {
            break;
        }
        let (began, source, limit) = (Instant::now(), export.clone(), tuning.copier_chunk_bytes);
        let chunk = here.blocking(move || source.chunk(&cursor, limit)).await?;
        let (size, last) = (chunk.data.len(), chunk.next.is_none());
        let call = Call::Chunk(SnapshotChunk { subject, position, number, data: chunk.data, last });
        let answer = timeout(CHUNK_TIMEOUT, here.transport.call(node, call, RESEND_INTERVAL)).await;
        match (answer.ok().flatten(), chunk.next) {
            (Some(ChunkAnswer::Installed), _) => return Ok(Some(position.index)),
            (Some(ChunkAnswer::Taken), Some(next)) => cursor = next,
            _ => break,
        }
        sleep_until(began + Duration::from_secs_f64(size as f64 / tuning.copier_bytes_per_second as f64))
            .await;
    }
    Ok(None)
}
