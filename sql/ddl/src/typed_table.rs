//! Tables declared OF a composite type. They have exactly its fields, and change only through it.

use std::sync::Arc;

use quorate_catalog::{NamedType, Relation, RelationKind};
use quorate_syntax::ast::{Name, TypeName};
use quorate_syntax::ddl::{ColumnChange, TableAction};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::constraint::Reach;
use super::draft::Draft;
use super::{alter_table, lookup};

/// Whether an action changes which columns there are, or their names or types.
fn changes_shape(action: &TableAction) -> bool {
    use TableAction::*;
    matches!(
        action,
        AddColumn { .. }
            | DropColumn { .. }
            | RenameColumn { .. }
            | AlterColumn { change: ColumnChange::SetType { .. }, .. }
    )
}

/// Fails if the action would make a typed table differ from its type.
pub(super) fn check_action(table: &Relation, action: &TableAction) -> Result<()> {
    if table.of_type.is_some() && (changes_shape(action) || matches!(action, TableAction::Inherit(_))) {
        bail!(
            WRONG_OBJECT_TYPE,
            "cannot change the columns or the inheritance of typed table \"{}\"",
            table.name
        );
    }
    Ok(())
}

pub(super) fn composite_type(draft: &Draft, name: &Name) -> Result<Arc<Relation>> {
    let ty = draft.binder().type_name(&TypeName { name: name.clone(), ..TypeName::builtin("", 0) })?;
    match draft.catalog().named_type(ty.oid) {
        Some(NamedType::Row(row)) if row.kind == RelationKind::CompositeType && row.row_type == ty.oid => {
            Ok(row.clone())
        }
        _ => bail!(WRONG_OBJECT_TYPE, "type {} is not a composite type", ty.name(draft.catalog())),
    }
}

/// ALTER TABLE ... OF, or NOT OF.
pub(super) fn set_table_type(draft: &mut Draft, table: &Relation, name: Option<&Name>) -> Result<()> {
    let ty = name.map(|name| composite_type(draft, name)).transpose()?;
    let shape = |relation: &Relation| -> Vec<_> {
        relation.live_columns().map(|column| (column.name.clone(), column.ty)).collect()
    };
    match &ty {
        None if table.of_type.is_none() => {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a typed table", table.name)
        }
        Some(_) if !table.parents.is_empty() => bail!(WRONG_OBJECT_TYPE, "typed tables cannot inherit"),
        Some(ty) if shape(ty) != shape(table) => {
            bail!(
                DATATYPE_MISMATCH,
                "table \"{}\" does not have the columns of type \"{}\"",
                table.name,
                ty.name
            )
        }
        _ => draft.change_relation(table.id, |table| table.of_type = ty.map(|ty| ty.row_type)),
    }
}

/// Repeats a change to a composite type on the tables of that type.
pub(super) fn follow_type(
    draft: &mut Draft,
    ty: &Relation,
    action: &TableAction,
    cascade: bool,
) -> Result<()> {
    let users = draft.catalog().referrers(ty.row_type).filter_map(|user| draft.catalog().relation(user.id()));
    let tables: Vec<_> =
        users.filter(|table| table.of_type == Some(ty.row_type) && changes_shape(action)).cloned().collect();
    if !tables.is_empty() && !cascade {
        return Err(error!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot alter type \"{}\" because it is the type of a typed table", ty.name
        )
        .with_hint("Use ALTER ... CASCADE to alter the typed tables too."));
    }
    for table in tables {
        lookup::require_owner(draft, table.id)?;
        draft.locks_mut().table(&table, TableMode::AccessExclusive);
        alter_table::apply_action(draft, &table, action, Reach::Family)?;
    }
    Ok(())
}
