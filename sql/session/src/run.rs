//! Running one statement, again if need be.

use std::sync::Arc;

use quorate_bind::Binder;
use quorate_context::{CatalogView, Context, Setback, write_in_past};
use quorate_execute::{self as execute, ExplainOptions};
use quorate_fiber as fiber;
use quorate_syntax::ast::Dml;
use quorate_syntax::session::Command;
use quorate_syntax::{Explain, Parsed, Statement, quel};
use quorate_values::{Error, Result, Type, Value};

use super::Session;
use super::client::{Column, Tag};
use super::command::evaluate_arguments;
use super::extended::inner_query;
use super::output::Output;
use super::prepared::{Columns, Prepared};
use super::transaction::{Block, Checkpoint};
use super::unconfirmed::reads_only_cluster_views;
use crate::parts::SessionParts;

/// Each restart follows a commit of DDL or a view change, so this many mean that something is amiss.
const MAX_RESTARTS: u32 = 100;

/// What an attempt produces besides its writes.
pub(super) trait Retractable {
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

impl Session {
    pub(super) fn parse_text<'a>(&self, text: &'a str) -> Result<Vec<Parsed<'a>>> {
        quel::parse(text, &self.ranges, self.state.settings.borrow().current.quel)
    }

    /// Enters a transaction for `statement`, which fails if the transaction has and it cannot end that.
    #[inline]
    pub(super) fn admit(&mut self, statement: Option<&Statement>) -> Result<()> {
        match statement {
            Some(Statement::Session(command))
                if self.block == Block::Failed && command.leaves_failed_transaction() =>
            {
                Ok(())
            }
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
        match prepared.statement.as_ref().ok_or_else(|| Error::internal("an empty query was run"))? {
            Statement::Dml(body) => self.run_dml(prepared, body, parameters, output),
            Statement::Ddl(statement) => self.run_ddl(statement, prepared, parameters, output),
            Statement::Cluster(statement) => self
                .run_query(parameters, output, |cx, _| Ok(quorate_ddl::cluster::run(cx, statement)?.into())),
            Statement::Session(command) => self.run_command(prepared, command, parameters, output),
            Statement::Range(declared) => {
                let cx = Context::new(&self.state, self.state.catalog_view()?, Vec::new());
                declared.relations().try_for_each(|name| Binder::new(&cx).relation(name).map(drop))?;
                self.ranges.declare(declared)?;
                self.shapes = Default::default();
                Ok("RANGE".into())
            }
            Statement::Explain(explain) => self.run_reading(parameters, output, |cx, output| {
                if !matches!(inner_query(&explain.statement), Some(Dml::Query(_))) {
                    cx.leave_stale_read("EXPLAIN")?;
                }
                run_explain(cx, explain, prepared.parameters(), output)
            }),
        }
    }

    #[inline]
    fn run_dml(
        &mut self,
        prepared: &Prepared,
        body: &Dml,
        parameters: Vec<Value>,
        output: &mut Output,
    ) -> Result<Tag> {
        let view = self.view_for(body, prepared.parameters())?;
        let tag = self.run_restartably(view, parameters, output, |cx, output| {
            let planned = prepared.plan(cx, body)?;
            planned.declare(cx)?;
            let custom = planned.plan.for_parameters(cx);
            let mut rows = execute::Cursor::start(custom.as_deref().unwrap_or(&planned.plan), cx)?;
            let mut count = 0;
            if let Some(columns) = &planned.columns {
                output.begin(columns);
                while let Some(row) = rows.next()? {
                    output.row(cx, columns, row)?;
                    count += 1;
                }
                cx.finish()?;
                output.settle(cx)?;
            }
            Ok(Tag::counted(
                planned.command,
                if matches!(body, Dml::Query(_)) { count } else { rows.affected_rows() },
            ))
        });
        self.state.has_queried.set(true);
        tag
    }

    /// The catalog to run `body` with: the current one, unless the last known will do.
    #[inline]
    pub(super) fn view_for(&self, body: &Dml, parameters: &[Type]) -> Result<Arc<CatalogView>> {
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
            if reads_only_cluster_views(&Context::unconfirmed(&self.state, view.clone()), body, parameters)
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
    pub(super) fn run_reading<O: Retractable, T>(
        &mut self,
        parameters: Vec<Value>,
        output: &mut O,
        body: impl FnMut(&Context, &mut O) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.run_restartably(self.state.reading_view()?, parameters, output, body);
        self.state.has_queried.set(true);
        outcome
    }

    /// Runs a statement that settles the transaction's modes, as any query does.
    pub(super) fn run_query<O: Retractable, T>(
        &mut self,
        parameters: Vec<Value>,
        output: &mut O,
        body: impl FnMut(&Context, &mut O) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.run_restartably(self.state.catalog_view()?, parameters, output, body);
        self.state.has_queried.set(true);
        outcome
    }

    /// Runs quiet work on behalf of `statement`, with the catalog that it would run with.
    pub(super) fn run_for<T>(
        &mut self,
        statement: &Dml,
        mut body: impl FnMut(&Context) -> Result<T>,
    ) -> Result<T> {
        let view = self.past_view_for(statement)?.map_or_else(|| self.state.catalog_view(), Ok)?;
        self.run_restartably(view, Vec::new(), &mut (), |cx, ()| body(cx))
    }

    /// Runs work that has no parameters and no output.
    pub(super) fn run_quietly<T>(&mut self, mut body: impl FnMut(&Context) -> Result<T>) -> Result<T> {
        self.run_restartably(self.state.catalog_view()?, Vec::new(), &mut (), |cx, ()| body(cx))
    }

    #[inline]
    pub(super) fn run_restartably<O: Retractable, T>(
        &mut self,
        mut view: Arc<CatalogView>,
        mut parameters: Vec<Value>,
        output: &mut O,
        mut body: impl FnMut(&Context, &mut O) -> Result<T>,
    ) -> Result<T> {
        let mut restarts = 0;
        loop {
            let (checkpoint, notices) = (self.checkpoint(), self.state.notices.borrow().len());
            let reads = self.state.catalog.borrow().serial_reads.count();
            self.state.setback.set(None);
            let cx = Context::new(&self.state, view, parameters);
            let error = match body(&cx, output).and_then(|outcome| cx.finish().map(|()| outcome)) {
                Ok(outcome) => return Ok(outcome),
                Err(error) => error,
            };
            let as_of = cx.past().is_some_and(|past| !past.is_local()).then(|| cx.view().clone());
            parameters = cx.into_parameters();
            restarts += 1;
            let Some(setback) = self.state.setback.take() else { return Err(error) };
            if restarts > MAX_RESTARTS || !output.try_retract() || !self.recover(setback, checkpoint)? {
                return Err(error);
            }
            self.state.notices.borrow_mut().truncate(notices);
            self.state.catalog.borrow_mut().serial_reads.truncate(reads);
            view = as_of.map_or_else(|| self.state.catalog_view(), Ok)?;
        }
    }

    /// Undoes a statement so that it can be run again. Returns false if that would not help.
    #[cold]
    fn recover(&mut self, setback: Setback, checkpoint: Checkpoint) -> Result<bool> {
        if setback != Setback::LockSiteLost {
            return self.restore(&checkpoint).map(|()| true);
        }
        self.restore_session(&checkpoint);
        drop(checkpoint);
        let is_whole_transaction = !self.state.in_block.get() && !self.state.has_queried.get();
        let is_blank = self.state.transaction().is_blank();
        if !(is_whole_transaction || is_blank)
            || !self.savepoints.is_empty()
            || self.state.portals().borrow().any_running()
        {
            return Ok(false);
        }
        if let Some(transaction) = self.take_transaction()? {
            fiber::wait(transaction.rollback());
        }
        Ok(true)
    }
}

pub(super) fn explain_columns(explain: &Explain) -> Result<Columns> {
    let ty = ExplainOptions::parse(&explain.options)?.column_type();
    Ok([Column { ty, ..Column::text("QUERY PLAN") }].into())
}

fn run_explain(cx: &Context, explain: &Explain, parameters: &[Type], output: &mut Output) -> Result<Tag> {
    let (options, columns) = (ExplainOptions::parse(&explain.options)?, explain_columns(explain)?);
    let describe = |cx: &Context, body: Option<&Dml>, parameters: &[Type]| {
        let body = body.ok_or_else(|| Error::unsupported("EXPLAIN of this kind of statement"))?;
        let bound = Binder::new(cx).statement(body, Some(parameters))?;
        quorate_bind::check_privileges(cx, &bound)?;
        let lines = execute::explain(&bound.statement, &options, cx)?;
        cx.finish().map(|()| lines)
    };
    let lines = match &explain.statement {
        Statement::Session(Command::Execute { name, arguments }) => {
            let prepared = cx.session().find_prepared(name)?;
            let inner = cx.step(evaluate_arguments(cx, name, &prepared, arguments)?);
            describe(&inner, prepared.body(), prepared.parameters())?
        }
        statement => describe(cx, inner_query(statement), parameters)?,
    };
    output.begin(&columns);
    lines.iter().try_for_each(|line| output.row(cx, &columns, &[Value::text(line)]))?;
    output.settle(cx).map(|()| "EXPLAIN".into())
}
