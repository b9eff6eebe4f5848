//! The functions that a session has compiled.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::collation::CollationId;
use quorate_catalog::{Function, FunctionBody, Oid};
use quorate_context::{CatalogView, Context, access};
use quorate_execute::language::TriggerData;
use quorate_plan::Routine;
use quorate_values::{Error, Result, Type};
use rustc_hash::FxHashMap;

use crate::compile::{Unit, compile};
use crate::program::Program;

const MAX_CACHED_PROGRAMS: usize = 1024;

/// The programs of each function, and of each trigger and table that it serves.
#[derive(Default)]
struct Programs {
    entries: FxHashMap<(Oid, Oid, Oid), Vec<Entry>>,
    count: usize,
}

struct Entry {
    arguments: Vec<Type>,
    collation: Option<CollationId>,
    function: Arc<Function>,
    /// The last view in which it was found to be right, and the user to be allowed.
    view: Arc<CatalogView>,
    program: Rc<Program>,
}

pub fn source(function: &Function) -> Result<&str> {
    match &function.body {
        FunctionBody::Procedural(source) => Ok(source),
        _ => Err(Error::internal("a function is not written in PL/pgSQL")),
    }
}

pub fn program(cx: &Context, routine: &Routine, trigger: Option<&TriggerData>) -> Result<Rc<Program>> {
    let (function, cache) = (&routine.function, cx.session().thread_parts.get::<RefCell<Programs>>());
    let key = trigger.map_or((function.id, 0, 0), |trigger| (function.id, trigger.id, trigger.table.id));
    let is_for_call =
        |entry: &Entry| entry.arguments == routine.types && entry.collation == routine.collation;
    // A function that runs as its owner was checked before the role changed.
    let check_privilege = || match function.security_definer || function.is_trigger() {
        true => Ok(()),
        false => access::require_execute(cx, function.id),
    };
    if let Some(entries) = cache.borrow_mut().entries.get_mut(&key)
        && let Some(entry) = entries.iter_mut().find(|entry| is_for_call(entry))
        && Arc::ptr_eq(&entry.function, function)
    {
        if Arc::ptr_eq(&entry.view, cx.view()) {
            return Ok(entry.program.clone());
        }
        let has_tables = trigger.is_some_and(|trigger| !trigger.transition_tables.is_empty());
        if !(entry.program.rests_on_catalog || has_tables)
            || Arc::ptr_eq(&entry.view.catalog, &cx.view().catalog)
        {
            if !entry.view.plans_like(cx.view()) {
                check_privilege()?;
            }
            entry.view = cx.view().clone();
            return Ok(entry.program.clone());
        }
    }
    check_privilege()?;
    let tables =
        trigger.iter().flat_map(|it| it.transition_tables.iter().map(|t| (t.name.clone(), it.table.id)));
    let unit = Unit {
        source: source(function)?,
        function: Some(function),
        arguments: Some(&routine.types),
        transition_tables: tables.collect(),
    };
    let program = Rc::new(compile(&Binder { collation: routine.collation, ..Binder::new(cx) }, unit)?);
    let cache = &mut *cache.borrow_mut();
    if cache.count >= MAX_CACHED_PROGRAMS {
        *cache = Programs::default();
    }
    let entries = cache.entries.entry(key).or_default();
    cache.count += usize::from(!entries.iter().any(is_for_call));
    entries.retain(|entry| !is_for_call(entry));
    let (arguments, function, view) = (routine.types.clone(), function.clone(), cx.view().clone());
    entries.push(Entry { arguments, collation: routine.collation, function, view, program: program.clone() });
    Ok(program)
}
