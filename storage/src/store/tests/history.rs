//! What a long retention window may cost: in space, in steps, and in the speed of the present.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::{SPACE, flush, open, position, stored_entries};
use crate::store::file::PAGE_BYTES;
use crate::store::keys::Section;
use crate::store::reader::Reader;
use crate::{BatchId, Changes, Disk, Outcome, Read, Scan, SimulatedDisk, SpaceId, Store, StoreOptions};

fn record(store: &Store, change: impl FnOnce(&mut Changes<'_>)) {
    store.apply(position(store.applied().index + 1), change);
}

fn settle(store: &Store) {
    flush(store).unwrap();
    while store.collect().unwrap() {}
}

/// The keys that a scan returns within its first `max_keys` examined.
fn keys(store: &Store, space: SpaceId, read: Read<'_>, max_keys: usize) -> Vec<u64> {
    let mut keys = Vec::new();
    let visit = |key: &[u8], _: crate::Found<&[u8]>| {
        keys.push(u64::from_be_bytes(key.try_into().unwrap()));
        ControlFlow::Continue(())
    };
    store.scan(space, Scan { max_keys, ..Scan::ALL }, read, visit).unwrap();
    keys
}

/// A row like a teller's: a balance among bytes that never change.
fn balance(at: u64) -> Vec<u8> {
    [&at.wrapping_mul(7919).to_le_bytes()[..4], &[b' '; 84]].concat()
}

#[test]
fn a_hot_row_is_stored_compactly_and_read_far_back_in_few_steps() {
    const VERSIONS: u64 = 60_000;
    let store = open(&SimulatedDisk::new(0)).unwrap();
    for first in (1..=VERSIONS).step_by(600) {
        record(&store, |changes| {
            (first..first + 600).for_each(|at| changes.put(SPACE, b"hot", at, Some(&balance(at))))
        });
        flush(&store).unwrap();
    }
    assert!(stored_entries(&store, Section::History) * PAGE_BYTES < 25 * VERSIONS as usize);
    let current = store.current();
    for at in (1..=VERSIONS).step_by(211) {
        let reader = Reader::new(&current, Read::at(at)).unwrap();
        assert_eq!(reader.get(SPACE, b"hot").unwrap().value.unwrap(), balance(at));
        assert!(reader.history.borrow().visited <= 13, "at {at}");
    }
}

#[test]
fn the_head_of_a_queue_is_the_first_key_examined() {
    let store = open(&SimulatedDisk::new(0)).unwrap();
    for round in 0..20_u64 {
        let (added, taken) = (round * 500..round * 500 + 500, round.saturating_sub(1) * 500..round * 500);
        record(&store, |changes| {
            added.for_each(|job| changes.put(SPACE, &job.to_be_bytes(), round + 1, Some(b"job")));
            if round % 2 == 0 {
                taken.for_each(|job| changes.put(SPACE, &job.to_be_bytes(), round + 1, None));
            } else {
                taken.for_each(|job| changes.stage(BatchId(round), SPACE, &job.to_be_bytes(), None));
            }
        });
        flush(&store).unwrap();
        record(&store, |changes| changes.resolve(BatchId(round), Outcome::Committed(round + 1)));
        settle(&store);
        assert_eq!(keys(&store, SPACE, Read::at(round + 1), 1), [round * 500]);
    }
    assert_eq!(store.estimate(SPACE).rows, 500);
    for round in 0..20 {
        let expected: Vec<_> = (round * 500..round * 500 + 500).collect();
        assert_eq!(keys(&store, SPACE, Read::at(round + 1), usize::MAX), expected);
    }
}

#[test]
fn dropped_spaces_stay_readable_outside_the_summary() {
    let store = open(&SimulatedDisk::new(0)).unwrap();
    for number in 1..=300_u64 {
        record(&store, |changes| {
            changes.drop_space(SpaceId(number - 1), number);
            changes.put(SpaceId(number), &number.to_be_bytes(), number, Some(b"row"));
        });
        if number % 100 == 0 {
            settle(&store);
        }
    }
    let summary = store.layers().base.summary.clone();
    assert_eq!((summary.sizes.len(), summary.ledger.dropped.len()), (1, 0));
    for number in 1..300 {
        assert_eq!(keys(&store, SpaceId(number), Read::at(number), 10), [number]);
        assert_eq!(keys(&store, SpaceId(number), Read::at(number + 1), 10), [0; 0]);
        assert_eq!(store.estimate(SpaceId(number)).rows, 1);
    }
}

/// The file was written by the release with format 1, from these records: keys 0 to 99 set to `[1; 20]` at 1
/// and to `[2; 20]` at 2, key 0 of space 2 at 2, and at 3 the odd keys deleted and space 2 dropped.
#[test]
fn a_file_of_format_1_is_read_extended_and_collected() {
    let disk = SimulatedDisk::new(0);
    let file = lz4_flex::block::decompress_size_prepended(include_bytes!("rows-format-1.lz4")).unwrap();
    disk.create("rows").unwrap().write_at(0, &file).unwrap();
    let store = Store::open(Arc::new(disk), StoreOptions::default()).unwrap();
    for at in 4..=20 {
        record(&store, |changes| {
            (0..10_u64).for_each(|key| changes.put(SPACE, &key.to_be_bytes(), at, None))
        });
    }
    for _ in 0..2 {
        assert_eq!(store.get(SPACE, &3_u64.to_be_bytes(), Read::at(1)).unwrap().value.unwrap(), [1; 20][..]);
        let counts = [1, 2, 3, 4].map(|at| keys(&store, SPACE, Read::at(at), usize::MAX).len());
        assert_eq!(counts, [100, 100, 50, 45]);
        assert_eq!([2, 3].map(|at| keys(&store, SpaceId(2), Read::at(at), 10).len()), [1, 0]);
        settle(&store);
    }
    record(&store, |changes| changes.set_horizon(20));
    settle(&store);
    assert_eq!(keys(&store, SPACE, Read::NEWEST, 45).len(), 45);
    let garbage = [Section::History, Section::DeletionChores, Section::Tombstones, Section::Dropped];
    assert_eq!(garbage.map(|section| stored_entries(&store, section)), [0; 4]);
}
