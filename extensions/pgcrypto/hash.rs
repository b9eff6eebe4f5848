//! The hash functions, and HMAC over any of them.

use quorate_values::{Result, bail};
use sha2::digest::DynDigest;

use super::fitted;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hash {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

/// Each with its name and its number in OpenPGP.
const HASHES: [(Hash, &str, u8); 6] = [
    (Hash::Md5, "md5", 1),
    (Hash::Sha1, "sha1", 2),
    (Hash::Sha224, "sha224", 11),
    (Hash::Sha256, "sha256", 8),
    (Hash::Sha384, "sha384", 9),
    (Hash::Sha512, "sha512", 10),
];

impl Hash {
    pub fn named(name: &str) -> Result<Hash> {
        let plain = name.to_ascii_lowercase().replacen("sha-", "sha", 1);
        match HASHES.iter().find(|known| known.1 == plain) {
            Some(known) => Ok(known.0),
            None => bail!(INVALID_PARAMETER_VALUE, "Cannot use \"{name}\": No such hash algorithm"),
        }
    }

    pub fn numbered(number: u8) -> Option<Hash> {
        HASHES.iter().find(|known| known.2 == number).map(|known| known.0)
    }

    pub fn number(self) -> u8 {
        HASHES[self as usize].2
    }

    pub fn start(self) -> Box<dyn DynDigest> {
        match self {
            Hash::Md5 => Box::<md5::Md5>::default(),
            Hash::Sha1 => Box::<sha1::Sha1>::default(),
            Hash::Sha224 => Box::<sha2::Sha224>::default(),
            Hash::Sha256 => Box::<sha2::Sha256>::default(),
            Hash::Sha384 => Box::<sha2::Sha384>::default(),
            Hash::Sha512 => Box::<sha2::Sha512>::default(),
        }
    }

    /// The digest of the parts, one after another.
    pub fn of(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut state = self.start();
        parts.iter().for_each(|part| state.update(part));
        state.finalize().into()
    }

    /// The HMAC of RFC 2104.
    pub fn keyed(self, key: &[u8], message: &[u8]) -> Vec<u8> {
        let block = if matches!(self, Hash::Sha384 | Hash::Sha512) { 128 } else { 64 };
        let key = if key.len() > block { fitted(&self.of(&[key]), block) } else { fitted(key, block) };
        let [inner, outer] = [0x36, 0x5C].map(|pad| Vec::from_iter(key.iter().map(|byte| byte ^ pad)));
        self.of(&[&outer, &self.of(&[&inner, message])])
    }
}
