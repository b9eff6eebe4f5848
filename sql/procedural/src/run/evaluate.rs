//! The values of expressions.

use quorate_values::{Error, Result, Type, Value, bail, error};

use super::Frame;
use crate::convert::convert;
use crate::host::Request;
use crate::program::VariableId;
use crate::query::{EXPRESSION_PREFIX, Instance, Query, Reference};
use crate::slot::Slot;

pub(super) fn value(f: &mut Frame, query: &Query) -> Result<Slot> {
    let cx = f.cx()?;
    let prepared = query.instantiate(f.program, &f.slots, &cx, &mut f.scratch);
    let outcome = match prepared.and_then(|instance| Ok((instance.simple(&cx)?, instance))) {
        Ok((simple, instance)) => {
            let transaction = Some(cx.transaction().id());
            let is_unfinished = query.unfinished_in.replace(transaction) == transaction;
            let outcome = match simple {
                Some(simple) => simple.evaluate(&cx, &f.scratch).map(|value| Slot { value, ty: simple.ty }),
                None => by_statement(f, query, &instance),
            };
            // PostgreSQL runs an expression as a query, which counts for `ROW_COUNT`, if it is being evaluated
            // already or has failed earlier in the transaction.
            match (&outcome, is_unfinished) {
                (Ok(_), false) => query.unfinished_in.set(None),
                (Ok(_), true) if !instance.is_query => f.row_count = 1,
                _ => {}
            }
            outcome
        }
        Err(error) => Err(locate(query, error)),
    };
    f.scratch.clear();
    outcome
}

/// The element, if the expression only appends one to this variable.
pub(super) fn appended(f: &mut Frame, variable: VariableId, query: &Query) -> Result<Option<Value>> {
    let cx = f.cx()?;
    let simple = query.instantiate(f.program, &f.slots, &cx, &mut f.scratch).and_then(|it| it.simple(&cx));
    let is_variable = |array: usize| query.references[array] == Reference { variable, field: None };
    let element = match simple.map_err(|error| locate(query, error)) {
        Ok(Some(simple)) if simple.appends_to().is_some_and(is_variable) => {
            simple.appended(&cx, &f.scratch).map(Some)
        }
        other => other.map(|_| None),
    };
    f.scratch.clear();
    element
}

/// Runs an expression that needs a snapshot or the session. Its parameters are in the frame's scratch.
fn by_statement(f: &mut Frame, query: &Query, instance: &Instance) -> Result<Slot> {
    let (cx, parameters) = (f.cx()?, std::mem::take(&mut f.scratch));
    let request = Request { sql: &instance.sql, parameters, footing: f.footing(false) };
    let (mut first, mut rows) = (Value::Null, 0);
    let outcome = f.host.run(&cx, request, &mut |_, row| {
        rows += 1;
        first = row.first().cloned().unwrap_or_default();
        Ok(rows < 2)
    });
    let is_lone = |error: &Error| error.position.is_none() && !instance.is_query;
    let outcome = outcome.map_err(|error| if is_lone(&error) { error } else { locate(query, error) })?;
    // As in PostgreSQL, an expression that runs a query counts for `ROW_COUNT`.
    if instance.is_query {
        f.row_count = rows;
    }
    let about = |error: Error| error.within(&format!("query: {}", query.written()));
    match outcome.shape.as_ref().map_or(&[][..], |shape| &shape.fields) {
        [_] if rows > 1 => Err(about(error!(CARDINALITY_VIOLATION, "query returned more than one row"))),
        [only] => Ok(Slot::new(first, only.ty)),
        fields => Err(about(error!(SYNTAX_ERROR, "query returned {} columns", fields.len()))),
    }
}

#[cold]
fn locate(query: &Query, mut error: Error) -> Error {
    match error.position {
        Some(position) => {
            error.position = Some(position.saturating_sub(EXPRESSION_PREFIX.len()).max(1));
            error.within_query(query.written())
        }
        None => error.within(&format!("SQL expression \"{}\"", query.written())),
    }
}

#[inline]
pub(super) fn value_as(f: &mut Frame, query: &Query, ty: Type) -> Result<Value> {
    let slot = value(f, query)?;
    if slot.ty == ty { Ok(slot.value) } else { convert(&*f.cx()?, slot, ty) }
}

/// Whether a condition is true, and not false or null.
#[inline]
pub(super) fn holds(f: &mut Frame, condition: &Query) -> Result<bool> {
    Ok(value_as(f, condition, Type::BOOL)?.as_bool() == Some(true))
}

/// An integer that may not be null. `what` names it if it is.
pub(super) fn integer(f: &mut Frame, query: &Query, what: &str) -> Result<i64> {
    match value_as(f, query, Type::INT4)? {
        Value::Int(integer) => Ok(integer),
        _ => bail!(NULL_VALUE_NOT_ALLOWED, "{what}"),
    }
}
