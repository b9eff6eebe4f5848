//! Scenarios for the store. `seeded` compares it with a model.

mod disorder;
mod golden;
mod history;
mod model;
mod queue;
mod seeded;

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use super::keys::Section;
use crate::{
    BatchId, Disk, Error, Export, FileDisk, Import, Outcome, Position, Read, Result, Scan, SimulatedDisk,
    SpaceId, Store, StoreOptions,
};

const SPACE: SpaceId = SpaceId(1);

/// Opens a store with a cache so small that most reads go to the disk.
fn open(disk: &SimulatedDisk) -> Result<Store> {
    Store::open(Arc::new(disk.clone()), StoreOptions { cache_bytes: 64 << 10 })
}

fn position(index: u64) -> Position {
    Position { view: 1, index }
}

/// Applies record `index`, which sets each of the first `rows` keys to a value naming it.
fn fill(store: &Store, index: u64, rows: u32) {
    store.apply(position(index), |changes| {
        (0..rows).for_each(|key| changes.put(SPACE, &key.to_be_bytes(), index, Some(&[index as u8; 100])));
    });
}

fn flush(store: &Store) -> Result<()> {
    store.freeze();
    store.flush()
}

/// The first byte of each value.
fn values(store: &Store, read: Read<'_>) -> Result<Vec<u8>> {
    let mut values = Vec::new();
    store.scan(SPACE, Scan::ALL, read, |_, found| {
        let value = found.value.unwrap();
        assert!(value.iter().all(|&byte| byte == value[0]));
        values.push(value[0]);
        ControlFlow::Continue(())
    })?;
    Ok(values)
}

fn copy(export: &Export, target: &Store, chunk_bytes: usize) -> Result<Position> {
    let (mut import, mut next) = (Import::begin(target)?, Some(Bytes::new()));
    while let Some(cursor) = next {
        let chunk = export.chunk(&cursor, chunk_bytes)?;
        import.write(&chunk.data)?;
        next = chunk.next;
    }
    import.finish(target)
}

fn stored_entries(store: &Store, section: Section) -> usize {
    let layers = store.layers();
    let mut cursor = layers.base.entries().unwrap().cursor(Bound::Included(&section.prefix())).unwrap();
    std::iter::from_fn(|| cursor.next().unwrap())
        .take_while(|(key, _)| key.value()[0] == section as u8)
        .count()
}

#[test]
fn reports_the_record_a_version_depends_on_until_it_is_flushed() {
    let store = open(&SimulatedDisk::new(0)).unwrap();
    let log_index = |key: &[u8]| store.get(SPACE, key, Read::NEWEST).unwrap().log_index;
    store.apply(position(1), |changes| changes.stage(BatchId(1), SPACE, b"staged", Some(b"x")));
    flush(&store).unwrap();
    store.apply(position(2), |changes| changes.resolve(BatchId(1), Outcome::Committed(5)));
    store.apply(position(3), |changes| changes.put(SPACE, b"deleted", 6, None));
    assert_eq!((log_index(b"staged"), log_index(b"deleted")), (2, 3));
    assert_eq!(
        store.scan(SPACE, Scan::ALL, Read::NEWEST, |_, _| ControlFlow::Continue(())).unwrap().log_index,
        3
    );
    flush(&store).unwrap();
    assert_eq!((log_index(b"staged"), log_index(b"deleted")), (0, 0));
}

#[test]
fn readers_see_whole_records_while_flushes_run() {
    let folder = tempfile::tempdir().unwrap();
    let store =
        Store::open(Arc::new(FileDisk::new(folder.path()).unwrap()), StoreOptions::default()).unwrap();
    let done = AtomicBool::new(false);
    fill(&store, 1, 300);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for index in 2..100 {
                fill(&store, index, 300);
                if index % 7 == 0 {
                    flush(&store).unwrap();
                }
            }
        });
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                flush(&store).unwrap();
            }
        });
        let reader = scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let applied = store.applied().index as u8;
                let seen = values(&store, Read::NEWEST).unwrap();
                assert!(seen[0] >= applied && seen == [seen[0]; 300]);
                assert_eq!(values(&store, Read::at(applied.into())).unwrap(), [applied; 300]);
            }
        });
        let written = writer.join();
        done.store(true, Ordering::Relaxed);
        written.and(reader.join()).unwrap();
    });
}

#[test]
fn a_hot_row_keeps_its_history_out_of_its_block() {
    let store = open(&SimulatedDisk::new(0)).unwrap();
    (1..=250).for_each(|index| fill(&store, index, 1));
    flush(&store).unwrap();
    assert!(store.estimate(SPACE).bytes < 130 && stored_entries(&store, Section::History) > 0);
    (1..=250).for_each(|at| assert_eq!(values(&store, Read::at(at)).unwrap(), [at as u8]));
}

#[test]
fn committed_loads_are_swept_only_once_they_pile_up() {
    let store = open(&SimulatedDisk::new(0)).unwrap();
    for number in 1..=70 {
        store.apply(position(number), |changes| {
            changes.resolve(BatchId(number - 1), Outcome::Committed(number));
            changes.stage(BatchId(number), SpaceId(number), b"key", Some(b"value"));
        });
        flush(&store).unwrap();
        while store.collect().unwrap() {}
        assert_eq!(stored_entries(&store, Section::BatchChores) as u64, number.min(65));
    }
    (1..70).for_each(|number| {
        assert_eq!(store.get(SpaceId(number), b"key", Read::NEWEST).unwrap().timestamp, number + 1)
    });
}

#[test]
fn a_full_disk_loses_nothing_and_blocks_no_reader() {
    let disk = SimulatedDisk::new(0);
    let store = open(&disk).unwrap();
    fill(&store, 1, 10);
    flush(&store).unwrap();
    disk.set_full(true);
    fill(&store, 2, 2000);
    assert_eq!(
        (flush(&store), flush(&store), store.flushed()),
        (Err(Error::Full), Err(Error::Full), position(1))
    );
    assert_eq!(values(&store, Read::NEWEST).unwrap(), [2; 2000]);
    disk.set_full(false);
    store.flush().unwrap();
    disk.power_loss();
    assert_eq!(values(&open(&disk).unwrap(), Read::NEWEST).unwrap(), [2; 2000]);
}

#[test]
fn damage_is_never_a_wrong_row() {
    let mut reported = 0;
    for seed in 0..200 {
        let disk = SimulatedDisk::new(seed);
        let store = open(&disk).unwrap();
        for index in 1..=2 {
            fill(&store, index, 150);
            flush(&store).unwrap();
        }
        drop(store);
        if seed % 5 == 0 {
            let file = disk.open("rows").unwrap().unwrap();
            file.set_size(file.size().unwrap() * (seed / 5).pow(3) / 40_u64.pow(3)).unwrap();
        } else if seed % 5 == 1 {
            disk.spoil_page("rows").unwrap();
        } else {
            disk.flip_bit("rows").unwrap();
        }
        match open(&disk).and_then(|store| Ok([values(&store, Read::at(1))?, values(&store, Read::NEWEST)?]))
        {
            Ok(found) => assert_eq!(found, [[1; 150], [2; 150]], "seed {seed}"),
            Err(Error::Corrupt(_)) => reported += 1,
            Err(error) => panic!("seed {seed}: {error}"),
        }
    }
    assert!(reported > 40);
}

#[test]
fn refuses_a_newer_format() {
    let disk = SimulatedDisk::new(0);
    let mut header = [0; 4096];
    header[504] = 3;
    let checksum = crc32fast::hash(&header[..508]);
    header[508..512].copy_from_slice(&checksum.to_le_bytes());
    disk.create("rows").unwrap().write_at(0, &header).unwrap();
    assert!(matches!(open(&disk), Err(Error::NewerFormat { found: 3, supported: 2, .. })));
    Store::destroy(&disk).unwrap();
    assert_eq!(open(&disk).unwrap().flushed(), Position::default());
}

#[test]
fn an_export_outlasts_flushes_and_collection() {
    let (source, disk) = (open(&SimulatedDisk::new(0)).unwrap(), SimulatedDisk::new(1));
    let target = open(&disk).unwrap();
    (1..=2).for_each(|index| fill(&source, index, 500));
    flush(&source).unwrap();
    let export = source.export();
    for index in [3, 5, 7] {
        fill(&source, index, 500);
        source.apply(position(index + 1), |changes| changes.set_horizon(index));
        flush(&source).unwrap();
        source.collect().unwrap();
    }

    let first = export.chunk(&[], 1000).unwrap();
    let mut abandoned = Import::begin(&target).unwrap();
    abandoned.write(&first.data).unwrap();
    assert!(matches!(abandoned.write(&first.data), Err(Error::Corrupt(_))));
    assert!(matches!(abandoned.finish(&target), Err(Error::Corrupt(_))));

    assert_eq!(copy(&export, &target, 10_000), Ok(position(2)));
    assert_eq!(disk.list().unwrap(), ["rows"]);
    disk.power_loss();
    assert_eq!(values(&open(&disk).unwrap(), Read::at(1)).unwrap(), [1; 500]);
}

#[test]
fn a_value_may_span_checksum_groups() {
    let disk = SimulatedDisk::new(0);
    let (store, value) = (open(&disk).unwrap(), vec![7; 5 << 20]);
    store.apply(position(1), |changes| changes.put(SPACE, b"large", 1, Some(&value)));
    assert!(store.memory_bytes() >= value.len());
    flush(&store).unwrap();
    disk.power_loss();
    assert!(open(&disk).unwrap().get(SPACE, b"large", Read::NEWEST).unwrap().value.unwrap() == value);
}

#[test]
fn lists_the_versions_of_a_period_wherever_they_lie() {
    let store = open(&SimulatedDisk::new(0)).unwrap();
    (1..=200).for_each(|index| fill(&store, index, 1));
    store.apply(position(201), |changes| changes.stage(BatchId(1), SPACE, &[0; 4], None));
    flush(&store).unwrap();
    store.apply(position(202), |changes| {
        changes.resolve(BatchId(1), Outcome::Committed(202));
        changes.stage(BatchId(2), SPACE, &[0; 4], Some(b"undecided"));
    });
    store.apply(position(203), |changes| changes.resolve(BatchId(2), Outcome::Aborted));
    flush(&store).unwrap();
    fill(&store, 204, 1);
    store.apply(position(205), |changes| changes.drop_space(SPACE, 205));
    let versions = |period| {
        let mut found = Vec::new();
        let note = |_: &[u8], at, value: Option<&[u8]>| {
            found.push((at, value.map(|value| value[0])));
            ControlFlow::Continue(())
        };
        store.versions(SPACE, Scan::ALL, period, note).unwrap();
        found
    };
    for _ in 0..2 {
        assert_eq!(versions((199, 300)), [(204, Some(204)), (202, None), (200, Some(200))]);
        assert_eq!(versions((1, 3)), [(3, Some(3)), (2, Some(2))]);
        assert_eq!((versions((0, 300)).len(), versions((205, 300)).len()), (202, 0));
        assert_eq!(store.spaces().unwrap(), [SPACE]);
        flush(&store).unwrap();
    }
}
