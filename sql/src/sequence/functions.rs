//! The SQL functions on sequences.

use quorate_catalog::Oid;
use quorate_values::{Call, Result, Value};

use super::{Position, currval, find, lastval, nextval, position, setval};
use crate::context::Context;
use crate::functions::Functions;

pub(crate) fn declare(functions: &mut Functions) {
    functions.host("nextval(regclass) -> int8", |cx, call| nextval(cx, sequence(call)?).map(Value::Int));
    functions.host("currval(regclass) -> int8", |cx, call| currval(cx, sequence(call)?).map(Value::Int));
    functions.host("lastval() -> int8", |cx, _| lastval(cx).map(Value::Int));
    functions.host("setval(regclass, int8) -> int8", |cx, call| set(cx, call, true));
    functions.host("setval(regclass, int8, bool) -> int8", |cx, call| set(cx, call, call.bool(2)?));
    functions.host("pg_sequence_last_value(regclass) -> int8", |cx, call| {
        let position = position(cx, find(cx, sequence(call)?)?)?;
        Ok(position.is_called.then_some(position.last_value).into())
    });
}

fn sequence(call: &Call) -> Result<Oid> {
    call.int(0).map(|id| id as Oid)
}

fn set(cx: &Context, call: &Call, is_called: bool) -> Result<Value> {
    let last_value = call.int(1)?;
    setval(cx, sequence(call)?, Position { last_value, is_called }).map(|()| last_value.into())
}
