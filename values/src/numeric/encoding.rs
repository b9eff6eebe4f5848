//! A numeric as text, on the wire, in a row and in a key.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigInt;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{MAX_INTEGER_DIGITS, MAX_SCALE, Numeric, Repr, overflow, power_of_ten, shift_small};
use crate::encoding::bytes::{Cursor, corrupt, significant_bytes, write_varint};
use crate::encoding::text::trim_space;
use crate::error::invalid_input;
use crate::{Error, Result, bail};

const WIRE_NEGATIVE: u16 = 0x4000;
const WIRE_NAN: u16 = 0xC000;
const WIRE_INFINITY: u16 = 0xD000;
const WIRE_NEGATIVE_INFINITY: u16 = 0xF000;

/// Added to [`Numeric::class`] to make a key's first byte.
const KEY_CLASS_BIAS: i8 = 3;
/// Added to a magnitude to make it a positive number of three bytes.
const KEY_MAGNITUDE_BIAS: i64 = 1 << 23;

impl FromStr for Numeric {
    type Err = Error;

    fn from_str(input: &str) -> Result<Numeric> {
        let text = trim_space(input);
        let negative = text.starts_with('-');
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        if let Some((coefficient, scale)) = short_decimal(unsigned) {
            return Ok(Numeric::new(if negative { -coefficient } else { coefficient }.into(), scale));
        }
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = whole.bytes().chain(fraction.bytes());
        if whole.len() + fraction.len() == 0 || !digits.clone().all(|byte| byte.is_ascii_digit()) {
            return match unsigned.to_ascii_lowercase().as_str() {
                "nan" if unsigned == text => Ok(Numeric::NAN),
                "inf" | "infinity" => Ok(Numeric::infinity(negative)),
                _ => Err(invalid_input("numeric", input)),
            };
        }
        let exponent = match trim_space(exponent).parse::<i32>().map_err(|error| *error.kind()) {
            Ok(exponent) if exponent.unsigned_abs() < 1 << 30 => i64::from(exponent),
            Err(std::num::IntErrorKind::Empty | std::num::IntErrorKind::InvalidDigit) => {
                return Err(invalid_input("numeric", input));
            }
            _ => return Err(overflow()),
        };
        Numeric::from_digits(negative, digits.map(|byte| byte - b'0'), exponent - fraction.len() as i64)
    }
}

/// Reads the usual number, of a few digits and no exponent, in one pass.
fn short_decimal(text: &str) -> Option<(i64, u32)> {
    if text.len() > 18 || matches!(text, "" | ".") {
        return None;
    }
    let (mut coefficient, mut scale) = (0, None);
    for (index, byte) in text.bytes().enumerate() {
        match byte {
            b'0'..=b'9' => coefficient = coefficient * 10 + i64::from(byte - b'0'),
            b'.' if scale.is_none() => scale = Some(text.len() - index - 1),
            _ => return None,
        }
    }
    Some((coefficient, scale.unwrap_or(0) as u32))
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Repr::NaN => f.write_str("NaN"),
            Repr::Infinity => f.write_str("Infinity"),
            Repr::NegativeInfinity => f.write_str("-Infinity"),
            _ => self.with_digits(|digits| {
                let scale = self.scale() as usize;
                let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
                f.write_str(if self.is_negative() { "-" } else { "" })?;
                f.write_str(if whole.is_empty() { "0" } else { whole })?;
                if scale > 0 { write!(f, ".{fraction:0>scale$}") } else { Ok(()) }
            }),
        }
    }
}

impl fmt::Debug for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Numeric {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for Numeric {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Numeric, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl Numeric {
    /// The decimal `digits` times `10^exponent`.
    fn from_digits(
        negative: bool,
        digits: impl Iterator<Item = u8> + Clone,
        exponent: i64,
    ) -> Result<Numeric> {
        let digits = digits.skip_while(|&digit| digit == 0);
        let count = digits.clone().count() as i64;
        if -exponent > MAX_SCALE.into() || count > 0 && count + exponent > MAX_INTEGER_DIGITS {
            return Err(overflow());
        }
        let (scale, zeros) = ((-exponent).max(0) as u32, if count == 0 { 0 } else { exponent.max(0) as u32 });
        let sign = if negative { -1 } else { 1 };
        if count <= 38
            && let Some(small) =
                shift_small(digits.clone().fold(0, |sum, digit| sum * 10 + i128::from(digit)), zeros)
        {
            return Ok(Numeric::new(sign * small, scale));
        }
        let big = BigInt::from_radix_be(num_bigint::Sign::Plus, &digits.collect::<Vec<_>>(), 10);
        Ok(Numeric::unchecked(big.ok_or_else(corrupt)? * power_of_ten(zeros) * sign, scale))
    }

    /// Lends the coefficient's digits, without a sign.
    fn with_digits<R>(&self, use_digits: impl FnOnce(&str) -> R) -> R {
        match self.small() {
            Some(small) => use_digits(itoa::Buffer::new().format(small.unsigned_abs())),
            None => use_digits(&self.big().magnitude().to_string()),
        }
    }

    /// Appends the stored form, whose length the caller must keep: the scale, then the coefficient.
    pub fn write_stored(&self, out: &mut Vec<u8>) {
        write_varint(self.scale().into(), out);
        match &self.0 {
            Repr::Small(coefficient, _) => {
                out.extend(&{ coefficient.0 }.to_le_bytes()[..significant_bytes(coefficient.0)])
            }
            Repr::Big(coefficient, _) => out.extend(coefficient.to_signed_bytes_le()),
            // With no coefficient, the scale's place holds the class.
            _ => {
                out.pop();
                out.push((self.class() + KEY_CLASS_BIAS) as u8);
            }
        }
    }

    pub fn from_stored(stored: &[u8]) -> Result<Numeric> {
        let mut cursor = Cursor(stored);
        let scale = cursor.varint().filter(|&scale| scale <= MAX_SCALE.into()).ok_or_else(corrupt)? as u32;
        Ok(match cursor.0.len() {
            0 => Numeric::of_class(scale as u8).ok_or_else(corrupt)?,
            1..=16 => Numeric::new(crate::encoding::bytes::sign_extend(cursor.0), scale),
            _ => Numeric::unchecked(BigInt::from_signed_bytes_le(cursor.0), scale),
        })
    }

    /// The one member of a class, if it has only one.
    fn of_class(biased: u8) -> Option<Numeric> {
        [Numeric::ZERO, Numeric::NAN, Numeric::infinity(false), Numeric::infinity(true)]
            .into_iter()
            .find(|member| (member.class() + KEY_CLASS_BIAS) as u8 == biased)
    }

    /// Appends bytes that sort as the numbers do and end themselves: the class, the magnitude, then digits
    /// in pairs. The last two are inverted for negative numbers.
    pub fn write_key(&self, out: &mut Vec<u8>) {
        out.push((self.class() + KEY_CLASS_BIAS) as u8);
        if self.class().abs() != 1 {
            return;
        }
        let start = out.len();
        out.extend(&(self.magnitude() + KEY_MAGNITUDE_BIAS).to_be_bytes()[5..]);
        self.with_digits(|digits| {
            let pairs = digits.trim_end_matches('0').as_bytes().chunks(2);
            out.extend(
                pairs.map(|pair| 1 + (pair[0] - b'0') * 10 + pair.get(1).map_or(0, |digit| digit - b'0')),
            );
        });
        out.push(0);
        if self.is_negative() {
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    }

    pub(crate) fn read_key(mut next: impl FnMut() -> Result<u8>) -> Result<Numeric> {
        let class = next()?;
        if let Some(member) = Numeric::of_class(class) {
            return Ok(member);
        }
        let negative = class < KEY_CLASS_BIAS as u8;
        let mut next = || next().map(|byte| if negative { !byte } else { byte });
        let magnitude = i64::from_be_bytes([0, 0, 0, 0, 0, next()?, next()?, next()?]) - KEY_MAGNITUDE_BIAS;
        let mut digits = Vec::new();
        while let Some(pair) = next()?.checked_sub(1) {
            digits.extend([pair / 10, pair % 10]);
        }
        digits.pop_if(|last| *last == 0);
        Numeric::from_digits(negative, digits.iter().copied(), magnitude + 1 - digits.len() as i64)
    }

    /// Appends the wire form: a header, then digits in base 10000.
    pub(crate) fn write_binary(&self, out: &mut Vec<u8>) {
        let sign = match self.0 {
            Repr::NaN => WIRE_NAN,
            Repr::Infinity => WIRE_INFINITY,
            Repr::NegativeInfinity => WIRE_NEGATIVE_INFINITY,
            _ if self.is_negative() => WIRE_NEGATIVE,
            _ => 0,
        };
        let mut groups = Vec::new();
        let mut weight = 0;
        if self.class().abs() == 1 {
            let magnitude = self.magnitude();
            weight = magnitude.div_euclid(4);
            self.with_digits(|digits| {
                for (digit, place) in
                    digits.trim_end_matches('0').bytes().zip(3 - magnitude.rem_euclid(4) as usize..)
                {
                    groups.resize(place / 4 + 1, 0);
                    groups[place / 4] += u16::from(digit - b'0') * [1000, 100, 10, 1][place % 4];
                }
            });
        }
        let header = [groups.len() as u16, weight as u16, sign, self.scale() as u16];
        out.extend(header.iter().chain(&groups).flat_map(|word| word.to_be_bytes()));
    }

    pub(crate) fn read_binary(mut next: impl FnMut() -> Result<u16>) -> Result<Numeric> {
        let (count, weight, sign, scale) = (next()?, next()? as i16, next()?, next()?);
        if u32::from(scale) > MAX_SCALE {
            bail!(INVALID_BINARY_REPRESENTATION, "invalid scale in external \"numeric\" value");
        }
        let mut digits = Vec::new();
        for _ in 0..count {
            let group @ ..10000 = next()? else {
                bail!(INVALID_BINARY_REPRESENTATION, "invalid digit in external \"numeric\" value");
            };
            digits.extend([1000, 100, 10, 1].map(|unit| (group / unit % 10) as u8));
        }
        // Digits beyond the scale are dropped, and missing ones are zeros.
        digits.resize(((i64::from(weight) + 1) * 4 + i64::from(scale)).max(0) as usize, 0);
        match sign {
            0 | WIRE_NEGATIVE => Numeric::from_digits(sign != 0, digits.into_iter(), -i64::from(scale)),
            WIRE_NAN => Ok(Numeric::NAN),
            WIRE_INFINITY | WIRE_NEGATIVE_INFINITY => Ok(Numeric::infinity(sign == WIRE_NEGATIVE_INFINITY)),
            _ => bail!(INVALID_BINARY_REPRESENTATION, "invalid sign in external \"numeric\" value"),
        }
    }
}
