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

const FIRST_OF_LANGUAGES: Oid = 12400;
/// Each has three ids, for `en-US-x-icu`, `en_US` and `en_US.utf8`. Add tags only at the end.
const LANGUAGE_TAGS: &str = "und en en-US en-GB en-AU en-CA en-IE en-IN en-NZ en-SG en-ZA af ar ar-EG ar-SA az be bg \
    bg-BG bn ca ca-ES cs cs-CZ cy da da-DK de de-AT de-CH de-DE el el-GR es es-AR es-CL es-CO es-ES es-MX et et-EE eu \
    fa fa-IR fi fi-FI fil fr fr-BE fr-CA fr-CH fr-FR ga gl he he-IL hi hi-IN hr hr-HR hu hu-HU hy id id-ID is is-IS it \
    it-IT ja ja-JP ka kk ko ko-KR lt lt-LT lv lv-LV mk ms mt nb nb-NO nl nl-BE nl-NL nn nn-NO pl pl-PL pt pt-BR pt-PT \
    ro ro-RO ru ru-RU sk sk-SK sl sl-SI sq sr sr-RS sv sv-FI sv-SE sw ta th th-TH tr tr-TR uk uk-UA ur vi vi-VN zh \
    zh-CN zh-HK zh-TW zh-Hans zh-Hans-CN zh-Hant zh-Hant-TW";

/// In order of id.
static ALL: LazyLock<Vec<Arc<NamedCollation>>> = LazyLock::new(|| {
    let mut all = vec![predefined(CollationId::DEFAULT.0, "default", None)];
    all.extend(
        PLAIN.map(|(id, name, locale)| predefined(id, name, Some(Locale::new(Provider::Libc, locale)))),
    );
    for (tag, id) in LANGUAGE_TAGS.split(' ').zip((FIRST_OF_LANGUAGES..).step_by(3)) {
        all.push(predefined(id, &format!("{tag}-x-icu"), Some(Locale::new(Provider::Icu, tag))));
        if let Some((language, territory)) = tag.split_once('-').filter(|(_, rest)| rest.len() == 2) {
            let name = format!("{language}_{territory}");
            let locale = Locale::new(Provider::Libc, format!("{name}.utf8"));
            all.push(predefined(id + 1, &name, Some(locale.clone())));
            all.push(predefined(id + 2, &format!("{name}.utf8"), Some(locale)));
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_has_a_usable_locale_and_keeps_its_id() {
        ALL.iter().flat_map(|collation| &collation.locale).for_each(|locale| locale.check().unwrap());
        assert!(ALL.is_sorted_by(|a, b| a.id < b.id));
        let ids = ["und-x-icu", "en_US.utf8", "zh-Hant-TW-x-icu"].map(|name| named(name).unwrap().id);
        assert_eq!(ids, [12400, 12408, 12778]);
    }
}
