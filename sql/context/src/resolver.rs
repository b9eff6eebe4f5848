//! The few things that lower layers need done by higher ones.

use quorate_catalog::tree::ConflictTarget;
use quorate_catalog::{Catalog, Oid, Relation};
use quorate_values::{Result, Type, Value};

use super::Context;

/// Implemented by the session layer, which can reach all the others.
pub trait Resolver: Sync {
    /// The object that a name stands for as a value of a type such as `regclass`.
    fn object_oid(&self, cx: &Context, ty: Type, name: &str) -> Result<Oid>;

    /// The reverse of [`object_oid`](Self::object_oid).
    fn object_name(&self, cx: &Context, ty: Type, oid: Oid) -> Option<String>;

    /// Fails unless the value passes the domain's constraints.
    fn check_domain(&self, cx: &Context, domain: Type, value: &Value) -> Result<()>;

    /// Those of a table's `candidates` that have the keys of an `ON CONFLICT`, and a predicate that its own implies.
    fn named_indexes(
        &self,
        catalog: &Catalog,
        table: &Relation,
        candidates: &[Oid],
        target: &ConflictTarget,
    ) -> Result<Vec<Oid>>;
}
