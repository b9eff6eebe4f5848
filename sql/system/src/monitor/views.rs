//! `pg_stat_statements` and its reset function, `quorate.events` and `quorate.links`.

use quorate_catalog::Oid;
use quorate_context::functions::Functions;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, access};
use quorate_values::datetime::Timestamp;
use quorate_values::{Call, Numeric, Result, Value, bail};

use super::{Key, StatementRow};
use crate::peers::Question;

// The columns are those of the extension's version 1.10. What is not measured is zero, as it is in
// PostgreSQL while its tracking is off, since tools add these columns up.
pub(crate) const POSTGRES_VIEWS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_stat_statements = 12900 for (StatementRow { key, text, tally }, is_visible) in statements(cx)? => {
        userid: OID = key.user,
        dbid: OID = key.database,
        toplevel: BOOL = true,
        queryid: INT8 = is_visible.then_some(key.fingerprint),
        query: TEXT = if is_visible { &text } else { access::HIDDEN_STATEMENT },
        plans: INT8 = 0,
        total_plan_time: FLOAT8 = 0.0, min_plan_time: FLOAT8 = 0.0, max_plan_time: FLOAT8 = 0.0,
        mean_plan_time: FLOAT8 = 0.0, stddev_plan_time: FLOAT8 = 0.0,
        calls: INT8 = tally.calls,
        total_exec_time: FLOAT8 = tally.total,
        min_exec_time: FLOAT8 = tally.min,
        max_exec_time: FLOAT8 = tally.max,
        mean_exec_time: FLOAT8 = tally.mean(),
        stddev_exec_time: FLOAT8 = tally.deviation(),
        rows: INT8 = tally.rows,
        shared_blks_hit: INT8 = 0, shared_blks_read: INT8 = 0, shared_blks_dirtied: INT8 = 0,
        shared_blks_written: INT8 = 0,
        local_blks_hit: INT8 = 0, local_blks_read: INT8 = 0, local_blks_dirtied: INT8 = 0,
        local_blks_written: INT8 = 0,
        temp_blks_read: INT8 = 0, temp_blks_written: INT8 = 0,
        blk_read_time: FLOAT8 = 0.0, blk_write_time: FLOAT8 = 0.0,
        temp_blk_read_time: FLOAT8 = 0.0, temp_blk_write_time: FLOAT8 = 0.0,
        wal_records: INT8 = 0, wal_fpi: INT8 = 0, wal_bytes: NUMERIC = Value::from(Numeric::ZERO),
        jit_functions: INT8 = 0, jit_generation_time: FLOAT8 = 0.0,
        jit_inlining_count: INT8 = 0, jit_inlining_time: FLOAT8 = 0.0,
        jit_optimization_count: INT8 = 0, jit_optimization_time: FLOAT8 = 0.0,
        jit_emission_count: INT8 = 0, jit_emission_time: FLOAT8 = 0.0,
    }

    pg_stat_statements_info = 12901 for (evictions, since) in [crate::monitor::Monitor::of(cx.node()).statements.evictions()] => {
        dealloc: INT8 = evictions, stats_reset: TIMESTAMPTZ = since,
    }
};

pub(crate) const QUORATE_VIEWS: &[ComputedRelation] = computed! { in QUORATE_SCHEMA from Statement |cx|
    events = 15040 for event in crate::monitor::Monitor::of(cx.node()).journal.events() => {
        at: TIMESTAMPTZ = Timestamp::from_unix_micros(event.at.as_micros() as i64),
        kind: TEXT = event.kind.name(),
        subject: TEXT = event.subject,
        message: TEXT = event.message,
        failure: BOOL = event.is_failure,
    }

    links = 15041 for link in cx.cluster().links() => {
        sender: TEXT = link.from, receiver: TEXT = link.to, state: TEXT = link.state.name(),
    }
};

/// Each row, and whether the current user may see its text.
fn statements(cx: &Context) -> Result<impl Iterator<Item = (StatementRow, bool)>> {
    let (rows, authority) =
        (cx.wait_for(crate::monitor::all_statements(cx.node(), usize::MAX))?, access::authority(cx));
    Ok(rows.into_iter().map(move |row| {
        let is_visible = row.is_visible_to(&authority);
        (row, is_visible)
    }))
}

pub fn declare(functions: &mut Functions) {
    functions.host("pg_stat_statements_reset(userid oid = 0, dbid oid = 0, queryid int8 = 0) -> void", reset);
}

fn reset(cx: &Context, call: &Call) -> Result<Value> {
    if !cx.is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for function pg_stat_statements_reset");
    }
    let pattern = Key { user: call.int(0)? as Oid, database: call.int(1)? as Oid, fingerprint: call.int(2)? };
    cx.wait_for(crate::peers::ask_all(cx.node(), &Question::ResetStatements(pattern)))?;
    Ok(Value::text(""))
}
