//! The names that PostgreSQL would choose for what was given none.

use quorate_catalog::tree::{CallStyle, Callee, Expr, ExprKind};
use quorate_catalog::{Catalog, Index, KeyPart, Namespace, Relation};

use super::draft::Draft;
use crate::parse::MAX_IDENTIFIER_BYTES;

/// `table_columns_label`, cutting the longer of the first two parts until it fits.
fn compose(table: &str, columns: &str, label: &str) -> String {
    let room = MAX_IDENTIFIER_BYTES - label.len() - 1 - usize::from(!columns.is_empty());
    let (mut table_bytes, mut column_bytes) = (table.len(), columns.len());
    while table_bytes + column_bytes > room {
        *(if table_bytes > column_bytes { &mut table_bytes } else { &mut column_bytes }) -= 1;
    }
    let table = &table[..table.floor_char_boundary(table_bytes)];
    match &columns[..columns.floor_char_boundary(column_bytes)] {
        "" => format!("{table}_{label}"),
        columns => format!("{table}_{columns}_{label}"),
    }
}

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
        ExprKind::Call(call) if call.style != CallStyle::Operator => match &call.callee {
            Callee::Builtin(signature) => crate::functions::registry().get(signature)?.name.to_string(),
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

impl Draft<'_> {
    /// The first of `table_columns_label`, `table_columns_label1`, ... that the namespaces lack.
    pub(super) fn choose_name(
        &self,
        free_in: &[Namespace],
        table: &str,
        columns: &[String],
        label: &str,
    ) -> String {
        let columns = columns.join("_");
        let is_taken =
            |name: &str| free_in.iter().any(|namespace| self.catalog.id_named(*namespace, name).is_some());
        let (mut name, mut number) = (compose(table, &columns, label), 0);
        while is_taken(&name) {
            number += 1;
            name = compose(table, &columns, &format!("{label}{number}"));
        }
        name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_loses_the_end_of_its_longer_part() {
        assert_eq!(compose("t", "", "pkey"), "t_pkey");
        assert_eq!(compose("t", &"c".repeat(70), "key"), format!("t_{}_key", "c".repeat(57)));
        let both = compose(&"t".repeat(63), &"c".repeat(63), "idx1");
        assert_eq!(both, format!("{}_{}_idx1", "t".repeat(29), "c".repeat(28)));
    }

    #[test]
    fn a_name_is_cut_between_characters() {
        assert_eq!(compose(&"é".repeat(31), "", "seq"), format!("{}_seq", "é".repeat(29)));
    }
}
