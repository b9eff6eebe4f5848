//! The bytes that tables and indexes take up in one copy. A table's primary key is the table itself.

use quorate_catalog::{Relation, SpaceId};
use quorate_context::Context;
use quorate_context::schema::space;
use quorate_values::{Call, Result, Value, bail};

use super::{Declarations, oid};
use crate::pg_catalog::classes::Class;

pub(super) const FUNCTIONS: Declarations = &[
    ("pg_relation_size(regclass) -> int8", |cx, call| class_size(cx, call, true, false)),
    ("pg_relation_size(regclass, text) -> int8", |cx, call| match call.text(1)? {
        "main" => class_size(cx, call, true, false),
        "fsm" | "vm" | "init" => class_size(cx, call, false, false),
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid fork name"),
    }),
    ("pg_table_size(regclass) -> int8", |cx, call| class_size(cx, call, true, false)),
    ("pg_indexes_size(regclass) -> int8", |cx, call| class_size(cx, call, false, true)),
    ("pg_total_relation_size(regclass) -> int8", |cx, call| class_size(cx, call, true, true)),
    ("pg_database_size(oid) -> int8", database_size),
    ("pg_database_size(name) -> int8", database_size),
    ("pg_tablespace_size(oid) -> int8", tablespace_size),
    ("pg_tablespace_size(name) -> int8", tablespace_size),
];

fn bytes(cx: &Context, table: &Relation, spaces: impl Iterator<Item = SpaceId>) -> Result<i64> {
    spaces.map(|id| Ok(cx.wait(cx.engine().space_size(space(table, id)))?.bytes as i64)).sum()
}

fn class_size(cx: &Context, call: &Call, counts_own: bool, counts_indexes: bool) -> Result<Value> {
    let Some(Class { table, index }) = Class::find(cx, oid(call, 0)?) else { return Ok(Value::Null) };
    let own = index.map_or(table.space, |index| index.space).filter(|_| counts_own);
    let indexes = table.indexes.iter().filter(|_| counts_indexes && index.is_none());
    bytes(cx, table, own.into_iter().chain(indexes.filter_map(|index| index.space))).map(Value::from)
}

fn total(cx: &Context, counts: impl Fn(&Relation) -> bool) -> Result<Value> {
    let counted = cx.catalog().relations().filter(|relation| counts(relation));
    counted.map(|relation| bytes(cx, relation, relation.spaces())).sum::<Result<i64>>().map(Value::from)
}

fn database_size(cx: &Context, call: &Call) -> Result<Value> {
    let database = match call.args[0].as_str() {
        Some(name) => match cx.catalog().database_named(name) {
            Some(database) => database.id,
            None => bail!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"),
        },
        None => oid(call, 0)?,
    };
    if cx.catalog().database(database).is_none() {
        return Ok(Value::Null);
    }
    if !quorate_context::access::authority(cx).acts_as(quorate_catalog::oids::READ_ALL_STATS_ROLE) {
        quorate_context::access::require(cx, database, quorate_catalog::Privileges::CONNECT)?;
    }
    total(cx, |relation| {
        cx.catalog().schema(relation.schema).is_some_and(|schema| schema.database == database)
    })
}

fn tablespace_size(cx: &Context, call: &Call) -> Result<Value> {
    let tablespace = match call.args[0].as_str() {
        Some(name) => match cx.engine().cluster().config().tablespace_named(name) {
            Some(id) => id.0,
            None => bail!(UNDEFINED_OBJECT, "tablespace \"{name}\" does not exist"),
        },
        None => oid(call, 0)?,
    };
    total(cx, |relation| relation.tablespace == tablespace)
}
