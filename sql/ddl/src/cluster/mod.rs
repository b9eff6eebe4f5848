//! Statements that change the cluster's configuration, and views that show it.
//!
//! The configuration lives in Raft, outside transactions, so these statements refuse a transaction block.

mod check;
mod options;

use std::collections::BTreeSet;

use quorate_context::Context;
use quorate_replication::{Error as ClusterError, Placement, TablespaceId};
use quorate_syntax::cluster::ClusterStatement;
use quorate_values::{Error, Result, bail, error};

pub use check::{declare, scrub_tables};

use self::options::Setting;
use crate::lock_empty_tablespace;

/// Runs the statement and returns its command tag.
pub fn run(cx: &Context, statement: &ClusterStatement) -> Result<&'static str> {
    let tag = match statement {
        ClusterStatement::CreateTablespace { .. } => "CREATE TABLESPACE",
        ClusterStatement::DropTablespace { .. } => "DROP TABLESPACE",
        ClusterStatement::DropNode { .. } => "DROP NODE",
        _ => "ALTER TABLESPACE",
    };
    cx.require_writable(tag)?;
    cx.forbid_transaction_block(tag)?;
    if !cx.is_superuser() {
        return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied to run {tag}")
            .with_hint("Must be superuser to change the cluster."));
    }
    let cluster = cx.engine().cluster();
    match statement {
        ClusterStatement::CreateTablespace { name, options } => {
            check_name(name)?;
            let mut placement = Placement::default();
            Setting::parse_all(cx, options)?.iter().for_each(|setting| setting.apply(&mut placement));
            wait(cx, cluster.create_tablespace(name, placement))?;
        }
        ClusterStatement::SetOptions { name, options } => {
            alter(cx, existing(cx, name)?, &Setting::parse_all(cx, options)?)?;
        }
        ClusterStatement::ResetOptions { name, options } => {
            let id = existing(cx, name)?;
            let defaults =
                options.iter().map(|option| Setting::default_of(option, &Placement::default_for(id)));
            alter(cx, id, &defaults.collect::<Result<Vec<_>>>()?)?;
        }
        ClusterStatement::RenameTablespace { name, new_name } => {
            check_name(new_name)?;
            wait(cx, cluster.rename_tablespace(created(existing(cx, name)?, name)?, new_name))?;
        }
        ClusterStatement::DropTablespace { name, if_exists: true } if find(cx, name)?.is_none() => {
            cx.notice(error!(SUCCESSFUL_COMPLETION, "tablespace \"{name}\" does not exist, skipping"));
        }
        ClusterStatement::DropTablespace { name, .. } => {
            let id = created(existing(cx, name)?, name)?;
            lock_empty_tablespace(cx, id.0, name)?;
            forbid_unread_changes(cx, id, name)?;
            await_decisions(cx, id)?;
            wait(cx, cluster.drop_tablespace(id))?;
        }
        ClusterStatement::DropNode { name } => wait(cx, cluster.remove_node(name))?,
    }
    Ok(tag)
}

/// A tablespace takes its part of the change stream with it.
fn forbid_unread_changes(cx: &Context, id: TablespaceId, name: &str) -> Result<()> {
    let Some(slot) = cx.wait(quorate_txn::stream::slots::reader_of(cx.engine(), id))? else { return Ok(()) };
    Err(error!(
        OBJECT_IN_USE,
        "tablespace \"{name}\" has changes that replication slot \"{slot}\" has not passed"
    )
    .with_hint("Read, advance or drop the slot."))
}

/// Waits until no tablespace that has rows needs a decision from this empty one's log.
fn await_decisions(cx: &Context, decider: TablespaceId) -> Result<()> {
    let newest = cx.nested(Vec::new())?;
    let stored = newest.catalog().relations().filter(|relation| relation.space.is_some());
    let others: BTreeSet<_> =
        stored.map(|relation| TablespaceId(relation.tablespace)).chain([TablespaceId::GLOBAL]).collect();
    cx.wait(cx.engine().await_decisions(decider, &Vec::from_iter(others))).map_err(|error| {
        error.with_hint("It may have yet to learn of a commit that the tablespace being dropped decided.")
    })
}

fn alter(cx: &Context, id: TablespaceId, settings: &[Setting]) -> Result<()> {
    let apply = |placement: &mut Placement| settings.iter().for_each(|setting| setting.apply(placement));
    wait(cx, cx.engine().cluster().alter_tablespace(id, apply))
}

fn find(cx: &Context, name: &str) -> Result<Option<TablespaceId>> {
    Ok(wait(cx, cx.engine().cluster().refresh())?.tablespace_named(name))
}

fn existing(cx: &Context, name: &str) -> Result<TablespaceId> {
    find(cx, name)?.ok_or_else(|| error!(UNDEFINED_OBJECT, "tablespace \"{name}\" does not exist"))
}

fn created(id: TablespaceId, name: &str) -> Result<TablespaceId> {
    if id.is_built_in() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for tablespace {name}");
    }
    Ok(id)
}

fn check_name(name: &str) -> Result<()> {
    if name.starts_with("pg_") {
        return Err(error!(RESERVED_NAME, "unacceptable tablespace name \"{name}\"")
            .with_detail("The prefix \"pg_\" is reserved for system tablespaces."));
    }
    Ok(())
}

fn wait<T>(cx: &Context, request: impl Future<Output = Result<T, ClusterError>>) -> Result<T> {
    cx.wait_for(request)?.map_err(sql_error)
}

fn sql_error(cause: ClusterError) -> Error {
    match cause {
        ClusterError::NotFound { .. } => error!(UNDEFINED_OBJECT, "{cause}"),
        ClusterError::Exists(_) => error!(DUPLICATE_OBJECT, "{cause}"),
        ClusterError::Impossible(_) => error!(INVALID_PARAMETER_VALUE, "{cause}"),
        ClusterError::NoQuorum { .. } => error!(CANNOT_CONNECT_NOW, "{cause}")
            .with_hint("A change that was already proposed may still take effect when they return."),
        ClusterError::Storage(_) | ClusterError::Setup(_) | ClusterError::Removed => {
            error!(ADMIN_SHUTDOWN, "{cause}")
        }
    }
}
