//! OpenPGP's ASCII armor (RFC 4880, section 6).

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use quorate_values::growth::try_append;
use quorate_values::{Call, Error, Field, Record, Registry, Result, RowType, Type, Value, bail, ok, rows};

use super::failure;

/// What fills a line of 76 characters.
const BYTES_PER_LINE: usize = 57;

pub(super) fn declare(r: &mut Registry) {
    r.function("armor(bytea) -> text", armor);
    r.function("armor(bytea, text[], text[]) -> text", armor);
    r.function("dearmor(text) -> bytea", |c| ok(dearmor(c.text(0)?).ok_or_else(corrupt)?));
    r.set_function("pgp_armor_headers(text) -> setof (key text, value text)", |c| {
        let shape =
            Arc::new(RowType { fields: ["key", "value"].map(|name| Field::new(name, Type::TEXT)).into() });
        let row = |line: &str| {
            let (key, value) = line.split_once(": ").ok_or_else(corrupt)?;
            ok(Record { shape: shape.clone(), values: vec![key.into(), value.into()] })
        };
        rows(parts(c.text(0)?).ok_or_else(corrupt)?.0.into_iter().map(row).collect::<Result<_>>()?)
    });
}

fn corrupt() -> Error {
    failure("Corrupt ascii-armor")
}

fn checksum(data: &[u8]) -> String {
    let step = |crc: u32, _| if crc & 0x80_0000 == 0 { crc << 1 } else { crc << 1 ^ 0x186_4CFB };
    let crc = data.iter().fold(0xB7_04CE, |crc, &byte| (0..8).fold(crc ^ u32::from(byte) << 16, step));
    STANDARD.encode(&crc.to_be_bytes()[1..])
}

fn armor(call: &Call) -> Result<Value> {
    let (data, mut text) = (call.bytes(0)?, String::from("-----BEGIN PGP MESSAGE-----\n"));
    if call.args.len() > 1 {
        let (keys, values) = (call.array(1)?, call.array(2)?);
        if keys.dimensions().len() > 1 || keys.dimensions().len() != values.dimensions().len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
        } else if keys.elements().len() != values.elements().len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "mismatched array dimensions");
        }
        for (key, value) in keys.elements().iter().zip(values.elements()) {
            try_append(&mut text, format_args!("{}: {}\n", header(key, "key")?, header(value, "value")?))?;
        }
    }
    text.push('\n');
    for line in data.chunks(BYTES_PER_LINE) {
        try_append(&mut text, STANDARD.encode(line) + "\n")?;
    }
    ok(text + &format!("={}\n-----END PGP MESSAGE-----\n", checksum(data)))
}

fn header<'a>(text: &'a Value, part: &str) -> Result<&'a str> {
    let forbidden = match text.as_str() {
        None => bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for header {part}"),
        Some(text) if !text.is_ascii() => "non-ASCII characters",
        Some(text) if part == "key" && text.contains(": ") => "\": \"",
        Some(text) if text.contains('\n') => "newlines",
        Some(text) => return Ok(text),
    };
    bail!(INVALID_PARAMETER_VALUE, "header {part} must not contain {forbidden}")
}

/// The lines of the headers, and those of the body.
fn parts(text: &str) -> Option<(Vec<&str>, Vec<&str>)> {
    let mut lines = text.lines().skip_while(|line| !line.starts_with("-----BEGIN")).skip(1);
    let headers = lines.by_ref().take_while(|line| !line.is_empty()).collect();
    let mut body: Vec<&str> = lines.collect();
    body.truncate(body.iter().position(|line| line.starts_with("-----END"))?);
    Some((headers, body))
}

fn dearmor(text: &str) -> Option<Vec<u8>> {
    let body: String = parts(text)?.1.iter().flat_map(|line| line.split_ascii_whitespace()).collect();
    let (encoded, sum) = body.rsplit_once('=')?;
    STANDARD.decode(encoded).ok().filter(|data| checksum(data) == sum)
}
