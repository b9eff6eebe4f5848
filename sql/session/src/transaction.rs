//! Transaction blocks and savepoints.
//!
//! Every statement runs in a transaction. Outside BEGIN and COMMIT that is an implicit one, which
//! ends with the query string or at the next Sync. An error frees the locks of the innermost
//! savepoint, or of the whole transaction, at once.

use std::rc::Rc;

use quorate_context::{Modes, SessionState, Severity};
use quorate_fiber as fiber;
use quorate_syntax::session::Mode;
use quorate_system::monitor::Usage;
use quorate_values::{Error, Result, bail, error};

use super::Session;
use super::client::Tag;
use crate::parts::SessionParts;
use crate::runner::Runner;
use crate::subtransaction::Subtransaction;
use crate::two_phase;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Block {
    None,
    Implicit,
    Explicit,
    /// An explicit block after an error. It accepts only statements that end or rewind it.
    Failed,
}

pub(super) struct Savepoint {
    name: String,
    subtransaction: Subtransaction,
}

pub(super) fn outside_block(command: &str) -> Error {
    error!(NO_ACTIVE_SQL_TRANSACTION, "{command} can only be used in transaction blocks")
}

impl Session {
    /// Makes sure that there is a transaction, and that it has not failed.
    #[inline]
    pub(super) fn enter_transaction(&mut self) -> Result<()> {
        match self.block {
            Block::None => self.open_block(Block::Implicit, self.state.settings().default_modes),
            Block::Implicit | Block::Explicit => {}
            Block::Failed => bail!(
                IN_FAILED_SQL_TRANSACTION,
                "current transaction is aborted, commands ignored until end of transaction block"
            ),
        }
        Ok(())
    }

    fn open_block(&mut self, block: Block, modes: Modes) {
        self.block = block;
        self.state.status.begin(modes, self.state.statement_start(), block == Block::Explicit);
    }

    /// Commits the implicit transaction, if one is open.
    #[inline]
    pub(super) fn leave_implicit(&mut self) -> Result<()> {
        if self.block == Block::Implicit { self.commit() } else { Ok(()) }
    }

    pub(super) fn begin(&mut self, modes: &[Mode]) -> Result<()> {
        if self.block == Block::Explicit {
            let warning = error!(ACTIVE_SQL_TRANSACTION, "there is already a transaction in progress");
            self.state.report(Severity::Warning, warning);
        }
        self.block = Block::Explicit;
        self.state.status.enter_block();
        self.runner().set_transaction(modes)
    }

    /// Runs COMMIT or ROLLBACK.
    pub(super) fn end(&mut self, commit: bool, chain: bool) -> Result<Tag> {
        if self.block == Block::Implicit {
            if chain {
                return Err(outside_block(if commit { "COMMIT AND CHAIN" } else { "ROLLBACK AND CHAIN" }));
            }
            let warning = error!(NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress");
            self.state.report(Severity::Warning, warning);
        }
        let (modes, commit) = (self.state.status.modes(), commit && self.block != Block::Failed);
        if commit {
            self.commit()?;
        } else {
            self.roll_back();
        }
        if chain {
            self.open_block(Block::Explicit, modes);
        }
        Ok(if commit { "COMMIT" } else { "ROLLBACK" }.into())
    }

    /// Runs PREPARE TRANSACTION, which leaves the block as COMMIT does, even if it fails.
    pub(super) fn prepare_transaction(&mut self, name: &str) -> Result<Tag> {
        if self.block == Block::Failed || !self.state.status.in_block() {
            return self.end(false, false);
        }
        self.block = Block::Implicit;
        self.keep_savepoints(0);
        self.runner().run_quietly(quorate_execute::write::before_commit)?;
        self.runner().run_quietly(|cx| two_phase::check(cx, name))?;
        check_serial_reads(&self.state)?;
        self.state.portals().borrow_mut().close_for(false, false);
        if let Some(transaction) = self.state.take_transaction()? {
            two_phase::prepare(&self.state, transaction, name)?;
        }
        self.state.local.take();
        self.state.end_transaction(true);
        self.block = Block::None;
        Ok("PREPARE TRANSACTION".into())
    }

    /// Ends the transaction either way. If this fails, the caller must roll back what is left of it.
    fn commit(&mut self) -> Result<()> {
        self.block = Block::Implicit;
        self.keep_savepoints(0);
        commit(&self.state, false)?;
        self.block = Block::None;
        Ok(())
    }

    /// Undoes the whole transaction and leaves its block.
    pub(super) fn roll_back(&mut self) {
        // A failed block without a savepoint was rolled back when it failed.
        if matches!(self.block, Block::Implicit | Block::Explicit) || !self.savepoints.is_empty() {
            count_end(&self.state, false);
        }
        self.keep_savepoints(0);
        roll_back(&self.state, false);
        self.block = Block::None;
    }

    /// Undoes what an error spoils.
    pub(super) fn abort(&mut self) {
        let in_block = matches!(self.block, Block::Explicit | Block::Failed);
        let innermost = self.savepoints.last().filter(|_| in_block);
        if innermost.is_none_or(|savepoint| savepoint.subtransaction.roll_back(&self.state).is_err()) {
            self.roll_back();
        }
        if in_block {
            self.block = Block::Failed;
        }
    }

    pub(super) fn savepoint(&mut self, name: &str) -> Result<()> {
        if self.block != Block::Explicit {
            return Err(outside_block("SAVEPOINT"));
        }
        self.savepoints
            .push(Savepoint { name: name.to_owned(), subtransaction: Subtransaction::begin(&self.state)? });
        Ok(())
    }

    /// Drops all but the first savepoints. The transaction forgets its innermost one most cheaply.
    fn keep_savepoints(&mut self, count: usize) {
        while self.savepoints.len() > count {
            self.savepoints.pop();
        }
    }

    fn find_savepoint(&self, name: &str, command: &str) -> Result<usize> {
        if self.block == Block::Implicit {
            return Err(outside_block(command));
        }
        let found = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        found.ok_or_else(|| error!(INVALID_SAVEPOINT_SPECIFICATION, "savepoint \"{name}\" does not exist"))
    }

    pub(super) fn release(&mut self, name: &str) -> Result<()> {
        let index = self.find_savepoint(name, "RELEASE SAVEPOINT")?;
        self.savepoints[index].subtransaction.release(&self.state);
        self.keep_savepoints(index);
        Ok(())
    }

    pub(super) fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let index = self.find_savepoint(name, "ROLLBACK TO SAVEPOINT")?;
        self.keep_savepoints(index + 1);
        self.savepoints[index].subtransaction.roll_back(&self.state)?;
        self.block = Block::Explicit;
        Ok(())
    }
}

/// Commits for the client, or for a procedure that goes on running.
#[inline]
pub(crate) fn commit(state: &Rc<SessionState>, is_within_call: bool) -> Result<()> {
    if state.has_transaction() {
        before_commit(state)?;
    }
    state.portals().borrow_mut().close_for(true, is_within_call);
    if let Some(transaction) = state.take_transaction()? {
        // A commit cannot be cancelled: its outcome would be unknown.
        if let Err(error) = fiber::wait(transaction.commit()) {
            if matches!(error, quorate_txn::Error::OutcomeUnknown) {
                state.catalog.borrow_mut().doubt_outcome();
            }
            return Err(state.note_failure(error));
        }
    }
    state.portals().borrow().after_commit();
    let local = state.local.take();
    super::notify::publish(state, &local);
    state.end_transaction(true);
    count_end(state, true);
    Ok(())
}

#[inline]
fn count_end(state: &SessionState, committed: bool) {
    let is_due = {
        let counts = &mut *state.counts.borrow_mut();
        *(if committed { &mut counts.database.commits } else { &mut counts.database.rollbacks }) += 1;
        counts.is_due()
    };
    if is_due {
        Usage::collect(state);
    }
}

fn before_commit(state: &Rc<SessionState>) -> Result<()> {
    let runner = Runner::of_client(state);
    runner.hold_cursors()?;
    if quorate_execute::write::has_commit_work(state) {
        runner.run_quietly(quorate_execute::write::before_commit)?;
    }
    check_serial_reads(state)?;
    if state.catalog.borrow().temporary_schema().is_some() {
        runner.run_quietly(quorate_ddl::before_commit)?;
    }
    Ok(())
}

#[inline]
fn check_serial_reads(state: &SessionState) -> Result<()> {
    if state.catalog.borrow().serial_reads.count() > 0 && state.transaction().has_writes() {
        state.try_confirm_catalog()?;
        let catalog = &mut *state.catalog.borrow_mut();
        catalog.advance(state.node.schema.last_known());
        catalog.serial_reads.check()?;
    }
    Ok(())
}

pub(crate) fn roll_back(state: &SessionState, is_within_call: bool) {
    state.portals().borrow_mut().close_for(false, is_within_call);
    if let Ok(Some(transaction)) = state.take_transaction() {
        fiber::wait(transaction.rollback());
    }
    state.local.take();
    state.end_transaction(false);
    if is_within_call {
        count_end(state, false);
    }
}
