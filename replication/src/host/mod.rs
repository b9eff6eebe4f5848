//! What a node takes from its machine besides the disk and the network, so that tests can replace it.

#[cfg(target_os = "linux")]
mod sleepers;

use std::time::{Duration, Instant, SystemTime};

use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// Work that is in no hurry runs for this long, and then rests for a multiple of it.
const STINT: Duration = Duration::from_micros(500);
const RESTS_PER_STINT: u32 = 4;

pub type Work = Box<dyn FnOnce() + Send>;
/// Cuts a delay short.
pub type Hurry = Box<dyn FnOnce() + Send>;

/// Monotonic time is not here: it comes from the tokio runtime, which the simulator controls.
pub trait Host: Send + Sync + 'static {
    /// The time since 1970. It may be wrong and may jump; no promise depends on it.
    fn wall_clock(&self) -> Duration;

    /// Starts work that waits for the disk, away from the tasks that must keep answering.
    fn run_blocking(&self, work: Work);

    /// Like [`Self::run_blocking`], after about `delay` or when hurried. It may also start sooner, but
    /// never within this call.
    fn run_blocking_within(&self, delay: Duration, work: Work) -> Hurry;

    /// What blocking work calls often, to leave most of its core to others for up to `span`.
    fn pacer(&self, _span: Duration) -> Box<dyn FnMut()> {
        Box::new(|| ())
    }
}

impl dyn Host {
    pub(crate) async fn blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let (sender, receiver) = oneshot::channel();
        self.run_blocking(Box::new(move || drop(sender.send(work()))));
        match receiver.await {
            Ok(result) => result,
            // The work is dropped only when the runtime is shutting down, which drops the caller too.
            Err(_) => std::future::pending().await,
        }
    }
}

pub struct RealHost {
    runtime: Handle,
    #[cfg(target_os = "linux")]
    sleepers: std::sync::Arc<sleepers::Sleepers>,
}

impl RealHost {
    pub fn new(runtime: Handle) -> Self {
        Self {
            runtime,
            #[cfg(target_os = "linux")]
            sleepers: Default::default(),
        }
    }
}

impl Host for RealHost {
    fn wall_clock(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn run_blocking(&self, work: Work) {
        self.runtime.spawn_blocking(work);
    }

    fn run_blocking_within(&self, delay: Duration, work: Work) -> Hurry {
        #[cfg(target_os = "linux")]
        let work = match self.sleepers.run(&self.runtime, delay, work) {
            Ok(hurry) => return hurry,
            Err(work) => work,
        };
        let (hurry, hurried) = std::sync::mpsc::channel();
        self.runtime.spawn_blocking(move || {
            _ = hurried.recv_timeout(delay);
            work();
        });
        Box::new(move || _ = hurry.send(()))
    }

    fn pacer(&self, span: Duration) -> Box<dyn FnMut()> {
        let began = Instant::now();
        let mut woke = began;
        Box::new(move || {
            if woke.elapsed() > STINT && began.elapsed() < span {
                std::thread::sleep(STINT * RESTS_PER_STINT);
                woke = Instant::now();
            }
        })
    }
}
