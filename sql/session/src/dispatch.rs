//! Hands a client's statement to the [`Runner`], unless it ends a transaction or concerns the connection.

use quorate_bind::Binder;
use quorate_context::Context;
use quorate_syntax::ddl::Ddl;
use quorate_syntax::session::{Command, Discard};
use quorate_syntax::{Parsed, Statement, quel};
use quorate_values::{Result, Value};

use super::Session;
use super::client::Tag;
use super::output::Output;
use super::prepared::Prepared;
use super::runner::Runner;
use super::transaction::Block;

impl Session {
    #[inline]
    pub(super) fn runner(&self) -> Runner<'_> {
        Runner::of_client(&self.state)
    }

    /// Runs `body` as a statement of the session's transaction, which it begins if need be.
    pub fn with_context<T>(&mut self, body: impl Fn(&Context) -> Result<T>) -> Result<T> {
        self.start_statement("");
        self.enter_transaction()?;
        self.runner().run_quietly(body)
    }

    pub(super) fn parse_text<'a>(&self, text: &'a str) -> Result<Vec<Parsed<'a>>> {
        quel::parse(text, &self.ranges, self.state.borrow_settings().quel)
    }

    /// Enters a transaction for `statement`, which fails if the transaction has and it cannot end that.
    #[inline]
    pub(super) fn admit(&mut self, statement: Option<&Statement>) -> Result<()> {
        match statement {
            Some(Statement::Session(
                Command::Commit { .. }
                | Command::Rollback { .. }
                | Command::RollbackTo(_)
                | Command::PrepareTransaction(_),
            )) if self.block == Block::Failed => Ok(()),
            None if self.block == Block::Failed => Ok(()),
            _ => self.enter_transaction(),
        }
    }

    #[inline]
    pub(super) fn run(
        &mut self,
        prepared: &Prepared,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        self.admit(prepared.statement.as_ref())?;
        output.client.mark();
        match &prepared.statement {
            Some(Statement::Session(command)) => self.run_command(prepared, command, parameters, output),
            Some(Statement::Ddl(statement))
                if let Ddl::CreateIndex(index) = &**statement
                    && index.concurrently =>
            {
                self.create_index_concurrently(index)
            }
            Some(Statement::Range(declared)) => {
                let cx = Context::new(&self.state, self.state.catalog_view()?, Vec::new());
                declared.relations().try_for_each(|name| Binder::new(&cx).relation(name).map(drop))?;
                self.ranges.declare(declared)?;
                self.shapes = Default::default();
                Ok("RANGE".into())
            }
            _ => self.runner().run(prepared, parameters, output),
        }
    }

    fn run_command(
        &mut self,
        prepared: &Prepared,
        command: &Command,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        let (outcome, tag) = match command {
            Command::Begin { modes, is_start } => {
                (self.begin(modes), if *is_start { "START TRANSACTION" } else { "BEGIN" })
            }
            Command::Commit { chain } => return self.end(true, *chain),
            Command::Rollback { chain } => return self.end(false, *chain),
            Command::PrepareTransaction(name) => return self.prepare_transaction(name),
            Command::FinishPrepared { name, commits } => {
                let tag = if *commits { "COMMIT PREPARED" } else { "ROLLBACK PREPARED" };
                (self.runner().run_quietly(|cx| super::two_phase::finish(cx, name, *commits, tag)), tag)
            }
            Command::Savepoint(name) => (self.savepoint(name), "SAVEPOINT"),
            Command::Release(name) => (self.release(name), "RELEASE"),
            Command::RollbackTo(name) => (self.roll_back_to(name), "ROLLBACK"),
            _ => {
                let tag = self.runner().run_command(prepared, command, parameters, output)?;
                match command {
                    Command::Discard(Discard::All) => (self.ranges, self.shapes) = Default::default(),
                    Command::Discard(Discard::Plans) => self.shapes = Default::default(),
                    _ => {}
                }
                return Ok(tag);
            }
        };
        outcome.map(|()| tag.into())
    }
}
