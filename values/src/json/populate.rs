//! Makes records from JSON objects.
//!
//! A function whose result is a bare `record` learns its shape from a last, extra argument: a record of
//! NULLs that the binder makes from the column definition list.

use std::sync::Arc;

use super::binary::Kind;
use super::document::Document;
use crate::encoding::text;
use crate::growth::{try_collect, try_push};
use crate::registry::Rows;
use crate::{
    Array, Call, Dimension, Environment, Error, Record, Registry, Result, RowType, Type, Value, bail, error,
    types,
};

pub(super) fn declare(registry: &mut Registry) {
    for (ty, arguments) in [
        ("json", "base anyelement, from_json json, use_json_as_text bool = false"),
        ("jsonb", "anyelement, jsonb"),
    ] {
        let declaration = format!("{ty}_populate_record({arguments}) -> anyelement");
        registry.function(&declaration, |call| one_record(call, 1)).stable().accepts_null();
        let declaration = format!("{ty}_populate_recordset({arguments}) -> setof anyelement");
        registry.set_function(&declaration, |call| many_records(call, 1)).stable().accepts_null();
        registry.function(&format!("{ty}_to_record({ty}) -> record"), |call| one_record(call, 0)).stable();
        let declaration = format!("{ty}_to_recordset({ty}) -> setof record");
        registry.set_function(&declaration, |call| many_records(call, 0)).stable();
    }
}

fn composite_shape(ty: Type, env: &dyn Environment) -> Result<Option<Arc<RowType>>> {
    Ok(match &ty.base(env).info(env)?.kind {
        types::Kind::Composite(shape) => Some(shape.clone()),
        _ => None,
    })
}

fn null_record(shape: Arc<RowType>) -> Record {
    Record { values: vec![Value::Null; shape.fields.len()], shape }
}

/// The record whose fields stand where the object has no key.
fn defaults(call: &Call) -> Result<Record> {
    if let Some(record) = call.args.iter().find_map(Value::as_record) {
        return Ok(record.clone());
    }
    match composite_shape(call.result, call.env)? {
        Some(shape) => Ok(null_record(shape)),
        None if call.result.is(Type::RECORD) => {
            Err(error!(FEATURE_NOT_SUPPORTED, "could not determine row type for result of a JSON function")
                .with_hint("Provide a non-null record argument, or call the function in the FROM clause using a column definition list."))
        }
        None => bail!(DATATYPE_MISMATCH, "first argument must be a row type"),
    }
}

fn one_record(call: &Call, document: usize) -> Result<Value> {
    let defaults = defaults(call)?;
    if call.args[document].is_null() {
        return Ok(call.args[0].clone());
    }
    let record = fill(defaults, Document::argument(call, document)?, call.env)?;
    checked(record, call.result, call.env)
}

fn many_records(call: &Call, document: usize) -> Result<Rows> {
    let defaults = defaults(call)?;
    if call.args[document].is_null() {
        return Ok(Box::new(std::iter::empty()));
    }
    let array = Document::argument(call, document)?;
    if array.kind() != Kind::Array {
        bail!(INVALID_PARAMETER_VALUE, "cannot make a set of records from a non-array");
    }
    let make = |object| checked(fill(defaults.clone(), object, call.env)?, call.result, call.env);
    let records = try_collect(array.elements()?.into_iter().map(make))?;
    Ok(Box::new(records.into_iter().map(Ok)))
}

fn checked(value: Value, ty: Type, env: &dyn Environment) -> Result<Value> {
    if matches!(ty.info(env)?.kind, types::Kind::Domain { .. }) {
        env.check_domain(ty, &value)?;
    }
    Ok(value)
}

fn fill(mut record: Record, object: Document, env: &dyn Environment) -> Result<Value> {
    if object.kind() != Kind::Object {
        bail!(INVALID_PARAMETER_VALUE, "cannot make a record from a JSON {}", object.kind().name());
    }
    let members = object.members()?;
    for (field, value) in record.shape.fields.iter().zip(&mut record.values) {
        *value = match members.iter().rfind(|(key, _)| key == field.name.as_str()) {
            Some(&(_, member)) => convert(member, field.ty, value, env)?,
            None => checked(std::mem::take(value), field.ty, env)?,
        };
        quorate_memory::check()?;
    }
    Ok(record.into())
}

fn convert(document: Document, ty: Type, default: &Value, env: &dyn Environment) -> Result<Value> {
    let Some(text) = document.text()? else { return checked(Value::Null, ty, env) };
    if matches!(ty.base(env).unmodified(), Type::JSON | Type::JSONB) {
        return text::parse(&document.json_text(), ty, env);
    }
    let value = match (ty.element(env), composite_shape(ty, env)?) {
        _ if document.kind() == Kind::String => return text::parse(&text, ty, env),
        (Some(element), _) => convert_array(document, element, env)?,
        (_, Some(shape)) => {
            fill(default.as_record().cloned().unwrap_or_else(|| null_record(shape)), document, env)?
        }
        _ => return text::parse(&text, ty, env),
    };
    checked(value, ty, env)
}

fn expected_array() -> Error {
    error!(INVALID_TEXT_REPRESENTATION, "expected JSON array")
}

/// The first element at each level decides how many dimensions there are.
fn convert_array(array: Document, element: Type, env: &dyn Environment) -> Result<Value> {
    let mut dimensions = Vec::new();
    let mut level = vec![array];
    while level.first().is_some_and(|first| first.kind() == Kind::Array) {
        let mut lengths = Vec::new();
        for part in std::mem::take(&mut level) {
            let elements =
                if part.kind() == Kind::Array { part.elements()? } else { return Err(expected_array()) };
            lengths.push(elements.len());
            elements.into_iter().try_for_each(|element| try_push(&mut level, element))?;
        }
        if lengths.iter().any(|&length| length != lengths[0]) {
            return Err(error!(INVALID_TEXT_REPRESENTATION, "malformed JSON array")
                .with_detail("Multidimensional arrays must have sub-arrays with matching dimensions."));
        }
        dimensions.push(Dimension { length: lengths[0] as i32, lower: 1 });
    }
    if dimensions.is_empty() {
        return Err(expected_array());
    }
    let elements = level.into_iter().map(|part| convert(part, element, &Value::Null, env));
    Ok(Array::new(&dimensions, try_collect(elements)?)?.into())
}
