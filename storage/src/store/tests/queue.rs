//! The work of finding the head of a queue.

use std::ops::ControlFlow;

use super::{SPACE, fill, flush, open, position};
use crate::{Read, Scan, SimulatedDisk, Store};

const JOBS: u32 = 6000;

/// The first job, if the scan reaches it within so many keys.
fn head(store: &Store, at: u64, reverse: bool, max_keys: usize) -> Option<u32> {
    let mut head = None;
    let end = store.scan(SPACE, Scan { reverse, max_keys, ..Scan::ALL }, Read::at(at), |key, _| {
        head = Some(u32::from_be_bytes(key.try_into().unwrap()));
        ControlFlow::Break(())
    });
    end.map(|_| head).unwrap()
}

#[test]
fn the_head_is_near_however_many_jobs_were_deleted() {
    for (is_flushed, reverse) in [(false, false), (true, false), (true, true)] {
        let store = open(&SimulatedDisk::new(1)).unwrap();
        fill(&store, 1, JOBS);
        if is_flushed {
            flush(&store).unwrap();
        }
        let job = |taken: u32| if reverse { JOBS - 1 - taken } else { taken };
        for taken in 0..JOBS - 1 {
            let now = u64::from(taken) + 1;
            assert_eq!(head(&store, now, reverse, 64), Some(job(taken)));
            // A snapshot that is a little behind steps over only a few more.
            if taken > 100 && taken.is_multiple_of(50) {
                assert_eq!(head(&store, now - 100, reverse, 256), Some(job(taken - 100)));
            }
            let key = job(taken).to_be_bytes();
            store.apply(position(now + 1), |changes| changes.put(SPACE, &key, now + 1, None));
        }
        assert_eq!(head(&store, 1, reverse, 1), Some(job(0)));

        // Leaping over deletions depends on their records as much as reading them does.
        let now = u64::from(JOBS);
        let early = job(100).to_be_bytes();
        let end = store.scan(SPACE, Scan::ALL, Read::at(now), |_, _| ControlFlow::Continue(())).unwrap();
        assert_eq!(end.log_index, now);
        store.apply(position(now + 1), |changes| changes.put(SPACE, &early, now + 1, Some(b"again")));
        assert_eq!(head(&store, now + 1, reverse, 64), Some(job(100)));
    }
}
