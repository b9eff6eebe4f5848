//! The SQL functions on sequences.

use quorate_catalog::{Oid, Privileges};
use quorate_context::Context;
use quorate_context::functions::Functions;
use quorate_values::{Call, Result, Value};

use super::{Position, currval, find, lastval, nextval, position, setval};

pub(super) const READ: Privileges = Privileges(Privileges::USAGE.0 | Privileges::SELECT.0);

pub fn declare(functions: &mut Functions) {
    // An identity column needs no privilege on its sequence. No statement can make an `internal` to pass here.
    functions.host("pg_next_identity(internal) -> int8", |cx, call| {
        nextval(cx, call.int(0)? as Oid).map(Value::Int)
    });
    functions.host("nextval(regclass) -> int8", |cx, call| {
        nextval(cx, sequence(cx, call, Privileges::USAGE | Privileges::UPDATE)?).map(Value::Int)
    });
    functions
        .host("currval(regclass) -> int8", |cx, call| currval(cx, sequence(cx, call, READ)?).map(Value::Int));
    functions.host("lastval() -> int8", |cx, _| lastval(cx).map(Value::Int));
    functions.host("setval(regclass, int8) -> int8", |cx, call| set(cx, call, true));
    functions.host("setval(regclass, int8, bool) -> int8", |cx, call| set(cx, call, call.bool(2)?));
    functions.host("pg_sequence_last_value(regclass) -> int8", |cx, call| {
        let position = position(cx, find(cx, sequence(cx, call, READ)?)?)?;
        Ok(position.is_called.then_some(position.last_value).into())
    });
}

/// The first argument, on which the user must have one of these privileges.
fn sequence(cx: &Context, call: &Call, any_of: Privileges) -> Result<Oid> {
    let id = find(cx, call.int(0)? as Oid)?.id;
    quorate_context::access::require(cx, id, any_of).map(|()| id)
}

fn set(cx: &Context, call: &Call, is_called: bool) -> Result<Value> {
    let last_value = call.int(1)?;
    setval(cx, sequence(cx, call, Privileges::UPDATE)?, Position { last_value, is_called })
        .map(|()| last_value.into())
}
