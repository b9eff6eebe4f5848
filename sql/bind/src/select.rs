//! `SELECT`: its result columns, and the clauses that may refer to them.

use quorate_catalog::tree::{
    Body, ColumnRef, Distinct, Expr, ExprKind, FromItem, Node, OutputColumn, Query, Select, SortKey,
    SourceKind,
};
use quorate_syntax::ast;
use quorate_syntax::ast::{ExprKind as Syntax, Literal};
use quorate_values::{Oid, Result, bail};

use super::aggregates::sort_key;
use super::bail_at;
use super::clause::Clause;
use super::containers::MAX_COLUMNS;
use super::naming::column_name;
use super::query::Untyped;
use super::state::{Binding, Level};

/// The place of an item in a list, to which it is added if need be.
pub(super) fn position_or_push<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

impl Binding<'_> {
    pub fn select(
        &mut self,
        written: &ast::Select,
        order_by: &[ast::OrderBy],
        untyped: Untyped,
    ) -> Result<Query> {
        if let Some(into) = &written.into {
            bail_at!(into.name.position, SYNTAX_ERROR, "SELECT ... INTO is not allowed here");
        }
        let mut select = Box::new(Select { from: self.from(&written.from)?, ..Select::default() });
        self.define_windows(&written.windows)?;
        let mut columns;
        (select.outputs, columns) =
            self.in_clause(Clause::SELECT, |binding| binding.outputs(&written.items))?;
        select.filter = self.condition(Clause::WHERE, written.filter.as_ref())?;
        let having = self.condition(Clause::HAVING, written.having.as_ref())?;
        let order_by = self.order_by(order_by, &mut select.outputs, &mut columns)?;
        let groups = self.group_by(written, &mut select.outputs, &mut columns)?;
        if let Some(on) = &written.distinct {
            select.distinct = self.distinct(on, &order_by, &mut select.outputs, &mut columns)?;
        }
        if untyped == Untyped::BecomesText {
            self.type_outputs(&mut select.outputs, &mut columns)?;
        }
        for (column, output) in columns.iter_mut().zip(&select.outputs) {
            column.origin = origin(&select.from, output);
        }
        select.windows = std::mem::take(&mut self.level().windows);
        self.finish_grouping(&mut select, groups, having)?;
        Ok(Query { order_by, ..Query::new(Body::Select(select), columns) })
    }

    /// The list of `SELECT` or `RETURNING`.
    pub fn outputs(&mut self, items: &[ast::SelectItem]) -> Result<(Vec<Expr>, Vec<OutputColumn>)> {
        let mut named = Vec::with_capacity(items.len());
        for item in items {
            match self.expansion(&item.expr)? {
                Some(columns) => named.extend(columns),
                None => {
                    let output = self.expr(&item.expr)?;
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
    pub fn type_outputs(&mut self, outputs: &mut [Expr], columns: &mut [OutputColumn]) -> Result<()> {
        for (output, column) in outputs.iter_mut().zip(columns) {
            *output = self.known(output.take())?;
            column.ty = output.ty;
        }
        Ok(())
    }

    /// The result column that a key names by its name or number, if it is written that way.
    pub fn named_output(
        &mut self,
        clause: Clause,
        key: &ast::Expr,
        outputs: &[Expr],
        columns: &[OutputColumn],
    ) -> Result<Option<usize>> {
        let (construct, position) = (clause.name, key.position);
        match &key.kind {
            Syntax::Column(names) if let [name] = &names[..] => {
                // `GROUP BY` prefers a column of the input; the other clauses prefer one of the result.
                if clause == Clause::GROUP_BY && self.level().column(name)?.is_some() {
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
        &mut self,
        clause: Clause,
        key: &ast::Expr,
        outputs: &mut Vec<Expr>,
        columns: &mut [OutputColumn],
    ) -> Result<usize> {
        let index = match self.named_output(clause, key, outputs, columns)? {
            Some(index) => index,
            None => self.matching_output(clause, key, outputs)?,
        };
        if outputs.len() > MAX_COLUMNS {
            bail!(TOO_MANY_COLUMNS, "target lists can have at most {MAX_COLUMNS} entries");
        }
        self.make_key(index, clause == Clause::ORDER_BY, outputs, columns)?;
        Ok(index)
    }

    /// The output that is written like `key`, or else a new one. A key that matches adds no calls of its own,
    /// not even volatile ones.
    fn matching_output(&mut self, clause: Clause, key: &ast::Expr, outputs: &mut Vec<Expr>) -> Result<usize> {
        let aggregates = self.level().aggregates.len();
        let window_calls: Vec<_> = self.level().windows.iter().map(|window| window.calls.len()).collect();
        let key = self.in_clause(clause, |binding| binding.expr(key))?;
        let level = self.level();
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

    pub fn make_key(
        &mut self,
        index: usize,
        sorting: bool,
        outputs: &mut [Expr],
        columns: &mut [OutputColumn],
    ) -> Result<()> {
        outputs[index] = self.key(outputs[index].take(), sorting)?;
        if let Some(column) = columns.get_mut(index) {
            column.ty = outputs[index].ty;
        }
        Ok(())
    }

    pub fn order_by(
        &mut self,
        written: &[ast::OrderBy],
        outputs: &mut Vec<Expr>,
        columns: &mut [OutputColumn],
    ) -> Result<Vec<SortKey<usize>>> {
        let mut keys: Vec<SortKey<usize>> = Vec::with_capacity(written.len());
        for sort in written {
            let index = self.key_output(Clause::ORDER_BY, &sort.expr, outputs, columns)?;
            if keys.iter().all(|earlier| earlier.key != index) {
                keys.push(sort_key(index, sort));
            }
        }
        Ok(keys)
    }

    fn distinct(
        &mut self,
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
            (0..columns.len()).try_for_each(|index| self.make_key(index, false, outputs, columns))?;
            return Ok(Distinct::All);
        }
        let mut keys = Vec::with_capacity(on.len());
        for key in on {
            position_or_push(&mut keys, self.key_output(Clause::DISTINCT_ON, key, outputs, columns)?);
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
