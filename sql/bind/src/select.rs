//! `SELECT`: its result columns, and the clauses that may refer to them.

use quorate_catalog::tree::{
    Body, ColumnRef, Distinct, Expr, ExprKind, FromItem, Node, OutputColumn, Query, Select, SortKey,
    SourceKind,
};
use quorate_syntax::ast;
use quorate_syntax::ast::{ExprKind as Syntax, Literal};
use quorate_values::{Oid, Result, bail};

use super::aggregates::sort_key;
use super::binding::Binding;
use super::clause::Clause;
use super::containers::MAX_COLUMNS;
use super::naming::column_name;
use super::query::Untyped;
use super::scopes::Level;
use super::{bail_at, coerce, expr, from, grouping, windows};

/// The place of an item in a list, to which it is added if need be.
pub(super) fn position_or_push<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

pub(super) fn bind_select(
    binding: &mut Binding,
    written: &ast::Select,
    order_by: &[ast::OrderBy],
    untyped: Untyped,
) -> Result<Query> {
    if let Some(into) = &written.into {
        bail_at!(into.name.position, SYNTAX_ERROR, "SELECT ... INTO is not allowed here");
    }
    let mut select = Box::new(Select { from: from::bind_from(binding, &written.from)?, ..Select::default() });
    windows::define_windows(binding, &written.windows)?;
    let mut columns;
    (select.outputs, columns) =
        binding.in_clause(Clause::SELECT, |binding| bind_outputs(binding, &written.items))?;
    select.filter = expr::bind_condition(binding, Clause::WHERE, written.filter.as_ref())?;
    let having = expr::bind_condition(binding, Clause::HAVING, written.having.as_ref())?;
    let order_by = bind_order_by(binding, order_by, &mut select.outputs, &mut columns)?;
    let groups = grouping::group_by(binding, written, &mut select.outputs, &mut columns)?;
    if let Some(on) = &written.distinct {
        select.distinct = bind_distinct(binding, on, &order_by, &mut select.outputs, &mut columns)?;
    }
    if untyped == Untyped::BecomesText {
        type_outputs(binding, &mut select.outputs, &mut columns)?;
    }
    for (column, output) in columns.iter_mut().zip(&select.outputs) {
        column.origin = origin(&select.from, output);
    }
    select.windows = std::mem::take(&mut binding.level().windows);
    grouping::finish_grouping(binding, &mut select, groups, having)?;
    Ok(Query { order_by, ..Query::new(Body::Select(select), columns) })
}

/// The list of `SELECT` or `RETURNING`.
pub(super) fn bind_outputs(
    binding: &mut Binding,
    items: &[ast::SelectItem],
) -> Result<(Vec<Expr>, Vec<OutputColumn>)> {
    let mut named = Vec::with_capacity(items.len());
    for item in items {
        match expr::expand_star(binding, &item.expr)? {
            Some(columns) => named.extend(columns),
            None => {
                let output = expr::bind_expr(binding, &item.expr)?;
                named.push((
                    item.alias.as_ref().map_or_else(|| column_name(&item.expr, &output), Into::into),
                    output,
                ));
            }
        }
        if named.len() > MAX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "target lists can have at most {MAX_COLUMNS} entries");
        }
    }
    let columns = named.iter().map(|(name, output)| OutputColumn::new(name.clone(), output.ty)).collect();
    Ok((named.into_iter().map(|(_, output)| output).collect(), columns))
}

/// Makes untyped literals text.
pub(super) fn type_outputs(
    binding: &mut Binding,
    outputs: &mut [Expr],
    columns: &mut [OutputColumn],
) -> Result<()> {
    for (output, column) in outputs.iter_mut().zip(columns) {
        *output = coerce::known(binding, output.take())?;
        column.ty = output.ty;
    }
    Ok(())
}

/// The result column that a key names by its name or number, if it is written that way.
pub(super) fn named_output(
    binding: &mut Binding,
    clause: Clause,
    key: &ast::Expr,
    outputs: &[Expr],
    columns: &[OutputColumn],
) -> Result<Option<usize>> {
    let (construct, position) = (clause.name, key.position);
    match &key.kind {
        Syntax::Column(names) if let [name] = &names[..] => {
            // `GROUP BY` prefers a column of the input; the other clauses prefer one of the result.
            if clause == Clause::GROUP_BY && binding.level().column(name)?.is_some() {
                return Ok(None);
            }
            let mut matching = (0..columns.len()).filter(|&index| columns[index].name == name);
            let first = matching.next();
            if first.is_some_and(|first| matching.any(|other| outputs[other] != outputs[first])) {
                bail_at!(position, AMBIGUOUS_COLUMN, "{construct} \"{name}\" is ambiguous");
            }
            Ok(first)
        }
        Syntax::Literal(Literal::Number(digits)) if let Ok(number) = digits.parse::<i32>() => {
            if number < 1 || number as usize > columns.len() {
                bail_at!(
                    position,
                    INVALID_COLUMN_REFERENCE,
                    "{construct} position {number} is not in select list"
                );
            }
            Ok(Some(number as usize - 1))
        }
        Syntax::Literal(_) => bail_at!(position, SYNTAX_ERROR, "non-integer constant in {construct}"),
        _ => Ok(None),
    }
}

/// The output that a key of `ORDER BY` or `DISTINCT ON` stands for, which may be a new, hidden one.
fn key_output(
    binding: &mut Binding,
    clause: Clause,
    key: &ast::Expr,
    outputs: &mut Vec<Expr>,
    columns: &mut [OutputColumn],
) -> Result<usize> {
    let index = match named_output(binding, clause, key, outputs, columns)? {
        Some(index) => index,
        None => matching_output(binding, clause, key, outputs)?,
    };
    if outputs.len() > MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "target lists can have at most {MAX_COLUMNS} entries");
    }
    make_key(binding, index, clause == Clause::ORDER_BY, outputs, columns)?;
    Ok(index)
}

/// The output that is written like `key`, or else a new one. A key that matches adds no calls of its own,
/// not even volatile ones.
fn matching_output(
    binding: &mut Binding,
    clause: Clause,
    key: &ast::Expr,
    outputs: &mut Vec<Expr>,
) -> Result<usize> {
    let aggregates = binding.level().aggregates.len();
    let window_calls: Vec<_> = binding.level().windows.iter().map(|window| window.calls.len()).collect();
    let key = binding.in_clause(clause, |binding| expr::bind_expr(binding, key))?;
    let level = binding.level();
    let has_new_calls = level.aggregates.len() > aggregates
        || level.windows.iter().zip(&window_calls).any(|(window, &known)| window.calls.len() > known);
    if has_new_calls {
        let wanted = with_first_calls(level, &key);
        if let Some(index) = outputs.iter().position(|output| with_first_calls(level, output) == wanted) {
            level.aggregates.truncate(aggregates);
            level
                .windows
                .iter_mut()
                .zip(window_calls)
                .for_each(|(window, known)| window.calls.truncate(known));
            return Ok(index);
        }
    }
    Ok(position_or_push(outputs, key))
}

pub(super) fn make_key(
    binding: &mut Binding,
    index: usize,
    sorting: bool,
    outputs: &mut [Expr],
    columns: &mut [OutputColumn],
) -> Result<()> {
    outputs[index] = coerce::ordered_key(binding, outputs[index].take(), sorting)?;
    if let Some(column) = columns.get_mut(index) {
        column.ty = outputs[index].ty;
    }
    Ok(())
}

pub(super) fn bind_order_by(
    binding: &mut Binding,
    written: &[ast::OrderBy],
    outputs: &mut Vec<Expr>,
    columns: &mut [OutputColumn],
) -> Result<Vec<SortKey<usize>>> {
    let mut keys: Vec<SortKey<usize>> = Vec::with_capacity(written.len());
    for sort in written {
        let index = key_output(binding, Clause::ORDER_BY, &sort.expr, outputs, columns)?;
        if keys.iter().all(|earlier| earlier.key != index) {
            keys.push(sort_key(binding.binder(), index, outputs[index].ty, sort)?);
        }
    }
    Ok(keys)
}

fn bind_distinct(
    binding: &mut Binding,
    on: &[ast::Expr],
    order_by: &[SortKey<usize>],
    outputs: &mut Vec<Expr>,
    columns: &mut [OutputColumn],
) -> Result<Distinct> {
    if on.is_empty() {
        if let Some(hidden) = outputs.get(columns.len()) {
            bail_at!(
                hidden.position,
                INVALID_COLUMN_REFERENCE,
                "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
            );
        }
        (0..columns.len()).try_for_each(|index| make_key(binding, index, false, outputs, columns))?;
        return Ok(Distinct::All);
    }
    let mut keys = Vec::with_capacity(on.len());
    for key in on {
        position_or_push(&mut keys, key_output(binding, Clause::DISTINCT_ON, key, outputs, columns)?);
    }
    let leading = order_by.iter().take_while(|sort| keys.contains(&sort.key)).count();
    if leading < order_by.len() && leading < keys.len() {
        bail_at!(
            on[0].position,
            INVALID_COLUMN_REFERENCE,
            "SELECT DISTINCT ON expressions must match initial ORDER BY expressions"
        );
    }
    Ok(Distinct::On(keys))
}

/// A copy in which each aggregate and window call is the first of those that are written alike.
fn with_first_calls(level: &Level, expr: &Expr) -> Expr {
    fn first<T: PartialEq>(calls: &[T], position: usize) -> usize {
        calls.iter().position(|call| *call == calls[position]).unwrap_or(position)
    }
    let mut copy = expr.clone();
    copy.rewrite(|part| {
        let ExprKind::Column(ColumnRef { source, position }) = &mut part.kind else { return };
        if level.aggregates_id == Some(*source) {
            *position = first(&level.aggregates, *position);
        } else if let Some(window) = level.windows.iter().find(|window| window.id == *source) {
            *position = first(&window.calls, *position);
        }
    });
    copy
}

/// The table column that an output is a plain copy of.
fn origin(from: &[FromItem], output: &Expr) -> Option<(Oid, usize)> {
    let (column, mut found) = (output.as_column()?, None);
    Node::items(from, &mut |node| match node {
        Node::Source(source) if source.id == column.source => {
            found = match source.kind {
                SourceKind::Relation { id, .. } => Some((id, column.position)),
                _ => source.columns[column.position].origin,
            }
        }
        _ => {}
    });
    found
}
