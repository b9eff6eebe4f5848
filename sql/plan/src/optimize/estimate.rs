//! Guesses how many rows each step yields, from statistics where there are any.

use std::sync::Arc;

use quorate_values::registry::Comparison;
use quorate_values::{Result, Value, Volatility};

use crate::statistics::{ColumnStatistics, TableStatistics};
use crate::*;

/// Costs, relative to scanning one row.
pub const CONDITION_COST: f64 = 0.3;
pub const HASH_COST: f64 = 1.5;
pub const SEEK_COST: f64 = 15.0;
/// Added to a method that a setting has turned off, which is then used only if there is no other.
pub const DISABLED_COST: f64 = 1e12;

/// The rows of anything that there is no way to count beforehand.
pub const GUESSED_ROWS: f64 = 100.0;
/// The length of an array that is not yet known.
const GUESSED_ELEMENTS: f64 = 10.0;
const GUESSED_DISTINCT: f64 = 100.0;
/// The shares of rows that pass one unknown bound, two of them, or some other test.
const OPEN_RANGE_SHARE: f64 = 0.3;
const CLOSED_RANGE_SHARE: f64 = 0.005;
const GUESSED_SHARE: f64 = 0.3;

/// What is known of a slot that holds a table's column.
pub struct Profile {
    table: Arc<TableStatistics>,
    position: usize,
    unique: bool,
}

impl Profile {
    fn column(&self) -> Option<&ColumnStatistics> {
        self.table.columns.get(self.position)
    }

    fn distinct(&self) -> f64 {
        let guess = GUESSED_DISTINCT.min(self.table.rows);
        if self.unique { self.table.rows } else { self.column().map_or(guess, |column| column.distinct) }
            .max(1.0)
    }
}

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

/// The cost of sorting `rows`, of which only the first `kept` may be wanted.
pub fn sort_cost(rows: f64, kept: Option<f64>) -> f64 {
    rows * (2.0 + 0.3 * kept.map_or(rows, |kept| kept.min(rows)).max(2.0).log2())
}

/// The rows that set-returning calls give for one input row.
pub fn expansion(expand: &Expand) -> f64 {
    let rows = |call: &SetCall| match (&call.callee, &call.arguments[..]) {
        (SetCallee::Single, _) => 1.0,
        (SetCallee::Routine(routine), _) => routine.function.rows.map_or(GUESSED_ROWS, f64::from),
        (_, [Scalar::Constant(Value::Array(array))]) => array.elements().len() as f64,
        (callee, [Scalar::Constant(Value::Int(first)), Scalar::Constant(Value::Int(last))])
            if callee.name() == "generate_series" =>
        {
            *last as f64 - *first as f64 + 1.0
        }
        _ => GUESSED_ELEMENTS,
    };
    expand.calls.iter().map(rows).fold(1.0, f64::max)
}

impl Planner<'_> {
    /// Learns what there is to know of a scan's columns, and returns its table's rows.
    pub(super) fn study(&mut self, scan: &Scan) -> Result<f64> {
        let Some(cx) = self.context else { return Ok(GUESSED_ROWS) };
        if let Some(known) = scan.slots.first().and_then(|slot| self.profiles.get(slot))
            && Some(known.table.space) == scan.table.space
        {
            return Ok(known.table.rows);
        }
        let table = cx.node().parts.get::<crate::statistics::Statistics>().of(cx, &scan.table)?;
        for (column, &slot) in scan.table.columns.iter().zip(&scan.slots) {
            let is_key = |index: &quorate_catalog::Index| {
                index.unique
                    && index.predicate.is_none()
                    && matches!(&index.keys[..], [key] if key.part.column() == Some(column.number))
            };
            let unique = scan.table.indexes.iter().any(is_key);
            self.profiles.insert(slot, Profile { table: table.clone(), position: column.position(), unique });
        }
        Ok(table.rows)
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

    fn profile(&self, scalar: &Scalar) -> Option<&Profile> {
        match scalar {
            Scalar::Apply(Operation::Cast(_) | Operation::Collate(_), operands) => self.profile(&operands[0]),
            _ => self.profiles.get(&scalar.as_slot()?),
        }
    }

    /// How many different values of `keys` there are among `rows`.
    pub(super) fn groups<'s>(&self, keys: impl IntoIterator<Item = &'s Scalar>, rows: f64) -> f64 {
        let distinct = |key: &Scalar| match key {
            Scalar::Constant(_) => 1.0,
            _ => self.profile(key).map_or(GUESSED_DISTINCT, Profile::distinct),
        };
        keys.into_iter().map(distinct).product::<f64>().min(rows).max(1.0)
    }

    /// The share of rows, with the slots `own`, that pass all the conditions.
    pub(super) fn selectivity(&self, conditions: &[Scalar], own: &SlotSet) -> f64 {
        let mut share = 1.0;
        let mut keys: Vec<(&Scalar, Vec<Restriction>)> = Vec::new();
        for condition in conditions {
            let subject = condition.operands().iter().find(|operand| operand.reads(own)).unwrap_or(condition);
            let uncast =
                subject.operands().first().filter(|column| Restriction::of(column, condition, own).is_some());
            let subject = uncast.unwrap_or(subject);
            match Restriction::of(subject, condition, own).filter(|_| !is_junction(condition)) {
                Some((restriction, _)) => match keys.iter_mut().find(|(key, _)| *key == subject) {
                    Some((_, restrictions)) => restrictions.push(restriction),
                    None => keys.push((subject, vec![restriction])),
                },
                None => share *= self.other_share(condition, own),
            }
        }
        share * keys.iter().map(|(key, restrictions)| self.key_share(key, restrictions)).product::<f64>()
    }

    fn other_share(&self, condition: &Scalar, own: &SlotSet) -> f64 {
        let share = |part: &Scalar| self.selectivity(std::slice::from_ref(part), own);
        match condition {
            Scalar::Apply(Operation::And, parts) => self.selectivity(parts, own),
            Scalar::Apply(Operation::Or, arms) => {
                1.0 - arms.iter().map(|arm| 1.0 - share(arm)).product::<f64>()
            }
            Scalar::Apply(Operation::Not, operands) => (1.0 - share(&operands[0])).max(CLOSED_RANGE_SHARE),
            Scalar::Apply(Operation::Compare(Comparison::NotEqual) | Operation::IsDistinct, _) => 0.9,
            Scalar::Apply(Operation::Compare(Comparison::Equal), sides) => {
                1.0 / sides
                    .iter()
                    .filter_map(|side| self.profile(side))
                    .map(Profile::distinct)
                    .reduce(f64::max)
                    .unwrap_or(GUESSED_DISTINCT)
            }
            _ => GUESSED_SHARE,
        }
    }

    /// The share of rows whose `key` is within all the restrictions.
    pub(super) fn key_share(&self, key: &Scalar, restrictions: &[Restriction]) -> f64 {
        let profile = key.as_slot().and_then(|slot| self.profiles.get(&slot));
        // Statistics are in code-point order, so of a collated key they tell only how many values it has.
        let counted = profile.or_else(|| self.profile(as_collated(key)?.1));
        let one_value = 1.0 / counted.map_or(GUESSED_DISTINCT, Profile::distinct);
        if let Some(column) = profile.and_then(Profile::column)
            && let Some(cx) = self.context.filter(|_| restrictions.iter().all(is_known_now))
            && let Ok(intervals) =
                crate::intervals(restrictions, &mut Folder(self.evaluator, Inputs::Statement(cx)))
        {
            return intervals.iter().map(|interval| column.share(interval, one_value)).sum::<f64>().min(1.0);
        }
        let is_bound = |it: &&Restriction| matches!(it, Restriction::Compare(..) | Restriction::Widened(..));
        let range = if restrictions.iter().filter(is_bound).count() > 1 {
            CLOSED_RANGE_SHARE
        } else {
            OPEN_RANGE_SHARE
        };
        let share = |restriction: &Restriction| match restriction {
            Restriction::Widened(Comparison::Equal, ..) => one_value,
            Restriction::Union(arms) => arms.iter().map(|arm| self.key_share(key, arm)).sum(),
            Restriction::Like(_) => CLOSED_RANGE_SHARE.max(one_value),
            Restriction::NotNull => 1.0,
            _ if restriction.is_list() => listed_values(restriction) * one_value,
            _ => range.max(one_value),
        };
        restrictions.iter().map(share).fold(1.0, f64::min)
    }

    /// The share of pairs that pass the conditions of a join whose sides have these slots and rows.
    pub(super) fn join_share(
        &self,
        conditions: &[Scalar],
        outer: (&SlotSet, f64),
        inner: (&SlotSet, f64),
    ) -> f64 {
        let (mut equal, mut other) = (1.0, 1.0);
        let mut most_rows = outer.1.max(inner.1);
        for condition in conditions {
            let mut keys = HashKeys::default();
            if !keys.take(condition, inner.0, |slots| slots.overlaps(outer.0)) {
                other *= self.selectivity(std::slice::from_ref(condition), &outer.0.union(inner.0));
                continue;
            }
            let profiles = [(self.profile(&keys.outer[0]), outer.1), (self.profile(&keys.inner[0]), inner.1)];
            equal /= profiles
                .iter()
                .map(|(profile, rows)| profile.map_or(*rows, Profile::distinct))
                .fold(1.0, f64::max);
            most_rows = profiles
                .iter()
                .filter_map(|(profile, _)| Some((*profile)?.table.rows))
                .fold(most_rows, f64::max);
        }
        // The columns of a composite key are far from independent.
        f64::max(equal, 1.0 / most_rows.max(1.0)) * other
    }
}

/// Whether its bounds can be computed at planning. Those from `now()` stay about right while the plan lives.
fn is_known_now(restriction: &Restriction) -> bool {
    !restriction.any_scalar(|scalar| match scalar {
        Scalar::Constant(_) => false,
        Scalar::Apply(Operation::Let(_), _) => true,
        Scalar::Apply(operation, _) if operation.routine().is_some() => true,
        Scalar::Apply(Operation::Call(builtin), _) if builtin.needs_session() => true,
        Scalar::Apply(operation, _) => operation.volatility() == Volatility::Volatile,
        Scalar::Slot(_) | Scalar::Parameter(_) | Scalar::Subquery(_) => true,
    })
}

fn is_junction(condition: &Scalar) -> bool {
    matches!(condition, Scalar::Apply(Operation::And | Operation::Or | Operation::Not, _))
}

/// How many separate values or ranges a restriction admits.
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
