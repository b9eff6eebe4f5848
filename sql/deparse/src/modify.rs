//! Writes, which only the body of a function can store.

use quorate_catalog::tree::{
    Action, Assignment, Body, Expr, ExprKind, Insert, Merge, MergeAction, Modify, OnConflict, Statement,
};
use quorate_catalog::{Column, Relation};
use quorate_values::Result;

use super::query::{Heading, has_own_clauses};
use super::{CLAUSE_INDENT, Deparser, dangling};

impl<'a> Deparser<'a> {
    pub(super) fn statement(&mut self, statement: &'a Statement, heading: Heading) -> Result<()> {
        match statement {
            Statement::Query(query) => self.query(query, heading),
            Statement::Modify(modify) => self.level(|this| this.modify(modify, heading)),
        }
    }

    fn modify(&mut self, modify: &'a Modify, heading: Heading) -> Result<()> {
        let table = self.relation(modify.target.table)?;
        self.name_ctes(&modify.with);
        self.name_source(
            modify.target.id,
            modify.target.alias.as_ref().unwrap_or(&table.name),
            column_names(table),
        );
        let (verb, sources) = match &modify.action {
            Action::Insert(_) => (" INSERT INTO ", &[][..]),
            Action::Update { from, .. } => (" UPDATE ", &from[..]),
            Action::Delete { using, .. } => (" DELETE FROM ", &using[..]),
            Action::Merge(merge) => (" MERGE INTO ", std::slice::from_ref(&merge.source)),
        };
        self.name_sources(sources)?;
        self.with(&modify.with)?;
        self.indent += CLAUSE_INDENT;
        self.push(verb);
        self.push(if modify.target.only { "ONLY " } else { "" });
        self.relation_name(table.id)?;
        let (alias, _) = self.names_of(modify.target.id)?;
        if alias != table.name {
            self.push(if matches!(modify.action, Action::Insert(_)) { " AS " } else { " " });
            self.identifier(&alias);
        }
        match &modify.action {
            Action::Insert(insert) => self.insert(table, insert)?,
            Action::Update { from, filter, assignments } => {
                self.assignments(table, assignments)?;
                self.sources_clause(" FROM ", from)?;
                self.condition(1, " WHERE ", filter)?;
            }
            Action::Delete { using, filter } => {
                self.sources_clause(" USING ", using)?;
                self.condition(1, " WHERE ", filter)?;
            }
            Action::Merge(merge) => self.merge(table, merge)?,
        }
        let Some(returning) = &modify.returning else { return Ok(()) };
        self.clause(1, " RETURNING");
        self.outputs(&returning.outputs, &returning.columns, heading)
    }

    /// Whether the value is the column's default. A stored `INSERT` has its defaults filled in.
    fn is_default(&self, column: &Column, value: &Expr) -> bool {
        self.names.column_default(column).is_ok_and(|default| default == *value)
    }

    /// The columns for which some row has a value of its own.
    fn given_columns(&self, table: &'a Relation, rows: &[&[Expr]]) -> Vec<&'a Column> {
        let is_given = |column: &&Column| {
            rows.iter()
                .filter_map(|row| row.get(column.position()))
                .any(|value| !self.is_default(column, value))
        };
        table.live_columns().filter(is_given).collect()
    }

    fn insert_columns(&mut self, columns: &[&Column]) {
        if !columns.is_empty() {
            self.push(" ");
            self.identifiers(columns.iter().map(|column| &column.name));
        }
        if columns.iter().any(|column| column.identity().is_some_and(|identity| identity.always)) {
            self.push(" OVERRIDING SYSTEM VALUE");
        }
    }

    fn insert_values(&mut self, table: &'a Relation, rows: &[&'a [Expr]]) -> Result<()> {
        let mut columns = self.given_columns(table, rows);
        if columns.is_empty() {
            columns.extend(table.live_columns().next());
        }
        self.insert_columns(&columns);
        let separator = if rows.len() == 1 { ", " } else { "," };
        match rows.len() {
            1 => self.clause(2, "VALUES "),
            _ => self.push(" VALUES "),
        }
        self.separated(", ", rows, |this, row| {
            let values = columns.iter().filter_map(|column| Some((*column, row.get(column.position())?)));
            this.enclosed(true, |this| {
                this.separated(separator, values, |this, (column, value)| this.value(column, value))
            })
        })
    }

    fn value(&mut self, column: &Column, value: &'a Expr) -> Result<()> {
        if !self.is_default(column, value) {
            return self.bare(value);
        }
        self.push("DEFAULT");
        Ok(())
    }

    fn insert(&mut self, table: &'a Relation, insert: &'a Insert) -> Result<()> {
        let query = &insert.rows;
        match &query.body {
            Body::Values(rows) if !has_own_clauses(query) => {
                self.insert_values(table, &rows.iter().map(Vec::as_slice).collect::<Vec<_>>())?;
            }
            body => {
                let columns = match body {
                    Body::Select(select) => {
                        self.given_columns(table, &[&select.outputs[..query.columns.len()]])
                    }
                    _ => table.columns.iter().take(query.columns.len()).collect(),
                };
                let is_omitted =
                    |position: &usize| columns.iter().all(|column| column.position() != *position);
                let omitted: Vec<_> = (0..query.columns.len()).filter(is_omitted).collect();
                self.insert_columns(&columns);
                self.push(" ");
                self.query(query, Heading { omitted: &omitted, ..Heading::HIDDEN })?;
            }
        }
        insert.on_conflict.iter().try_for_each(|conflict| self.on_conflict(table, conflict))
    }

    fn on_conflict(&mut self, table: &'a Relation, conflict: &'a OnConflict) -> Result<()> {
        self.push(" ON CONFLICT");
        if let Some(arbiter) = conflict.arbiters.first() {
            let index = table.index(*arbiter).ok_or_else(|| dangling("index"))?;
            self.push(&Deparser::new(self.names, self.pretty).over(table).conflict_target(table, index)?);
        }
        let Some(update) = &conflict.update else {
            self.push(" DO NOTHING");
            return Ok(());
        };
        self.name_source(update.excluded, "excluded", column_names(table));
        self.push(" DO UPDATE");
        self.assignments(table, &update.assignments)?;
        self.condition(1, " WHERE ", &update.filter)
    }

    fn assignments(&mut self, table: &Relation, assignments: &'a [Assignment]) -> Result<()> {
        self.push(" SET ");
        self.separated(", ", assignments, |this, assignment| {
            let column = table.columns.get(assignment.column).ok_or_else(|| dangling("column"))?;
            this.assignment(column, &assignment.value)
        })
    }

    /// A value with parts replaced is written as one assignment for each part.
    fn assignment(&mut self, column: &Column, value: &'a Expr) -> Result<()> {
        if let ExprKind::Subscripted(part) = &value.kind
            && let Some(replacement) = &part.replacement
        {
            if matches!(part.container.kind, ExprKind::Subscripted(_)) {
                self.assignment(column, &part.container)?;
                self.push(", ");
            }
            self.identifier(&column.name);
            self.subscripts(&part.subscripts)?;
            self.push(" = ");
            return self.bare(replacement);
        }
        self.identifier(&column.name);
        self.push(" = ");
        self.value(column, value)
    }

    fn merge(&mut self, table: &'a Relation, merge: &'a Merge) -> Result<()> {
        self.sources_clause(" USING ", std::slice::from_ref(&merge.source))?;
        self.clause(2, " ON ");
        self.bare(&merge.condition)?;
        for clause in &merge.clauses {
            self.clause(2, if clause.matched { " WHEN MATCHED" } else { " WHEN NOT MATCHED" });
            self.condition(3, " AND ", &clause.condition)?;
            self.clause(3, " THEN ");
            match &clause.action {
                MergeAction::Insert(row) => {
                    self.push("INSERT");
                    self.insert_values(table, &[row])?;
                }
                MergeAction::Update(assignments) => {
                    self.push("UPDATE");
                    self.assignments(table, assignments)?;
                }
                MergeAction::Delete => self.push("DELETE"),
                MergeAction::Nothing => self.push("DO NOTHING"),
            }
        }
        Ok(())
    }
}

fn column_names(table: &Relation) -> Vec<String> {
    table.columns.iter().map(|column| column.name.clone()).collect()
}
