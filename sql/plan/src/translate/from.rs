//! `FROM` lists: joins, subqueries and functions.

use quorate_catalog::tree::{self, Body, Distinct, ExprKind, FromItem, FunctionSource, Query, SourceKind};
use quorate_fiber as fiber;
use quorate_values::{Result, Text, bail};

use super::{MAX_JOINS, Rows};
use crate::*;

impl Planner<'_> {
    /// The cross join of the items.
    pub(crate) fn joined_items(&mut self, items: &[FromItem]) -> Result<PlanNode> {
        if items.len() > MAX_JOINS {
            bail!(STATEMENT_TOO_COMPLEX, "a FROM list may have at most {MAX_JOINS} items");
        }
        let Some((first, others)) = items.split_first() else { return Ok(PlanNode::unit()) };
        let first = self.item(first, false)?;
        others
            .iter()
            .try_fold(first, |node, item| Ok(node.join(JoinKind::Inner, self.item(item, false)?, Vec::new())))
    }

    /// `nullable` tells whether an outer join may find no row of the item.
    pub fn item(&mut self, item: &FromItem, nullable: bool) -> Result<PlanNode> {
        fiber::check_stack()?;
        let join = match item {
            FromItem::Source(source) => return self.source(source, nullable),
            FromItem::Join(join) => join,
        };
        let left = self.item(
            &join.left,
            nullable || matches!(join.kind, tree::JoinKind::Right | tree::JoinKind::Full),
        )?;
        let right = self.item(
            &join.right,
            nullable || matches!(join.kind, tree::JoinKind::Left | tree::JoinKind::Full),
        )?;
        let conditions = self.conditions(join.condition.as_ref())?;
        Ok(match join.kind {
            tree::JoinKind::Inner => left.join(JoinKind::Inner, right, conditions),
            tree::JoinKind::Left => left.join(JoinKind::Left, right, conditions),
            tree::JoinKind::Right => right.join(JoinKind::Left, left, conditions),
            tree::JoinKind::Full => left.join(JoinKind::Full, right, conditions),
        })
    }

    fn source(&mut self, source: &tree::Source, nullable: bool) -> Result<PlanNode> {
        let alias = source.alias.as_ref().map(Text::new).unwrap_or_default();
        let node = match &source.kind {
            SourceKind::Relation { id, only, lock } => self.relation_source(source, *id, *only, *lock)?,
            SourceKind::Subquery(query) => self.subquery_source(source, query, nullable)?,
            SourceKind::Cte(id) => self.cte_source(source, *id, nullable)?,
            SourceKind::Functions { calls, ordinality: false }
                if let [call] = &calls[..]
                    && let Some(node) = self.inline_source(source, call, nullable)? =>
            {
                node
            }
            SourceKind::Functions { calls, ordinality } => {
                let slots = self.column_slots(&alias, &source.columns);
                self.bind(source.id, slots.clone());
                self.functions(calls, slots, *ordinality)?
            }
        };
        let is_locked = matches!(source.kind, SourceKind::Relation { lock: Some(_), .. });
        let node = self.behind_barriers(node, &source.barriers, is_locked)?;
        if !nullable || !self.survey.whole_rows.contains(&source.id) {
            return Ok(node);
        }
        let present = self.new_column(&alias, "*");
        self.sources.entry(source.id).or_default().present = Some(present);
        Ok(node.project(vec![(present, Scalar::boolean(true))]))
    }

    /// A column that the subquery merely passes on keeps its slot, so a plain view leaves no step behind.
    /// As in PostgreSQL, its other columns are computed where they are used, so not for the rows that a join or
    /// a `CASE` leaves out.
    pub(super) fn subquery_source(
        &mut self,
        source: &tree::Source,
        query: &Query,
        nullable: bool,
    ) -> Result<PlanNode> {
        let rows = self.query_level(query, true)?;
        let errors: Vec<_> = rows.outputs.iter().map(|output| self.deferred_error(output)).collect();
        let alias = source.alias.as_ref().map(Text::new).unwrap_or_default();
        let merges = is_mergeable(query) && !rows.outputs.iter().any(Scalar::is_volatile);
        let filled = rows.node.filled();
        let (mut node, slots) = self.in_slots(rows, &alias, &source.columns);
        if let Step::Project(columns) = &mut node.step
            && merges
        {
            let can_wait = |(slot, value): &mut (Slot, Scalar)| {
                !filled.contains(*slot) && value.is_small() && (!nullable || value.follows_nulls(&filled))
            };
            self.inlined.extend(columns.extract_if(.., can_wait));
            if columns.is_empty() {
                node = node.inputs.remove(0);
            }
        }
        self.failed.extend(slots.iter().zip(errors).filter_map(|(&slot, error)| Some((slot, error?))));
        self.bind(source.id, slots);
        Ok(node)
    }

    /// Puts each output in a slot that the tree itself fills, and so that an outer join can set to null.
    pub(super) fn in_slots(
        &mut self,
        rows: Rows,
        alias: &Text,
        columns: &[tree::OutputColumn],
    ) -> (PlanNode, Vec<Slot>) {
        let filled = rows.node.filled();
        let mut computed = Vec::new();
        let place = |(output, column): (Scalar, &tree::OutputColumn)| match output {
            Scalar::Slot(slot) if filled.contains(slot) => slot,
            _ => {
                let slot = self.new_column(alias, column.name.clone());
                computed.push((slot, output));
                slot
            }
        };
        let slots = rows.outputs.into_iter().zip(columns).map(place).collect();
        (rows.node.project(computed), slots)
    }

    fn functions(
        &mut self,
        sources: &[FunctionSource],
        slots: Vec<Slot>,
        ordinality: bool,
    ) -> Result<PlanNode> {
        let mut slots = slots.into_iter();
        let mut calls = Vec::new();
        for FunctionSource { call: expr, fields } in sources {
            let mut call = match &expr.kind {
                ExprKind::Call(call) if call.returns_set => self.set_call(call, expr.ty)?,
                _ => {
                    let arguments = vec![self.scalar(expr)?];
                    SetCall { callee: SetCallee::Single, arguments, slots: Vec::new(), fields: None }
                }
            };
            call.slots = slots.by_ref().take(fields.as_ref().map_or(1, Vec::len)).collect();
            call.fields = fields.clone();
            calls.push(call);
        }
        Ok(PlanNode::unit()
            .under(Step::Expand(Expand { calls, ordinality: slots.next().filter(|_| ordinality) })))
    }
}

/// Whether the query only filters and joins. Any other clause, even `OFFSET 0`, has it compute its own columns.
fn is_mergeable(query: &Query) -> bool {
    let Body::Select(select) = &query.body else { return false };
    select.grouping.is_none()
        && select.windows.is_empty()
        && select.distinct == Distinct::No
        && query.with.is_empty()
        && query.order_by.is_empty()
        && query.limit.is_none()
        && query.offset.is_none()
}
