//! How a copy carries on with damaged rows, a damaged log or a full disk.
//!
//! A copy with damaged rows is *impaired*. Its log is whole, so its votes stay good, and it serves the rows that
//! it can read until the cluster has another copy take its place. A log that is damaged or takes too much
//! space needs no other copy: what it holds is flushed, and then it is trimmed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use quorate_latch::Mutex;
use quorate_storage::{Error, Result};
use tokio::time::{Instant, sleep};

use super::{Condition, LocalCopy};
use crate::counters::count;
use crate::findings::{Finding, FindingKind};
use crate::fullness::RETRY_INTERVAL;

const FAILED_FLUSH_PAUSE: Duration = Duration::from_millis(500);
/// Time for a flush to pass a damaged record, before which a snapshot would not spare its receiver that record.
const DAMAGED_LOG_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Degradation {
    impaired: AtomicBool,
    /// The log is to go through this index as soon as it can, whoever still lacks it.
    unwanted_log: AtomicU64,
    log_damaged_at: Mutex<Option<Instant>>,
    flush_failure: Mutex<Option<Error>>,
    /// The flushed index at which the rows file was last offered the chance to shrink.
    shrunk_at: AtomicU64,
}

impl LocalCopy {
    pub fn is_sound(&self) -> bool {
        *self.condition.borrow() == Condition::Sound
    }

    pub fn is_impaired(&self) -> bool {
        self.degradation.impaired.load(Relaxed)
    }

    pub fn impair(&self, kind: FindingKind, detail: impl ToString) -> Finding {
        if !self.degradation.impaired.swap(true, Relaxed) {
            count(&self.node.counters.damaged_copies);
            self.node.news.send_replace(());
        }
        self.node.find(Some(self.tablespace), kind, detail)
    }

    pub fn give_up_damaged_log(&self, error: &Error) -> Finding {
        self.degradation.unwanted_log.fetch_max(self.log.synced(), Relaxed);
        *self.degradation.log_damaged_at.lock() = Some(Instant::now());
        self.flush_wanted.notify_one();
        self.node.find(Some(self.tablespace), FindingKind::Log, error)
    }

    pub fn can_give_snapshot(&self) -> bool {
        !self.is_impaired()
            && self.degradation.log_damaged_at.lock().is_none_or(|at| at.elapsed() > DAMAGED_LOG_PAUSE)
    }

    /// Why memory cannot be emptied just now.
    pub fn flush_failure(&self) -> Option<Error> {
        self.degradation.flush_failure.lock().clone()
    }

    /// The records stay due, and vouched for by nobody here, until a retry has synced them.
    pub(super) fn sync_when_there_is_room(self: &Arc<Self>) {
        self.node.fullness.stall();
        let copy = self.clone();
        self.spawn(async move {
            sleep(RETRY_INTERVAL).await;
            copy.node.clone().blocking(move || copy.sync_released()).await;
            Ok(())
        });
    }

    /// Passes on only a failure that the copy cannot carry on after.
    pub(super) fn tolerate<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::Full) => Ok(None),
            Err(error @ Error::Corrupt(_)) => {
                self.impair(FindingKind::Rows, error);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Runs `flush` unless it could only take the last of the disk.
    pub(super) async fn try_flush(&self, flush: impl Future<Output = Result<()>>) -> Result<()> {
        let fullness = &self.node.fullness;
        let fits = self.store.memory_bytes() as u64 <= fullness.room_for_rows() || self.store.is_shedding();
        let outcome = if fits { flush.await } else { Err(Error::Full) };
        *self.degradation.flush_failure.lock() = outcome.clone().err();
        if self.tolerate(outcome)?.is_none() {
            sleep(FAILED_FLUSH_PAUSE).await;
        }
        Ok(())
    }

    /// Gives up what is damaged or takes scarce space. Returns whether a flush would let it give up more.
    pub(super) async fn relieve(self: &Arc<Self>) -> Result<bool> {
        let (allowance, unwanted) = (self.node.fullness.log_allowance(), &self.degradation.unwanted_log);
        let is_rid = || self.log.base().index >= unwanted.load(Relaxed);
        if is_rid() && allowance.is_some_and(|allowance| self.log.size() > allowance) {
            unwanted.fetch_max(self.log.synced(), Relaxed);
        }
        if allowance.is_none() && is_rid() && !self.is_impaired() {
            return Ok(self.flush_failure().is_some());
        }
        let copy = self.clone();
        self.tolerate(self.node.blocking(move || copy.give_up_space()).await)?;
        Ok(allowance.is_some() || !is_rid())
    }

    fn give_up_space(&self) -> Result<()> {
        self.store.survive_damage();
        // The log may have been truncated since.
        let synced = self.log.synced();
        let unwanted = self.degradation.unwanted_log.fetch_min(synced, Relaxed).min(synced);
        let flushed = self.store.flushed().index;
        self.log.close_segment_of(unwanted)?;
        if self.copiers.load(Relaxed) == 0 && self.log.base().index < unwanted {
            self.log.trim_through(flushed)?;
        }
        let (fullness, shrunk_at) = (&self.node.fullness, &self.degradation.shrunk_at);
        if fullness.is_full() && shrunk_at.load(Relaxed) < flushed && !self.store.collect()? {
            shrunk_at.store(flushed, Relaxed);
            self.store.shrink(fullness.room_for_rows())?;
        }
        Ok(())
    }
}
