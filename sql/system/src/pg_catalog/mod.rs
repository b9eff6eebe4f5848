//! The tables and views of `pg_catalog`.

pub(super) mod absent;
pub(super) mod access_methods;
pub(super) mod aggregates;
pub(super) mod classes;
pub(super) mod collations;
pub(super) mod column_statistics;
pub(super) mod constraints;
pub(super) mod dependencies;
pub(super) mod extended_statistics;
pub(super) mod extensions;
pub(super) mod large_objects;
pub(super) mod operators;
pub(super) mod policies;
pub(super) mod publications;
pub(super) mod ranges;
pub(super) mod routines;
pub(super) mod shared;
pub(super) mod subscriptions;
pub(super) mod triggers;
pub(super) mod types;
pub(super) mod views;

use quorate_catalog::tree::Callee;
use quorate_catalog::{ColumnNumber, Oid};
use quorate_values::{Array, Value};

/// The ids of the relations that other rows name as an object's class.
pub mod class {
    use quorate_catalog::Oid;

    pub const TYPE: Oid = 1247;
    pub const FUNCTION: Oid = 1255;
    pub const RELATION: Oid = 1259;
    pub const ROLE: Oid = 1260;
    pub const DATABASE: Oid = 1262;
    pub const DEFAULT: Oid = 2604;
    pub const CAST: Oid = 2605;
    pub const CONSTRAINT: Oid = 2606;
    pub const LARGE_OBJECT: Oid = 2613;
    pub const SCHEMA: Oid = 2615;
    pub const OPERATOR_CLASS: Oid = 2616;
    pub const OPERATOR: Oid = 2617;
    pub const RULE: Oid = 2618;
    pub const TRIGGER: Oid = 2620;
    pub const EVENT_TRIGGER: Oid = 3466;
    pub const OPERATOR_FAMILY: Oid = 2753;
    pub const EXTENSION: Oid = 3079;
    pub const POLICY: Oid = 3256;
    pub const STATISTICS: Oid = 3381;
    pub const COLLATION: Oid = 3456;
    pub const SUBSCRIPTION: Oid = 6100;
    pub const PUBLICATION: Oid = 6104;
    pub const PUBLISHED_TABLE: Oid = 6106;
    pub const PUBLISHED_SCHEMA: Oid = 6237;
    pub const ACCESS_METHOD: Oid = 2601;
    pub const DICTIONARY: Oid = 3600;
    pub const CONFIGURATION: Oid = 3602;
    pub const TEMPLATE: Oid = 3764;
}

/// A default has no id of its own, so its row in `pg_attrdef` gets one above all objects' ids.
pub fn default_id(table: Oid, column: ColumnNumber) -> Oid {
    const COLUMNS_PER_TABLE: Oid = 1601;
    1 << 31 | table.wrapping_mul(COLUMNS_PER_TABLE).wrapping_add(column as Oid)
}

/// A function's id, or 0 for none.
fn callee_id(callee: Option<&Callee>) -> Oid {
    match callee {
        Some(Callee::Builtin(signature)) => quorate_context::functions::function_oid(signature).unwrap_or(0),
        Some(Callee::User(id)) => *id,
        None => 0,
    }
}

/// An `int2vector` or `oidvector`.
fn vector<T: Into<Value>>(items: impl IntoIterator<Item = T>) -> Array {
    Array::vector(items.into_iter().map(Into::into).collect())
}

/// Options or settings as `name=value`; null if there are none.
fn assignments<'a>(pairs: impl IntoIterator<Item = &'a (String, String)>) -> Option<Vec<String>> {
    super::unless_empty(pairs.into_iter().map(|(name, value)| format!("{name}={value}")))
}
