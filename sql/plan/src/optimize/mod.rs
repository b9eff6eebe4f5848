//! Rebuilds a translated tree: conditions sink as far as they may, and each scan and join gets the cheapest
//! method found for it.

mod correlation;
mod early_stop;
mod estimate;
mod inverted;
mod join;
mod join_graph;
mod join_order;
mod path;
mod profile;
mod rewrite;
mod selectivity;
mod system;

use quorate_fiber as fiber;
use quorate_values::Result;
use quorate_values::encoding::key::Order;

pub use self::correlation::HashedFilter;
pub(super) use self::correlation::is_invariant;
use self::estimate::{CONDITION_COST, GUESSED_ROWS, HASH_COST, sort_cost};
pub(super) use self::profile::{Knowledge, Profile, TermProfile};
use super::guard::order_conditions;
use super::scalar::slots_of;
use super::*;

/// What the step above would like of a node's rows.
#[derive(Clone, Default)]
pub(super) struct Goal {
    /// The order that they will otherwise be sorted into.
    order: Vec<SortKey>,
    /// How many will be read, if not all.
    rows: Option<f64>,
}

impl Goal {
    const ALL: &Goal = &Goal { order: Vec::new(), rows: None };

    pub fn first(rows: Option<f64>) -> Goal {
        Goal { order: Vec::new(), rows }
    }

    /// The goal for the input of a step that does not keep its order.
    fn unordered(&self) -> Goal {
        Goal::first(self.rows.filter(|_| self.order.is_empty()))
    }

    /// The cost of meeting the goal with such rows, sorting them if need be.
    fn cost(&self, estimate: Estimate, ordered: bool) -> f64 {
        if ordered || self.order.is_empty() {
            estimate.cost_of(self.rows)
        } else {
            estimate.cost + sort_cost(estimate.rows, self.rows)
        }
    }
}

/// Takes out the conditions that pass the test.
fn take(conditions: &mut Vec<Scalar>, mut test: impl FnMut(&Scalar) -> bool) -> Vec<Scalar> {
    conditions.extract_if(.., |condition| test(condition)).collect()
}

/// Takes out the conditions that can be rewritten over the slots that `definitions` read.
fn take_substituted(
    conditions: &mut Vec<Scalar>,
    definitions: &[(Slot, Scalar)],
    test: impl Fn(&Scalar) -> bool,
) -> Vec<Scalar> {
    let mut taken = Vec::new();
    conditions.retain(|condition| {
        let rewritten = condition.substitute(definitions).filter(|_| test(condition));
        rewritten.map(|rewritten| taken.extend(rewritten.conjuncts())).is_none()
    });
    taken
}

impl PlanNode {
    /// A plan that yields no rows.
    fn empty(slots: &SlotSet) -> PlanNode {
        PlanNode {
            ordered: true,
            ..PlanNode::new(Step::Values { slots: slots.to_vec(), rows: Vec::new() }, Vec::new())
        }
    }

    /// Adds a step that passes on `rows` rows as they come, at a cost for each that it takes.
    fn stream(self, step: Step, rows: f64, cost_per_row: f64) -> PlanNode {
        let estimate =
            Estimate { rows, cost: self.estimate.cost + self.estimate.rows * cost_per_row, ..self.estimate };
        PlanNode { estimate, ordered: self.ordered, ..self.under(step) }
    }

    /// Adds a step that takes all rows before it gives any.
    fn block(self, step: Step, rows: f64, cost: f64) -> PlanNode {
        let startup = self.estimate.cost + cost;
        PlanNode { estimate: Estimate { rows, startup, cost: startup + rows }, ..self.under(step) }
    }
}

impl Planner<'_> {
    /// One step of planning a large join can take a whole time slice, so each looks at the clock.
    fn share_thread(&self) -> Result<()> {
        self.context.map_or(Ok(()), |cx| cx.session().interrupts.share_thread())
    }

    /// The cheapest tree found for those rows of `node` that pass `conditions`.
    pub(super) fn optimize(
        &mut self,
        mut node: PlanNode,
        mut conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        fiber::check_stack()?;
        if node.inputs.len() > 1 {
            self.share_thread()?;
        }
        while let Step::Filter(own) = &mut node.step {
            own.append(&mut conditions);
            conditions = std::mem::take(own);
            node = node.inputs.remove(0);
        }
        if conditions.is_empty() {
            return self.optimize_step(node, conditions, goal);
        }
        let filled = node.filled();
        if conditions.iter().any(|condition| condition.as_constant().is_some()) {
            return Ok(PlanNode::empty(&filled));
        }
        let volatile = take(&mut conditions, Scalar::is_volatile);
        let gates = take(&mut conditions, |condition| !condition.reads(&filled));
        let mut node = self.optimize_step(node, conditions, goal)?;
        if !gates.is_empty() {
            let rows = node.estimate.rows;
            node = node.stream(Step::Gate(gates), rows, 0.0);
        }
        Ok(self.filtered(node, volatile))
    }

    fn filtered(&self, node: PlanNode, mut conditions: Vec<Scalar>) -> PlanNode {
        if conditions.is_empty() {
            return node;
        }
        order_conditions(&mut conditions);
        let rows = node.estimate.rows * self.filter_share(&conditions, &node.filled());
        let cost = estimate::conditions_cost(&conditions);
        node.stream(Step::Filter(conditions), rows.max(1.0), cost)
    }

    fn optimize_step(
        &mut self,
        node: PlanNode,
        mut conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let PlanNode { step, mut inputs, .. } = node;
        let node = match step {
            Step::Scan(scan) => return self.best_scans(*scan, conditions, goal),
            Step::Join(_) => return self.best_join(PlanNode::new(step, inputs), conditions, goal),
            Step::Append { slots, pruning } => return self.append(slots, pruning, inputs, conditions, goal),
            Step::Barrier { .. } => return self.optimize_barrier(inputs.remove(0), conditions, goal),
            Step::Computed(computed) => system::computed_scan(computed, &mut conditions),
            Step::Recursive(_) => {
                let terms = inputs.into_iter().map(|term| self.optimize(term, Vec::new(), Goal::ALL));
                PlanNode {
                    estimate: Estimate::of_rows(GUESSED_ROWS),
                    ..PlanNode::new(step, terms.collect::<Result<_>>()?)
                }
            }
            _ => match inputs.pop() {
                Some(input) => self.optimize_above(step, input, &mut conditions, goal)?,
                None => PlanNode {
                    estimate: Estimate::of_rows(self.leaf_rows(&step)),
                    ..PlanNode::new(step, inputs)
                },
            },
        };
        Ok(self.filtered(node, conditions))
    }

    /// Optimizes a step with one input. It takes out of `conditions` those that it can pass down.
    fn optimize_above(
        &mut self,
        step: Step,
        mut input: PlanNode,
        conditions: &mut Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let mut own = SlotSet::default();
        step.add_filled(&mut own);
        let (passed, input_goal) = match step {
            Step::Sort(sort) => return self.sort(*sort, input, std::mem::take(conditions), goal),
            Step::Limit(limit) => return self.limit(*limit, input),
            Step::Aggregate(aggregate) => return self.aggregate(*aggregate, input, conditions, goal),
            Step::Lock(lock) => return self.lock(*lock, input, std::mem::take(conditions), goal),
            Step::Project(ref columns) => {
                let key = |key: &SortKey| {
                    Some(SortKey { scalar: key.scalar.substitute(columns)?, order: key.order })
                };
                let order = goal.order.iter().map(key).collect::<Option<_>>();
                (
                    take_substituted(conditions, columns, |_| true),
                    order.map(|order| Goal { order, rows: goal.rows }),
                )
            }
            Step::Window(ref window) => {
                if let Some(limit) = early_stop::ranked_limit(window, conditions) {
                    input = input.under(Step::Limit(Box::new(limit)));
                }
                // Whole partitions may be left out, but no row of one.
                let other =
                    input.filled().union(&own).difference(&window.partition.iter().copied().collect());
                let is_sorted = matches!(&input.step, Step::Sort(sort) if sort.keys.starts_with(&goal.order));
                let passed = take(conditions, |condition| !condition.reads(&other));
                // A partition is read whole before any of its rows is given.
                let rows = goal.rows.filter(|_| !window.partition.is_empty() && conditions.is_empty());
                (passed, is_sorted.then(|| Goal { rows, ..goal.clone() }))
            }
            Step::Unique(ref keys) => {
                let other = input.filled().difference(&keys.iter().filter_map(Scalar::as_slot).collect());
                (take(conditions, |condition| !condition.reads(&other)), Some(goal.clone()))
            }
            _ => (take(conditions, |condition| !condition.reads(&own)), None),
        };
        let mut input = self.optimize(input, passed, input_goal.as_ref().unwrap_or(Goal::ALL))?;
        input.ordered &= input_goal.is_some();
        let rows = input.estimate.rows;
        let rows = match &step {
            Step::Expand(expand) => rows * self.expansion(expand),
            Step::Unique(keys) => self.groups(keys, rows),
            Step::Sample(sample) => {
                let percent = sample.percent.as_constant().and_then(|it| it.as_float());
                (rows * percent.filter(|it| (0.0..=100.0).contains(it)).unwrap_or(10.0) / 100.0).max(1.0)
            }
            _ => rows,
        };
        Ok(input.stream(step, rows, 1.0))
    }

    fn sort(
        &mut self,
        mut sort: Sort,
        input: PlanNode,
        conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let ordered = sort.keys.starts_with(&goal.order);
        let rows = goal.rows.filter(|_| ordered);
        sort.keys.retain(|key| key.scalar.as_constant().is_none());
        let translated = (rows.is_some() && sort.keys.len() > 1).then(|| (input.clone(), conditions.clone()));
        let input = self.optimize(input, conditions, &Goal { order: sort.keys.clone(), rows })?;
        if input.ordered || sort.keys.is_empty() {
            return Ok(PlanNode { ordered, ..input });
        }
        let all = input.estimate.rows;
        let mut node = input.block(Step::Sort(Box::new(sort)), all, sort_cost(all, rows));
        if let Some((translated, rows)) = translated.zip(rows) {
            node = self.incremental_sort(&node, &translated, rows)?.unwrap_or(node);
        }
        Ok(PlanNode { ordered, ..node })
    }

    fn limit(&mut self, limit: Limit, mut input: PlanNode) -> Result<PlanNode> {
        let guess = |bound: &Scalar| {
            (*bound != Scalar::NULL).then(|| self.estimated_count(bound).unwrap_or(GUESSED_ROWS))
        };
        let (count, offset) = (guess(&limit.count), guess(&limit.offset).unwrap_or(0.0));
        let wanted = count.map(|count| (count + offset).max(1.0));
        let is_repeatable = count.is_some()
            && limit.ties.is_none()
            && !limit.count.is_volatile()
            && !limit.offset.is_volatile();
        if is_repeatable {
            early_stop::limit_window(&mut input, &limit);
        }
        let mut input = self.optimize(input, Vec::new(), &Goal::first(wanted))?;
        let sorted = if let Step::Project(_) = input.step { &mut input.inputs[0] } else { &mut input };
        if let Step::Sort(sort) = &mut sorted.step
            && is_repeatable
        {
            sort.limit = Some(limit.clone());
            if sort.presorted.is_empty() {
                limit_ordered_inputs(&mut sorted.inputs[0], &limit);
            }
        }
        let rows = (input.estimate.rows - offset).min(count.unwrap_or(f64::MAX)).max(1.0);
        let estimate = Estimate { rows, cost: input.estimate.cost_of(wanted), ..input.estimate };
        Ok(PlanNode { estimate, ..input.under(Step::Limit(Box::new(limit))) })
    }

    /// Conditions go beneath the lock, so that rows which fail them are not locked.
    fn lock(
        &mut self,
        mut lock: Lock,
        input: PlanNode,
        conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        lock.recheck.require(&conditions, &lock.affected.iter().copied().collect());
        // A newer version may belong elsewhere in the order, and some rows may be skipped.
        let input = self.optimize(input, conditions, &goal.unordered())?;
        let rows = input.estimate.rows;
        Ok(PlanNode { ordered: false, ..input.stream(Step::Lock(Box::new(lock)), rows, estimate::SEEK_COST) })
    }

    fn aggregate(
        &mut self,
        aggregate: Aggregate,
        input: PlanNode,
        conditions: &mut Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let in_every_set = |position: &usize| aggregate.sets.iter().all(|set| set.contains(position));
        // The rows of one group may hold different texts, which a condition could tell apart.
        let is_exact = |position: &usize| as_collated(&aggregate.keys[*position].1).is_none();
        let shared: SlotSet = (0..aggregate.keys.len())
            .filter(in_every_set)
            .filter(is_exact)
            .map(|key| aggregate.keys[key].0)
            .collect();
        let results =
            aggregate.calls.iter().map(|call| call.slot).chain(aggregate.groupings.iter().map(|it| it.0));
        let other =
            results.chain(aggregate.keys.iter().map(|key| key.0)).collect::<SlotSet>().difference(&shared);
        let passed = take_substituted(conditions, &aggregate.keys, |condition| !condition.reads(&other));
        // A condition on the results may leave out so many groups that all must be read.
        let may_stop = goal.rows.is_some() && conditions.is_empty() && !aggregate.keys.is_empty();
        let translated = may_stop.then(|| (input.clone(), passed.clone()));
        let input = match self.extremes(&aggregate, &input)? {
            Some(ends) => ends,
            // `HAVING` alone makes one group, whatever the rows.
            None if aggregate.keys.is_empty() && aggregate.calls.is_empty() => {
                PlanNode::empty(&input.filled())
            }
            None => self.optimize(input, passed, Goal::ALL)?,
        };
        let taken = input.estimate.rows;
        let groups = |set: &Vec<usize>| self.groups(set.iter().map(|&key| &aggregate.keys[key].1), taken);
        let rows = aggregate.sets.iter().map(groups).sum();
        let cost =
            taken * aggregate.sets.len() as f64 * (HASH_COST + CONDITION_COST * aggregate.calls.len() as f64);
        let whole = input.block(Step::Aggregate(Box::new(aggregate)), rows, cost);
        let Some(translated) = translated else { return Ok(whole) };
        Ok(self.incremental_grouping(&whole, &translated, goal)?.unwrap_or(whole))
    }

    /// If an aggregate only asks for `min` and `max` and indexes have them, the first row from each index.
    fn extremes(&mut self, aggregate: &Aggregate, input: &PlanNode) -> Result<Option<PlanNode>> {
        let mut table = input;
        while let Step::Filter(_) | Step::Barrier { .. } = table.step {
            table = &table.inputs[0];
        }
        let is_table = matches!(table.step, Step::Scan(_));
        if !aggregate.keys.is_empty() || aggregate.calls.is_empty() || !is_table || input.is_volatile() {
            return Ok(None);
        }
        let mut ends = Vec::new();
        for call in &aggregate.calls {
            let (name @ ("min" | "max"), [argument], None) =
                (call.builtin.function.name.as_str(), &call.arguments[..], &call.filter)
            else {
                return Ok(None);
            };
            let order = Order { descending: name == "max", nulls_first: name == "max" };
            let goal = Goal { order: vec![SortKey { scalar: argument.clone(), order }], rows: Some(1.0) };
            let not_null = vec![Scalar::unary(Operation::IsNotNull, argument.clone())];
            let end = self.optimize(input.clone(), not_null, &goal)?;
            if !end.ordered || argument.is_volatile() {
                return Ok(None);
            }
            let estimate = Estimate { rows: 1.0, cost: end.estimate.cost_of(goal.rows), ..end.estimate };
            let first =
                Limit { count: Scalar::Constant(1.into()), offset: Scalar::NULL, skips: true, ties: None };
            ends.push(PlanNode { estimate, ..end.under(Step::Limit(Box::new(first))) });
        }
        let slots =
            slots_of(aggregate.calls.iter().flat_map(|call| &call.arguments)).intersection(&input.filled());
        Ok(Some(concatenate(slots.to_vec(), None, ends, Goal::ALL)))
    }

    fn append(
        &mut self,
        slots: Vec<Slot>,
        pruning: Option<Box<Pruning>>,
        mut inputs: Vec<PlanNode>,
        conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let own = slots.iter().copied().collect();
        let mut pruning =
            pruning.filter(|_| !conditions.is_empty() && self.is_enabled("enable_partition_pruning"));
        if let Some(levels) = &mut pruning {
            levels.restrict(&conditions, &own, Restriction::is_constant);
            let kept = crate::matching_partitions(levels, &mut self.constants())?;
            inputs = (0..)
                .zip(inputs)
                .filter(|(input, _)| kept.binary_search(input).is_ok())
                .map(|it| it.1)
                .collect();
            levels.keep(&kept);
            levels.restrict(&conditions, &own, |_| true);
            let mut is_settled = true;
            levels.for_each_scalar(&mut |scalar| is_settled &= scalar.as_constant().is_some());
            pruning = pruning.filter(|_| !is_settled);
        }
        if inputs.len() <= 1 {
            return inputs
                .pop()
                .map_or(Ok(PlanNode::empty(&own)), |only| self.optimize(only, conditions, goal));
        }
        let goal = if goal.rows.is_some() { goal } else { Goal::ALL };
        let inputs = inputs.into_iter().map(|input| self.optimize(input, conditions.clone(), goal));
        Ok(concatenate(slots, pruning, inputs.collect::<Result<_>>()?, goal))
    }
}

/// Beneath a top-N sort, an input of an `Append` that is already in order need give only its first N rows.
fn limit_ordered_inputs(node: &mut PlanNode, limit: &Limit) {
    match node.step {
        Step::Project(_) | Step::Gate(_) => limit_ordered_inputs(&mut node.inputs[0], limit),
        Step::Append { .. } => {
            let first = Step::Limit(Box::new(Limit { skips: false, ..limit.clone() }));
            let limited = |input: PlanNode| match input.ordered {
                true => PlanNode { estimate: input.estimate, ..input.under(first.clone()) },
                false => input,
            };
            node.inputs = std::mem::take(&mut node.inputs).into_iter().map(limited).collect();
        }
        _ => {}
    }
}

/// Appends the inputs' rows. `goal` is what the inputs were optimized for.
fn concatenate(
    slots: Vec<Slot>,
    pruning: Option<Box<Pruning>>,
    mut inputs: Vec<PlanNode>,
    goal: &Goal,
) -> PlanNode {
    inputs.iter_mut().for_each(|input| input.ordered &= !goal.order.is_empty());
    if inputs.len() == 1 {
        return PlanNode { ordered: false, ..inputs.remove(0) };
    }
    let finds_one = pruning
        .as_ref()
        .is_some_and(|level| level.restrictions.iter().all(|key| key.iter().any(Restriction::is_single)));
    let share = if finds_one { 1.0 / inputs.len() as f64 } else { 1.0 };
    let total =
        |part: fn(&Estimate) -> f64| inputs.iter().map(|input| part(&input.estimate)).sum::<f64>() * share;
    let estimate = Estimate {
        rows: total(|it| it.rows),
        startup: inputs[0].estimate.startup,
        cost: total(|it| it.cost),
    };
    PlanNode { estimate, ..PlanNode::new(Step::Append { slots, pruning }, inputs) }
}
