//! Bit strings.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Result, bail};

/// Bits packed from the high end of each byte. Unused bits are zero, so the derived order is SQL's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Bits {
    bytes: Arc<[u8]>,
    length: usize,
}

impl Bits {
    /// `None` unless there are just enough bytes for `length` bits.
    pub(crate) fn from_bytes(mut bytes: Vec<u8>, length: usize) -> Option<Bits> {
        let unused = (bytes.len() * 8).checked_sub(length).filter(|&unused| unused < 8)?;
        if let Some(last) = bytes.last_mut() {
            *last &= 0xFF << unused;
        }
        Some(Bits { bytes: bytes.into(), length })
    }

    /// Reads binary digits, perhaps after a `b`, or hexadecimal ones after an `x`.
    pub(crate) fn parse(text: &str) -> Result<Bits> {
        let (digits, width, kind) = match text.strip_prefix(['x', 'X']) {
            Some(digits) => (digits, 4, "hexadecimal"),
            None => (text.strip_prefix(['b', 'B']).unwrap_or(text), 1, "binary"),
        };
        if let Some(bad) = digits.chars().find(|digit| !digit.is_digit(1 << width)) {
            bail!(INVALID_TEXT_REPRESENTATION, "\"{bad}\" is not a valid {kind} digit");
        }
        let digits = digits.chars().filter_map(|digit| digit.to_digit(16));
        Ok(digits.flat_map(|digit| (0..width).rev().map(move |bit| digit >> bit & 1 == 1)).collect())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn length(&self) -> usize {
        self.length
    }

    pub fn iter(&self) -> impl Iterator<Item = bool> + Clone {
        (0..self.length).map(|index| self.bytes[index / 8] & 0x80 >> (index % 8) != 0)
    }

    /// The same bits cut, or padded with zeros, on the right.
    pub(crate) fn resized(&self, length: usize) -> Bits {
        self.iter().chain(std::iter::repeat(false)).take(length).collect()
    }
}

impl FromIterator<bool> for Bits {
    fn from_iter<I: IntoIterator<Item = bool>>(bits: I) -> Bits {
        let (mut bytes, mut length) = (Vec::new(), 0);
        for bit in bits {
            bytes.resize(length / 8 + 1, 0);
            bytes[length / 8] |= u8::from(bit) << (7 - length % 8);
            length += 1;
        }
        Bits { bytes: bytes.into(), length }
    }
}
