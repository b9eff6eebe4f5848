//! `pg_statistic_ext`, and the functions that describe its objects.

use quorate_bind::Binder;
use quorate_catalog::{ExtendedStatistics, Namespace, Object, Oid, Relation, StatisticsKind};
use quorate_context::Context;
use quorate_context::functions::HostFn;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_deparse::statistics;
use quorate_values::{Array, Call, Result, Value};

use super::vector;
use crate::tree_reference::TreeReference;
use crate::{is_in_database, local_container};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_statistic_ext = 3381
    for statistics in cx.catalog().all_statistics().filter(|each| is_in_database(cx, each.schema)) => {
        oid: OID = statistics.id,
        stxrelid: OID = statistics.table,
        stxname: NAME = &statistics.name,
        stxnamespace: OID = statistics.schema,
        stxowner: OID = statistics.owner,
        stxstattarget: INT4 = statistics.target,
        stxkeys: INT2VECTOR = vector(statistics.columns.iter().map(|number| i64::from(*number))),
        stxkind: CHAR_ARRAY = kind_letters(statistics),
        stxexprs: PG_NODE_TREE =
            (!statistics.expressions.is_empty()).then_some(TreeReference::StatisticsExpressions(statistics.id)),
    }
};

pub const FUNCTIONS: &[(&str, HostFn)] = &[
    ("pg_get_statisticsobjdef(oid) -> text", |cx, call| {
        describe(cx, call, |names, object, table| {
            statistics::definition(names, object, table).map(Value::from)
        })
    }),
    ("pg_get_statisticsobjdef_columns(oid) -> text", |cx, call| {
        describe(cx, call, |names, object, table| statistics::keys(names, object, table).map(Value::from))
    }),
    ("pg_get_statisticsobjdef_expressions(oid) -> text[]", |cx, call| {
        describe(cx, call, |names, object, table| {
            let texts = crate::unless_empty(statistics::expressions(names, object, table)?);
            Ok(texts.map(|texts| Array::from(texts.into_iter().map(Value::from).collect::<Vec<_>>())).into())
        })
    }),
    ("pg_statistics_obj_is_visible(oid) -> bool", |cx, call| {
        describe(cx, call, |names, object, _| Ok(is_visible(names, object).into()))
    }),
];

fn describe(
    cx: &Context,
    call: &Call,
    print: fn(Binder, &ExtendedStatistics, &Relation) -> Result<Value>,
) -> Result<Value> {
    let Some(Object::Statistics(object)) = local_container(cx, call.int(0)? as Oid) else {
        return Ok(Value::Null);
    };
    cx.catalog().relation(object.table).map_or(Ok(Value::Null), |table| print(Binder::new(cx), object, table))
}

pub fn is_visible(names: Binder, object: &ExtendedStatistics) -> bool {
    let named = |schema: &Oid| names.catalog.id_named(Namespace::Statistics(*schema), &object.name);
    names.search_path.schemas.iter().find_map(named) == Some(object.id)
}

fn kind_letters(statistics: &ExtendedStatistics) -> Vec<char> {
    let letters = statistics.kinds.iter().map(|kind| match kind {
        StatisticsKind::Distinct => 'd',
        StatisticsKind::Dependencies => 'f',
        StatisticsKind::CommonValues => 'm',
    });
    letters.chain((!statistics.expressions.is_empty()).then_some('e')).collect()
}
