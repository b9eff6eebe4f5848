//! Functions of bytea: slicing, hashing, and conversion to and from text.

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig, STANDARD};
use sha2::Digest;

use super::{ok, overlay_range, position_of, substring_range};
use crate::encoding::charset::Charset;
use crate::encoding::scalars::{parse_escaped, parse_hex, write_escaped, write_hex};
use crate::encoding::text::{is_space, utf8};
use crate::value::check_length;
use crate::{Call, Error, Registry, Result, Value, bail, error};

/// Bytes in a line of base64.
const BASE64_LINE: usize = 57;

pub(super) fn declare(r: &mut Registry) {
    r.operator("bytea || bytea -> bytea", |c| join(&[c.bytes(0)?, c.bytes(1)?]));
    r.function("length(bytea) -> int4", |c| ok(c.bytes(0)?.len() as i64));
    r.function("octet_length(bytea) -> int4", |c| ok(c.bytes(0)?.len() as i64));
    r.function("bit_length(bytea) -> int4", |c| {
        crate::cast::fit_int(Some(c.bytes(0)?.len() as i64 * 8), c.result)
    });
    r.function("bit_count(bytea) -> int8", |c| ok(count_ones(c.bytes(0)?)));
    for count in ["", ", int4"] {
        r.function(&format!("substring(bytea, int4{count}) -> bytea"), substring);
        r.function(&format!("substr(bytea, int4{count}) -> bytea"), substring);
        r.function(&format!("overlay(bytea, bytea, int4{count}) -> bytea"), overlay);
    }
    r.function("position(bytea, bytea) -> int4", |c| ok(position_of(c.bytes(1)?, c.bytes(0)?)));
    r.function("btrim(bytea, bytea) -> bytea", |c| {
        ok(trim_end(trim_start(c.bytes(0)?, c.bytes(1)?), c.bytes(1)?))
    });
    r.function("ltrim(bytea, bytea) -> bytea", |c| ok(trim_start(c.bytes(0)?, c.bytes(1)?)));
    r.function("rtrim(bytea, bytea) -> bytea", |c| ok(trim_end(c.bytes(0)?, c.bytes(1)?)));
    r.function("get_byte(bytea, int4) -> int4", |c| ok(i64::from(c.bytes(0)?[index(c, 1)?])));
    r.function("get_bit(bytea, int8) -> int4", |c| {
        ok(i64::from(c.bytes(0)?[index(c, 8)? / 8] >> (c.int(1)? % 8) & 1))
    });
    r.function("set_byte(bytea, int4, int4) -> bytea", |c| set(c, index(c, 1)?, 0xFF, c.int(2)? as u8));
    r.function("set_bit(bytea, int8, int4) -> bytea", set_bit);
    r.function("encode(bytea, text) -> text", encode);
    r.function("decode(text, text) -> bytea", decode);
    r.function("convert_from(bytea, name) -> text", |c| ok(&*charset(c, 1)?.decode(c.bytes(0)?)?)).stable();
    r.function("convert_to(text, name) -> bytea", |c| ok(&*charset(c, 1)?.encode(c.text(0)?)?)).stable();
    r.function("convert(bytea, name, name) -> bytea", |c| {
        ok(&*charset(c, 2)?.encode(&charset(c, 1)?.decode(c.bytes(0)?)?)?)
    })
    .stable();
    r.function("length(bytea, name) -> int4", |c| {
        ok(super::strings::length(&charset(c, 1)?.decode(c.bytes(0)?)?))
    })
    .stable();
    r.function("md5(text) -> text", |c| hex(&md5::Md5::digest(c.text(0)?.as_bytes())));
    r.function("md5(bytea) -> text", |c| hex(&md5::Md5::digest(c.bytes(0)?)));
    r.function("sha224(bytea) -> bytea", |c| ok(&sha2::Sha224::digest(c.bytes(0)?)[..]));
    r.function("sha256(bytea) -> bytea", |c| ok(&sha2::Sha256::digest(c.bytes(0)?)[..]));
    r.function("sha384(bytea) -> bytea", |c| ok(&sha2::Sha384::digest(c.bytes(0)?)[..]));
    r.function("sha512(bytea) -> bytea", |c| ok(&sha2::Sha512::digest(c.bytes(0)?)[..]));
}

pub(super) fn count_ones(bytes: &[u8]) -> i64 {
    bytes.iter().map(|byte| i64::from(byte.count_ones())).sum()
}

fn join(parts: &[&[u8]]) -> Result<Value> {
    check_length(parts.iter().map(|part| part.len()).sum())?;
    ok(parts.concat())
}

fn substring(call: &Call) -> Result<Value> {
    let (bytes, range) = (call.bytes(0)?, substring_range(call.int(1)?, call.optional_int(2))?);
    ok(&bytes[range.start.min(bytes.len())..range.end.min(bytes.len())])
}

fn overlay(call: &Call) -> Result<Value> {
    let (bytes, inserted) = (call.bytes(0)?, call.bytes(1)?);
    let (stop, resume) = overlay_range(call.int(2)?, call.optional_int(3).unwrap_or(inserted.len() as i64))?;
    join(&[&bytes[..stop.min(bytes.len())], inserted, &bytes[resume.min(bytes.len())..]])
}

fn is_among(set: &[u8]) -> impl Fn(&&u8) -> bool {
    let mut members = [false; 256];
    set.iter().for_each(|byte| members[usize::from(*byte)] = true);
    move |byte| members[usize::from(**byte)]
}

fn trim_start<'a>(bytes: &'a [u8], set: &[u8]) -> &'a [u8] {
    &bytes[bytes.iter().take_while(is_among(set)).count()..]
}

fn trim_end<'a>(bytes: &'a [u8], set: &[u8]) -> &'a [u8] {
    &bytes[..bytes.len() - bytes.iter().rev().take_while(is_among(set)).count()]
}

/// The second argument, checked as an index of bytes or of bits.
fn index(call: &Call, per_byte: i64) -> Result<usize> {
    let (index, count) = (call.int(1)?, call.bytes(0)?.len() as i64 * per_byte);
    if !(0..count).contains(&index) {
        bail!(ARRAY_SUBSCRIPT_ERROR, "index {index} out of valid range, 0..{}", count - 1);
    }
    Ok(index as usize)
}

fn set(call: &Call, index: usize, mask: u8, bits: u8) -> Result<Value> {
    let mut bytes = call.bytes(0)?.to_vec();
    bytes[index] = bytes[index] & !mask | bits;
    ok(bytes)
}

/// The third argument of `set_bit`.
pub(super) fn new_bit(call: &Call) -> Result<bool> {
    match call.int(2)? {
        bit @ (0 | 1) => Ok(bit == 1),
        _ => bail!(INVALID_PARAMETER_VALUE, "new bit must be 0 or 1"),
    }
}

fn set_bit(call: &Call) -> Result<Value> {
    let index = index(call, 8)?;
    set(call, index / 8, 1 << (index % 8), u8::from(new_bit(call)?) << (index % 8))
}

fn hex(bytes: &[u8]) -> Result<Value> {
    let mut out = Vec::new();
    write_hex(bytes, &mut out);
    ok(utf8(&out)?)
}

fn unrecognized_encoding(name: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unrecognized encoding: \"{name}\"")
}

fn encode(call: &Call) -> Result<Value> {
    let (bytes, mut out) = (call.bytes(0)?, Vec::new());
    match call.text(1)?.to_ascii_lowercase().as_str() {
        "hex" => write_hex(bytes, &mut out),
        "escape" => write_escaped(bytes, 1..=0x7F, &mut out),
        "base64" => bytes.chunks(BASE64_LINE).for_each(|line| {
            out.extend(STANDARD.encode(line).bytes().chain((line.len() == BASE64_LINE).then_some(b'\n')));
        }),
        _ => return Err(unrecognized_encoding(call.text(1)?)),
    }
    check_length(out.len())?;
    ok(utf8(&out)?)
}

fn decode(call: &Call) -> Result<Value> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
    );
    let text = call.text(0)?;
    ok(match call.text(1)?.to_ascii_lowercase().as_str() {
        "hex" => parse_hex(text)?,
        "escape" => parse_escaped(text)?,
        "base64" => LENIENT
            .decode(text.replace(is_space, ""))
            .map_err(|_| error!(INVALID_PARAMETER_VALUE, "invalid base64 sequence"))?,
        _ => return Err(unrecognized_encoding(call.text(1)?)),
    })
}

fn charset(call: &Call, index: usize) -> Result<Charset> {
    let name = call.text(index)?;
    Charset::named(name)?.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid encoding name \"{name}\""))
}
