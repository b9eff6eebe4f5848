//! Proves that conditions imply a partial index's predicate, for a scan or for `ON CONFLICT`.
//!
//! A proof shows that the predicate is true, not merely that it is not false, for every row that passes the
//! conditions. It goes by `AND` and `OR`, by what cannot be true of a null, and by the values that
//! comparisons with constants leave for one expression. Failing to find a proof is always safe.

use std::cmp::Ordering;

use quorate_catalog::tree::{ConflictTarget, OnConflict};
use quorate_catalog::{Index, Oid, Relation};
use quorate_values::registry::Comparison;
use quorate_values::{Result, Value};

use super::compile::negate_if;
use super::restriction::mirrored;
use super::*;

/// The longest `NOT IN` list that a proof takes apart.
const MAX_EXCLUDED_VALUES: usize = 100;

impl Planner<'_> {
    /// The members of `indexes` that have exactly the target's keys, and every row that passes its predicate.
    pub fn named_indexes(
        &mut self,
        table: &Relation,
        indexes: &[Oid],
        target: &ConflictTarget,
    ) -> Result<Vec<Oid>> {
        let slots = self.row_slots(table.columns.len());
        let own = slots.iter().copied().collect();
        let keys = target.keys.iter().map(|key| self.row_scalar(key, &slots)).collect::<Result<Vec<_>>>()?;
        let mut given = self.row_scalar(&target.predicate, &slots)?.conjuncts();
        given.retain(|condition| !condition.is_volatile());
        let mut named = Vec::new();
        for index in table.indexes.iter().filter(|index| indexes.contains(&index.id)) {
            let parts = index.keys.iter().map(|key| self.key_scalar(&key.part, &slots));
            let parts = parts.collect::<Result<Vec<_>>>()?;
            let required = self.predicate(index, &slots)?;
            let has_keys =
                parts.iter().all(|part| keys.contains(part)) && keys.iter().all(|key| parts.contains(key));
            if has_keys && self.implies(&given, &required, &own) {
                named.push(index.id);
            }
        }
        Ok(named)
    }

    /// The indexes that an `ON CONFLICT` names, as far as the parameters are known.
    pub fn arbiters(&mut self, table: &Relation, clause: &OnConflict) -> Result<Vec<Oid>> {
        let Some(target) = &clause.open_target else { return Ok(clause.arbiters.clone()) };
        self.depends_on_parameters = true;
        self.named_indexes(table, &clause.arbiters, target)
    }

    /// The conditions that the rows of an index pass, for a table whose columns are in `slots`.
    pub(super) fn predicate(&mut self, index: &Index, slots: &[Slot]) -> Result<Vec<Scalar>> {
        index.predicate.as_ref().map_or(Ok(Vec::new()), |it| Ok(self.row_scalar(it, slots)?.conjuncts()))
    }

    /// Whether every row that passes `conditions` passes all of `required`. `own` are the row's slots.
    pub(super) fn implies(&self, conditions: &[Scalar], required: &[Scalar], own: &SlotSet) -> bool {
        if required.iter().all(|part| conditions.contains(part)) {
            return true;
        }
        let given = conditions.iter().map(normalized).collect();
        let given = Scalar::Apply(Operation::And, given);
        required.iter().all(|part| self.proves(&parts(&given), &normalized(part), own))
    }

    fn proves(&self, given: &[&Scalar], wanted: &Scalar, own: &SlotSet) -> bool {
        let in_every_arm = |condition: &&Scalar| match condition {
            Scalar::Apply(Operation::Or, arms) => {
                arms.iter().all(|arm| self.proves(&parts(arm), wanted, own))
            }
            _ => false,
        };
        match wanted {
            _ if given.contains(&wanted) => true,
            _ if quorate_fiber::check_stack().and_then(|()| self.environment.check_interrupts()).is_err() => {
                false
            }
            Scalar::Apply(Operation::And, all) => all.iter().all(|part| self.proves(given, part, own)),
            Scalar::Apply(Operation::Or, arms) => {
                self.leaves_only(given, wanted, own) == Some(true)
                    || arms.iter().any(|arm| self.proves_atoms(given, arm, own))
                    || given.iter().any(in_every_arm)
            }
            _ => self.proves_atoms(given, wanted, own) || given.iter().any(in_every_arm),
        }
    }

    /// Like [`proves`](Self::proves), without taking the cases of a given `OR` one by one. Doing that at each
    /// level of `wanted` would take exponential time.
    fn proves_atoms(&self, given: &[&Scalar], wanted: &Scalar, own: &SlotSet) -> bool {
        match wanted {
            _ if given.contains(&wanted) => true,
            Scalar::Apply(Operation::And, all) => all.iter().all(|part| self.proves_atoms(given, part, own)),
            Scalar::Apply(Operation::Or, arms)
                if arms.iter().any(|arm| self.proves_atoms(given, arm, own)) =>
            {
                true
            }
            Scalar::Apply(Operation::IsNotNull, operands) => {
                given.iter().any(|condition| condition.rejects_null_in(&|part| *part == operands[0]))
            }
            _ => {
                given.iter().any(|condition| is_stronger_comparison(condition, wanted))
                    || self.leaves_only(given, wanted, own) == Some(true)
            }
        }
    }

    /// If `wanted` only confines one expression to constant ranges, whether `given` confines it to those.
    fn leaves_only(&self, given: &[&Scalar], wanted: &Scalar, own: &SlotSet) -> Option<bool> {
        let mut atom = wanted;
        while let Scalar::Apply(Operation::And | Operation::Or, operands) = atom {
            atom = operands.first()?;
        }
        let key = atom.operands().iter().find(|operand| operand.reads(own)).unwrap_or(atom);
        let (allowed, _) =
            Restriction::of(key, wanted, own).filter(|(it, exact)| *exact && it.is_constant())?;
        let known = given.iter().filter_map(|condition| Some(Restriction::of(key, condition, own)?.0));
        let mut known: Vec<_> = known.filter(Restriction::is_constant).collect();
        let possible = crate::intervals(&known, &mut self.constants()).ok()?;
        known.push(allowed);
        Some(possible == crate::intervals(&known, &mut self.constants()).ok()?)
    }
}

/// The conditions that are joined by `AND`.
fn parts(condition: &Scalar) -> Vec<&Scalar> {
    match condition {
        Scalar::Apply(Operation::And, operands) => operands.iter().flat_map(parts).collect(),
        _ => vec![condition],
    }
}

/// The same condition without comparisons with `true` and `false`, and with ranges for excluded constants.
fn normalized(condition: &Scalar) -> Scalar {
    let outside = |key: &Scalar, value: &Value| {
        let side = |comparison| {
            Scalar::Apply(Operation::Compare(comparison), vec![key.clone(), Scalar::Constant(value.clone())])
        };
        Scalar::Apply(Operation::Or, vec![side(Comparison::Less), side(Comparison::Greater)])
    };
    let Scalar::Apply(operation, operands) = condition else { return condition.clone() };
    match (operation, &operands[..]) {
        (Operation::And | Operation::Or, _) => {
            Scalar::Apply(operation.clone(), operands.iter().map(normalized).collect())
        }
        (
            Operation::Compare(comparison @ (Comparison::Equal | Comparison::NotEqual)),
            [key, Scalar::Constant(value)] | [Scalar::Constant(value), key],
        ) => match (value, *comparison == Comparison::Equal) {
            (Value::Bool(truth), is_equal) => normalized(&negate_if(*truth != is_equal, key.clone())),
            (_, true) => condition.clone(),
            (_, false) => outside(key, value),
        },
        (Operation::Not, [Scalar::Apply(Operation::InSet(values), key)])
            if values.len() <= MAX_EXCLUDED_VALUES =>
        {
            Scalar::Apply(Operation::And, values.iter().map(|value| outside(&key[0], value)).collect())
        }
        _ => condition.clone(),
    }
}

/// Whether both compare the same two expressions, and the second holds in each order in which the first does.
fn is_stronger_comparison(given: &Scalar, wanted: &Scalar) -> bool {
    let (Scalar::Apply(Operation::Compare(ours), sides), Scalar::Apply(Operation::Compare(theirs), others)) =
        (given, wanted)
    else {
        return false;
    };
    let follows = |theirs: Comparison| {
        let orders = [Ordering::Less, Ordering::Equal, Ordering::Greater];
        orders.into_iter().all(|order| !ours.holds(order) || theirs.holds(order))
    };
    (sides == others && follows(*theirs))
        || (sides.iter().eq(others.iter().rev()) && follows(mirrored(*theirs)))
}
