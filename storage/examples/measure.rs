//! Times the store's and the log's hot paths on real files, in a temporary folder.

use std::hint::black_box;
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::time::Instant;

use quorate_storage::{
    BatchId, Changes, Disk, FileDisk, Log, LogOptions, Outcome, Position, Read, Result, Scan, SpaceId, Store,
    StoreOptions,
};

const ROWS: u64 = 1_000_000;
const OPERATIONS: u64 = 200_000;
const SPACE: SpaceId = SpaceId(1);
const VALUE: &[u8] = &[7; 100];

fn time<T>(what: &str, count: u64, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    let result = work()?;
    println!("{what:<40}{:>12} ns each", start.elapsed().as_nanos() / u128::from(count));
    Ok(result)
}

fn apply(store: &Store, change: impl FnOnce(&mut Changes<'_>)) {
    store.apply(Position { view: 1, index: store.applied().index + 1 }, change);
}

fn flush(store: &Store) -> Result<()> {
    store.freeze();
    store.flush()
}

fn random_keys(among: u64) -> impl Iterator<Item = [u8; 8]> {
    (0..OPERATIONS).map(move |_| fastrand::u64(..among).to_be_bytes())
}

fn time_reads(store: &Store, place: &str) -> Result<()> {
    let visit = |scan: Scan<'_>| {
        store.scan(SPACE, scan, Read::NEWEST, |key, found| {
            black_box((key, found));
            ControlFlow::Continue(())
        })
    };
    for among in [ROWS, ROWS / 200] {
        time(&format!("get among {among} rows, {place}"), OPERATIONS, || {
            random_keys(among).try_for_each(|key| store.get(SPACE, &key, Read::NEWEST).map(drop))
        })?;
    }
    time(&format!("ten-row scan, {place}"), OPERATIONS, || {
        random_keys(ROWS).try_for_each(|key| {
            visit(Scan { lower: Bound::Included(&key), max_keys: 10, ..Scan::ALL }).map(drop)
        })
    })?;
    time(&format!("scanned row, {place}"), ROWS, || visit(Scan::ALL).map(drop))
}

fn time_store(disk: Arc<dyn Disk>) -> Result<()> {
    let store = Store::open(disk.clone(), StoreOptions::default())?;
    time("staged row, in key order", ROWS, || {
        apply(&store, |changes| {
            (0..ROWS).for_each(|key| changes.stage(BatchId(1), SPACE, &key.to_be_bytes(), Some(VALUE)))
        });
        apply(&store, |changes| changes.resolve(BatchId(1), Outcome::Committed(1)));
        Ok(())
    })?;
    println!("{:<40}{:>12} bytes each", "row in memory", store.memory_bytes() as u64 / ROWS);
    time_reads(&store, "in memory")?;
    time("flushed row, in key order", ROWS, || flush(&store))?;
    time_reads(&store, "flushed")?;
    time("record updating a random row", OPERATIONS, || {
        random_keys(ROWS).for_each(|key| apply(&store, |changes| changes.put(SPACE, &key, 2, Some(VALUE))));
        Ok(())
    })?;
    time("flushed random update", OPERATIONS, || flush(&store))?;
    drop(store);
    time("open", 1, || Store::open(disk, StoreOptions::default()).map(drop))
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let disk: Arc<dyn Disk> = Arc::new(FileDisk::new(folder.path())?);
    time_store(disk.clone())?;
    let log = Log::open(disk, LogOptions::default())?;
    time("append and sync", 1000, || {
        (0..1000).try_for_each(|_| {
            log.append(1, VALUE.into());
            log.sync().map(drop)
        })
    })
}
