//! The lock site's account of one other copy, and the shipping of the log to it.

use std::collections::VecDeque;
use std::time::Duration;

use quorate_storage::{Error, Log, Position, Result};

use crate::copy::{LEASE, last_within};
use crate::transport::Lane;
use crate::transport::message::{Ack, Append, Subject};

use super::micros;

const BATCH_BYTES: usize = 1 << 20;
/// Less than this waits for the batch in flight, so that commits share messages and syncs.
const PIPELINE_BYTES: u64 = 256 << 10;
const MAX_BATCHES_IN_FLIGHT: usize = 8;
/// No batch follows this much, so that the network's queue does not overflow and lose one.
const MAX_BYTES_IN_FLIGHT: usize = 16 << 20;
/// A copy whose node is up but which answers nothing, or syncs nothing, for this long has failed.
const SILENCE: Duration = Duration::from_secs(1);
const STALL: Duration = Duration::from_secs(5);
/// A batch is given `STALL`, and the time for all that is in flight to travel at this rate.
const SLOW_BYTES_PER_MICROSECOND: usize = 1;

pub(super) struct Feed {
    pub subject: Subject,
    /// The last index sent.
    sent: u64,
    in_flight: VecDeque<Batch>,
    /// The lane on which batches travel. It changes only while no batch is in flight, so that none overtakes
    /// another.
    pub lane: Lane,
    rewinds: u32,
    pub synced: u64,
    /// When the lease that the copy last granted ends, on the lock site's clock.
    pub lease_end: u64,
    /// The renewals sent since it last answered.
    unanswered: u32,
    pub state: State,
    /// Commits do not wait for this copy, so it is sent records in larger, later batches.
    pub is_spare: bool,
    /// How far a spare copy's next batch is overdue.
    pub overdue: u64,
    /// The copy's disk is full and the others can do without it, so it is sent no records.
    pub is_paused: bool,
}

/// Records that are not yet acknowledged.
struct Batch {
    end: u64,
    bytes: usize,
    /// If it is still in flight by then, the copy has failed.
    due_at: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Shipping,
    /// What the copy lacks has been trimmed.
    NeedsSnapshot,
    Copying,
}

/// What every [`Append`] of one moment says.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub now: u64,
    pub released: u64,
    pub durable: u64,
    pub everywhere: u64,
}

impl Feed {
    /// Guesses that the copy has the log through `sent`; a mismatch corrects that.
    pub fn new(subject: Subject, sent: u64) -> Self {
        let in_flight = VecDeque::new();
        Self {
            subject,
            sent,
            in_flight,
            lane: Lane::Express,
            rewinds: 0,
            synced: 0,
            lease_end: 0,
            unanswered: 0,
            state: State::Shipping,
            is_spare: false,
            overdue: 0,
            is_paused: false,
        }
    }

    pub fn is_responsive(&self, now: u64) -> bool {
        super::RENEWAL * self.unanswered < SILENCE
            && self.in_flight.front().is_none_or(|batch| now < batch.due_at)
    }

    fn bytes_in_flight(&self) -> usize {
        self.in_flight.iter().map(|batch| batch.bytes).sum()
    }

    /// Whether records are held back only because the copy is spare.
    pub fn is_deferred(&self, moment: Moment) -> bool {
        self.is_spare && self.sent.max(self.overdue) < moment.released
    }

    /// The next batch, if one is due.
    pub fn batch(&mut self, log: &Log, moment: Moment) -> Result<Option<Append>> {
        let wanted = if self.is_spare { self.overdue } else { moment.released };
        let due = match self.in_flight.len() {
            _ if self.state != State::Shipping || self.is_paused => false,
            0 if self.sent < wanted && self.sent < log.end().index => true,
            batches => {
                batches < MAX_BATCHES_IN_FLIGHT
                    && (batches == 0 || self.lane == Lane::Bulk)
                    && log.bytes_after(self.sent) >= PIPELINE_BYTES
                    && self.bytes_in_flight() < MAX_BYTES_IN_FLIGHT
            }
        };
        if !due {
            return Ok(None);
        }
        let (mut append, records) = (self.append(log, moment), log.read(self.sent + 1, BATCH_BYTES));
        if append.previous.index != self.sent || matches!(records, Err(Error::Trimmed { .. })) {
            self.state = State::NeedsSnapshot;
            return Ok(None);
        }
        append.records = records?.into_iter().map(|record| (record.position.view, record.payload)).collect();
        self.sent += append.records.len() as u64;
        let bytes = append.records.iter().map(|(_, payload)| payload.len()).sum();
        if self.in_flight.is_empty() {
            self.lane = Lane::for_size(bytes);
        }
        let travel = (self.bytes_in_flight() + bytes) / SLOW_BYTES_PER_MICROSECOND;
        let due_at = moment.now + micros(STALL) + travel as u64;
        self.in_flight.push_back(Batch { end: self.sent, bytes, due_at });
        Ok(Some(append))
    }

    /// Renews the lease, and reveals a lost batch, because the copy cannot connect the renewal to its log.
    /// That one has to follow the batches, so while they are large another goes ahead, which connects to any log.
    pub fn renewals(&mut self, log: &Log, moment: Moment) -> impl Iterator<Item = (Lane, Append)> + use<> {
        self.unanswered = self.unanswered.saturating_add(1).min(1 << 16);
        let lane = if self.in_flight.is_empty() { Lane::Express } else { self.lane };
        let ahead = (lane == Lane::Bulk)
            .then(|| (Lane::Express, Append { previous: Position::default(), ..self.append(log, moment) }));
        ahead.into_iter().chain([(lane, self.append(log, moment))])
    }

    fn append(&self, log: &Log, moment: Moment) -> Append {
        let previous =
            log.view_at(self.sent).map_or_else(|| log.base(), |view| Position { view, index: self.sent });
        let Moment { now: asked_at, durable, everywhere, .. } = moment;
        Append {
            subject: self.subject,
            previous,
            records: Vec::new(),
            durable,
            everywhere,
            asked_at,
            rewinds: self.rewinds,
        }
    }

    pub fn acknowledge(&mut self, ack: &Ack, log: &Log) {
        self.unanswered = 0;
        // The margin allows for clocks whose rates differ by a tenth.
        self.lease_end = self.lease_end.max(ack.asked_at + micros(LEASE) * 9 / 10);
        self.synced = self.synced.max(ack.synced);
        while self.in_flight.pop_front_if(|batch| batch.end <= self.synced).is_some() {}
        if let Some(mismatch) =
            ack.mismatch.filter(|m| m.rewinds == self.rewinds && self.state == State::Shipping)
        {
            let common = last_within(log, mismatch.candidate);
            self.rewind(common.index);
            if common.index > mismatch.candidate.index || common.view > mismatch.candidate.view {
                self.state = State::NeedsSnapshot;
            }
        }
    }

    pub fn rewind(&mut self, index: u64) {
        (self.sent, self.rewinds, self.state) = (index, self.rewinds.wrapping_add(1), State::Shipping);
        self.in_flight.clear();
    }
}
