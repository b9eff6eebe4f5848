//! Assignment to variables, and to their fields and elements.

use std::sync::Arc;

use quorate_context::Context;
use quorate_values::{Array, Record, Result, RowType, Type, Value, bail, error, json};

use super::{Frame, evaluate};
use crate::convert::{check_width, checked, column, convert};
use crate::program::{Step, Target, VariableId};
use crate::query::Query;
use crate::slot::{Absence, Slot};

/// A step whose subscripts have been computed.
enum Part<'p> {
    Field(&'p str),
    Element(Vec<Slot>),
    Slice(Vec<(Option<i64>, Option<i64>)>),
}

const NULL_SUBSCRIPT: &str = "array subscript in assignment must not be null";

pub(super) fn assignment(f: &mut Frame, target: &Target, value: &Query) -> Result<()> {
    if target.path.is_empty()
        && f.slots[target.variable].value.as_array().is_some()
        && append(f, target.variable, value)?
    {
        return Ok(());
    }
    let value = evaluate::value(f, value)?;
    assign(f, target, value)
}

/// Runs `a := a || element` without copying the array. Returns false for any other assignment.
fn append(f: &mut Frame, variable: VariableId, value: &Query) -> Result<bool> {
    let cx = f.cx()?;
    let Slot { value: old, ty } = &f.slots[variable];
    let end = old
        .as_array()
        .and_then(|it| Some(it.dimensions().first()?.upper() + 1).filter(|end| it.has_place_for(*end)));
    if let Some(end) = end.filter(|_| ty.modifier < 0 && ty.base(&*cx) == *ty)
        && let Some(element) = evaluate::appended(f, variable, value)?
        && let Value::Array(array) = &mut f.slots[variable].value
    {
        return Arc::make_mut(array).set(end, element).map(|()| true);
    }
    Ok(false)
}

#[inline]
pub(super) fn assign(f: &mut Frame, target: &Target, value: Slot) -> Result<()> {
    if target.path.is_empty() { whole(f, target.variable, value) } else { part(f, target, value) }
}

fn whole(f: &mut Frame, id: VariableId, value: Slot) -> Result<()> {
    let variable = &f.program.variables[id];
    let slot = match &value.value {
        Value::Null if variable.not_null => bail!(
            NULL_VALUE_NOT_ALLOWED,
            "null value cannot be assigned to variable \"{}\" declared NOT NULL",
            variable.name
        ),
        _ if value.ty == variable.ty => value,
        Value::Record(_) if variable.takes_any_type() => value,
        Value::Null if variable.takes_any_type() => Slot::null(variable.ty),
        _ if variable.takes_any_type() => {
            bail!(DATATYPE_MISMATCH, "cannot assign non-composite value to a record variable")
        }
        _ => Slot { value: convert(&*f.cx()?, value, variable.ty)?, ty: variable.ty },
    };
    f.slots[id] = slot;
    Ok(())
}

/// Assigns a row to a record, or its columns to scalars. An empty `row` stands for a row of nulls.
pub(super) fn assign_row(
    f: &mut Frame,
    targets: &[Target],
    shape: &Arc<RowType>,
    row: &[Value],
) -> Result<()> {
    if let [only] = targets
        && is_record(f, only)
    {
        let values = if row.is_empty() { vec![Value::Null; shape.fields.len()] } else { row.to_vec() };
        return whole(f, only.variable, Slot::new(Record::new(shape.clone(), values)?, Type::RECORD));
    } else if shape.fields.len() != targets.len() {
        check_width(&*f.cx()?, shape.fields.len(), targets.len())?;
    }
    targets.iter().enumerate().try_for_each(|(place, target)| assign(f, target, column(shape, row, place)))
}

fn is_record(f: &Frame, target: &Target) -> bool {
    target.path.is_empty() && f.program.variables[target.variable].is_composite
}

fn part(f: &mut Frame, target: &Target, value: Slot) -> Result<()> {
    let parts = target.path.iter().map(|step| compute(f, step)).collect::<Result<Vec<_>>>()?;
    let (cx, name) = (f.cx()?, &f.program.variables[target.variable].name);
    let slot = &mut f.slots[target.variable];
    // Filling an array one element at a time must not copy it each time.
    if let [Part::Element(subscripts)] = &parts[..]
        && let [Slot { value: Value::Int(subscript), ty: Type::INT4 }] = subscripts[..]
        && slot.ty.base(&*cx) == slot.ty
        && let Some(element) = slot.ty.element(&*cx)
        && let Value::Array(array) = &mut slot.value
        && array.has_place_for(subscript)
    {
        let element = convert(&cx, value, element)?;
        return Arc::make_mut(array).set(subscript, element);
    }
    if let Some(Part::Field(field)) = parts.first() {
        slot.field(field, &cx).map_err(|absence| absence.error(name, field))?;
    }
    slot.value = replace(&cx, slot.clone(), name, &parts, value)?;
    Ok(())
}

fn compute<'p>(f: &mut Frame, step: &'p Step) -> Result<Part<'p>> {
    Ok(match step {
        Step::Field(name) => Part::Field(name),
        Step::Element(subscripts) => {
            Part::Element(subscripts.iter().map(|it| evaluate::value(f, it)).collect::<Result<_>>()?)
        }
        Step::Slice(bounds) => {
            let mut bound = |written: &Option<Query>| {
                written.as_ref().map(|bound| evaluate::integer(f, bound, NULL_SUBSCRIPT)).transpose()
            };
            let bounds = bounds.iter().map(|(lower, upper)| Ok((bound(lower)?, bound(upper)?)));
            Part::Slice(bounds.collect::<Result<_>>()?)
        }
    })
}

/// `old`, which is called `name`, with the part at the end of `path` replaced.
fn replace(cx: &Context, old: Slot, name: &str, path: &[Part], value: Slot) -> Result<Value> {
    quorate_fiber::check_stack()?;
    let Some((first, rest)) = path.split_first() else { return convert(cx, value, old.ty) };
    let (base, empty) = (old.ty.base(cx), Array::default());
    let array = old.value.as_array().unwrap_or(&empty);
    let replaced = match (first, base.element(cx)) {
        (Part::Field(field), _) => with_field(cx, &old, name, field, rest, value)?,
        (Part::Element(subscripts), Some(ty)) => {
            let integer = |subscript: &Slot| {
                let integer = convert(cx, subscript.clone(), Type::INT4)?.as_int();
                integer.ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "{NULL_SUBSCRIPT}"))
            };
            let subscripts = subscripts.iter().map(integer).collect::<Result<Vec<_>>>()?;
            let element = replace(cx, Slot::new(array.get(&subscripts), ty), name, rest, value)?;
            array.with_element(&subscripts, element)?.into()
        }
        (Part::Slice(bounds), Some(_)) => {
            match replace(cx, Slot::null(base), name, rest, value)?.as_array() {
                Some(source) => array.with_slice(bounds, source)?.into(),
                None => old.value.clone(),
            }
        }
        (Part::Element(keys), None) if base == Type::JSONB => {
            let keys: Vec<_> = keys.iter().map(|key| key.value.clone()).collect();
            json::assign_subscript(&old.value, &keys, &replace(cx, Slot::null(base), name, rest, value)?)?
        }
        _ => bail!(
            DATATYPE_MISMATCH,
            "cannot subscript type {} because it does not support subscripting",
            base.name(cx)
        ),
    };
    checked(cx, replaced, old.ty)
}

fn with_field(
    cx: &Context,
    old: &Slot,
    name: &str,
    field: &str,
    rest: &[Part],
    value: Slot,
) -> Result<Value> {
    let fault = || format!("cannot assign to field \"{field}\" of column \"{name}\"");
    let (shape, mut values) = match old.value.as_record() {
        Some(record) => (record.shape.clone(), record.values.clone()),
        None => match old.ty.row_type(cx) {
            Some(shape) => (shape.clone(), vec![Value::Null; shape.fields.len()]),
            None if old.ty == Type::RECORD => return Err(Absence::Unassigned.error(name, field)),
            None => {
                bail!(
                    DATATYPE_MISMATCH,
                    "{} because its type {} is not a composite type",
                    fault(),
                    old.ty.name(cx)
                )
            }
        },
    };
    let Some(place) = shape.fields.iter().position(|known| known.name == field) else {
        bail!(
            UNDEFINED_COLUMN,
            "{} because there is no such column in data type {}",
            fault(),
            old.ty.name(cx)
        );
    };
    let ty = Some(shape.fields[place].ty).filter(|ty| *ty != Type::UNKNOWN).unwrap_or(Type::TEXT);
    values[place] = replace(cx, Slot::new(std::mem::take(&mut values[place]), ty), field, rest, value)?;
    Ok(Record::new(shape, values)?.into())
}
