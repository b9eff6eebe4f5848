//! Decides how far a tablespace's horizon may move: to what its clock read one retention window ago.
//!
//! The window is timed by the monotonic clock, so no jump of a wall clock shortens it within a view. Only what
//! was committed before the view began is aged by the wall clock, once; otherwise a tablespace whose view
//! changes often would never give anything up.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::Timestamp;

/// However a view begins, snapshots taken before it have this long to be reported.
const GRACE: Duration = Duration::from_secs(15);
/// The window holds about this many readings, so versions outstay it by about that fraction.
const READINGS: u32 = 256;
/// What earlier views committed expires in this many steps.
const INHERITED_STEPS: u32 = 16;

pub(super) struct Retention {
    window: Duration,
    /// Timestamps, each with the moment from which it may become the horizon. Both rise.
    readings: VecDeque<(Instant, Timestamp)>,
    expired: Timestamp,
}

impl Retention {
    /// The retention of a view that begins with its clock at `ceiling`.
    pub fn new(window: Duration, now: Instant, wall: Timestamp, ceiling: Timestamp) -> Retention {
        let inherited = (0..=INHERITED_STEPS).map(|step| {
            let left = window / INHERITED_STEPS * step;
            let at = wall.saturating_sub((window - left).as_micros() as u64);
            (
                now + left.max(GRACE.min(window)),
                if step == INHERITED_STEPS { ceiling } else { at.min(ceiling) },
            )
        });
        Retention { window, readings: inherited.collect(), expired: 0 }
    }

    /// Notes the latest commit, and returns the highest timestamp that may be the horizon. That stays the same
    /// while there was nothing to give up.
    pub fn horizon(&mut self, now: Instant, last_commit: Timestamp) -> Timestamp {
        let due = now + self.window;
        let (last_due, last) = self.readings.back().map_or((now, self.expired), |reading| *reading);
        if last < last_commit && due >= last_due + self.window / READINGS {
            self.readings.push_back((due, last_commit));
        }
        while let Some((_, at)) = self.readings.pop_front_if(|(due, _)| *due <= now) {
            self.expired = at;
        }
        self.expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const SECOND: Timestamp = 1_000_000;
    const START: Timestamp = 100_000 * SECOND;

    /// The horizon in each second of two hours, given the last commit by then.
    fn horizons(
        wall: Timestamp,
        ceiling: Timestamp,
        last_commit: impl Fn(u64) -> Timestamp,
    ) -> Vec<Timestamp> {
        let now = Instant::now();
        let mut retention = Retention::new(HOUR, now, wall, ceiling);
        let horizons = (0..7200).map(|second| {
            assert!(retention.readings.len() <= (READINGS + INHERITED_STEPS + 1) as usize);
            retention.horizon(now + Duration::from_secs(second), last_commit(second))
        });
        horizons.collect()
    }

    #[test]
    fn the_horizon_follows_a_window_behind_across_a_view_change() {
        let horizons = horizons(START, START, |second| START + second * SECOND);
        for (second, horizon) in (0..).zip(horizons).skip(15) {
            let age = (START + second * SECOND - horizon) / SECOND;
            assert!((3600..=3600 + 225).contains(&age), "{age} s at {second}");
        }
    }

    #[test]
    fn a_lone_commit_moves_the_horizon_once() {
        let mut horizons = horizons(START, 0, |_| START + 1);
        horizons.dedup();
        assert_eq!(horizons, [0, START + 1]);
    }

    #[test]
    fn a_wrong_wall_clock_neither_takes_fresh_snapshots_nor_keeps_versions_for_ever() {
        assert_eq!(horizons(2 * START, START, |_| START)[14..16], [0, START]);
        assert_eq!(horizons(START / 2, START, |_| START)[3600], START);
    }
}
