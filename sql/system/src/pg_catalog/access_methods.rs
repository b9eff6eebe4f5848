//! Access methods and their operator classes.

use quorate_bind::{Binder, class_schema};
use quorate_catalog::{Catalog, Oid, oids};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, indexing};
use quorate_values::Type;
use quorate_values::index::{Method, OperatorClass};

pub(super) const HEAP_METHOD: Oid = 2;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_am = 2601 for (id, name) in methods(cx) => {
        oid: OID = id, amname: NAME = name, amhandler: REGPROC = 0,
        amtype: CHAR = if id == HEAP_METHOD { 't' } else { 'i' },
    }

    // Each class is alone in a family with the same id.
    pg_opclass = 2616 for (class, schema) in operator_classes(cx) => {
        oid: OID = class.oid,
        opcmethod: OID = class.method.oid,
        opcname: NAME = class.name.clone(),
        opcnamespace: OID = schema,
        opcowner: OID = oids::POSTGRES_ROLE,
        opcfamily: OID = class.oid,
        opcintype: OID = class.input.oid,
        opcdefault: BOOL = class.is_default,
        opckeytype: OID = 0,
    }

    pg_opfamily = 2753 for (class, schema) in operator_classes(cx) => {
        oid: OID = class.oid,
        opfmethod: OID = class.method.oid,
        opfname: NAME = class.name.clone(),
        opfnamespace: OID = schema,
        opfowner: OID = oids::POSTGRES_ROLE,
    }
};

fn methods(cx: &Context) -> impl Iterator<Item = (Oid, &'static str)> {
    let database = Binder::new(cx).database;
    let is_installed =
        move |method: &&Method| cx.catalog().builtin_schema(database, method.extension()).is_some();
    let of_indexes =
        indexing::declared().methods().filter(is_installed).map(|method| (method.oid, method.name));
    [(HEAP_METHOD, "heap")].into_iter().chain(of_indexes)
}

/// The classes that the database has, each with its schema.
pub fn operator_classes(cx: &Context) -> impl Iterator<Item = (&'static OperatorClass, Oid)> {
    let classes = indexing::declared().classes().iter();
    classes.filter_map(move |class| Some((class, class_schema(Binder::new(cx), class)?)))
}

/// The id of the recorded operator class, or else of the type's.
pub(super) fn operator_class(catalog: &Catalog, method: &Method, ty: Type, recorded: Option<&str>) -> Oid {
    indexing::declared().class_of_key(method, recorded, ty, catalog).map_or(0, |class| class.oid)
}
