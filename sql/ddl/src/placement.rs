//! Which tablespace holds what.
//!
//! Tablespaces live in the cluster's configuration, outside transactions. A lock on a catalog key
//! ties the two together: whoever names a tablespace holds it shared and then checks that the
//! tablespace still exists; whoever drops one holds it exclusively and then checks that it is empty.

use std::collections::BTreeSet;

use quorate_catalog::{Oid, Relation, TablespaceId, oids};
use quorate_context::Context;
use quorate_context::schema::private::Sight;
use quorate_context::schema::tablespace_key;
use quorate_replication::Config;
use quorate_txn::{RowMode, TableMode};
use quorate_values::{Result, bail, error};

use super::draft::{Draft, vanished};
use super::locking::change_catalog;
use super::{inheritance, sequence};

/// Fails unless nothing is placed in the tablespace, and keeps it so until the transaction ends.
pub fn lock_empty_tablespace(cx: &Context, id: TablespaceId, name: &str) -> Result<()> {
    change_catalog(cx, |draft| {
        draft.locks_mut().key(tablespace_key(id), RowMode::Update);
        draft.locks_mut().see(Sight::All);
        let catalog = draft.catalog();
        if catalog.relations().any(|relation| relation.tablespace == id)
            || catalog.databases().any(|database| database.tablespace == id)
        {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "tablespace \"{name}\" is not empty");
        }
        Ok(())
    })
}

fn newest_config(cx: &Context) -> Result<std::sync::Arc<Config>> {
    let refreshed = cx.wait_for(cx.engine().cluster().refresh())?;
    refreshed
        .map_err(|cause| error!(CANNOT_CONNECT_NOW, "could not read the cluster's configuration: {cause}"))
}

/// The id of a tablespace that objects may be placed in.
pub(super) fn tablespace_named(draft: &mut Draft, name: &str) -> Result<TablespaceId> {
    let id = match name {
        "pg_default" => return Ok(oids::DEFAULT_TABLESPACE),
        "pg_global" => {
            bail!(INVALID_PARAMETER_VALUE, "only shared relations can be placed in pg_global tablespace")
        }
        _ => newest_config(draft.cx())?.tablespace_named(name),
    };
    let id = id.ok_or_else(|| error!(UNDEFINED_OBJECT, "tablespace \"{name}\" does not exist"))?.0;
    draft.locks_mut().key(tablespace_key(id), RowMode::KeyShare);
    draft.work_mut().require_tablespace(id);
    Ok(id)
}

pub(super) fn check_tablespaces_exist(cx: &Context, named: &BTreeSet<TablespaceId>) -> Result<()> {
    for id in named {
        if !newest_config(cx)?.tablespaces.contains_key(&quorate_txn::TablespaceId(*id)) {
            bail!(UNDEFINED_OBJECT, "tablespace {id} was concurrently dropped");
        }
    }
    Ok(())
}

pub(super) fn database_tablespace(draft: &Draft) -> Result<TablespaceId> {
    let database = draft.cx().database();
    draft.catalog().database(database).map(|database| database.tablespace).ok_or_else(|| vanished(database))
}

/// The tablespace that a new table names, or else the one that the session's settings choose.
pub(super) fn table_tablespace(
    draft: &mut Draft,
    named: Option<&str>,
    table: &Relation,
) -> Result<TablespaceId> {
    let default = draft
        .cx()
        .settings()
        .get("default_tablespace")
        .filter(|name| !name.is_empty() && !table.is_temporary());
    named.or(default).map_or(Ok(table.tablespace), |name| tablespace_named(draft, name))
}

pub(super) fn check_index_tablespace(draft: &mut Draft, table: &Relation, named: Option<&str>) -> Result<()> {
    if named.map(|name| tablespace_named(draft, name)).transpose()?.is_some_and(|id| id != table.tablespace) {
        return Err(error!(
            FEATURE_NOT_SUPPORTED,
            "an index in another tablespace than its table is not supported"
        )
        .with_hint("A tablespace is the unit of replication, so a table's indexes go with it."));
    }
    Ok(())
}

/// Moves a relation, with its indexes and the sequences that it owns.
pub(super) fn move_relation(draft: &mut Draft, id: Oid, tablespace: TablespaceId) -> Result<()> {
    for moved in [id].into_iter().chain(sequence::owned_sequences(draft.catalog(), id)) {
        inheritance::family(draft, moved, true, TableMode::AccessExclusive);
        draft.change_relation(moved, |relation| relation.tablespace = tablespace)?;
    }
    Ok(())
}
