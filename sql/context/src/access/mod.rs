//! What the current user may do, and see.
//!
//! The rules are PostgreSQL 15's, and live in the catalog's `Authority`. The binder checks a whole statement
//! against them before it runs.

mod past;
mod secrecy;

use quorate_catalog::{Authority, Object, Oid, Privileges, Relation, RelationKind};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, error};

pub use past::{check_new_schema, check_not_replaced};
pub use secrecy::{censor_deadlock, may_show, may_watch, without_password};

use crate::Context;

/// What is shown in place of a statement that the user may not see.
pub const HIDDEN_STATEMENT: &str = "<insufficient privilege>";

/// One privilege, as statements and `aclitem` values spell it.
pub struct Privilege {
    pub privilege: Privileges,
    pub name: &'static str,
    pub letter: char,
}

pub const PRIVILEGES: [Privilege; 12] = {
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

pub fn privilege_named(name: &str) -> Option<Privileges> {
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

/// Whether a role may write PL/pgSQL in the current database, and whether it may pass that on.
pub fn plpgsql_usage(cx: &Context, authority: &Authority) -> (bool, bool) {
    let grants =
        cx.catalog().database(cx.database()).map(|database| database.plpgsql_grants()).unwrap_or_default();
    let own = || {
        grants
            .iter()
            .filter(|it| it.grantee == quorate_catalog::oids::PUBLIC_ROLE || authority.acts_as(it.grantee))
    };
    (
        authority.superuser || own().any(|grant| !grant.privileges.is_empty()),
        authority.superuser || own().any(|grant| !grant.grantable.is_empty()),
    )
}

pub fn require_plpgsql(cx: &Context) -> Result<()> {
    let (may_use, _) = plpgsql_usage(cx, &authority(cx));
    if may_use {
        Ok(())
    } else {
        Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied for language plpgsql"))
    }
}

/// Fails unless a role may take a lock with `LOCK TABLE`.
pub fn check_lock(cx: &Context, role: Oid, table: Oid, mode: TableMode) -> Result<()> {
    let changes = Privileges::UPDATE | Privileges::DELETE | Privileges::TRUNCATE;
    let any_of = match mode {
        TableMode::AccessShare => Privileges::SELECT,
        TableMode::RowExclusive => Privileges::INSERT | changes,
        _ => changes,
    };
    match cx.catalog().object(table) {
        Some(object)
            if (cx.catalog().authority(role, cx.database()).privileges(object) & any_of).is_empty() =>
        {
            Err(denied(object))
        }
        _ => Ok(()),
    }
}

/// Whether the current user reaches the table's rows only through its policies.
pub fn row_security_applies(cx: &Context, table: &Relation) -> bool {
    cx.catalog().row_security_applies(table, cx.user(), cx.database())
}

/// For a table whose policies apply: fails if the session would rather have an error than a part of its rows.
pub fn check_row_security_is_on(cx: &Context, table: &Relation) -> Result<()> {
    if cx.settings().flag("row_security") {
        return Ok(());
    }
    let error = error!(
        INSUFFICIENT_PRIVILEGE,
        "query would be affected by row-level security policy for table \"{}\"", table.name
    );
    Err(match authority(cx).acts_as(table.owner) && table.row_security.forced {
        true => {
            error.with_hint("ALTER TABLE ... NO FORCE ROW LEVEL SECURITY frees the owner from the policies.")
        }
        false => error,
    })
}

pub fn denied(object: &Object) -> Error {
    error!(INSUFFICIENT_PRIVILEGE, "permission denied for {} {}", noun(object), object.name())
}

pub fn noun(object: &Object) -> &'static str {
    match object {
        Object::Database(_) => "database",
        Object::Role(_) => "role",
        Object::Schema(_) => "schema",
        Object::Relation(relation) if relation.kind != RelationKind::CompositeType => relation.kind.noun(),
        Object::Relation(_) | Object::Type(_) => "type",
        Object::Function(function) if function.is_aggregate() => "aggregate",
        Object::Function(function) => function.noun(),
        Object::Extension(_) => "extension",
        Object::Operator(_) => "operator",
        Object::Cast(_) => "cast",
        Object::Statistics(_) => "statistics object",
        Object::Collation(_) => "collation",
        Object::TextSearch(object) => object.kind().noun(),
    }
}
