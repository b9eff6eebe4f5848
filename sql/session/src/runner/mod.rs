//! Running one statement, of the client or of a function.
//!
//! The runner owns nothing: all that it changes is in the session's shared state, so it can be entered again while it
//! runs. It works inside a transaction that someone else has begun and will end.

mod call;
mod command;
mod nested;
mod procedural;
mod restart;

use std::rc::Rc;
use std::sync::Arc;

use quorate_context::{CatalogView, Context, SessionState, write_in_past};
use quorate_ddl as ddl;
use quorate_execute::{self as execute, ExplainOptions};
use quorate_procedural::Footing;
use quorate_syntax::ast::Dml;
use quorate_syntax::ddl::{CreateTableAs, Ddl, TableSource};
use quorate_syntax::session::Command;
use quorate_syntax::{Explain, Statement};
use quorate_values::{Error, Result, Type, Value, bail};

use self::command::evaluate_arguments;
pub(crate) use self::command::show_columns;
pub(crate) use self::nested::Nested;
pub(crate) use self::procedural::INTERPRETER;
use self::restart::Retractable;
pub(crate) use self::restart::Traces;
use crate::client::{Column, Tag};
use crate::output::Output;
use crate::parts::SessionParts;
use crate::prepared::{Columns, Planned, Prepared};
use crate::unconfirmed::reads_only_cluster_views;

#[derive(Clone, Copy)]
pub(crate) struct Runner<'s> {
    pub state: &'s Rc<SessionState>,
    /// The statement whose function this one belongs to, unless it is the client's.
    pub caller: Option<&'s Context>,
    pub footing: Footing,
}

impl<'s> Runner<'s> {
    #[inline]
    pub(crate) fn of_client(state: &'s Rc<SessionState>) -> Self {
        Self { state, caller: None, footing: Footing::Own }
    }

    fn within(caller: &'s Context, footing: Footing) -> Self {
        Self { state: caller.session(), caller: Some(caller), footing }
    }

    /// Runs any statement but those that end a transaction or belong to the client's connection.
    #[inline]
    pub(crate) fn run(
        &self,
        prepared: &Prepared,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        match prepared.statement.as_ref().ok_or_else(|| Error::internal("an empty query was run"))? {
            Statement::Dml(body) => {
                let view = self.view_for(body, prepared.parameters())?;
                self.run_planned(view, parameters, output, |cx| prepared.plan(cx, body))
            }
            Statement::Ddl(statement) => match &**statement {
                Ddl::CreateTableAs(create) => self.create_table_as(create, prepared, parameters, output),
                // Only the client may, so this is a function's statement.
                Ddl::CreateIndex(index) if index.concurrently => {
                    self.run_quietly(|cx| cx.forbid_transaction_block("CREATE INDEX CONCURRENTLY"))?;
                    Err(Error::internal("a concurrent index build reached the runner"))
                }
                _ => self.run_query(parameters, output, |cx, _| Ok(ddl::run(cx, statement)?.into())),
            },
            Statement::Cluster(statement) => {
                self.run_query(parameters, output, |cx, _| Ok(ddl::cluster::run(cx, statement)?.into()))
            }
            Statement::Session(command) => self.run_command(prepared, command, parameters, output),
            Statement::Range(_) => Err(Error::unsupported("RANGE in a function")),
            Statement::Explain(explain) => self.run_reading(parameters, output, |cx, output| {
                if !matches!(explain.statement.inner_query(), Some(Dml::Query(_))) {
                    cx.leave_stale_read("EXPLAIN")?;
                }
                run_explain(cx, explain, prepared, output)
            }),
        }
    }

    /// Runs a query or a write.
    #[inline]
    fn run_planned(
        &self,
        view: Arc<CatalogView>,
        parameters: Vec<Value>,
        output: &mut Output,
        plan: impl Fn(&Context) -> Result<Arc<Planned>>,
    ) -> Result<Tag> {
        self.query_in(view, parameters, output, |cx, output| {
            let planned = plan(cx)?;
            if let Some(caller) = self.caller {
                nested::choose_snapshot(cx, caller, &planned, self.footing)?;
            }
            planned.declare(cx)?;
            let custom = planned.plan.for_parameters(cx);
            let start =
                if output.takes_every_row() { execute::Cursor::start_whole } else { execute::Cursor::start };
            let mut rows = start(custom.as_deref().unwrap_or(&planned.plan), cx)?;
            let mut count = 0;
            if let Some(columns) = &planned.columns {
                output.begin(columns);
                while !output.is_sated
                    && let Some(row) = rows.next()?
                {
                    output.row(cx, columns, row)?;
                    count += 1;
                }
                cx.finish()?;
                output.settle(cx)?;
            }
            let is_query = matches!(planned.plan.root, quorate_plan::Root::Query { .. });
            Ok(Tag::counted(planned.command, if is_query { count } else { rows.affected_rows() }))
        })
    }

    fn create_table_as(
        &self,
        create: &CreateTableAs,
        prepared: &Prepared,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        let target;
        let (query, owner, parameters) = match &create.source {
            TableSource::Query(query) => (query, prepared, parameters),
            TableSource::Execute { name, arguments } => {
                target = self.state.find_prepared(name)?;
                let Some(query) = target.body() else {
                    bail!(WRONG_OBJECT_TYPE, "prepared statement is not a SELECT")
                };
                (query, &*target, self.run_quietly(|cx| evaluate_arguments(cx, name, &target, arguments))?)
            }
        };
        self.run_query(parameters, output, |cx, _| {
            Ok(ddl::create_table_as(cx, create, query, owner.parameters(), owner.binder(cx))?.into())
        })
    }

    /// The catalog that a function's statement inherits, or else the one that `choose` gives the client's.
    pub(crate) fn view_or(
        &self,
        choose: impl FnOnce(&SessionState) -> Result<Arc<CatalogView>>,
    ) -> Result<Arc<CatalogView>> {
        self.caller.map_or_else(|| choose(self.state), Context::nested_view)
    }

    /// The catalog to run `body` with: the current one, unless the last known will do.
    #[inline]
    pub(crate) fn view_for(&self, body: &Dml, parameters: &[Type]) -> Result<Arc<CatalogView>> {
        if let Some(caller) = self.caller {
            return caller.nested_view();
        }
        if self.state.may_read_past()
            && let Some(view) = self.past_view_for(body)?
        {
            return Ok(view);
        }
        if self.state.has_current_catalog() {
            return Ok(self.state.last_known_view());
        }
        if self.state.node.engine.catalog_version().is_none() {
            let view = self.state.last_known_view();
            if reads_only_cluster_views(&Context::unconfirmed(self.state, view.clone()), body, parameters)
                && !self.state.try_confirm_catalog()?
            {
                return Ok(view);
            }
        }
        self.state.catalog_view()
    }

    #[cold]
    fn past_view_for(&self, body: &Dml) -> Result<Option<Arc<CatalogView>>> {
        match body {
            Dml::Query(_) => self.state.past_view(),
            Dml::Modify(_) if self.state.settings().as_of.is_some() => Err(write_in_past("a write")),
            Dml::Modify(_) => Ok(None),
        }
    }

    /// Like [`run_query`](Self::run_query), at the moment that the session's settings choose.
    pub(crate) fn run_reading<O: Retractable, T>(
        &self,
        parameters: Vec<Value>,
        output: &mut O,
        body: impl FnMut(&Context, &mut O) -> Result<T>,
    ) -> Result<T> {
        self.query_in(self.view_or(SessionState::reading_view)?, parameters, output, body)
    }

    /// Runs a statement that settles the transaction's modes, as any query does.
    pub(crate) fn run_query<O: Retractable, T>(
        &self,
        parameters: Vec<Value>,
        output: &mut O,
        body: impl FnMut(&Context, &mut O) -> Result<T>,
    ) -> Result<T> {
        self.query_in(self.view_or(SessionState::catalog_view)?, parameters, output, body)
    }

    #[inline]
    fn query_in<O: Retractable, T>(
        &self,
        view: Arc<CatalogView>,
        parameters: Vec<Value>,
        output: &mut O,
        body: impl FnMut(&Context, &mut O) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.run_restartably(view, parameters, output, body);
        self.state.status.note_query();
        outcome
    }

    /// Runs quiet work on behalf of `statement`, with the catalog that it would run with.
    pub(crate) fn run_for<T>(
        &self,
        statement: &Dml,
        mut body: impl FnMut(&Context) -> Result<T>,
    ) -> Result<T> {
        let view =
            self.view_or(|state| self.past_view_for(statement)?.map_or_else(|| state.catalog_view(), Ok))?;
        self.run_restartably(view, Vec::new(), &mut (), |cx, ()| body(cx))
    }

    /// Runs work that has no parameters and no output.
    pub(crate) fn run_quietly<T>(&self, mut body: impl FnMut(&Context) -> Result<T>) -> Result<T> {
        self.run_restartably(self.view_or(SessionState::catalog_view)?, Vec::new(), &mut (), |cx, ()| {
            body(cx)
        })
    }
}

pub(crate) fn explain_columns(explain: &Explain) -> Result<Columns> {
    let ty = ExplainOptions::parse(&explain.options)?.column_type();
    Ok([Column { ty, ..Column::text("QUERY PLAN") }].into())
}

fn run_explain(cx: &Context, explain: &Explain, prepared: &Prepared, output: &mut Output) -> Result<Tag> {
    let (options, columns) = (ExplainOptions::parse(&explain.options)?, explain_columns(explain)?);
    let describe = |cx: &Context, body: Option<&Dml>, prepared: &Prepared| {
        let body = body.ok_or_else(|| Error::unsupported("EXPLAIN of this kind of statement"))?;
        let bound = prepared.binder(cx).statement(body, Some(prepared.parameters()))?;
        quorate_bind::check_privileges(cx, &bound)?;
        let lines = execute::explain(&bound.statement, &options, cx)?;
        cx.finish().map(|()| lines)
    };
    let lines = match &explain.statement {
        Statement::Session(Command::Execute { name, arguments }) => {
            let prepared = cx.session().find_prepared(name)?;
            let inner = cx.step(evaluate_arguments(cx, name, &prepared, arguments)?);
            describe(&inner, prepared.body(), &prepared)?
        }
        statement => describe(cx, statement.inner_query(), prepared)?,
    };
    output.begin(&columns);
    lines.iter().try_for_each(|line| output.row(cx, &columns, &[Value::text(line)]))?;
    output.settle(cx).map(|()| "EXPLAIN".into())
}
