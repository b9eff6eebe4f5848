//! The functions that read single figures, and those that reset them.

use quorate_catalog::{Oid, oids};
use quorate_context::counts::{DatabaseCounts, RelationCounts};
use quorate_context::functions::{Functions, HostFn};
use quorate_context::schema::computed::Cell;
use quorate_context::{Context, access};
use quorate_values::{Array, Call, Result, Value, bail, error};

use super::{databases, relations};
use crate::monitor::Reset;
use crate::peers::{self, Question};

macro_rules! getters {
    ($counts:ident: $($name:literal -> $ty:literal = $field:ident,)*) => {
        &[$((concat!("pg_stat_get_", $name, "(oid) -> ", $ty), |cx, call| Ok($counts(cx, call)?.$field.cell())),)*]
    };
}

const OF_RELATIONS: &[(&str, HostFn)] = getters! { relation_counts:
    "numscans" -> "int8" = scans,
    "tuples_returned" -> "int8" = read,
    "tuples_fetched" -> "int8" = fetched,
    "tuples_inserted" -> "int8" = inserted,
    "tuples_updated" -> "int8" = updated,
    "tuples_deleted" -> "int8" = deleted,
    "analyze_count" -> "int8" = analyses,
    "autoanalyze_count" -> "int8" = automatic_analyses,
    "last_analyze_time" -> "timestamptz" = last_analysis,
    "last_autoanalyze_time" -> "timestamptz" = last_automatic_analysis,
};

const OF_DATABASES: &[(&str, HostFn)] = getters! { database_counts:
    "db_xact_commit" -> "int8" = commits,
    "db_xact_rollback" -> "int8" = rollbacks,
    "db_tuples_returned" -> "int8" = read,
    "db_tuples_fetched" -> "int8" = fetched,
    "db_tuples_inserted" -> "int8" = inserted,
    "db_tuples_updated" -> "int8" = updated,
    "db_tuples_deleted" -> "int8" = deleted,
    "db_deadlocks" -> "int8" = deadlocks,
    "db_temp_files" -> "int8" = temporary_files,
    "db_temp_bytes" -> "int8" = temporary_bytes,
    "db_stat_reset_time" -> "timestamptz" = reset_at,
};

/// Their columns in the views are null too.
const MEANINGLESS: &[&str] = &[
    "pg_stat_get_last_vacuum_time(oid) -> timestamptz",
    "pg_stat_get_last_autovacuum_time(oid) -> timestamptz",
    "pg_stat_get_vacuum_count(oid) -> int8",
    "pg_stat_get_autovacuum_count(oid) -> int8",
    "pg_stat_get_dead_tuples(oid) -> int8",
    "pg_stat_get_tuples_hot_updated(oid) -> int8",
    "pg_stat_get_blocks_fetched(oid) -> int8",
    "pg_stat_get_blocks_hit(oid) -> int8",
];

pub(crate) fn declare(functions: &mut Functions) {
    for (declaration, body) in OF_RELATIONS.iter().chain(OF_DATABASES) {
        functions.host(declaration, *body).stable();
    }
    for declaration in MEANINGLESS {
        functions.host(declaration, |_, _| Ok(Value::Null)).stable();
    }
    functions.host("pg_stat_get_live_tuples(oid) -> int8", live_rows).stable();

    functions.host("pg_stat_reset() -> void", |cx, _| reset(cx, Some(Reset::Database(own_database(cx)))));
    functions.host("pg_stat_reset_single_table_counters(oid) -> void", |cx, call| {
        reset(cx, Some(Reset::Relation { database: own_database(cx), relation: call.int(0)? as Oid }))
    });
    functions.host("pg_stat_reset_shared(text) -> void", reset_shared);
    functions.host("pg_stat_reset_single_function_counters(oid) -> void", |cx, _| reset(cx, None));
    functions.host("pg_stat_reset_slru(text) -> void", |cx, _| reset(cx, None)).accepts_null();
    // Every statement reads the figures afresh, and a session reports whenever it becomes idle.
    functions.host("pg_stat_clear_snapshot() -> void", |_, _| Ok(Value::text("")));
    functions.host("pg_stat_force_next_flush() -> void", |_, _| Ok(Value::text("")));

    let columns = "name text, size int8, modification timestamptz";
    functions.host(&format!("pg_ls_waldir() -> setof ({columns})"), super::log_files::list);
    for argument in ["", "tablespace oid"] {
        functions.host(&format!("pg_ls_tmpdir({argument}) -> setof ({columns})"), list_temporary_files);
    }
}

fn own_database(cx: &Context) -> Oid {
    cx.session().backend.database
}

fn relation_counts(cx: &Context, call: &Call) -> Result<RelationCounts> {
    relations::counts_of(cx, call.int(0)? as Oid)
}

fn database_counts(cx: &Context, call: &Call) -> Result<DatabaseCounts> {
    let rows = peers::gather_rows::<(Oid, DatabaseCounts)>(cx, Question::DatabaseUsage)?;
    Ok(databases::counts_of(&rows, call.int(0)? as Oid))
}

fn live_rows(cx: &Context, call: &Call) -> Result<Value> {
    let id = call.int(0)? as Oid;
    match crate::local_container(cx, id).and(cx.catalog().relation(id)) {
        Some(table) => relations::live_rows(cx, table).map(Cell::cell),
        None => Ok(Value::Int(0)),
    }
}

/// `None` stands for figures that are not kept.
fn reset(cx: &Context, reset: Option<Reset>) -> Result<Value> {
    cx.require_superuser("reset statistics")?;
    if let Some(reset) = reset {
        peers::gather_rows::<()>(cx, Question::ResetUsage(reset))?;
    }
    Ok(Value::text(""))
}

fn reset_shared(cx: &Context, call: &Call) -> Result<Value> {
    match call.text(0)? {
        "wal" => reset(cx, Some(Reset::Log)),
        "archiver" | "bgwriter" | "recovery_prefetch" => reset(cx, None),
        other => Err(error!(INVALID_PARAMETER_VALUE, "unrecognized reset target: \"{other}\"")
            .with_hint("The targets are archiver, bgwriter, recovery_prefetch and wal.")),
    }
}

pub(super) fn require_monitor(cx: &Context, function: &str) -> Result<()> {
    if !cx.is_superuser() && !access::authority(cx).acts_as(oids::MONITOR_ROLE) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for function {function}");
    }
    Ok(())
}

/// Temporary files have no names, so no folder lists any.
fn list_temporary_files(cx: &Context, _: &Call) -> Result<Value> {
    require_monitor(cx, "pg_ls_tmpdir")?;
    Ok(std::iter::empty::<Value>().collect::<Array>().into())
}
