//! The functions of large objects, and the descriptors that a transaction has open.
//!
//! Privileges are checked when an object is opened. A descriptor for reading sees the object as it was then, and one
//! for writing sees what a new statement would.

use quorate_catalog::{Oid, Privileges};
use quorate_context::Context;
use quorate_context::access::authority;
use quorate_context::functions::{Functions, HostFn};
use quorate_execute::large_object::{MAX_OBJECT_BYTES, Metadata, Snapshot, Store};
use quorate_values::{Call, Error, Result, Value, bail, error};

use super::creation::create;

const INV_WRITE: i64 = 0x20000;
const INV_READ: i64 = 0x40000;
const MAX_DESCRIPTORS: usize = 1 << 16;

#[derive(Clone)]
struct Descriptor {
    id: Oid,
    offset: i64,
    /// Set unless it was opened for writing.
    snapshot: Option<Snapshot>,
}

/// By number. The transaction's end closes them.
#[derive(Clone, Default)]
struct Descriptors(Vec<Option<Descriptor>>);

const FUNCTIONS: &[(&str, HostFn)] = &[
    ("lo_creat(int4) -> oid", |cx, _| new_object(cx, "lo_creat()", 0).map(Value::from)),
    ("lo_create(oid) -> oid", |cx, call| new_object(cx, "lo_create()", oid(call)?).map(Value::from)),
    ("lo_from_bytea(oid, bytea) -> oid", from_bytes),
    ("lo_unlink(oid) -> int4", unlink),
    ("lo_get(oid) -> bytea", |cx, call| get(cx, oid(call)?, 0, MAX_OBJECT_BYTES)),
    ("lo_get(oid, int8, int4) -> bytea", |cx, call| get(cx, oid(call)?, call.int(1)?, call.int(2)?)),
    ("lo_put(oid, int8, bytea) -> void", put),
    ("lo_open(oid, int4) -> int4", open),
    ("lo_close(int4) -> int4", |cx, call| {
        descriptor(cx, call).and_then(|_| keep(cx, call, None)).map(|()| 0.into())
    }),
    ("loread(int4, int4) -> bytea", read),
    ("lowrite(int4, bytea) -> int4", write),
    ("lo_lseek(int4, int4, int4) -> int4", |cx, call| narrow(seek(cx, call)?, "lo_lseek")),
    ("lo_lseek64(int4, int8, int4) -> int8", |cx, call| seek(cx, call).map(Value::from)),
    ("lo_tell(int4) -> int4", |cx, call| narrow(descriptor(cx, call)?.offset, "lo_tell")),
    ("lo_tell64(int4) -> int8", |cx, call| Ok(descriptor(cx, call)?.offset.into())),
    ("lo_truncate(int4, int4) -> int4", truncate),
    ("lo_truncate64(int4, int8) -> int4", truncate),
    ("lo_import(text) -> oid", use_file),
    ("lo_import(text, oid) -> oid", use_file),
    ("lo_export(oid, text) -> int4", use_file),
];

pub fn declare(functions: &mut Functions) {
    for (declaration, body) in FUNCTIONS {
        functions.host(declaration, *body);
    }
}

fn oid(call: &Call) -> Result<Oid> {
    call.int(0).map(|id| id as Oid)
}

fn use_file(_: &Context, _: &Call) -> Result<Value> {
    Err(Error::unsupported("importing or exporting a large object on the server")
        .with_hint("Use the client's own, such as psql's \\lo_import and \\lo_export."))
}

fn require(cx: &Context, id: Oid, metadata: &Metadata, wanted: Privileges) -> Result<()> {
    if !metadata.privileges(&authority(cx)).contains(wanted) && !super::is_unguarded(cx) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for large object {id}");
    }
    Ok(())
}

fn check_offset(offset: i64) -> Result<i64> {
    if !(0..=MAX_OBJECT_BYTES).contains(&offset) {
        bail!(INVALID_PARAMETER_VALUE, "invalid large object seek target: {offset}");
    }
    Ok(offset)
}

fn new_object(cx: &Context, command: &str, wanted: Oid) -> Result<Oid> {
    cx.require_writable(command)?;
    create(cx, wanted)
}

fn from_bytes(cx: &Context, call: &Call) -> Result<Value> {
    let id = new_object(cx, "lo_from_bytea()", oid(call)?)?;
    Store::holding(cx, id)?.write(id, 0, call.bytes(1)?).map(|()| id.into())
}

fn unlink(cx: &Context, call: &Call) -> Result<Value> {
    cx.require_writable("lo_unlink()")?;
    let id = oid(call)?;
    let store = Store::holding(cx, id)?;
    // Only the owner may make others wait, and the wait may end with another owner.
    super::require_owner(cx, id, &store.metadata(id)?)?;
    super::require_owner(cx, id, &store.lock(id)?)?;
    for place in &mut cx.local().get_mut::<Descriptors>().0 {
        place.take_if(|open| open.id == id);
    }
    store.remove(id).map(|()| 1.into())
}

/// A snapshot in which the object exists, and the user may read it.
fn open_for_reading(cx: &Context, id: Oid) -> Result<Snapshot> {
    // The grants of the past are among its rows, and may have been revoked since.
    if !cx.is_superuser() {
        cx.require_present("a read of a large object")?;
    }
    let store = Store::holding(cx, id)?;
    let snapshot = store.take_snapshot()?;
    require(cx, id, &store.reading_in(Some(snapshot.clone())).metadata(id)?, Privileges::SELECT)?;
    Ok(snapshot)
}

fn open_for_writing(cx: &Context, command: &str, id: Oid) -> Result<()> {
    cx.require_writable(command)?;
    require(cx, id, &Store::holding(cx, id)?.metadata(id)?, Privileges::SELECT | Privileges::UPDATE)
}

fn get(cx: &Context, id: Oid, offset: i64, length: i64) -> Result<Value> {
    if length < 0 {
        bail!(INVALID_PARAMETER_VALUE, "requested length cannot be negative");
    }
    let snapshot = open_for_reading(cx, id)?;
    Store::holding(cx, id)?
        .reading_in(Some(snapshot))
        .read(id, check_offset(offset)?, length)
        .map(Value::from)
}

fn put(cx: &Context, call: &Call) -> Result<Value> {
    open_for_writing(cx, "lo_put()", oid(call)?)?;
    write_at(cx, oid(call)?, check_offset(call.int(1)?)?, call.bytes(2)?).map(|()| Value::VOID)
}

fn write_at(cx: &Context, id: Oid, offset: i64, bytes: &[u8]) -> Result<()> {
    if offset + bytes.len() as i64 > MAX_OBJECT_BYTES {
        bail!(INVALID_PARAMETER_VALUE, "invalid large object write request size: {}", bytes.len());
    }
    let store = Store::holding(cx, id)?;
    store.lock(id)?;
    store.write(id, offset, bytes)
}

fn open(cx: &Context, call: &Call) -> Result<Value> {
    let (id, mode) = (oid(call)?, call.int(1)?);
    let snapshot = match (mode & INV_WRITE, mode & INV_READ) {
        (0, 0) => bail!(INVALID_PARAMETER_VALUE, "invalid flags for opening a large object: {mode}"),
        (0, _) => Some(open_for_reading(cx, id)?),
        _ => open_for_writing(cx, "lo_open(INV_WRITE)", id).map(|()| None)?,
    };
    let mut parts = cx.local();
    let open = &mut parts.get_mut::<Descriptors>().0;
    let number = open.iter().position(Option::is_none).unwrap_or(open.len());
    if number == MAX_DESCRIPTORS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a transaction can have at most {MAX_DESCRIPTORS} large objects open");
    }
    open.resize(open.len().max(number + 1), None);
    open[number] = Some(Descriptor { id, offset: 0, snapshot });
    Ok((number as i64).into())
}

/// The descriptor whose number is the first argument.
fn descriptor(cx: &Context, call: &Call) -> Result<Descriptor> {
    let number = call.int(0)?;
    let found =
        cx.local().find::<Descriptors>().and_then(|open| open.0.get(usize::try_from(number).ok()?)?.clone());
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "invalid large-object descriptor: {number}"))
}

/// Replaces that descriptor, or closes it.
fn keep(cx: &Context, call: &Call, descriptor: Option<Descriptor>) -> Result<()> {
    if let Some(place) = cx.local().get_mut::<Descriptors>().0.get_mut(call.int(0)? as usize) {
        *place = descriptor;
    }
    Ok(())
}

fn writable_descriptor(cx: &Context, call: &Call, command: &str) -> Result<Descriptor> {
    cx.require_writable(command)?;
    let open = descriptor(cx, call)?;
    if open.snapshot.is_some() {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "large object descriptor {} was not opened for writing",
            call.int(0)?
        );
    }
    Ok(open)
}

impl Descriptor {
    fn store<'a>(&self, cx: &'a Context) -> Result<Store<'a>> {
        Ok(Store::holding(cx, self.id)?.reading_in(self.snapshot.clone()))
    }
}

fn read(cx: &Context, call: &Call) -> Result<Value> {
    let open = descriptor(cx, call)?;
    let bytes = open.store(cx)?.read(open.id, open.offset, call.int(1)?)?;
    keep(cx, call, Some(Descriptor { offset: open.offset + bytes.len() as i64, ..open }))
        .map(|()| bytes.into())
}

fn write(cx: &Context, call: &Call) -> Result<Value> {
    let (open, bytes) = (writable_descriptor(cx, call, "lowrite()")?, call.bytes(1)?);
    write_at(cx, open.id, open.offset, bytes)?;
    let length = bytes.len() as i64;
    keep(cx, call, Some(Descriptor { offset: open.offset + length, ..open })).map(|()| length.into())
}

fn seek(cx: &Context, call: &Call) -> Result<i64> {
    let open = descriptor(cx, call)?;
    let origin = match call.int(2)? {
        0 => 0,
        1 => open.offset,
        2 => open.store(cx)?.size(open.id)?,
        whence => bail!(INVALID_PARAMETER_VALUE, "invalid whence setting: {whence}"),
    };
    let offset = check_offset(origin.saturating_add(call.int(1)?))?;
    keep(cx, call, Some(Descriptor { offset, ..open })).map(|()| offset)
}

fn narrow(offset: i64, function: &str) -> Result<Value> {
    let too_far =
        |_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "{function} result out of range for the large object");
    i32::try_from(offset).map(Value::from).map_err(too_far)
}

fn truncate(cx: &Context, call: &Call) -> Result<Value> {
    let (open, length) = (writable_descriptor(cx, call, "lo_truncate()")?, call.int(1)?);
    if !(0..=MAX_OBJECT_BYTES).contains(&length) {
        bail!(INVALID_PARAMETER_VALUE, "invalid large object truncation target: {length}");
    }
    let store = open.store(cx)?;
    store.lock(open.id)?;
    store.truncate(open.id, length).map(|()| 0.into())
}
