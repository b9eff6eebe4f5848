//! Whole queries. Their columns are named `x0`, `x1` and so on.

use super::expression::{Column, Scope};
use super::from::{Source, aliased};
use super::schema::Table;
use super::types::{self, INT, NUMERIC, Type};
use super::{Generator, list, shrinkable_list};
use crate::markup::{optional, reducible};
use crate::script::Step;

pub struct Query {
    pub sql: String,
    /// A generous estimate.
    pub rows: usize,
}

impl Generator {
    pub(super) fn query_step(&mut self) -> Step {
        let scope = Scope::of_statement(self.pick(&[0, 1, 1, 2]));
        let types: Vec<_> = (0..self.random.usize(1..=4)).map(|_| self.any_type()).collect();
        let (sql, is_ordered) = match self.random.u8(..20) {
            0..3 => (self.lookup(), false),
            3 | 4 => (self.top_rows(), true),
            5 | 6 => (self.shown(&scope), false),
            7..12 => (self.unordered(&types, &scope).sql + &self.order_and_limit(types.len()), true),
            _ => (self.query(&types, &scope).sql, false),
        };
        Step { is_ordered, ..Step::new(sql) }
    }

    pub(super) fn query(&mut self, types: &[Type], scope: &Scope) -> Query {
        let mut query = self.unordered(types, scope);
        if self.chance(15) {
            query.sql += &optional(self.order_and_limit(types.len()));
        }
        query
    }

    /// A query to which `ORDER BY` can be appended.
    fn unordered(&mut self, types: &[Type], scope: &Scope) -> Query {
        match self.random.u8(..20) {
            0..3 if scope.nesting > 0 => self.set_operation(types, scope),
            3 | 4 if scope.nesting > 0 => self.with_query(types, scope),
            choice => {
                let using = (scope.columns.is_empty() && scope.repeats == 1 && self.chance(8))
                    .then(|| self.source_with_using());
                let source = using.flatten().unwrap_or_else(|| self.source(scope));
                let from = format!(" FROM {}{}", source.sql, self.source_filter(&source, scope));
                let sql = match choice {
                    5..10 => self.grouped(types, &source, &from),
                    10 | 11 => self.windowed(types, &source, &from, scope),
                    12 => self.distinct_on(types, &source, &from, scope),
                    _ => {
                        let distinct = self.maybe(15, |_| "DISTINCT ".to_owned());
                        let outputs = self.outputs(types, &scope.with(&source.columns, source.rows));
                        format!("SELECT {distinct}{outputs}{from}")
                    }
                };
                Query { sql, rows: source.rows }
            }
        }
    }

    pub(super) fn outputs(&mut self, types: &[Type], scope: &Scope) -> String {
        list(types.iter().enumerate().map(|(n, ty)| format!("{} AS x{n}", self.expression(ty, scope, 2))))
    }

    /// An order by all columns, so that only equal rows tie.
    fn order_and_limit(&mut self, width: usize) -> String {
        let mut positions: Vec<_> = (1..=width).map(|position| position.to_string()).collect();
        self.random.shuffle(&mut positions);
        format!(" ORDER BY {}{}", self.sort_keys(positions), self.limit(60))
    }

    pub(super) fn sort_keys(&mut self, keys: impl IntoIterator<Item = String>) -> String {
        list(keys.into_iter().map(|key| key + &optional(self.direction())))
    }

    fn limit(&mut self, percent: u8) -> String {
        let offset = self.maybe(percent / 3, |this| format!(" OFFSET {}", this.random.u8(..4)));
        let count = self.pick(&[0, 1, 1, 2, 3, 5, 10, 30]);
        let limit = match self.random.u8(..8) {
            0 => format!(" FETCH FIRST {count} ROWS WITH TIES"),
            _ => format!(" LIMIT {count}"),
        };
        offset + &self.maybe(percent, |_| limit)
    }

    fn set_operation(&mut self, types: &[Type], scope: &Scope) -> Query {
        let [left, right] = [(); 2].map(|()| self.query(types, &scope.nested()));
        let operator = self.pick(&["UNION", "UNION", "INTERSECT", "EXCEPT"]);
        let all = self.pick(&["", " ALL"]);
        let rest = optional(format!(" {operator}{all} ({})", right.sql));
        let first =
            reducible("", &left.sql, &format!("SELECT {}", self.outputs(types, &Scope::of_row(vec![]))));
        Query { sql: format!("({first}){rest}"), rows: left.rows + right.rows }
    }

    fn with_query(&mut self, types: &[Type], scope: &Scope) -> Query {
        let name = self.name("w");
        let own = [INT, self.any_type(), self.any_type()];
        let columns = (0..).zip(own).map(|(n, ty)| Column::new(format!("x{n}"), ty)).collect();
        let mut table = Table { name: name.clone(), columns, ..Table::default() };
        let definition = if self.chance(30) {
            table.rows = 30;
            format!("RECURSIVE {name} (x0, x1, x2) AS ({})", self.recursion(&table))
        } else {
            let query = self.query(&own, &scope.nested());
            table.rows = query.rows;
            format!("{name} AS {}({})", self.pick(&["", "MATERIALIZED ", "NOT MATERIALIZED "]), query.sql)
        };
        self.with_queries.push(table);
        // Only one `WITH` can lead a query, so the body is not one that could start with another.
        let source = self.source(scope);
        let filter = self.source_filter(&source, scope);
        let outputs = self.outputs(types, &scope.with(&source.columns, source.rows));
        self.with_queries.pop();
        let with = optional(format!("WITH {definition} "));
        Query { sql: format!("{with}SELECT {outputs} FROM {}{filter}", source.sql), rows: source.rows }
    }

    /// A recursion of three steps, counted in the first column.
    fn recursion(&mut self, own: &Table) -> String {
        let Source { mut sql, mut columns, .. } = aliased(own, "prior");
        let table = self.any_table();
        if table.key == ["id"] {
            sql += &optional(format!(" LEFT JOIN {} step ON step.id = prior.x0 + 1", table.name));
            columns.extend(table.columns_as("step"));
        }
        let mut values = |columns: &[Column]| {
            let scope = Scope::of_row(columns.to_vec());
            let value =
                |column: &Column| format!("({})::{}", self.assignable(column.ty, &scope), column.ty.sql);
            list(own.columns[1..].iter().map(value))
        };
        let (first, next, all) = (values(&[]), values(&columns), self.pick(&["", " ALL"]));
        format!(
            "SELECT n / 2, {first} FROM generate_series(0, 2) n \
             UNION{all} SELECT prior.x0 + 1, {next} FROM {sql} WHERE prior.x0 < 3"
        )
    }

    /// The first row of each group, in an order by all that is kept of it.
    fn distinct_on(&mut self, types: &[Type], source: &Source, from: &str, outer: &Scope) -> String {
        let key = self.pick(&source.columns).sql;
        let outputs = self.outputs(types, &outer.with(&source.columns, source.rows));
        let order = self.sort_keys([key.clone()].into_iter().chain((1..=types.len()).map(|n| n.to_string())));
        format!("SELECT * FROM (SELECT DISTINCT ON ({key}) {outputs}{from} ORDER BY {order}) firsts")
    }

    /// The statements that applications repeat most, and that have paths of their own.
    fn lookup(&mut self) -> String {
        let table = self.any_table();
        let scope = Scope::of_row(table.columns.clone());
        let condition =
            if self.chance(40) { self.key_condition(&table, "") } else { self.comparison(&scope, 0) };
        let more = self.maybe(35, |this| format!(" AND ({})", this.comparison(&scope, 0)));
        let column = self.pick(&table.columns).sql;
        let outputs = self.pick(&["*", "*", "id", "count(*)", "min(id), max(g)", &column]);
        format!("SELECT {outputs} FROM {} WHERE ({condition}){more}", table.name)
    }

    /// Names one row by its key, if the table has one.
    pub(super) fn key_condition(&mut self, table: &Table, prefix: &str) -> String {
        let key = if table.key.is_empty() { &["id"] } else { table.key };
        let terms: Vec<_> =
            key.iter().map(|name| format!("{prefix}{name} = {}", self.literal(INT))).collect();
        terms.join(" AND ")
    }

    /// A query whose order an index may give.
    fn top_rows(&mut self) -> String {
        let table = self.any_table();
        let mut columns = vec![self.pick(&table.columns).sql];
        columns.extend(self.chance(50).then(|| "id".to_owned()));
        let filter = self.filter(60, &Scope::of_row(table.columns.clone()), 0);
        let (outputs, order) = (columns.join(", "), self.sort_keys(columns));
        format!("SELECT {outputs} FROM {}{filter} ORDER BY {order}{}", table.name, self.limit(90))
    }

    /// Results with their natural scales and names, which no enclosing query could safely compare.
    fn shown(&mut self, scope: &Scope) -> String {
        let source = self.source(scope);
        let from = format!(" FROM {}{}", source.sql, self.source_filter(&source, scope));
        let row = Scope::of_row(source.columns.clone());
        if self.chance(50) {
            let outputs = (0..3).map(|_| {
                let operation = self.pick(types::SHOWN);
                self.fill(operation, &row, 1)
            });
            return format!("SELECT {}{from}", shrinkable_list(outputs));
        }
        let outputs = shrinkable_list((0..3).map(|_| {
            let (function, ty) =
                (self.pick(&["sum", "avg", "var_pop", "stddev"]), self.pick(&[INT, INT, NUMERIC]));
            format!("{function}({})", self.expression(ty, &row, 1))
        }));
        let group = self.maybe(60, |this| format!(" GROUP BY {}", this.pick(&source.columns).sql));
        format!("SELECT {outputs}{from}{group}")
    }
}
