//! How a statement calls a function that is not written in SQL. The language's crate lies above this one.

use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::{Function, Oid, Relation};
use quorate_context::{Context, SqlNode};
use quorate_plan::Routine;
use quorate_values::{Error, Result, Value};

use super::RowStore;

/// Takes a result, and tells whether it wants another.
pub type ResultSink<'a> = &'a mut dyn FnMut(Value) -> Result<bool>;

/// Each method is given a context that already has the function's role and settings.
pub trait Language: Sync {
    /// Finds what faults it can in a function that is being created.
    fn check(&self, binder: Binder, function: &Function) -> Result<()>;

    /// Gives `sink` the function's result, or each result of a set.
    fn call(&self, cx: &Context, routine: &Routine, arguments: &[Value], sink: ResultSink) -> Result<()>;

    /// Returns the row that the function returned, by column position, or `None` for null. Only the result of a
    /// row's `BEFORE` or `INSTEAD OF` trigger is looked at.
    fn trigger(&self, cx: &Context, routine: &Routine, data: &TriggerData) -> Result<Option<Vec<Value>>>;

    /// Whether a row trigger's function certainly runs no statement and sends no notice.
    fn is_self_contained(&self, cx: &Context, routine: &Routine, table: &Relation) -> Result<bool>;

    fn event_trigger(&self, cx: &Context, routine: &Routine, data: &EventTriggerData) -> Result<()>;
}

/// What a trigger's function is told.
pub struct TriggerData<'a> {
    /// The trigger's id. A function is compiled once for each trigger and table.
    pub id: Oid,
    pub name: &'a str,
    /// `BEFORE`, `AFTER` or `INSTEAD OF`.
    pub when: &'static str,
    pub is_for_row: bool,
    /// `INSERT`, `UPDATE`, `DELETE` or `TRUNCATE`.
    pub operation: &'static str,
    pub table: &'a Relation,
    pub arguments: &'a [String],
    /// The rows, by column position, so with a value for each dropped column.
    pub old: Option<&'a [Value]>,
    pub new: Option<&'a [Value]>,
    /// The keys of the old and the new row, as far as those are stored.
    pub keys: [Option<&'a [u8]>; 2],
    pub transition_tables: &'a [TransitionTable],
}

/// The rows that a statement changed, under the name that `REFERENCING` gives them.
#[derive(Clone)]
pub struct TransitionTable {
    pub name: String,
    /// By the column positions of [`TriggerData::table`].
    pub rows: Rc<RowStore>,
}

pub struct EventTriggerData<'a> {
    /// Such as `ddl_command_start`.
    pub event: &'a str,
    /// Such as `CREATE TABLE`.
    pub tag: &'a str,
}

struct Installed(&'static dyn Language);

pub fn install_language(node: &SqlNode, language: &'static dyn Language) {
    node.parts.get_or_init(|| Installed(language));
}

pub fn language(cx: &Context) -> Result<&'static dyn Language> {
    let installed = cx.node().parts.find::<Installed>();
    installed.map(|installed| installed.0).ok_or_else(|| Error::unsupported("PL/pgSQL"))
}

fn without_arguments(function: &Arc<Function>) -> Routine {
    Routine::new(function.clone(), Vec::new(), function.returns)
}

/// Calls a trigger's function with its role and settings. See [`Language::trigger`].
pub fn call_trigger(
    cx: &Context,
    function: &Arc<Function>,
    data: &TriggerData,
) -> Result<Option<Vec<Value>>> {
    quorate_fiber::check_stack()?;
    let routine = without_arguments(function);
    routine.enter(cx, |cx| language(cx)?.trigger(cx, &routine, data))
}

pub(crate) fn is_self_contained(cx: &Context, function: &Arc<Function>, table: &Relation) -> Result<bool> {
    let routine = without_arguments(function);
    routine.enter(cx, |cx| language(cx)?.is_self_contained(cx, &routine, table))
}

pub fn call_event_trigger(cx: &Context, function: &Arc<Function>, data: &EventTriggerData) -> Result<()> {
    quorate_fiber::check_stack()?;
    let routine = without_arguments(function);
    routine.enter(cx, |cx| language(cx)?.event_trigger(cx, &routine, data))
}
