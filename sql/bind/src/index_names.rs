//! The names that PostgreSQL gives an index's columns.

use quorate_catalog::tree::{Callee, Expr, ExprKind};
use quorate_catalog::{Catalog, Index, KeyPart, Relation};

/// The names of an index's columns, the included ones too.
pub fn index_column_names(catalog: &Catalog, table: &Relation, index: &Index) -> Vec<String> {
    let keys = index.keys.iter().map(|key| match &key.part {
        KeyPart::Column(number) => table.column(*number).name.clone(),
        KeyPart::Expression { expression, .. } => {
            expression_name(catalog, table, expression).unwrap_or_else(|| "expr".to_owned())
        }
    });
    let mut names = Vec::new();
    for wanted in keys.chain(index.include.iter().map(|number| table.column(*number).name.clone())) {
        let numbered = (1..).map(|n| format!("{wanted}{n}"));
        names.extend([wanted.clone()].into_iter().chain(numbered).find(|name| !names.contains(name)));
    }
    names
}

fn expression_name(catalog: &Catalog, table: &Relation, expression: &Expr) -> Option<String> {
    Some(match &expression.kind {
        ExprKind::Column(column) => table.columns.get(column.position)?.name.clone(),
        ExprKind::Call(call) if call.style.is_named() => match &call.callee {
            Callee::Builtin(signature) => {
                quorate_context::functions::registry().get(signature)?.name.to_string()
            }
            Callee::User(id) => catalog.function(*id)?.name.clone(),
        },
        ExprKind::Cast { operand, .. } => match expression_name(catalog, table, operand) {
            Some(name) => name,
            None => expression.ty.info(catalog).ok()?.name.to_string(),
        },
        ExprKind::Collate { operand, .. } => expression_name(catalog, table, operand)?,
        ExprKind::Subscripted(subscripted) => expression_name(catalog, table, &subscripted.container)?,
        ExprKind::Field { name, .. } => name.to_string(),
        ExprKind::Coalesce(_) => "coalesce".to_owned(),
        ExprKind::NullIf(..) => "nullif".to_owned(),
        ExprKind::Extreme { greatest, .. } => if *greatest { "greatest" } else { "least" }.to_owned(),
        ExprKind::Case(_) => "case".to_owned(),
        ExprKind::Array { .. } => "array".to_owned(),
        _ => return None,
    })
}
