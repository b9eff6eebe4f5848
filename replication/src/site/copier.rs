//! Sends a snapshot to a copy whose place in the log has been trimmed.
//!
//! One chunk is in memory and in flight at a time, at a limited rate. After a broken link the copier
//! resumes at the chunk that was not confirmed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use quorate_storage::Result;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Leadership;
use super::feed::State;
use crate::config::NodeId;
use crate::copy::ChunkAnswer;
use crate::transport::message::{Call, SnapshotChunk, Subject};

const RESEND_INTERVAL: Duration = Duration::from_secs(1);
/// A snapshot holds back log trimming and the reuse of disk pages, so it is not kept for ever.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(60);
const CATCH_UP_POLL: Duration = Duration::from_millis(100);

pub(super) async fn run(leadership: Arc<Leadership>, node: NodeId, subject: Subject) -> Result<()> {
    leadership.copy.copiers.fetch_add(1, SeqCst);
    let sent = tokio::select! {
        biased;
        () = leadership.ended() => Ok(None),
        sent = send(&leadership, node, subject) => sent,
    };
    let installed = sent.unwrap_or_else(|error| {
        leadership.report(&error);
        None
    });
    // What was logged meanwhile may exceed the retention. Trimming it would call for one snapshot after another.
    let copy = &leadership.copy;
    let backlog = installed.map_or(0, |index| copy.log.bytes_after(index));
    copy.backlog_bytes.fetch_add(backlog, SeqCst);
    copy.copiers.fetch_sub(1, SeqCst);
    resume_shipping(&leadership, node, subject, installed);
    if let Some(index) = installed {
        tokio::select! {
            biased;
            () = leadership.ended() => {}
            () = catch_up(&leadership, node, subject, index) => {}
        }
    }
    copy.backlog_bytes.fetch_sub(backlog, SeqCst);
    Ok(())
}

fn resume_shipping(leadership: &Leadership, node: NodeId, subject: Subject, installed: Option<u64>) {
    let mut shipping = leadership.shipping.lock();
    if let Some(feed) = shipping.feeds.get_mut(&node).filter(|feed| feed.subject == subject) {
        match installed {
            Some(index) => feed.rewind(index),
            None => feed.state = State::NeedsSnapshot,
        }
    }
    leadership.ship(shipping);
}

/// Waits until a copy that has a snapshot through `index` is well within the retention, or is sent no more of the log.
async fn catch_up(leadership: &Leadership, node: NodeId, subject: Subject, index: u64) {
    let copy = &leadership.copy;
    let synced = || {
        let shipping = leadership.shipping.lock();
        let feed = shipping.feeds.get(&node)?;
        (feed.subject == subject && feed.state == State::Shipping).then(|| feed.synced.max(index))
    };
    while synced()
        .is_some_and(|it| copy.log.bytes_after(it) > copy.node.options.tuning.log_retention_bytes / 2)
    {
        sleep(CATCH_UP_POLL).await;
    }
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
