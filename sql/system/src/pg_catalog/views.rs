//! The friendlier views, and relations that read more than the catalog.

use quorate_bind::Binder;
use quorate_catalog::{Privileges, Relation, oids};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, access};
use quorate_deparse::Deparser;
use quorate_txn::TablespaceId;
use quorate_values::datetime::{Interval, TimeZone};
use quorate_values::{Environment, Result};

use super::classes::{Class, has_triggers, own_tablespace};
use crate::{name_of, relations, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_tables = 12033 for table in of_kinds(cx, "rp") => {
        schemaname: NAME = name_of(cx, table.schema),
        tablename: NAME = &table.name,
        tableowner: NAME = name_of(cx, table.owner),
        tablespace: NAME = tablespace_name(cx, table),
        hasindexes: BOOL = !table.indexes.is_empty(),
        hasrules: BOOL = false,
        hastriggers: BOOL = has_triggers(cx, table),
        rowsecurity: BOOL = table.row_security.enabled,
    }

    pg_views = 12028 for view in of_kinds(cx, "v") => {
        schemaname: NAME = name_of(cx, view.schema),
        viewname: NAME = &view.name,
        viewowner: NAME = name_of(cx, view.owner),
        definition: TEXT = view_definition(cx, view)?,
    }

    pg_matviews = 12038 for view in of_kinds(cx, "m") => {
        schemaname: NAME = name_of(cx, view.schema),
        matviewname: NAME = &view.name,
        matviewowner: NAME = name_of(cx, view.owner),
        tablespace: NAME = tablespace_name(cx, view),
        hasindexes: BOOL = !view.indexes.is_empty(),
        ispopulated: BOOL = view.view.as_ref().map(|view| view.populated),
        definition: TEXT = view_definition(cx, view)?,
    }

    pg_indexes = 12043 for (table, index) in with_parts(relations(cx), |table| &table.indexes) => {
        schemaname: NAME = name_of(cx, table.schema),
        tablename: NAME = &table.name,
        indexname: NAME = &index.name,
        tablespace: NAME = tablespace_name(cx, table),
        indexdef: TEXT = Deparser::new(Binder::new(cx), false).over(table).index(table, index)?,
    }

    pg_sequences = 12048
    for (relation, sequence) in with_parts(relations(cx), |relation| &relation.sequence) => {
        schemaname: NAME = name_of(cx, relation.schema),
        sequencename: NAME = &relation.name,
        sequenceowner: NAME = name_of(cx, relation.owner),
        data_type: REGTYPE = sequence.ty.oid,
        start_value: INT8 = sequence.start,
        min_value: INT8 = sequence.min,
        max_value: INT8 = sequence.max,
        increment_by: INT8 = sequence.increment,
        cycle: BOOL = sequence.cycle,
        cache_size: INT8 = sequence.cache,
        last_value: INT8 = last_value(cx, relation)?,
    }

    // Placement is in `quorate.tablespaces`: as options here it would make dumps that only Quorate reads.
    pg_tablespace = 1213 for (id, tablespace) in &cx.engine().cluster().config().tablespaces => {
        oid: OID = id.0,
        spcname: NAME = &tablespace.name,
        spcowner: OID = oids::POSTGRES_ROLE,
        spcacl: ACLITEM_ARRAY,
        spcoptions: TEXT_ARRAY,
    }

    pg_timezone_names = 12126
    for zone in TimeZone::available().filter_map(|name| TimeZone::parse(&name).ok()) => {
        name: TEXT = zone.name(),
        abbrev: TEXT = zone.abbreviation_at(cx.transaction_start()),
        utc_offset: INTERVAL = Interval {
            months: 0,
            days: 0,
            micros: i64::from(zone.offset_at(cx.transaction_start())) * 1_000_000,
        },
        is_dst: BOOL = zone.is_daylight_at(cx.transaction_start()),
    }
};

/// The relations whose `relkind` is one of these letters.
pub fn of_kinds<'a>(cx: &'a Context, kinds: &'a str) -> impl Iterator<Item = &'a Relation> {
    relations(cx).filter(|table| kinds.contains(Class { table, index: None }.kind()))
}

fn tablespace_name(cx: &Context, relation: &Relation) -> Option<String> {
    let id = TablespaceId(own_tablespace(cx, relation)?);
    cx.engine().cluster().config().tablespaces.get(&id).map(|tablespace| tablespace.name.clone())
}

pub fn view_definition(cx: &Context, relation: &Relation) -> Result<Option<String>> {
    relation
        .view
        .as_ref()
        .map(|view| Deparser::new(Binder::new(cx), false).view(relation, &view.query))
        .transpose()
}

fn last_value(cx: &Context, sequence: &Relation) -> Result<Option<i64>> {
    if (access::privileges(cx, sequence.id) & (Privileges::SELECT | Privileges::USAGE)).is_empty() {
        return Ok(None);
    }
    let position = quorate_execute::sequence::position(cx, sequence)?;
    Ok(position.is_called.then_some(position.last_value))
}
