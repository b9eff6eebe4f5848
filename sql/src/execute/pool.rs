//! The threads on which scans' programs run: one for each core.
//!
//! Jobs are taken in order. Each is short, and a session waits for its own, which bounds the queue.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;

use parking_lot::{Condvar, Mutex};

pub const SCAN_THREAD_NAME: &str = "scans";

type Job = Box<dyn FnOnce() + Send>;

static QUEUE: Mutex<VecDeque<Job>> = Mutex::new(VecDeque::new());
static QUEUED: Condvar = Condvar::new();
/// How many could be started.
static THREADS: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    (0..cores)
        .filter_map(|_| std::thread::Builder::new().name(SCAN_THREAD_NAME.to_owned()).spawn(work).ok())
        .count()
});

/// Otherwise the first long scan starts them, and they may run only on the cores that its thread may.
pub fn start_scan_threads() {
    LazyLock::force(&THREADS);
}

pub(crate) fn cores() -> usize {
    (*THREADS).max(1)
}

pub(crate) fn compute(job: Job) {
    if *THREADS == 0 {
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
