//! What a query reads: tables, subqueries, functions, and joins of them.

use super::expression::{Column, Scope};
use super::schema::Table;
use super::types::INT;
use super::{Generator, list, shrinkable_list};
use crate::markup::{optional, reducible};

/// About how many rows a statement may visit under the worst plan.
const ROW_BUDGET: usize = 12_000;

pub struct Source {
    pub sql: String,
    pub columns: Vec<Column>,
    /// A generous estimate.
    pub rows: usize,
}

impl Generator {
    pub(super) fn source(&mut self, scope: &Scope) -> Source {
        let mut source = self.item(scope, false);
        for _ in 0..self.pick(&[0, 0, 0, 1, 1, 1, 2, 3]) {
            source = self.join(source, scope);
        }
        source
    }

    /// A `WHERE` clause, which in a subquery often ties it to the outer row.
    pub(super) fn source_filter(&mut self, source: &Source, outer: &Scope) -> String {
        let scope = outer.with(&source.columns, source.rows);
        match self.equality(&source.columns, &outer.columns) {
            Some(tie) if self.chance(65) => {
                let more = self.maybe(40, |this| format!(" AND {}", this.condition(&scope, 1)));
                optional(format!(" WHERE {}{more}", reducible("", &tie, "true")))
            }
            _ => self.filter(50, &scope, 2),
        }
    }

    fn join(&mut self, left: Source, outer: &Scope) -> Source {
        let kind =
            self.pick(&["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN", "CROSS JOIN"]);
        let beside = outer.with(&[], left.rows);
        let (right, condition, rows) = if let Some(keyed) = self.join_by_id(&left, outer, kind) {
            keyed
        } else {
            let right = match self.random.u8(..10) {
                0 | 1 if !matches!(kind, "RIGHT JOIN" | "FULL JOIN") => {
                    self.item(&outer.with(&left.columns, left.rows), true)
                }
                2 => {
                    let first = self.item(&beside, false);
                    let inner = self.join(first, &beside);
                    Source { sql: format!("({})", inner.sql), ..inner }
                }
                _ => self.item(&beside, false),
            };
            let rows = left.rows.max(1) * right.rows.max(1);
            let scope = outer.with(&[&left.columns[..], &right.columns].concat(), rows);
            let condition = match self.equality(&left.columns, &right.columns) {
                // PostgreSQL runs a full join only on an equality.
                Some(equality) if kind == "FULL JOIN" || self.chance(80) => {
                    equality + &self.maybe(35, |this| format!(" AND {}", this.condition(&scope, 1)))
                }
                _ => self.condition(&scope, 2),
            };
            (right, condition, rows)
        };
        let on = if kind == "CROSS JOIN" { String::new() } else { format!(" ON {condition}") };
        let joined = optional(format!(" {} {}{on}", reducible("", kind, "JOIN"), right.sql));
        Source { sql: left.sql + &joined, columns: [left.columns, right.columns].concat(), rows }
    }

    /// A join that cannot multiply the rows by much, so that even two large tables can afford it.
    fn join_by_id(&mut self, left: &Source, outer: &Scope, kind: &str) -> Option<(Source, String, usize)> {
        let table = self.any_table();
        if kind == "CROSS JOIN" || outer.repeats > 1 || table.key != ["id"] || self.chance(50) {
            return None;
        }
        let (alias, column) = (self.name("r"), self.column(INT, &left.columns)?);
        Some((aliased(&table, &alias), format!("{column} = {alias}.id"), left.rows + table.rows))
    }

    pub(super) fn equality(&mut self, left: &[Column], right: &[Column]) -> Option<String> {
        let first = self.random.choice(left)?;
        let (first, second) = match self.column(first.ty, right) {
            Some(second) => (first.sql.clone(), second),
            None => (self.column(INT, left)?, self.column(INT, right)?),
        };
        Some(format!("{first} = {second}"))
    }

    /// One item of a `FROM` list. Every item has an integer column.
    fn item(&mut self, scope: &Scope, is_lateral: bool) -> Source {
        let alias = self.name("r");
        let lateral = if is_lateral { "LATERAL " } else { "" };
        let known = self.tables.iter().chain(&self.with_queries).chain(&self.with_queries);
        let affordable: Vec<_> = known.filter(|table| table.rows * scope.repeats <= ROW_BUDGET).collect();
        let table = self.random.choice(affordable).cloned();
        let types = [INT, self.any_type(), self.any_type()];
        let columns = (0..).zip(types).map(|(n, ty)| Column::new(format!("{alias}.x{n}"), ty)).collect();
        let simple = Scope { nesting: 0, ..scope.clone() };
        match (self.random.u8(..20), table) {
            (5.., Some(table)) if !is_lateral => aliased(&table, &alias),
            (2.., Some(_)) if scope.nesting > 0 || is_lateral => {
                let query = self.query(&types, &scope.nested());
                Source { sql: format!("{lateral}({}) {alias}", query.sql), columns, rows: query.rows }
            }
            (2.., Some(table)) => aliased(&table, &alias),
            (0, _) => {
                let call = self.pick(&["generate_series(1, $int % 4)", "unnest(($ints)[1:3])"]);
                let sql = format!("{} WITH ORDINALITY {alias} (x0, x1)", self.fill(call, &simple, 0));
                let columns = ["x0", "x1"].map(|name| Column::new(format!("{alias}.{name}"), INT)).to_vec();
                Source { sql, columns, rows: 2 }
            }
            _ => {
                let rows =
                    (0..2).map(|_| format!("({})", list(types.map(|ty| self.expression(ty, &simple, 0)))));
                let sql = format!("{lateral}(VALUES {}) {alias} (x0, x1, x2)", shrinkable_list(rows));
                Source { sql, columns, rows: 2 }
            }
        }
    }

    /// Two tables joined by `USING`, whose merged column has rules of its own.
    pub(super) fn source_with_using(&mut self) -> Option<Source> {
        let (left, right) = (self.any_table(), self.any_table());
        let rows = Some(left.rows * right.rows).filter(|rows| *rows <= ROW_BUDGET)?;
        let [left, right] = [left, right].map(|table| aliased(&table, &self.name("r")));
        let (kind, column) = (self.pick(&["", "LEFT ", "RIGHT ", "FULL "]), self.pick(&["id", "g", "u"]));
        Some(Source {
            sql: format!("{} {kind}JOIN {} USING ({column})", left.sql, right.sql),
            columns: [left.columns, right.columns, vec![Column::new(column, INT); 6]].concat(),
            rows,
        })
    }
}

pub fn aliased(table: &Table, alias: &str) -> Source {
    Source { sql: format!("{} {alias}", table.name), columns: table.columns_as(alias), rows: table.rows }
}
