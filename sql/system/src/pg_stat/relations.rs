//! The use of tables, indexes and sequences. Each view has a half for the system's relations and one for users'.

use std::cell::OnceCell;

use quorate_catalog::{Index, Oid, Relation, oids};
use quorate_context::Context;
use quorate_context::counts::RelationCounts;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::schema::row_space;
use quorate_values::Result;
use rustc_hash::FxHashMap;

use crate::peers::{self, Question};
use crate::pg_catalog::views::of_kinds;
use crate::{name_of, with_parts};

type Counts = FxHashMap<Oid, RelationCounts>;

#[derive(Clone, Copy)]
enum Half {
    Both,
    System,
    User,
}

macro_rules! tables {
    ($($name:ident = $id:literal of $half:ident;)*) => {
        // `n_live_tup` is earlier than in PostgreSQL, since users' stored views name it by its position.
        computed! { in PG_CATALOG from Statement |cx| $(
            $name = $id for (table, own, indexes) in used_tables(cx, Half::$half, cluster_counts(cx)?) => {
                relid: OID = table.id,
                schemaname: NAME = name_of(cx, table.schema),
                relname: NAME = &table.name,
                n_live_tup: INT8 = live_rows(cx, table)?,
                seq_scan: INT8 = own.map(|it| it.scans),
                seq_tup_read: INT8 = own.map(|it| it.read),
                idx_scan: INT8 = indexes.map(|it| it.scans),
                idx_tup_fetch: INT8 = indexes.map(|it| it.fetched),
                n_tup_ins: INT8 = own.map(|it| it.inserted),
                n_tup_upd: INT8 = own.map(|it| it.updated),
                n_tup_del: INT8 = own.map(|it| it.deleted),
                n_tup_hot_upd: INT8, n_dead_tup: INT8, n_mod_since_analyze: INT8, n_ins_since_vacuum: INT8,
                last_vacuum: TIMESTAMPTZ, last_autovacuum: TIMESTAMPTZ,
                last_analyze: TIMESTAMPTZ = own.and_then(|it| it.last_analysis),
                last_autoanalyze: TIMESTAMPTZ = own.and_then(|it| it.last_automatic_analysis),
                vacuum_count: INT8, autovacuum_count: INT8,
                analyze_count: INT8 = own.map(|it| it.analyses),
                autoanalyze_count: INT8 = own.map(|it| it.automatic_analyses),
            }
        )*}
    };
}

macro_rules! tables_in_transaction {
    ($($name:ident = $id:literal of $half:ident;)*) => {
        computed! { in PG_CATALOG from Statement |cx| $(
            $name = $id for (table, own, indexes) in used_tables(cx, Half::$half, &session_counts(cx)) => {
                relid: OID = table.id,
                schemaname: NAME = name_of(cx, table.schema),
                relname: NAME = &table.name,
                seq_scan: INT8 = own.map(|it| it.scans),
                seq_tup_read: INT8 = own.map(|it| it.read),
                idx_scan: INT8 = indexes.map(|it| it.scans),
                idx_tup_fetch: INT8 = indexes.map(|it| it.fetched),
                n_tup_ins: INT8 = own.map(|it| it.inserted),
                n_tup_upd: INT8 = own.map(|it| it.updated),
                n_tup_del: INT8 = own.map(|it| it.deleted),
                n_tup_hot_upd: INT8,
            }
        )*}
    };
}

macro_rules! indexes {
    ($($name:ident = $id:literal of $half:ident;)*) => {
        computed! { in PG_CATALOG from Statement |cx| $(
            $name = $id for (table, index) in indexes(cx, Half::$half) => {
                relid: OID = table.id,
                indexrelid: OID = index.id,
                schemaname: NAME = name_of(cx, table.schema),
                relname: NAME = &table.name,
                indexrelname: NAME = &index.name,
                idx_scan: INT8 = counts_of(cx, index.id)?.scans,
                idx_tup_read: INT8 = counts_of(cx, index.id)?.read,
                idx_tup_fetch: INT8 = counts_of(cx, index.id)?.fetched,
            }
        )*}
    };
}

/// The cache is shared by whole tablespaces, and does not know whose blocks it holds.
macro_rules! blocks {
    ($($tables:ident = $tables_id:literal, $indexes:ident = $indexes_id:literal,
        $sequences:ident = $sequences_id:literal of $half:ident;)*) => {
        computed! { in PG_CATALOG from Statement |cx| $(
            $tables = $tables_id for table in in_half(cx, "rm", Half::$half) => {
                relid: OID = table.id, schemaname: NAME = name_of(cx, table.schema), relname: NAME = &table.name,
                heap_blks_read: INT8, heap_blks_hit: INT8, idx_blks_read: INT8, idx_blks_hit: INT8,
                toast_blks_read: INT8, toast_blks_hit: INT8, tidx_blks_read: INT8, tidx_blks_hit: INT8,
            }
            $indexes = $indexes_id for (table, index) in indexes(cx, Half::$half) => {
                relid: OID = table.id, indexrelid: OID = index.id, schemaname: NAME = name_of(cx, table.schema),
                relname: NAME = &table.name, indexrelname: NAME = &index.name,
                idx_blks_read: INT8, idx_blks_hit: INT8,
            }
            $sequences = $sequences_id for sequence in in_half(cx, "S", Half::$half) => {
                relid: OID = sequence.id, schemaname: NAME = name_of(cx, sequence.schema),
                relname: NAME = &sequence.name, blks_read: INT8, blks_hit: INT8,
            }
        )*}
    };
}

pub(crate) const TABLES: &[ComputedRelation] = tables! {
    pg_stat_all_tables = 12136 of Both;
    pg_stat_sys_tables = 12141 of System;
    pg_stat_user_tables = 12146 of User;
};

pub(crate) const TABLES_IN_TRANSACTION: &[ComputedRelation] = tables_in_transaction! {
    pg_stat_xact_all_tables = 12147 of Both;
    pg_stat_xact_sys_tables = 12157 of System;
    pg_stat_xact_user_tables = 12166 of User;
};

pub(crate) const INDEXES: &[ComputedRelation] = indexes! {
    pg_stat_all_indexes = 12183 of Both;
    pg_stat_sys_indexes = 12188 of System;
    pg_stat_user_indexes = 12192 of User;
};

pub(crate) const BLOCKS: &[ComputedRelation] = blocks! {
    pg_statio_all_tables = 12170, pg_statio_all_indexes = 12196, pg_statio_all_sequences = 12209 of Both;
    pg_statio_sys_tables = 12175, pg_statio_sys_indexes = 12201, pg_statio_sys_sequences = 12214 of System;
    pg_statio_user_tables = 12179, pg_statio_user_indexes = 12205, pg_statio_user_sequences = 12218 of User;
};

fn in_half<'a>(cx: &'a Context, kinds: &'a str, half: Half) -> impl Iterator<Item = &'a Relation> {
    of_kinds(cx, kinds).filter(move |relation| match half {
        Half::Both => true,
        Half::System => relation.id < oids::FIRST_USER,
        Half::User => relation.id >= oids::FIRST_USER,
    })
}

fn indexes(cx: &Context, half: Half) -> impl Iterator<Item = (&Relation, &Index)> {
    with_parts(in_half(cx, "rm", half), |table| table.indexes.iter())
}

/// Each table with its own counts, unless it is a system table, and with the sum of its indexes', if it has any.
fn used_tables<'a>(
    cx: &'a Context,
    half: Half,
    counts: &'a Counts,
) -> impl Iterator<Item = (&'a Relation, Option<RelationCounts>, Option<RelationCounts>)> {
    let of = move |id: Oid| counts.get(&id).copied().unwrap_or_default();
    in_half(cx, "rmp", half).map(move |table| {
        let indexes = table.indexes.iter().map(|index| of(index.id)).reduce(|mut sum, more| {
            sum.add(&more);
            sum
        });
        (table, (table.id >= oids::FIRST_USER).then(|| of(table.id)), indexes)
    })
}

/// The nodes are asked once in a statement.
#[derive(Default)]
struct Gathered(OnceCell<Counts>);

fn cluster_counts(cx: &Context) -> Result<&Counts> {
    let gathered = &cx.parts().get::<Gathered>().0;
    if let Some(counts) = gathered.get() {
        return Ok(counts);
    }
    let (question, mut sums) = (Question::RelationUsage(cx.session().backend.database), Counts::default());
    for (id, counts) in peers::gather_rows::<(Oid, RelationCounts)>(cx, question)? {
        sums.entry(id).or_default().add(&counts);
    }
    Ok(gathered.get_or_init(|| sums))
}

pub(super) fn counts_of(cx: &Context, relation: Oid) -> Result<RelationCounts> {
    Ok(cluster_counts(cx)?.get(&relation).copied().unwrap_or_default())
}

fn session_counts(cx: &Context) -> Counts {
    cx.session().counts.borrow().relations.clone()
}

/// A partitioned table has no rows of its own. Those of a system table exist only while it is read.
pub(super) fn live_rows(cx: &Context, table: &Relation) -> Result<Option<u64>> {
    Ok(match row_space(table) {
        Some(space) => Some(cx.wait(cx.engine().space_size(space))?.rows),
        None => table.partitioning.as_ref().map(|_| 0),
    })
}
