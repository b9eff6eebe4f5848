//! Roles and privileges: the statements that change them, and the checks that enforce them.
//!
//! The rules are PostgreSQL 15's, and live in the catalog's `Authority`. A statement is checked against
//! all that it reads, writes and calls before it runs.

mod defaults;
mod enforce;
mod grant_list;
mod grants;
mod owned;
mod past;
mod roles;

use quorate_catalog::{Authority, Catalog, Object, Oid, Privileges, RelationKind};
use quorate_values::{Error, Result, error};

pub(crate) use defaults::{admit, forget};
pub use enforce::{
    censor_deadlock, check, check_lock, may_show, may_watch, require_on_columns, without_password,
};
pub(crate) use roles::{check_stored_setting, require_manager};

use crate::context::Context;
use crate::ddl::Draft;
use crate::parse::access::AccessCommand;

/// Makes a statement's changes in a draft of the catalog.
pub(crate) fn plan(draft: &mut Draft, command: &AccessCommand) -> Result<()> {
    use AccessCommand::*;
    match command {
        CreateRole { name, is_user, options } => roles::create(draft, name, *is_user, options),
        AlterRole { role, options } => roles::alter(draft, role, options),
        RenameRole { role, to } => roles::rename(draft, role, to),
        SetRoleDefault { role, database, change } => {
            roles::set_default(draft, role, database.as_deref(), change)
        }
        DropRoles { roles, if_exists } => {
            roles.iter().try_for_each(|role| roles::drop(draft, role, *if_exists))
        }
        Membership { groups, change } => roles::change_memberships(draft, groups, change),
        Privileges { privileges, target, change } => {
            grants::run(draft, privileges.as_deref(), target, change)
        }
        DefaultPrivileges(statement) => defaults::alter(draft, statement),
        ReassignOwned { roles, to } => owned::reassign(draft, roles, to),
        DropOwned { roles, cascade } => owned::drop(draft, roles, *cascade),
    }
}

pub(crate) fn tag(command: &AccessCommand) -> &'static str {
    use AccessCommand::*;
    match command {
        CreateRole { .. } => "CREATE ROLE",
        AlterRole { .. } | RenameRole { .. } | SetRoleDefault { .. } => "ALTER ROLE",
        DropRoles { .. } => "DROP ROLE",
        Membership { change, .. } if change.is_grant => "GRANT ROLE",
        Membership { .. } => "REVOKE ROLE",
        Privileges { change, .. } if change.is_grant => "GRANT",
        Privileges { .. } => "REVOKE",
        DefaultPrivileges(_) => "ALTER DEFAULT PRIVILEGES",
        ReassignOwned { .. } => "REASSIGN OWNED",
        DropOwned { .. } => "DROP OWNED",
    }
}

/// What is shown in place of a statement that the user may not see.
pub(crate) const HIDDEN_STATEMENT: &str = "<insufficient privilege>";

/// One privilege, as statements and `aclitem` values spell it.
pub(crate) struct Privilege {
    pub privilege: Privileges,
    pub name: &'static str,
    pub letter: char,
}

pub(crate) const PRIVILEGES: [Privilege; 12] = {
    const fn spelled(privilege: Privileges, name: &'static str, letter: char) -> Privilege {
        Privilege { privilege, name, letter }
    }
    [
        spelled(Privileges::INSERT, "INSERT", 'a'),
        spelled(Privileges::SELECT, "SELECT", 'r'),
        spelled(Privileges::UPDATE, "UPDATE", 'w'),
        spelled(Privileges::DELETE, "DELETE", 'd'),
        spelled(Privileges::TRUNCATE, "TRUNCATE", 'D'),
        spelled(Privileges::REFERENCES, "REFERENCES", 'x'),
        spelled(Privileges::TRIGGER, "TRIGGER", 't'),
        spelled(Privileges::EXECUTE, "EXECUTE", 'X'),
        spelled(Privileges::USAGE, "USAGE", 'U'),
        spelled(Privileges::CREATE, "CREATE", 'C'),
        spelled(Privileges::TEMPORARY, "TEMPORARY", 'T'),
        spelled(Privileges::CONNECT, "CONNECT", 'c'),
    ]
};

pub(crate) fn privilege_named(name: &str) -> Option<Privileges> {
    let name = if name.eq_ignore_ascii_case("temp") { "TEMPORARY" } else { name };
    PRIVILEGES.iter().find(|known| known.name.eq_ignore_ascii_case(name)).map(|known| known.privilege)
}

/// What the current user may do.
pub fn authority(cx: &Context) -> Authority {
    cx.catalog().authority(cx.user(), cx.database())
}

/// The current user's privileges on the whole of an object.
pub fn privileges(cx: &Context, id: Oid) -> Privileges {
    cx.catalog().object(id).map_or(Privileges::NONE, |object| authority(cx).privileges(object))
}

/// Fails unless the current user has at least one of these privileges on the whole of an object.
pub fn require(cx: &Context, id: Oid, any_of: Privileges) -> Result<()> {
    match cx.catalog().object(id) {
        Some(object) if (authority(cx).privileges(object) & any_of).is_empty() => Err(denied(object)),
        _ => Ok(()),
    }
}

/// Fails unless the current user may call a function.
pub fn require_execute(cx: &Context, function: Oid) -> Result<()> {
    require(cx, function, Privileges::EXECUTE)?;
    past::check_not_replaced(cx, function)
}

pub(crate) fn denied(object: &Object) -> Error {
    error!(INSUFFICIENT_PRIVILEGE, "permission denied for {} {}", noun(object), object.name())
}

fn noun(object: &Object) -> &'static str {
    match object {
        Object::Database(_) => "database",
        Object::Role(_) => "role",
        Object::Schema(_) => "schema",
        Object::Relation(relation) if relation.kind != RelationKind::CompositeType => relation.kind.noun(),
        Object::Relation(_) | Object::Type(_) => "type",
        Object::Function(_) => "function",
    }
}

/// The database that a schema, or an object in one, belongs to.
pub(crate) fn database_of(catalog: &Catalog, object: &Object) -> Option<Oid> {
    match object {
        Object::Schema(schema) => Some(schema.database),
        _ => catalog.schema(object.schema()?).map(|schema| schema.database),
    }
}
