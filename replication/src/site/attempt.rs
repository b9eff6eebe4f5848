//! A view change, as carried out by the node that Raft has named for it.
//!
//! The node seals a recovery quorum and waits out the leases. If another copy has a higher log, that
//! copy gets the next view instead. An attempt that cannot finish is simply superseded.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quorate_storage::Result;
use tokio::time::{Instant, sleep, sleep_until};

use super::micros;
use super::seals::{Seal, Seals};
use super::term::LeaderTerm;
use crate::config::{Change, Config, NodeId, Tablespace, ViewId};
use crate::copy::{Event, LEASE, LocalCopy};
use crate::options::PlantedFault;
use crate::transport::message::{Call, Subject};

const RESEND_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) async fn attempt(copy: Arc<LocalCopy>, view: ViewId) -> Result<()> {
    let node = &copy.node;
    let mut configs = node.config.subscribe();
    let config = configs.borrow().clone();
    let Some(tablespace) = in_view(&config, &copy, view) else { return Ok(()) };
    let highest = tokio::select! {
        biased;
        _ = configs.wait_for(|config| in_view(config, &copy, view).is_none()) => return Ok(()),
        highest = seal(&copy, tablespace, view) => highest,
    };
    if highest != node.id {
        pass_on(&copy, view, highest).await;
    } else if let Some(leadership) = copy.ask(|reply| Event::Lead(view, reply)).await {
        let successor = LeaderTerm::new(leadership.clone()).run().await;
        leadership.end();
        if let Some(successor) = successor {
            pass_on(&copy, view, successor).await;
        }
    }
    Ok(())
}

/// The tablespace, if `view` is still its latest.
pub(super) fn in_view<'a>(config: &'a Config, copy: &LocalCopy, view: ViewId) -> Option<&'a Tablespace> {
    config.tablespaces.get(&copy.tablespace).filter(|tablespace| tablespace.latest_view().id == view)
}

/// Returns the copy with the highest log, once it is safe for that copy to lead.
async fn seal(copy: &LocalCopy, tablespace: &Tablespace, view: ViewId) -> NodeId {
    let (me, planted) = (copy.node.id, copy.node.options.tuning.planted_fault);
    if planted == Some(PlantedFault::SkipSeal) {
        sleep(LEASE * 11 / 10).await;
        return me;
    }
    let began = Instant::now();
    let mut answers: FuturesUnordered<_> = tablespace
        .assignment
        .copies()
        .map(|node| async move { (node, seal_one(copy, tablespace, node, view).await) })
        .collect();
    let mut seals = Seals::default();
    loop {
        let now = micros(began.elapsed());
        if let Some(highest) = seals.verdict(tablespace, me, now) {
            return highest;
        }
        let lease_end = seals.next_lease_end(now).map(|end| began + Duration::from_micros(end));
        tokio::select! {
            biased;
            Some((node, seal)) = answers.next() => if let Some(seal) = seal {
                // The margin allows for a clock that runs faster than the copy's.
                let lease_left = if planted == Some(PlantedFault::SkipLeaseWait) { 0 } else { micros(seal.lease_left) };
                seals.insert(node, seal.end, micros(began.elapsed()) + lease_left * 11 / 10);
            },
            () = sleep_until(lease_end.unwrap_or(began + Duration::from_micros(now) + RESEND_INTERVAL)) => {}
        }
    }
}

/// Seals one node's copy. Returns `None` if the copy has promised a later view.
async fn seal_one(copy: &LocalCopy, tablespace: &Tablespace, node: NodeId, view: ViewId) -> Option<Seal> {
    if node == copy.node.id {
        return copy.ask(|reply| Event::SealOwn(view, reply)).await;
    }
    let subject =
        Subject { tablespace: copy.tablespace, generation: tablespace.holders[&node].generation, view };
    copy.node.transport.call(node, Call::Seal(subject), RESEND_INTERVAL).await
}

/// Has Raft issue the next view to `successor`, or to this node if that one can no longer have it.
async fn pass_on(copy: &LocalCopy, view: ViewId, successor: NodeId) {
    loop {
        let config = copy.node.config();
        let Some(tablespace) = in_view(&config, copy, view) else { return };
        let eligible = tablespace.assignment.contains(successor)
            && config.active_members().any(|(id, _)| id == successor);
        let site = if eligible { successor } else { copy.node.id };
        copy.node.settle(copy.tablespace, tablespace, Change::BeginView(site)).await;
    }
}
