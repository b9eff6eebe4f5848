//! Decides how long a commit may wait for others to share its syncs and messages.
//!
//! On a fast disk, groups that form only during a sync stay small, and their overhead can cost more
//! than the transactions do. A commit waits only if others are likely to join it, and only for a fraction of the
//! time that its transaction has already taken. A lone client therefore never waits.
//!
//! Clients that wait send no work. So a group leaves as soon as it is as large as the number of
//! transactions still running, which keep the node busy during its sync.

use std::time::Duration;

use quorate_replication::GroupCommit;
use tokio::time::Instant;

const MAX_DELAY: Duration = Duration::from_millis(3);
/// How many quarters of its transaction's age a commit may wait.
const DELAY_QUARTERS: u32 = 3;
/// How many more commits must be expected during the wait.
const MIN_GROUP: u32 = 2;

pub(super) struct Pace {
    last_commit: Instant,
    /// A moving average of the time between commits.
    gap: Duration,
}

impl Pace {
    pub fn new(now: Instant) -> Pace {
        Pace { last_commit: now, gap: MAX_DELAY }
    }

    /// Notes a commit that leaves `running` transactions behind, and returns what it may wait for.
    pub fn group_commit(&mut self, began: Instant, now: Instant, running: usize) -> GroupCommit {
        GroupCommit { max_records: running, max_delay: self.max_delay(began, now) }
    }

    fn max_delay(&mut self, began: Instant, now: Instant) -> Duration {
        let gap = now - std::mem::replace(&mut self.last_commit, now);
        self.gap = (self.gap * 7 + gap.min(MAX_DELAY * 2)) / 8;
        let max_delay = MAX_DELAY.min((now - began) * DELAY_QUARTERS / 4);
        if self.gap * MIN_GROUP <= max_delay { max_delay } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The longest delay once commits of this age have come at this interval for a while, all in microseconds.
    fn settled(gap: u64, age: u64) -> u128 {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        let commit = |number: u64| {
            let began = start + Duration::from_micros(gap * number);
            pace.max_delay(began, began + Duration::from_micros(age))
        };
        (0..100).map(commit).fold(0, |_, max_delay| max_delay.as_micros())
    }

    #[test]
    fn a_commit_waits_only_for_likely_others_and_in_proportion_to_its_age() {
        assert_eq!(settled(300, 300), 0, "one client");
        assert_eq!(settled(300, 600), 0, "two clients");
        assert_eq!(settled(300, 2000), 1500);
        assert_eq!(settled(300, 50_000), 3000);
        assert_eq!(settled(10_000, 50_000), 0, "slow transactions, seldom");
    }
}
