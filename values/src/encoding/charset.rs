//! The character encodings that text can be converted to and from. Stored text is always UTF-8.

use std::borrow::Cow;

use super::append;
use crate::{Error, Result, error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Charset {
    Utf8,
    /// No conversion, though what comes in must be UTF-8.
    SqlAscii,
    Latin1,
    Latin9,
    Win1252,
}

/// Where Latin-9 and Windows-1252 depart from Latin-1. NUL marks a byte with no meaning.
const LATIN9_CHANGES: [(u8, char); 8] =
    [(0xA4, '€'), (0xA6, 'Š'), (0xA8, 'š'), (0xB4, 'Ž'), (0xB8, 'ž'), (0xBC, 'Œ'), (0xBD, 'œ'), (0xBE, 'Ÿ')];
const WIN1252_FROM_0X80: &str = "€\0‚ƒ„…†‡ˆ‰Š‹Œ\0Ž\0\0‘’“”•–—˜™š›œ\0žŸ";

impl Charset {
    pub fn named(name: &str) -> Option<Charset> {
        let letters =
            name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_lowercase();
        Some(match letters.as_str() {
            "utf8" | "unicode" => Charset::Utf8,
            "sqlascii" => Charset::SqlAscii,
            "latin1" | "iso88591" => Charset::Latin1,
            "latin9" | "iso885915" => Charset::Latin9,
            "win1252" | "windows1252" => Charset::Win1252,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Charset::Utf8 => "UTF8",
            Charset::SqlAscii => "SQL_ASCII",
            Charset::Latin1 => "LATIN1",
            Charset::Latin9 => "LATIN9",
            Charset::Win1252 => "WIN1252",
        }
    }

    fn character(self, byte: u8) -> Option<char> {
        let changed = match (self, byte) {
            (Charset::Latin9, _) => {
                LATIN9_CHANGES.iter().find(|change| change.0 == byte).map(|change| change.1)
            }
            (Charset::Win1252, 0x80..0xA0) => WIN1252_FROM_0X80.chars().nth(usize::from(byte - 0x80)),
            _ => None,
        };
        Some(changed.unwrap_or(byte.into())).filter(|&character| character != '\0')
    }

    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        if matches!(self, Charset::Utf8 | Charset::SqlAscii) || bytes.is_ascii() || bytes.contains(&0) {
            return utf8(bytes).map(Cow::Borrowed);
        }
        bytes
            .iter()
            .map(|&byte| self.character(byte).ok_or_else(|| untranslatable(&[byte], self, Charset::Utf8)))
            .collect()
    }

    pub fn encode(self, text: &str) -> Result<Cow<'_, [u8]>> {
        if matches!(self, Charset::Utf8 | Charset::SqlAscii) || text.is_ascii() {
            return Ok(text.as_bytes().into());
        }
        let encode = |character: char| {
            let mut candidates = u8::try_from(character).into_iter().chain(0x80..=0xFF);
            let byte = candidates.find(|&byte| self.character(byte) == Some(character));
            byte.ok_or_else(|| untranslatable(character.to_string().as_bytes(), Charset::Utf8, self))
        };
        text.chars().map(encode).collect()
    }
}

/// Checks that bytes from a client are UTF-8 without a NUL.
pub fn utf8(bytes: &[u8]) -> Result<&str> {
    let bad = match str::from_utf8(bytes) {
        Ok(text) if !bytes.contains(&0) => return Ok(text),
        Ok(_) => &[0],
        Err(error) => &bytes[error.valid_up_to()..],
    };
    let claimed_length = match bad[0].leading_ones() {
        length @ 2..=4 => length as usize,
        _ => 1,
    };
    let shown = show_bytes(&bad[..claimed_length.min(bad.len())]);
    Err(error!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"UTF8\":{shown}"))
}

fn untranslatable(bytes: &[u8], from: Charset, to: Charset) -> Error {
    let (shown, from, to) = (show_bytes(bytes), from.name(), to.name());
    error!(
        UNTRANSLATABLE_CHARACTER,
        "character with byte sequence{shown} in encoding \"{from}\" has no equivalent in encoding \"{to}\""
    )
}

fn show_bytes(bytes: &[u8]) -> String {
    let mut shown = String::new();
    bytes.iter().for_each(|byte| append!(shown, " 0x{byte:02x}"));
    shown
}
