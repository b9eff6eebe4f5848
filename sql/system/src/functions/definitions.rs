//! `pg_get_*`: definitions as SQL.

use quorate_bind::Binder;
use quorate_catalog::{Function, Object, Oid, Relation};
use quorate_context::Context;
use quorate_deparse::partition::partition_condition;
use quorate_deparse::{Deparser, routine};
use quorate_values::{Call, Result, Type, Value, bail};

use super::{Declarations, oid};
use crate::local_container;
use crate::pg_catalog::classes::Class;
use crate::pg_catalog::routines;
use crate::tree_reference::TreeReference;

pub(super) const FUNCTIONS: Declarations = &[
    ("pg_get_expr(pg_node_tree, oid) -> text", expression),
    ("pg_get_expr(pg_node_tree, oid, bool) -> text", expression),
    ("pg_get_constraintdef(oid) -> text", constraint),
    ("pg_get_constraintdef(oid, bool) -> text", constraint),
    ("pg_get_indexdef(oid) -> text", index),
    ("pg_get_indexdef(oid, int4, bool) -> text", index),
    ("pg_get_viewdef(oid) -> text", view),
    ("pg_get_viewdef(oid, bool) -> text", view),
    ("pg_get_viewdef(oid, int4) -> text", view),
    ("pg_get_viewdef(text) -> text", view),
    ("pg_get_viewdef(text, bool) -> text", view),
    ("pg_get_ruledef(oid) -> text", rule),
    ("pg_get_ruledef(oid, bool) -> text", rule),
    ("pg_get_partkeydef(oid) -> text", partition_key),
    ("pg_get_partition_constraintdef(oid) -> text", |cx, call| match relation(cx, oid(call, 0)?) {
        Some(partition) => partition_condition(Binder::new(cx), partition).map(Value::from),
        None => Ok(Value::Null),
    }),
    ("pg_get_serial_sequence(text, text) -> text", serial_sequence),
    ("pg_get_functiondef(oid) -> text", |cx, call| {
        of_function(cx, call, |names, function| routine::definition(names, function).map(Some))
    }),
    ("pg_get_function_arguments(oid) -> text", |cx, call| {
        of_function(cx, call, |names, function| routine::arguments(names, function, true).map(Some))
    }),
    ("pg_get_function_identity_arguments(oid) -> text", |cx, call| {
        of_function(cx, call, |names, function| routine::arguments(names, function, false).map(Some))
    }),
    ("pg_get_function_result(oid) -> text", |cx, call| {
        of_function(cx, call, |names, function| {
            Ok((!function.is_procedure).then(|| routine::result(names, function)))
        })
    }),
    ("pg_get_function_sqlbody(oid) -> text", |cx, call| of_function(cx, call, routine::standard_body)),
    ("pg_get_triggerdef(oid) -> text", trigger),
    ("pg_get_triggerdef(oid, bool) -> text", trigger),
];

fn is_pretty(call: &Call) -> bool {
    call.args.last() == Some(&Value::Bool(true))
}

fn relation(cx: &Context, id: Oid) -> Option<&Relation> {
    Class::find(cx, id).filter(|class| class.index.is_none()).map(|class| class.table)
}

fn expression(cx: &Context, call: &Call) -> Result<Value> {
    let text = TreeReference::parse(cx, call.text(0)?)
        .and_then(|tree| tree.deparse(Binder::new(cx), is_pretty(call)));
    text.transpose().map(Value::from)
}

fn constraint(cx: &Context, call: &Call) -> Result<Value> {
    let (id, deparser) = (oid(call, 0)?, Deparser::new(Binder::new(cx), is_pretty(call)));
    let text = match local_container(cx, id) {
        Some(Object::Relation(table)) => {
            table.constraint(id).map(|own| deparser.over(table).constraint(table, own))
        }
        Some(Object::Type(ty)) => {
            let check = ty.domain().and_then(|domain| domain.checks.iter().find(|check| check.id == id));
            check.map(|check| deparser.domain_check(check))
        }
        _ => None,
    };
    text.transpose().map(Value::from)
}

fn trigger(cx: &Context, call: &Call) -> Result<Value> {
    let (id, deparser) = (oid(call, 0)?, Deparser::new(Binder::new(cx), is_pretty(call)));
    let found = cx.catalog().trigger(id).filter(|_| local_container(cx, id).is_some());
    found
        .map(|(table, trigger)| quorate_deparse::trigger::definition(deparser, table, trigger))
        .transpose()
        .map(Value::from)
}

fn index(cx: &Context, call: &Call) -> Result<Value> {
    let Some(Class { table, index: Some(index) }) = Class::find(cx, oid(call, 0)?) else {
        return Ok(Value::Null);
    };
    let deparser = Deparser::new(Binder::new(cx), is_pretty(call)).over(table);
    let text = match call.args.get(1).and_then(Value::as_int).unwrap_or(0) {
        0 => deparser.index(table, index)?,
        ..0 => String::new(),
        number => deparser.index_column(table, index, number as usize)?,
    };
    Ok(text.into())
}

fn view(cx: &Context, call: &Call) -> Result<Value> {
    let id = match call.args[0].as_str() {
        Some(name) => Binder::new(cx).object_oid(Type::REGCLASS, name)?,
        None => oid(call, 0)?,
    };
    let deparser = match call.args.get(1).and_then(Value::as_int) {
        Some(wrap_column) => Deparser::new(Binder::new(cx), true).wrapping_at(wrap_column),
        None => Deparser::new(Binder::new(cx), is_pretty(call)),
    };
    let text = relation(cx, id).and_then(|view| Some(deparser.view(view, &view.view.as_ref()?.query)));
    text.transpose().map(Value::from)
}

fn rule(cx: &Context, call: &Call) -> Result<Value> {
    let (query, Some(view)) = (view(cx, call)?, relation(cx, oid(call, 0)?)) else { return Ok(Value::Null) };
    let name = Binder::new(cx).qualified(view.schema, &view.name, false);
    Ok(query
        .as_str()
        .map(|query| format!("CREATE RULE \"_RETURN\" AS\n    ON SELECT TO {name} DO INSTEAD {query}"))
        .into())
}

fn partition_key(cx: &Context, call: &Call) -> Result<Value> {
    let text = relation(cx, oid(call, 0)?).and_then(|table| {
        Some(
            Deparser::new(Binder::new(cx), false)
                .over(table)
                .partition_key(table, table.partitioning.as_ref()?),
        )
    });
    text.transpose().map(Value::from)
}

fn serial_sequence(cx: &Context, call: &Call) -> Result<Value> {
    let (names, column) = (Binder::new(cx), call.text(1)?);
    let Some(table) = relation(cx, names.object_oid(Type::REGCLASS, call.text(0)?)?) else {
        return Ok(Value::Null);
    };
    let Some(column) = table.column_named(column) else {
        bail!(UNDEFINED_COLUMN, "column \"{column}\" of relation \"{}\" does not exist", table.name);
    };
    let mut owned = cx.catalog().referrers(table.id).filter_map(|object| match object {
        Object::Relation(relation)
            if relation.sequence.as_ref()?.owned_by == Some((table.id, column.number)) =>
        {
            Some(names.qualified(relation.schema, &relation.name, false))
        }
        _ => None,
    });
    Ok(owned.next().into())
}

fn of_function(
    cx: &Context,
    call: &Call,
    print: fn(Binder, &Function) -> Result<Option<String>>,
) -> Result<Value> {
    match routines::routine(cx, oid(call, 0)?) {
        Some(function) => print(Binder::new(cx), &function).map(Value::from),
        None => Ok(Value::Null),
    }
}
