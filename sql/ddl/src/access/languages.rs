//! `GRANT` and `REVOKE` on the language `plpgsql`, which each database keeps for itself.

use quorate_catalog::{Database, Privileges, oids};
use quorate_context::access::{privilege_named, require_plpgsql};
use quorate_context::versions::require_v2;
use quorate_syntax::access::PrivilegeItem;
use quorate_values::{Error, Result, bail, error};

use super::grant_list::{Change, options_of};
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
    let (authority, mut grants) = (draft.authority(), database.plpgsql_grants());
    let has_option = |role: &_| options_of(*role, &grants).contains(Privileges::USAGE);
    let as_owner = authority.acts_as(oids::POSTGRES_ROLE).then_some(oids::POSTGRES_ROLE);
    let Some(grantor) = as_owner.or_else(|| authority.roles().iter().copied().find(has_option)) else {
        require_plpgsql(draft.cx())?;
        draft.messages_mut().warn(match change.is_grant {
            true => error!(PRIVILEGE_NOT_GRANTED, "no privileges were granted for \"plpgsql\""),
            false => error!(PRIVILEGE_NOT_REVOKED, "no privileges could be revoked for \"plpgsql\""),
        });
        return Ok(());
    };
    change.apply(&mut grants, Privileges::USAGE, grantor, oids::POSTGRES_ROLE, &[])?;
    draft.put(Database { plpgsql_acl: Some(grants), ..database })
}
