//! Small facts about relations, indexes, encodings and the grammar.

use quorate_bind::Binder;
use quorate_catalog::tree::Body;
use quorate_catalog::{Operation, Relation, RelationKind, has_instead_trigger};
use quorate_context::{Context, indexing};
use quorate_syntax::keywords::{Reservation, reservation};
use quorate_values::encoding::charset::Charset;
use quorate_values::{Call, Result, Type, Value};

use super::{Declarations, oid, table};
use crate::pg_catalog::classes::Class;

pub(super) const FUNCTIONS: Declarations = &[
    ("getdatabaseencoding() -> name", |_, _| Ok("UTF8".into())),
    ("pg_encoding_to_char(int4) -> name", |_, call| {
        Ok(Charset::name_of(call.int(0)? as usize).unwrap_or_default().into())
    }),
    ("pg_char_to_encoding(name) -> int4", |_, call| {
        Ok(Charset::number_of(call.text(0)?).map_or(-1, |number| number as i64).into())
    }),
    ("pg_tablespace_location(oid) -> text", |_, _| Ok("".into())),
    ("pg_relation_is_publishable(regclass) -> bool", |cx, call| {
        let class = Class::find(cx, oid(call, 0)?);
        Ok(class.map(|class| class.index.is_none() && cx.catalog().is_publishable(class.table)).into())
    }),
    ("pg_relation_is_updatable(regclass, bool) -> int4", |cx, call| {
        let relation = cx.catalog().relation(oid(call, 0)?);
        let with_triggers = call.args[1] == Value::Bool(true);
        Ok(relation.map_or(0, |relation| possible_writes(cx, relation, with_triggers)).into())
    }),
    ("pg_column_is_updatable(regclass, int2, bool) -> bool", |cx, call| {
        let (relation, position) =
            (cx.catalog().relation(oid(call, 0)?), usize::try_from(call.int(1)? - 1).ok());
        Ok(relation
            .zip(position)
            .is_some_and(|(relation, position)| is_updatable(cx, relation, Some(position)))
            .into())
    }),
    ("pg_indexam_has_property(oid, text) -> bool", method_property),
    ("pg_index_column_has_property(regclass, int4, text) -> bool", column_property),
    ("pg_options_to_table(options_array text[]) -> setof (option_name text, option_value text)", options),
    (
        "pg_get_keywords() -> setof (word text, catcode char, barelabel bool, catdesc text, baredesc text)",
        keywords,
    ),
    ("_pg_expandarray(anyarray) -> setof (x anyelement, n int4)", expand_array),
];

/// `pg_relation_is_updatable`'s bits for the operations that a relation takes.
fn possible_writes(cx: &Context, relation: &Relation, with_triggers: bool) -> i32 {
    let is_automatic = is_updatable(cx, relation, None);
    let bits = [(Operation::Update, 4), (Operation::Insert, 8), (Operation::Delete, 16)].into_iter();
    let possible = bits
        .filter(|(operation, _)| is_automatic || with_triggers && has_instead_trigger(relation, *operation));
    possible.map(|(_, bit)| bit).sum()
}

/// Whether a relation, or the column at a position, can be written.
pub fn is_updatable(cx: &Context, relation: &Relation, position: Option<usize>) -> bool {
    let Some(view) = relation.view.as_ref().filter(|_| relation.kind == RelationKind::View) else {
        return relation.is_table();
    };
    let Body::Select(select) = &view.query.body else { return false };
    let is_plain =
        |position: usize| select.outputs.get(position).is_some_and(|output| output.as_column().is_some());
    Binder::new(cx).why_not_updatable(&view.query).is_none() && position.is_none_or(is_plain)
}

fn method_property(_: &Context, call: &Call) -> Result<Value> {
    let id = oid(call, 0)?;
    let Some(method) = indexing::declared().methods().find(|method| method.oid == id) else {
        return Ok(Value::Null);
    };
    Ok(match call.text(1)?.to_ascii_lowercase().as_str() {
        "can_order" => method.can_order.into(),
        "can_unique" => method.can_unique.into(),
        "can_multi_col" => method.can_multi_column.into(),
        "can_include" => method.can_include.into(),
        "can_exclude" => method.can_exclude.into(),
        _ => Value::Null,
    })
}

fn column_property(cx: &Context, call: &Call) -> Result<Value> {
    let (index, place) = (cx.catalog().index(oid(call, 0)?), usize::try_from(call.int(1)? - 1).ok());
    let Some(key) = index.zip(place).and_then(|((_, index), place)| index.keys.get(place)) else {
        return Ok(Value::Null);
    };
    Ok(match call.text(2)?.to_ascii_lowercase().as_str() {
        "asc" => (!key.descending).into(),
        "desc" => key.descending.into(),
        "nulls_first" => key.nulls_first.into(),
        "nulls_last" => (!key.nulls_first).into(),
        "orderable" | "returnable" | "search_array" | "search_nulls" => true.into(),
        "distance_orderable" => false.into(),
        _ => Value::Null,
    })
}

fn options(_: &Context, call: &Call) -> Result<Value> {
    let rows = call.array(0)?.elements().iter().filter_map(Value::as_str).map(|option| {
        match option.split_once('=') {
            Some((name, value)) => [name.into(), value.into()],
            None => [option.into(), Value::Null],
        }
    });
    Ok(table("pg_options_to_table", rows))
}

/// Lists the words that are reserved in some way. Any other word can be any name.
fn keywords(_: &Context, _: &Call) -> Result<Value> {
    let rows = quorate_values::encoding::text::reserved_words().map(|word| {
        let (code, description) = match reservation(word) {
            Reservation::None => (b'U', "unreserved"),
            Reservation::ColumnName => (b'C', "unreserved (cannot be function or type name)"),
            Reservation::FunctionName => (b'T', "reserved (can be function or type name)"),
            Reservation::Reserved => (b'R', "reserved"),
        };
        let is_label = !quorate_syntax::keywords::needs_as(word);
        let label = if is_label { "can be bare label" } else { "requires AS" };
        [word.into(), Value::Char(code), is_label.into(), description.into(), label.into()]
    });
    Ok(table("pg_get_keywords", rows))
}

fn expand_array(cx: &Context, call: &Call) -> Result<Value> {
    use quorate_values::{Array, Field, Record, RowType};
    let element = call.types[0].element(cx).unwrap_or(Type::UNKNOWN);
    let shape = std::sync::Arc::new(RowType {
        fields: [Field::new("x", element), Field::new("n", Type::INT4)].into(),
    });
    let rows = call.array(0)?.elements().iter().zip(1..);
    let rows = rows.map(|(item, number)| Record {
        shape: shape.clone(),
        values: [item.clone(), Value::Int(number)].into(),
    });
    Ok(rows.collect::<Array>().into())
}
