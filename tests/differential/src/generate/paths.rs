//! One table with a column of every type, read and written through one index after another.
//!
//! A script of many tables seldom has a given type under a given kind of index, and then another index may win.
//! Here every type leads an index in every script, and no other is there to choose.

use super::expression::{Column, Scope};
use super::schema::Table;
use super::types::{self, INT};
use super::{Generator, list};
use crate::script::{Script, Step};

const ROWS: usize = 14;
const PROBES_PER_INDEX: usize = 4;

pub fn paths(seed: u64) -> Script {
    let mut generator = Generator::new(seed);
    let table = generator.table_of_all_types();
    let mut steps = types::CREATE_TYPES.map(Step::new).to_vec();
    // No write here changes `id`, so the partitions may have a key that their table lacks.
    let own_key = if table.key.is_empty() && generator.chance(70) { " (PRIMARY KEY (id))" } else { "" };
    steps.extend(generator.create_partitioned(&table, own_key).into_iter().map(Step::new));
    steps.extend(generator.load(&table));
    steps.push(Step::new("SET enable_seqscan = off"));
    for column in &table.columns {
        let (create, tested) = generator.index_on(&table, "probed", column.clone(), 70);
        steps.push(Step::new(create));
        if generator.chance(40) {
            let write = generator.write_through(&table, &tested);
            steps.extend([generator.with_other_literals(&write), write]);
        }
        for _ in 0..PROBES_PER_INDEX {
            steps.push(Step { is_prepared: generator.chance(20), ..generator.probe(&table, &tested) });
        }
        steps.push(Step::new("DROP INDEX IF EXISTS probed"));
    }
    steps.push(Step::new(format!("TABLE {}", table.name)));
    Script { steps, is_serializable: false }
}

impl Generator {
    fn table_of_all_types(&mut self) -> Table {
        let mut columns = ["id", "g", "u"].map(|name| Column::new(name, INT)).to_vec();
        columns.extend(types::ALL.map(|ty| Column::new(format!("c_{}", ty.name), ty)));
        let mut definition =
            list(columns.iter().map(|it| format!("{} {}", it.sql, self.pick(it.ty.columns))));
        let key = self.pick::<&[&str]>(&[&["id"], &[], &[]]);
        if !key.is_empty() {
            definition += ", PRIMARY KEY (id)";
        }
        Table { name: "t".to_owned(), columns, definition, key, rows: ROWS, ..Table::default() }
    }

    /// Changes an indexed column, in the rows that the key or the index finds.
    fn write_through(&mut self, table: &Table, tested: &[Column]) -> Step {
        let changed = Some(self.pick(tested)).filter(|column| column.sql.starts_with("c_"));
        let Column { sql: column, ty } = changed.unwrap_or_else(|| Column::new("g", INT));
        let condition = match self.chance(60) {
            true => self.key_condition(table, ""),
            false => self.comparison(&Scope::of_row(tested.to_vec()), 0),
        };
        let value = self.literal(ty);
        Step::new(format!("UPDATE {} SET {column} = {value} WHERE {condition}", table.name)).many_rows()
    }
}
