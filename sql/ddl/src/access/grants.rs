//! `GRANT` and `REVOKE` on objects and columns.

use std::sync::Arc;

use quorate_catalog::{Grant, Object, Oid, Privileges, Relation, RelationKind, Securable, oids};
use quorate_context::access::{denied, privilege_named};
use quorate_syntax::access::{GrantChange, GrantTarget, PrivilegeItem};
use quorate_syntax::ddl::{ObjectKind, ObjectName, RoleName};
use quorate_values::{Error, Result, bail, error};

use super::grant_list::{Change, options_of, remove_unfounded};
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
        let mut grants = object.grants().into_owned();
        let whole = whole_privileges(items, kind)?;
        if !whole.is_empty() {
            let (grantor, allowed) =
                authorize(draft, &object, &grants, kind, whole, items.is_none(), change)?;
            change.apply(&mut grants, allowed, grantor, owner, &[])?;
            object.set_acl(Some(grants.clone()));
            if let (Object::Relation(table), false) = (&mut object, change.is_grant) {
                for acl in column_acls(table) {
                    change.apply(acl, allowed, grantor, owner, &grants)?;
                }
            }
        }
        for item in items.into_iter().flatten().filter(|item| !item.columns.is_empty()) {
            change_columns(draft, &mut object, item, change)?;
        }
        forget_empty_column_lists(&mut object);
        draft.put(object)?;
    }
    Ok(())
}

pub(super) fn resolve_change(draft: &Draft, change: &GrantChange) -> Result<Change> {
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
pub(super) fn whole_privileges(items: Option<&[PrivilegeItem]>, kind: Securable) -> Result<Privileges> {
    let Some(items) = items else { return Ok(kind.all()) };
    let mut whole = items.iter().filter(|item| item.columns.is_empty());
    whole.try_fold(Privileges::NONE, |sum, item| Ok(sum | item_privileges(item, kind)?))
}

fn item_privileges(item: &PrivilegeItem, kind: Securable) -> Result<Privileges> {
    let Some(name) = &item.name else { return Ok(kind.all()) };
    match privilege_named(name) {
        Some(privilege) if kind.all().contains(privilege) => Ok(privilege),
        Some(_) => {
            let noun = format!("{kind:?}").to_lowercase();
            bail!(INVALID_GRANT_OPERATION, "invalid privilege type {} for {noun}", name.to_uppercase())
        }
        None => bail!(SYNTAX_ERROR, "unrecognized privilege type \"{name}\""),
    }
}

fn change_columns(
    draft: &mut Draft,
    object: &mut Object,
    item: &PrivilegeItem,
    change: &Change,
) -> Result<()> {
    let (outer, wanted) = (object.grants().into_owned(), item_privileges(item, Securable::Column)?);
    let unchanged = object.clone();
    let Object::Relation(table) = object else {
        bail!(INVALID_GRANT_OPERATION, "column privileges are only valid for relations");
    };
    for name in &item.columns {
        let Some(column) = table.column_named(name) else {
            bail!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name);
        };
        let (number, owner, mut grants) =
            (column.number, table.owner, column.acl.clone().unwrap_or_default());
        let both = [&outer[..], &grants].concat();
        let (grantor, allowed) =
            authorize(draft, &unchanged, &both, Securable::Column, wanted, item.name.is_none(), change)?;
        change.apply(&mut grants, allowed, grantor, owner, &outer)?;
        Arc::make_mut(table).column_mut(number).acl = Some(grants);
    }
    Ok(())
}

/// Chooses in whose name the user acts, and which of the `wanted` privileges that role may pass on.
fn authorize(
    draft: &mut Draft,
    object: &Object,
    grants: &[Grant],
    kind: Securable,
    wanted: Privileges,
    is_all: bool,
    change: &Change,
) -> Result<(Oid, Privileges)> {
    let authority = draft.authority();
    if let Some(owner) = object.owner().filter(|owner| authority.acts_as(*owner)) {
        return Ok((owner, wanted));
    }
    let candidates = authority.roles().iter().rev().map(|role| (*role, options_of(*role, grants) & wanted));
    let best = candidates.max_by_key(|(_, allowed)| allowed.0.count_ones());
    let (grantor, allowed) = best.unwrap_or((authority.role(), Privileges::NONE));
    let own =
        grants.iter().filter(|grant| grant.grantee == oids::PUBLIC_ROLE || authority.acts_as(grant.grantee));
    let held = own.fold(authority.privileges(object), |sum, grant| sum | grant.privileges);
    if (held & kind.all()).is_empty() {
        return Err(denied(object));
    }
    if allowed.is_empty() || (allowed != wanted && !is_all) {
        let (amount, name) = (if allowed.is_empty() { "no" } else { "not all" }, object.name());
        draft.messages_mut().warn(match change.is_grant {
            true => error!(PRIVILEGE_NOT_GRANTED, "{amount} privileges were granted for \"{name}\""),
            false => error!(PRIVILEGE_NOT_REVOKED, "{amount} privileges could be revoked for \"{name}\""),
        });
    }
    Ok((grantor, allowed))
}

/// Takes away all that was granted to a role on an object, and all that it passed on.
pub(super) fn revoke_all(object: &mut Object, role: Oid) {
    let Some((_, owner, acl)) = object.protection() else { return };
    let strip = |grants: &mut Vec<Grant>, outer: &[Grant]| {
        grants.retain(|grant| grant.grantee != role);
        remove_unfounded(grants, owner, outer);
    };
    let mut acl = acl.clone();
    acl.iter_mut().for_each(|grants| strip(grants, &[]));
    object.set_acl(acl);
    if let Object::Database(database) = object
        && let Some(grants) = &mut Arc::make_mut(database).plpgsql_acl
    {
        grants.retain(|grant| grant.grantee != role);
        remove_unfounded(grants, oids::POSTGRES_ROLE, &[]);
    }
    let outer = object.grants().into_owned();
    if let Object::Relation(table) = object {
        column_acls(table).for_each(|grants| strip(grants, &outer));
    }
    forget_empty_column_lists(object);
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
