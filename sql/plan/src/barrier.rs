//! Security barriers, which keep the rows that a policy or a view hides from any expression that could reveal them.
//!
//! An expression reveals a row by failing on it, or by handing it to a user's function. So only *leakproof* conditions
//! sink beneath a [`Step::Barrier`], where they may choose an index. The others are tested on the rows that come out.
//! The optimizer leaves no barrier behind, since no later pass changes the order of conditions that can fail.

use quorate_catalog::tree::{Expr, ExprKind};
use quorate_values::{Category, Result, Standalone, Type, Value};

use super::guard::{order_conditions, widens};
use super::optimize::Goal;
use super::*;

/// The built-in functions and operators that have a result for any arguments, and one that is never much larger.
const LEAKPROOF_FUNCTIONS: &str = "-> ->> #> #>> ? ?| ?& @> <@ && @@ ^@ btrim cardinality char_length length lower \
    md5 octet_length starts_with upper";
/// The share of rows that a leaky condition is taken to pass. Statistics would tell of the hidden rows.
const LEAKY_SHARE: f64 = 1.0 / 3.0;

impl Planner<'_> {
    /// Applies a source's barriers to its rows, innermost first.
    pub(crate) fn behind_barriers(
        &mut self,
        mut node: PlanNode,
        barriers: &[Expr],
        is_locked: bool,
    ) -> Result<PlanNode> {
        for condition in barriers {
            node = self.restrict(node, Some(condition))?;
            // A condition on a view's computed column is judged by the expression that computes it.
            node = match node.step {
                Step::Project(columns) => {
                    node.inputs.remove(0).under(Step::Barrier { recheck: Vec::new() }).project(columns)
                }
                _ => node.under(Step::Barrier { recheck: Vec::new() }),
            };
        }
        let has_subquery =
            |condition: &Expr| condition.any(|part| matches!(part.kind, ExprKind::Subquery(_)));
        if is_locked
            && barriers.iter().any(has_subquery)
            && let Step::Barrier { recheck } = &mut node.step
        {
            *recheck = self.scalars(barriers)?;
        }
        Ok(node)
    }

    /// The cheapest tree found for those rows from beneath a barrier that pass `conditions`.
    pub(crate) fn optimize_barrier(
        &mut self,
        input: PlanNode,
        conditions: Vec<Scalar>,
        goal: &Goal,
    ) -> Result<PlanNode> {
        let hidden = input.filled();
        let (descent, is_fallible) =
            (Descent::of(&input), |it: &Scalar| it.may_fail() && !is_tested_in(&input, it));
        let (passed, mut leaky): (Vec<_>, Vec<_>) = conditions
            .into_iter()
            .partition(|it| is_leakproof(it, &hidden) && (!is_fallible(it) || descent.admits(it, &hidden)));
        let share = if leaky.is_empty() { 1.0 } else { LEAKY_SHARE };
        // A part that reads no column may still fail only on the rows that get as far as it. As the bound of an index
        // it is evaluated before any row is read, so it may stay there and nowhere else.
        let fallible: Vec<_> = passed.iter().filter(|it| is_fallible(it)).cloned().collect();
        let gates: Vec<_> = fallible
            .iter()
            .filter(|it| descent != Descent::Direct && it.reads(&hidden))
            .flat_map(trials)
            .collect();
        let mut node = self.optimize(input, passed, goal)?;
        leaky.extend(fallible.into_iter().filter(|condition| withdraw(&mut node, condition)));
        if !gates.is_empty() {
            node =
                PlanNode { estimate: node.estimate, ordered: node.ordered, ..node.under(Step::Gate(gates)) };
        }
        if leaky.is_empty() {
            return Ok(node);
        }
        order_conditions(&mut leaky);
        let estimate = Estimate { rows: (node.estimate.rows * share).max(1.0), ..node.estimate };
        // In a scan they can still run beside the data. Only one that can fail is sure to keep its place there.
        if let Step::Scan(scan) = &mut node.step
            && (scan.filter.is_empty() || leaky.iter().all(Scalar::may_fail))
        {
            scan.filter.extend(leaky);
            return Ok(PlanNode { estimate, ..node });
        }
        Ok(PlanNode { estimate, ordered: node.ordered, ..node.under(Step::Filter(leaky)) })
    }
}

/// What may become of a condition on its way down a tree.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Descent {
    /// It reaches the scans as it is.
    Direct,
    /// It may be copied to another table, or bound a scan that starts only if a hidden row is found.
    Joined,
    /// It may be rewritten over other slots, so that [`withdraw`] cannot find it.
    Rewritten,
}

impl Descent {
    fn of(node: &PlanNode) -> Self {
        let (own, inputs) = match &node.step {
            Step::Scan(_) | Step::Filter(_) | Step::Barrier { .. } => (Self::Direct, &node.inputs[..]),
            Step::Append { .. } | Step::Gate(_) | Step::Sort(_) => (Self::Direct, &node.inputs[..]),
            Step::Join(join) if matches!(join.kind, JoinKind::Semi | JoinKind::Anti) => {
                (Self::Joined, &node.inputs[..1])
            }
            Step::Join(_) => (Self::Joined, &node.inputs[..]),
            _ => return Self::Rewritten,
        };
        inputs.iter().map(Self::of).fold(own, Self::max)
    }

    /// Whether a leakproof condition that can fail may go down. Where it cannot be followed, its [`trials`] must be
    /// able to fail in its place.
    fn admits(self, condition: &Scalar, hidden: &SlotSet) -> bool {
        let can_try = || {
            !matches!(condition, Scalar::Apply(Operation::And | Operation::Or, _) | Scalar::Subquery(_))
                && !condition.is_volatile()
                && condition.operands().iter().all(|it| !it.may_fail() || !it.reads(hidden))
        };
        match self {
            _ if !condition.reads(hidden) => true,
            Self::Direct => true,
            Self::Joined => can_try(),
            Self::Rewritten => can_try() && condition.can_rehearse(),
        }
    }
}

/// Conditions that always hold, and evaluate the operands that can fail. Tested before any row is read, they fail
/// whatever rows there are.
fn trials(condition: &Scalar) -> Vec<Scalar> {
    let trial = |it: &Scalar| {
        Scalar::Apply(Operation::IsNotNull, vec![Scalar::Apply(Operation::IsNull, vec![it.clone()])])
    };
    condition.operands().iter().filter(|it| it.may_fail()).map(trial).collect()
}

/// Whether a tree has this condition of its own, as when a query repeats a policy.
fn is_tested_in(node: &PlanNode, condition: &Scalar) -> bool {
    let mut found = false;
    node.walk(&mut |node| {
        node.step.for_each_scalar(&mut |scalar| found |= scalar.any(&mut |part| part == condition));
    });
    found
}

/// Takes a condition out of the filters in a tree. Returns whether any had it.
fn withdraw(node: &mut PlanNode, condition: &Scalar) -> bool {
    let remove = |filter: &mut Vec<Scalar>| filter.extract_if(.., |it| it == condition).count() > 0;
    let mut found = match &mut node.step {
        Step::Scan(scan) => return remove(&mut scan.filter),
        Step::Filter(filter) => remove(filter),
        Step::Join(_) | Step::Append { .. } | Step::Gate(_) | Step::Sort(_) => false,
        _ => return false,
    };
    for input in &mut node.inputs {
        found |= withdraw(input, condition);
    }
    if matches!(&node.step, Step::Filter(filter) if filter.is_empty()) {
        *node = node.inputs.remove(0);
    }
    found
}

/// Whether evaluating it tells nothing of the values in the `hidden` slots but its result.
fn is_leakproof(scalar: &Scalar, hidden: &SlotSet) -> bool {
    match scalar {
        _ if !scalar.reads(hidden) => true,
        Scalar::Apply(operation, operands) => {
            keeps_secrets(operation, operands) && operands.iter().all(|operand| is_leakproof(operand, hidden))
        }
        Scalar::Subquery(_) => false,
        Scalar::Constant(_) | Scalar::Slot(_) | Scalar::Parameter(_) => true,
    }
}

fn keeps_secrets(operation: &Operation, operands: &[Scalar]) -> bool {
    use Operation::*;
    match operation {
        _ if let Some(routine) = operation.routine() => routine.function.leakproof,
        Call(builtin) => is_leakproof_call(builtin, operands),
        // A user's type may print through a setting, and a domain has checks.
        Cast(cast) => widens(cast) && cast.name.from.builtin().is_some(),
        // Which operand is evaluated depends on the row.
        Case | Coalesce | Let(_) => !operands.iter().any(Scalar::may_fail),
        Compare(_)
        | CompareRows(_)
        | IsDistinct
        | In
        | InSet(_)
        | Quantified { test: Test::Compare(_), .. } => true,
        And | Or | Not | Is(_) | IsNull | IsNotNull | EveryFieldIsNull | NoFieldIsNull => true,
        NullIf | Greatest | Least | Row(_) | Field(_) | Collate(_) | Uncollate | ChangeCase { .. } => true,
        _ => false,
    }
}

fn is_leakproof_call(builtin: &Builtin, operands: &[Scalar]) -> bool {
    let function = builtin.function;
    // A `json` is parsed anew, a `name` is that of an encoding, and the arithmetic of shapes may overflow.
    let is_simple = |ty: &Type| {
        ![Type::JSON, Type::NAME].contains(ty)
            && ty.extension().is_none()
            && ty.category(&Standalone) != Category::Geometric
    };
    match (function.name.as_str(), operands) {
        // A pattern that ends in its escape is an error only for a text that matches so far.
        ("~~" | "~~*", [_, Scalar::Constant(pattern)]) => {
            Value::as_str(pattern).is_some_and(|pattern| !pattern.ends_with('\\'))
        }
        // A `jsonpath` is a program, and a bare text is made into a document.
        ("@@", _) => function.signature.contains("tsvector") && function.signature.contains("tsquery"),
        (name, _) => {
            LEAKPROOF_FUNCTIONS.split(' ').any(|listed| listed == name)
                && function.arguments.iter().all(is_simple)
        }
    }
}
