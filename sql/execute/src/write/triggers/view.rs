//! Writes to a view that has `INSTEAD OF` triggers. Its rows are neither locked nor stored.

use quorate_catalog::{Operation, Timing};
use quorate_context::Context;
use quorate_plan::{Action, Effect};
use quorate_values::{Result, Value};

use super::call::{Occasion, call};
use super::prepared::Triggers;
use crate::write::plan::{Write, evaluate_row};
use crate::write::target::Written;
use crate::{Operator, Run, SourceRows};

/// Gives a row to the view's triggers, and returns what the last made of it, unless one skips it.
pub(super) fn write(
    cx: &Context,
    triggers: &Triggers,
    old: Option<Vec<Value>>,
    mut new: Option<Vec<Value>>,
) -> Result<Option<Written>> {
    let operation = match (&old, &new) {
        (None, _) => Operation::Insert,
        (_, None) => Operation::Delete,
        _ => Operation::Update,
    };
    let table = &triggers.root.table;
    for candidate in triggers.root.matching(cx, (Timing::InsteadOf, true), operation) {
        let occasion =
            Occasion { table, operation, old: old.as_deref(), new: new.as_deref(), keys: [None; 2] };
        let Some(returned) = call(cx, candidate.trigger, occasion, &[])? else { return Ok(None) };
        new = new.and(Some(returned));
    }
    Ok(Some(Written {
        table: table.id,
        new_key: None,
        is_deleted: new.is_none(),
        row: new.or(old).unwrap_or_default(),
    }))
}

/// Starts the write, if it is an `UPDATE` or a `DELETE` of a view.
pub(super) fn start_change<'p>(
    plan: Write<'p>,
    triggers: &'p Triggers,
    run: &mut Run,
) -> Result<Option<Box<dyn Operator + 'p>>> {
    if plan.table.view.is_none() || matches!(plan.action, Action::Insert(_)) {
        return Ok(None);
    }
    // The view's rows are those from before the first trigger, however late its tables are first read.
    run.context().start()?;
    let mut source = SourceRows::start(plan.source(), run)?;
    Ok(Some(crate::stream::operator(move |run| {
        while source.next(run)?.is_some() {
            let old = evaluate_row(run, &plan.view_row)?;
            let new = assigned(run, &plan.action, &old)?;
            if let Some(written) = write(run.context(), triggers, Some(old), new)?
                && plan.report(run, written)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    })))
}

/// The new version of a row, unless it is deleted.
fn assigned(run: &mut Run, action: &Action, old: &[Value]) -> Result<Option<Vec<Value>>> {
    let Action::Change(change) = action else { return Ok(None) };
    let Effect::Update(assignments) = &change.clauses[0].effect else { return Ok(None) };
    let mut new = old.to_vec();
    for (position, value) in &assignments.0 {
        new[*position] = run.evaluate(value)?;
    }
    Ok(Some(new))
}
