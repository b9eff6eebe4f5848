//! The engine's settings.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Options {
    /// How long a request waits for a sign of life from a lock site.
    pub call_timeout: Duration,
    /// When an unanswered request is first sent again. The interval then doubles.
    pub resend_after: Duration,
    /// How long the gateway waits for a vote, and how much longer for each second chance, before aborting.
    pub vote_timeout: Duration,
    /// Like `resend_after`, for a vote that has second chances.
    pub vote_resend_after: Duration,
    /// How long a yes-voter with a live gateway waits before asking the decider.
    pub decision_timeout: Duration,
    /// Extra periods granted to a missing vote or decision. Zero gives basic two-phase commit.
    pub second_chances: u32,
    /// How long a node may use its cached catalog without asking again. It must be the same on every node.
    pub catalog_lease: Duration,
    /// How long a session's advisory locks outlast the last word from its gateway. Must be the same on every node.
    pub session_lease: Duration,
    /// How long a new lock site waits for a gateway that seems to be up to reclaim its locks.
    pub grace_period: Duration,
    /// How long replaced versions are kept even if no snapshot is known to need them, and so how far back
    /// a read may ask to go. Should be the same on every node.
    pub retention: Duration,
    /// A slot that holds back more of one tablespace's journal is invalidated. Should be the same on every node.
    pub slot_keep_bytes: u64,
    /// So is one that has had no reader for this long.
    pub slot_idle_limit: Duration,
    /// Whether the node keeps a recent moment ready for stale reads.
    pub stale_reads: bool,
    /// The bytes a transaction buffers at its gateway before staging them at the lock sites.
    pub spill_bytes: usize,
    /// About how many keys of a scan one core takes at a time.
    pub scan_part_keys: usize,
    /// The most locks one transaction may hold in one tablespace.
    pub max_locks: usize,
    /// Whether deadlock agents run. Without them, only a lock timeout ends a deadlock that crosses nodes.
    pub deadlock_agents: bool,
    /// Shorter waits are never reported to an agent.
    pub report_wait_after: Duration,
    /// Up to how long a decider holds back some of its announcements. Tests use it to widen the time in which a
    /// commit is acknowledged but has not reached every participant.
    pub announcement_delay: Duration,
    pub faults: PlantedFaults,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            call_timeout: Duration::from_secs(10),
            resend_after: Duration::from_millis(50),
            vote_timeout: Duration::from_millis(1500),
            vote_resend_after: Duration::from_millis(50),
            decision_timeout: Duration::from_secs(5),
            second_chances: 1,
            catalog_lease: Duration::from_secs(2),
            session_lease: Duration::from_secs(5),
            grace_period: Duration::from_secs(1),
            retention: Duration::from_secs(3600),
            slot_keep_bytes: 16 << 30,
            slot_idle_limit: Duration::from_secs(7 * 24 * 3600),
            stale_reads: true,
            spill_bytes: 4 << 20,
            scan_part_keys: 16 << 10,
            max_locks: 4 << 20,
            deadlock_agents: true,
            report_wait_after: Duration::from_millis(10),
            announcement_delay: Duration::ZERO,
            faults: PlantedFaults::default(),
        }
    }
}

/// Deliberate bugs, with which the simulator shows that its checkers have teeth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PlantedFaults {
    /// A prepared participant aborts on its own instead of asking the decider.
    pub yes_voter_times_out: bool,
    pub skip_range_locks: bool,
    pub skip_agent_merges: bool,
    /// A lock site says that a timestamp is closed without closing it.
    pub skip_closing: bool,
    /// A new lock site gives every lock back, whatever its transaction saw and whoever has had it since.
    pub skip_reclaim_checks: bool,
}
