//! The encryption of each session, and the progress of its long work.

use quorate_catalog::Oid;
use quorate_context::progress::Task;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Activity, Context, Encryption, SqlNode, access};
use quorate_txn::ProcessId;
use quorate_values::encoding::text;
use quorate_values::{Result, Type};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::name_of;
use crate::peers::{self, Question};

/// A session's [progress](quorate_context::progress), as nodes exchange it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Report {
    process: ProcessId,
    database: Oid,
    user: Oid,
    task: Task,
    rows: u64,
    excluded_rows: u64,
    bytes: u64,
}

pub(crate) const VIEWS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_stat_ssl = 12249 for (activity, is_visible, details) in encryptions(cx)? => {
        pid: INT4 = activity.process,
        ssl: BOOL = is_visible.then_some(activity.encrypted),
        version: TEXT = details.as_ref().map(|it| &it.version),
        cipher: TEXT = details.as_ref().map(|it| &it.cipher),
        bits: INT4 = details.as_ref().map(|it| it.bits),
        client_dn: TEXT = details.as_ref().and_then(|it| it.client.as_ref()).map(|it| &it.subject),
        client_serial: NUMERIC = details.as_ref().and_then(|it| it.client.as_ref())
            .map(|it| text::parse(&it.serial, Type::NUMERIC, cx)).transpose()?,
        issuer_dn: TEXT = details.as_ref().and_then(|it| it.client.as_ref()).map(|it| &it.issuer),
    }

    pg_stat_gssapi = 12253 for activity in cx.wait_for(peers::activity(cx.node()))? => {
        pid: INT4 = activity.process, gss_authenticated: BOOL = false, principal: TEXT, encrypted: BOOL = false,
    }

    pg_stat_progress_copy = 12322 for (report, shown) in copies(cx)? => {
        pid: INT4 = report.process,
        datid: OID = report.database,
        datname: NAME = name_of(cx, report.database),
        relid: OID = shown.map(|it| it.table),
        command: TEXT = shown.map(|it| it.command),
        type: TEXT = shown.map(|it| it.endpoint),
        bytes_processed: INT8 = shown.map(|_| report.bytes),
        bytes_total: INT8 = shown.map(|it| it.total_bytes),
        tuples_processed: INT8 = shown.map(|_| report.rows),
        tuples_excluded: INT8 = shown.map(|_| report.excluded_rows),
    }

    pg_stat_progress_create_index = 12312 for (report, shown) in index_builds(cx)? => {
        pid: INT4 = report.process,
        datid: OID = report.database,
        datname: NAME = name_of(cx, report.database),
        relid: OID = shown.map(|it| it.table),
        index_relid: OID = shown.map(|it| it.index),
        command: TEXT = shown.map(|it| it.command),
        phase: TEXT = shown.map(|_| "building index"),
        lockers_total: INT8, lockers_done: INT8, current_locker_pid: INT8, blocks_total: INT8, blocks_done: INT8,
        tuples_total: INT8 = shown.map(|it| it.rows.max(report.rows)),
        tuples_done: INT8 = shown.map(|_| report.rows),
        partitions_total: INT8, partitions_done: INT8,
    }

    pg_stat_progress_analyze = 12297 {
        pid: INT4, datid: OID, datname: NAME, relid: OID, phase: TEXT, sample_blks_total: INT8,
        sample_blks_scanned: INT8, ext_stats_total: INT8, ext_stats_computed: INT8, child_tables_total: INT8,
        child_tables_done: INT8, current_child_table_relid: OID,
    }
    pg_stat_progress_vacuum = 12302 {
        pid: INT4, datid: OID, datname: NAME, relid: OID, phase: TEXT, heap_blks_total: INT8,
        heap_blks_scanned: INT8, heap_blks_vacuumed: INT8, index_vacuum_count: INT8, max_dead_tuples: INT8,
        num_dead_tuples: INT8,
    }
    pg_stat_progress_cluster = 12307 {
        pid: INT4, datid: OID, datname: NAME, relid: OID, command: TEXT, phase: TEXT, cluster_index_relid: OID,
        heap_tuples_scanned: INT8, heap_tuples_written: INT8, heap_blks_total: INT8, heap_blks_scanned: INT8,
        index_rebuild_count: INT8,
    }
    pg_stat_progress_basebackup = 12317 {
        pid: INT4, phase: TEXT, backup_total: INT8, backup_streamed: INT8, tablespaces_total: INT8,
        tablespaces_streamed: INT8,
    }
};

pub(crate) fn own_encryptions(node: &SqlNode) -> Vec<(ProcessId, Encryption)> {
    let backends = node.backends();
    backends
        .iter()
        .filter_map(|backend| Some((backend.process, Encryption::clone(backend.encryption.get()?))))
        .collect()
}

/// Each session, with whether the user may see how it is encrypted, and the details if so.
fn encryptions(cx: &Context) -> Result<Vec<(Activity, bool, Option<Encryption>)>> {
    let (sessions, authority) = (cx.wait_for(peers::activity(cx.node()))?, access::authority(cx));
    let details = peers::gather_rows::<(ProcessId, Encryption)>(cx, Question::Encryptions)?;
    let mut details: FxHashMap<_, _> = details.into_iter().collect();
    let rows = sessions.into_iter().map(|activity| {
        let is_visible = access::may_watch(&authority, activity.user);
        let details = details.remove(&activity.process).filter(|_| is_visible);
        (activity, is_visible, details)
    });
    Ok(rows.collect())
}

pub(crate) fn own_reports(node: &SqlNode) -> Vec<Report> {
    let reports = node.backends().into_iter().filter_map(|backend| {
        let progress = backend.progress.lock().clone()?;
        Some(Report {
            process: backend.process,
            database: backend.database,
            user: backend.user,
            task: progress.task,
            rows: progress.rows.get(),
            excluded_rows: progress.excluded_rows.get(),
            bytes: progress.bytes.get(),
        })
    });
    reports.collect()
}

/// The reports of one kind of task, each with its description if the user may see that.
fn reports<T>(cx: &Context, describe: fn(Task) -> Option<T>) -> Result<Vec<(Report, Option<T>)>> {
    let (reports, authority) = (peers::gather_rows::<Report>(cx, Question::Progress)?, access::authority(cx));
    let rows = reports.into_iter().filter_map(|report| {
        let described = describe(report.task)?;
        Some((report, access::may_watch(&authority, report.user).then_some(described)))
    });
    Ok(rows.collect())
}

#[derive(Clone, Copy)]
struct Copying {
    table: Oid,
    command: &'static str,
    endpoint: &'static str,
    total_bytes: u64,
}

fn copies(cx: &Context) -> Result<Vec<(Report, Option<Copying>)>> {
    reports(cx, |task| {
        let Task::Copy { table, is_load, is_file, total_bytes } = task else { return None };
        Some(Copying {
            table: table.unwrap_or(0),
            command: if is_load { "COPY FROM" } else { "COPY TO" },
            endpoint: if is_file { "FILE" } else { "PIPE" },
            total_bytes,
        })
    })
}

#[derive(Clone, Copy)]
struct Building {
    table: Oid,
    index: Oid,
    command: &'static str,
    rows: u64,
}

fn index_builds(cx: &Context) -> Result<Vec<(Report, Option<Building>)>> {
    reports(cx, |task| {
        let Task::BuildIndex { table, index, is_concurrent, rows } = task else { return None };
        let command = if is_concurrent { "CREATE INDEX CONCURRENTLY" } else { "CREATE INDEX" };
        Some(Building { table, index, command, rows })
    })
}
