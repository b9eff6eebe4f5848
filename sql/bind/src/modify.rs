//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.

use quorate_catalog::tree::{
    Action, Body, Expr, FromItem, Insert, Merge, MergeAction, MergeClause, Modify, NodeMut, Query, Returning,
    Select, Target,
};
use quorate_catalog::{Privileges, RelationKind};
use quorate_syntax::ast;
use quorate_values::{Result, Type, bail};

use super::assignments::Given;
use super::bail_at;
use super::clause::Clause;
use super::from::relation_columns;
use super::query::Untyped;
use super::scope::{Reach, ScopeItem};
use super::state::Binding;
use super::target::{DELETE, WriteTarget};

impl<'a> Binding<'a> {
    pub fn modify(&mut self, written: &ast::Modify) -> Result<Modify> {
        self.in_new_level(|binding| {
            if written.with.as_ref().is_some_and(|with| with.recursive)
                && matches!(written.action, ast::Action::Merge { .. })
            {
                bail!(SYNTAX_ERROR, "WITH RECURSIVE is not supported for MERGE statement");
            }
            let with = binding.with(written.with.as_ref())?;
            let verb = match written.action {
                ast::Action::Insert { .. } => "insert into",
                ast::Action::Delete { .. } => DELETE,
                ast::Action::Update { .. } | ast::Action::Merge { .. } => "update",
            };
            let target = binding.write_target(&written.table, verb)?;
            let alias = written.table.alias.as_ref().map(|alias| alias.name.clone());
            let item = ScopeItem::of_relation(target.named().id, target.named().relation, alias.as_deref());
            binding.level().items.push(item);
            let action = binding.action(&target, &written.action)?;
            let returning = binding.returning(&target, &written.returning)?;
            let view_checks = if matches!(action, Action::Delete { .. }) {
                vec![]
            } else {
                binding.view_checks(&target)?
            };
            let excluded = match &action {
                Action::Insert(Insert { on_conflict: Some(conflict), .. }) => {
                    conflict.update.as_ref().map(|update| update.excluded)
                }
                _ => None,
            };
            let (id, table) = (target.table().id, target.table().relation.id);
            let mut modify = Modify {
                with,
                target: Target { id, table, alias, only: target.only },
                action,
                view_checks,
                returning,
            };
            binding.lower(&target, NodeMut::Modify(&mut modify), excluded)?;
            Ok(modify)
        })
    }

    /// Binds with the target, the level's first item, reachable only as given.
    fn with_target<T>(&mut self, reach: Reach, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.level().items[0].reach = reach;
        let bound = bind(self);
        self.level().items[0].reach = Reach::Always;
        bound
    }

    fn action(&mut self, target: &WriteTarget<'a>, written: &ast::Action) -> Result<Action> {
        Ok(match written {
            ast::Action::Insert { columns, rows, on_conflict } => {
                let rows = self.with_target(Reach::Hidden, |binding| {
                    binding.inserted_rows(target, columns, rows.as_deref())
                })?;
                let on_conflict =
                    on_conflict.as_ref().map(|clause| self.on_conflict(target, clause)).transpose()?;
                Action::Insert(Insert { rows, on_conflict })
            }
            ast::Action::Update { assignments, from, filter } => {
                let (from, filter) = self.affected_rows(target, from, filter.as_ref())?;
                Action::Update { from, filter, assignments: self.assignments(target, assignments)? }
            }
            ast::Action::Delete { using, filter } => {
                let (using, filter) = self.affected_rows(target, using, filter.as_ref())?;
                self.need_write(target, Privileges::DELETE, None);
                Action::Delete { using, filter }
            }
            ast::Action::Merge { source, condition, clauses } => {
                Action::Merge(self.merge(target, source, condition, clauses)?)
            }
        })
    }

    fn affected_rows(
        &mut self,
        target: &WriteTarget,
        from: &[ast::FromItem],
        filter: Option<&ast::Expr>,
    ) -> Result<(Vec<FromItem>, Option<Expr>)> {
        let from = self.with_target(Reach::Forbidden, |binding| binding.from(from))?;
        let mut conditions = self.view_filters(target)?;
        match filter.map(|filter| &filter.kind) {
            Some(ast::ExprKind::CurrentOf(cursor)) => {
                conditions.push(super::current_of::condition(target, cursor)?)
            }
            _ => conditions.extend(self.condition(Clause::WHERE, filter)?),
        }
        Ok((from, (!conditions.is_empty()).then(|| Expr::and(conditions))))
    }

    fn returning(&mut self, target: &WriteTarget, items: &[ast::SelectItem]) -> Result<Option<Returning>> {
        if items.is_empty() {
            return Ok(None);
        }
        let (mut outputs, mut columns) =
            self.in_clause(Clause::RETURNING, |binding| binding.outputs(items))?;
        if outputs.is_empty() {
            bail_at!(items[0].expr.position, SYNTAX_ERROR, "RETURNING must have at least one column");
        }
        self.type_outputs(&mut outputs, &mut columns)?;
        for (column, output) in columns.iter_mut().zip(&outputs) {
            let own = output.as_column().filter(|read| read.source == target.named().id);
            column.origin = own.map(|read| (target.named().relation.id, read.position));
        }
        Ok(Some(Returning { outputs, columns }))
    }

    fn inserted_rows(
        &mut self,
        target: &WriteTarget<'a>,
        columns: &ast::InsertColumns,
        written: Option<&ast::Query>,
    ) -> Result<Query> {
        let mut query = match written {
            None => self.inserted_values(target, columns, &[vec![]])?,
            Some(query) if let Some(ast::Body::Values(rows)) = query.bare_body() => {
                self.inserted_values(target, columns, rows)?
            }
            Some(query) => self.inserted_query(target, columns, query)?,
        };
        query.columns = relation_columns(target.table().relation);
        Ok(query)
    }

    /// Unlike elsewhere, each value of the list is cast on its own, straight to its column's type.
    fn inserted_values(
        &mut self,
        target: &WriteTarget<'a>,
        columns: &ast::InsertColumns,
        written: &[Vec<ast::Expr>],
    ) -> Result<Query> {
        let clause = if written.len() == 1 { Clause::INSERTED_ROW } else { Clause::VALUES };
        let values = |binding: &mut Self, row| binding.in_clause(clause, |binding| binding.given_values(row));
        let first = values(self, &written[0])?;
        let width = first.len();
        let builder = self.row_builder(target, columns, width)?;
        let mut rows = Vec::with_capacity(written.len());
        rows.push(self.build_row(&builder, first)?);
        for row in &written[1..] {
            let given = values(self, row)?;
            if given.len() != width {
                bail_at!(row[0].position, SYNTAX_ERROR, "VALUES lists must all be the same length");
            }
            rows.push(self.build_row(&builder, given)?);
        }
        let body = match self.level().set_calls {
            0 => Body::Values(rows),
            _ => Body::Select(Box::new(Select { outputs: rows.remove(0), ..Select::default() })),
        };
        Ok(Query::new(body, vec![]))
    }

    fn inserted_query(
        &mut self,
        target: &WriteTarget<'a>,
        columns: &ast::InsertColumns,
        written: &ast::Query,
    ) -> Result<Query> {
        let mut query = self.query_with(written, Untyped::Stays)?;
        let builder = self.row_builder(target, columns, query.columns.len())?;
        // An untyped literal takes its column's type, so it is moved out of the query to be cast with the rest.
        let mut literals: Vec<Given> = vec![None; query.columns.len()];
        if let Body::Select(select) = &mut query.body {
            for ((literal, output), column) in
                literals.iter_mut().zip(&mut select.outputs).zip(&mut query.columns)
            {
                if column.ty == Type::UNKNOWN {
                    *literal = Some(std::mem::replace(output, Expr::null(Type::TEXT)));
                    column.ty = Type::TEXT;
                }
            }
        }
        self.project(query, |binding, read| {
            let values = literals.into_iter().zip(read).map(|(literal, column)| literal.or(Some(column)));
            binding.build_row(&builder, values.collect())
        })
    }

    fn merge(
        &mut self,
        target: &WriteTarget<'a>,
        source: &ast::FromItem,
        condition: &ast::Expr,
        written: &[ast::MergeClause],
    ) -> Result<Merge> {
        let relation = target.named().relation;
        if relation.kind == RelationKind::View {
            bail!(FEATURE_NOT_SUPPORTED, "cannot execute MERGE on relation \"{}\"", relation.name);
        }
        for (index, clause) in written.iter().enumerate() {
            if written[..index]
                .iter()
                .any(|earlier| earlier.matched == clause.matched && earlier.condition.is_none())
            {
                bail!(SYNTAX_ERROR, "unreachable WHEN clause specified after unconditional WHEN clause");
            }
        }
        let source =
            self.with_target(Reach::Hidden, |binding| binding.from(std::slice::from_ref(source)))?.remove(0);
        let condition = self.in_clause(Clause::JOIN, |binding| binding.boolean("JOIN/ON", condition))?;
        self.need_write(target, Privileges::SELECT, None);
        let clauses = written.iter().map(|clause| {
            let reach = if clause.matched { Reach::Always } else { Reach::Hidden };
            self.with_target(reach, |binding| binding.merge_clause(target, clause))
        });
        Ok(Merge { source, condition, clauses: clauses.collect::<Result<_>>()? })
    }

    fn merge_clause(&mut self, target: &WriteTarget<'a>, written: &ast::MergeClause) -> Result<MergeClause> {
        let condition = self.condition(Clause::MERGE_WHEN, written.condition.as_ref())?;
        let action = match &written.action {
            ast::MergeAction::Insert(columns, values) => {
                let values = self.in_clause(Clause::VALUES, |binding| binding.given_values(values))?;
                let builder = self.row_builder(target, columns, values.len())?;
                MergeAction::Insert(self.build_row(&builder, values)?)
            }
            ast::MergeAction::Update(assignments) => {
                MergeAction::Update(self.assignments(target, assignments)?)
            }
            ast::MergeAction::Delete => {
                self.need_write(target, Privileges::DELETE, None);
                MergeAction::Delete
            }
            ast::MergeAction::Nothing => MergeAction::Nothing,
        };
        Ok(MergeClause { matched: written.matched, condition, action })
    }
}
