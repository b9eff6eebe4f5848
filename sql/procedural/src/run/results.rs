//! `RETURN`, `RETURN NEXT` and `RETURN QUERY`.

use std::sync::Arc;

use quorate_context::Context;
use quorate_values::{Error, Record, Result, RowType, Type, Value, bail, error};

use super::{Frame, evaluate, sql};
use crate::convert::{checked, convert, require_shape};
use crate::program::{Flow, Source};
use crate::query::{Query, Reference};
use crate::slot::{Absence, Slot};

pub(super) fn return_value(f: &mut Frame, value: Option<&Query>) -> Result<Flow> {
    f.returned = value.map(|value| evaluate::value(f, value)).transpose()?;
    Ok(Flow::Return)
}

/// The result of a function that is not a set, given the value of its `RETURN` if it had one.
pub fn result(f: &mut Frame, returned: Option<Slot>) -> Result<Value> {
    let ty = f.program.result;
    match returned {
        Some(returned) if returned.ty == ty => Ok(returned.value),
        Some(returned) => {
            as_result(&*f.cx()?, returned, ty, "returned record type does not match expected record type")
        }
        None if !f.program.outputs.is_empty() => outputs(f),
        None if ty == Type::VOID => Ok(Value::VOID),
        None => {
            bail!(FUNCTION_EXECUTED_NO_RETURN_STATEMENT, "control reached end of function without RETURN")
        }
    }
}

pub fn not_composite() -> Error {
    error!(DATATYPE_MISMATCH, "cannot return non-composite value from function returning composite type")
}

/// A scalar is converted, but a row must have the very types that are expected.
fn as_result(cx: &Context, returned: Slot, ty: Type, mismatch: &str) -> Result<Value> {
    match (&returned.value, ty.row_type(cx)) {
        (Value::Record(_) | Value::Null, None) if ty == Type::RECORD => Ok(returned.value),
        (Value::Record(record), Some(shape)) => {
            require_shape(cx, &record.shape, &shape, mismatch)?;
            checked(cx, Record { shape, values: record.values.clone() }.into(), ty)
        }
        (value, shape) if !value.is_null() && (shape.is_some() || ty == Type::RECORD) => Err(not_composite()),
        // No cast is applied to a null result, so a function that is not strict cannot replace it.
        (Value::Null, _) if returned.ty != ty => checked(cx, Value::Null, ty),
        _ => convert(cx, returned, ty),
    }
}

fn outputs(f: &Frame) -> Result<Value> {
    let mut values = f.program.outputs.iter().map(|output| f.slots[*output].value.clone());
    match &f.program.output_shape {
        Some(shape) => Ok(Record::new(shape.clone(), values.collect())?.into()),
        None => Ok(values.next().unwrap_or_default()),
    }
}

pub(super) fn return_next(f: &mut Frame, value: Option<&Query>) -> Result<()> {
    let Some(query) = value else { return outputs(f).and_then(|row| f.emit(row)) };
    let (returned, ty) = (evaluate::value(f, query)?, f.program.result);
    let cx = f.cx()?;
    let value = match returned.value.is_null().then(|| ty.row_type(&*cx)) {
        Some(_)
            if returned.ty == Type::RECORD
                && let [Reference { variable, field: None }] = query.references[..]
                && f.slots[variable].ty == Type::RECORD
                && f.slots[variable].value.is_null() =>
        {
            return Err(Absence::Unassigned.error(&f.program.variables[variable].name, ""));
        }
        Some(Some(shape)) => Record { values: vec![Value::Null; shape.fields.len()], shape }.into(),
        _ if returned.ty == ty => returned.value,
        _ => as_result(&cx, returned, ty, "wrong record type supplied in RETURN NEXT")?,
    };
    f.emit(value)
}

pub(super) fn return_query(f: &mut Frame, source: &Source) -> Result<()> {
    let (prepared, ty, cx) = (sql::prepare_one(f, source)?, f.program.result, f.cx()?);
    let row_shape = f.program.output_shape.clone().or_else(|| ty.row_type(&*cx));
    let check = |given: &RowType| {
        let message = "structure of query does not match function result type";
        match &row_shape {
            Some(expected) => require_shape(&cx, given, expected, message),
            // The caller compares the rows with the columns that it has declared.
            None if ty == Type::RECORD => Ok(()),
            None => require_shape(&cx, given, &RowType::anonymous([ty]), message),
        }
    };
    let mut rows = 0;
    let outcome = sql::run(f, prepared, &mut |f, shape: &Arc<RowType>, row| {
        if rows == 0 {
            check(shape)?;
        }
        rows += 1;
        let value = match row_shape.as_ref().or((ty == Type::RECORD).then_some(shape)) {
            Some(shape) => checked(&cx, Record::new(shape.clone(), row.to_vec())?.into(), ty)?,
            None => row.first().cloned().unwrap_or_default(),
        };
        f.emit(value).map(|()| true)
    })?;
    let Some(shape) = outcome.shape else { bail!(SYNTAX_ERROR, "query does not return tuples") };
    check(&shape)?;
    f.row_count = rows;
    f.set_found(rows > 0);
    Ok(())
}
