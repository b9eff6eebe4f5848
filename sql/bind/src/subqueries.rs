//! Subqueries in expressions.

use quorate_catalog::tree::{Expr, ExprKind, Query, SourceId, Subquery, SubqueryKind};
use quorate_syntax::ast;
use quorate_values::{Result, Type, bail};

use super::binding::Binding;
use super::operators::Symbol;
use super::{comparisons, expr, query};

pub(super) fn inner_query(binding: &mut Binding, query: &ast::Query) -> Result<Query> {
    binding.level().clause.allow_subquery()?;
    binding.behind_barrier(Some("a subquery"), |binding| query::bind_query(binding, query))
}

/// Builds a subquery whose kind may refer to its rows.
fn bind_subquery<'a>(
    binding: &mut Binding<'a>,
    query: Query,
    ty: Type,
    kind: impl FnOnce(&mut Binding<'a>, SourceId, &Query) -> Result<SubqueryKind>,
) -> Result<Expr> {
    let id = binding.new_source(binding.depth() + 1)?;
    let kind = kind(binding, id, &query)?;
    Ok(Expr::new(ExprKind::Subquery(Box::new(Subquery { id, kind, query })), ty))
}

pub(super) fn scalar_subquery(binding: &mut Binding, query: Query) -> Result<Expr> {
    let ty = only_column(&query)?;
    bind_subquery(binding, query, ty, |_, _, _| Ok(SubqueryKind::Scalar))
}

pub(super) fn exists(binding: &mut Binding, query: &ast::Query) -> Result<Expr> {
    let query = inner_query(binding, query)?;
    bind_subquery(binding, query, Type::BOOL, |_, _, _| Ok(SubqueryKind::Exists))
}

pub(super) fn array_subquery(binding: &mut Binding, query: &ast::Query) -> Result<Expr> {
    let query = inner_query(binding, query)?;
    let column = only_column(&query)?;
    let stacked = column.array(binding.catalog()).is_none() && column.element(binding.catalog()).is_some();
    let ty = if stacked { column } else { binding.binder().array_of(column)? };
    bind_subquery(binding, query, ty, |_, _, _| Ok(SubqueryKind::Array))
}

/// `left symbol ANY (query)`, or `ALL`.
pub(super) fn quantified_query(
    binding: &mut Binding,
    symbol: Symbol,
    left: &ast::Expr,
    query: &ast::Query,
    all: bool,
) -> Result<Expr> {
    let (query, left) = (inner_query(binding, query)?, expr::bind_expr(binding, left)?);
    bind_subquery(binding, query, Type::BOOL, |binding, id, query| {
        let columns =
            query.columns.iter().enumerate().map(|(position, column)| Expr::column(id, position, column.ty));
        let test = compare_with_columns(binding, symbol, left, columns.collect())?;
        Ok(if all { SubqueryKind::All(test) } else { SubqueryKind::Any(test) })
    })
}

/// `(a, b) symbol (query)`, as a subquery that yields the comparison.
pub(super) fn row_with_subquery(
    binding: &mut Binding,
    symbol: Symbol,
    left: &ast::Expr,
    query: &ast::Query,
) -> Result<Expr> {
    let (query, left) = (inner_query(binding, query)?, expr::bind_expr(binding, left)?);
    let query = query::project(binding, query, |binding, columns| {
        Ok(vec![compare_with_columns(binding, symbol, left, columns)?])
    })?;
    scalar_subquery(binding, query)
}

fn compare_with_columns(
    binding: &mut Binding,
    symbol: Symbol,
    left: Expr,
    columns: Vec<Expr>,
) -> Result<Expr> {
    let left = comparisons::spread(left);
    if left.len() != columns.len() {
        bail!(
            SYNTAX_ERROR,
            "subquery has too {} columns",
            if left.len() < columns.len() { "many" } else { "few" }
        );
    }
    comparisons::compare_rows(binding, symbol, left, columns)
}

fn only_column(query: &Query) -> Result<Type> {
    match &query.columns[..] {
        [only] => Ok(only.ty),
        _ => bail!(SYNTAX_ERROR, "subquery must return only one column"),
    }
}
