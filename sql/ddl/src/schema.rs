//! CREATE SCHEMA, with the objects that are written inside it.

use quorate_catalog::{Namespace, Oid, Privileges, Schema};
use quorate_syntax::ddl::{Ddl, RoleName};
use quorate_values::{Result, bail, error};

use super::draft::{Draft, vanished};

impl Draft<'_> {
    pub(super) fn create_schema(
        &mut self,
        name: Option<&str>,
        owner: Option<&RoleName>,
        if_not_exists: bool,
        elements: &[Ddl],
    ) -> Result<()> {
        let (database, owner) = (self.cx.database(), self.role(owner.unwrap_or(&RoleName::CurrentUser))?);
        let name = name
            .or(self.catalog.role(owner).map(|role| role.name.as_str()))
            .ok_or_else(|| vanished(owner))?
            .to_owned();
        self.require_member_of(owner)?;
        let exists_in = self
            .catalog
            .schema_named(database, &name)
            .filter(|_| !name.starts_with("pg_"))
            .map(|schema| schema.database);
        if exists_in
            .is_some_and(|database| self.skips_existing(if_not_exists, Namespace::Schemas(database), &name))
        {
            return Ok(());
        }
        self.check_schema_name(&name)?;
        let id = self.new_oid()?;
        self.put(Schema { id, database, name, owner, ..Schema::default() })?;
        self.search_path.schemas.insert(0, id);
        self.search_path.explicit.insert(0, id);
        // As in PostgreSQL, an element may refer to one of an earlier kind that is written after it.
        let mut elements: Vec<_> = elements.iter().collect();
        elements.sort_by_key(|element| match element {
            Ddl::CreateSequence { .. } => 0,
            Ddl::CreateTable(_) => 1,
            _ => 2,
        });
        elements.into_iter().try_for_each(|element| self.plan(element))?;
        let created: Vec<Oid> =
            self.changed.iter().copied().filter(|created| *created != id && self.is_new(*created)).collect();
        for created in created {
            if self.relation(created).is_ok_and(|relation| relation.schema != id) {
                bail!(
                    INVALID_SCHEMA_DEFINITION,
                    "CREATE specifies a schema different from the one being created"
                );
            }
            self.give(created, owner)?;
        }
        Ok(())
    }

    /// Fails unless the user may make a schema of this name.
    pub(super) fn check_schema_name(&self, name: &str) -> Result<()> {
        self.require(self.cx.database(), Privileges::CREATE)?;
        if name.starts_with("pg_") {
            return Err(error!(RESERVED_NAME, "unacceptable schema name \"{name}\"")
                .with_detail("The prefix \"pg_\" is reserved for system schemas."));
        } else if self.schema_named(name).is_ok() {
            bail!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists");
        }
        Ok(())
    }
}
