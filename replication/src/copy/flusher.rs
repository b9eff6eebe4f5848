//! Moves durable rows from memory to the store, trims the log behind them, and collects old versions.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use quorate_storage::Result;
use tokio::time::{Instant, sleep, timeout};

use super::LocalCopy;
use crate::counters::count;
use crate::surveillance::TICK;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A quiet copy flushes too, so that its memory and its log are given back.
const MAX_FLUSH_INTERVAL: Duration = Duration::from_secs(60);
/// The pause between two steps of collection, which leaves the disk to commits.
const COLLECT_PAUSE: Duration = Duration::from_millis(50);
/// Flushes that follow each other more closely than this are those of a bulk load, which waits for them.
const MIN_GENTLE_INTERVAL: Duration = Duration::from_secs(4);

pub(super) async fn run(copy: Arc<LocalCopy>) -> Result<()> {
    let mut last_flush = Instant::now();
    let mut pause = CHECK_INTERVAL;
    loop {
        let _ = timeout(pause, copy.flush_wanted.notified()).await;
        let (applied, flushed) = (copy.store.applied().index, copy.store.flushed().index);
        let replay_bytes = copy.log.bytes_after(flushed).saturating_sub(copy.log.bytes_after(applied));
        let full = replay_bytes.max(copy.store.memory_bytes() as u64) >= copy.flush_bytes.load(Relaxed);
        let pressed = copy.relieve().await?;
        if applied > flushed && (full || pressed || last_flush.elapsed() > MAX_FLUSH_INTERVAL) {
            let interval = std::mem::replace(&mut last_flush, Instant::now()).elapsed();
            copy.try_flush(flush(&copy, if pressed { Duration::ZERO } else { interval })).await?;
        }
        let tidied = copy.clone();
        let more = copy.node.blocking(move || trim(&tidied).and_then(|()| tidied.store.collect())).await;
        let more = copy.tolerate(more)?.unwrap_or(false);
        pause = if more { COLLECT_PAUSE } else { CHECK_INTERVAL };
    }
}

/// The store cannot forget what it has flushed, so only records that no view can remove go there.
async fn flush(copy: &Arc<LocalCopy>, interval: Duration) -> Result<()> {
    let frozen = copy.store.freeze();
    // If the record leaves the log instead, the frozen layer has been discarded and nothing is written.
    while copy.durable_index().min(copy.log.synced()) < frozen.index
        && copy.log.view_at(frozen.index) == Some(frozen.view)
    {
        sleep(TICK / 10).await;
    }
    let flushing = copy.clone();
    copy.node.blocking(move || flush_gently(&flushing, interval)).await?;
    count(&copy.node.counters.flushes);
    Ok(())
}

/// Spreads the work over most of the time that the next layer should take to fill, so that commits do not
/// slow down for it. It hurries if that layer fills sooner.
fn flush_gently(copy: &LocalCopy, interval: Duration) -> Result<()> {
    if interval < MIN_GENTLE_INTERVAL {
        return copy.store.flush();
    }
    let mut rest = copy.node.options.host.pacer(interval.min(MAX_FLUSH_INTERVAL) * 2 / 3);
    let pressing_bytes = copy.flush_bytes.load(Relaxed) * 5 / 3;
    copy.store.flush_gently(&mut || {
        if (copy.store.memory_bytes() as u64) < pressing_bytes {
            rest();
        }
    })
}

/// Keeps what a restart must replay and, within the retention, what another copy still lacks.
fn trim(copy: &LocalCopy) -> Result<()> {
    let flushed = copy.store.flushed().index;
    let (mut low, mut high) = (copy.everywhere.load(Relaxed).min(flushed), flushed);
    // A copier adds its backlog before it stops counting, so these are read in the other order.
    let is_copying = copy.copiers.load(SeqCst) != 0;
    let kept_bytes = copy.node.options.tuning.log_retention_bytes + copy.backlog_bytes.load(SeqCst);
    while low < high && !is_copying {
        let middle = low.midpoint(high);
        if copy.log.bytes_after(middle) > kept_bytes {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    copy.log.trim_through(low)
}
