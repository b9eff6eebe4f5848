//! `INSERT`, `UPDATE`, `DELETE` and `MERGE`.

use quorate_catalog::tree::{
    Action, Body, Expr, FromItem, Insert, Merge, MergeAction, MergeClause, Modify, Node, NodeMut, Query,
    Returning, Select, Statement, Target,
};
use quorate_catalog::{Catalog, Operation, Privileges, RelationKind, has_instead_trigger};
use quorate_context::versions::has_v2;
use quorate_syntax::ast;
use quorate_values::{Result, Type, bail, error};

use super::assignments::{self, Given};
use super::binding::Binding;
use super::clause::Clause;
use super::from::{self, relation_columns};
use super::query::{self, Untyped};
use super::target::{self, WriteTarget};
use super::visibility::{Reach, ScopeItem};
use super::{bail_at, conflict, cte, expr, select};

pub(super) fn bind_modify(binding: &mut Binding, written: &ast::Modify) -> Result<Modify> {
    let present = bind_through(binding, written, None);
    if !binding.stores_writes() || !has_v2(binding.binder().context) {
        return present;
    }
    // A view may yet gain or lose a trigger, so the write is bound for each relation at which it could end.
    let mut forms = Vec::new();
    for views in 0.. {
        let Ok(target) = target::write_target(binding, &written.table, operation_of(written), Some(views))
        else {
            break;
        };
        forms.extend(bind_through(binding, written, Some(views)).ok());
        if target.table().relation.kind != RelationKind::View {
            break;
        }
    }
    // A dump makes its functions before its triggers, and does not check their bodies.
    let is_checked = binding.binder().context.settings().flag("check_function_bodies");
    match forms.pop() {
        Some(last) if present.is_ok() || !is_checked => Ok(Modify { alternatives: forms, ..last }),
        _ => present,
    }
}

fn operation_of(written: &ast::Modify) -> Operation {
    match written.action {
        ast::Action::Insert { .. } => Operation::Insert,
        ast::Action::Delete { .. } => Operation::Delete,
        ast::Action::Update { .. } | ast::Action::Merge { .. } => Operation::Update,
    }
}

/// Makes a stored statement's writes those that the triggers now call for.
pub(super) fn choose_writes(catalog: &Catalog, statement: &mut Statement) -> Result<()> {
    statement.choose_writes(catalog);
    let mut outcome = Ok(());
    Node::from(&*statement).walk(&mut |node| {
        if let Node::Modify(write) = node
            && let Some(view) =
                catalog.relation(write.target.table).filter(|it| it.kind == RelationKind::View)
            && !has_instead_trigger(view, write.operation())
        {
            let error = error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot change view \"{}\"", view.name);
            outcome = Err(error.with_hint("To enable that, provide an INSTEAD OF trigger."));
        }
    });
    outcome
}

/// See [`target::write_target`] for `views`.
fn bind_through(binding: &mut Binding, written: &ast::Modify, views: Option<usize>) -> Result<Modify> {
    binding.in_new_level(|binding| {
        if written.with.as_ref().is_some_and(|with| with.recursive)
            && matches!(written.action, ast::Action::Merge { .. })
        {
            bail!(SYNTAX_ERROR, "WITH RECURSIVE is not supported for MERGE statement");
        }
        let with = cte::bind_with(binding, written.with.as_ref())?;
        let target = target::write_target(binding, &written.table, operation_of(written), views)?;
        let alias = written.table.alias.as_ref().map(|alias| alias.name.clone());
        let item = ScopeItem::of_relation(target.named().id, target.named().relation, alias.as_deref());
        binding.level().items.push(item);
        let action = bind_action(binding, &target, &written.action)?;
        let returning = bind_returning(binding, &target, &written.returning)?;
        let view_checks = if matches!(action, Action::Delete { .. }) {
            vec![]
        } else {
            target::view_checks(binding, &target)?
        };
        let excluded = match &action {
            Action::Insert(Insert { on_conflict: Some(conflict), .. }) => {
                conflict.update.as_ref().map(|update| update.excluded)
            }
            _ => None,
        };
        let (id, table) = (target.table().id, target.table().relation.id);
        binding.sources_mut().set_named_as(id, target.named().id);
        let barriers = match action {
            Action::Update { .. } | Action::Delete { .. } => target::view_barriers(binding, &target)?,
            Action::Insert(_) | Action::Merge(_) => Vec::new(),
        };
        let mut modify = Modify {
            with,
            target: Target { id, table, alias, only: target.only, barriers },
            action,
            view_checks,
            policy_checks: Vec::new(),
            returning,
            alternatives: Vec::new(),
        };
        target::lower(binding, &target, NodeMut::Modify(&mut modify), excluded)?;
        Ok(modify)
    })
}

/// Moves the barriers of a statement's writes into their filters, so that it can be stored. It then names the tables
/// beneath the views, and needs the privileges on those.
pub(super) fn dissolve_barriers(statement: NodeMut) {
    statement.walk(&mut |node| {
        if let NodeMut::Modify(Modify { target, action, .. }) = node
            && let Action::Update { filter, .. } | Action::Delete { filter, .. } = action
            && !target.barriers.is_empty()
        {
            *filter = Some(Expr::and(target.barriers.drain(..).chain(filter.take()).collect()));
        }
    });
}

/// Binds with the target, the level's first item, reachable only as given.
fn with_target<'a, T>(
    binding: &mut Binding<'a>,
    reach: Reach,
    bind: impl FnOnce(&mut Binding<'a>) -> Result<T>,
) -> Result<T> {
    binding.level().items[0].reach = reach;
    let bound = bind(binding);
    binding.level().items[0].reach = Reach::Always;
    bound
}

fn bind_action<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    written: &ast::Action,
) -> Result<Action> {
    Ok(match written {
        ast::Action::Insert { columns, rows, on_conflict } => {
            let rows = with_target(binding, Reach::Hidden, |binding| {
                inserted_rows(binding, target, columns, rows.as_deref())
            })?;
            let on_conflict = on_conflict
                .as_ref()
                .map(|clause| conflict::on_conflict(binding, target, clause))
                .transpose()?;
            Action::Insert(Insert { rows, on_conflict })
        }
        ast::Action::Update { assignments, from, filter } => {
            let (from, filter) = affected_rows(binding, target, from, filter.as_ref())?;
            Action::Update {
                from,
                filter,
                assignments: assignments::bind_assignments(binding, target, assignments)?,
            }
        }
        ast::Action::Delete { using, filter } => {
            let (using, filter) = affected_rows(binding, target, using, filter.as_ref())?;
            target::need_write(binding, target, Privileges::DELETE, None);
            Action::Delete { using, filter }
        }
        ast::Action::Merge { source, condition, clauses } => {
            Action::Merge(bind_merge(binding, target, source, condition, clauses)?)
        }
    })
}

fn affected_rows(
    binding: &mut Binding,
    target: &WriteTarget,
    from: &[ast::FromItem],
    filter: Option<&ast::Expr>,
) -> Result<(Vec<FromItem>, Option<Expr>)> {
    let from = with_target(binding, Reach::Forbidden, |binding| from::bind_from(binding, from))?;
    let mut conditions = target::view_filters(binding, target)?;
    match filter.map(|filter| &filter.kind) {
        Some(ast::ExprKind::CurrentOf(cursor)) => {
            conditions.push(super::current_of::condition(binding, target, cursor)?)
        }
        _ => conditions.extend(expr::bind_condition(binding, Clause::WHERE, filter)?),
    }
    Ok((from, (!conditions.is_empty()).then(|| Expr::and(conditions))))
}

fn bind_returning(
    binding: &mut Binding,
    target: &WriteTarget,
    items: &[ast::SelectItem],
) -> Result<Option<Returning>> {
    if items.is_empty() {
        return Ok(None);
    }
    let (mut outputs, mut columns) =
        binding.in_clause(Clause::RETURNING, |binding| select::bind_outputs(binding, items))?;
    if outputs.is_empty() {
        bail_at!(items[0].expr.position, SYNTAX_ERROR, "RETURNING must have at least one column");
    }
    select::type_outputs(binding, &mut outputs, &mut columns)?;
    for (column, output) in columns.iter_mut().zip(&outputs) {
        let own = output.as_column().filter(|read| read.source == target.named().id);
        column.origin = own.map(|read| (target.named().relation.id, read.position));
    }
    Ok(Some(Returning { outputs, columns }))
}

fn inserted_rows<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    columns: &ast::InsertColumns,
    written: Option<&ast::Query>,
) -> Result<Query> {
    let mut query = match written {
        None => inserted_values(binding, target, columns, &[vec![]])?,
        Some(query) if let Some(ast::Body::Values(rows)) = query.bare_body() => {
            inserted_values(binding, target, columns, rows)?
        }
        Some(query) => inserted_query(binding, target, columns, query)?,
    };
    query.columns = relation_columns(target.table().relation);
    Ok(query)
}

/// Unlike elsewhere, each value of the list is cast on its own, straight to its column's type.
fn inserted_values<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    columns: &ast::InsertColumns,
    written: &[Vec<ast::Expr>],
) -> Result<Query> {
    let clause = if written.len() == 1 { Clause::INSERTED_ROW } else { Clause::VALUES };
    let values = |binding: &mut Binding<'a>, row| {
        binding.in_clause(clause, |binding| assignments::given_values(binding, row))
    };
    let first = values(binding, &written[0])?;
    let width = first.len();
    let builder = assignments::row_builder(binding, target, columns, width)?;
    let mut rows = Vec::with_capacity(written.len());
    rows.push(assignments::build_row(binding, &builder, first)?);
    for row in &written[1..] {
        let given = values(binding, row)?;
        if given.len() != width {
            bail_at!(row[0].position, SYNTAX_ERROR, "VALUES lists must all be the same length");
        }
        rows.push(assignments::build_row(binding, &builder, given)?);
    }
    let body = match binding.level().set_calls {
        0 => Body::Values(rows),
        _ => Body::Select(Box::new(Select { outputs: rows.remove(0), ..Select::default() })),
    };
    Ok(Query::new(body, vec![]))
}

fn inserted_query<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    columns: &ast::InsertColumns,
    written: &ast::Query,
) -> Result<Query> {
    let mut query = query::query_with(binding, written, Untyped::Stays)?;
    let builder = assignments::row_builder(binding, target, columns, query.columns.len())?;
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
    query::project(binding, query, |binding, read| {
        let values = literals.into_iter().zip(read).map(|(literal, column)| literal.or(Some(column)));
        assignments::build_row(binding, &builder, values.collect())
    })
}

fn bind_merge<'a>(
    binding: &mut Binding<'a>,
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
    let source = with_target(binding, Reach::Hidden, |binding| {
        from::bind_from(binding, std::slice::from_ref(source))
    })?
    .remove(0);
    let condition =
        binding.in_clause(Clause::JOIN, |binding| expr::boolean(binding, "JOIN/ON", condition))?;
    target::need_write(binding, target, Privileges::SELECT, None);
    let clauses = written.iter().map(|clause| {
        let reach = if clause.matched { Reach::Always } else { Reach::Hidden };
        with_target(binding, reach, |binding| merge_clause(binding, target, clause))
    });
    Ok(Merge { source, condition, clauses: clauses.collect::<Result<_>>()? })
}

fn merge_clause<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    written: &ast::MergeClause,
) -> Result<MergeClause> {
    let condition = expr::bind_condition(binding, Clause::MERGE_WHEN, written.condition.as_ref())?;
    let action = match &written.action {
        ast::MergeAction::Insert(columns, values) => {
            let values =
                binding.in_clause(Clause::VALUES, |binding| assignments::given_values(binding, values))?;
            let builder = assignments::row_builder(binding, target, columns, values.len())?;
            MergeAction::Insert(assignments::build_row(binding, &builder, values)?)
        }
        ast::MergeAction::Update(assignments) => {
            MergeAction::Update(assignments::bind_assignments(binding, target, assignments)?)
        }
        ast::MergeAction::Delete => {
            target::need_write(binding, target, Privileges::DELETE, None);
            MergeAction::Delete
        }
        ast::MergeAction::Nothing => MergeAction::Nothing,
    };
    Ok(MergeClause { matched: written.matched, condition, action })
}
