//! What can be done to any object: renaming it, moving it, giving it away and commenting on it.

use std::sync::Arc;

use quorate_catalog::collation::NamedCollation;
use quorate_catalog::{
    Acl, Cast, Catalog, ExtendedStatistics, InstalledExtension, Object, Oid, Operator, Privileges,
    TextSearchObject, TypeKind,
};
use quorate_syntax::ddl::{CommentTarget, ObjectChange, ObjectKind, ObjectName, RoleName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::{Draft, vanished};
use super::lookup::{self, column_of, constraint_of};
use super::{alter_table, constraint, database, function, index, schema, sequence, temporary, types};

/// The fields that kinds of object have in common.
struct Common<'a> {
    name: &'a mut String,
    comment: &'a mut Option<String>,
    schema: Option<&'a mut Oid>,
    owner: Option<&'a mut Oid>,
    acl: Option<&'a mut Acl>,
}

impl<'a> Common<'a> {
    fn of(object: &'a mut Object) -> Self {
        macro_rules! owned {
            ($object:ident $(, $schema:ident)?) => {{
                let object = Arc::make_mut($object);
                let (owner, acl) = (Some(&mut object.owner), Some(&mut object.acl));
                let schema = None $(.or(Some(&mut object.$schema)))?;
                Self { name: &mut object.name, comment: &mut object.comment, schema, owner, acl }
            }};
        }
        match object {
            Object::Role(role) => {
                let role = Arc::make_mut(role);
                Self {
                    name: &mut role.name,
                    comment: &mut role.comment,
                    schema: None,
                    owner: None,
                    acl: None,
                }
            }
            Object::Operator(operator) => {
                let Operator { name, comment, schema, owner, .. } = Arc::make_mut(operator);
                Self { name, comment, schema: Some(schema), owner: Some(owner), acl: None }
            }
            Object::Statistics(statistics) => {
                let ExtendedStatistics { name, comment, schema, owner, .. } = Arc::make_mut(statistics);
                Self { name, comment, schema: Some(schema), owner: Some(owner), acl: None }
            }
            Object::Cast(cast) => {
                let Cast { name, comment, .. } = Arc::make_mut(cast);
                Self { name, comment, schema: None, owner: None, acl: None }
            }
            Object::Extension(extension) => {
                let InstalledExtension { name, comment, owner, .. } = Arc::make_mut(extension);
                Self { name, comment, schema: None, owner: Some(owner), acl: None }
            }
            Object::Collation(collation) => {
                let NamedCollation { name, comment, schema, owner, .. } = Arc::make_mut(collation);
                Self { name, comment, schema: Some(schema), owner: Some(owner), acl: None }
            }
            Object::TextSearch(object) => {
                let TextSearchObject { name, comment, schema, owner, .. } = Arc::make_mut(object);
                Self { name, comment, schema: Some(schema), owner: Some(owner), acl: None }
            }
            Object::Database(database) => owned!(database),
            Object::Schema(schema) => owned!(schema),
            Object::Relation(relation) => owned!(relation, schema),
            Object::Type(ty) => owned!(ty, schema),
            Object::Function(function) => owned!(function, schema),
        }
    }
}

fn change_common(draft: &mut Draft, id: Oid, mode: TableMode, change: impl FnOnce(Common)) -> Result<()> {
    let mut object = draft.catalog().object(id).cloned().ok_or_else(|| vanished(id))?;
    if let Object::Relation(relation) = &object {
        draft.locks_mut().table(relation, mode);
    }
    change(Common::of(&mut object));
    draft.put(object)?;
    super::define::operator::check_is_unique(draft, id)?;
    function::check_overload_is_unique(draft.catalog(), id)
}

pub(super) fn alter_object(
    draft: &mut Draft,
    object: &ObjectName,
    if_exists: bool,
    change: &ObjectChange,
) -> Result<()> {
    // As in PostgreSQL, anybody may give an object to the owner that it has, unless it is a relation.
    if let ObjectChange::Owner(role) = change
        && let Some(found) = lookup::resolve(draft, object).ok().and_then(|id| draft.catalog().object(id))
        && !matches!(found, Object::Relation(_))
        && found.owner() == Some(lookup::role_named(draft, role)?)
    {
        return Ok(());
    }
    // For compatibility with old scripts, ALTER INDEX renames any relation.
    let kind = if object.kind == ObjectKind::Index { ObjectKind::Table } else { object.kind };
    let Some(id) = alter_table::alter_target(draft, &ObjectName { kind, ..object.clone() }, if_exists)?
    else {
        return Ok(());
    };
    match (change, draft.catalog().index(id).map(|(table, _)| table.clone())) {
        (ObjectChange::Rename(to), Some(table)) => {
            draft.locks_mut().table(&table, TableMode::ShareUpdateExclusive);
            index::rename_index(draft, id, to)
        }
        (ObjectChange::SetSchema(_), Some(_)) => {
            Err(error!(WRONG_OBJECT_TYPE, "cannot change schema of index \"{}\"", object.name.name)
                .with_hint("Change the schema of the table instead."))
        }
        (ObjectChange::Owner(_), Some(_)) => {
            draft
                .messages_mut()
                .warn(error!(WRONG_OBJECT_TYPE, "cannot change owner of index \"{}\"", object.name.name));
            Ok(())
        }
        (ObjectChange::Rename(to), None) => rename(draft, id, to),
        (ObjectChange::SetSchema(schema), None) => set_schema(draft, id, schema),
        (ObjectChange::Owner(role), None) => set_owner(draft, id, role),
    }
}

fn rename(draft: &mut Draft, id: Oid, to: &str) -> Result<()> {
    match draft.catalog().object(id).cloned().ok_or_else(|| vanished(id))? {
        Object::Schema(_) => schema::check_schema_name(draft, to)?,
        Object::Database(database) => database::check_database_idle(draft.cx(), &database, "renamed")?,
        Object::Relation(relation) if relation.name == to => {
            bail!(DUPLICATE_TABLE, "relation \"{to}\" already exists")
        }
        object => object.schema().map_or(Ok(()), |schema| lookup::require_create_in(draft, schema))?,
    }
    change_common(draft, id, TableMode::AccessExclusive, |object| *object.name = to.to_owned())
}

fn set_schema(draft: &mut Draft, id: Oid, schema: &str) -> Result<()> {
    let from = draft
        .catalog()
        .object(id)
        .and_then(Object::schema)
        .ok_or_else(|| error!(SYNTAX_ERROR, "syntax error at or near \"SET\""))?;
    let to = if schema == "pg_temp" {
        temporary::temporary_schema(draft)?
    } else {
        lookup::schema_named(draft, schema)?
    };
    if [from, to]
        .iter()
        .any(|id| draft.catalog().schema(*id).is_some_and(|schema| schema.temporary.is_some()))
    {
        bail!(FEATURE_NOT_SUPPORTED, "cannot move objects into or out of temporary schemas");
    } else if is_owned_sequence(draft.catalog(), id) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot move an owned sequence into another schema");
    }
    lookup::require_create_in(draft, to)?;
    for moved in [id].into_iter().chain(sequence::owned_sequences(draft.catalog(), id)) {
        change_common(draft, moved, TableMode::AccessExclusive, |object| {
            object.schema.into_iter().for_each(|schema| *schema = to)
        })?;
    }
    Ok(())
}

fn is_owned_sequence(catalog: &Catalog, id: Oid) -> bool {
    catalog
        .relation(id)
        .and_then(|relation| relation.sequence.as_ref())
        .is_some_and(|sequence| sequence.owned_by.is_some())
}

/// Fails unless the user may make `role` the owner of something.
pub(super) fn require_member_of(draft: &Draft, role: Oid) -> Result<()> {
    if !draft.cx().is_superuser()
        && !draft.catalog().is_member(draft.cx().user(), role, draft.cx().database())
    {
        let name = draft.catalog().role(role).map_or("", |role| &role.name);
        bail!(INSUFFICIENT_PRIVILEGE, "must be member of role \"{name}\"");
    }
    Ok(())
}

pub(super) fn set_owner(draft: &mut Draft, id: Oid, role: &RoleName) -> Result<()> {
    let (owner, object) =
        (lookup::role_named(draft, role)?, draft.catalog().object(id).ok_or_else(|| vanished(id))?);
    if object.owner() == Some(owner) {
        return Ok(());
    } else if is_owned_sequence(draft.catalog(), id) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot change owner of sequence \"{}\"", object.name());
    }
    require_member_of(draft, owner)?;
    if let Some(schema) = object.schema().and_then(|schema| draft.catalog().object(schema))
        && !draft.cx().is_superuser()
        && !draft
            .catalog()
            .authority(owner, draft.cx().database())
            .privileges(schema)
            .contains(Privileges::CREATE)
    {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for schema {}", schema.name());
    }
    give(draft, id, owner)
}

/// Makes a role the owner of an object and of the sequences that it owns, without any check.
pub(super) fn give(draft: &mut Draft, id: Oid, owner: Oid) -> Result<()> {
    for given in [id].into_iter().chain(sequence::owned_sequences(draft.catalog(), id)) {
        let old = draft.catalog().object(given).and_then(Object::owner).ok_or_else(|| vanished(given))?;
        change_common(draft, given, TableMode::AccessExclusive, |object| {
            object.owner.into_iter().for_each(|field| *field = owner);
            object.acl.into_iter().for_each(|acl| transfer_grants(acl, old, owner));
        })?;
        if draft.catalog().relation(given).is_some() {
            draft.change_relation(given, |table| {
                table.columns.iter_mut().for_each(|column| transfer_grants(&mut column.acl, old, owner))
            })?;
        }
    }
    Ok(())
}

pub(super) fn comment(draft: &mut Draft, target: &CommentTarget, text: Option<String>) -> Result<()> {
    match target {
        CommentTarget::Object(object) => {
            let id = lookup::resolve(draft, object)?;
            lookup::require_owner(draft, id)?;
            match object.kind {
                ObjectKind::Index => index::change_index(draft, id, |index| index.comment = text).map(drop),
                _ => {
                    change_common(draft, id, TableMode::ShareUpdateExclusive, |object| *object.comment = text)
                }
            }
        }
        CommentTarget::Column { table, column } => {
            let table = lookup::relation_named(draft, table)?;
            lookup::require_owner(draft, table.id)?;
            if table.sequence.is_some() {
                bail!(WRONG_OBJECT_TYPE, "cannot set comment on relation \"{}\"", table.name);
            }
            let number = column_of(&table, column)?.number;
            draft.change_relation(table.id, |table| table.column_mut(number).comment = text)
        }
        CommentTarget::Constraint { of, name } => {
            let id = lookup::resolve(draft, of)?;
            lookup::require_owner(draft, id)?;
            if let Some(table) = draft.catalog().relation(id) {
                return constraint::change_constraint(draft, constraint_of(table, name)?.id, |constraint| {
                    constraint.comment = text
                });
            }
            let mut domain = types::defined_type(draft.catalog(), id)?;
            if let TypeKind::Domain(definition) = &mut domain.kind {
                super::domain::check_named(definition, &domain.name, name)?.comment = text;
            }
            draft.put(domain)
        }
    }
}

/// Puts the new owner in the place of the old, and merges grants that then have the same parties.
pub(super) fn transfer_grants(acl: &mut Acl, old: Oid, new: Oid) {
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
