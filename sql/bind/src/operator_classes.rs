//! Finding operator classes by name and by type.

use quorate_catalog::{Catalog, Oid};
use quorate_context::indexing;
use quorate_syntax::ast::Name;
use quorate_values::index::{Method, OperatorClass, Structure};
use quorate_values::{Result, Type, bail, error};

use super::Binder;

/// The schema that a class is in, if the database has it.
pub fn class_schema(names: Binder, class: &OperatorClass) -> Option<Oid> {
    names.catalog.builtin_schema(names.database, class.extension)
}

/// Checks the class that a key names, or that its type has one. Returns the class, unless it is the default.
pub fn operator_class(
    names: Binder,
    method: &Method,
    written: Option<&Name>,
    ty: Type,
) -> Result<Option<&'static OperatorClass>> {
    let (declared, catalog) = (indexing::declared(), names.catalog);
    let default = declared.default_class(method, ty, catalog).filter(|it| class_schema(names, it).is_some());
    let has_default = match method.structure {
        Structure::Ordered => ty.is_ordered(catalog),
        Structure::Inverted | Structure::Sketched => default.is_some(),
    };
    let Some(name) = written.filter(|_| has_default || method.structure != Structure::Ordered) else {
        let (ty, method) = (ty.name(catalog), method.name);
        let missing = error!(
            UNDEFINED_OBJECT,
            "data type {ty} has no default operator class for access method \"{method}\""
        );
        return if has_default { Ok(None) } else { Err(missing) };
    };
    let schemas = names.schemas(name)?;
    let is_found =
        |class: &&OperatorClass| class_schema(names, class).is_some_and(|it| schemas.contains(&it));
    let Some(class) = declared.class(method, &name.name).filter(is_found) else {
        bail!(
            UNDEFINED_OBJECT,
            "operator class \"{name}\" does not exist for access method \"{}\"",
            method.name
        )
    };
    check_accepts(catalog, class, ty)?;
    Ok(Some(class).filter(|class| default.is_none_or(|default| default.oid != class.oid)))
}

pub fn check_accepts(catalog: &Catalog, class: &OperatorClass, ty: Type) -> Result<()> {
    if !class.accepts(ty, catalog) {
        let (class, ty) = (&class.name, ty.name(catalog));
        bail!(DATATYPE_MISMATCH, "operator class \"{class}\" does not accept data type {ty}");
    }
    Ok(())
}
