//! The changes that a backup reads rebuild every moment, whatever fails meanwhile.

use std::cell::Cell;
use std::collections::BTreeMap;

use quorate_txn::{ChangeCursor, Error, KeyRange, Period, Timestamp};

use super::*;

type Rows = BTreeMap<Bytes, Bytes>;

/// The versions of one space that a follower has been given.
#[derive(Default)]
struct Archived(BTreeMap<(Bytes, Timestamp), Option<Bytes>>);

impl Archived {
    /// Returns how many calls it took.
    async fn extend(
        &mut self,
        engine: &Engine,
        space: Space,
        after: Timestamp,
        through: Timestamp,
    ) -> Result<u32> {
        let period = Period { after, through, with_earlier: false };
        let (mut next, mut calls) = (Some(ChangeCursor::all()), 0);
        while let Some(cursor) = next {
            let changes;
            (changes, next) = engine.changes(space.tablespace, period, cursor).await?;
            for change in changes {
                assert!(after < change.at && change.at <= through && change.space == space.id);
                self.0.insert((change.key, change.at), change.value);
            }
            calls += 1;
        }
        Ok(calls)
    }

    fn rows_at(&self, moment: Timestamp) -> Rows {
        let known = self.0.iter().filter(|((_, at), _)| *at <= moment);
        let newest: BTreeMap<_, _> = known.map(|((key, _), value)| (key.clone(), value.clone())).collect();
        newest.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }
}

async fn stored_rows(engine: &Engine, space: Space, at: Timestamp) -> Result<Rows> {
    let (mut rows, mut rest) = (Rows::new(), Some(KeyRange::all()));
    while let Some(range) = rest {
        let page;
        (page, rest) = engine.rows_at(space, at, range).await?;
        rows.extend(page.iter().map(|(key, value)| (key.to_vec().into(), value.to_vec().into())));
    }
    Ok(rows)
}

/// Makes the same few changes to every space. Some of them are staged, and some are large.
async fn write_alike(engine: &Engine, spaces: &[Space], random: &mut fastrand::Rng) -> Result<()> {
    let transaction = engine.session(1).begin(Isolation::ReadCommitted);
    for _ in 0..random.usize(1..4) {
        let (update, key) = (statement(&transaction, spaces), [random.u8(..12)]);
        let value =
            (random.u8(..4) > 0).then(|| Bytes::from(vec![random.u8(..); [1, 40_000][random.usize(..2)]]));
        for space in spaces {
            match &value {
                Some(value) => update.put(*space, &key, value.clone()),
                None => update.delete(*space, &key),
            }
        }
        if random.u8(..4) == 0 { update.spill().await? } else { update.finish().await? }
    }
    if random.u8(..8) == 0 { Ok(()) } else { transaction.commit().await }
}

/// Follows the last two spaces, and checks each round against what they held. Returns the versions seen.
async fn follow(engine: &Engine, spaces: [Space; 3], stop: &Cell<bool>) -> Result<usize> {
    let (mut archives, mut after) = (<[Archived; 2]>::default(), 0);
    while !stop.get() {
        let through = engine.close_moment(true).await?.at;
        for (archived, space) in archives.iter_mut().zip(&spaces[1..]) {
            archived.extend(engine, *space, after, through).await?;
        }
        for moment in [through, after.midpoint(through).max(through.saturating_sub(1_000_000))] {
            let rows = archives[0].rows_at(moment);
            assert!(rows == archives[1].rows_at(moment), "half a transaction is archived at {moment}");
            assert!(rows == stored_rows(engine, spaces[1], moment).await?, "the archive differs at {moment}");
        }
        after = through;
        sleep_ms(400).await;
    }
    Ok(archives[0].0.len())
}

#[test]
fn a_follower_misses_nothing_while_lock_sites_fail() -> Outcome {
    let (mut stage, stop) = (Stage::new()?, Rc::new(Cell::new(false)));
    let (stop_writer, stop_follower) = (stop.clone(), stop.clone());
    let writer = stage.start(0, async move |engine, spaces| {
        let mut random = fastrand::Rng::with_seed(1);
        while !stop_writer.get() {
            _ = write_alike(&engine, &spaces[1..], &mut random).await;
        }
    });
    let follower = stage.start(0, async move |engine, spaces| follow(&engine, spaces, &stop_follower).await);
    for (round, victim) in [1, 2, 2, 1].into_iter().enumerate() {
        stage.run_ms(900 + 130 * round as u64)?;
        stage.world.lose_power(victim);
        stage.run_ms(1200)?;
        stage.world.recover()?;
    }
    stop.set(true);
    stage.finish(writer)?;
    assert!(stage.finish(follower)?.map_err(|error| error.to_string())? > 100);
    Ok(())
}

#[test]
fn only_the_first_round_of_a_follower_scans() -> Outcome {
    Stage::new()?.call(0, async |engine, [space, ..]| {
        let (mut archived, mut after, mut calls) = (Archived::default(), 0, Vec::new());
        for value in [b"a", b"b", b"c"] {
            commit_write(&engine, space, b"key", value).await?;
            let through = engine.close_moment(true).await?.at;
            calls.push(archived.extend(&engine, space, after, through).await?);
            assert_eq!(archived.rows_at(through)[&b"key"[..]], value[..]);
            after = through;
        }
        assert_eq!(calls, [2, 1, 1]);
        Ok(())
    })
}

#[test]
fn changes_that_have_been_collected_are_an_error() -> Outcome {
    let mut stage = Stage::with(|options| options.retention = Duration::from_secs(1))?;
    stage.call(0, async |engine, [space, ..]| {
        let after = engine.close_moment(false).await?.at;
        commit_write(&engine, space, b"key", b"a").await?;
        sleep_ms(5000).await;
        let through = engine.close_moment(false).await?.at;
        assert_eq!(
            Archived::default().extend(&engine, space, after, through).await,
            Err(Error::SnapshotTooOld)
        );
        Ok(())
    })
}
