//! Messages that are encrypted with a password, as OpenPGP has them (RFC 4880).
//!
//! A message is a packet that says how the password gives the key, and then an encrypted packet. That holds the
//! data in a literal packet, which may be compressed, and a hash that shows any change.

mod keys;
mod options;
mod packet;

use miniz_oxide::{deflate, inflate};
use quorate_values::encoding::text::utf8;
use quorate_values::{
    Call, Environment, Error, MAX_VALUE_BYTES, Registry, Result, Type, Value, check_length, ok,
};

use self::keys::{Key, StringToKey};
use self::options::Options;
use self::packet::{Packets, take};
use super::hash::Hash;
use super::{bytes, failure, random};

const ZIP: u8 = 1;
const ZLIB: u8 = 2;
/// The header of the packet that holds the hash.
const CHECK_HEADER: [u8; 2] = [0xD3, 0x14];
const SECONDS_BEFORE_2000: i64 = 946_684_800;

pub(super) fn declare(r: &mut Registry) {
    for (suffix, ty) in [("", "text"), ("_bytea", "bytea")] {
        for options in ["", ", text"] {
            r.function(&format!("pgp_sym_encrypt{suffix}({ty}, text{options}) -> bytea"), encrypt).volatile();
            r.function(&format!("pgp_sym_decrypt{suffix}(bytea, text{options}) -> {ty}"), decrypt);
            r.function(&format!("pgp_pub_encrypt{suffix}({ty}, bytea{options}) -> bytea"), refuse).volatile();
        }
        for more in ["", ", text", ", text, text"] {
            r.function(&format!("pgp_pub_decrypt{suffix}(bytea, bytea{more}) -> {ty}"), refuse);
        }
    }
    r.function("pgp_key_id(bytea) -> text", |c| match Packets(c.bytes(0)?).expect()?.0 {
        packet::PASSWORD_KEY => ok("SYMKEY"),
        _ => refuse(c),
    });
}

fn refuse(_: &Call) -> Result<Value> {
    Err(Error::unsupported("OpenPGP with public keys"))
}

fn corrupt() -> Error {
    failure("Wrong key or corrupt data")
}

fn encrypt(call: &Call) -> Result<Value> {
    let (data, options) = (bytes(call, 0)?, Options::parse(call.optional_text(2).unwrap_or_default())?);
    check_length(data.len() * 2)?;
    let format = match call.optional_text(0) {
        None => b'b',
        Some(_) if options.is_unicode => b'u',
        Some(_) => b't',
    };
    let with_returns =
        call.optional_text(0).filter(|_| options.converts_line_ends).map(|text| text.replace('\n', "\r\n"));
    let time = (call.env.transaction_start().0 / 1_000_000 + SECONDS_BEFORE_2000) as u32;
    let data = with_returns.as_ref().map_or(data, |text| text.as_bytes());
    let mut plain = packet::write(packet::LITERAL, &[&[format, 0], &time.to_be_bytes(), data]);
    if options.compression != 0 && options.compression_level > 0 {
        let compress =
            if options.compression == ZIP { deflate::compress_to_vec } else { deflate::compress_to_vec_zlib };
        plain = packet::write(
            packet::COMPRESSED,
            &[&[options.compression], &compress(&plain, options.compression_level)],
        );
    }
    let (key, mut message) = key_packet(bytes(call, 1)?, &options, call.env)?;
    message.extend(seal(&plain, &key, options.has_check, call.env)?);
    ok(message)
}

/// The key for the data, and the packet from which the password recovers it.
fn key_packet(password: &[u8], options: &Options, env: &dyn Environment) -> Result<(Key, Vec<u8>)> {
    let derivation = StringToKey::new(options)?;
    let algorithm = options.password_cipher.filter(|_| options.has_session_key).unwrap_or(options.cipher);
    let (mut key, mut session) = (derivation.key(password, algorithm, env)?, Vec::new());
    if options.has_session_key {
        let secret = random(Key::length(options.cipher)?)?;
        session = [&[options.cipher][..], &secret].concat();
        key.feedback(&[], &mut session, true, env)?;
        key = Key::new(options.cipher, &secret)?;
    }
    Ok((key, packet::write(packet::PASSWORD_KEY, &[&[4, algorithm], &derivation.encoded(), &session])))
}

/// A random block goes first, with its last two bytes repeated so that a wrong key shows.
fn seal(plain: &[u8], key: &Key, has_check: bool, env: &dyn Environment) -> Result<Vec<u8>> {
    let prefix = random(key.block_bytes())?;
    let mut data = [&prefix, &prefix[prefix.len() - 2..], plain].concat();
    if has_check {
        data.extend(CHECK_HEADER);
        data.extend(Hash::Sha1.of(&[&data]));
        key.feedback(&[], &mut data, true, env)?;
        return Ok(packet::write(packet::CHECKED_DATA, &[&[1], &data]));
    }
    let (start, rest) = data.split_at_mut(prefix.len() + 2);
    key.feedback(&[], start, true, env)?;
    key.feedback(&start[2..], rest, true, env)?;
    Ok(packet::write(packet::UNCHECKED_DATA, &[&data]))
}

fn unseal(tag: u8, sealed: &[u8], key: &Key, env: &dyn Environment) -> Result<Vec<u8>> {
    let size = key.block_bytes();
    let mut data = match (tag, sealed) {
        (packet::CHECKED_DATA, [1, sealed @ ..]) | (packet::UNCHECKED_DATA, sealed)
            if sealed.len() >= size + 2 =>
        {
            sealed.to_vec()
        }
        _ => return Err(corrupt()),
    };
    if tag == packet::CHECKED_DATA {
        key.feedback(&[], &mut data, false, env)?;
        let (checked, hash) = data.split_last_chunk::<20>().ok_or_else(corrupt)?;
        if Hash::Sha1.of(&[checked]) != hash || !checked.ends_with(&CHECK_HEADER) {
            return Err(corrupt());
        }
        data.truncate(checked.len() - CHECK_HEADER.len());
    } else {
        key.feedback(&[], &mut data[..size + 2], false, env)?;
        key.feedback(&sealed[2..size + 2], &mut data[size + 2..], false, env)?;
    }
    let (prefix, plain) = data.split_at_checked(size + 2).ok_or_else(corrupt)?;
    if prefix[size - 2..size] == prefix[size..] { Ok(plain.to_vec()) } else { Err(corrupt()) }
}

fn decrypt(call: &Call) -> Result<Value> {
    let options = Options::parse(call.optional_text(2).unwrap_or_default())?;
    let mut packets = Packets(call.bytes(0)?);
    let (packet::PASSWORD_KEY, about_key) = packets.expect()? else { return Err(corrupt()) };
    let key = recover_key(&about_key, bytes(call, 1)?, call.env)?;
    let (tag, sealed) = packets.expect()?;
    let plain = unseal(tag, &sealed, &key, call.env)?;
    let (mut tag, mut literal) = Packets(&plain).only()?;
    if tag == packet::COMPRESSED {
        (tag, literal) = Packets(&decompress(&literal)?).only()?;
    }
    let (packet::LITERAL, [format, name_length, rest @ ..]) = (tag, &literal[..]) else {
        return Err(corrupt());
    };
    let data =
        rest.get(usize::from(*name_length) + 4..).filter(|_| packets.0.is_empty()).ok_or_else(corrupt)?;
    match format {
        _ if call.result.is(Type::BYTEA) => ok(data),
        b't' | b'u' if options.converts_line_ends => ok(utf8(data)?.replace("\r\n", "\n")),
        b't' | b'u' => ok(utf8(data)?),
        _ => Err(failure("Not text data")),
    }
}

fn recover_key(mut body: &[u8], password: &[u8], env: &dyn Environment) -> Result<Key> {
    let &[4, algorithm] = take(&mut body, 2)? else { return Err(corrupt()) };
    let key = StringToKey::read(&mut body)?.key(password, algorithm, env)?;
    let mut session = body.to_vec();
    key.feedback(&[], &mut session, false, env)?;
    match session.split_first() {
        None => Ok(key),
        Some((&algorithm, secret)) => Key::new(algorithm, secret).map_err(|_| corrupt()),
    }
}

/// Tries ever larger limits, so that the statement's memory is asked for before it is used.
fn decompress(body: &[u8]) -> Result<Vec<u8>> {
    let (inflate, data): (fn(&[u8], usize) -> _, _) = match body {
        [ZIP, data @ ..] => (inflate::decompress_to_vec_with_limit, data),
        [ZLIB, data @ ..] => (inflate::decompress_to_vec_zlib_with_limit, data),
        _ => return Err(failure("Unsupported compression algorithm")),
    };
    let mut limit = (data.len() * 4 + 4096).min(MAX_VALUE_BYTES);
    loop {
        check_length(limit)?;
        match inflate(data, limit) {
            Err(error) if error.status == inflate::TINFLStatus::HasMoreOutput => limit *= 2,
            outcome => return outcome.map_err(|_| corrupt()),
        }
    }
}
