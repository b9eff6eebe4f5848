//! The system columns that tell which row and which version of it a source gives.

use quorate_catalog::tree::{Expr, ExprKind, SourceId, SystemColumn};
use quorate_catalog::{Relation, RelationKind};
use quorate_values::{Error, Result};

/// The column with this name. Only tables store what these are made of.
pub(super) fn bind(source: SourceId, relation: Option<&Relation>, name: &str) -> Result<Expr> {
    let is_stored =
        |relation: &Relation| !matches!(relation.kind, RelationKind::Computed | RelationKind::Sequence);
    match SystemColumn::ALL.into_iter().find(|column| column.name() == name) {
        Some(column) if relation.is_some_and(is_stored) => {
            Ok(Expr::new(ExprKind::System(source, column), column.ty()))
        }
        Some(_) => {
            Err(Error::unsupported(format_args!("system column \"{name}\" of a catalog or a sequence")))
        }
        None => Err(Error::unsupported(format_args!("system column \"{name}\""))),
    }
}

/// The first of them that an expression reads.
pub(super) fn first_in(expr: &Expr) -> Option<SystemColumn> {
    let reads = |column: &SystemColumn| {
        expr.any(|part| matches!(part.kind, ExprKind::System(_, it) if it == *column))
    };
    SystemColumn::ALL.into_iter().find(reads)
}
