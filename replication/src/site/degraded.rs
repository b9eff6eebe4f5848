//! What a lock site does about full or hung disks and damaged copies, its own included.
//!
//! It does without an ailing copy if enough others keep up, and refuses new rows if too few have room for them.
//! A refusal comes before the record is logged, so what is refused never takes effect.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use quorate_latch::Mutex;
use quorate_storage::Error;
use tokio::time::Instant;

use super::feed::{Feed, State};
use super::{Leadership, Shipping};
use crate::config::{Config, NodeId, Tablespace};
use crate::findings::FindingKind;
use crate::survey::{Health, Survey};

/// A lock site whose disk is full takes rows for this long if another copy is about to take over.
const HANDOVER_GRACE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Intake {
    /// Whether there is a refusal, which spares commits the lock on `refusal`.
    is_closed: AtomicBool,
    refusal: Mutex<Option<Error>>,
    full_since: Mutex<Option<Instant>>,
}

impl Intake {
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    fn set(&self, refusal: Option<Error>) {
        self.is_closed.store(refusal.is_some(), Relaxed);
        *self.refusal.lock() = refusal;
    }
}

impl Leadership {
    /// Says why a client's record of this size should not be appended now, if there is a reason. One that
    /// `may_use_reserve` is refused only when not even the reserve is left.
    #[inline]
    pub fn admit(&self, bytes: usize, may_use_reserve: bool) -> Result<(), Error> {
        let fullness = &self.copy.node.fullness;
        if self.intake.is_closed() && (!may_use_reserve || fullness.is_stalled()) {
            self.intake.refusal.lock().clone().map_or(Ok(()), Err)
        } else if may_use_reserve || fullness.has_room_for(bytes as u64) {
            Ok(())
        } else {
            Err(Error::Full)
        }
    }

    pub fn is_short_of_space(&self) -> bool {
        *self.intake.refusal.lock() == Some(Error::Full)
    }

    /// Tells of an error met while reading rows. Returns whether another copy is about to take over, so that
    /// the read is better repeated there.
    pub fn report(&self, error: &Error) -> bool {
        if !matches!(error, Error::Corrupt(_)) {
            self.copy.fail(error);
            return false;
        }
        self.copy.impair(FindingKind::Rows, error);
        let (survey, id, me) = (self.copy.node.survey(), self.tablespace(), self.copy.node.id);
        let can_take_over =
            |node| node != me && survey.may_succeed(id, node) && survey.has_whole_copy(id, node);
        survey
            .config
            .tablespaces
            .get(&id)
            .is_some_and(|tablespace| tablespace.assignment.copies().any(can_take_over))
    }

    /// Handles a failure to read the log for shipping. Damaged records are passed over with a snapshot. That takes
    /// a flush, and so an activated view.
    pub(super) fn cannot_ship(&self, error: &Error) {
        if matches!(error, Error::Corrupt(_)) && self.shipping.lock().quorums.active().is_some() {
            self.copy.give_up_damaged_log(error);
        } else {
            self.copy.fail(error);
        }
    }

    pub(super) fn should_copy(&self, node: NodeId, feed: &Feed) -> bool {
        feed.state == State::NeedsSnapshot
            && !feed.is_paused
            && self.copy.node.transport.is_up(node)
            && self.copy.can_give_snapshot()
    }

    /// Whether the copy answers, and either counts already or has synced through `recent_index`.
    pub(super) fn keeps_up(&self, shipping: &Shipping, node: NodeId, recent_index: u64) -> bool {
        let counts = shipping.quorums.active().is_some_and(|assignment| assignment.contains(node));
        shipping.feeds.get(&node).is_none_or(|feed| {
            let current = feed.state == State::Shipping && (counts || feed.synced >= recent_index);
            current && feed.is_responsive(self.now()) && self.copy.node.transport.is_up(node)
        })
    }

    /// Returns the copies to leave out of the assignment, and opens or closes the intake.
    pub(super) fn shun_ailing(
        &self,
        config: &Arc<Config>,
        tablespace: &Tablespace,
        shipping: &mut Shipping,
        recent_index: u64,
    ) -> Vec<NodeId> {
        let (node, id) = (&self.copy.node, self.tablespace());
        let (mut shunned, mut has_room) = (Vec::new(), true);
        if node.transport.surveillance.lock().has_heard_ailments() {
            let survey = Survey { config: config.clone(), sightings: node.sightings() };
            let others = || tablespace.holders.keys().copied().filter(|other| *other != node.id);
            let mut able: Vec<_> = others().filter(|it| self.keeps_up(shipping, *it, recent_index)).collect();
            let needed =
                config.assign(tablespace, []).min_copies.min(tablespace.assignment.min_copies) as usize;
            let takes_rows = |it: NodeId| !survey.is_full(it) && !survey.is_stalled(it);
            let roomy = able.iter().chain([&node.id]).filter(|it| takes_rows(**it)).count();
            let is_any_full = tablespace.assignment.copies().any(|it| survey.is_full(it));
            has_room = !is_any_full || roomy >= needed;
            // A lock site that is not well leaves the choice to its successor.
            if survey.health(id, node.id) == Health::Well {
                shunned.extend(others().filter(|it| roomy >= needed && !takes_rows(*it)));
                for impaired in others().filter(|it| survey.health(id, *it) == Health::Impaired) {
                    able.retain(|it| !shunned.contains(it));
                    if able.iter().filter(|it| **it != impaired).count() + 1 >= needed {
                        shunned.push(impaired);
                    }
                }
            }
        }
        let Shipping { quorums, feeds, .. } = shipping;
        for (other, feed) in feeds {
            let counts = quorums.least(|it| (!it.contains(*other)).into()) == 0;
            feed.is_paused = shunned.contains(other) && !counts;
        }
        self.intake.set(self.refusal(has_room));
        shunned
    }

    fn refusal(&self, has_room: bool) -> Option<Error> {
        let mut full_since = self.intake.full_since.lock();
        *full_since = self.copy.node.fullness.is_full().then(|| full_since.unwrap_or_else(Instant::now));
        if !has_room || full_since.is_some_and(|since| since.elapsed() > HANDOVER_GRACE) {
            return Some(Error::Full);
        }
        self.copy.flush_failure().filter(|_| self.copy.is_memory_full())
    }
}
