//! The SQL functions for slots, their changes, positions and logical messages.

use quorate_context::Context;
use quorate_context::capture::Event;
use quorate_context::functions::{Functions, HostFn, registry};
use quorate_context::versions::require_v2;
use quorate_system::table;
use quorate_txn::stream::Position;
use quorate_values::encoding::charset::utf8;
use quorate_values::{Call, Error, Lsn, Record, Result, Value, bail, error};

use crate::decoder::{Decoder, Sink};
use crate::slots::{Claim, two_phase};

const CREATE: &str = "pg_create_logical_replication_slot";
const ADVANCE: &str = "pg_replication_slot_advance";

pub fn declare(functions: &mut Functions) {
    let arguments = "slot_name name, plugin name, temporary bool = false, twophase bool = false";
    functions.host(&format!("{CREATE}({arguments}) -> (slot_name name, lsn pg_lsn)"), create);
    functions.host(
        &format!("{ADVANCE}(slot_name name, upto_lsn pg_lsn) -> (slot_name name, end_lsn pg_lsn)"),
        advance,
    );
    functions.host("pg_drop_replication_slot(name) -> void", |cx, call| {
        Claim::remove(cx, call.text(0)?, false).map(|()| Value::text(""))
    });
    let arguments = "slot_name name, immediately_reserve bool = false, temporary bool = false";
    functions.host(
        &format!("pg_create_physical_replication_slot({arguments}) -> (slot_name name, lsn pg_lsn)"),
        |_, _| Err(Error::unsupported("physical replication")),
    );
    let readers: [(&str, &str, HostFn); 4] = [
        ("get", "text", |cx, call| changes(cx, call, "get")),
        ("peek", "text", |cx, call| changes(cx, call, "peek")),
        ("get_binary", "bytea", |cx, call| changes(cx, call, "get_binary")),
        ("peek_binary", "bytea", |cx, call| changes(cx, call, "peek_binary")),
    ];
    let arguments = "slot_name name, upto_lsn pg_lsn, upto_nchanges int4, variadic options text[] = {}";
    for (verb, data, body) in readers {
        let columns = format!("lsn pg_lsn, xid xid, data {data}");
        functions
            .host(&format!("pg_logical_slot_{verb}_changes({arguments}) -> setof ({columns})"), body)
            .accepts_null();
    }
    for name in ["pg_current_wal_lsn", "pg_current_wal_insert_lsn", "pg_current_wal_flush_lsn"] {
        functions.host(&format!("{name}() -> pg_lsn"), |cx, _| current(cx));
    }
    // No node is a standby. Clients name these in the other branch of a test for that.
    for name in ["pg_last_wal_receive_lsn", "pg_last_wal_replay_lsn"] {
        functions.host(&format!("{name}() -> pg_lsn"), |_, _| Ok(Value::Null));
    }
    functions.host("pg_last_xact_replay_timestamp() -> timestamptz", |_, _| Ok(Value::Null));
    for content in ["text", "bytea"] {
        functions.host(&format!("pg_logical_emit_message(bool, text, {content}) -> pg_lsn"), emit_message);
    }
    functions.host("pg_export_snapshot() -> text", crate::snapshots::export);
}

pub(crate) fn lsn(position: Position) -> Value {
    Value::custom(Lsn(position.0))
}

fn current(cx: &Context) -> Result<Value> {
    require_v2(cx, "a position in the change stream")?;
    cx.wait(cx.engine().stream_position()).map(lsn)
}

/// The result of a function that gives a slot's name and position.
fn named_position(function: &str, claim: Claim) -> Result<Value> {
    let shape = registry().named(function).find_map(|it| it.columns.clone());
    let shape = shape.ok_or_else(|| Error::internal(format!("{function} has no columns")))?;
    let values = [Value::text(&claim.slot().name), lsn(claim.slot().confirmed)];
    claim.leave(Position(0));
    Ok(Record { shape, values: values.into() }.into())
}

fn create(cx: &Context, call: &Call) -> Result<Value> {
    if call.bool(3)? {
        return Err(two_phase());
    }
    named_position(CREATE, Claim::create(cx, call.text(0)?, call.text(1)?, call.bool(2)?)?.0)
}

fn advance(cx: &Context, call: &Call) -> Result<Value> {
    let (mut claim, target) = (Claim::acquire(cx, call.text(0)?)?, Position(call.custom::<Lsn>(1)?.0));
    let minimum = claim.slot().confirmed;
    if target == Position(0) {
        bail!(INVALID_PARAMETER_VALUE, "invalid target WAL LSN");
    } else if target < minimum {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot advance replication slot to {target}, minimum is {minimum}"
        );
    }
    claim.confirm(target.min(cx.wait(cx.engine().stream_position())?))?;
    named_position(ADVANCE, claim)
}

struct Rows {
    is_text: bool,
    rows: Vec<[Value; 3]>,
}

impl Sink for Rows {
    fn emit(&mut self, position: Position, xid: u32, data: &[u8]) -> Result<()> {
        let data = if self.is_text { Value::text(utf8(data)?) } else { data.into() };
        self.rows.push([lsn(position), xid.into(), data]);
        Ok(())
    }
}

fn changes(cx: &Context, call: &Call, verb: &str) -> Result<Value> {
    let name =
        call.optional_text(0).ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "slot name must not be null"))?;
    let end = call.args[1].as_custom::<Lsn>().map(|end| Position(end.0)).filter(|end| end.0 != 0);
    let enough = call.optional_int(2).filter(|count| *count != 0).unwrap_or(i64::MAX);
    let options = plugin_options(&call.args[3])?;
    let mut claim = Claim::acquire(cx, name)?;
    let mut decoder = Decoder::open(cx, claim.slot(), Position(0), &options)?;
    let mut sink = Rows { is_text: !verb.ends_with("binary"), rows: Vec::new() };
    if sink.is_text && !decoder.is_textual() {
        let plugin = &claim.slot().plugin;
        bail!(
            FEATURE_NOT_SUPPORTED,
            "logical decoding output plugin \"{plugin}\" produces binary output, but this function expects textual data"
        );
    }
    decoder.catch_up()?;
    let reached = loop {
        let before = decoder.position();
        let Some(commit) = decoder.next_commit()? else {
            break decoder.position().min(end.unwrap_or(Position(u64::MAX)));
        };
        if let Some(end) = end.filter(|end| commit.position >= *end) {
            break before.max(end);
        }
        decoder.decode(commit, &mut sink)?;
        if sink.rows.len() as i64 >= enough {
            break decoder.position();
        }
    };
    // The rows come first: once the slot has moved, running out of memory would lose them.
    let rows = table(&format!("pg_logical_slot_{verb}_changes"), sink.rows);
    cx.check_interrupts()?;
    if verb.starts_with("get") {
        claim.confirm(reached)?;
    }
    claim.leave(Position(0));
    Ok(rows)
}

fn plugin_options(list: &Value) -> Result<Vec<(String, Option<String>)>> {
    let list =
        list.as_array().ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "options array must not be null"))?;
    let words: Option<Vec<_>> = list.elements().iter().map(|word| word.as_str()).collect();
    let words = words.ok_or_else(|| error!(FEATURE_NOT_SUPPORTED, "array must not contain nulls"))?;
    let (pairs, []) = words.as_chunks::<2>() else {
        bail!(FEATURE_NOT_SUPPORTED, "array must have even number of elements");
    };
    Ok(pairs.iter().map(|[name, value]| (name.to_string(), Some(value.to_string()))).collect())
}

/// A message has no position until it commits, so a transactional one gives a position before its own.
fn emit_message(cx: &Context, call: &Call) -> Result<Value> {
    require_v2(cx, "pg_logical_emit_message")?;
    cx.require_present("pg_logical_emit_message()")?;
    cx.start()?;
    let content = call.bytes(2).or_else(|_| call.text(2).map(str::as_bytes))?.to_vec().into();
    let is_transactional = call.bool(0)?;
    let message = Event::Message { is_transactional, prefix: call.text(1)?.to_owned(), content };
    if is_transactional {
        message.record(cx)?;
    } else {
        let (database, entry) = (cx.session().backend.database, message.encode()?);
        cx.autonomous(|transaction| cx.wait(transaction.record_apart(database, entry)))?;
    }
    current(cx)
}
