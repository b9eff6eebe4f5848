//! Queries as a whole: `VALUES`, set operations, and the `ORDER BY` and `LIMIT` that follow them.

use quorate_catalog::tree::{
    Body, Distinct, Expr, ExprKind, FromItem, OutputColumn, Query, Select, SetOperation, SetOperator,
    SourceKind,
};
use quorate_syntax::ast;
use quorate_values::{Result, Type, bail, error};

use super::binding::Binding;
use super::clause::Clause;
use super::containers::MAX_COLUMNS;
use super::visibility::ScopeItem;
use super::{bail_at, coerce, cte, expr, from, locking, select, windows};

/// What becomes of a result column that is an untyped literal.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Untyped {
    BecomesText,
    /// The caller gives it a type, from the other side of a `UNION` or the column it is inserted in.
    Stays,
}

pub(super) fn bind_query(binding: &mut Binding, query: &ast::Query) -> Result<Query> {
    query_with(binding, query, Untyped::BecomesText)
}

pub(super) fn query_with(binding: &mut Binding, written: &ast::Query, untyped: Untyped) -> Result<Query> {
    binding.in_new_level(|binding| {
        let with = cte::bind_with(binding, written.with.as_ref())?;
        let mut query = match &written.body {
            ast::Body::Select(select) => select::bind_select(binding, select, &written.order_by, untyped)?,
            ast::Body::Values(rows) => bind_values(binding, rows)?,
            ast::Body::SetOperation { operator, all, left, right } => {
                set_operation(binding, *operator, *all, left, right)?
            }
        };
        finish_query(binding, &mut query, written)?;
        query.with = with;
        Ok(query)
    })
}

pub(super) fn finish_query(binding: &mut Binding, query: &mut Query, written: &ast::Query) -> Result<()> {
    if !written.order_by.is_empty() && !matches!(written.body, ast::Body::Select(_)) {
        order_result(binding, query, &written.order_by)?;
    }
    query.offset = bind_count(binding, Clause::OFFSET, written.offset.as_ref())?;
    query.limit = bind_count(binding, Clause::LIMIT, written.limit.as_ref())?;
    query.with_ties = written.with_ties;
    if written.with_ties
        && query.limit.as_ref().and_then(Expr::as_constant).is_some_and(|limit| limit.is_null())
    {
        bail!(
            INVALID_ROW_COUNT_IN_LIMIT_CLAUSE,
            "row count cannot be null in FETCH FIRST ... WITH TIES clause"
        );
    }
    if !written.locks.is_empty() && matches!(written.body, ast::Body::Values(_)) {
        bail!(FEATURE_NOT_SUPPORTED, "FOR UPDATE cannot be applied to VALUES");
    }
    written.locks.iter().try_for_each(|clause| locking::lock_clause(binding, query, clause))
}

fn bind_count(binding: &mut Binding, clause: Clause, written: Option<&ast::Expr>) -> Result<Option<Expr>> {
    let Some(written) = written else { return Ok(None) };
    let count = binding.in_clause(clause, |binding| expr::bind_expr(binding, written))?;
    windows::forbid_variables(binding, clause.name, &count)?;
    coerce::argument_of(binding, clause.name, count, Type::INT8).map(Some)
}

fn bind_values(binding: &mut Binding, written: &[Vec<ast::Expr>]) -> Result<Query> {
    let mut rows: Vec<Vec<Expr>> = Vec::with_capacity(written.len());
    for row in written {
        let cells = binding.in_clause(Clause::VALUES, |binding| expr::expanded_exprs(binding, row))?;
        if rows.first().is_some_and(|first| first.len() != cells.len()) {
            bail_at!(row[0].position, SYNTAX_ERROR, "VALUES lists must all be the same length");
        }
        rows.push(cells);
    }
    let width = rows.first().map_or(0, Vec::len);
    if width > MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "VALUES lists can have at most {MAX_COLUMNS} entries");
    }
    let columns = (0..width).map(|position| {
        let ty = coerce::unify(binding, "VALUES", rows.iter_mut().map(|row| &mut row[position]))?;
        Ok(OutputColumn::new(format!("column{}", position + 1), ty))
    });
    let columns = columns.collect::<Result<_>>()?;
    Ok(Query::new(Body::Values(rows), columns))
}

fn set_operation(
    binding: &mut Binding,
    operator: SetOperator,
    all: bool,
    left: &ast::Query,
    right: &ast::Query,
) -> Result<Query> {
    let barriers = match (operator, all) {
        (SetOperator::Union, _) => return unions(binding, all, left, right),
        (SetOperator::Intersect, false) => [None, None],
        (SetOperator::Intersect, true) => [Some("INTERSECT"); 2],
        (SetOperator::Except, _) => [all.then_some("EXCEPT"), Some("EXCEPT")],
    };
    let left = binding.behind_barrier(barriers[0], |binding| set_operand(binding, left))?;
    let right = binding.behind_barrier(barriers[1], |binding| set_operand(binding, right))?;
    combine(binding, SetOperation { operator, all, left, right })
}

/// A chain of unions, which programs make long, and so is bound in a loop.
fn unions<'q>(
    binding: &mut Binding,
    all: bool,
    mut left: &'q ast::Query,
    right: &'q ast::Query,
) -> Result<Query> {
    let mut later = vec![(all, right)];
    while let Some(ast::Body::SetOperation { operator: SetOperator::Union, all, left: inner, right }) =
        left.bare_body()
    {
        later.push((*all, right));
        left = inner;
    }
    let first = set_operand(binding, left)?;
    later.into_iter().rev().try_fold(first, |left, (all, right)| {
        let right = set_operand(binding, right)?;
        combine(binding, SetOperation { operator: SetOperator::Union, all, left, right })
    })
}

pub(super) fn set_operand(binding: &mut Binding, written: &ast::Query) -> Result<Query> {
    if !written.locks.is_empty() {
        bail!(FEATURE_NOT_SUPPORTED, "FOR UPDATE is not allowed with UNION/INTERSECT/EXCEPT");
    }
    query_with(binding, written, Untyped::Stays)
}

/// Gives both sides of a set operation the same column types.
pub(super) fn combine(binding: &mut Binding, mut operation: SetOperation) -> Result<Query> {
    let construct = format!("{:?}", operation.operator).to_uppercase();
    let (left, right) = (&operation.left.columns, &operation.right.columns);
    if left.len() != right.len() {
        bail!(SYNTAX_ERROR, "each {construct} query must have the same number of columns");
    }
    let columns = left.iter().zip(right).map(|(left, right)| {
        let ty = coerce::require_common_type(binding.catalog(), &construct, [left.ty, right.ty].into_iter())?;
        if operation.operator != SetOperator::Union || !operation.all {
            coerce::require_order(binding.catalog(), ty, false)?;
        }
        Ok(OutputColumn::new(left.name.clone(), ty))
    });
    let columns = columns.collect::<Result<Vec<_>>>()?;
    conform(binding, &mut operation.left, &columns)?;
    conform(binding, &mut operation.right, &columns)?;
    Ok(Query::new(Body::SetOperation(Box::new(operation)), columns))
}

/// Casts a query's first columns to the types of `wanted`.
pub(super) fn conform(binding: &mut Binding, query: &mut Query, wanted: &[OutputColumn]) -> Result<()> {
    // A cast could change which rows are distinct or come first, and then has to follow those steps.
    let unsorted = query.order_by.is_empty();
    for (position, (column, wanted)) in query.columns.iter_mut().zip(wanted).enumerate() {
        if let Body::Select(select) = &mut query.body
            && (column.ty == Type::UNKNOWN || (unsorted && select.distinct == Distinct::No))
        {
            let output = &mut select.outputs[position];
            *output = coerce::implicit(binding, output.take(), wanted.ty)?;
            column.ty = wanted.ty;
        } else if column.ty.is(wanted.ty) {
            column.ty = wanted.ty;
        }
    }
    if query.columns.iter().zip(wanted).any(|(column, wanted)| column.ty != wanted.ty) {
        *query = project(binding, take_query(query), |binding, mut columns| {
            for (column, wanted) in columns.iter_mut().zip(wanted) {
                *column = coerce::implicit(binding, column.take(), wanted.ty)?;
            }
            Ok(columns)
        })?;
    }
    Ok(())
}

/// Wraps a query in a `SELECT` whose outputs are computed from its columns, and are named as they are.
pub(super) fn project<'a>(
    binding: &mut Binding<'a>,
    mut query: Query,
    outputs: impl FnOnce(&mut Binding<'a>, Vec<Expr>) -> Result<Vec<Expr>>,
) -> Result<Query> {
    // Writes in `WITH` must stay at the top.
    let with = std::mem::take(&mut query.with);
    let inner = query.columns.clone();
    let source =
        from::new_from_source(binding, binding.depth() + 1, SourceKind::Subquery(query), inner.clone())?;
    let columns =
        inner.iter().enumerate().map(|(position, column)| Expr::column(source.id, position, column.ty));
    let outputs = outputs(binding, columns.collect())?;
    let names = inner.iter().map(|column| column.name.as_str()).chain(std::iter::repeat("?column?"));
    let columns = names.zip(&outputs).map(|(name, output)| OutputColumn::new(name, output.ty)).collect();
    let select = Select { from: vec![FromItem::Source(source)], outputs, ..Select::default() };
    Ok(Query { with, ..Query::new(Body::Select(Box::new(select)), columns) })
}

/// `ORDER BY` after a set operation, which may only name result columns, or after `VALUES`.
fn order_result(binding: &mut Binding, query: &mut Query, written: &[ast::OrderBy]) -> Result<()> {
    let id = binding.new_source(binding.depth())?;
    let mut item = ScopeItem::of_source(id, "*VALUES*", &query.columns);
    let is_values = matches!(query.body, Body::Values(_));
    item.name.take_if(|_| !is_values);
    let mut outputs: Vec<_> = item.columns.iter().map(|column| column.expr.clone()).collect();
    binding.level().items.push(item);
    let order_by = select::bind_order_by(binding, written, &mut outputs, &mut query.columns)?;
    if outputs.len() > query.columns.len() {
        if !is_values || binding.level().aggregates_id.is_some() || !binding.level().windows.is_empty() {
            return Err(error!(FEATURE_NOT_SUPPORTED, "invalid UNION/INTERSECT/EXCEPT ORDER BY clause")
                .with_detail("Only result column names can be used, not expressions or functions."));
        }
        let width = query.columns.len();
        *query = project(binding, take_query(query), |_, columns| {
            for output in &mut outputs {
                output.rewrite(|part| match part.kind {
                    ExprKind::Column(column) if column.source == id => {
                        *part = columns[column.position].clone()
                    }
                    _ => {}
                });
            }
            Ok(outputs)
        })?;
        query.columns.truncate(width);
    }
    query.order_by = order_by;
    Ok(())
}

/// Moves a query out, leaving an empty one.
pub(super) fn take_query(query: &mut Query) -> Query {
    std::mem::replace(query, Query::new(Body::Values(vec![]), vec![]))
}
