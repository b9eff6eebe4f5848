//! The use of databases, and the views of the whole cluster.

use quorate_catalog::Oid;
use quorate_context::Context;
use quorate_context::counts::DatabaseCounts;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::Result;
use quorate_values::datetime::Timestamp;

use crate::peers::{self, Question};
use crate::{last_backup, name_of};

pub(crate) const VIEWS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    // Exporters drop a row that has a null among its counters. So shared buffers and recovery conflicts, of which there
    // are none, count as zero.
    pg_stat_database = 12266 for (database, sessions, counts) in databases(cx)? => {
        datid: OID = database,
        datname: NAME = name_of(cx, database),
        numbackends: INT4 = sessions,
        xact_commit: INT8 = counts.commits,
        xact_rollback: INT8 = counts.rollbacks,
        blks_read: INT8 = 0,
        blks_hit: INT8 = 0,
        tup_returned: INT8 = counts.read,
        tup_fetched: INT8 = counts.fetched,
        tup_inserted: INT8 = counts.inserted,
        tup_updated: INT8 = counts.updated,
        tup_deleted: INT8 = counts.deleted,
        conflicts: INT8 = 0,
        temp_files: INT8 = counts.temporary_files,
        temp_bytes: INT8 = counts.temporary_bytes,
        deadlocks: INT8 = counts.deadlocks,
        checksum_failures: INT8,
        checksum_last_failure: TIMESTAMPTZ,
        blk_read_time: FLOAT8 = 0.0,
        blk_write_time: FLOAT8 = 0.0,
        session_time: FLOAT8 =
            milliseconds(counts.idle_micros + counts.active_micros + counts.idle_in_transaction_micros),
        active_time: FLOAT8 = milliseconds(counts.active_micros),
        idle_in_transaction_time: FLOAT8 = milliseconds(counts.idle_in_transaction_micros),
        sessions: INT8 = counts.sessions,
        sessions_abandoned: INT8 = counts.abandoned_sessions,
        sessions_fatal: INT8 = counts.failed_sessions,
        sessions_killed: INT8 = counts.killed_sessions,
        stats_reset: TIMESTAMPTZ = counts.reset_at,
    }

    // As on a PostgreSQL primary, replaying a log never cancels a statement.
    pg_stat_database_conflicts = 12271 for database in cx.catalog().databases() => {
        datid: OID = database.id, datname: NAME = &database.name, confl_tablespace: INT8 = 0,
        confl_lock: INT8 = 0, confl_snapshot: INT8 = 0, confl_bufferpin: INT8 = 0, confl_deadlock: INT8 = 0,
    }

    pg_stat_archiver = 12285 for reached in [cx.wait(last_backup::read(cx.engine()))?] => {
        archived_count: INT8, last_archived_wal: TEXT, last_archived_time: TIMESTAMPTZ = reached,
        failed_count: INT8, last_failed_wal: TEXT, last_failed_time: TIMESTAMPTZ, stats_reset: TIMESTAMPTZ,
    }

    // There is no checkpointer or background writer. Exporters fail on a null here, so they have done nothing.
    pg_stat_bgwriter = 12289 for since in [cx.node().started] => {
        checkpoints_timed: INT8 = 0, checkpoints_req: INT8 = 0, checkpoint_write_time: FLOAT8 = 0.0,
        checkpoint_sync_time: FLOAT8 = 0.0, buffers_checkpoint: INT8 = 0, buffers_clean: INT8 = 0,
        maxwritten_clean: INT8 = 0, buffers_backend: INT8 = 0, buffers_backend_fsync: INT8 = 0,
        buffers_alloc: INT8 = 0, stats_reset: TIMESTAMPTZ = since,
    }

    pg_stat_wal = 12293 for (syncs, reset_at) in [log_syncs(cx)?] => {
        wal_records: INT8, wal_fpi: INT8, wal_bytes: NUMERIC, wal_buffers_full: INT8, wal_write: INT8,
        wal_sync: INT8 = syncs, wal_write_time: FLOAT8, wal_sync_time: FLOAT8,
        stats_reset: TIMESTAMPTZ = reset_at,
    }

    pg_stat_slru = 12232 {
        name: TEXT, blks_zeroed: INT8, blks_hit: INT8, blks_read: INT8, blks_written: INT8, blks_exists: INT8,
        flushes: INT8, truncates: INT8, stats_reset: TIMESTAMPTZ,
    }
    pg_stat_wal_receiver = 12236 {
        pid: INT4, status: TEXT, receive_start_lsn: PG_LSN, receive_start_tli: INT4, written_lsn: PG_LSN,
        flushed_lsn: PG_LSN, received_tli: INT4, last_msg_send_time: TIMESTAMPTZ,
        last_msg_receipt_time: TIMESTAMPTZ, latest_end_lsn: PG_LSN, latest_end_time: TIMESTAMPTZ,
        slot_name: TEXT, sender_host: TEXT, sender_port: INT4, conninfo: TEXT,
    }
    pg_stat_recovery_prefetch = 12240 {
        stats_reset: TIMESTAMPTZ, prefetch: INT8, hit: INT8, skip_init: INT8, skip_new: INT8, skip_fpw: INT8,
        skip_rep: INT8, wal_distance: INT4, block_distance: INT4, io_depth: INT4,
    }
    pg_stat_user_functions = 12275 {
        funcid: OID, schemaname: NAME, funcname: NAME, calls: INT8, total_time: FLOAT8, self_time: FLOAT8,
    }
    pg_stat_xact_user_functions = 12280 {
        funcid: OID, schemaname: NAME, funcname: NAME, calls: INT8, total_time: FLOAT8, self_time: FLOAT8,
    }
};

fn milliseconds(micros: u64) -> f64 {
    micros as f64 / 1e3
}

pub(super) fn counts_of(rows: &[(Oid, DatabaseCounts)], database: Oid) -> DatabaseCounts {
    let mut sum = DatabaseCounts::default();
    rows.iter().filter(|(id, _)| *id == database).for_each(|(_, counts)| sum.add(counts));
    sum
}

/// Each database, with the number of its open sessions.
fn databases(cx: &Context) -> Result<Vec<(Oid, usize, DatabaseCounts)>> {
    let sessions = cx.wait_for(peers::activity(cx.node()))?;
    let rows = peers::gather_rows::<(Oid, DatabaseCounts)>(cx, Question::DatabaseUsage)?;
    let open = |id: Oid| sessions.iter().filter(|session| session.database == id).count();
    let ids = cx.catalog().databases().map(|database| database.id);
    Ok(ids.map(|id| (id, open(id), counts_of(&rows, id))).collect())
}

fn log_syncs(cx: &Context) -> Result<(u64, Option<Timestamp>)> {
    let nodes = peers::gather_rows::<(u64, Option<Timestamp>)>(cx, Question::LogUsage)?;
    Ok((nodes.iter().map(|(syncs, _)| syncs).sum(), nodes.iter().filter_map(|(_, at)| *at).max()))
}
