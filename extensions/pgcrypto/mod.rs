//! `pgcrypto`: digests, password hashes, ciphers and symmetric OpenPGP.

mod armor;
mod cipher;
mod des;
pub(crate) mod hash;
mod password;
mod pgp;

use quorate_values::{Call, Error, Extension, Registry, Result, error, ok};
use ring::rand::{SecureRandom, SystemRandom};

use self::hash::Hash;

pub static EXTENSION: Extension = Extension {
    oid: 14_040,
    name: "pgcrypto",
    versions: &["1.3"],
    comment: "cryptographic functions",
    functions,
    ..Extension::DEFAULT
};

const MAX_RANDOM_BYTES: i64 = 1024;

fn functions(r: &mut Registry) {
    for ty in ["text", "bytea"] {
        r.function(&format!("digest({ty}, text) -> bytea"), |c| {
            ok(Hash::named(c.text(1)?)?.of(&[bytes(c, 0)?]))
        });
        r.function(&format!("hmac({ty}, {ty}, text) -> bytea"), |c| {
            ok(Hash::named(c.text(2)?)?.keyed(bytes(c, 1)?, bytes(c, 0)?))
        });
    }
    r.function("crypt(text, text) -> text", |c| ok(password::crypt(bytes(c, 0)?, c.text(1)?, c.env)?));
    for rounds in ["", ", int4"] {
        r.function(&format!("gen_salt(text{rounds}) -> text"), |c| {
            ok(password::new_salt(c.text(0)?, c.optional_int(1).filter(|&rounds| rounds != 0))?)
        })
        .volatile();
    }
    r.function("gen_random_bytes(int4) -> bytea", |c| match c.int(0)? {
        length @ 1..=MAX_RANDOM_BYTES => ok(random(length as usize)?),
        _ => Err(failure("Length not in range")),
    })
    .volatile();
    r.function("gen_random_uuid() -> uuid", crate::uuid_ossp::random_uuid).volatile();
    cipher::declare(r);
    pgp::declare(r);
    armor::declare(r);
}

/// An argument that is `text` or `bytea`.
fn bytes<'a>(call: &Call<'a>, index: usize) -> Result<&'a [u8]> {
    call.optional_text(index).map_or_else(|| call.bytes(index), |text| Ok(text.as_bytes()))
}

pub(crate) fn random(length: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    SystemRandom::new().fill(&mut bytes).map_err(|_| Error::internal("could not generate random bytes"))?;
    Ok(bytes)
}

fn failure(message: &str) -> Error {
    error!(EXTERNAL_ROUTINE_INVOCATION_EXCEPTION, "{message}")
}

/// `bytes`, cut or filled with zeros to this length.
fn fitted(bytes: &[u8], length: usize) -> Vec<u8> {
    bytes.iter().copied().chain(std::iter::repeat(0)).take(length).collect()
}

fn xor(target: &mut [u8], mask: &[u8]) {
    target.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}
