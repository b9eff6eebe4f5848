//! What the names of tables and columns mean at each point of a statement.

use quorate_catalog::tree::{Expr, ExprKind, OutputColumn, Row, SourceId};
use quorate_catalog::{Catalog, Relation, RelationKind};
use quorate_syntax::ast::Name;
use quorate_values::{Error, Result, Text, Type, bail, error};

use super::binding::Binding;
use super::scopes::Scopes;
use super::{calls, containers, function_body, system_columns, variables};

/// Whether PostgreSQL's tables have such a column.
pub(super) fn is_system_column(name: &str) -> bool {
    matches!(name, "tableoid" | "ctid" | "xmin" | "xmax" | "cmin" | "cmax")
}

/// Something in `FROM` as names see it.
#[derive(Clone)]
pub(super) struct ScopeItem<'a> {
    /// None for a join without an alias.
    pub name: Option<Text>,
    pub columns: Vec<ScopeColumn>,
    /// None for a join.
    pub source: Option<SourceId>,
    pub relation: Option<&'a Relation>,
    pub aliased: bool,
    pub whole: Whole,
    /// Whether it is a table's own row, with PostgreSQL's system columns.
    pub stored: bool,
    /// Whether its columns can be named without it. Inside a join, they are the join's.
    pub columns_visible: bool,
    pub reach: Reach,
}

/// What the name of an item stands for as a value.
#[derive(Clone, Copy)]
pub(super) enum Whole {
    /// A row of this type.
    Row(Type),
    /// Its only column, as for a function that returns a scalar.
    Scalar,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    Always,
    /// While `FROM` is being bound, only from `LATERAL` items.
    Lateral,
    /// `LATERAL` items find it and may not use it.
    Forbidden,
    /// Not found at all.
    Hidden,
}

#[derive(Clone)]
pub(super) struct ScopeColumn {
    pub name: Text,
    pub expr: Expr,
    /// Whether `*` includes it.
    pub starred: bool,
}

impl<'a> ScopeItem<'a> {
    pub fn new(name: Option<Text>, columns: Vec<ScopeColumn>) -> Self {
        let (aliased, stored, columns_visible, whole) = (true, false, true, Whole::Row(Type::RECORD));
        Self {
            name,
            columns,
            source: None,
            relation: None,
            aliased,
            stored,
            whole,
            columns_visible,
            reach: Reach::Always,
        }
    }

    pub fn of_source(id: SourceId, name: &str, columns: &[OutputColumn]) -> Self {
        let columns = columns.iter().enumerate().map(|(position, column)| ScopeColumn {
            name: column.name.clone(),
            expr: Expr::column(id, position, column.ty),
            starred: true,
        });
        Self { source: Some(id), ..Self::new(Some(name.into()), columns.collect()) }
    }

    pub fn of_relation(id: SourceId, relation: &'a Relation, alias: Option<&str>) -> Self {
        let columns = relation.live_columns().map(|column| ScopeColumn {
            name: Text::new(&column.name),
            expr: Expr::column(id, column.position(), column.ty),
            starred: true,
        });
        let name = Some(alias.unwrap_or(&relation.name).into());
        Self {
            source: Some(id),
            relation: Some(relation),
            aliased: alias.is_some(),
            stored: relation.kind != RelationKind::View,
            whole: Whole::Row(if relation.row_type == 0 {
                Type::RECORD
            } else {
                Type::new(relation.row_type)
            }),
            ..Self::new(name, columns.collect())
        }
    }

    /// Applies `AS t(a, b)`.
    pub fn rename_columns(&mut self, names: &[String]) -> Result<()> {
        if names.len() > self.columns.len() {
            let (table, available) = (self.name.as_deref().unwrap_or_default(), self.columns.len());
            bail!(
                INVALID_COLUMN_REFERENCE,
                "table \"{table}\" has {available} columns available but {} columns specified",
                names.len()
            );
        }
        self.columns.iter_mut().zip(names).for_each(|(column, name)| column.name = name.into());
        Ok(())
    }

    pub fn column(&self, name: &str) -> Result<Option<Expr>> {
        let mut matching = self.columns.iter().filter(|column| column.name == name);
        match (matching.next(), matching.next()) {
            (Some(_), Some(_)) => Err(ambiguous_column(name)),
            (Some(column), None) => Ok(Some(column.expr.clone())),
            (None, _) => match self.source.filter(|_| self.stored) {
                Some(source) if name == "tableoid" => {
                    Ok(Some(Expr::new(ExprKind::TableOid(source), Type::OID)))
                }
                Some(source) if is_system_column(name) => {
                    system_columns::bind(source, self.relation, name).map(Some)
                }
                _ => Ok(None),
            },
        }
    }

    fn whole_row(&self, catalog: &Catalog) -> Expr {
        let Whole::Row(ty) = self.whole else { return self.columns[0].expr.clone() };
        let fields = self.columns.iter().map(|column| column.expr.clone()).collect();
        let names = match containers::type_shape(catalog, ty) {
            Some(shape) => shape.fields.iter().map(|field| field.name.clone()).collect(),
            None => self.columns.iter().map(|column| column.name.clone()).collect(),
        };
        Expr::new(ExprKind::Row(Box::new(Row { fields, names, whole: self.source })), ty)
    }

    pub fn check_reach(&self) -> Result<&Self> {
        if self.reach == Reach::Forbidden {
            let detail = "The combining JOIN type must be INNER or LEFT for a LATERAL reference.";
            let name = self.name.as_deref().unwrap_or("unnamed_join");
            let error = error!(
                INVALID_COLUMN_REFERENCE,
                "invalid reference to FROM-clause entry for table \"{name}\""
            );
            return Err(error.with_detail(detail));
        }
        Ok(self)
    }
}

pub(super) fn ambiguous_column(name: &str) -> Error {
    error!(AMBIGUOUS_COLUMN, "column reference \"{name}\" is ambiguous")
}

/// Fails if two items would go by one name. Unaliased tables of different schemas may.
pub(super) fn check_distinct_names(earlier: &[ScopeItem], later: &[ScopeItem]) -> Result<()> {
    for (a, b) in later.iter().flat_map(|b| earlier.iter().map(move |a| (a, b))) {
        let different_tables =
            !a.aliased && !b.aliased && a.relation.map(|r| r.id) != b.relation.map(|r| r.id);
        if let Some(name) = a.name.as_ref().filter(|_| a.name == b.name && !different_tables) {
            bail!(DUPLICATE_ALIAS, "table name \"{name}\" specified more than once");
        }
    }
    Ok(())
}

/// The item that `table`, `schema.table` or `database.schema.table` stands for.
fn find_item<'b, 'a>(binding: &'b Binding<'a>, qualifier: &[String]) -> Result<Option<&'b ScopeItem<'a>>> {
    let (name, schemas) = match qualifier {
        [name] => (name, None),
        [database @ .., schema, name] if database.len() <= 1 => {
            let (database, schema) = (database.first().cloned(), Some(schema.clone()));
            match binding.binder().schemas(&Name { database, schema, name: name.clone(), position: 0 }) {
                Err(_) if qualifier.len() == 2 => return Ok(None),
                schemas => (name, Some(schemas?)),
            }
        }
        _ => bail!(SYNTAX_ERROR, "improper qualified name (too many dotted names): {}", qualifier.join(".")),
    };
    for level in binding.scopes().levels().iter().rev() {
        let mut matching = level.visible().filter(|item| {
            let in_schema =
                |schemas: &[_]| !item.aliased && item.relation.is_some_and(|r| schemas.contains(&r.schema));
            item.name.as_deref() == Some(name) && schemas.is_none_or(in_schema)
        });
        match (matching.next(), matching.next()) {
            (Some(_), Some(_)) => bail!(AMBIGUOUS_ALIAS, "table reference \"{name}\" is ambiguous"),
            (Some(item), None) => return item.check_reach().map(Some),
            (None, _) => {}
        }
    }
    Ok(None)
}

fn missing_table(scopes: &Scopes, qualifier: &[String]) -> Error {
    let name = qualifier.last().map_or("", String::as_str);
    let mut items = scopes.levels().iter().rev().flat_map(|level| &level.items);
    let Some(item) = items
        .find(|item| item.name.as_deref() == Some(name) || item.relation.is_some_and(|r| r.name == name))
    else {
        return error!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\"");
    };
    let hint = match item.name.as_deref().filter(|&alias| alias != name) {
        Some(alias) => format!("Perhaps you meant to reference the table alias \"{alias}\"."),
        None => format!(
            "There is an entry for table \"{name}\", but it cannot be referenced from this part of the query."
        ),
    };
    error!(UNDEFINED_TABLE, "invalid reference to FROM-clause entry for table \"{name}\"").with_hint(hint)
}

/// `a`, `t.a` and so on. Failing a column, it may be a whole row, a function of one, or an argument.
pub(super) fn bind_column(binding: &mut Binding, names: &[String]) -> Result<Expr> {
    variables::or_column(binding, names, |binding| column_or_argument(binding, names))
}

fn column_or_argument(binding: &mut Binding, names: &[String]) -> Result<Expr> {
    binding.level().clause.allow_column()?;
    let Some((name, qualifier)) = names.split_last() else {
        return Err(Error::internal("a column has no name"));
    };
    if qualifier.is_empty() {
        for level in binding.scopes().levels().iter().rev() {
            if let Some(column) = level.column(name)? {
                return Ok(column);
            }
        }
        if let Some(item) = find_item(binding, names)? {
            return Ok(item.whole_row(binding.catalog()));
        }
        return function_body::named_argument(binding, names)?
            .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"));
    }
    let Some(item) = find_item(binding, qualifier)? else {
        return function_body::named_argument(binding, names)?
            .ok_or_else(|| missing_table(binding.scopes(), qualifier));
    };
    if let Some(column) = item.column(name)? {
        return Ok(column);
    }
    let missing = error!(UNDEFINED_COLUMN, "column {}.{name} does not exist", qualifier[qualifier.len() - 1]);
    let row = item.whole_row(binding.catalog());
    calls::attribute_call(binding, name, row)?.ok_or(missing)
}

/// The row that `t.*` stands for in an expression.
pub(super) fn whole_row(binding: &mut Binding, qualifier: &[String]) -> Result<Expr> {
    match find_item(binding, qualifier)? {
        Some(item) => Ok(item.whole_row(binding.catalog())),
        None if let Some(variable) = variables::named(binding, qualifier) => variable,
        None => function_body::named_argument(binding, qualifier)?
            .ok_or_else(|| missing_table(binding.scopes(), qualifier)),
    }
}

/// The columns that `*` or `t.*` stands for in a list.
pub(super) fn star(binding: &mut Binding, qualifier: &[String]) -> Result<Vec<(Text, Expr)>> {
    let starred = |item: &ScopeItem| -> Vec<_> {
        let columns = item.columns.iter().filter(|column| column.starred);
        columns.map(|column| (column.name.clone(), column.expr.clone())).collect()
    };
    if qualifier.is_empty() {
        let mut items = binding.level().visible().filter(|item| item.columns_visible).peekable();
        if items.peek().is_none() {
            bail!(SYNTAX_ERROR, "SELECT * with no tables specified is not valid");
        }
        return Ok(items.flat_map(starred).collect());
    }
    match find_item(binding, qualifier)? {
        Some(item) => Ok(starred(item)),
        None => {
            let argument = whole_row(binding, qualifier)?;
            containers::all_fields(binding, argument)
        }
    }
}

/// `table.column`, for messages.
pub(super) fn describe_column(scopes: &Scopes, column: &Expr) -> String {
    let items = scopes.levels().iter().rev().flat_map(|level| &level.items);
    let mut names = items.filter_map(|item| {
        let name = item.columns.iter().find(|candidate| candidate.expr == *column)?;
        Some(format!("{}.{}", item.name.as_ref()?, name.name))
    });
    names.next().unwrap_or_else(|| system_columns::first_in(column).map_or("tableoid", |it| it.name()).into())
}
