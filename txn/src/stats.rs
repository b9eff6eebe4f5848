//! A node's counters.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::Error;

macro_rules! counters {
    ($($field:ident),* $(,)?) => {
        #[derive(Default)]
        pub(crate) struct Stats { $(pub $field: Counter),* }

        impl Stats {
            pub fn values(&self) -> Vec<(&'static str, u64)> {
                vec![$((stringify!($field), self.$field.0.load(Relaxed))),*]
            }
        }
    };
}

counters! {
    commits,
    read_only_commits,
    two_phase_commits,
    rollbacks,
    aborts_by_conflict,
    aborts_by_deadlock,
    aborts_by_lock_timeout,
    aborts_by_lost_lock_site,
    aborts_by_missing_vote,
    aborts_by_unavailability,
    aborts_by_lost_gateway,
    aborts_by_lost_commit,
    aborts_by_late_gateway,
    branches_reclaimed,
    unknown_outcomes,
    second_chances,
    inquiries,
    lock_waits,
    spills,
    agents_created,
    agents_merged,
    deadlock_messages,
    transaction_messages,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }
}

impl Stats {
    /// Counts an error on its way to the client.
    pub fn count(&self, error: &Error) {
        match error {
            Error::ConcurrentChange { .. } => self.aborts_by_conflict.add(1),
            Error::Deadlock(_) => self.aborts_by_deadlock.add(1),
            Error::LockTimeout | Error::LockNotAvailable(_) => self.aborts_by_lock_timeout.add(1),
            Error::LockSiteLost { .. } => self.aborts_by_lost_lock_site.add(1),
            Error::Unavailable { .. } => self.aborts_by_unavailability.add(1),
            Error::OutcomeUnknown => self.unknown_outcomes.add(1),
            _ => {}
        }
    }
}
