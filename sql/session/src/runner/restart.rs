//! Running a client's statement again, unseen, after a [`Setback`].
//!
//! Each attempt is a subtransaction. A function's statement is never run again by itself, since its caller may rest on
//! the same outdated catalog or lost lock: its setback goes up to the client's statement. A procedure that has ended
//! a transaction cannot be run again, but nor does it rest on a catalog, so each of its statements can.

use std::cell::RefCell;
use std::sync::Arc;

use quorate_context::{CatalogView, Context, Failure, SessionState, Setback};
use quorate_fiber as fiber;
use quorate_procedural::Footing;
use quorate_values::{Result, Value};
use rustc_hash::FxHashMap;

use super::Runner;
use crate::output::Output;
use crate::parts::SessionParts;
use crate::prepared::Prepared;
use crate::subtransaction::Subtransaction;

/// Each restart follows a commit of DDL or a view change, so this many mean that something is amiss.
const MAX_RESTARTS: u32 = 100;

/// What an attempt produces besides its writes.
pub(crate) trait Retractable {
    /// Takes it all back, or returns false if some of it has left.
    fn try_retract(&mut self) -> bool;
}

impl Retractable for () {
    fn try_retract(&mut self) -> bool {
        true
    }
}

impl Retractable for Output<'_> {
    fn try_retract(&mut self) -> bool {
        self.retract();
        !self.has_flushed
    }
}

/// What the functions of an attempt have done that no rollback undoes.
#[derive(Default)]
pub(crate) struct Traces {
    /// The prepared statements as they were before the first change.
    prepared: Option<FxHashMap<String, Arc<Prepared>>>,
    /// The lowest number of a portal that was moved or closed.
    oldest_portal: Option<u64>,
}

impl Traces {
    #[inline]
    fn take(state: &SessionState) -> Option<Self> {
        state.thread_parts.find::<RefCell<Self>>().map(RefCell::take)
    }

    /// Remembers the session's prepared statements, so that a restart can restore them. Call it before changing
    /// them.
    pub fn note_prepared(state: &SessionState) {
        if state.is_nested() {
            let traces = &mut state.thread_parts.get::<RefCell<Self>>().borrow_mut();
            traces.prepared.get_or_insert_with(|| state.prepared().borrow().clone());
        }
    }

    /// Call it on moving or closing the portal with this number.
    pub fn note_portal(state: &SessionState, number: u64) {
        if state.is_nested() {
            let oldest = &mut state.thread_parts.get::<RefCell<Self>>().borrow_mut().oldest_portal;
            *oldest = Some(oldest.map_or(number, |oldest| oldest.min(number)));
        }
    }
}

impl Runner<'_> {
    #[inline]
    pub(crate) fn run_restartably<O: Retractable, T>(
        &self,
        view: Arc<CatalogView>,
        parameters: Vec<Value>,
        output: &mut O,
        mut body: impl FnMut(&Context, &mut O) -> Result<T>,
    ) -> Result<T> {
        let (state, mut view, mut parameters) = (self.state, Some(view), parameters);
        let may_restart = || self.caller.is_none() || self.footing == Footing::Alone;
        self.attempt(may_restart, output, |output| {
            let current = view.take().map_or_else(|| state.catalog_view(), Ok)?;
            let cx = Context::new(state, current, std::mem::take(&mut parameters));
            let outcome = body(&cx, output).and_then(|outcome| cx.finish().map(|()| outcome));
            if outcome.is_err() {
                view = cx.past().is_some_and(|past| !past.is_local()).then(|| cx.view().clone());
                parameters = cx.into_parameters();
            }
            outcome
        })
    }

    /// Runs `body` again after each setback, for as long as it `may_restart`. It makes its own contexts, and keeps
    /// none when it fails.
    #[inline]
    pub(super) fn attempt<O: Retractable, T>(
        &self,
        may_restart: impl Fn() -> bool,
        output: &mut O,
        mut body: impl FnMut(&mut O) -> Result<T>,
    ) -> Result<T> {
        let (state, mut restarts) = (self.state, 0);
        loop {
            let attempt = may_restart().then(|| {
                state.clear_setback();
                Traces::take(state);
                Subtransaction::unseen(state)
            });
            let (notices, reads) = (state.notice_count(), state.catalog.borrow().serial_reads.count());
            let error = match body(output) {
                Ok(outcome) => return Ok(outcome),
                Err(error) => error,
            };
            let (Some(attempt), Failure::Restart(setback)) = (attempt, state.classify(&error)) else {
                return Err(error);
            };
            if self.caller.is_some() && setback != Setback::StaleCatalog {
                return Err(error);
            }
            state.clear_setback();
            restarts += 1;
            if !may_restart()
                || restarts > MAX_RESTARTS
                || !output.try_retract()
                || !self.recover(setback, attempt)?
            {
                return Err(error);
            }
            state.retract_notices(notices);
            state.catalog.borrow_mut().serial_reads.truncate(reads);
        }
    }

    /// Undoes an attempt so that another can be made. Returns false if that is impossible, or would not help.
    #[cold]
    fn recover(&self, setback: Setback, attempt: Subtransaction) -> Result<bool> {
        let (state, traces) = (self.state, Traces::take(self.state).unwrap_or_default());
        if traces.oldest_portal.is_some_and(|number| number < attempt.portals) {
            return Ok(false);
        }
        if let Some(prepared) = traces.prepared {
            state.prepared().replace(prepared);
        }
        if setback != Setback::LockSiteLost {
            return attempt.roll_back(state).map(|()| true);
        }
        attempt.roll_back_session(state);
        drop(attempt);
        let is_whole_transaction = !state.status.in_block() && !state.status.has_queried();
        let is_blank = state.transaction().is_blank();
        if !(is_whole_transaction || is_blank)
            || state.status.in_subtransaction()
            || state.portals().borrow().any_running()
        {
            return Ok(false);
        }
        if let Some(transaction) = state.take_transaction()? {
            fiber::wait(transaction.rollback());
        }
        Ok(true)
    }
}
