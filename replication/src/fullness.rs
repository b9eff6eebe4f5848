//! How much room this node's disk has, and waiting for more.
//!
//! The disk counts as *full* while there is still a margin, beyond what the rows in memory will take, so that
//! writes are refused before they are logged. If something else fills it, the log draws on the [`Reserve`].
//! Once that is gone too the node is *stalled*: what it must write waits, and nothing is given up.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use quorate_storage::{Disk, Error, Reserve, Result};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::counters::count;
use crate::host::Host;
use crate::options::Tuning;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
pub(crate) const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// A write that found no room is remembered for this many polls, which outlasts its retries.
const REMEMBERED_POLLS: u8 = 3;
/// The reserve, and the margin, each take at most this fraction of the filesystem.
const SHARE_DIVISOR: u64 = 16;

pub(crate) struct Fullness {
    disk: Arc<dyn Disk>,
    reserve: Arc<Reserve>,
    margin_bytes: u64,
    free_bytes: AtomicU64,
    unflushed_bytes: AtomicU64,
    full: AtomicBool,
    /// A large record has not fitted since the last poll.
    has_refused: AtomicBool,
    stalled_polls: AtomicU8,
}

impl Fullness {
    pub fn new(disk: Arc<dyn Disk>, tuning: &Tuning) -> Self {
        let share = disk.capacity().map_or(u64::MAX, |capacity| capacity.total_bytes / SHARE_DIVISOR);
        Self {
            reserve: Reserve::new(disk.clone(), share.min(tuning.max_reserve_bytes)),
            disk,
            margin_bytes: share.min(4 * tuning.max_reserve_bytes),
            free_bytes: AtomicU64::new(u64::MAX),
            unflushed_bytes: AtomicU64::new(0),
            full: AtomicBool::new(false),
            has_refused: AtomicBool::new(false),
            stalled_polls: AtomicU8::new(0),
        }
    }

    /// The folder through which the node writes.
    pub fn folder(&self) -> Arc<dyn Disk> {
        self.reserve.folder()
    }

    pub fn is_full(&self) -> bool {
        self.full.load(Relaxed) || self.is_stalled()
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled_polls.load(Relaxed) > 0
    }

    /// Notes that a write which cannot be done without has found no room.
    pub fn stall(&self) {
        self.stalled_polls.store(REMEMBERED_POLLS, Relaxed);
    }

    /// Once the disk is nearly full, how much log each copy may keep.
    pub fn log_allowance(&self) -> Option<u64> {
        let is_tight = self.is_full() || self.free_bytes.load(Relaxed) / 2 < self.needed_bytes();
        is_tight.then_some(self.margin_bytes / 4)
    }

    /// What a flush may take and still leave the log its part of the reserve.
    pub fn room_for_rows(&self) -> u64 {
        self.free_bytes.load(Relaxed).saturating_add(self.reserve.bytes() / 4)
    }

    /// Whether a record fits, in the log and then among the rows. Small ones are left to the margin.
    pub fn has_room_for(&self, record_bytes: u64) -> bool {
        let fits = record_bytes < self.margin_bytes / 16
            || self.disk.capacity().is_ok_and(|now| now.free_bytes >= self.margin_bytes + 2 * record_bytes);
        if !fits {
            self.has_refused.store(true, Relaxed);
        }
        fits
    }

    fn needed_bytes(&self) -> u64 {
        self.margin_bytes + self.unflushed_bytes.load(Relaxed)
    }

    /// Runs `write` away from the runtime, and again for as long as it finds no room.
    pub async fn retry_while_full<T: Send + 'static>(
        &self,
        host: &dyn Host,
        write: impl Fn() -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let write = Arc::new(write);
        loop {
            let write = write.clone();
            match host.blocking(move || write()).await {
                Err(Error::Full) => self.stall(),
                outcome => return outcome,
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Blocks to look at the disk and to refill the reserve. Returns whether the disk is full.
    fn measure(&self) -> Result<bool> {
        let free_bytes = self.disk.capacity()?.free_bytes;
        self.free_bytes.store(free_bytes, Relaxed);
        // A second margin keeps the verdict from changing with every commit.
        let was_full = self.has_refused.swap(false, Relaxed) || self.full.load(Relaxed);
        let needed = self.needed_bytes() + if was_full { self.margin_bytes } else { 0 };
        if self.reserve.was_drawn_on() || self.is_stalled() || free_bytes < needed {
            return Ok(true);
        }
        match self.reserve.refill() {
            Err(Error::Full) => Ok(true),
            refilled => refilled.map(|()| false),
        }
    }

    /// Measures the disk again and again, and signals `news` when it fills or has room once more.
    /// Returns only if the disk cannot be measured.
    pub async fn watch(
        self: &Arc<Self>,
        host: &dyn Host,
        news: &watch::Sender<()>,
        times_full: &AtomicU64,
        unflushed_bytes: impl Fn() -> u64,
    ) -> Error {
        loop {
            self.unflushed_bytes.store(unflushed_bytes(), Relaxed);
            let measured = self.clone();
            let full = match host.blocking(move || measured.measure()).await {
                Ok(full) => full,
                Err(error) => return error,
            };
            if self.full.swap(full, Relaxed) != full {
                if full {
                    count(times_full);
                    tracing::warn!("the disk is full; this node takes no more rows until there is space");
                } else {
                    tracing::info!("the disk has space again");
                }
                news.send_replace(());
            }
            sleep(POLL_INTERVAL).await;
            let _ = self.stalled_polls.fetch_update(Relaxed, Relaxed, |polls| polls.checked_sub(1));
        }
    }
}
