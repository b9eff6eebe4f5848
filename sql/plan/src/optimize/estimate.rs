//! Guesses how many rows each step yields, and says what work costs.

use quorate_values::Value;

use super::profile::{Profile, correlation};
use crate::*;

/// Costs, relative to scanning one row.
pub const CONDITION_COST: f64 = 0.3;
pub const HASH_COST: f64 = 1.5;
pub const SEEK_COST: f64 = 15.0;
/// Waiting for another node.
pub const ROUND_TRIP_COST: f64 = 300.0;
/// Added to a method that a setting has turned off, which is then used only if there is no other.
pub const DISABLED_COST: f64 = 1e12;

/// The share of its whole cost that a plan is charged for hoping to skip most of its rows.
const LATE_MATCH_RISK: f64 = 0.02;
/// How many more times a loop is charged for reading a table whole, since its rows may be many more than was thought.
const RESCAN_RISK: f64 = 3.0;

/// The rows of anything that there is no way to count beforehand.
pub const GUESSED_ROWS: f64 = 100.0;
/// The length of an array that is not yet known.
const GUESSED_ELEMENTS: f64 = 10.0;
pub const GUESSED_DISTINCT: f64 = 100.0;
/// A lookup join's batches start small, and grow by this factor up to this many rows.
const BATCH_GROWTH: f64 = 4.0;
const BATCH_ROWS: f64 = 256.0;

impl Estimate {
    pub(super) fn of_rows(rows: f64) -> Estimate {
        Estimate { rows, startup: 0.0, cost: rows }
    }

    /// The cost of only the first rows.
    pub(super) fn cost_of(&self, rows: Option<f64>) -> f64 {
        let share = rows.map_or(1.0, |rows| (rows / self.rows.max(1.0)).min(1.0));
        self.startup + (self.cost - self.startup).max(0.0) * share
    }
}

/// The cost of the scans in a plan that read their tables whole.
fn rescan_cost(plan: &PlanNode) -> f64 {
    let mut cost = 0.0;
    plan.walk(&mut |node| {
        if matches!(&node.step, Step::Scan(scan) if !scan.path.is_restricted() && scan.expected.is_none()) {
            cost += node.estimate.cost;
        }
    });
    cost.min(plan.estimate.cost)
}

/// What a plan that hopes to stop early is charged besides, if it keeps only this share of the rows that it reads. Those
/// may all come late, so a plan with a milder worst case wins a close call.
pub fn late_match_cost(estimate: Estimate, kept_share: f64) -> f64 {
    if kept_share < 1.0 { LATE_MATCH_RISK * (1.0 - kept_share) * estimate.cost } else { 0.0 }
}

/// The cost of sorting `rows`, of which only the first `kept` may be wanted.
pub fn sort_cost(rows: f64, kept: Option<f64>) -> f64 {
    rows * (2.0 + 0.3 * kept.map_or(rows, |kept| kept.min(rows)).max(2.0).log2())
}

/// The cost of testing one row, with the subqueries that must run for it.
pub fn conditions_cost(conditions: &[Scalar]) -> f64 {
    let mut cost = CONDITION_COST * conditions.len() as f64;
    for condition in conditions {
        condition.any(&mut |part| {
            if let Scalar::Subquery(subplan) = part
                && !subplan.free.is_empty()
            {
                let wanted = matches!(subplan.kind, SubplanKind::Exists).then_some(1.0);
                cost += subplan.node.estimate.cost_of(wanted);
            }
            false
        });
    }
    cost
}

impl Planner<'_> {
    /// The rows that set-returning calls give for one input row.
    pub(super) fn expansion(&self, expand: &Expand) -> f64 {
        let rows = |call: &SetCall| match (&call.callee, &call.arguments[..]) {
            (SetCallee::Single, _) => 1.0,
            (SetCallee::Routine(routine), _) => routine.function.rows.map_or(GUESSED_ROWS, f64::from),
            (callee, [array]) if callee.name() == "unnest" => {
                self.estimated_count(array).unwrap_or(GUESSED_ELEMENTS)
            }
            (callee, [Scalar::Constant(Value::Int(first)), Scalar::Constant(Value::Int(last))])
                if callee.name() == "generate_series" =>
            {
                *last as f64 - *first as f64 + 1.0
            }
            _ => GUESSED_ELEMENTS,
        };
        expand.calls.iter().map(rows).fold(1.0, f64::max)
    }

    pub(super) fn leaf_rows(&self, step: &Step) -> f64 {
        match step {
            Step::Values { rows, .. } => rows.len() as f64,

            Step::Cte { id, .. } => match &self.ctes[*id].root {
                Root::Query { node, .. } => node.estimate.rows,
                Root::Modify(modify) => modify.source().node.estimate.rows,
            },
            Step::WorkTable { .. } => GUESSED_ELEMENTS,
            _ => GUESSED_ROWS,
        }
    }

    /// The cost of one round trip to a scan's rows.
    pub(super) fn round_trip(&self, scan: &Scan) -> f64 {
        let is_remote =
            self.context.is_some_and(|cx| cx.past().is_none() && !statistics::is_local(cx, &scan.table));
        if is_remote { ROUND_TRIP_COST } else { 0.0 }
    }

    /// What running `probe` costs for each of `rows`, of which each run wants only so many. If it can be run ahead, a batch
    /// of rows shares its round trips.
    pub(super) fn probe_cost(&self, probe: &PlanNode, rows: f64, wanted: Option<f64>) -> f64 {
        // A point's estimate leaves its round trip out, so that its plan suits any node.
        let (mut counted, mut uncounted) = (0.0, 0.0);
        probe.walk(&mut |node| match &node.step {
            Step::Scan(scan) if scan.is_point() => uncounted += self.round_trip(scan),
            Step::Scan(scan) => {
                counted += f64::min(node.estimate.startup - SEEK_COST, 2.0 * self.round_trip(scan)).max(0.0)
            }
            _ => {}
        });
        let rows = rows.max(1.0);
        let batches = rows.min(BATCH_ROWS).log(BATCH_GROWTH).max(1.0) + rows / BATCH_ROWS;
        let share = if probe.can_rehearse() { (batches / rows).min(1.0) } else { 1.0 };
        let work = (probe.estimate.cost_of(wanted) - counted).max(probe.estimate.startup.min(SEEK_COST));
        work + share * (counted + uncounted) + RESCAN_RISK * rescan_cost(probe)
    }

    /// How many different values of `keys` there are among `rows`.
    pub(super) fn groups<'s>(&self, keys: impl IntoIterator<Item = &'s Scalar>, rows: f64) -> f64 {
        let (mut groups, mut profiles) = (1.0, Vec::new());
        for key in keys.into_iter().filter(|key| key.as_constant().is_none()) {
            let profile = self.profile(key);
            groups *= profile.map_or(GUESSED_DISTINCT, |profile| profile.total_distinct);
            profiles.extend(profile);
        }
        f64::min(groups / correlation(&profiles), rows).max(1.0)
    }

    /// The share of pairs that pass the conditions of a join whose sides have these slots and rows.
    pub(super) fn join_share(
        &self,
        conditions: &[Scalar],
        outer: (&SlotSet, f64),
        inner: (&SlotSet, f64),
    ) -> f64 {
        let (mut keys, mut share) = (HashKeys::default(), 1.0);
        for condition in conditions {
            if !keys.take(condition, inner.0, |slots| slots.overlaps(outer.0)) {
                share *= self.selectivity(std::slice::from_ref(condition), &outer.0.union(inner.0));
            }
        }
        // The side with fewer combinations of keys is taken to have only such as the other has too.
        let (mut combinations, mut most_rows) = (1.0, outer.1.max(inner.1));
        for (keys, rows) in [(&keys.outer, outer.1), (&keys.inner, inner.1)] {
            let profiles: Vec<&Profile> = keys.iter().filter_map(|key| self.profile(key)).collect();
            let known = profiles.iter().map(|it| it.total_distinct).product::<f64>() / correlation(&profiles);
            let own = if profiles.len() < keys.len() { known.max(rows) } else { known };
            combinations = f64::max(combinations, own);
            most_rows = profiles.iter().map(|it| it.total_rows).fold(most_rows, f64::max);
            share *= profiles.iter().map(|it| it.not_null_share().max(1.0 / it.total_rows)).product::<f64>();
        }
        share / combinations.min(most_rows.max(1.0))
    }
}

/// How many separate values or ranges a restriction admits, as far as that shows without computing anything.
pub fn listed_values(restriction: &Restriction) -> f64 {
    match restriction {
        Restriction::InSet(values) => values.len() as f64,
        Restriction::AnyOf(Scalar::Apply(Operation::Array, items)) => items.len() as f64,
        Restriction::AnyOf(_) => GUESSED_ELEMENTS,
        Restriction::Union(arms) => {
            arms.iter().map(|arm| arm.iter().map(listed_values).fold(1.0, f64::max)).sum()
        }
        _ => 1.0,
    }
}
