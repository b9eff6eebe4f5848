//! From the names in a statement to objects, and the authority to change them.

use std::sync::Arc;

use quorate_catalog::{
    Catalog, Column, Constraint, Function, Namespace, Object, Oid, Privileges, Relation, RelationKind,
    TextSearchKind, oids,
};
use quorate_syntax::ast::{Name, TypeName};
use quorate_syntax::ddl::{ObjectKind, ObjectName, RoleName, SignatureType};
use quorate_values::{Error, Result, Type, bail, error};

use super::draft::{Draft, vanished};
use super::{define, describe, temporary};

/// The id of an object or index, which must be of the kind that the statement says.
pub(super) fn resolve(draft: &Draft, object: &ObjectName) -> Result<Oid> {
    let ObjectName { kind, name, arguments } = object;
    match kind {
        ObjectKind::Type | ObjectKind::Domain => resolve_type(draft, name, *kind),
        ObjectKind::Function | ObjectKind::Procedure | ObjectKind::Routine => {
            resolve_function(draft, *kind, name, arguments.as_deref())
        }
        ObjectKind::Aggregate => define::aggregate::resolve(draft, object),
        ObjectKind::Operator => define::operator::resolve(draft, object),
        ObjectKind::Cast => define::cast::resolve(draft, object),
        ObjectKind::Statistics => define::statistics::resolve(draft, name),
        ObjectKind::Collation => super::collation::resolve(draft, name),
        ObjectKind::Configuration => define::text_search::resolve(draft, TextSearchKind::Configuration, name),
        ObjectKind::Dictionary => define::text_search::resolve(draft, TextSearchKind::Dictionary, name),
        ObjectKind::Schema => schema_named(draft, &name.name),
        ObjectKind::Extension => super::extension::extension_named(draft, &name.name).map(|found| found.id),
        ObjectKind::Role => role_named(draft, &RoleName::Named(name.name.clone())),
        ObjectKind::Database => match draft.catalog().database_named(&name.name) {
            Some(database) => Ok(database.id),
            None => bail!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"),
        },
        _ => {
            let id = relation_or_index(draft, name)?;
            if kind_of(draft.catalog(), id) != Some(*kind) {
                return Err(wrong_kind(&name.name, *kind));
            }
            Ok(id)
        }
    }
}

pub(super) fn relation_or_index(draft: &Draft, name: &Name) -> Result<Oid> {
    let found = draft.catalog().find_relation(draft.binder().schemas(name)?, &name.name);
    found.ok_or_else(|| error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist"))
}

/// A relation of any kind, but not an index.
pub(super) fn relation_named(draft: &Draft, name: &Name) -> Result<Arc<Relation>> {
    let relation = draft.catalog().relation(relation_or_index(draft, name)?);
    relation.cloned().ok_or_else(|| error!(WRONG_OBJECT_TYPE, "\"{}\" is an index", name.name))
}

/// A table that the user may change.
pub(super) fn own_table(draft: &Draft, name: &Name) -> Result<Arc<Relation>> {
    let table = relation_named(draft, name)?;
    require_owner(draft, table.id)?;
    if table.is_table() { Ok(table) } else { Err(wrong_kind(&table.name, ObjectKind::Table)) }
}

pub(super) fn kind_of(catalog: &Catalog, id: Oid) -> Option<ObjectKind> {
    Some(match catalog.object(id) {
        None => catalog.index(id).map(|_| ObjectKind::Index)?,
        Some(Object::Database(_)) => ObjectKind::Database,
        Some(Object::Role(_)) => ObjectKind::Role,
        Some(Object::Schema(_)) => ObjectKind::Schema,
        Some(Object::Type(_)) => ObjectKind::Type,
        Some(Object::Function(function)) if function.is_procedure => ObjectKind::Procedure,
        Some(Object::Function(_)) => ObjectKind::Function,
        Some(Object::Extension(_)) => ObjectKind::Extension,
        Some(Object::Operator(_)) => ObjectKind::Operator,
        Some(Object::Cast(_)) => ObjectKind::Cast,
        Some(Object::Statistics(_)) => ObjectKind::Statistics,
        Some(Object::Collation(_)) => ObjectKind::Collation,
        Some(Object::TextSearch(it)) if it.kind() == TextSearchKind::Dictionary => ObjectKind::Dictionary,
        Some(Object::TextSearch(_)) => ObjectKind::Configuration,
        Some(Object::Relation(relation)) => match relation.kind {
            RelationKind::Table | RelationKind::PartitionedTable | RelationKind::Computed => {
                ObjectKind::Table
            }
            RelationKind::View => ObjectKind::View,
            RelationKind::MaterializedView => ObjectKind::MaterializedView,
            RelationKind::Sequence => ObjectKind::Sequence,
            RelationKind::CompositeType => ObjectKind::Type,
        },
    })
}

/// The id of an enum or domain, or of a composite type's relation.
fn resolve_type(draft: &Draft, name: &Name, kind: ObjectKind) -> Result<Oid> {
    let ty = draft.binder().type_name(&TypeName { name: name.clone(), ..TypeName::builtin("", 0) })?;
    match (draft.catalog().container(ty.oid), kind) {
        (Some(Object::Type(found)), _) if found.id == ty.oid && found.domain().is_some() => Ok(found.id),
        (_, ObjectKind::Domain) => Err(wrong_kind(&name.to_string(), kind)),
        (Some(Object::Type(found)), _) if found.id == ty.oid => Ok(found.id),
        (Some(Object::Relation(found)), _)
            if found.kind == RelationKind::CompositeType && found.row_type == ty.oid =>
        {
            Ok(found.id)
        }
        (Some(owner), _) => {
            let owner = describe::describe_object(draft, owner);
            bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot change type {name} because {owner} requires it")
        }
        (None, _) if let Some(extension) = ty.extension() => {
            let owner = extension.name;
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot change type {name} because extension {owner} requires it"
            )
        }
        (None, _) => {
            bail!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot change type {name} because it is required by the database system"
            )
        }
    }
}

/// Whether a function or procedure is of the kind that a statement says.
pub(super) fn is_routine_of(kind: ObjectKind, function: &Function) -> bool {
    kind == ObjectKind::Routine || function.is_procedure == (kind == ObjectKind::Procedure)
}

fn resolve_function(
    draft: &Draft,
    kind: ObjectKind,
    name: &Name,
    arguments: Option<&[SignatureType]>,
) -> Result<Oid> {
    let schemas = draft.binder().function_schemas(name)?;
    let candidates = || draft.catalog().find_functions(&schemas, &name.name);
    let noun = if kind == ObjectKind::Procedure { "procedure" } else { "function" };
    let Some(arguments) = arguments else {
        let mut candidates = candidates().filter(|function| is_routine_of(kind, function));
        let Some(first) = candidates.next() else {
            bail!(UNDEFINED_FUNCTION, "could not find a {noun} named \"{name}\"")
        };
        if candidates.any(|other| other.input_types() != first.input_types()) {
            let noun = kind.noun();
            return Err(error!(AMBIGUOUS_FUNCTION, "{noun} name \"{name}\" is not unique")
                .with_hint(format!("Specify the argument list to select the {noun} unambiguously.")));
        }
        return Ok(first.id);
    };
    let types = arguments.iter().map(|ty| signature_type(draft, ty));
    let types = types.collect::<Result<Vec<_>>>()?;
    // Without modes, a procedure may also be named by all that a `CALL` passes.
    let has_modes = arguments.iter().any(|ty| matches!(ty, SignatureType::Input(_)));
    let by_inputs = candidates().find(|function| function.input_types() == types);
    let by_passed = candidates().filter(|_| kind != ObjectKind::Function && !has_modes).find(|function| {
        function.passed().count() > function.inputs().count()
            && function.passed().map(|parameter| parameter.ty).eq(types.iter().copied())
    });
    if by_inputs.is_some() && by_passed.is_some() {
        bail!(AMBIGUOUS_FUNCTION, "{} name \"{name}\" is not unique", kind.noun());
    }
    let found = by_inputs.or(by_passed);
    let signature = format!("{name}({})", describe::type_list(draft.catalog(), &types));
    match found {
        Some(function) if is_routine_of(kind, function) => Ok(function.id),
        Some(_) => bail!(WRONG_OBJECT_TYPE, "{signature} is not a {noun}"),
        None => bail!(UNDEFINED_FUNCTION, "{noun} {signature} does not exist"),
    }
}

pub(super) fn signature_type(draft: &Draft, written: &SignatureType) -> Result<Type> {
    let ty = match written {
        SignatureType::Input(inner) => signature_type(draft, inner)?,
        SignatureType::Named(name) => draft.binder().type_name(name)?,
        SignatureType::OfColumn { table, column } => {
            let table = draft.binder().relation(table)?;
            let missing = || {
                error!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{}\" does not exist", table.name)
            };
            table.column_named(column).ok_or_else(missing)?.ty
        }
    };
    Ok(ty.unmodified())
}

pub(super) fn schema_named(draft: &Draft, name: &str) -> Result<Oid> {
    match draft.catalog().schema_named(draft.cx().database(), name) {
        Some(schema) => Ok(schema.id),
        None => bail!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist"),
    }
}

pub(super) fn role_named(draft: &Draft, role: &RoleName) -> Result<Oid> {
    match role {
        RoleName::CurrentUser => Ok(draft.cx().user()),
        RoleName::SessionUser => Ok(draft.cx().session_user()),
        RoleName::Named(name) => match draft.catalog().id_named(Namespace::Roles, name) {
            Some(id) => Ok(id),
            None => bail!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"),
        },
    }
}

/// The schema for a new object of this name. Naming the temporary schema creates it.
pub(super) fn creation_schema(draft: &mut Draft, name: &Name) -> Result<Oid> {
    let first_on_path = draft.search_path().explicit.first().copied();
    let schema = match name.schema.as_deref() {
        Some("pg_temp") => return temporary::temporary_schema(draft),
        Some(_) => draft.binder().schemas(name)?.first().copied(),
        None if temporary_schema_leads_path(draft) => return temporary::temporary_schema(draft),
        None => first_on_path,
    };
    let schema =
        schema.ok_or_else(|| error!(INVALID_SCHEMA_NAME, "no schema has been selected to create in"))?;
    require_create_in(draft, schema)?;
    Ok(schema)
}

fn temporary_schema_leads_path(draft: &Draft) -> bool {
    let mut names = draft.cx().settings().search_path.iter();
    let usable = names.find(|name| *name == "pg_temp" || schema_named(draft, name).is_ok());
    usable.is_some_and(|name| name == "pg_temp")
}

pub(super) fn require_create_in(draft: &Draft, schema: Oid) -> Result<()> {
    let schema = draft.catalog().schema(schema).ok_or_else(|| vanished(schema))?;
    if schema.database == oids::EVERY_DATABASE {
        return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied for schema {}", schema.name)
            .with_detail("System catalog modifications are currently disallowed."));
    }
    if schema.temporary.is_some() && Some(schema.id) != draft.search_path().temporary {
        bail!(INVALID_TABLE_DEFINITION, "cannot create relations in temporary schemas of other sessions");
    }
    require(draft, schema.id, Privileges::CREATE)
}

/// Fails unless the user has a privilege on a whole object.
pub(super) fn require(draft: &Draft, id: Oid, privilege: Privileges) -> Result<()> {
    let object = draft.catalog().container(id).ok_or_else(|| vanished(id))?;
    if !draft.authority().privileges(object).contains(privilege) {
        let noun = kind_of(draft.catalog(), object.id()).map_or("object", ObjectKind::noun);
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for {noun} {}", object.name());
    }
    Ok(())
}

/// Fails unless the user may alter or drop the object, or the object that has this part.
pub(super) fn require_owner(draft: &Draft, id: Oid) -> Result<()> {
    let object = draft.catalog().container(id).ok_or_else(|| vanished(id))?;
    if let Object::Role(role) = object
        && (role.id >= oids::FIRST_USER || role.id == oids::POSTGRES_ROLE)
    {
        return crate::access::require_manager(draft, role, "alter");
    }
    if let Object::Cast(cast) = object {
        return define::cast::require_owner(draft, cast.source, cast.target);
    }
    let is_builtin = match object {
        Object::Role(_) => true,
        Object::Relation(relation) => relation.kind == RelationKind::Computed,
        Object::Schema(schema) => schema.database == oids::EVERY_DATABASE,
        _ => false,
    };
    if is_builtin {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{}\" is a system catalog", object.name());
    }
    if !draft.authority().acts_as(object.owner().unwrap_or(oids::POSTGRES_ROLE)) {
        let noun = kind_of(draft.catalog(), object.id()).map_or("object", ObjectKind::noun);
        bail!(INSUFFICIENT_PRIVILEGE, "must be owner of {noun} {}", object.name());
    }
    Ok(())
}

pub(super) fn wrong_kind(name: &str, expected: ObjectKind) -> Error {
    let article = if expected == ObjectKind::Index { "an" } else { "a" };
    error!(WRONG_OBJECT_TYPE, "\"{name}\" is not {article} {}", expected.noun())
}

pub(super) fn column_of<'a>(table: &'a Relation, name: &str) -> Result<&'a Column> {
    table.column_named(name).ok_or_else(|| match super::column::is_system_column(name) && table.is_table() {
        true => error!(FEATURE_NOT_SUPPORTED, "cannot alter system column \"{name}\""),
        false => error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name),
    })
}

pub(super) fn constraint_of<'a>(table: &'a Relation, name: &str) -> Result<&'a Constraint> {
    table.constraint_named(name).ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "constraint \"{name}\" of relation \"{}\" does not exist", table.name)
    })
}
