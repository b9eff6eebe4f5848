//! Random statements, cursors, savepoints and spills, compared with copies of an ordered map.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use fastrand::Rng;
use quorate_txn::{Hooks, KeyRange, NodeId, Page, ProcessId, Program, Pushdown, Savepoint, Scan};

use super::*;

type Rows = BTreeMap<(Space, u8), u8>;

const KEYS: u8 = 12;

/// Hooks whose scan program keeps the rows whose value is even.
struct KeepEven;

impl Hooks for KeepEven {
    fn program(&self, _: &Bytes, _: Arc<AtomicBool>) -> Result<Arc<dyn Program>, Bytes> {
        Ok(Arc::new(KeepEven))
    }

    fn compute(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::spawn(async move { job() });
    }

    fn cores(&self) -> usize {
        2
    }

    fn answer(&self, _: NodeId, question: Bytes) -> Bytes {
        question
    }

    fn statement_text(&self, _: ProcessId) -> String {
        String::new()
    }

    fn session_locks_lost(&self, _: ProcessId) {}
}

impl Program for KeepEven {
    fn start(&self) -> Box<dyn Pushdown + '_> {
        Box::new(KeepEven)
    }

    fn is_divisible(&self) -> bool {
        true
    }

    fn is_brief(&self) -> bool {
        true
    }
}

impl Pushdown for KeepEven {
    fn row(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<(), Bytes> {
        if value[0].is_multiple_of(2) {
            out.push(key, value);
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Page) -> Result<(), Bytes> {
        Ok(())
    }
}

async fn compare(statement: &Statement, space: Space, rows: &Rows, random: &mut Rng) -> Result<()> {
    let (low, high, reverse, filter) =
        (random.u8(..KEYS / 2), random.u8(KEYS / 2..KEYS), random.bool(), random.bool());
    let range = KeyRange::new(Bound::Included(&[low]), Bound::Included(&[high]));
    let mut scan = Scan::new(space, range).reverse(reverse).expecting(random.usize(1..4));
    if filter {
        scan = scan.pushdown(Bytes::new());
    }
    let mut found = Vec::new();
    while let Some(page) = statement.next_page(&mut scan).await? {
        found.extend(page.iter().map(|(key, value)| (key[0], value[0])));
    }
    if reverse {
        found.reverse();
    }
    let expected = rows.range((space, low)..=(space, high)).map(|((_, key), value)| (*key, *value));
    assert_eq!(found, expected.filter(|(_, value)| !filter || value.is_multiple_of(2)).collect::<Vec<_>>());
    let found = statement.get_many(space, &[[low], [high]]).await?;
    let values: Vec<_> = found.iter().map(|row| row.as_ref().map(|row| &row[0])).collect();
    assert_eq!(values, [rows.get(&(space, low)), rows.get(&(space, high))]);
    Ok(())
}

async fn change(statement: &Statement, space: Space, rows: &mut Rows, random: &mut Rng) -> Result<()> {
    let mut written = Vec::new();
    for _ in 0..random.u8(1..6) {
        let (key, value) = (random.u8(..KEYS), random.u8(..));
        if random.bool() {
            let request = LockRequest { only_existing: random.bool(), ..LockRequest::CLAIM };
            let locked = statement.lock(space, &[key], request).await?;
            assert_eq!(locked.row.as_ref().map(|row| &row[0]), rows.get(&(space, key)));
            assert_eq!((locked.written_by_statement, locked.changed), (written.contains(&key), false));
        }
        if random.u8(..3) == 0 {
            statement.delete(space, &[key]);
            rows.remove(&(space, key));
        } else {
            statement.put(space, &[key], vec![value].into());
            rows.insert((space, key), value);
        }
        written.push(key);
        if random.u8(..6) == 0 {
            statement.spill().await?;
        }
    }
    Ok(())
}

enum Open {
    Cursor(Statement),
    Savepoint(Savepoint),
}

async fn transact(
    transaction: &Transaction,
    spaces: &[Space],
    rows: &mut Rows,
    random: &mut Rng,
) -> Result<()> {
    let mut open: Vec<(Open, Rows)> = Vec::new();
    for _ in 0..12 {
        let (space, index) = (spaces[random.usize(..spaces.len())], random.usize(..open.len().max(1)));
        match (random.u8(..9), open.get(index)) {
            (0, _) => open.push((Open::Savepoint(transaction.savepoint()), rows.clone())),
            (1, _) => open.push((Open::Cursor(statement(transaction, spaces)), rows.clone())),
            (2, Some(_)) => drop(open.remove(index)),
            (3 | 4, Some((Open::Cursor(cursor), then))) => compare(cursor, space, then, random).await?,
            (3 | 4, Some((Open::Savepoint(savepoint), then))) => {
                transaction.rollback_to(savepoint).await?;
                rows.clone_from(then);
                open.truncate(index + 1);
            }
            _ => {
                let (statement, before) = (statement(transaction, &[space]), rows.clone());
                change(&statement, space, rows, random).await?;
                compare(&statement, space, &before, random).await?;
                statement.finish().await?;
            }
        }
    }
    Ok(())
}

#[test]
fn a_transaction_sees_its_own_past_exactly() -> Outcome {
    let mut stage = Stage::with(|options| options.scan_part_keys = 2)?;
    (0..3)
        .filter_map(|node| stage.world.engine(node))
        .for_each(|engine| engine.set_hooks(Arc::new(KeepEven)));
    stage.call(0, async |engine, [local, remote, _]| {
        let (session, mut random, mut committed) = (engine.session(1), Rng::with_seed(7), Rows::new());
        for round in 0..90 {
            let levels = [Isolation::ReadCommitted, Isolation::RepeatableRead, Isolation::Serializable];
            let (transaction, mut rows) = (session.begin(levels[round % 3]), committed.clone());
            let spaces = [local, remote, transaction.create_space([local, remote][round % 2].tablespace)];
            transact(&transaction, &spaces, &mut rows, &mut random).await?;
            if random.u8(..4) == 0 {
                transaction.rollback().await;
            } else {
                transaction.commit().await?;
                committed = rows;
            }
            let reader = session.begin(Isolation::ReadCommitted);
            for space in spaces {
                compare(&statement(&reader, &spaces), space, &committed, &mut random).await?;
            }
        }
        Ok(())
    })
}

#[test]
fn an_oversized_key_fails_its_statement() -> Outcome {
    Stage::new()?.call(0, async |engine, [space, ..]| {
        let transaction = engine.session(1).begin(Isolation::ReadCommitted);
        let savepoint = transaction.savepoint();
        assert_eq!(write(&transaction, space, &[0; 1 << 16], b"").await.unwrap_err().code(), "54000");
        transaction.rollback_to(&savepoint).await?;
        transaction.commit().await
    })
}

#[test]
fn a_snapshot_in_use_outlives_the_retention_period() -> Outcome {
    let mut stage = Stage::with(|options| options.retention = Duration::from_secs(3))?;
    stage.call(0, async |engine, [_, space, _]| {
        commit_write(&engine, space, b"k", b"old").await?;
        let reader = engine.session(2).begin(Isolation::RepeatableRead);
        statement(&reader, &[]).finish().await?;
        for _ in 0..8 {
            commit_write(&engine, space, b"k", b"new").await?;
            sleep_ms(1000).await;
        }
        assert_eq!(statement(&reader, &[space]).get(space, b"k").await?.unwrap(), "old");
        Ok(())
    })
}
