//! Defining collations, and choosing a database's.

use quorate_bind::collation::named;
use quorate_catalog::collation::{NamedCollation, collation_with_id};
use quorate_catalog::{Database, Namespace, Object, Oid, oids};
use quorate_context::versions::require_v2;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{CollationSource, ObjectKind, ObjectName, Options};
use quorate_values::collation::{Locale, Provider};
use quorate_values::{Result, Type, bail, error};

use super::draft::{Draft, vanished};
use super::options::boolean;
use super::{if_exists, lookup};

pub(super) fn create_collation(
    draft: &mut Draft,
    name: &Name,
    if_not_exists: bool,
    source: &CollationSource,
) -> Result<()> {
    require_v2(draft.cx(), "CREATE COLLATION")?;
    let schema = lookup::creation_schema(draft, name)?;
    let (locale, deterministic) = match source {
        CollationSource::Options(options) => defined_by(options)?,
        CollationSource::Copy(original) => {
            let id = named(draft.binder(), original, Type::TEXT)?;
            let original = collation_with_id(draft.catalog(), id).ok_or_else(|| vanished(id.0))?;
            let uncopyable = || error!(INVALID_OBJECT_DEFINITION, "collation \"default\" cannot be copied");
            (original.locale.clone().ok_or_else(uncopyable)?, original.deterministic)
        }
    };
    if if_exists::skips_existing(draft, if_not_exists, Namespace::Collations(schema), &name.name) {
        return Ok(());
    }
    let (id, owner, name) = (draft.new_oid()?, draft.cx().user(), name.name.clone());
    draft.put(NamedCollation { id, schema, name, owner, locale: Some(locale), deterministic, comment: None })
}

fn option<'a>(options: &'a Options, name: &str) -> Option<&'a str> {
    options.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
}

fn provider(name: &str, noun: &str) -> Result<Provider> {
    match name.to_ascii_lowercase().as_str() {
        "libc" => Ok(Provider::Libc),
        "icu" => Ok(Provider::Icu),
        _ => bail!(INVALID_OBJECT_DEFINITION, "unrecognized {noun} provider: {name}"),
    }
}

/// The locale of a new collation, and whether it is deterministic.
fn defined_by(options: &Options) -> Result<(Locale, bool)> {
    for (position, (name, _)) in options.iter().enumerate() {
        if !["locale", "lc_collate", "lc_ctype", "provider", "deterministic", "version", "from"]
            .contains(&name.as_str())
        {
            bail!(SYNTAX_ERROR, "collation attribute \"{name}\" not recognized");
        }
        let is_implied = name.starts_with("lc_") && option(options, "locale").is_some();
        if is_implied || name == "from" || options[..position].iter().any(|(earlier, _)| earlier == name) {
            bail!(SYNTAX_ERROR, "conflicting or redundant options");
        }
    }
    let provider = provider(option(options, "provider").unwrap_or("libc"), "collation")?;
    let deterministic =
        option(options, "deterministic").map_or(Ok(true), |value| boolean("deterministic", value))?;
    let required = |name: &str| match option(options, "locale").or_else(|| option(options, name)) {
        Some(value) => Ok(Locale::new(provider, value)),
        None => bail!(INVALID_OBJECT_DEFINITION, "parameter \"{name}\" must be specified"),
    };
    let locale = required(if provider == Provider::Icu { "locale" } else { "lc_collate" })?;
    if provider == Provider::Libc {
        required("lc_ctype")?.check()?;
        if !deterministic {
            bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations not supported with this provider");
        }
    }
    locale.check().map(|()| (locale, deterministic))
}

/// The id of a collation that a user has defined.
pub(super) fn resolve(draft: &Draft, name: &Name) -> Result<Oid> {
    let id = named(draft.binder(), name, Type::TEXT)?.0;
    if id < oids::FIRST_USER {
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot change collation {name} because it is required by the database system"
        );
    }
    Ok(id)
}

/// Each index records its own version, which `REINDEX` renews, so a collation or a database has none to refresh.
pub(super) fn refresh_version(draft: &mut Draft, object: &ObjectName) -> Result<()> {
    let is_predefined = object.kind == ObjectKind::Collation
        && named(draft.binder(), &object.name, Type::TEXT)?.0 < oids::FIRST_USER;
    if !is_predefined {
        lookup::require_owner(draft, lookup::resolve(draft, object)?)?;
    }
    draft.messages_mut().notice("version has not changed".to_owned());
    Ok(())
}

/// The locale that the options of CREATE DATABASE ask for, unless it orders by code point.
pub(super) fn database_locale(
    draft: &Draft,
    template: &Database,
    options: &Options,
) -> Result<Option<Locale>> {
    let inherited =
        |provider| template.locale.as_ref().filter(|it| it.provider == provider).map(|it| it.name.as_str());
    let provider = match option(options, "locale_provider") {
        Some(name) => provider(name, "locale")?,
        None => template.locale.as_ref().map_or(Provider::Libc, |locale| locale.provider),
    };
    let general = option(options, "locale");
    let name = match (provider, option(options, "icu_locale")) {
        (Provider::Libc, Some(_)) => {
            bail!(INVALID_OBJECT_DEFINITION, "ICU locale cannot be specified unless locale provider is ICU")
        }
        (Provider::Libc, None) => {
            let (collate, ctype) =
                (option(options, "lc_collate").or(general), option(options, "lc_ctype").or(general));
            for name in collate.into_iter().chain(ctype) {
                let invalid = |_| error!(WRONG_OBJECT_TYPE, "invalid locale name: \"{name}\"");
                Locale::new(provider, name).check().map_err(invalid)?;
            }
            collate.or(inherited(provider)).unwrap_or("C")
        }
        (Provider::Icu, given) => given
            .or(inherited(provider))
            .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "ICU locale must be specified"))?,
    };
    let locale = Some(Locale::new(provider, name)).filter(|locale| !locale.orders_by_code_point());
    if let Some(locale) = &locale {
        require_v2(draft.cx(), format_args!("locale \"{name}\""))?;
        locale.check()?;
    }
    // The template's indexes, partitions and checks have its own order.
    let schemas = draft.catalog().schemas_of(template.id).filter(|schema| schema.database == template.id);
    let mut objects = schemas.flat_map(|schema| draft.catalog().objects_in(schema.id));
    if locale != template.locale
        && objects.any(|object| matches!(object, Object::Relation(_) | Object::Type(_)))
    {
        return Err(error!(
            INVALID_PARAMETER_VALUE,
            "new collation ({name}) is incompatible with the collation of the template database"
        )
        .with_hint("Use the same collation as in the template database, or use template0 as template."));
    }
    Ok(locale)
}
