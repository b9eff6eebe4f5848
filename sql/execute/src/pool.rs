//! The threads on which scans' programs run: one for each core.
//!
//! Jobs are taken in order. Each is short, and a session waits for its own, which bounds the queue.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use parking_lot::{Condvar, Mutex};

pub const SCAN_THREAD_NAME: &str = "scans";

type Job = Box<dyn FnOnce() + Send>;

static QUEUE: Mutex<VecDeque<Job>> = Mutex::new(VecDeque::new());
static QUEUED: Condvar = Condvar::new();
/// How many could be started.
static THREADS: OnceLock<usize> = OnceLock::new();

/// Each thread first calls `prepare`. Without this call, the first long scan starts them.
pub fn start_scan_threads(prepare: fn()) -> usize {
    *THREADS.get_or_init(|| {
        let start = |_| {
            std::thread::Builder::new().name(SCAN_THREAD_NAME.to_owned()).spawn(move || {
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
    QUEUE.lock().push_back(job);
    QUEUED.notify_one();
}

fn work() {
    loop {
        let mut queue = QUEUE.lock();
        QUEUED.wait_while(&mut queue, |queue| queue.is_empty());
        let job = queue.pop_front();
        drop(queue);
        // A job that panics never answers, which fails its statement and nothing else.
        _ = job.map(|job| catch_unwind(AssertUnwindSafe(job)));
    }
}
