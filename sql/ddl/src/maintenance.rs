//! The statements that tidy up: VACUUM, ANALYZE, REINDEX and CLUSTER.

use std::sync::Arc;

use quorate_catalog::{Oid, Relation, RelationKind};
use quorate_context::Context;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{Ddl, ObjectKind, ObjectName, Options};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::locking::change_catalog;
use super::lookup::{self, column_of};
use super::{alter_table, index, temporary};

#[rustfmt::skip]
const VACUUM_OPTIONS: &[&str] = &[
    "analyse", "analyze", "disable_page_skipping", "freeze", "full", "index_cleanup", "parallel",
    "process_toast", "skip_locked", "truncate", "verbose",
];

/// Fails if a maintenance statement has an option that PostgreSQL does not know for it.
pub(super) fn check_options(statement: &Ddl, tag: &str) -> Result<()> {
    let (options, known): (_, &[&str]) = match statement {
        Ddl::Vacuum { vacuum: true, options, .. } => (options, VACUUM_OPTIONS),
        Ddl::Vacuum { options, .. } => (options, &["skip_locked", "verbose"]),
        Ddl::Reindex { options, .. } => (options, &["concurrently", "verbose"]),
        Ddl::Cluster { options, .. } => (options, &["verbose"]),
        _ => return Ok(()),
    };
    match options.iter().find(|(name, _)| !known.contains(&name.as_str())) {
        Some((name, _)) => bail!(SYNTAX_ERROR, "unrecognized {tag} option \"{name}\""),
        None => Ok(()),
    }
}

pub(super) fn is_on(options: &Options, option: &str) -> bool {
    options.iter().any(|(name, value)| name == option && !matches!(value.as_str(), "false" | "off" | "0"))
}

fn stores_rows(relation: &Relation) -> bool {
    relation.is_table() || relation.kind == RelationKind::MaterializedView
}

/// The tables and materialized views of some schemas that the user owns and can reach.
fn own_tables_in(draft: &Draft, schemas: &[Oid]) -> Vec<Arc<Relation>> {
    let objects = schemas.iter().flat_map(|schema| draft.catalog().objects_in(*schema));
    let tables =
        objects.filter_map(|object| draft.catalog().relation(object.id())).filter(|table| stores_rows(table));
    let is_own = |table: &&Arc<Relation>| {
        lookup::require_owner(draft, table.id).is_ok()
            && temporary::check_not_foreign_temporary(draft, table, "").is_ok()
    };
    tables.filter(is_own).cloned().collect()
}

fn own_tables(draft: &Draft) -> Vec<Arc<Relation>> {
    own_tables_in(
        draft,
        &draft.catalog().schemas_of(draft.cx().database()).map(|schema| schema.id).collect::<Vec<_>>(),
    )
}

/// Builds indexes again, in new spaces. A clustering index is the table itself, and is left alone.
pub(super) fn reindex(draft: &mut Draft, object: &ObjectName) -> Result<()> {
    let id = if object.kind == ObjectKind::Table {
        lookup::relation_named(draft, &object.name)?.id
    } else {
        lookup::resolve(draft, object)?
    };
    lookup::require_owner(draft, id)?;
    let family = |id| {
        draft
            .catalog()
            .descendants(id)
            .into_iter()
            .filter(|table| table.id == id || table.bound.is_some())
            .cloned()
            .collect()
    };
    let tables = match object.kind {
        ObjectKind::Index => family(index::index_with_table(draft.catalog(), id)?.0.id),
        ObjectKind::Table if stores_rows(&*draft.relation(id)?) => family(id),
        ObjectKind::Table => {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a table or materialized view", object.name.name)
        }
        ObjectKind::Schema => own_tables_in(draft, &[id]),
        _ if id == draft.cx().database() => own_tables(draft),
        _ => bail!(FEATURE_NOT_SUPPORTED, "can only reindex the currently open database"),
    };
    let mut chosen = vec![id];
    for table in tables {
        temporary::check_not_foreign_temporary(draft, &table, "reindex")?;
        draft.locks_mut().table(&table, TableMode::AccessExclusive);
        draft.change_relation(table.id, |table| {
            for index in &mut table.indexes {
                if object.kind != ObjectKind::Index
                    || index.id == id
                    || index.parent.is_some_and(|parent| chosen.contains(&parent))
                {
                    chosen.push(index.id);
                    super::index::discard_entries(index);
                }
            }
        })?;
        super::key_collations::renew(draft, table.id)?;
    }
    Ok(())
}

/// Rows are always in the order of their primary key, so CLUSTER only records its index.
pub(super) fn cluster(draft: &mut Draft, name: &Name, index: Option<&str>) -> Result<()> {
    let table = lookup::relation_named(draft, name)?;
    lookup::require_owner(draft, table.id)?;
    if index.is_some() {
        return alter_table::cluster_on(draft, &table, index);
    } else if table.indexes.iter().all(|index| !index.cluster_on) {
        bail!(UNDEFINED_OBJECT, "there is no previously clustered index for table \"{}\"", table.name);
    }
    Ok(())
}

/// The tables that VACUUM or ANALYZE applies to, with a warning for each that it skips.
fn vacuum_targets(draft: &Draft, names: &[(Name, Vec<String>)], verb: &str) -> Result<Vec<Arc<Relation>>> {
    let mut tables = if names.is_empty() { own_tables(draft) } else { Vec::new() };
    for (name, columns) in names {
        let id = lookup::relation_or_index(draft, name)?;
        match draft
            .catalog()
            .relation(id)
            .filter(|table| stores_rows(table) && lookup::require_owner(draft, id).is_ok())
        {
            Some(table) => {
                columns.iter().try_for_each(|column| column_of(table, column).map(drop))?;
                tables.extend(draft.catalog().descendants(id).into_iter().cloned());
            }
            // `vacuumdb` names every system table.
            None if id < quorate_catalog::oids::FIRST_USER => {}
            None => draft.cx().warning(error!(
                WARNING,
                "skipping \"{}\" --- only a table's owner can {verb} it", name.name
            )),
        }
    }
    Ok(tables)
}

/// Old versions are collected all the time, so only the ANALYZE part has anything to do.
pub(super) fn vacuum(cx: &Context, names: &[(Name, Vec<String>)], analyze: bool) -> Result<()> {
    if !analyze && names.iter().any(|(_, columns)| !columns.is_empty()) {
        bail!(FEATURE_NOT_SUPPORTED, "ANALYZE option must be specified when a column list is provided");
    }
    let tables =
        change_catalog(cx, |draft| vacuum_targets(draft, names, if analyze { "analyze" } else { "vacuum" }))?;
    tables
        .iter()
        .filter(|table| analyze && table.space.is_some())
        .try_for_each(|table| quorate_execute::analyze(&cx.nested(Vec::new())?, table))
}
