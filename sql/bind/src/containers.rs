//! Arrays, records and `jsonb`: building them, and reading or replacing their parts.

use std::sync::Arc;

use quorate_catalog::Catalog;
use quorate_catalog::tree::{
    Body, ColumnRef, Expr, ExprKind, Query, Row, SourceId, SubqueryKind, Subscripted, Subscripts,
};
use quorate_context::functions::registry;
use quorate_syntax::ast;
use quorate_syntax::ast::Subscript;
use quorate_values::{CastContext, Field, Kind, Result, RowType, Text, Type, bail, error, geometry};

use super::binding::Binding;
use super::{bail_at, calls, coerce, expr, operators};

const MAX_DIMENSIONS: usize = 6;
/// The most columns in a row or a result.
pub(super) const MAX_COLUMNS: usize = 1664;

/// `ARRAY[...]`, whose items are cast explicitly if the array is about to be cast to `target`.
pub(super) fn bind_array(binding: &mut Binding, written: &[ast::Expr], target: Option<Type>) -> Result<Expr> {
    quorate_fiber::check_stack()?;
    let items = written.iter().map(|item| match &item.kind {
        ast::ExprKind::Array(inner) => bind_array(binding, inner, target),
        _ => expr::bind_expr(binding, item),
    });
    let mut items = items.collect::<Result<Vec<_>>>()?;
    let is_array =
        |ty: Type| ty.array(binding.catalog()).is_none() && ty.element(binding.catalog()).is_some();
    let nested = items.iter().any(|item| is_array(item.ty));
    let ty = if let Some(target) = target {
        let item_type = target.element(binding.catalog()).filter(|_| !nested).unwrap_or(target);
        for item in &mut items {
            *item = coerce::cast(binding, item.take(), item_type)?;
        }
        target
    } else if items.is_empty() {
        return Err(error!(INDETERMINATE_DATATYPE, "cannot determine type of empty array")
            .with_hint("Explicitly cast to the desired type, for example ARRAY[]::integer[]."));
    } else {
        let common = coerce::unify(binding, "ARRAY", &mut items)?;
        if nested { common } else { binding.binder().array_of(common)? }
    };
    Ok(Expr::new(ExprKind::Array { items, nested }, ty))
}

/// `ROW(...)`.
pub(super) fn bind_row(fields: Vec<Expr>) -> Result<Expr> {
    if fields.len() > MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "ROW expressions can have at most {MAX_COLUMNS} entries");
    }
    let names = (1..=fields.len()).map(|number| format!("f{number}").into()).collect();
    Ok(Expr::new(ExprKind::Row(Box::new(Row { fields, names, whole: None })), Type::RECORD))
}

/// The fields of a record, if they can be known before it is computed.
pub(super) fn shape_of(binding: &Binding, expr: &Expr) -> Option<Arc<RowType>> {
    if expr.ty != Type::RECORD {
        return type_shape(binding.catalog(), expr.ty);
    }
    match &expr.kind {
        ExprKind::Row(row) => {
            let fields =
                row.names.iter().zip(&row.fields).map(|(name, field)| Field::new(name.clone(), field.ty));
            Some(Arc::new(RowType { fields: fields.collect() }))
        }
        ExprKind::Column(column) => binding.sources().record_shape(*column),
        ExprKind::Parameter(parameter) => binding.binder().variables?.shape(*parameter),
        ExprKind::Call(call) => calls::output_columns(binding.binder(), call),
        ExprKind::Subquery(subquery) if subquery.kind == SubqueryKind::Scalar => {
            column_shape(binding, &subquery.query, 0)
        }
        _ => None,
    }
}

/// The fields of a composite type, or of a domain over one.
pub(super) fn type_shape(catalog: &Catalog, ty: Type) -> Option<Arc<RowType>> {
    match &ty.base(catalog).info(catalog).ok()?.kind {
        Kind::Composite(shape) => Some(shape.clone()),
        _ => None,
    }
}

/// Notes the fields of a query's `record` columns, for the source that yields its rows.
pub(super) fn remember_shapes(binding: &mut Binding, source: SourceId, query: &Query) {
    for position in (0..query.columns.len()).filter(|&position| query.columns[position].ty == Type::RECORD) {
        if let Some(shape) = column_shape(binding, query, position) {
            binding.sources_mut().set_record_shape(ColumnRef { source, position }, shape);
        }
    }
}

fn column_shape(binding: &Binding, mut query: &Query, position: usize) -> Option<Arc<RowType>> {
    loop {
        match &query.body {
            Body::Select(select) => return shape_of(binding, select.outputs.get(position)?),
            Body::Values(rows) => return shape_of(binding, rows.first()?.get(position)?),
            Body::SetOperation(operation) => query = &operation.left,
        }
    }
}

/// `(record).name`, which may also mean `name(record)`.
pub(super) fn bind_field(binding: &mut Binding, record: Expr, name: &str) -> Result<Expr> {
    if let Some(field) = find_field(binding, &record, name) {
        return Ok(select_field(record, field));
    }
    let ty = record.ty.name(binding.catalog());
    let missing = match type_shape(binding.catalog(), record.ty) {
        Some(_) => error!(UNDEFINED_COLUMN, "column \"{name}\" not found in data type {ty}"),
        None if record.ty == Type::RECORD => {
            error!(UNDEFINED_COLUMN, "could not identify column \"{name}\" in record data type")
        }
        None => error!(
            WRONG_OBJECT_TYPE,
            "column notation .{name} applied to type {ty}, which is not a composite type"
        ),
    };
    calls::attribute_call(binding, name, record)?.ok_or(missing)
}

pub(super) fn find_field(binding: &Binding, record: &Expr, name: &str) -> Option<(usize, Field)> {
    shape_of(binding, record)?.fields.iter().cloned().enumerate().find(|(_, field)| field.name == name)
}

pub(super) fn select_field(record: Expr, (position, field): (usize, Field)) -> Expr {
    // A composite type may give its field another collation than the value that was put there has.
    let may_be_text = field.ty.builtin().is_none() || field.ty.is_collatable(&quorate_values::Standalone);
    match record.kind {
        ExprKind::Row(mut row) if !may_be_text || row.whole.is_some() || record.ty == Type::RECORD => {
            row.fields.swap_remove(position)
        }
        _ => Expr::new(ExprKind::Field { record: Box::new(record), position, name: field.name }, field.ty),
    }
}

/// `(record).*`
pub(super) fn all_fields(binding: &mut Binding, record: Expr) -> Result<Vec<(Text, Expr)>> {
    let shape = match shape_of(binding, &record) {
        Some(shape) => shape,
        None if record.ty == Type::RECORD => {
            bail!(WRONG_OBJECT_TYPE, "record type has not been registered")
        }
        None => bail!(WRONG_OBJECT_TYPE, "type {} is not composite", record.ty.name(binding.catalog())),
    };
    if let ExprKind::Row(row) = record.kind {
        return Ok(row.names.into_iter().zip(row.fields).collect());
    }
    let fields = shape.fields.iter().cloned().enumerate().map(|field| {
        let copy = binding.duplicate(&record)?;
        Ok((field.1.name.clone(), select_field(copy, field)))
    });
    fields.collect()
}

pub(super) fn bind_subscript(binding: &mut Binding, container: Expr, written: &[Subscript]) -> Result<Expr> {
    if container.ty == Type::NAME
        && let Subscripts::Element(mut offset) = array_subscripts(binding, written)?
    {
        // A `name` can be read as an array of `"char"` that starts at 0.
        let one = Expr::constant(1, Type::INT4);
        let start = operators::apply_operator(binding, "+", vec![offset.remove(0), one.clone()])?;
        let character =
            calls::call_with(binding, ast::Name::builtin("substr", 0), vec![container, start, one], false)?;
        return coerce::cast(binding, character, Type::CHAR);
    }
    if let Some(ty) = geometry::part_type(container.ty.base(binding.catalog())) {
        let subscripts @ Subscripts::Element(_) = array_subscripts(binding, written)? else {
            bail!(FEATURE_NOT_SUPPORTED, "slices of fixed-length arrays not implemented")
        };
        let part = Subscripted { container, subscripts, replacement: None };
        return Ok(Expr::new(ExprKind::Subscripted(Box::new(part)), ty));
    }
    let (part, ty) = subscripted(binding, container, written)?;
    Ok(Expr::new(ExprKind::Subscripted(Box::new(part)), ty))
}

/// A part of a container, and the part's type.
pub(super) fn subscripted(
    binding: &mut Binding,
    container: Expr,
    written: &[Subscript],
) -> Result<(Subscripted, Type)> {
    let base = container.ty.base(binding.catalog());
    let (subscripts, ty) = match base.element(binding.catalog()) {
        Some(element) => match array_subscripts(binding, written)? {
            slice @ Subscripts::Slice(_) => (slice, element.array(binding.catalog()).unwrap_or(base)),
            indexes => (indexes, element),
        },
        None if let Some(get) = base.subscripting().and_then(|functions| registry().get(functions.get)) => {
            let name = base.name(binding.catalog());
            let key = match written {
                [Subscript::Index(key)] => expr::bind_expr(binding, key)?,
                _ => bail!(FEATURE_NOT_SUPPORTED, "{name} allows only one subscript"),
            };
            let mismatch = |_, wanted| error!(DATATYPE_MISMATCH, "{name} subscript must have type {wanted}");
            (Subscripts::Element(vec![coerce::assign(binding, key, get.arguments[1], mismatch)?]), get.result)
        }
        None if base == Type::JSONB => {
            let keys = written.iter().map(|subscript| json_subscript(binding, subscript));
            (Subscripts::Element(keys.collect::<Result<_>>()?), base)
        }
        None => bail!(
            DATATYPE_MISMATCH,
            "cannot subscript type {} because it does not support subscripting",
            base.name(binding.catalog())
        ),
    };
    Ok((
        Subscripted { container: coerce::implicit(binding, container, base)?, subscripts, replacement: None },
        ty,
    ))
}

fn array_subscripts(binding: &mut Binding, written: &[Subscript]) -> Result<Subscripts> {
    if written.len() > MAX_DIMENSIONS {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "number of array dimensions ({}) exceeds the maximum allowed ({MAX_DIMENSIONS})",
            written.len()
        );
    }
    let mut index = |written: Option<&ast::Expr>| -> Result<_> {
        let Some(written) = written else { return Ok(None) };
        let bound = expr::bind_expr(binding, written)?;
        coerce::assign(binding, bound, Type::INT4, |_, _| {
            error!(DATATYPE_MISMATCH, "array subscript must have type integer")
        })
        .map(Some)
    };
    // Beside a slice, `[n]` means `[1:n]`.
    let bounds = written.iter().map(|subscript| match subscript {
        Subscript::Index(upper) => Ok((Some(Expr::constant(1, Type::INT4)), index(Some(upper))?)),
        Subscript::Slice(lower, upper) => Ok((index(lower.as_ref())?, index(upper.as_ref())?)),
    });
    let bounds = bounds.collect::<Result<Vec<_>>>()?;
    Ok(if written.iter().any(|subscript| matches!(subscript, Subscript::Slice(..))) {
        Subscripts::Slice(bounds)
    } else {
        Subscripts::Element(bounds.into_iter().filter_map(|(_, index)| index).collect())
    })
}

fn json_subscript(binding: &mut Binding, written: &Subscript) -> Result<Expr> {
    let Subscript::Index(key) = written else {
        bail!(DATATYPE_MISMATCH, "jsonb subscript does not support slices")
    };
    let key = expr::bind_expr(binding, key)?;
    match [Type::TEXT, Type::INT4]
        .into_iter()
        .find(|&ty| coerce::can_cast(binding.catalog(), key.ty, ty, CastContext::Implicit))
    {
        Some(ty) => coerce::implicit(binding, key, ty),
        None => bail_at!(
            key.position,
            DATATYPE_MISMATCH,
            "subscript type {} is not supported",
            key.ty.name(binding.catalog())
        ),
    }
}
