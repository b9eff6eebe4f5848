//! Plans an aggregate over hash joins to run beside the data of the scan that probes them.
//!
//! The inner rows are read first, and travel with the scan's program. Since there may turn out to be too many,
//! the plan keeps the usual steps as well.

use quorate_values::Result;

use super::fragment::{Exporter, depends_on_order};
use super::*;

/// The most inner rows that are expected to fit a program, and how many scanned rows must repay each.
const MAX_INNER_ROWS: f64 = 200_000.0;
const MIN_SCANNED_PER_INNER_ROW: f64 = 4.0;

#[derive(Clone)]
pub struct SiteJoin {
    /// The scans beneath the [`stages`], with programs that include those and the aggregate.
    pub input: PlanNode,
    /// Combines the groups that come back.
    pub finish: Aggregate,
    /// The slot that takes each join's encoded inner rows, from the top join down.
    pub tables: Vec<Slot>,
}

impl PlanNode {
    /// Whether it is a step that a program can apply to the rows of its first input.
    pub fn is_stage(&self) -> bool {
        match &self.step {
            Step::Filter(_) | Step::Project(_) => true,
            Step::Join(join) => {
                let has_only_keys = join.conditions.is_empty() && !join.kind.keeps_unmatched_inner();
                join.method == JoinMethod::Hash && (join.kind == JoinKind::Inner || has_only_keys)
            }
            _ => false,
        }
    }
}

/// The steps from `top` down to the node that feeds them.
pub fn stages(top: &PlanNode) -> impl Iterator<Item = &PlanNode> {
    std::iter::successors(Some(top), |node| node.inputs.first()).take_while(|node| node.is_stage())
}

impl Planner<'_> {
    /// A copy of the scans beneath an unfinished `input`, if its steps may be worth running beside them.
    pub(super) fn scans_beneath(&self, aggregate: &Aggregate, input: &PlanNode) -> Option<PlanNode> {
        let scans = &stages(input).last()?.inputs[0];
        let inner_rows: f64 =
            stages(input).filter_map(|node| node.inputs.get(1)).map(|it| it.estimate.rows).sum();
        let is_promising = matches!(scans.step, Step::Scan(_) | Step::Append { .. })
            && inner_rows <= MAX_INNER_ROWS.min(scans.estimate.cost / MIN_SCANNED_PER_INNER_ROW)
            && !aggregate.calls.iter().any(depends_on_order)
            && self.uses_batches();
        is_promising.then(|| scans.clone())
    }

    pub(super) fn site_join(
        &mut self,
        aggregate: &Aggregate,
        input: &PlanNode,
        mut scans: PlanNode,
        groups: f64,
    ) -> Result<Option<Box<SiteJoin>>> {
        let mut table = |node: &PlanNode| matches!(node.step, Step::Join(_)).then(|| self.new_slot(""));
        let above: Vec<_> = stages(input).map(|node| (node, table(node))).collect();
        let mut finish = aggregate.clone();
        let is_pushed = self.push_aggregate(&mut finish, &above, &mut scans, groups)?;
        let tables = above.iter().filter_map(|(_, table)| *table).collect();
        Ok(is_pushed.then(|| Box::new(SiteJoin { input: scans, finish, tables })))
    }
}

impl Exporter<'_, '_> {
    /// Exports steps that are given from the top, each with the slot of its table if it is a join.
    pub(super) fn export_stages(&mut self, above: &[(&PlanNode, Option<Slot>)]) -> Option<Vec<Stage>> {
        let mut stages = Vec::new();
        if let Some((top, _)) = above.first() {
            self.own = self.own.union(&top.filled());
            self.is_reached = false;
        }
        for (node, table) in above.iter().rev() {
            match (&node.step, *table) {
                (Step::Filter(conditions), _) => stages.push(Stage::Filter(self.export_all(conditions)?)),
                (Step::Project(columns), _) => {
                    for (slot, scalar) in columns {
                        stages.push(Stage::Compute(*slot, self.export(scalar)?));
                        self.columns.insert(*slot);
                    }
                }
                (Step::Join(join), Some(table)) => {
                    let (keys, columns) = (self.export_all(&join.keys.outer)?, join.carried[1].clone());
                    self.columns.extend(columns.iter().copied());
                    self.inputs.push((table, Scalar::Slot(table)));
                    stages.push(Stage::Join(Probe { kind: join.kind, table, keys, columns }));
                    stages.push(Stage::Filter(self.export_all(&join.conditions)?));
                }
                _ => return None,
            }
        }
        Some(stages)
    }
}
