//! Relations whose rows are computed when they are scanned: `pg_catalog`, `information_schema` and
//! the views of schema `quorate`.
//!
//! They are in every catalog, as relations of kind `Computed` with fixed ids, so they are bound and
//! planned like tables. They are never stored, and take no table lock.

mod declare;
mod focus;

use std::sync::LazyLock;

use quorate_catalog::{Catalog, Column, Grant, Oid, Privileges, Relation, RelationKind, oids};
use quorate_values::{Result, Type, Value};
use rustc_hash::FxHashMap;

pub use crate::computed;
pub use declare::Cell;
pub use focus::{Focus, Key};

use super::bootstrap::usable_schema;
use crate::Context;

pub struct ComputedRelation {
    /// Below [`oids::FIRST_USER`], and never changed, since stored views name it. PostgreSQL's own
    /// where it has a fixed one; else a number just above the id of the schema.
    pub id: Oid,
    pub schema: Oid,
    pub name: &'static str,
    pub columns: &'static [(&'static str, Type)],
    pub inputs: Inputs,
    pub rows: fn(&Context) -> Result<Vec<Vec<Value>>>,
}

/// What a relation's rows are made from, which decides who may share them and read them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inputs {
    /// The catalog, the statistics and the current database, and nothing else.
    Catalog,
    /// The catalog, including password verifiers. Ordinary users may not read them.
    Secrets,
    /// Anything that a statement can reach.
    Statement,
}

impl ComputedRelation {
    pub fn all() -> impl Iterator<Item = &'static ComputedRelation> {
        crate::builtins::installed().relations.iter().copied().flatten()
    }

    pub fn find(id: Oid) -> Option<&'static ComputedRelation> {
        static BY_ID: LazyLock<FxHashMap<Oid, &ComputedRelation>> =
            LazyLock::new(|| ComputedRelation::all().map(|relation| (relation.id, relation)).collect());
        BY_ID.get(&id).copied()
    }

    fn definition(&self) -> Relation {
        let row_type = oids::FIRST_COMPUTED_TYPE + 2 * self.id;
        Relation {
            id: self.id,
            schema: self.schema,
            name: self.name.to_owned(),
            kind: RelationKind::Computed,
            owner: oids::POSTGRES_ROLE,
            acl: (self.inputs == Inputs::Secrets)
                .then(|| vec![Grant::new(oids::POSTGRES_ROLE, oids::POSTGRES_ROLE, Privileges::SELECT)]),
            row_type,
            array_type: row_type + 1,
            columns: self.columns.iter().zip(1..).map(|((name, ty), n)| Column::new(n, *name, *ty)).collect(),
            ..Relation::default()
        }
    }
}

/// The built-in schemas and their relations, to which the stored objects are added.
pub fn builtin_catalog() -> Catalog {
    let mut catalog = Catalog::default();
    let schemas = [
        (oids::PG_CATALOG, "pg_catalog"),
        (oids::INFORMATION_SCHEMA, "information_schema"),
        (oids::QUORATE_SCHEMA, "quorate"),
    ];
    for (id, name) in schemas {
        catalog.put(usable_schema(id, oids::EVERY_DATABASE, name, oids::POSTGRES_ROLE).into());
    }
    quorate_catalog::predefined_roles().for_each(|role| catalog.put(role.into()));
    for relation in ComputedRelation::all() {
        catalog.put(relation.definition().into());
    }
    catalog
}
