//! Keeps the node's appliers in step with the catalog.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use quorate_catalog::{Oid, Subscription};
use quorate_context::subscriptions::Worker;
use quorate_context::{Signal, SqlNode};
use quorate_latch::Mutex;
use quorate_txn::TablespaceId;
use quorate_values::Result;
use tokio::time::{Instant, sleep, timeout};

use crate::{Job, applier, local};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const CATALOG_TIMEOUT: Duration = Duration::from_secs(5);
/// The least time between the starts of two appliers for a subscription that has not changed.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// For each subscription that this node applies, the publisher's time up to which it is current.
#[derive(Default)]
struct SourceTimes(Mutex<BTreeMap<Oid, i64>>);

pub(crate) fn note_source_time(node: &SqlNode, subscription: Oid, time: i64) {
    node.parts.get::<SourceTimes>().0.lock().insert(subscription, time);
}

/// The database and name of each subscription that this node applies, and how many seconds it is behind.
pub fn lags(node: &SqlNode) -> Vec<(String, String, f64)> {
    let (times, catalog) =
        (node.parts.get::<SourceTimes>().0.lock().clone(), node.schema.last_known().catalog);
    let lag = |(id, time): (Oid, i64)| {
        let seconds = node.now().0.saturating_sub(time).max(0) as f64 / 1e6;
        Some((catalog.container(id)?.name().to_owned(), catalog.subscription(id)?.name.clone(), seconds))
    };
    times.into_iter().filter_map(lag).collect()
}

struct Running {
    subscription: Subscription,
    thread: JoinHandle<Result<()>>,
    started: Instant,
}

pub(crate) async fn run(node: Arc<SqlNode>) {
    let mut running = BTreeMap::<Oid, Running>::new();
    loop {
        sleep(POLL_INTERVAL).await;
        let Some(jobs) = jobs(&node).await else { continue };
        node.parts.get::<SourceTimes>().0.lock().retain(|id, _| jobs.contains_key(id));
        running.retain(|id, applier| {
            let is_wanted = jobs.get(id).is_some_and(|job| job.subscription == applier.subscription);
            if !is_wanted {
                stop(&node, *id);
            }
            !applier.thread.is_finished() || (is_wanted && applier.started.elapsed() < RETRY_INTERVAL)
        });
        for (id, job) in jobs {
            if !job.subscription.enabled || running.contains_key(&id) {
                continue;
            }
            let subscription = job.subscription.clone();
            match local::spawn(move || applier::run(&job)) {
                Ok(thread) => {
                    _ = running.insert(id, Running { subscription, thread, started: Instant::now() })
                }
                Err(error) => tracing::warn!(subscription = %subscription.name, "{error}"),
            }
        }
    }
}

/// The subscriptions that fall to this node, or `None` if it cannot tell.
async fn jobs(node: &Arc<SqlNode>) -> Option<BTreeMap<Oid, Job>> {
    let tablespaces = node.cluster.status().tablespaces;
    let own: Vec<_> =
        tablespaces.iter().filter(|it| it.lock_site == node.cluster.name()).map(|it| it.id).collect();
    let mut jobs = BTreeMap::new();
    if !own.is_empty() && !node.is_stopping() {
        let catalog = timeout(CATALOG_TIMEOUT, node.schema.fetch()).await.ok()?.ok()?.catalog;
        for database in
            catalog.databases().filter(|database| own.contains(&TablespaceId(database.tablespace)))
        {
            for subscription in database.subscriptions.iter().cloned() {
                jobs.insert(subscription.id, Job { node: node.clone(), database: database.id, subscription });
            }
        }
    }
    Some(jobs)
}

fn stop(node: &SqlNode, subscription: Oid) {
    for backend in node.backends() {
        let worker = Worker::of(&backend.activity.lock());
        if worker.is_some_and(|worker| worker.subscription == subscription) {
            backend.signal(Signal::Terminate);
        }
    }
}
