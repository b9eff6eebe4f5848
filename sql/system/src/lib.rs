//! `pg_catalog`, `information_schema`, and the functions that describe the database.
//!
//! The relations have PostgreSQL 15's columns and are computed from the catalog, so clients query them
//! like any table. A feature that Quorate lacks has its relation all the same, with no rows.

mod acl;
mod activity;
mod cluster;
mod functions;
mod information_schema;
pub mod last_backup;
pub mod monitor;
pub mod peers;
mod pg_catalog;
mod pg_stat;
pub mod shown;
pub mod text_search;
pub mod tree_reference;

use std::sync::Arc;

use quorate_catalog::{Function, Object, Oid, Relation, Schema, UserType, oids};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, Focus};

pub use cluster::describe_placement;
pub use functions::{declare, table};
pub use pg_catalog::{class, default_id};
pub use pg_stat::log_files::supply_data_folder;
pub use pg_stat::sessions::Report as ProgressReport;

pub const RELATIONS: &[&[ComputedRelation]] = &[
    pg_catalog::absent::RELATIONS,
    pg_catalog::access_methods::RELATIONS,
    pg_catalog::aggregates::RELATIONS,
    pg_catalog::classes::RELATIONS,
    pg_catalog::collations::RELATIONS,
    pg_catalog::column_statistics::RELATIONS,
    pg_catalog::constraints::RELATIONS,
    pg_catalog::dependencies::RELATIONS,
    pg_catalog::extended_statistics::RELATIONS,
    pg_catalog::extensions::RELATIONS,
    pg_catalog::large_objects::RELATIONS,
    pg_catalog::large_objects::SECRETS,
    pg_catalog::operators::RELATIONS,
    pg_catalog::policies::RELATIONS,
    pg_catalog::policies::VIEWS,
    pg_catalog::publications::RELATIONS,
    pg_catalog::ranges::RELATIONS,
    pg_catalog::routines::RELATIONS,
    pg_catalog::shared::RELATIONS,
    pg_catalog::shared::SECRETS,
    pg_catalog::subscriptions::RELATIONS,
    pg_catalog::triggers::RELATIONS,
    pg_catalog::types::RELATIONS,
    pg_catalog::views::RELATIONS,
    information_schema::constraints::RELATIONS,
    information_schema::privileges::RELATIONS,
    information_schema::privileges::SYNONYMS,
    information_schema::routines::RELATIONS,
    information_schema::tables::RELATIONS,
    information_schema::triggers::RELATIONS,
    pg_stat::databases::VIEWS,
    pg_stat::relations::BLOCKS,
    pg_stat::relations::INDEXES,
    pg_stat::relations::TABLES,
    pg_stat::relations::TABLES_IN_TRANSACTION,
    pg_stat::sessions::VIEWS,
    text_search::RELATIONS,
    activity::POSTGRES_VIEWS,
    activity::QUORATE_VIEWS,
    cluster::VIEWS,
    crate::monitor::POSTGRES_VIEWS,
    crate::monitor::QUORATE_VIEWS,
];

/// Whether the current database has the schema, and shows it.
fn is_in_database(cx: &Context, schema: Oid) -> bool {
    let shown = cx.catalog().schema(schema).filter(|schema| schema.name != Schema::LARGE_OBJECTS);
    let database = shown.map(|schema| schema.database);
    database == Some(cx.database()) || database == Some(oids::EVERY_DATABASE)
}

/// The object that is or contains `id`, unless it belongs to another database.
fn local_container(cx: &Context, id: Oid) -> Option<&Object> {
    let object = cx.catalog().container(id)?;
    let database = cx.catalog().database_of(object).unwrap_or(oids::EVERY_DATABASE);
    (database == cx.database() || database == oids::EVERY_DATABASE).then_some(object)
}

fn schemas(cx: &Context) -> impl Iterator<Item = &Arc<Schema>> {
    cx.catalog().schemas().filter(|schema| is_in_database(cx, schema.id))
}

/// The current database's relations, or only those in [focus](Focus).
fn relations(cx: &Context) -> impl Iterator<Item = &Relation> {
    let (catalog, focus) = (cx.catalog(), Focus::current(cx).map(|focus| focus.objects.clone()));
    let all = focus.is_none().then(|| catalog.relations()).into_iter().flatten();
    all.chain(focus.into_iter().flatten().filter_map(|id| catalog.relation(id)))
        .filter(|relation| is_in_database(cx, relation.schema))
        .map(|relation| &**relation)
}

fn defined_types(cx: &Context) -> impl Iterator<Item = &UserType> {
    cx.catalog().defined_types().filter(|ty| is_in_database(cx, ty.schema)).map(|ty| &**ty)
}

fn defined_functions(cx: &Context) -> impl Iterator<Item = &Function> {
    cx.catalog()
        .functions()
        .filter(|function| is_in_database(cx, function.schema))
        .map(|function| &**function)
}

/// The name of a database, schema, role or other whole object.
fn name_of(cx: &Context, id: Oid) -> Option<&str> {
    cx.catalog().object(id).map(|object| object.name())
}

/// Pairs each item with each of its parts.
fn with_parts<T: Copy, Parts: IntoIterator>(
    items: impl Iterator<Item = T>,
    parts: impl Fn(T) -> Parts,
) -> impl Iterator<Item = (T, Parts::Item)> {
    items.flat_map(move |item| parts(item).into_iter().map(move |part| (item, part)))
}

/// Null in place of an empty array.
fn unless_empty<T>(items: impl IntoIterator<Item = T>) -> Option<Vec<T>> {
    Some(items.into_iter().collect::<Vec<_>>()).filter(|items| !items.is_empty())
}
