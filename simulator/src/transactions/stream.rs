//! The change stream beneath SQL: its order, its slots, and what it keeps.

use quorate_txn::Error;
use quorate_txn::stream::slots::{self, HeldSlot, Obstacle, Slot, SlotState};
use quorate_txn::stream::{Position, Reader};

use super::*;

const DATABASE: u32 = 7;
/// Longer than an epoch of the journal and a round of trimming.
const TRIMMED_WITHIN_MS: u64 = 90_000;

async fn create(engine: &Engine, name: &str) -> Result<HeldSlot> {
    let own = engine.session(1).begin(Isolation::ReadCommitted).id();
    let created = slots::create(engine, Slot::new(name, DATABASE, "", false), 1, own).await?;
    Ok(created.expect("the name is free").0)
}

/// Commits entries that take the spaces in turn, staging them every so often.
async fn commit_entries(
    engine: &Engine,
    spaces: &[Space],
    entries: &[Bytes],
    stage_every: usize,
) -> Result<()> {
    let transaction = engine.session(1).begin(Isolation::ReadCommitted);
    for (number, entry) in entries.iter().enumerate() {
        let (statement, space) = (transaction.statement(Access::default()), spaces[number % spaces.len()]);
        statement.put(space, b"key", Bytes::new());
        transaction.record(DATABASE, space.tablespace, entry.clone());
        if (number + 1).is_multiple_of(stage_every) {
            statement.spill().await?
        } else {
            statement.finish().await?
        }
    }
    transaction.commit().await
}

/// Each commit's end and entries.
async fn read(engine: &Engine, from: Position) -> Result<Vec<(Position, Vec<Bytes>)>> {
    let (mut reader, mut commits) = (Reader::new(engine, DATABASE, from), Vec::new());
    reader.catch_up().await?;
    while let Some(mut commit) = reader.next_commit().await? {
        let mut entries = Vec::new();
        while let Some((_, entry)) = commit.next_entry().await? {
            entries.push(entry);
        }
        commits.push((commit.end(), entries));
    }
    Ok(commits)
}

fn entries(count: u8, bytes: usize) -> Vec<Bytes> {
    (0..count).map(|number| vec![number; bytes].into()).collect()
}

#[test]
fn every_node_reads_the_same_stream_and_a_slot_outlives_its_reader() -> Outcome {
    let mut stage = Stage::new()?;
    let (start, before) = stage.call(0, async |engine, spaces| {
        let mut held = create(&engine, "feed").await?;
        let (start, written) = (held.slot().confirmed, [entries(2, 1), entries(20, 100_000), entries(1, 0)]);
        for entries in &written {
            commit_entries(&engine, &spaces, entries, 7).await?;
        }
        let commits = read(&engine, start).await?;
        assert!(commits.iter().map(|(_, entries)| entries).eq(&written));
        assert_eq!(held.confirm(commits[0].0).await?, Ok(()));
        // It is still held when the node dies.
        std::mem::forget(held);
        Ok((start, commits))
    })?;
    stage.call(1, async |engine, _| {
        assert_eq!(slots::acquire(&engine, "feed", 2).await?.err(), Some(Obstacle::InUse(1)));
        Ok(())
    })?;
    stage.world.crash(0);
    stage.run_ms(2000)?;
    stage.call(1, async move |engine, _| {
        let held = slots::acquire(&engine, "feed", 2).await?.expect("its holder is dead");
        assert!(
            read(&engine, start).await? == before
                && read(&engine, held.slot().confirmed).await? == before[1..]
        );
        assert!(engine.stream_position().await? >= before[2].0);
        Ok(())
    })
}

#[test]
fn a_slot_keeps_the_stream_up_to_its_limit_and_never_skips() -> Outcome {
    let mut stage = Stage::with(|options| {
        (options.retention, options.slot_keep_bytes) = (Duration::from_secs(1), 100_000);
    })?;
    let start = stage.call(0, async |engine, [space, ..]| {
        let start = create(&engine, "idle").await?.slot().confirmed;
        commit_entries(&engine, &[space], &entries(2, 10), 1).await.map(|()| start)
    })?;
    stage.run_ms(TRIMMED_WITHIN_MS)?;
    let current = stage.call(1, async move |engine, [space, ..]| {
        assert_eq!(read(&engine, start).await?.len(), 1);
        commit_entries(&engine, &[space], &entries(200, 1000), 50).await?;
        Ok(create(&engine, "current").await?.slot().confirmed)
    })?;
    stage.run_ms(20_000)?;
    stage.call(2, async move |engine, _| {
        let states: Vec<_> = slots::list(&engine).await?.iter().map(|slot| slot.state).collect();
        assert_eq!(states, [SlotState::Invalidated, SlotState::Ready]);
        assert_eq!(read(&engine, start).await, Err(Error::SnapshotTooOld));
        assert_eq!(read(&engine, current).await, Ok(Vec::new()));
        Ok(())
    })
}

#[test]
fn only_a_slot_without_a_reader_is_invalidated_for_being_unused() -> Outcome {
    let mut stage = Stage::with(|options| options.slot_idle_limit = Duration::from_secs(5))?;
    stage.call(0, async |engine, _| {
        create(&engine, "unused").await?.release().await?;
        let mut held = create(&engine, "used").await?;
        sleep_ms(20_000).await;
        assert_eq!(held.confirm(Position(0)).await?, Ok(()));
        assert_eq!(slots::list(&engine).await?[0].state, SlotState::Invalidated);
        Ok(())
    })
}
