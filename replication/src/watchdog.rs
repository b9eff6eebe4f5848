//! Notices a disk that has stopped answering, as a network volume can, while the process runs on.
//!
//! Such a node still sends heartbeats and holds its leases, so no peer could tell. It has to say so itself.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use quorate_latch::Mutex;
use quorate_storage::{Disk, File, Result};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::host::Host;

const FILE: &str = "probe";
const PAGE: [u8; 4096] = [0; 4096];
/// Time is counted in these, so that a process that was frozen does not blame its disk.
const STEP: Duration = Duration::from_millis(250);
/// A disk is probed once it has synced no log for this long, and has hung if it then answers nothing for that long.
const STEPS_TO_PROBE: u32 = 4;
const STEPS_TO_HANG: u32 = 12;
/// A disk that has hung must answer this many probes in a row within a step, so that its duties do not flap.
const PROBES_TO_RECOVER: u32 = 2;

pub(crate) struct Watchdog {
    disk: Arc<dyn Disk>,
    file: Mutex<Option<Arc<dyn File>>>,
    has_hung: AtomicBool,
}

impl Watchdog {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, file: Mutex::default(), has_hung: AtomicBool::new(false) }
    }

    pub fn has_hung(&self) -> bool {
        self.has_hung.load(Relaxed)
    }

    /// Overwrites in place, so that the sync need not wait for the filesystem's journal behind a large flush.
    fn probe(&self) -> Result<()> {
        let mut kept = self.file.lock();
        let file = kept.take().map_or_else(|| self.disk.create(FILE), Ok)?;
        file.write_at(0, &PAGE)?;
        file.sync()?;
        *kept = Some(file);
        Ok(())
    }

    /// Probes the disk whenever `log_syncs` stands still and something relies on the disk. Signals `news` when the
    /// disk hangs or recovers.
    pub async fn watch(
        self: &Arc<Self>,
        host: &dyn Host,
        news: &watch::Sender<()>,
        log_syncs: &AtomicU64,
        is_relied_on: impl Fn() -> bool,
    ) {
        let mut syncs = 0;
        let mut has_synced = || {
            let now = log_syncs.load(Relaxed);
            std::mem::replace(&mut syncs, now) != now
        };
        let declare = |has_hung| {
            if self.has_hung.swap(has_hung, Relaxed) != has_hung {
                news.send_replace(());
            }
        };
        let mut probes_owed = 0;
        loop {
            let mut steps = 0;
            while steps < STEPS_TO_PROBE {
                sleep(STEP).await;
                steps = if has_synced() && probes_owed == 0 { 0 } else { steps + 1 };
            }
            if probes_owed == 0 && !is_relied_on() {
                continue;
            }
            let watchdog = self.clone();
            // An error is an answer too. The writes that matter deal with their own.
            let mut probe = pin!(host.blocking(move || drop(watchdog.probe())));
            steps = 0;
            while timeout(STEP, &mut probe).await.is_err() {
                steps = if has_synced() { 1 } else { steps + 1 };
                if steps == STEPS_TO_HANG {
                    declare(true);
                }
            }
            probes_owed = match steps {
                _ if !self.has_hung() => 0,
                0 => probes_owed - 1,
                _ => PROBES_TO_RECOVER,
            };
            declare(probes_owed > 0);
        }
    }
}
