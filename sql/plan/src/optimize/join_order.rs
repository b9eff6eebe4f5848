//! Orders inner joins. From each of several first tables it adds the cheapest next one, again and again,
//! so that planning stays quadratic however many tables there are.

use quorate_values::{Error, Result};

use super::join::{Choice, Outer, Side, build, simplify};
use super::{Goal, take};
use crate::scalar::slots_of;
use crate::*;

/// Up to this many tables, each is tried first. With more, only the few that yield the fewest rows are.
const MAX_EXHAUSTIVE_STARTS: usize = 10;
const STARTS_IN_LARGE_JOINS: usize = 2;
/// How many of the tables that could be joined next are costed.
const MAX_CANDIDATES: usize = 16;

struct Graph {
    sides: Vec<Side>,
    /// The conditions that link each side to others, with the slots of those others.
    edges: Vec<Vec<(Scalar, SlotSet)>>,
    slots: SlotSet,
}

/// A way to join all the sides.
struct Sequence {
    first: usize,
    /// A plan for the first side that gives the wanted order, which the joins then keep.
    in_order: Option<PlanNode>,
    steps: Vec<(usize, Choice)>,
    cost: f64,
}

impl Graph {
    /// The conditions that can be tested once `side` is added to `joined`, and not before.
    fn conditions(&self, joined: &SlotSet, side: usize) -> Vec<Scalar> {
        let ready = self.edges[side].iter().filter(|(_, others)| others.is_within(joined));
        ready.map(|(condition, _)| condition.clone()).collect()
    }

    /// Whether the sides that a `LATERAL` side reads are among `joined`.
    fn is_ready(&self, joined: &SlotSet, side: usize) -> bool {
        self.sides[side].free.intersection(&self.slots).is_within(joined)
    }
}

impl Planner<'_> {
    pub(super) fn best_order(
        &mut self,
        node: PlanNode,
        mut conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let slots = node.filled();
        let inputs = flatten(node, &mut conditions);
        let volatile = take(&mut conditions, Scalar::is_volatile);
        let gates = take(&mut conditions, |condition| !condition.reads(&slots));
        if !gates.is_empty() {
            let rejoined =
                inputs.into_iter().reduce(|left, right| left.join(JoinKind::Inner, right, Vec::new()));
            return self.optimize(
                rejoined.unwrap_or_else(PlanNode::unit),
                [gates, conditions, volatile].concat(),
                goal,
            );
        }
        spread_constants(&mut conditions, &slots);
        let mut sides = Vec::new();
        for input in inputs {
            let others = slots.difference(&input.filled());
            let own = take(&mut conditions, |condition| !condition.reads(&others));
            sides.push(self.side(input, own, Goal::ALL)?);
        }
        let reads: Vec<_> =
            conditions.iter().map(|condition| condition.slots().intersection(&slots)).collect();
        let edges_of = |side: &Side| {
            let linked = conditions.iter().zip(&reads).filter(|(_, read)| read.overlaps(&side.slots));
            linked.map(|(condition, read)| (condition.clone(), read.difference(&side.slots))).collect()
        };
        let mut graph = Graph { edges: sides.iter().map(edges_of).collect(), sides, slots };
        let sequence = self.best_sequence(&mut graph, goal)?;
        Ok(self.filtered(assemble(graph, sequence), volatile))
    }

    fn best_sequence(&mut self, graph: &mut Graph, goal: &Goal) -> Result<Sequence> {
        let mut starts: Vec<usize> =
            (0..graph.sides.len()).filter(|&side| graph.is_ready(&SlotSet::default(), side)).collect();
        let order_slots = slots_of(goal.order.iter().map(|key| &key.scalar)).intersection(&graph.slots);
        let ordering = starts.iter().copied().find(|&side| order_slots.is_within(&graph.sides[side].slots));
        if graph.sides.len() > MAX_EXHAUSTIVE_STARTS {
            starts.sort_by(|&a, &b| {
                graph.sides[a].best.estimate.rows.total_cmp(&graph.sides[b].best.estimate.rows)
            });
            starts.truncate(STARTS_IN_LARGE_JOINS);
        }
        let mut sequences = Vec::new();
        for first in starts {
            sequences.push(self.sequence(graph, first, None, goal)?);
        }
        if let Some(first) = ordering.filter(|_| goal.rows.is_some() && !goal.order.is_empty()) {
            let in_order = self.replan(&graph.sides[first], &[], goal)?;
            if in_order.ordered {
                sequences.push(self.sequence(graph, first, Some(in_order), goal)?);
            }
        }
        let best = sequences.into_iter().reduce(|best, next| if next.cost < best.cost { next } else { best });
        best.ok_or_else(|| Error::internal("lateral references form a cycle"))
    }

    fn sequence(
        &mut self,
        graph: &mut Graph,
        first: usize,
        in_order: Option<PlanNode>,
        goal: &Goal,
    ) -> Result<Sequence> {
        let ordered = in_order.is_some();
        let estimate = in_order.as_ref().unwrap_or(&graph.sides[first].best).estimate;
        let wanted = if ordered { goal.rows } else { goal.unordered().rows };
        let mut outer = Outer { estimate, slots: graph.sides[first].slots.clone(), ordered, wanted };
        let mut remaining: Vec<usize> = (0..graph.sides.len()).filter(|&side| side != first).collect();
        let rows = |side: &usize| graph.sides[*side].best.estimate.rows;
        remaining.sort_by(|a, b| rows(a).total_cmp(&rows(b)));
        let mut steps = Vec::new();
        while !remaining.is_empty() {
            self.share_thread()?;
            let (side, choice) = self.next_side(graph, &outer, &remaining)?;
            remaining.retain(|&other| other != side);
            outer.slots = outer.slots.union(&graph.sides[side].slots);
            outer.estimate = choice.estimate;
            steps.push((side, choice));
        }
        Ok(Sequence { first, in_order, steps, cost: goal.cost(outer.estimate, ordered) })
    }

    /// The cheapest side to join next. A cross join is the last resort.
    fn next_side(
        &mut self,
        graph: &mut Graph,
        outer: &Outer,
        remaining: &[usize],
    ) -> Result<(usize, Choice)> {
        let ready = remaining.iter().copied().filter(|&side| graph.is_ready(&outer.slots, side));
        let ready = ready.map(|side| (side, graph.conditions(&outer.slots, side)));
        let is_linked = |(side, on): &(usize, Vec<Scalar>)| {
            !on.is_empty() || graph.sides[*side].free.overlaps(&outer.slots)
        };
        let mut candidates: Vec<_> = ready.clone().filter(is_linked).take(MAX_CANDIDATES).collect();
        if candidates.is_empty() {
            candidates = ready.take(MAX_CANDIDATES).collect();
        }
        let mut best: Option<(f64, usize, Choice)> = None;
        for (side, on) in candidates {
            let choice = self.choose(JoinKind::Inner, outer, &mut graph.sides[side], &on)?;
            // Each row that a join yields is work for the joins after it.
            let burden =
                choice.estimate.cost + choice.estimate.rows * (remaining.len() - 1) as f64 * super::HASH_COST;
            if best.is_none_or(|(least, ..)| burden < least) {
                best = Some((burden, side, choice));
            }
        }
        best.map(|(_, side, choice)| (side, choice))
            .ok_or_else(|| Error::internal("lateral references form a cycle"))
    }
}

/// The inputs of a tree of inner joins, left to right. The joins' conditions are added to `conditions`.
fn flatten(node: PlanNode, conditions: &mut Vec<Scalar>) -> Vec<PlanNode> {
    let mut inputs = Vec::new();
    let mut pending = vec![node];
    while let Some(mut node) = pending.pop() {
        simplify(&mut node, conditions);
        match &mut node.step {
            Step::Join(join) if join.kind == JoinKind::Inner => conditions.append(&mut join.conditions),
            Step::Filter(own) if !own.iter().any(Scalar::is_volatile) => conditions.append(own),
            _ => {
                inputs.push(node);
                continue;
            }
        }
        pending.extend(node.inputs.into_iter().rev());
    }
    inputs
}

/// Derives `a = 1` from `a = b` and `b = 1`.
fn spread_constants(conditions: &mut Vec<Scalar>, own: &SlotSet) {
    let both_ways = |condition: &Scalar| {
        let sides = condition.as_equality().map(|(a, b)| [(a.clone(), b.clone()), (b.clone(), a.clone())]);
        sides
            .into_iter()
            .flatten()
            .filter(|(column, _)| column.as_slot().is_some_and(|slot| own.contains(slot)))
    };
    let (mut fixed, links): (Vec<_>, Vec<_>) =
        conditions.iter().flat_map(both_ways).partition(|(_, value)| !value.reads(own));
    let mut next = 0;
    while let Some((known, value)) = fixed.get(next).cloned() {
        for (column, _) in links.iter().filter(|(_, other)| *other == known) {
            if fixed.iter().all(|(other, _)| other != column) {
                fixed.push((column.clone(), value.clone()));
                conditions.push(Scalar::equality(column.clone(), value.clone()));
            }
        }
        next += 1;
    }
}

fn assemble(graph: Graph, sequence: Sequence) -> PlanNode {
    let mut joined = graph.sides[sequence.first].slots.clone();
    let mut steps = Vec::new();
    for &(side, choice) in &sequence.steps {
        steps.push((side, graph.conditions(&joined, side), choice));
        joined = joined.union(&graph.sides[side].slots);
    }
    let ordered = sequence.in_order.is_some();
    let mut node = sequence.in_order.unwrap_or_else(|| graph.sides[sequence.first].best.clone());
    let mut sides: Vec<Option<Side>> = graph.sides.into_iter().map(Some).collect();
    for (side, on, choice) in steps {
        if let Some(side) = sides[side].take() {
            node = build(JoinKind::Inner, node, side, on, choice);
        }
    }
    PlanNode { ordered, ..node }
}
