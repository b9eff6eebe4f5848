//! Timelines in which a task once spun without letting time pass.

use quorate_txn::Error;

use super::*;
use crate::watched;

fn ends(scenario: fn() -> Outcome) -> Outcome {
    watched(Duration::from_secs(300), scenario).unwrap_or_else(|| Err("a task spins".into()))
}

#[test]
fn a_lock_site_rests_while_a_copy_that_needs_a_snapshot_is_down() -> Outcome {
    ends(|| {
        let mut stage = Stage::new()?;
        stage.world.crash(2);
        stage.call(0, async |engine, spaces| {
            for key in 0..100 {
                commit_write(&engine, spaces[0], &[key], &[7; 2000]).await?;
            }
            Ok(())
        })?;
        stage.run_ms(3000)?;
        // The copy is heard just long enough for a snapshot to begin, which is then given up.
        stage.world.boot(2);
        let id = stage.spaces[0].tablespace;
        let is_copying = |world: &World| {
            let status = world.status(0).expect("n0 is running");
            status.tablespaces.iter().any(|it| it.id == id && it.copies[2].copied_bytes.is_some())
        };
        stage.world.run_until("a snapshot begins", is_copying)?;
        stage.world.crash(2);
        stage.run_ms(62_000)?;
        stage.call(0, async |engine, spaces| commit_write(&engine, spaces[0], b"later", b"").await)?;
        stage.world.recover()
    })
}

#[test]
fn a_waiter_on_a_staged_batch_goes_to_the_next_view_during_a_handover() -> Outcome {
    ends(|| {
        let mut stage = Stage::new()?;
        // Slow disks keep the lock site draining, when it takes no records and has not ended.
        let stager = stage.start(0, async |engine, spaces| {
            let transaction = engine.session(1).begin(Isolation::ReadCommitted);
            write(&transaction, spaces[0], b"key", b"staged").await?;
            statement(&transaction, &spaces[..1]).spill().await?;
            while commit_write_as(&engine, 3, spaces[0]).await {}
            transaction.rollback().await;
            Ok::<_, Error>(())
        });
        stage.run_ms(100)?;
        let waiter = stage.start(0, async |engine, spaces| {
            let transaction = engine.session(2).begin(Isolation::ReadCommitted);
            statement(&transaction, &spaces[..1]).get(spaces[0], b"other").await?;
            write(&transaction, spaces[0], b"key", b"waited").await
        });
        stage.run_ms(100)?;
        stage.world.set_max_disk_delay(1, 250);
        let handover = stage.start(0, async |engine, spaces| {
            let prefer = |placement: &mut Placement| placement.lock_site = Some("n1".into());
            engine.cluster().alter_tablespace(spaces[0].tablespace, prefer).await.is_ok()
        });
        assert!(stage.finish(handover)?);
        assert_eq!(stage.finish(stager)?, Ok(()));
        assert_eq!(stage.finish(waiter)?, Ok(()));
        Ok(())
    })
}

/// Whether the lock site takes a commit. Unlike a client, this does not wait to learn of a refusal.
async fn commit_write_as(engine: &Engine, process: i32, space: Space) -> bool {
    let transaction = engine.session(process).begin(Isolation::ReadCommitted);
    let commit = async {
        write(&transaction, space, b"busy", b"").await?;
        transaction.commit().await
    };
    tokio::time::timeout(Duration::from_millis(20), commit).await.is_ok_and(|outcome| outcome.is_ok())
}
