//! The privileges that new objects start with, and those that making them takes.

use quorate_catalog::{Database, DefaultPrivileges, Object, Oid, Privileges, Securable};
use quorate_context::access::denied;
use quorate_syntax::access;
use quorate_syntax::ddl::RoleName;
use quorate_values::{Error, Result, bail};

use super::grant_list::{Change, GrantList};
use super::grants::{resolve_change, securable, whole_privileges};
use crate::{Draft, alter_object, lookup};

pub(super) fn alter(draft: &mut Draft, statement: &access::DefaultPrivileges) -> Result<()> {
    let (kind, change) = (securable(statement.kind), resolve_change(draft, &statement.change)?);
    if statement.privileges.iter().flatten().any(|item| !item.columns.is_empty()) {
        bail!(INVALID_GRANT_OPERATION, "default privileges cannot be set for columns");
    } else if kind == Securable::Schema && !statement.schemas.is_empty() {
        bail!(INVALID_GRANT_OPERATION, "cannot use IN SCHEMA clause when using GRANT/REVOKE ON SCHEMAS");
    }
    let privileges = whole_privileges(statement.privileges.as_deref(), kind)?;
    let mut schemas = statement
        .schemas
        .iter()
        .map(|name| lookup::resolve(draft, name).map(Some))
        .collect::<Result<Vec<_>>>()?;
    schemas.extend(schemas.is_empty().then_some(None));
    let mut database = current_database(draft)?;
    for role in if statement.roles.is_empty() { &[RoleName::CurrentUser] } else { &statement.roles[..] } {
        let role = lookup::role_named(draft, role)?;
        alter_object::require_member_of(draft, role)?;
        for &schema in &schemas {
            change_set(draft, &mut database, (role, schema, kind), privileges, &change)?;
        }
    }
    draft.put(database)
}

fn current_database(draft: &Draft) -> Result<Database> {
    let database = draft.catalog().database(draft.cx().database()).map(|database| Database::clone(database));
    database.ok_or_else(|| Error::internal("the current database is gone"))
}

/// A set is stored only while it differs from what applies without it.
fn change_set(
    draft: &Draft,
    database: &mut Database,
    (role, schema, kind): (Oid, Option<Oid>, Securable),
    privileges: Privileges,
    change: &Change,
) -> Result<()> {
    let Some(object_kind) = kind.default_privileges_kind() else { return Ok(()) };
    let usual = if schema.is_some() { Vec::new() } else { kind.default_grants(role) };
    let is_wanted =
        |set: &mut DefaultPrivileges| (set.role, set.schema, set.object_kind) == (role, schema, object_kind);
    let stored = database.default_privileges.extract_if(.., is_wanted).next();
    let mut set = match stored {
        Some(set) => set,
        None => DefaultPrivileges { id: draft.new_oid()?, role, schema, object_kind, grants: usual.clone() },
    };
    GrantList { draft, kind, owner: role, grants: &mut set.grants }.apply(change, privileges, role)?;
    set.grants.sort_by_key(|grant| grant.grantee);
    database.default_privileges.extend((set.grants != usual).then_some(set));
    Ok(())
}

/// Drops the default privileges that concern a role or a schema.
pub fn forget(draft: &mut Draft, id: Oid) -> Result<()> {
    let before = current_database(draft)?;
    let mut database = before.clone();
    database.default_privileges.retain_mut(|set| {
        set.grants.retain(|grant| grant.grantee != id);
        set.role != id && set.schema != Some(id) && (set.schema.is_none() || !set.grants.is_empty())
    });
    if database == before { Ok(()) } else { draft.put(database) }
}

/// Readies an object to be put in a draft: a new one gets its default privileges, and any type that it
/// newly uses must be one that the user may use.
pub fn admit(draft: &Draft, object: &mut Object) -> Result<()> {
    let (catalog, database) = (draft.catalog(), draft.cx().database());
    if catalog.database_of(object) != Some(database) {
        return Ok(());
    }
    let old = catalog.object(object.id());
    if let (None, Some((kind, owner, None))) = (old, object.protection()) {
        object.set_acl(catalog.initial_acl(kind, owner, database, object.schema()));
    }
    if draft.cx().is_superuser() {
        return Ok(());
    }
    let (known, authority) = (old.map(Object::declared_types).unwrap_or_default(), draft.authority());
    let new = object.declared_types().into_iter().filter(|ty| !known.contains(ty));
    let defined = new.filter_map(|ty| catalog.container(ty.oid));
    let mut guarded = defined.filter(|ty| ty.protection().is_some_and(|(kind, ..)| kind == Securable::Type));
    guarded.find(|ty| authority.privileges(ty).is_empty()).map_or(Ok(()), |ty| Err(denied(ty)))
}
