//! CREATE SCHEMA, with the objects that are written inside it.

use quorate_catalog::{Namespace, Oid, Privileges, Schema};
use quorate_syntax::ddl::{Ddl, RoleName};
use quorate_values::{Result, bail, error};

use super::draft::{Draft, vanished};
use super::{alter_object, constraint, if_exists, lookup};

pub(super) fn create_schema(
    draft: &mut Draft,
    name: Option<&str>,
    owner: Option<&RoleName>,
    if_not_exists: bool,
    elements: &[Ddl],
) -> Result<()> {
    let (database, owner) =
        (draft.cx().database(), lookup::role_named(draft, owner.unwrap_or(&RoleName::CurrentUser))?);
    let name = name
        .or(draft.catalog().role(owner).map(|role| role.name.as_str()))
        .ok_or_else(|| vanished(owner))?
        .to_owned();
    alter_object::require_member_of(draft, owner)?;
    let exists_in = draft
        .catalog()
        .schema_named(database, &name)
        .filter(|_| !name.starts_with("pg_"))
        .map(|schema| schema.database);
    if exists_in.is_some_and(|database| {
        if_exists::skips_existing(draft, if_not_exists, Namespace::Schemas(database), &name)
    }) {
        return Ok(());
    }
    check_schema_name(draft, &name)?;
    let id = draft.new_oid()?;
    draft.put(Schema { id, database, name, owner, ..Schema::default() })?;
    draft.enter_schema(id);
    // As in PostgreSQL, an element may refer to one of an earlier kind that is written after it.
    let mut elements: Vec<_> = elements.iter().collect();
    elements.sort_by_key(|element| match element {
        Ddl::CreateSequence { .. } => 0,
        Ddl::CreateTable(_) => 1,
        Ddl::Trigger(_) => 3,
        _ => 2,
    });
    elements.into_iter().try_for_each(|element| super::plan_statement(draft, element))?;
    let created: Vec<Oid> = draft
        .changed()
        .iter()
        .copied()
        .filter(|created| *created != id && constraint::is_new(draft.cx(), *created))
        .collect();
    for created in created {
        if draft.relation(created).is_ok_and(|relation| relation.schema != id) {
            bail!(
                INVALID_SCHEMA_DEFINITION,
                "CREATE specifies a schema different from the one being created"
            );
        }
        alter_object::give(draft, created, owner)?;
    }
    Ok(())
}

/// Fails unless the user may make a schema of this name.
pub(super) fn check_schema_name(draft: &Draft, name: &str) -> Result<()> {
    lookup::require(draft, draft.cx().database(), Privileges::CREATE)?;
    if name.starts_with("pg_") {
        return Err(error!(RESERVED_NAME, "unacceptable schema name \"{name}\"")
            .with_detail("The prefix \"pg_\" is reserved for system schemas."));
    } else if lookup::schema_named(draft, name).is_ok() {
        bail!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists");
    }
    Ok(())
}
