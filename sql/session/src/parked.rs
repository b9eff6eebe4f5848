//! Moving a session to another thread, which is possible between transactions.

use std::mem::take;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use quorate_context::PortableState;
use quorate_context::settings::Settings;
use quorate_syntax::quel::Ranges;

use super::Session;
use super::prepared::Prepared;
use super::shape::Shapes;
use crate::parts::SessionParts;

/// A session that no thread is running. It keeps its plans, its locks and its row of `pg_stat_activity`.
pub struct Parked {
    state: PortableState,
    unnamed: Option<Arc<Prepared>>,
    shapes: Shapes,
    ranges: Ranges,
    reported: Option<Arc<Settings>>,
}

impl Session {
    /// A cursor that is held open keeps its session where it is.
    #[inline]
    pub fn can_park(&self) -> bool {
        self.is_between_transactions()
            && !self.is_replication
            && !self.state.has_transaction()
            && self.state.portals().borrow().is_empty()
            && Rc::strong_count(&self.state) == 1
    }

    /// Detaches the session so that another thread can take it. It must be [able to park](Self::can_park).
    pub fn park(mut self) -> Parked {
        assert!(self.can_park(), "a session was parked while in use");
        // Every field is named, so that a new one cannot be left behind unnoticed.
        let Self {
            state,
            unnamed,
            shapes,
            ranges,
            reported,
            block: _,
            savepoints: _,
            meter: _,
            is_busy: _,
            is_replication: _,
        } = &mut self;
        let (state, unnamed, shapes, ranges, reported) =
            (state.clone(), take(unnamed), take(shapes), take(ranges), take(reported));
        drop(self);
        let state = Rc::into_inner(state).expect("the session was its only other owner").into_portable();
        Parked { state, unnamed, shapes, ranges, reported }
    }
}

impl Parked {
    /// Makes a session again, which `task` will run.
    pub fn resume(self, task: Waker) -> Session {
        let Self { state, unnamed, shapes, ranges, reported } = self;
        state.backend.move_to(task);
        let mut session = Session::new(state.into());
        (session.unnamed, session.shapes, session.ranges, session.reported) =
            (unnamed, shapes, ranges, reported);
        session
    }
}
