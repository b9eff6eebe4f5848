//! `REASSIGN OWNED` and `DROP OWNED`, which free a role to be dropped.

use quorate_catalog::{Dependent, Object, Oid, oids};
use quorate_context::schema::private::Sight;
use quorate_syntax::ddl::RoleName;
use quorate_values::{Result, bail};

use crate::{Cascade, Draft, alter_object, drop, event_trigger, lookup};

/// A role whose privileges the user has.
fn own_role(draft: &Draft, name: &RoleName, verb: &str) -> Result<Oid> {
    let role = lookup::role_named(draft, name)?;
    if !draft.authority().acts_as(role) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to {verb} objects");
    }
    Ok(role)
}

/// The databases, and the objects of the current one, that the role owns or has privileges on.
fn tied_objects(draft: &Draft, role: Oid) -> Result<Vec<Object>> {
    let catalog = draft.catalog();
    if role < oids::FIRST_USER {
        let name = catalog.role(role).map_or("", |role| &role.name);
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "the objects of role {name} are required by the database system"
        );
    }
    let is_here = |object: &&Object| match object {
        Object::Database(_) => true,
        _ => catalog.database_of(object) == Some(draft.cx().database()),
    };
    Ok(catalog.referrers(role).filter(is_here).cloned().collect())
}

pub(super) fn reassign(draft: &mut Draft, roles: &[RoleName], to: &RoleName) -> Result<()> {
    let heir = own_role(draft, to, "reassign")?;
    draft.locks_mut().see(Sight::All);
    for name in roles {
        let role = own_role(draft, name, "reassign")?;
        event_trigger::reassign_owned(draft, role, heir)?;
        crate::publication::reassign_owned(draft, role, heir)?;
        crate::subscription::reassign_owned(draft, role, heir)?;
        for object in tied_objects(draft, role)?.iter().filter(|object| object.owner() == Some(role)) {
            alter_object::give(draft, object.id(), heir)?;
        }
    }
    Ok(())
}

pub(super) fn drop(draft: &mut Draft, roles: &[RoleName], cascade: bool) -> Result<()> {
    draft.locks_mut().see(Sight::All);
    let mut doomed = Vec::new();
    for name in roles {
        let role = own_role(draft, name, "drop")?;
        event_trigger::drop_owned(draft, role)?;
        crate::publication::drop_owned(draft, role)?;
        for mut object in tied_objects(draft, role)? {
            match object {
                _ if object.owner() != Some(role) => {
                    super::grants::revoke_all(draft, &mut object, role)?;
                    doomed.extend(crate::policy::forget_role(draft, &mut object, role));
                    draft.put(object)?;
                }
                Object::Database(_) => {}
                _ => doomed.push(Dependent::Object(object.id())),
            }
        }
        super::defaults::forget(draft, role)?;
    }
    drop::drop_all(draft, &doomed, if cascade { Cascade::Announce } else { Cascade::Restrict })
}
