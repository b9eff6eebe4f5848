//! Has a hash join tell a large scan beneath it which keys it has, so that the scan drops most rows that cannot match
//! beside the data, in batches and on all cores.

use quorate_context::versions;
use quorate_values::Type;

use super::*;

/// The greatest share of its outer rows that a join is expected to keep, and how many scanned rows must repay each of
/// its inner rows.
const MAX_KEPT_SHARE: f64 = 0.6;
const MIN_SCANNED_PER_INNER_ROW: f64 = 3.0;
const MIN_SCANNED_ROWS: f64 = 1000.0;

/// A Bloom filter of one of a join's keys, which is in `slot` once the join has read its inner rows.
#[derive(Clone, Copy)]
pub struct KeyFilter {
    /// For the join, the position of the key. For a scan, that of the column.
    pub position: usize,
    pub slot: Slot,
}

impl Planner<'_> {
    /// For a join that starts once, and whose inputs are not finished yet.
    pub(super) fn add_key_filters(&mut self, node: &mut PlanNode) {
        let (Step::Join(join), [outer, inner]) = (&mut node.step, &mut node.inputs[..]) else { return };
        if join.method != JoinMethod::Hash
            || join.kind.keeps_unmatched_outer()
            || node.estimate.rows > MAX_KEPT_SHARE * outer.estimate.rows
            || !self.uses_batches()
            || !self.context.is_some_and(versions::has_v2)
            || outer.is_volatile()
        {
            return;
        }
        let least_rows = MIN_SCANNED_ROWS.max(MIN_SCANNED_PER_INNER_ROW * inner.estimate.rows);
        for (position, key) in join.keys.outer.iter().enumerate() {
            let Some(column) = key.as_slot() else { continue };
            let slot = self.new_slot("");
            if filter_scans(outer, column, slot, least_rows) {
                join.key_filters.push(KeyFilter { position, slot });
            }
        }
    }
}

/// Gives the filter in `slot` to the scans that fill `column`, if dropping a row of theirs drops only rows of `node`
/// that have its value there. Returns whether any took it.
fn filter_scans(mut node: &mut PlanNode, column: Slot, slot: Slot, least_rows: f64) -> bool {
    loop {
        let input = match &mut node.step {
            Step::Scan(scan) => {
                let is_integer = |position: &usize| {
                    [Type::INT2, Type::INT4, Type::INT8].contains(&scan.table.columns[*position].ty)
                };
                let position = scan.slots.iter().position(|it| *it == column).filter(is_integer);
                let is_worthwhile =
                    node.estimate.rows >= least_rows && fragment::is_worthwhile(scan, node.estimate);
                let filter = position.filter(|_| is_worthwhile).map(|position| KeyFilter { position, slot });
                scan.key_filters.extend(filter);
                return filter.is_some();
            }
            Step::Append { .. } => {
                let scans = node.inputs.iter_mut().filter(|input| matches!(input.step, Step::Scan(_)));
                return scans
                    .fold(false, |any, scan| filter_scans(scan, column, slot, MIN_SCANNED_ROWS) | any);
            }
            Step::Filter(_) | Step::Gate(_) => 0,
            Step::Project(columns) if columns.iter().all(|(computed, _)| *computed != column) => 0,
            Step::Join(join)
                if node.inputs[0].filled().contains(column) && !join.kind.keeps_unmatched_inner() =>
            {
                0
            }
            Step::Join(join) if join.method == JoinMethod::Hash && join.kind == JoinKind::Inner => 1,
            _ => return false,
        };
        node = &mut node.inputs[input];
    }
}
