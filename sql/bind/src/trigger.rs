//! What triggers add to a statement's names: `OLD` and `NEW`, transition tables, and views that take writes.

use std::sync::Arc;

use quorate_catalog::tree::{
    Action, Expr, FromItem, FunctionSource, Modify, Node, NodeMut, OutputColumn, Source, SourceId, SourceKind,
};
use quorate_catalog::{Oid, Relation};
use quorate_syntax::ast;
use quorate_values::{Field, Record, Result, RowType, Type, Value};

use super::binding::Binding;
use super::clause::Clause;
use super::sources::SourceInfo;
use super::visibility::ScopeItem;
use super::{Binder, calls, collation, expand, expr, from};

/// The function that stands for a transition table. It takes the table's number, and a record of its columns.
pub const TRANSITION_TABLE: &str = "quorate_transition_table";

/// Binds `WHEN`, with [`SourceId::ROW`] for `NEW` and [`SourceId::OLD_ROW`] for `OLD`.
pub fn trigger_condition(binder: Binder, written: &ast::Expr, table: &Relation) -> Result<Expr> {
    let mut condition = Binding::new(binder).in_new_level(|binding| {
        let old = binding.new_source(0)?;
        binding.level().clause = Clause::standalone("trigger WHEN conditions");
        for (source, name) in [(old, "old"), (SourceId::ROW, "new")] {
            binding.level().items.push(ScopeItem::of_relation(source, table, Some(name)));
        }
        let mut condition = expr::boolean(binding, "WHEN", written)?;
        rename_source(&mut condition, old, SourceId::OLD_ROW);
        Ok(condition)
    })?;
    collation::mark_expression(binder, &mut condition, Some(table))?;
    Ok(condition)
}

fn rename_source(expr: &mut Expr, from: SourceId, to: SourceId) {
    NodeMut::Expr(expr).walk_source_ids(&mut |id| *id = if *id == from { to } else { *id });
}

/// Reads the running trigger's transition table with this number, whose rows are those of `table`.
pub(super) fn transition_table<'a>(
    binding: &mut Binding<'a>,
    name: &str,
    number: usize,
    table: Oid,
) -> Result<(Box<Source>, ScopeItem<'a>)> {
    let table = binding.binder().relation_with_id(table)?;
    let fields: Vec<_> = table.live_columns().map(|column| Field::new(&column.name, column.ty)).collect();
    let columns = fields.iter().map(|field| OutputColumn::new(field.name.clone(), field.ty)).collect();
    let types = fields.iter().map(|field| field.ty).collect();
    let template = Record { values: vec![Value::Null; fields.len()], shape: Arc::new(RowType { fields }) };
    let arguments =
        vec![Expr::constant(number as i64, Type::INTERNAL), Expr::constant(template, Type::RECORD)];
    let mut call = binding.in_clause(Clause::FROM_FUNCTION, |binding| {
        calls::call_with(binding, ast::Name::builtin(TRANSITION_TABLE, 0), arguments, true)
    })?;
    binding.level().set_calls = 0;
    // The row type gives the columns their collations.
    call.ty = Type::new(table.row_type);
    let kind = SourceKind::Functions {
        calls: vec![FunctionSource { call, fields: Some(types) }],
        ordinality: false,
    };
    let mut source = from::new_from_source(binding, binding.depth(), kind, columns)?;
    source.alias = Some(name.to_owned());
    let item = ScopeItem::of_source(source.id, name, &source.columns);
    Ok((source, item))
}

/// If an `UPDATE` or a `DELETE` is of a view, makes the view's query the first item of its `FROM`. Only `RETURNING`
/// and the checks then read the target, which is the row that the view's trigger returns.
pub(super) fn read_target_view(
    binding: &mut Binding,
    modify: &mut Modify,
    open: &mut Vec<Oid>,
) -> Result<()> {
    let relation = binding.binder().relation_with_id(modify.target.table)?;
    let Some(view) = &relation.view else { return Ok(()) };
    expand::record_reads(binding, Node::Modify(modify));
    let (items, filter, assignments) = match &mut modify.action {
        Action::Update { from, filter, assignments } => (from, filter, &mut assignments[..]),
        Action::Delete { using, filter } => (using, filter, &mut [][..]),
        Action::Insert(_) | Action::Merge(_) => return Ok(()),
    };
    expand::check_not_open(relation, open)?;
    let mut query = expand::view_query(binding, relation, view)?;
    open.push(relation.id);
    expand::expand(binding, NodeMut::Query(&mut query), expand::owner_within(relation, view), open)?;
    open.pop();
    let columns = from::relation_columns(relation);
    let mut source =
        from::new_from_source(binding, SourceInfo::FOREIGN, SourceKind::Subquery(query), columns)?;
    source.alias = Some(modify.target.alias.clone().unwrap_or_else(|| relation.name.clone()));
    source.barriers.extend(expand::barrier_of(view).into_iter().chain(modify.target.barriers.drain(..)));
    let values = assignments.iter_mut().map(|assignment| &mut assignment.value);
    for expr in filter.iter_mut().chain(values).chain(&mut source.barriers) {
        rename_source(expr, modify.target.id, source.id);
    }
    items.insert(0, FromItem::Source(source));
    Ok(())
}
