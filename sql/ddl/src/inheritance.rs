//! Parents and children. A child has every column and inheritable check of its parents, by name.

use std::sync::Arc;

use quorate_catalog::{
    Catalog, Column, ColumnDefault, Constraint, ConstraintKind, Oid, Relation, RelationKind,
};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{ColumnOption, CreateTable, TableElement};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::column::expression_moved;
use super::constraint::{self, Reach};
use super::draft::Draft;
use super::{lookup, table};

/// The ids of a table's partitions or direct heirs, each locked.
pub(super) fn children(draft: &mut Draft, table: Oid, mode: TableMode) -> Result<Vec<Oid>> {
    quorate_fiber::check_stack()?;
    let children = draft.catalog().children(table).cloned().collect();
    Ok(lock_all(draft, children, mode))
}

/// The ids of the table and, unless `only`, of all that descend from it, each locked.
pub(super) fn family(draft: &mut Draft, table: Oid, only: bool, mode: TableMode) -> Vec<Oid> {
    let members = draft.catalog().descendants(table).into_iter().take(if only { 1 } else { usize::MAX });
    lock_all(draft, members.cloned().collect(), mode)
}

fn lock_all(draft: &mut Draft, tables: Vec<Arc<Relation>>, mode: TableMode) -> Vec<Oid> {
    tables.iter().for_each(|table| draft.locks_mut().table(table, mode));
    tables.iter().map(|table| table.id).collect()
}

/// Finds and locks a table that `child` may inherit from, or be a partition of.
pub(super) fn parent_table(
    draft: &mut Draft,
    name: &Name,
    child: &Relation,
    as_partition: bool,
) -> Result<Arc<Relation>> {
    let parent = lookup::own_table(draft, name)?;
    let name = &parent.name;
    draft.locks_mut().table(
        &parent,
        if as_partition { TableMode::AccessExclusive } else { TableMode::ShareUpdateExclusive },
    );
    if as_partition && parent.partitioning.is_none() {
        bail!(INVALID_OBJECT_DEFINITION, "\"{name}\" is not partitioned");
    } else if !as_partition && parent.partitioning.is_some() {
        bail!(WRONG_OBJECT_TYPE, "cannot inherit from partitioned table \"{name}\"");
    } else if !as_partition && parent.bound.is_some() {
        bail!(WRONG_OBJECT_TYPE, "cannot inherit from partition \"{name}\"");
    } else if child.parents.contains(&parent.id) {
        bail!(DUPLICATE_TABLE, "relation \"{name}\" would be inherited from more than once");
    }
    check_lifetimes(&parent, child, as_partition)?;
    Ok(parent)
}

/// Gives a new table the columns of one more parent.
pub(super) fn inherit_columns(
    draft: &mut Draft,
    table: &mut Relation,
    parent: &Relation,
    statement: &CreateTable,
) -> Result<()> {
    table.parents.push(parent.id);
    for column in parent.live_columns() {
        let Some(number) = table.column_named(&column.name).map(|known| known.number) else {
            table::append_column(draft.catalog(), table, Column { default: None, ..inherited_copy(column) })?;
            continue;
        };
        draft
            .messages_mut()
            .notice(format!("merging multiple inherited definitions of column \"{}\"", column.name));
        let merged = table.column_mut(number);
        check_same_type(draft.catalog(), merged, column, "inherited column")?;
        if merged.generated().is_some() != column.generated().is_some() {
            bail!(DATATYPE_MISMATCH, "inherited column \"{}\" has a generation conflict", column.name);
        }
        merged.not_null |= column.not_null;
        merged.inherited += 1;
    }
    for column in parent.live_columns() {
        let Some(default) = inherited_default(parent, table, column)? else { continue };
        let number = super::column::column_moved(parent, table, column.number);
        let earlier = table.column_mut(number).default.replace(default.clone());
        if earlier.is_some_and(|earlier| earlier != default) && !declares_default(statement, &column.name) {
            return Err(error!(
                INVALID_COLUMN_DEFINITION,
                "column \"{}\" inherits conflicting default values", column.name
            )
            .with_hint("To resolve the conflict, specify a default explicitly."));
        }
    }
    Ok(())
}

/// A new table declares a column that it also inherits.
pub(super) fn merge_local_column(draft: &mut Draft, inherited: &mut Column, declared: &Column) -> Result<()> {
    draft.messages_mut().notice(format!("merging column \"{}\" with inherited definition", declared.name));
    check_same_type(draft.catalog(), inherited, declared, "column")?;
    inherited.local = true;
    inherited.not_null |= declared.not_null;
    Ok(())
}

fn check_same_type(catalog: &Catalog, a: &Column, b: &Column, noun: &str) -> Result<()> {
    if a.ty != b.ty {
        let detail = format!("{} versus {}", a.ty.full_name(catalog), b.ty.full_name(catalog));
        return Err(
            error!(DATATYPE_MISMATCH, "{noun} \"{}\" has a type conflict", a.name).with_detail(detail)
        );
    }
    if a.collation != b.collation {
        bail!(COLLATION_MISMATCH, "{noun} \"{}\" has a collation conflict", a.name);
    }
    Ok(())
}

/// Gives a new table the checks of one parent.
pub(super) fn inherit_checks(draft: &mut Draft, child: Oid, parent: Oid) -> Result<()> {
    let parent = draft.relation(parent)?;
    let mut checks = parent.checks().filter(|(check, _)| !check.no_inherit);
    checks.try_for_each(|(check, _)| pass_check_down(draft, &parent, check, child))
}

pub(super) fn pass_check_down(
    draft: &mut Draft,
    parent: &Relation,
    check: &Constraint,
    child: Oid,
) -> Result<()> {
    let ConstraintKind::Check(condition) = &check.kind else { return Ok(()) };
    let kind = ConstraintKind::Check(expression_moved(parent, &*draft.relation(child)?, condition)?);
    let copy = Constraint { kind, inherited: 1, local: false, comment: None, ..check.clone() };
    constraint::add_check(draft, child, copy, Reach::Family)
}

/// ALTER TABLE ... INHERIT.
pub(super) fn add_parent(draft: &mut Draft, child: &Relation, parent: &Name) -> Result<()> {
    if child.bound.is_some() || child.kind == RelationKind::PartitionedTable {
        let noun = if child.bound.is_some() { "a partition" } else { "partitioned table" };
        bail!(WRONG_OBJECT_TYPE, "cannot change inheritance of {noun}");
    }
    let parent = parent_table(draft, parent, child, false)?;
    adopt(draft, &parent, child.id)
}

/// Makes an existing table a child, if it has the parent's columns and checks.
pub(super) fn adopt(draft: &mut Draft, parent: &Relation, child: Oid) -> Result<()> {
    let mut table = Relation::clone(&*draft.relation(child)?);
    if family(draft, child, false, TableMode::AccessShare).contains(&parent.id) {
        return Err(error!(DUPLICATE_TABLE, "circular inheritance not allowed")
            .with_detail(format!("\"{}\" is already a child of \"{}\".", parent.name, table.name)));
    }
    super::trigger::check_may_inherit(parent, &table)?;
    let stays_local = parent.partitioning.is_none();
    for column in parent.live_columns() {
        let number = matching_column(parent, &table, column)?.number;
        let column = table.column_mut(number);
        column.inherited += 1;
        column.local &= stays_local;
    }
    for (check, condition) in parent.checks().filter(|(check, _)| !check.no_inherit) {
        let (name, kind) = (&check.name, ConstraintKind::Check(expression_moved(parent, &table, condition)?));
        let Some(own) = table.constraints.iter_mut().find(|own| own.name == *name) else {
            bail!(DATATYPE_MISMATCH, "child table is missing constraint \"{name}\"")
        };
        if own.kind != kind {
            bail!(
                DATATYPE_MISMATCH,
                "child table \"{}\" has different definition for check constraint \"{name}\"",
                table.name
            );
        }
        super::constraint::check_mergeable(own, check, &table.name)?;
        own.inherited += 1;
        own.local &= stays_local;
    }
    table.parents.push(parent.id);
    draft.put(table)
}

/// ALTER TABLE ... NO INHERIT.
pub(super) fn remove_parent(draft: &mut Draft, child: &Relation, parent: &Name) -> Result<()> {
    if child.bound.is_some() {
        bail!(WRONG_OBJECT_TYPE, "cannot change inheritance of a partition");
    }
    let parent = lookup::relation_named(draft, parent)?;
    if !child.parents.contains(&parent.id) {
        bail!(UNDEFINED_TABLE, "relation \"{}\" is not a parent of relation \"{}\"", parent.name, child.name);
    }
    draft.locks_mut().table(&parent, TableMode::ShareUpdateExclusive);
    disown(draft, &parent, child.id)
}

/// Makes a child independent of one parent. It keeps all that it had inherited.
pub(super) fn disown(draft: &mut Draft, parent: &Relation, child: Oid) -> Result<()> {
    draft.change_relation(child, |table| {
        table.parents.retain(|id| *id != parent.id);
        table.bound = None;
        for column in table.columns.iter_mut().filter(|column| parent.column_named(&column.name).is_some()) {
            column.inherited = column.inherited.saturating_sub(1);
            column.local |= column.inherited == 0;
        }
        for constraint in &mut table.constraints {
            let from_parent =
                |(check, _): (&Constraint, _)| check.name == constraint.name && !check.no_inherit;
            if constraint.parent.take().is_some() || parent.checks().any(from_parent) {
                constraint.inherited = constraint.inherited.saturating_sub(1);
                constraint.local |= constraint.inherited == 0;
            }
        }
        table.indexes.iter_mut().for_each(|index| index.parent = None);
    })
}

/// A parent's column as a child gets it, but for its number and default.
pub(super) fn inherited_copy(column: &Column) -> Column {
    let collation = column.collation;
    Column {
        not_null: column.not_null,
        collation,
        inherited: 1,
        local: false,
        ..Column::new(0, &column.name, column.ty)
    }
}

/// The default that a child gets with a column. An identity is not inherited.
pub(super) fn inherited_default(
    parent: &Relation,
    child: &Relation,
    column: &Column,
) -> Result<Option<ColumnDefault>> {
    Ok(match &column.default {
        Some(ColumnDefault::Generated(expression)) => {
            Some(ColumnDefault::Generated(expression_moved(parent, child, expression)?))
        }
        Some(ColumnDefault::Identity(_)) => None,
        default => default.clone(),
    })
}

fn declares_default(statement: &CreateTable, name: &str) -> bool {
    statement.elements.iter().any(|element| match element {
        TableElement::Column(column) => {
            column.name == name
                && column.options.iter().any(|option| matches!(option, ColumnOption::Default(_)))
        }
        _ => false,
    })
}

pub(super) fn check_lifetimes(parent: &Relation, child: &Relation, as_partition: bool) -> Result<()> {
    let name = &parent.name;
    if parent.is_temporary() && parent.schema != child.schema {
        bail!(WRONG_OBJECT_TYPE, "cannot inherit from temporary relation \"{name}\"");
    }
    if as_partition && child.is_temporary() && !parent.is_temporary() {
        bail!(
            WRONG_OBJECT_TYPE,
            "cannot create a temporary relation as partition of permanent relation \"{name}\""
        );
    }
    Ok(())
}

/// The child's column that can stand for one of the parent.
pub(super) fn matching_column<'a>(
    parent: &Relation,
    child: &'a Relation,
    wanted: &Column,
) -> Result<&'a Column> {
    let name = &wanted.name;
    let Some(column) = child.column_named(name) else {
        bail!(DATATYPE_MISMATCH, "child table is missing column \"{name}\"")
    };
    let generation =
        wanted.generated().map(|expression| expression_moved(parent, child, expression)).transpose()?;
    if column.ty != wanted.ty {
        bail!(DATATYPE_MISMATCH, "child table \"{}\" has different type for column \"{name}\"", child.name);
    } else if column.collation != wanted.collation {
        bail!(
            COLLATION_MISMATCH,
            "child table \"{}\" has different collation for column \"{name}\"",
            child.name
        );
    } else if wanted.not_null && !column.not_null {
        bail!(DATATYPE_MISMATCH, "column \"{name}\" in child table must be marked NOT NULL");
    } else if generation.is_some() && generation.as_ref() != column.generated() {
        bail!(
            DATATYPE_MISMATCH,
            "column \"{name}\" in child table must be a generated column with the same expression"
        );
    }
    Ok(column)
}
