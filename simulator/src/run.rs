//! One seeded run: a cluster, a workload, faults, recovery, and judgement.

use std::rc::Rc;
use std::time::Duration;

use quorate_replication::{PlantedFault, TablespaceId};

use crate::nemesis::Nemesis;
use crate::operator::random_placement;
use crate::{Setup, Violation, Workload, World, workloads};

const FAULT_PERIOD: Duration = Duration::from_secs(15);

/// A deliberate bug, which some seed must expose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Planted {
    SkipSync,
    SkipSeal,
    SkipLeaseWait,
    YesVoterTimesOut,
    SkipRangeLock,
    SkipAgentMerge,
    SkipReclaimChecks,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    pub nodes: usize,
    pub commits: u64,
    pub fingerprint: u64,
}

pub(crate) fn setup(seed: u64, planted: Option<Planted>) -> Setup {
    let mut random = fastrand::Rng::with_seed(!seed);
    let mut setup = Setup::new(seed, [3, 3, 3, 3, 4, 5, 5, 6, 7][random.usize(..9)]);
    setup.witnesses = usize::from(random.u8(..5) == 0);
    // Short enough for a run to see versions collected and yes-voters time out.
    setup.engine.retention = Duration::from_secs(3);
    setup.engine.decision_timeout = Duration::from_millis(random.u64(50..2000));
    setup.tuning.report_log_ends = random.bool();
    match planted {
        Some(Planted::SkipSync) => setup.tuning.planted_fault = Some(PlantedFault::SkipSync),
        Some(Planted::SkipSeal) => setup.tuning.planted_fault = Some(PlantedFault::SkipSeal),
        Some(Planted::SkipLeaseWait) => setup.tuning.planted_fault = Some(PlantedFault::SkipLeaseWait),
        Some(Planted::YesVoterTimesOut) => setup.engine.faults.yes_voter_times_out = true,
        Some(Planted::SkipRangeLock) => setup.engine.faults.skip_range_locks = true,
        Some(Planted::SkipAgentMerge) => setup.engine.faults.skip_agent_merges = true,
        Some(Planted::SkipReclaimChecks) => setup.engine.faults.skip_reclaim_checks = true,
        None => {}
    }
    setup
}

/// Everything about the run, from the cluster's size to the workload, follows from the seed.
pub fn run(seed: u64, planted: Option<Planted>) -> Result<Summary, Violation> {
    let mut world = World::start(setup(seed, planted))?;
    let mut tablespaces = vec![TablespaceId::DEFAULT];
    for number in 0..world.random.usize(..3) {
        let placement = random_placement(&mut world);
        tablespaces.push(world.create_tablespace(&format!("s{number}"), placement)?);
    }
    let workload = workloads::choose(&mut world.random, &tablespaces);
    world.employ(workload.clone());

    let nemesis = Nemesis::new(&mut world, &tablespaces);
    let end = world.now() + FAULT_PERIOD;
    while world.now() < end {
        nemesis.strike(&mut world)?;
    }
    nemesis.rot.judge(&mut world)?;
    conclude(&mut world, &workload)?;
    Ok(Summary {
        nodes: world.setup.nodes,
        commits: workload.roster().commits(),
        fingerprint: world.fingerprint(),
    })
}

/// Ends the faults, and demands that commits resume, nothing stays locked or in doubt, and the audit
/// passes, also after every machine has lost power.
pub(crate) fn conclude(world: &mut World, workload: &Rc<dyn Workload>) -> Result<(), Violation> {
    world.recover()?;
    let before = workload.roster().commits();
    world.run_until("commits resume", |_| workload.roster().commits() >= before + 20)?;
    workload.roster().stop();
    world.run_until("clients get their answers", |_| workload.roster().is_idle())?;
    let drained = async |engine: quorate_txn::Engine| {
        while !engine.locks().await.is_empty() || !engine.in_doubt().await.is_empty() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    world.call(0, drained).map_err(|why| format!("locks or prepared transactions remain: {why}"))?;
    if world.random.bool() {
        (0..world.setup.nodes).for_each(|machine| world.lose_power(machine));
    }
    world.recover()?;
    let (workload, machine) = (workload.clone(), world.random.usize(world.data_nodes()));
    world.call(machine, async move |engine| workload.audit(engine).await)?
}
