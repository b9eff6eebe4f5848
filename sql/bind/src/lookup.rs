//! Finding schemas, relations and types by name.

use std::sync::Arc;

use quorate_catalog::{Oid, Relation, oids};
use quorate_syntax::ast::{Name, TypeName};
use quorate_values::types::builtin_named;
use quorate_values::{Result, Type, bail, error};

use super::{Binder, at, bail_at};

/// PostgreSQL's types that Quorate lacks.
#[rustfmt::skip]
const MISSING_TYPES: [&str; 23] = [
    "box", "circle", "line", "lseg", "path", "point", "polygon", "xml", "tsvector",
    "tsquery", "int4range", "int8range", "numrange", "tsrange", "tstzrange", "daterange", "int4multirange",
    "int8multirange", "nummultirange", "tsmultirange", "tstzmultirange", "datemultirange", "anyrange",
];

impl<'a> Binder<'a> {
    /// Like [`schemas`](Self::schemas), for a function. A temporary one is found only by naming its schema.
    pub fn function_schemas(self, name: &Name) -> Result<Vec<Oid>> {
        let is_searched = |schema: &Oid| name.schema.is_some() || Some(*schema) != self.search_path.temporary;
        Ok(self.schemas(name)?.iter().copied().filter(is_searched).collect())
    }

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

    /// The schema of a built-in function or operator, unless the database lacks its extension.
    pub fn builtin_schema(self, function: &quorate_values::Function) -> Option<Oid> {
        self.catalog.builtin_function_schema(self.database, function)
    }

    /// The type that a name stands for, if any.
    pub fn find_type(self, name: &Name) -> Result<Option<Type>> {
        let builtin = builtin_named(&name.name);
        Ok(self.schemas(name)?.iter().find_map(|&schema| {
            let builtin =
                builtin.filter(|&ty| self.catalog.builtin_type_schema(self.database, ty) == Some(schema));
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
}
