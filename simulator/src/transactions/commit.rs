//! Commits that meet a failure at every step.

use quorate_txn::Error;

use super::*;

/// Whether each space has the key.
fn presence(stage: &mut Stage, node: usize, key: u8) -> Result<Vec<bool>, Violation> {
    stage.call(node, async move |engine, spaces| {
        loop {
            let transaction = engine.session(9).begin(Isolation::ReadCommitted);
            let read = statement(&transaction, &spaces[1..]);
            let rows = async {
                Ok(vec![
                    read.get(spaces[1], &[key]).await?.is_some(),
                    read.get(spaces[2], &[key]).await?.is_some(),
                ])
            };
            match rows.await {
                Err(Error::LockSiteLost { .. }) => {}
                rows => return rows,
            }
        }
    })
}

/// Node 0 is the gateway, node 1 the decider and node 2 the other participant. The commit begins 50 ms from now.
fn begin_commit(stage: &mut Stage, key: u8) -> Pending<Result<()>> {
    stage.start(0, async move |engine, spaces| {
        let (transaction, pause) = (
            engine.session(1).begin(Isolation::ReadCommitted),
            tokio::time::sleep(Duration::from_millis(50)),
        );
        write(&transaction, spaces[1], &[key], b"").await?;
        write(&transaction, spaces[2], &[key], b"").await?;
        pause.await;
        transaction.commit().await
    })
}

#[test]
fn two_phase_commit_survives_the_loss_of_any_node_at_any_step() -> Outcome {
    for victim in 0..3 {
        let (mut stage, mut fates) = (Stage::new()?, Vec::new());
        for delay in (0..24).step_by(2) {
            let commit = begin_commit(&mut stage, delay);
            stage.run_ms(50 + u64::from(delay))?;
            stage.world.lose_power(victim);
            let (struck, survivor) = (stage.world.now(), (victim + 1) % 3);
            let answer = if victim == 0 { None } else { Some(stage.finish(commit)?) };
            let found = presence(&mut stage, survivor, delay)?;
            let blocked = stage.world.now() - struck;
            assert!(
                blocked < Duration::from_secs(2),
                "losing n{victim} at {delay} ms blocked readers for {blocked:?}"
            );
            assert_eq!(found[0], found[1]);
            assert!(answer.is_none_or(|answer| answer.is_ok() && found[0]), "n{victim} at {delay} ms");
            fates.push(found[0]);
            stage.world.recover()?;
            let spaces = stage.spaces;
            stage.world.run_until("lock sites return", |world| {
                (0..3).all(|node| world.lock_site(spaces[node].tablespace) == Some(node))
            })?;
            stage.run_ms(100)?;
            assert!(stage.call(0, async |engine, _| Ok(
                engine.in_doubt().await.is_empty() && engine.locks().await.is_empty()
            ))?);
        }
        assert!(
            fates.contains(&true) && fates.contains(&false) == (victim == 0),
            "some steps were not tried"
        );
    }
    Ok(())
}

#[test]
fn a_lost_request_for_a_vote_gets_a_second_chance() -> Outcome {
    for second_chances in [0, 1] {
        let mut stage = Stage::with(|options| options.second_chances = second_chances)?;
        let commit = begin_commit(&mut stage, 0);
        stage.run_ms(48)?;
        stage.world.cut(0, 2, false);
        stage.run_ms(5)?;
        stage.world.mend();
        stage.run_ms(100)?;
        assert_eq!(commit.0.borrow().is_some(), second_chances == 1);
        assert_eq!(stage.finish(commit)?.is_ok(), second_chances == 1);
        assert_eq!(stage.counter("second_chances"), u64::from(second_chances));
        assert_eq!(presence(&mut stage, 0, 0)?, [second_chances == 1; 2]);
    }
    Ok(())
}

#[test]
fn a_commit_is_hidden_until_durable_but_hides_nothing_else() -> Outcome {
    let mut stage = Stage::new()?;
    stage.call(0, async |engine, [space, ..]| commit_write(&engine, space, b"cold", b"1").await)?;
    (0..3).for_each(|node| stage.world.set_max_disk_delay(node, 200));
    stage.call(0, async |engine, [space, ..]| {
        let watch = async {
            let transaction = engine.session(2).begin(Isolation::ReadCommitted);
            let read = statement(&transaction, &[space]);
            let is_ready = || futures::FutureExt::now_or_never(transaction.await_durable()).is_some();
            assert!(read.get(space, b"cold").await?.is_some() && is_ready());
            assert!(read.lock(space, b"hot", LockRequest::CLAIM).await?.row.is_some() && !is_ready());
            transaction.await_durable().await
        };
        futures::future::try_join(commit_write(&engine, space, b"hot", b"1"), watch).await.map(drop)
    })
}

/// Until then the next view may find the transaction prepared, and commit it below the reader's snapshot.
#[test]
fn what_is_read_past_an_aborted_prepare_is_hidden_until_the_abort_is_durable() -> Outcome {
    let mut stage = Stage::with(|options| options.second_chances = 0)?;
    let commit = begin_commit(&mut stage, 0);
    stage.run_ms(48)?;
    stage.world.cut(0, 2, false);
    stage.run_ms(5)?;
    stage.world.mend();
    stage.run_ms(100)?;
    stage.call(1, async |engine, [_, space, _]| {
        assert_eq!(engine.in_doubt().await.len(), 1);
        let transaction = engine.session(2).begin(Isolation::ReadCommitted);
        assert_eq!(statement(&transaction, &[space]).get(space, &[0]).await?, None);
        assert!(futures::FutureExt::now_or_never(transaction.await_durable()).is_none());
        transaction.await_durable().await
    })?;
    assert_eq!(stage.finish(commit)?.unwrap_err().code(), "40001");
    Ok(())
}

#[test]
fn a_tablespace_without_a_quorum_is_named_with_its_missing_nodes() -> Outcome {
    let mut stage = Stage::new()?;
    stage.world.crash(1);
    stage.world.crash(2);
    stage.run_ms(2000)?;
    let began = stage.world.now();
    let writers = [0, 1].map(|site| {
        stage.start(0, async move |engine, spaces| commit_write(&engine, spaces[site], b"k", b"").await)
    });
    for (site, writer) in writers.into_iter().enumerate() {
        let expected = Error::Unavailable {
            tablespace: format!("s{site}"),
            missing_nodes: vec!["n1".into(), "n2".into()],
        };
        assert_eq!(stage.finish(writer)?, Err(expected));
        assert_eq!((stage.world.now() - began).as_secs(), 10);
    }
    Ok(())
}

#[test]
fn a_gateway_believed_dead_cannot_commit() -> Outcome {
    let mut stage = Stage::new()?;
    let commit = begin_commit(&mut stage, 0);
    stage.run_ms(40)?;
    stage.world.freeze(0, true);
    stage.call(1, async |engine, spaces| commit_write(&engine, spaces[1], &[0], b"").await)?;
    stage.world.freeze(0, false);
    assert_eq!(stage.finish(commit)?.unwrap_err().code(), "40001");
    assert_eq!(presence(&mut stage, 1, 0)?, [true, false]);
    Ok(())
}

#[test]
fn an_idle_cluster_logs_and_says_nothing() -> Outcome {
    // Keeping stale reads ready takes messages, though no log.
    let mut stage =
        Stage::with(|options| (options.retention, options.stale_reads) = (Duration::from_secs(2), false))?;
    let commit = begin_commit(&mut stage, 0);
    assert_eq!(stage.finish(commit)?, Ok(()));
    stage.run_ms(6000)?;
    let activity = |stage: &Stage| (stage.counter("log_syncs"), stage.counter("transaction_messages"));
    let before = activity(&stage);
    stage.run_ms(4000)?;
    assert_eq!(activity(&stage), before);
    Ok(())
}

#[test]
fn commits_wait_for_neither_other_copy_when_it_freezes() -> Outcome {
    let mut stage = Stage::new()?;
    for follower in [1, 2, 1] {
        stage.call(0, async |engine, [space, ..]| commit_write(&engine, space, b"k", b"before").await)?;
        stage.world.freeze(follower, true);
        let began = stage.world.now();
        for _ in 0..5 {
            stage.call(0, async |engine, [space, ..]| commit_write(&engine, space, b"k", b"v").await)?;
        }
        // Long before the copy counts as down, and leaves the assignment.
        let took = stage.world.now() - began;
        assert!(took < Duration::from_millis(150), "five commits took {took:?}");
        stage.world.recover()?;
    }
    Ok(())
}
