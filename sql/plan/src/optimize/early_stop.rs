//! Lets a limit stop the steps that would otherwise read all of their input: sorts, groupings and windows.

use quorate_catalog::tree::{FrameBound, FrameUnits};
use quorate_values::Result;
use quorate_values::encoding::key::Order;
use quorate_values::registry::Comparison;
use quorate_values::registry::WindowFunction::{DenseRank, Lag, Rank, RowNumber};

use super::Goal;
use super::estimate::{HASH_COST, sort_cost};
use super::join::MAX_PROBES;
use crate::restriction::mirrored;
use crate::*;

/// The least cost of a plan for which one that stops early is sought.
const MIN_COST: f64 = 1000.0;
/// How many prefixes of a sort's keys are tried.
const MAX_PREFIXES: usize = 3;

impl Planner<'_> {
    /// A plan for `input` in the order of `prefix`, of which the runs that hold the first `rows` rows will be read.
    fn presorted(
        &mut self,
        (input, conditions): &(PlanNode, Vec<Scalar>),
        prefix: &[SortKey],
        rows: f64,
    ) -> Result<Option<PlanNode>> {
        // A prefix that has only one value is in order in any plan, and divides nothing.
        let own = input.filled();
        let mut all = conditions.clone();
        input.walk(&mut |node| {
            if let Step::Filter(conditions) = &node.step {
                all.extend(conditions.iter().cloned());
            }
        });
        let is_fixed = |key: &SortKey| {
            !key.scalar.reads(&own)
                || Restriction::all_of(&key.scalar, &all, &own).iter().any(Restriction::is_single)
        };
        if self.probes_tried >= MAX_PROBES
            || prefix.iter().all(is_fixed)
            || prefix.iter().any(|key| key.scalar.is_volatile())
        {
            return Ok(None);
        }
        self.probes_tried += 1;
        let goal = Goal { order: prefix.to_vec(), rows: Some(rows) };
        Ok(Some(self.optimize(input.clone(), conditions.clone(), &goal)?).filter(|node| node.ordered))
    }

    /// A sort of each run of rows that are already in the order of its first keys, if that gives the first `rows`
    /// much sooner than the `whole` sort does.
    pub(super) fn incremental_sort(
        &mut self,
        whole: &PlanNode,
        input: &(PlanNode, Vec<Scalar>),
        rows: f64,
    ) -> Result<Option<PlanNode>> {
        let Step::Sort(sort) = &whole.step else { return Ok(None) };
        if whole.estimate.cost < MIN_COST {
            return Ok(None);
        }
        let all = whole.estimate.rows;
        for length in (1..sort.keys.len().min(MAX_PREFIXES + 1)).rev() {
            let prefix = &sort.keys[..length];
            let run = all / self.groups(prefix.iter().map(|key| &key.scalar), all);
            let Some(node) = self.presorted(input, prefix, rows + run)? else { continue };
            let estimate = by_runs(node.estimate, run, all, sort_cost(run, Some(rows)) / run.max(1.0));
            let presorted = prefix.iter().map(|key| key.scalar.clone()).collect();
            let step = Step::Sort(Box::new(Sort { presorted, ..(**sort).clone() }));
            let node = PlanNode { estimate, ..node.under(step) };
            return Ok(Some(node).filter(|node| is_much_sooner(node, whole, rows)));
        }
        Ok(None)
    }

    /// A grouping of each run of rows that are in the goal's order, if that meets the goal much sooner than the `whole`.
    pub(super) fn incremental_grouping(
        &mut self,
        whole: &PlanNode,
        input: &(PlanNode, Vec<Scalar>),
        goal: &Goal,
    ) -> Result<Option<PlanNode>> {
        let (Step::Aggregate(aggregate), Some(rows)) = (&whole.step, goal.rows) else { return Ok(None) };
        let Some(prefix) = input_order(aggregate, &goal.order).filter(|_| whole.estimate.cost >= MIN_COST)
        else {
            return Ok(None);
        };
        let (all, groups) = (whole.inputs[0].estimate.rows, whole.estimate.rows.max(1.0));
        let run = all / self.groups(prefix.iter().map(|key| &key.scalar), all);
        let Some(node) = self.presorted(input, &prefix, rows * all / groups + run)? else { return Ok(None) };
        let estimate = by_runs(node.estimate, run, groups, HASH_COST);
        let presorted = prefix.into_iter().map(|key| key.scalar).collect();
        let step = Step::Aggregate(Box::new(Aggregate { presorted, ..(**aggregate).clone() }));
        let node = PlanNode { estimate, ordered: true, ..node.under(step) };
        Ok(Some(node).filter(|node| is_much_sooner(node, whole, rows)))
    }
}

/// The estimate of a step that gives `rows` in all, and takes each `run` of its input before it gives any for it.
fn by_runs(input: Estimate, run: f64, rows: f64, cost_per_row: f64) -> Estimate {
    let startup = input.cost_of(Some(run)) + run * cost_per_row;
    Estimate { rows, startup, cost: input.cost + input.rows * cost_per_row + rows }
}

/// The margin allows for the whole input being read beside the data, which is cheaper than its estimate says.
fn is_much_sooner(node: &PlanNode, whole: &PlanNode, rows: f64) -> bool {
    node.estimate.cost_of(Some(rows)) < whole.estimate.cost_of(Some(rows)) / 2.0
}

/// An order of the input that keeps each group's rows within one run, and in which the groups come in the `wanted` one.
fn input_order(aggregate: &Aggregate, wanted: &[SortKey]) -> Option<Vec<SortKey>> {
    let [set] = &aggregate.sets[..] else { return None };
    let (_, first) = aggregate.keys.first().filter(|_| set.len() == aggregate.keys.len())?;
    if wanted.is_empty() {
        // Without calls, a group is given at its first row anyway.
        let order = vec![SortKey { scalar: first.clone(), order: Order::ASCENDING }];
        return (!aggregate.calls.is_empty()).then_some(order);
    }
    let of_input = |wanted: &SortKey| {
        let slot = as_collated(&wanted.scalar).map_or(&wanted.scalar, |(_, text)| text).as_slot()?;
        aggregate.keys.iter().find(|(own, key)| *own == slot && as_collated(key).is_none())?;
        Some(SortKey { scalar: wanted.scalar.substitute(&aggregate.keys)?, order: wanted.order })
    };
    wanted.iter().map(of_input).collect()
}

/// Whether the window's results for a row depend on no later row.
fn looks_only_back(window: &Window) -> bool {
    let frame_ends_here = matches!(window.units, FrameUnits::Rows)
        && matches!(window.end, FrameBound::CurrentRow | FrameBound::Preceding(_));
    window.calls.iter().all(|call| match call.function {
        _ if call.scalars().any(Scalar::is_volatile) => false,
        Some(RowNumber | Rank | DenseRank) => true,
        Some(Lag) => call.arguments.len() == 1,
        Some(_) => false,
        None => frame_ends_here,
    })
}

/// Repeats a limit beneath the window whose first rows it takes. `node` is the limit's translated input.
pub(super) fn limit_window(mut node: &mut PlanNode, limit: &Limit) {
    let mut order = Vec::new();
    loop {
        match &node.step {
            Step::Project(columns) if !columns.iter().any(|(_, it)| it.is_volatile()) => {}
            Step::Sort(sort) if order.is_empty() => order = sort.keys.clone(),
            Step::Window(window) if looks_only_back(window) => break,
            _ => return,
        }
        node = &mut node.inputs[0];
    }
    if order.is_empty() || matches!(&node.inputs[0].step, Step::Sort(sort) if sort.keys.starts_with(&order)) {
        let first = Step::Limit(Box::new(Limit { skips: false, ..limit.clone() }));
        node.inputs = vec![node.inputs.remove(0).under(first)];
    }
}

/// The limit on a window's input that a condition such as `row_number <= 10` on its output comes to.
pub(super) fn ranked_limit(window: &Window, conditions: &[Scalar]) -> Option<Limit> {
    if !window.partition.is_empty() || !looks_only_back(window) {
        return None;
    }
    conditions.iter().find_map(|condition| {
        let Scalar::Apply(Operation::Compare(comparison), sides) = condition else { return None };
        let (slot, comparison, bound) = match &sides[..] {
            [Scalar::Slot(slot), bound] => (*slot, *comparison, bound),
            [bound, Scalar::Slot(slot)] => (*slot, mirrored(*comparison), bound),
            _ => return None,
        };
        let ties = match window.calls.iter().find(|call| call.slot == slot)?.function? {
            RowNumber => None,
            Rank => Some(window.order.iter().map(|(slot, _)| Scalar::Slot(*slot)).collect()),
            _ => return None,
        };
        let count = match bound {
            Scalar::Constant(value) => Scalar::Constant(value.as_int()?.max(0).into()),
            Scalar::Parameter(_) => {
                Scalar::Apply(Operation::Greatest, vec![bound.clone(), Scalar::Constant(0.into())])
            }
            _ => return None,
        };
        matches!(comparison, Comparison::Less | Comparison::LessOrEqual | Comparison::Equal)
            .then_some(Limit { count, offset: Scalar::NULL, skips: true, ties })
    })
}
