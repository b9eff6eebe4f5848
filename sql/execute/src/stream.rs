//! The operators that keep no more than one row.

use quorate_plan::{Limit, PlanNode, Scalar, Slot};
use quorate_values::{Result, Value, bail};

use super::{Demand, Operator, Rows, Run, start_for};

struct FromFn<F>(F);

impl<F: FnMut(&mut Run) -> Result<bool>> Operator for FromFn<F> {
    #[inline]
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        self.0(run)
    }
}

/// An operator whose state is what `next` captures.
pub(super) fn operator<'p>(next: impl FnMut(&mut Run) -> Result<bool> + 'p) -> Rows<'p> {
    Box::new(FromFn(next))
}

pub(super) fn values<'p>(slots: &'p [Slot], rows: &'p [Vec<Scalar>]) -> Rows<'p> {
    let mut rows = rows.iter();
    operator(move |run| {
        let Some(row) = rows.next() else { return Ok(false) };
        for (&slot, scalar) in slots.iter().zip(row) {
            let value = run.evaluate(scalar)?;
            run.set(slot, value);
        }
        run.check_interrupts().map(|()| true)
    })
}

pub(super) fn filter<'p>(conditions: &'p [Scalar], mut input: Rows<'p>) -> Rows<'p> {
    operator(move |run| {
        while input.next(run)? {
            if run.all_hold(conditions)? {
                return Ok(true);
            }
        }
        Ok(false)
    })
}

pub(super) fn project<'p>(columns: &'p [(Slot, Scalar)], mut input: Rows<'p>) -> Rows<'p> {
    operator(move |run| {
        if !input.next(run)? {
            return Ok(false);
        }
        for (slot, scalar) in columns {
            let value = run.evaluate(scalar)?;
            run.set(*slot, value);
        }
        Ok(true)
    })
}

/// A limit's count, if it has one, and its offset.
pub(super) fn bounds(limit: &Limit, run: &mut Run) -> Result<(Option<u64>, u64)> {
    let Ok(offset) = u64::try_from(run.evaluate(&limit.offset)?.as_int().unwrap_or(0)) else {
        bail!(INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE, "OFFSET must not be negative");
    };
    let Ok(count) = run.evaluate(&limit.count)?.as_int().map(u64::try_from).transpose() else {
        bail!(INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "LIMIT must not be negative");
    };
    Ok((count, offset))
}

pub(super) fn limit<'p>(
    limit: &'p Limit,
    input: &'p PlanNode,
    demand: Demand,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let (count, mut skipped) = bounds(limit, run)?;
    let mut left = count.unwrap_or(u64::MAX);
    if !limit.skips {
        left = left.saturating_add(std::mem::take(&mut skipped));
    }
    if left == 0 {
        return Ok(values(&[], &[]));
    }
    let mut input = start_for(left.min(demand.max(1)).saturating_add(skipped), input, run)?;
    let (mut last_keys, mut keys) = (Vec::new(), Vec::new());
    Ok(operator(move |run| {
        while (left > 0 || limit.ties.is_some()) && input.next(run)? {
            if skipped > 0 {
                skipped -= 1;
                continue;
            }
            if let Some(ties) = limit.ties.as_ref().filter(|_| left <= 1) {
                run.evaluate_all(ties, if left == 1 { &mut last_keys } else { &mut keys })?;
            }
            let is_within = left > 0 || keys == last_keys;
            left = left.saturating_sub(1);
            return Ok(is_within);
        }
        Ok(false)
    }))
}

pub(super) fn unique<'p>(keys: &'p [Scalar], mut input: Rows<'p>) -> Rows<'p> {
    let (mut last, mut scratch) = (None::<Vec<Value>>, Vec::new());
    operator(move |run| {
        while input.next(run)? {
            let values = run.values(keys, &mut scratch)?;
            if last.as_deref() != Some(values) {
                values.clone_into(last.get_or_insert_default());
                return Ok(true);
            }
        }
        Ok(false)
    })
}

pub(super) fn set_operation(intersect: bool, all: bool, counts: [Slot; 2], mut input: Rows<'_>) -> Rows<'_> {
    let mut copies = 0;
    operator(move |run| {
        while copies <= 0 {
            if !input.next(run)? {
                return Ok(false);
            }
            let [left, right] = counts.map(|slot| run.get(slot).as_int().unwrap_or(0));
            copies = match (intersect, all) {
                (true, true) => left.min(right),
                (true, false) => i64::from(left > 0 && right > 0),
                (false, true) => left - right,
                (false, false) => i64::from(left > 0 && right == 0),
            };
        }
        copies -= 1;
        Ok(true)
    })
}
