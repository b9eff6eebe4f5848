//! Roles and privileges: the statements that change them, and the checks that enforce them.

use quorate_catalog::{Authority, Object, Oid, Privileges, RelationKind};
use quorate_values::{Error, Result, error};

use crate::context::Context;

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

pub(crate) fn denied(object: &Object) -> Error {
    let noun = match object {
        Object::Database(_) => "database",
        Object::Role(_) => "role",
        Object::Schema(_) => "schema",
        Object::Relation(relation) if relation.kind != RelationKind::CompositeType => relation.kind.noun(),
        Object::Relation(_) | Object::Type(_) => "type",
        Object::Function(_) => "function",
    };
    error!(INSUFFICIENT_PRIVILEGE, "permission denied for {noun} {}", object.name())
}
