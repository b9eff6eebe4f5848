//! Translates bound queries into trees of steps, in the order in which SQL defines their meaning.

mod cte;
mod from;
mod grouping;
mod inline;
mod subquery;
mod table;

use quorate_catalog::tree::{self, Body, Distinct, Expr, Query, RowLock, Select, SetOperation, SetOperator};
use quorate_fiber as fiber;
use quorate_values::collation::Collation;
use quorate_values::encoding::key::Order;
use quorate_values::{Result, Text, Type, Value, bail};

pub(super) use self::cte::{NamedQuery, Survey};
pub(super) use self::inline::{InlinedCall, only_query};
use super::scalar::{Operation, slots_of};
use super::*;

/// Inlining can make a plan exponentially larger than its statement.
const MAX_SLOTS: usize = 200_000;
/// The most items in one `FROM` list, and the most subqueries of one `WHERE` that become joins.
const MAX_JOINS: usize = 256;

/// A tree, and the expressions that give the columns of each of its rows.
pub(super) struct Rows {
    pub node: PlanNode,
    pub outputs: Vec<Scalar>,
}

/// What is gathered while one level of a query is translated.
#[derive(Default)]
pub(super) struct Scope {
    /// The set-returning calls met in the outputs, each after those in its arguments. `None` elsewhere.
    set_calls: Option<Vec<SetCall>>,
    locked: Vec<(TargetRows, RowLock)>,
    /// Whether the query is in a `FROM` list, and so may have columns that nothing uses.
    is_source: bool,
    /// Set while such columns are compiled: a constant that fails is then left as it is.
    pub defers_errors: bool,
}

fn order_of<Key>(key: &tree::SortKey<Key>) -> Order {
    Order { descending: key.descending, nulls_first: key.nulls_first }
}

impl Planner<'_> {
    /// Translates another level of the query.
    fn nested<T>(&mut self, translate: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        fiber::check_stack()?;
        self.context.map_or(Ok(()), |cx| cx.check_interrupts())?;
        if self.slot_count() > MAX_SLOTS {
            bail!(
                STATEMENT_TOO_COMPLEX,
                "the statement has more than {MAX_SLOTS} columns once its views and WITH queries are expanded"
            );
        }
        let enclosing = std::mem::take(&mut self.scope);
        let translated = translate(self);
        self.scope = enclosing;
        translated
    }

    pub(super) fn query(&mut self, query: &Query) -> Result<Rows> {
        self.query_level(query, false)
    }

    fn query_level(&mut self, query: &Query, is_source: bool) -> Result<Rows> {
        self.nested(|planner| {
            planner.scope.is_source = is_source;
            planner.under_with(&query.with, |planner| {
                let rows = match &query.body {
                    Body::Select(select) => return planner.select(query, select),
                    Body::Values(rows) => planner.values(query, rows)?,
                    Body::SetOperation(operation) => planner.set_operation(query, operation)?,
                };
                planner.arrange(query, rows, &Distinct::No, None, Vec::new())
            })
        })
    }

    fn select(&mut self, query: &Query, select: &Select) -> Result<Rows> {
        let node = self.joined_items(&select.from)?;
        let mut node = self.restrict(node, select.filter.as_ref())?;
        let locked = std::mem::take(&mut self.scope.locked);
        let lock = (!locked.is_empty()).then(|| Lock::new(locked, &node));
        if let Some(grouping) = &select.grouping {
            node = self.grouping(node, grouping)?;
        }
        // A window whose keys begin another's can use that one's sort, if it comes later.
        let mut windows: Vec<_> = select.windows.iter().collect();
        windows.sort_by_key(|window| std::cmp::Reverse(window.partition_by.len() + window.order_by.len()));
        for window in windows {
            node = self.window(node, window)?;
        }
        self.scope.defers_errors = self.scope.is_source;
        let (outputs, mut calls) = self.gathering_set_calls(|planner| planner.scalars(&select.outputs))?;
        self.scope.defers_errors = false;
        if !expands_after_sort(query, &select.distinct, &outputs, &calls) {
            node = expand(node, std::mem::take(&mut calls));
        }
        self.arrange(query, Rows { node, outputs }, &select.distinct, lock, calls)
    }

    fn gathering_set_calls<T>(
        &mut self,
        compile: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Vec<SetCall>)> {
        self.scope.set_calls = Some(Vec::new());
        let compiled = compile(self)?;
        Ok((compiled, self.scope.set_calls.take().unwrap_or_default()))
    }

    /// Arranges for a set-returning call to fill a slot, which the expression around it reads instead.
    pub(super) fn hoist(&mut self, mut call: SetCall) -> Result<Slot> {
        let slot = self.new_slot(call.callee.name());
        let Some(calls) = &mut self.scope.set_calls else {
            bail!(FEATURE_NOT_SUPPORTED, "set-valued function called in context that cannot accept a set");
        };
        call.slots.push(slot);
        calls.push(call);
        Ok(slot)
    }

    fn values(&mut self, query: &Query, rows: &[Vec<Expr>]) -> Result<Rows> {
        if let [only] = rows {
            let (outputs, calls) = self.gathering_set_calls(|planner| planner.scalars(only))?;
            return Ok(Rows { node: expand(PlanNode::unit(), calls), outputs });
        }
        let rows = rows.iter().map(|row| self.scalars(row)).collect::<Result<_>>()?;
        let slots = self.column_slots(&Text::default(), &query.columns);
        Ok(Rows { outputs: read(&slots), node: PlanNode::new(Step::Values { slots, rows }, Vec::new()) })
    }

    fn column_slots(&mut self, source: &Text, columns: &[tree::OutputColumn]) -> Vec<Slot> {
        columns.iter().map(|column| self.new_column(source, column.name.clone())).collect()
    }

    /// A query whose columns are put in `slots`, followed by `extra`.
    fn query_into(&mut self, query: &Query, slots: &[Slot], extra: Option<Scalar>) -> Result<PlanNode> {
        let Rows { node, outputs } = self.query(query)?;
        Ok(node.project(slots.iter().copied().zip(outputs.into_iter().chain(extra)).collect()))
    }

    fn set_operation(&mut self, query: &Query, operation: &SetOperation) -> Result<Rows> {
        let mut slots = self.column_slots(&Text::default(), &query.columns);
        let outputs = read(&slots);
        if operation.operator == SetOperator::Union {
            let branches =
                union_branches(operation).into_iter().map(|branch| self.query_into(branch, &slots, None));
            let inputs = branches.collect::<Result<_>>()?;
            let rows = Rows { node: PlanNode::new(Step::Append { slots, pruning: None }, inputs), outputs };
            return Ok(if operation.all { rows } else { self.group(query, rows, Vec::new()) });
        }
        let is_left = self.new_slot("is_left");
        slots.push(is_left);
        let inputs = vec![
            self.query_into(&operation.left, &slots, Some(Scalar::boolean(true)))?,
            self.query_into(&operation.right, &slots, Some(Scalar::boolean(false)))?,
        ];
        let counts = [self.new_slot("left_count"), self.new_slot("right_count")];
        let count = Builtin::resolve("count()", Vec::new(), Type::INT8)?;
        let filters = [Scalar::Slot(is_left), Scalar::unary(Operation::Not, Scalar::Slot(is_left))];
        let calls = counts.into_iter().zip(filters).map(|(slot, filter)| AggregateCall {
            slot,
            builtin: count.clone(),
            arguments: Vec::new(),
            filter: Some(filter),
            sorting: None,
            defined: None,
        });
        let both = Rows { node: PlanNode::new(Step::Append { slots, pruning: None }, inputs), outputs };
        let Rows { node, outputs } = self.group(query, both, calls.collect());
        let intersect = operation.operator == SetOperator::Intersect;
        Ok(Rows { node: node.under(Step::SetOperation { intersect, all: operation.all, counts }), outputs })
    }

    /// Groups by all the outputs.
    fn group(&mut self, query: &Query, rows: Rows, calls: Vec<AggregateCall>) -> Rows {
        let keys = rows.outputs.into_iter().enumerate();
        let mut keys: Vec<_> =
            keys.map(|(at, key)| (self.slot_like(&key), collated(key, query.equality(at)))).collect();
        let outputs = read_uncollated(query, keys.iter().map(|(slot, _)| *slot));
        if keys.is_empty() {
            // With no key at all there would be a group even without rows.
            keys.push((self.new_slot(""), Scalar::NULL));
        }
        Rows { node: rows.node.under(Step::Aggregate(Box::new(Aggregate::new(keys, calls)))), outputs }
    }

    /// Has whatever reads `slot` see the text of the collated value that it holds.
    fn uncollate_slot(&mut self, slot: Slot, collation: Option<&Collation>) {
        if collation.is_some() {
            self.inlined.insert(slot, uncollated(Scalar::Slot(slot), collation));
        }
    }

    /// A new slot for the value of `scalar`.
    fn slot_like(&mut self, scalar: &Scalar) -> Slot {
        let label = scalar.as_slot().map(|slot| self.labels[slot.index()].clone()).unwrap_or_default();
        self.new_column(&label.source, label.column)
    }

    /// The slot that holds `scalar` once `columns` have been projected.
    fn slot_for(&mut self, scalar: Scalar, columns: &mut Vec<(Slot, Scalar)>) -> Slot {
        scalar.as_slot().unwrap_or_else(|| {
            let slot = self.slot_like(&scalar);
            columns.push((slot, scalar));
            slot
        })
    }

    /// Moves the volatile outputs to `columns`. PostgreSQL computes them for the rows that a later step drops too.
    fn compute_volatile(&mut self, outputs: &mut [Scalar], columns: &mut Vec<(Slot, Scalar)>) {
        for output in outputs.iter_mut().filter(|output| output.is_volatile()) {
            *output = Scalar::Slot(self.slot_for(output.clone(), columns));
        }
    }

    /// Applies `DISTINCT`, `ORDER BY`, row locks and `LIMIT`. Outputs that these do not need are computed
    /// afterwards, so only for the rows that remain. `set_calls` are expanded just before the limit.
    fn arrange(
        &mut self,
        query: &Query,
        mut rows: Rows,
        distinct: &Distinct,
        lock: Option<Lock>,
        set_calls: Vec<SetCall>,
    ) -> Result<Rows> {
        let mut order: Vec<(usize, Order)> =
            query.order_by.iter().map(|key| (key.key, order_of(key))).collect();
        match distinct {
            Distinct::No => {}
            Distinct::All => rows = self.group(query, rows, Vec::new()),
            Distinct::On(positions) => {
                let unsorted = positions
                    .iter()
                    .filter(|&&position| query.order_by.iter().all(|key| key.key != position));
                order.extend(unsorted.map(|&position| (position, Order::ASCENDING)));
            }
        }
        let Rows { mut node, mut outputs } = rows;
        // Locking may find a newer row, whose outputs must then be computed anew.
        if lock.is_none() {
            let mut columns = Vec::new();
            for &(position, _) in &order {
                outputs[position] = Scalar::Slot(self.slot_for(outputs[position].clone(), &mut columns));
            }
            if query.order_by.is_empty() && matches!(distinct, Distinct::On(_)) {
                self.compute_volatile(&mut outputs, &mut columns);
            }
            node = node.project(columns);
        }
        let sort_key = |&(key, order): &(usize, Order)| SortKey {
            scalar: collated(outputs[key].clone(), query.collation(key)),
            order,
        };
        node = node.sort(order.iter().map(sort_key).collect());
        let equality_key = |outputs: &[Scalar], at: usize| collated(outputs[at].clone(), query.equality(at));
        if let Distinct::On(positions) = distinct {
            node = node.under(Step::Unique(positions.iter().map(|&at| equality_key(&outputs, at)).collect()));
        }
        if let Some(lock) = lock {
            node = node.under(Step::Lock(Box::new(lock)));
        }
        node = expand(node, set_calls);
        if query.offset.is_some() || query.with_ties {
            let mut columns = Vec::new();
            self.compute_volatile(&mut outputs, &mut columns);
            node = node.project(columns);
        }
        if query.limit.is_some() || query.offset.is_some() {
            let mut bound = |expr: &Option<Expr>| {
                expr.as_ref().map_or(Ok(Scalar::Constant(Value::Null)), |it| self.scalar(it))
            };
            let (count, offset) = (bound(&query.limit)?, bound(&query.offset)?);
            let ties = query
                .with_ties
                .then(|| query.order_by.iter().map(|key| equality_key(&outputs, key.key)).collect());
            node = node.under(Step::Limit(Box::new(Limit { count, offset, skips: true, ties })));
        }
        outputs.truncate(query.columns.len());
        Ok(Rows { node, outputs })
    }
}

fn read(slots: &[Slot]) -> Vec<Scalar> {
    slots.iter().copied().map(Scalar::Slot).collect()
}

/// The outputs of a query, from slots that hold them as they are tested for equality.
fn read_uncollated(query: &Query, slots: impl IntoIterator<Item = Slot>) -> Vec<Scalar> {
    slots
        .into_iter()
        .enumerate()
        .map(|(at, slot)| uncollated(Scalar::Slot(slot), query.equality(at)))
        .collect()
}

/// The operands of a chain of unions, left to right.
fn union_branches(union: &SetOperation) -> Vec<&Query> {
    let mut branches = Vec::new();
    let mut pending = vec![&union.right, &union.left];
    while let Some(query) = pending.pop() {
        let is_plain = query.with.is_empty()
            && query.order_by.is_empty()
            && query.limit.is_none()
            && query.offset.is_none()
            && query.collations.is_empty();
        match &query.body {
            Body::SetOperation(inner)
                if is_plain && inner.operator == SetOperator::Union && (inner.all || !union.all) =>
            {
                pending.extend([&inner.right, &inner.left]);
            }
            _ => branches.push(query),
        }
    }
    branches
}

/// Whether set-returning outputs are expanded after `ORDER BY` and `DISTINCT ON`. As in PostgreSQL they are, unless
/// one of them is a key.
fn expands_after_sort(query: &Query, distinct: &Distinct, outputs: &[Scalar], calls: &[SetCall]) -> bool {
    let distinct_keys = match distinct {
        Distinct::No => &[][..],
        Distinct::On(positions) => &positions[..],
        Distinct::All => return false,
    };
    let results: SlotSet = calls.iter().flat_map(|call| call.slots.iter().copied()).collect();
    let mut keys = query.order_by.iter().map(|key| &key.key).chain(distinct_keys);
    !query.order_by.is_empty() && !keys.any(|&position| outputs[position].reads(&results))
}

/// Runs the calls side by side, except that those in another's arguments run at a level beneath it.
fn expand(mut node: PlanNode, mut calls: Vec<SetCall>) -> PlanNode {
    while !calls.is_empty() {
        let pending: SlotSet = calls.iter().flat_map(|call| call.slots.iter().copied()).collect();
        let ready = calls.extract_if(.., |call| !slots_of(&call.arguments).overlaps(&pending)).collect();
        node = node.under(Step::Expand(Expand { calls: ready, ordinality: None }));
    }
    node
}
