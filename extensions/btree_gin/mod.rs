//! `btree_gin`: plain values as keys of a GIN index, beside arrays and documents.

use quorate_values::types::builtin_named;
use quorate_values::{Extension, Registry};

pub static EXTENSION: Extension = Extension {
    oid: 14_220,
    name: "btree_gin",
    versions: &["1.0", "1.1", "1.2", "1.3"],
    comment: "support for indexing common datatypes in GIN",
    functions,
    ..Extension::DEFAULT
};

#[rustfmt::skip]
const TYPES: [&str; 29] = [
    "anyenum", "bit", "bool", "bpchar", "bytea", "char", "cidr", "date", "float4", "float8", "inet", "int2", "int4",
    "int8", "interval", "macaddr", "macaddr8", "money", "name", "numeric", "oid", "text", "time", "timestamp",
    "timestamptz", "timetz", "uuid", "varbit", "varchar",
];

fn functions(registry: &mut Registry) {
    for ty in TYPES.into_iter().filter(|ty| builtin_named(ty).is_some()) {
        registry.class("gin", &format!("{}_ops", ty.trim_start_matches("any")), ty).by_default();
    }
}
