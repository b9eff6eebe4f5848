//! `GRANT` and `REVOKE` on the language `plpgsql`, which each database keeps for itself.

use quorate_catalog::{Database, Privileges, Securable, oids};
use quorate_context::access::{privilege_named, require_plpgsql};
use quorate_context::versions::require_v2;
use quorate_syntax::access::PrivilegeItem;
use quorate_values::{Error, Result, bail, error};

use super::grant_list::{Change, GrantList, best_grantor};
use crate::Draft;
use crate::draft::vanished;

pub(super) fn run(
    draft: &mut Draft,
    items: Option<&[PrivilegeItem]>,
    names: &[String],
    change: &Change,
) -> Result<()> {
    for name in names {
        match name.as_str() {
            "plpgsql" => {}
            "sql" => return Err(Error::unsupported("changing the privileges on language sql")),
            "c" | "internal" => bail!(WRONG_OBJECT_TYPE, "language \"{name}\" is not trusted"),
            _ => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
        }
    }
    for item in items.into_iter().flatten() {
        match &item.name {
            _ if !item.columns.is_empty() => {
                bail!(INVALID_GRANT_OPERATION, "column privileges are only valid for relations")
            }
            Some(name) if privilege_named(name) != Some(Privileges::USAGE) => {
                bail!(INVALID_GRANT_OPERATION, "invalid privilege type {} for language", name.to_uppercase())
            }
            _ => {}
        }
    }
    require_v2(draft.cx(), "privileges on a language")?;
    let id = draft.cx().database();
    let database = Database::clone(draft.catalog().database(id).ok_or_else(|| vanished(id))?);
    let (owner, mut grants) = (oids::POSTGRES_ROLE, database.plpgsql_grants());
    let (grantor, allowed) = best_grantor(draft, owner, &grants, Privileges::USAGE);
    if allowed.is_empty() {
        require_plpgsql(draft.cx())?;
        draft.messages_mut().warn(match change.is_grant {
            true => error!(PRIVILEGE_NOT_GRANTED, "no privileges were granted for \"plpgsql\""),
            false => error!(PRIVILEGE_NOT_REVOKED, "no privileges could be revoked for \"plpgsql\""),
        });
        return Ok(());
    }
    // A language has the privileges of a type.
    GrantList { draft, kind: Securable::Type, owner, grants: &mut grants }.apply(change, allowed, grantor)?;
    draft.put(Database { plpgsql_acl: Some(grants), ..database })
}
