//! The parent's side of a foreign key: what happens to the children of a key that was deleted or changed.

use std::ops::ControlFlow;

use quorate_catalog::{Operation, ReferentialAction};
use quorate_context::{Context, layout};
use quorate_txn::RowMode;
use quorate_values::{Conversion, Error, Result, Value};

use super::Check;
use super::children::{Children, Keys};
use super::link::{KeyCasts, Link};
use super::parents::lock_parents;
use crate::write::lock::{concurrent_update, keeps_snapshot};
use crate::write::policy::admit_any;
use crate::write::table::Version;
use crate::write::target::Target;
use crate::write::triggers::{self, Queue, Writing};
use crate::write::{compile_defaults, reentry};

pub(super) fn action(link: Link, check: Check) -> ReferentialAction {
    if check == Check::Deleted { link.key.on_delete } else { link.key.on_update }
}

/// Each event is an old key, followed by the new one if it changed. The events of triggers go to `statement`.
pub(super) fn run(
    cx: &Context,
    statement: &Context,
    link: Link,
    check: Check,
    events: &[Value],
) -> Result<()> {
    let width = link.width();
    let events: Vec<&[Value]> =
        events.chunks_exact(if check == Check::Deleted { width } else { 2 * width }).collect();
    // Of two events for one key, the first finds the children.
    let keys: Keys =
        events.iter().enumerate().rev().map(|(number, event)| (&event[..width], number)).collect();
    match action(link, check) {
        ReferentialAction::NoAction => forbid_orphans(cx, link, keys),
        ReferentialAction::Restrict => forbid_children(cx, link, &keys),
        // Whoever may change the parent has not agreed to run the child's defaults, checks and index expressions.
        _ => {
            let act = |cx: &Context| {
                follow(cx, statement, link, check, &events, keys)
                    .map(|()| std::mem::take(&mut *crate::write::checks::pending(cx)))
            };
            let tables = cx.catalog().descendants(link.child.id);
            let queued = if tables.iter().all(|table| table.triggers.is_empty()) {
                cx.as_owner(link.child, act)?
            } else {
                triggers::one_deeper(cx, || cx.as_definer(link.child, act))?
            };
            crate::write::checks::pending(cx).absorb(queued)
        }
    }
}

/// Carries out an action that changes the children.
fn follow(
    cx: &Context,
    statement: &Context,
    link: Link,
    check: Check,
    events: &[&[Value]],
    keys: Keys,
) -> Result<()> {
    let width = link.width();
    let columns = match &link.key.on_delete_columns {
        chosen if check == Check::Deleted && !chosen.is_empty() => chosen,
        _ => &link.key.columns,
    };
    let positions = layout::positions(columns);
    match action(link, check) {
        ReferentialAction::NoAction | ReferentialAction::Restrict => Ok(()),
        ReferentialAction::Cascade if check == Check::Deleted => {
            change_children(cx, statement, link, &keys, None)
        }
        ReferentialAction::Cascade => {
            let casts = link.types().map(|(child, parent)| Conversion::new(parent, child, false, cx));
            let casts = casts.collect::<Result<Vec<_>>>()?;
            let value =
                |index: usize, event: usize| casts[index].apply(events[event][width + index].clone(), cx);
            change_children(cx, statement, link, &keys, Some((&positions, &value)))
        }
        ReferentialAction::SetNull => {
            let casts = columns.iter().map(|&number| link.child.column(number).ty);
            let casts =
                casts.map(|ty| Conversion::new(ty.base(cx), ty, false, cx)).collect::<Result<Vec<_>>>()?;
            // The cast lets a domain refuse NULL.
            change_children(
                cx,
                statement,
                link,
                &keys,
                Some((&positions, &|index, _| casts[index].apply(Value::Null, cx))),
            )
        }
        ReferentialAction::SetDefault => {
            let columns: Vec<_> = columns.iter().map(|&number| link.child.column(number)).collect();
            let defaults = compile_defaults(cx, &columns)?;
            change_children(
                cx,
                statement,
                link,
                &keys,
                Some((&positions, &|index, _| defaults.evaluate(index, &[], cx))),
            )?;
            // A default may be the very key that went away.
            forbid_orphans(&cx.step(Vec::new()), link, keys)
        }
    }
}

/// Fails if a key has children and no parent has taken it since.
fn forbid_orphans(cx: &Context, link: Link, mut keys: Keys) -> Result<()> {
    let restored = lock_parents(cx, link, &keys.keys().copied().collect())?;
    keys.retain(|key, _| !restored.contains(key));
    forbid_children(cx, link, &keys)
}

fn forbid_children(cx: &Context, link: Link, keys: &Keys) -> Result<()> {
    let found = Children::new(cx, link, KeyCasts::new(cx, link)?).find_any(keys)?;
    let Some((key, _)) = keys.iter().find(|(_, number)| Some(**number) == found) else { return Ok(()) };
    Err(link.still_referenced(cx, &format!("update or delete on table \"{}\"", link.parent.name), key))
}

/// The positions to assign, and the value for the nth of them given the number of an event.
type Assignments<'a> = (&'a [usize], &'a dyn Fn(usize, usize) -> Result<Value>);

/// Updates the children, or without assignments deletes them.
fn change_children(
    cx: &Context,
    statement: &Context,
    link: Link,
    keys: &Keys,
    assignments: Option<Assignments>,
) -> Result<()> {
    let operation = if assignments.is_some() { Operation::Update } else { Operation::Delete };
    let assigned = assignments.map(|(positions, _)| positions.to_vec()).unwrap_or_default();
    let writing = Writing { operations: vec![operation], assigned };
    let mut target = Target::new(cx.catalog(), link.child.id, false)?.with_triggers(cx, writing)?;
    let mut writes = target.declare_all(cx)?;
    target.allow_any_order(&mut writes);
    let triggered = target.triggers.as_deref().map(|triggers| (triggers, Queue::of(statement)));
    if let Some((triggers, queue)) = &triggered {
        cx.start()?;
        writes.queue = Some(queue.clone());
        triggers::begin(cx, triggers, queue)?;
    }
    let mode = if assignments.is_some() { RowMode::NoKeyUpdate } else { RowMode::Update };
    let mut search = Children::new(cx, link, KeyCasts::new(cx, link)?);
    if triggered.is_some() {
        search.rival = target.rival();
    }
    let rival = search.rival;
    search.visit::<()>(keys, mode, &mut |table, children| {
        let leaf = target.leaf(cx, &mut writes, table.id)?;
        for child in children {
            if writes.batch.is_postponed(leaf.table.space, &child.row_key) {
                continue;
            }
            if child.changed && keeps_snapshot(cx) {
                return Err(concurrent_update());
            }
            let old = Version {
                table: &leaf.table,
                key: &child.row_key,
                row: &child.row,
                stored: Some(&child.stored),
            };
            let new = assignments.map(|(positions, value)| {
                let mut row = leaf.columns.backward(child.row.clone());
                for (index, &position) in positions.iter().enumerate() {
                    row[position] = value(index, child.key_number)?;
                }
                Ok::<_, Error>(row)
            });
            match (&target.triggers, new.transpose()?) {
                (None, None) => leaf.table.delete(cx, &mut writes.batch, old)?,
                (None, Some(new)) => _ = target.update(cx, &mut writes, old, new, &mut admit_any)?,
                (Some(triggers), new) => {
                    let (triggered, row) = ((&target, &**triggers), (leaf, old));
                    match new {
                        Some(new) => {
                            triggers::update(triggered, cx, &mut writes, row, new, || Ok(()), &mut admit_any)?
                        }
                        None => triggers::delete(triggered, cx, &mut writes, row)?,
                    };
                    reentry::note_own(rival, cx, leaf.table.space, old.key);
                    target.pace(cx, &mut writes)?;
                }
            }
        }
        target.flush(cx, &mut writes).map(ControlFlow::Continue)
    })?;
    target.finish(cx, &mut writes)?;
    if let Some((triggers, queue)) = &triggered {
        triggers::end(cx, triggers, queue)?;
    }
    // Not `cx.finish()`: the checks that these writes queued belong to the caller's next round.
    cx.wait(cx.statement().finish())
}
