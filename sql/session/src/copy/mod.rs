//! COPY in text, CSV, binary, Parquet and Arrow, streaming in both directions.
//!
//! A bad row is named by line and column, and fails the whole statement. Only superusers may name a
//! file, which is then on the node that the session is connected to.

mod columnar;
mod fields;
pub(crate) mod formats;
mod input;
mod load;
mod options;
mod unload;

use quorate_bind::Binder;
use quorate_catalog::{Column, Relation};
use quorate_context::Context;
use quorate_context::progress::{Task, Tracker};
use quorate_syntax::session::{Copy, CopyEndpoint, CopyRelation};
use quorate_values::{Error, Result, bail, error, sqlstate};

use crate::output::Output;
use options::Options;

/// How a binary stream begins. Flags and the length of an extension follow.
const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";

/// Returns the number of rows.
pub fn run(cx: &Context, copy: &Copy, output: &mut Output) -> Result<u64> {
    if matches!(copy.endpoint, CopyEndpoint::File(_)) && !cx.is_superuser() {
        return Err(error!(INSUFFICIENT_PRIVILEGE, "must be superuser to COPY to or from a file").with_hint(
            "Anyone can COPY to stdout or from stdin. psql's \\copy command also works for anyone.",
        ));
    }
    match &copy.relation {
        CopyRelation::Query(query) => unload::run(cx, copy, query, None, output),
        CopyRelation::Table { name, columns } => {
            let table = Binder::new(cx).relation(name)?;
            let columns = choose_columns(table, columns)?;
            if copy.is_load {
                load::run(cx, copy, table, &columns, output)
            } else {
                unload::run(cx, copy, &unload::table_query(name, table, &columns)?, Some(table), output)
            }
        }
    }
}

fn choose_columns<'a>(table: &'a Relation, names: &[String]) -> Result<Vec<&'a Column>> {
    if names.is_empty() {
        return Ok(table.live_columns().filter(|column| column.generated().is_none()).collect());
    }
    let choose = |(index, name): (usize, &String)| match table.column_named(name) {
        None => bail!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name),
        Some(_) if names[..index].contains(name) => {
            bail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once")
        }
        Some(column) if column.generated().is_some() => {
            Err(error!(INVALID_COLUMN_REFERENCE, "column \"{name}\" is a generated column")
                .with_detail("Generated columns cannot be used in COPY."))
        }
        Some(column) => Ok(column),
    };
    names.iter().enumerate().map(choose).collect()
}

fn options_for(cx: &Context, copy: &Copy, columns: &[&str], table: Option<&Relation>) -> Result<Options> {
    let all: Vec<_> =
        table.iter().flat_map(|table| table.live_columns()).map(|column| column.name.as_str()).collect();
    Options::new(&copy.options, copy.is_load, cx.settings().client_encoding, columns, &all)
}

/// Shows the copy in `pg_stat_progress_copy`.
fn track(cx: &Context, copy: &Copy, table: Option<&Relation>) -> Tracker {
    let total_bytes = match &copy.endpoint {
        CopyEndpoint::File(path) if copy.is_load => std::fs::metadata(path).map_or(0, |file| file.len()),
        _ => 0,
    };
    let (table, is_file) = (table.map(|table| table.id), matches!(copy.endpoint, CopyEndpoint::File(_)));
    Tracker::start(cx, Task::Copy { table, is_load: copy.is_load, is_file, total_bytes })
}

fn file_error(path: &str, error: &std::io::Error) -> Error {
    use std::io::ErrorKind;
    let code = match error.kind() {
        ErrorKind::NotFound => sqlstate::UNDEFINED_FILE,
        ErrorKind::PermissionDenied => sqlstate::INSUFFICIENT_PRIVILEGE,
        ErrorKind::IsADirectory | ErrorKind::NotADirectory => sqlstate::WRONG_OBJECT_TYPE,
        ErrorKind::StorageFull => sqlstate::DISK_FULL,
        _ if quorate_storage::descriptors::are_exhausted(error) => sqlstate::INSUFFICIENT_RESOURCES,
        _ => sqlstate::IO_ERROR,
    };
    Error::new(code, format!("could not access file \"{path}\": {error}"))
        .with_hint("COPY uses files on the server. For the client's own, use psql's \\copy.")
}

/// Refuses pipes and devices, which could block the thread that other sessions share.
fn require_regular(path: &str) -> Result<()> {
    match std::fs::metadata(path) {
        Ok(metadata) if !metadata.is_file() => bail!(WRONG_OBJECT_TYPE, "\"{path}\" is not a regular file"),
        _ => Ok(()),
    }
}
