//! Decorrelation: keeps a subquery, a `LATERAL` item or a recursive term from reading the same rows for each outer row.
//!
//! The subtree still runs once for each outer row that reaches it, so its aggregates, limits, errors and guards mean
//! what they did. Only the search for the rows that match changes, from a scan to a lookup in a hash table.

use super::take;
use crate::*;

/// The most rows that are expected to stay in memory, if they are kept where that is not needed to search them.
const MAX_KEPT_ROWS: f64 = 100_000.0;

/// A filter that starts many times, over rows that are the same each time. Once that has proved costly, it hashes them.
#[derive(Clone)]
pub struct HashedFilter {
    pub conditions: Vec<Scalar>,
    /// The equalities among `conditions` between the rows and the outer values. With none, the rows are merely kept.
    pub keys: HashKeys,
    pub carried: Vec<Slot>,
    /// Whether the input may be read further than any start has asked for.
    pub is_harmless: bool,
}

impl Planner<'_> {
    /// Changes an optimized node that will be started many times, so that it keeps what does not change.
    pub(crate) fn decorrelate(&self, node: &mut PlanNode) {
        if !self.is_enabled("enable_hashjoin") {
            return;
        }
        match &mut node.step {
            Step::Scan(scan) if scan.path.nearest.is_none() => {
                let own: SlotSet = scan.filled().collect();
                let is_fixed = |condition: &Scalar| condition.slots().is_within(&own);
                let keys = correlating_keys(&scan.filter, &own);
                // With no key to search by, keeping the rows saves only reading them again.
                let is_worthwhile = keys.is_some() || node.estimate.cost <= MAX_KEPT_ROWS;
                if !is_worthwhile || !scan.path.conditions.iter().all(is_fixed) {
                    return;
                }
                // A condition that can fail stays behind those that were guarding it.
                let conditions =
                    take(&mut scan.filter, |it| !is_fixed(it) || it.may_fail() || it.is_volatile());
                let share = self.selectivity(&conditions, &own).max(f64::EPSILON);
                let rows = (node.estimate.rows / share).min(node.estimate.cost);
                let input = PlanNode { estimate: Estimate { rows, ..node.estimate }, ..node.clone() };
                let keys = keys.unwrap_or_default();
                let filter = HashedFilter { conditions, keys, carried: Vec::new(), is_harmless: true };
                (node.step, node.inputs) = (Step::HashedFilter(Box::new(filter)), vec![input]);
            }
            Step::Filter(conditions) if is_invariant(&node.inputs[0]) => {
                let Some(keys) = correlating_keys(conditions, &node.inputs[0].filled()) else { return };
                let (conditions, is_harmless) =
                    (std::mem::take(conditions), self.is_harmless(&node.inputs[0]));
                let filter = HashedFilter { conditions, keys, carried: Vec::new(), is_harmless };
                node.step = Step::HashedFilter(Box::new(filter));
            }
            // A join keeps the table of its inner side, so that had better be the side that does not change.
            Step::Join(join) if join.kind == JoinKind::Inner && !join.keys.outer.is_empty() => {
                let (outer, inner) = (&node.inputs[0], &node.inputs[1]);
                let own = outer.filled();
                if !inner.free().is_empty()
                    && !inner.is_volatile()
                    && outer.estimate.rows <= MAX_KEPT_ROWS
                    && is_invariant(outer)
                    && self.is_harmless(outer)
                    && join.keys.outer.iter().all(|key| key.slots().is_within(&own) && !key.may_fail())
                {
                    std::mem::swap(&mut join.keys.outer, &mut join.keys.inner);
                    node.inputs.swap(0, 1);
                }
            }
            _ => {}
        }
    }

    /// Whether reading all of its rows is sure to end, without an error or an effect.
    fn is_harmless(&self, node: &PlanNode) -> bool {
        match &node.step {
            Step::Cte { id, .. } => match &self.ctes[*id].root {
                Root::Query { node, outputs } => {
                    !matches!(node.step, Step::Recursive(_))
                        && !node.may_fail()
                        && !outputs.iter().any(Scalar::may_fail)
                }
                Root::Modify(_) => false,
            },
            _ => !node.may_fail(),
        }
    }
}

/// Whether it gives the same rows each time that it starts.
pub(crate) fn is_invariant(node: &PlanNode) -> bool {
    node.free().is_empty() && !node.is_volatile()
}

/// The equalities between the `own` slots and outer ones, if there are any.
fn correlating_keys(conditions: &[Scalar], own: &SlotSet) -> Option<HashKeys> {
    let mut runs_query = |part: &Scalar| {
        matches!(part, Scalar::Subquery(_)) || matches!(part, Scalar::Apply(it, _) if it.routine().is_some())
    };
    let mut keys = HashKeys::default();
    for condition in conditions {
        let may_fail_on_row = condition.operands().iter().any(|side| side.reads(own) && side.may_fail());
        if !may_fail_on_row && !condition.any(&mut runs_query) {
            keys.take(condition, own, |outer| !outer.is_empty());
        }
    }
    (!keys.outer.is_empty()).then_some(keys)
}
