//! Creating, changing and dropping roles, and their memberships.

use quorate_catalog::{Membership, Object, Oid, Role, SettingDefault, oids};
use quorate_context::access;
use quorate_context::password::Verifier;
use quorate_context::settings::{Definition, Scope};
use quorate_syntax::access::{GrantChange, Password, RoleFlag, RoleOption};
use quorate_syntax::ddl::{RoleName, SettingChange};
use quorate_values::encoding::text;
use quorate_values::{Error, Result, Type, bail, error};

use crate::{Draft, database, if_exists, lookup};

/// How many objects an error lists as keeping a role from being dropped.
const MAX_REPORTED: usize = 100;

fn role(draft: &Draft, id: Oid) -> Result<Role> {
    let role = draft.catalog().role(id).map(|role| Role::clone(role));
    role.ok_or_else(|| error!(UNDEFINED_OBJECT, "role with OID {id} does not exist"))
}

/// A role that is stored, and so can be changed.
fn changeable(draft: &Draft, name: &RoleName) -> Result<Role> {
    let role = role(draft, lookup::role_named(draft, name)?)?;
    check_not_reserved(&role.name).map(|()| role)
}

fn check_not_reserved(name: &str) -> Result<()> {
    let reserved = error!(RESERVED_NAME, "role name \"{name}\" is reserved");
    match name {
        "public" | "none" => Err(reserved),
        _ if name.starts_with("pg_") => {
            Err(reserved.with_detail("Role names starting with \"pg_\" are reserved."))
        }
        _ => Ok(()),
    }
}

fn manages_roles(draft: &Draft) -> bool {
    draft.catalog().role(draft.cx().user()).is_some_and(|user| user.superuser || user.create_role)
}

/// Fails unless the user may `verb` the role.
pub(crate) fn require_manager(draft: &Draft, role: &Role, verb: &str) -> Result<()> {
    if role.superuser && !draft.cx().is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to {verb} superusers");
    } else if !manages_roles(draft) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to {verb} role");
    }
    Ok(())
}

pub(super) fn create(draft: &mut Draft, name: &str, is_user: bool, options: &[RoleOption]) -> Result<()> {
    let mut role = Role { name: name.to_owned(), inherit: true, login: is_user, ..Role::default() };
    apply(draft, &mut role, options)?;
    require_manager(draft, &role, "create")?;
    if (role.replication || role.bypass_row_security) && !draft.cx().is_superuser() {
        let attribute = if role.replication { "replication" } else { "bypassrls" };
        bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to create {attribute} users");
    }
    check_not_reserved(name)?;
    let id = draft.new_oid()?;
    draft.put(Role { id, ..role })?;
    add_memberships(draft, id, options)
}

pub(super) fn alter(draft: &mut Draft, name: &RoleName, options: &[RoleOption]) -> Result<()> {
    let mut role = changeable(draft, name)?;
    let is_guarded = |option: &RoleOption| {
        matches!(
            option,
            RoleOption::Flag(RoleFlag::Superuser | RoleFlag::Replication | RoleFlag::BypassRowSecurity, _)
        )
    };
    let sets_own_password = role.id == draft.cx().user() && matches!(options, [RoleOption::Password(_)]);
    if (role.replication || options.iter().any(is_guarded))
        && !draft.cx().is_superuser()
        && !sets_own_password
    {
        bail!(
            INSUFFICIENT_PRIVILEGE,
            "must be superuser to change the superuser, replication or bypassrls attribute"
        );
    } else if !sets_own_password {
        require_manager(draft, &role, "alter")?;
    }
    apply(draft, &mut role, options)?;
    if role.id == oids::POSTGRES_ROLE && !role.superuser {
        return Err(error!(FEATURE_NOT_SUPPORTED, "permission denied to alter role")
            .with_detail("The first user must remain a superuser."));
    }
    let id = role.id;
    draft.put(role)?;
    add_memberships(draft, id, options)
}

fn apply(draft: &mut Draft, role: &mut Role, options: &[RoleOption]) -> Result<()> {
    for option in options {
        match option {
            RoleOption::Flag(flag, is_set) => *field(role, *flag) = *is_set,
            RoleOption::ConnectionLimit(-1) => role.connection_limit = None,
            RoleOption::ConnectionLimit(limit @ 0..=0x7FFF_FFFF) => {
                role.connection_limit = Some(*limit as u32)
            }
            RoleOption::ConnectionLimit(limit) => {
                bail!(INVALID_PARAMETER_VALUE, "invalid connection limit: {limit}")
            }
            RoleOption::Password(None) => role.verifier = None,
            RoleOption::Password(Some(password)) => role.verifier = verifier(draft, password)?,
            RoleOption::ValidUntil(time) => {
                role.valid_until =
                    text::parse(time, Type::TIMESTAMPTZ, draft.cx())?.as_timestamp().map(|time| time.0);
            }
            RoleOption::InRoles(_) | RoleOption::Members { .. } => {}
        }
    }
    Ok(())
}

fn field(role: &mut Role, flag: RoleFlag) -> &mut bool {
    match flag {
        RoleFlag::Superuser => &mut role.superuser,
        RoleFlag::Inherit => &mut role.inherit,
        RoleFlag::CreateRole => &mut role.create_role,
        RoleFlag::CreateDatabase => &mut role.create_database,
        RoleFlag::Login => &mut role.login,
        RoleFlag::Replication => &mut role.replication,
        RoleFlag::BypassRowSecurity => &mut role.bypass_row_security,
    }
}

/// What to store for a password. One that is already a verifier, as from a dump or `\password`, is kept.
fn verifier(draft: &mut Draft, Password(password): &Password) -> Result<Option<String>> {
    let is_md5 = |hash: &str| hash.len() == 32 && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
    if password.is_empty() {
        draft.messages_mut().notice("empty string is not a valid password, clearing password".to_owned());
        return Ok(None);
    } else if password.strip_prefix("md5").is_some_and(is_md5) {
        return Err(
            Error::unsupported("an MD5 password").with_hint("Give the password itself, or a SCRAM verifier.")
        );
    }
    Ok(Some(Verifier::parse(password).unwrap_or_else(|| Verifier::new(password)).to_string()))
}

fn add_memberships(draft: &mut Draft, id: Oid, options: &[RoleOption]) -> Result<()> {
    let user = draft.cx().user();
    for option in options {
        match option {
            RoleOption::InRoles(groups) => {
                for group in groups {
                    join(
                        draft,
                        id,
                        Membership { role: lookup::role_named(draft, group)?, grantor: user, admin: false },
                    )?;
                }
            }
            RoleOption::Members { roles, admin } => {
                for member in roles {
                    join(
                        draft,
                        lookup::role_named(draft, member)?,
                        Membership { role: id, grantor: user, admin: *admin },
                    )?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

pub(super) fn rename(draft: &mut Draft, name: &RoleName, to: &str) -> Result<()> {
    let role = changeable(draft, name)?;
    if role.id == draft.cx().session_user() || role.id == draft.cx().user() {
        let which = if role.id == draft.cx().session_user() { "session" } else { "current" };
        bail!(FEATURE_NOT_SUPPORTED, "{which} user cannot be renamed");
    }
    check_not_reserved(to)?;
    require_manager(draft, &role, "rename")?;
    if role.name == to {
        bail!(DUPLICATE_OBJECT, "role \"{to}\" already exists");
    }
    draft.put(Role { name: to.to_owned(), ..role })
}

pub(super) fn set_default(
    draft: &mut Draft,
    name: &RoleName,
    database: Option<&str>,
    change: &SettingChange,
) -> Result<()> {
    let mut role = changeable(draft, name)?;
    if role.id != draft.cx().user() {
        require_manager(draft, &role, "alter")?;
    }
    let find = |name| {
        let found = draft.catalog().database_named(name).map(|database| database.id);
        found.ok_or_else(|| error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"))
    };
    let database = database.map(find).transpose()?;
    let own = role.settings.extract_if(.., |setting| setting.database == database);
    let mut pairs: Vec<_> = own.map(|setting| (setting.name, setting.value)).collect();
    database::change_settings(draft, &mut pairs, change)?;
    role.settings.extend(pairs.into_iter().map(|(name, value)| SettingDefault { database, name, value }));
    draft.put(role)
}

/// Fails unless the user may store this setting with a role, database or function.
pub(crate) fn check_stored_setting(draft: &Draft, name: &str) -> Result<()> {
    let is_guarded = Definition::named(name).is_some_and(|known| known.scope == Scope::Superuser);
    if is_guarded && !draft.cx().is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set parameter \"{name}\"");
    }
    Ok(())
}

pub(super) fn change_memberships(draft: &mut Draft, groups: &[RoleName], change: &GrantChange) -> Result<()> {
    let grantor = lookup::role_named(draft, change.granted_by.as_ref().unwrap_or(&RoleName::CurrentUser))?;
    if grantor != draft.cx().user() && !draft.cx().is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to set grantor");
    }
    for (group, member) in
        groups.iter().flat_map(|group| change.grantees.iter().map(move |member| (group, member)))
    {
        let (group, member) = (lookup::role_named(draft, group)?, lookup::role_named(draft, member)?);
        match change.is_grant {
            true => join(draft, member, Membership { role: group, grantor, admin: change.option })?,
            false => leave(draft, member, group, change.option)?,
        }
    }
    Ok(())
}

fn require_admin(draft: &Draft, group: &Role) -> Result<()> {
    if group.superuser {
        require_manager(draft, group, "alter")
    } else if manages_roles(draft)
        || draft.catalog().administers(draft.cx().user(), group.id, draft.cx().database())
    {
        Ok(())
    } else {
        bail!(INSUFFICIENT_PRIVILEGE, "must have admin option on role \"{}\"", group.name)
    }
}

fn join(draft: &mut Draft, member: Oid, membership: Membership) -> Result<()> {
    let (mut member, group) = (role(draft, member)?, role(draft, membership.role)?);
    require_admin(draft, &group)?;
    check_not_reserved(&member.name)?;
    if group.id == oids::DATABASE_OWNER_ROLE {
        bail!(FEATURE_NOT_SUPPORTED, "role \"{}\" cannot have explicit members", group.name);
    } else if draft.catalog().is_member(group.id, member.id, draft.cx().database()) {
        bail!(INVALID_GRANT_OPERATION, "role \"{}\" is a member of role \"{}\"", group.name, member.name);
    }
    match member.member_of.iter_mut().find(|known| known.role == group.id) {
        Some(known) if known.admin || !membership.admin => {
            draft
                .messages_mut()
                .notice(format!("role \"{}\" is already a member of role \"{}\"", member.name, group.name));
            return Ok(());
        }
        Some(known) => *known = membership,
        None => member.member_of.push(membership),
    }
    draft.put(member)
}

fn leave(draft: &mut Draft, member: Oid, group: Oid, only_admin: bool) -> Result<()> {
    let (mut member, group) = (role(draft, member)?, role(draft, group)?);
    require_admin(draft, &group)?;
    check_not_reserved(&member.name)?;
    match member.member_of.iter().position(|known| known.role == group.id) {
        Some(place) if only_admin => member.member_of[place].admin = false,
        Some(place) => _ = member.member_of.remove(place),
        None => {
            draft
                .messages_mut()
                .warn(error!(WARNING, "role \"{}\" is not a member of role \"{}\"", member.name, group.name));
            return Ok(());
        }
    }
    draft.put(member)
}

pub(super) fn drop(draft: &mut Draft, name: &RoleName, if_exists: bool) -> Result<()> {
    if !manages_roles(draft) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to drop role");
    }
    let found = lookup::role_named(draft, name);
    let Some(id) = if_exists::unless_missing(draft, if_exists, found)? else { return Ok(()) };
    let dropped = role(draft, id)?;
    if id == draft.cx().user() || id == draft.cx().session_user() {
        let which = if id == draft.cx().user() { "current" } else { "session" };
        bail!(OBJECT_IN_USE, "{which} user cannot be dropped");
    }
    require_manager(draft, &dropped, "drop")?;
    check_unused(draft, &dropped)?;
    let members = draft.catalog().referrers(id).filter_map(|member| role(draft, member.id()).ok());
    for mut member in members.collect::<Vec<_>>() {
        member.member_of.retain(|membership| membership.role != id);
        draft.put(member)?;
    }
    draft.remove(id);
    Ok(())
}

fn check_unused(draft: &Draft, role: &Role) -> Result<()> {
    let name = &role.name;
    if role.id < oids::FIRST_USER {
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot drop role {name} because it is required by the database system"
        );
    }
    let users = draft.catalog().referrers(role.id).filter(|object| !matches!(object, Object::Role(_)));
    let describe = |object: &Object| {
        let policies = draft.catalog().relation(object.id()).map(|table| &table.row_security.policies);
        let tie = match policies.into_iter().flatten().find(|policy| policy.roles.contains(&role.id)) {
            _ if object.owner() == Some(role.id) => "owner of".to_owned(),
            Some(policy) => format!("target of policy {} on", policy.name),
            None => "privileges for".to_owned(),
        };
        match draft.catalog().database_of(object).and_then(|id| draft.catalog().database(id)) {
            Some(other) if other.id != draft.cx().database() => {
                format!("an object in database {}", other.name)
            }
            _ => format!("{tie} {} {}", access::noun(object), object.name()),
        }
    };
    let ties: Vec<String> = users.take(MAX_REPORTED).map(describe).collect();
    if ties.is_empty() {
        return Ok(());
    }
    Err(error!(
        DEPENDENT_OBJECTS_STILL_EXIST,
        "role \"{name}\" cannot be dropped because some objects depend on it"
    )
    .with_detail(ties.join("\n")))
}
