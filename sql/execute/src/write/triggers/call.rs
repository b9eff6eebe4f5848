//! Calls a trigger's function, and keeps what the function's statements may ask about the call.

use std::cell::{Cell, RefCell};

use quorate_catalog::tree::Callee;
use quorate_catalog::{Operation, Relation, Timing, Trigger};
use quorate_context::Context;
use quorate_values::{Error, Record, Result, Value, bail};

use super::builtin;
use crate::expand::Results;
use crate::language::{TransitionTable, TriggerData, call_trigger};

/// One firing of a trigger. Its rows are in the layout of `table`.
#[derive(Clone, Copy)]
pub(super) struct Occasion<'a> {
    pub table: &'a Relation,
    pub operation: Operation,
    pub old: Option<&'a [Value]>,
    pub new: Option<&'a [Value]>,
    /// The keys of the old and the new row, as far as those are stored.
    pub keys: [Option<&'a [u8]>; 2],
}

impl<'a> Occasion<'a> {
    pub fn of_statement(table: &'a Relation, operation: Operation) -> Self {
        Self { table, operation, old: None, new: None, keys: [None; 2] }
    }
}

#[derive(Default)]
struct Calls {
    /// The triggers that are running, outermost first.
    running: RefCell<Vec<Running>>,
    activity: Cell<u64>,
}

struct Running {
    transition_tables: Vec<TransitionTable>,
    /// The positions of the table's columns, if there are transition tables.
    positions: Vec<usize>,
}

/// Ends a call, also if its fiber is unwound.
struct Ending<'a>(&'a Calls);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.running.borrow_mut().pop();
    }
}

fn calls(cx: &Context) -> &Calls {
    cx.session().thread_parts.get()
}

pub(super) fn depth(cx: &Context) -> usize {
    calls(cx).running.borrow().len()
}

/// Runs a foreign key's action, which counts in `pg_trigger_depth()` because PostgreSQL has a trigger carry it out.
pub fn one_deeper<T>(cx: &Context, action: impl FnOnce() -> T) -> T {
    calls(cx).running.borrow_mut().push(Running { transition_tables: Vec::new(), positions: Vec::new() });
    let _ending = Ending(calls(cx));
    action()
}

/// A number that changes whenever the session calls or queues a trigger.
pub fn activity(cx: &Context) -> u64 {
    cx.session().thread_parts.find::<Calls>().map_or(0, |calls| calls.activity.get())
}

pub(super) fn note_activity(cx: &Context) {
    calls(cx).activity.update(|count| count + 1);
}

/// Returns the row that the function returned, if any.
pub(super) fn call(
    cx: &Context,
    trigger: &Trigger,
    Occasion { table, operation, old, new, keys }: Occasion,
    transition_tables: &[TransitionTable],
) -> Result<Option<Vec<Value>>> {
    cx.check_interrupts()?;
    let data = TriggerData {
        id: trigger.id,
        name: &trigger.name,
        when: trigger.timing.keywords(),
        is_for_row: trigger.for_each_row,
        operation: operation.keyword(),
        table,
        arguments: &trigger.arguments,
        old,
        new,
        keys,
        transition_tables,
    };
    let function = match &trigger.function {
        Callee::Builtin(signature) => return builtin::body(signature)?(cx, &data),
        Callee::User(id) => cx.catalog().function(*id),
    };
    let function =
        function.ok_or_else(|| Error::internal(format!("trigger \"{}\" has no function", trigger.name)))?;
    let columns = table.live_columns().filter(|_| !transition_tables.is_empty());
    let positions = columns.map(|column| column.position()).collect();
    note_activity(cx);
    calls(cx).running.borrow_mut().push(Running { transition_tables: transition_tables.to_vec(), positions });
    let _ending = Ending(calls(cx));
    let generated =
        new.filter(|_| trigger.timing == Timing::Before).and_then(|new| without_generated(table, new));
    call_trigger(cx, function, &TriggerData { new: generated.as_deref().or(new), ..data })
}

/// Generated columns are computed after the `BEFORE` triggers, which see nulls there.
fn without_generated(table: &Relation, row: &[Value]) -> Option<Vec<Value>> {
    let mut generated = table.live_columns().filter(|column| column.generated().is_some()).peekable();
    generated.peek()?;
    let mut row = row.to_vec();
    generated.for_each(|column| row[column.position()] = Value::Null);
    Some(row)
}

/// The rows of a transition table of the innermost trigger, for a call of [`quorate_bind::TRANSITION_TABLE`].
pub fn transition_rows(cx: &Context, arguments: &[Value]) -> Result<Results> {
    let [Value::Int(number), Value::Record(template)] = arguments else {
        return Err(Error::internal("a transition table has no number"));
    };
    let (running, shape) = (calls(cx).running.borrow(), template.shape.clone());
    let innermost = running.last().filter(|call| call.positions.len() == shape.fields.len());
    let found =
        innermost.and_then(|call| Some((call.transition_tables.get(*number as usize)?, &call.positions)));
    let Some((rows, positions)) = found.map(|(table, positions)| (table.rows.clone(), positions.clone()))
    else {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "a transition table can be read only while its trigger runs");
    };
    Ok(Box::new((0..rows.len()).map(move |position| {
        let values = rows.read(position, |row| positions.iter().map(|&at| row[at].clone()).collect())?;
        Ok(Record { shape: shape.clone(), values }.into())
    })))
}
