//! Expressions and conditions. Each is parenthesised or otherwise safe to use as an operand.

use super::extension_types::{self, HSTORE};
use super::types::{self, BOOL, INT, INTS, JSON, PAIR, TEXT, Type};
use super::{Generator, shrinkable_list};
use crate::markup::{self, reducible};

const COMPARISONS: [&str; 8] = ["=", "=", "=", "<>", "<", "<=", ">", ">="];

/// Operands that an index range or a partition's bound must not round or wrap.
const AWKWARD_NUMBERS: [&str; 7] = ["2.5", "3.0", "-0.5", "2.5::float8", "40000", "5000000000", "-1e30"];

#[derive(Clone)]
pub struct Column {
    pub sql: String,
    pub ty: Type,
}

impl Column {
    pub fn new(sql: impl Into<String>, ty: Type) -> Self {
        Self { sql: sql.into(), ty }
    }
}

/// What an expression may use.
#[derive(Clone)]
pub struct Scope {
    pub columns: Vec<Column>,
    /// About how often the expression is evaluated, which limits what its subqueries read.
    pub repeats: usize,
    /// How many levels of subqueries it may have.
    pub nesting: u8,
}

impl Scope {
    pub fn of_statement(nesting: u8) -> Self {
        Self { columns: Vec::new(), repeats: 1, nesting }
    }

    /// These columns, and no subqueries.
    pub fn of_row(columns: Vec<Column>) -> Self {
        Self { columns, repeats: 1, nesting: 0 }
    }

    /// The scope of a subquery.
    pub fn nested(&self) -> Self {
        Self { nesting: self.nesting.saturating_sub(1), ..self.clone() }
    }

    /// This scope for each of some rows, whose columns count double to outweigh the outer ones.
    pub fn with(&self, columns: &[Column], rows: usize) -> Self {
        let columns = [&self.columns, columns, columns].concat();
        Self { columns, repeats: self.repeats * rows.max(1), nesting: self.nesting }
    }
}

impl Generator {
    pub(super) fn expression(&mut self, ty: Type, scope: &Scope, depth: u8) -> String {
        if ty == BOOL && self.chance(80) {
            return self.condition(scope, depth);
        }
        if depth == 0 || self.chance(45) {
            return self.leaf(ty, scope);
        }
        let operand = |this: &mut Self| this.expression(ty, scope, depth - 1);
        let sql = match self.random.u8(..16) {
            0 | 1 => format!("COALESCE({}, {})", operand(self), operand(self)),
            2 => format!("NULLIF({}, {})", operand(self), operand(self)),
            3 => format!("{}({}, {})", self.pick(&["GREATEST", "LEAST"]), operand(self), operand(self)),
            4 | 5 => {
                let otherwise = self.maybe(70, |this| format!(" ELSE {}", operand(this)));
                format!(
                    "CASE WHEN {} THEN {}{otherwise} END",
                    self.condition(scope, depth - 1),
                    operand(self)
                )
            }
            6..9 if scope.nesting > 0 => self.scalar_subquery(ty, &scope.nested()),
            choice => {
                let call = (choice >= 14).then(|| self.call(ty, scope, depth - 1)).flatten();
                let operation = self.pick(ty.operations);
                call.unwrap_or_else(|| self.fill(operation, scope, depth - 1))
            }
        };
        reducible(ty.name, &format!("({sql})"), &self.leaf(ty, scope))
    }

    /// Puts an expression in place of each `$type`.
    pub(super) fn fill(&mut self, template: &str, scope: &Scope, depth: u8) -> String {
        let mut pieces = template.split('$');
        let mut sql = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (name, rest) = piece.split_at(piece.bytes().take_while(u8::is_ascii_lowercase).count());
            match name {
                "" => sql.push('$'),
                name => sql += &self.expression(types::named(name), scope, depth),
            }
            sql += rest;
        }
        sql
    }

    fn leaf(&mut self, ty: Type, scope: &Scope) -> String {
        match self.column(ty, &scope.columns) {
            Some(column) if self.chance(80) => column,
            _ => self.literal(ty),
        }
    }

    pub(super) fn column(&mut self, ty: Type, columns: &[Column]) -> Option<String> {
        let alike: Vec<_> = columns.iter().filter(|column| column.ty == ty).collect();
        self.random.choice(alike).map(|column| column.sql.clone())
    }

    pub(super) fn literal(&mut self, ty: Type) -> String {
        if self.chance(5) {
            return format!("(NULL::{})", ty.sql);
        }
        markup::literal(self.next_serial(), ty.name, &self.constant(ty))
    }

    /// A value that any column of this type can store.
    pub(super) fn assignable(&mut self, ty: Type, scope: &Scope) -> String {
        reducible("", &ty.fit.replace('#', &self.expression(ty, scope, 2)), &self.constant(ty))
    }

    /// With this chance, a `WHERE` clause.
    pub(super) fn filter(&mut self, percent: u8, scope: &Scope, depth: u8) -> String {
        self.maybe(percent, |this| format!(" WHERE {}", this.condition(scope, depth)))
    }

    pub(super) fn condition(&mut self, scope: &Scope, depth: u8) -> String {
        let sql = match self.random.u8(..10) {
            0..4 if depth > 0 => {
                let operation = self.pick(BOOL.operations);
                self.fill(operation, scope, depth - 1)
            }
            4 | 5 if scope.nesting > 0 => self.subquery_condition(scope),
            _ => self.comparison(scope, depth),
        };
        reducible(BOOL.name, &format!("({sql})"), "true")
    }

    /// A test of a column, mostly of a form that an index or a partition's bound can answer.
    pub(super) fn comparison(&mut self, scope: &Scope, depth: u8) -> String {
        let Some(Column { sql: column, ty }) = self.random.choice(&scope.columns).cloned() else {
            return self.literal(BOOL);
        };
        if let Some((tests, _)) = extension_types::searches(ty).filter(|_| ty == HSTORE || self.chance(50)) {
            let test = self.pick(tests);
            return format!("{column} {}", self.fill(test, &Scope::of_row(Vec::new()), 0));
        }
        let (operator, not) = (self.pick(&COMPARISONS), self.pick(&["", "", "NOT "]));
        match self.random.u8(..20) {
            0 | 1 => format!("{column} IS {}NULL", self.pick(&["", "NOT "])),
            2 | 3 => format!("{column} {not}BETWEEN {} AND {}", self.literal(ty), self.literal(ty)),
            4 | 5 => format!("{column} {not}IN ({})", shrinkable_list((0..4).map(|_| self.literal(ty)))),
            6 => format!("{column} IS {not}DISTINCT FROM {}", self.leaf(ty, scope)),
            7 => format!("{} {operator} {column}", self.literal(ty)),
            8 => format!("{column} {operator} {} OR {}", self.literal(ty), self.comparison(scope, 0)),
            9 => {
                let other = Some(self.pick(&scope.columns)).filter(|other| other.ty != HSTORE);
                let other = other.unwrap_or_else(|| Column::new(&column, ty));
                format!(
                    "({column}, {}) {operator} ({}, {})",
                    other.sql,
                    self.literal(ty),
                    self.literal(other.ty)
                )
            }
            10 if ty == INT => format!("{column} {operator} {}", self.pick(&AWKWARD_NUMBERS)),
            11 if ty == INT => format!("{column} {operator} ANY ({})", self.literal(INTS)),
            10 | 11 if ty == TEXT => format!("{column} {not}LIKE '{}%'", self.pick(TEXT.values)),
            10..14 if ty == INTS || ty == JSON => format!("{column} @> {}", self.literal(ty)),
            12..15 => format!("{column} {operator} {}", self.expression(ty, scope, depth.saturating_sub(1))),
            15 if ty != INT && ty != PAIR => format!("{column} {operator} '{}'", self.pick(ty.values)),
            _ => format!("{column} {operator} {}", self.literal(ty)),
        }
    }

    fn subquery_condition(&mut self, scope: &Scope) -> String {
        let ty = self.any_type();
        let (not, operand) = (self.pick(&["", "NOT "]), self.expression(ty, scope, 0));
        let mut inner = scope.nested();
        if self.chance(35) {
            inner.columns.clear();
        }
        match self.random.u8(..8) {
            0..3 => format!("{not}EXISTS ({})", self.query(&[ty], &scope.nested()).sql),
            3..6 => format!("{operand} {not}IN ({})", self.query(&[ty], &inner).sql),
            6 => format!(
                "({operand}, {}) {not}IN ({})",
                self.leaf(INT, scope),
                self.query(&[ty, INT], &inner).sql
            ),
            _ => {
                let (operator, quantifier) = (self.pick(&COMPARISONS), self.pick(&["ANY", "ALL"]));
                let operator = if ty == HSTORE { "=" } else { operator };
                format!("{operand} {operator} {quantifier} ({})", self.query(&[ty], &inner).sql)
            }
        }
    }

    fn scalar_subquery(&mut self, ty: Type, scope: &Scope) -> String {
        if ty == INTS && self.chance(50) {
            return format!(
                "ARRAY(SELECT x0::int FROM ({}) a ORDER BY 1 LIMIT 6)",
                self.query(&[INT], scope).sql
            );
        }
        if self.chance(50) {
            return format!(
                "SELECT x0 FROM ({}) a ORDER BY 1{} LIMIT 1",
                self.query(&[ty], scope).sql,
                self.direction()
            );
        }
        let source = self.source(scope);
        let filter = self.source_filter(&source, scope);
        format!("SELECT {} FROM {}{filter}", self.aggregate(ty, &source.columns), source.sql)
    }

    pub(super) fn direction(&mut self) -> &'static str {
        self.pick(&["", "", "", " DESC", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
    }
}
