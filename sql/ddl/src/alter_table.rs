//! ALTER TABLE and its kin: which actions a relation allows, their locks and their order.

use quorate_catalog::{IndexMethod, Oid, Persistence, Relation, RelationKind, ReplicaIdentity};
use quorate_syntax::ddl::{
    AlterTable, ColumnChange, ConstraintBody, ObjectKind, ObjectName, ReplicaIdentityName, TableAction,
};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, bail, error, sqlstate};

use super::constraint::Reach;
use super::draft::Draft;
use super::lookup::{constraint_of, wrong_kind};
use super::options::{apply_view_options, reset_options, set_index_options, set_options};
use super::table::without_repeated_keys;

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
            ConstraintBody::Key(_) | ConstraintBody::KeyOfIndex { .. } => Pass::AddKey,
            ConstraintBody::Check(_) | ConstraintBody::ForeignKey(_) => Pass::AddConstraint,
        },
        _ => Pass::Other,
    }
}

fn lock_mode(action: &TableAction) -> TableMode {
    match action {
        TableAction::AddConstraint(constraint)
            if matches!(constraint.body, ConstraintBody::ForeignKey(_)) =>
        {
            TableMode::ShareRowExclusive
        }
        TableAction::ValidateConstraint(_)
        | TableAction::ClusterOn(_)
        | TableAction::SetOptions(_)
        | TableAction::ResetOptions(_)
        | TableAction::AlterColumn { change: ColumnChange::Hint, .. } => TableMode::ShareUpdateExclusive,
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
            | AlterColumn { change: ColumnChange::Hint | ColumnChange::Storage { .. }, .. },
        ) => true,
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

impl Draft<'_> {
    /// The relation or index that an ALTER names. ALTER TABLE may name any but a composite type.
    pub(super) fn alter_target(&mut self, object: &ObjectName, if_exists: bool) -> Result<Option<Oid>> {
        let found = match object.kind {
            ObjectKind::Table => self.relation_or_index(&object.name),
            _ => self.resolve(object),
        };
        let found = found.map_err(|error| match error.code {
            sqlstate::DEPENDENT_OBJECTS_STILL_EXIST => {
                Error::new(sqlstate::WRONG_OBJECT_TYPE, &error.message)
            }
            _ => error,
        });
        let Some(id) = self.unless_missing(if_exists, found)? else { return Ok(None) };
        self.require_owner(id)?;
        if object.kind == ObjectKind::Table && self.kind_of(id) == Some(ObjectKind::Type) {
            return Err(error!(WRONG_OBJECT_TYPE, "\"{}\" is a composite type", object.name.name)
                .with_hint("Use ALTER TYPE instead."));
        }
        Ok(Some(id))
    }

    pub(super) fn alter_table(&mut self, statement: &AlterTable) -> Result<()> {
        let object = ObjectName { kind: statement.kind, name: statement.table.name.clone(), arguments: None };
        let Some(id) = self.alter_target(&object, statement.if_exists)? else { return Ok(()) };
        if self.catalog.index(id).is_some() {
            return statement.actions.iter().try_for_each(|action| self.alter_index(id, action));
        }
        let Some(table) = self.catalog.relation(id).cloned() else {
            bail!(WRONG_OBJECT_TYPE, "{} is not a composite type", object.name)
        };
        self.check_not_foreign_temporary(&table, "alter")?;
        self.lock_table(
            &table,
            statement.actions.iter().map(lock_mode).max().unwrap_or(TableMode::AccessExclusive),
        );
        if !statement.actions.iter().all(|action| allows(table.kind, action)) {
            return Err(not_allowed(&table.name, &format!("{}s", table.kind.noun())));
        }
        // Pending checks refer to columns and constraints by number, so a new name cannot upset them.
        if !matches!(
            statement.actions[..],
            [TableAction::RenameColumn { .. } | TableAction::RenameConstraint { .. }]
        ) {
            quorate_execute::write::forbid_pending_checks(self.cx, &table, "ALTER TABLE")?;
        }
        let reach = if statement.table.only { Reach::Only } else { Reach::Family };
        let mut actions = statement.actions.clone();
        for current in
            [Pass::Drop, Pass::Retype, Pass::AddColumn, Pass::AddKey, Pass::AddConstraint, Pass::Other]
        {
            for action in actions.extract_if(.., |action| pass(action) == current).collect::<Vec<_>>() {
                let is_added = |draft: &Self, name| {
                    draft.catalog.relation(id).is_some_and(|table| table.column_named(name).is_some())
                };
                if let TableAction::AddColumn { column, .. } = &action
                    && !is_added(self, &column.name)
                {
                    actions.extend(
                        without_repeated_keys(column.constraints.iter())
                            .into_iter()
                            .map(TableAction::AddConstraint),
                    );
                }
                let table = self.relation(id)?;
                super::typed_table::check_action(&table, &action)?;
                self.follow_type(&table, &action, statement.cascade)?;
                self.apply_action(&table, &action, reach)?;
            }
        }
        if statement.actions.iter().any(reaches_rows) { self.check_altered_descendants(id) } else { Ok(()) }
    }

    /// Owning a table gives no right to put code into its descendants, or to run any over their rows.
    fn check_altered_descendants(&self, table: Oid) -> Result<()> {
        let descendants = self.cx.catalog().descendants(table).into_iter().skip(1);
        for descendant in descendants.filter(|it| self.changed.contains(&it.id)) {
            self.check_not_foreign_temporary(descendant, "alter")?;
            if !self.authority().acts_as(descendant.owner) {
                bail!(INSUFFICIENT_PRIVILEGE, "must be owner of table {}", descendant.name);
            }
        }
        Ok(())
    }

    pub(super) fn apply_action(
        &mut self,
        table: &Relation,
        action: &TableAction,
        reach: Reach,
    ) -> Result<()> {
        match action {
            TableAction::AddColumn { column, if_not_exists } => {
                self.add_column(table, column, *if_not_exists, reach)
            }
            TableAction::DropColumn { name, if_exists, cascade } => {
                self.drop_column(table, name, *if_exists, reach, *cascade)
            }
            TableAction::RenameColumn { from, to } => self.rename_column(table, from, to, reach),
            TableAction::AlterColumn { name, change } => self.alter_column(table, name, change, reach),
            TableAction::AddConstraint(definition) => self.add_constraint(table.id, definition, reach),
            TableAction::AlterConstraint { name, deferral } => self.set_deferral(table, name, *deferral),
            TableAction::ValidateConstraint(name) => self.validate_constraint(table, name, reach),
            TableAction::DropConstraint { name, if_exists, cascade } => {
                match self.unless_missing(*if_exists, constraint_of(table, name))? {
                    Some(constraint) => self.drop_constraint(table, constraint, reach, *cascade),
                    None => Ok(()),
                }
            }
            TableAction::RenameConstraint { from, to } => self.rename_constraint(table, from, to, reach),
            TableAction::Owner(role) => self.set_owner(table.id, role),
            TableAction::SetTablespace(name) => {
                self.tablespace(name).and_then(|id| self.move_relation(table.id, id))
            }
            TableAction::SetLogged(logged) => self.set_logged(table, *logged),
            TableAction::SetOptions(options) => {
                self.change_relation(table.id, |table| set_options(table, options))??;
                self.check_view_option(table.id)
            }
            TableAction::ResetOptions(options) => self.change_relation(table.id, |table| {
                reset_options(&mut table.options, options);
                apply_view_options(table)
            })?,
            TableAction::ClusterOn(index) => self.cluster_on(table, index.as_deref()),
            TableAction::ReplicaIdentity(identity) => self.set_replica_identity(table, identity),
            TableAction::Of(ty) => self.set_table_type(table, ty.as_ref()),
            TableAction::Inherit(parent) => self.add_parent(table, parent),
            TableAction::NoInherit(parent) => self.remove_parent(table, parent),
            TableAction::AttachPartition(name, bound) => self.attach_partition(table, name, bound),
            TableAction::DetachPartition { name, .. } => self.detach_partition(table, name),
            TableAction::AttachIndex(_) => Err(wrong_kind(&table.name, ObjectKind::Index)),
            TableAction::AlreadySo => Ok(()),
        }
    }

    fn alter_index(&mut self, id: Oid, action: &TableAction) -> Result<()> {
        let (table, mut index) = self.index(id)?;
        self.lock_table(&table, TableMode::ShareUpdateExclusive);
        match action {
            TableAction::AttachIndex(part) => return self.attach_index(id, part),
            TableAction::SetTablespace(name) => return self.check_index_tablespace(&table, Some(name)),
            TableAction::Owner(_) => {
                self.warn(error!(WRONG_OBJECT_TYPE, "cannot change owner of index \"{}\"", index.name));
                return Ok(());
            }
            TableAction::AlterColumn { name, change: ColumnChange::Hint } => {
                return match name
                    .parse::<usize>()
                    .ok()
                    .and_then(|number| index.keys.get(number.checked_sub(1)?))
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
        self.change_index(id, |old| *old = index).map(drop)
    }

    fn set_logged(&mut self, table: &Relation, logged: bool) -> Result<()> {
        if table.is_temporary() {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot change logged status of table \"{}\" because it is temporary",
                table.name
            );
        }
        let persistence = if logged { Persistence::Permanent } else { Persistence::Unlogged };
        let referenced = table
            .foreign_keys()
            .filter_map(|(_, key)| self.catalog.relation(key.referenced_table))
            .filter(|_| logged);
        let referencing = self.catalog.foreign_keys_to(table.id).map(|(from, ..)| from).filter(|_| !logged);
        if let Some(other) = referenced
            .chain(referencing)
            .find(|other| other.id != table.id && other.persistence != persistence)
        {
            let state = if logged { "logged" } else { "unlogged" };
            bail!(
                INVALID_TABLE_DEFINITION,
                "could not change table \"{}\" to {state} because of a foreign key between it and table \"{}\"",
                table.name,
                other.name
            );
        }
        let mut relations = self.owned_sequences(table.id).into_iter().chain([table.id]);
        relations.try_for_each(|id| self.change_relation(id, |relation| relation.persistence = persistence))
    }

    pub(super) fn cluster_on(&mut self, table: &Relation, index: Option<&str>) -> Result<()> {
        let chosen = index.map(|name| index_of(table, name)).transpose()?;
        if let Some(index) =
            chosen.filter(|index| index.predicate.is_some() || index.method != IndexMethod::Btree)
        {
            bail!(FEATURE_NOT_SUPPORTED, "cannot cluster on index \"{}\"", index.name);
        }
        let chosen = chosen.map(|index| index.id);
        self.change_relation(table.id, |table| {
            table.indexes.iter_mut().for_each(|index| index.cluster_on = Some(index.id) == chosen)
        })
    }

    fn set_replica_identity(&mut self, table: &Relation, identity: &ReplicaIdentityName) -> Result<()> {
        let identity = match identity {
            ReplicaIdentityName::Default => ReplicaIdentity::Default,
            ReplicaIdentityName::Nothing => ReplicaIdentity::Nothing,
            ReplicaIdentityName::Full => ReplicaIdentity::Full,
            ReplicaIdentityName::Index(name) => {
                let index = index_of(table, name)?;
                let is_not_null =
                    |columns: Vec<_>| columns.iter().all(|number| table.column(*number).not_null);
                if !index.unique || index.predicate.is_some() || !index.key_columns().is_some_and(is_not_null)
                {
                    bail!(WRONG_OBJECT_TYPE, "cannot use index \"{name}\" as replica identity");
                }
                ReplicaIdentity::Index(index.id)
            }
        };
        self.change_relation(table.id, |table| table.replica_identity = identity)
    }
}

fn index_of<'a>(table: &'a Relation, name: &str) -> Result<&'a quorate_catalog::Index> {
    let index = table.indexes.iter().find(|index| index.name == name);
    index.ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "index \"{name}\" for table \"{}\" does not exist", table.name)
    })
}
