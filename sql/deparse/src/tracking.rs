//! `SEARCH` and `CYCLE`, recovered from the columns that the binder has spelled them out as.
//!
//! The binder wraps each side of the union in a `SELECT` that appends those columns. No one else does so
//! with a subquery that has no alias.

use quorate_catalog::tree::{
    Body, Cte, Expr, ExprKind, FromItem, Query, SetOperation, SourceKind, Statement,
};
use quorate_values::{Result, Type, Value};

use super::query::Heading;
use super::{Deparser, dangling};

/// A recursive query that has either clause.
pub(super) struct Tracked<'a> {
    cte: &'a Cte,
    body: &'a Query,
    union: &'a SetOperation,
    /// The queries that were written, and what is appended to the rows of each.
    sides: [(&'a Query, &'a [Expr]); 2],
}

impl<'a> Tracked<'a> {
    pub fn of(cte: &'a Cte) -> Option<Self> {
        let Statement::Query(body) = &cte.body else { return None };
        let Body::SetOperation(union) = &body.body else { return None };
        Some(Self { cte, body, union, sides: [unwrapped(&union.left)?, unwrapped(&union.right)?] })
    }

    /// How many columns come before those that the clauses add.
    pub fn width(&self) -> usize {
        self.sides[0].0.columns.len()
    }

    /// The values that the first rows have for the sequence, and for the cycle's mark and path.
    fn initial_values(&self) -> (Option<&'a Expr>, Option<&'a [Expr; 2]>) {
        let added = self.sides[0].1;
        (added.first().filter(|_| added.len() != 2), added.last_chunk())
    }

    fn written_body(&self) -> Query {
        let mut union = self.union.clone();
        for (side, (written, _)) in [&mut union.left, &mut union.right].into_iter().zip(self.sides) {
            *side = Query { with: std::mem::take(&mut side.with), ..written.clone() };
        }
        union.right.columns.truncate(self.width());
        if let (Body::Select(term), Some(_)) = (&mut union.right.body, self.initial_values().1) {
            // The last condition stops at a cycle.
            term.filter = match term.filter.take().map(|filter| filter.kind) {
                Some(ExprKind::And(conditions)) => conditions.into_iter().next(),
                _ => None,
            };
        }
        let body = Body::SetOperation(Box::new(union));
        Query { with: self.body.with.clone(), ..Query::new(body, self.body.columns.clone()) }
    }
}

fn unwrapped(side: &Query) -> Option<(&Query, &[Expr])> {
    let Body::Select(select) = &side.body else { return None };
    let [FromItem::Source(source)] = &select.from[..] else { return None };
    let SourceKind::Subquery(written) = &source.kind else { return None };
    let is_copy = |output: &&Expr| output.as_column().is_some();
    let added = &select.outputs[select.outputs.iter().take_while(is_copy).count()..];
    let tracks = added.last().is_some_and(|last| last.ty == Type::RECORD || last.ty == Type::RECORD_ARRAY);
    (source.alias.is_none() && tracks && select.outputs.len() == side.columns.len())
        .then_some((written, added))
}

impl<'a> Deparser<'a> {
    pub(super) fn tracked_body(&mut self, tracked: &Tracked<'a>) -> Result<()> {
        let body = tracked.written_body();
        let mut inner = Deparser { out: String::new(), ..self.clone() };
        inner.query(&body, Heading::OWN)?;
        self.push(&inner.out);
        Ok(())
    }

    pub(super) fn tracking_clauses(&mut self, tracked: &Tracked<'a>) -> Result<()> {
        let (columns, (sequence, cycle)) = (&tracked.cte.columns, tracked.initial_values());
        if let Some(sequence) = sequence {
            self.push(if sequence.ty == Type::RECORD { " SEARCH BREADTH" } else { " SEARCH DEPTH" });
            self.push(" FIRST BY ");
            self.tracked_columns(tracked.cte, sequence, &columns[tracked.width()].name)?;
        }
        let (Some([not_found, path]), [.., mark_column, path_column]) = (cycle, &columns[..]) else {
            return Ok(());
        };
        self.push(" CYCLE ");
        self.tracked_columns(tracked.cte, path, &mark_column.name)?;
        let [.., Expr { kind: ExprKind::Case(mark), .. }, _] = tracked.sides[1].1 else {
            return Err(dangling("cycle mark"));
        };
        let found = &mark.arms[0].1;
        if (found, not_found) != (&Expr::boolean(true), &Expr::boolean(false)) {
            self.push(" TO ");
            self.mark(found)?;
            self.push(" DEFAULT ");
            self.mark(not_found)?;
        }
        self.push(" USING ");
        self.identifier(&path_column.name);
        Ok(())
    }

    /// Prints `a, b SET target`, for the columns that `value` is made of.
    fn tracked_columns(&mut self, cte: &Cte, value: &Expr, target: &str) -> Result<()> {
        let mut positions = Vec::new();
        value.any(|part| {
            positions.extend(part.as_column().map(|column| column.position));
            false
        });
        self.separated(", ", positions, |this, position| {
            this.identifier(&cte.columns[position].name);
            Ok(())
        })?;
        self.push(" SET ");
        self.identifier(target);
        Ok(())
    }

    /// The grammar takes only a literal here, so a type goes in front.
    fn mark(&mut self, mark: &'a Expr) -> Result<()> {
        let value = match &mark.kind {
            ExprKind::Cast { operand, explicit: false } => return self.mark(operand),
            ExprKind::Cast { operand, .. } => operand.as_constant().filter(|value| value.as_str().is_some()),
            _ => mark.as_constant(),
        };
        let Some(value) = value else { return self.enclosed(true, |this| this.expr(mark)) };
        let start = self.out.len();
        if self.literal(value, mark.ty)? && mark.ty != Type::TEXT && *value != Value::Null {
            self.out.insert_str(start, &(self.type_text(mark.ty) + " "));
        }
        Ok(())
    }
}
