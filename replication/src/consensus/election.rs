//! Starts elections from what surveillance sees, rather than from Raft's own timers.
//!
//! Those timers also bound how long a vote may take, so they are long enough for slow disks and links.
//! Here a lost leader is replaced as soon as it is known to be lost, and a live one never is. Raft's
//! safety depends on neither: its leader lease only keeps elections from being disruptive.

use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::raft::TransferLeaderRequest;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::Consensus;
use crate::surveillance::{Liveness, TICK};

/// Voters stand one after another, in case the first lacks part of the log.
const STAGGER: Duration = Duration::from_millis(100);
/// How long an election is left to finish, and then its winner to say so.
const ELECTION_GRACE: Duration = Duration::from_secs(1);
const WINNER_GRACE: Duration = Duration::from_millis(300);

pub(crate) async fn run(consensus: &Consensus, mut news: watch::Receiver<()>) {
    let raft = &consensus.raft;
    let mut last_vote = raft.metrics().borrow_watched().vote;
    let mut vacant_from = Instant::now();
    loop {
        let _ = timeout(TICK, news.changed()).await;
        let (vote, membership) = {
            let metrics = raft.metrics();
            let metrics = metrics.borrow_watched();
            (metrics.vote, metrics.membership_config.clone())
        };
        let mut up = consensus.transport.surveillance.lock().sightings();
        up.retain(|_, sighting| sighting.liveness == Liveness::Up);
        let has_leader = up.values().any(|sighting| sighting.report.rules);
        raft.runtime_config().elect(!has_leader);
        if has_leader {
            (last_vote, vacant_from) = (vote, Instant::now());
        } else if std::mem::replace(&mut last_vote, vote) != vote {
            vacant_from = Instant::now() + if vote.committed { WINNER_GRACE } else { ELECTION_GRACE };
        } else if Instant::now() >= vacant_from && consensus.leader() != Some(consensus.me) {
            // A transfer to nobody in particular ends this node's loyalty to the old leader.
            let _ =
                raft.handle_transfer_leader(TransferLeaderRequest::new(vote, Default::default(), None)).await;
            let rank = membership
                .voter_ids()
                .filter(|voter| up.contains_key(voter))
                .position(|voter| voter == consensus.me);
            if rank.is_some_and(|rank| vacant_from.elapsed() >= STAGGER * rank as u32) {
                let _ = raft.trigger().elect(true).await;
            }
        }
    }
}
