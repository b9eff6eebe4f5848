//! The schema statements that need more of the session than a context gives.

use quorate_ddl::{self as ddl, IndexBuild};
use quorate_syntax::ddl::{CreateIndex, CreateTableAs, Ddl, TableSource};
use quorate_values::{Result, Value, bail};

use super::Session;
use super::client::Tag;
use super::command::evaluate_arguments;
use super::output::Output;
use super::prepared::Prepared;

impl Session {
    pub(super) fn run_ddl(
        &mut self,
        statement: &Ddl,
        prepared: &Prepared,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        match statement {
            Ddl::CreateIndex(index) if index.concurrently => self.create_index_concurrently(index),
            Ddl::CreateTableAs(create) => self.create_table_as(create, prepared, parameters, output),
            _ => self.run_query(parameters, output, |cx, _| Ok(ddl::run(cx, statement)?.into())),
        }
    }

    fn create_table_as(
        &mut self,
        create: &CreateTableAs,
        prepared: &Prepared,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        let target;
        let (query, types, parameters) = match &create.source {
            TableSource::Query(query) => (query, prepared.parameters(), parameters),
            TableSource::Execute { name, arguments } => {
                target = self.find_prepared(name)?;
                let Some(query) = target.body() else {
                    bail!(WRONG_OBJECT_TYPE, "prepared statement is not a SELECT")
                };
                (
                    query,
                    target.parameters(),
                    self.run_quietly(|cx| evaluate_arguments(cx, name, &target, arguments))?,
                )
            }
        };
        self.run_query(parameters, output, |cx, _| Ok(ddl::create_table_as(cx, create, query, types)?.into()))
    }

    /// Commits after each step of the build, and drops the index if one fails.
    fn create_index_concurrently(&mut self, statement: &CreateIndex) -> Result<Tag> {
        let mut remaining = self.run_quietly(|cx| IndexBuild::start(cx, statement))?;
        while let Some(build) = remaining {
            self.leave_implicit()?;
            remaining = self.in_new_transaction(|cx| build.clone().step(cx)).inspect_err(|_| {
                self.roll_back();
                if let Err(error) =
                    self.in_new_transaction(|cx| build.abandon(cx)).and_then(|()| self.leave_implicit())
                {
                    tracing::warn!("could not drop an index whose build failed: {error}");
                }
            })?;
        }
        self.state.commit_at_once.set(true);
        Ok("CREATE INDEX".into())
    }

    fn in_new_transaction<T>(
        &mut self,
        work: impl FnMut(&quorate_context::Context) -> Result<T>,
    ) -> Result<T> {
        self.enter_transaction()?;
        self.run_quietly(work)
    }
}
