//! The character encodings that text can be converted to and from. Stored text is always UTF-8.

use std::borrow::Cow;
use std::sync::LazyLock;

use encoding_rs::{Encoding, ISO_8859_15, WINDOWS_1252};

use super::append;
use crate::{Error, Result, error};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Charset {
    #[default]
    Utf8,
    /// No conversion, though what comes in must be UTF-8.
    SqlAscii,
    Latin1,
    Latin9,
    Win1252,
}

/// The character of each byte, laid out once so that converting one is a look-up.
type Characters = [Option<char>; 256];

static LATIN9: LazyLock<Characters> = LazyLock::new(|| characters(ISO_8859_15));
/// The web's standard reads the five unassigned bytes as control characters, but PostgreSQL refuses them.
static WIN1252: LazyLock<Characters> = LazyLock::new(|| {
    characters(WINDOWS_1252).map(|character| character.filter(|c| c.is_ascii() || !c.is_control()))
});

fn characters(encoding: &'static Encoding) -> Characters {
    std::array::from_fn(|byte| {
        encoding.decode_without_bom_handling_and_without_replacement(&[byte as u8])?.chars().next()
    })
}

/// How the names of PostgreSQL's other encodings begin.
const OTHER_FAMILIES: [&str; 12] =
    ["latin", "win", "iso8859", "euc", "koi8", "sjis", "shiftjis", "big5", "gb", "uhc", "johab", "mule"];

impl Charset {
    /// The character set with this name, or `Ok(None)` if PostgreSQL has no such encoding either.
    pub fn named(name: &str) -> Result<Option<Charset>> {
        let letters =
            name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_lowercase();
        Ok(Some(match letters.as_str() {
            "utf8" | "unicode" => Charset::Utf8,
            "sqlascii" => Charset::SqlAscii,
            "latin1" | "iso88591" => Charset::Latin1,
            "latin9" | "iso885915" => Charset::Latin9,
            "win1252" | "windows1252" => Charset::Win1252,
            _ if OTHER_FAMILIES.iter().any(|family| letters.starts_with(family)) => {
                return Err(Error::unsupported(format_args!("encoding \"{name}\""))
                    .with_hint("Use UTF8, LATIN1, LATIN9 or WIN1252."));
            }
            _ => return Ok(None),
        }))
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

    #[inline]
    pub fn is_utf8(self) -> bool {
        matches!(self, Charset::Utf8 | Charset::SqlAscii)
    }

    fn byte(self, character: char) -> Option<u8> {
        let mut candidates = u8::try_from(character).into_iter().chain(0x80..=0xFF);
        candidates.find(|&byte| self.character(byte) == Some(character))
    }

    fn character(self, byte: u8) -> Option<char> {
        let character = match self {
            Charset::Latin9 => LATIN9[usize::from(byte)],
            Charset::Win1252 => WIN1252[usize::from(byte)],
            // Latin-1 is the start of Unicode. encoding_rs gives its name to Windows-1252, as browsers do.
            _ => Some(byte.into()),
        };
        character.filter(|&character| character != '\0')
    }

    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        if self.is_utf8() || bytes.is_ascii() || bytes.contains(&0) {
            return utf8(bytes).map(Cow::Borrowed);
        }
        bytes
            .iter()
            .map(|&byte| self.character(byte).ok_or_else(|| untranslatable(&[byte], self, Charset::Utf8)))
            .collect()
    }

    pub fn encode(self, text: &str) -> Result<Cow<'_, [u8]>> {
        if self.is_utf8() || text.is_ascii() {
            return Ok(text.as_bytes().into());
        }
        let encode = |character: char| {
            self.byte(character)
                .ok_or_else(|| untranslatable(character.to_string().as_bytes(), Charset::Utf8, self))
        };
        text.chars().map(encode).collect()
    }

    /// Converts `text[start..]` from UTF-8, in place.
    #[inline]
    pub fn encode_from(self, text: &mut Vec<u8>, start: usize) -> Result<()> {
        if !self.is_utf8() && !text[start..].is_ascii() {
            let original = text.split_off(start);
            text.extend_from_slice(&self.encode(&String::from_utf8_lossy(&original))?);
        }
        Ok(())
    }

    /// Appends `text`, with a question mark for each character that the encoding lacks.
    pub fn encode_lossy(self, text: &str, out: &mut Vec<u8>) {
        if self.is_utf8() {
            out.extend_from_slice(text.as_bytes());
        } else {
            out.extend(text.chars().map(|character| self.byte(character).unwrap_or(b'?')));
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_character_of_a_single_byte_encoding_round_trips() {
        for encoding in [Charset::Latin1, Charset::Latin9, Charset::Win1252] {
            let bytes: Vec<u8> = (1..=u8::MAX).filter(|&byte| encoding.character(byte).is_some()).collect();
            let mut text = encoding.decode(&bytes).unwrap().into_owned().into_bytes();
            encoding.encode_from(&mut text, 0).unwrap();
            assert_eq!(text, bytes);
        }
    }

    #[test]
    fn each_encoding_departs_from_latin1_where_postgresql_does() {
        let departures = |encoding: Charset| -> String {
            let changed = (1..=u8::MAX).filter(|&byte| encoding.character(byte) != Some(byte.into()));
            changed.map(|byte| encoding.character(byte).unwrap_or('?')).collect()
        };
        assert_eq!(departures(Charset::Latin1), "");
        assert_eq!(departures(Charset::Latin9), "€ŠšŽžŒœŸ");
        assert_eq!(departures(Charset::Win1252), "€?‚ƒ„…†‡ˆ‰Š‹Œ?Ž??‘’“”•–—˜™š›œ?žŸ");
        assert!(Charset::Win1252.encode("\u{81}").is_err());
    }

    #[test]
    fn a_missing_character_is_an_error() {
        assert_eq!(Charset::Win1252.decode(b"\x80").unwrap(), "€");
        assert!(Charset::Win1252.decode(b"\x81").is_err());
        assert!(Charset::Latin1.encode_from(&mut "€".into(), 0).is_err());
    }
}
