//! Undoing part of a transaction. Savepoints, restarts and the functions that catch errors all do it this way.

use quorate_context::{SessionSavepoint, SessionState};
use quorate_fiber as fiber;
use quorate_values::Result;

use crate::parts::SessionParts;

/// All that a transaction has done since some moment. Beginning one takes the same time however much came before,
/// and sends nothing. Dropping one keeps its work.
pub(crate) struct Subtransaction {
    rows: quorate_txn::Savepoint,
    session: SessionSavepoint,
    /// How many portals the session had opened.
    pub portals: u64,
}

impl Subtransaction {
    /// Begins one that SQL cannot tell of, such as an attempt at a statement.
    #[inline]
    pub fn unseen(state: &SessionState) -> Self {
        Self {
            rows: state.transaction().savepoint(),
            session: state.savepoint(),
            portals: state.portals().borrow().opened(),
        }
    }

    /// Begins one inside which the isolation level is fixed, and `READ ONLY` lasts only until it is
    /// [released](Self::release).
    pub fn begin(state: &SessionState) -> Result<Self> {
        state.status.enter_subtransaction()?;
        Ok(Self::unseen(state))
    }

    /// Ends one that [`begin`](Self::begin) began, and those inside it, keeping their work.
    pub fn release(&self, state: &SessionState) {
        state.release(&self.session);
    }

    /// Undoes its work, frees its locks and ends those inside it. It stays open itself.
    pub fn roll_back(&self, state: &SessionState) -> Result<()> {
        self.roll_back_session(state);
        let transaction = state.transaction();
        fiber::wait(transaction.rollback_to(&self.rows)).map_err(|error| state.note_failure(error))
    }

    /// Undoes all but the rows and locks.
    pub fn roll_back_session(&self, state: &SessionState) {
        state.portals().borrow_mut().close_since(self.portals);
        state.roll_back_to(&self.session);
    }
}
