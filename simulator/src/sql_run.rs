//! One seeded run of SQL sessions, on nodes with tiny buffers, which may begin as the older release.

use std::rc::Rc;
use std::time::Duration;

use quorate_replication::{ClusterVersion, Protocols, TablespaceId};

use crate::nemesis::Nemesis;
use crate::operator::random_placement;
use crate::run::{conclude, setup};
use crate::workloads::{Coverage, Sql};
use crate::{Planted, Setup, Summary, Violation, Workload, World};

const OLDER_RELEASE: Protocols = Protocols { oldest: ClusterVersion::V1.0, newest: ClusterVersion::V1.0 };

/// A few rows make a transaction stage its writes, a scan split into parts, and a copy flush.
fn sql_setup(seed: u64, planted: Option<Planted>) -> Setup {
    let (mut setup, mut random) = (setup(seed, planted), fastrand::Rng::with_seed(seed.rotate_left(32) ^ 1));
    setup.cache_bytes = 1 << random.u32(18..22);
    setup.tuning.flush_bytes = 1 << random.u32(11..16);
    // A copy that is behind gets one segment in each round trip. Over a slow link that must outrun the sessions.
    (setup.tuning.log_segment_bytes, setup.tuning.log_retention_bytes) = (32 << 10, 64 << 10);
    setup.tuning.copier_chunk_bytes = 16 << 10;
    // With a small buffer every schema change is staged, and its writes never travel with its prepare.
    setup.engine.spill_bytes = 1 << if random.u8(..5) < 3 { random.u32(7..13) } else { 20 };
    setup.engine.scan_part_keys = 1 << random.u32(4..9);
    if random.u8(..3) == 0 {
        setup.tuning.protocols = OLDER_RELEASE;
    }
    setup.engine.announcement_delay = Duration::from_millis([0, 60, 60, 200][random.usize(..4)]);
    setup
}

/// Like [`run`](crate::run), with the SQL workload.
pub fn run_sql(
    seed: u64,
    planted: Option<Planted>,
    fault_period: Duration,
) -> Result<(Summary, Coverage), Violation> {
    // Each session seeds its `random()` from the thread's generator.
    fastrand::seed(seed);
    let mut world = World::start(sql_setup(seed, planted))?;
    let (mut tablespaces, mut names) = (vec![TablespaceId::DEFAULT], vec!["pg_default".to_owned()]);
    for number in 0..world.random.usize(1..3) {
        let (name, placement) = (format!("s{number}"), random_placement(&mut world));
        tablespaces.push(world.create_tablespace(&name, placement)?);
        names.push(name);
    }
    let sql = Rc::new(Sql::new(names));
    let (workload, creator): (Rc<dyn Workload>, _) = (sql.clone(), sql.clone());
    world.employ(workload.clone());
    world.call(0, async move |engine| creator.create_tables(engine).await)??;

    if world.random.u8(..3) > 0 {
        slow_some_links(&mut world);
    }
    let nemesis = Nemesis::new(&mut world, &tablespaces);
    let end = world.now() + fault_period;
    let upgrade_from = world.now() + fault_period.mul_f64(world.random.f64() / 2.0);
    let is_old = world.setup.tuning.protocols == OLDER_RELEASE;
    let mut to_upgrade = 0..if is_old { world.setup.nodes } else { 0 };
    while world.now() < end || !to_upgrade.is_empty() {
        nemesis.strike(&mut world)?;
        if world.now() >= upgrade_from
            && world.random.bool()
            && let Some(machine) = to_upgrade.next()
        {
            upgrade(&mut world, machine)?;
        }
    }
    nemesis.rot.judge(&mut world)?;
    conclude(&mut world, &workload)?;
    if world.engine(0).is_some_and(|engine| engine.cluster().version().0 < Protocols::CURRENT.newest) {
        return Err("every node is upgraded, but the cluster's version has not risen".into());
    }
    tracing::info!("{:?}", sql.coverage());
    let (nodes, commits) = (world.setup.nodes, workload.roster().commits());
    Ok((Summary { nodes, commits, fingerprint: world.fingerprint() }, sql.coverage()))
}

/// News that takes a slow link is overtaken by whatever it has caused elsewhere.
fn slow_some_links(world: &mut World) {
    let nodes = world.setup.nodes;
    for (from, to) in (0..nodes).flat_map(|from| (0..nodes).map(move |to| (from, to))) {
        if from != to && world.random.u8(..4) == 0 {
            let lag = world.random.u64(10..50);
            world.set_lag(from, to, lag);
        }
    }
}

/// From the first call on, any node that restarts for another reason is upgraded too.
fn upgrade(world: &mut World, machine: usize) -> Result<(), Violation> {
    tracing::info!("upgrading n{machine}");
    world.setup.tuning.protocols = Protocols::CURRENT;
    world.stop(machine)?;
    world.crash(machine);
    world.boot(machine);
    Ok(())
}
