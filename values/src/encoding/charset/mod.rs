//! The character encodings that text can be converted to and from. Stored text is always UTF-8.

mod table;

use std::borrow::Cow;
use std::sync::OnceLock;

use encoding_rs::{DecoderResult, EncoderResult};

use self::table::{ENCODINGS, Layout, Mapping};
use super::append;
use crate::{Error, Result, error};

/// An encoding, by PostgreSQL's number for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charset(u8);

impl Default for Charset {
    fn default() -> Self {
        Self::UTF8
    }
}

/// The characters of the bytes from 0x80 in a single-byte encoding.
type UpperHalf = [Option<char>; 128];

impl Charset {
    const SQL_ASCII: Charset = Charset(0);
    const UTF8: Charset = Charset(6);

    /// PostgreSQL's number for an encoding, whether or not it is supported.
    pub fn number_of(name: &str) -> Option<usize> {
        let letters =
            |name: &str| name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_lowercase();
        let wanted = letters(name);
        ENCODINGS.iter().position(|(own, others, _)| {
            letters(own) == wanted || others.split_whitespace().any(|it| it == wanted)
        })
    }

    pub fn name_of(number: usize) -> Option<&'static str> {
        ENCODINGS.get(number).map(|(name, ..)| *name)
    }

    /// `Ok(None)` if PostgreSQL has no such encoding either.
    pub fn named(name: &str) -> Result<Option<Charset>> {
        match Self::number_of(name).map(|number| Charset(number as u8)) {
            Some(charset) if matches!(charset.mapping(), Mapping::Unsupported) => {
                Err(Error::unsupported(format_args!("encoding \"{name}\"")))
            }
            found => Ok(found),
        }
    }

    pub fn name(self) -> &'static str {
        ENCODINGS[usize::from(self.0)].0
    }

    fn mapping(self) -> &'static Mapping {
        &ENCODINGS[usize::from(self.0)].2
    }

    #[inline]
    pub fn is_utf8(self) -> bool {
        matches!(self, Charset::UTF8 | Charset::SQL_ASCII)
    }

    /// Whether a later byte of a character can look like an ASCII one.
    #[inline]
    pub fn embeds_ascii(self) -> bool {
        matches!(self.mapping(), Mapping::Multibyte(_, Layout::Double | Layout::ShiftJis | Layout::Gb18030))
    }

    /// The length of the character that begins with these two bytes, unless this is UTF-8.
    pub fn character_length(self, first: u8, second: u8) -> usize {
        if let Mapping::Multibyte(_, layout) = self.mapping() { layout.length(first, second) } else { 1 }
    }

    fn upper_half(self) -> &'static UpperHalf {
        static HALVES: [OnceLock<UpperHalf>; ENCODINGS.len()] = [const { OnceLock::new() }; ENCODINGS.len()];
        let character = |byte: u8| {
            let of_web = |web: &'static encoding_rs::Encoding| {
                web.decode_without_bom_handling_and_without_replacement(&[byte])?.chars().next()
            };
            match self.mapping() {
                Mapping::Iso(_) if byte < 0xA0 => Some(byte.into()),
                Mapping::Iso(web) => of_web(web),
                Mapping::CodePage(web, own) => {
                    let own =
                        own.iter().find(|(changed, _)| *changed == byte).map(|(_, character)| *character);
                    own.or_else(|| of_web(web)).filter(|character| !character.is_control())
                }
                _ => None,
            }
        };
        HALVES[usize::from(self.0)].get_or_init(|| std::array::from_fn(|low| character(0x80 + low as u8)))
    }

    /// Appends what the bytes of one character stand for. False if that is nothing.
    fn read(self, bytes: &[u8], out: &mut String) -> bool {
        let Mapping::Multibyte(web, _) = self.mapping() else {
            return self.upper_half()[usize::from(bytes[0] - 0x80)]
                .map(|character| out.push(character))
                .is_some();
        };
        let mut buffer = [0; 16];
        let (outcome, _, length) = web.new_decoder_without_bom_handling().decode_to_utf8_without_replacement(
            bytes,
            &mut buffer,
            true,
        );
        let text = str::from_utf8(&buffer[..length]).ok().filter(|_| outcome == DecoderResult::InputEmpty);
        text.map(|text| out.push_str(text)).is_some()
    }

    /// Appends the bytes of a character. False if it has none.
    fn write(self, character: char, out: &mut Vec<u8>) -> bool {
        if character.is_ascii() {
            out.push(character as u8);
            return true;
        }
        let Mapping::Multibyte(web, layout) = self.mapping() else {
            // Most letters of the Latin encodings are where Unicode has them.
            let mut bytes = u8::try_from(character).into_iter().chain(0x80..=0xFF);
            let half = self.upper_half();
            return bytes
                .find(|byte| half[usize::from(byte - 0x80)] == Some(character))
                .map(|byte| out.push(byte))
                .is_some();
        };
        let mut buffer = [0; 16];
        let (outcome, _, length) = web.new_encoder().encode_from_utf8_without_replacement(
            character.encode_utf8(&mut [0; 4]),
            &mut buffer,
            true,
        );
        let bytes = Some(&buffer[..length])
            .filter(|bytes| outcome == EncoderResult::InputEmpty && layout.admits(bytes));
        bytes.map(|bytes| out.extend_from_slice(bytes)).is_some()
    }

    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>> {
        if self.is_utf8() || bytes.is_ascii() {
            utf8(bytes).map(Cow::Borrowed)
        } else {
            self.convert(bytes).map(Cow::Owned)
        }
    }

    fn convert(self, mut bytes: &[u8]) -> Result<String> {
        quorate_memory::admit(bytes.len().saturating_mul(3))?;
        let mut text = String::with_capacity(bytes.len());
        while let [first, later @ ..] = bytes {
            let length = self.character_length(*first, later.first().copied().unwrap_or(0));
            let character;
            (character, bytes) = bytes.split_at(length.min(bytes.len()));
            if *first == 0
                || matches!(self.mapping(), Mapping::Multibyte(_, layout) if !layout.admits(character))
            {
                return Err(invalid(character, self));
            } else if first.is_ascii() {
                text.push(char::from(*first));
            } else if !self.read(character, &mut text) {
                return Err(untranslatable(character, self, Charset::UTF8));
            }
        }
        Ok(text)
    }

    pub fn encode(self, text: &str) -> Result<Cow<'_, [u8]>> {
        if self.is_utf8() || text.is_ascii() {
            return Ok(text.as_bytes().into());
        }
        let mut bytes = Vec::with_capacity(text.len());
        match text.chars().find(|&character| !self.write(character, &mut bytes)) {
            Some(missing) => Err(untranslatable(missing.to_string().as_bytes(), Charset::UTF8, self)),
            None => Ok(bytes.into()),
        }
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
            for character in text.chars() {
                if !self.write(character, out) {
                    out.push(b'?');
                }
            }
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
    Err(invalid(&bad[..claimed_length.min(bad.len())], Charset::UTF8))
}

fn invalid(bytes: &[u8], charset: Charset) -> Error {
    let (shown, name) = (show_bytes(bytes), charset.name());
    error!(CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for encoding \"{name}\":{shown}")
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
    fn whatever_is_read_and_can_be_written_reads_the_same_again() {
        for charset in ENCODINGS.iter().filter_map(|(name, ..)| Charset::named(name).ok().flatten()) {
            let pairs =
                (0x80..=0xFF).flat_map(|first| (0x21..=0xFF).step_by(7).map(move |second| [first, second]));
            let texts: Vec<_> =
                pairs.filter_map(|bytes| Some(charset.decode(&bytes).ok()?.into_owned())).collect();
            assert!(texts.len() > 50, "{}", charset.name());
            for text in &texts {
                if let Ok(bytes) = charset.encode(text) {
                    assert_eq!(charset.decode(&bytes).unwrap(), *text, "{}", charset.name());
                }
            }
        }
    }
}
