//! Finding schemas, relations, types and collations by name.

use std::sync::Arc;

use quorate_catalog::{Oid, Relation, oids};
use quorate_syntax::ast::{Name, TypeName};
use quorate_values::types::builtin_named;
use quorate_values::{Result, Type, bail, error};

use super::{Binder, at, bail_at};

/// The collations that order text by code point.
pub const COLLATIONS: [&str; 6] = ["default", "C", "POSIX", "ucs_basic", "C.utf8", "C.UTF-8"];

/// PostgreSQL's types that Quorate lacks.
#[rustfmt::skip]
const MISSING_TYPES: [&str; 28] = [
    "box", "circle", "line", "lseg", "path", "point", "polygon", "money", "macaddr", "macaddr8", "xml", "tsvector",
    "tsquery", "int4range", "int8range", "numrange", "tsrange", "tstzrange", "daterange", "int4multirange",
    "int8multirange", "nummultirange", "tsmultirange", "tstzmultirange", "datemultirange", "anyrange", "pg_lsn",
    "refcursor",
];

impl<'a> Binder<'a> {
    /// The schemas in which to look for a name: the one it gives, or the search path.
    pub fn schemas(self, name: &Name) -> Result<&'a [Oid]> {
        let Some(schema) = &name.schema else { return Ok(&self.search_path.schemas) };
        if let Some(database) = &name.database
            && self.catalog.database_named(database).is_none_or(|database| database.id != self.database)
        {
            bail_at!(
                name.position,
                FEATURE_NOT_SUPPORTED,
                "cross-database references are not implemented: {name}"
            );
        }
        match schema.as_str() {
            "pg_catalog" => Ok(&[oids::PG_CATALOG]),
            "pg_temp" => Ok(self.search_path.temporary.as_slice()),
            _ => match self.catalog.schema_named(self.database, schema) {
                Some(schema) if self.catalog.may_search(self.user, schema.id, self.database) => {
                    Ok(std::slice::from_ref(&schema.id))
                }
                Some(_) => {
                    bail_at!(name.position, INSUFFICIENT_PRIVILEGE, "permission denied for schema {schema}")
                }
                None => bail_at!(name.position, INVALID_SCHEMA_NAME, "schema \"{schema}\" does not exist"),
            },
        }
    }

    pub fn relation(self, name: &Name) -> Result<&'a Arc<Relation>> {
        let schemas = match self.schemas(name) {
            Err(error) if error.code == quorate_values::sqlstate::INVALID_SCHEMA_NAME => &[],
            schemas => schemas?,
        };
        match self.catalog.find_relation(schemas, &name.name).map(|id| self.catalog.relation(id)) {
            Some(Some(relation)) => Ok(relation),
            Some(None) => bail_at!(name.position, WRONG_OBJECT_TYPE, "\"{}\" is an index", name.name),
            None => bail_at!(name.position, UNDEFINED_TABLE, "relation \"{name}\" does not exist"),
        }
    }

    pub(super) fn relation_with_id(self, id: Oid) -> Result<&'a Relation> {
        match self.catalog.relation(id) {
            Some(relation) => Ok(relation),
            None => bail!(UNDEFINED_TABLE, "relation with OID {id} does not exist"),
        }
    }

    /// The type that a name stands for, if any.
    pub fn find_type(self, name: &Name) -> Result<Option<Type>> {
        Ok(self.schemas(name)?.iter().find_map(|&schema| {
            let builtin = (schema == oids::PG_CATALOG).then(|| builtin_named(&name.name)).flatten();
            let defined = |name| self.catalog.find_type(&[schema], name);
            builtin
                .or_else(|| defined(&name.name).map(|ty| Type::new(ty.id())))
                .or_else(|| defined(name.name.strip_prefix('_')?).map(|ty| Type::new(ty.array_type())))
        }))
    }

    pub fn type_name(self, written: &TypeName) -> Result<Type> {
        let name = &written.name;
        let ty = match self.find_type(name)? {
            Some(ty) => ty,
            None if MISSING_TYPES.contains(&name.name.as_str()) => {
                let error = error!(FEATURE_NOT_SUPPORTED, "type {} is not supported", name.name);
                return Err(at(name.position)(error.with_data_type(&name.name)));
            }
            None => {
                let brackets = if written.array { "[]" } else { "" };
                bail_at!(name.position, UNDEFINED_OBJECT, "type \"{name}{brackets}\" does not exist")
            }
        };
        let modified = match written.interval_fields {
            Some(fields) => Type::interval(Some(fields), written.modifiers.first().copied()),
            None => ty.with_arguments(&written.modifiers, self.catalog),
        };
        let ty = modified.map_err(at(name.position))?;
        if written.array { self.array_of(ty).map_err(at(name.position)) } else { Ok(ty) }
    }

    pub(super) fn array_of(self, element: Type) -> Result<Type> {
        match element.array(self.catalog) {
            Some(array) => Ok(array),
            None => bail!(
                UNDEFINED_OBJECT,
                "could not find array type for data type {}",
                element.name(self.catalog)
            ),
        }
    }

    /// Checks that a collation exists and applies to the type.
    pub fn collation(self, name: &Name, ty: Type) -> Result<&'static str> {
        if ty != Type::UNKNOWN && !ty.is_collatable(self.catalog) {
            let ty = ty.name(self.catalog);
            bail_at!(name.position, DATATYPE_MISMATCH, "collations are not supported by type {ty}");
        }
        let builtin = self.schemas(name)?.contains(&oids::PG_CATALOG);
        match COLLATIONS.into_iter().find(|&known| builtin && known == name.name) {
            Some(collation) => Ok(collation),
            None if builtin && is_locale(&name.name) => {
                bail_at!(name.position, FEATURE_NOT_SUPPORTED, "collation \"{name}\" is not supported")
            }
            None => {
                bail_at!(
                    name.position,
                    UNDEFINED_OBJECT,
                    "collation \"{name}\" for encoding \"UTF8\" does not exist"
                )
            }
        }
    }
}

/// Whether a collation is named as those for languages are: `en_US`, `de-x-icu`.
fn is_locale(name: &str) -> bool {
    name.ends_with("-x-icu") || matches!(name.as_bytes(), [_, _, b'_', b'A'..=b'Z', b'A'..=b'Z', ..])
}
