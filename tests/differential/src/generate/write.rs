//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.
//!
//! PostgreSQL checks uniqueness row by row, so `SET id = id + 1` succeeds or fails by the order of the rows.
//! A statement that changes many rows therefore never gives one a unique value that another is giving up.

use super::expression::{Column, Scope};
use super::schema::{FIXED_COLUMNS, Table};
use super::types::INT;
use super::{Generator, list, shrinkable_list};
use crate::markup::{self, optional};
use crate::script::Step;

impl Generator {
    pub(super) fn write(&mut self) -> Step {
        let table = self.any_table();
        let scope = Scope::of_statement(self.pick(&[0, 0, 1])).with(&table.columns_as("t"), table.rows);
        let mut step = match self.random.u8(..20) {
            0..5 => self.insert_values(&table),
            5..7 => self.insert_query(&table),
            7..10 => self.update_by_key(&table, &scope),
            10..14 => self.update(&table, &scope),
            14..17 => self.delete(&table, &scope),
            _ => return self.merge(&table),
        };
        let row = Scope::of_row(table.columns_as("t"));
        match self.random.u8(..10) {
            0..3 => step.sql += &optional(" RETURNING t.*"),
            3..5 => {
                let types = [self.any_type(), self.any_type()];
                step.sql += &optional(format!(" RETURNING {}", self.outputs(&types, &row)));
            }
            // The query must see the table as it was before the write.
            5 => {
                step.sql = format!(
                    "WITH changed AS ({} RETURNING t.*) SELECT changed.*, before.g FROM changed \
                     LEFT JOIN {} before USING (id)",
                    step.sql, table.name
                );
            }
            _ => {}
        }
        step
    }

    fn insert_values(&mut self, table: &Table) -> Step {
        let is_given = |column: &&Column| table.required.contains(&column.sql) || self.chance(85);
        let columns: Vec<_> = table.columns[1..].iter().filter(is_given).collect();
        let count = self.pick(&[1, 1, 1, 2, 4]);
        let rows = shrinkable_list((0..count).map(|_| {
            let id = self.new_number();
            let values = columns.iter().map(|column| match self.random.u8(..40) {
                0 | 1 => "DEFAULT".to_owned(),
                _ if column.sql == "g" => self.random.u8(1..=4).to_string(),
                _ if column.sql == "u" => self.new_number(),
                2..8 => self.assignable(column.ty, &Scope::of_row(Vec::new())),
                _ => self.literal(column.ty),
            });
            format!("({})", list([id].into_iter().chain(values)))
        }));
        let names =
            list(["id".to_owned()].into_iter().chain(columns.iter().map(|column| column.sql.clone())));
        let sql =
            format!("INSERT INTO {} AS t ({names}) VALUES {rows}{}", table.name, self.on_conflict(table));
        Step { has_many_rows: count > 1, ..Step::new(sql) }
    }

    /// A number that a unique column often does not have yet.
    fn new_number(&mut self) -> String {
        if self.chance(45) {
            return self.literal(INT);
        }
        markup::literal(self.next_serial(), INT.name, &self.random.u8(16..100).to_string())
    }

    /// The rows are sorted, since the first of two with one key is the one that `DO NOTHING` keeps.
    fn insert_query(&mut self, table: &Table) -> Step {
        let types: Vec<_> = table.columns.iter().map(|column| column.ty).collect();
        let query = self.query(&types, &Scope::of_statement(0));
        let offset = self.random.u8(..60);
        let values = types.iter().enumerate().map(|(n, ty)| match n {
            0 => format!("COALESCE(x0 % 100, 0) + {offset}"),
            1 => "abs(x1) % 4 + 1".to_owned(),
            2 => format!("x2 % 100 + {offset}"),
            _ => ty.fit.replace('#', &format!("x{n}")),
        });
        let sql = format!(
            "INSERT INTO {} AS t ({}) SELECT {} FROM ({}) q ORDER BY {} LIMIT 4{}",
            table.name,
            list(table.columns.iter().map(|column| column.sql.clone())),
            list(values),
            query.sql,
            list((1..=types.len()).map(|position| position.to_string())),
            self.on_conflict(table),
        );
        Step::new(sql).many_rows()
    }

    fn on_conflict(&mut self, table: &Table) -> String {
        // Without a target, whether PostgreSQL refuses a deferrable key depends on the order of the indexes.
        let is_deferrable = table.definition.contains("UNIQUE (u) DEFERRABLE");
        if is_deferrable && table.key.is_empty() {
            return String::new();
        }
        let can_arbitrate = table.has_unique && !is_deferrable;
        let target = if can_arbitrate && self.chance(40) { "u".to_owned() } else { table.key.join(", ") };
        let scope = Scope::of_row([table.columns_as("t"), table.columns_as("excluded")].concat());
        self.maybe(60, |this| match this.random.u8(..5) {
            _ if target.is_empty() => " ON CONFLICT DO NOTHING".to_owned(),
            0 if !is_deferrable => " ON CONFLICT DO NOTHING".to_owned(),
            1 => format!(" ON CONFLICT ({target}) DO NOTHING"),
            _ => {
                let assignments = this.assignments(table, &scope);
                format!(" ON CONFLICT ({target}) DO UPDATE SET {assignments}{}", this.filter(30, &scope, 1))
            }
        })
    }

    /// Assignments to columns that are not unique.
    fn assignments(&mut self, table: &Table, scope: &Scope) -> String {
        let mut columns = table.columns[FIXED_COLUMNS..].to_vec();
        self.random.shuffle(&mut columns);
        columns.truncate(self.random.usize(1..=2));
        let mut values: Vec<_> = columns.iter().map(|column| self.assignable(column.ty, scope)).collect();
        let mut names: Vec<_> = columns.into_iter().map(|column| column.sql).collect();
        if !table.key.contains(&"g") && self.chance(20) {
            names.push("g".to_owned());
            values.push(format!("abs({}) % 5 + 1", self.expression(INT, scope, 1)));
        }
        match self.random.u8(..12) {
            0 => format!("({}) = ROW({})", list(names), list(values)),
            1 => format!("({}) = (SELECT {})", list(names), list(values)),
            2 => format!("{} = DEFAULT", names[0]),
            _ => shrinkable_list(names.iter().zip(values).map(|(name, value)| format!("{name} = {value}"))),
        }
    }

    fn update_by_key(&mut self, table: &Table, scope: &Scope) -> Step {
        let assignments = match self.random.u8(..6) {
            0 if !table.key.is_empty() => format!("id = {}", self.new_number()),
            1 if !table.key.is_empty() => format!("u = {}", self.new_number()),
            2 => format!("g = {}", self.literal(INT)),
            _ => self.assignments(table, scope),
        };
        let sql =
            format!("UPDATE {} t SET {assignments} WHERE {}", table.name, self.key_condition(table, "t."));
        // Even one row can cascade to many.
        Step { has_many_rows: table.key.is_empty() || assignments.starts_with("id ="), ..Step::new(sql) }
    }

    fn update(&mut self, table: &Table, scope: &Scope) -> Step {
        let name = &table.name;
        let sql = match self.random.u8(..6) {
            0 => {
                let (column, condition) = (self.pick(&["id", "id", "u"]), self.condition(scope, 1));
                format!("UPDATE {name} t SET {column} = -{column} WHERE {column} > 0 AND {condition}")
            }
            1 | 2 => {
                let (source, columns) = self.source_with_unique_key();
                let scope = Scope::of_row([table.columns_as("t"), columns].concat());
                let (assignments, key) = (self.assignments(table, &scope), self.pick(&["id", "g"]));
                let more = self.maybe(40, |this| format!(" AND {}", this.condition(&scope, 1)));
                format!("UPDATE {name} t SET {assignments} FROM {source} WHERE t.{key} = s.x0{more}")
            }
            _ => {
                format!("UPDATE {name} t SET {}{}", self.assignments(table, scope), self.filter(85, scope, 2))
            }
        };
        Step::new(sql).many_rows()
    }

    /// Rows `s`, no two with one `x0`, so that no target row is matched twice.
    fn source_with_unique_key(&mut self) -> (String, Vec<Column>) {
        let types = [INT, self.any_type(), self.any_type()];
        let query = self.query(&types, &Scope::of_statement(0));
        let columns = (0..).zip(types).map(|(n, ty)| Column::new(format!("s.x{n}"), ty)).collect();
        (format!("(SELECT DISTINCT ON (x0) * FROM ({}) q ORDER BY 1, 2, 3 LIMIT 8) s", query.sql), columns)
    }

    fn delete(&mut self, table: &Table, scope: &Scope) -> Step {
        // Few rows go at a time, so that the tables do not run empty.
        let share = optional(format!(" AND t.id % 3 = {}", self.random.u8(..3)));
        let rest = match self.random.u8(..5) {
            0 | 1 => format!("WHERE {}", self.key_condition(table, "t.")),
            2 => {
                let source = self.source(&Scope::of_statement(0).with(&[], table.rows));
                let equality = self.equality(&scope.columns, &source.columns).expect("both have integers");
                format!("USING {} WHERE {equality}{share}", source.sql)
            }
            _ => format!("WHERE {}{share}", self.condition(scope, 2)),
        };
        Step::new(format!("DELETE FROM {} t {rest}", table.name)).many_rows()
    }

    fn merge(&mut self, table: &Table) -> Step {
        let (mut source, columns) = self.source_with_unique_key();
        if self.chance(10) {
            // A row that is changed twice is an error, whichever change comes first.
            source = format!("(SELECT s.* FROM {source}, generate_series(1, 2)) s");
        }
        let both = Scope::of_row([table.columns_as("t"), columns.clone()].concat());
        let unmatched = Scope::of_row(columns);
        let mut clauses = Vec::new();
        for is_last in [false, true] {
            let mut when =
                |scope| if is_last { String::new() } else { format!(" AND {}", self.condition(scope, 1)) };
            let (matched_if, unmatched_if) = (when(&both), when(&unmatched));
            let change = match self.random.u8(..6) {
                0 => "DO NOTHING".to_owned(),
                1 => "DELETE".to_owned(),
                // PostgreSQL 15 fails if two clauses have the form `SET (a, b) = (SELECT ...)`.
                _ if is_last => {
                    let column = self.pick(&table.columns[FIXED_COLUMNS..]);
                    format!("UPDATE SET {} = {}", column.sql, self.assignable(column.ty, &both))
                }
                _ => format!("UPDATE SET {}", self.assignments(table, &both)),
            };
            clauses.push(format!(" WHEN MATCHED{matched_if} THEN {change}"));
            let others = &table.columns[FIXED_COLUMNS..];
            let names = list(others.iter().map(|column| column.sql.clone()));
            let values = list(others.iter().map(|column| self.assignable(column.ty, &unmatched)));
            clauses.push(format!(
                " WHEN NOT MATCHED{unmatched_if} THEN INSERT (id, {names}) VALUES (s.x0, {values})"
            ));
        }
        let kept = self.random.usize(..clauses.len());
        let clauses = clauses.into_iter().enumerate().filter(|(n, _)| *n == kept || self.chance(60));
        let clauses: String = clauses.map(|(_, clause)| optional(clause)).collect();
        Step::new(format!("MERGE INTO {} t USING {source} ON t.id = s.x0{clauses}", table.name)).many_rows()
    }
}
