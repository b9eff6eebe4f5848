//! Adding, validating, renaming and dropping a table's constraints.

use quorate_bind::Place;
use quorate_catalog::{Constraint, ConstraintKind, Deferral, Dependent, Namespace, Oid, Relation};
use quorate_context::Context;
use quorate_syntax::ddl::{ConstraintBody, ConstraintDefinition};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, bail, error};

use super::draft::Draft;
use super::lookup::constraint_of;
use super::work::Validation;
use super::{drop, foreign_key, index, inheritance, key_constraint, naming};

/// Whether a change also goes to a table's descendants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    Only,
    Family,
}

pub(super) fn add_constraint(
    draft: &mut Draft,
    id: Oid,
    definition: &ConstraintDefinition,
    reach: Reach,
) -> Result<()> {
    let table = draft.relation(id)?;
    let ast_condition = match &definition.body {
        ConstraintBody::Check(condition) => condition,
        ConstraintBody::Key(key) => return key_constraint::add_key(draft, &table, definition, key, reach),
        ConstraintBody::KeyOfIndex { primary, index } => {
            return key_constraint::add_key_of_index(draft, &table, definition, *primary, index);
        }
        ConstraintBody::Exclusion(exclusion) => {
            return super::exclusion::add_exclusion(draft, &table, definition, exclusion);
        }
        ConstraintBody::ForeignKey(key) => {
            return foreign_key::add_foreign_key(draft, &table, definition, key, reach);
        }
    };
    let condition = draft.binder().expression(ast_condition, Place::Check(&table))?;
    let name = definition.name.clone().unwrap_or_else(|| {
        let column = match condition.row_columns()[..] {
            [only] => vec![table.column(only).name.clone()],
            _ => Vec::new(),
        };
        naming::choose_name(
            draft.catalog(),
            &[Namespace::Constraints(table.schema)],
            &table.name,
            &column,
            "check",
        )
    });
    let mut check = Constraint::new(0, name, ConstraintKind::Check(condition));
    (check.validated, check.no_inherit) = (!definition.not_valid, definition.no_inherit);
    add_check(draft, id, check, reach)
}

/// Adds a check to a table and its descendants, merging it with one of the same name and meaning.
pub(super) fn add_check(draft: &mut Draft, id: Oid, check: Constraint, reach: Reach) -> Result<()> {
    let table = draft.relation(id)?;
    if check.no_inherit && table.partitioning.is_some() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot add NO INHERIT constraint to partitioned table \"{}\"",
            table.name
        );
    }
    if let Some(existing) = table.constraint_named(&check.name) {
        return merge_check(draft, &table, existing, &check);
    }
    let check = push_constraint(draft, id, check)?;
    let children = if check.no_inherit {
        Vec::new()
    } else {
        inheritance::children(draft, id, TableMode::AccessExclusive)?
    };
    if reach == Reach::Only && !children.is_empty() {
        bail!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too");
    }
    children.into_iter().try_for_each(|child| inheritance::pass_check_down(draft, &table, &check, child))
}

fn merge_check(draft: &mut Draft, table: &Relation, existing: &Constraint, check: &Constraint) -> Result<()> {
    let is_declared_twice =
        check.local && (existing.local || (table.bound.is_some() && !is_new(draft.cx(), table.id)));
    if existing.kind != check.kind || is_declared_twice {
        return Err(duplicate_constraint(table, &check.name));
    }
    if check.no_inherit {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "constraint \"{}\" conflicts with inherited constraint on relation \"{}\"",
            check.name,
            table.name
        );
    }
    check_mergeable(existing, check, &table.name)?;
    draft.messages_mut().notice(format!("merging constraint \"{}\" with inherited definition", check.name));
    change_constraint(draft, existing.id, |merged| {
        merged.inherited += check.inherited;
        merged.local = (merged.local || check.local) && table.bound.is_none();
    })
}

/// Gives a constraint its id and adds it to one table, whose rows will be held to it unless it is
/// NOT VALID.
pub(super) fn push_constraint(draft: &mut Draft, id: Oid, mut constraint: Constraint) -> Result<Constraint> {
    let table = draft.relation(id)?;
    if table.constraint_named(&constraint.name).is_some() {
        return Err(duplicate_constraint(&table, &constraint.name));
    }
    constraint.id = draft.new_oid()?;
    constraint.validated |= is_new(draft.cx(), id);
    if constraint.validated && constraint.index().is_none() {
        draft.work_mut().validate(id, Validation::Constraint(constraint.id));
    }
    draft.change_relation(id, |table| table.constraints.push(constraint.clone()))?;
    Ok(constraint)
}

/// Whether this statement created the relation.
pub(super) fn is_new(cx: &Context, id: Oid) -> bool {
    cx.catalog().relation(id).is_none()
}

pub(super) fn change_constraint(
    draft: &mut Draft,
    id: Oid,
    change: impl FnOnce(&mut Constraint),
) -> Result<()> {
    let table = draft.catalog().constraint(id).ok_or_else(|| super::draft::vanished(id))?.0.id;
    draft
        .change_relation(table, |table| table.constraints.iter_mut().find(|each| each.id == id).map(change))
        .map(drop)
}

/// A check or foreign key and its copies in the table's descendants, with their tables.
fn constraint_family(
    draft: &mut Draft,
    table: Oid,
    constraint: &Constraint,
    mode: TableMode,
) -> Result<Vec<(Oid, Constraint)>> {
    let is_check = matches!(constraint.kind, ConstraintKind::Check(_));
    let mut found = vec![(table, constraint.clone())];
    for member in inheritance::family(draft, table, constraint.no_inherit, mode).into_iter().skip(1) {
        let is_copy = |own: &&Constraint| match is_check {
            true => own.name == constraint.name,
            false => found.iter().any(|(_, known)| own.parent == Some(known.id)),
        };
        let copy = draft.relation(member)?.constraints.iter().find(is_copy).cloned();
        found.extend(copy.map(|copy| (member, copy)));
    }
    Ok(found)
}

pub(super) fn validate_constraint(
    draft: &mut Draft,
    table: &Relation,
    name: &str,
    reach: Reach,
) -> Result<()> {
    let constraint = constraint_of(table, name)?;
    match &constraint.kind {
        ConstraintKind::Check(_) => {}
        ConstraintKind::ForeignKey(key) => {
            _ = inheritance::family(draft, key.referenced_table, false, TableMode::RowShare)
        }
        _ => bail!(
            WRONG_OBJECT_TYPE,
            "constraint \"{name}\" of relation \"{}\" is not a foreign key or check constraint",
            table.name
        ),
    }
    let family = constraint_family(draft, table.id, constraint, TableMode::ShareUpdateExclusive)?;
    if reach == Reach::Only && family.len() > 1 && !constraint.validated {
        bail!(INVALID_TABLE_DEFINITION, "constraint must be validated on child tables too");
    }
    for (member, copy) in family.into_iter().filter(|(_, copy)| !copy.validated) {
        draft.work_mut().validate(member, Validation::Constraint(copy.id));
        change_constraint(draft, copy.id, |copy| copy.validated = true)?;
    }
    Ok(())
}

pub(super) fn set_deferral(
    draft: &mut Draft,
    table: &Relation,
    name: &str,
    deferral: Deferral,
) -> Result<()> {
    let constraint = constraint_of(table, name)?;
    let ConstraintKind::ForeignKey(key) = &constraint.kind else {
        bail!(
            WRONG_OBJECT_TYPE,
            "constraint \"{name}\" of relation \"{}\" is not a foreign key constraint",
            table.name
        )
    };
    if constraint.parent.is_some() {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot alter constraint \"{name}\" on relation \"{}\"",
            table.name
        );
    }
    inheritance::family(draft, key.referenced_table, false, TableMode::ShareRowExclusive);
    let family = constraint_family(draft, table.id, constraint, TableMode::AccessExclusive)?;
    family
        .into_iter()
        .try_for_each(|(_, copy)| change_constraint(draft, copy.id, |copy| copy.deferral = deferral))
}

pub(super) fn rename_constraint(
    draft: &mut Draft,
    table: &Relation,
    from: &str,
    to: &str,
    reach: Reach,
) -> Result<()> {
    let constraint = constraint_of(table, from)?;
    if let Some(index) = constraint.index() {
        return index::rename_index(draft, index, to);
    }
    let mut family = vec![(table.id, constraint.clone())];
    if matches!(constraint.kind, ConstraintKind::Check(_)) {
        family = constraint_family(draft, table.id, constraint, TableMode::AccessExclusive)?;
        if reach == Reach::Only && family.len() > 1 {
            bail!(
                INVALID_TABLE_DEFINITION,
                "inherited constraint \"{from}\" must be renamed in child tables too"
            );
        }
        let members: Vec<Oid> = family.iter().map(|(member, _)| *member).collect();
        for (member, copy) in &family {
            if copy.inherited > parents_among(&*draft.relation(*member)?, &members) {
                bail!(INVALID_TABLE_DEFINITION, "cannot rename inherited constraint \"{from}\"");
            }
        }
    }
    for (member, copy) in family {
        let member = draft.relation(member)?;
        if member.constraint_named(to).is_some() {
            return Err(duplicate_constraint(&member, to));
        }
        change_constraint(draft, copy.id, |copy| copy.name = to.to_owned())?;
    }
    Ok(())
}

pub(super) fn drop_constraint(
    draft: &mut Draft,
    table: &Relation,
    constraint: &Constraint,
    reach: Reach,
    cascade: bool,
) -> Result<()> {
    super::trigger::check_may_drop_constraint(draft, table, constraint.id)?;
    if constraint.inherited > 0 {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot drop inherited constraint \"{}\" of relation \"{}\"",
            constraint.name,
            table.name
        );
    }
    if let ConstraintKind::ForeignKey(key) = &constraint.kind {
        quorate_execute::write::forbid_pending_checks(
            draft.cx(),
            &*draft.relation(key.referenced_table)?,
            "ALTER TABLE",
        )?;
    }
    drop::drop_all(draft, &[Dependent::Constraint(constraint.id)], cascade.into())?;
    if matches!(constraint.kind, ConstraintKind::Check(_)) && !constraint.no_inherit {
        drop_inherited_checks(draft, table, &constraint.name, reach)?;
    }
    Ok(())
}

fn drop_inherited_checks(draft: &mut Draft, parent: &Relation, name: &str, reach: Reach) -> Result<()> {
    for child in inheritance::children(draft, parent.id, TableMode::AccessExclusive)? {
        if reach == Reach::Only && parent.partitioning.is_some() {
            return Err(only_on_partitioned("remove constraint from"));
        }
        let child = draft.relation(child)?;
        let copy = constraint_of(&child, name)?;
        if reach == Reach::Family && copy.inherited == 1 && !copy.local {
            draft.change_relation(child.id, |child| child.constraints.retain(|each| each.id != copy.id))?;
            drop_inherited_checks(draft, &child, name, reach)?;
        } else {
            change_constraint(draft, copy.id, |copy| {
                copy.inherited = copy.inherited.saturating_sub(1);
                copy.local |= reach == Reach::Only;
            })?;
        }
    }
    Ok(())
}

/// How many of a table's parents are among `tables`.
pub(super) fn parents_among(table: &Relation, tables: &[Oid]) -> u16 {
    table.parents.iter().filter(|parent| tables.contains(parent)).count() as u16
}

pub(super) fn only_on_partitioned(action: &str) -> Error {
    error!(INVALID_TABLE_DEFINITION, "cannot {action} only the partitioned table when partitions exist")
        .with_hint("Do not specify the ONLY keyword.")
}

pub(super) fn duplicate_constraint(table: &Relation, name: &str) -> Error {
    error!(DUPLICATE_OBJECT, "constraint \"{name}\" for relation \"{}\" already exists", table.name)
}

/// Fails if a table's own check promises less than the one it is to inherit.
pub(super) fn check_mergeable(own: &Constraint, inherited: &Constraint, table: &str) -> Result<()> {
    let weakness = match own {
        Constraint { no_inherit: true, .. } => "non-inherited",
        Constraint { validated: false, .. } if inherited.validated => "NOT VALID",
        _ => return Ok(()),
    };
    bail!(
        INVALID_OBJECT_DEFINITION,
        "constraint \"{}\" conflicts with {weakness} constraint on relation \"{table}\"",
        own.name
    )
}
