//! Snapshots, locks, deadlock agents and two-phase commit.
