//! Chooses how to join two inputs, and plans the joins whose sides cannot be reordered.

use quorate_values::Result;

use super::estimate::{CONDITION_COST, DISABLED_COST, HASH_COST};
use super::{Goal, order_conditions, take};
use crate::*;

/// How many subtrees, other than plain scans, one statement may optimize again as the inner side of a loop.
pub(super) const MAX_PROBES: usize = 200;
/// Putting a row in a hash table, relative to looking one up.
const BUILD_COST: f64 = 2.0 * HASH_COST;

/// An input of a join.
pub(super) struct Side {
    translated: PlanNode,
    conditions: Vec<Scalar>,
    pub best: PlanNode,
    pub slots: SlotSet,
    pub free: SlotSet,
    /// Plans for the rows that match one outer row, by join conditions. `None` where that saves little.
    probes: Vec<(Vec<Scalar>, Option<PlanNode>)>,
}

/// The rows joined so far.
#[derive(Clone)]
pub(super) struct Outer {
    pub estimate: Estimate,
    pub slots: SlotSet,
    /// Whether their order must be kept.
    pub ordered: bool,
    /// How many joined rows will be read, if not all.
    pub wanted: Option<f64>,
}

#[derive(Clone, Copy)]
pub(super) struct Choice {
    way: Way,
    pub estimate: Estimate,
}

#[derive(Clone, Copy, PartialEq)]
enum Way {
    HashInner,
    HashOuter,
    /// Runs the inner side's best plan for each outer row.
    Repeat,
    /// Runs one of the inner side's probes for each outer row.
    Probe(usize),
}

impl Planner<'_> {
    pub(super) fn side(
        &mut self,
        translated: PlanNode,
        conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<Side> {
        let (slots, free) = (translated.filled(), translated.free());
        let best = self.optimize(translated.clone(), conditions.clone(), goal)?;
        Ok(Side { translated, conditions, best, slots, free, probes: Vec::new() })
    }

    /// Another plan for the same rows.
    pub(super) fn replan(&mut self, side: &Side, more: &[Scalar], goal: &Goal) -> Result<PlanNode> {
        self.optimize(side.translated.clone(), [&side.conditions, more].concat(), goal)
    }

    pub(super) fn best_join(
        &mut self,
        mut node: PlanNode,
        mut conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        simplify(&mut node, &conditions);
        if super::join_graph::has_choice_of_order(&node) {
            return self.best_order(node, conditions, goal);
        }
        let join = match node.step {
            Step::Join(ref mut join) if join.kind != JoinKind::Inner => {
                std::mem::replace(&mut **join, Join::new(JoinKind::Inner, Vec::new()))
            }
            _ => return self.best_order(node, conditions, goal),
        };
        let Join { kind, conditions: mut on, .. } = join;
        let (mut right, left) = (node.inputs.remove(1), node.inputs.remove(0));
        // Without the conditions that make it lateral, the right side may need to run only once.
        while let Step::Filter(own) = &mut right.step
            && kind != JoinKind::Full
            && !own.iter().any(Scalar::is_volatile)
        {
            on.append(own);
            right = right.inputs.remove(0);
        }
        let (left_slots, right_slots) = (left.filled(), right.filled());
        let (mut left_conditions, mut right_conditions) = (Vec::new(), Vec::new());
        if kind != JoinKind::Full {
            left_conditions = take(&mut conditions, |condition| !condition.reads(&right_slots));
            right_conditions =
                take(&mut on, |condition| !condition.reads(&left_slots) && !condition.is_volatile());
            // A condition on the left row alone may guard what the right side computes from that row.
            let is_guard = |condition: &Scalar| !condition.reads(&right_slots) && !condition.is_volatile();
            if kind == JoinKind::Semi {
                left_conditions.extend(take(&mut on, is_guard));
            } else if right.free().overlaps(&left_slots) {
                right_conditions.extend(take(&mut on, is_guard));
            }
        }
        let orders_left = kind != JoinKind::Full
            && goal.rows.is_some()
            && !goal.order.iter().any(|key| key.scalar.reads(&right_slots));
        let mut left = self.side(left, left_conditions, if orders_left { goal } else { Goal::ALL })?;
        let mut right = self.side(right, right_conditions, Goal::ALL)?;

        let ordered = orders_left && left.best.ordered && !goal.order.is_empty();
        let mut outer = Outer {
            estimate: left.best.estimate,
            slots: left_slots,
            ordered: false,
            wanted: goal.unordered().rows,
        };
        let mut choice = self.choose(kind, &outer, &mut right, &on)?;
        if ordered {
            let in_order = Outer { ordered, wanted: goal.rows, ..outer.clone() };
            let kept = self.choose(kind, &in_order, &mut right, &on)?;
            if goal.cost(kept.estimate, true) <= goal.cost(choice.estimate, false) {
                (outer, choice) = (in_order, kept);
            }
        }
        let reversed =
            if kind == JoinKind::Semi { self.reversed_semi_join(&mut left, &right, &on)? } else { None };
        let node = match reversed
            .filter(|it| goal.cost(it.estimate, false) < goal.cost(choice.estimate, outer.ordered))
        {
            Some(reversed) => reversed,
            None => PlanNode { ordered: outer.ordered, ..build(kind, left.best, right, on, choice) },
        };
        Ok(self.filtered(node, conditions))
    }

    /// `big.key IN (SELECT ...)` as a lookup in `big` of each distinct value of the subquery.
    fn reversed_semi_join(
        &mut self,
        left: &mut Side,
        right: &Side,
        on: &[Scalar],
    ) -> Result<Option<PlanNode>> {
        let mut keys = HashKeys::default();
        let has_only_keys = on.iter().all(|condition| keys.take(condition, &right.slots, |_| true));
        let slots = keys.inner.iter().map(Scalar::as_slot).collect::<Option<SlotSet>>();
        let Some(slots) =
            slots.filter(|_| has_only_keys && !on.is_empty() && !right.free.overlaps(&left.slots))
        else {
            return Ok(None);
        };
        let distinct =
            Aggregate::new(slots.iter().map(|slot| (slot, Scalar::Slot(slot))).collect(), Vec::new());
        let rows = right.best.estimate.rows;
        let values = right.best.clone().stream(Step::Aggregate(Box::new(distinct)), rows, HASH_COST);
        let outer =
            Outer { estimate: values.estimate, slots: right.slots.clone(), ordered: false, wanted: None };
        let choice = self.choose(JoinKind::Inner, &outer, left, on)?;
        let Way::Probe(probe) = choice.way else { return Ok(None) };
        let join =
            |probe| PlanNode { estimate: choice.estimate, ..values.join(JoinKind::Inner, probe, Vec::new()) };
        Ok(left.probes[probe].1.clone().map(join))
    }

    /// The cheapest way to join `inner` to `outer`.
    pub(super) fn choose(
        &mut self,
        kind: JoinKind,
        outer: &Outer,
        inner: &mut Side,
        on: &[Scalar],
    ) -> Result<Choice> {
        let (left, right) = (outer.estimate, inner.best.estimate);
        let share = self.join_share(on, (&outer.slots, left.rows), (&inner.slots, right.rows));
        let rows = joined_rows(kind, left.rows, right.rows, share);
        let stops_early = matches!(kind, JoinKind::Semi | JoinKind::Anti).then_some(1.0);
        let looping = |way, each: f64, penalty: f64| {
            let cost = left.cost + left.rows * each + rows + penalty;
            Choice { way, estimate: Estimate { rows, startup: left.startup + each + penalty, cost } }
        };
        let repeat = looping(Way::Repeat, right.cost + right.rows * CONDITION_COST, 0.0);
        if inner.free.overlaps(&outer.slots) {
            return Ok(repeat);
        }

        let mut keys = HashKeys::default();
        let has_keys = on
            .iter()
            .any(|condition| keys.take(condition, &inner.slots, |slots| slots.overlaps(&outer.slots)));
        let pairs = left.rows * right.rows * if has_keys { share } else { 1.0 };
        // A hash join that spills loses its order.
        let is_barred = has_keys && (outer.ordered || !self.is_enabled("enable_hashjoin"));
        let hashing = |way, probe: Estimate, build: Estimate| {
            let built = build.cost + build.rows * BUILD_COST + if is_barred { DISABLED_COST } else { 0.0 };
            let cost = built + probe.cost + probe.rows * HASH_COST + pairs * CONDITION_COST + rows;
            Choice { way, estimate: Estimate { rows, startup: built + probe.startup, cost } }
        };
        let mut choices = vec![hashing(Way::HashInner, left, right)];
        if has_keys && stops_early.is_none() {
            choices.push(hashing(Way::HashOuter, right, left));
        }
        if kind != JoinKind::Full
            && let Some(probe) = self.probe(inner, on, &outer.slots, stops_early)?
        {
            let each = inner.probes[probe].1.as_ref();
            let each = each.map_or(f64::MAX, |node| self.probe_cost(node, left.rows, stops_early));
            let penalty = if self.is_enabled("enable_nestloop") { 0.0 } else { DISABLED_COST };
            choices.push(looping(Way::Probe(probe), each, penalty));
        }
        if is_barred && kind != JoinKind::Full && !inner.best.is_volatile() && !outer.ordered {
            choices.push(repeat);
        }
        let cost = |choice: &Choice| choice.estimate.cost_of(outer.wanted);
        let best =
            choices.into_iter().reduce(|best, next| if cost(&next) < cost(&best) { next } else { best });
        Ok(best.map_or(repeat, |best| {
            let loses_order = outer.ordered && has_keys && !matches!(best.way, Way::Probe(_));
            let never = Estimate { rows, startup: f64::INFINITY, cost: f64::INFINITY };
            if loses_order { Choice { estimate: never, ..best } } else { best }
        }))
    }

    /// Finds a plan for the inner rows that match one outer row, if it is much cheaper than reading all.
    fn probe(
        &mut self,
        inner: &mut Side,
        on: &[Scalar],
        outer: &SlotSet,
        wanted: Option<f64>,
    ) -> Result<Option<usize>> {
        if let Some(known) = inner.probes.iter().position(|(conditions, _)| conditions == on) {
            return Ok(inner.probes[known].1.as_ref().map(|_| known));
        }
        let is_scan = matches!(inner.translated.step, Step::Scan(_) | Step::Computed(_));
        if !on.iter().any(|it| it.reads(outer) && it.reads(&inner.slots))
            || (!is_scan && self.probes_tried >= MAX_PROBES)
            || inner.best.is_volatile()
        {
            return Ok(None);
        }
        self.probes_tried += usize::from(!is_scan);
        // A loop that rescans everything is ruinous if the outer side has more rows than was thought.
        let probe = Some(self.replan(inner, on, &Goal::first(wanted))?);
        let probe = probe.filter(|it| self.probe_cost(it, f64::MAX, None) < inner.best.estimate.cost / 2.0);
        let found = probe.as_ref().map(|_| inner.probes.len());
        inner.probes.push((on.to_vec(), probe));
        Ok(found)
    }
}

fn joined_rows(kind: JoinKind, left: f64, right: f64, share: f64) -> f64 {
    let matches = right * share;
    let rows = match kind {
        JoinKind::Inner => left * matches,
        JoinKind::Left | JoinKind::Right => left * matches.max(1.0),
        JoinKind::Full => (left * matches).max(left).max(right),
        JoinKind::Semi => left * matches.min(1.0),
        JoinKind::Anti => left * (1.0 - matches).max(0.1),
    };
    // Many cross joins would overflow.
    rows.clamp(1.0, 1e30)
}

/// Weakens an outer join whose null-extended rows could not pass `conditions`.
pub(super) fn simplify(node: &mut PlanNode, conditions: &[Scalar]) {
    let Step::Join(join) = &mut node.step else { return };
    let is_required = |input: &PlanNode| {
        let slots = input.filled();
        conditions.iter().any(|condition| condition.rejects_null(&slots))
    };
    if join.kind == JoinKind::Full && is_required(&node.inputs[1]) {
        node.inputs.swap(0, 1);
    }
    if join.kind == JoinKind::Full && is_required(&node.inputs[0]) {
        join.kind = JoinKind::Left;
    }
    if join.kind == JoinKind::Left && is_required(&node.inputs[1]) {
        join.kind = JoinKind::Inner;
    }
}

pub(super) fn build(
    kind: JoinKind,
    outer: PlanNode,
    mut inner: Side,
    mut on: Vec<Scalar>,
    choice: Choice,
) -> PlanNode {
    order_conditions(&mut on);
    // In a step of their own, subqueries can read for many rows at once.
    let is_hashed = kind == JoinKind::Inner && matches!(choice.way, Way::HashInner | Way::HashOuter);
    let can_wait = |it: &&Scalar| is_hashed && it.is_correlated() && it.as_equality().is_none();
    let late = on.split_off(on.len() - on.iter().rev().take_while(can_wait).count());
    let mut node = match choice.way {
        // With hash joins off, an inner side of several steps is still computed once, and its rows are kept.
        Way::Repeat if !inner.best.inputs.is_empty() && !inner.free.overlaps(&outer.filled()) => {
            let join = Join { method: JoinMethod::Hash, ..Join::new(kind, on) };
            PlanNode::new(Step::Join(Box::new(join)), vec![outer, inner.best])
        }
        Way::Repeat => outer.join(kind, inner.best, on),
        Way::Probe(probe) => match inner.probes.swap_remove(probe).1 {
            Some(probe) => outer.join(kind, probe, Vec::new()),
            None => outer.join(kind, inner.best, on),
        },
        Way::HashInner => hash_join(kind, outer, inner.best, on),
        Way::HashOuter => {
            hash_join(if kind == JoinKind::Left { JoinKind::Right } else { kind }, inner.best, outer, on)
        }
    };
    node.estimate = choice.estimate;
    PlanNode { estimate: choice.estimate, ..node.filter(late) }
}

fn hash_join(kind: JoinKind, outer: PlanNode, inner: PlanNode, mut on: Vec<Scalar>) -> PlanNode {
    let (outer_slots, inner_slots) = (outer.filled(), inner.filled());
    let mut keys = HashKeys::default();
    on.retain(|condition| !keys.take(condition, &inner_slots, |slots| slots.overlaps(&outer_slots)));
    let join = Join { method: JoinMethod::Hash, keys, ..Join::new(kind, on) };
    PlanNode::new(Step::Join(Box::new(join)), vec![outer, inner])
}
