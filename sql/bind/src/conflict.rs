//! `ON CONFLICT`, and which unique indexes it is about.

use quorate_catalog::tree::{
    ConflictTarget, ConflictUpdate, Expr, ExprKind, Node, NodeMut, OnConflict, SourceId,
};
use quorate_catalog::{Index, KeyPart, Oid, Privileges, Relation};
use quorate_syntax::ast;
use quorate_syntax::ast::Arbiter;
use quorate_values::{Error, Result, bail, error};

use super::binding::Binding;
use super::clause::Clause;
use super::collation;
use super::target::{self, WriteTarget};
use super::visibility::ScopeItem;
use super::{assignments, at, bail_at, expand, expr};

pub(super) fn on_conflict<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    written: &ast::OnConflict,
) -> Result<OnConflict> {
    let table = target.table().relation;
    let mut open_target = None;
    let indexes = match &written.arbiter {
        Arbiter::Any if written.update.is_some() => {
            let error = error!(
                SYNTAX_ERROR,
                "ON CONFLICT DO UPDATE requires inference specification or constraint name"
            );
            return Err(at(written.position)(error.with_hint("For example, ON CONFLICT (column_name).")));
        }
        Arbiter::Any => vec![],
        Arbiter::Constraint(name) => {
            let index = constraint_index(table, name)?;
            if written.update.is_some() && table.index(index).is_some_and(Index::excludes) {
                bail!(WRONG_OBJECT_TYPE, "ON CONFLICT DO UPDATE not supported with exclusion constraints");
            }
            for column in expand::arbiter_columns(binding.catalog(), index) {
                binding.need(target.table().id, Privileges::SELECT, Some(column));
            }
            vec![index]
        }
        Arbiter::Index { elements, predicate } => {
            let indexes;
            (indexes, open_target) = infer_indexes(binding, target, elements, predicate.as_ref())?;
            indexes
        }
    };
    let update = written
        .update
        .as_ref()
        .map(|(assignments, filter)| conflict_update(binding, target, assignments, filter.as_ref()));
    Ok(OnConflict { arbiters: indexes, open_target, update: update.transpose()? })
}

fn conflict_update<'a>(
    binding: &mut Binding<'a>,
    target: &WriteTarget<'a>,
    assignments: &[ast::Assignment],
    filter: Option<&ast::Expr>,
) -> Result<ConflictUpdate> {
    let excluded = binding.new_source(binding.depth())?;
    let item = ScopeItem::of_relation(excluded, target.named().relation, Some("excluded"));
    binding.level().items.push(ScopeItem { stored: false, ..item });
    let assignments = assignments::bind_assignments(binding, target, assignments)?;
    let filter = expr::bind_condition(binding, Clause::WHERE, filter)?;
    binding.level().items.pop();
    // The proposed row holds defaults and generated values, so reading it is reading the table.
    for expr in assignments.iter().map(|assignment| &assignment.value).chain(&filter) {
        Node::Expr(expr).walk(&mut |node| {
            if let Node::Expr(expr) = node
                && let Some(column) = expr.as_column().filter(|column| column.source == excluded)
            {
                binding.need(target.named().id, Privileges::SELECT, Some(column.position));
            }
        });
    }
    Ok(ConflictUpdate { excluded, assignments, filter })
}

/// The unique indexes on exactly these keys, in any order, that cover the rows passing the predicate.
/// If only the values of parameters can tell which do, all that might, with what was written.
fn infer_indexes(
    binding: &mut Binding,
    target: &WriteTarget,
    elements: &[ast::IndexElement],
    predicate: Option<&ast::Expr>,
) -> Result<(Vec<Oid>, Option<ConflictTarget>)> {
    let mut keys = Vec::with_capacity(elements.len());
    for element in elements {
        if element.descending.is_some() || element.nulls_first.is_some() {
            let clause = if element.descending.is_some() { "ASC/DESC" } else { "NULLS FIRST/LAST" };
            bail_at!(
                element.expr.position,
                INVALID_COLUMN_REFERENCE,
                "{clause} is not allowed in ON CONFLICT clause"
            );
        }
        keys.push(binding.in_clause(Clause::standalone("index expressions"), |binding| {
            expr::bind_expr(binding, &element.expr)
        })?);
    }
    let mut predicate = expr::bind_condition(binding, Clause::standalone("index predicates"), predicate)?;
    for expr in keys.iter_mut().chain(&mut predicate) {
        target::lower(binding, target, NodeMut::Expr(expr), None)?;
        expand::record_reads(binding, Node::Expr(expr));
    }
    let (table, id) = (target.table().relation, target.table().id);
    // Expressions are compared below, once their constants have been computed.
    let may_match = |own: &Expr, key: &Expr| own.as_column() == key.as_column();
    let matches = |index: &&Index| {
        let own: Vec<_> = index.keys.iter().map(|key| key_expr(table, &key.part, id)).collect();
        let declared = |(key, element): (&Expr, &ast::IndexElement)| {
            let agrees = |name: &Option<ast::Name>, own: &Option<String>| {
                name.as_ref().is_none_or(|name| own.as_ref().is_none_or(|own| *own == name.name))
            };
            index.keys.iter().zip(&own).any(|(part, own)| {
                may_match(own, key)
                    && element
                        .collation
                        .as_ref()
                        .is_none_or(|name| collation::fits_key(binding.binder(), name, table, part))
                    && agrees(&element.operator_class, &part.operator_class)
            })
        };
        index.unique
            && !index.incomplete
            && keys.iter().zip(elements).all(declared)
            && own.iter().all(|own| keys.iter().any(|key| may_match(own, key)))
    };
    let candidates: Vec<_> = table.indexes.iter().filter(matches).map(|index| index.id).collect();
    let mut named = ConflictTarget { keys, predicate: predicate.unwrap_or_else(|| Expr::boolean(true)) };
    let mut has_parameter = false;
    for expr in named.keys.iter_mut().chain([&mut named.predicate]) {
        has_parameter |= expr.any(|part| matches!(part.kind, ExprKind::Parameter(_)));
        NodeMut::Expr(expr).walk_source_ids(&mut |source| {
            if *source == id {
                *source = SourceId::ROW;
            }
        });
        collation::mark_expression(binding.binder(), expr, Some(table))?;
    }
    let covering =
        binding.binder().context.resolver().named_indexes(binding.catalog(), table, &candidates, &named)?;
    // As in PostgreSQL, a function's body is planned without its arguments.
    if has_parameter && binding.function().is_none() && covering.len() < candidates.len() {
        return Ok((candidates, Some(named)));
    } else if covering.is_empty() {
        return Err(no_arbiter());
    }
    Ok((covering, None))
}

pub fn no_arbiter() -> Error {
    error!(
        INVALID_COLUMN_REFERENCE,
        "there is no unique or exclusion constraint matching the ON CONFLICT specification"
    )
}

fn constraint_index(table: &Relation, name: &str) -> Result<Oid> {
    match table.constraint_named(name).map(|constraint| constraint.index()) {
        Some(Some(index)) => Ok(index),
        Some(None) => bail!(WRONG_OBJECT_TYPE, "constraint in ON CONFLICT clause has no associated index"),
        None => bail!(UNDEFINED_OBJECT, "constraint \"{name}\" for table \"{}\" does not exist", table.name),
    }
}

fn key_expr(table: &Relation, part: &KeyPart, source: SourceId) -> Expr {
    match part {
        KeyPart::Column(number) => {
            Expr::column(source, table.column(*number).position(), table.column(*number).ty)
        }
        KeyPart::Expression { expression, .. } => expression.over(source),
    }
}
