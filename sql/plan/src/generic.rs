//! What a generic plan leaves until its parameters are known: which partitions to lock, and whether to plan anew.

use quorate_txn::TableLock;
use quorate_values::Volatility;

use super::*;

/// The least cost of a whole-table scan that is worth planning anew for, in the hope of avoiding it.
const MIN_REPLANNED_COST: f64 = 2000.0;

/// The locks of the partitions that parameters choose among. Leaving out the others keeps their lock sites out
/// of the statement.
pub(super) struct PartitionLocks {
    pub pruning: Pruning,
    /// The locks for each input of the `Append`.
    pub locks: Vec<Vec<TableLock>>,
}

impl Pruning {
    /// Whether it can be done before the statement starts, with the outcome that it will have later.
    pub(super) fn needs_only_parameters(&self) -> bool {
        let mut is_known = true;
        self.for_each_scalar(&mut |scalar| {
            is_known &= !scalar.any(&mut |part| match part {
                Scalar::Constant(_) | Scalar::Parameter(_) => false,
                Scalar::Apply(operation, _) => operation.volatility() != Volatility::Immutable,
                Scalar::Slot(_) | Scalar::Subquery(_) => true,
            });
        });
        is_known
    }
}

impl Scan {
    /// Whether it reads a large table whole, and might not have to if it knew its parameters' values.
    pub(super) fn depends_on_parameters(&self, estimate: Estimate) -> bool {
        let has_parameter =
            |condition: &Scalar| condition.any(&mut |part| matches!(part, Scalar::Parameter(_)));
        !self.path.is_restricted()
            && estimate.cost >= MIN_REPLANNED_COST
            && !self.table.indexes.is_empty()
            && self.filter.iter().any(has_parameter)
    }
}

impl Plan {
    /// Declares the tables that the plan will use with the parameters of `cx`.
    #[inline]
    pub fn declare(&self, cx: &Context) {
        if self.partitions.is_empty() {
            cx.declare_reaching(&self.tables, &self.reach);
        } else {
            cx.declare_reaching(&self.tables_for(cx), &self.reach);
        }
    }

    fn tables_for(&self, cx: &Context) -> Vec<TableLock> {
        let mut tables = self.tables.clone();
        for PartitionLocks { pruning, locks } in &self.partitions {
            // An error here is raised again if the scan is ever started.
            let inputs =
                crate::matching_partitions(pruning, &mut Folder(self.evaluator, Inputs::Statement(cx)))
                    .unwrap_or_default();
            tables.extend(inputs.into_iter().flat_map(|input| &locks[input]));
        }
        tables.sort();
        tables.dedup();
        tables
    }

    /// Every table that it may use, whatever its parameters.
    pub fn possible_tables(&self) -> Vec<TableLock> {
        let partitions = self.partitions.iter().flat_map(|partitions| partitions.locks.iter().flatten());
        self.tables.iter().chain(partitions).copied().collect()
    }

    /// Whether it reads nothing, not even through a function.
    #[inline]
    pub fn needs_no_snapshot(&self) -> bool {
        self.tables.is_empty() && self.partitions.is_empty() && self.reach.is_empty()
    }

    /// The tablespaces that its functions may read in its snapshot.
    pub fn reach(&self) -> &[TablespaceId] {
        &self.reach
    }

    /// A plan for just these parameters, if one might be much better. It uses no table that this one would not.
    #[inline]
    pub fn for_parameters(&self, cx: &Context) -> Option<Box<Plan>> {
        let statement = self.statement.as_ref()?;
        let planner =
            Planner { parameters: cx.parameters(), ..Planner::new(cx.catalog(), Some(cx), self.evaluator) };
        Some(Box::new(planner.plan(statement, cx).ok()?))
    }
}
