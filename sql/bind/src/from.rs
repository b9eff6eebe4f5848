//! The leaves of `FROM`: relations, subqueries and functions.

use std::sync::Arc;

use quorate_catalog::tree::{
    Callee, ColumnRef, Expr, ExprKind, FromItem, FunctionSource, Node, OutputColumn, Source, SourceKind,
};
use quorate_catalog::{Relation, RelationKind};
use quorate_syntax::ast;
use quorate_syntax::ast::Alias;
use quorate_values::{Field, Record, Result, RowType, Text, Type, Value, bail};

use super::binding::Binding;
use super::clause::Clause;
use super::coerce::nests_sets;
use super::naming::column_name;
use super::visibility::{Reach, ScopeItem, Whole, check_distinct_names};
use super::{Binder, as_of, at, bail_at, calls, containers, cte, expr, joins, query};

/// The names that an item of `FROM` brings. The last stands for the item as a whole.
pub(super) type Names<'a> = Vec<ScopeItem<'a>>;

/// A relation's columns as those of a source.
pub(super) fn relation_columns(relation: &Relation) -> Vec<OutputColumn> {
    relation.columns.iter().map(|column| OutputColumn::new(&column.name, column.ty)).collect()
}

/// Binds a `FROM` list, and brings its names into scope.
pub(super) fn bind_from(binding: &mut Binding, written: &[ast::FromItem]) -> Result<Vec<FromItem>> {
    let mut items = Vec::with_capacity(written.len());
    for item in written {
        let (item, mut names) = table_expr(binding, item)?;
        check_distinct_names(&binding.level().items, &names)?;
        names.iter_mut().for_each(|name| name.reach = Reach::Lateral);
        binding.level().items.extend(names);
        items.push(item);
    }
    binding.level().items.iter_mut().for_each(|name| name.reach = Reach::Always);
    Ok(items)
}

pub(super) fn table_expr<'a>(
    binding: &mut Binding<'a>,
    written: &ast::FromItem,
) -> Result<(FromItem, Names<'a>)> {
    quorate_fiber::check_stack()?;
    binding.binder().environment.check_interrupts()?;
    let (alias, (mut source, mut item)) = match written {
        ast::FromItem::Join(join) => return joins::bind_join(binding, join),
        ast::FromItem::Table(table) => {
            (table.alias.as_ref(), bind_table(binding, table).map_err(at(table.name.position))?)
        }
        ast::FromItem::Sampled(table, sample) => {
            let (mut source, item) = bind_table(binding, table).map_err(at(table.name.position))?;
            super::sample::bind_sample(binding, &mut source, sample)?;
            (table.alias.as_ref(), (source, item))
        }
        ast::FromItem::TableAsOf(table, time) => {
            (table.alias.as_ref(), as_of::table_as_of(binding, table, time).map_err(at(table.name.position))?)
        }
        ast::FromItem::Subquery { query, lateral, alias } => {
            (Some(alias), derived_table(binding, query, *lateral)?)
        }
        ast::FromItem::Functions { calls, ordinality, alias } => {
            (alias.as_ref(), bind_functions(binding, calls, *ordinality, alias.as_ref())?)
        }
    };
    if let Some(Alias { name, columns }) = alias {
        (item.name, item.aliased) = (Some(name.into()), true);
        item.rename_columns(columns)?;
        (source.alias, source.has_column_aliases) = (Some(name.clone()), !columns.is_empty());
        for renamed in &item.columns[..columns.len()] {
            if let Some(ColumnRef { position, .. }) = renamed.expr.as_column() {
                source.columns[position].name = renamed.name.clone();
            }
        }
    }
    Ok((FromItem::Source(source), vec![item]))
}

pub(super) fn new_from_source(
    binding: &mut Binding,
    level: usize,
    kind: SourceKind,
    columns: Vec<OutputColumn>,
) -> Result<Box<Source>> {
    let id = binding.new_source(level)?;
    if let SourceKind::Subquery(query) = &kind {
        containers::remember_shapes(binding, id, query);
    }
    Ok(Box::new(Source {
        id,
        kind,
        alias: None,
        columns,
        has_column_aliases: false,
        lateral: false,
        sample: None,
        barriers: Vec::new(),
    }))
}

fn bind_table<'a>(binding: &mut Binding<'a>, table: &ast::Table) -> Result<(Box<Source>, ScopeItem<'a>)> {
    if table.name.schema.is_none()
        && let Some(found) = cte::cte_reference(binding, &table.name.name)?
    {
        return Ok(found);
    }
    if let Some((number, of)) = binding.binder().variables.and_then(|it| it.transition_table(&table.name)) {
        return super::trigger::transition_table(binding, &table.name.name, number, of);
    }
    let relation: &Relation = binding.binder().relation(&table.name)?;
    if relation.kind == RelationKind::CompositeType {
        bail!(WRONG_OBJECT_TYPE, "\"{}\" is a composite type", relation.name);
    }
    let kind = SourceKind::Relation { id: relation.id, only: table.only, lock: None };
    let source = new_from_source(binding, binding.depth(), kind, relation_columns(relation))?;
    binding.sources_mut().set_relation(source.id, relation);
    let item = ScopeItem::of_relation(source.id, relation, None);
    Ok((source, item))
}

/// Binds something that may or may not see the items on its left.
fn laterally<'a, T>(
    binding: &mut Binding<'a>,
    lateral: bool,
    bind: impl FnOnce(&mut Binding<'a>) -> Result<T>,
) -> Result<T> {
    binding.level().lateral = lateral;
    let bound = bind(binding);
    binding.level().lateral = false;
    bound
}

pub(super) fn reads_own_level(binding: &Binding, source: &Source) -> bool {
    binding.innermost_level_read(Node::Source(source)) == Some(binding.depth())
}

fn derived_table<'a>(
    binding: &mut Binding<'a>,
    query: &ast::Query,
    lateral: bool,
) -> Result<(Box<Source>, ScopeItem<'a>)> {
    let query = laterally(binding, lateral, |binding| query::bind_query(binding, query))?;
    let columns = query.columns.clone();
    let mut source = new_from_source(binding, binding.depth(), SourceKind::Subquery(query), columns)?;
    source.lateral = lateral && reads_own_level(binding, &source);
    let item = ScopeItem::of_source(source.id, "", &source.columns);
    Ok((source, item))
}

fn bind_functions<'a>(
    binding: &mut Binding<'a>,
    written: &[ast::FromFunction],
    ordinality: bool,
    alias: Option<&Alias>,
) -> Result<(Box<Source>, ScopeItem<'a>)> {
    let mut bound = Vec::new();
    for function in written {
        let calls = laterally(binding, true, |binding| {
            binding.in_clause(Clause::FROM_FUNCTION, |binding| table_function(binding, function))
        })?;
        bound.extend(calls.into_iter().map(|call| (column_name(&function.call, &call), call, function)));
    }
    // In the clauses that follow, a set-returning call would be one too many.
    binding.level().set_calls = 0;
    let name = bound.first().map(|(name, ..)| name.clone()).unwrap_or_default();
    let scalar_name = alias.filter(|_| bound.len() == 1).map(|alias| Text::new(&alias.name));
    let (mut calls, mut columns) = (Vec::new(), Vec::new());
    for (name, mut call, function) in bound {
        let fields = function_fields(binding, &mut call, &function.definitions).map_err(at(call.position))?;
        match &fields {
            Some(fields) => {
                columns.extend(fields.iter().map(|field| OutputColumn::new(field.name.clone(), field.ty)))
            }
            None => {
                let declared = declared_columns(binding.binder(), &call)
                    .and_then(|fields| Some(fields.first()?.name.clone()));
                columns.push(OutputColumn::new(declared.or(scalar_name.clone()).unwrap_or(name), call.ty));
            }
        }
        calls.push(FunctionSource {
            call,
            fields: fields.map(|fields| fields.iter().map(|field| field.ty).collect()),
        });
    }
    let whole = match &calls[..] {
        [FunctionSource { fields: None, .. }] if !ordinality => Whole::Scalar,
        [only] if !ordinality => Whole::Row(only.call.ty),
        _ => Whole::Row(Type::RECORD),
    };
    columns.extend(ordinality.then(|| OutputColumn::new("ordinality", Type::INT8)));
    let mut source =
        new_from_source(binding, binding.depth(), SourceKind::Functions { calls, ordinality }, columns)?;
    source.lateral = reads_own_level(binding, &source);
    let item = ScopeItem { whole, ..ScopeItem::of_source(source.id, &name, &source.columns) };
    Ok((source, item))
}

/// One call, except that `unnest(a, b)` is a call for each array.
fn table_function(binding: &mut Binding, function: &ast::FromFunction) -> Result<Vec<Expr>> {
    let position = function.call.position;
    let calls = match &function.call.kind {
        ast::ExprKind::Call(call)
            if call.name == ast::Name::plain("unnest", position)
                && call.arguments.len() > 1
                && function.definitions.is_empty() =>
        {
            let arrays = expr::bind_exprs(binding, &call.arguments)?.into_iter();
            let calls = arrays.map(|array| {
                calls::call_with(binding, ast::Name::builtin("unnest", position), vec![array], false)
            });
            calls.collect::<Result<_>>().map_err(at(position))?
        }
        _ => vec![expr::bind_expr(binding, &function.call)?],
    };
    if calls.iter().any(nests_sets) {
        bail_at!(position, FEATURE_NOT_SUPPORTED, "set-returning functions must appear at top level of FROM");
    }
    Ok(calls)
}

fn declared_columns(binder: Binder, call: &Expr) -> Option<Vec<Field>> {
    let ExprKind::Call(call) = &call.kind else { return None };
    Some(calls::output_columns(binder, call)?.fields.to_vec())
}

/// The columns over which a function's records are spread; None if it yields scalars.
fn function_fields(
    binding: &mut Binding,
    call: &mut Expr,
    definitions: &[(String, ast::TypeName)],
) -> Result<Option<Vec<Field>>> {
    let shape = containers::shape_of(binding, call);
    match (shape, definitions.is_empty(), call.ty == Type::RECORD) {
        (Some(shape), true, _) => return Ok(Some(shape.fields.to_vec())),
        (None, true, false) => return Ok(None),
        (None, true, true) => {
            bail!(SYNTAX_ERROR, "a column definition list is required for functions returning \"record\"")
        }
        (Some(_), false, _) => {
            bail!(
                SYNTAX_ERROR,
                "a column definition list is redundant for a function whose columns are known"
            )
        }
        (None, false, false) => {
            bail!(SYNTAX_ERROR, "a column definition list is only allowed for functions returning \"record\"")
        }
        (None, false, true) => {}
    }
    let mut fields: Vec<Field> = Vec::with_capacity(definitions.len());
    for (name, ty) in definitions {
        if fields.iter().any(|field| field.name == name) {
            bail!(DUPLICATE_COLUMN, "column name \"{name}\" specified more than once");
        }
        fields.push(Field::new(name, binding.binder().type_name(ty)?));
    }
    // The functions that read JSON into records learn the wanted fields from one more argument.
    if let ExprKind::Call(call) = &mut call.kind
        && matches!(&call.callee, Callee::Builtin(signature) if signature.starts_with("json"))
    {
        let shape = Arc::new(RowType { fields: fields.clone() });
        let template = Record { values: fields.iter().map(|_| Value::Null).collect(), shape };
        call.arguments.push(Expr::constant(template, Type::RECORD));
    }
    Ok(Some(fields))
}
