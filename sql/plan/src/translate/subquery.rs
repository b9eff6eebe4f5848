//! Subqueries in expressions. Those that `WHERE` merely requires or forbids to have a row become joins.

use std::sync::Arc;

use quorate_catalog::tree::{self, Body, Expr, ExprKind, Query, Select, Subquery, SubqueryKind};
use quorate_values::registry::Comparison;
use quorate_values::{Field, Result, RowType, Text, Type};

use super::cte::{is_pure, is_volatile_call};
use super::{MAX_JOINS, Rows};
use crate::compile::negate_if;
use crate::scalar::slots_of;
use crate::*;

/// A condition that is true exactly when one of `rows` passes `tests`.
struct Required {
    rows: PlanNode,
    tests: Vec<Scalar>,
    /// Whether PostgreSQL would make a join of it too, and so recheck a changed row against its earlier match only.
    is_simple: bool,
}

/// A comparison of outer values with the columns of a subquery's only row.
struct RowComparison {
    /// `None` for equality.
    ordering: Option<Comparison>,
    sides: HashKeys,
}

impl RowComparison {
    fn of(test: &Scalar, inner: &SlotSet) -> Option<RowComparison> {
        let mut sides = HashKeys::default();
        let (ordering, pairs) = match test {
            Scalar::Apply(Operation::And, pairs) => (None, pairs.clone()),
            Scalar::Apply(Operation::CompareRows(comparison), fields) => {
                let (left, right) = fields.split_at(fields.len() / 2);
                if slots_of(left).overlaps(inner) {
                    return None;
                }
                let pairs = left.iter().zip(right).map(|(a, b)| Scalar::equality(a.clone(), b.clone()));
                (Some(*comparison), pairs.collect())
            }
            _ => return None,
        };
        pairs
            .iter()
            .all(|pair| sides.take(pair, inner, |_| true))
            .then_some(RowComparison { ordering, sides })
    }
}

/// Whether the binder made the query of `(a, b) = (query)` or its like. A subquery that a user puts in `FROM` has a name.
fn is_row_comparison(query: &Query) -> bool {
    let Body::Select(select) = &query.body else { return false };
    matches!(&select.from[..], [tree::FromItem::Source(source)]
        if source.alias.is_none() && matches!(source.kind, tree::SourceKind::Subquery(_)))
}

impl Planner<'_> {
    /// Applies a `WHERE` clause.
    pub(crate) fn restrict(&mut self, mut node: PlanNode, filter: Option<&Expr>) -> Result<PlanNode> {
        let (mut conditions, mut joins) = (Vec::new(), 0);
        let mut pending = Vec::from_iter(filter);
        let mut locks_rows = false;
        node.walk(&mut |node| {
            locks_rows |= matches!(&node.step, Step::Scan(scan) if scan.system.key.is_some())
        });
        while let Some(expr) = pending.pop() {
            let (test, negated) = match &expr.kind {
                ExprKind::And(parts) => {
                    pending.extend(parts.iter().rev());
                    continue;
                }
                ExprKind::Not(test) => (&**test, true),
                _ => (expr, false),
            };
            match if joins < MAX_JOINS { self.required_rows(test, negated)? } else { None } {
                Some(Required { rows, tests, is_simple }) => {
                    let kind = if negated { JoinKind::Anti } else { JoinKind::Semi };
                    if slots_of(&tests).union(&rows.free()).overlaps(&node.filled()) {
                        // It is translated a second time, since the join relies on its slots staying as they are.
                        let subquery = (locks_rows && !is_simple).then(|| self.scalar(expr)).transpose()?;
                        node = attach(node, Join { subquery, ..Join::new(kind, tests) }, rows);
                        joins += 1;
                    } else {
                        let exists = self.subplan(SubplanKind::Exists, rows.filter(tests))?;
                        conditions.push(negate_if(negated, exists));
                    }
                }
                None => conditions.extend(self.scalar(expr)?.conjuncts()),
            }
            // What follows a constant false is not even folded.
            if conditions.last() == Some(&Scalar::boolean(false)) {
                break;
            }
        }
        Ok(node.filter(conditions))
    }

    fn required_rows(&mut self, test: &Expr, negated: bool) -> Result<Option<Required>> {
        let ExprKind::Subquery(subquery) = &test.kind else { return Ok(None) };
        if !is_pure(&subquery.query, self.catalog) && !matches!(subquery.kind, SubqueryKind::Any(_)) {
            return Ok(None);
        }
        let (node, mut tests, is_simple) = match &subquery.kind {
            SubqueryKind::Exists => {
                let (node, is_simple) = self.existing_rows(&subquery.query)?;
                (node, Vec::new(), is_simple)
            }
            // `NOT IN` is not an anti join: one null makes it null for every row.
            SubqueryKind::Any(test) if !negated && !test.any(|expr| is_volatile_call(expr, self.catalog)) => {
                let (node, _) = self.tested_rows(subquery)?;
                let is_simple = node.free().is_empty();
                (node, self.conditions(Some(test))?, is_simple)
            }
            _ => return Ok(None),
        };
        // Lifting out the conditions that correlate it leaves a subquery that need run only once.
        let rows = match node.step {
            Step::Filter(conditions) if !conditions.iter().any(Scalar::is_volatile) => {
                tests.extend(conditions);
                node.inputs.into_iter().next()
            }
            _ => Some(node),
        };
        Ok(rows.map(|rows| Required { is_simple: is_simple && rows.free().is_empty(), rows, tests }))
    }

    /// The rows of a query whose outputs do not matter, and whether it is a plain one that only its `WHERE` correlates.
    fn existing_rows(&mut self, query: &Query) -> Result<(PlanNode, bool)> {
        match plain_select(query).filter(|_| is_pure(query, self.catalog)) {
            Some(select) => self.nested(|planner| {
                let node = planner.joined_items(&select.from)?;
                let is_simple = !select.from.is_empty() && node.free().is_empty();
                Ok((planner.restrict(node, select.filter.as_ref())?, is_simple))
            }),
            None => Ok((self.query(query)?.node, false)),
        }
    }

    /// The rows of an `ANY` or `ALL`, with the slots that its condition reads them from.
    fn tested_rows(&mut self, subquery: &Subquery) -> Result<(PlanNode, Vec<Slot>)> {
        let rows = self.query(&subquery.query)?;
        let (node, columns) = self.in_slots(rows, &Text::default(), &subquery.query.columns);
        self.bind(subquery.id, columns.clone());
        Ok((node, columns))
    }

    pub fn subquery(&mut self, subquery: &Subquery) -> Result<Scalar> {
        let (test, all) = match &subquery.kind {
            SubqueryKind::Exists => {
                let (node, _) = self.existing_rows(&subquery.query)?;
                return self.subplan(SubplanKind::Exists, node);
            }
            SubqueryKind::Scalar | SubqueryKind::Array => {
                let Rows { node, mut outputs } = self.query(&subquery.query)?;
                let element = outputs.swap_remove(0);
                if matches!(subquery.kind, SubqueryKind::Scalar)
                    && is_row_comparison(&subquery.query)
                    && node.free().is_empty()
                    && let Some(comparison) = RowComparison::of(&element, &node.filled())
                {
                    return self.compare_with_row(comparison, node);
                }
                let stacks = subquery.query.columns[0].ty.element(self.catalog).is_some();
                let is_array = matches!(subquery.kind, SubqueryKind::Array);
                let kind = if is_array {
                    SubplanKind::Array { element, stacks }
                } else {
                    SubplanKind::Scalar(element)
                };
                return self.subplan(kind, node);
            }
            SubqueryKind::Any(test) => (test, false),
            SubqueryKind::All(test) => (test, true),
        };
        // `test` holds for all rows unless its negation holds for any.
        let (node, columns) = self.tested_rows(subquery)?;
        let test = negate_if(all, self.scalar(test)?);
        let inner = columns.iter().copied().collect();
        let mut keys = HashKeys::default();
        let equalities = test.clone().conjuncts();
        let is_hashable =
            !equalities.is_empty() && equalities.iter().all(|it| keys.take(it, &inner, |_| true));
        let hashed = (is_hashable && node.free().is_empty()).then_some(keys);
        Ok(negate_if(all, self.subplan(SubplanKind::Any { test, columns, hashed }, node)?))
    }

    /// Leaves the comparison outside the subquery, which then runs once and gives values that an index can look up.
    fn compare_with_row(&mut self, comparison: RowComparison, node: PlanNode) -> Result<Scalar> {
        let RowComparison { ordering, sides: HashKeys { outer, inner } } = comparison;
        let shape = RowType { fields: inner.iter().map(|_| Field::new("", Type::UNKNOWN)).collect() };
        let values = inner.iter().map(|it| as_collated(it).map_or(it, |(_, text)| text).clone()).collect();
        let row =
            self.subplan(SubplanKind::Scalar(Scalar::Apply(Operation::Row(Arc::new(shape)), values)), node)?;
        let fields = inner.iter().enumerate().map(|(position, value)| {
            let field = Scalar::unary(Operation::Field(position), row.clone());
            collated(field, as_collated(value).map(|(collation, _)| collation))
        });
        Ok(match ordering {
            Some(it) => Scalar::Apply(Operation::CompareRows(it), outer.into_iter().chain(fields).collect()),
            None => {
                let pairs = outer.into_iter().zip(fields);
                Scalar::Apply(
                    Operation::And,
                    pairs.map(|(value, field)| Scalar::equality(value, field)).collect(),
                )
            }
        })
    }

    fn subplan(&mut self, kind: SubplanKind, node: PlanNode) -> Result<Scalar> {
        let (needed, rows, output) = match &kind {
            SubplanKind::Exists => (SlotSet::default(), Some(1.0), None),
            SubplanKind::Scalar(output) | SubplanKind::Array { element: output, .. } => {
                (output.slots(), None, Some(output))
            }
            SubplanKind::Any { columns, .. } => (columns.iter().copied().collect(), None, None),
        };
        let free = node.free().union(&needed.difference(&node.filled())).to_vec();
        // As in PostgreSQL, an uncorrelated subquery runs once even if it is volatile.
        let volatile = !free.is_empty() && (node.is_volatile() || output.is_some_and(Scalar::is_volatile));
        let inputs = match &kind {
            _ if volatile => None,
            SubplanKind::Any { test, .. } if test.is_volatile() => None,
            SubplanKind::Any { test, .. } => {
                Some(free.iter().copied().chain(test.slots().difference(&needed).iter()).collect())
            }
            _ => Some(free.clone()),
        };
        let node = self.complete(node, needed, rows)?;
        self.subplans += 1;
        Ok(Scalar::Subquery(Arc::new(Subplan { id: self.subplans, kind, node, free, inputs, volatile })))
    }
}

/// The query's `SELECT`, if it has a row for each row that passes its `WHERE`.
fn plain_select(query: &Query) -> Option<&Select> {
    let Body::Select(select) = &query.body else { return None };
    let keeps_a_row = query
        .limit
        .as_ref()
        .is_none_or(|limit| limit.as_constant().is_some_and(|it| it.as_int().is_none_or(|count| count > 0)));
    let returns_set = |expr: &Expr| matches!(&expr.kind, ExprKind::Call(call) if call.returns_set);
    let is_plain = query.with.is_empty()
        && keeps_a_row
        && query.offset.is_none()
        && select.grouping.is_none()
        && !select
            .outputs
            .iter()
            .any(|output| tree::Node::Expr(output).any_expr(&mut |expr| returns_set(expr)));
    is_plain.then_some(select)
}

/// Joins `rows` to the smallest part of `node` that fills all the slots they are compared with.
fn attach(mut node: PlanNode, join: Join, rows: PlanNode) -> PlanNode {
    let compared = slots_of(&join.conditions).union(&rows.free()).intersection(&node.filled());
    let candidates = match &node.step {
        Step::Join(join) if join.kind == JoinKind::Inner => 2,
        Step::Join(join) if join.kind != JoinKind::Full => 1,
        _ => 0,
    };
    match node.inputs.iter().take(candidates).position(|input| compared.is_within(&input.filled())) {
        Some(position) => {
            let input = node.inputs.remove(position);
            node.inputs.insert(position, attach(input, join, rows));
            node
        }
        None => PlanNode::new(Step::Join(Box::new(join)), vec![node, rows]),
    }
}
