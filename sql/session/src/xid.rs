//! The functions that tell transaction ids, outcomes and snapshots.

use quorate_context::functions::Functions;
use quorate_context::layout::FREEZE_HORIZON;
use quorate_context::{Context, versions};
use quorate_txn::xid::{self, Status};
use quorate_values::xid::{Snapshot, id_argument, id_value};
use quorate_values::{Call, Result, Value, bail};

/// The lower ids stand for no transaction, and for those that committed before any other.
const FIRST_NORMAL: u32 = 3;

pub(crate) fn declare(functions: &mut Functions) {
    for (name, id) in [("txid_current", "int8"), ("pg_current_xact_id", "xid8")] {
        functions.host(&format!("{name}() -> {id}"), current).stable();
        functions.host(&format!("{name}_if_assigned() -> {id}"), current_if_assigned).stable();
    }
    functions.host("txid_current_snapshot() -> txid_snapshot", snapshot).stable();
    functions.host("pg_current_snapshot() -> pg_snapshot", snapshot).stable();
    functions.host("txid_status(int8) -> text", status);
    functions.host("pg_xact_status(xid8) -> text", status);
    functions.host("age(xid) -> int4", age).stable();
    functions.host("mxid_age(xid) -> int4", multixact_age).stable();
}

fn require_ids(cx: &Context) -> Result<()> {
    versions::require_v2(cx, "transaction ids")?;
    cx.leave_stale_read("a function of transaction ids")
}

fn current(cx: &Context, call: &Call) -> Result<Value> {
    require_ids(cx)?;
    cx.wait(xid::announce(cx.transaction())).map(|id| id_value(id, call.result))
}

fn current_if_assigned(cx: &Context, call: &Call) -> Result<Value> {
    let has_id = xid::assigned(cx.transaction()).is_some() || cx.transaction().has_writes();
    if has_id { current(cx, call) } else { Ok(Value::Null) }
}

fn snapshot(cx: &Context, _: &Call) -> Result<Value> {
    require_ids(cx)?;
    let xid::Snapshot { mut running, next } = cx.wait(xid::snapshot(cx.statement()))?;
    // As in PostgreSQL, the caller's own id is never listed, and the list ends with the last id that is not running.
    let mut xmax = next;
    while running.pop_if(|last| *last + 1 == xmax).is_some() {
        xmax -= 1;
    }
    let (xmin, own) = (running.first().copied().unwrap_or(xmax), xid::assigned(cx.transaction()));
    running.retain(|id| Some(*id) != own);
    Ok(Value::custom(Snapshot { xmin, xmax, running }))
}

fn status(cx: &Context, call: &Call) -> Result<Value> {
    require_ids(cx)?;
    let id = id_argument(call, 0)?;
    let status = match id as u32 {
        0 => Status::Unknown,
        1..FIRST_NORMAL => Status::Committed,
        _ if xid::assigned(cx.transaction()) == Some(id) => Status::Running,
        _ => cx.wait(xid::status(cx.engine(), id))?,
    };
    Ok(match status {
        Status::Running => Value::text("in progress"),
        Status::Committed => Value::text("committed"),
        Status::Aborted => Value::text("aborted"),
        Status::Unknown => Value::Null,
        Status::Future => bail!(INVALID_PARAMETER_VALUE, "transaction ID {id} is in the future"),
    })
}

/// The id from which a transaction measures ages, once it has measured one.
#[derive(Clone, Default)]
struct AgeOrigin(u64);

fn age(cx: &Context, call: &Call) -> Result<Value> {
    let id = call.int(0)? as u32;
    if id == FREEZE_HORIZON {
        return Ok(Value::Int(0));
    } else if id < FIRST_NORMAL {
        return Ok(Value::Int(i32::MAX.into()));
    }
    let known = cx.local().find::<AgeOrigin>().map(|origin| origin.0);
    let origin = match known.or_else(|| xid::assigned(cx.transaction())) {
        Some(origin) => origin,
        None => cx.wait(xid::upper_bound(cx.engine()))?,
    };
    cx.local().get_mut::<AgeOrigin>().0 = origin;
    Ok(Value::Int(((origin as u32).wrapping_sub(id) as i32).into()))
}

/// No multixact is ever made, so the next is always the first.
fn multixact_age(_: &Context, call: &Call) -> Result<Value> {
    let id = call.int(0)? as u32;
    Ok(Value::Int(if id == 0 { i32::MAX } else { FREEZE_HORIZON.wrapping_sub(id) as i32 }.into()))
}
