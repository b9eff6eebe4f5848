//! Casts, and the choice of one type for several expressions.

use quorate_catalog::Catalog;
use quorate_catalog::tree::{Expr, ExprKind, Row};
use quorate_values::encoding::text;
use quorate_values::{CastContext, Category, Error, Kind, Result, Type, Value, bail, cast_context, error};

use super::binding::Binding;
use super::{at, bail_at, defined_casts};

pub(super) fn can_cast(catalog: &Catalog, from: Type, to: Type, context: CastContext) -> bool {
    from.is(to)
        || from == Type::UNKNOWN
        || defined_casts::context(catalog, from, to)
            .or_else(|| cast_context(from, to, catalog))
            .is_some_and(|least| least <= context)
}

/// Casts to a type, which the caller knows to be possible. Without a modifier, any will do.
pub(super) fn convert(binding: &mut Binding, expr: Expr, to: Type, context: CastContext) -> Result<Expr> {
    let explicit = context == CastContext::Explicit;
    if expr.ty == to || (expr.ty.is(to) && to.modifier < 0 && !explicit) {
        return Ok(expr);
    }
    let position = expr.position;
    let operand = convert_directly(binding, expr, to, context).map_err(at(position))?;
    let operand = defined_casts::apply(binding.catalog(), operand, to, explicit)?;
    // A row of a named type is a record as it is.
    let is_record = to == Type::RECORD || to == Type::RECORD_ARRAY;
    if operand.ty == to || (is_record && operand.ty.category(binding.catalog()) != Category::String) {
        return Ok(operand);
    }
    Ok(Expr { position, ..Expr::new(ExprKind::Cast { operand: Box::new(operand), explicit }, to) })
}

/// Gives a literal, an untyped parameter or a row constructor its type, short of modifier and domain.
fn convert_directly(binding: &mut Binding, mut expr: Expr, to: Type, context: CastContext) -> Result<Expr> {
    let catalog = binding.catalog();
    let base = to.base(catalog);
    match (&mut expr.kind, expr.ty) {
        (ExprKind::Constant(value), Type::UNKNOWN) => {
            // An interval's fields decide how its text is read.
            expr.ty = if base.is(Type::INTERVAL) { base } else { base.unmodified() };
            if let Some(written) = value.as_str() {
                *value = read_literal(binding, written, expr.ty)?;
            }
        }
        (ExprKind::Parameter(index), Type::UNKNOWN) => {
            expr.ty = to.unmodified();
            binding.parameters_mut().infer(*index, expr.ty, catalog)?;
        }
        (ExprKind::Collate { operand, .. }, Type::UNKNOWN) => {
            **operand = convert_directly(binding, operand.take(), to, context)?;
            expr.ty = operand.ty;
        }
        (ExprKind::Row(row), Type::RECORD) if base.category(catalog) == Category::Composite => {
            convert_row(binding, row, base, context)?;
            expr.ty = base;
        }
        _ => {}
    }
    Ok(expr)
}

fn read_literal(binding: &mut Binding, written: &str, ty: Type) -> Result<Value> {
    if ty.is_object_name() && written != "-" && written.parse::<u32>().is_err() {
        return binding.binder().object_oid(ty, written).map(Value::from);
    }
    let is_repeatable = match ty.element(binding.catalog()).unwrap_or(ty).category(binding.catalog()) {
        Category::DateTime | Category::Composite => false,
        // IntervalStyle decides how far a leading sign reaches.
        Category::Timespan => !written.contains('-'),
        _ => true,
    };
    if !is_repeatable {
        binding.mark_unrepeatable();
    }
    text::parse(written, ty, binding.binder().environment)
}

fn convert_row(binding: &mut Binding, row: &mut Row, to: Type, context: CastContext) -> Result<()> {
    let Kind::Composite(shape) = to.info(binding.catalog())?.kind.clone() else { return Ok(()) };
    if row.fields.len() != shape.fields.len() {
        let amount = if row.fields.len() < shape.fields.len() { "few" } else { "many" };
        return Err(cannot_cast(binding.catalog(), Type::RECORD, to)
            .with_detail(format!("Input has too {amount} columns.")));
    }
    for (index, (value, field)) in row.fields.iter_mut().zip(shape.fields.iter()).enumerate() {
        if !can_cast(binding.catalog(), value.ty, field.ty, context) {
            let (from, field) = (value.ty.name(binding.catalog()), field.ty.name(binding.catalog()));
            let detail = format!("Cannot cast type {from} to {field} in column {}.", index + 1);
            return Err(cannot_cast(binding.catalog(), Type::RECORD, to).with_detail(detail));
        }
        *value = convert(binding, value.take(), field.ty, context)?;
    }
    row.names = shape.fields.iter().map(|field| field.name.clone()).collect();
    Ok(())
}

fn cannot_cast(catalog: &Catalog, from: Type, to: Type) -> Error {
    error!(CANNOT_COERCE, "cannot cast type {} to {}", from.name(catalog), to.name(catalog))
}

pub(super) fn implicit(binding: &mut Binding, expr: Expr, to: Type) -> Result<Expr> {
    convert(binding, expr, to, CastContext::Implicit)
}

/// `CAST(expr AS to)`.
pub(super) fn cast(binding: &mut Binding, expr: Expr, to: Type) -> Result<Expr> {
    if to.is_polymorphic() || to == Type::ANY {
        return Ok(expr);
    }
    if !can_cast(binding.catalog(), expr.ty, to, CastContext::Explicit) {
        return Err(cannot_cast(binding.catalog(), expr.ty, to));
    }
    convert(binding, expr, to, CastContext::Explicit)
}

/// Casts as for storing. `mismatch` words the error, given the names of the two types.
pub(super) fn assign(
    binding: &mut Binding,
    expr: Expr,
    to: Type,
    mismatch: impl FnOnce(String, String) -> Error,
) -> Result<Expr> {
    if !can_cast(binding.catalog(), expr.ty, to, CastContext::Assignment) {
        return Err(at(expr.position)(mismatch(expr.ty.name(binding.catalog()), to.name(binding.catalog()))));
    }
    convert(binding, expr, to, CastContext::Assignment)
}

/// Casts the operand of a construct such as `WHERE` or `LIMIT` to the type that it takes.
pub(super) fn argument_of(binding: &mut Binding, construct: &str, expr: Expr, ty: Type) -> Result<Expr> {
    if binding.level().set_calls > 0 && returns_set(&expr) {
        bail_at!(expr.position, DATATYPE_MISMATCH, "argument of {construct} must not return a set");
    }
    assign(binding, expr, ty, |from, to| {
        error!(DATATYPE_MISMATCH, "argument of {construct} must be type {to}, not type {from}")
    })
}

/// Takes an untyped literal or parameter to be text.
pub(super) fn known(binding: &mut Binding, expr: Expr) -> Result<Expr> {
    if expr.ty == Type::UNKNOWN { implicit(binding, expr, Type::TEXT) } else { Ok(expr) }
}

/// The type that all of `types` should become, or the first two of different categories.
pub(super) fn common_type(
    catalog: &Catalog,
    types: impl Iterator<Item = Type> + Clone,
) -> Result<Type, (Type, Type)> {
    let first = types.clone().next().unwrap_or(Type::UNKNOWN);
    if first != Type::UNKNOWN && types.clone().all(|ty| ty.is(first)) {
        return Ok(if types.clone().all(|ty| ty == first) { first } else { first.unmodified() });
    }
    let mut known = types.filter(|&ty| ty != Type::UNKNOWN).map(|ty| ty.base(catalog).unmodified());
    let first = known.next().unwrap_or(Type::TEXT);
    known.try_fold(first, |best, ty| {
        if ty != best && ty.category(catalog) != best.category(catalog) {
            return Err((best, ty));
        }
        let implicit = |from, to| can_cast(catalog, from, to, CastContext::Implicit);
        Ok(if !best.is_preferred() && implicit(best, ty) && !implicit(ty, best) { ty } else { best })
    })
}

/// Like [`common_type`], for a construct such as `UNION` that must have one.
pub(super) fn require_common_type(
    catalog: &Catalog,
    construct: &str,
    types: impl Iterator<Item = Type> + Clone,
) -> Result<Type> {
    let common = common_type(catalog, types.clone()).map_err(|(a, b)| {
        error!(
            DATATYPE_MISMATCH,
            "{construct} types {} and {} cannot be matched",
            a.name(catalog),
            b.name(catalog)
        )
    })?;
    if let Some(ty) = types.into_iter().find(|&ty| !can_cast(catalog, ty, common, CastContext::Implicit)) {
        bail!(
            CANNOT_COERCE,
            "{construct} could not convert type {} to {}",
            ty.name(catalog),
            common.name(catalog)
        );
    }
    Ok(common)
}

/// Casts expressions to their common type. The earlier ones have more say in choosing it.
pub(super) fn unify<'e>(
    binding: &mut Binding,
    construct: &str,
    exprs: impl IntoIterator<Item = &'e mut Expr>,
) -> Result<Type> {
    let exprs: Vec<_> = exprs.into_iter().collect();
    let common = require_common_type(binding.catalog(), construct, exprs.iter().map(|expr| expr.ty))?;
    for expr in exprs {
        *expr = implicit(binding, expr.take(), common)?;
    }
    Ok(common)
}

/// Checks that values of the type can be sorted, or else compared for equality.
pub(super) fn require_order(catalog: &Catalog, ty: Type, sorting: bool) -> Result<()> {
    if !ty.is_ordered(catalog) {
        let operator = if sorting { "ordering" } else { "equality" };
        bail!(UNDEFINED_FUNCTION, "could not identify an {operator} operator for type {}", ty.name(catalog));
    }
    Ok(())
}

/// Readies an expression to be a key for sorting or grouping.
pub(super) fn ordered_key(binding: &mut Binding, expr: Expr, sorting: bool) -> Result<Expr> {
    require_order(binding.catalog(), expr.ty, sorting).map_err(at(expr.position))?;
    known(binding, expr)
}

/// Whether there is a set-returning call, other than in a subquery.
pub(super) fn returns_set(expr: &Expr) -> bool {
    matches!(&expr.kind, ExprKind::Call(call) if call.returns_set) || nests_sets(expr)
}

/// Whether an operand has a set-returning call.
pub(super) fn nests_sets(expr: &Expr) -> bool {
    let mut found = false;
    expr.for_each_operand(|operand| found = found || returns_set(operand));
    found
}
