//! Views, materialized views and CREATE TABLE AS: relations whose columns come from a query.

use quorate_bind::{Binder, Bound, collation};
use quorate_catalog::collation::{CollationId, collation_with_id, column_collation};
use quorate_catalog::tree::{OutputColumn, Query, Statement};
use quorate_catalog::{Catalog, CheckOption, Column, Oid, Relation, RelationKind, View};
use quorate_context::Context;
use quorate_execute::write::RowWriter;
use quorate_syntax::ast;
use quorate_syntax::ast::{Dml, Name};
use quorate_syntax::ddl::{CreateTableAs, CreateView, Ddl, Lifetime, ObjectKind};
use quorate_txn::{Isolation, TableLock, TableMode};
use quorate_values::{Result, Type, bail, error};

use super::draft::{Draft, vanished};
use super::locking::change_catalog;
use super::lookup::{self, wrong_kind};
use super::options::set_options;
use super::recursive_view::recursive_query;
use super::{event_trigger, table, truncate};

/// Binds the query that defines a relation, and gives its columns the names that the user chose.
fn defining_query(draft: &mut Draft, query: &ast::Query, names: &[String]) -> Result<Query> {
    let mut query = draft.binder().definition(query)?;
    rename_outputs(&mut query.columns, names).map(|()| query)
}

/// Gives the relation a column for each of the query's outputs that it lacks. `outputs` are those, renamed.
fn append_outputs(
    draft: &Draft,
    relation: &mut Relation,
    query: &Query,
    outputs: &[OutputColumn],
) -> Result<()> {
    let collations = collation::of_outputs(draft.binder(), query)?;
    for (position, (output, collation)) in outputs.iter().zip(collations).enumerate() {
        match relation.columns.get_mut(position) {
            Some(kept) => replace_collation(draft, kept, collation)?,
            None => {
                let column = Column { collation, ..Column::new(0, output.name.as_str(), output.ty) };
                table::append_column(draft.catalog(), relation, column)?;
            }
        }
    }
    Ok(())
}

/// A view of an earlier release has recorded no collations, so one order by code point may replace another.
fn replace_collation(draft: &Draft, column: &mut Column, collation: Option<CollationId>) -> Result<()> {
    let catalog = draft.catalog();
    let named = |column: &Column| collation_with_id(catalog, column_collation(catalog, column)?);
    let from = named(column);
    column.collation = collation;
    match from.zip(named(column)) {
        Some((from, to))
            if from.order(catalog, draft.cx().database()) != to.order(catalog, draft.cx().database()) =>
        {
            let (name, from, to) = (&column.name, &from.name, &to.name);
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot change collation of view column \"{name}\" from \"{from}\" to \"{to}\""
            )
        }
        _ => Ok(()),
    }
}

fn reads_temporary(catalog: &Catalog, query: &Query) -> bool {
    let mut found = false;
    query.references(&mut |address| {
        found |= catalog.relation(address.id).is_some_and(|relation| relation.is_temporary())
    });
    found
}

pub(super) fn create_view(draft: &mut Draft, statement: &CreateView) -> Result<()> {
    let mut written = ast::Query::clone(&statement.query);
    if written.take_into().is_some() {
        bail!(FEATURE_NOT_SUPPORTED, "views must not contain SELECT INTO");
    } else if statement.recursive && statement.check_option.is_some() {
        bail!(FEATURE_NOT_SUPPORTED, "WITH CHECK OPTION not supported on recursive views");
    } else if statement.recursive {
        written = recursive_query(&statement.name, &statement.columns, written);
    }
    let query = defining_query(draft, &written, &statement.columns)?;
    forbid_writes(&query, "views")?;
    let mut lifetime = statement.lifetime;
    if lifetime == Lifetime::Unlogged {
        bail!(SYNTAX_ERROR, "views cannot be unlogged because they do not have storage");
    } else if lifetime == Lifetime::Permanent && reads_temporary(draft.catalog(), &query) {
        draft.messages_mut().notice(format!("view \"{}\" will be a temporary view", statement.name.name));
        lifetime = Lifetime::Temporary;
    }
    let mut view = table::new_relation(draft, &statement.name, lifetime, RelationKind::View)?;
    if let Some(old) =
        draft.catalog().relation_named(view.schema, &view.name).filter(|_| statement.or_replace).cloned()
    {
        lookup::require_owner(draft, old.id)?;
        draft.locks_mut().table(&old, TableMode::AccessExclusive);
        check_replacement(draft.catalog(), &old, &query.columns)?;
        view = Relation { options: Vec::new(), ..Relation::clone(&old) };
    }
    let id = view.id;
    append_outputs(draft, &mut view, &query, &query.columns)?;
    view.view = Some(View::new(query, true));
    let mut options = statement.options.clone();
    let level =
        statement.check_option.map(|level| if level == CheckOption::Local { "local" } else { "cascaded" });
    options.extend(level.map(|level| ("check_option".to_owned(), level.to_owned())));
    set_options(&mut view, &options)?;
    draft.put(view)?;
    check_view_option(draft, id)
}

/// A replacement may only add columns, so that whatever reads the view stays valid.
fn check_replacement(catalog: &Catalog, old: &Relation, outputs: &[OutputColumn]) -> Result<()> {
    if old.kind != RelationKind::View {
        return Err(wrong_kind(&old.name, ObjectKind::View));
    } else if outputs.len() < old.columns.len() {
        bail!(INVALID_TABLE_DEFINITION, "cannot drop columns from view");
    }
    for (column, output) in old.columns.iter().zip(outputs) {
        if column.name != output.name {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot change name of view column \"{}\" to \"{}\"",
                column.name,
                output.name
            );
        } else if column.ty != output.ty {
            let [from, to] = [column.ty, output.ty].map(|ty| ty.full_name(catalog));
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot change data type of view column \"{}\" from {from} to {to}",
                column.name
            );
        }
    }
    Ok(())
}

/// Fails if the relation is a view with a check option that cannot be written through.
pub(super) fn check_view_option(draft: &Draft, id: Oid) -> Result<()> {
    let relation = draft.relation(id)?;
    let checked = relation.view.as_ref().filter(|view| view.check_option.is_some());
    match checked.and_then(|view| draft.binder().why_not_updatable(&view.query)) {
        Some(reason) => Err(error!(
            FEATURE_NOT_SUPPORTED,
            "WITH CHECK OPTION is supported only on automatically updatable views"
        )
        .with_hint(reason)),
        None => Ok(()),
    }
}

/// Creates the empty relation, and returns it with the statement that fills it.
fn draft_table_as(
    draft: &mut Draft,
    statement: &CreateTableAs,
    query: &Dml,
    parameters: &[Type],
    owner: Binder,
) -> Result<Option<(Oid, Bound)>> {
    let Dml::Query(written) = query else { bail!(WRONG_OBJECT_TYPE, "prepared statement is not a SELECT") };
    if statement.materialized && statement.table.lifetime == Lifetime::Unlogged {
        bail!(FEATURE_NOT_SUPPORTED, "materialized views cannot be unlogged");
    }
    let binder = Binder { function: owner.function, variables: owner.variables, ..draft.binder() };
    let bound = binder.statement(query, Some(parameters).filter(|types| !types.is_empty()))?;
    for used in &bound.relations {
        // The new table's columns must stay those of the query until it has run.
        let relation = draft.relation(used.relation)?;
        if relation.kind != RelationKind::Computed {
            draft.locks_mut().table(&relation, TableMode::AccessShare);
        }
    }
    let kind = if statement.materialized { RelationKind::MaterializedView } else { RelationKind::Table };
    let Some(mut table) = table::new_table(draft, &statement.table, kind)? else { return Ok(None) };
    let mut outputs = bound.statement.columns().unwrap_or_default().to_vec();
    rename_outputs(&mut outputs, &statement.columns)?;
    if let Statement::Query(query) = &bound.statement {
        append_outputs(draft, &mut table, query, &outputs)?;
    }
    if statement.materialized {
        let query = defining_query(draft, written, &statement.columns)?;
        forbid_writes(&query, "materialized views")?;
        if table.is_temporary() || reads_temporary(draft.catalog(), &query) {
            bail!(FEATURE_NOT_SUPPORTED, "materialized views must not use temporary tables or views");
        }
        table.view = Some(View::new(query, statement.with_data));
    }
    let id = table.id;
    draft.put(table).map(|()| Some((id, bound)))
}

/// Prepares a materialized view to be filled again, and returns it with its query.
fn draft_refresh(
    draft: &mut Draft,
    name: &Name,
    concurrently: bool,
    with_data: bool,
) -> Result<(Oid, Query)> {
    let id = lookup::relation_or_index(draft, name)?;
    lookup::require_owner(draft, id)?;
    let relation = draft
        .catalog()
        .relation(id)
        .filter(|relation| relation.kind == RelationKind::MaterializedView)
        .cloned();
    let relation = relation
        .ok_or_else(|| error!(FEATURE_NOT_SUPPORTED, "\"{}\" is not a materialized view", name.name))?;
    let view = relation.view.as_ref().ok_or_else(|| vanished(id))?;
    let is_row_key = |index: &quorate_catalog::Index| {
        index.unique && index.predicate.is_none() && index.key_columns().is_some()
    };
    if !concurrently {
        truncate::empty(draft, id);
        draft.change_relation(id, |relation| {
            relation.view.iter_mut().for_each(|view| view.populated = with_data)
        })?;
    } else if !view.populated {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "CONCURRENTLY cannot be used when the materialized view is not populated"
        );
    } else if !with_data {
        bail!(SYNTAX_ERROR, "CONCURRENTLY and WITH NO DATA options cannot be used together");
    } else if !relation.indexes.iter().any(is_row_key) {
        return Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot refresh materialized view \"{name}\" concurrently"
        )
        .with_hint(
            "Create a unique index with no WHERE clause on one or more columns of the materialized view.",
        ));
    } else {
        draft.locks_mut().table(&relation, TableMode::Exclusive);
    }
    Ok((id, view.query.clone()))
}

fn rename_outputs(outputs: &mut [OutputColumn], names: &[String]) -> Result<()> {
    if names.len() > outputs.len() {
        bail!(SYNTAX_ERROR, "too many column names were specified");
    }
    outputs.iter_mut().zip(names).for_each(|(output, name)| output.name = name.into());
    Ok(())
}

fn forbid_writes(query: &Query, what: &str) -> Result<()> {
    if query.with.iter().any(|cte| matches!(cte.body, Statement::Modify(_))) {
        bail!(FEATURE_NOT_SUPPORTED, "{what} must not contain data-modifying statements in WITH");
    }
    Ok(())
}

pub(super) fn tag(statement: &CreateTableAs) -> &'static str {
    match statement {
        CreateTableAs { materialized: true, .. } => "CREATE MATERIALIZED VIEW",
        CreateTableAs { is_select_into: true, .. } => "SELECT INTO",
        _ => "CREATE TABLE AS",
    }
}

/// Runs the statement with `query` as its source, whose parameters are the context's and have these
/// types, and the names that `owner` gives them. Returns the command tag.
pub fn create_table_as(
    cx: &Context,
    statement: &CreateTableAs,
    query: &Dml,
    parameters: &[Type],
    owner: Binder,
) -> Result<String> {
    cx.require_writable(tag(statement))?;
    let body = || create_and_fill(cx, statement, query, parameters, owner);
    event_trigger::around(cx, &Ddl::CreateTableAs(statement.clone()), tag(statement), body)
}

fn create_and_fill(
    cx: &Context,
    statement: &CreateTableAs,
    query: &Dml,
    parameters: &[Type],
    owner: Binder,
) -> Result<String> {
    match change_catalog(cx, |draft| draft_table_as(draft, statement, query, parameters, owner))? {
        Some((table, source)) if statement.with_data => {
            let rows = match statement.materialized {
                true => as_owner_of(cx, table, |_| fill(cx, table, &source)),
                false => fill(cx, table, &source),
            };
            Ok(format!("SELECT {}", rows?))
        }
        _ => Ok(tag(statement).to_owned()),
    }
}

pub(super) fn refresh(cx: &Context, name: &Name, concurrently: bool, with_data: bool) -> Result<()> {
    let (view, query) = change_catalog(cx, |draft| draft_refresh(draft, name, concurrently, with_data))?;
    if concurrently {
        delete_rows(cx, view, Context::declare_fresh)?;
        // Rows that an earlier refresh has replaced would stay in the snapshot, beside the new ones.
        if cx.transaction().isolation() == Isolation::RepeatableRead {
            delete_rows(cx, view, Context::declare)?;
        }
    }
    if !with_data {
        return Ok(());
    }
    as_owner_of(cx, view, |cx| fill(cx, view, &Binder::new(cx).expand(Statement::Query(Box::new(query)))?))
        .map(drop)
}

/// Runs `body` as the owner of a materialized view that the statement may have just made.
fn as_owner_of<T>(cx: &Context, view: Oid, body: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
    let newest = cx.nested(Vec::new())?;
    newest.as_owner(newest.catalog().relation(view).ok_or_else(|| vanished(view))?, body)
}

/// Deletes every row and index entry, while others go on reading them in their snapshots. Each is locked, since the
/// table's lock lets readers in, and a SERIALIZABLE one has no snapshot.
fn delete_rows(
    cx: &Context,
    id: Oid,
    declare: impl for<'c> Fn(&'c Context, &[TableLock]) -> &'c quorate_txn::Statement,
) -> Result<()> {
    let cx = cx.nested(Vec::new())?;
    let (relation, statement) = (cx.catalog().relation(id).ok_or_else(|| vanished(id))?, declare(&cx, &[]));
    for space in relation.spaces().map(|space| quorate_context::schema::space(relation, space)) {
        let mut scan = quorate_txn::Scan::new(space, quorate_txn::KeyRange::all());
        while let Some(page) = cx.wait(statement.next_page(&mut scan))? {
            page.iter().for_each(|(key, _)| statement.delete(space, key));
            if statement.should_spill() {
                cx.wait(statement.spill())?;
            }
        }
    }
    cx.finish()
}

/// Stores the rows of a query in a table that has exactly its columns.
fn fill(cx: &Context, table: Oid, bound: &Bound) -> Result<u64> {
    let positions: Vec<usize> = (0..bound.statement.columns().map_or(0, <[_]>::len)).collect();
    let (reading, writing) = (cx.nested(cx.parameters().to_vec())?, cx.nested(Vec::new())?);
    quorate_bind::check_privileges(&reading, bound)?;
    let mut writer = RowWriter::new(&writing, table, &positions)?;
    let plan = quorate_execute::plan(&bound.statement, &reading)?;
    plan.declare(&reading);
    let mut source = quorate_execute::Cursor::start(&plan, &reading)?;
    while let Some(row) = source.next()? {
        writer.push(&writing, row.to_vec(), 0)?;
    }
    reading.finish()?;
    let rows = writer.finish(&writing)?;
    writing.finish().map(|()| rows)
}
