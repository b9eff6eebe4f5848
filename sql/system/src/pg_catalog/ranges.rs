//! `pg_range`.

use quorate_catalog::collation::type_collation;
use quorate_catalog::tree::Callee;
use quorate_catalog::{Oid, RangeDefinition};
use quorate_context::Context;
use quorate_context::functions::{function_oid, registry};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::types::builtin_types;
use quorate_values::{Kind, Type};

use crate::defined_types;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_range = 3541 for (RangeDefinition { types, collation, ref difference }, canonical) in ranges(cx) => {
        rngtypid: OID = types.range,
        rngsubtype: OID = types.subtype,
        rngmultitypid: OID = types.multirange,
        rngcollation: OID = collation.or(type_collation(cx.catalog(), Type::new(types.subtype))).map_or(0, |id| id.0),
        rngsubopc: OID = btree_class(cx, Type::new(types.subtype)).unwrap_or(0),
        rngcanonical: REGPROC = function_id(canonical.as_ref()),
        rngsubdiff: REGPROC = function_id(difference.as_ref()),
    }
};

/// Each range type, and its canonical function.
fn ranges(cx: &Context) -> impl Iterator<Item = (RangeDefinition, Option<Callee>)> {
    let builtin = builtin_types().filter_map(|info| {
        let Kind::Range(types) = info.kind else { return None };
        let function = |suffix: &str| {
            let found = registry().named(&format!("{}_{suffix}", info.name)).next()?;
            Some(Callee::Builtin(found.signature.clone()))
        };
        Some((
            RangeDefinition { types, collation: None, difference: function("subdiff") },
            function("canonical"),
        ))
    });
    builtin.chain(defined_types(cx).filter_map(|ty| Some((ty.range()?.clone(), None))))
}

fn btree_class(cx: &Context, ty: Type) -> Option<Oid> {
    let indexing = &registry().indexing;
    Some(indexing.default_class(indexing.method("btree")?, ty, cx.catalog())?.oid)
}

fn function_id(function: Option<&Callee>) -> Oid {
    match function {
        Some(Callee::Builtin(signature)) => function_oid(signature).unwrap_or(0),
        Some(Callee::User(id)) => *id,
        None => 0,
    }
}
