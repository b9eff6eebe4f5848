//! Named failure timelines, and a quick subset of the seeds.

use std::rc::Rc;
use std::time::Duration;

use quorate_replication::{
    Copies, CopyState, Placement, PlantedFault, Prospect, Salvage, TablespaceId, WriteQuorum,
};

use crate::run::conclude;
use crate::workloads::Bank;
use crate::{Setup, Violation, Weather, Workload, World, run};

const DEFAULT: TablespaceId = TablespaceId::DEFAULT;
type Outcome = Result<(), Violation>;

struct Scene {
    world: World,
    bank: Rc<Bank>,
}

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn named(names: &[&str]) -> Copies {
    Copies::Named(names.iter().map(|name| name.to_string()).collect())
}

impl Scene {
    fn new(nodes: usize, witnesses: usize) -> Result<Self, Violation> {
        Self::start(Setup { witnesses, ..Setup::new(1, nodes) })
    }

    fn start(setup: Setup) -> Result<Self, Violation> {
        let mut world = World::start(setup)?;
        let bank = Rc::new(Bank::new(&[DEFAULT]));
        world.employ(bank.clone());
        let mut scene = Self { world, bank };
        scene.expect_writes_within(1.0)?;
        Ok(scene)
    }

    fn lock_site(&self) -> usize {
        self.world.lock_site(DEFAULT).expect("a node is running")
    }

    fn view(&self) -> u64 {
        self.world.status(0).expect("n0 is running").tablespaces[0].view
    }

    fn counter(&self, machine: usize, name: &str) -> u64 {
        let counters = self.world.engine(machine).expect("the node is running").cluster().counters();
        counters.into_iter().find(|(counter, _)| *counter == name).expect("there is such a counter").1
    }

    fn alter(&mut self, alter: impl Fn(&mut Placement) + 'static) -> Outcome {
        let altered =
            self.world.call(0, async |engine| engine.cluster().alter_tablespace(DEFAULT, alter).await)?;
        altered.map_err(|error| error.to_string())?;
        self.world.run_for(seconds(0.3))?;
        self.world.recover()
    }

    /// Commits already under way do not count.
    fn expect_writes_within(&mut self, limit: f64) -> Outcome {
        let (began, before) = (self.world.now(), self.bank.roster().commits());
        self.world.run_until("writes resume", |_| self.bank.roster().commits() > before + 8)?;
        let took = self.world.now() - began;
        if took <= seconds(limit) { Ok(()) } else { Err(format!("writes took {took:?} to resume")) }
    }

    fn expect_no_writes(&mut self) -> Outcome {
        self.world.run_for(seconds(0.2))?;
        let before = self.bank.roster().commits();
        self.world.run_for(seconds(3.0))?;
        assert_eq!(self.bank.roster().commits(), before);
        Ok(())
    }

    fn finish(mut self) -> Outcome {
        conclude(&mut self.world, &(self.bank as Rc<dyn Workload>))
    }
}

#[test]
fn seeds_pass() {
    for seed in 0..12 {
        run(seed, None).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
}

#[test]
fn a_seed_repeats_exactly() {
    assert_eq!(run(100, None), run(100, None));
}

/// A timeline must pass as it is, and fail once the bug is planted.
fn exposes(fault: PlantedFault, round: impl Fn(&mut World, usize, usize) -> Outcome) -> Outcome {
    let play = |planted_fault| {
        let mut setup = Setup::new(1, 3);
        (setup.tuning.planted_fault, setup.tuning.report_log_ends) = (planted_fault, false);
        let mut scene = Scene::start(setup)?;
        for number in 0..12 {
            let lock_site = scene.lock_site();
            round(&mut scene.world, lock_site, (lock_site + 1 + number / 6) % 3)?;
            scene.world.recover()?;
            scene.expect_writes_within(3.0)?;
        }
        scene.finish()
    };
    assert!(play(Some(fault)).is_err(), "{fault:?} went unnoticed");
    play(None)
}

#[test]
fn a_skipped_sync_is_exposed_by_a_blackout() -> Outcome {
    exposes(PlantedFault::SkipSync, |world, _, _| {
        (0..3).for_each(|machine| world.set_max_disk_delay(machine, 50));
        world.run_for(seconds(0.1))?;
        (0..3).for_each(|machine| world.lose_power(machine));
        Ok(())
    })
}

#[test]
fn a_skipped_seal_is_exposed_by_unequal_logs() -> Outcome {
    exposes(PlantedFault::SkipSeal, |world, lock_site, other| {
        world.cut(lock_site, other, false);
        world.run_for(seconds(0.025))?;
        world.crash(lock_site);
        world.run_for(seconds(1.0))
    })
}

#[test]
fn a_skipped_lease_wait_is_exposed_by_a_lock_site_taken_for_dead() -> Outcome {
    exposes(PlantedFault::SkipLeaseWait, |world, lock_site, _| {
        world.partition(&[lock_site], true);
        world.run_for(seconds(1.0))
    })
}

#[test]
fn a_single_node_survives_power_loss() -> Outcome {
    let mut scene = Scene::new(1, 0)?;
    scene.world.lose_power(0);
    scene.world.boot(0);
    scene.expect_writes_within(1.0)?;
    scene.finish()
}

#[test]
fn writes_resume_within_a_second_of_a_crash() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    for _ in 0..3 {
        scene.world.crash(scene.lock_site());
        scene.expect_writes_within(1.0)?;
        scene.world.recover()?;
    }
    scene.finish()
}

#[test]
fn five_nodes_dying_one_after_another_keep_writing_down_to_two() -> Outcome {
    let mut scene = Scene::new(5, 0)?;
    scene.alter(|placement| placement.copies = Copies::Count(5))?;
    for _ in 0..3 {
        scene.world.crash(scene.lock_site());
        scene.expect_writes_within(1.5)?;
        scene.world.run_for(seconds(3.0))?;
    }
    scene.world.crash(scene.lock_site());
    scene.expect_no_writes()?;
    scene.finish()
}

#[test]
fn two_copies_and_a_witness_survive_any_one_loss() -> Outcome {
    let mut scene = Scene::new(3, 1)?;
    for machine in 0..3 {
        scene.world.lose_power(machine);
        scene.expect_writes_within(1.5)?;
        scene.world.recover()?;
    }
    scene.finish()
}

#[test]
fn a_broken_link_causes_no_error_and_no_view_change() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    let view = scene.view();
    for cuts in [&[(0, 1)][..], &[(1, 0)], &[(0, 2), (2, 0)]] {
        cuts.iter().for_each(|(from, to)| scene.world.cut(*from, *to, false));
        scene.world.run_for(seconds(2.0))?;
        scene.expect_writes_within(0.3)?;
        scene.world.recover()?;
    }
    assert_eq!((scene.view(), scene.bank.errors()), (view, 0));
    scene.finish()
}

#[test]
fn quorums_and_copies_change_under_load_with_no_error() -> Outcome {
    let mut scene = Scene::new(4, 0)?;
    let view = scene.view();
    scene.alter(|placement| placement.write_quorum = WriteQuorum::All)?;
    scene.alter(|placement| placement.set_copies(named(&["n0", "n3"])))?;
    scene.alter(|placement| {
        (placement.votes, placement.write_quorum) = ([("n3".into(), 3)].into(), WriteQuorum::Votes(3))
    })?;
    let status = scene.world.status(0).expect("n0 is running").tablespaces.remove(0);
    let copies: Vec<_> = status.copies.iter().map(|copy| (copy.node.as_str(), copy.votes)).collect();
    assert_eq!((copies, status.write_quorum, status.recovery_quorum), (vec![("n0", 1), ("n3", 3)], 3, 2));
    assert_eq!((scene.view(), scene.bank.errors()), (view, 0));
    scene.finish()
}

#[test]
fn slow_disks_and_distant_nodes_still_fail_over() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    scene.world.set_weather(Weather { delay_ms: 60..=70, ..Weather::FAIR });
    (0..3).for_each(|machine| scene.world.set_max_disk_delay(machine, 600));
    let view = scene.view();
    scene.expect_writes_within(20.0)?;
    assert_eq!(scene.view(), view);
    scene.world.crash(0);
    scene.expect_writes_within(20.0)?;
    scene.finish()
}

#[test]
fn a_planned_stop_waits_for_no_lease() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    for machine in 0..3 {
        scene.world.stop(machine)?;
        scene.expect_writes_within(0.3)?;
        scene.world.recover()?;
    }
    scene.finish()
}

#[test]
fn a_short_outage_is_repaired_from_the_log_and_a_long_one_by_snapshot() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    for (outage, snapshots) in [(0.3, 0), (10.0, 1)] {
        scene.world.crash(2);
        scene.world.run_for(seconds(outage))?;
        scene.world.recover()?;
        assert_eq!(scene.counter(2, "snapshots_installed"), snapshots);
    }
    scene.alter(|placement| placement.lock_site = Some("n2".into()))?;
    assert_eq!(scene.lock_site(), 2);
    scene.finish()
}

#[test]
fn a_copy_down_past_its_time_is_rebuilt_elsewhere() -> Outcome {
    let mut scene = Scene::new(4, 0)?;
    scene.alter(|placement| placement.replace_after = seconds(2.0))?;
    let copies = |world: &World| world.status(0).expect("n0 is running").tablespaces.remove(0).copies;
    let lost = copies(&scene.world).remove(2).node;
    scene.world.crash(lost[1..].parse().expect("names are n0, n1, ..."));
    scene.world.run_until("another node has the copy", |world| {
        let copies = copies(world);
        copies.len() == 3 && copies.iter().all(|copy| copy.node != lost && copy.state == CopyState::Current)
    })?;
    scene.finish()
}

#[test]
fn each_node_in_turn_is_wiped_and_rejoins() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    for machine in 0..3 {
        scene.world.wipe(machine);
        scene.world.recover()?;
    }
    scene.finish()
}

#[test]
fn a_wiped_first_node_founds_nothing_while_the_others_are_starting() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    scene.world.wipe(0);
    for machine in [1, 2] {
        scene.world.crash(machine);
        scene.world.set_max_disk_delay(machine, 1000);
    }
    (0..3).for_each(|machine| scene.world.boot(machine));
    scene.world.run_for(seconds(5.0))?;
    scene.finish()
}

/// A rule that trusts whoever claims the latest membership would let the stale copy lead here.
#[test]
fn a_stale_copy_never_outvotes_the_copies_that_wrote_without_it() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    scene.world.crash(2);
    scene.world.run_for(seconds(1.0))?;
    scene.world.crash(0);
    scene.expect_no_writes()?;
    scene.world.boot(2);
    scene.expect_writes_within(3.0)?;
    assert_eq!(scene.lock_site(), 1);
    scene.finish()
}

/// A sequence of splits and merges after which a dynamic majority with merged markers has two winners.
#[test]
fn splits_and_merges_never_leave_two_writers() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    scene.alter(|placement| placement.min_copies = Some(1))?;
    let splits: [&[&[usize]]; 7] =
        [&[&[0]], &[&[0], &[1]], &[&[1]], &[&[0], &[1]], &[&[2]], &[&[0], &[1]], &[&[0]]];
    for sides in splits {
        scene.world.mend();
        sides.iter().for_each(|side| scene.world.partition(side, false));
        scene.world.run_for(seconds(2.0))?;
    }
    scene.finish()
}

/// Three nodes, of which n2 has been away and has begun to receive a snapshot.
fn copying_to_n2() -> Result<Scene, Violation> {
    let mut scene = Scene::new(3, 0)?;
    scene.world.crash(2);
    scene.world.run_for(seconds(10.0))?;
    scene.world.boot(2);
    let copy = |world: &World| world.status(1).expect("n1 is running").tablespaces.remove(0).copies.remove(2);
    while copy(&scene.world).copied_bytes.is_none() {
        assert_ne!(copy(&scene.world).state, CopyState::Current);
        scene.world.step()?;
    }
    Ok(scene)
}

#[test]
fn a_copier_that_loses_its_source_leaves_its_target_stale() -> Outcome {
    let mut scene = copying_to_n2()?;
    scene.world.crash(0);
    scene.expect_writes_within(3.0)?;
    assert_eq!(scene.lock_site(), 1);
    scene.finish()
}

#[test]
fn the_log_that_grew_during_a_snapshot_is_kept_until_its_target_has_it() -> Outcome {
    let mut scene = copying_to_n2()?;
    scene.world.partition(&[2], false);
    scene.world.run_for(seconds(10.0))?;
    scene.bank.roster().stop();
    let (before, deadline) = (scene.counter(2, "snapshots_installed"), scene.world.now() + seconds(20.0));
    scene.world.mend();
    while scene.counter(2, "snapshots_installed") == before {
        assert!(scene.world.now() < deadline, "the snapshot never arrived");
        scene.world.step()?;
    }
    // The lock site trims its log meanwhile.
    scene.world.hang_disk(2, true);
    scene.world.run_for(seconds(2.0))?;
    scene.world.recover()?;
    assert_eq!(scene.counter(2, "snapshots_installed"), before + 1);
    Ok(())
}

#[test]
fn one_survivor_founds_a_cluster_that_fences_the_old_members() -> Outcome {
    let mut scene = Scene::new(3, 0)?;
    scene.alter(|placement| placement.write_quorum = WriteQuorum::All)?;
    (0..3).for_each(|machine| scene.world.crash(machine));
    let salvage = Salvage::plan(scene.world.disk(1), 77).map_err(|error| error.to_string())?;
    assert_eq!(salvage.tablespaces[0], ("pg_default".into(), Prospect::Complete));
    salvage.commit(scene.world.disk(1)).map_err(|error| error.to_string())?;
    scene.world.boot(1);
    scene.expect_writes_within(2.0)?;
    scene.world.boot(0);
    scene.world.run_for(seconds(2.0))?;
    assert!(scene.world.engine(0).is_none());
    assert_eq!(scene.world.status(1).expect("n1 is running").nodes.len(), 1);
    [0, 2].into_iter().for_each(|machine| scene.world.wipe(machine));
    scene.finish()
}
