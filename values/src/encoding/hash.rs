//! PostgreSQL's hashes, which never change: Bob Jenkins's lookup3, applied to each type as it does.
//!
//! Rows land in the same hash partitions as there, so a dump of single partitions restores. That holds
//! for all types but enums, which PostgreSQL hashes by oid, and bit strings, which it does not hash.

use super::key::{self, Order};
use crate::value::unpadded;
use crate::{Numeric, Value};

const PARTITION_SEED: u64 = 0x7A5B_2236_7996_DCFD;

/// The hash that places a row in a hash partition. Equal values hash alike, and NULLs are left out.
/// Stored rows may have been placed by either a `portable` hash or [`hash_value`].
pub fn partition_hash<'a>(values: impl IntoIterator<Item = &'a Value>, portable: bool) -> u64 {
    let hash = if portable { portable_hash } else { hash_value };
    values.into_iter().filter(|value| !value.is_null()).fold(0, |sum: u64, value| {
        let hash = hash(value, PARTITION_SEED).wrapping_add(0x49A0_F4DD_15E5_A8E3);
        sum ^ hash.wrapping_add(sum << 54).wrapping_add(sum >> 7)
    })
}

/// PostgreSQL's hash, also of the types for which [`hash_value`] has its own.
fn portable_hash(value: &Value, seed: u64) -> u64 {
    let of_parts = |first: u64, parts: &[Value]| {
        let hashes = parts.iter().map(|part| if part.is_null() { 0 } else { portable_hash(part, seed) });
        hashes.fold(first, |sum, hash| sum.wrapping_mul(31).wrapping_add(hash))
    };
    match value {
        Value::TimeTz(zoned) => {
            hash_integer(zoned.time.0, seed) ^ hash_integer(-i64::from(zoned.offset), seed)
        }
        Value::Inet(inet) => {
            let family = if inet.address.is_ipv4() { 2 } else { 3 };
            hash_bytes(&[family, inet.prefix].into_iter().chain(inet.octets()).collect::<Vec<_>>(), seed)
        }
        Value::Jsonb(document) => document.portable_hash(seed),
        Value::Array(array) => of_parts(1, array.elements()),
        Value::Record(record) => of_parts(0, &record.values),
        _ => hash_value(value, seed),
    }
}

/// PostgreSQL's hash of the plain types. Any other value is hashed by its key encoding.
pub fn hash_value(value: &Value, seed: u64) -> u64 {
    match value {
        Value::Bool(value) => hash_integer(i64::from(*value), seed),
        Value::Char(value) => hash_integer(i64::from(*value as i8), seed),
        Value::Int(value) => hash_integer(*value, seed),
        Value::Date(date) => hash_integer(i64::from(date.0), seed),
        Value::Time(time) => hash_integer(time.0, seed),
        Value::Timestamp(instant) => hash_integer(instant.0, seed),
        Value::Interval(interval) => hash_integer(interval.span() as i64, seed),
        Value::Float(value) if *value == 0.0 => seed,
        Value::Float(value) => {
            hash_bytes(&(if value.is_nan() { f64::NAN } else { *value }).to_le_bytes(), seed)
        }
        Value::Numeric(value) => hash_numeric(value, seed),
        Value::Text(text) => hash_bytes(text.as_bytes(), seed),
        Value::Bpchar(text) => hash_bytes(unpadded(text).as_bytes(), seed),
        Value::Bytea(bytes) => hash_bytes(bytes, seed),
        Value::Custom(custom) => custom.0.partition_hash(seed),
        Value::Uuid(bytes) => hash_bytes(bytes, seed),
        _ => {
            let mut bytes = Vec::new();
            key::write(value, Order::ASCENDING, &mut bytes);
            hash_bytes(&bytes, seed)
        }
    }
}

/// Folds the halves so that a value hashes alike in every integer type that holds it.
pub fn hash_integer(value: i64, seed: u64) -> u64 {
    let high = (if value < 0 { !value } else { value }) >> 32;
    hash_bytes(&((value ^ high) as u32).to_le_bytes(), seed)
}

/// Hashes the significant base-10,000 digits and the weight of the first, but not the sign.
fn hash_numeric(value: &Numeric, seed: u64) -> u64 {
    if !value.is_finite() || value.is_zero() {
        return seed.wrapping_sub(u64::from(value.is_finite()));
    }
    let text = value.abs().to_string();
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let groups = whole.len().div_ceil(4);
    let padded = ["0".repeat(4 * groups - whole.len()).as_str(), whole, fraction, "000"].concat();
    let digit = |group: &[u8]| group.iter().fold(0, |digit, byte| 10 * digit + u16::from(byte - b'0'));
    let digits: Vec<u16> = padded.as_bytes().chunks_exact(4).map(digit).collect();
    let first = digits.iter().position(|&digit| digit != 0).unwrap_or(0);
    let last = digits.iter().rposition(|&digit| digit != 0).unwrap_or(0);
    let bytes: Vec<u8> = digits[first..=last].iter().flat_map(|digit| digit.to_le_bytes()).collect();
    hash_bytes(&bytes, seed) ^ (groups as i64 - 1 - first as i64) as u64
}

pub fn hash_bytes(bytes: &[u8], seed: u64) -> u64 {
    let mut state = [0x9E37_79B9_u32.wrapping_add(bytes.len() as u32).wrapping_add(3_923_095); 3];
    if seed != 0 {
        add(&mut state, [(seed >> 32) as u32, seed as u32, 0]);
        mix(&mut state);
    }
    let (blocks, tail) = bytes.as_chunks::<12>();
    for block in blocks {
        add(&mut state, words(block));
        mix(&mut state);
    }
    let [a, b, c] = words(tail);
    add(&mut state, [a, b, c << 8]);
    for (round, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (target, source) = ((round + 2) % 3, state[(round + 1) % 3]);
        state[target] = (state[target] ^ source).wrapping_sub(source.rotate_left(rotation));
    }
    u64::from(state[1]) << 32 | u64::from(state[2])
}

/// Up to twelve bytes as little-endian words.
fn words(bytes: &[u8]) -> [u32; 3] {
    let mut words = [0; 3];
    bytes.iter().enumerate().for_each(|(at, &byte)| words[at / 4] |= u32::from(byte) << (at % 4 * 8));
    words
}

fn add(state: &mut [u32; 3], words: [u32; 3]) {
    state.iter_mut().zip(words).for_each(|(part, word)| *part = part.wrapping_add(word));
}

fn mix(state: &mut [u32; 3]) {
    for (round, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let (target, next, source) = (round % 3, (round + 1) % 3, (round + 2) % 3);
        state[target] = state[target].wrapping_sub(state[source]) ^ state[source].rotate_left(rotation);
        state[source] = state[source].wrapping_add(state[next]);
    }
}
