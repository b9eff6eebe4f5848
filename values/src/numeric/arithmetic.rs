//! The four operations, and rounding.

use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive};

use super::{MAX_INTEGER_DIGITS, MAX_SCALE, Numeric, POWERS_OF_TEN, Repr, power_of_ten, shift_small};
use crate::error::division_by_zero;
use crate::{Result, error};

/// An inexact result has at least this many significant digits, so that it is no worse than a float8.
const MIN_SIGNIFICANT_DIGITS: i64 = 16;
pub(super) const MAX_INEXACT_SCALE: u32 = 1000;

/// The scale of an inexact result whose leading digit is near `10^magnitude`.
pub(super) fn inexact_scale(magnitude: i64, operand_scale: u32) -> u32 {
    (MIN_SIGNIFICANT_DIGITS - magnitude).max(operand_scale.into()).min(MAX_INEXACT_SCALE.into()) as u32
}

#[derive(Clone, Copy)]
pub(super) enum Rounding {
    /// Halves go away from zero.
    Nearest,
    TowardZero,
    Down,
    Up,
}

pub(super) fn divide<T: Integer + Signed + Clone>(dividend: T, divisor: T, rounding: Rounding) -> T {
    let (quotient, remainder) = dividend.div_rem(&divisor);
    let direction = remainder.signum() * divisor.signum();
    let away = match rounding {
        Rounding::Nearest => remainder.abs() >= divisor.abs() - remainder.abs(),
        Rounding::TowardZero => false,
        Rounding::Down => direction.is_negative(),
        Rounding::Up => direction.is_positive(),
    };
    if away { quotient + direction } else { quotient }
}

#[allow(clippy::should_implement_trait, reason = "these can fail, which the operator traits cannot say")]
impl Numeric {
    pub fn neg(&self) -> Numeric {
        match (&self.0, self.small().and_then(i128::checked_neg)) {
            (_, Some(negated)) => Numeric::new(negated, self.scale()),
            (Repr::Small(..) | Repr::Big(..), None) => Numeric::unchecked(-self.big(), self.scale()),
            (Repr::NaN, _) => Numeric::NAN,
            _ => Numeric::infinity(!self.is_negative()),
        }
    }

    pub fn abs(&self) -> Numeric {
        if self.is_negative() { self.neg() } else { self.clone() }
    }

    pub fn signum(&self) -> Numeric {
        if self.is_nan() { Numeric::NAN } else { i64::from(self.class().signum()).into() }
    }

    /// A float that behaves as this number does when the other operand is NaN or infinite.
    fn stand_in(&self) -> f64 {
        if self.is_finite() { self.class().into() } else { self.to_f64() }
    }

    pub fn add(&self, other: &Numeric) -> Result<Numeric> {
        let scale = self.scale().max(other.scale());
        if let Some(sum) = self.aligned(other).and_then(|(a, b)| a.checked_add(b)) {
            return Ok(Numeric::new(sum, scale));
        }
        if !self.is_finite() || !other.is_finite() {
            return Ok(Numeric::from_f64(self.stand_in() + other.stand_in()));
        }
        Numeric::checked(self.big_at(scale) + other.big_at(scale), scale)
    }

    pub fn sub(&self, other: &Numeric) -> Result<Numeric> {
        self.add(&other.neg())
    }

    pub fn mul(&self, other: &Numeric) -> Result<Numeric> {
        let scale = self.scale() + other.scale();
        let small = self.small().zip(other.small()).and_then(|(a, b)| a.checked_mul(b));
        if let Some(product) = small.filter(|_| scale <= MAX_SCALE) {
            return Ok(Numeric::new(product, scale));
        }
        if !self.is_finite() || !other.is_finite() {
            return Ok(Numeric::from_f64(self.stand_in() * other.stand_in()));
        }
        let excess = scale.saturating_sub(MAX_SCALE);
        Numeric::checked(
            divide(self.big() * other.big(), power_of_ten(excess), Rounding::Nearest),
            scale - excess,
        )
    }

    pub fn div(&self, other: &Numeric) -> Result<Numeric> {
        let ((weight, leading), (other_weight, other_leading)) =
            (self.leading_group(), other.leading_group());
        let quotient_weight = weight - other_weight - i64::from(leading <= other_leading);
        let scale = inexact_scale(quotient_weight * 4, self.scale().max(other.scale()));
        self.div_at(other, scale)
    }

    pub(crate) fn div_at(&self, other: &Numeric, scale: u32) -> Result<Numeric> {
        self.quotient(other, scale, Rounding::Nearest)
    }

    /// Divides, dropping the fraction.
    pub fn div_trunc(&self, other: &Numeric) -> Result<Numeric> {
        self.quotient(other, 0, Rounding::TowardZero)
    }

    fn quotient(&self, other: &Numeric, scale: u32, rounding: Rounding) -> Result<Numeric> {
        if other.is_zero() && !self.is_nan() {
            return Err(division_by_zero());
        }
        if !self.is_finite() || !other.is_finite() {
            return Ok(Numeric::from_f64(self.stand_in() / other.stand_in()));
        }
        let common = self.scale().max(other.scale());
        if let Some((dividend, divisor)) = self.aligned(other)
            && let Some(dividend) = shift_small(dividend, scale)
            && dividend.min(divisor) != i128::MIN
        {
            return Ok(Numeric::new(divide(dividend, divisor, rounding), scale));
        }
        Numeric::checked(divide(self.big_at(common + scale), other.big_at(common), rounding), scale)
    }

    pub fn rem(&self, other: &Numeric) -> Result<Numeric> {
        if other.is_zero() && !self.is_nan() {
            return Err(division_by_zero());
        }
        if !self.is_finite() || !other.is_finite() {
            return Ok(if self.is_finite() && other.is_infinite() { self.clone() } else { Numeric::NAN });
        }
        let scale = self.scale().max(other.scale());
        Ok(match self.aligned(other) {
            Some((a, b)) => Numeric::new(a.wrapping_rem(b), scale),
            None => Numeric::unchecked(self.big_at(scale) % other.big_at(scale), scale),
        })
    }

    pub fn gcd(&self, other: &Numeric) -> Result<Numeric> {
        self.combine_integers(other, BigInt::gcd)
    }

    pub fn lcm(&self, other: &Numeric) -> Result<Numeric> {
        self.combine_integers(other, BigInt::lcm)
    }

    fn combine_integers(&self, other: &Numeric, combine: fn(&BigInt, &BigInt) -> BigInt) -> Result<Numeric> {
        if !self.is_finite() || !other.is_finite() {
            return Ok(Numeric::NAN);
        }
        let scale = self.scale().max(other.scale());
        Numeric::checked(combine(&self.big_at(scale), &other.big_at(scale)), scale)
    }

    /// The position and value of the first nonzero digit in base 10000, from which PostgreSQL chooses scales.
    pub(super) fn leading_group(&self) -> (i64, i64) {
        if self.is_zero() || !self.is_finite() {
            return (0, 0);
        }
        let weight = self.magnitude().div_euclid(4);
        let places = weight * 4 + i64::from(self.scale());
        let leading = match (self.small(), u32::try_from(places)) {
            (Some(small), Ok(places)) => (small / POWERS_OF_TEN[places as usize]) as i64,
            (Some(small), Err(_)) => (small * POWERS_OF_TEN[-places as usize]) as i64,
            (None, _) => (self.big() / power_of_ten(places as u32)).to_i64().unwrap_or(0),
        };
        (weight, leading.abs())
    }

    /// Rounds to `places` after the point, or before it if negative. Halves go away from zero.
    pub fn round(&self, places: i32) -> Result<Numeric> {
        self.rescale(places, Rounding::Nearest)
    }

    pub fn trunc(&self, places: i32) -> Result<Numeric> {
        self.rescale(places, Rounding::TowardZero)
    }

    pub fn floor(&self) -> Result<Numeric> {
        self.rescale(0, Rounding::Down)
    }

    pub fn ceil(&self) -> Result<Numeric> {
        self.rescale(0, Rounding::Up)
    }

    fn rescale(&self, places: i32, rounding: Rounding) -> Result<Numeric> {
        let places = places.clamp(-MAX_INTEGER_DIGITS as i32 - 1, MAX_SCALE as i32);
        if !self.is_finite() || places == self.scale() as i32 {
            return Ok(self.clone());
        }
        let scale = places.max(0) as u32;
        let dropped = (self.scale() as i32 - places).max(0) as u32;
        let added = scale + dropped - self.scale();
        let small = self.small().zip(POWERS_OF_TEN.get(dropped as usize));
        match small.and_then(|(small, &unit)| shift_small(divide(small, unit, rounding), added)) {
            Some(small) => Ok(Numeric::new(small, scale)),
            None => Numeric::checked(
                divide(self.big(), power_of_ten(dropped), rounding) * power_of_ten(added),
                scale,
            ),
        }
    }

    /// Rounds to fit `numeric(precision, scale)`.
    pub(crate) fn fit(&self, precision: i32, scale: i32) -> Result<Numeric> {
        let rounded = self.round(scale)?;
        let digits = precision - scale;
        let problem = if self.is_infinite() {
            "cannot hold an infinite value".to_owned()
        } else if self.is_nan() || rounded.is_zero() || rounded.magnitude() < digits.into() {
            return Ok(rounded);
        } else if digits == 0 {
            "must round to an absolute value less than 1".to_owned()
        } else {
            format!("must round to an absolute value less than 10^{digits}")
        };
        Err(error!(NUMERIC_VALUE_OUT_OF_RANGE, "numeric field overflow")
            .with_detail(format!("A field with precision {precision}, scale {scale} {problem}.")))
    }
}
