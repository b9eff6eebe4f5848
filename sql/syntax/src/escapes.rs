//! The escapes of `E'...'` and `U&'...'`.

use quorate_values::encoding::text::utf8;
use quorate_values::sqlstate::{INVALID_ESCAPE_SEQUENCE, SYNTAX_ERROR};
use quorate_values::{Error, Result};

/// Decodes what stands between the quotes of `E'...'`.
pub(super) fn decode_backslashes(text: &str) -> Result<String> {
    let (mut bytes, mut rest) = (Vec::with_capacity(text.len()), text);
    while let Some(special) = rest.find(['\\', '\'']) {
        bytes.extend_from_slice(&rest.as_bytes()[..special]);
        rest = &rest[special..];
        if rest.starts_with("\\u") || rest.starts_with("\\U") {
            bytes.extend_from_slice(code_points(&mut rest)?.as_bytes());
            continue;
        }
        let escaped = &rest[1..];
        let (byte, length) = match escaped.as_bytes() {
            [b'0'..=b'7', ..] => leading_number(escaped, 8, 3),
            [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                let (byte, digits) = leading_number(&escaped[1..], 16, 2);
                (byte, digits + 1)
            }
            [b'b', ..] => (0x08, 1),
            [b'f', ..] => (0x0c, 1),
            [b'n', ..] => (b'\n'.into(), 1),
            [b'r', ..] => (b'\r'.into(), 1),
            [b't', ..] => (b'\t'.into(), 1),
            &[byte, ..] if byte.is_ascii() => (byte.into(), 1),
            _ => {
                rest = escaped;
                continue;
            }
        };
        bytes.push(byte as u8);
        rest = &escaped[length..];
    }
    bytes.extend_from_slice(rest.as_bytes());
    utf8(&bytes).map(String::from)
}

/// The number that up to `limit` leading digits make, and how many there are.
fn leading_number(text: &str, radix: u32, limit: usize) -> (u32, usize) {
    let digits = text.chars().take(limit).map_while(|c| c.to_digit(radix));
    digits.fold((0, 0), |(number, length), digit| (number * radix + digit, length + 1))
}

/// Consumes a run of `\uXXXX` and `\UXXXXXXXX`, in which surrogates may pair up.
fn code_points(rest: &mut &str) -> Result<String> {
    let mut units = Vec::new();
    while let Some((_, length)) =
        [("\\u", 4), ("\\U", 8)].into_iter().find(|(mark, _)| rest.starts_with(mark))
    {
        let (code, digits) = leading_number(&rest[2..], 16, length);
        if digits < length {
            return Err(Error::new(INVALID_ESCAPE_SEQUENCE, "invalid Unicode escape"));
        }
        push_code_point(&mut units, code)?;
        *rest = &rest[2 + length..];
    }
    from_units(&units)
}

/// Decodes the text of `U&'...'` or `U&"..."`.
pub(super) fn decode_unicode(text: &str, escape: char) -> Result<String> {
    let (mut units, mut rest) = (Vec::new(), text);
    while let Some((plain, escaped)) = rest.split_once(escape) {
        units.extend(plain.encode_utf16());
        if let Some(after) = escaped.strip_prefix(escape) {
            units.push(escape as u16);
            rest = after;
            continue;
        }
        let (escaped, length) = escaped.strip_prefix('+').map_or((escaped, 4), |long| (long, 6));
        let (code, digits) = leading_number(escaped, 16, length);
        if digits < length {
            return Err(Error::new(SYNTAX_ERROR, "invalid Unicode escape"));
        }
        push_code_point(&mut units, code)?;
        rest = &escaped[length..];
    }
    units.extend(rest.encode_utf16());
    from_units(&units)
}

fn push_code_point(units: &mut Vec<u16>, code: u32) -> Result<()> {
    match (code, char::from_u32(code)) {
        (1..=0xffff, _) => units.push(code as u16),
        (1.., Some(c)) => units.extend_from_slice(c.encode_utf16(&mut [0; 2])),
        _ => return Err(Error::new(SYNTAX_ERROR, "invalid Unicode escape value")),
    }
    Ok(())
}

fn from_units(units: &[u16]) -> Result<String> {
    String::from_utf16(units).map_err(|_| Error::new(SYNTAX_ERROR, "invalid Unicode surrogate pair"))
}
