//! The runner as PL/pgSQL sees it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use quorate_context::{Context, SessionState};
use quorate_execute::runner::StatementRunner;
use quorate_procedural::{Footing, Host, Interpreter, Outcome, Request, RowSink, Sql};
use quorate_syntax::Statement;
use quorate_syntax::ast::Dml;
use quorate_syntax::session::{Command, CursorOptions, Direction};
use quorate_values::{Error, Field, Result, RowType, Value, bail};

use super::nested::{Nested, NoClient, admit, require_read_only};
use super::{Runner, call};
use crate::client::{Column, Formats, Tag};
use crate::cursor::{Cursor, new_spool};
use crate::output::{Output, Receiver};
use crate::parts::SessionParts;
use crate::portal::{Portal, Progress, no_cursor};
use crate::prepared::Prepared;

pub(crate) static INTERPRETER: Interpreter = Interpreter(&Procedural);

struct Procedural;

/// A statement as a cursor runs it, with the hidden columns that `WHERE CURRENT OF` needs.
struct ForCursor(Prepared);

fn prepare(sql: &Sql) -> Prepared {
    let statement = Some(Statement::clone(&sql.statement));
    let mut prepared = Prepared::unplanned(&sql.text, statement, sql.variables.parameter_types());
    prepared.variables = Some(sql.variables.clone());
    prepared
}

pub(super) fn prepared_of(sql: &Sql) -> &Prepared {
    sql.parts.get_or_init(|| prepare(sql))
}

fn shape_of(columns: &[Column]) -> Arc<RowType> {
    Arc::new(RowType {
        fields: columns.iter().map(|column| Field::new(column.name.clone(), column.ty)).collect(),
    })
}

/// Runs a statement whose rows go to `sink`.
#[inline]
fn with_output<T>(sink: quorate_execute::runner::RowSink, run: impl FnOnce(&mut Output) -> T) -> T {
    let (mut client, receiver) = (NoClient, Some(Receiver::Function(sink)));
    run(&mut Output { receiver, ..Output::new(&mut client, &Formats::TEXT) })
}

fn run(caller: &Context, Request { sql, parameters, footing }: Request, sink: RowSink) -> Result<Outcome> {
    let (runner, prepared, shape) = (Runner::within(caller, footing), prepared_of(sql), RefCell::new(None));
    let mut sink_row = |row: &[Value]| match &*shape.borrow() {
        Some(shape) => sink(shape, row),
        None => Ok(true),
    };
    let Tag { command, rows } = match &*sql.statement {
        Statement::Dml(body) => {
            let view =
                if footing == Footing::Shared { caller.view().clone() } else { caller.nested_view()? };
            let plan =
                |cx: &Context| prepared.plan(cx, body).inspect(|it| drop(shape.replace(it.shape.clone())));
            with_output(&mut sink_row, |output| runner.run_planned(view, parameters, output, plan))?
        }
        Statement::Session(Command::Call(_) | Command::Do { .. }) => {
            return call::run_within(Runner::within(caller, Footing::Own), prepared, parameters, sink);
        }
        statement => {
            admit(caller, statement)?;
            shape.replace(runner.columns_of(prepared)?.map(|columns| shape_of(&columns)));
            with_output(&mut sink_row, |output| runner.run(prepared, parameters, output))?
        }
    };
    // `CREATE TABLE AS` has its count within its tag.
    let rows = rows.or_else(|| command.strip_prefix("SELECT ")?.parse::<u64>().ok());
    Ok(Outcome { command, rows, shape: shape.into_inner(), procedure: None })
}

/// A cursor that produces a query's rows as they are wanted, and whether it can scroll. `None` if the statement is no
/// plain query.
fn streaming(
    caller: &Context,
    request: &Request,
    scroll: Option<bool>,
) -> Result<Option<(Cursor, Arc<RowType>, bool)>> {
    let Statement::Dml(body @ Dml::Query(_)) = &*request.sql.statement else { return Ok(None) };
    let ForCursor(prepared) = request.sql.parts.get_or_init(|| ForCursor(prepare(request.sql).for_cursor()));
    Runner::within(caller, request.footing).run_reading(request.parameters.clone(), &mut (), |cx, ()| {
        let planned = prepared.plan(cx, body)?;
        if request.footing == Footing::Shared {
            require_read_only(&planned)?;
        }
        if planned.plan.writes() {
            return Ok(None);
        } else if planned.plan.locks_rows() && scroll == Some(true) {
            return Err(Error::unsupported("DECLARE SCROLL CURSOR ... FOR UPDATE"));
        }
        let (shape, scrolls) = (planned.shape.clone(), scroll.unwrap_or(!planned.plan.locks_rows()));
        // It keeps its rows like a cursor `WITH HOLD`, since a loop may carry it past a commit.
        let options = CursorOptions { binary: false, scroll: Some(scrolls), hold: true };
        Ok(Some((Cursor::running(cx, planned, options)?, shape.unwrap_or_default(), scrolls)))
    })
}

/// A cursor over the rows of a statement that has run to its end.
fn finished(caller: &Context, request: Request) -> Result<(Cursor, Arc<RowType>, bool)> {
    let mut spool = None;
    let Outcome { command, rows, shape, .. } = run(caller, request, &mut |_, row| {
        spool.get_or_insert_with(|| new_spool(row.len())).push(row.iter().cloned()).map(|()| true)
    })?;
    let Some(shape) = shape else {
        bail!(INVALID_CURSOR_DEFINITION, "cannot open {} query as cursor", command.trim_end_matches(" 0"))
    };
    let columns = shape.fields.iter().map(|field| Column::of_field(field, caller.catalog())).collect();
    let spool = spool.unwrap_or_else(|| new_spool(shape.fields.len()));
    Ok((Cursor::finished(columns, spool, Tag { command, rows }), shape, false))
}

fn portal(session: &SessionState, name: &str) -> Result<Rc<Portal>> {
    session.portals().borrow().get(name).ok_or_else(|| no_cursor(name))
}

impl Host for Procedural {
    fn run(&self, cx: &Context, request: Request, sink: RowSink) -> Result<Outcome> {
        match request.footing {
            Footing::First => run(cx, request, sink),
            _ => cx.session().nest(|| run(cx, request, sink)),
        }
    }

    fn open(
        &self,
        cx: &Context,
        request: Request,
        name: Option<&str>,
        scroll: Option<bool>,
    ) -> Result<String> {
        let (portals, sql) = (cx.session().portals(), request.sql);
        if let Some(name) = name.filter(|name| portals.borrow().get(name).is_some()) {
            bail!(DUPLICATE_CURSOR, "cursor \"{name}\" already in use");
        }
        let (cursor, shape, scrolls) = cx
            .session()
            .nest(|| streaming(cx, &request, scroll)?.map_or_else(|| finished(cx, request), Ok))?;
        let mut prepared = Prepared::unplanned(&sql.text, Some(Statement::clone(&sql.statement)), Vec::new());
        prepared.columns = Some(cursor.columns.clone());
        let portal = Portal::new(Arc::new(prepared), Formats::TEXT, Progress::Open(Box::new(cursor)))
            .with_options(CursorOptions { scroll: Some(scrolls), ..CursorOptions::default() });
        portal.shape.get_or_init(|| shape);
        let name = match name.filter(|name| !name.is_empty()) {
            Some(name) => name.to_owned(),
            None => crate::portal::unused_name(cx.session()),
        };
        portals.borrow_mut().open(&name, portal).map(|()| name)
    }

    fn fetch(
        &self,
        cx: &Context,
        name: &str,
        direction: Direction,
        mut sink: Option<RowSink>,
    ) -> Result<Outcome> {
        let (portal, returns_rows) = (portal(cx.session(), name)?, sink.is_some());
        let shape =
            portal.shape.get_or_init(|| shape_of(portal.prepared.columns.as_deref().unwrap_or_default()));
        let runner = Runner::within(cx, Footing::Own);
        let rows =
            with_output(&mut |row| sink.as_mut().map_or(Ok(true), |sink| sink(shape, row)), |output| {
                cx.session().nest(|| runner.fetch(name, &portal, direction, returns_rows, output))
            })?;
        Ok(Outcome { command: "FETCH".into(), rows: Some(rows), shape: Some(shape.clone()), procedure: None })
    }

    fn close(&self, cx: &Context, name: &str) -> Result<()> {
        cx.session().nest(|| Runner::within(cx, Footing::Own).close_cursor(name))
    }

    fn pin(&self, session: &SessionState, name: &str) {
        if let Ok(portal) = portal(session, name) {
            portal.is_pinned.set(true);
        }
    }

    fn release(&self, session: &SessionState, name: &str) {
        session.portals().borrow_mut().close(name);
    }

    fn subtransaction(&self, cx: &Context, body: &mut dyn FnMut() -> Result<()>) -> Result<Option<Error>> {
        Nested.subtransaction(cx, body)
    }
}
