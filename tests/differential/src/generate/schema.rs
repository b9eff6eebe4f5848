//! Tables, their first rows, and changes to them.
//!
//! Every table starts with three integers: `id` is or could be its key, `g` has few values and may refer to
//! the table before, and `u` may be unique. Its other columns are random, and never unique.

use super::expression::{Column, Scope};
use super::types::{self, INT, Type};
use super::{Generator, list, shrinkable_list};
use crate::markup::optional;
use crate::script::Step;

/// The number of `id`, `g` and `u`.
pub const FIXED_COLUMNS: usize = 3;

const ACTIONS: [&str; 7] =
    ["CASCADE", "CASCADE", "CASCADE", "SET NULL", "SET DEFAULT", "RESTRICT", "NO ACTION"];

#[derive(Clone, Default)]
pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
    /// The columns and constraints with which it was created.
    pub definition: String,
    pub key: &'static [&'static str],
    pub has_unique: bool,
    /// The rows of the table that `g` refers to.
    pub parent_rows: Option<usize>,
    pub required: Vec<String>,
    /// How many rows it was loaded with.
    pub rows: usize,
}

impl Table {
    pub fn create(&self) -> String {
        format!("CREATE TABLE {} ({})", self.name, self.definition)
    }

    pub fn columns_as(&self, alias: &str) -> Vec<Column> {
        self.columns.iter().map(|column| Column::new(format!("{alias}.{}", column.sql), column.ty)).collect()
    }

    /// Enough rows for batches, for work at the lock site, and to exceed a small `work_mem`.
    pub fn is_large(&self) -> bool {
        self.rows > 1000
    }
}

impl Generator {
    pub(super) fn invent_tables(&mut self) {
        let large = self.random.usize(..12);
        for number in 0..self.random.usize(2..=4) {
            let rows = match self.random.u8(..12) {
                _ if number == large => self.random.usize(1100..2200),
                0 => self.random.usize(..2),
                _ => self.random.usize(4..16),
            };
            let table = self.invent_table(format!("t{number}"), rows);
            self.tables.push(table);
        }
    }

    fn invent_table(&mut self, name: String, rows: usize) -> Table {
        let key = self.pick::<&[&str]>(&[&["id"], &["id"], &["id"], &["id"], &["g", "id"], &[]]);
        let columns = ["id", "g", "u"].map(|name| Column::new(name, INT)).to_vec();
        let mut table = Table { name, columns, key, rows, has_unique: self.chance(35), ..Table::default() };
        table.required = key.iter().map(|name| name.to_string()).collect();
        let mut definition = format!("id {}, g int DEFAULT 1, u int", self.pick(&["int", "int8"]));
        for _ in 0..self.random.usize(2..=5) {
            let column = Column::new(self.name("c"), self.any_type());
            definition += &format!(", {} {}", column.sql, self.pick(column.ty.columns));
            definition += &self.maybe(25, |this| format!(" DEFAULT {}", this.constant(column.ty)));
            if self.chance(12) {
                definition += &optional(" NOT NULL");
                table.required.push(column.sql.clone());
            }
            table.columns.push(column);
        }
        definition += &self.maybe(15, |_| ", twice int8 GENERATED ALWAYS AS (g * 2 + id) STORED".to_owned());
        if !key.is_empty() {
            definition += &format!(", PRIMARY KEY ({})", key.join(", "));
        }
        if table.has_unique {
            let timing = self.pick(&["", "", "", " DEFERRABLE", " DEFERRABLE INITIALLY DEFERRED"]);
            definition += &optional(format!(", UNIQUE (u){timing}"));
        }
        definition += &self.maybe(25, |_| ", CHECK (u > -3)".to_owned());
        let parent = self.tables.last().filter(|parent| parent.key == ["id"] && parent.rows > 0).cloned();
        if let Some(parent) = parent.filter(|_| self.chance(65)) {
            definition += &optional(format!(
                ", FOREIGN KEY (g) REFERENCES {} ON DELETE {} ON UPDATE {}{}",
                parent.name,
                self.pick(&ACTIONS),
                self.pick(&ACTIONS),
                self.pick(&["", "", " DEFERRABLE", " DEFERRABLE INITIALLY DEFERRED"]),
            ));
            table.parent_rows = Some(parent.rows);
        }
        Table { definition, ..table }
    }

    /// Fills a table with rows that meet its constraints, with ids from 1.
    pub(super) fn load(&mut self, table: &Table) -> Option<Step> {
        let names = list(table.columns.iter().map(|column| column.sql.clone()));
        let groups = table.parent_rows.unwrap_or(6).min(6);
        let source = if table.is_large() {
            let mut values =
                vec!["n".to_owned(), format!("n % {groups} + 1"), "NULLIF(n, n / 9 * 9)".to_owned()];
            for column in &table.columns[FIXED_COLUMNS..] {
                let count = self.pick(&[3, 7, 11, 13]);
                let choices = list((0..count).map(|_| self.stored_value(table, column)));
                values.push(format!("(ARRAY[{choices}]::text[])[n % {count} + 1]::{}", column.ty.sql));
            }
            let last = crate::markup::reducible("", &table.rows.to_string(), "12");
            format!("SELECT {} FROM generate_series(1, {last}) n", values.join(", "))
        } else {
            let mut ids: Vec<_> = (1..=table.rows).collect();
            self.random.shuffle(&mut ids);
            let rows = ids.into_iter().map(|id| {
                let has_group = table.key.contains(&"g") || self.chance(85);
                let group = has_group.then(|| self.random.usize(1..=groups));
                let unique = self.chance(75).then(|| table.rows - id);
                let fixed = [Some(id), group, unique].map(|n| n.map_or("NULL".to_owned(), |n| n.to_string()));
                let others =
                    table.columns[FIXED_COLUMNS..].iter().map(|column| self.stored_value(table, column));
                format!("({})", list(fixed.into_iter().chain(others)))
            });
            format!("VALUES {}", shrinkable_list(rows))
        };
        (table.rows > 0).then(|| Step::new(format!("INSERT INTO {} ({names}) {source}", table.name)))
    }

    fn stored_value(&mut self, table: &Table, column: &Column) -> String {
        if !table.required.contains(&column.sql) && self.chance(20) {
            return "NULL".to_owned();
        }
        format!("'{}'", self.pick(column.ty.values))
    }

    /// A change that either always succeeds, or leaves what the generator knows of the schema as it was.
    pub(super) fn schema_change(&mut self) -> Step {
        let at = self.random.usize(..self.tables.len());
        let table = self.tables[at].clone();
        let name = &table.name;
        let place = self.random.usize(FIXED_COLUMNS..table.columns.len());
        let Column { sql: column, ty } = table.columns[place].clone();
        let change = match self.random.u8(..13) {
            0 | 1 => {
                let added = Column::new(self.name("c"), self.any_type());
                let default = self.maybe(60, |this| format!(" DEFAULT {}", this.constant(added.ty)));
                let change = format!("ADD COLUMN {} {}{default}", added.sql, self.pick(added.ty.columns));
                self.tables[at].columns.push(added);
                change
            }
            2 if table.columns.len() > FIXED_COLUMNS + 1 => {
                self.tables[at].columns.remove(place);
                format!("DROP COLUMN {column}")
            }
            2 | 3 => {
                let renamed = self.name("c");
                self.tables[at].columns[place].sql = renamed.clone();
                format!("RENAME {column} TO {renamed}")
            }
            4 => format!("ALTER {column} TYPE {}", self.pick(ty.columns)),
            5 => {
                let value = self.assignable(ty, &Scope::of_row(table.columns.clone()));
                format!("ALTER {column} TYPE {} USING {value}", self.pick(ty.columns))
            }
            6 => format!("ALTER {column} {} NOT NULL", self.pick(&["SET", "DROP"])),
            7 => format!("ALTER {column} SET DEFAULT {}", self.constant(ty)),
            8 => {
                let validity = self.pick(&["", " NOT VALID"]);
                format!("ADD CHECK ({column} <> {}){validity}", self.constant(ty))
            }
            9 => return Step::new(format!("CREATE UNIQUE INDEX ON {name} (u, id)")),
            10 => return Step::new(self.index(&table).0),
            11 if self.chance(40) => return Step::new(format!("TRUNCATE {name} CASCADE")),
            _ => return self.create_copy(&table),
        };
        Step::new(format!("ALTER TABLE {name} {change}")).many_rows()
    }

    fn create_copy(&mut self, table: &Table) -> Step {
        let Table { columns, rows, .. } = table.clone();
        let copy = Table { name: self.name("copy"), columns, rows, ..Table::default() };
        let filter = self.filter(50, &Scope::of_row(table.columns.clone()), 1);
        let sql = format!("CREATE TABLE {} AS SELECT * FROM {}{filter}", copy.name, table.name);
        self.tables.push(copy);
        Step::new(sql)
    }

    /// A literal that never becomes a parameter.
    pub(super) fn constant(&mut self, ty: Type) -> String {
        match self.pick(ty.values) {
            value if ty == types::INT && value.starts_with('-') => format!("({value})"),
            value if ty == types::INT => value.to_owned(),
            value => format!("'{value}'::{}", ty.sql),
        }
    }
}
