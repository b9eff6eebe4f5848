//! The trigger functions that are built in, and the SQL functions that tell about triggers.

use quorate_bind::TRANSITION_TABLE;
use quorate_catalog::{Operation, Timing};
use quorate_context::Context;
use quorate_context::functions::Functions;
use quorate_values::{Error, Result, Value, bail, error};

use super::call;
use crate::language::TriggerData;
use crate::text_search::update_document;

/// Returns the row to write, or `None` to skip it. It must run no statement.
type Body = fn(&Context, &TriggerData) -> Result<Option<Vec<Value>>>;

const FUNCTIONS: &[(&str, Body)] = &[
    ("suppress_redundant_updates_trigger()", suppress_redundant_updates),
    ("tsvector_update_trigger()", update_document::<false>),
    ("tsvector_update_trigger_column()", update_document::<true>),
];

pub fn declare(functions: &mut Functions) {
    for (signature, _) in FUNCTIONS {
        functions.host(&format!("{signature} -> trigger"), |_, _| {
            bail!(TRIGGER_PROTOCOL_VIOLATED, "trigger functions can only be called as triggers")
        });
    }
    functions.host("pg_trigger_depth() -> int4", |cx, _| Ok(Value::Int(call::depth(cx) as i64))).stable();
    functions
        .host(&format!("{TRANSITION_TABLE}(internal, record) -> setof record"), |_, _| Ok(Value::Null))
        .stable();
}

pub(super) fn body(signature: &str) -> Result<Body> {
    let found = FUNCTIONS.iter().find(|(known, _)| *known == signature);
    found
        .map(|(_, body)| *body)
        .ok_or_else(|| Error::unsupported(format_args!("trigger function {signature}")))
}

fn suppress_redundant_updates(_: &Context, data: &TriggerData) -> Result<Option<Vec<Value>>> {
    let misuse =
        |how| error!(TRIGGER_PROTOCOL_VIOLATED, "suppress_redundant_updates_trigger: must be called {how}");
    if data.operation != Operation::Update.keyword() {
        return Err(misuse("on update"));
    } else if data.when != Timing::Before.keywords() {
        return Err(misuse("before update"));
    }
    let (old, new) = data.old.zip(data.new).ok_or_else(|| misuse("for each row"))?;
    let mut positions = data.table.live_columns().map(|column| column.position());
    Ok(positions.any(|at| !old[at].is_identical(&new[at])).then(|| new.to_vec()))
}
