//! One pass of a check over this node's files: what it has found, and how fast it may read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use crate::counters::Counters;
use crate::findings::Finding;

/// How much one step of a pass reads.
pub(crate) const STEP_BYTES: u64 = 1 << 20;

pub(crate) struct Pass {
    pub findings: Vec<Finding>,
    /// The rate of a background scrub. A check on demand has none.
    bytes_per_second: Option<u64>,
    counters: Arc<Counters>,
}

impl Pass {
    pub fn new(bytes_per_second: Option<u64>, counters: Arc<Counters>) -> Self {
        Self { findings: Vec::new(), bytes_per_second, counters }
    }

    pub fn is_throttled(&self) -> bool {
        self.bytes_per_second.is_some()
    }

    /// Accounts for a step, and rests after it.
    pub async fn pace(&self, bytes: u64) {
        self.counters.scrubbed_bytes.fetch_add(bytes, Relaxed);
        if let Some(rate) = self.bytes_per_second {
            sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
        }
    }
}
