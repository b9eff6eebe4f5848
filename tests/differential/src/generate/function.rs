//! Functions in SQL, which expressions then call. Some can be inlined, and some read a table.

use super::expression::{Column, Scope};
use super::types::{INT, Type};
use super::{Generator, list};
use crate::script::Step;

#[derive(Clone)]
pub struct Function {
    name: String,
    parameters: Vec<Type>,
    result: Type,
    reads_table: bool,
}

/// The type that holds every value of the family.
fn widest(ty: Type) -> &'static str {
    ty.columns[ty.columns.len() - 1]
}

impl Generator {
    /// A body may call the functions that were invented before it.
    pub(super) fn invent_function(&mut self) -> Step {
        let (name, result) = (self.name("function"), self.any_type());
        let parameters: Vec<_> = (0..self.random.usize(1..=3)).map(|_| self.any_type()).collect();
        let names: Vec<_> = (0..).zip(&parameters).map(|(n, ty)| Column::new(format!("p{n}"), ty)).collect();
        let mut scope = Scope::of_row(names.clone());
        let table = self.any_table();
        let reads_table = !table.is_large() && self.chance(35);
        let mut rest = String::new();
        if reads_table {
            // No schema change touches these columns, and their order leaves no tie that could show.
            scope.columns.extend(["id", "g", "u"].map(|name| Column::new(name, INT)));
            rest = format!(" FROM {}{} ORDER BY id, g, u LIMIT 1", table.name, self.filter(80, &scope, 1));
        }
        let value = result.fit.replace('#', &self.expression(result, &scope, 2));
        let query = format!("SELECT ({value})::{} AS result{rest}", widest(result));
        let body = match self.random.u8(..3) {
            0 => format!("RETURN ({query})"),
            1 => format!("BEGIN ATOMIC {query}; END"),
            _ => format!("AS $${query}$$"),
        };
        // A volatile function would see the rows that its caller has written so far.
        let volatility = if reads_table { "STABLE" } else { self.pick(&["IMMUTABLE", "STABLE", "VOLATILE"]) };
        let option = self.pick(&["", "", " STRICT", " SECURITY DEFINER", " SET work_mem = '1MB'"]);
        let declared = list(names.iter().map(|it| format!("{} {}", it.sql, widest(it.ty))));
        let returned = widest(result);
        let create = format!(
            "CREATE FUNCTION {name}({declared}) RETURNS {returned} LANGUAGE sql {volatility}{option} {body}"
        );
        self.functions.push(Function { name, parameters, result, reads_table });
        Step::new(create)
    }

    /// A call that gives this type, if any function does. One that reads a table counts as a subquery.
    pub(super) fn call(&mut self, ty: Type, scope: &Scope, depth: u8) -> Option<String> {
        let may_read = scope.nesting > 0 && scope.repeats < 100;
        let fitting = self.functions.iter().filter(|it| it.result == ty && (may_read || !it.reads_table));
        let Function { name, parameters, .. } = self.random.choice(fitting.collect::<Vec<_>>())?.clone();
        let argument = |ty| format!("({})::{}", self.expression(ty, scope, depth), widest(ty));
        Some(format!("{name}({})", list(parameters.into_iter().map(argument))))
    }
}
