//! Cancel requests, termination, statement timeouts and memory limits, and fairness between a thread's sessions.

use std::cell::Cell;
use std::future::{Future, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use quorate_fiber as fiber;
use quorate_values::{Error, Result, error};
use tokio::time::Instant;

use super::{Backend, Signal};

/// Calls of [`Interrupts::tick`] between two looks at the clock. The stride doubles from one while ticks come
/// quickly, since a tick may stand for a nanosecond's work or for a second's.
const MAX_STRIDE: u32 = 128;
const QUICK_STRIDE: Duration = Duration::from_micros(250);
const TICKS_PER_STATEMENT: u32 = 32;
/// Enough for a point statement never to look.
const FIRST_TICKS: u32 = TICKS_PER_STATEMENT + 8;
/// How long a statement computes before the thread's other sessions get a turn.
const TIME_SLICE: Duration = Duration::from_millis(1);
const CLEAN_UP_TIME: Duration = Duration::from_secs(5);

pub struct Interrupts {
    backend: Arc<Backend>,
    deadline: Cell<Option<Instant>>,
    ticks_left: Cell<u32>,
    /// When the clock was last looked at, and the stride chosen then.
    last_look: Cell<Option<(Instant, u32)>>,
    slice_end: Cell<Option<Instant>>,
}

impl Interrupts {
    pub fn new(backend: Arc<Backend>) -> Self {
        Self {
            backend,
            deadline: Cell::new(None),
            ticks_left: Cell::new(0),
            last_look: Cell::new(None),
            slice_end: Cell::new(None),
        }
    }

    /// Starts the statement timer, unless an earlier message of the same statement has.
    pub fn arm(&self, timeout: Option<Duration>) {
        if let (Some(timeout), None) = (timeout, self.deadline.get()) {
            self.deadline.set(Some(Instant::now() + timeout));
        }
    }

    /// Lets a session that was told to end clean up after itself, for a limited time.
    pub fn ignore_signals(&self) {
        for signal in [Signal::Cancel, Signal::Terminate, Signal::Overrun] {
            self.backend.take(signal);
        }
        self.deadline.set(Some(Instant::now() + CLEAN_UP_TIME));
    }

    pub fn disarm(&self) {
        self.deadline.set(None);
    }

    /// The session is about to wait for its client, after which it has a whole new time slice.
    pub fn rest(&self) {
        self.ticks_left.set(FIRST_TICKS);
        self.last_look.set(None);
        self.slice_end.set(None);
    }

    /// Counts a statement's own cost, so that a long run of short ones shares the thread too.
    #[inline]
    pub fn begin_statement(&self) -> Result<()> {
        self.ticks_left.set(self.ticks_left.get().saturating_sub(TICKS_PER_STATEMENT));
        self.tick()
    }

    #[inline]
    pub fn tick(&self) -> Result<()> {
        quorate_memory::check()?;
        match self.ticks_left.get().checked_sub(1) {
            Some(left) => {
                self.ticks_left.set(left);
                Ok(())
            }
            None => self.share_thread(),
        }
    }

    #[cold]
    pub fn share_thread(&self) -> Result<()> {
        let now = Instant::now();
        let quick = self.last_look.get().filter(|(at, _)| now - *at < QUICK_STRIDE);
        let stride = quick.map_or(1, |(_, stride)| MAX_STRIDE.min(2 * stride));
        self.last_look.set(Some((now, stride)));
        self.ticks_left.set(stride - 1);
        match self.slice_end.get() {
            None => self.slice_end.set(Some(now + TIME_SLICE)),
            Some(end) if now >= end => {
                fiber::yield_now();
                self.slice_end.set(None);
            }
            Some(_) => {}
        }
        self.check()
    }

    pub fn check(&self) -> Result<()> {
        self.backend.check_terminated()?;
        if self.backend.take(Signal::Cancel) {
            return Err(error!(QUERY_CANCELED, "canceling statement due to user request"));
        }
        if self.deadline.get().is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(timed_out());
        }
        Ok(())
    }

    /// A signal wakes the session's task, so looking whenever `future` is pending misses none.
    #[inline]
    pub fn wait_for<F: Future>(&self, future: F) -> Result<F::Output> {
        let mut future = pin!(future);
        let mut timer = None;
        fiber::wait(poll_fn(|task| {
            if let Poll::Ready(output) = future.as_mut().poll(task) {
                return Poll::Ready(Ok(output));
            }
            self.check()?;
            let Some(deadline) = self.deadline.get() else { return Poll::Pending };
            let timer = timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
            timer.as_mut().poll(task).map(|()| Err(timed_out()))
        }))
    }
}

fn timed_out() -> Error {
    error!(QUERY_CANCELED, "canceling statement due to statement timeout")
}
