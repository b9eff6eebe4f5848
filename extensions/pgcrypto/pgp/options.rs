//! The options of the OpenPGP functions: `name=value` between commas.

use quorate_values::{Error, Result};

use super::keys::{AES_128, AES_192, AES_256, BLOWFISH, ITERATED, decoded_count};
use crate::pgcrypto::failure;
use crate::pgcrypto::hash::Hash;

pub(super) struct Options {
    pub cipher: u8,
    pub compression: u8,
    pub compression_level: u8,
    pub converts_line_ends: bool,
    pub has_check: bool,
    pub has_session_key: bool,
    pub is_unicode: bool,
    pub password_mode: u8,
    pub password_count: Option<usize>,
    pub password_hash: Hash,
    pub password_cipher: Option<u8>,
}

impl Options {
    pub fn parse(text: &str) -> Result<Options> {
        let mut options = Options {
            cipher: AES_128,
            compression: 0,
            compression_level: 6,
            converts_line_ends: false,
            has_check: true,
            has_session_key: false,
            is_unicode: false,
            password_mode: ITERATED,
            password_count: None,
            password_hash: Hash::Sha1,
            password_cipher: None,
        };
        for option in text.to_ascii_lowercase().split_terminator(',') {
            let (name, value) = option.split_once('=').ok_or_else(illegal)?;
            options.set(name.trim(), value.trim())?;
        }
        Ok(options)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        match (name, value.parse::<usize>().ok()) {
            ("cipher-algo", _) => self.cipher = cipher(value)?,
            ("compress-algo", Some(number @ ..=2)) => self.compression = number as u8,
            ("compress-level", Some(number @ ..=9)) => self.compression_level = number as u8,
            ("convert-crlf", Some(number)) => self.converts_line_ends = number != 0,
            ("disable-mdc", Some(number)) => self.has_check = number == 0,
            ("sess-key", Some(number)) => self.has_session_key = number != 0,
            ("unicode-mode", Some(number)) => self.is_unicode = number != 0,
            ("s2k-mode", Some(number @ (0 | 1 | 3))) => self.password_mode = number as u8,
            ("s2k-count", Some(count))
                if self.password_mode == ITERATED
                    && (decoded_count(0)..=decoded_count(u8::MAX)).contains(&count) =>
            {
                self.password_count = Some(count)
            }
            ("s2k-digest-algo", _) => {
                self.password_hash =
                    Hash::named(value).map_err(|_| failure("Unsupported digest algorithm"))?
            }
            ("s2k-cipher-algo", _) => self.password_cipher = Some(cipher(value)?),
            _ => return Err(illegal()),
        }
        Ok(())
    }
}

fn illegal() -> Error {
    failure("Illegal argument to function")
}

fn cipher(name: &str) -> Result<u8> {
    match name {
        "bf" | "blowfish" => Ok(BLOWFISH),
        "aes" | "aes128" => Ok(AES_128),
        "aes192" => Ok(AES_192),
        "aes256" => Ok(AES_256),
        "3des" | "cast5" => Err(Error::unsupported(format_args!("cipher {name}"))),
        _ => Err(failure("Unsupported cipher algorithm")),
    }
}
