//! Answers `pg_blocking_pids`, which is usually called for every session in turn.

use std::cell::Cell;
use std::time::{Duration, Instant};

use quorate_context::Context;
use quorate_txn::{Blockers, ProcessId};
use quorate_values::Result;

/// The waits are used for this many times as long as they took to fetch, within the bounds below. So fetching is a
/// small part of a statement's work, and one that polls still sees them change.
const USE_PER_FETCH: u32 = 10;
const MIN_USE: Duration = Duration::from_millis(10);
const MAX_USE: Duration = Duration::from_secs(5);

/// The cluster's lock waits as a statement last fetched them, and until when they may be used.
#[derive(Default)]
pub(crate) struct RecentWaits(Cell<Option<Box<(Blockers, Instant)>>>);

impl RecentWaits {
    pub fn blockers_of(&self, cx: &Context, process: ProcessId) -> Result<Vec<ProcessId>> {
        let now = Instant::now();
        let waits = match self.0.take().filter(|waits| now < waits.1) {
            Some(waits) => waits,
            None => {
                let blockers = cx.wait_for(cx.engine().blockers())?;
                Box::new((blockers, Instant::now() + (now.elapsed() * USE_PER_FETCH).clamp(MIN_USE, MAX_USE)))
            }
        };
        let blockers = waits.0.of(process);
        self.0.set(Some(waits));
        Ok(blockers)
    }
}
