//! `pg_stat_all_tables` and its two halves. Of PostgreSQL's figures only the live rows are kept by table; the others
//! are null.

use quorate_catalog::{Relation, oids};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::schema::row_space;
use quorate_values::Result;

use super::views::of_kinds;
use crate::name_of;

/// `n_live_tup` is earlier than in PostgreSQL, since users' stored views name it by its position.
macro_rules! views {
    ($($name:ident = $id:literal where $filter:expr;)*) => {
        computed! { in PG_CATALOG from Statement |cx| $(
            $name = $id for table in of_kinds(cx, "rmp").filter($filter) => {
                relid: OID = table.id,
                schemaname: NAME = name_of(cx, table.schema),
                relname: NAME = &table.name,
                n_live_tup: INT8 = live_rows(cx, table)?,
                seq_scan: INT8, seq_tup_read: INT8, idx_scan: INT8, idx_tup_fetch: INT8, n_tup_ins: INT8,
                n_tup_upd: INT8, n_tup_del: INT8, n_tup_hot_upd: INT8, n_dead_tup: INT8, n_mod_since_analyze: INT8,
                n_ins_since_vacuum: INT8, last_vacuum: TIMESTAMPTZ, last_autovacuum: TIMESTAMPTZ,
                last_analyze: TIMESTAMPTZ, last_autoanalyze: TIMESTAMPTZ, vacuum_count: INT8,
                autovacuum_count: INT8, analyze_count: INT8, autoanalyze_count: INT8,
            }
        )*}
    };
}

pub const RELATIONS: &[ComputedRelation] = views! {
    pg_stat_all_tables = 12136 where |_| true;
    pg_stat_sys_tables = 12141 where |table| table.id < oids::FIRST_USER;
    pg_stat_user_tables = 12146 where |table| table.id >= oids::FIRST_USER;
};

/// A partitioned table has no rows of its own. Those of a system table exist only while it is read.
fn live_rows(cx: &Context, table: &Relation) -> Result<Option<u64>> {
    Ok(match row_space(table) {
        Some(space) => Some(cx.wait(cx.engine().space_size(space))?.rows),
        None => table.partitioning.as_ref().map(|_| 0),
    })
}
