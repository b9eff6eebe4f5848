//! The values that a write gives to columns: defaults, casts, and changes to parts of arrays and records.

use quorate_catalog::tree::{Assignment, Expr, ExprKind, Row};
use quorate_catalog::{Catalog, Column, ColumnDefault, Privileges};
use quorate_context::subscriptions::is_applying;
use quorate_syntax::ast;
use quorate_syntax::ast::{ColumnTarget, ExprKind as Syntax, Name, Overriding, PathStep};
use quorate_values::{Error, Result, Type, Volatility, bail, error};

use super::binding::Binding;
use super::clause::Clause;
use super::target::{self, WriteTarget};
use super::visibility::is_system_column;
use super::{at, bail_at, calls, coerce, containers, expr, query, subqueries};

/// A value as written for a column; None for `DEFAULT`.
pub(super) type Given = Option<Expr>;

/// Builds whole rows of a table from the values of an `INSERT`.
pub(super) struct RowBuilder<'a, 'w> {
    /// For each value in order, its column in the table and the part of it that is set.
    destinations: Vec<(&'a Column, &'w [PathStep])>,
    /// By column position.
    defaults: Vec<Expr>,
    overriding: Option<Overriding>,
}

/// The value that a column gets when a write gives none.
pub(super) fn column_default(binding: &mut Binding, column: &Column) -> Result<Expr> {
    let default = match &column.default {
        _ if column.dropped => return Ok(Expr::null(column.ty)),
        Some(ColumnDefault::Generated(_)) => return Ok(Expr::null(column.ty)),
        Some(ColumnDefault::Expression(default)) => default.clone(),
        Some(ColumnDefault::Identity(identity)) => {
            let sequence = Expr::constant(identity.sequence, Type::INTERNAL);
            calls::call_with(binding, Name::builtin("pg_next_identity", 0), vec![sequence], true)?
        }
        None => domain_default(binding.catalog(), column.ty)
            .unwrap_or_else(|| Expr::null(column.ty.base(binding.catalog()))),
    };
    store(binding, default, column.ty, "column", &column.name)
}

fn domain_default(catalog: &Catalog, ty: Type) -> Option<Expr> {
    let domain = |ty: Type| catalog.defined_type(ty.oid)?.domain();
    std::iter::successors(domain(ty), |outer| domain(outer.base)).find_map(|domain| domain.default.clone())
}

/// The default in an `INSERT`: the outermost view's that has one, if only from a domain, or else the table's.
fn default_of(binding: &mut Binding, target: &WriteTarget, stored: &Column) -> Result<Expr> {
    let has_default =
        |column: &&Column| column.default.is_some() || domain_default(binding.catalog(), column.ty).is_some();
    let in_view = target.view_columns(stored).find(has_default).filter(|_| stored.generated().is_none());
    column_default(binding, in_view.unwrap_or(stored))
}

fn store(binding: &mut Binding, value: Expr, ty: Type, what: &str, name: &str) -> Result<Expr> {
    coerce::assign(binding, value, ty, |from, to| {
        error!(DATATYPE_MISMATCH, "{what} \"{name}\" is of type {to} but expression is of type {from}")
            .with_hint("You will need to rewrite or cast the expression.")
    })
}

/// The position in the named relation of a column to be written.
fn target_position(target: &WriteTarget, written: &ColumnTarget) -> Result<usize> {
    let (relation, ast::Identifier { name, position }) = (target.named().relation, &written.column);
    match relation.column_named(name) {
        Some(column) => Ok(column.position()),
        None if is_system_column(name) => {
            bail_at!(*position, FEATURE_NOT_SUPPORTED, "cannot assign to system column \"{name}\"")
        }
        None => bail_at!(
            *position,
            UNDEFINED_COLUMN,
            "column \"{name}\" of relation \"{}\" does not exist",
            relation.name
        ),
    }
}

/// A list of values, in which `DEFAULT` may stand and `t.*` is several.
pub(super) fn given_values(binding: &mut Binding, written: &[ast::Expr]) -> Result<Vec<Given>> {
    let mut values = Vec::with_capacity(written.len());
    for expr in written {
        match expr::expand_star(binding, expr)? {
            Some(columns) => values.extend(columns.into_iter().map(|(_, column)| Some(column))),
            None => values.push(given_value(binding, expr)?),
        }
    }
    Ok(values)
}

fn given_value(binding: &mut Binding, written: &ast::Expr) -> Result<Given> {
    if matches!(written.kind, Syntax::Default) {
        Ok(None)
    } else {
        expr::bind_expr(binding, written).map(Some)
    }
}

/// Prepares to insert rows of `width` values.
pub(super) fn row_builder<'a, 'w>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    written: &'w ast::InsertColumns,
    width: usize,
) -> Result<RowBuilder<'a, 'w>> {
    let mut named: Vec<(usize, &[PathStep])> = Vec::with_capacity(width);
    for column in &written.targets {
        let position = target_position(target, column)?;
        if named.iter().any(|(other, path)| *other == position && (path.is_empty() || column.path.is_empty()))
        {
            let ast::Identifier { name, position } = &column.column;
            bail_at!(*position, DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
        }
        named.push((position, &column.path));
    }
    if named.is_empty() {
        named.extend(
            target.named().relation.live_columns().take(width).map(|column| (column.position(), &[][..])),
        );
    }
    if width > named.len() {
        bail!(SYNTAX_ERROR, "INSERT has more expressions than target columns");
    }
    if let Some(extra) = written.targets.get(width) {
        bail_at!(extra.column.position, SYNTAX_ERROR, "INSERT has more target columns than expressions");
    }
    target::need_write(binding, target, Privileges::INSERT, None);
    let mut destinations: Vec<(&Column, _)> = Vec::with_capacity(width);
    for (position, path) in named {
        let stored = target.stored_column(position)?;
        if path.is_empty() && destinations.iter().any(|(earlier, _)| earlier.number == stored.number) {
            return Err(multiple_assignments(stored));
        }
        target::need_write(binding, target, Privileges::INSERT, Some(position));
        destinations.push((stored, path));
    }
    let defaults = target.table().relation.columns.iter().map(|column| default_of(binding, target, column));
    Ok(RowBuilder {
        destinations,
        defaults: defaults.collect::<Result<_>>()?,
        overriding: written.overriding,
    })
}

pub(super) fn build_row(
    binding: &mut Binding,
    builder: &RowBuilder,
    values: Vec<Given>,
) -> Result<Vec<Expr>> {
    let mut row: Vec<Given> = vec![None; builder.defaults.len()];
    for (&(column, path), value) in builder.destinations.iter().zip(values) {
        let Some(value) = value else {
            check_whole_default(path)?;
            continue;
        };
        let slot = &mut row[column.position()];
        let old = slot.take().unwrap_or_else(|| Expr::null(column.ty.base(binding.catalog())));
        let value = replace_part(binding, old, column.ty, path, value, &column.name)?;
        match (column.identity(), builder.overriding) {
            (Some(_), Some(Overriding::UserValue)) => {}
            (Some(_), Some(Overriding::SystemValue)) => *slot = Some(value),
            _ => {
                check_not_generated(column, || {
                    format!("cannot insert a non-DEFAULT value into column \"{}\"", column.name)
                })?;
                *slot = Some(value);
            }
        }
    }
    Ok(row
        .into_iter()
        .zip(&builder.defaults)
        .map(|(value, default)| value.unwrap_or_else(|| default.clone()))
        .collect())
}

/// The list after `SET`.
pub(super) fn bind_assignments<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    written: &[ast::Assignment],
) -> Result<Vec<Assignment>> {
    let mut pairs = Vec::with_capacity(written.len());
    for assignment in written {
        binding.in_clause(Clause::UPDATE, |binding| {
            match assignment {
                ast::Assignment::Single(column, value) => pairs.push((column, given_value(binding, value)?)),
                ast::Assignment::Multiple(columns, row) => {
                    let values = assigned_row(binding, row, columns.len()).map_err(at(row.position))?;
                    pairs.extend(columns.iter().zip(values));
                }
            }
            Ok(())
        })?;
    }
    target::need_write(binding, target, Privileges::UPDATE, None);
    let (mut assignments, mut wholly_set) = (Vec::<Assignment>::with_capacity(pairs.len()), Vec::new());
    for (written, value) in pairs {
        let position = target_position(target, written)?;
        let stored = target.stored_column(position)?;
        target::need_write(binding, target, Privileges::UPDATE, Some(position));
        let earlier = assignments.iter().position(|assignment| assignment.column == stored.position());
        if wholly_set.contains(&stored.number) || (earlier.is_some() && written.path.is_empty()) {
            return Err(multiple_assignments(stored));
        }
        wholly_set.extend(written.path.is_empty().then_some(stored.number));
        let old = match earlier {
            Some(index) => assignments.remove(index).value,
            None => Expr::column(target.named().id, position, stored.ty),
        };
        let value = match value {
            Some(value) => {
                let value =
                    replace_part(binding, old, stored.ty, &written.path, value, &written.column.name)?;
                if stored.identity().is_none() || !is_applying(binding.binder().context) {
                    check_not_generated(stored, || {
                        format!("column \"{}\" can only be updated to DEFAULT", stored.name)
                    })?;
                }
                value
            }
            // As in PostgreSQL, an update of a view does not look for a default beneath it.
            None => {
                check_whole_default(&written.path)?;
                let is_identity = matches!(stored.default, Some(ColumnDefault::Identity(_)));
                column_default(
                    binding,
                    if is_identity { stored } else { &target.named().relation.columns[position] },
                )?
            }
        };
        if stored.generated().is_none() {
            assignments.push(Assignment { column: stored.position(), value });
        }
    }
    Ok(assignments)
}

/// The values of `SET (a, b) = ...`.
fn assigned_row(binding: &mut Binding, written: &ast::Expr, width: usize) -> Result<Vec<Given>> {
    let values = match &written.kind {
        Syntax::Row(fields) => given_values(binding, fields)?,
        Syntax::Subquery(query) => assigned_subquery(binding, query)?,
        _ => bail!(
            FEATURE_NOT_SUPPORTED,
            "source for a multiple-column UPDATE item must be a sub-SELECT or ROW() expression"
        ),
    };
    if values.len() != width {
        bail!(SYNTAX_ERROR, "number of columns does not match number of values");
    }
    Ok(values)
}

/// Each column runs its own copy of the subquery, so all copies must agree.
fn assigned_subquery(binding: &mut Binding, written: &ast::Query) -> Result<Vec<Given>> {
    let query = subqueries::inner_query(binding, written)?;
    let names = query.columns.iter().map(|column| column.name.clone()).collect();
    let query = query::project(binding, query, |_, fields| {
        Ok(vec![Expr::new(ExprKind::Row(Box::new(Row { fields, names, whole: None })), Type::RECORD)])
    })?;
    let row = subqueries::scalar_subquery(binding, query)?;
    let volatile = binding.binder().volatility(&row) == Volatility::Volatile;
    let fields = containers::all_fields(binding, row)?;
    if volatile && fields.len() > 1 {
        return Err(Error::unsupported(
            "assigning several columns from a subquery that calls a volatile function",
        ));
    }
    Ok(fields.into_iter().map(|(_, field)| Some(field)).collect())
}

/// `old`, of type `ty`, with the part at `path` replaced.
fn replace_part(
    binding: &mut Binding,
    old: Expr,
    ty: Type,
    path: &[PathStep],
    value: Expr,
    name: &str,
) -> Result<Expr> {
    quorate_fiber::check_stack()?;
    let base = ty.base(binding.catalog());
    let replaced = match path.split_first() {
        None => return store(binding, value, ty, "column", name),
        Some((PathStep::Subscripts(subscripts), rest)) => {
            let (mut part, part_type) =
                containers::subscripted(binding, without_cast(old, base), subscripts)?;
            let mut old_part = Expr::null(part_type);
            if !rest.is_empty() {
                old_part = binding
                    .duplicate(&Expr::new(ExprKind::Subscripted(Box::new(part.clone())), part_type))?;
            }
            part.replacement = Some(replace_part(binding, old_part, part_type, rest, value, name)?);
            Expr::new(ExprKind::Subscripted(Box::new(part)), base)
        }
        Some((PathStep::Field(field), rest)) => {
            let (label, fault) = (
                ty.name(binding.catalog()),
                format!("cannot assign to field \"{field}\" of column \"{name}\""),
            );
            let Some(shape) = containers::type_shape(binding.catalog(), ty) else {
                bail!(DATATYPE_MISMATCH, "{fault} because its type {label} is not a composite type");
            };
            let Some(position) = shape.fields.iter().position(|known| known.name == field) else {
                bail!(UNDEFINED_COLUMN, "{fault} because there is no such column in data type {label}");
            };
            let (names, mut fields): (Vec<_>, Vec<_>) =
                containers::all_fields(binding, without_cast(old, base))?.into_iter().unzip();
            fields[position] = replace_part(
                binding,
                fields[position].take(),
                shape.fields[position].ty,
                rest,
                value,
                field,
            )?;
            Expr::new(ExprKind::Row(Box::new(Row { fields, names, whole: None })), base)
        }
    };
    coerce::implicit(binding, replaced, ty)
}

/// Undoes the cast to a domain of a value of its base type, so that only the final value is checked.
fn without_cast(expr: Expr, base: Type) -> Expr {
    match expr.kind {
        ExprKind::Cast { operand, .. } if operand.ty == base => *operand,
        _ => expr,
    }
}

fn multiple_assignments(column: &Column) -> Error {
    error!(SYNTAX_ERROR, "multiple assignments to same column \"{}\"", column.name)
}

fn check_whole_default(path: &[PathStep]) -> Result<()> {
    match path.first() {
        None => Ok(()),
        Some(PathStep::Subscripts(_)) => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot set an array element to DEFAULT")
        }
        Some(PathStep::Field(_)) => bail!(FEATURE_NOT_SUPPORTED, "cannot set a subfield to DEFAULT"),
    }
}

fn check_not_generated(column: &Column, message: impl FnOnce() -> String) -> Result<()> {
    let kind = match &column.default {
        Some(ColumnDefault::Generated(_)) => "a generated column",
        Some(ColumnDefault::Identity(identity)) if identity.always => {
            "an identity column defined as GENERATED ALWAYS"
        }
        _ => return Ok(()),
    };
    Err(error!(GENERATED_ALWAYS, "{}", message())
        .with_detail(format!("Column \"{}\" is {kind}.", column.name)))
}
