//! One view of one tablespace, at its lock site.
//!
//! A record is durable once, in an activated view, it is synced on a write quorum and on `min_copies`
//! disks. The lock site may read alone while a write quorum's lease lasts.

mod attempt;
mod copier;
mod degraded;
mod feed;
mod group;
#[cfg(test)]
mod model;
mod quorums;
mod seals;
mod spares;
mod term;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use quorate_latch::Mutex;
use quorate_storage::{Error, Position, Record, Store};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep};

pub(crate) use attempt::attempt;
pub use group::GroupCommit;
pub(crate) use seals::Seal;

use self::feed::{Feed, Moment, State};
use self::group::Group;
use self::quorums::Quorums;
use crate::config::{Assignment, NodeId, TablespaceId, ViewId};
use crate::copy::LocalCopy;
use crate::error::Deposed;
use crate::transport::message::{Ack, Message};

const RENEWAL: Duration = Duration::from_millis(100);
/// Writers wait while this much of the log is not yet durable.
const MAX_UNDURABLE_BYTES: u64 = 16 << 20;
const ROOM_INTERVAL: Duration = Duration::from_millis(2);

fn micros(duration: Duration) -> u64 {
    duration.as_micros() as u64
}

/// The right to order one tablespace's log during one view. Usable from any thread.
pub struct Leadership {
    copy: Arc<LocalCopy>,
    /// The record that opens the view.
    opening: Position,
    /// The zero of this view's clock, which counts microseconds.
    began: Instant,
    /// Held while appending, and says whether appending is still allowed.
    accepting: Mutex<bool>,
    /// The records that are waiting to be released together.
    group: Mutex<Option<Group>>,
    ended: AtomicBool,
    intake: degraded::Intake,
    end_index: AtomicU64,
    lease_end: AtomicU64,
    shipping: Mutex<Shipping>,
    /// Wakes those who wait for a lease or for the end.
    standing_changed: Notify,
    /// Wakes the task that changes the assignment.
    progressed: Notify,
    /// Wakes the task that ships to spare copies.
    deferred: Notify,
}

#[derive(Default)]
struct Shipping {
    quorums: Quorums,
    feeds: BTreeMap<NodeId, Feed>,
    /// The durable index as this view has seen it.
    durable: u64,
    awaiting_durability: Vec<(u64, oneshot::Sender<()>)>,
    /// The task that ships to spare copies has been woken, and has not yet done so.
    has_deferred: bool,
}

impl Leadership {
    pub(crate) fn new(copy: Arc<LocalCopy>, opening: Position) -> Self {
        Self {
            copy,
            opening,
            began: Instant::now(),
            accepting: Mutex::new(true),
            group: Mutex::default(),
            ended: AtomicBool::new(false),
            intake: Default::default(),
            end_index: AtomicU64::new(opening.index),
            lease_end: AtomicU64::new(0),
            shipping: Mutex::default(),
            standing_changed: Notify::new(),
            progressed: Notify::new(),
            deferred: Notify::new(),
        }
    }

    pub fn tablespace(&self) -> TablespaceId {
        self.copy.tablespace
    }

    pub fn view(&self) -> ViewId {
        self.opening.view
    }

    /// The rows as of the last record appended, which may not be durable yet.
    pub fn store(&self) -> &Arc<Store> {
        &self.copy.store
    }

    /// Gives the record its place in the log, applies it, and returns its index.
    /// After an error the record is certainly not in the log.
    pub fn append(&self, payload: Bytes) -> Result<u64, Deposed> {
        let index = self.place(payload)?;
        self.release();
        Ok(index)
    }

    /// Like [`Self::append`], but the record is neither synced nor shipped until it is
    /// [released](Self::release_within).
    pub fn place(&self, payload: Bytes) -> Result<u64, Deposed> {
        assert!(!payload.is_empty(), "an empty record opens a view");
        let accepting = self.accepting.lock();
        if !*accepting || self.has_ended() {
            return Err(Deposed);
        }
        let position = self.copy.log.append(self.view(), payload.clone());
        self.end_index.store(position.index, Release);
        if let Err(error) = self.copy.apply(&Record { position, payload }) {
            self.copy.fail(&error);
        }
        Ok(position.index)
    }

    /// False from the start of a handover, which is before the view ends.
    pub fn takes_records(&self) -> bool {
        *self.accepting.lock() && !self.has_ended()
    }

    pub fn end_index(&self) -> u64 {
        self.end_index.load(Acquire)
    }

    /// Whether the log has this record of an earlier view. A trimmed record counts only if the last that was
    /// trimmed is of its view.
    pub fn has_record(&self, record: Position) -> bool {
        let log = &self.copy.log;
        let view = log
            .view_at(record.index)
            .or_else(|| Some(log.base()).filter(|base| base.index >= record.index).map(|base| base.view));
        view == Some(record.view)
    }

    pub fn durable_index(&self) -> u64 {
        let index = self.copy.durable_index();
        // Afterwards the copy's figure is about another view's records.
        if self.has_ended() { index.min(self.shipping.lock().durable) } else { index }
    }

    /// Waits until the record is durable. After an error only the next view knows whether it is.
    pub async fn durable(&self, index: u64) -> Result<(), Deposed> {
        if self.durable_index() >= index {
            return Ok(());
        }
        let (sender, receiver) = oneshot::channel();
        {
            let mut shipping = self.shipping.lock();
            if shipping.durable >= index {
                return Ok(());
            } else if self.has_ended() {
                return Err(Deposed);
            }
            shipping.awaiting_durability.push((index, sender));
        }
        receiver.await.map_err(|_| Deposed)
    }

    /// Whether no later view can have begun yet. To vouch for a read, ask after making it.
    pub fn has_lease(&self) -> bool {
        self.now() < self.lease_end.load(Acquire) && !self.has_ended()
    }

    pub async fn lease(&self) -> Result<(), Deposed> {
        if !self.has_lease() {
            self.wait_until(|| self.has_lease() || self.has_ended()).await;
        }
        if self.has_ended() { Err(Deposed) } else { Ok(()) }
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Acquire)
    }

    pub async fn ended(&self) {
        self.wait_until(|| self.has_ended()).await;
    }

    /// Waits until memory and the other copies have room for more records, or [`Self::admit`] would refuse.
    pub async fn room(&self) -> Result<(), Deposed> {
        let copy = &self.copy;
        while !self.has_ended() {
            if !copy.is_memory_full() && copy.log.bytes_after(copy.durable_index()) < MAX_UNDURABLE_BYTES {
                return Ok(());
            }
            if self.intake.is_closed() {
                return Ok(());
            }
            sleep(ROOM_INTERVAL).await;
        }
        Err(Deposed)
    }

    async fn wait_until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.standing_changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    /// Ends the view, after any append in progress.
    pub(crate) fn end(&self) {
        *self.accepting.lock() = false;
        self.abandon();
    }

    /// Ends the view without waiting, for a copy that will never be used again.
    pub(crate) fn abandon(&self) {
        self.ended.store(true, Release);
        let waiting = std::mem::take(&mut self.shipping.lock().awaiting_durability);
        drop(waiting);
        self.standing_changed.notify_waiters();
    }

    fn now(&self) -> u64 {
        micros(self.began.elapsed())
    }

    pub(crate) fn acknowledge(&self, from: NodeId, ack: &Ack) {
        let mut shipping = self.shipping.lock();
        let Some(feed) = shipping.feeds.get_mut(&from).filter(|feed| feed.subject == ack.subject) else {
            return;
        };
        feed.acknowledge(ack, &self.copy.log);
        self.tally(&mut shipping);
        self.ship(shipping);
    }

    /// Takes account of a sync of the lock site's own log.
    pub(crate) fn advance(&self) {
        self.tally(&mut self.shipping.lock());
    }

    fn synced_at(&self, feeds: &BTreeMap<NodeId, Feed>) -> impl Fn(NodeId) -> u64 + Copy {
        let (me, own) = (self.copy.node.id, self.copy.synced());
        move |node| if node == me { own } else { feeds.get(&node).map_or(0, |feed| feed.synced) }
    }

    /// The lock site's own grant never runs out: it stops serving before it lets itself be sealed.
    fn lease_end_of(&self, assignment: &Assignment, feeds: &BTreeMap<NodeId, Feed>) -> u64 {
        let me = self.copy.node.id;
        assignment
            .lease_end(|node| if node == me { u64::MAX } else { feeds.get(&node).map_or(0, |f| f.lease_end) })
    }

    /// Recomputes the durable index and the lease.
    fn tally(&self, shipping: &mut Shipping) {
        if self.has_ended() {
            return;
        }
        let Shipping { quorums, feeds, durable, awaiting_durability, .. } = shipping;
        let synced = self.synced_at(feeds);
        let reached = quorums.least(|assignment| assignment.durable_index(synced));
        if reached > *durable {
            *durable = reached;
            self.copy.durable.fetch_max(reached, AcqRel);
            for (_, waiter) in awaiting_durability.extract_if(.., |(index, _)| *index <= reached) {
                let _ = waiter.send(());
            }
        }
        let lease_end = quorums.least(|assignment| self.lease_end_of(assignment, feeds));
        let previous = self.lease_end.swap(lease_end, AcqRel);
        if lease_end > previous && previous <= self.now() {
            self.standing_changed.notify_waiters();
        }
        if !quorums.is_settled() {
            self.progressed.notify_one();
        }
    }

    fn moment(&self, shipping: &Shipping) -> Moment {
        let (released, everywhere) = (self.copy.released.load(Acquire), self.copy.everywhere.load(Relaxed));
        Moment { now: self.now(), released, durable: shipping.durable, everywhere }
    }

    /// Sends every batch that is due.
    fn ship(&self, mut shipping: quorate_latch::MutexGuard<'_, Shipping>) {
        if shipping.feeds.is_empty() || self.has_ended() {
            return;
        }
        let moment = self.moment(&shipping);
        shipping.choose_spares(self.copy.node.id);
        let shipped = shipping.feeds.iter_mut().try_for_each(|(node, feed)| {
            while let Some(append) =
                feed.batch(&self.copy.log, moment).inspect_err(|_| feed.state = State::NeedsSnapshot)?
            {
                self.copy.node.transport.send_in(feed.lane, *node, &Message::Append(append));
            }
            // Waking the task when it would start no copier would make it spin.
            if self.should_copy(*node, feed) {
                self.progressed.notify_one();
            }
            Ok(())
        });
        if !shipping.has_deferred && shipping.feeds.values().any(|feed| feed.is_deferred(moment)) {
            shipping.has_deferred = true;
            self.deferred.notify_one();
        }
        drop(shipping);
        shipped.unwrap_or_else(|error: Error| self.cannot_ship(&error));
    }
}
