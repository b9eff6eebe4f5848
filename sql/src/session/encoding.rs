//! Client encodings. Text is UTF-8 everywhere inside the server, and is converted at its edge.

use std::borrow::Cow;

use quorate_values::encoding::text::utf8;
use quorate_values::{Error, Result, error};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    /// No conversion: the bytes must be UTF-8.
    SqlAscii,
    Latin1,
    Latin9,
    Win1252,
}

/// Bytes 0x80 to 0x9F of Windows-1252, with NUL where it has no character.
const WIN1252: [char; 32] = [
    '€', '\0', '‚', 'ƒ', '„', '…', '†', '‡', 'ˆ', '‰', 'Š', '‹', 'Œ', '\0', 'Ž', '\0', '\0', '‘', '’', '“',
    '”', '•', '–', '—', '˜', '™', 'š', '›', 'œ', '\0', 'ž', 'Ÿ',
];
/// Where ISO 8859-15 differs from ISO 8859-1.
const LATIN9: [(u8, char); 8] =
    [(0xA4, '€'), (0xA6, 'Š'), (0xA8, 'š'), (0xB4, 'Ž'), (0xB8, 'ž'), (0xBC, 'Œ'), (0xBD, 'œ'), (0xBE, 'Ÿ')];
/// How the names of PostgreSQL's other encodings begin.
const OTHER_FAMILIES: [&str; 12] =
    ["latin", "win", "iso8859", "euc", "koi8", "sjis", "shiftjis", "big5", "gb", "uhc", "johab", "mule"];

impl Encoding {
    /// `Ok(None)` if PostgreSQL has no such encoding either.
    pub fn named(name: &str) -> Result<Option<Self>> {
        let key = name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_lowercase();
        Ok(Some(match key.as_str() {
            "utf8" | "unicode" => Self::Utf8,
            "sqlascii" => Self::SqlAscii,
            "latin1" | "iso88591" => Self::Latin1,
            "latin9" | "iso885915" => Self::Latin9,
            "win1252" | "windows1252" => Self::Win1252,
            _ if OTHER_FAMILIES.iter().any(|family| key.starts_with(family)) => {
                return Err(Error::unsupported(format_args!("encoding \"{name}\""))
                    .with_hint("Use UTF8, LATIN1, LATIN9 or WIN1252."));
            }
            _ => return Ok(None),
        }))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Utf8 => "UTF8",
            Self::SqlAscii => "SQL_ASCII",
            Self::Latin1 => "LATIN1",
            Self::Latin9 => "LATIN9",
            Self::Win1252 => "WIN1252",
        }
    }

    #[inline]
    pub fn is_utf8(self) -> bool {
        matches!(self, Self::Utf8 | Self::SqlAscii)
    }

    fn character(self, byte: u8) -> Option<char> {
        let character = match (self, byte) {
            (Self::Win1252, 0x80..=0x9F) => WIN1252[usize::from(byte - 0x80)],
            (Self::Latin9, _) => {
                LATIN9.iter().find(|entry| entry.0 == byte).map_or(byte.into(), |entry| entry.1)
            }
            _ => byte.into(),
        };
        (character != '\0').then_some(character)
    }

    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        if self.is_utf8() || bytes.is_ascii() {
            return utf8(bytes).map(Cow::Borrowed);
        }
        let convert = |&byte| self.character(byte).ok_or_else(|| untranslatable(&[byte], self, Self::Utf8));
        bytes.iter().map(convert).collect::<Result<String>>().map(Cow::Owned)
    }

    /// Converts `text[start..]` from UTF-8, in place.
    #[inline]
    pub fn encode_from(self, text: &mut Vec<u8>, start: usize) -> Result<()> {
        if self.is_utf8() || text[start..].is_ascii() {
            return Ok(());
        }
        let original = text.split_off(start);
        for character in String::from_utf8_lossy(&original).chars() {
            let missing = || untranslatable(character.to_string().as_bytes(), Self::Utf8, self);
            text.push(self.byte(character).ok_or_else(missing)?);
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

    fn byte(self, character: char) -> Option<u8> {
        if character.is_ascii() {
            return Some(character as u8);
        }
        (0x80..=0xFF).find(|&byte| self.character(byte) == Some(character))
    }
}

fn untranslatable(bytes: &[u8], from: Encoding, to: Encoding) -> Error {
    let bytes = bytes.iter().map(|byte| format!("{byte:#04x}")).collect::<Vec<_>>().join(" ");
    let (from, to) = (from.name(), to.name());
    error!(
        UNTRANSLATABLE_CHARACTER,
        "character with byte sequence {bytes} in encoding \"{from}\" has no equivalent in encoding \"{to}\""
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_character_of_a_single_byte_encoding_round_trips() {
        for encoding in [Encoding::Latin1, Encoding::Latin9, Encoding::Win1252] {
            let bytes: Vec<u8> = (1..=u8::MAX).filter(|&byte| encoding.character(byte).is_some()).collect();
            let mut text = encoding.decode(&bytes).unwrap().into_owned().into_bytes();
            encoding.encode_from(&mut text, 0).unwrap();
            assert_eq!(text, bytes);
        }
    }

    #[test]
    fn a_missing_character_is_an_error() {
        assert_eq!(Encoding::Win1252.decode(b"\x80").unwrap(), "€");
        assert!(Encoding::Win1252.decode(b"\x81").is_err());
        assert!(Encoding::Latin1.encode_from(&mut "€".into(), 0).is_err());
    }
}
