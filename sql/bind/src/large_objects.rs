//! The statements on the tables that hold a database's large objects, and the system relations that show those.

use quorate_catalog::tree::Query;
use quorate_catalog::{Oid, Schema, SearchPath, oids};
use quorate_syntax::{Parser, ast, parse_with};
use quorate_values::Result;

use super::{Binder, Bound};

/// `pg_largeobject`, `pg_largeobject_metadata` and `pg_description`, as views. Within one, its own name stands for the
/// computed rows.
const VIEWS: [(Oid, &str); 3] = [
    (2613, "SELECT loid, pageno, data FROM pg_large_objects.pages"),
    (2995, "SELECT oid, owner, quorate_large_object_acl(grants) FROM pg_large_objects.metadata"),
    (
        2609,
        "TABLE pg_description UNION ALL SELECT oid, 2613::oid, 0, description FROM pg_large_objects.comments",
    ),
];

/// Binds Quorate's own SQL, whose meaning must not depend on the user or the search path.
fn as_system<T>(binder: Binder, bind: impl FnOnce(Binder) -> Result<T>) -> Result<T> {
    let search_path = &SearchPath { schemas: vec![oids::PG_CATALOG], ..SearchPath::default() };
    bind(Binder { user: oids::POSTGRES_ROLE, search_path, function: None, variables: None, ..binder })
}

/// Binds a statement on the tables of large objects. Its caller answers for the user's privileges.
pub fn large_object_statement(binder: Binder, text: &str) -> Result<Bound> {
    let statement = parse_with(text, Parser::dml)?;
    as_system(binder, |binder| binder.statement(&statement, Some(&[])))
}

/// The query that a system relation stands for, if it shows large objects and the database has had any.
pub(super) fn system_view(binder: Binder, relation: Oid) -> Result<Option<Query>> {
    let has_any = || binder.catalog.schema_named(binder.database, Schema::LARGE_OBJECTS).is_some();
    let Some((_, text)) = VIEWS.iter().find(|(id, _)| *id == relation && has_any()) else { return Ok(None) };
    let ast::Dml::Query(query) = parse_with(text, Parser::dml)? else { return Ok(None) };
    as_system(binder, |binder| binder.definition(&query)).map(Some)
}
