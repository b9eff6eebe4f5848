//! Runs the steps of the aggregates that users have created, by PostgreSQL's rules for nulls.
//!
//! A strict transition function is spared the rows with a null argument. Without an initial state, the first other
//! row's first argument becomes the state. Once such a function has returned null, the state stays null.

use quorate_plan::{Builtin, DefinedAggregate, SetCallee};
use quorate_values::encoding::text;
use quorate_values::{Accumulator, Error, Result, Value};

use super::Run;

/// Gives a row to an aggregate of either kind, and returns about how many bytes its state has grown by.
pub(super) fn add(
    builtin: &Builtin,
    defined: Option<&DefinedAggregate>,
    holder: &mut dyn Accumulator,
    arguments: &[Value],
    run: &mut Run,
) -> Result<usize> {
    let Some(defined) = defined else {
        return holder.add(&builtin.call(arguments, run.environment)).map(|()| 0);
    };
    let is_strict = match &defined.transition {
        SetCallee::Builtin(builtin) => builtin.function.strict,
        SetCallee::Routine(routine) => routine.function.strict,
        SetCallee::Single => false,
    };
    if is_strict && arguments.iter().any(Value::is_null) {
        return Ok(0);
    }
    let before = holder.held().map_or(0, Value::memory_size);
    let next = match state(defined, holder, run)? {
        None if is_strict => arguments.first().cloned().unwrap_or_default(),
        state => {
            let inputs = [state.unwrap_or_default()].into_iter().chain(arguments.iter().cloned());
            call(&defined.transition, inputs.collect(), run)?
        }
    };
    let growth = next.memory_size().saturating_sub(before);
    holder.add(&builtin.call(&[next], run.environment)).map(|()| growth)
}

/// The result so far of an aggregate of either kind. `direct` are the direct arguments of an ordered-set one.
pub(super) fn finish(
    builtin: &Builtin,
    defined: Option<&DefinedAggregate>,
    holder: &dyn Accumulator,
    direct: &[Value],
    run: &mut Run,
) -> Result<Value> {
    let Some(defined) = defined else { return holder.finish(&builtin.call(direct, run.environment)) };
    let state = state(defined, holder, run)?.unwrap_or_default();
    let Some((finish, count)) = &defined.finish else { return Ok(state) };
    let mut arguments = vec![state];
    arguments.resize(*count, Value::Null);
    call(finish, arguments, run)
}

/// Returns `None` if there is no initial state and no row has been taken.
fn state(defined: &DefinedAggregate, holder: &dyn Accumulator, run: &Run) -> Result<Option<Value>> {
    match (holder.held(), &defined.initial) {
        (None, Some(initial)) => text::parse(initial, defined.state, run.environment).map(Some),
        (held, _) => Ok(held.cloned()),
    }
}

fn call(step: &SetCallee, arguments: Vec<Value>, run: &mut Run) -> Result<Value> {
    match step {
        SetCallee::Builtin(builtin) => run.invoke(builtin, &arguments),
        SetCallee::Routine(routine) => run.call_routine(routine, arguments),
        SetCallee::Single => Err(Error::internal("a step of an aggregate has no function")),
    }
}
