//! Named timelines of disks that stop answering, and of links too slow for their rows.

use std::time::Duration;

use bytes::Bytes;
use quorate_replication::{CopyState, TablespaceId, WriteQuorum};
use quorate_txn::{Access, Engine, Isolation, LockRequest, Result, Space, SpaceId};

use crate::{Setup, Violation, Weather, World};

type Outcome = Result<(), Violation>;

const DEFAULT: TablespaceId = TablespaceId::DEFAULT;
const SPACE: Space = Space { tablespace: DEFAULT, id: SpaceId(100) };

async fn put(engine: Engine, bytes: usize) -> Result<()> {
    let transaction = engine.session(1).begin(Isolation::ReadCommitted);
    let statement = transaction.statement(Access::default());
    statement.lock(SPACE, b"key", LockRequest::CLAIM).await?;
    statement.put(SPACE, b"key", Bytes::from(vec![7; bytes]));
    statement.finish().await?;
    transaction.commit().await
}

fn write(world: &mut World, machine: usize, bytes: usize) -> Outcome {
    world.call(machine, async move |engine| put(engine, bytes).await)?.map_err(|error| error.to_string())
}

fn wait(world: &mut World, seconds: u64) -> Outcome {
    world.run_for(Duration::from_secs(seconds))
}

/// The view changes and reassignments that the nodes have made.
fn upheavals(world: &World) -> u64 {
    let engines = (0..world.setup.nodes).filter_map(|machine| world.engine(machine));
    let counters = engines.flat_map(|engine| engine.cluster().counters());
    counters.filter(|(name, _)| ["view_changes", "reassignments"].contains(name)).map(|(_, n)| n).sum()
}

/// Each machine in turn, so also the lock sites' and the Raft leader's.
#[test]
fn a_node_whose_disk_hangs_loses_its_duties_within_five_seconds() -> Outcome {
    for (victim, write_quorum) in (0..3).flat_map(|n| [(n, WriteQuorum::Majority), (n, WriteQuorum::All)]) {
        let mut world = World::start(Setup::new(1, 3))?;
        world
            .call(0, async move |engine| {
                engine.cluster().alter_tablespace(DEFAULT, |it| it.write_quorum = write_quorum).await
            })?
            .map_err(|error| error.to_string())?;
        wait(&mut world, 1)?;
        let other = (victim + 1) % 3;
        world.hang_disk(victim, true);
        wait(&mut world, 5)?;

        let status = world.status(other).expect("it is running");
        let stalled: Vec<_> = (0..3).filter(|machine| status.nodes[*machine].disk_stalled).collect();
        assert_eq!(stalled, [victim]);
        for tablespace in &status.tablespaces {
            assert!(tablespace.available && tablespace.lock_site != format!("n{victim}"), "n{victim}");
            let copy = &tablespace.copies[victim];
            assert_eq!((copy.state, copy.votes, tablespace.failures_tolerated), (CopyState::Stale, 0, 0));
        }
        // Far more than a node's memory takes without a flush.
        (0..40).try_for_each(|_| write(&mut world, other, 10_000))?;
        world.recover()?;
        write(&mut world, victim, 10)?;
    }
    Ok(())
}

#[test]
fn a_short_hang_or_one_that_every_disk_shares_leaves_the_lock_sites_alone() -> Outcome {
    let mut world = World::start(Setup::new(1, 3))?;
    let site = world.lock_site(DEFAULT).expect("a node is running");
    let before = upheavals(&world);
    world.hang_disk(site, true);
    wait(&mut world, 2)?;
    world.hang_disk(site, false);
    wait(&mut world, 5)?;
    assert_eq!(upheavals(&world), before);

    (0..3).for_each(|machine| world.hang_disk(machine, true));
    wait(&mut world, 8)?;
    assert!(world.status(0).is_some_and(|status| !status.tablespaces[0].available));
    world.recover()?;
    write(&mut world, 0, 10)
}

#[test]
fn a_lone_node_says_that_its_disk_hangs_once_a_commit_waits() -> Outcome {
    let mut world = World::start(Setup::new(1, 1))?;
    let is_stalled = |world: &World| world.status(0).is_some_and(|status| status.nodes[0].disk_stalled);
    world.hang_disk(0, true);
    let engine = world.engine(0).expect("it is running");
    world.spawn(0, async move { drop(put(engine, 10).await) });
    wait(&mut world, 5)?;
    assert!(is_stalled(&world));
    world.hang_disk(0, false);
    wait(&mut world, 4)?;
    assert!(!is_stalled(&world));
    write(&mut world, 0, 10)
}

#[test]
fn rows_that_take_seconds_to_travel_depose_nobody_and_hold_up_no_read() -> Outcome {
    const ROW_BYTES: usize = 1 << 20;
    let mut setup = Setup::new(1, 3);
    (setup.tuning.flush_bytes, setup.tuning.log_retention_bytes) = (1 << 30, 1 << 30);
    let mut world = World::start(setup)?;
    let site = world.lock_site(DEFAULT).expect("a node is running");
    world.set_weather(Weather { bytes_per_ms: ROW_BYTES as u64 / 2000, ..Weather::FAIR });
    let before = upheavals(&world);
    for _ in 0..3 {
        let engine = world.engine(site).expect("it is running");
        world.spawn(site, async move { put(engine, ROW_BYTES).await.expect("the row is written") });
        wait(&mut world, 1)?;
        // A read needs the lease, which would have run out by now.
        let began = world.now();
        let read = world.call((site + 1) % 3, async |engine| {
            let transaction = engine.session(2).begin(Isolation::ReadCommitted);
            let statement = transaction.statement(Access::default());
            statement.lock(SPACE, b"another", LockRequest::CLAIM).await.map(drop)
        })?;
        assert_eq!(read, Ok(()));
        assert!(world.now() - began < Duration::from_millis(100));
        wait(&mut world, 2)?;
    }
    assert_eq!(upheavals(&world), before);
    Ok(())
}
