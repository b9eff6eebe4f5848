//! What SQL can tell of the current transaction: its modes, its block and its savepoints.

use std::cell::Cell;

use quorate_values::datetime::Timestamp;
use quorate_values::{Result, bail};

use super::Modes;

const MAX_SUBTRANSACTIONS: usize = 100_000;

pub struct TransactionStatus {
    modes: Cell<Modes>,
    start: Cell<Timestamp>,
    in_block: Cell<bool>,
    commits_at_once: Cell<bool>,
    has_queried: Cell<bool>,
    savepoint_depth: Cell<usize>,
    /// How many statements have begun to write rows.
    commands: Cell<u32>,
}

/// What rolling back to a savepoint restores of a [`TransactionStatus`].
#[derive(Clone, Copy)]
pub(crate) struct StatusSavepoint {
    modes: Modes,
    depth: usize,
}

impl TransactionStatus {
    pub(crate) fn new() -> Self {
        let (modes, in_block, commits_at_once, has_queried, savepoint_depth, commands) = Default::default();
        let start = Cell::new(Timestamp::now());
        Self { modes, start, in_block, commits_at_once, has_queried, savepoint_depth, commands }
    }

    #[inline]
    pub fn begin(&self, modes: Modes, start: Timestamp, in_block: bool) {
        self.modes.set(modes);
        self.start.set(start);
        self.in_block.set(in_block);
    }

    #[inline]
    pub(crate) fn end(&self) {
        self.has_queried.set(false);
        self.commits_at_once.set(false);
        self.in_block.set(false);
        self.savepoint_depth.set(0);
        self.commands.set(0);
    }

    #[inline]
    pub(crate) fn next_command(&self) -> u32 {
        self.commands.replace(self.commands.get().saturating_add(1))
    }

    #[inline]
    pub fn modes(&self) -> Modes {
        self.modes.get()
    }

    pub(crate) fn set_modes(&self, modes: Modes) {
        self.modes.set(modes);
    }

    #[inline]
    pub fn start(&self) -> Timestamp {
        self.start.get()
    }

    /// Whether other statements share the transaction.
    #[inline]
    pub fn in_block(&self) -> bool {
        self.in_block.get()
    }

    #[inline]
    pub fn enter_block(&self) {
        self.in_block.set(true);
    }

    /// Whether the running statement may not share its transaction with later ones of a pipeline.
    #[inline]
    pub fn commits_at_once(&self) -> bool {
        self.commits_at_once.get()
    }

    pub fn require_commit_at_once(&self) {
        self.commits_at_once.set(true);
    }

    /// Whether a statement that needs a snapshot has run, so that the modes are settled.
    #[inline]
    pub fn has_queried(&self) -> bool {
        self.has_queried.get()
    }

    #[inline]
    pub fn note_query(&self) {
        self.has_queried.set(true);
    }

    /// Counts the modes as settled only while `body` runs.
    #[inline]
    pub(crate) fn while_querying<T>(&self, body: impl FnOnce() -> T) -> T {
        let outer = self.has_queried.replace(true);
        let output = body();
        self.has_queried.set(outer);
        output
    }

    /// Whether a subtransaction that SQL can tell of is open.
    #[inline]
    pub fn in_subtransaction(&self) -> bool {
        self.savepoint_depth.get() > 0
    }

    pub fn enter_subtransaction(&self) -> Result<()> {
        let depth = self.savepoint_depth.get() + 1;
        if depth > MAX_SUBTRANSACTIONS {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "a transaction can have at most {MAX_SUBTRANSACTIONS} open savepoints"
            );
        }
        self.savepoint_depth.set(depth);
        Ok(())
    }

    #[inline]
    pub(crate) fn savepoint(&self) -> StatusSavepoint {
        StatusSavepoint { modes: self.modes.get(), depth: self.savepoint_depth.get() }
    }

    pub(crate) fn roll_back_to(&self, savepoint: StatusSavepoint) {
        self.modes.set(savepoint.modes);
        self.savepoint_depth.set(savepoint.depth);
    }

    pub(crate) fn release(&self, savepoint: StatusSavepoint) {
        self.roll_back_to(StatusSavepoint { depth: savepoint.depth - 1, ..savepoint });
    }
}
