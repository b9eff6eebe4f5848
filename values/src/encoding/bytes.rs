//! Reading and writing the pieces that byte formats are made of.

use crate::{Error, error};

#[cold]
pub(crate) fn corrupt() -> Error {
    error!(DATA_CORRUPTED, "a stored value is malformed")
}

/// Bytes yet to be read. Each method gives `None` if too few are left.
#[derive(Clone)]
pub(crate) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline]
    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }
}

#[inline]
pub fn write_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// How many low bytes hold an integer and its sign.
#[inline]
pub(crate) fn significant_bytes(integer: i128) -> usize {
    (128 - (integer ^ integer >> 127).leading_zeros() as usize) / 8 + 1
}

/// The integer in up to 16 little-endian bytes.
#[inline]
pub(crate) fn sign_extend(bytes: &[u8]) -> i128 {
    let Some((&high, low)) = bytes.split_last() else { return 0 };
    if low.len() < 8 {
        return low
            .iter()
            .rfold(i64::from(high as i8), |integer, &byte| integer << 8 | i64::from(byte))
            .into();
    }
    low.iter().rfold(i128::from(high as i8), |integer, &byte| integer << 8 | i128::from(byte))
}
