//! The query that CREATE RECURSIVE VIEW stands for.

use quorate_syntax::ast::{
    Body, Cte, Dml, Expr, ExprKind, FromItem, Identifier, Name, Query, Select, SelectItem, Table, With,
};

/// `WITH RECURSIVE view (columns) AS (query) SELECT * FROM view`
pub(super) fn recursive_query(view: &Name, columns: &[String], query: Query) -> Query {
    let (position, name) = (view.position, view.name.clone());
    let table = Table { name: Name::plain(&name, position), only: false, alias: None };
    let all = SelectItem { expr: Expr { kind: ExprKind::Star(Vec::new()), position }, alias: None };
    let select = Select { items: vec![all], from: vec![FromItem::Table(table)], ..Select::default() };
    let cte = Cte {
        name: Identifier { name, position },
        columns: columns.to_vec(),
        materialized: None,
        body: Dml::Query(Box::new(query)),
        search: None,
        cycle: None,
    };
    Query {
        with: Some(With { recursive: true, ctes: vec![cte] }),
        ..Query::new(Body::Select(Box::new(select)))
    }
}
