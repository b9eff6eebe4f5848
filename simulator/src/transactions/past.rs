//! Reads of the past: by time, and stale ones from a node's own copies.

use std::sync::atomic::Ordering::Relaxed;

use quorate_txn::{Error, Past};

use super::*;
use crate::run::conclude;
use crate::workloads::PastBank;
use crate::{Weather, Workload};

const BOUND: Duration = Duration::from_secs(5);

async fn read(engine: &Engine, past: &Past, space: Space) -> Result<Option<Bytes>> {
    let transaction = engine.session(2).begin(Isolation::ReadCommitted);
    transaction.statement_in(past, &[]).get(space, b"k").await
}

fn now(engine: &Engine) -> i64 {
    engine.cluster().wall_clock().as_micros() as i64
}

#[test]
fn a_node_that_is_cut_off_answers_for_as_long_as_the_bound_allows() -> Outcome {
    let mut stage = Stage::new()?;
    stage.call(0, async |engine, [space, ..]| commit_write(&engine, space, b"k", b"before").await)?;
    stage.run_ms(1000)?;
    stage.world.partition(&[2], false);
    // Setting the wall clock back must not stretch the bound.
    stage.world.machines[2].host.wall_clock_ms.fetch_sub(3_600_000, Relaxed);
    stage.call(2, async |engine, [space, ..]| {
        sleep_ms(3500).await;
        let past = engine.recent_past(BOUND).expect("the bound has not run out");
        assert_eq!(read(&engine, &past, space).await?.unwrap(), "before");
        sleep_ms(2000).await;
        assert_eq!(engine.recent_past(BOUND), None);
        Ok(())
    })
}

#[test]
fn an_idle_cluster_stays_fresh_without_logging() -> Outcome {
    let mut stage = Stage::new()?;
    stage.call(0, async |engine, [space, ..]| commit_write(&engine, space, b"k", b"v").await)?;
    stage.run_ms(2000)?;
    let syncs = stage.counter("log_syncs");
    stage.run_ms(20_000)?;
    assert_eq!(stage.counter("log_syncs"), syncs);
    stage.call(1, async |engine, spaces| {
        let past = engine.recent_past(Duration::from_secs(1)).expect("a moment was closed just now");
        assert!(spaces.iter().all(|space| past.covers(space.tablespace)));
        Ok(())
    })
}

#[test]
fn a_time_that_was_read_never_changes_even_if_clocks_go_back() -> Outcome {
    let mut stage = Stage::new()?;
    let time = stage.call(0, async |engine, [_, space, _]| {
        commit_write(&engine, space, b"k", b"old").await?;
        sleep_ms(5000).await;
        let time = now(&engine);
        assert_eq!(engine.past(time + 1), Err(Error::InFuture));
        assert_eq!(engine.past(time - 3_600_000_001), Err(Error::BeforeRetention { seconds: 3600 }));
        let transaction = engine.session(2).begin(Isolation::ReadCommitted);
        transaction.statement_in(&engine.past(time)?, &[]).get(space, b"k").await?;
        transaction.await_durable().await.map(|()| time)
    })?;
    stage.world.lose_power(1);
    stage.world.machines[1].host.wall_clock_ms.fetch_sub(60_000, Relaxed);
    stage.world.recover()?;
    stage.run_ms(2000)?;
    stage.call(0, async move |engine, [_, space, _]| {
        commit_write(&engine, space, b"k", b"new").await?;
        assert_eq!(read(&engine, &engine.past(time)?, space).await?.unwrap(), "old");
        Ok(())
    })
}

#[test]
fn reading_a_timestamp_that_is_not_closed_is_exposed() -> Outcome {
    let run = |planted| {
        let mut stage = Stage::with(|options| options.faults.skip_closing = planted)?;
        let workload = Rc::new(PastBank::new(&stage.spaces.map(|space| space.tablespace)));
        // Unequal clocks leave room below a timestamp, and lost messages keep copies behind.
        stage.world.machines[0].host.wall_clock_ms.fetch_add(5000, Relaxed);
        stage.world.set_weather(Weather { loss: 0.03, ..Weather::FAIR });
        stage.world.employ(workload.clone());
        stage.run_ms(8000)?;
        let reads = [workload.stale_reads.get(), workload.historical_reads.get()];
        assert!(reads.iter().all(|reads| *reads >= 10), "only {reads:?} reads succeeded");
        conclude(&mut stage.world, &(workload as Rc<dyn Workload>))
    };
    run(false)?;
    match run(true) {
        Err(violation) if violation.contains("the past is not one state") => Ok(()),
        other => Err(format!("the planted fault gave {other:?}")),
    }
}
