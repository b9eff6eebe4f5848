//! The leaves of `FROM`: relations, subqueries and functions.

use std::sync::Arc;

use quorate_catalog::tree::{
    Callee, ColumnRef, Expr, ExprKind, FromItem, FunctionSource, Node, OutputColumn, Source, SourceKind,
};
use quorate_catalog::{Relation, RelationKind};
use quorate_syntax::ast;
use quorate_syntax::ast::Alias;
use quorate_values::{Field, Record, Result, RowType, Text, Type, Value, bail};

use super::clause::Clause;
use super::coerce::nests_sets;
use super::naming::column_name;
use super::scope::{Reach, ScopeItem, Whole, check_distinct_names};
use super::state::Binding;
use super::{at, bail_at};

/// The names that an item of `FROM` brings. The last stands for the item as a whole.
pub(super) type Names<'a> = Vec<ScopeItem<'a>>;

/// A relation's columns as those of a source.
pub(super) fn relation_columns(relation: &Relation) -> Vec<OutputColumn> {
    relation.columns.iter().map(|column| OutputColumn::new(&column.name, column.ty)).collect()
}

impl<'a> Binding<'a> {
    /// Binds a `FROM` list, and brings its names into scope.
    pub fn from(&mut self, written: &[ast::FromItem]) -> Result<Vec<FromItem>> {
        let mut items = Vec::with_capacity(written.len());
        for item in written {
            let (item, mut names) = self.table_expr(item)?;
            check_distinct_names(&self.level().items, &names)?;
            names.iter_mut().for_each(|name| name.reach = Reach::Lateral);
            self.level().items.extend(names);
            items.push(item);
        }
        self.level().items.iter_mut().for_each(|name| name.reach = Reach::Always);
        Ok(items)
    }

    pub fn table_expr(&mut self, written: &ast::FromItem) -> Result<(FromItem, Names<'a>)> {
        quorate_fiber::check_stack()?;
        self.names.environment.check_interrupts()?;
        let (alias, (mut source, mut item)) = match written {
            ast::FromItem::Join(join) => return self.join(join),
            ast::FromItem::Table(table) => {
                (table.alias.as_ref(), self.table(table).map_err(at(table.name.position))?)
            }
            ast::FromItem::TableAsOf(table, time) => {
                (table.alias.as_ref(), self.table_as_of(table, time).map_err(at(table.name.position))?)
            }
            ast::FromItem::Subquery { query, lateral, alias } => {
                (Some(alias), self.derived_table(query, *lateral)?)
            }
            ast::FromItem::Functions { calls, ordinality, alias } => {
                (alias.as_ref(), self.functions(calls, *ordinality, alias.as_ref())?)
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

    pub fn new_from_source(
        &mut self,
        level: usize,
        kind: SourceKind,
        columns: Vec<OutputColumn>,
    ) -> Result<Box<Source>> {
        let id = self.new_source(level)?;
        if let SourceKind::Subquery(query) = &kind {
            self.remember_shapes(id, query);
        }
        Ok(Box::new(Source { id, kind, alias: None, columns, has_column_aliases: false, lateral: false }))
    }

    fn table(&mut self, table: &ast::Table) -> Result<(Box<Source>, ScopeItem<'a>)> {
        if table.name.schema.is_none()
            && let Some(found) = self.cte_reference(&table.name.name)?
        {
            return Ok(found);
        }
        let relation: &Relation = self.names.relation(&table.name)?;
        if relation.kind == RelationKind::CompositeType {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is a composite type", relation.name);
        }
        let kind = SourceKind::Relation { id: relation.id, only: table.only, lock: None };
        let source = self.new_from_source(self.depth(), kind, relation_columns(relation))?;
        self.source_mut(source.id).relation = Some(relation);
        let item = ScopeItem::of_relation(source.id, relation, None);
        Ok((source, item))
    }

    /// Binds something that may or may not see the items on its left.
    fn laterally<T>(&mut self, lateral: bool, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.level().lateral = lateral;
        let bound = bind(self);
        self.level().lateral = false;
        bound
    }

    pub fn reads_own_level(&self, source: &Source) -> bool {
        self.innermost_level_read(Node::Source(source)) == Some(self.depth())
    }

    fn derived_table(&mut self, query: &ast::Query, lateral: bool) -> Result<(Box<Source>, ScopeItem<'a>)> {
        let query = self.laterally(lateral, |binding| binding.query(query))?;
        let columns = query.columns.clone();
        let mut source = self.new_from_source(self.depth(), SourceKind::Subquery(query), columns)?;
        source.lateral = lateral && self.reads_own_level(&source);
        let item = ScopeItem::of_source(source.id, "", &source.columns);
        Ok((source, item))
    }

    fn functions(
        &mut self,
        written: &[ast::FromFunction],
        ordinality: bool,
        alias: Option<&Alias>,
    ) -> Result<(Box<Source>, ScopeItem<'a>)> {
        let mut bound = Vec::new();
        for function in written {
            let calls = self.laterally(true, |binding| {
                binding.in_clause(Clause::FROM_FUNCTION, |binding| binding.table_function(function))
            })?;
            bound.extend(calls.into_iter().map(|call| (column_name(&function.call, &call), call, function)));
        }
        // In the clauses that follow, a set-returning call would be one too many.
        self.level().set_calls = 0;
        let name = bound.first().map(|(name, ..)| name.clone()).unwrap_or_default();
        let scalar_name = alias.filter(|_| bound.len() == 1).map(|alias| Text::new(&alias.name));
        let (mut calls, mut columns) = (Vec::new(), Vec::new());
        for (name, mut call, function) in bound {
            let fields = self.function_fields(&mut call, &function.definitions).map_err(at(call.position))?;
            match &fields {
                Some(fields) => {
                    columns.extend(fields.iter().map(|field| OutputColumn::new(field.name.clone(), field.ty)))
                }
                None => {
                    let declared =
                        self.declared_columns(&call).and_then(|fields| Some(fields.first()?.name.clone()));
                    columns
                        .push(OutputColumn::new(declared.or(scalar_name.clone()).unwrap_or(name), call.ty));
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
            self.new_from_source(self.depth(), SourceKind::Functions { calls, ordinality }, columns)?;
        source.lateral = self.reads_own_level(&source);
        let item = ScopeItem { whole, ..ScopeItem::of_source(source.id, &name, &source.columns) };
        Ok((source, item))
    }

    /// One call, except that `unnest(a, b)` is a call for each array.
    fn table_function(&mut self, function: &ast::FromFunction) -> Result<Vec<Expr>> {
        let position = function.call.position;
        let calls = match &function.call.kind {
            ast::ExprKind::Call(call)
                if call.name == ast::Name::plain("unnest", position)
                    && call.arguments.len() > 1
                    && function.definitions.is_empty() =>
            {
                let arrays = self.exprs(&call.arguments)?.into_iter();
                let calls = arrays
                    .map(|array| self.call_with(ast::Name::builtin("unnest", position), vec![array], false));
                calls.collect::<Result<_>>().map_err(at(position))?
            }
            _ => vec![self.expr(&function.call)?],
        };
        if calls.iter().any(nests_sets) {
            bail_at!(
                position,
                FEATURE_NOT_SUPPORTED,
                "set-returning functions must appear at top level of FROM"
            );
        }
        Ok(calls)
    }

    fn declared_columns(&self, call: &Expr) -> Option<Vec<Field>> {
        let ExprKind::Call(call) = &call.kind else { return None };
        Some(self.output_columns(call)?.fields.to_vec())
    }

    /// The columns over which a function's records are spread; None if it yields scalars.
    fn function_fields(
        &mut self,
        call: &mut Expr,
        definitions: &[(String, ast::TypeName)],
    ) -> Result<Option<Vec<Field>>> {
        let shape = self.shape(call);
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
                bail!(
                    SYNTAX_ERROR,
                    "a column definition list is only allowed for functions returning \"record\""
                )
            }
            (None, false, true) => {}
        }
        let mut fields: Vec<Field> = Vec::with_capacity(definitions.len());
        for (name, ty) in definitions {
            if fields.iter().any(|field| field.name == name) {
                bail!(DUPLICATE_COLUMN, "column name \"{name}\" specified more than once");
            }
            fields.push(Field::new(name, self.names.type_name(ty)?));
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
}
