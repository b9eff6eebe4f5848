//! The statements that create, change and drop triggers.

mod definition;
mod partition;

use std::sync::Arc;

use quorate_catalog::{
    Constraint, ConstraintKind, Deferral, Dependent, Firing, Oid, Privileges, Relation, RelationKind, Trigger,
};
use quorate_context::versions::require_v2;
use quorate_syntax::ddl::{TriggerCommand, TriggerName, TriggerSet};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, bail, error};

pub(super) use self::definition::trigger_function;
pub(super) use self::partition::{check_may_inherit, drop_copies, pass_all_down};
use super::constraint::{Reach, duplicate_constraint};
use super::draft::Draft;
use super::{describe, drop, if_exists, inheritance, lookup, temporary};

pub(super) fn plan(draft: &mut Draft, command: &TriggerCommand) -> Result<()> {
    match command {
        TriggerCommand::Create(statement) => {
            require_v2(draft.cx(), "triggers")?;
            let (table, trigger) = definition::bind(draft, statement)?;
            add(draft, table, trigger, statement.deferral, statement.or_replace)
        }
        TriggerCommand::Rename { trigger, to } => rename(draft, trigger, to),
        TriggerCommand::Comment { trigger, text } => {
            let (table, trigger) = own_trigger(draft, trigger, TableMode::ShareUpdateExclusive)?;
            change(draft, table.id, trigger.id, |trigger| trigger.comment.clone_from(text))
        }
        TriggerCommand::Drop { trigger, if_exists, cascade } => {
            let found = own_trigger(draft, trigger, TableMode::AccessExclusive);
            let Some((_, trigger)) = if_exists::unless_missing(draft, *if_exists, found)? else {
                return Ok(());
            };
            if let Some(parent) = trigger.parent {
                return Err(required_by(draft, Dependent::Trigger(trigger.id), parent));
            }
            drop::drop_all(draft, &[Dependent::Trigger(trigger.id)], (*cascade).into())
        }
    }
}

pub(super) fn tag(command: &TriggerCommand) -> &'static str {
    match command {
        TriggerCommand::Create(_) => "CREATE TRIGGER",
        TriggerCommand::Rename { .. } => "ALTER TRIGGER",
        TriggerCommand::Comment { .. } => "COMMENT",
        TriggerCommand::Drop { .. } => "DROP TRIGGER",
    }
}

/// The error for dropping something that is part of a trigger.
fn required_by(draft: &Draft, part: Dependent, trigger: Oid) -> Error {
    let (part, whole) =
        (describe::describe(draft, part), describe::describe(draft, Dependent::Trigger(trigger)));
    error!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop {part} because {whole} requires it")
        .with_hint(format!("You can drop {whole} instead."))
}

/// Fails if the constraint is that of a constraint trigger.
pub(super) fn check_may_drop_constraint(draft: &Draft, table: &Relation, constraint: Oid) -> Result<()> {
    let trigger = table.triggers.iter().find(|trigger| trigger.constraint == Some(constraint));
    trigger.map_or(Ok(()), |trigger| Err(required_by(draft, Dependent::Constraint(constraint), trigger.id)))
}

fn named<'a>(table: &'a Relation, name: &str) -> Option<&'a Trigger> {
    table.triggers.iter().find(|trigger| trigger.name == name)
}

fn missing(table: &Relation, name: &str) -> Error {
    error!(UNDEFINED_OBJECT, "trigger \"{name}\" for table \"{}\" does not exist", table.name)
}

fn duplicate(table: &Relation, name: &str, why: &str) -> Error {
    error!(DUPLICATE_OBJECT, "trigger \"{name}\" for relation \"{}\" {why}", table.name)
}

fn own_trigger(draft: &mut Draft, name: &TriggerName, mode: TableMode) -> Result<(Arc<Relation>, Trigger)> {
    let table = lookup::relation_named(draft, &name.table)?;
    let trigger = named(&table, &name.name).ok_or_else(|| missing(&table, &name.name))?.clone();
    lookup::require_owner(draft, table.id)?;
    temporary::check_not_foreign_temporary(draft, &table, "alter")?;
    draft.locks_mut().table(&table, mode);
    Ok((table, trigger))
}

fn change(draft: &mut Draft, table: Oid, id: Oid, change: impl FnOnce(&mut Trigger)) -> Result<()> {
    draft.change_relation(table, |table| _ = table.triggers.iter_mut().find(|each| each.id == id).map(change))
}

/// Gives a table a trigger that has no ids yet, and its partitions their copies. `deferral` makes it a constraint.
fn add(
    draft: &mut Draft,
    table: Oid,
    mut trigger: Trigger,
    deferral: Option<Deferral>,
    or_replace: bool,
) -> Result<()> {
    let table = draft.relation(table)?;
    (trigger.id, trigger.comment) = match named(&table, &trigger.name) {
        None => (draft.new_oid()?, None),
        Some(_) if !or_replace => return Err(duplicate(&table, &trigger.name, "already exists")),
        Some(old) if old.parent.is_some() && trigger.parent.is_none() => {
            return Err(duplicate(&table, &old.name, "is an internal or a child trigger"));
        }
        Some(old) if old.constraint.is_some() => {
            return Err(duplicate(&table, &old.name, "is a constraint trigger"));
        }
        Some(old) => {
            // Copies of a row trigger would outlive its replacement by a statement trigger.
            let copies = partition::copies(draft, table.id, old.id).into_iter().skip(1);
            let stale: Vec<_> =
                copies.filter(|_| !trigger.for_each_row).map(|(_, id)| Dependent::Trigger(id)).collect();
            drop::drop_all(draft, &stale, drop::Cascade::Silently)?;
            (old.id, old.comment.clone())
        }
    };
    let constraint = match deferral {
        Some(_) if table.constraint_named(&trigger.name).is_some() => {
            return Err(duplicate_constraint(&table, &trigger.name));
        }
        Some(deferral) => Some(Constraint {
            deferral,
            ..Constraint::new(draft.new_oid()?, trigger.name.clone(), ConstraintKind::Trigger)
        }),
        None => None,
    };
    trigger.constraint = constraint.as_ref().map(|constraint| constraint.id);
    draft.change_relation(table.id, |table| {
        table.triggers.retain(|old| old.id != trigger.id);
        table.triggers.push(trigger.clone());
        table.constraints.extend(constraint);
    })?;
    if table.partitioning.is_some() && trigger.for_each_row {
        for child in inheritance::children(draft, table.id, TableMode::ShareRowExclusive)? {
            lookup::require(draft, child, Privileges::TRIGGER)?;
            let copy = partition::copy(&table, &trigger, &*draft.relation(child)?)?;
            add(draft, child, copy, deferral, or_replace)?;
        }
    }
    Ok(())
}

fn rename(draft: &mut Draft, name: &TriggerName, to: &str) -> Result<()> {
    let (table, trigger) = own_trigger(draft, name, TableMode::AccessExclusive)?;
    if let Some((parent, _)) = trigger.parent.and_then(|parent| draft.catalog().trigger(parent)) {
        return Err(error!(
            FEATURE_NOT_SUPPORTED,
            "cannot rename trigger \"{}\" on table \"{}\"", trigger.name, table.name
        )
        .with_hint(format!("Rename the trigger on the partitioned table \"{}\" instead.", parent.name)));
    }
    for (member, id) in partition::copies(draft, table.id, trigger.id) {
        draft.locks_mut().table(&member, TableMode::AccessExclusive);
        if named(&member, to).is_some_and(|other| other.id != id) {
            return Err(duplicate(&member, to, "already exists"));
        }
        change(draft, member.id, id, |trigger| trigger.name = to.to_owned())?;
    }
    Ok(())
}

/// `ALTER TABLE`'s `ENABLE TRIGGER` and `DISABLE TRIGGER`.
pub(super) fn set_firing(
    draft: &mut Draft,
    table: &Relation,
    set: &TriggerSet,
    firing: Firing,
    reach: Reach,
) -> Result<()> {
    let chosen: Vec<&Trigger> = match set {
        TriggerSet::Named(name) => vec![named(table, name).ok_or_else(|| missing(table, name))?],
        TriggerSet::User | TriggerSet::All => table.triggers.iter().collect(),
    };
    let members = if reach == Reach::Only { 1 } else { usize::MAX };
    for trigger in chosen {
        for (member, id) in partition::copies(draft, table.id, trigger.id).into_iter().take(members) {
            draft.locks_mut().table(&member, TableMode::ShareRowExclusive);
            change(draft, member.id, id, |trigger| trigger.firing = firing)?;
        }
    }
    if !matches!(set, TriggerSet::All) {
        return Ok(());
    }
    let only = reach == Reach::Only || table.kind != RelationKind::PartitionedTable;
    let family = inheritance::family(draft, table.id, only, TableMode::ShareRowExclusive);
    family.into_iter().try_for_each(|member| switch_foreign_keys(draft, member, firing == Firing::Disabled))
}

/// Sets whether writes to a table ignore the foreign keys that it now has, from it and to it.
fn switch_foreign_keys(draft: &mut Draft, id: Oid, are_disabled: bool) -> Result<()> {
    let (table, catalog) = (draft.relation(id)?, draft.catalog());
    let referenced = catalog.ancestors(id).map(|ancestor| ancestor.id).chain([id]);
    let incoming = referenced.flat_map(|target| catalog.foreign_keys_to(target)).map(|(_, key, _)| key);
    let mut keys: Vec<Oid> =
        table.foreign_keys().map(|(key, _)| key).chain(incoming).map(|key| key.id).collect();
    if !keys.is_empty() && !draft.cx().is_superuser() {
        bail!(
            INSUFFICIENT_PRIVILEGE,
            "permission denied: the foreign keys of \"{}\" are enforced by system triggers",
            table.name
        );
    }
    keys.retain(|_| are_disabled);
    keys.sort_unstable();
    keys.dedup();
    if keys == table.disabled_foreign_keys {
        return Ok(());
    }
    require_v2(draft.cx(), "DISABLE TRIGGER ALL")?;
    draft.change_relation(id, |table| table.disabled_foreign_keys = keys)
}
