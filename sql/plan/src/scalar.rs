//! Compiled expressions over slots, and what the optimizer can prove about them.

use std::sync::Arc;

use quorate_catalog::tree::BooleanTest;
use quorate_values::collation::Collation;
use quorate_values::registry::Comparison;
use quorate_values::{RowType, Value, Volatility};
use serde::{Deserialize, Serialize};

use super::callable::{Builtin, Cast, Routine};
use super::{PlanNode, Slot, SlotSet};

/// Substitution through nested subqueries can double an expression at each level.
const MAX_SUBSTITUTED_SIZE: usize = 500;

/// Scalars are sent to other nodes by variant number: add variants only before those that are skipped.
#[derive(Clone, Serialize, Deserialize)]
pub enum Scalar {
    Constant(Value),
    Slot(Slot),
    Apply(Operation, Vec<Scalar>),
    #[serde(skip)]
    Parameter(usize),
    #[serde(skip)]
    Subquery(Arc<Subplan>),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    Call(Arc<Builtin>),
    Cast(Arc<Cast>),
    Compare(Comparison),
    /// The operands are the left row's fields, then the right row's.
    CompareRows(Comparison),
    IsDistinct,
    And,
    Or,
    Not,
    /// The planner uses these two only on what is not a record, so they ask about the value itself.
    IsNull,
    IsNotNull,
    Is(BooleanTest),
    /// Whether the first operand equals one of the others.
    In,
    /// Whether the operand is in a sorted list of distinct values.
    InSet(Arc<[Value]>),
    /// Tests the first operand against the elements of the second.
    Quantified {
        test: Test,
        all: bool,
    },
    /// Conditions alternate with their results; the last operand is the `ELSE`.
    Case,
    /// Gives the second operand, computed with the first in the slot.
    Let(Slot),
    Coalesce,
    NullIf,
    Greatest,
    Least,
    Array,
    /// Makes an array of one more dimension from arrays.
    Stack,
    Row(Arc<RowType>),
    Field(usize),
    /// The operands are the container, its subscripts and, if it assigns, the replacement.
    Subscript(Arc<Subscript>),
    /// Gives a value that compares as the operand does under the collation.
    Collate(Collation),
    /// Gives the value that was collated.
    Uncollate,
    /// `upper` or `lower`, by the rules of the collation's language.
    ChangeCase {
        collation: Collation,
        upper: bool,
    },
    /// False only if a [key filter](super::KeyFilter), the second operand, lacks the first. Needs version 2.
    MayMatch,
    #[serde(skip)]
    Routine(Arc<Routine>),
    /// `IS NULL` and `IS NOT NULL` of a record, which may both be false.
    #[serde(skip)]
    EveryFieldIsNull,
    #[serde(skip)]
    NoFieldIsNull,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Test {
    Compare(Comparison),
    Operator(Arc<Builtin>),
    #[serde(skip)]
    Routine(Arc<Routine>),
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Subscript {
    pub jsonb: bool,
    /// For a slice, whether each dimension has a lower and an upper bound.
    pub slice: Option<Vec<(bool, bool)>>,
    pub assigns: bool,
}

/// A subquery that is run from within an expression.
pub struct Subplan {
    pub id: usize,
    pub kind: SubplanKind,
    pub node: PlanNode,
    /// The outer slots that it reads. While their values stay the same, so do its rows.
    pub free: Vec<Slot>,
    /// The slots whose values decide its result, unless it or a test of its rows is volatile.
    pub inputs: Option<Vec<Slot>>,
    /// Whether it must run again even for the same outer values.
    pub volatile: bool,
}

pub enum SubplanKind {
    Scalar(Scalar),
    Exists,
    Array {
        element: Scalar,
        stacks: bool,
    },
    /// The `OR` of `test` over all rows, which are read through `columns`.
    Any {
        test: Scalar,
        columns: Vec<Slot>,
        hashed: Option<HashKeys>,
    },
}

/// Two lists that are compared pairwise for equality, the inner one being kept in a hash table.
#[derive(Clone, Default)]
pub struct HashKeys {
    pub outer: Vec<Scalar>,
    pub inner: Vec<Scalar>,
}

impl HashKeys {
    /// Takes the condition if it equates something of `inner` with something that needs none of `inner`
    /// and passes `is_outer`.
    pub(super) fn take(
        &mut self,
        condition: &Scalar,
        inner: &SlotSet,
        is_outer: impl Fn(&SlotSet) -> bool,
    ) -> bool {
        let Some((left, right)) = condition.as_equality().filter(|_| !condition.is_volatile()) else {
            return false;
        };
        let sides = [(left, right), (right, left)].into_iter().find(|(outer_key, inner_key)| {
            let (outer_slots, inner_slots) = (outer_key.slots(), inner_key.slots());
            !outer_slots.overlaps(inner)
                && is_outer(&outer_slots)
                && inner_slots.overlaps(inner)
                && inner_slots.is_within(inner)
        });
        let Some((outer_key, inner_key)) = sides else { return false };
        self.outer.push(outer_key.clone());
        self.inner.push(inner_key.clone());
        true
    }
}

impl PartialEq for Scalar {
    fn eq(&self, other: &Scalar) -> bool {
        match (self, other) {
            (Scalar::Constant(a), Scalar::Constant(b)) => a.is_identical(b),
            (Scalar::Slot(a), Scalar::Slot(b)) => a == b,
            (Scalar::Parameter(a), Scalar::Parameter(b)) => a == b,
            (Scalar::Apply(a, ours), Scalar::Apply(b, theirs)) => a == b && ours == theirs,
            (Scalar::Subquery(a), Scalar::Subquery(b)) => a.id == b.id,
            _ => false,
        }
    }
}

impl Operation {
    pub(super) fn volatility(&self) -> Volatility {
        match self {
            Operation::Call(builtin) | Operation::Quantified { test: Test::Operator(builtin), .. } => {
                let least = if builtin.needs_session() { Volatility::Stable } else { Volatility::Immutable };
                builtin.function.volatility.max(least)
            }
            Operation::Cast(cast) => cast.conversion.volatility(),
            Operation::Routine(routine) | Operation::Quantified { test: Test::Routine(routine), .. } => {
                routine.volatility()
            }
            _ => Volatility::Immutable,
        }
    }

    /// The user's function that it runs.
    pub fn routine(&self) -> Option<&Routine> {
        match self {
            Operation::Routine(routine) | Operation::Quantified { test: Test::Routine(routine), .. } => {
                Some(routine)
            }
            _ => None,
        }
    }

    /// Whether any null operand makes the result null.
    pub(super) fn is_strict(&self) -> bool {
        match self {
            Operation::Call(builtin) => builtin.function.strict,
            Operation::Routine(routine) => routine.function.strict,
            Operation::Cast(_) | Operation::Compare(_) | Operation::Not | Operation::Field(_) => true,
            Operation::InSet(_) | Operation::Collate(_) | Operation::Uncollate => true,
            Operation::ChangeCase { .. } => true,
            _ => false,
        }
    }

    /// Whether some operands may go unevaluated.
    pub(super) fn is_lazy(&self) -> bool {
        matches!(
            self,
            Operation::And | Operation::Or | Operation::Case | Operation::Coalesce | Operation::Let(_)
        )
    }
}

impl Scalar {
    pub const NULL: Scalar = Scalar::Constant(Value::Null);

    pub(super) fn boolean(value: bool) -> Scalar {
        Scalar::Constant(Value::Bool(value))
    }

    pub(super) fn unary(operation: Operation, operand: Scalar) -> Scalar {
        Scalar::Apply(operation, vec![operand])
    }

    pub(super) fn equality(left: Scalar, right: Scalar) -> Scalar {
        Scalar::Apply(Operation::Compare(Comparison::Equal), vec![left, right])
    }

    pub fn as_constant(&self) -> Option<&Value> {
        if let Scalar::Constant(value) = self { Some(value) } else { None }
    }

    pub fn as_slot(&self) -> Option<Slot> {
        if let Scalar::Slot(slot) = self { Some(*slot) } else { None }
    }

    pub(super) fn as_equality(&self) -> Option<(&Scalar, &Scalar)> {
        match self {
            Scalar::Apply(Operation::Compare(Comparison::Equal), sides) => Some((&sides[0], &sides[1])),
            _ => None,
        }
    }

    pub fn operands(&self) -> &[Scalar] {
        if let Scalar::Apply(_, operands) = self { operands } else { &[] }
    }

    /// Whether this scalar or any beneath it passes the test. It does not look into subqueries.
    pub fn any(&self, test: &mut impl FnMut(&Scalar) -> bool) -> bool {
        test(self) || self.operands().iter().any(|operand| operand.any(test))
    }

    /// The slots that must be filled before it is evaluated.
    pub(super) fn slots(&self) -> SlotSet {
        let mut slots = SlotSet::default();
        self.add_slots(&mut slots);
        slots
    }

    pub(super) fn add_slots(&self, slots: &mut SlotSet) {
        match self {
            Scalar::Constant(_) | Scalar::Parameter(_) => {}
            Scalar::Slot(slot) => slots.insert(*slot),
            Scalar::Apply(Operation::Let(bound), operands) => {
                slots.extend(slots_of(operands).iter().filter(|slot| slot != bound));
            }
            Scalar::Apply(_, operands) => operands.iter().for_each(|operand| operand.add_slots(slots)),
            Scalar::Subquery(subplan) => {
                slots.extend(subplan.free.iter().copied());
                if let SubplanKind::Any { test, columns, .. } = &subplan.kind {
                    slots.extend(test.slots().iter().filter(|slot| !columns.contains(slot)));
                }
            }
        }
    }

    pub(super) fn reads(&self, slots: &SlotSet) -> bool {
        self.slots().overlaps(slots)
    }

    /// Whether evaluating it more or less often, or elsewhere, could change a statement's meaning.
    pub(super) fn is_volatile(&self) -> bool {
        self.any(&mut |scalar| match scalar {
            Scalar::Apply(operation, _) => operation.volatility() == Volatility::Volatile,
            Scalar::Subquery(subplan) => {
                subplan.volatile
                    || matches!(&subplan.kind, SubplanKind::Any { test, .. } if test.is_volatile())
            }
            _ => false,
        })
    }

    /// Whether it is certainly null when the parts that pass `is_null` are.
    pub(super) fn is_null_with(&self, is_null: &dyn Fn(&Scalar) -> bool) -> bool {
        match self {
            _ if is_null(self) => true,
            Scalar::Apply(Operation::In, operands) => operands[0].is_null_with(is_null),
            Scalar::Apply(operation, operands) => {
                operation.is_strict() && operands.iter().any(|operand| operand.is_null_with(is_null))
            }
            _ => false,
        }
    }

    /// Whether this condition cannot be true when all of `slots` are null.
    pub(super) fn rejects_null(&self, slots: &SlotSet) -> bool {
        self.rejects_null_in(&|part| part.as_slot().is_some_and(|slot| slots.contains(slot)))
    }

    /// Whether this condition cannot be true when the parts that pass `is_null` are null.
    pub(super) fn rejects_null_in(&self, is_null: &dyn Fn(&Scalar) -> bool) -> bool {
        match self {
            _ if is_null(self) => true,
            Scalar::Apply(Operation::And, operands) => {
                operands.iter().any(|operand| operand.rejects_null_in(is_null))
            }
            Scalar::Apply(Operation::Or, operands) => {
                operands.iter().all(|operand| operand.rejects_null_in(is_null))
            }
            Scalar::Apply(
                Operation::IsNotNull
                | Operation::NoFieldIsNull
                | Operation::Quantified { test: Test::Compare(_), all: false },
                operands,
            ) => operands[0].is_null_with(is_null),
            _ => self.is_null_with(is_null),
        }
    }

    /// Whether it reads only `slots`, and quietly gives null when they are all null.
    pub(super) fn follows_nulls(&self, slots: &SlotSet) -> bool {
        let is_exception = &mut |part: &Scalar| match part {
            // A domain may refuse a null.
            Scalar::Apply(Operation::Cast(cast), _) => cast.name.to.builtin().is_none(),
            Scalar::Apply(operation, _) => !operation.is_strict(),
            Scalar::Slot(slot) => !slots.contains(*slot),
            Scalar::Subquery(_) => true,
            Scalar::Constant(_) | Scalar::Parameter(_) => false,
        };
        self.reads(slots) && !self.any(is_exception)
    }

    /// Whether it may be written out wherever its value is used.
    pub(super) fn is_small(&self) -> bool {
        self.size() <= MAX_SUBSTITUTED_SIZE
    }

    /// This scalar with slots replaced by their definitions, unless that changes its meaning or makes it huge.
    pub(super) fn substitute(&self, definitions: &[(Slot, Scalar)]) -> Option<Scalar> {
        self.replace(definitions).filter(|replaced| replaced.size() <= MAX_SUBSTITUTED_SIZE.max(self.size()))
    }

    fn size(&self) -> usize {
        1 + self.operands().iter().map(Scalar::size).sum::<usize>()
    }

    fn replace(&self, definitions: &[(Slot, Scalar)]) -> Option<Scalar> {
        match self {
            Scalar::Slot(slot) => match definitions.iter().find(|(defined, _)| defined == slot) {
                Some((_, definition)) if definition.is_volatile() => None,
                Some((_, definition)) => Some(definition.clone()),
                None => Some(self.clone()),
            },
            Scalar::Apply(operation, operands) => {
                let operands = operands.iter().map(|operand| operand.replace(definitions));
                Some(Scalar::Apply(operation.clone(), operands.collect::<Option<_>>()?))
            }
            Scalar::Subquery(_) if self.reads(&definitions.iter().map(|(slot, _)| *slot).collect()) => None,
            _ => Some(self.clone()),
        }
    }

    /// Conditions that are all true exactly when this one is.
    pub(super) fn conjuncts(self) -> Vec<Scalar> {
        match self {
            Scalar::Constant(Value::Bool(true)) => Vec::new(),
            Scalar::Apply(Operation::And, operands) => {
                operands.into_iter().flat_map(Scalar::conjuncts).collect()
            }
            Scalar::Apply(Operation::Or, arms) => factor(arms),
            other => vec![other],
        }
    }
}

/// Rewrites `(a AND b) OR (a AND c)` as `a` and `b OR c`, so that `a` can drive a join or an index.
fn factor(arms: Vec<Scalar>) -> Vec<Scalar> {
    let mut arms: Vec<Vec<Scalar>> = arms.into_iter().map(Scalar::conjuncts).collect();
    let is_common =
        |condition: &&Scalar| !condition.is_volatile() && arms.iter().all(|arm| arm.contains(condition));
    let mut common: Vec<Scalar> = arms[0].iter().filter(is_common).cloned().collect();
    arms.iter_mut().for_each(|arm| arm.retain(|condition| !common.contains(condition)));
    if arms.iter().all(|arm| !arm.is_empty()) {
        let conjunction = |mut arm: Vec<Scalar>| match arm.len() {
            1 => arm.remove(0),
            _ => Scalar::Apply(Operation::And, arm),
        };
        common.push(Scalar::Apply(Operation::Or, arms.into_iter().map(conjunction).collect()));
    }
    common
}

pub(super) fn slots_of<'a>(scalars: impl IntoIterator<Item = &'a Scalar>) -> SlotSet {
    let mut slots = SlotSet::default();
    scalars.into_iter().for_each(|scalar| scalar.add_slots(&mut slots));
    slots
}
