//! The triggers that fire once for a statement.

use std::sync::Arc;

use quorate_catalog::{Operation, Relation, Timing};
use quorate_context::Context;
use quorate_values::{Result, bail};

use super::call::{Occasion, call};
use super::prepared::{TableTriggers, Triggers};
use super::queue::Queue;
use super::view;
use crate::write::plan::Write;
use crate::{Operator, Run};

/// Fires the `BEFORE` triggers of a write whose events go to `queue`.
pub fn begin(cx: &Context, triggers: &Triggers, queue: &Queue) -> Result<()> {
    for &operation in &triggers.operations {
        if queue.groups().begin(&triggers.root.table, operation) {
            fire_now(cx, &triggers.root, Timing::Before, operation)?;
        }
    }
    Ok(())
}

/// Queues the `AFTER` triggers of a write that has flushed all its rows.
pub fn end(cx: &Context, triggers: &Triggers, queue: &Queue) -> Result<()> {
    queue.take_checks(cx)?;
    for &operation in triggers.operations.iter().rev() {
        let occasion = Occasion::of_statement(&triggers.root.table, operation);
        let group = queue.groups().end(occasion.table, operation);
        for candidate in triggers.root.matching(cx, (Timing::After, false), operation) {
            if candidate.fires(cx, occasion)? {
                queue.push_event(cx, candidate.trigger, occasion, group)?;
            }
        }
    }
    Ok(())
}

fn fire_now(cx: &Context, triggers: &TableTriggers, timing: Timing, operation: Operation) -> Result<()> {
    let occasion = Occasion::of_statement(&triggers.table, operation);
    for candidate in triggers.matching(cx, (timing, false), operation) {
        // The statement's locks and snapshot come before whatever the trigger does.
        cx.start()?;
        if candidate.fires(cx, occasion)?
            && call(cx, candidate.trigger, occasion, &[])?.is_some()
            && timing == Timing::Before
        {
            bail!(TRIGGER_PROTOCOL_VIOLATED, "BEFORE STATEMENT trigger cannot return a value");
        }
    }
    Ok(())
}

/// Fires a table's `BEFORE` or `AFTER TRUNCATE` triggers.
pub fn fire_truncate(cx: &Context, table: &Arc<Relation>, timing: Timing) -> Result<()> {
    let applies = |trigger: &quorate_catalog::Trigger| trigger.operations.contains(&Operation::Truncate);
    fire_now(cx, &TableTriggers::new(cx.catalog(), table, applies, Vec::new)?, timing, Operation::Truncate)
}

/// Starts a planned write that has triggers. `rows` starts the operator that writes a table's rows.
pub fn start<'p>(
    write: Write<'p>,
    triggers: &'p Triggers,
    run: &mut Run,
    rows: impl FnOnce(&mut Run) -> Result<Box<dyn Operator + 'p>>,
) -> Result<Box<dyn Operator + 'p>> {
    let (cx, queue) = (run.context(), Queue::of(run.context()));
    begin(cx, triggers, &queue)?;
    let mut rows = match view::start_change(write, triggers, run)? {
        Some(rows) => rows,
        None => rows(run)?,
    };
    Ok(crate::stream::operator(move |run| {
        let has_row = rows.next(run)?;
        if !has_row {
            end(run.context(), triggers, &queue)?;
        }
        Ok(has_row)
    }))
}
