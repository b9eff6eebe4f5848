//! The bytes of the log, of small files and of the rows file's entries.

use quorate_golden::Golden;

use super::*;
use crate::store::base::{Dropped, Remains, Summary};
use crate::{Log, LogOptions, SmallFile};

#[test]
fn golden_bytes() {
    quorate_golden::check("storage", |golden| {
        golden.postcard::<Summary>("summary");
        golden.postcard::<Remains>("remains");
        golden.postcard::<Dropped>("dropped space");
        files(golden);
        snapshot(golden);
    });
}

fn small_file(golden: &mut Golden) {
    let (disk, promise) = (SimulatedDisk::new(0), SmallFile { name: "promise", version: 1 });
    let unpadded = golden.recorded("file promise", || crate::envelope::seal(1, &300_u64).repeat(2));
    disk.create("promise").unwrap().write_at(0, &unpadded).unwrap();
    assert_eq!(promise.read(&disk), Ok(Some(300_u64)));

    promise.write(&disk, &300_u64).unwrap();
    let contents = disk.open("promise").unwrap().unwrap().read_all().unwrap();
    let used = &contents[..unpadded.len() / 2];
    golden.same("file promise, before each half's padding", used);
    assert!(contents == [used, &vec![0; 4096 - used.len()]].concat().repeat(2));
}

fn files(golden: &mut Golden) {
    let disk = SimulatedDisk::new(0);
    small_file(golden);
    let log = Log::open(Arc::new(disk.clone()), LogOptions::default()).unwrap();
    for (view, payload) in [(1, ""), (1, "first"), (2, "second")] {
        log.append(view, payload.into());
        log.sync().unwrap();
    }
    for name in disk.list().unwrap() {
        let contents = disk.open(&name).unwrap().unwrap().read_all().unwrap();
        let used = contents.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
        golden.same(&format!("file {name}"), &contents[..used]);
    }
}

/// Where rows fall in blocks may change, so the recorded entries are read, not compared.
fn snapshot(golden: &mut Golden) {
    const DROPPED: SpaceId = SpaceId(2);
    let chunk = golden.recorded("snapshot chunk", || {
        let store = open(&SimulatedDisk::new(0)).unwrap();
        for index in 1..=2 {
            fill(&store, index, 3);
            store.apply(position(index), |changes| changes.put(DROPPED, b"gone", index, Some(b"row")));
            flush(&store).unwrap();
        }
        store.apply(position(3), |changes| {
            changes.put(SPACE, &0_u32.to_be_bytes(), 3, None);
            changes.stage(BatchId(7), SPACE, b"staged", Some(&[7]));
            changes.stage(BatchId(8), SPACE, b"swept", Some(&[8]));
            changes.resolve(BatchId(8), Outcome::Committed(4));
            changes.drop_space(DROPPED, 3);
            changes.set_state(b"key", Some(b"state"));
        });
        flush(&store).unwrap();
        store.export().chunk(&[], usize::MAX).unwrap().data.into()
    });
    let store = open(&SimulatedDisk::new(0)).unwrap();
    let mut import = Import::begin(&store).unwrap();
    import.write(&chunk).unwrap();
    assert_eq!(import.finish(&store), Ok(position(3)));
    for (at, expected) in [(1, &[1, 1, 1][..]), (2, &[2, 2, 2]), (3, &[2, 2]), (4, &[2, 2, 8])] {
        assert_eq!(values(&store, Read::at(at)).unwrap(), expected);
    }
    assert_eq!(values(&store, Read { at: 3, own_batches: &[BatchId(7)] }).unwrap(), [2, 2, 7]);
    assert_eq!(store.get(DROPPED, b"gone", Read::at(2)).unwrap().value.as_deref(), Some(&b"row"[..]));
    assert_eq!(store.state(b"key").as_deref(), Some(&b"state"[..]));
}
