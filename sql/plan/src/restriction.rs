//! What conditions say about the values of one key, in a form that indexes and partitions can use.

use std::sync::Arc;

use quorate_values::collation::Collation;
use quorate_values::registry::Comparison;
use quorate_values::{Type, Value};

use super::scalar::{Operation, Test};
use super::{Scalar, SlotSet, as_collated, collated};

/// What a condition says of a key. Its scalars read nothing of the key's own table, so they can be evaluated before
/// the scan.
#[derive(Clone)]
pub enum Restriction {
    Compare(Comparison, Scalar),
    /// A comparison with the key after a cast. It admits a few values too many.
    Widened(Comparison, Scalar, Widening),
    /// The key is an element of the array.
    AnyOf(Scalar),
    InSet(Arc<[Value]>),
    /// The key, a text, begins as the `LIKE` pattern does. It may admit too many values.
    Like(Scalar),
    Null,
    NotNull,
    /// All the restrictions of at least one list hold.
    Union(Vec<Vec<Restriction>>),
}

/// The type that a key had before a cast that keeps its order, or nearly does.
#[derive(Clone, Copy, PartialEq)]
pub enum Widening {
    Integer,
    Date,
    Timestamp,
}

impl Restriction {
    /// What `condition` says of `key`, and whether it says no more than that. `own` are the table's slots.
    pub(super) fn of(key: &Scalar, condition: &Scalar, own: &SlotSet) -> Option<(Restriction, bool)> {
        Restriction::as_written(key, condition, own).or_else(|| {
            let (collation, text) = as_collated(key)?;
            let (restriction, exact) = Restriction::as_written(text, condition, own)?;
            Some((restriction.under(collation)?, exact))
        })
    }

    /// What this says of a text once that is collated. Equal bytes are equal under any collation, but only under a
    /// deterministic one is nothing else.
    fn under(self, collation: &Collation) -> Option<Restriction> {
        Some(match self {
            Restriction::Null | Restriction::NotNull => self,
            _ if !collation.is_deterministic() => return None,
            Restriction::Compare(Comparison::Equal, value) => {
                Restriction::Compare(Comparison::Equal, collated(value, Some(collation)))
            }
            Restriction::AnyOf(array) => Restriction::AnyOf(collated(array, Some(collation))),
            Restriction::InSet(values) => {
                let mut values: Vec<_> =
                    values.iter().map(|it| collation.collated(it).ok()).collect::<Option<_>>()?;
                values.sort();
                Restriction::InSet(values.into())
            }
            _ => return None,
        })
    }

    fn as_written(key: &Scalar, condition: &Scalar, own: &SlotSet) -> Option<(Restriction, bool)> {
        let truth = |value| Some((Restriction::Compare(Comparison::Equal, Scalar::boolean(value)), true));
        if key == condition {
            return truth(true);
        }
        let Scalar::Apply(operation, operands) = condition else { return None };
        let known = |scalar: &Scalar| !scalar.reads(own);
        match (operation, &operands[..]) {
            (Operation::Compare(comparison), [left, right]) if known(right) => {
                compared(key, left, *comparison, right)
            }
            (Operation::Compare(comparison), [left, right]) if known(left) => {
                compared(key, right, mirrored(*comparison), left)
            }
            (Operation::CompareRows(comparison), _) => {
                let (left, right) = (&operands[0], &operands[operands.len() / 2]);
                let leading = Scalar::Apply(
                    Operation::Compare(Restriction::inclusive(*comparison)),
                    vec![left.clone(), right.clone()],
                );
                Some((Restriction::of(key, &leading, own)?.0, false))
            }
            (Operation::Or, arms) => union(key, arms, own),
            (_, [subject, ..]) if subject != key => None,
            (Operation::Not, _) => truth(false),
            (Operation::IsNull, _) => Some((Restriction::Null, true)),
            (Operation::IsNotNull, _) => Some((Restriction::NotNull, true)),
            (Operation::InSet(values), _) => Some((Restriction::InSet(values.clone()), true)),
            (Operation::In, [_, list @ ..]) if list.iter().all(known) => {
                Some((Restriction::AnyOf(Scalar::Apply(Operation::Array, list.to_vec())), true))
            }
            (Operation::Quantified { test: Test::Compare(Comparison::Equal), all: false }, [_, array])
                if known(array) =>
            {
                Some((Restriction::AnyOf(array.clone()), true))
            }
            (Operation::Call(like), [_, pattern])
                if like.function.signature == "~~(text,text)" && known(pattern) =>
            {
                Some((Restriction::Like(pattern.clone()), false))
            }
            _ => None,
        }
    }

    /// Everything that `conditions` say of `key`.
    pub(super) fn all_of(key: &Scalar, conditions: &[Scalar], own: &SlotSet) -> Vec<Restriction> {
        conditions.iter().filter_map(|condition| Some(Restriction::of(key, condition, own)?.0)).collect()
    }

    /// The comparison that also holds for equal sides.
    pub fn inclusive(comparison: Comparison) -> Comparison {
        match comparison {
            Comparison::Less => Comparison::LessOrEqual,
            Comparison::Greater => Comparison::GreaterOrEqual,
            _ => comparison,
        }
    }

    pub fn as_equality(&self) -> Option<&Scalar> {
        if let Restriction::Compare(Comparison::Equal, value) = self { Some(value) } else { None }
    }

    /// Whether it admits at most one value.
    pub(super) fn is_single(&self) -> bool {
        matches!(self, Restriction::Compare(Comparison::Equal, _) | Restriction::Null)
    }

    /// Whether it admits only values that it lists.
    pub(super) fn is_list(&self) -> bool {
        match self {
            Restriction::AnyOf(_) | Restriction::InSet(_) => true,
            Restriction::Union(arms) => arms.iter().all(|arm| arm.iter().any(Restriction::is_list)),
            _ => self.is_single(),
        }
    }

    pub(super) fn for_each_scalar<'a>(&'a self, visit: &mut dyn FnMut(&'a Scalar)) {
        match self {
            Restriction::Compare(_, scalar)
            | Restriction::Widened(_, scalar, _)
            | Restriction::AnyOf(scalar)
            | Restriction::Like(scalar) => visit(scalar),
            Restriction::Union(arms) => arms.iter().flatten().for_each(|part| part.for_each_scalar(visit)),
            Restriction::InSet(_) | Restriction::Null | Restriction::NotNull => {}
        }
    }

    /// Whether any part of its scalars passes the test.
    pub(super) fn any_scalar(&self, mut test: impl FnMut(&Scalar) -> bool) -> bool {
        let mut found = false;
        self.for_each_scalar(&mut |scalar| found |= scalar.any(&mut test));
        found
    }

    /// Whether it admits the same values in every run.
    pub(super) fn is_constant(&self) -> bool {
        !self.any_scalar(|scalar| scalar.as_constant().is_none())
    }
}

fn compared(
    key: &Scalar,
    subject: &Scalar,
    comparison: Comparison,
    bound: &Scalar,
) -> Option<(Restriction, bool)> {
    if comparison == Comparison::NotEqual {
        return None;
    } else if subject == key {
        return Some((Restriction::Compare(comparison, bound.clone()), true));
    }
    let Scalar::Apply(Operation::Cast(cast), operands) = subject else { return None };
    if operands[0] != *key || cast.name.to.modifier >= 0 {
        return None;
    }
    let widening = match (cast.name.from.unmodified(), cast.name.to) {
        (Type::INT2 | Type::INT4 | Type::INT8, Type::NUMERIC | Type::FLOAT8) => Widening::Integer,
        (Type::DATE, Type::TIMESTAMP | Type::TIMESTAMPTZ) => Widening::Date,
        (Type::TIMESTAMP, Type::TIMESTAMPTZ) => Widening::Timestamp,
        _ => return None,
    };
    Some((Restriction::Widened(comparison, bound.clone(), widening), false))
}

fn union(key: &Scalar, arms: &[Scalar], own: &SlotSet) -> Option<(Restriction, bool)> {
    let mut exact = true;
    let mut lists = Vec::new();
    for arm in arms {
        let parts = match arm {
            Scalar::Apply(Operation::And, parts) => &parts[..],
            _ => std::slice::from_ref(arm),
        };
        let found: Vec<_> = parts.iter().filter_map(|part| Restriction::of(key, part, own)).collect();
        if found.is_empty() {
            return None;
        }
        exact &= found.len() == parts.len() && found.iter().all(|(_, exact)| *exact);
        lists.push(found.into_iter().map(|(restriction, _)| restriction).collect());
    }
    Some((Restriction::Union(lists), exact))
}

/// The comparison that holds with the sides exchanged.
pub(super) fn mirrored(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Less => Comparison::Greater,
        Comparison::LessOrEqual => Comparison::GreaterOrEqual,
        Comparison::Greater => Comparison::Less,
        Comparison::GreaterOrEqual => Comparison::LessOrEqual,
        Comparison::Equal | Comparison::NotEqual => comparison,
    }
}
