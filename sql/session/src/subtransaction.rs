//! Undoing part of a transaction. Savepoints, restarts and the functions that catch errors all do it this way.

use quorate_context::schema::CatalogSavepoint;
use quorate_context::settings::SettingsSavepoint;
use quorate_context::{Modes, SessionState, TransactionParts};
use quorate_fiber as fiber;
use quorate_values::{Result, bail};

use crate::parts::SessionParts;

const MAX_SUBTRANSACTIONS: usize = 100_000;

/// All that a transaction has done since some moment. Beginning one takes the same time however much came before,
/// and sends nothing. Dropping one keeps its work.
pub(crate) struct Subtransaction {
    rows: quorate_txn::Savepoint,
    catalog: CatalogSavepoint,
    local: TransactionParts,
    settings: SettingsSavepoint,
    modes: Modes,
    /// How many portals the session had opened.
    pub portals: u64,
    /// How many subtransactions that SQL can tell of were open.
    depth: usize,
}

impl Subtransaction {
    /// Begins one that SQL cannot tell of, such as an attempt at a statement.
    #[inline]
    pub fn unseen(state: &SessionState) -> Self {
        Self {
            rows: state.transaction().savepoint(),
            catalog: state.catalog.borrow().savepoint(),
            local: state.local.borrow().clone(),
            settings: state.settings.borrow().savepoint(),
            modes: state.modes.get(),
            portals: state.portals().borrow().opened(),
            depth: state.savepoint_depth.get(),
        }
    }

    /// Begins one inside which the isolation level is fixed, and `READ ONLY` lasts only until it is
    /// [released](Self::release).
    pub fn begin(state: &SessionState) -> Result<Self> {
        let depth = state.savepoint_depth.get() + 1;
        if depth > MAX_SUBTRANSACTIONS {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "a transaction can have at most {MAX_SUBTRANSACTIONS} open savepoints"
            );
        }
        state.savepoint_depth.set(depth);
        Ok(Self::unseen(state))
    }

    /// Ends one that [`begin`](Self::begin) began, and those inside it, keeping their work.
    pub fn release(&self, state: &SessionState) {
        state.modes.set(self.modes);
        state.savepoint_depth.set(self.depth - 1);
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
        state.catalog.borrow_mut().rollback_to(self.catalog);
        state.local.replace(self.local.clone());
        state.settings.borrow_mut().rollback_to(&self.settings);
        state.modes.set(self.modes);
        state.savepoint_depth.set(self.depth);
    }
}
