//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.

use quorate_values::Result;

use super::Parser;
use super::ast::{
    Action, Alias, Arbiter, Assignment, ColumnTarget, Dml, Expr, IndexElement, InsertColumns, MergeAction,
    MergeClause, Modify, OnConflict, Overriding, Table,
};

impl Parser<'_> {
    /// Whether a query or a write starts here.
    pub fn at_dml(&self) -> bool {
        self.at_query() || self.at("(") || matches!(self.word(0), "insert" | "update" | "delete" | "merge")
    }

    /// A query or a write.
    pub fn dml(&mut self) -> Result<Dml> {
        self.nested(|p| {
            let with = p.after("with", Self::with)?;
            let parse = match p.word(0) {
                "insert" => Self::insert,
                "update" => Self::update,
                "delete" => Self::delete,
                "merge" => Self::merge,
                _ => return Ok(Dml::Query(Box::new(p.query_after(with)?))),
            };
            let (table, action) = parse(p)?;
            let returns = !matches!(action, Action::Merge { .. }) && p.eat("returning");
            let returning = if returns { p.list(Self::select_item)? } else { vec![] };
            Ok(Dml::Modify(Box::new(Modify { with, table, action, returning })))
        })
    }

    fn target_table(&mut self) -> Result<Table> {
        let mut table = self.table()?;
        if self.eat("as") || (self.at_identifier() && !self.at("set")) {
            table.alias = Some(Alias { name: self.identifier()?, columns: vec![] });
        }
        Ok(table)
    }

    fn insert(&mut self) -> Result<(Table, Action)> {
        self.expect("insert into")?;
        let name = self.name()?;
        let alias = self.after("as", Self::identifier)?.map(|name| Alias { name, columns: vec![] });
        let columns = self.insert_columns()?;
        let defaults = columns.targets.is_empty() && self.eat("default values");
        let rows = if defaults { None } else { Some(Box::new(self.query()?)) };
        let on_conflict = if self.at("on conflict") { Some(Box::new(self.on_conflict()?)) } else { None };
        Ok((Table { name, only: false, alias }, Action::Insert { columns, rows, on_conflict }))
    }

    fn insert_columns(&mut self) -> Result<InsertColumns> {
        let start = self.index();
        let listed = self.eat("(") && !self.at_query() && !self.at("(");
        self.rewind(start);
        let targets = if listed { self.parenthesized(|p| p.list(Self::column_target))? } else { vec![] };
        let overriding = self.eat_one_of(&[
            ("overriding system value", Overriding::SystemValue),
            ("overriding user value", Overriding::UserValue),
        ]);
        Ok(InsertColumns { targets, overriding })
    }

    fn column_target(&mut self) -> Result<ColumnTarget> {
        Ok(ColumnTarget { column: self.located_identifier()?, path: self.path()? })
    }

    fn on_conflict(&mut self) -> Result<OnConflict> {
        let position = self.position();
        self.expect("on conflict")?;
        let arbiter = if self.at("(") {
            let elements = self.parenthesized(|p| p.list(Self::index_element))?;
            Arbiter::Index { elements, predicate: self.after("where", Self::expr)? }
        } else {
            self.after("on constraint", Self::identifier)?.map_or(Arbiter::Any, Arbiter::Constraint)
        };
        self.expect("do")?;
        let update = self.after("update", |p| Ok((p.assignments()?, p.after("where", Self::expr)?)))?;
        if update.is_none() {
            self.expect("nothing")?;
        }
        Ok(OnConflict { arbiter, update, position })
    }

    /// A column, a call or a parenthesized expression, with its collation, operator class and order.
    pub fn index_element(&mut self) -> Result<IndexElement> {
        if !self.at("(") && self.reservation(0).is_none() {
            return Err(self.syntax_error());
        }
        let (expr, collation) = (self.nested(Self::primary)?, self.after("collate", Self::name)?);
        let classed = self.at_identifier() && !self.at("nulls first") && !self.at("nulls last");
        let operator_class = if classed { Some(self.name()?) } else { None };
        let class_options = if classed && self.at("(") { crate::ddl::options(self)? } else { Vec::new() };
        Ok(IndexElement {
            expr,
            collation,
            operator_class,
            class_options,
            descending: self.direction(),
            nulls_first: self.nulls_order(),
        })
    }

    fn assignments(&mut self) -> Result<Vec<Assignment>> {
        let value = |p: &mut Self| p.expect("=").and_then(|()| p.expr());
        self.expect("set")?;
        self.list(|p| {
            Ok(if p.at("(") {
                Assignment::Multiple(p.parenthesized(|p| p.list(Self::column_target))?, value(p)?)
            } else {
                Assignment::Single(p.column_target()?, value(p)?)
            })
        })
    }

    fn row_filter(&mut self) -> Result<Option<Expr>> {
        if self.eat("where current of") {
            let position = self.position();
            return Ok(Some(Expr { kind: super::ast::ExprKind::CurrentOf(self.identifier()?), position }));
        }
        self.after("where", Self::expr)
    }

    fn update(&mut self) -> Result<(Table, Action)> {
        self.expect("update")?;
        let (table, assignments) = (self.target_table()?, self.assignments()?);
        let from = self.after("from", |p| p.list(Self::table_expr))?.unwrap_or_default();
        Ok((table, Action::Update { assignments, from, filter: self.row_filter()? }))
    }

    fn delete(&mut self) -> Result<(Table, Action)> {
        self.expect("delete from")?;
        let table = self.target_table()?;
        let using = self.after("using", |p| p.list(Self::table_expr))?.unwrap_or_default();
        Ok((table, Action::Delete { using, filter: self.row_filter()? }))
    }

    fn merge(&mut self) -> Result<(Table, Action)> {
        self.expect("merge into")?;
        let table = self.target_table()?;
        self.expect("using")?;
        let source = Box::new(self.table_expr()?);
        self.expect("on")?;
        let condition = self.expr()?;
        let mut clauses = vec![];
        while clauses.is_empty() || self.at("when") {
            clauses.push(self.merge_clause()?);
        }
        Ok((table, Action::Merge { source, condition, clauses }))
    }

    fn merge_clause(&mut self) -> Result<MergeClause> {
        self.expect("when")?;
        let matched = !self.eat("not");
        self.expect("matched")?;
        let condition = self.after("and", Self::expr)?;
        self.expect("then")?;
        let action = if self.eat("do nothing") {
            MergeAction::Nothing
        } else if !matched {
            self.expect("insert")?;
            let columns = self.insert_columns()?;
            if columns.targets.is_empty() && self.eat("default values") {
                MergeAction::Insert(columns, vec![])
            } else {
                self.expect("values")?;
                MergeAction::Insert(columns, self.parenthesized(|p| p.list(Self::expr))?)
            }
        } else if self.eat("delete") {
            MergeAction::Delete
        } else {
            self.expect("update")?;
            MergeAction::Update(self.assignments()?)
        };
        Ok(MergeClause { matched, condition, action })
    }
}
