//! PostgreSQL's grammar for roles and privileges.

use std::fmt;

use quorate_values::Result;
use quorate_values::sqlstate::{INVALID_GRANT_OPERATION, SYNTAX_ERROR};

use super::Parser;
use super::ddl::{
    ObjectKind, ObjectName, RoleName, SettingChange, cascade, object_name, role_name, setting_change,
};

#[derive(Clone, Debug)]
pub enum AccessCommand {
    CreateRole { name: String, is_user: bool, options: Vec<RoleOption> },
    AlterRole { role: RoleName, options: Vec<RoleOption> },
    AlterGroup { group: RoleName, adds: bool, members: Vec<RoleName> },
    RenameRole { role: RoleName, to: String },
    SetRoleDefault { role: RoleName, database: Option<String>, change: SettingChange },
    AlterSystem(SettingChange),
    DropRoles { roles: Vec<RoleName>, if_exists: bool },
    Membership { groups: Vec<RoleName>, change: GrantChange },
    Privileges { privileges: Option<Vec<PrivilegeItem>>, target: GrantTarget, change: GrantChange },
    DefaultPrivileges(DefaultPrivileges),
    ReassignOwned { roles: Vec<RoleName>, to: RoleName },
    DropOwned { roles: Vec<RoleName>, cascade: bool },
}

#[derive(Clone, Debug)]
pub enum RoleOption {
    Flag(RoleFlag, bool),
    ConnectionLimit(i64),
    Password(Option<Password>),
    ValidUntil(String),
    InRoles(Vec<RoleName>),
    Members { roles: Vec<RoleName>, admin: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleFlag {
    Superuser,
    Inherit,
    CreateRole,
    CreateDatabase,
    Login,
    Replication,
    BypassRowSecurity,
}

/// A password, which `Debug` does not show.
#[derive(Clone)]
pub struct Password(pub String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password")
    }
}

/// What `GRANT` and `REVOKE` have in common, for roles and privileges alike.
#[derive(Clone, Debug)]
pub struct GrantChange {
    pub is_grant: bool,
    /// A role named `public` stands for everyone.
    pub grantees: Vec<RoleName>,
    /// `WITH GRANT OPTION` or `GRANT OPTION FOR`; for roles, `ADMIN`.
    pub option: bool,
    pub granted_by: Option<RoleName>,
    pub cascade: bool,
}

#[derive(Clone, Debug)]
pub struct PrivilegeItem {
    /// The privilege's name, or `None` for `ALL`.
    pub name: Option<String>,
    pub columns: Vec<String>,
}

#[derive(Clone, Debug)]
pub enum GrantTarget {
    Objects(Vec<ObjectName>),
    AllInSchemas(ObjectKind, Vec<ObjectName>),
    Languages(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct DefaultPrivileges {
    pub roles: Vec<RoleName>,
    pub schemas: Vec<ObjectName>,
    pub privileges: Option<Vec<PrivilegeItem>>,
    pub kind: ObjectKind,
    pub change: GrantChange,
}

const FLAGS: [(&str, RoleFlag); 7] = [
    ("superuser", RoleFlag::Superuser),
    ("inherit", RoleFlag::Inherit),
    ("createrole", RoleFlag::CreateRole),
    ("createdb", RoleFlag::CreateDatabase),
    ("login", RoleFlag::Login),
    ("replication", RoleFlag::Replication),
    ("bypassrls", RoleFlag::BypassRowSecurity),
];

const KINDS: [(&str, ObjectKind); 9] = [
    ("table", ObjectKind::Table),
    ("sequence", ObjectKind::Sequence),
    ("function", ObjectKind::Function),
    ("procedure", ObjectKind::Procedure),
    ("routine", ObjectKind::Routine),
    ("type", ObjectKind::Type),
    ("domain", ObjectKind::Domain),
    ("schema", ObjectKind::Schema),
    ("database", ObjectKind::Database),
];

const PLURAL_KINDS: [(&str, ObjectKind); 7] = [
    ("tables", ObjectKind::Table),
    ("sequences", ObjectKind::Sequence),
    ("functions", ObjectKind::Function),
    ("procedures", ObjectKind::Procedure),
    ("routines", ObjectKind::Routine),
    ("types", ObjectKind::Type),
    ("schemas", ObjectKind::Schema),
];

const MISSING_KINDS: [&str; 4] = ["foreign data wrapper", "foreign server", "parameter", "tablespace"];

/// Parses a statement about roles or privileges. If the statement is of another kind, consumes nothing.
pub(super) fn parse(p: &mut Parser) -> Result<Option<AccessCommand>> {
    let verb = p.word(0).to_owned();
    let noun = p.word(1).to_owned();
    let is_about_role = matches!(&*noun, "role" | "user" | "group") && !p.at_offset(1, "user mapping");
    Ok(Some(if is_about_role && matches!(&*verb, "create" | "alter" | "drop") {
        p.expect(&format!("{verb} {noun}"))?;
        match &*verb {
            "create" => create_role(p, noun == "user")?,
            "alter" => alter_role(p)?,
            _ => AccessCommand::DropRoles { if_exists: p.eat("if exists"), roles: p.list(role_name)? },
        }
    } else if p.at("grant") || p.at("revoke") {
        grant(p)?
    } else if p.eat("alter system") {
        AccessCommand::AlterSystem(setting_change(p)?.ok_or_else(|| p.syntax_error())?)
    } else if p.eat("alter default privileges") {
        AccessCommand::DefaultPrivileges(default_privileges(p)?)
    } else if p.eat("reassign owned by") {
        let roles = p.list(role_name)?;
        p.expect("to")?;
        AccessCommand::ReassignOwned { roles, to: role_name(p)? }
    } else if p.eat("drop owned by") {
        AccessCommand::DropOwned { roles: p.list(role_name)?, cascade: cascade(p) }
    } else {
        return Ok(None);
    }))
}

fn create_role(p: &mut Parser, is_user: bool) -> Result<AccessCommand> {
    Ok(AccessCommand::CreateRole { name: p.identifier()?, is_user, options: role_options(p, true)? })
}

fn alter_role(p: &mut Parser) -> Result<AccessCommand> {
    if p.at("all") {
        return Err(p.unsupported("ALTER ROLE ALL"));
    }
    let role = role_name(p)?;
    if let Some(to) = p.after("rename to", Parser::identifier)? {
        return Ok(AccessCommand::RenameRole { role, to });
    }
    if let Some(adds) = p.eat_one_of(&[("add user", true), ("drop user", false)]) {
        return Ok(AccessCommand::AlterGroup { group: role, adds, members: p.list(role_name)? });
    }
    let database = p.after("in database", Parser::identifier)?;
    match setting_change(p)? {
        Some(change) => Ok(AccessCommand::SetRoleDefault { role, database, change }),
        None if database.is_some() => Err(p.syntax_error()),
        None => Ok(AccessCommand::AlterRole { role, options: role_options(p, false)? }),
    }
}

fn role_options(p: &mut Parser, is_new: bool) -> Result<Vec<RoleOption>> {
    p.eat("with");
    let mut options: Vec<RoleOption> = Vec::new();
    while !p.at_end() {
        let repeated = p.error(SYNTAX_ERROR, "conflicting or redundant options");
        let option = role_option(p, is_new)?;
        let repeats = |earlier: &RoleOption| match (earlier, &option) {
            (RoleOption::Flag(a, _), RoleOption::Flag(b, _)) => a == b,
            (RoleOption::Members { admin: a, .. }, RoleOption::Members { admin: b, .. }) => a == b,
            (a, b) => std::mem::discriminant(a) == std::mem::discriminant(b),
        };
        if options.iter().any(repeats) {
            return Err(repeated);
        }
        options.push(option);
    }
    Ok(options)
}

fn role_option(p: &mut Parser, is_new: bool) -> Result<RoleOption> {
    for (word, flag) in FLAGS {
        if let Some(is_set) = p.eat_one_of(&[(word, true), (&format!("no{word}"), false)]) {
            return Ok(RoleOption::Flag(flag, is_set));
        }
    }
    Ok(if p.eat("password null") {
        RoleOption::Password(None)
    } else if p.eat("password") || p.eat("encrypted password") {
        RoleOption::Password(Some(Password(p.string()?)))
    } else if p.at("unencrypted password") {
        return Err(p.unsupported("UNENCRYPTED PASSWORD"));
    } else if p.eat("connection limit") {
        RoleOption::ConnectionLimit(p.integer()?)
    } else if p.eat("valid until") {
        RoleOption::ValidUntil(p.string()?)
    } else if is_new && (p.eat("in role") || p.eat("in group")) {
        RoleOption::InRoles(p.list(role_name)?)
    } else if p.eat("user") || (is_new && p.eat("role")) {
        RoleOption::Members { roles: p.list(role_name)?, admin: false }
    } else if is_new && p.eat("admin") {
        RoleOption::Members { roles: p.list(role_name)?, admin: true }
    } else {
        return Err(p.syntax_error());
    })
}

fn grant(p: &mut Parser) -> Result<AccessCommand> {
    let is_grant = verb(p)?;
    let revokes_admin = !is_grant && p.eat("admin option for");
    let revokes_option = !is_grant && !revokes_admin && p.eat("grant option for");
    let privileges = privileges(p)?;
    if !revokes_admin && p.eat("on") {
        let target = target(p)?;
        let change = grant_change(p, is_grant, revokes_option, "with grant option")?;
        return Ok(AccessCommand::Privileges { privileges, target, change });
    }
    let items = privileges.filter(|_| !revokes_option).ok_or_else(|| p.syntax_error())?;
    if items.iter().any(|item| !item.columns.is_empty()) {
        return Err(p.error(INVALID_GRANT_OPERATION, "column names cannot be included in GRANT/REVOKE ROLE"));
    }
    let groups = items.into_iter().filter_map(|item| item.name).map(RoleName::Named).collect();
    Ok(AccessCommand::Membership {
        groups,
        change: grant_change(p, is_grant, revokes_admin, "with admin option")?,
    })
}

fn verb(p: &mut Parser) -> Result<bool> {
    p.eat_one_of(&[("grant", true), ("revoke", false)]).ok_or_else(|| p.syntax_error())
}

/// A list of privileges, or `None` for `ALL` on the whole object.
pub(crate) fn privileges(p: &mut Parser) -> Result<Option<Vec<PrivilegeItem>>> {
    if p.eat("all privileges") || p.eat("all") {
        let columns = p.optional_identifiers()?;
        return Ok((!columns.is_empty()).then(|| vec![PrivilegeItem { name: None, columns }]));
    }
    let item = |p: &mut Parser| {
        let is_keyword = matches!(p.word(0), "select" | "references" | "create");
        let name = if is_keyword { p.label()? } else { p.identifier()? };
        Ok(PrivilegeItem { name: Some(name), columns: p.optional_identifiers()? })
    };
    p.list(item).map(Some)
}

fn target(p: &mut Parser) -> Result<GrantTarget> {
    // A kind's word may also be the name of a table.
    let names_table = matches!(p.word(1), "to" | "from") || p.at_offset(1, ",") || p.at_offset(1, ".");
    if let Some(kind) = MISSING_KINDS.iter().find(|kind| !names_table && p.at(kind)) {
        return Err(p.unsupported(&format!("granting privileges ON {}", kind.to_uppercase())));
    }
    if !names_table && p.eat("language") {
        return p.list(Parser::identifier).map(GrantTarget::Languages);
    } else if p.eat("all") {
        let kind = p.eat_one_of(&PLURAL_KINDS[..5]).ok_or_else(|| p.syntax_error())?;
        p.expect("in schema")?;
        return Ok(GrantTarget::AllInSchemas(kind, p.list(|p| object_name(p, ObjectKind::Schema))?));
    }
    let kind = if names_table { None } else { p.eat_one_of(&KINDS) };
    p.list(|p| object_name(p, kind.unwrap_or(ObjectKind::Table))).map(GrantTarget::Objects)
}

pub(crate) fn grant_change(
    p: &mut Parser,
    is_grant: bool,
    revokes_option: bool,
    with_option: &str,
) -> Result<GrantChange> {
    p.expect(if is_grant { "to" } else { "from" })?;
    let grantees = p.list(|p| {
        p.eat("group");
        role_name(p)
    })?;
    let option = if is_grant { p.eat(with_option) } else { revokes_option };
    let granted_by = p.after("granted by", role_name)?;
    Ok(GrantChange { is_grant, grantees, option, granted_by, cascade: !is_grant && cascade(p) })
}

fn default_privileges(p: &mut Parser) -> Result<DefaultPrivileges> {
    let (mut roles, mut schemas) = (Vec::new(), Vec::new());
    loop {
        if roles.is_empty() && (p.eat("for role") || p.eat("for user")) {
            roles = p.list(role_name)?;
        } else if schemas.is_empty() && p.eat("in schema") {
            schemas = p.list(|p| object_name(p, ObjectKind::Schema))?;
        } else {
            break;
        }
    }
    let is_grant = verb(p)?;
    let revokes_option = !is_grant && p.eat("grant option for");
    let privileges = privileges(p)?;
    p.expect("on")?;
    let kind = p.eat_one_of(&PLURAL_KINDS).ok_or_else(|| p.syntax_error())?;
    let change = grant_change(p, is_grant, revokes_option, "with grant option")?;
    Ok(DefaultPrivileges { roles, schemas, privileges, kind, change })
}
