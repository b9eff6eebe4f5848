//! The statements that change roles and privileges.

mod defaults;
mod grant_list;
mod grants;
mod languages;
mod owned;
mod roles;
mod system;

use quorate_syntax::access::{AccessCommand, GrantChange};
use quorate_values::Result;

pub use defaults::{admit, forget};
pub(crate) use grant_list::{Change, GrantList, best_grantor};
pub(crate) use grants::{resolve_change, whole_privileges};
pub(crate) use roles::{check_stored_setting, require_manager};

use crate::Draft;

/// Makes a statement's changes in a draft of the catalog.
pub fn plan(draft: &mut Draft, command: &AccessCommand) -> Result<()> {
    use AccessCommand::*;
    match command {
        CreateRole { name, is_user, options } => roles::create(draft, name, *is_user, options),
        AlterRole { role, options } => roles::alter(draft, role, options),
        AlterGroup { group, adds, members } => {
            let change = GrantChange {
                is_grant: *adds,
                grantees: members.clone(),
                option: false,
                granted_by: None,
                cascade: false,
            };
            roles::change_memberships(draft, std::slice::from_ref(group), &change)
        }
        RenameRole { role, to } => roles::rename(draft, role, to),
        SetRoleDefault { role, database, change } => {
            roles::set_default(draft, role, database.as_deref(), change)
        }
        AlterSystem(change) => system::alter(draft, change),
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

pub fn tag(command: &AccessCommand) -> &'static str {
    use AccessCommand::*;
    match command {
        CreateRole { .. } => "CREATE ROLE",
        AlterRole { .. } | AlterGroup { .. } | RenameRole { .. } | SetRoleDefault { .. } => "ALTER ROLE",
        AlterSystem(_) => "ALTER SYSTEM",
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
