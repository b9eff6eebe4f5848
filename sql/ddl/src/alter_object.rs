//! What can be done to any object: renaming it, moving it, giving it away and commenting on it.

use std::sync::Arc;

use quorate_catalog::{Acl, Object, Oid, Privileges, TypeKind};
use quorate_syntax::ddl::{CommentTarget, ObjectChange, ObjectKind, ObjectName, RoleName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::{Draft, vanished};
use super::lookup::{column_of, constraint_of};

/// The fields that kinds of object have in common.
struct Common<'a> {
    name: &'a mut String,
    comment: &'a mut Option<String>,
    schema: Option<&'a mut Oid>,
    ownership: Option<(&'a mut Oid, &'a mut Acl)>,
}

impl<'a> Common<'a> {
    fn of(object: &'a mut Object) -> Self {
        macro_rules! owned {
            ($object:ident $(, $schema:ident)?) => {{
                let object = Arc::make_mut($object);
                let ownership = Some((&mut object.owner, &mut object.acl));
                let schema = None $(.or(Some(&mut object.$schema)))?;
                Self { name: &mut object.name, comment: &mut object.comment, schema, ownership }
            }};
        }
        match object {
            Object::Role(role) => {
                let role = Arc::make_mut(role);
                Self { name: &mut role.name, comment: &mut role.comment, schema: None, ownership: None }
            }
            Object::Database(database) => owned!(database),
            Object::Schema(schema) => owned!(schema),
            Object::Relation(relation) => owned!(relation, schema),
            Object::Type(ty) => owned!(ty, schema),
            Object::Function(function) => owned!(function, schema),
        }
    }
}

impl Draft<'_> {
    fn change_common(&mut self, id: Oid, mode: TableMode, change: impl FnOnce(Common)) -> Result<()> {
        let mut object = self.catalog.object(id).cloned().ok_or_else(|| vanished(id))?;
        if let Object::Relation(relation) = &object {
            self.lock_table(relation, mode);
        }
        change(Common::of(&mut object));
        self.put(object)?;
        self.check_overload_is_unique(id)
    }

    pub(super) fn alter_object(
        &mut self,
        object: &ObjectName,
        if_exists: bool,
        change: &ObjectChange,
    ) -> Result<()> {
        // For compatibility with old scripts, ALTER INDEX renames any relation.
        let kind = if object.kind == ObjectKind::Index { ObjectKind::Table } else { object.kind };
        let Some(id) = self.alter_target(&ObjectName { kind, ..object.clone() }, if_exists)? else {
            return Ok(());
        };
        match (change, self.catalog.index(id).map(|(table, _)| table.clone())) {
            (ObjectChange::Rename(to), Some(table)) => {
                self.lock_table(&table, TableMode::ShareUpdateExclusive);
                self.rename_index(id, to)
            }
            (ObjectChange::SetSchema(_), Some(_)) => {
                Err(error!(WRONG_OBJECT_TYPE, "cannot change schema of index \"{}\"", object.name.name)
                    .with_hint("Change the schema of the table instead."))
            }
            (ObjectChange::Owner(_), Some(_)) => {
                self.warn(error!(WRONG_OBJECT_TYPE, "cannot change owner of index \"{}\"", object.name.name));
                Ok(())
            }
            (ObjectChange::Rename(to), None) => self.rename(id, to),
            (ObjectChange::SetSchema(schema), None) => self.set_schema(id, schema),
            (ObjectChange::Owner(role), None) => self.set_owner(id, role),
        }
    }

    fn rename(&mut self, id: Oid, to: &str) -> Result<()> {
        match self.catalog.object(id).cloned().ok_or_else(|| vanished(id))? {
            Object::Schema(_) => self.check_schema_name(to)?,
            Object::Database(database) => self.check_database_idle(&database, "renamed")?,
            Object::Relation(relation) if relation.name == to => {
                bail!(DUPLICATE_TABLE, "relation \"{to}\" already exists")
            }
            object => object.schema().map_or(Ok(()), |schema| self.require_create_in(schema))?,
        }
        self.change_common(id, TableMode::AccessExclusive, |object| *object.name = to.to_owned())
    }

    fn set_schema(&mut self, id: Oid, schema: &str) -> Result<()> {
        let from = self
            .catalog
            .object(id)
            .and_then(Object::schema)
            .ok_or_else(|| error!(SYNTAX_ERROR, "syntax error at or near \"SET\""))?;
        let to = if schema == "pg_temp" { self.temporary_schema()? } else { self.schema_named(schema)? };
        if [from, to]
            .iter()
            .any(|id| self.catalog.schema(*id).is_some_and(|schema| schema.temporary.is_some()))
        {
            bail!(FEATURE_NOT_SUPPORTED, "cannot move objects into or out of temporary schemas");
        } else if self.is_owned_sequence(id) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot move an owned sequence into another schema");
        }
        self.require_create_in(to)?;
        for moved in [id].into_iter().chain(self.owned_sequences(id)) {
            self.change_common(moved, TableMode::AccessExclusive, |object| {
                object.schema.into_iter().for_each(|schema| *schema = to)
            })?;
        }
        Ok(())
    }

    fn is_owned_sequence(&self, id: Oid) -> bool {
        self.catalog
            .relation(id)
            .and_then(|relation| relation.sequence.as_ref())
            .is_some_and(|sequence| sequence.owned_by.is_some())
    }

    /// Fails unless the user may make `role` the owner of something.
    pub fn require_member_of(&self, role: Oid) -> Result<()> {
        if !self.cx.is_superuser() && !self.catalog.is_member(self.cx.user(), role, self.cx.database()) {
            let name = self.catalog.role(role).map_or("", |role| &role.name);
            bail!(INSUFFICIENT_PRIVILEGE, "must be member of role \"{name}\"");
        }
        Ok(())
    }

    pub(super) fn set_owner(&mut self, id: Oid, role: &RoleName) -> Result<()> {
        let (owner, object) = (self.role(role)?, self.catalog.object(id).ok_or_else(|| vanished(id))?);
        if object.owner() == Some(owner) {
            return Ok(());
        } else if self.is_owned_sequence(id) {
            bail!(FEATURE_NOT_SUPPORTED, "cannot change owner of sequence \"{}\"", object.name());
        }
        self.require_member_of(owner)?;
        if let Some(schema) = object.schema().and_then(|schema| self.catalog.object(schema))
            && !self.cx.is_superuser()
            && !self
                .catalog
                .authority(owner, self.cx.database())
                .privileges(schema)
                .contains(Privileges::CREATE)
        {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied for schema {}", schema.name());
        }
        self.give(id, owner)
    }

    /// Makes a role the owner of an object and of the sequences that it owns, without any check.
    pub fn give(&mut self, id: Oid, owner: Oid) -> Result<()> {
        for given in [id].into_iter().chain(self.owned_sequences(id)) {
            let old = self.catalog.object(given).and_then(Object::owner).ok_or_else(|| vanished(given))?;
            self.change_common(given, TableMode::AccessExclusive, |object| {
                if let Some((field, acl)) = object.ownership {
                    *field = owner;
                    transfer_grants(acl, old, owner);
                }
            })?;
            if self.catalog.relation(given).is_some() {
                self.change_relation(given, |table| {
                    table.columns.iter_mut().for_each(|column| transfer_grants(&mut column.acl, old, owner))
                })?;
            }
        }
        Ok(())
    }

    pub(super) fn comment(&mut self, target: &CommentTarget, text: Option<String>) -> Result<()> {
        match target {
            CommentTarget::Object(object) => {
                let id = self.resolve(object)?;
                self.require_owner(id)?;
                match object.kind {
                    ObjectKind::Index => self.change_index(id, |index| index.comment = text).map(drop),
                    _ => self
                        .change_common(id, TableMode::ShareUpdateExclusive, |object| *object.comment = text),
                }
            }
            CommentTarget::Column { table, column } => {
                let table = self.relation_named(table)?;
                self.require_owner(table.id)?;
                if table.sequence.is_some() {
                    bail!(WRONG_OBJECT_TYPE, "cannot set comment on relation \"{}\"", table.name);
                }
                let number = column_of(&table, column)?.number;
                self.change_relation(table.id, |table| table.column_mut(number).comment = text)
            }
            CommentTarget::Constraint { of, name } => {
                let id = self.resolve(of)?;
                self.require_owner(id)?;
                if let Some(table) = self.catalog.relation(id) {
                    return self.change_constraint(constraint_of(table, name)?.id, |constraint| {
                        constraint.comment = text
                    });
                }
                let mut domain = self.defined_type(id)?;
                if let TypeKind::Domain(definition) = &mut domain.kind {
                    super::domain::check_named(definition, &domain.name, name)?.comment = text;
                }
                self.put(domain)
            }
        }
    }
}

/// Puts the new owner in the place of the old, and merges grants that then have the same parties.
fn transfer_grants(acl: &mut Acl, old: Oid, new: Oid) {
    let Some(grants) = acl else { return };
    for mut grant in std::mem::take(grants) {
        [&mut grant.grantee, &mut grant.grantor]
            .into_iter()
            .filter(|role| **role == old)
            .for_each(|role| *role = new);
        match grants.iter_mut().find(|known| (known.grantee, known.grantor) == (grant.grantee, grant.grantor))
        {
            Some(known) => {
                (known.privileges, known.grantable) =
                    (known.privileges | grant.privileges, known.grantable | grant.grantable)
            }
            None => grants.push(grant),
        }
    }
}
