//! How far the cluster's backups and replication slots have come, for the metrics and the console.
//!
//! Reading them takes quorums, which those pages must do without. So a failed reading leaves the last one.

use std::time::Duration;

use quorate_context::SqlNode;
use quorate_latch::Mutex;
use quorate_replication::{ClusterVersion, TablespaceId};
use quorate_system::last_backup;
use quorate_txn::stream::slots::{self, SlotState};
use quorate_values::datetime::Timestamp;
use tokio::time::{Instant, timeout};

/// Anyone may ask for the metrics, so this also bounds the work that they can cause.
const LIFETIME: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Readers {
    pub last_backup: Option<Timestamp>,
    pub slots: Vec<Slot>,
}

#[derive(Clone)]
pub struct Slot {
    pub name: String,
    pub is_active: bool,
    pub is_lost: bool,
    /// From the last commit that its reader has confirmed to the newest, if that is known.
    pub lag: Option<Duration>,
}

#[derive(Default)]
struct Cache(Mutex<(Readers, Option<Instant>)>);

pub async fn read(node: &SqlNode) -> Readers {
    let cache = &node.parts.get::<Cache>().0;
    {
        let (known, asked_at) = &mut *cache.lock();
        if asked_at.is_some_and(|at| at.elapsed() < LIFETIME)
            || node.cluster.version() < ClusterVersion::V2
            || !node.cluster.is_available(TablespaceId::GLOBAL)
        {
            return known.clone();
        }
        *asked_at = Some(Instant::now());
    }
    let (backup, slots) = tokio::join!(timeout(TIMEOUT, last_backup::read(&node.engine)), read_slots(node));
    let known = &mut cache.lock().0;
    if let Ok(Ok(backup)) = backup {
        known.last_backup = backup;
    }
    if let Some(slots) = slots {
        known.slots = slots;
    }
    known.clone()
}

async fn read_slots(node: &SqlNode) -> Option<Vec<Slot>> {
    let slots = timeout(TIMEOUT, slots::list(&node.engine)).await.ok()?.ok()?;
    if slots.is_empty() {
        return Some(Vec::new());
    }
    let end = timeout(TIMEOUT, node.engine.stream_position()).await.ok().and_then(Result::ok);
    let describe = |slot: slots::Slot| Slot {
        is_active: slot.process().is_some(),
        is_lost: slot.state == SlotState::Invalidated,
        lag: end
            .filter(|_| slot.state == SlotState::Ready)
            .map(|end| Duration::from_micros(end.floor().saturating_sub(slot.confirmed.floor()))),
        name: slot.name,
    };
    Some(slots.into_iter().map(describe).collect())
}
