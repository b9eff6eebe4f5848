//! Decides how long a commit may wait for others to share its syncs and messages.
//!
//! On a fast disk, groups that form only during a sync stay small, and their overhead can cost more
//! than the transactions do. A commit waits only if company is likely, and only for a fraction of the
//! time that its transaction has already taken. A lone client therefore never waits.
//!
//! Clients that wait send no work. So a group leaves as soon as it is as large as the number of
//! transactions still running, which keep the node busy during its sync.

use std::time::Duration;

use quorate_replication::Company;
use tokio::time::Instant;

const MAX_PATIENCE: Duration = Duration::from_millis(3);
/// How many quarters of its transaction's age a commit may wait.
const PATIENT_QUARTERS: u32 = 3;
/// How many more commits must be expected during the wait.
const MIN_COMPANY: u32 = 2;

pub(super) struct Pace {
    last_commit: Instant,
    /// A moving average of the time between commits.
    gap: Duration,
}

impl Pace {
    pub fn new(now: Instant) -> Pace {
        Pace { last_commit: now, gap: MAX_PATIENCE }
    }

    /// Notes a commit that leaves `running` transactions behind, and returns what it may wait for.
    pub fn company(&mut self, began: Instant, now: Instant, running: usize) -> Company {
        Company { enough: running, patience: self.patience(began, now) }
    }

    fn patience(&mut self, began: Instant, now: Instant) -> Duration {
        let gap = now - std::mem::replace(&mut self.last_commit, now);
        self.gap = (self.gap * 7 + gap.min(MAX_PATIENCE * 2)) / 8;
        let patience = MAX_PATIENCE.min((now - began) * PATIENT_QUARTERS / 4);
        if self.gap * MIN_COMPANY <= patience { patience } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The patience once commits of this age have come at this interval for a while, all in microseconds.
    fn settled(gap: u64, age: u64) -> u128 {
        let start = Instant::now();
        let mut pace = Pace::new(start);
        let commit = |number: u64| {
            let began = start + Duration::from_micros(gap * number);
            pace.patience(began, began + Duration::from_micros(age))
        };
        (0..100).map(commit).fold(0, |_, patience| patience.as_micros())
    }

    #[test]
    fn a_commit_waits_only_for_likely_company_and_in_proportion_to_its_age() {
        assert_eq!(settled(300, 300), 0, "one client");
        assert_eq!(settled(300, 600), 0, "two clients");
        assert_eq!(settled(300, 2000), 1500);
        assert_eq!(settled(300, 50_000), 3000);
        assert_eq!(settled(10_000, 50_000), 0, "slow transactions, seldom");
    }
}
