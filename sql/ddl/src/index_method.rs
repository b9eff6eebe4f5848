//! Which indexes each access method can make.

use quorate_catalog::{Catalog, IndexMethod};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::CreateIndex;
use quorate_values::{Result, Type, bail};

/// The statement's access method, if it can make such an index.
pub(super) fn index_method(statement: &CreateIndex) -> Result<IndexMethod> {
    let method = match statement.method.as_deref() {
        None | Some("btree") => return Ok(IndexMethod::Btree),
        Some("hash") => IndexMethod::Hash,
        Some("gin") => IndexMethod::Gin,
        Some(method @ ("gist" | "spgist" | "brin")) => {
            bail!(FEATURE_NOT_SUPPORTED, "index access method \"{method}\" is not supported")
        }
        Some(method) => bail!(UNDEFINED_OBJECT, "access method \"{method}\" does not exist"),
    };
    let features = [
        (statement.unique, "unique indexes"),
        (!statement.include.is_empty(), "included columns"),
        (method == IndexMethod::Hash && statement.keys.len() > 1, "multicolumn indexes"),
        (statement.keys.iter().any(|key| key.descending.is_some()), "ASC/DESC options"),
        (statement.keys.iter().any(|key| key.nulls_first.is_some()), "NULLS FIRST/LAST options"),
    ];
    match features.into_iter().find(|(is_used, _)| *is_used) {
        Some((_, feature)) => {
            bail!(FEATURE_NOT_SUPPORTED, "access method \"{}\" does not support {feature}", method.name())
        }
        None => Ok(method),
    }
}

/// Fails unless a GIN index can have a key of this type and operator class.
pub(super) fn check_gin_key(catalog: &Catalog, ty: Type, class: Option<&Name>) -> Result<()> {
    let is_array = ty.element(catalog).is_some() && ty.is_ordered(catalog);
    let is_jsonb = ty.base(catalog).is(Type::JSONB);
    match class.map(|class| class.name.as_str()) {
        None | Some("array_ops") if is_array => Ok(()),
        None | Some("jsonb_ops" | "jsonb_path_ops") if is_jsonb => Ok(()),
        None => bail!(
            UNDEFINED_OBJECT,
            "data type {} has no default operator class for access method \"gin\"",
            ty.name(catalog)
        ),
        Some(class @ ("array_ops" | "jsonb_ops" | "jsonb_path_ops")) => {
            bail!(
                DATATYPE_MISMATCH,
                "operator class \"{class}\" does not accept data type {}",
                ty.name(catalog)
            )
        }
        Some(class) => {
            bail!(UNDEFINED_OBJECT, "operator class \"{class}\" does not exist for access method \"gin\"")
        }
    }
}
