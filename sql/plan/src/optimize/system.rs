//! Chooses how to scan a system relation. Any column can be looked up, but only a key spares computing all the rows.

use quorate_catalog::RelationKind;
use quorate_context::schema::computed::{ComputedRelation, Key};
use quorate_values::Array;

use super::estimate::listed_values;
use crate::*;

/// Guesses at the rows of a relation that grows with the number of tables, and of any other.
const KEYED_ROWS: f64 = 10_000.0;
const OTHER_ROWS: f64 = 300.0;
/// The share of the rows that have one value in a column that is no key.
const VALUE_SHARE: f64 = 0.03;
/// The rows that describe the parts of one table.
const PARTS_PER_OBJECT: f64 = 5.0;

pub(super) fn computed_scan(mut computed: Computed, conditions: &mut Vec<Scalar>) -> PlanNode {
    let definition = ComputedRelation::find(computed.relation.id)
        .filter(|_| computed.relation.kind == RelationKind::Computed);
    let all = if definition.is_some_and(ComputedRelation::has_keys) { KEYED_ROWS } else { OTHER_ROWS };
    let rows_per_value = |column: usize| match (
        computed.relation.columns[column].name.as_str(),
        definition.and_then(|it| it.key(column)),
    ) {
        ("oid" | "indexrelid" | "relname", _) => 1.0,
        (_, Some(Key::Id | Key::Name)) => PARTS_PER_OBJECT,
        (_, None) => all * VALUE_SHARE,
    };
    let own = computed.columns.iter().map(|(_, slot)| *slot).collect();
    let mut best: Option<(f64, usize, Lookup)> = None;
    for &(column, slot) in &computed.columns {
        for (at, condition) in conditions.iter().enumerate() {
            let Some((restriction, _)) = Restriction::of(&Scalar::Slot(slot), condition, &own) else {
                continue;
            };
            let rows = rows_per_value(column) * listed_values(&restriction);
            let (value, is_list) = match restriction {
                Restriction::AnyOf(array) => (array, true),
                Restriction::InSet(values) => {
                    (Scalar::Constant(values.iter().cloned().collect::<Array>().into()), true)
                }
                _ if let Some(value) = restriction.as_equality() => (value.clone(), false),
                _ => continue,
            };
            if best.as_ref().is_none_or(|(least, ..)| rows < *least) {
                best = Some((rows, at, Lookup { column, value, is_list }));
            }
        }
    }
    let rows = best.as_ref().map_or(all, |(rows, ..)| rows.min(all));
    computed.lookup = best.map(|(_, at, lookup)| {
        conditions.remove(at);
        lookup
    });
    PlanNode { estimate: Estimate::of_rows(rows), ..PlanNode::new(Step::Computed(computed), Vec::new()) }
}
