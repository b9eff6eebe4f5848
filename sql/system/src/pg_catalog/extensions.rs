//! Extensions: those that could be created, those that are, and their members.

use quorate_catalog::{Oid, PreinstalledExtension, oids};
use quorate_context::Context;
use quorate_context::functions::builtin_functions;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::types::registered_types;
use quorate_values::{Extension, Type};

use super::class;
use crate::with_parts;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_extension = 3079 for (extension, found) in available(cx).filter_map(|each| Some((each, each.installed?))) => {
        oid: OID = found.id,
        extname: NAME = extension.name,
        extowner: OID = found.owner,
        extnamespace: OID = found.schema,
        extrelocatable: BOOL = extension.relocatable,
        extversion: TEXT = found.version,
        extconfig: OID_ARRAY,
        extcondition: TEXT_ARRAY,
    }

    pg_available_extensions = 12081 for extension in available(cx) => {
        name: NAME = extension.name,
        default_version: TEXT = extension.versions.last().copied(),
        installed_version: TEXT = extension.installed.map(|found| found.version),
        comment: TEXT = extension.comment,
    }

    pg_available_extension_versions = 12085
    for (extension, &version) in with_parts(available(cx), |extension| extension.versions) => {
        name: NAME = extension.name,
        version: TEXT = version,
        installed: BOOL = extension.installed.is_some_and(|found| found.version == version),
        superuser: BOOL = true,
        trusted: BOOL = extension.trusted,
        relocatable: BOOL = extension.relocatable,
        schema: NAME = (!extension.relocatable).then_some("pg_catalog"),
        requires: NAME_ARRAY,
        comment: TEXT = extension.comment,
    }
};

#[derive(Clone, Copy)]
struct Available<'a> {
    name: &'static str,
    versions: &'static [&'static str],
    comment: &'static str,
    trusted: bool,
    relocatable: bool,
    installed: Option<Installation<'a>>,
}

#[derive(Clone, Copy)]
struct Installation<'a> {
    id: Oid,
    owner: Oid,
    schema: Oid,
    version: &'a str,
}

fn available(cx: &Context) -> impl Iterator<Item = Available<'_>> {
    let preinstalled =
        PreinstalledExtension::ALL.iter().map(|PreinstalledExtension { id, name, version, comment }| {
            let installed =
                Some(Installation { id: *id, owner: oids::POSTGRES_ROLE, schema: oids::PG_CATALOG, version });
            let versions = std::slice::from_ref(version);
            Available { name, versions, comment, trusted: true, relocatable: false, installed }
        });
    preinstalled.chain(Extension::all().iter().map(
        |&&Extension { name, versions, comment, trusted, .. }| {
            let installed = cx.catalog().extension_named(cx.database(), name).map(|found| Installation {
                id: found.id,
                owner: found.owner,
                schema: found.schema,
                version: &found.version,
            });
            Available { name, versions, comment, trusted, relocatable: true, installed }
        },
    ))
}

/// The class and id of each member of the database's extensions, with its extension's id.
pub(super) fn members(cx: &Context) -> impl Iterator<Item = (Oid, Oid, Oid)> {
    let types = registered_types().map(|ty| (class::TYPE, ty.info.oid, Type::new(ty.info.oid).extension()));
    let functions = builtin_functions().map(|(id, function)| {
        (if function.is_operator { class::OPERATOR } else { class::FUNCTION }, id, function.extension)
    });
    let casts = super::types::casts(cx).map(|cast| (class::CAST, cast.id, cast.extension()));
    let classes = quorate_context::indexing::declared().classes().iter().flat_map(|each| {
        [class::OPERATOR_CLASS, class::OPERATOR_FAMILY].map(|class| (class, each.oid, each.extension))
    });
    let methods = quorate_context::indexing::declared().methods();
    let methods = methods.map(|method| (class::ACCESS_METHOD, method.oid, method.extension()));
    let filters = Extension::all().iter().flat_map(|extension| extension.filters).flat_map(|filter| {
        let members = [(class::DICTIONARY, filter.dictionary), (class::TEMPLATE, filter.template)];
        members.map(|(class, id)| (class, id, Extension::owning(id)))
    });
    types.chain(functions).chain(casts).chain(classes).chain(methods).chain(filters).filter_map(
        |(class, id, extension)| {
            Some((class, id, cx.catalog().extension_named(cx.database(), extension?.name)?.id))
        },
    )
}
