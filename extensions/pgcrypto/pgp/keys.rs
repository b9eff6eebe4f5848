//! From a password to a key, and encrypting with one.

use quorate_values::{Environment, Error, Result};

use super::corrupt;
use super::options::Options;
use super::packet::take;
use crate::pgcrypto::cipher::{self, Cipher};
use crate::pgcrypto::hash::Hash;
use crate::pgcrypto::{failure, fitted, random, xor};

pub(super) const BLOWFISH: u8 = 4;
pub(super) const AES_128: u8 = 7;
pub(super) const AES_192: u8 = 8;
pub(super) const AES_256: u8 = 9;

pub(super) const UNSALTED: u8 = 0;
pub(super) const SALTED: u8 = 1;
pub(super) const ITERATED: u8 = 3;

pub(super) struct Key(Box<dyn Cipher>);

impl Key {
    pub fn length(algorithm: u8) -> Result<usize> {
        match algorithm {
            BLOWFISH | AES_128 => Ok(16),
            AES_192 => Ok(24),
            AES_256 => Ok(32),
            _ => Err(Error::unsupported(format_args!("OpenPGP cipher {algorithm}"))),
        }
    }

    pub fn new(algorithm: u8, secret: &[u8]) -> Result<Key> {
        if secret.len() != Key::length(algorithm)? {
            return Err(corrupt());
        }
        (if algorithm == BLOWFISH { cipher::blowfish(secret) } else { cipher::aes(secret) }).map(Key)
    }

    pub fn block_bytes(&self) -> usize {
        self.0.block_bytes()
    }

    /// Encrypts or decrypts in cipher feedback mode. An empty `iv` stands for zeros.
    pub fn feedback(&self, iv: &[u8], data: &mut [u8], encrypts: bool, env: &dyn Environment) -> Result<()> {
        let mut register = fitted(iv, self.block_bytes());
        for block in data.chunks_mut(register.len()) {
            env.check_interrupts()?;
            self.0.encrypt(&mut register);
            xor(block, &register);
            // Either way the register becomes the encrypted block.
            if encrypts { register[..block.len()].copy_from_slice(block) } else { xor(&mut register, block) }
        }
        Ok(())
    }
}

pub(super) struct StringToKey {
    mode: u8,
    hash: Hash,
    salt: Vec<u8>,
    /// In the iterated mode, the code for how many bytes are hashed.
    count: Option<u8>,
}

pub(super) fn decoded_count(code: u8) -> usize {
    (16 + usize::from(code & 15)) << ((code >> 4) + 6)
}

impl StringToKey {
    pub fn new(options: &Options) -> Result<StringToKey> {
        let (mode, hash) = (options.password_mode, options.password_hash);
        let asked =
            options.password_count.and_then(|count| (0..=u8::MAX).find(|&code| decoded_count(code) >= count));
        let count = (mode == ITERATED).then_some(asked.unwrap_or(96 + random(1)?[0] % 32));
        Ok(StringToKey { mode, hash, salt: random(if mode == UNSALTED { 0 } else { 8 })?, count })
    }

    pub fn read(bytes: &mut &[u8]) -> Result<StringToKey> {
        let &[mode @ (UNSALTED | SALTED | ITERATED), hash] = take(bytes, 2)? else { return Err(corrupt()) };
        let hash = Hash::numbered(hash).ok_or_else(|| failure("Unsupported digest algorithm"))?;
        let salt = take(bytes, if mode == UNSALTED { 0 } else { 8 })?.to_vec();
        Ok(StringToKey { mode, hash, salt, count: take(bytes, (mode == ITERATED).into())?.first().copied() })
    }

    pub fn encoded(&self) -> Vec<u8> {
        [&[self.mode, self.hash.number()], &self.salt[..], self.count.as_slice()].concat()
    }

    /// A key that is longer than a digest takes several, each started with one more zero.
    pub fn key(&self, password: &[u8], algorithm: u8, env: &dyn Environment) -> Result<Key> {
        let (input, length) = ([&self.salt, password].concat(), Key::length(algorithm)?);
        let (mut secret, mut zeros) = (Vec::new(), Vec::new());
        while secret.len() < length {
            let (mut state, mut left) =
                (self.hash.start(), self.count.map_or(0, decoded_count).max(input.len()));
            state.update(&zeros);
            while left > 0 {
                env.check_interrupts()?;
                let part = &input[..left.min(input.len())];
                state.update(part);
                left -= part.len();
            }
            secret.extend(state.finalize());
            zeros.push(0);
        }
        Key::new(algorithm, &secret[..length])
    }
}
