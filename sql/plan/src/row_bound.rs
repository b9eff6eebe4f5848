//! Narrows a scan's ranges by comparisons of rows, such as `(tenant, id) > (1, 500)`, beyond their first fields.

use quorate_context::layout::key_order;
use quorate_values::Result;
use quorate_values::encoding::key::Order;
use quorate_values::registry::Comparison;

use super::restriction::mirrored;
use super::*;

/// Values of an index's leading keys that no wanted entry lies before, or else after. The filter tests the rest.
#[derive(Clone)]
pub struct RowBound {
    pub is_start: bool,
    pub values: Vec<(Order, Scalar)>,
}

impl Planner<'_> {
    pub(super) fn add_row_bounds(&mut self, scan: &mut Scan) -> Result<()> {
        let compares_rows = |it: &Scalar| matches!(it, Scalar::Apply(Operation::CompareRows(_), _));
        let is_ranged = !scan.path.keys.is_empty() && !scan.path.points;
        let Some(index) = scan.index().filter(|_| is_ranged && scan.filter.iter().any(compares_rows)) else {
            return Ok(());
        };
        let mut keys = Vec::new();
        for (at, key) in index.keys.iter().enumerate() {
            let scalar = collated(self.key_scalar(&key.part, &scan.slots)?, index.collations.of_key(at));
            keys.push((key_order(key), scalar));
        }
        let equal = |(order, known): &(Order, Vec<Restriction>)| {
            Some((*order, known.iter().find_map(Restriction::as_equality)?.clone()))
        };
        let fixed: Vec<_> = scan.path.keys.iter().map_while(equal).collect();
        let own = scan.filled().collect();
        for condition in &scan.filter {
            let Scalar::Apply(Operation::CompareRows(comparison), fields) = condition else { continue };
            let (left, right) = fields.split_at(fields.len() / 2);
            let ways = [(left, *comparison, right), (right, mirrored(*comparison), left)];
            scan.path
                .row_bounds
                .extend(ways.into_iter().filter_map(|way| row_bound(&keys, &fixed, way, &own)));
        }
        Ok(())
    }
}

/// The bound that a comparison puts on an index's `keys`, of which the first have the `fixed` values.
fn row_bound(
    keys: &[(Order, Scalar)],
    fixed: &[(Order, Scalar)],
    (fields, comparison, bounds): (&[Scalar], Comparison, &[Scalar]),
    own: &SlotSet,
) -> Option<RowBound> {
    let is_greater = match comparison {
        Comparison::Greater | Comparison::GreaterOrEqual => true,
        Comparison::Less | Comparison::LessOrEqual => false,
        Comparison::Equal | Comparison::NotEqual => return None,
    };
    let first = keys.iter().position(|(_, key)| Some(key) == fields.first())?;
    let (mut values, descending) = (fixed.get(..first)?.to_vec(), keys[first].0.descending);
    for ((order, key), (field, bound)) in keys[first..].iter().zip(fields.iter().zip(bounds)) {
        if key != field || order.descending != descending || bound.reads(own) {
            break;
        }
        values.push((*order, bound.clone()));
    }
    (values.len() > first + 1).then_some(RowBound { is_start: is_greater != descending, values })
}
