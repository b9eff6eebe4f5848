//! SCRAM-SHA-256 verifiers (RFC 5802, RFC 7677): what is stored in place of a password.
//!
//! The text form is PostgreSQL's, so verifiers can be moved between the two.

use std::fmt;
use std::num::NonZeroU32;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hmac, pbkdf2};

const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
/// A role can store a verifier of its own making, and so choose how long checking its password takes.
const MAX_CHECKED_ITERATIONS: u32 = 1_000_000;
const SALT_BYTES: usize = 16;
const PREFIX: &str = "SCRAM-SHA-256$";

type Key = [u8; digest::SHA256_OUTPUT_LEN];

/// Enough to check that a client knows a password, and not enough to log in with.
#[derive(Clone, PartialEq, Eq)]
pub struct Verifier {
    pub iterations: NonZeroU32,
    pub salt: Vec<u8>,
    stored_key: Key,
    server_key: Key,
}

/// Bytes from the operating system's generator, for salts, nonces and keys.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system provides randomness");
    bytes
}

fn sign(key: &[u8], message: &[u8]) -> Key {
    let mut signature = Key::default();
    signature.copy_from_slice(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message).as_ref());
    signature
}

fn hash(bytes: &[u8]) -> Key {
    let mut hashed = Key::default();
    hashed.copy_from_slice(digest::digest(&digest::SHA256, bytes).as_ref());
    hashed
}

impl Verifier {
    /// Derives a verifier with a fresh salt.
    pub fn new(password: &str) -> Self {
        Self::derive(password, &random_bytes::<SALT_BYTES>(), ITERATIONS)
    }

    pub fn derive(password: &str, salt: &[u8], iterations: NonZeroU32) -> Self {
        // Clients use the raw bytes of a password that SASLprep rejects.
        let password = stringprep::saslprep(password).unwrap_or(password.into());
        let mut salted = Key::default();
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, salt, password.as_bytes(), &mut salted);
        Self {
            iterations,
            salt: salt.to_vec(),
            stored_key: hash(&sign(&salted, b"Client Key")),
            server_key: sign(&salted, b"Server Key"),
        }
    }

    /// A verifier that no password satisfies. Its salt depends only on `secret` and `user`, so that
    /// the exchange does not reveal whether the user exists.
    pub fn decoy(secret: &[u8], user: &str) -> Self {
        Self {
            iterations: ITERATIONS,
            salt: sign(secret, user.as_bytes())[..SALT_BYTES].to_vec(),
            stored_key: random_bytes(),
            server_key: random_bytes(),
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (parameters, keys) = text.strip_prefix(PREFIX)?.split_once('$')?;
        let (iterations, salt) = parameters.split_once(':')?;
        let (stored_key, server_key) = keys.split_once(':')?;
        let key = |text| Key::try_from(BASE64_STANDARD.decode(text).ok()?).ok();
        Some(Self {
            iterations: iterations.parse().ok()?,
            salt: BASE64_STANDARD.decode(salt).ok()?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }

    /// Checks a password that was sent as it is.
    pub fn accepts(&self, password: &str) -> bool {
        self.iterations.get() <= MAX_CHECKED_ITERATIONS
            && self.stores(&Self::derive(password, &self.salt, self.iterations).stored_key)
    }

    /// Compares in constant time.
    fn stores(&self, key: &Key) -> bool {
        key.iter().zip(self.stored_key).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
    }

    /// Checks a client's proof over the exchange so far. Returns the server's signature if it holds.
    pub fn verify(&self, exchange: &[u8], proof: &[u8]) -> Option<[u8; 32]> {
        let mut client_key = Key::try_from(proof).ok()?;
        for (byte, mask) in client_key.iter_mut().zip(sign(&self.stored_key, exchange)) {
            *byte ^= mask;
        }
        self.stores(&hash(&client_key)).then(|| sign(&self.server_key, exchange))
    }
}

impl fmt::Display for Verifier {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [salt, stored_key, server_key] =
            [&self.salt[..], &self.stored_key, &self.server_key].map(|bytes| BASE64_STANDARD.encode(bytes));
        write!(out, "{PREFIX}{}:{salt}${stored_key}:{server_key}", self.iterations)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verifier_survives_its_text_form() {
        let verifier = Verifier::new("open sesame");
        assert!(Verifier::parse(&verifier.to_string()) == Some(verifier));
        assert!(Verifier::parse("open sesame").is_none());
    }

    #[test]
    fn only_the_right_password_gives_a_valid_proof() {
        let proof = |password: &[u8]| {
            let mut salted = Key::default();
            pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ITERATIONS, b"salt", password, &mut salted);
            let key = sign(&salted, b"Client Key");
            key.iter().zip(sign(&hash(&key), b"exchange")).map(|(a, b)| a ^ b).collect::<Vec<u8>>()
        };
        let verifier = Verifier::derive("right", b"salt", ITERATIONS);
        assert!(verifier.verify(b"exchange", &proof(b"right")).is_some());
        assert!(verifier.verify(b"exchange", &proof(b"wrong")).is_none());
        assert!(verifier.verify(b"replayed", &proof(b"right")).is_none());
    }
}
