//! Writes, which only the body of a function can store.

use quorate_catalog::tree::{
    Action, Assignment, Body, Expr, ExprKind, Insert, Merge, MergeAction, Modify, OnConflict, Statement,
};
use quorate_catalog::{Column, Relation};
use quorate_values::Result;

use super::query::Heading;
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

    /// Lists every column that takes a value, since the stored rows have their defaults filled in.
    fn insert_columns(&mut self, table: &Relation) {
        self.push(" ");
        self.identifiers(writable(table).map(|column| &column.name));
        if writable(table).any(|column| column.identity().is_some_and(|identity| identity.always)) {
            self.push(" OVERRIDING SYSTEM VALUE");
        }
    }

    fn inserted_row(&mut self, table: &Relation, row: &'a [Expr]) -> Result<()> {
        let values = writable(table).filter_map(|column| row.get(column.position()));
        self.enclosed(true, |this| this.separated(", ", values, Self::bare))
    }

    fn insert(&mut self, table: &'a Relation, insert: &'a Insert) -> Result<()> {
        self.insert_columns(table);
        let width = insert.rows.columns.len();
        match &insert.rows.body {
            Body::Values(rows) if insert.rows.with.is_empty() && insert.rows.limit.is_none() => {
                self.clause(2, "VALUES ");
                self.separated(", ", rows, |this, row| this.inserted_row(table, row))?;
            }
            _ if writable(table).count() == width => {
                self.push(" ");
                self.query(&insert.rows, Heading::HIDDEN)?;
            }
            _ => {
                let name = |position: usize| format!("column{}", position + 1);
                let kept: Vec<_> = writable(table).map(|column| name(column.position())).collect();
                self.push(&format!(" SELECT {} FROM ", kept.join(", ")));
                self.enclosed(true, |this| this.query(&insert.rows, Heading::HIDDEN))?;
                self.push(" source");
                self.identifiers((0..width).map(name));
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
            this.assignment(&column.name, &assignment.value)
        })
    }

    /// A value with parts replaced is written as one assignment for each part.
    fn assignment(&mut self, column: &str, mut value: &'a Expr) -> Result<()> {
        if let ExprKind::Subscripted(part) = &value.kind
            && let Some(replacement) = &part.replacement
        {
            if matches!(part.container.kind, ExprKind::Subscripted(_)) {
                self.assignment(column, &part.container)?;
                self.push(", ");
            }
            self.identifier(column);
            self.subscripts(&part.subscripts)?;
            value = replacement;
        } else {
            self.identifier(column);
        }
        self.push(" = ");
        self.bare(value)
    }

    fn merge(&mut self, table: &Relation, merge: &'a Merge) -> Result<()> {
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
                    self.insert_columns(table);
                    self.clause(4, " VALUES ");
                    self.inserted_row(table, row)?;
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

fn writable(table: &Relation) -> impl Iterator<Item = &Column> {
    table.live_columns().filter(|column| column.generated().is_none())
}

fn column_names(table: &Relation) -> Vec<String> {
    table.columns.iter().map(|column| column.name.clone()).collect()
}
