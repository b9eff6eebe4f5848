//! From names to ids and back, what the search path finds, and comments.

use quorate_bind::{AnyOperator, Binder};
use quorate_catalog::{Function, NamedType, Oid, TextSearchKind, oids};
use quorate_context::Context;
use quorate_context::functions::registry;
use quorate_deparse::type_text;
use quorate_syntax::ast::Name;
use quorate_values::sqlstate::{
    AMBIGUOUS_FUNCTION, FEATURE_NOT_SUPPORTED, INVALID_SCHEMA_NAME, UNDEFINED_FUNCTION, UNDEFINED_OBJECT,
    UNDEFINED_TABLE,
};
use quorate_values::{Call, Result, Type, Value};

use super::{Declarations, oid};
use crate::pg_catalog::classes::Class;
use crate::pg_catalog::dependencies::comments;
use crate::pg_catalog::{class, routines};

pub(super) const FUNCTIONS: Declarations = &[
    ("to_regclass(text) -> regclass", find),
    ("to_regtype(text) -> regtype", find),
    ("to_regproc(text) -> regproc", find),
    ("to_regprocedure(text) -> regprocedure", find),
    ("to_regoper(text) -> regoper", find),
    ("to_regoperator(text) -> regoperator", find),
    ("to_regnamespace(text) -> regnamespace", find),
    ("to_regcollation(text) -> regcollation", find),
    ("to_regrole(text) -> regrole", find),
    ("pg_describe_object(oid, oid, int4) -> text", super::describe::describe_object),
    ("oidvectortypes(oidvector) -> text", type_list),
    ("pg_get_userbyid(oid) -> name", |cx, call| {
        let id = oid(call, 0)?;
        Ok(cx.catalog().role(id).map_or(format!("unknown (OID={id})"), |role| role.name.clone()).into())
    }),
    ("pg_table_is_visible(oid) -> bool", |cx, call| Ok(is_class_visible(cx, oid(call, 0)?).into())),
    ("pg_type_is_visible(oid) -> bool", |cx, call| Ok(is_type_visible(cx, oid(call, 0)?).into())),
    ("pg_function_is_visible(oid) -> bool", |cx, call| {
        let function = routines::routine(cx, oid(call, 0)?);
        Ok(function.map(|function| is_function_visible(Binder::new(cx), &function)).into())
    }),
    ("pg_conversion_is_visible(oid) -> bool", is_builtin),
    ("pg_opclass_is_visible(oid) -> bool", is_operator_class_visible),
    ("pg_operator_is_visible(oid) -> bool", |cx, call| {
        let names = Binder::new(cx);
        Ok(AnyOperator::with_id(names, oid(call, 0)?).map(|operator| operator.is_visible(names)).into())
    }),
    ("pg_opfamily_is_visible(oid) -> bool", is_operator_class_visible),
    ("pg_ts_config_is_visible(oid) -> bool", |cx, call| {
        is_text_search_visible(cx, call, TextSearchKind::Configuration)
    }),
    ("pg_ts_dict_is_visible(oid) -> bool", |cx, call| {
        is_text_search_visible(cx, call, TextSearchKind::Dictionary)
    }),
    ("pg_ts_parser_is_visible(oid) -> bool", is_builtin),
    ("pg_ts_template_is_visible(oid) -> bool", |cx, call| {
        is_text_search_visible(cx, call, TextSearchKind::Template)
    }),
    ("pg_my_temp_schema() -> oid", |cx, _| Ok(cx.search_path().temporary.unwrap_or(0).into())),
    ("pg_is_other_temp_schema(oid) -> bool", |cx, call| {
        let schema = cx.catalog().schema(oid(call, 0)?).filter(|schema| schema.temporary.is_some());
        Ok(schema.is_some_and(|schema| Some(schema.id) != cx.search_path().temporary).into())
    }),
    ("obj_description(oid) -> text", |cx, call| Ok(comment(cx, oid(call, 0)?, None, 0))),
    ("obj_description(oid, name) -> text", classed_comment),
    ("shobj_description(oid, name) -> text", classed_comment),
    ("col_description(oid, int4) -> text", |cx, call| {
        Ok(comment(cx, oid(call, 0)?, Some(class::RELATION), call.int(1)?))
    }),
];

fn find(cx: &Context, call: &Call) -> Result<Value> {
    let missing =
        [UNDEFINED_TABLE, UNDEFINED_OBJECT, UNDEFINED_FUNCTION, AMBIGUOUS_FUNCTION, INVALID_SCHEMA_NAME];
    match Binder::new(cx).object_oid(call.result, call.text(0)?) {
        Err(error) if missing.contains(&error.code) => Ok(Value::Null),
        // Nor does a type that only PostgreSQL has exist.
        Err(error) if error.data_type.is_some() && error.code == FEATURE_NOT_SUPPORTED => Ok(Value::Null),
        found => found.map(Value::from),
    }
}

pub(super) fn format_type(cx: &Context, call: &Call) -> Result<Value> {
    let Some(id) = call.args[0].as_int() else { return Ok(Value::Null) };
    let (names, ty) = (Binder::new(cx), Type::new(id as Oid));
    Ok(match call.args[1].as_int() {
        _ if id == 0 => "-".into(),
        None => names.type_text(ty).into(),
        Some(modifier) => type_text(names, ty.with_modifier(modifier as i32)).into(),
    })
}

fn type_list(cx: &Context, call: &Call) -> Result<Value> {
    let ids = call.array(0)?.elements().iter().filter_map(Value::as_int);
    Ok(ids.map(|id| Binder::new(cx).type_text(Type::new(id as Oid))).collect::<Vec<_>>().join(", ").into())
}

fn is_class_visible(cx: &Context, id: Oid) -> Option<bool> {
    let Class { table, index } = Class::find(cx, id)?;
    let name = index.map_or(&table.name, |index| &index.name);
    Some(cx.catalog().find_relation(&cx.search_path().schemas, name) == Some(id))
}

fn is_type_visible(cx: &Context, id: Oid) -> Option<bool> {
    let (name, id) = match cx.catalog().named_type(id) {
        Some(NamedType::User(ty)) => (ty.name.as_str(), ty.id),
        Some(NamedType::Row(relation)) => (relation.name.as_str(), relation.row_type),
        None => (Type::new(id).builtin()?.name.as_str(), id),
    };
    Some(Binder::new(cx).find_type(&Name::plain(name, 0)).ok()? == Some(Type::new(id)))
}

/// Whether the bare name, with the same arguments, would call this function.
fn is_function_visible(names: Binder, function: &Function) -> bool {
    let inputs = function.input_types();
    let has_match = |schema: &&Oid| {
        let mut builtin = registry().named(&function.name).filter(|other| other.arguments == inputs);
        builtin.any(|other| names.builtin_schema(other) == Some(**schema))
            || names
                .catalog
                .find_functions(&[**schema], &function.name)
                .any(|other| other.input_types() == inputs)
    };
    let mut searched =
        names.search_path.schemas.iter().filter(|schema| Some(**schema) != names.search_path.temporary);
    searched.find(has_match) == Some(&function.schema)
}

fn is_text_search_visible(cx: &Context, call: &Call, kind: TextSearchKind) -> Result<Value> {
    Ok(Binder::new(cx).text_search_name(kind, oid(call, 0)?).map(|(.., is_visible)| is_visible).into())
}

/// For the kinds of object that users cannot create: all are in `pg_catalog`, which is always searched.
fn is_builtin(_: &Context, call: &Call) -> Result<Value> {
    Ok((oid(call, 0)? < oids::FIRST_USER).then_some(true).into())
}

fn classed_comment(cx: &Context, call: &Call) -> Result<Value> {
    match cx.catalog().relation_named(oids::PG_CATALOG, call.text(1)?) {
        Some(class) if class.id == crate::class::LARGE_OBJECT => {
            let (id, store) =
                (oid(call, 0)?, quorate_execute::large_object::Store::of_database(cx, cx.database())?);
            store.map_or(Ok(Value::Null), |store| store.comment(id))
        }
        Some(class) => Ok(comment(cx, oid(call, 0)?, Some(class.id), 0)),
        None => Ok(Value::Null),
    }
}

fn comment(cx: &Context, id: Oid, class: Option<Oid>, column: i64) -> Value {
    if let Some(trigger) = crate::pg_catalog::triggers::event_triggers(cx).find(|trigger| trigger.id == id) {
        let is_meant = column == 0 && class.is_none_or(|class| class == crate::class::EVENT_TRIGGER);
        return trigger.comment.as_deref().filter(|_| is_meant).into();
    }
    if let Some(subscription) = cx.catalog().subscription(id) {
        let is_meant = column == 0 && class.is_none_or(|class| class == crate::class::SUBSCRIPTION);
        return subscription.comment.as_deref().filter(|_| is_meant).into();
    }
    if let Some(publication) = cx.catalog().publications(cx.database()).iter().find(|it| it.id == id) {
        let is_meant = column == 0 && class.is_none_or(|class| class == crate::class::PUBLICATION);
        return publication.comment.as_deref().filter(|_| is_meant).into();
    }
    let all = crate::local_container(cx, id).map(|object| comments(cx.catalog(), object)).unwrap_or_default();
    let mut found = all.into_iter().filter(|(of, _)| of.id == id && i64::from(of.column) == column);
    found.find(|(of, _)| class.is_none_or(|class| class == of.class)).map(|(_, text)| text).into()
}

fn is_operator_class_visible(cx: &Context, call: &Call) -> Result<Value> {
    let id = oid(call, 0)?;
    let found = crate::pg_catalog::access_methods::operator_classes(cx).find(|(class, _)| class.oid == id);
    Ok(found.map(|(_, schema)| cx.search_path().schemas.contains(&schema)).into())
}
