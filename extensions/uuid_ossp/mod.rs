//! `uuid-ossp`: the UUIDs of RFC 4122.

use quorate_values::datetime::Timestamp;
use quorate_values::{Call, Error, Extension, Registry, Result, Value};

use crate::pgcrypto::hash::Hash;
use crate::pgcrypto::random;

pub static EXTENSION: Extension = Extension {
    oid: 14_060,
    name: "uuid-ossp",
    versions: &["1.1"],
    comment: "generate universally unique identifiers (UUIDs)",
    functions,
    ..Extension::DEFAULT
};

/// From the start of the Gregorian calendar to 2000, in tenths of a microsecond.
const TICKS_BEFORE_2000: i64 = 131_659_776_000_000_000;

fn functions(r: &mut Registry) {
    r.function("uuid_nil() -> uuid", |_| Ok(Value::Uuid([0; 16])));
    r.function("uuid_ns_dns() -> uuid", |_| namespace(0));
    r.function("uuid_ns_url() -> uuid", |_| namespace(1));
    r.function("uuid_ns_oid() -> uuid", |_| namespace(2));
    r.function("uuid_ns_x500() -> uuid", |_| namespace(4));
    r.function("uuid_generate_v1() -> uuid", timed).volatile();
    r.function("uuid_generate_v1mc() -> uuid", timed).volatile();
    r.function("uuid_generate_v3(namespace uuid, name text) -> uuid", |c| named(c, Hash::Md5, 3));
    r.function("uuid_generate_v4() -> uuid", random_uuid).volatile();
    r.function("uuid_generate_v5(namespace uuid, name text) -> uuid", |c| named(c, Hash::Sha1, 5));
}

fn namespace(number: u128) -> Result<Value> {
    Ok(Value::Uuid((0x6ba7b810_9dad_11d1_80b4_00c04fd430c8 + (number << 96)).to_be_bytes()))
}

fn stamped(bytes: &[u8], version: u8) -> Value {
    let mut uuid: [u8; 16] = std::array::from_fn(|index| bytes[index]);
    (uuid[6], uuid[8]) = (uuid[6] & 0x0F | version << 4, uuid[8] & 0x3F | 0x80);
    Value::Uuid(uuid)
}

pub(crate) fn random_uuid(_: &Call) -> Result<Value> {
    Ok(stamped(&random(16)?, 4))
}

/// The clock sequence and the node are random, so no two nodes need to agree on anything.
fn timed(_: &Call) -> Result<Value> {
    let time = (Timestamp::now().0 * 10 + TICKS_BEFORE_2000).to_be_bytes();
    let mut bytes = [&time[4..], &time[2..4], &time[..2], &random(8)?].concat();
    // The multicast bit says that the node is no network card's address.
    bytes[10] |= 0x03;
    Ok(stamped(&bytes, 1))
}

fn named(call: &Call, hash: Hash, version: u8) -> Result<Value> {
    let Value::Uuid(namespace) = &call.args[0] else {
        return Err(Error::internal("a namespace is not a uuid"));
    };
    Ok(stamped(&hash.of(&[namespace, call.text(1)?.as_bytes()]), version))
}
