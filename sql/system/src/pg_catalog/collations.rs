//! Collations.

use std::sync::Arc;

use quorate_catalog::Database;
use quorate_catalog::collation::{NamedCollation, predefined_collations};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::collation::{Locale, Provider, VERSION};

use super::shared::UTF8_ENCODING;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_collation = 3456 for collation in collations(cx) => {
        oid: OID = collation.id,
        collname: NAME = &collation.name,
        collnamespace: OID = collation.schema,
        collowner: OID = collation.owner,
        collprovider: CHAR = collation.locale.as_ref().map_or('d', provider_code),
        collisdeterministic: BOOL = collation.deterministic,
        collencoding: INT4 = match name_for(Provider::Libc, collation.locale.as_ref()) {
            Some(_) if !matches!(collation.name.as_str(), "C" | "POSIX") => UTF8_ENCODING,
            _ => -1,
        },
        collcollate: TEXT = name_for(Provider::Libc, collation.locale.as_ref()),
        collctype: TEXT = name_for(Provider::Libc, collation.locale.as_ref()),
        colliculocale: TEXT = name_for(Provider::Icu, collation.locale.as_ref()),
        collversion: TEXT = version(collation.locale.as_ref()),
    }
};

/// Those that the current database has.
pub(crate) fn collations(cx: &Context) -> impl Iterator<Item = &Arc<NamedCollation>> {
    let defined = cx.catalog().collations().filter(|collation| crate::is_in_database(cx, collation.schema));
    predefined_collations().iter().chain(defined)
}

pub(crate) fn provider_code(locale: &Locale) -> char {
    if locale.provider == Provider::Icu { 'i' } else { 'c' }
}

/// The locale's name, if it is this provider's.
pub(crate) fn name_for(provider: Provider, locale: Option<&Locale>) -> Option<&str> {
    locale.filter(|locale| locale.provider == provider).map(|locale| locale.name.as_str())
}

pub(crate) fn version(locale: Option<&Locale>) -> Option<String> {
    locale.filter(|locale| !locale.orders_by_code_point()).map(|_| VERSION.to_string())
}

pub(crate) fn libc_locale(database: &Database) -> &str {
    name_for(Provider::Libc, database.locale.as_ref()).unwrap_or("C.UTF-8")
}
