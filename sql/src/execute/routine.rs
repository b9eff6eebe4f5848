//! Calls of functions written in SQL.
//!
//! As in PostgreSQL, each statement of a volatile function takes its own snapshot, and any other function
//! sees what its caller sees.

use std::rc::Rc;
use std::sync::Arc;

use quorate_catalog::{Oid, Privileges};
use quorate_txn::Wait;
use quorate_values::{Result, Type, Value, Volatility, bail};
use rustc_hash::FxHashMap;

use super::expand::Results;
use super::{Cursor, RowStore, Run};
use crate::access;
use crate::bind::Binder;
use crate::context::{CatalogView, Context};
use crate::fiber;
use crate::plan::{self, Plan, Root, Routine};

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
        let outcome = if function.security_definer || !function.settings.is_empty() {
            access::require(cx, function.id, Privileges::EXECUTE)?;
            cx.session()
                .as_function(function, || run_body(&cx.nested(Vec::new())?, None, routine, arguments, sink))
        } else {
            run_body(cx, self.plan, routine, arguments, sink)
        };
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

/// `caller` is the plan whose tables `cx` has declared.
fn run_body(
    cx: &Context,
    caller: Option<&Plan>,
    routine: &Routine,
    arguments: &[Value],
    sink: Sink,
) -> Result<()> {
    let plans = plans(cx, routine)?;
    let is_volatile = routine.function.volatility == Volatility::Volatile;
    let declared = caller.map_or(&[][..], Plan::certain_tables);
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
        let in_snapshot =
            tables.iter().all(|table| declared.iter().any(|it| it.tablespace == table.tablespace));
        if tables.is_empty() || (in_snapshot && !is_volatile) {
            for table in tables.iter().filter(|table| cx.past().is_none() && !declared.contains(table)) {
                cx.wait(cx.transaction().lock_table(*table, Wait::Block, cx.catalog_version()))?;
            }
            consume(cx)?;
        } else {
            let inner = cx.step(Vec::new());
            inner.declare(&tables);
            consume(&inner).and_then(|()| inner.finish())?;
        }
    }
    Ok(())
}

fn plans(cx: &Context, routine: &Routine) -> Result<Rc<[Plan]>> {
    let (key, cache) = ((routine.function.id, routine.result, routine.types.clone()), &cx.session().compiled);
    if let Some((view, plans)) = cache.borrow().routines.get(&key)
        && (Arc::ptr_eq(view, cx.view()) || view.plans_like(cx.view()))
        && !plans.iter().any(|plan| plan.is_outdated(cx))
    {
        return Ok(plans.clone());
    }
    if !routine.function.security_definer {
        access::require(cx, routine.function.id, Privileges::EXECUTE)?;
    }
    let body = Binder::new(cx).function_body(&routine.function, &routine.types, routine.result)?;
    body.iter().try_for_each(|bound| access::check(cx, bound))?;
    let plans: Rc<[Plan]> =
        body.iter().map(|bound| plan::plan(&bound.statement, cx)).collect::<Result<_>>()?;
    let routines = &mut cache.borrow_mut().routines;
    if routines.len() >= MAX_CACHED_BODIES {
        routines.clear();
    }
    if body.iter().all(|bound| bound.repeatable) {
        routines.insert(key, (cx.view().clone(), plans.clone()));
    }
    Ok(plans)
}
