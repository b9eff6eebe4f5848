//! Calls of functions written in SQL.
//!
//! As in PostgreSQL, each statement of a volatile function takes its own snapshot, and any other function
//! sees what its caller sees.

use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::Oid;
use quorate_context::{CatalogView, Context, access};
use quorate_fiber as fiber;
use quorate_plan::{Plan, Root, Routine};
use quorate_values::{Result, Type, Value, bail};
use rustc_hash::FxHashMap;

use super::expand::Results;
use super::{Cursor, RowStore, Run};

const MAX_CACHED_BODIES: usize = 256;

/// The plans of functions, by id and by result and argument types, with the view that they were made with.
pub(super) type Bodies = FxHashMap<(Oid, Type, Vec<Type>), (Arc<CatalogView>, Rc<[Plan]>)>;

/// Takes a result, and tells whether it wants another.
type Sink<'a> = &'a mut dyn FnMut(Value) -> Result<bool>;

impl Run<'_> {
    pub(super) fn call_routine(&mut self, routine: &Routine, arguments: Vec<Value>) -> Result<Value> {
        if is_spared(routine, &arguments) {
            return Ok(Value::Null);
        }
        let mut result = Value::Null;
        self.run_routine(routine, &arguments, &mut |value| {
            result = value;
            Ok(false)
        })?;
        Ok(result)
    }

    pub(super) fn routine_results(&mut self, routine: &Routine, arguments: Vec<Value>) -> Result<Results> {
        let mut rows = RowStore::new(1, self.budget());
        if !is_spared(routine, &arguments) {
            self.run_routine(routine, &arguments, &mut |value| {
                rows.push(std::iter::once(value)).map(|()| true)
            })?;
        }
        Ok(Box::new((0..rows.len()).map(move |position| rows.read(position, |row| row[0].clone()))))
    }

    fn run_routine(&self, routine: &Routine, arguments: &[Value], sink: Sink) -> Result<()> {
        fiber::check_stack()?;
        let (cx, function) = (self.context(), &routine.function);
        let outcome = routine.enter(cx, |cx| {
            if !routine.takes_snapshots() {
                return run_body(cx, routine, arguments, sink);
            }
            // It may write, so it must know of what the session has changed since a cursor that calls it was opened.
            let newest = cx.nested(Vec::new())?;
            newest.share_snapshot(cx);
            run_body(&newest, routine, arguments, sink)
        });
        outcome.map_err(|mut error| {
            error.position = None;
            error.context.get_or_insert_with(|| format!("SQL function \"{}\"", function.name));
            error
        })
    }
}

fn is_spared(routine: &Routine, arguments: &[Value]) -> bool {
    routine.function.strict && arguments.iter().any(Value::is_null)
}

fn run_body(cx: &Context, routine: &Routine, arguments: &[Value], sink: Sink) -> Result<()> {
    let plans = plans(cx, routine)?;
    let is_volatile = routine.takes_snapshots();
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
            if !is_volatile {
                bail!(FEATURE_NOT_SUPPORTED, "{command} is not allowed in a non-volatile function");
            }
            cx.require_writable(command)?;
        }
        let tables = plan.possible_tables();
        let reads_nothing = tables.is_empty() && plan.reach().is_empty();
        if reads_nothing || (!is_volatile && cx.has_snapshot_of(&tables)) {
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

fn plans(cx: &Context, routine: &Routine) -> Result<Rc<[Plan]>> {
    let (key, cache) = (
        (routine.function.id, routine.result, routine.types.clone()),
        cx.session().thread_parts.get::<std::cell::RefCell<super::SessionCache>>(),
    );
    if let Some((view, plans)) = cache.borrow().routines.get(&key)
        && (Arc::ptr_eq(view, cx.view()) || view.plans_like(cx.view()))
        && !plans.iter().any(|plan| plan.is_outdated(cx))
    {
        return Ok(plans.clone());
    }
    if !routine.function.security_definer {
        access::require_execute(cx, routine.function.id)?;
    }
    let body = Binder::new(cx).function_body(&routine.function, &routine.types, routine.result)?;
    body.iter().try_for_each(|bound| quorate_bind::check_privileges(cx, bound))?;
    let plans: Rc<[Plan]> =
        body.iter().map(|bound| crate::plan(&bound.statement, cx)).collect::<Result<_>>()?;
    let routines = &mut cache.borrow_mut().routines;
    if routines.len() >= MAX_CACHED_BODIES {
        routines.clear();
    }
    if body.iter().all(|bound| bound.repeatable) {
        routines.insert(key, (cx.view().clone(), plans.clone()));
    }
    Ok(plans)
}
