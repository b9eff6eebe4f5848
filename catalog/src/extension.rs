//! Extensions: those that every database has, and those that one has created.
//!
//! The members of an [`Extension`] are built in, and have the same ids in every database. So a dependency on a
//! member names that fixed id, and the dependent's database tells which installation is meant.

use std::sync::Arc;

use quorate_values::types::registered_types;
use quorate_values::{Extension, Type};
use serde::{Deserialize, Serialize};

use crate::{Catalog, Dependency, Namespace, Object, Oid, oids};

/// An extension that every database has, in `pg_catalog`, and cannot drop.
pub struct PreinstalledExtension {
    /// Below [`FIRST_USER`](crate::oids::FIRST_USER), which keeps it out of dumps.
    pub id: Oid,
    pub name: &'static str,
    pub version: &'static str,
    pub comment: &'static str,
}

impl PreinstalledExtension {
    /// Schema `quorate` is shown as an extension's, which is what keeps `pg_dump` from dumping it.
    pub const QUORATE: Self = Self {
        id: 15999,
        name: "quorate",
        version: env!("CARGO_PKG_VERSION"),
        comment: "views of the cluster",
    };

    pub const ALL: &[Self] = &[
        Self { id: 15997, name: "plpgsql", version: "1.0", comment: "PL/pgSQL procedural language" },
        Self::QUORATE,
        Self { id: 15998, name: "pg_stat_statements", version: "1.10", comment: "statistics of statements" },
    ];
}

/// What `CREATE EXTENSION` makes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InstalledExtension {
    pub id: Oid,
    pub database: Oid,
    pub name: String,
    /// Where its members are. It may be `pg_catalog`. The extension itself is in no schema.
    pub schema: Oid,
    pub owner: Oid,
    pub version: String,
    pub comment: Option<String>,
}

impl InstalledExtension {
    pub fn definition(&self) -> Option<&'static Extension> {
        Extension::named(&self.name)
    }

    /// The names that its types keep others from taking. Databases share `pg_catalog`, which takes no others.
    pub(crate) fn type_names(&self) -> impl Iterator<Item = (Namespace, &'static str, Oid)> {
        let own = self.definition().filter(|_| self.schema != oids::PG_CATALOG).map_or(0..0, Extension::oids);
        let types = registered_types().filter(move |ty| own.contains(&ty.info.oid));
        types.map(|ty| (Namespace::Types(self.schema), ty.info.name.as_str(), self.id))
    }

    /// The dependencies of its database's objects on its members.
    pub(crate) fn dependencies_on_members(&self, catalog: &Catalog) -> Vec<Dependency> {
        let mut found = Vec::new();
        for member in self.definition().into_iter().flat_map(Extension::oids) {
            let local =
                catalog.referrers(member).filter(|user| catalog.database_of(user) == Some(self.database));
            found.extend(local.flat_map(Object::dependencies).filter(|each| each.on.id == member));
        }
        found
    }
}

impl Catalog {
    pub fn extension_named(&self, database: Oid, name: &str) -> Option<&Arc<InstalledExtension>> {
        self.extension(self.id_named(Namespace::Extensions(database), name)?)
    }

    pub fn extensions_of(&self, database: Oid) -> impl Iterator<Item = &Arc<InstalledExtension>> {
        self.ids_in(Namespace::Extensions(database)).filter_map(|id| self.extension(id))
    }

    /// The database's installation of the extension that has a member with this fixed id.
    pub fn extension_providing(&self, database: Oid, member: Oid) -> Option<&Arc<InstalledExtension>> {
        self.extension_named(database, Extension::owning(member)?.name)
    }

    /// The schema of something built in, given the extension that declares it, if any. `None` if the database
    /// lacks that extension.
    pub fn builtin_schema(&self, database: Oid, extension: Option<&Extension>) -> Option<Oid> {
        extension
            .map_or(Some(oids::PG_CATALOG), |each| Some(self.extension_named(database, each.name)?.schema))
    }

    pub fn builtin_type_schema(&self, database: Oid, ty: Type) -> Option<Oid> {
        self.builtin_schema(database, ty.extension())
    }

    pub fn builtin_function_schema(&self, database: Oid, function: &quorate_values::Function) -> Option<Oid> {
        if function.name.starts_with("_pg_") {
            return Some(oids::INFORMATION_SCHEMA);
        }
        self.builtin_schema(database, function.extension)
    }
}
