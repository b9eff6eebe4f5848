//! Moves durable rows from memory to the store, trims the log behind them, and collects old versions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_storage::Result;
use tokio::time::{Instant, sleep, timeout};

use super::LocalCopy;
use crate::node::count;
use crate::surveillance::TICK;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A quiet copy flushes too, so that its memory and its log are given back.
const MAX_FLUSH_INTERVAL: Duration = Duration::from_secs(60);
/// The pause between two steps of collection, which leaves the disk to commits.
const COLLECT_PAUSE: Duration = Duration::from_millis(50);

pub(super) async fn run(copy: Arc<LocalCopy>) -> Result<()> {
    let mut last_flush = Instant::now();
    let mut pause = CHECK_INTERVAL;
    loop {
        let _ = timeout(pause, copy.flush_wanted.notified()).await;
        let (applied, flushed) = (copy.store.applied().index, copy.store.flushed().index);
        let replay_bytes = copy.log.bytes_after(flushed).saturating_sub(copy.log.bytes_after(applied));
        let full = replay_bytes.max(copy.store.memory_bytes() as u64) >= copy.flush_bytes.load(Relaxed);
        if applied > flushed && (full || last_flush.elapsed() > MAX_FLUSH_INTERVAL) {
            flush(&copy).await?;
            last_flush = Instant::now();
        }
        let tidied = copy.clone();
        let more = copy.node.blocking(move || trim(&tidied).and_then(|()| tidied.store.collect())).await?;
        pause = if more { COLLECT_PAUSE } else { CHECK_INTERVAL };
    }
}

/// The store cannot forget what it has flushed, so only records that no view can remove go there.
async fn flush(copy: &Arc<LocalCopy>) -> Result<()> {
    let frozen = copy.store.freeze();
    // If the record leaves the log instead, the frozen layer has been discarded and nothing is written.
    while copy.durable_index().min(copy.log.synced()) < frozen.index
        && copy.log.view_at(frozen.index) == Some(frozen.view)
    {
        sleep(TICK / 10).await;
    }
    let store = copy.store.clone();
    copy.node.blocking(move || store.flush()).await?;
    count(&copy.node.counters.flushes);
    Ok(())
}

/// Keeps what a restart must replay and, within the retention, what another copy still lacks.
fn trim(copy: &LocalCopy) -> Result<()> {
    let flushed = copy.store.flushed().index;
    let (mut low, mut high) = (copy.everywhere.load(Relaxed).min(flushed), flushed);
    while low < high && copy.copiers.load(Relaxed) == 0 {
        let middle = low.midpoint(high);
        if copy.log.bytes_after(middle) > copy.node.options.tuning.log_retention_bytes {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    copy.log.trim_through(low)
}
