//! The threads on which scans' programs run: one for each core.
//!
//! Jobs are taken in order. Each is short, and a session waits for its own, which bounds the queue.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, OnceLock};

const THREAD_NAME: &str = "scans";
const UNPOISONED: &str = "no job runs under the queue's lock";

type Job = Box<dyn FnOnce() + Send>;

static QUEUE: Mutex<VecDeque<Job>> = Mutex::new(VecDeque::new());
static QUEUED: Condvar = Condvar::new();
/// How many could be started.
static THREADS: OnceLock<usize> = OnceLock::new();

/// Each thread first calls `prepare`. Without this call, the first long scan starts them.
pub fn start_scan_threads(prepare: fn()) -> usize {
    *THREADS.get_or_init(|| {
        let start = |_| {
            std::thread::Builder::new().name(THREAD_NAME.to_owned()).spawn(move || {
                prepare();
                work();
            })
        };
        (0..std::thread::available_parallelism().map_or(1, NonZeroUsize::get)).flat_map(start).count()
    })
}

fn threads() -> usize {
    start_scan_threads(|| ())
}

pub fn cores() -> usize {
    threads().max(1)
}

pub fn compute(job: Job) {
    if threads() == 0 {
        return job();
    }
    QUEUE.lock().expect(UNPOISONED).push_back(job);
    QUEUED.notify_one();
}

fn work() {
    loop {
        let queue = QUEUE.lock().expect(UNPOISONED);
        let mut queue = QUEUED.wait_while(queue, |queue| queue.is_empty()).expect(UNPOISONED);
        let job = queue.pop_front();
        drop(queue);
        // A job that panics never answers, which fails its statement and nothing else.
        _ = job.map(|job| catch_unwind(AssertUnwindSafe(|| quorate_latch::private(job))));
    }
}
