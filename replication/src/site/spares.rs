//! Ships promptly only to the copies that a commit waits for.
//!
//! The copies furthest along that complete a write quorum get each record at once. The rest are *spare*,
//! and get them a few milliseconds later, many to a sync. A spare copy that overtakes a prompt one takes
//! its place, so a copy that stalls or dies delays commits by that much, once. What counts as durable
//! does not change.

use std::cmp::Reverse;
use std::convert::Infallible;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::sleep;

use super::feed::State;
use super::{Leadership, Shipping};
use crate::config::NodeId;

const SPARE_DELAY: Duration = Duration::from_millis(10);

impl Shipping {
    pub(super) fn choose_spares(&mut self, lock_site: NodeId) {
        let Shipping { quorums, feeds, .. } = self;
        let mut ranked: SmallVec<[_; 6]> = feeds.iter_mut().collect();
        ranked.sort_by_key(|(_, feed)| (feed.state != State::Shipping, Reverse(feed.synced), feed.is_spare));
        // While the assignment changes, it is the change that waits for the slower copies.
        let assignment = quorums.active().filter(|_| quorums.is_settled());
        let mut prompt = SmallVec::<[NodeId; 7]>::from_slice(&[lock_site]);
        for (node, feed) in ranked {
            feed.is_spare = assignment.is_some_and(|assignment| {
                assignment.contains(*node) && assignment.durable_index(|id| prompt.contains(&id).into()) > 0
            });
            if !feed.is_spare {
                prompt.push(*node);
            }
        }
    }
}

impl Leadership {
    pub(super) async fn ship_to_spares(&self) -> Infallible {
        loop {
            self.deferred.notified().await;
            sleep(SPARE_DELAY).await;
            let mut shipping = self.shipping.lock();
            let released = self.copy.released.load(Acquire);
            shipping.feeds.values_mut().for_each(|feed| feed.overdue = released);
            shipping.has_deferred = false;
            self.ship(shipping);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Assignment, Config};
    use crate::site::feed::Feed;
    use crate::transport::message::Subject;

    /// The shipping state of three copies whose lock site is node 0.
    fn shipping(write_quorum: u32) -> Shipping {
        let mut tablespace = Config::example(3, 3).tablespace().clone();
        tablespace.assignment = Assignment { write_quorum, ..tablespace.assignment };
        let subject = Subject { tablespace: crate::TablespaceId::DEFAULT, generation: 0, view: 1 };
        let feeds = [1, 2].map(|node| (NodeId(node), Feed::new(subject, 0))).into();
        let mut shipping = Shipping { feeds, ..Shipping::default() };
        shipping.quorums.observe(tablespace.view.id, &tablespace);
        shipping
    }

    fn spares(shipping: &mut Shipping, synced: [u64; 2]) -> Vec<u64> {
        shipping.feeds.values_mut().zip(synced).for_each(|(feed, synced)| feed.synced = synced);
        shipping.choose_spares(NodeId(0));
        shipping.feeds.iter().filter(|(_, feed)| feed.is_spare).map(|(node, _)| node.0).collect()
    }

    #[test]
    fn a_spare_copy_becomes_prompt_only_by_overtaking() {
        let shipping = &mut shipping(2);
        assert_eq!(spares(shipping, [5, 4]), [2]);
        assert_eq!(spares(shipping, [5, 5]), [2]);
        assert_eq!(spares(shipping, [5, 6]), [1]);
        assert_eq!(spares(shipping, [6, 6]), [1]);
    }

    #[test]
    fn no_copy_is_spare_if_the_quorum_needs_all_or_is_changing() {
        assert!(spares(&mut shipping(3), [5, 4]).is_empty());
        let (mut changing, wanted) = (shipping(2), shipping(3).quorums.active().cloned());
        changing.quorums.aim(wanted, 5);
        assert!(spares(&mut changing, [5, 4]).is_empty());
    }
}
