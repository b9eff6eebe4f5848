//! What is promised to those who come after a commit, a snapshot or an advisory lock.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use quorate_txn::{AdvisoryKey, AdvisoryLock, AdvisoryScope, Error, KeyRange, Scan, Session, Wait};

use super::*;

const LEADER: AdvisoryLock =
    AdvisoryLock { key: AdvisoryKey { database: 1, key: 1, pair: false }, shared: false };

/// Commits a row into a new space whose only copy is at node 2, which does not hear of it for the next 100 ms.
/// Returns the decider, whose only copy is at node 0, and that space.
fn commit_unheard(stage: &mut Stage) -> Result<(TablespaceId, Space), Violation> {
    let mut create = |name: &str| {
        let copies = Copies::Named([name.to_owned()].into());
        stage.world.create_tablespace(&format!("at_{name}"), Placement { copies, ..Placement::default() })
    };
    let (decider, participant) = (create("n0")?, create("n2")?);
    stage.world.recover()?;
    let is_committing = Rc::new(Cell::new(false));
    let committing = is_committing.clone();
    let commit = stage.start(0, async move |engine, _| {
        let transaction = engine.session(1).begin(Isolation::ReadCommitted);
        let space = transaction.create_space(participant);
        write(&transaction, Space { tablespace: decider, id: SpaceId(100) }, b"k", b"").await?;
        write(&transaction, space, b"k", b"first").await?;
        committing.set(true);
        transaction.commit().await.map(|()| space)
    });
    while !is_committing.get() && commit.0.borrow().is_none() {
        stage.world.step()?;
    }
    // The request for its vote is already on its way.
    stage.world.cut(0, 2, false);
    let space = stage.finish(commit)?.map_err(|error| error.to_string())?;
    assert_eq!(stage.call(1, async |engine, _| Ok(engine.in_doubt().await.len()))?, 1);
    Ok((decider, space))
}

#[test]
fn a_new_space_is_closed_until_its_rows_arrive_even_in_the_next_view() -> Outcome {
    for restarts in [false, true] {
        let mut stage = Stage::new()?;
        let (_, space) = commit_unheard(&mut stage)?;
        stage.world.crash(0);
        if restarts {
            stage.world.lose_power(2);
            stage.world.boot(2);
        }
        let users = [0, 1, 2].map(|kind| {
            stage.start(1, async move |engine, _| {
                let transaction = engine.session(2).begin(Isolation::Serializable);
                let read = statement(&transaction, &[space]);
                Ok::<_, Error>(match kind {
                    0 => read.lock(space, b"k", LockRequest::CLAIM).await?.row.is_some(),
                    1 => read.get(space, b"k").await?.is_some(),
                    _ => read.next_page(&mut Scan::new(space, KeyRange::all())).await?.unwrap().len() == 1,
                })
            })
        });
        stage.run_ms(3000)?;
        stage.world.recover()?;
        for user in users {
            assert_eq!(stage.finish(user)?, Ok(true));
        }
    }
    Ok(())
}

#[test]
fn a_decider_is_needed_until_its_participants_have_heard() -> Outcome {
    for decider_is_down in [false, true] {
        let mut stage = Stage::new()?;
        let (decider, space) = commit_unheard(&mut stage)?;
        stage.world.crash(if decider_is_down { 0 } else { 2 });
        stage.run_ms(1000)?;
        let wait = async move |engine: Engine, _| engine.await_decisions(decider, &[space.tablespace]).await;
        let refused = stage.start(1, wait);
        assert_eq!(stage.finish(refused)?.unwrap_err().code(), "57P03");
        stage.world.recover()?;
        stage.call(1, wait)?;
        stage.world.call(1, async move |engine| engine.cluster().drop_tablespace(decider).await)?.unwrap();
        stage.world.lose_power(2);
        stage.world.recover()?;
        stage.call(1, async move |engine, _| {
            let transaction = engine.session(2).begin(Isolation::ReadCommitted);
            assert_eq!(statement(&transaction, &[space]).get(space, b"k").await?.unwrap(), "first");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_snapshot_excludes_later_commits_at_a_site_whose_clock_is_behind() -> Outcome {
    for isolation in [Isolation::RepeatableRead, Isolation::ReadCommitted] {
        // Closing timestamps would even the clocks out.
        let mut stage = Stage::with(|options| options.stale_reads = false)?;
        stage.world.machines[0].host.wall_clock_ms.fetch_add(60_000, Relaxed);
        stage.call(0, async |engine, [ahead, ..]| commit_write(&engine, ahead, b"k", b"").await)?;
        let reader = stage.start(1, async move |engine, [ahead, _, behind]| {
            let transaction = engine.session(2).begin(isolation);
            let read = statement(&transaction, &[ahead, behind]);
            read.start().await?;
            sleep_ms(200).await;
            read.get(behind, b"k").await
        });
        stage.run_ms(100)?;
        stage.call(2, async |engine, [.., behind]| commit_write(&engine, behind, b"k", b"").await)?;
        assert_eq!(stage.finish(reader)?, Ok(None));
    }
    Ok(())
}

#[test]
fn a_snapshot_of_many_tablespaces_has_just_the_earlier_commits_and_leaves_idle_logs_alone() -> Outcome {
    let mut stage = Stage::with(|options| options.stale_reads = false)?;
    for number in 0..3 {
        stage.world.create_tablespace(&format!("idle{number}"), Placement::default())?;
    }
    stage.world.recover()?;
    stage.world.machines[0].host.wall_clock_ms.fetch_add(60_000, Relaxed);
    stage.call(0, async |engine, [ahead, ..]| commit_write(&engine, ahead, b"k", b"early").await)?;
    let syncs = |stage: &Stage| stage.world.disk(1).syncs();
    stage.run_ms(100)?;
    let before = syncs(&stage);
    let reader = stage.start(1, async move |engine, [ahead, _, behind]| {
        let transaction = engine.session(2).begin(Isolation::RepeatableRead);
        transaction.statement(Access::default()).start().await?;
        sleep_ms(200).await;
        let read = statement(&transaction, &[ahead, behind]);
        Ok::<_, Error>((read.get(ahead, b"k").await?, read.get(behind, b"k").await?))
    });
    stage.run_ms(100)?;
    // Only the clock of pg_global had to move.
    assert!(syncs(&stage) - before <= 2, "{} syncs", syncs(&stage) - before);
    stage.call(2, async |engine, [.., behind]| commit_write(&engine, behind, b"k", b"late").await)?;
    assert_eq!(stage.finish(reader)?, Ok((Some(Bytes::from_static(b"early")), None)));
    Ok(())
}

#[test]
fn a_snapshot_waits_for_a_tablespace_that_is_on_its_way_back() -> Outcome {
    let mut stage = Stage::new()?;
    stage.call(0, async |engine, [.., space]| commit_write(&engine, space, b"k", b"v").await)?;
    let (space, site) = (stage.spaces[2], stage.world.lock_site(TablespaceId::GLOBAL));
    let (lost, gateway) = if site == Some(2) { (1, 0) } else { (2, site.unwrap_or(0)) };
    let tablespace = stage.spaces[lost].tablespace;
    stage.world.crash(lost);
    let is_out =
        |world: &World| world.engine(gateway).is_some_and(|it| !it.cluster().is_available(tablespace));
    stage.world.run_until("the tablespace is missed", is_out)?;
    let rows = stage.call(gateway, async move |engine, spaces| {
        let transaction = engine.session(2).begin(Isolation::RepeatableRead);
        transaction.statement(Access::default()).start().await?;
        let read = statement(&transaction, &spaces);
        Ok((read.get(spaces[lost], b"absent").await?, read.get(space, b"k").await?))
    })?;
    assert_eq!(rows, (None, Some(Bytes::from_static(b"v"))));
    Ok(())
}

#[test]
fn no_moment_shows_a_commit_without_its_gateways_previous_one() -> Outcome {
    let mut stage = Stage::with(|options| options.stale_reads = false)?;
    stage.world.machines[0].host.wall_clock_ms.fetch_add(1000, Relaxed);
    stage.call(1, async |engine, [ahead, _, behind]| {
        commit_write(&engine, ahead, b"k", b"").await?;
        commit_write(&engine, behind, b"k", b"").await?;
        let mut seen = Vec::new();
        for _ in 0..6 {
            sleep_ms(250).await;
            let past = engine.past(engine.cluster().wall_clock().as_micros() as i64)?;
            let transaction = engine.session(2).begin(Isolation::ReadCommitted);
            let read = transaction.statement_in(&past, &[]);
            seen.push((read.get(ahead, b"k").await?.is_some(), read.get(behind, b"k").await?.is_some()));
        }
        assert!(!seen.contains(&(false, true)) && seen.contains(&(true, true)), "{seen:?}");
        Ok(())
    })
}

/// Takes the lock again, which sends nothing if the session believes that it holds it.
async fn take_leadership(session: &Session) -> Result<bool> {
    session.begin(Isolation::ReadCommitted).lock_advisory(LEADER, AdvisoryScope::Session, Wait::Block).await
}

#[test]
fn an_advisory_lock_is_given_up_before_another_gets_it() -> Outcome {
    type Fault = fn(&mut World, usize, usize);
    let faults: [Fault; 3] = [
        |world, owner, _| world.freeze(owner, true),
        |world, owner, _| world.partition(&[owner], true),
        |world, owner, site| {
            world.partition(&[owner], false);
            world.crash(site);
            world.boot(site);
        },
    ];
    for fault in faults {
        let mut stage = Stage::new()?;
        let site = stage.world.lock_site(TablespaceId::GLOBAL).ok_or("pg_global has no lock site")?;
        let (owner, rival, is_taken) = ((site + 1) % 3, (site + 2) % 3, Rc::new(Cell::new(false)));
        stage.world.machines[owner].clock_rate = 920;
        let taken = is_taken.clone();
        let first = stage.start(owner, async move |engine, _| {
            let session = engine.session(1);
            while take_leadership(&session).await == Ok(true) {
                assert!(!taken.get(), "two sessions hold the lock");
                sleep_ms(1).await;
            }
            take_leadership(&session).await
        });
        stage.run_ms(100)?;
        let second = stage.start(rival, async move |engine, _| {
            take_leadership(&engine.session(2)).await.inspect(|_| is_taken.set(true))
        });
        stage.run_ms(7000)?;
        assert!(first.0.borrow().is_none() && second.0.borrow().is_none(), "the lease was not renewed");
        fault(&mut stage.world, owner, site);
        assert_eq!(stage.finish(second)?, Ok(true));
        stage.world.recover()?;
        assert_eq!(stage.finish(first)?, Err(Error::SessionLocksLost));
    }
    Ok(())
}

#[test]
fn an_advisory_lock_outlasts_a_short_stall_and_a_long_wait() -> Outcome {
    let mut stage = Stage::new()?;
    let site = stage.world.lock_site(TablespaceId::GLOBAL).ok_or("pg_global has no lock site")?;
    let hold = async |engine: Engine, _| {
        let session = engine.session(1);
        take_leadership(&session).await?;
        sleep_ms(8000).await;
        take_leadership(&session).await
    };
    let first = stage.start((site + 1) % 3, hold);
    stage.run_ms(1000)?;
    let second = stage.start((site + 2) % 3, hold);
    stage.world.freeze((site + 1) % 3, true);
    stage.run_ms(2000)?;
    stage.world.freeze((site + 1) % 3, false);
    assert_eq!(stage.finish(first)?, Ok(true));
    assert!(second.0.borrow().is_none());
    assert_eq!(stage.finish(second)?, Ok(true));
    Ok(())
}

#[test]
fn large_rows_come_a_few_at_a_time() -> Outcome {
    static LARGE: [u8; 600_000] = [7; 600_000];
    Stage::new()?.call(0, async |engine, [_, space, _]| {
        commit_write(&engine, space, b"large", &LARGE).await?;
        let transaction = engine.session(2).begin(Isolation::ReadCommitted);
        write(&transaction, space, b"own", b"").await?;
        let read = statement(&transaction, &[space]);
        let keys = ["own", "large", "none", "large", "own", "large", "none"];
        let sizes = [Some(0), Some(600_000), None, Some(600_000), Some(0), Some(600_000), None];
        assert_eq!(read.get_some(space, &keys).await?.len(), 4);
        assert_eq!(read.lock_some(space, &keys, LockRequest::CLAIM).await?.len(), 4);
        let rows = read.get_many(space, &keys).await?;
        assert!(rows.iter().map(|row| row.as_ref().map(Bytes::len)).eq(sizes));
        let locked = read.lock_many(space, &keys, LockRequest::CLAIM).await?;
        assert!(locked.into_iter().map(|locked| locked.row).eq(rows));

        let mut scans = vec![Scan::new(space, KeyRange::prefix(b"large")); 3];
        let mut counts = Vec::new();
        while !scans.iter().all(Scan::is_done) {
            let pages = read.next_pages(&mut scans).await?;
            counts.push(pages.iter().flatten().map(|page| page.len()).sum::<usize>());
        }
        counts.retain(|count| *count > 0);
        assert_eq!(counts, [1, 1, 1]);
        Ok(())
    })
}
