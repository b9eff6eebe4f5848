//! A lock site's part in surviving a full disk, and in checks.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::{Site, State};
use crate::protocol::Refusal;
use crate::record::{self, Effects};
use crate::{Error, TablespaceId, Timestamp, TxnId};

/// The most that a transaction may write on a full disk, if it is one that may write at all.
const MAX_RESERVE_WRITE_BYTES: usize = 256 << 10;
/// Time for the snapshots in use to be reported, before a drop takes history with it.
const SHEDDING_DELAY: Duration = Duration::from_secs(3);

/// Gives up the history of tables that are dropped from a full disk.
#[derive(Default)]
pub(super) struct Shedding {
    /// The latest drop, until the disk has been looked at.
    pub dropped: Option<(Timestamp, Instant)>,
    /// The drops that found the disk full, oldest first. Trimming the log may free a little meanwhile, which must
    /// not undo them.
    waiting: VecDeque<(Timestamp, Instant)>,
    horizon: Timestamp,
}

impl Shedding {
    /// The horizon that frees those tables, without waiting out the retention window.
    pub fn horizon(&mut self, is_short_of_space: bool, now: Instant) -> Timestamp {
        self.waiting.extend(self.dropped.take().filter(|_| is_short_of_space));
        while let Some((at, _)) = self.waiting.pop_front_if(|(_, dropped)| now >= *dropped + SHEDDING_DELAY) {
            self.horizon = self.horizon.max(at);
        }
        self.horizon
    }
}

impl Site {
    /// Refuses to commit or prepare an open branch for which there is no room, and ends it, so that a delayed
    /// copy of the request cannot succeed later. Dropping a table, and so changing the catalog, is let through.
    #[inline]
    pub(super) fn admit_effects(
        &self,
        state: &mut State,
        txn: TxnId,
        effects: &Effects,
    ) -> Result<(), Refusal> {
        let size = effects.writes.size();
        let makes_room = !effects.dropped.is_empty() || self.tablespace() == TablespaceId::GLOBAL;
        // Staged rows were admitted one batch at a time.
        let may_use_reserve = size == 0 || (makes_room && size <= MAX_RESERVE_WRITE_BYTES);
        self.leadership.admit(size, may_use_reserve).map_err(|error| match error {
            _ if self.evict(state, txn).is_err() => Refusal::Deposed,
            quorate_storage::Error::Corrupt(cause) => Error::Unwritable(cause).into(),
            other => Error::from(other).into(),
        })
    }

    pub fn broken_invariants(&self) -> quorate_storage::Result<Vec<String>> {
        let (state, store, mut broken) = (self.state.lock(), self.store(), Vec::new());
        let stored: BTreeSet<TxnId> = record::all_prepared(store)?.iter().map(|it| it.txn).collect();
        let known: BTreeSet<TxnId> = state.prepared.keys().copied().collect();
        for txn in stored.symmetric_difference(&known) {
            broken
                .push(format!("the log and the lock site disagree on whether transaction {txn} is prepared"));
        }
        for decision in record::all_decisions(store)?.iter().filter(|it| stored.contains(&it.txn)) {
            broken.push(format!("transaction {} is both decided and in doubt", decision.txn));
        }
        if state.clock.now() > record::ceiling(store)? {
            broken.push("the clock is above its logged ceiling".into());
        }
        // Once the view has ended, the store follows another.
        Ok(if self.has_ended() { Vec::new() } else { broken })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_disk_at_the_drop_decides_whether_history_is_shed() {
        for (was_short, horizon) in [(true, 7), (false, 0)] {
            let now = Instant::now();
            let mut shedding = Shedding { dropped: Some((7, now)), ..Default::default() };
            assert_eq!(shedding.horizon(was_short, now), 0);
            assert_eq!(shedding.horizon(!was_short, now + SHEDDING_DELAY), horizon);
        }
    }

    #[test]
    fn later_drops_do_not_put_off_an_earlier_one() {
        let (began, mut shedding) = (Instant::now(), Shedding::default());
        let horizons = [1, 2, 3, 4, 5].map(|at| {
            let now = began + SHEDDING_DELAY / 2 * at as u32;
            shedding.dropped = Some((at, now));
            shedding.horizon(true, now)
        });
        assert_eq!(horizons, [0, 0, 1, 2, 3]);
    }
}
