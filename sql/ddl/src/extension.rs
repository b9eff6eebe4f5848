//! CREATE EXTENSION and ALTER EXTENSION. They change only where an extension's members are visible.

use std::sync::Arc;

use quorate_catalog::{
    Catalog, Function, InstalledExtension, Namespace, Oid, PreinstalledExtension, Privileges, oids,
};
use quorate_context::functions::registry;
use quorate_context::versions::require_v2;
use quorate_syntax::ddl::{CreateExtension, ExtensionChange};
use quorate_values::{Error, Extension, Result, bail, error};

use super::draft::{Draft, name_taken};
use super::{if_exists, lookup};

pub(super) fn create_extension(draft: &mut Draft, statement: &CreateExtension) -> Result<()> {
    let (name, database) = (&statement.name, draft.cx().database());
    if if_exists::skips_existing(draft, statement.if_not_exists, Namespace::Extensions(database), name) {
        return Ok(());
    } else if draft.catalog().extension_named(database, name).is_some() {
        return name_taken(Namespace::Extensions(database), name).map_or(Ok(()), Err);
    }
    let definition = available(name)?;
    require_v2(draft.cx(), "extensions")?;
    let version = statement.version.as_deref().unwrap_or(definition.default_version());
    if !definition.versions.contains(&version) {
        bail!(
            INVALID_PARAMETER_VALUE,
            "extension \"{name}\" has no installation script nor update path for version \"{version}\""
        );
    }
    let schema = match &statement.schema {
        Some(schema) => lookup::schema_named(draft, schema)?,
        None => *(draft.search_path().explicit.first())
            .ok_or_else(|| error!(INVALID_SCHEMA_NAME, "no schema has been selected to create in"))?,
    };
    require_installer(draft, definition, "create")?;
    let extension = InstalledExtension {
        id: draft.new_oid()?,
        database,
        name: name.clone(),
        schema,
        owner: draft.cx().user(),
        version: version.to_owned(),
        comment: Some(definition.comment.to_owned()),
    };
    place(draft, extension)
}

pub(super) fn alter_extension(draft: &mut Draft, name: &str, change: &ExtensionChange) -> Result<()> {
    let installed = InstalledExtension::clone(extension_named(draft, name)?);
    lookup::require_owner(draft, installed.id)?;
    match change {
        ExtensionChange::SetSchema(schema) => {
            let schema = lookup::schema_named(draft, schema)?;
            lookup::require(draft, schema, Privileges::CREATE)?;
            place(draft, InstalledExtension { schema, ..installed })
        }
        ExtensionChange::Update(version) => update(draft, installed, version.as_deref()),
    }
}

fn update(draft: &mut Draft, installed: InstalledExtension, wanted: Option<&str>) -> Result<()> {
    let (name, current, definition) = (&installed.name, &installed.version, available(&installed.name)?);
    let wanted = wanted.unwrap_or(definition.default_version());
    if wanted == current {
        draft
            .messages_mut()
            .notice(format!("version \"{wanted}\" of extension \"{name}\" is already installed"));
        return Ok(());
    }
    if !definition.versions.iter().skip_while(|version| *version != current).any(|version| *version == wanted)
    {
        bail!(
            INVALID_PARAMETER_VALUE,
            "extension \"{name}\" has no update path from version \"{current}\" to version \"{wanted}\""
        );
    }
    require_installer(draft, definition, "update")?;
    draft.put(InstalledExtension { version: wanted.to_owned(), ..installed })
}

pub(super) fn extension_named<'d>(draft: &'d Draft, name: &str) -> Result<&'d Arc<InstalledExtension>> {
    if PreinstalledExtension::ALL.iter().any(|each| each.name == name) {
        return Err(Error::unsupported("dropping or changing a built-in extension"));
    }
    let found = draft.catalog().extension_named(draft.cx().database(), name);
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "extension \"{name}\" does not exist"))
}

fn available(name: &str) -> Result<&'static Extension> {
    Extension::named(name).ok_or_else(|| {
        error!(FEATURE_NOT_SUPPORTED, "extension \"{name}\" is not available")
            .with_hint("The view pg_available_extensions lists those that are.")
    })
}

/// As in PostgreSQL, a trusted extension takes no privilege on the schema that it goes into.
fn require_installer(draft: &Draft, extension: &Extension, verb: &str) -> Result<()> {
    let may_create = lookup::require(draft, draft.cx().database(), Privileges::CREATE).is_ok();
    if draft.cx().is_superuser() || (extension.trusted && may_create) {
        return Ok(());
    }
    let needed = if extension.trusted { "have CREATE privilege on current database" } else { "be superuser" };
    Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied to {verb} extension \"{}\"", extension.name)
        .with_hint(format!("Must {needed} to {verb} this extension.")))
}

/// Puts an extension's members into its schema, where nothing may have their names.
fn place(draft: &mut Draft, extension: InstalledExtension) -> Result<()> {
    let schema = extension.schema;
    let is_unfit = draft.catalog().schema(schema).is_some_and(|schema| {
        schema.temporary.is_some()
            || (schema.database == oids::EVERY_DATABASE && schema.id != oids::PG_CATALOG)
    });
    if is_unfit {
        return Err(Error::unsupported("putting an extension into a temporary or system schema"));
    }
    let members =
        registry().all().iter().filter(|each| each.extension.is_some_and(|of| of.name == extension.name));
    let members: Vec<_> = members.collect();
    draft.put(extension)?;
    for member in members {
        let name = member.name.as_str();
        let is_twin = |other: &quorate_values::Function| {
            other.extension.is_none() && other.arguments == member.arguments
        };
        if schema == oids::PG_CATALOG && registry().named(name).any(is_twin) {
            bail!(DUPLICATE_FUNCTION, "function \"{name}\" already exists with same argument types");
        }
        // Whoever is creating a function of this name must see the extension, or be seen.
        draft.locks_mut().name(Namespace::Functions(schema), name);
        let catalog = draft.catalog();
        catalog.find_functions(&[schema], name).try_for_each(|each| check_not_a_member(catalog, each))?;
    }
    Ok(())
}

/// Fails if a user's function cannot be told from one of an extension in its schema.
pub(super) fn check_not_a_member(catalog: &Catalog, function: &Function) -> Result<()> {
    let database: Oid = catalog.schema(function.schema).map_or(0, |schema| schema.database);
    let mut namesakes =
        registry().named(&function.name).filter(|each| each.arguments == function.input_types());
    if namesakes.any(|each| catalog.builtin_function_schema(database, each) == Some(function.schema)) {
        bail!(DUPLICATE_FUNCTION, "function \"{}\" already exists with same argument types", function.name);
    }
    Ok(())
}
