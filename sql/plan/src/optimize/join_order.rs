//! Orders joins.
//!
//! A greedy pass adds the cheapest next input, again and again, from each of several first ones. It stays quadratic
//! however many inputs there are. If they are few, and the plan is costly enough to repay it, every order in which each
//! input is added to those before it is then searched, keeping the cheapest way to join each set.

use std::collections::BTreeMap;

use quorate_values::{Error, Result};

use super::estimate::{HASH_COST, conditions_cost, late_match_cost};
use super::join::{Choice, Outer, build};
use super::join_graph::{Graph, Member, flatten};
use super::{Goal, take};
use crate::scalar::slots_of;
use crate::*;

/// Up to this many inputs, each is tried first, and all orders may be searched. With more, only the few that yield the
/// fewest rows are tried first.
const MAX_SEARCHED_INPUTS: usize = 10;
const STARTS_IN_LARGE_JOINS: usize = 2;
/// How many of the inputs that could be joined next are costed in the greedy pass.
const MAX_CANDIDATES: usize = 16;
/// What costing one join is itself taken to cost.
const SEARCH_STEP_COST: f64 = 10.0;

/// A way to begin.
struct Start {
    member: usize,
    /// A plan for it other than its best.
    plan: Option<PlanNode>,
    /// Whether that gives the wanted order, which the joins then keep.
    ordered: bool,
    /// If it is the right side of a semi join, whose distinct keys then drive inner joins, the conditions of those.
    keys: Vec<Scalar>,
}

/// A way to join some of the members.
#[derive(Clone)]
struct Sequence {
    start: usize,
    steps: Vec<(usize, Choice)>,
    outer: Outer,
}

struct Search<'g> {
    graph: Graph,
    starts: Vec<Start>,
    goal: &'g Goal,
    /// The cheapest way found to join all the members, with its cost.
    best: Option<(f64, Sequence)>,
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
            let mut inputs = inputs.into_iter();
            let first = inputs.next().map_or_else(PlanNode::unit, |input| input.node);
            let rejoined = inputs.fold(first, |left, right| left.join(right.kind, right.node, right.on));
            return self.optimize(rejoined, [gates, conditions, volatile].concat(), goal);
        }
        let graph = Graph::new(self, inputs, conditions, slots)?;
        let mut search = Search { starts: starts(self, &graph, goal)?, graph, goal, best: None };
        let count = search.graph.members.len();
        for start in 0..search.starts.len() {
            if search.starts[start].plan.is_some() || search.repays(count * (count - 1) / 2) {
                search.greedily(self, start)?;
            }
        }
        if (3..=MAX_SEARCHED_INPUTS).contains(&count) && search.repays(count << (count - 1)) {
            search.exhaustively(self)?;
        }
        let node = search.assemble(self)?;
        Ok(self.filtered(node, volatile))
    }
}

/// The likeliest come first, so that the others are soon given up.
fn starts(planner: &mut Planner, graph: &Graph, goal: &Goal) -> Result<Vec<Start>> {
    let members = &graph.members;
    let mut free: Vec<usize> = (0..members.len())
        .filter(|&at| members[at].kind == JoinKind::Inner && members[at].needs.is_empty())
        .collect();
    let order_slots = slots_of(goal.order.iter().map(|key| &key.scalar)).intersection(&graph.slots);
    let ordering = free.iter().copied().find(|&at| order_slots.is_within(&members[at].side.slots));
    let most = if members.len() > MAX_SEARCHED_INPUTS { STARTS_IN_LARGE_JOINS } else { members.len() };
    free.sort_by(|&a, &b| members[a].side.best.estimate.rows.total_cmp(&members[b].side.best.estimate.rows));
    let plain = |member| Start { member, plan: None, ordered: false, keys: Vec::new() };
    let mut starts: Vec<Start> = free.into_iter().take(most).map(plain).collect();
    if let Some(member) = ordering.filter(|_| goal.rows.is_some() && !goal.order.is_empty()) {
        let plan = planner.replan(&members[member].side, &[], goal)?;
        if plan.ordered {
            starts.push(Start { plan: Some(plan), ordered: true, ..plain(member) });
        }
    }
    let driving = members.iter().enumerate().filter_map(|(at, member)| {
        let plan = Some(distinct_keys(planner, member, graph)?);
        Some(Start { plan, keys: member.on.clone(), ..plain(at) })
    });
    starts.extend(driving.take(most));
    Ok(starts)
}

/// The distinct keys of a semi join's right side, if it is compared only by those.
fn distinct_keys(planner: &Planner, member: &Member, graph: &Graph) -> Option<PlanNode> {
    let (side, all, mut keys) = (&member.side, &graph.slots, HashKeys::default());
    let is_keyed = member.kind == JoinKind::Semi
        && !graph.is_read(member)
        && !member.on.is_empty()
        && !side.free.overlaps(all)
        && member.on.iter().all(|condition| keys.take(condition, &side.slots, |slots| slots.overlaps(all)));
    let slots = keys.inner.iter().map(Scalar::as_slot).collect::<Option<SlotSet>>().filter(|_| is_keyed)?;
    let distinct = Aggregate::new(slots.iter().map(|slot| (slot, Scalar::Slot(slot))).collect(), Vec::new());
    let rows = side.best.estimate.rows;
    let groups = if keys.inner.iter().all(|key| planner.profile(key).is_some()) {
        planner.groups(&keys.inner, rows)
    } else {
        rows
    };
    Some(side.best.clone().block(Step::Aggregate(Box::new(distinct)), groups, rows * HASH_COST))
}

impl Sequence {
    /// No way to go on from it costs less.
    fn least_cost(&self) -> f64 {
        if self.outer.wanted.is_some() { self.outer.estimate.startup } else { self.outer.estimate.cost }
    }
}

impl Search<'_> {
    fn begin(&self, start: usize) -> Sequence {
        let Start { member, plan, ordered, .. } = &self.starts[start];
        let side = &self.graph.members[*member].side;
        let wanted = if *ordered { self.goal.rows } else { self.goal.unordered().rows };
        let estimate = plan.as_ref().unwrap_or(&side.best).estimate;
        Sequence {
            start,
            steps: Vec::new(),
            outer: Outer { estimate, slots: side.slots.clone(), ordered: *ordered, wanted },
        }
    }

    fn remaining(&self, sequence: &Sequence) -> Vec<usize> {
        let mut is_joined = vec![false; self.graph.members.len()];
        is_joined[self.starts[sequence.start].member] = true;
        sequence.steps.iter().for_each(|(member, _)| is_joined[*member] = true);
        (0..is_joined.len()).filter(|&member| !is_joined[member]).collect()
    }

    /// The conditions on all rows that adding `member` to `joined` lets be tested.
    fn conditions(&self, start: usize, joined: &SlotSet, member: usize) -> Vec<Scalar> {
        let own = &self.graph.members[member].side.slots;
        let is_ready = |key: &&Scalar| {
            let read = key.slots().intersection(&self.graph.slots);
            read.overlaps(own) && read.difference(own).is_within(joined)
        };
        let mut conditions = self.graph.conditions(joined, member);
        conditions.extend(self.starts[start].keys.iter().filter(is_ready).cloned());
        conditions
    }

    /// The members that may be joined next, with their conditions. A cross join of many rows is the last resort.
    fn candidates(&self, sequence: &Sequence, remaining: &[usize]) -> Vec<(usize, Vec<Scalar>)> {
        let (members, joined) = (&self.graph.members, &sequence.outer.slots);
        let is_single =
            |member: usize| matches!(&members[member].side.best.step, Step::Scan(scan) if scan.is_point());
        let has_one_row = is_single(self.starts[sequence.start].member)
            && sequence.steps.iter().all(|(it, _)| is_single(*it));
        let ready = remaining.iter().filter(|&&member| members[member].needs.is_within(joined));
        let ready = ready.map(|&member| (member, self.conditions(sequence.start, joined, member)));
        let is_linked = |(member, conditions): &(usize, Vec<Scalar>)| {
            !conditions.is_empty() || !members[*member].needs.is_empty() || has_one_row || is_single(*member)
        };
        let linked: Vec<_> = ready.clone().filter(is_linked).take(MAX_CANDIDATES).collect();
        if linked.is_empty() { ready.take(MAX_CANDIDATES).collect() } else { linked }
    }

    /// The cheapest way to join a member next, and what is known of the rows after that.
    fn step(
        &mut self,
        planner: &mut Planner,
        outer: &Outer,
        member: usize,
        conditions: &[Scalar],
    ) -> Result<(Choice, Outer)> {
        let Member { side, kind, on, .. } = &mut self.graph.members[member];
        let (on, after) =
            if *kind == JoinKind::Inner { (conditions, &[][..]) } else { (&on[..], conditions) };
        let choice = planner.choose(*kind, outer, side, on)?;
        let (slots, mut estimate) = (outer.slots.union(&side.slots), choice.estimate);
        if !after.is_empty() {
            estimate.cost += estimate.rows * conditions_cost(after);
            estimate.rows = (estimate.rows * planner.filter_share(after, &slots)).max(1.0);
        }
        Ok((choice, Outer { estimate, slots, ordered: outer.ordered, wanted: outer.wanted }))
    }

    /// Whether a better plan could save more than it takes to cost this many joins.
    fn repays(&self, steps: usize) -> bool {
        self.best.as_ref().is_none_or(|(cost, _)| *cost > SEARCH_STEP_COST * steps as f64)
    }

    fn is_beaten(&self, sequence: &Sequence) -> bool {
        self.best.as_ref().is_some_and(|(cost, _)| sequence.least_cost() >= *cost)
    }

    fn consider(&mut self, whole: Sequence) {
        let Outer { estimate, ordered, .. } = whole.outer;
        let kept = if ordered { estimate.rows / self.begin(whole.start).outer.estimate.rows } else { 1.0 };
        let cost = self.goal.cost(estimate, ordered) + late_match_cost(estimate, kept);
        if self.best.as_ref().is_none_or(|(least, _)| cost < *least) {
            self.best = Some((cost, whole));
        }
    }

    fn greedily(&mut self, planner: &mut Planner, start: usize) -> Result<()> {
        let mut sequence = self.begin(start);
        let mut remaining = self.remaining(&sequence);
        let rows = |member: &usize| self.graph.members[*member].side.best.estimate.rows;
        if remaining.len() > MAX_CANDIDATES {
            remaining.sort_by(|a, b| rows(a).total_cmp(&rows(b)));
        }
        while !remaining.is_empty() {
            planner.share_thread()?;
            if self.is_beaten(&sequence) {
                return Ok(());
            }
            let mut best: Option<(f64, usize, Choice, Outer)> = None;
            for (member, conditions) in self.candidates(&sequence, &remaining) {
                let (choice, outer) = self.step(planner, &sequence.outer, member, &conditions)?;
                // Each row that a join yields is work for the joins after it.
                let burden =
                    outer.estimate.cost + outer.estimate.rows * (remaining.len() - 1) as f64 * HASH_COST;
                if best.as_ref().is_none_or(|(least, ..)| burden < *least) {
                    best = Some((burden, member, choice, outer));
                }
            }
            let Some((_, member, choice, outer)) = best else { return Ok(()) };
            remaining.retain(|&other| other != member);
            sequence.steps.push((member, choice));
            sequence.outer = outer;
        }
        self.consider(sequence);
        Ok(())
    }

    /// Sequences compete if they have joined the same members, and neither began with a plan of its own.
    fn exhaustively(&mut self, planner: &mut Planner) -> Result<()> {
        let key = |(at, start): (usize, &Start)| (start.plan.as_ref().map(|_| at), 1u32 << start.member);
        let begun = (0..self.starts.len()).map(|start| self.begin(start));
        let mut level: BTreeMap<_, Sequence> = self.starts.iter().enumerate().map(key).zip(begun).collect();
        for _ in 1..self.graph.members.len() {
            let cost = |outer: &Outer| {
                outer.estimate.cost_of(outer.wanted)
                    + outer.estimate.rows.min(outer.wanted.unwrap_or(f64::MAX))
            };
            for ((kind, joined), sequence) in std::mem::take(&mut level) {
                planner.share_thread()?;
                if self.is_beaten(&sequence) {
                    continue;
                }
                for (member, conditions) in self.candidates(&sequence, &self.remaining(&sequence)) {
                    let (choice, outer) = self.step(planner, &sequence.outer, member, &conditions)?;
                    let key = (kind, joined | 1 << member);
                    if level.get(&key).is_none_or(|known| cost(&outer) < cost(&known.outer)) {
                        let steps = [&sequence.steps[..], &[(member, choice)]].concat();
                        level.insert(key, Sequence { start: sequence.start, steps, outer });
                    }
                }
            }
        }
        level.into_values().for_each(|whole| self.consider(whole));
        Ok(())
    }

    fn assemble(mut self, planner: &Planner) -> Result<PlanNode> {
        let (_, sequence) =
            self.best.take().ok_or_else(|| Error::internal("lateral references form a cycle"))?;
        let mut joined = self.begin(sequence.start).outer.slots;
        let mut steps = Vec::new();
        for &(member, choice) in &sequence.steps {
            steps.push((member, self.conditions(sequence.start, &joined, member), choice));
            joined = joined.union(&self.graph.members[member].side.slots);
        }
        let start = self.starts.swap_remove(sequence.start);
        let mut node = start.plan.unwrap_or_else(|| self.graph.members[start.member].side.best.clone());
        let mut members: Vec<Option<Member>> = self.graph.members.into_iter().map(Some).collect();
        for (member, conditions, choice) in steps {
            let Some(Member { side, kind, on, .. }) = members[member].take() else { continue };
            node = match kind {
                JoinKind::Inner => build(kind, node, side, conditions, choice),
                _ => planner.filtered(build(kind, node, side, on, choice), conditions),
            };
        }
        Ok(PlanNode { ordered: start.ordered, ..node })
    }
}
