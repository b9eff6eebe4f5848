//! Checks and trigger events that wait for the end of the transaction, and `SET CONSTRAINTS`.

use std::rc::Rc;

use quorate_bind::Binder;
use quorate_catalog::{Catalog, Deferral, Namespace, Oid, ReferentialAction, Relation};
use quorate_context::Context;
use quorate_syntax::ast::Name;
use quorate_values::{Result, bail, error, sqlstate};

use super::link::{Link, lineage};
use super::referential_action::action;
use super::{Check, Checks, check_room, run};
use crate::write::triggers;

/// Roughly what an event costs besides its rows.
const EVENT_OVERHEAD_BYTES: usize = 64;

/// A transaction's waiting checks and constraint modes. A copy for a savepoint shares them.
#[derive(Clone, Default)]
pub struct Deferred {
    chunks: imbl::Vector<(Check, Oid, Rc<[u8]>)>,
    bytes: usize,
    /// Whether constraints are deferred, as set for all of them and then for single ones.
    all: Option<bool>,
    named: imbl::OrdMap<Oid, bool>,
}

impl Deferred {
    pub fn has_checks(&self) -> bool {
        !self.chunks.is_empty()
    }
}

pub(super) fn is_deferred(cx: &Context, check: Check, id: Oid) -> bool {
    let catalog = cx.catalog();
    let id = if check == Check::Trigger {
        catalog.trigger(id).and_then(|(_, it)| it.constraint)
    } else {
        Some(id)
    };
    let Some((table, constraint)) = id.and_then(|id| catalog.constraint(id)) else { return false };
    // Of the referential actions, only NO ACTION can wait.
    let acts = matches!(check, Check::Deleted | Check::Rekeyed)
        && Link::new(catalog, table, constraint)
            .is_some_and(|link| action(link, check) != ReferentialAction::NoAction);
    if constraint.deferral == Deferral::NotDeferrable || acts {
        return false;
    }
    let chosen = cx
        .local()
        .find::<Deferred>()
        .and_then(|state| state.named.get(&constraint.id).copied().or(state.all));
    chosen.unwrap_or(constraint.deferral == Deferral::InitiallyDeferred)
}

pub fn defer(cx: &Context, check: Check, constraint: Oid, chunk: Vec<u8>) -> Result<()> {
    let mut local = cx.local();
    let state = local.get_mut::<Deferred>();
    state.bytes += chunk.len() + if check == Check::Trigger { EVENT_OVERHEAD_BYTES } else { 0 };
    state.chunks.push_back((check, constraint, chunk.into()));
    check_room(state.bytes)
}

/// Runs what waits, apart from what `is_deferred` keeps waiting.
fn run_waiting(cx: &Context, is_deferred: fn(&Context, Check, Oid) -> bool) -> Result<()> {
    let waiting = {
        let mut local = cx.local();
        let state = local.get_mut::<Deferred>();
        state.bytes = 0;
        std::mem::take(&mut state.chunks)
    };
    if waiting.iter().any(|(check, ..)| *check == Check::Trigger) {
        let entries = waiting.iter().map(|(check, id, chunk)| (*check, *id, &chunk[..]));
        return triggers::fire_in_order(cx, entries, &is_deferred);
    }
    let mut checks = Checks::default();
    for (check, constraint, chunk) in waiting {
        checks.append(check, constraint, |out| out.extend_from_slice(&chunk))?;
    }
    run(cx, checks, is_deferred)
}

/// Runs all that waits, as a transaction must before it commits. A trigger's statements may defer more.
pub fn run_deferred(cx: &Context) -> Result<()> {
    while cx.local().find::<Deferred>().is_some_and(Deferred::has_checks) {
        run_waiting(cx, |_, _, _| false)?;
    }
    Ok(())
}

/// The deferrable constraints that a name in `SET CONSTRAINTS` stands for.
fn constraints_named(cx: &Context, name: &Name, deferred: bool) -> Result<Vec<Oid>> {
    let (catalog, schemas, name) = (cx.catalog(), Binder::new(cx).schemas(name)?, &name.name);
    let mut candidates =
        schemas.iter().map(|&schema| catalog.ids_named(Namespace::Constraints(schema), name));
    let Some(ids) = candidates.find(|ids| !ids.is_empty()) else {
        bail!(UNDEFINED_OBJECT, "constraint \"{name}\" does not exist");
    };
    let is_deferrable =
        |id| catalog.constraint(id).is_some_and(|(_, it)| it.deferral != Deferral::NotDeferrable);
    if deferred && !ids.iter().copied().all(is_deferrable) {
        bail!(WRONG_OBJECT_TYPE, "constraint \"{name}\" is not deferrable");
    }
    Ok(ids.iter().flat_map(|&id| with_copies(catalog, id)).collect())
}

/// A constraint and the copies that partitions have of it.
fn with_copies(catalog: &Catalog, id: Oid) -> Vec<Oid> {
    let mut ids = vec![id];
    for table in catalog.constraint(id).map(|(table, _)| catalog.descendants(table.id)).unwrap_or_default() {
        let copy =
            table.constraints.iter().find(|copy| copy.parent.is_some_and(|parent| ids.contains(&parent)));
        ids.extend(copy.map(|copy| copy.id));
    }
    ids
}

/// Repeats the waiting checks of removed keys for a referencing partition that leaves its parent.
pub(super) fn follow_partition(cx: &Context, partition: &Relation) -> Result<()> {
    let waiting = cx.local().find::<Deferred>().map(|state| state.chunks.clone()).unwrap_or_default();
    for (check, id, chunk) in waiting {
        let is_own_copy = |copy: &Oid| *copy != id && partition.constraint(*copy).is_some();
        if matches!(check, Check::Deleted | Check::Rekeyed)
            && let Some(copy) = with_copies(cx.catalog(), id).into_iter().find(is_own_copy)
        {
            defer(cx, check, copy, chunk.to_vec())?;
        }
    }
    Ok(())
}

/// `SET CONSTRAINTS`, for all constraints if none are named. Checks that may no longer wait run now.
pub fn set_constraints(cx: &Context, names: Option<&[Name]>, deferred: bool) -> Result<()> {
    let named = names.unwrap_or_default().iter().map(|name| constraints_named(cx, name, deferred));
    let ids = named.collect::<Result<Vec<_>>>()?.concat();
    {
        let mut local = cx.local();
        let state = local.get_mut::<Deferred>();
        match names {
            Some(_) => state.named.extend(ids.into_iter().map(|id| (id, deferred))),
            None => (state.all, state.named) = (Some(deferred), imbl::OrdMap::new()),
        }
    }
    if deferred { Ok(()) } else { run_waiting(cx, is_deferred) }
}

/// Fails if writes to `table` still have checks waiting, which `command` could invalidate.
///
/// PostgreSQL keeps a unique or exclusion check only for a value that had a rival, so those that pass now are done with.
pub fn forbid_pending_checks(cx: &Context, table: &Relation, command: &str) -> Result<()> {
    let catalog = cx.catalog();
    let concerns_table = |&(check, constraint, _): &(Check, Oid, Rc<[u8]>)| {
        let written = match check {
            Check::Deleted | Check::Rekeyed => Link::find(catalog, constraint).map(|link| link.parent),
            Check::Trigger => catalog.trigger(constraint).map(|(table, _)| &**table),
            _ => catalog.constraint(constraint).map(|(table, _)| &**table),
        };
        let is_within = |part, whole: &Relation| lineage(catalog, part).any(|member| member.id == whole.id);
        written.is_some_and(|written| is_within(table, written) || is_within(written, table))
    };
    let waiting = cx.local().find::<Deferred>().map(|state| state.chunks.clone()).unwrap_or_default();
    let refusal =
        || error!(OBJECT_IN_USE, "cannot {command} \"{}\" because it has pending trigger events", table.name);
    let mut unique = Checks::default();
    for (check, constraint, chunk) in waiting.iter().filter(|check| concerns_table(check)) {
        if !matches!(check, Check::Unique | Check::Exclusion) {
            return Err(refusal());
        }
        unique.append(*check, *constraint, |out| out.extend_from_slice(chunk))?;
    }
    if unique.is_empty() {
        return Ok(());
    }
    let bytes = unique.bytes;
    run(cx, unique, |_, _, _| false).map_err(|error| {
        if [sqlstate::UNIQUE_VIOLATION, sqlstate::EXCLUSION_VIOLATION].contains(&error.code) {
            refusal()
        } else {
            error
        }
    })?;
    let others = waiting.into_iter().filter(|check| !concerns_table(check)).collect();
    let mut local = cx.local();
    let state = local.get_mut::<Deferred>();
    (state.chunks, state.bytes) = (others, state.bytes - bytes);
    Ok(())
}
