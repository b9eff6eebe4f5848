//! Calls of users' functions. Those that are not written in SQL go on to their [language](super::language).
//!
//! As in PostgreSQL, each statement of a volatile function takes its own snapshot, so the session's
//! [runner](super::runner::StatementRunner) runs it like any other. A function that is not volatile sees what its caller sees:
//! its queries are run here, as part of the caller's statement.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::{Binder, BodyStatement, Bound};
use quorate_catalog::collation::CollationId;
use quorate_catalog::{Catalog, Function, Oid, Relation};
use quorate_context::{CatalogView, Context, access};
use quorate_fiber as fiber;
use quorate_plan::{Plan, Root, Routine};
use quorate_syntax::Statement;
use quorate_syntax::session::{Command, CopyEndpoint};
use quorate_values::{Error, Result, Type, Value, bail, error};
use rustc_hash::FxHashMap;

use super::expand::Results;
use super::language::language;
use super::runner::{Bind, NestedSource, NestedStatement, runner};
use super::{Cursor, RowStore, Run, SessionCache};

const MAX_CACHED_BODIES: usize = 256;

/// The bodies of functions, by id, by result and argument types, and by collation.
pub(super) type Bodies = FxHashMap<(Oid, Type, Vec<Type>, Option<CollationId>), Rc<Body>>;

pub(super) struct Body {
    /// A statement goes on calling the definition that it began with, even if that is replaced meanwhile.
    function: Arc<Function>,
    /// What it was bound with.
    view: Arc<CatalogView>,
    steps: Steps,
}

enum Steps {
    InCaller(Vec<Plan>),
    Nested(Vec<NestedStatement>),
}

/// Takes a result, and tells whether it wants another.
type Sink<'a> = &'a mut dyn FnMut(Value) -> Result<bool>;

impl Run<'_> {
    pub(super) fn call_routine(&mut self, routine: &Routine, arguments: Vec<Value>) -> Result<Value> {
        call_routine(self.context(), routine, &arguments)
    }

    pub(super) fn routine_results(&mut self, routine: &Routine, arguments: Vec<Value>) -> Result<Results> {
        let mut rows = RowStore::new(1, self.budget());
        if !is_spared(routine, &arguments) {
            run_routine(self.context(), routine, &arguments, &mut |value| {
                rows.push(std::iter::once(value)).map(|()| true)
            })?;
        }
        Ok(Box::new((0..rows.len()).map(move |position| rows.read(position, |row| row[0].clone()))))
    }
}

/// Calls a procedure, or a function that returns no set.
pub fn call_routine(cx: &Context, routine: &Routine, arguments: &[Value]) -> Result<Value> {
    let mut result = Value::Null;
    if !is_spared(routine, arguments) {
        run_routine(cx, routine, arguments, &mut |value| {
            result = value;
            Ok(false)
        })?;
    }
    Ok(result)
}

fn run_routine(cx: &Context, routine: &Routine, arguments: &[Value], sink: Sink) -> Result<()> {
    fiber::check_stack()?;
    let function = &routine.function;
    if function.is_procedural() {
        return routine.enter(cx, |cx| language(cx)?.call(cx, routine, arguments, sink));
    }
    let outcome = routine.enter(cx, |cx| {
        // It may write, so it must know of what the session has changed since a cursor that calls it was opened.
        let newest = routine.takes_snapshots().then(|| cx.nested(Vec::new())).transpose()?;
        match &body(newest.as_ref().unwrap_or(cx), routine)?.steps {
            Steps::InCaller(plans) => run_in_caller(cx, routine, plans, arguments, sink),
            Steps::Nested(statements) => run_nested(cx, routine, statements, arguments, sink),
        }
    });
    outcome.map_err(|mut error| {
        error.position = None;
        let line = format!("SQL function \"{}\"", function.name);
        if error.context.as_ref().is_some_and(|it| it.ends_with(&line)) { error } else { error.within(&line) }
    })
}

fn is_spared(routine: &Routine, arguments: &[Value]) -> bool {
    routine.function.strict && arguments.iter().any(Value::is_null)
}

fn run_nested(
    cx: &Context,
    routine: &Routine,
    statements: &[NestedStatement],
    arguments: &[Value],
    sink: Sink,
) -> Result<()> {
    let runner = runner(cx)?;
    for (position, statement) in statements.iter().enumerate() {
        let gives_result = position + 1 == statements.len() && !routine.result.is(Type::VOID);
        runner.run(cx, statement, arguments.to_vec(), &mut |row| match gives_result {
            true => sink(row.first().cloned().unwrap_or_default()),
            false => Ok(true),
        })?;
    }
    Ok(())
}

fn run_in_caller(
    cx: &Context,
    routine: &Routine,
    plans: &[Plan],
    arguments: &[Value],
    sink: Sink,
) -> Result<()> {
    for (position, plan) in plans.iter().enumerate() {
        let gives_result = position + 1 == plans.len() && !routine.result.is(Type::VOID);
        let mut consume = |cx: &Context| {
            let mut rows = Cursor::start_in(plan, Run::new(plan, cx, arguments))?;
            while let Some(row) = rows.next()? {
                if gives_result && !sink(row.first().cloned().unwrap_or_default())? {
                    break;
                }
            }
            Ok(())
        };
        if plan.writes() || plan.locks_rows() {
            let command = if let Root::Modify(_) = plan.root { "a write" } else { "SELECT FOR UPDATE" };
            return Err(needs_volatility(command));
        }
        let tables = plan.possible_tables();
        if (tables.is_empty() && plan.reach().is_empty()) || cx.has_snapshot_of(&tables) {
            tables.iter().try_for_each(|table| cx.lock_for_reading(*table))?;
            consume(cx)?;
        } else {
            let inner = cx.step(Vec::new());
            inner.declare_reaching(&tables, plan.reach());
            consume(&inner).and_then(|()| inner.finish())?;
        }
    }
    Ok(())
}

fn needs_volatility(command: &str) -> Error {
    error!(FEATURE_NOT_SUPPORTED, "{command} is not allowed in a non-volatile function")
}

fn body(cx: &Context, routine: &Routine) -> Result<Rc<Body>> {
    let (function, cache) = (&routine.function, cx.session().thread_parts.get::<RefCell<SessionCache>>());
    let key = (function.id, routine.result, routine.types.clone(), routine.collation);
    if let Some(body) = cache.borrow().routines.get(&key)
        && Arc::ptr_eq(&body.function, function)
        && (Arc::ptr_eq(&body.view, cx.view()) || body.view.plans_like(cx.view()))
        && match &body.steps {
            Steps::InCaller(plans) => {
                !routine.takes_snapshots() && !plans.iter().any(|plan| plan.is_outdated())
            }
            Steps::Nested(_) => routine.takes_snapshots(),
        }
    {
        return Ok(body.clone());
    }
    if !function.security_definer {
        access::require_execute(cx, function.id)?;
    }
    let statements = routine.binder(cx).function_body(function, &routine.types, routine.result)?;
    statements.iter().try_for_each(check_allowed)?;
    let is_repeatable = statements.iter().filter_map(BodyStatement::bound).all(|bound| bound.repeatable);
    let steps = if routine.takes_snapshots() {
        let nest = |(place, statement)| nest(cx, routine, place, statement).into();
        Steps::Nested(statements.into_iter().enumerate().map(nest).collect())
    } else {
        Steps::InCaller(statements.iter().map(|statement| plan(cx, statement)).collect::<Result<_>>()?)
    };
    let body = Rc::new(Body { function: function.clone(), view: cx.view().clone(), steps });
    let routines = &mut cache.borrow_mut().routines;
    if routines.len() >= MAX_CACHED_BODIES {
        routines.clear();
    }
    if is_repeatable {
        routines.insert(key, body.clone());
    }
    Ok(body)
}

/// Refuses, before any of a body runs, what no SQL function may do.
fn check_allowed(statement: &BodyStatement) -> Result<()> {
    let BodyStatement::Utility(statement, _) = statement else { return Ok(()) };
    match &**statement {
        Statement::Session(Command::Copy(copy)) if matches!(copy.endpoint, CopyEndpoint::Client) => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot COPY to/from client in an SQL function")
        }
        Statement::Session(command) if let Some(name) = transaction_control(command) => {
            bail!(FEATURE_NOT_SUPPORTED, "{name} is not allowed in an SQL function")
        }
        _ => Ok(()),
    }
}

/// What messages call the command, if it begins, ends or rewinds a transaction.
fn transaction_control(command: &Command) -> Option<&'static str> {
    Some(match command {
        Command::Begin { is_start: true, .. } => "START TRANSACTION",
        Command::Begin { .. } => "BEGIN",
        Command::Commit { .. } => "COMMIT",
        Command::Rollback { .. } | Command::RollbackTo(_) => "ROLLBACK",
        Command::PrepareTransaction(_) => "PREPARE TRANSACTION",
        Command::FinishPrepared { commits: true, .. } => "COMMIT PREPARED",
        Command::FinishPrepared { .. } => "ROLLBACK PREPARED",
        Command::Savepoint(_) => "SAVEPOINT",
        Command::Release(_) => "RELEASE",
        _ => return None,
    })
}

fn plan(cx: &Context, statement: &BodyStatement) -> Result<Plan> {
    let bound = statement.bound().ok_or_else(|| needs_volatility("a utility statement"))?;
    quorate_bind::check_privileges(cx, bound)?;
    crate::plan(&bound.statement, cx)
}

fn nest(cx: &Context, routine: &Routine, place: usize, statement: BodyStatement) -> NestedSource {
    let (function, parameters, result) = (routine.function.clone(), routine.types.clone(), routine.result);
    let bound = match statement {
        BodyStatement::Bound(bound) => bound,
        BodyStatement::Utility(statement, text) => {
            return NestedSource::Parsed { statement, text, parameters, function };
        }
    };
    // Names keep the meaning that they had when the call began, unless the body has since reshaped their tables.
    let (at_call, collation) = (cx.view().clone(), routine.binder(cx).collation);
    let bind: Bind = Box::new(move |cx| {
        if still_fits(&bound, &at_call.catalog, cx.catalog()) {
            return Ok(bound.clone());
        }
        let binder = Binder { search_path: &at_call.search_path, collation, ..Binder::new(cx) };
        binder.function_statement(&function, &parameters, result, place)
    });
    NestedSource::Bound(bind)
}

/// Whether a tree that was bound with one catalog can be planned with another.
fn still_fits(bound: &Bound, then: &Catalog, now: &Catalog) -> bool {
    let shape = |table: &Relation| {
        let columns = table.live_columns().map(|it| (it.position(), it.ty, it.generated().is_some()));
        (Vec::from_iter(columns), Vec::from_iter(table.indexes.iter().map(|index| index.id)))
    };
    bound.relations.iter().all(|used| match (then.relation(used.relation), now.relation(used.relation)) {
        (Some(old), Some(new)) => Arc::ptr_eq(old, new) || shape(old) == shape(new),
        _ => false,
    })
}
