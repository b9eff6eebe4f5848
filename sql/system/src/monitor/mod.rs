//! What a node records about its work, for `pg_stat_statements`, the metrics and the console.
//!
//! All of it is in memory, bounded, and readable without a quorum. Sessions write only to their
//! thread's *stripe* of each figure, so that recording never makes two threads share a cache line.

mod fingerprint;
mod history;
mod latency;
mod statements;
mod usage;
mod views;

use std::cell::OnceCell;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use quorate_context::SqlNode;
use quorate_replication::Journal;

pub use history::{HISTORY_SECONDS, History, Period, Pulse, Share, Work};
pub use latency::{BOUNDS_MICROS, Histogram, Latencies};
pub use statements::{Entry, Key, StatementRow, Statements, Tally, all_statements};
pub use usage::{Reset, Usage};
pub use views::declare;
pub(crate) use views::{POSTGRES_VIEWS, QUORATE_VIEWS};

pub struct Monitor {
    pub statements: Statements,
    pub latencies: Latencies,
    pub history: History,
    usage: Usage,
    pub journal: Arc<Journal>,
}

impl Monitor {
    /// Starts monitoring the node. Call it on the cluster's runtime.
    pub fn start(node: &Arc<SqlNode>) {
        node.parts.get_or_init(|| Self {
            statements: Statements::default(),
            latencies: Latencies::default(),
            history: History::default(),
            usage: Usage::default(),
            journal: Journal::start(&node.cluster),
        });
        node.cluster.runtime().spawn(history::keep_history(node.clone()));
    }

    #[inline]
    pub fn of(node: &SqlNode) -> &Self {
        node.parts.find().expect("the monitor starts with its node")
    }
}

static STRIPES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get));

/// Which part of a [`Striped`] figure a thread writes to.
#[derive(Clone, Copy)]
pub struct Stripe(usize);

impl Stripe {
    pub fn of_this_thread() -> Self {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        STRIPE.with(|stripe| *stripe.get_or_init(|| Stripe(THREADS.fetch_add(1, Relaxed) % *STRIPES)))
    }

    /// Threads without sessions share the first stripe, so that those with sessions still get one each.
    #[inline]
    fn if_assigned() -> Self {
        STRIPE.with(|stripe| stripe.get().copied().unwrap_or(Stripe(0)))
    }
}

thread_local!(static STRIPE: OnceCell<Stripe> = const { OnceCell::new() });

#[derive(Default)]
#[repr(align(64))]
struct CacheAligned<T>(T);

/// A figure with a part for each core.
struct Striped<T>(Box<[CacheAligned<T>]>);

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self((0..*STRIPES).map(|_| CacheAligned::default()).collect())
    }
}

impl<T> Striped<T> {
    #[inline]
    fn part(&self, stripe: Stripe) -> &T {
        &self.0[stripe.0].0
    }

    fn parts(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|part| &part.0)
    }
}
