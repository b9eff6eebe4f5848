//! Questions about collations.

use quorate_catalog::collation::{CollationId, collation_with_id, find_collation};
use quorate_values::{bail, error};

use super::{Declarations, oid};
use crate::pg_catalog::collations::version;

pub(super) const FUNCTIONS: Declarations = &[
    ("pg_collation_is_visible(oid) -> bool", |cx, call| {
        let (catalog, schemas) = (cx.catalog(), &cx.search_path().schemas);
        let collation = collation_with_id(catalog, CollationId(oid(call, 0)?));
        Ok(collation.map(|it| find_collation(catalog, schemas, &it.name) == Some(it)).into())
    }),
    ("pg_collation_actual_version(oid) -> text", |cx, call| {
        let id = oid(call, 0)?;
        let Some(collation) = collation_with_id(cx.catalog(), CollationId(id)) else {
            bail!(UNDEFINED_OBJECT, "collation with OID {id} does not exist")
        };
        Ok(version(collation.locale.as_ref()).into())
    }),
    ("pg_database_collation_actual_version(oid) -> text", |cx, call| {
        let id = oid(call, 0)?;
        let missing = || error!(UNDEFINED_OBJECT, "database with OID {id} does not exist");
        Ok(version(cx.catalog().database(id).ok_or_else(missing)?.locale.as_ref()).into())
    }),
];
