//! ALTER TABLE and its kin: which actions a relation allows, their locks and their order.

use quorate_catalog::{Oid, Persistence, Relation, RelationKind, ReplicaIdentity};
use quorate_syntax::ddl::{
    AlterTable, ColumnChange, ConstraintBody, ObjectKind, ObjectName, ReplicaIdentityName, TableAction,
};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, bail, error, sqlstate};

use super::constraint::{self, Reach};
use super::draft::Draft;
use super::lookup::{self, constraint_of, wrong_kind};
use super::options::{apply_view_options, reset_options, set_index_options, set_options};
use super::storage_clauses::{check_access_method, check_statistics_target};
use super::table::without_repeated_keys;
use super::{
    alter_column, alter_object, if_exists, index, inheritance, partition, partitioned_index, placement,
    sequence, temporary, trigger, typed_table, view,
};

/// As in PostgreSQL, a statement's actions are carried out by kind and not as written, so that one can
/// drop a column and add another of the same name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Drop,
    Retype,
    AddColumn,
    AddKey,
    AddConstraint,
    Other,
}

fn pass(action: &TableAction) -> Pass {
    match action {
        TableAction::DropColumn { .. } | TableAction::DropConstraint { .. } => Pass::Drop,
        TableAction::AlterColumn { change, .. } => match change {
            ColumnChange::SetDefault(None)
            | ColumnChange::SetNotNull(false)
            | ColumnChange::DropExpression { .. }
            | ColumnChange::DropIdentity { .. } => Pass::Drop,
            ColumnChange::SetType { .. } => Pass::Retype,
            ColumnChange::SetNotNull(true) => Pass::AddKey,
            _ => Pass::Other,
        },
        TableAction::AddColumn { .. } => Pass::AddColumn,
        TableAction::AddConstraint(constraint) => match constraint.body {
            ConstraintBody::Key(_) | ConstraintBody::KeyOfIndex { .. } | ConstraintBody::Exclusion(_) => {
                Pass::AddKey
            }
            ConstraintBody::Check(_) | ConstraintBody::ForeignKey(_) => Pass::AddConstraint,
        },
        _ => Pass::Other,
    }
}

/// Whether the change only advises PostgreSQL's planner.
fn is_for_planner(change: &ColumnChange) -> bool {
    matches!(
        change,
        ColumnChange::SetStatistics(_) | ColumnChange::SetOptions(_) | ColumnChange::ResetOptions(_)
    )
}

fn lock_mode(action: &TableAction) -> TableMode {
    match action {
        TableAction::AddConstraint(constraint)
            if matches!(constraint.body, ConstraintBody::ForeignKey(_)) =>
        {
            TableMode::ShareRowExclusive
        }
        TableAction::SetFiring(..) => TableMode::ShareRowExclusive,
        TableAction::ValidateConstraint(_)
        | TableAction::ClusterOn(_)
        | TableAction::SetOptions(_)
        | TableAction::ResetOptions(_) => TableMode::ShareUpdateExclusive,
        TableAction::AlterColumn { change, .. } if is_for_planner(change) => TableMode::ShareUpdateExclusive,
        _ => TableMode::AccessExclusive,
    }
}

/// Whether the action, where it is passed down, changes the values of rows or what is computed from them.
fn reaches_rows(action: &TableAction) -> bool {
    match action {
        TableAction::AddConstraint(constraint) => matches!(constraint.body, ConstraintBody::Check(_)),
        TableAction::AddColumn { .. }
        | TableAction::DropColumn { .. }
        | TableAction::AlterColumn { .. }
        | TableAction::ValidateConstraint(_) => true,
        _ => false,
    }
}

fn allows(kind: RelationKind, action: &TableAction) -> bool {
    use RelationKind::*;
    use TableAction::*;
    match (kind, action) {
        (Table | PartitionedTable, AttachIndex(_)) => false,
        (Table | PartitionedTable, _) | (_, Owner(_)) => true,
        (View | MaterializedView | CompositeType, RenameColumn { .. }) => true,
        (View | MaterializedView, SetOptions(_) | ResetOptions(_)) => true,
        (View, AlterColumn { change: ColumnChange::SetDefault(_), .. }) => true,
        (
            MaterializedView,
            SetTablespace(_)
            | ClusterOn(_)
            | AlterColumn { change: ColumnChange::SetStorage(_) | ColumnChange::SetCompression(_), .. },
        ) => true,
        (MaterializedView, AlterColumn { change, .. }) => is_for_planner(change),
        (Sequence, SetLogged(_) | SetTablespace(_)) => true,
        (
            CompositeType,
            AddColumn { .. } | DropColumn { .. } | AlterColumn { change: ColumnChange::SetType { .. }, .. },
        ) => true,
        _ => false,
    }
}

fn not_allowed(name: &str, noun: &str) -> Error {
    error!(WRONG_OBJECT_TYPE, "this ALTER action cannot be performed on relation \"{name}\"")
        .with_detail(format!("This operation is not supported for {noun}."))
}

/// The relation or index that an ALTER names. ALTER TABLE may name any but a composite type.
pub(super) fn alter_target(draft: &mut Draft, object: &ObjectName, if_exists: bool) -> Result<Option<Oid>> {
    let found = match object.kind {
        ObjectKind::Table => lookup::relation_or_index(draft, &object.name),
        _ => lookup::resolve(draft, object),
    };
    let found = found.map_err(|error| match error.code {
        sqlstate::DEPENDENT_OBJECTS_STILL_EXIST => Error::new(sqlstate::WRONG_OBJECT_TYPE, &error.message),
        _ => error,
    });
    let Some(id) = if_exists::unless_missing(draft, if_exists, found)? else { return Ok(None) };
    lookup::require_owner(draft, id)?;
    if object.kind == ObjectKind::Table && lookup::kind_of(draft.catalog(), id) == Some(ObjectKind::Type) {
        return Err(error!(WRONG_OBJECT_TYPE, "\"{}\" is a composite type", object.name.name)
            .with_hint("Use ALTER TYPE instead."));
    }
    Ok(Some(id))
}

pub(super) fn alter_table(draft: &mut Draft, statement: &AlterTable) -> Result<()> {
    let object = ObjectName { kind: statement.kind, name: statement.table.name.clone(), arguments: None };
    let Some(id) = alter_target(draft, &object, statement.if_exists)? else { return Ok(()) };
    if draft.catalog().index(id).is_some() {
        return statement.actions.iter().try_for_each(|action| alter_index(draft, id, action));
    }
    let Some(table) = draft.catalog().relation(id).cloned() else {
        bail!(WRONG_OBJECT_TYPE, "{} is not a composite type", object.name)
    };
    temporary::check_not_foreign_temporary(draft, &table, "alter")?;
    draft
        .locks_mut()
        .table(&table, statement.actions.iter().map(lock_mode).max().unwrap_or(TableMode::AccessExclusive));
    if !statement.actions.iter().all(|action| allows(table.kind, action)) {
        return Err(not_allowed(&table.name, &format!("{}s", table.kind.noun())));
    }
    // Pending checks refer to columns and constraints by number, so a new name cannot upset them.
    if !matches!(
        statement.actions[..],
        [TableAction::RenameColumn { .. } | TableAction::RenameConstraint { .. }]
    ) {
        quorate_execute::write::forbid_pending_checks(draft.cx(), &table, "ALTER TABLE")?;
    }
    let reach = if statement.table.only { Reach::Only } else { Reach::Family };
    let mut actions = statement.actions.clone();
    for current in [Pass::Drop, Pass::Retype, Pass::AddColumn, Pass::AddKey, Pass::AddConstraint, Pass::Other]
    {
        for action in actions.extract_if(.., |action| pass(action) == current).collect::<Vec<_>>() {
            let is_added = |draft: &Draft, name| {
                draft.catalog().relation(id).is_some_and(|table| table.column_named(name).is_some())
            };
            if let TableAction::AddColumn { column, .. } = &action
                && !is_added(draft, &column.name)
            {
                actions.extend(
                    without_repeated_keys(column.constraints.iter())
                        .into_iter()
                        .map(TableAction::AddConstraint),
                );
            }
            let table = draft.relation(id)?;
            super::typed_table::check_action(&table, &action)?;
            typed_table::follow_type(draft, &table, &action, statement.cascade)?;
            apply_action(draft, &table, &action, reach)?;
        }
    }
    if statement.actions.iter().any(reaches_rows) { check_altered_descendants(draft, id) } else { Ok(()) }
}

/// Owning a table gives no right to put code into its descendants, or to run any over their rows.
fn check_altered_descendants(draft: &Draft, table: Oid) -> Result<()> {
    let descendants = draft.cx().catalog().descendants(table).into_iter().skip(1);
    for descendant in descendants.filter(|it| draft.changed().contains(&it.id)) {
        temporary::check_not_foreign_temporary(draft, descendant, "alter")?;
        if !draft.authority().acts_as(descendant.owner) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be owner of table {}", descendant.name);
        }
    }
    Ok(())
}

pub(super) fn apply_action(
    draft: &mut Draft,
    table: &Relation,
    action: &TableAction,
    reach: Reach,
) -> Result<()> {
    match action {
        TableAction::AddColumn { column, if_not_exists } => {
            alter_column::add_column(draft, table, column, *if_not_exists, reach)
        }
        TableAction::DropColumn { name, if_exists, cascade } => {
            alter_column::drop_column(draft, table, name, *if_exists, reach, *cascade)
        }
        TableAction::RenameColumn { from, to } => alter_column::rename_column(draft, table, from, to, reach),
        TableAction::AlterColumn { name, change } => {
            alter_column::alter_column(draft, table, name, change, reach)
        }
        TableAction::AddConstraint(definition) => {
            constraint::add_constraint(draft, table.id, definition, reach)
        }
        TableAction::AlterConstraint { name, deferral } => {
            constraint::set_deferral(draft, table, name, *deferral)
        }
        TableAction::ValidateConstraint(name) => constraint::validate_constraint(draft, table, name, reach),
        TableAction::DropConstraint { name, if_exists, cascade } => {
            match if_exists::unless_missing(draft, *if_exists, constraint_of(table, name))? {
                Some(constraint) => constraint::drop_constraint(draft, table, constraint, reach, *cascade),
                None => Ok(()),
            }
        }
        TableAction::RenameConstraint { from, to } => {
            constraint::rename_constraint(draft, table, from, to, reach)
        }
        TableAction::SetFiring(set, firing) => trigger::set_firing(draft, table, set, *firing, reach),
        TableAction::Owner(role) => alter_object::set_owner(draft, table.id, role),
        TableAction::SetTablespace(name) => placement::tablespace_named(draft, name)
            .and_then(|id| placement::move_relation(draft, table.id, id)),
        TableAction::SetLogged(logged) => set_logged(draft, table, *logged),
        TableAction::SetOptions(options) => {
            draft.change_relation(table.id, |table| set_options(table, options))??;
            view::check_view_option(draft, table.id)
        }
        TableAction::ResetOptions(options) => draft.change_relation(table.id, |table| {
            reset_options(&mut table.options, options);
            apply_view_options(table)
        })?,
        TableAction::ClusterOn(index) => cluster_on(draft, table, index.as_deref()),
        TableAction::ReplicaIdentity(identity) => set_replica_identity(draft, table, identity),
        TableAction::Of(ty) => typed_table::set_table_type(draft, table, ty.as_ref()),
        TableAction::Inherit(parent) => inheritance::add_parent(draft, table, parent),
        TableAction::NoInherit(parent) => inheritance::remove_parent(draft, table, parent),
        TableAction::AttachPartition(name, bound) => partition::attach_partition(draft, table, name, bound),
        TableAction::DetachPartition { name, .. } => partition::detach_partition(draft, table, name),
        TableAction::AttachIndex(_) => Err(wrong_kind(&table.name, ObjectKind::Index)),
        TableAction::SetAccessMethod(method) => check_access_method(method),
        TableAction::EnableRowSecurity(on) => {
            draft.change_relation(table.id, |it| it.row_security.enabled = *on)
        }
        TableAction::ForceRowSecurity(on) => {
            draft.change_relation(table.id, |it| it.row_security.forced = *on)
        }
        // No table has oids.
        TableAction::SetWithoutOids => Ok(()),
    }
}

fn alter_index(draft: &mut Draft, id: Oid, action: &TableAction) -> Result<()> {
    let (table, mut index) = index::index_with_table(draft.catalog(), id)?;
    draft.locks_mut().table(&table, TableMode::ShareUpdateExclusive);
    match action {
        TableAction::AttachIndex(part) => return partitioned_index::attach_index(draft, id, part),
        TableAction::SetTablespace(name) => {
            return placement::check_index_tablespace(draft, &table, Some(name));
        }
        TableAction::Owner(_) => {
            draft
                .messages_mut()
                .warn(error!(WRONG_OBJECT_TYPE, "cannot change owner of index \"{}\"", index.name));
            return Ok(());
        }
        TableAction::AlterColumn { name, change } if is_for_planner(change) => {
            if let ColumnChange::SetStatistics(target) = change {
                check_statistics_target(*target)?;
            }
            return match name.parse::<usize>().ok().and_then(|number| index.keys.get(number.checked_sub(1)?))
            {
                Some(key) if key.part.column().is_none() => Ok(()),
                Some(_) => bail!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot alter statistics on non-expression column of index \"{}\"",
                    index.name
                ),
                None => bail!(
                    UNDEFINED_COLUMN,
                    "column number {name} of relation \"{}\" does not exist",
                    index.name
                ),
            };
        }
        TableAction::SetOptions(options) => set_index_options(&mut index, options)?,
        TableAction::ResetOptions(options) => reset_options(&mut index.options, options),
        _ => return Err(not_allowed(&index.name, "indexes")),
    }
    index::change_index(draft, id, |old| *old = index).map(drop)
}

fn set_logged(draft: &mut Draft, table: &Relation, logged: bool) -> Result<()> {
    if table.is_temporary() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot change logged status of table \"{}\" because it is temporary",
            table.name
        );
    }
    if !logged {
        crate::publication::forbid_unlogging(draft, table)?;
    }
    let persistence = if logged { Persistence::Permanent } else { Persistence::Unlogged };
    let referenced = table
        .foreign_keys()
        .filter_map(|(_, key)| draft.catalog().relation(key.referenced_table))
        .filter(|_| logged);
    let referencing = draft.catalog().foreign_keys_to(table.id).map(|(from, ..)| from).filter(|_| !logged);
    if let Some(other) =
        referenced.chain(referencing).find(|other| other.id != table.id && other.persistence != persistence)
    {
        let state = if logged { "logged" } else { "unlogged" };
        bail!(
            INVALID_TABLE_DEFINITION,
            "could not change table \"{}\" to {state} because of a foreign key between it and table \"{}\"",
            table.name,
            other.name
        );
    }
    let mut relations = sequence::owned_sequences(draft.catalog(), table.id).into_iter().chain([table.id]);
    relations.try_for_each(|id| draft.change_relation(id, |relation| relation.persistence = persistence))
}

pub(super) fn cluster_on(draft: &mut Draft, table: &Relation, index: Option<&str>) -> Result<()> {
    let chosen = index.map(|name| index_of(table, name)).transpose()?;
    if let Some(index) = chosen
        .filter(|index| index.predicate.is_some() || !quorate_context::indexing::method(index).can_cluster)
    {
        bail!(FEATURE_NOT_SUPPORTED, "cannot cluster on index \"{}\"", index.name);
    }
    let chosen = chosen.map(|index| index.id);
    draft.change_relation(table.id, |table| {
        table.indexes.iter_mut().for_each(|index| index.cluster_on = Some(index.id) == chosen)
    })
}

fn set_replica_identity(draft: &mut Draft, table: &Relation, identity: &ReplicaIdentityName) -> Result<()> {
    let identity = match identity {
        ReplicaIdentityName::Default => ReplicaIdentity::Default,
        ReplicaIdentityName::Nothing => ReplicaIdentity::Nothing,
        ReplicaIdentityName::Full => ReplicaIdentity::Full,
        ReplicaIdentityName::Index(name) => {
            let index = index_of(table, name)?;
            let is_not_null = |columns: Vec<_>| columns.iter().all(|number| table.column(*number).not_null);
            let is_deferrable = table
                .constraint_of_index(index.id)
                .is_some_and(|it| it.deferral != quorate_catalog::Deferral::default());
            if is_deferrable {
                bail!(FEATURE_NOT_SUPPORTED, "cannot use non-immediate index \"{name}\" as replica identity");
            } else if !index.unique
                || index.predicate.is_some()
                || !index.key_columns().is_some_and(is_not_null)
            {
                bail!(WRONG_OBJECT_TYPE, "cannot use index \"{name}\" as replica identity");
            }
            ReplicaIdentity::Index(index.id)
        }
    };
    draft.change_relation(table.id, |table| table.replica_identity = identity)
}

fn index_of<'a>(table: &'a Relation, name: &str) -> Result<&'a quorate_catalog::Index> {
    let index = table.indexes.iter().find(|index| index.name == name);
    index.ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "index \"{name}\" for table \"{}\" does not exist", table.name)
    })
}
