//! Loops.

use std::ops::ControlFlow::{self, Break, Continue};

use quorate_syntax::Statement;
use quorate_syntax::ast::Dml;
use quorate_syntax::session::Direction;
use quorate_values::{Array, Error, Result, Type, Value, bail};

use super::assign::{assign, assign_row};
use super::{Frame, control, cursors, evaluate, sql};
use crate::host::Caller;
use crate::program::{Flow, Iteration, Loop, Source, Target, VariableId};
use crate::query::Query;
use crate::slot::Slot;

/// Whether a loop goes on. If not, where control goes.
type Turn = ControlFlow<Flow>;

pub(super) fn repeat(f: &mut Frame, repetition: &Loop) -> Result<Flow> {
    let mut has_turned = false;
    let body = &mut |f: &mut Frame| {
        has_turned = true;
        turn(f, repetition)
    };
    let end = match &repetition.over {
        Iteration::While(condition) => return while_true(f, repetition, condition.as_ref()),
        Iteration::Integers { variable, from, to, step, is_reverse } => {
            integers(f, *variable, [from, to], step.as_deref(), *is_reverse, body)
        }
        Iteration::Rows(targets, source) => rows(f, targets, source, repetition.may_end_transaction, body),
        Iteration::Cursor { target, cursor, arguments } => bound_cursor(f, target, *cursor, arguments, body),
        Iteration::Elements { targets, slice, array } => elements(f, targets, *slice, array, body),
    }?;
    f.set_found(has_turned);
    Ok(end.break_value().unwrap_or(Flow::Next))
}

type Body<'b> = &'b mut dyn FnMut(&mut Frame) -> Result<Turn>;

#[inline]
fn turn(f: &mut Frame, repetition: &Loop) -> Result<Turn> {
    f.caller.session().interrupts.tick()?;
    Ok(match control::statements(f, &repetition.body)? {
        Flow::Next => Continue(()),
        Flow::Continue(id) if id == repetition.id => Continue(()),
        Flow::Exit(id) if id == repetition.id => Break(Flow::Next),
        flow => Break(flow),
    })
}

fn while_true(f: &mut Frame, repetition: &Loop, condition: Option<&Query>) -> Result<Flow> {
    while condition.map_or(Ok(true), |condition| evaluate::holds(f, condition))? {
        if let Break(flow) = turn(f, repetition)? {
            return Ok(flow);
        }
    }
    Ok(Flow::Next)
}

fn integers(
    f: &mut Frame,
    variable: VariableId,
    [from, to]: [&Query; 2],
    step: Option<&Query>,
    is_reverse: bool,
    body: Body,
) -> Result<Turn> {
    let mut current = evaluate::integer(f, from, "lower bound of FOR loop cannot be null")?;
    let last = evaluate::integer(f, to, "upper bound of FOR loop cannot be null")?;
    let step =
        step.map_or(Ok(1), |step| evaluate::integer(f, step, "BY value of FOR loop cannot be null"))?;
    if step <= 0 {
        bail!(INVALID_PARAMETER_VALUE, "BY value of FOR loop must be greater than zero");
    }
    while if is_reverse { current >= last } else { current <= last } {
        f.slots[variable].value = Value::Int(current);
        if let end @ Break(_) = body(f)? {
            return Ok(end);
        }
        current += if is_reverse { -step } else { step };
    }
    Ok(Continue(()))
}

/// The body runs inside the query, as each row is produced. It takes a cursor if the query must first run to its end, or
/// if it may have to outlive its transaction.
fn rows(f: &mut Frame, targets: &[Target], source: &Source, may_end: bool, body: Body) -> Result<Turn> {
    let prepared = sql::prepare_one(f, source)?;
    let is_query = matches!(&*prepared.sql().statement, Statement::Dml(Dml::Query(query))
        if query.with.iter().flat_map(|with| &with.ctes).all(|cte| matches!(cte.body, Dml::Query(_))));
    if !is_query || (may_end && matches!(f.caller, Caller::Client(_))) {
        let name = cursors::open_prepared(f, prepared, None, Some(false))?;
        return cursor_rows(f, targets, &name, body);
    }
    let (mut end, mut is_empty) = (Ok(Continue(())), true);
    let outcome = sql::run(f, prepared, &mut |f, shape, row| {
        is_empty = false;
        // The query is no part of the context of what the body does.
        let text = f.entered.activation.sql.take();
        end = assign_row(f, targets, shape, row).and_then(|()| body(f));
        f.entered.activation.sql.replace(text);
        end.as_ref().map(Turn::is_continue).map_err(|_| Error::internal("the body of a loop failed"))
    });
    let end = end?;
    if let Some(shape) = outcome?.shape.filter(|_| is_empty) {
        assign_row(f, targets, &shape, &[])?;
    }
    Ok(end)
}

fn bound_cursor(
    f: &mut Frame,
    target: &Target,
    cursor: VariableId,
    arguments: &[Query],
    body: Body,
) -> Result<Turn> {
    let was_null = f.slots[cursor].value.is_null();
    let name = cursors::open_bound(f, cursor, arguments)?;
    let end = cursor_rows(f, std::slice::from_ref(target), &name, body)?;
    if was_null {
        f.slots[cursor].value = Value::Null;
    }
    Ok(end)
}

/// Runs the body for each row of a cursor, and closes that.
fn cursor_rows(f: &mut Frame, targets: &[Target], name: &str, body: Body) -> Result<Turn> {
    let (host, session) = (f.host, f.caller.session());
    host.pin(session, name);
    let mut run = || {
        for turns in 0_u64.. {
            let (shape, row) = cursors::next_row(f, name, Direction::Through(1))?;
            if row.is_some() || turns == 0 {
                assign_row(f, targets, &shape, row.as_deref().unwrap_or_default())?;
            }
            if row.is_none() {
                break;
            } else if let end @ Break(_) = body(f)? {
                return Ok(end);
            }
        }
        Ok(Continue(()))
    };
    let end = run();
    host.release(session, name);
    end
}

fn elements(f: &mut Frame, targets: &[Target], slice: usize, array: &Query, body: Body) -> Result<Turn> {
    let Slot { value, ty } = evaluate::value(f, array)?;
    let (array, element) = {
        let cx = f.cx()?;
        let (array, element) = match (value.as_array(), ty.element(&*cx)) {
            _ if value.is_null() => bail!(NULL_VALUE_NOT_ALLOWED, "FOREACH expression must not be null"),
            (Some(array), Some(element)) => (array, element),
            _ => {
                bail!(DATATYPE_MISMATCH, "FOREACH expression must yield an array, not type {}", ty.name(&*cx))
            }
        };
        let count = array.dimensions().len();
        if slice > count {
            bail!(ARRAY_SUBSCRIPT_ERROR, "slice dimension ({slice}) is out of the valid range 0..{count}");
        }
        if let [Target { variable, path }] = targets
            && path.is_empty()
        {
            match (slice > 0, f.program.variables[*variable].ty.element(&*cx).is_some()) {
                (true, false) => {
                    bail!(DATATYPE_MISMATCH, "FOREACH ... SLICE loop variable must be of an array type")
                }
                (false, true) => {
                    bail!(DATATYPE_MISMATCH, "FOREACH loop variable must not be of an array type")
                }
                _ => {}
            }
        }
        (array, if slice > 0 { ty.base(&*cx) } else { element })
    };
    let dimensions = &array.dimensions()[array.dimensions().len() - slice..];
    let length: usize = dimensions.iter().map(|dimension| dimension.length as usize).product();
    for items in array.elements().chunks(length.max(1)) {
        let item = if slice > 0 { Array::new(dimensions, items.to_vec())?.into() } else { items[0].clone() };
        match (targets, &item) {
            ([only], _) => assign(f, only, Slot::new(item, element))?,
            (_, Value::Record(record)) => assign_row(f, targets, &record.shape, &record.values)?,
            (_, Value::Null) => targets.iter().try_for_each(|it| assign(f, it, Slot::null(Type::UNKNOWN)))?,
            _ => bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a row variable"),
        }
        if let end @ Break(_) = body(f)? {
            return Ok(end);
        }
    }
    Ok(Continue(()))
}
