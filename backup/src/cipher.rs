//! Encrypted archives.
//!
//! An archive has one random key, which its *key file* holds under the operator's passphrase (PBKDF2-HMAC-SHA-256).
//! Every other file is encrypted whole with AES-256-GCM, under a key of its own that comes from the archive's and a
//! random salt, so no number of files wears a key out. A file's name is authenticated with it, and a chunk is named by a
//! keyed digest, so that a listing does not confirm a guess at the rows.

use std::num::NonZeroU32;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hmac, pbkdf2};

use crate::{Error, Result, damaged, envelope};

const ITERATIONS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();
const SALT_BYTES: usize = 32;
pub const KEY_FILE: &str = "key";

pub struct Cipher(hmac::Key);

fn random() -> [u8; SALT_BYTES] {
    let mut bytes = [0; SALT_BYTES];
    SystemRandom::new().fill(&mut bytes).expect("the system has random numbers");
    bytes
}

impl Cipher {
    /// The key file of a new archive.
    pub fn new_key_file(passphrase: &str) -> Vec<u8> {
        seal(|salt| stretch(passphrase, salt), KEY_FILE, &random())
    }

    pub fn unlock(key_file: &[u8], passphrase: &str) -> Result<Self> {
        let key =
            open(|salt| stretch(passphrase, salt), KEY_FILE, key_file)?.ok_or(Error::WrongPassphrase)?;
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &key)))
    }

    pub fn encrypt(&self, name: &str, contents: &[u8]) -> Vec<u8> {
        seal(|salt| self.derive(b"file", salt), name, contents)
    }

    pub fn decrypt(&self, name: &str, file: &[u8]) -> Result<Vec<u8>> {
        open(|salt| self.derive(b"file", salt), name, file)?
            .ok_or_else(|| damaged("it was altered, renamed, or encrypted for another archive"))
    }

    /// What stands for a chunk's digest in its file's name.
    pub fn disguise(&self, digest: &str) -> String {
        crate::manifest::abbreviate(&self.derive(b"name", digest.as_bytes()))
    }

    fn derive(&self, purpose: &[u8; 4], input: &[u8]) -> [u8; 32] {
        let tag = hmac::sign(&self.0, &[purpose, input].concat());
        tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
    }
}

fn stretch(passphrase: &str, salt: &[u8]) -> [u8; 32] {
    let mut key = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ITERATIONS, salt, passphrase.as_bytes(), &mut key);
    key
}

/// Each key encrypts one message, so the nonce can be fixed.
fn single_use(key: [u8; 32]) -> (LessSafeKey, Nonce) {
    let key = UnboundKey::new(&AES_256_GCM, &key).expect("the key has AES-256's length");
    (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
}

fn seal(key_for: impl FnOnce(&[u8]) -> [u8; 32], name: &str, contents: &[u8]) -> Vec<u8> {
    let (salt, mut body) = (random(), contents.to_vec());
    let (key, nonce) = single_use(key_for(&salt));
    key.seal_in_place_append_tag(nonce, Aad::from(name), &mut body).expect("a file is far below GCM's limit");
    envelope::seal(envelope::ENCRYPTED_FORMAT, &[&salt, &body[..]].concat())
}

/// `None` if the file is whole, but was not made with this key and name.
fn open(key_for: impl FnOnce(&[u8]) -> [u8; 32], name: &str, file: &[u8]) -> Result<Option<Vec<u8>>> {
    let (salt, body) = envelope::open_encrypted(file)?
        .split_at_checked(SALT_BYTES)
        .ok_or_else(|| damaged("it is too short"))?;
    let ((key, nonce), mut body) = (single_use(key_for(salt)), body.to_vec());
    let length = key.open_in_place(nonce, Aad::from(name), &mut body).ok().map(|contents| contents.len());
    Ok(length.map(|length| {
        body.truncate(length);
        body
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_opens_only_under_its_own_key_and_name() {
        let [ours, theirs] = [1, 2].map(|byte| Cipher(hmac::Key::new(hmac::HMAC_SHA256, &[byte; 32])));
        let file = ours.encrypt("a", b"rows");
        assert_eq!(ours.decrypt("a", &file).unwrap(), b"rows");
        assert_ne!(file, ours.encrypt("a", b"rows"));
        assert!(ours.decrypt("b", &file).is_err() && theirs.decrypt("a", &file).is_err());
        assert_eq!(envelope::open(&file), Err(Error::Encrypted));
        assert_eq!(ours.decrypt("a", &envelope::seal(envelope::FORMAT, b"rows")), Err(Error::NotEncrypted));
    }
}
