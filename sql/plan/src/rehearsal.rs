//! Which parts of a plan may be run ahead of need, to learn what they will read, and abandoned at any point.

use quorate_values::{Body, Volatility};

use super::*;

impl Scalar {
    /// Whether it runs a query for each row.
    pub fn is_correlated(&self) -> bool {
        self.any(&mut |part| matches!(part, Scalar::Subquery(subplan) if !subplan.free.is_empty()))
    }

    /// Whether evaluating it, wholly or in part, leaves no trace.
    pub fn can_rehearse(&self) -> bool {
        !self.any(&mut |part| match part {
            Scalar::Apply(operation, _) => {
                operation.volatility() == Volatility::Volatile
                    || operation.routine().is_some_and(|routine| routine.formula.is_none())
            }
            Scalar::Subquery(subplan) => {
                let output = match &subplan.kind {
                    SubplanKind::Exists => None,
                    SubplanKind::Scalar(it) | SubplanKind::Array { element: it, .. } => Some(it),
                    SubplanKind::Any { test, .. } => Some(test),
                };
                !subplan.node.can_rehearse() || output.is_some_and(|output| !output.can_rehearse())
            }
            Scalar::Constant(_) | Scalar::Slot(_) | Scalar::Parameter(_) => false,
        })
    }
}

impl PlanNode {
    /// Whether running it, wholly or in part, leaves no trace, and it reads only by keys and ranges.
    pub fn can_rehearse(&self) -> bool {
        let mut can = true;
        self.walk(&mut |node| {
            can = can && !node.step.has_effects();
            can &= match &node.step {
                Step::Cte { .. } | Step::Computed(_) => false,
                Step::Scan(scan) => scan.path.nearest.is_none(),
                Step::Append { .. } => !node
                    .inputs
                    .iter()
                    .any(|it| matches!(&it.step, Step::Scan(scan) if scan.pushdown.is_some())),
                _ => true,
            };
        });
        can
    }

    /// Whether nothing shows if more of its rows are read than were wanted, other than by an error.
    pub fn can_read_ahead(&self, ctes: &[Cte]) -> bool {
        let mut can = true;
        self.walk(&mut |node| {
            can = can && !node.step.has_effects();
            if let Step::Cte { id, .. } = node.step {
                can &= matches!(&ctes[id].root, Root::Query { node, outputs }
                    if !node.is_volatile() && !outputs.iter().any(Scalar::is_volatile));
            }
        });
        can
    }

    pub fn reads_table(&self) -> bool {
        let mut reads = false;
        self.walk(&mut |node| {
            reads |= matches!(node.step, Step::Scan(_));
            node.step.for_each_scalar(&mut |scalar| reads |= scalar.is_correlated());
        });
        reads
    }

    /// The slots in which it may leave anything of a row.
    pub fn row_slots(&self) -> Vec<Slot> {
        self.filled().to_vec()
    }
}

impl Step {
    /// Whether it locks, or calls a function that is volatile or a user's.
    fn has_effects(&self) -> bool {
        let mut has_effects = match self {
            Step::Lock(_) => true,
            Step::Expand(expand) => expand.calls.iter().any(|call| match &call.callee {
                SetCallee::Builtin(Builtin { function, .. }) => {
                    function.volatility == Volatility::Volatile || matches!(function.body, Body::Host(_))
                }
                SetCallee::Routine(_) => true,
                SetCallee::Single => false,
            }),
            Step::Aggregate(aggregate) => aggregate.calls.iter().any(|call| call.defined.is_some()),
            Step::Window(window) => window.calls.iter().any(|call| call.defined.is_some()),
            _ => false,
        };
        self.for_each_scalar(&mut |scalar| has_effects = has_effects || !scalar.can_rehearse());
        has_effects
    }
}
