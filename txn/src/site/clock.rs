//! A lock site's hybrid logical clock, in microseconds.
//!
//! The next view starts at the last durable ceiling, so no timestamp above that may be relied on.
//! The clock itself never waits: it logs a higher ceiling well ahead of need, any record that
//! carries a timestamp follows its ceiling in the log, and a read above the durable ceiling
//! depends on the ceiling's record as it would on a commit's. An idle clock logs nothing.

use quorate_replication::{Deposed, Leadership};

use crate::Timestamp;
use crate::record::Record;

/// How far above the clock a new ceiling is set. It is renewed when half of that is used.
const CEILING_LEAD: Timestamp = 1_000_000;

pub(super) struct Clock {
    now: Timestamp,
    ceiling: Timestamp,
    /// The log record of `ceiling`.
    ceiling_index: u64,
    /// An earlier ceiling, known to be durable.
    durable_ceiling: Timestamp,
}

impl Clock {
    pub fn new(ceiling: Timestamp) -> Clock {
        Clock { now: ceiling, ceiling, ceiling_index: 0, durable_ceiling: ceiling }
    }

    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// A timestamp above `floor` and above every one issued or observed so far.
    pub fn issue(
        &mut self,
        floor: Timestamp,
        wall: Timestamp,
        log: &Leadership,
    ) -> Result<Timestamp, Deposed> {
        self.observe(wall.max(self.now.max(floor) + 1), log)?;
        Ok(self.now)
    }

    /// Moves the clock to at least `at`. Returns the log record, or zero, that must be durable for
    /// later views to stay above `at` too.
    pub fn observe(&mut self, at: Timestamp, log: &Leadership) -> Result<u64, Deposed> {
        if at > self.now {
            if at + CEILING_LEAD / 2 > self.ceiling {
                if self.ceiling_index <= log.durable_index() {
                    self.durable_ceiling = self.ceiling;
                }
                self.ceiling_index = log.append(Record::Ceiling(at + CEILING_LEAD).encode())?;
                self.ceiling = at + CEILING_LEAD;
            }
            self.now = at;
        }
        Ok(if at > self.durable_ceiling { self.ceiling_index } else { 0 })
    }
}
