//! The names that PostgreSQL would choose for what was given none.

use quorate_catalog::{Catalog, Namespace};
use quorate_syntax::MAX_IDENTIFIER_BYTES;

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

/// The first of `table_columns_label`, `table_columns_label1`, ... that the namespaces lack.
pub(super) fn choose_name(
    catalog: &Catalog,
    free_in: &[Namespace],
    table: &str,
    columns: &[String],
    label: &str,
) -> String {
    let columns = columns.join("_");
    let is_taken = |name: &str| free_in.iter().any(|namespace| catalog.id_named(*namespace, name).is_some());
    let (mut name, mut number) = (compose(table, &columns, label), 0);
    while is_taken(&name) {
        number += 1;
        name = compose(table, &columns, &format!("{label}{number}"));
    }
    name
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
