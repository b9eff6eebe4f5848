//! Each deliberate bug is caught by a workload that passes without it.

use quorate_txn::PlantedFaults;

use super::*;
use crate::Workload;
use crate::run::conclude;
use crate::workloads::{Append, Contention};

fn exposes(
    faults: PlantedFaults,
    complaints: &[&str],
    workload: impl Fn(&[TablespaceId]) -> Rc<dyn Workload>,
) -> Outcome {
    let run = |faults| {
        let mut stage = Stage::with(|options| {
            options.faults = faults;
            // Yes-voters time out in the ordinary course of a commit.
            options.decision_timeout = Duration::from_millis(2);
        })?;
        let workload = workload(&stage.spaces.map(|space| space.tablespace));
        stage.world.employ(workload.clone());
        stage.run_ms(6000)?;
        conclude(&mut stage.world, &workload)
    };
    run(PlantedFaults::default())?;
    match run(faults) {
        Err(violation) if complaints.iter().any(|complaint| violation.contains(complaint)) => Ok(()),
        other => Err(format!("{faults:?} gave {other:?}")),
    }
}

#[test]
fn a_yes_voter_that_times_out_loses_writes() -> Outcome {
    let faults = PlantedFaults { yes_voter_times_out: true, ..PlantedFaults::default() };
    exposes(faults, &["lost its append"], |tablespaces| {
        Rc::new(Append::new(Isolation::ReadCommitted, tablespaces))
    })
}

#[test]
fn a_skipped_range_lock_breaks_serializability() -> Outcome {
    let faults = PlantedFaults { skip_range_locks: true, ..PlantedFaults::default() };
    // A scan without its lock also overtakes a commit that is acknowledged and not yet resolved here.
    exposes(faults, &["forbids this cycle", "missed an acknowledged commit"], |tablespaces| {
        Rc::new(Append::new(Isolation::Serializable, tablespaces))
    })
}

#[test]
fn a_skipped_agent_merge_leaves_a_deadlock_standing() -> Outcome {
    let faults = PlantedFaults { skip_agent_merges: true, ..PlantedFaults::default() };
    exposes(faults, &["deadlock has stood"], |tablespaces| {
        Rc::new(Contention::new(tablespaces, Duration::from_millis(500)))
    })
}
