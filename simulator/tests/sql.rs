//! A few short runs of the SQL workload.

use std::time::Duration;

use quorate_simulator::workloads::Coverage;
use quorate_simulator::{Summary, run_sql};

fn run(seed: u64) -> (Summary, Coverage) {
    run_sql(seed, None, Duration::from_secs(3)).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"))
}

#[test]
fn seeds_pass_and_reach_every_check() {
    let runs = [0, 2, 3].map(|seed| run(seed).1);
    let total = |count: fn(&Coverage) -> u64| runs.iter().map(count).sum::<u64>();
    assert!(total(|it| it.schema_changes) > 0, "{runs:?}");
    assert!(total(|it| it.snapshots) > runs.len() as u64, "{runs:?}");
    assert!(total(|it| it.past_snapshots) > total(|it| it.restores), "{runs:?}");
    assert!(total(|it| it.replayed_commits) > 0, "{runs:?}");
    assert!(runs.iter().all(|it| it.restores > 0), "{runs:?}");
}

#[test]
fn a_seed_repeats_exactly() {
    assert_eq!(run(4), run(4));
}
