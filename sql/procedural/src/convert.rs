//! How values change their types on the way into a variable or out of a function.

use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::tree::{Expr, SourceId};
use quorate_context::Context;
use quorate_context::settings::ExtraCheck;
use quorate_execute::RowExpressions;
use quorate_values::encoding::text;
use quorate_values::{
    CastContext, Conversion, Environment, Record, Result, RowType, Type, Value, cast_context, error,
};

use crate::checks;
use crate::slot::Slot;

/// Applies the assignment cast if there is one, and otherwise goes by way of text.
#[inline]
pub fn convert(cx: &Context, from: Slot, to: Type) -> Result<Value> {
    if from.ty == to || (from.ty.is(to) && to.modifier < 0) { Ok(from.value) } else { cast(cx, from, to) }
}

fn cast(cx: &Context, Slot { value, ty: from }: Slot, to: Type) -> Result<Value> {
    if let Some(cast) = defined_cast(cx, from, to)? {
        return RowExpressions::compile(&[&cast], cx.catalog())?.evaluate(0, &[value], cx);
    } else if let Value::Record(record) = &value
        && let Some(shape) = to.row_type(cx)
    {
        return checked(cx, row_as(cx, &record.shape, &record.values, shape)?, to);
    } else if value.is_null() {
        return checked(cx, value, to);
    } else if cast_context(from, to, cx).is_some_and(|context| context <= CastContext::Assignment) {
        return Conversion::new(from, to, false, cx)?.apply(value, cx);
    }
    let written = Value::text(text::to_string(&value, from, cx)?);
    Conversion::new(Type::UNKNOWN, to, false, cx)?.apply(written, cx)
}

/// The assignment cast of a row's only column, if it calls the function of a user's cast.
fn defined_cast(cx: &Context, from: Type, to: Type) -> Result<Option<Expr>> {
    if cx.catalog().casting_database().is_none() {
        return Ok(None);
    }
    let cast = Binder::new(cx).assign(Expr::column(SourceId::ROW, 0, from), to)?;
    Ok(cast.filter(|cast| cast.any(|part| part.callee().is_some())))
}

/// The value, unless `ty` is a domain that forbids it.
pub fn checked(cx: &Context, value: Value, ty: Type) -> Result<Value> {
    if ty.builtin().is_none() && !ty.base(cx).is(ty) {
        cx.check_domain(ty, &value)?;
    }
    Ok(value)
}

/// The column at `place`, which is null if the row is too short.
pub fn column(shape: &RowType, row: &[Value], place: usize) -> Slot {
    let ty = shape.fields.get(place).map_or(Type::UNKNOWN, |field| field.ty);
    Slot::new(row.get(place).cloned().unwrap_or_default(), ty)
}

/// Converts a row field by field. Missing fields are null, and further ones are dropped.
fn row_as(cx: &Context, from: &RowType, row: &[Value], to: Arc<RowType>) -> Result<Value> {
    check_width(cx, from.fields.len(), to.fields.len())?;
    let values =
        to.fields.iter().enumerate().map(|(place, field)| convert(cx, column(from, row, place), field.ty));
    let values = values.collect::<Result<_>>()?;
    Ok(Record::new(to, values)?.into())
}

pub fn check_width(cx: &Context, sources: usize, targets: usize) -> Result<()> {
    if sources == targets {
        return Ok(());
    }
    checks::report(cx, ExtraCheck::StrictMultiAssignment, || {
        error!(DATATYPE_MISMATCH, "number of source and target fields in assignment does not match")
            .with_hint("Make sure the query returns the exact list of columns.")
    })
}

/// Fails with `message` unless a row has just the types that are expected of it.
pub fn require_shape(cx: &Context, given: &RowType, expected: &RowType, message: &str) -> Result<()> {
    let (given, expected) = (&given.fields, &expected.fields);
    let fits =
        |given: Type, expected: Type| given == expected || (given.is(expected) && expected.modifier < 0);
    let detail = match given.iter().zip(expected).position(|(given, expected)| !fits(given.ty, expected.ty)) {
        Some(place) => format!(
            "Returned type {} does not match expected type {} in column {}.",
            given[place].ty.full_name(cx),
            expected[place].ty.full_name(cx),
            place + 1
        ),
        None if given.len() == expected.len() => return Ok(()),
        None => format!(
            "Number of returned columns ({}) does not match expected column count ({}).",
            given.len(),
            expected.len()
        ),
    };
    Err(error!(DATATYPE_MISMATCH, "{message}").with_detail(detail))
}

/// The text of a value, unless it is null.
pub fn text_of(cx: &Context, slot: &Slot) -> Result<Option<String>> {
    (!slot.value.is_null()).then(|| text::to_string(&slot.value, slot.ty, cx)).transpose()
}
