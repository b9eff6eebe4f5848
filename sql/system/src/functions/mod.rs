//! The functions that describe the catalog. As in PostgreSQL, most give null for an id that names nothing.

mod collations;
mod conversions;
mod definitions;
mod describe;
mod names;
mod partitions;
mod privileges;
mod properties;
mod sizes;

use std::sync::Arc;

use quorate_catalog::Oid;
use quorate_context::functions::{Functions, HostFn, registry};
use quorate_values::{Array, Call, Record, Result, RowType, Type, Value};

pub(super) use conversions::conversion_function;
pub(super) use properties::is_updatable;

pub fn declare(functions: &mut Functions) {
    let tables = [
        collations::FUNCTIONS,
        definitions::FUNCTIONS,
        names::FUNCTIONS,
        partitions::FUNCTIONS,
        properties::FUNCTIONS,
        crate::pg_catalog::publications::FUNCTIONS,
    ];
    for (declaration, body) in tables.into_iter().flatten() {
        functions.host(declaration, *body).stable();
    }
    for (declaration, body) in sizes::FUNCTIONS {
        functions.host(declaration, *body);
    }
    functions.host("format_type(oid, int4) -> text", names::format_type).stable().accepts_null();
    for (declaration, body) in crate::pg_catalog::extended_statistics::FUNCTIONS {
        functions.host(declaration, *body).stable();
    }
    crate::pg_catalog::operators::declare_estimators(functions);
    functions
        .host("quorate_large_object_acl(oid[]) -> aclitem[]", crate::pg_catalog::large_objects::acl)
        .stable();
    conversions::declare(functions);
    privileges::declare(functions);
    crate::pg_stat::functions::declare(functions);
    crate::text_search::declare(functions);
}

type Declarations = &'static [(&'static str, HostFn)];

fn oid(call: &Call, index: usize) -> Result<Oid> {
    call.int(index).map(|id| id as Oid)
}

/// The result of the set-returning function of this name, whose rows have several columns.
pub fn table<const WIDTH: usize>(name: &str, rows: impl IntoIterator<Item = [Value; WIDTH]>) -> Value {
    let declared = registry().named(name).find_map(|function| function.columns.clone());
    let shape = declared.unwrap_or_else(|| Arc::new(RowType::anonymous([Type::UNKNOWN; WIDTH])));
    rows.into_iter().map(|row| Record { shape: shape.clone(), values: row.into() }).collect::<Array>().into()
}
