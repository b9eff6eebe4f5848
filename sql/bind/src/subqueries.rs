//! Subqueries in expressions.

use quorate_catalog::tree::{Expr, ExprKind, Query, SourceId, Subquery, SubqueryKind};
use quorate_syntax::ast;
use quorate_values::{Result, Type, bail};

use super::state::Binding;

impl Binding<'_> {
    pub fn inner_query(&mut self, query: &ast::Query) -> Result<Query> {
        self.level().clause.allow_subquery()?;
        self.behind_barrier(Some("a subquery"), |binding| binding.query(query))
    }

    /// Builds a subquery whose kind may refer to its rows.
    fn subquery(
        &mut self,
        query: Query,
        ty: Type,
        kind: impl FnOnce(&mut Self, SourceId, &Query) -> Result<SubqueryKind>,
    ) -> Result<Expr> {
        let id = self.new_source(self.depth() + 1)?;
        let kind = kind(self, id, &query)?;
        Ok(Expr::new(ExprKind::Subquery(Box::new(Subquery { id, kind, query })), ty))
    }

    pub fn scalar_subquery(&mut self, query: Query) -> Result<Expr> {
        let ty = only_column(&query)?;
        self.subquery(query, ty, |_, _, _| Ok(SubqueryKind::Scalar))
    }

    pub fn exists(&mut self, query: &ast::Query) -> Result<Expr> {
        let query = self.inner_query(query)?;
        self.subquery(query, Type::BOOL, |_, _, _| Ok(SubqueryKind::Exists))
    }

    pub fn array_subquery(&mut self, query: &ast::Query) -> Result<Expr> {
        let query = self.inner_query(query)?;
        let column = only_column(&query)?;
        let stacked = column.array(self.catalog).is_none() && column.element(self.catalog).is_some();
        let ty = if stacked { column } else { self.names.array_of(column)? };
        self.subquery(query, ty, |_, _, _| Ok(SubqueryKind::Array))
    }

    /// `left symbol ANY (query)`, or `ALL`.
    pub fn quantified_query(
        &mut self,
        symbol: &str,
        left: &ast::Expr,
        query: &ast::Query,
        all: bool,
    ) -> Result<Expr> {
        let (query, left) = (self.inner_query(query)?, self.expr(left)?);
        self.subquery(query, Type::BOOL, |binding, id, query| {
            let columns = query
                .columns
                .iter()
                .enumerate()
                .map(|(position, column)| Expr::column(id, position, column.ty));
            let test = binding.compare_with_columns(symbol, left, columns.collect())?;
            Ok(if all { SubqueryKind::All(test) } else { SubqueryKind::Any(test) })
        })
    }

    /// `(a, b) symbol (query)`, as a subquery that yields the comparison.
    pub fn row_with_subquery(&mut self, symbol: &str, left: &ast::Expr, query: &ast::Query) -> Result<Expr> {
        let (query, left) = (self.inner_query(query)?, self.expr(left)?);
        let query = self.project(query, |binding, columns| {
            Ok(vec![binding.compare_with_columns(symbol, left, columns)?])
        })?;
        self.scalar_subquery(query)
    }

    fn compare_with_columns(&mut self, symbol: &str, left: Expr, columns: Vec<Expr>) -> Result<Expr> {
        let left = Self::spread(left);
        if left.len() != columns.len() {
            bail!(
                SYNTAX_ERROR,
                "subquery has too {} columns",
                if left.len() < columns.len() { "many" } else { "few" }
            );
        }
        self.compare_rows(symbol, left, columns)
    }
}

fn only_column(query: &Query) -> Result<Type> {
    match &query.columns[..] {
        [only] => Ok(only.ty),
        _ => bail!(SYNTAX_ERROR, "subquery must return only one column"),
    }
}
