//! The statements about the owners, privileges and comments of large objects. They change rows, not the catalog.

mod creation;
mod functions;

use std::collections::BTreeSet;

use quorate_catalog::{Grant, Oid, Securable, oids};
use quorate_context::Context;
use quorate_context::access::authority;
use quorate_context::schema::object_key;
use quorate_execute::large_object::{Metadata, Store};
use quorate_syntax::access::{AccessCommand, PrivilegeItem};
use quorate_syntax::ddl::{LargeObjectAction, LargeObjectStatement, RoleName};
use quorate_txn::{LockRequest, RowMode, Space};
use quorate_values::{Result, bail, error};

pub use self::functions::declare;
use crate::access::{Change, GrantList, best_grantor, resolve_change, whole_privileges};
use crate::alter_object::{require_member_of, transfer_grants};
use crate::{Draft, lookup};

pub(crate) fn run(cx: &Context, statement: &LargeObjectStatement) -> Result<()> {
    let draft = Draft::new(cx);
    for &id in &statement.ids {
        let store = Store::holding(cx, id)?;
        let old = store.lock(id)?;
        let mut new = old.clone();
        match &statement.action {
            LargeObjectAction::Owner(role) => {
                let owner = lookup::role_named(&draft, role)?;
                if owner != old.owner {
                    require_owner(cx, id, &old)?;
                    require_member_of(&draft, owner)?;
                    give(&mut new, owner);
                }
            }
            LargeObjectAction::Comment(text) => {
                require_owner(cx, id, &old)?;
                store.set_comment(id, text.as_deref())?;
            }
            LargeObjectAction::Privileges { privileges, change } => {
                change_grants(&draft, id, &mut new, privileges.as_deref(), &resolve_change(&draft, change)?)?
            }
        }
        if new != old {
            roles_of(&new).difference(&roles_of(&old)).try_for_each(|&role| keep_role(cx, role))?;
            store.set_metadata(id, &new)?;
        }
    }
    Ok(())
}

fn roles_of(metadata: &Metadata) -> BTreeSet<Oid> {
    let granted = metadata.acl.iter().flatten().flat_map(|grant| [grant.grantee, grant.grantor]);
    granted.chain([metadata.owner]).collect()
}

/// Keeps a role that an object is about to name from being dropped until the transaction ends.
fn keep_role(cx: &Context, role: Oid) -> Result<()> {
    if role < oids::FIRST_USER {
        return Ok(());
    }
    let (step, key) = (cx.step(Vec::new()), object_key(role));
    let request = LockRequest { mode: RowMode::KeyShare, ..LockRequest::CLAIM };
    if cx.wait(step.declare_fresh(&[]).lock(Space::CATALOG, &key, request))?.row.is_none() {
        bail!(UNDEFINED_OBJECT, "role {role} was concurrently dropped");
    }
    Ok(())
}

/// Whether `lo_compat_privileges` lets anyone do anything.
fn is_unguarded(cx: &Context) -> bool {
    cx.settings().flag("lo_compat_privileges")
}

fn require_owner(cx: &Context, id: Oid, metadata: &Metadata) -> Result<()> {
    if !authority(cx).acts_as(metadata.owner) && !is_unguarded(cx) {
        bail!(INSUFFICIENT_PRIVILEGE, "must be owner of large object {id}");
    }
    Ok(())
}

fn give(metadata: &mut Metadata, owner: Oid) {
    transfer_grants(&mut metadata.acl, std::mem::replace(&mut metadata.owner, owner), owner);
}

fn grant_list<'a, 'd>(draft: &'a Draft<'d>, owner: Oid, grants: &'a mut Vec<Grant>) -> GrantList<'a, 'd> {
    GrantList { draft, kind: Securable::LargeObject, owner, grants }
}

fn change_grants(
    draft: &Draft,
    id: Oid,
    metadata: &mut Metadata,
    items: Option<&[PrivilegeItem]>,
    change: &Change,
) -> Result<()> {
    if items.into_iter().flatten().any(|item| !item.columns.is_empty()) {
        bail!(INVALID_GRANT_OPERATION, "column privileges are only valid for relations");
    }
    let (wanted, mut grants) = (whole_privileges(items, Securable::LargeObject)?, metadata.grants());
    let (grantor, allowed) = best_grantor(draft, metadata.owner, &grants, wanted);
    if allowed.is_empty() && metadata.privileges(&draft.authority()).is_empty() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for large object {id}");
    } else if allowed.is_empty() || (allowed != wanted && items.is_some()) {
        let amount = if allowed.is_empty() { "no" } else { "not all" };
        draft.cx().warning(match change.is_grant {
            true => {
                error!(PRIVILEGE_NOT_GRANTED, "{amount} privileges were granted for \"large object {id}\"")
            }
            false => error!(
                PRIVILEGE_NOT_REVOKED,
                "{amount} privileges could be revoked for \"large object {id}\""
            ),
        });
    }
    grant_list(draft, metadata.owner, &mut grants).apply(change, allowed, grantor)?;
    metadata.acl = Some(grants);
    Ok(())
}

/// Extends to large objects a statement about roles that has just been allowed, and carried out in the catalog.
pub(crate) fn follow_roles(cx: &Context, command: &AccessCommand) -> Result<()> {
    let draft = Draft::new(cx);
    let ids = |names: &[RoleName]| {
        Vec::from_iter(names.iter().filter_map(|it| lookup::role_named(&draft, it).ok()))
    };
    match command {
        AccessCommand::DropRoles { roles, .. } => {
            ids(roles).into_iter().try_for_each(|role| check_unused(cx, role))
        }
        AccessCommand::DropOwned { roles, .. } => for_each_tied(cx, &ids(roles), |role, metadata| {
            if let Some(grants) = &mut metadata.acl {
                grant_list(&draft, metadata.owner, grants).revoke_where(|grant| grant.grantee == role)?;
            }
            Ok(metadata.owner != role)
        }),
        AccessCommand::ReassignOwned { roles, to } => {
            let heir = lookup::role_named(&draft, to)?;
            keep_role(cx, heir)?;
            for_each_tied(cx, &ids(roles), |role, metadata| {
                if metadata.owner == role {
                    give(metadata, heir);
                }
                Ok(true)
            })
        }
        _ => Ok(()),
    }
}

fn check_unused(cx: &Context, role: Oid) -> Result<()> {
    for database in cx.catalog().databases() {
        if let Some(store) = Store::of_database(cx, database.id)?.map(Store::fresh)
            && let Some(id) = store.tied_to(role, 0)?.first()
        {
            let name = cx.catalog().role(role).map_or("", |role| &role.name);
            return Err(error!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "role \"{name}\" cannot be dropped because some objects depend on it"
            )
            .with_detail(format!("large object {id} in database {}", database.name)));
        }
    }
    Ok(())
}

/// Changes each object of this database that one of the roles owns or has privileges on. It is deleted unless `change`
/// returns true.
fn for_each_tied(
    cx: &Context,
    roles: &[Oid],
    change: impl Fn(Oid, &mut Metadata) -> Result<bool>,
) -> Result<()> {
    let Some(store) = Store::of_database(cx, cx.database())?.map(Store::fresh) else { return Ok(()) };
    for &role in roles {
        let mut ids = store.tied_to(role, 0)?;
        while let Some(&last) = ids.last() {
            for id in ids {
                let mut metadata = store.lock(id)?;
                if change(role, &mut metadata)? {
                    store.set_metadata(id, &metadata)
                } else {
                    store.remove(id)
                }?;
            }
            ids = store.tied_to(role, last)?;
        }
    }
    Ok(())
}

/// Gives a restored object the live roles. If its owner has none, it becomes the first superuser's.
pub(crate) fn match_roles(metadata: &mut Metadata, live_role: impl Fn(Oid) -> Option<Oid>) {
    let live = |role: Oid| if role < oids::FIRST_USER { Some(role) } else { live_role(role) };
    if live(metadata.owner).is_none() {
        give(metadata, oids::POSTGRES_ROLE);
    }
    metadata.owner = live(metadata.owner).unwrap_or(oids::POSTGRES_ROLE);
    if let Some(grants) = &mut metadata.acl {
        let matched =
            |it: Grant| Some(Grant { grantee: live(it.grantee)?, grantor: live(it.grantor)?, ..it });
        *grants = std::mem::take(grants).into_iter().filter_map(matched).collect();
    }
}
