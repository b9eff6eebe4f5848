//! The collations of `pg_catalog`. Neither a name nor an id ever changes, since both are stored.

use std::sync::{Arc, LazyLock};

use quorate_values::collation::{Locale, Provider};

use super::{CollationId, NamedCollation};
use crate::{Oid, oids};

/// Those that order by code point, each with its locale.
const PLAIN: [(Oid, &str, &str); 5] = [
    (CollationId::C.0, "C", "C"),
    (951, "POSIX", "POSIX"),
    (12340, "ucs_basic", "C"),
    (12341, "C.utf8", "C.utf8"),
    (12342, "C.UTF-8", "C.UTF-8"),
];

/// In order of id.
static ALL: LazyLock<Vec<Arc<NamedCollation>>> = LazyLock::new(|| {
    let mut all = vec![predefined(CollationId::DEFAULT.0, "default", None)];
    all.extend(
        PLAIN.map(|(id, name, locale)| predefined(id, name, Some(Locale::new(Provider::Libc, locale)))),
    );
    // Builds for testing have two that ignore case: in sorting only, and in equality too.
    if cfg!(debug_assertions) {
        let locale = Some(Locale::new(Provider::Icu, "und"));
        all.push(predefined(12398, "test_sorting", locale.clone()));
        all.push(NamedCollation { deterministic: false, ..predefined(12399, "test_equality", locale) });
    }
    all.into_iter().map(Arc::new).collect()
});

fn predefined(id: Oid, name: &str, locale: Option<Locale>) -> NamedCollation {
    let (schema, owner, name) = (oids::PG_CATALOG, oids::POSTGRES_ROLE, name.to_owned());
    NamedCollation { id, schema, name, owner, locale, deterministic: true, comment: None }
}

pub fn predefined_collations() -> &'static [Arc<NamedCollation>] {
    &ALL
}

pub(super) fn with_id(id: CollationId) -> Option<&'static Arc<NamedCollation>> {
    ALL.binary_search_by_key(&id.0, |collation| collation.id).ok().map(|position| &ALL[position])
}

pub(super) fn named(name: &str) -> Option<&'static Arc<NamedCollation>> {
    ALL.iter().find(|collation| collation.name == name)
}
