//! The packets that a message is made of: each a tag, a length and a body.

use quorate_values::Result;

use super::corrupt;

pub(super) const PASSWORD_KEY: u8 = 3;
pub(super) const COMPRESSED: u8 = 8;
pub(super) const UNCHECKED_DATA: u8 = 9;
const MARKER: u8 = 10;
pub(super) const LITERAL: u8 = 11;
pub(super) const CHECKED_DATA: u8 = 18;

pub(super) fn write(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut packet = vec![0xC0 | tag];
    match parts.iter().map(|part| part.len()).sum::<usize>() {
        length @ ..192 => packet.push(length as u8),
        length @ 192..8384 => packet.extend((length as u16 - 192 + 0xC000).to_be_bytes()),
        length => packet.extend([0xFF].into_iter().chain((length as u32).to_be_bytes())),
    }
    parts.iter().for_each(|part| packet.extend_from_slice(part));
    packet
}

pub(super) fn take<'a>(bytes: &mut &'a [u8], length: usize) -> Result<&'a [u8]> {
    bytes.split_off(..length).ok_or_else(corrupt)
}

/// Packets that are yet to be read.
pub(super) struct Packets<'a>(pub &'a [u8]);

impl Packets<'_> {
    /// The tag and body of the next packet that is not a mere marker.
    pub fn expect(&mut self) -> Result<(u8, Vec<u8>)> {
        loop {
            let (tag, body) = match self.number(1)? as u8 {
                first @ 0xC0.. => (first & 0x3F, self.pieces()?),
                first @ 0x80.. => {
                    let length = if first & 3 == 3 { self.0.len() } else { self.number(1 << (first & 3))? };
                    (first >> 2 & 0x0F, take(&mut self.0, length)?.to_vec())
                }
                _ => return Err(corrupt()),
            };
            if tag != MARKER {
                return Ok((tag, body));
            }
        }
    }

    /// Like [`expect`](Self::expect), for a packet that nothing may follow.
    pub fn only(mut self) -> Result<(u8, Vec<u8>)> {
        let packet = self.expect()?;
        if self.0.is_empty() { Ok(packet) } else { Err(corrupt()) }
    }

    fn number(&mut self, length: usize) -> Result<usize> {
        Ok(take(&mut self.0, length)?.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    /// A body in the newer format, which may come in pieces.
    fn pieces(&mut self) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        loop {
            let (length, is_last) = match self.number(1)? {
                short @ ..192 => (short, true),
                high @ 192..224 => (((high - 192) << 8) + self.number(1)? + 192, true),
                255 => (self.number(4)?, true),
                power => (1 << (power & 0x1F), false),
            };
            body.extend_from_slice(take(&mut self.0, length)?);
            if is_last {
                return Ok(body);
            }
        }
    }
}
