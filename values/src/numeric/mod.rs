//! Exact decimals of any precision, with PostgreSQL's result scales.
//!
//! A finite number is an integer coefficient over a power of ten. Coefficients that fit 128 bits are
//! held inline, so everyday arithmetic never allocates.

mod arithmetic;
mod encoding;
mod transcendental;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive};

use crate::value::equality_from_order;
use crate::{Error, Result, error};

/// Digits after the decimal point.
const MAX_SCALE: u32 = 16383;
/// Digits before the decimal point.
const MAX_INTEGER_DIGITS: i64 = 131_072;

/// A `numeric` value. It implements `Display`, `FromStr` and `From<i64>`.
#[derive(Clone)]
pub struct Numeric(Repr);

#[derive(Clone)]
enum Repr {
    Small(Coefficient, u32),
    /// A number whose coefficient does not fit `Small`.
    Big(Arc<BigInt>, u32),
    NegativeInfinity,
    Infinity,
    NaN,
}

/// An `i128` without the alignment that would make every [`Value`](crate::Value) larger.
#[derive(Clone, Copy)]
#[repr(Rust, packed(8))]
struct Coefficient(i128);

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

#[inline]
fn shift_small(coefficient: i128, places: u32) -> Option<i128> {
    if places == 0 {
        Some(coefficient)
    } else {
        coefficient.checked_mul(*POWERS_OF_TEN.get(places as usize)?)
    }
}

fn power_of_ten(exponent: u32) -> BigInt {
    POWERS_OF_TEN.get(exponent as usize).map_or_else(|| BigInt::from(10).pow(exponent), |&power| power.into())
}

fn digit_count(integer: &BigInt) -> i64 {
    let at_least = (integer.bits().saturating_sub(1) as f64 * std::f64::consts::LOG10_2) as u32 + 1;
    i64::from(at_least) + i64::from(integer.magnitude() >= power_of_ten(at_least).magnitude())
}

fn overflow() -> Error {
    error!(NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format")
}

impl Numeric {
    pub const ZERO: Numeric = Numeric::new(0, 0);
    pub const ONE: Numeric = Numeric::new(1, 0);
    pub const NAN: Numeric = Numeric(Repr::NaN);

    /// `coefficient / 10^scale`.
    pub const fn new(coefficient: i128, scale: u32) -> Numeric {
        Numeric(Repr::Small(Coefficient(coefficient), scale))
    }

    pub const fn infinity(negative: bool) -> Numeric {
        Numeric(if negative { Repr::NegativeInfinity } else { Repr::Infinity })
    }

    fn unchecked(coefficient: BigInt, scale: u32) -> Numeric {
        match coefficient.to_i128() {
            Some(small) => Numeric::new(small, scale),
            None => Numeric(Repr::Big(Arc::new(coefficient), scale)),
        }
    }

    fn checked(coefficient: BigInt, scale: u32) -> Result<Numeric> {
        let may_be_too_long = coefficient.bits() as i64 > MAX_INTEGER_DIGITS * 3;
        if scale > MAX_SCALE
            || may_be_too_long && digit_count(&coefficient) - i64::from(scale) > MAX_INTEGER_DIGITS
        {
            return Err(overflow());
        }
        Ok(Numeric::unchecked(coefficient, scale))
    }

    /// Digits shown after the decimal point.
    pub fn scale(&self) -> u32 {
        match self.0 {
            Repr::Small(_, scale) | Repr::Big(_, scale) => scale,
            _ => 0,
        }
    }

    #[inline]
    pub(crate) fn small(&self) -> Option<i128> {
        match self.0 {
            Repr::Small(coefficient, _) => Some(coefficient.0),
            _ => None,
        }
    }

    /// The coefficient of a finite number at a scale no less than its own.
    fn big_at(&self, scale: u32) -> BigInt {
        let coefficient = match &self.0 {
            Repr::Big(coefficient, _) => BigInt::clone(coefficient),
            _ => self.small().unwrap_or(0).into(),
        };
        if scale == self.scale() { coefficient } else { coefficient * power_of_ten(scale - self.scale()) }
    }

    fn big(&self) -> BigInt {
        self.big_at(self.scale())
    }

    /// Both coefficients at the greater scale, if they fit.
    #[inline]
    fn aligned(&self, other: &Numeric) -> Option<(i128, i128)> {
        let scale = self.scale().max(other.scale());
        Some((
            shift_small(self.small()?, scale - self.scale())?,
            shift_small(other.small()?, scale - other.scale())?,
        ))
    }

    pub fn is_finite(&self) -> bool {
        matches!(self.0, Repr::Small(..) | Repr::Big(..))
    }

    pub fn is_nan(&self) -> bool {
        matches!(self.0, Repr::NaN)
    }

    pub fn is_infinite(&self) -> bool {
        matches!(self.0, Repr::Infinity | Repr::NegativeInfinity)
    }

    pub fn is_zero(&self) -> bool {
        self.small() == Some(0)
    }

    pub fn is_negative(&self) -> bool {
        match &self.0 {
            Repr::Small(coefficient, _) => { coefficient.0 }.is_negative(),
            Repr::Big(coefficient, _) => coefficient.is_negative(),
            other => matches!(other, Repr::NegativeInfinity),
        }
    }

    /// The power of ten of the leading digit of a finite number other than zero.
    pub(crate) fn magnitude(&self) -> i64 {
        let digits = match self.small() {
            Some(small) => i64::from(small.unsigned_abs().checked_ilog10().unwrap_or(0)) + 1,
            None => digit_count(&self.big()),
        };
        digits - 1 - i64::from(self.scale())
    }

    /// The same number without trailing zeros after the point.
    pub fn trim_scale(&self) -> Numeric {
        match &self.0 {
            &Repr::Small(Coefficient(mut coefficient), mut scale) => {
                while scale > 0 && coefficient % 10 == 0 {
                    (coefficient, scale) = (coefficient / 10, scale - 1);
                }
                Numeric::new(coefficient, scale)
            }
            Repr::Big(coefficient, scale) => {
                let digits = coefficient.to_string();
                let zeros = ((digits.len() - digits.trim_end_matches('0').len()) as u32).min(*scale);
                Numeric::unchecked(&**coefficient / power_of_ten(zeros), scale - zeros)
            }
            _ => self.clone(),
        }
    }

    /// The nearest float, which may be infinite or zero.
    pub fn to_f64(&self) -> f64 {
        match (self.small(), self.scale()) {
            // Both operands are exact floats, so the one division rounds correctly.
            (Some(small), scale @ ..=22) if small.unsigned_abs() < 1 << 53 => {
                small as i64 as f64 / POWERS_OF_TEN[scale as usize] as f64
            }
            _ => self.to_string().parse().unwrap_or(f64::NAN),
        }
    }

    /// Keeps the 15 digits that a float8 always holds.
    pub fn from_f64(float: f64) -> Numeric {
        Numeric::from_float(float, f64::DIGITS)
    }

    pub(crate) fn from_float(float: f64, digits: u32) -> Numeric {
        format!("{float:.*e}", digits as usize - 1).parse().unwrap_or(Numeric::NAN).trim_scale()
    }

    /// Rounds to an integer, if that fits.
    pub fn to_i64(&self) -> Option<i64> {
        self.round(0).ok()?.small()?.try_into().ok()
    }

    fn class(&self) -> i8 {
        match self.0 {
            Repr::NegativeInfinity => -2,
            Repr::Infinity => 2,
            Repr::NaN => 3,
            _ if self.is_negative() => -1,
            _ => i8::from(!self.is_zero()),
        }
    }
}

impl From<i64> for Numeric {
    fn from(integer: i64) -> Numeric {
        Numeric::new(integer.into(), 0)
    }
}

impl Ord for Numeric {
    fn cmp(&self, other: &Numeric) -> Ordering {
        if let Some((a, b)) = self.aligned(other) {
            return a.cmp(&b);
        }
        let scale = self.scale().max(other.scale());
        self.class().cmp(&other.class()).then_with(|| self.big_at(scale).cmp(&other.big_at(scale)))
    }
}

equality_from_order!(Numeric);

impl Hash for Numeric {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.trim_scale().0 {
            Repr::Small(Coefficient(coefficient), scale) => (coefficient, scale).hash(state),
            Repr::Big(coefficient, scale) => (coefficient, scale).hash(state),
            _ => self.class().hash(state),
        }
    }
}
