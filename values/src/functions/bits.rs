//! Operators and functions of bit strings. Bits are numbered from the left.

use std::iter::repeat_n;

use super::bytea::{count_ones, new_bit};
use super::{ok, overlay_range, position_of, substring_range};
use crate::{Bits, Call, Registry, Result, Value, bail};

pub(super) fn declare(r: &mut Registry) {
    r.operator("varbit || varbit -> varbit", concatenate);
    r.operator("bit & bit -> bit", |c| and(c.bits(0)?, c.bits(1)?));
    r.operator("bit | bit -> bit", |c| or(c.bits(0)?, c.bits(1)?));
    r.operator("bit # bit -> bit", |c| xor(c.bits(0)?, c.bits(1)?));
    r.operator("~ bit -> bit", |c| collect(c.bits(0)?.iter().map(|bit| !bit)));
    r.operator("bit << int4 -> bit", |c| shift_left(c.bits(0)?, c.int(1)?));
    r.operator("bit >> int4 -> bit", |c| shift_left(c.bits(0)?, -c.int(1)?));
    r.function("length(bit) -> int4", |c| ok(c.bits(0)?.length() as i64));
    r.function("bit_length(bit) -> int4", |c| ok(c.bits(0)?.length() as i64));
    r.function("octet_length(bit) -> int4", |c| ok(c.bits(0)?.bytes().len() as i64));
    r.function("bit_count(bit) -> int8", |c| ok(count_ones(c.bits(0)?.bytes())));
    for count in ["", ", int4"] {
        r.function(&format!("substring(bit, int4{count}) -> bit"), substring);
        r.function(&format!("overlay(bit, bit, int4{count}) -> bit"), overlay);
    }
    r.function("position(bit, bit) -> int4", position);
    r.function("get_bit(bit, int4) -> int4", |c| ok(c.bits(0)?.iter().nth(index(c)?).map(i64::from)));
    r.function("set_bit(bit, int4, int4) -> bit", set_bit);
}

fn collect(bits: impl Iterator<Item = bool>) -> Result<Value> {
    ok(bits.collect::<Bits>())
}

fn concatenate(call: &Call) -> Result<Value> {
    let (a, b) = (call.bits(0)?, call.bits(1)?);
    crate::value::check_length(a.length() + b.length())?;
    collect(a.iter().chain(b.iter()))
}

pub(super) fn and(a: &Bits, b: &Bits) -> Result<Value> {
    combine(a, b, "AND", |a, b| a & b)
}

pub(super) fn or(a: &Bits, b: &Bits) -> Result<Value> {
    combine(a, b, "OR", |a, b| a | b)
}

pub(super) fn xor(a: &Bits, b: &Bits) -> Result<Value> {
    combine(a, b, "XOR", |a, b| a ^ b)
}

fn combine(a: &Bits, b: &Bits, name: &str, operation: fn(u8, u8) -> u8) -> Result<Value> {
    if a.length() != b.length() {
        bail!(STRING_DATA_LENGTH_MISMATCH, "cannot {name} bit strings of different sizes");
    }
    ok(Bits::from_bytes(
        a.bytes().iter().zip(b.bytes()).map(|(a, b)| operation(*a, *b)).collect(),
        a.length(),
    ))
}

fn shift_left(bits: &Bits, distance: i64) -> Result<Value> {
    let shifted =
        repeat_n(false, (-distance).max(0) as usize).chain(bits.iter().skip(distance.max(0) as usize));
    collect(shifted.chain(std::iter::repeat(false)).take(bits.length()))
}

fn substring(call: &Call) -> Result<Value> {
    let range = substring_range(call.int(1)?, call.optional_int(2))?;
    collect(call.bits(0)?.iter().take(range.end).skip(range.start))
}

fn overlay(call: &Call) -> Result<Value> {
    let (bits, inserted) = (call.bits(0)?, call.bits(1)?);
    let (stop, resume) =
        overlay_range(call.int(2)?, call.optional_int(3).unwrap_or(inserted.length() as i64))?;
    collect(bits.iter().take(stop).chain(inserted.iter()).chain(bits.iter().skip(resume)))
}

fn position(call: &Call) -> Result<Value> {
    let spread = |bits: &Bits| Vec::from_iter(bits.iter().map(u8::from));
    let (haystack, needle) = (spread(call.bits(0)?), spread(call.bits(1)?));
    ok(if haystack.is_empty() { 0 } else { position_of(&needle, &haystack) })
}

fn index(call: &Call) -> Result<usize> {
    let (index, length) = (call.int(1)?, call.bits(0)?.length() as i64);
    if !(0..length).contains(&index) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "bit index {index} out of valid range (0..{})", length - 1);
    }
    Ok(index as usize)
}

fn set_bit(call: &Call) -> Result<Value> {
    let (target, new) = (index(call)?, new_bit(call)?);
    collect(call.bits(0)?.iter().enumerate().map(|(index, old)| if index == target { new } else { old }))
}
