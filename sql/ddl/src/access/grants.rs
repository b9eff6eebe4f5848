//! `GRANT` and `REVOKE` on objects and columns.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_catalog::{Grant, Object, Oid, Privileges, Relation, RelationKind, Securable, oids};
use quorate_context::access::{denied, privilege_named};
use quorate_syntax::access::{GrantChange, GrantTarget, PrivilegeItem};
use quorate_syntax::ddl::{ObjectKind, ObjectName, RoleName};
use quorate_values::{Error, Result, bail, error};

use super::grant_list::{Change, GrantList, best_grantor};
use crate::{Draft, lookup};

pub(super) fn run(
    draft: &mut Draft,
    items: Option<&[PrivilegeItem]>,
    target: &GrantTarget,
    change: &GrantChange,
) -> Result<()> {
    let change = &resolve_change(draft, change)?;
    if let GrantTarget::Languages(names) = target {
        return super::languages::run(draft, items, names, change);
    }
    for mut object in objects(draft, target)? {
        let Some((kind, owner, _)) = object.protection() else { continue };
        let (before, whole) = (object.clone(), whole_privileges(items, kind)?);
        if !whole.is_empty() {
            let mut grants = object.grants().into_owned();
            let (grantor, allowed) = authorize(draft, &object, &grants, kind, whole)?;
            warn_of_shortfall(draft, &object, change, (whole, allowed), items.is_none());
            GrantList { draft, kind, owner, grants: &mut grants }.apply(change, allowed, grantor)?;
            object.set_acl(Some(grants));
        }
        let implied = if change.is_grant { Privileges::NONE } else { whole & Securable::Column.all() };
        change_columns(draft, &before, &mut object, items.unwrap_or_default(), implied, change)?;
        forget_empty_column_lists(&mut object);
        draft.put(object)?;
    }
    Ok(())
}

pub(crate) fn resolve_change(draft: &Draft, change: &GrantChange) -> Result<Change> {
    if change
        .granted_by
        .as_ref()
        .map(|role| lookup::role_named(draft, role))
        .transpose()?
        .is_some_and(|id| id != draft.cx().user())
    {
        bail!(FEATURE_NOT_SUPPORTED, "grantor must be current user");
    }
    let grantee = |name: &RoleName| match name {
        RoleName::Named(name) if name == "public" => Ok(oids::PUBLIC_ROLE),
        _ => lookup::role_named(draft, name),
    };
    let grantees = change.grantees.iter().map(grantee).collect::<Result<Vec<_>>>()?;
    if change.is_grant && change.option && grantees.contains(&oids::PUBLIC_ROLE) {
        bail!(INVALID_GRANT_OPERATION, "grant options can only be granted to roles");
    }
    Ok(Change { is_grant: change.is_grant, grantees, option: change.option, cascade: change.cascade })
}

fn objects(draft: &Draft, target: &GrantTarget) -> Result<Vec<Object>> {
    let catalog = draft.catalog();
    let mut ids = Vec::new();
    match target {
        GrantTarget::Objects(names) => {
            names.iter().try_for_each(|name| resolve(draft, name).map(|id| ids.push(id)))?;
        }
        GrantTarget::Languages(_) => {}
        GrantTarget::AllInSchemas(kind, schemas) => {
            for schema in schemas {
                let is_wanted = |object: &&Object| {
                    object.protection().is_some_and(|(own, ..)| own == securable(*kind))
                        && !matches!(object, Object::Function(function) if !lookup::is_routine_of(*kind, function))
                };
                ids.extend(
                    catalog.objects_in(lookup::resolve(draft, schema)?).filter(is_wanted).map(Object::id),
                );
            }
        }
    }
    let objects: Vec<Object> = ids.into_iter().filter_map(|id| catalog.object(id).cloned()).collect();
    let is_builtin = |object: &&Object| catalog.database_of(object) == Some(oids::EVERY_DATABASE);
    match objects.iter().find(is_builtin) {
        Some(builtin) => {
            Err(Error::unsupported(format_args!("changing the privileges on {}", builtin.name())))
        }
        None => Ok(objects),
    }
}

/// `ON TABLE` takes any relation that has rows.
fn resolve(draft: &Draft, object: &ObjectName) -> Result<Oid> {
    if object.kind != ObjectKind::Table {
        return lookup::resolve(draft, object);
    }
    let relation = draft.binder().relation(&object.name)?;
    if relation.kind == RelationKind::CompositeType {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is a composite type", relation.name);
    }
    Ok(relation.id)
}

pub(super) fn securable(kind: ObjectKind) -> Securable {
    match kind {
        ObjectKind::Sequence => Securable::Sequence,
        ObjectKind::Function | ObjectKind::Procedure | ObjectKind::Routine => Securable::Function,
        ObjectKind::Type | ObjectKind::Domain => Securable::Type,
        ObjectKind::Schema => Securable::Schema,
        ObjectKind::Database => Securable::Database,
        _ => Securable::Table,
    }
}

/// The privileges that are listed without columns.
pub(crate) fn whole_privileges(items: Option<&[PrivilegeItem]>, kind: Securable) -> Result<Privileges> {
    let Some(items) = items else { return Ok(kind.all()) };
    let mut whole = items.iter().filter(|item| item.columns.is_empty());
    whole.try_fold(Privileges::NONE, |sum, item| Ok(sum | item_privileges(item, kind)?))
}

fn item_privileges(item: &PrivilegeItem, kind: Securable) -> Result<Privileges> {
    let Some(name) = &item.name else { return Ok(kind.all()) };
    match privilege_named(name) {
        Some(privilege) if kind.all().contains(privilege) => Ok(privilege),
        Some(_) => {
            let noun = format!("{kind:?}").to_lowercase().replace("largeobject", "large object");
            bail!(INVALID_GRANT_OPERATION, "invalid privilege type {} for {noun}", name.to_uppercase())
        }
        None => bail!(SYNTAX_ERROR, "unrecognized privilege type \"{name}\""),
    }
}

/// Changes the privileges that `items` list for columns. Those `implied` by a revocation from the whole table are revoked
/// from every column. The user's options are those that it had `before` the statement.
fn change_columns(
    draft: &mut Draft,
    before: &Object,
    object: &mut Object,
    items: &[PrivilegeItem],
    implied: Privileges,
    change: &Change,
) -> Result<()> {
    let mut listed = BTreeMap::new();
    let Object::Relation(table) = object else {
        if items.iter().any(|item| !item.columns.is_empty()) {
            bail!(INVALID_GRANT_OPERATION, "column privileges are only valid for relations");
        }
        return Ok(());
    };
    for (item, name) in items.iter().flat_map(|item| item.columns.iter().map(move |name| (item, name))) {
        let privileges = item_privileges(item, Securable::Column)?;
        let Some(column) = table.column_named(name) else {
            bail!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name);
        };
        let sum = listed.entry(column.number).or_insert(Privileges::NONE);
        *sum = *sum | privileges;
    }
    let (outer, kind, owner) = (before.grants(), Securable::Column, table.owner);
    // System columns have no grants of their own.
    if !implied.is_empty() && table.kind != RelationKind::View {
        authorize(draft, before, &outer, kind, implied)?;
    }
    for number in Vec::from_iter(table.live_columns().map(|column| column.number)) {
        let wanted = listed.get(&number).map_or(implied, |listed| *listed | implied);
        if wanted.is_empty() {
            continue;
        }
        let mut grants = table.column(number).acl.clone().unwrap_or_default();
        let (grantor, allowed) = authorize(draft, before, &[&outer[..], &grants].concat(), kind, wanted)?;
        if listed.contains_key(&number) {
            warn_of_shortfall(draft, before, change, (wanted, allowed), wanted == kind.all());
        }
        GrantList { draft, kind, owner, grants: &mut grants }.apply(change, allowed, grantor)?;
        Arc::make_mut(table).column_mut(number).acl = Some(grants);
    }
    Ok(())
}

/// The [`best_grantor`]. Fails if the user has no privilege of this kind at all.
fn authorize(
    draft: &Draft,
    object: &Object,
    grants: &[Grant],
    kind: Securable,
    wanted: Privileges,
) -> Result<(Oid, Privileges)> {
    let (grantor, allowed) = best_grantor(draft, object.owner().unwrap_or_default(), grants, wanted);
    let authority = draft.authority();
    let own =
        grants.iter().filter(|grant| grant.grantee == oids::PUBLIC_ROLE || authority.acts_as(grant.grantee));
    let held = own.fold(authority.privileges(object) | allowed, |sum, grant| sum | grant.privileges);
    if (held & kind.all()).is_empty() { Err(denied(object)) } else { Ok((grantor, allowed)) }
}

fn warn_of_shortfall(
    draft: &mut Draft,
    object: &Object,
    change: &Change,
    (wanted, allowed): (Privileges, Privileges),
    is_all: bool,
) {
    if allowed.is_empty() || (allowed != wanted && !is_all) {
        let (amount, name) = (if allowed.is_empty() { "no" } else { "not all" }, object.name());
        draft.messages_mut().warn(match change.is_grant {
            true => error!(PRIVILEGE_NOT_GRANTED, "{amount} privileges were granted for \"{name}\""),
            false => error!(PRIVILEGE_NOT_REVOKED, "{amount} privileges could be revoked for \"{name}\""),
        });
    }
}

/// Takes away all that was granted to a role on an object, and all that it passed on.
pub(super) fn revoke_all(draft: &Draft, object: &mut Object, role: Oid) -> Result<()> {
    let Some((kind, owner, acl)) = object.protection() else { return Ok(()) };
    let strip = |kind: Securable, owner: Oid, grants: &mut Vec<Grant>| {
        GrantList { draft, kind, owner, grants }.revoke_where(|it| it.grantee == role || it.grantor == role)
    };
    let mut acl = acl.clone();
    acl.iter_mut().try_for_each(|grants| strip(kind, owner, grants))?;
    object.set_acl(acl);
    if let Object::Database(database) = object
        && let Some(grants) = &mut Arc::make_mut(database).plpgsql_acl
    {
        strip(Securable::Type, oids::POSTGRES_ROLE, grants)?;
    }
    if let Object::Relation(table) = object {
        column_acls(table).try_for_each(|grants| strip(Securable::Column, owner, grants))?;
    }
    forget_empty_column_lists(object);
    Ok(())
}

fn column_acls(table: &mut Arc<Relation>) -> impl Iterator<Item = &mut Vec<Grant>> {
    Arc::make_mut(table).columns.iter_mut().filter_map(|column| column.acl.as_mut())
}

fn forget_empty_column_lists(object: &mut Object) {
    if let Object::Relation(table) = object {
        Arc::make_mut(table)
            .columns
            .iter_mut()
            .for_each(|column| _ = column.acl.take_if(|grants| grants.is_empty()));
    }
}
