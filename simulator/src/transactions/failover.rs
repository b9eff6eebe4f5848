//! Transactions that outlive their lock site.

use std::cell::Cell;

use quorate_txn::{
    AdvisoryKey, AdvisoryLock, AdvisoryScope, CatalogVersion, Error, KeyRange, RowMode, Scan, Wait,
};

use super::*;
use crate::run_failover;

type Fault = fn(&mut Stage, usize) -> Outcome;

const FAULTS: [Fault; 4] = [
    |stage, site| {
        stage.world.crash(site);
        Ok(())
    },
    |stage, site| {
        stage.world.freeze(site, true);
        Ok(())
    },
    |stage, site| {
        stage.world.partition(&[site], false);
        Ok(())
    },
    |stage, site| stage.world.stop(site),
];

fn advisory(key: u64) -> AdvisoryLock {
    AdvisoryLock { key: AdvisoryKey { database: 1, key, pair: false }, shared: false }
}

fn move_site(stage: &mut Stage, via: usize, tablespace: TablespaceId, to: usize) -> Outcome {
    let prefer = move |placement: &mut Placement| placement.lock_site = Some(format!("n{to}"));
    let moved = stage
        .world
        .call(via, async move |engine| engine.cluster().alter_tablespace(tablespace, prefer).await)?;
    moved.map_err(|error| error.to_string())?;
    stage.world.run_until("the lock site moves", |world| world.lock_site(tablespace) == Some(to))
}

/// Adds one to a counter, and returns the sum.
async fn increment(transaction: &Transaction, space: Space) -> Result<u64> {
    let statement = statement(transaction, &[space]);
    let row = statement.lock(space, b"counter", LockRequest::CLAIM).await?.row;
    let sum =
        1 + row.map_or(0, |row| u64::from_be_bytes(row[..].try_into().expect("a counter has eight bytes")));
    statement.put(space, b"counter", Bytes::copy_from_slice(&sum.to_be_bytes()));
    statement.finish().await.map(|()| sum)
}

async fn commit_increment(engine: &Engine, space: Space) -> Result<u64> {
    let transaction = engine.session(1).begin(Isolation::ReadCommitted);
    let sum = increment(&transaction, space).await?;
    transaction.commit().await.map(|()| sum)
}

#[test]
fn every_kind_of_lock_outlives_its_site_and_those_who_waited_still_wait() -> Outcome {
    for fault in FAULTS {
        let mut stage = Stage::new()?;
        move_site(&mut stage, 0, TablespaceId::GLOBAL, 1)?;
        let locked = |space: Space| TableLock { table: 2, ..table(space.tablespace, TableMode::Exclusive) };
        let holder = stage.start(0, async move |engine, [_, space, _]| {
            let session = engine.session(1);
            let transaction = session.begin(Isolation::Serializable);
            let other = Space { id: SpaceId(101), ..space };
            write(&transaction, space, b"staged", b"1").await?;
            statement(&transaction, &[space]).spill().await?;
            write(&transaction, space, b"row", b"1").await?;
            statement(&transaction, &[space])
                .next_page(&mut Scan::new(other, KeyRange::prefix(b"r")))
                .await?;
            transaction.lock_table(locked(space), Wait::Block, CatalogVersion::default()).await?;
            transaction.lock_advisory(advisory(1), AdvisoryScope::Transaction, Wait::Block).await?;
            transaction.lock_advisory(advisory(2), AdvisoryScope::Session, Wait::Block).await?;
            let savepoint = transaction.savepoint();
            write(&transaction, space, b"undone", b"1").await?;
            statement(&transaction, &[space]).spill().await?;
            sleep_ms(7000).await;
            transaction.rollback_to(&savepoint).await?;
            transaction.commit().await
        });
        stage.run_ms(200)?;
        let rivals = [0, 1, 2, 3, 4, 5, 6].map(|kind: usize| {
            stage.start(2, async move |engine, [_, space, _]| {
                let transaction = engine.session(2).begin(Isolation::ReadCommitted);
                let (read, other) = (statement(&transaction, &[space]), Space { id: SpaceId(101), ..space });
                let key: [&[u8]; 3] = [b"staged", b"row", b"undone"];
                Ok::<_, Error>(match kind {
                    0..=2 => {
                        read.lock(space, key[kind], LockRequest::CLAIM).await?.row.is_some() == (kind < 2)
                    }
                    3 => read.lock(other, b"range", LockRequest::CLAIM).await?.row.is_none(),
                    4 => {
                        transaction.lock_table(locked(space), Wait::Block, CatalogVersion::default()).await?
                    }
                    _ => {
                        let lock = advisory(kind as u64 - 4);
                        transaction.lock_advisory(lock, AdvisoryScope::Transaction, Wait::Block).await?
                    }
                })
            })
        });
        stage.run_ms(200)?;
        fault(&mut stage, 1)?;
        stage.run_ms(6000)?;
        assert!(rivals.iter().all(|rival| rival.0.borrow().is_none()), "a rival has stopped waiting");
        assert_eq!(stage.finish(holder)?, Ok(()));
        for rival in rivals {
            assert_eq!(stage.finish(rival)?, Ok(true));
        }
    }
    Ok(())
}

/// The row is handed on before its commits are durable, so each fault but the last loses some that others have seen.
#[test]
fn the_writers_of_a_hot_row_only_pause() -> Outcome {
    for (fault, limit_ms) in FAULTS.into_iter().zip([800, 800, 800, 100]) {
        let (mut stage, is_over) = (Stage::new()?, Rc::new(Cell::new(false)));
        stage.world.set_max_disk_delay(1, 10);
        let writers = [0, 0, 0, 2, 2, 2].map(|node| {
            let is_over = is_over.clone();
            stage.start(node, async move |engine, [_, space, _]| {
                let (mut sums, mut longest) = (Vec::new(), Duration::ZERO);
                while !is_over.get() {
                    let began = tokio::time::Instant::now();
                    sums.push(commit_increment(&engine, space).await?);
                    longest = longest.max(began.elapsed());
                }
                Ok::<_, Error>((sums, longest))
            })
        });
        stage.run_ms(300)?;
        fault(&mut stage, 1)?;
        stage.run_ms(1200)?;
        is_over.set(true);
        let mut all = Vec::new();
        for writer in writers {
            let (sums, longest) = stage.finish(writer)?.map_err(|error| error.to_string())?;
            assert!(longest < Duration::from_millis(limit_ms), "a writer waited for {longest:?}");
            all.extend(sums);
        }
        all.sort_unstable();
        assert!(all.iter().copied().eq(1..=all.len() as u64), "{all:?}");
    }
    Ok(())
}

/// A commit at node 1 is seen from a node that has no copy, and is then lost with its gateway.
#[test]
fn a_transaction_that_saw_a_lost_commit_fails() -> Outcome {
    for locks in [false, true] {
        let mut world = World::start(Setup::new(1, 4))?;
        let copies = Copies::Named(["n1", "n2", "n3"].map(String::from).into());
        let placement = Placement { copies, lock_site: Some("n1".into()), ..Placement::default() };
        let space = Space { tablespace: world.create_tablespace("s", placement)?, id: SpaceId(100) };
        world.recover()?;
        let mut stage = Stage { world, spaces: [space; 3] };
        stage.call(1, async move |engine, _| commit_increment(&engine, space).await)?;
        [2, 3].into_iter().for_each(|copy| stage.world.cut(1, copy, false));
        stage.start(1, async move |engine, _| commit_increment(&engine, space).await);
        stage.run_ms(5)?;
        let witness = stage.start(0, async move |engine, _| {
            let transaction = engine.session(2).begin(Isolation::ReadCommitted);
            let read = statement(&transaction, &[space]);
            let row = match locks {
                true => read.lock(space, b"counter", LockRequest::existing(RowMode::Share)).await?.row,
                false => read.get(space, b"counter").await?,
            };
            assert_eq!(row.as_deref(), Some(&2u64.to_be_bytes()[..]));
            transaction.commit().await
        });
        stage.run_ms(20)?;
        stage.world.crash(1);
        assert_eq!(stage.finish(witness)?.unwrap_err().code(), "40001");
        assert_eq!(stage.counter("aborts_by_lost_commit"), 1);
        assert_eq!(stage.call(0, async move |engine, _| commit_increment(&engine, space).await)?, 2);
    }
    Ok(())
}

/// Returns what becomes of an increment whose gateway is away while another is made and the lock site changes.
fn increment_of_an_absent_gateway(is_evicted: bool, skips_checks: bool) -> Result<Result<()>, Violation> {
    let mut stage = Stage::with(|options| options.faults.skip_reclaim_checks = skips_checks)?;
    let tablespace = stage.spaces[1].tablespace;
    let absent = stage.start(0, async |engine, [_, space, _]| {
        let transaction = engine.session(1).begin(Isolation::ReadCommitted);
        increment(&transaction, space).await?;
        sleep_ms(8000).await;
        transaction.commit().await
    });
    stage.run_ms(100)?;
    stage.world.freeze(0, true);
    if !is_evicted {
        stage.world.crash(1);
        stage.world.boot(1);
        stage.run_ms(2000)?;
    }
    assert_eq!(stage.call(2, async |engine, [_, space, _]| commit_increment(&engine, space).await)?, 1);
    // It hears of no view until the next has begun, and is then in time.
    let next = 3 - stage.world.lock_site(tablespace).ok_or("no lock site")?;
    stage.world.cut(1, 0, false);
    stage.world.cut(2, 0, false);
    stage.world.freeze(0, false);
    stage.run_ms(100)?;
    let prefer = move |placement: &mut Placement| placement.lock_site = Some(format!("n{next}"));
    stage.start(2, async move |engine, _| engine.cluster().alter_tablespace(tablespace, prefer).await);
    stage.run_ms(300)?;
    stage.world.mend();
    stage.finish(absent)
}

#[test]
fn a_lock_that_another_has_had_is_not_given_back() -> Outcome {
    for is_evicted in [true, false] {
        assert_eq!(increment_of_an_absent_gateway(is_evicted, false)?.unwrap_err().code(), "40001");
        assert_eq!(
            increment_of_an_absent_gateway(is_evicted, true)?,
            Ok(()),
            "the planted fault loses an update"
        );
    }
    Ok(())
}

#[test]
fn failover_seeds_pass() {
    for seed in 0..3 {
        run_failover(seed, None).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
}
