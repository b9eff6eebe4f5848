//! Row, table and advisory locks, and deadlocks.

use quorate_txn::{AdvisoryKey, AdvisoryLock, AdvisoryScope, Error, RowMode, Wait};

use super::*;
use crate::Workload;
use crate::workloads::Contention;

const UPDATE: LockRequest = LockRequest::existing(RowMode::NoKeyUpdate);

fn advisory(key: u64) -> AdvisoryLock {
    AdvisoryLock { key: AdvisoryKey { database: 1, key, pair: false }, shared: false }
}

#[test]
fn an_update_waits_for_an_update_but_not_for_an_insert() -> Outcome {
    for staged in [false, true] {
        Stage::new()?.call(0, async move |engine, [_, space, _]| {
            commit_write(&engine, space, b"old", b"1").await?;
            let [first, second] =
                [1, 2].map(|process| engine.session(process).begin(Isolation::ReadCommitted));
            write(&first, space, b"old", b"2").await?;
            write(&first, space, b"new", b"2").await?;
            if staged {
                statement(&first, &[space]).spill().await?;
            }
            let update = statement(&second, &[space]);
            assert_eq!(update.lock(space, b"new", UPDATE).await?.row, None);
            assert!(update.lock(space, b"old", LockRequest { wait: Wait::Skip, ..UPDATE }).await?.skipped);
            assert_eq!(
                update
                    .lock(space, b"old", LockRequest { wait: Wait::Fail, ..UPDATE })
                    .await
                    .unwrap_err()
                    .code(),
                "55P03"
            );
            let commit = async {
                sleep_ms(50).await;
                let locks = engine.locks().await;
                let waits: Vec<_> =
                    locks.iter().filter(|lock| !lock.granted).map(|lock| lock.process).collect();
                assert_eq!((waits, engine.blockers().await.of(2)), (vec![2], vec![1]));
                first.commit().await
            };
            let (locked, ()) = futures::future::try_join(update.lock(space, b"old", UPDATE), commit).await?;
            assert_eq!((locked.row.unwrap(), locked.changed), ("2".into(), true));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn repeatable_read_fails_on_a_changed_row_except_for_key_share() -> Outcome {
    Stage::new()?.call(0, async |engine, [space, ..]| {
        commit_write(&engine, space, b"old", b"1").await?;
        let transaction = engine.session(2).begin(Isolation::RepeatableRead);
        let update = statement(&transaction, &[space]);
        update.start().await?;
        commit_write(&engine, space, b"old", b"2").await?;
        commit_write(&engine, space, b"new", b"2").await?;
        assert_eq!(update.lock(space, b"new", UPDATE).await?.row, None);
        assert!(update.lock(space, b"new", LockRequest::CLAIM).await?.changed);
        assert!(update.lock(space, b"old", LockRequest::existing(RowMode::KeyShare)).await?.changed);
        assert_eq!(update.lock(space, b"old", UPDATE).await, Err(Error::ConcurrentChange { deleted: false }));
        Ok(())
    })
}

#[test]
fn too_many_locks_are_refused() -> Outcome {
    Stage::with(|options| options.max_locks = 3)?.call(0, async |engine, [space, ..]| {
        let transaction = engine.session(1).begin(Isolation::ReadCommitted);
        let locked =
            statement(&transaction, &[space]).lock_many(space, &[[1], [2], [3]], LockRequest::CLAIM).await;
        assert_eq!(locked, Err(Error::TooManyLocks { limit: 3 }));
        Ok(())
    })
}

#[test]
fn a_ring_across_nodes_costs_its_youngest_member_within_50_ms() -> Outcome {
    let mut stage = Stage::new()?;
    let members = [0, 1, 2].map(|node| {
        stage.start(node, async move |engine, spaces| {
            sleep_ms(5 * node as u64).await;
            let transaction = engine.session(node as i32).begin(Isolation::ReadCommitted);
            write(&transaction, spaces[node], b"k", b"").await?;
            sleep_ms(100).await;
            write(&transaction, spaces[(node + 1) % 3], b"k", b"").await?;
            transaction.commit().await
        })
    });
    stage.run_ms(160)?;
    let [first, second, third] = members;
    let Some(Err(Error::Deadlock(deadlock))) = third.0.take() else {
        return Err("the youngest was no victim".into());
    };
    assert_eq!(
        deadlock.members.iter().map(|member| &member.node[..]).collect::<Vec<_>>(),
        ["n2", "n0", "n1"]
    );
    assert_eq!((stage.finish(first)?, stage.finish(second)?), (Ok(()), Ok(())));
    assert_eq!(stage.call(0, async |engine, _| Ok(engine.deadlocks().await))?, [*deadlock]);
    stage.run_ms(2500)?;
    assert_eq!(stage.counter("agents"), 0);
    Ok(())
}

#[test]
fn a_calm_cluster_breaks_every_deadlock_promptly() -> Outcome {
    let mut stage = Stage::new()?;
    let workload =
        Rc::new(Contention::new(&stage.spaces.map(|space| space.tablespace), Duration::from_millis(80)));
    stage.world.employ(workload.clone());
    stage.run_ms(6000)?;
    assert!(
        workload.victims() > 10 && workload.roster().commits() > 50 && stage.counter("agents_merged") > 0
    );
    Ok(())
}

#[test]
fn a_wait_that_cannot_cross_sites_costs_no_detection_message() -> Outcome {
    let mut stage = Stage::new()?;
    let writers = [0, 1].map(|node| {
        stage.start(node, async |engine, [.., space]| {
            let transaction = engine.session(1).begin(Isolation::ReadCommitted);
            write(&transaction, space, b"k", b"").await?;
            // Longer than a request's timeout: a site that answers is waited for.
            sleep_ms(11_000).await;
            transaction.commit().await
        })
    });
    for writer in writers {
        assert_eq!(stage.finish(writer)?, Ok(()));
    }
    assert_eq!((stage.counter("lock_waits"), stage.counter("deadlock_messages")), (1, 0));
    Ok(())
}

#[test]
fn session_locks_outlive_transactions_and_are_counted() -> Outcome {
    Stage::new()?.call(1, async |engine, _| {
        let (owner, rival) = (engine.session(1), engine.session(2));
        let is_free = async |key| {
            let transaction = rival.begin(Isolation::ReadCommitted);
            let free = transaction.lock_advisory(advisory(key), AdvisoryScope::Transaction, Wait::Skip).await;
            transaction.rollback().await;
            free
        };
        let transaction = owner.begin(Isolation::ReadCommitted);
        for key in [1, 1, 2] {
            transaction.lock_advisory(advisory(key), AdvisoryScope::Session, Wait::Block).await?;
        }
        assert!(transaction.lock_advisory(advisory(1), AdvisoryScope::Transaction, Wait::Skip).await?);
        transaction.rollback().await;
        let transaction = owner.begin(Isolation::ReadCommitted);
        for (held, free) in [(true, false), (true, true), (false, true)] {
            assert_eq!((transaction.unlock_advisory(advisory(1)).await?, is_free(1).await?), (held, free));
        }
        assert!(!is_free(2).await?);
        drop((transaction, owner));
        sleep_ms(20).await;
        assert!(is_free(2).await?);
        Ok(())
    })
}

#[test]
fn session_locks_take_part_in_deadlocks_and_their_waits_can_be_cancelled() -> Outcome {
    Stage::new()?.call(1, async |engine, [.., space]| {
        let sessions = [1, 2].map(|process| engine.session(process));
        let [first, second] = [0, 1].map(|index| sessions[index].begin(Isolation::ReadCommitted));
        write(&second, space, b"k", b"").await?;
        first.lock_advisory(advisory(1), AdvisoryScope::Session, Wait::Block).await?;
        second.lock_advisory(advisory(2), AdvisoryScope::Session, Wait::Block).await?;
        let wait = || second.lock_advisory(advisory(1), AdvisoryScope::Session, Wait::Block);
        assert!(tokio::time::timeout(Duration::from_millis(30), wait()).await.is_err());
        sleep_ms(20).await;
        assert!(engine.locks().await.iter().all(|lock| lock.granted));
        let error = futures::future::try_join(write(&first, space, b"k", b""), wait()).await.unwrap_err();
        assert_eq!(error.code(), "40P01");
        Ok(())
    })
}

#[test]
fn a_session_learns_that_its_locks_were_lost() -> Outcome {
    let mut stage = Stage::new()?;
    let site = stage.world.lock_site(TablespaceId::GLOBAL).ok_or("pg_global has no lock site")?;
    let owner = stage.start((site + 1) % 3, async |engine, _| {
        let session = engine.session(1);
        session
            .begin(Isolation::ReadCommitted)
            .lock_advisory(advisory(1), AdvisoryScope::Session, Wait::Block)
            .await?;
        sleep_ms(4000).await;
        session.begin(Isolation::ReadCommitted).commit().await
    });
    stage.run_ms(100)?;
    // The site restarts, and serves again before the session's node is back.
    stage.world.freeze((site + 1) % 3, true);
    stage.world.crash(site);
    stage.world.boot(site);
    stage.run_ms(3000)?;
    stage.world.freeze((site + 1) % 3, false);
    assert_eq!(stage.finish(owner)?, Err(Error::SessionLocksLost));
    Ok(())
}
