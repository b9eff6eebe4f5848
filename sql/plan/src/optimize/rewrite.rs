//! Rewrites of a translated tree's joins that are worth making whatever the costs.

use quorate_catalog::{Deferral, Index};
use quorate_fiber as fiber;
use quorate_values::Result;

use crate::scalar::slots_of;
use crate::*;

impl Planner<'_> {
    /// `needed` are the slots that are read of its rows.
    pub(crate) fn rewrite_joins(&self, node: &mut PlanNode, needed: &SlotSet) -> Result<()> {
        let mut has_join = false;
        node.walk(&mut |node| has_join |= matches!(node.step, Step::Join(_)));
        if has_join { self.rewrite_beneath(node, needed) } else { Ok(()) }
    }

    fn rewrite_beneath(&self, node: &mut PlanNode, needed: &SlotSet) -> Result<()> {
        fiber::check_stack()?;
        while self.is_unread_join(node, needed) {
            *node = node.inputs.swap_remove(0);
        }
        match &mut node.step {
            Step::Project(columns) => columns.retain(|(slot, it)| needed.contains(*slot) || it.is_volatile()),
            Step::Filter(conditions) if matches!(node.inputs[0].step, Step::Join(_)) => {
                add_implied(conditions, &node.inputs)
            }
            Step::Join(join) if join.kind != JoinKind::Full => {
                add_implied(&mut join.conditions, &node.inputs)
            }
            _ => {}
        }
        let mut below = needed.clone();
        node.step.add_read(&mut below);
        let is_join = matches!(node.step, Step::Join(_));
        for (position, input) in node.inputs.iter_mut().enumerate().rev() {
            self.rewrite_beneath(input, &below)?;
            if is_join && position == 1 {
                below = below.union(&input.free());
            }
        }
        Ok(())
    }

    /// Whether it is a left join that gives each left row once, and of whose right row nothing is `needed`.
    fn is_unread_join(&self, node: &PlanNode, needed: &SlotSet) -> bool {
        let (Step::Join(join), [_, right]) = (&node.step, &node.inputs[..]) else { return false };
        let own = right.filled();
        join.kind == JoinKind::Left
            && !needed.overlaps(&own)
            && !right.is_volatile()
            && !join.conditions.iter().any(Scalar::is_volatile)
            && self.has_one_match(right, pinned_slots(&join.conditions, &own), &own)
    }

    /// Whether at most one row has any given values in the `pinned` slots. `own` are all that differ between rows.
    fn has_one_match(&self, mut node: &PlanNode, mut pinned: SlotSet, own: &SlotSet) -> bool {
        loop {
            match &node.step {
                Step::Filter(conditions) => pinned = pinned.union(&pinned_slots(conditions, own)),
                Step::Project(_) | Step::Sort(_) | Step::Barrier { .. } => {}
                Step::Scan(scan) => {
                    let is_pinned = |number: i16| pinned.contains(scan.slots[number as usize - 1]);
                    let mut unique = scan.table.indexes.iter().filter(|index| self.is_always_unique(index));
                    return unique
                        .any(|it| it.keys.iter().all(|key| key.part.column().is_some_and(is_pinned)));
                }
                Step::Aggregate(aggregate) => {
                    return aggregate.sets.len() == 1
                        && aggregate.keys.iter().all(|key| pinned.contains(key.0));
                }
                Step::Unique(keys) => {
                    return keys.iter().all(|key| key.as_slot().is_some())
                        && slots_of(keys).is_within(&pinned);
                }
                Step::Limit(limit) => {
                    return limit.ties.is_none() && limit.count == Scalar::Constant(1.into());
                }
                _ => return false,
            }
            node = &node.inputs[0];
        }
    }

    fn is_always_unique(&self, index: &Index) -> bool {
        index.unique
            && index.predicate.is_none()
            && index.deferral == Deferral::NotDeferrable
            && !index.incomplete
            && !index.collations.is_outdated()
            && !self.catalog.is_late(index.space)
    }
}

/// Those of the `own` slots that the conditions equate with something that reads none of them.
fn pinned_slots(conditions: &[Scalar], own: &SlotSet) -> SlotSet {
    let sides = conditions.iter().filter_map(Scalar::as_equality).flat_map(|(a, b)| [(a, b), (b, a)]);
    sides.filter(|(_, value)| !value.reads(own)).filter_map(|(column, _)| column.as_slot()).collect()
}

/// From `(a.x = 1 AND b.y = 2) OR (a.x = 3 AND b.y = 4)`, derives `a.x = 1 OR a.x = 3` and its like for `b`, which can
/// be tested before the join.
fn add_implied(conditions: &mut Vec<Scalar>, inputs: &[PlanNode]) {
    let is_disjunction = |condition: &&Scalar| matches!(condition, Scalar::Apply(Operation::Or, _));
    if !conditions.iter().any(|condition| is_disjunction(&condition)) {
        return;
    }
    let (mut pending, mut implied) = (Vec::from_iter(inputs), Vec::new());
    let all = inputs.iter().fold(SlotSet::default(), |all, input| all.union(&input.filled()));
    while let Some(input) = pending.pop() {
        if matches!(input.step, Step::Join(_) | Step::Filter(_)) {
            pending.extend(&input.inputs);
            continue;
        }
        let own = input.filled();
        let others = all.difference(&own);
        let spanning = conditions.iter().filter(is_disjunction).filter(|it| it.reads(&others));
        implied.extend(spanning.filter_map(|it| implied_for(it, &own, &others)).flat_map(Scalar::conjuncts));
    }
    for condition in implied {
        if !conditions.contains(&condition) {
            conditions.push(condition);
        }
    }
}

/// A condition on the `own` slots, and none of the `others`, that holds wherever this one does and cannot fail.
fn implied_for(condition: &Scalar, own: &SlotSet, others: &SlotSet) -> Option<Scalar> {
    let is_costly = |part: &Scalar| matches!(part, Scalar::Subquery(subplan) if !subplan.free.is_empty());
    match condition {
        Scalar::Apply(Operation::Or, arms) => {
            let arms = arms.iter().map(|arm| implied_for(arm, own, others));
            Some(Scalar::Apply(Operation::Or, arms.collect::<Option<_>>()?))
        }
        Scalar::Apply(Operation::And, parts) => {
            let mut parts: Vec<_> = parts.iter().filter_map(|part| implied_for(part, own, others)).collect();
            if parts.len() > 1 { Some(Scalar::Apply(Operation::And, parts)) } else { parts.pop() }
        }
        _ if !condition.reads(own) || condition.reads(others) => None,
        _ if condition.may_fail() || condition.is_volatile() || condition.any(&mut |it| is_costly(it)) => {
            None
        }
        _ => Some(condition.clone()),
    }
}
