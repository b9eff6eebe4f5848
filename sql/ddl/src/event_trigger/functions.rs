//! The functions by which an event trigger learns what its statement did.

use std::rc::Rc;

use quorate_catalog::DdlEvent;
use quorate_context::Context;
use quorate_context::functions::Functions;
use quorate_context::schema::computed::Cell;
use quorate_system::{class, table};
use quorate_values::{Call, Result, Value, error};

use super::firing::{Observed, innermost};
use super::report::{Command, Dropped};

const COMMANDS: &str = "pg_event_trigger_ddl_commands";
const DROPPED: &str = "pg_event_trigger_dropped_objects";

pub fn declare(functions: &mut Functions) {
    let columns = "classid oid, objid oid, objsubid int4, command_tag text, object_type text, schema_name text, \
        object_identity text, in_extension bool";
    functions.host(&format!("{COMMANDS}() -> setof ({columns})"), commands).stable();
    let columns = "classid oid, objid oid, objsubid int4, original bool, normal bool, is_temporary bool, \
        object_type text, schema_name text, object_name text, object_identity text, address_names text[], \
        address_args text[]";
    functions.host(&format!("{DROPPED}() -> setof ({columns})"), dropped).stable();
    functions
        .host("pg_event_trigger_table_rewrite_oid() -> oid", |cx, _| {
            Ok(during(cx, Some(DdlEvent::TableRewrite), "pg_event_trigger_table_rewrite_oid")?
                .rewrite
                .get()
                .0
                .into())
        })
        .stable();
    functions
        .host("pg_event_trigger_table_rewrite_reason() -> int4", |cx, _| {
            Ok(during(cx, Some(DdlEvent::TableRewrite), "pg_event_trigger_table_rewrite_reason")?
                .rewrite
                .get()
                .1
                .into())
        })
        .stable();
}

/// The statement whose trigger is running, for this event or else for any.
fn during(cx: &Context, event: Option<DdlEvent>, function: &str) -> Result<Rc<Observed>> {
    innermost(cx).filter(|observed| event.is_none() || observed.event.get() == event).ok_or_else(|| {
        let kind = event.map_or("an".to_owned(), |event| format!("a {}", event.name()));
        error!(
            EVENT_TRIGGER_PROTOCOL_VIOLATED,
            "{function}() can only be called in {kind} event trigger function"
        )
    })
}

fn commands(cx: &Context, _: &Call) -> Result<Value> {
    let row = |Command { tag, kind, object }: &Command| {
        let object = object.as_ref();
        [
            object.map(|it| it.class).cell(),
            object.map(|it| it.address.id).cell(),
            object.map(|it| it.address.column).cell(),
            tag.cell(),
            kind.cell(),
            object
                .filter(|it| ![class::TRIGGER, class::POLICY].contains(&it.class))
                .and_then(|it| it.schema.as_ref())
                .cell(),
            object.map(|it| &it.identity).cell(),
            false.cell(),
        ]
    };
    Ok(table(COMMANDS, during(cx, None, COMMANDS)?.commands.borrow().iter().map(row)))
}

fn dropped(cx: &Context, _: &Call) -> Result<Value> {
    let row = |Dropped { object, is_original, is_normal }: &Dropped| {
        [
            object.class.cell(),
            object.address.id.cell(),
            object.address.column.cell(),
            is_original.cell(),
            is_normal.cell(),
            (object.schema.as_deref() == Some("pg_temp")).cell(),
            object.kind.as_str().cell(),
            object.schema.as_ref().cell(),
            object.name.as_ref().cell(),
            object.identity.as_str().cell(),
            object.names.clone().cell(),
            object.arguments.clone().cell(),
        ]
    };
    Ok(table(DROPPED, during(cx, Some(DdlEvent::Drop), DROPPED)?.dropped.borrow().iter().map(row)))
}
