//! The lock site's upkeep of its view: activating it, renewing its lease, fitting the assignment to
//! the copies that answer, and handing over when asked.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::attempt::in_view;
use super::feed::{Feed, State};
use super::{Leadership, RENEWAL, Shipping, copier, micros};
use crate::config::{Assignment, Change, Config, NodeId, Tablespace};
use crate::counters::count;
use crate::transport::message::{Message, Subject};

/// How long activation waits for live copies of the last assignment, to spare a change just after it.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(100);
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(300);

pub(super) struct LeaderTerm {
    leadership: Arc<Leadership>,
    /// A copy that has synced this far is close enough to count without slowing commits.
    recent_index: u64,
}

impl LeaderTerm {
    pub fn new(leadership: Arc<Leadership>) -> Self {
        Self { recent_index: leadership.opening.index, leadership }
    }

    /// Runs until the view ends, and returns the successor if it ends by handing over.
    pub async fn run(self) -> Option<NodeId> {
        let leadership = self.leadership.clone();
        tokio::select! {
            biased;
            successor = self.rule() => successor,
            never = leadership.ship_to_spares() => match never {},
        }
    }

    async fn rule(mut self) -> Option<NodeId> {
        let leadership = self.leadership.clone();
        let node = &leadership.copy.node;
        let (mut configs, mut news) = (node.config.subscribe(), node.news.subscribe());
        let mut renewals = interval(RENEWAL);
        renewals.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let config = configs.borrow_and_update().clone();
            let tablespace = in_view(&config, &leadership.copy, leadership.view())?;
            self.observe(&config, tablespace);
            if let Some(successor) = tablespace.successor {
                tracing::debug!("{}: handing over to {}", tablespace.name, config.node_name(successor));
                self.drain(successor).await;
                return Some(successor);
            }
            self.reassign(&config, tablespace);
            tokio::select! {
                biased;
                () = leadership.ended() => return None,
                _ = renewals.tick() => self.renew(),
                _ = configs.changed() => {}
                _ = news.changed() => {}
                () = leadership.progressed.notified() => {}
            }
        }
    }

    /// Brings the feeds and quorums in line with the configuration.
    fn observe(&self, config: &Config, tablespace: &Tablespace) {
        let leadership = &self.leadership;
        let (copy, view) = (&leadership.copy, leadership.view());
        let mut shipping = leadership.shipping.lock();
        shipping.feeds.retain(|node, feed| {
            tablespace.holders.get(node).is_some_and(|holder| holder.generation == feed.subject.generation)
        });
        for (node, holder) in tablespace.holders.iter().filter(|(node, _)| **node != copy.node.id) {
            let subject = Subject { tablespace: copy.tablespace, generation: holder.generation, view };
            let feed =
                shipping.feeds.entry(*node).or_insert_with(|| Feed::new(subject, leadership.end_index() - 1));
            if leadership.should_copy(*node, feed) {
                feed.state = State::Copying;
                copy.spawn(copier::run(leadership.clone(), *node, subject));
            }
        }
        let before = shipping.quorums.clone();
        shipping.quorums.observe(view, tablespace);
        let changed = before.active() != shipping.quorums.active();
        if before != shipping.quorums {
            leadership.tally(&mut shipping);
        }
        leadership.ship(shipping);
        if changed {
            self.announce(config, tablespace, before.active().is_none());
        }
    }

    fn announce(&self, config: &Config, tablespace: &Tablespace, activated: bool) {
        let copy = &self.leadership.copy;
        let Assignment { votes, write_quorum, .. } = &tablespace.assignment;
        let copies: Vec<_> = votes.keys().map(|node| config.node_name(*node)).collect();
        let (name, view) = (&tablespace.name, tablespace.view.id);
        tracing::debug!(
            "{name}: locked here in view {view}, copies {}, write quorum {write_quorum}",
            copies.join(",")
        );
        if activated {
            count(&copy.node.counters.view_changes);
            copy.service.lead(self.leadership.clone());
        } else {
            count(&copy.node.counters.reassignments);
        }
    }

    fn renew(&mut self) {
        let leadership = &self.leadership;
        let copy = &leadership.copy;
        let mut shipping = leadership.shipping.lock();
        self.recent_index = self.recent_index.max(shipping.durable);
        shipping.awaiting_durability.retain(|(_, waiter)| !waiter.is_closed());
        copy.everywhere
            .store(shipping.feeds.values().map(|feed| feed.synced).fold(shipping.durable, u64::min), Relaxed);
        let moment = leadership.moment(&shipping);
        // A lock site that speaks but cannot hear must stop asking, or its successor would wait longer.
        for (node, feed) in shipping.feeds.iter_mut().filter(|(node, _)| copy.node.transport.is_up(**node)) {
            for (lane, renewal) in feed.renewals(&copy.log, moment) {
                copy.node.transport.send_in(lane, *node, &Message::Append(renewal));
            }
        }
    }

    fn reassign(&self, config: &Arc<Config>, tablespace: &Tablespace) {
        let leadership = &self.leadership;
        let mut shipping = leadership.shipping.lock();
        let shunned = leadership.shun_ailing(config, tablespace, &mut shipping, self.recent_index);
        let wanted = self.wanted_assignment(config, tablespace, &shipping, &shunned);
        let Shipping { quorums, feeds, .. } = &mut *shipping;
        let before = quorums.clone();
        quorums.aim(wanted, leadership.end_index());
        let has_lease =
            |assignment: &Assignment| leadership.lease_end_of(assignment, feeds) > leadership.now();
        let proposal = quorums.proposal(tablespace.revision, leadership.synced_at(feeds), has_lease);
        // The lease must shrink to the joint quorums' before Raft can accept the new one.
        if *quorums != before {
            leadership.tally(&mut shipping);
        }
        if let Some(assignment) = proposal {
            let (node, id, tablespace) =
                (leadership.copy.node.clone(), leadership.tablespace(), tablespace.clone());
            let change = Change::Assign { view: leadership.view(), assignment };
            node.clone().spawn(async move { node.settle(id, &tablespace, change).await });
        }
    }

    /// The assignment that fits the copies now answering, unless they are too few to make one.
    fn wanted_assignment(
        &self,
        config: &Config,
        tablespace: &Tablespace,
        shipping: &Shipping,
        shunned: &[NodeId],
    ) -> Option<Assignment> {
        let (node, now) = (&self.leadership.copy.node, self.leadership.now());
        let active = shipping.quorums.active();
        let is_fit = |id| !shunned.contains(&id) && self.leadership.keeps_up(shipping, id, self.recent_index);
        let straggles = |id: NodeId| !is_fit(id) && node.transport.is_up(id);
        if active.is_none()
            && now < micros(STRAGGLER_TIMEOUT)
            && tablespace.assignment.copies().any(straggles)
        {
            return None;
        }
        let complete = tablespace.staying().all(is_fit);
        let copies = tablespace.holders.keys().copied();
        let copies =
            copies.filter(|id| is_fit(*id) && (*id == node.id || !complete || tablespace.stays_on(*id)));
        let mut assignment = config.assign(tablespace, copies);
        // Copies that are still on their way do not exist yet, so they cannot raise the minimum.
        if (assignment.votes.len() as u32) < assignment.min_copies {
            assignment.min_copies = assignment.min_copies.min(tablespace.assignment.min_copies);
        }
        (assignment.votes.len() as u32 >= assignment.min_copies).then_some(assignment)
    }

    /// Stops taking records, and gives those taken a moment to become durable and reach the successor.
    async fn drain(&self, successor: NodeId) {
        let leadership = &self.leadership;
        *leadership.accepting.lock() = false;
        let (end, began) = (leadership.end_index(), Instant::now());
        let drained = || {
            let shipping = leadership.shipping.lock();
            shipping.durable >= end && leadership.synced_at(&shipping.feeds)(successor) >= end
        };
        while !drained() && began.elapsed() < HANDOVER_TIMEOUT {
            sleep(Duration::from_millis(1)).await;
        }
    }
}
