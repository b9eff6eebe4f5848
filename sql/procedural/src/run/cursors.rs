//! `OPEN`, `FETCH`, `MOVE` and `CLOSE`. A cursor variable holds the name of one of the session's cursors.

use std::sync::Arc;

use quorate_syntax::session::Direction;
use quorate_values::types::Refcursor;
use quorate_values::{Error, Result, RowType, Value, error};

use super::assign::{assign_row, assignment};
use super::sql::{self, Prepared};
use super::{Frame, evaluate};
use crate::program::{Count, Movement, MovementKind, Opening, Target, VariableId};
use crate::query::Query;

pub(super) fn value(name: &str) -> Value {
    Value::custom(Refcursor(name.into()))
}

fn name_in(f: &Frame, cursor: VariableId) -> Option<String> {
    f.slots[cursor].value.as_custom::<Refcursor>().map(|name| name.0.to_string())
}

fn required_name(f: &Frame, cursor: VariableId) -> Result<String> {
    let variable = &f.program.variables[cursor].name;
    name_in(f, cursor).ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "cursor variable \"{variable}\" is null"))
}

pub(super) fn open(f: &mut Frame, cursor: VariableId, opening: &Opening) -> Result<()> {
    match opening {
        Opening::Bound(arguments) => open_bound(f, cursor, arguments),
        Opening::For(source, scroll) => {
            sql::prepare_one(f, source).and_then(|prepared| open_variable(f, cursor, prepared, *scroll))
        }
    }
    .map(drop)
}

pub(super) fn open_bound(f: &mut Frame, cursor: VariableId, arguments: &[Query]) -> Result<String> {
    let bound = f.program.variables[cursor].cursor.as_ref();
    let bound = bound.ok_or_else(|| Error::internal("a cursor has no query"))?;
    for (&variable, argument) in bound.arguments.iter().zip(arguments) {
        assignment(f, &variable.into(), argument)?;
    }
    let prepared = sql::prepare(f, &bound.query)?;
    open_variable(f, cursor, prepared, bound.scroll)
}

fn open_variable(
    f: &mut Frame,
    cursor: VariableId,
    prepared: Prepared,
    scroll: Option<bool>,
) -> Result<String> {
    let given = name_in(f, cursor);
    if given.is_none() {
        f.program.variables[cursor].require_assignable()?;
    }
    let name = open_prepared(f, prepared, given.as_deref(), scroll)?;
    f.slots[cursor].value = value(&name);
    Ok(name)
}

pub(super) fn open_prepared(
    f: &mut Frame,
    prepared: Prepared,
    name: Option<&str>,
    scroll: Option<bool>,
) -> Result<String> {
    let (host, cx) = (f.host, f.cx()?);
    prepared.submit(f, |_, request| host.open(&cx, request, name, scroll))
}

/// The columns of a cursor, and the row that it moves to if there is one.
pub(super) fn next_row(
    f: &mut Frame,
    name: &str,
    direction: Direction,
) -> Result<(Arc<RowType>, Option<Vec<Value>>)> {
    let (cx, mut found) = (f.cx()?, None);
    f.may_be_stale = true;
    let mut keep = |_: &Arc<RowType>, row: &[Value]| {
        found = Some(row.to_vec());
        Ok(true)
    };
    let outcome = f.host.fetch(&cx, name, direction, Some(&mut keep))?;
    Ok((outcome.shape.unwrap_or_default(), found))
}

pub(super) fn fetch(
    f: &mut Frame,
    cursor: VariableId,
    movement: &Movement,
    targets: Option<&[Target]>,
) -> Result<()> {
    let name = required_name(f, cursor)?;
    let count = match &movement.count {
        Count::Fixed(count) => *count,
        Count::Computed(count) => {
            evaluate::integer(f, count, "relative or absolute cursor position is null")?
        }
    };
    let direction = match movement.kind {
        MovementKind::Forward => Direction::Through(count),
        MovementKind::Backward => Direction::Through(-count),
        MovementKind::Absolute => Direction::Absolute(count),
        MovementKind::Relative => Direction::Relative(count),
    };
    f.row_count = match targets {
        Some(targets) => {
            let (shape, row) = next_row(f, &name, direction)?;
            assign_row(f, targets, &shape, row.as_deref().unwrap_or_default())?;
            row.is_some().into()
        }
        None => f.host.fetch(&*f.cx()?, &name, direction, None)?.rows.unwrap_or(0),
    };
    f.may_be_stale = true;
    f.set_found(f.row_count > 0);
    Ok(())
}

pub(super) fn close(f: &mut Frame, cursor: VariableId) -> Result<()> {
    let name = required_name(f, cursor)?;
    f.host.close(&*f.cx()?, &name)
}
