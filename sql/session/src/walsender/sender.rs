//! START_REPLICATION: sends a slot's changes as they commit, and stores how far the client says that it has come.

use std::time::Duration;

use quorate_context::{Backend, Context, Signal};
use quorate_pgoutput::Frame;
use quorate_stream::slots::Claim;
use quorate_stream::{Decoder, Sink};
use quorate_syntax::replication::Options;
use quorate_system::shown::{Item, Progress, Shown};
use quorate_txn::stream::Position;
use quorate_values::datetime::Timestamp;
use quorate_values::{Result, bail};
use tokio::time::Instant;

use crate::client::{Client, Data, Reply, Tag};

/// The pause between rounds, which is most of the feed's delay. A longer one makes fewer and larger rounds.
const ROUND_PAUSE: Duration = Duration::from_millis(50);
/// How often the client is heard during a round.
const LISTEN_INTERVAL: Duration = Duration::from_millis(100);
/// The client's position is stored no more often than this, since each time is a commit.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(250);
/// How often the sender makes sure that the slot is still its own, if there is nothing to confirm.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

struct Sender<'a> {
    cx: &'a Context,
    client: &'a mut dyn Client,
    claim: Claim,
    progress: Progress,
    shown: Shown,
    /// The position in the last keepalive.
    announced: Position,
    /// The client has ended the stream.
    is_done: bool,
    last_listened: Instant,
    last_confirmed: Instant,
    last_heard: Instant,
    has_asked_for_reply: bool,
}

pub(super) fn stream(
    cx: &Context,
    slot: &str,
    start: Position,
    options: &Options,
    client: &mut dyn Client,
) -> Result<()> {
    let claim = Claim::acquire(cx, slot)?;
    let mut decoder = Decoder::open(cx, claim.slot(), start, options)?;
    client.send(Reply::CopyBoth);
    client.flush()?;
    let (progress, now) = (Progress { sent: decoder.position(), ..Progress::default() }, Instant::now());
    let mut sender = Sender {
        cx,
        client,
        claim,
        progress,
        shown: Shown::new(cx.session(), Item::Sender(progress)),
        announced: Position(0),
        is_done: false,
        last_listened: now,
        last_confirmed: now,
        last_heard: now,
        has_asked_for_reply: false,
    };
    let outcome = sender.run(&mut decoder);
    let flushed = sender.flushed();
    sender.claim.leave(flushed);
    outcome?;
    sender.client.send(Reply::CopyDone);
    sender.client.send(Reply::Complete(&Tag::counted("COPY", 0)));
    Ok(())
}

impl Sender<'_> {
    fn run(&mut self, decoder: &mut Decoder) -> Result<()> {
        while !self.is_done {
            // The stream never ends, so the limit on a statement's memory is one on each round.
            quorate_memory::begin_statement(self.cx.settings().max_statement_memory);
            decoder.catch_up()?;
            while let Some(commit) = decoder.next_commit()? {
                if !decoder.decode(commit, self)? {
                    return Ok(());
                }
                self.progress.sent = decoder.position();
            }
            (self.progress.sent, self.progress.has_caught_up) = (decoder.position(), true);
            if self.announced < self.progress.sent {
                self.send_keepalive(false)?;
            }
            self.drain()?;
            self.listen(ROUND_PAUSE)?;
        }
        Ok(())
    }

    /// What the client has made durable. It cannot have more than was sent, whatever it says.
    fn flushed(&self) -> Position {
        self.progress.flushed.min(self.progress.sent)
    }

    fn send(&mut self, frame: Frame) -> Result<()> {
        self.client.send_data(Data::Copy, &mut |out| {
            frame.encode(out);
            Ok(())
        })?;
        self.client.mark();
        Ok(())
    }

    /// Sends what is buffered. A client that is slow to read is still heard, and one that has frozen times out.
    fn drain(&mut self) -> Result<()> {
        while !self.is_done && !self.client.flush_until(Instant::now() + LISTEN_INTERVAL)? {
            self.listen(Duration::ZERO)?;
        }
        Ok(())
    }

    fn send_keepalive(&mut self, wants_reply: bool) -> Result<()> {
        self.announced = self.progress.sent;
        self.send(Frame::Keepalive { lsn: self.announced.0, time: self.cx.node().now().0, wants_reply })
    }

    /// Takes the client's messages for so long, and does what falls due.
    fn listen(&mut self, pause: Duration) -> Result<()> {
        let (end, mut frame) = (Instant::now() + pause, Vec::new());
        while !self.is_done && self.client.await_input(end)? {
            frame.clear();
            self.is_done = !self.client.read_copy_data(&mut frame)?;
            if !self.is_done {
                self.receive(&frame)?;
            }
            // A client that never stops talking must not stop the stream.
            if Instant::now() > end + LISTEN_INTERVAL {
                break;
            }
        }
        self.last_listened = Instant::now();
        self.shown.replace(Item::Sender(self.progress));
        self.cx.session().interrupts.check()?;
        if self.cx.session().backend.has(Signal::Drain) {
            return Err(Backend::terminated());
        }
        self.mind_silence()?;
        let has_news = self.flushed() > self.claim.slot().confirmed;
        if self.last_confirmed.elapsed() >= if has_news { CONFIRM_INTERVAL } else { CHECK_INTERVAL } {
            self.claim.confirm(self.flushed())?;
            self.last_confirmed = Instant::now();
        }
        Ok(())
    }

    fn receive(&mut self, frame: &[u8]) -> Result<()> {
        (self.last_heard, self.has_asked_for_reply) = (Instant::now(), false);
        match Frame::decode(frame) {
            Some(Frame::Status { written, flushed, applied, time, wants_reply }) => {
                let progress = &mut self.progress;
                (progress.written, progress.applied) = (Position(written), Position(applied));
                progress.flushed = progress.flushed.max(Position(flushed).min(progress.sent));
                progress.reply_time = Some(Timestamp(time));
                // A client that is not reading has more than a reply waiting for it.
                if wants_reply && !self.client.is_full() {
                    self.send_keepalive(false)?;
                }
            }
            Some(Frame::StandbyFeedback(_)) => {}
            _ => bail!(PROTOCOL_VIOLATION, "unexpected message from a replication client"),
        }
        Ok(())
    }

    /// Asks a silent client for a reply after half of `wal_sender_timeout`, and gives it up after the whole.
    fn mind_silence(&mut self) -> Result<()> {
        let Some(limit) = self.cx.settings().wal_sender_timeout else { return Ok(()) };
        if !self.has_asked_for_reply && self.last_heard.elapsed() >= limit / 2 {
            // The client has its half even if the sender was held up.
            (self.last_heard, self.has_asked_for_reply) = (Instant::now(), true);
            self.send_keepalive(true)?;
        } else if self.has_asked_for_reply && self.last_heard.elapsed() >= limit / 2 {
            bail!(CONNECTION_FAILURE, "terminating walsender process due to replication timeout");
        }
        Ok(())
    }
}

impl Sink for Sender<'_> {
    fn emit(&mut self, position: Position, _: u32, data: &[u8]) -> Result<()> {
        self.send(Frame::Data { lsn: position.0, time: self.cx.node().now().0, data })?;
        if self.client.is_full() { self.drain() } else { Ok(()) }
    }

    fn goes_on(&mut self) -> Result<bool> {
        if self.last_listened.elapsed() >= LISTEN_INTERVAL {
            self.listen(Duration::ZERO)?;
            self.drain()?;
        }
        Ok(!self.is_done)
    }
}
