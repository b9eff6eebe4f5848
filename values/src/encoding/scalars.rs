//! The text forms of the simple types: booleans, integers, floats, bytea, uuid and their like.

use std::num::IntErrorKind;

use num_bigint::BigInt;
use num_traits::FromPrimitive;

use super::text::{is_space, trim_space};
use crate::error::invalid_input;
use crate::{Error, Result, Standalone, Type, bail, error};

const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";

pub(crate) fn parse_bool(input: &str) -> Result<bool> {
    let text = trim_space(input);
    let abbreviates =
        |word: &str| word.get(..text.len()).is_some_and(|start| start.eq_ignore_ascii_case(text));
    match (
        ["true", "yes", "on", "1"].into_iter().any(abbreviates),
        ["false", "no", "off", "0"].into_iter().any(abbreviates),
    ) {
        (true, false) => Ok(true),
        (false, true) => Ok(false),
        _ => Err(invalid_input("boolean", input)),
    }
}

/// Reads an integer or an oid. A negative oid wraps around.
pub(crate) fn parse_int(input: &str, ty: Type) -> Result<i64> {
    match (trim_space(input).parse::<i64>().map_err(|error| *error.kind()), ty) {
        (Ok(integer), Type::INT8) | (Ok(integer @ -0x8000_0000..=0x7FFF_FFFF), Type::INT4) => Ok(integer),
        (Ok(integer @ -0x8000..=0x7FFF), Type::INT2) => Ok(integer),
        (Ok(integer @ -0x8000_0000..=0xFFFF_FFFF), Type::OID) => Ok((integer as u32).into()),
        (Ok(_) | Err(IntErrorKind::PosOverflow | IntErrorKind::NegOverflow), _) => {
            bail!(
                NUMERIC_VALUE_OUT_OF_RANGE,
                "value \"{input}\" is out of range for type {}",
                ty.name(&Standalone)
            )
        }
        _ => Err(invalid_input(&ty.name(&Standalone), input)),
    }
}

pub(crate) fn parse_float(input: &str, ty: Type) -> Result<f64> {
    let text = trim_space(input);
    let parsed = if ty.is(Type::FLOAT4) { text.parse::<f32>().map(f64::from) } else { text.parse() };
    let float = parsed.map_err(|_| invalid_input(&ty.name(&Standalone), input))?;
    let mut mantissa = text.bytes().take_while(|byte| !byte.is_ascii_alphabetic());
    if (float == 0.0 || float.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9')) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "\"{text}\" is out of range for type {}", ty.name(&Standalone));
    }
    Ok(if float.is_nan() { f64::NAN } else { float })
}

/// Writes the shortest text that reads back exactly, or a rounded one if `extra_digits` is not positive.
pub(crate) fn write_float(float: f64, is_float4: bool, extra_digits: i32, out: &mut Vec<u8>) {
    if float.is_nan() {
        return out.extend(b"NaN");
    }
    if float.is_sign_negative() {
        out.push(b'-');
    }
    let float = float.abs();
    if float.is_infinite() || float == 0.0 {
        return out.extend(if float == 0.0 { "0" } else { "Infinity" }.as_bytes());
    }
    let precision = (if is_float4 { f32::DIGITS } else { f64::DIGITS } as i32 + extra_digits.min(0)).max(1);
    let (digits, exponent) =
        if extra_digits > 0 { shortest_digits(float, is_float4) } else { rounded_digits(float, precision) };
    let digits = digits.as_bytes();
    let is_plain = (-4..precision).contains(&exponent);
    if is_plain && exponent < 0 {
        out.extend(&b"0.000"[..(1 - exponent) as usize]);
        return out.extend(digits);
    }
    let whole = if is_plain { exponent as usize + 1 } else { 1 };
    out.extend(digits.iter().chain(std::iter::repeat(&b'0')).take(whole));
    if digits.len() > whole {
        out.push(b'.');
        out.extend(&digits[whole..]);
    }
    if !is_plain {
        out.extend(format!("e{exponent:+03}").as_bytes());
    }
}

/// The significant digits of a printed positive float, and the power of ten of the first.
fn split_digits(printed: &str) -> (String, i32) {
    let (mantissa, exponent) = printed.split_once('e').unwrap_or((printed, "0"));
    let point = mantissa.find('.').unwrap_or(mantissa.len());
    let digits = mantissa.replace('.', "");
    let leading_zeros = digits.len() - digits.trim_start_matches('0').len();
    (
        digits.trim_matches('0').to_owned(),
        exponent.parse().unwrap_or(0) + point as i32 - leading_zeros as i32 - 1,
    )
}

fn rounded_digits(float: f64, precision: i32) -> (String, i32) {
    split_digits(&format!("{float:.*e}", precision as usize - 1))
}

fn shortest_digits(float: f64, is_float4: bool) -> (String, i32) {
    let mut buffer = ryu::Buffer::new();
    let mut shortest = split_digits(if is_float4 {
        buffer.format_finite(float as f32)
    } else {
        buffer.format_finite(float)
    });
    let neighbours = match is_float4 {
        true => [(float as f32).next_down().into(), (float as f32).next_up().into()],
        false => [float.next_down(), float.next_up()],
    };
    // PostgreSQL never prints a number that lies exactly halfway to the next float. Only integers can.
    let is_halfway = |(digits, exponent): &(String, i32)| {
        let zeros = u32::try_from(exponent + 1 - digits.len() as i32).ok()?;
        let twice =
            digits.parse::<BigInt>().ok()? * BigInt::from(10).pow(zeros) * 2 - BigInt::from_f64(float)?;
        Some(neighbours.into_iter().filter_map(BigInt::from_f64).any(|neighbour| neighbour == twice))
    };
    let mut precision = shortest.0.len() as i32;
    while neighbours[1] - float > 1.0 && is_halfway(&shortest) == Some(true) {
        shortest = rounded_digits(float, precision);
        precision += 1;
    }
    shortest
}

pub(crate) fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(
        bytes.iter().flat_map(|byte| [byte >> 4, byte & 15].map(|half| HEX_DIGITS[usize::from(half)])),
    );
}

pub(crate) fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let digit = |character: char| {
        character
            .to_digit(16)
            .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "invalid hexadecimal digit: \"{character}\""))
    };
    let mut bytes = Vec::with_capacity(text.len() / 2);
    let mut characters = text.chars();
    while let Some(high) = characters.find(|&character| !is_space(character)) {
        let high = digit(high)?;
        let Some(low) = characters.next() else {
            bail!(INVALID_PARAMETER_VALUE, "invalid hexadecimal data: odd number of digits");
        };
        bytes.push((high << 4 | digit(low)?) as u8);
    }
    Ok(bytes)
}

/// Writes bytes with backslashes doubled, and those that are not `plain` in octal.
pub(crate) fn write_escaped(bytes: &[u8], plain: std::ops::RangeInclusive<u8>, out: &mut Vec<u8>) {
    for &byte in bytes {
        match byte {
            b'\\' => out.extend(b"\\\\"),
            _ if plain.contains(&byte) => out.push(byte),
            _ => out.extend([b'\\', b'0' + (byte >> 6), b'0' + (byte >> 3 & 7), b'0' + (byte & 7)]),
        }
    }
}

pub(crate) fn parse_escaped(text: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    loop {
        let (byte, length) = match *rest {
            [] => return Ok(bytes),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4)
            }
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', ..] => bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type bytea"),
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

/// Reads a `"char"`: the first byte, or one written in octal.
pub(crate) fn parse_char(text: &str) -> u8 {
    let octal = text.strip_prefix('\\').filter(|digits| digits.len() == 3);
    octal.and_then(|digits| u8::from_str_radix(digits, 8).ok()).or(text.bytes().next()).unwrap_or(0)
}

/// Reads 32 hexadecimal digits, perhaps in braces, with a hyphen allowed after any group of four.
pub(crate) fn parse_uuid(input: &str) -> Result<[u8; 16]> {
    let parse = || {
        let mut rest = input.strip_prefix('{').map_or(Some(input), |inner| inner.strip_suffix('}'))?;
        let mut uuid = 0u128;
        for group in 0..8 {
            if group > 0 {
                rest = rest.strip_prefix('-').unwrap_or(rest);
            }
            let (digits, after) = rest.split_at_checked(4)?;
            uuid = digits
                .chars()
                .try_fold(uuid, |uuid, digit| Some(uuid << 4 | u128::from(digit.to_digit(16)?)))?;
            rest = after;
        }
        rest.is_empty().then_some(uuid.to_be_bytes())
    };
    parse().ok_or_else(|| invalid_input("uuid", input))
}

pub(crate) fn write_uuid(uuid: &[u8; 16], out: &mut Vec<u8>) {
    for group in [0..4, 4..6, 6..8, 8..10, 10..16] {
        if group.start > 0 {
            out.push(b'-');
        }
        write_hex(&uuid[group], out);
    }
}

/// Reads `(block,offset)` into one integer, with the offset in the low 16 bits.
pub(crate) fn parse_tid(input: &str) -> Result<i64, Error> {
    let parse = || {
        let (block, offset) = trim_space(input).strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
        Some(parse_int(block, Type::OID).ok()? << 16 | i64::from(trim_space(offset).parse::<u16>().ok()?))
    };
    parse().ok_or_else(|| invalid_input("tid", input))
}
