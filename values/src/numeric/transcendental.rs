//! Roots, powers and logarithms. Each picks PostgreSQL's scale for its result, then computes in binary
//! fixed point with enough guard bits to round correctly at that scale.

use std::f64::consts::{LN_10, LOG2_10, LOG10_E};

use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{One, ToPrimitive, Zero};

use super::arithmetic::{MAX_INEXACT_SCALE, Rounding, divide, inexact_scale};
use super::{MAX_INTEGER_DIGITS, Numeric, digit_count, overflow, power_of_ten};
use crate::error::{complex_power, logarithm_domain, negative_root, zero_to_negative_power};
use crate::{Result, bail};

const GUARD_BITS: u64 = 96;
/// The largest natural logarithm of a result of `exp` or a fractional power.
const MAX_EXPONENT: f64 = 6000.0;
/// The largest argument whose factorial fits.
const MAX_FACTORIAL: i64 = 32177;

/// Arithmetic on integers that stand for multiples of `2^-bits`.
#[derive(Clone, Copy)]
struct FixedPoint {
    bits: u64,
}

impl FixedPoint {
    fn with_digits(digits: i64) -> FixedPoint {
        FixedPoint { bits: (digits.max(0) as f64 * LOG2_10) as u64 + GUARD_BITS }
    }

    fn one(self) -> BigInt {
        BigInt::one() << self.bits
    }

    fn multiply(self, a: &BigInt, b: &BigInt) -> BigInt {
        let product = a * b;
        BigInt::from_biguint(product.sign(), product.magnitude() >> self.bits)
    }

    fn round(self, fixed: BigInt, scale: u32) -> Result<Numeric> {
        Numeric::checked(divide(fixed * power_of_ten(scale), self.one(), Rounding::Nearest), scale)
    }

    fn ln(self, x: &Numeric) -> BigInt {
        let (numerator, denominator) = (x.big(), power_of_ten(x.scale()));
        let (up, down) = (denominator.bits(), numerator.bits());
        let mantissa = (numerator << (self.bits + up)) / (denominator << down);
        let doublings = down as i64 - up as i64;
        let ln_2 = if doublings == 0 { BigInt::zero() } else { self.ln_near_one(self.one() * 2) };
        self.ln_near_one(mantissa) + ln_2 * doublings
    }

    /// Square roots bring `x` closer to 1, where the series for `2 atanh((x - 1) / (x + 1))` is quick.
    fn ln_near_one(self, mut x: BigInt) -> BigInt {
        const ROOTS: u32 = 8;
        for _ in 0..ROOTS {
            x = (x << self.bits).sqrt();
        }
        let mut power = ((&x - self.one()) << self.bits) / (x + self.one());
        let square = self.multiply(&power, &power);
        let (mut sum, mut divisor) = (BigInt::zero(), 1u32);
        while !power.is_zero() {
            sum += &power / divisor;
            power = self.multiply(&power, &square);
            divisor += 2;
        }
        sum << (ROOTS + 1)
    }

    /// Taylor's series on `x / 2^n`, squared `n` times.
    fn exp(self, x: BigInt) -> BigInt {
        let halvings = (x.bits() + 8).saturating_sub(self.bits);
        let x = x >> halvings;
        let (mut sum, mut term, mut divisor) = (BigInt::zero(), self.one(), 1u32);
        while !term.is_zero() {
            sum += &term;
            term = self.multiply(&term, &x) / divisor;
            divisor += 1;
        }
        (0..halvings).fold(sum, |power, _| self.multiply(&power, &power))
    }
}

impl Numeric {
    pub fn sqrt(&self) -> Result<Numeric> {
        let scale = inexact_scale((self.leading_group().0 + 1) * 2 - 1, self.scale());
        self.sqrt_at(scale)
    }

    pub(crate) fn sqrt_at(&self, scale: u32) -> Result<Numeric> {
        if self.is_negative() {
            return Err(negative_root());
        }
        if !self.is_finite() {
            return Ok(self.clone());
        }
        let working = scale.max(self.scale()) + 1;
        let root = self.big_at(working * 2).sqrt();
        Numeric::checked(divide(root, power_of_ten(working - scale), Rounding::Nearest), scale)
    }

    pub fn exp(&self) -> Result<Numeric> {
        if !self.is_finite() {
            return Ok(if self.is_negative() { Numeric::ZERO } else { self.clone() });
        }
        let estimate = self.to_f64();
        if estimate.abs() >= MAX_EXPONENT {
            return beyond_range(estimate);
        }
        let magnitude = (estimate * LOG10_E) as i64;
        let scale = inexact_scale(magnitude, self.scale());
        let fixed = FixedPoint::with_digits(i64::from(scale) + magnitude.max(0));
        fixed.round(fixed.exp((self.big() << fixed.bits) / power_of_ten(self.scale())), scale)
    }

    pub fn ln(&self) -> Result<Numeric> {
        if self.is_negative() || self.is_zero() {
            return Err(logarithm_domain(self.is_zero()));
        }
        if !self.is_finite() {
            return Ok(self.clone());
        }
        let scale = inexact_scale(self.ln_magnitude()?, self.scale());
        let fixed = FixedPoint::with_digits(scale.into());
        fixed.round(fixed.ln(self), scale)
    }

    pub fn log(&self, base: &Numeric) -> Result<Numeric> {
        if self.is_nan() || base.is_nan() {
            return Ok(Numeric::NAN);
        }
        if let Some(bad) = [base, self].into_iter().find(|x| x.is_negative() || x.is_zero()) {
            return Err(logarithm_domain(bad.is_zero()));
        }
        match (self.is_infinite(), base.is_infinite()) {
            (true, true) => return Ok(Numeric::NAN),
            (true, false) => return Ok(self.clone()),
            (false, true) => return Ok(Numeric::ZERO),
            (false, false) if *base == Numeric::ONE => return Err(crate::error::division_by_zero()),
            (false, false) => {}
        }
        let base_magnitude = base.ln_magnitude()?;
        let magnitude = self.ln_magnitude()? - base_magnitude;
        let scale = inexact_scale(magnitude, self.scale().max(base.scale()));
        let fixed = FixedPoint::with_digits(i64::from(scale) + magnitude.max(0) - base_magnitude.min(0));
        fixed.round((fixed.ln(self) << fixed.bits) / fixed.ln(base), scale)
    }

    /// About `ln(|self|)`, for a finite number of any size.
    fn ln_estimate(&self) -> f64 {
        let digits = self.big();
        let dropped = digits.bits().saturating_sub(64);
        let leading = (digits.magnitude() >> dropped).to_f64().unwrap_or(1.0);
        leading.ln() + dropped as f64 * std::f64::consts::LN_2 - f64::from(self.scale()) * LN_10
    }

    /// About the power of ten of the leading digit of a positive number's logarithm.
    fn ln_magnitude(&self) -> Result<i64> {
        if (Numeric::new(9, 1)..=Numeric::new(11, 1)).contains(self) {
            let excess = self.sub(&Numeric::ONE)?;
            return Ok(if excess.is_zero() { 0 } else { excess.magnitude() });
        }
        Ok(self.ln_estimate().abs().log10() as i64)
    }

    pub fn power(&self, exponent: &Numeric) -> Result<Numeric> {
        let is_whole = exponent.trim_scale().scale() == 0;
        if self.is_nan() || exponent.is_nan() {
            return Ok(if exponent.is_zero() || *self == Numeric::ONE { Numeric::ONE } else { Numeric::NAN });
        }
        if self.is_zero() && exponent.is_negative() {
            return Err(zero_to_negative_power());
        }
        if self.is_negative() && !is_whole {
            return Err(complex_power());
        }
        let negative = self.is_negative() && exponent.trim_scale().big().is_odd();
        if !self.is_finite() || !exponent.is_finite() {
            let base = self.abs();
            if base == Numeric::ONE || exponent.is_zero() {
                return Ok(Numeric::ONE);
            }
            let vanishes = (base > Numeric::ONE) == exponent.is_negative();
            return Ok(if vanishes { Numeric::ZERO } else { Numeric::infinity(negative) });
        }
        let power = match exponent.to_i64().and_then(|whole| i32::try_from(whole).ok()).filter(|_| is_whole) {
            Some(whole) => self.abs().whole_power(whole)?,
            None if self.is_zero() => Numeric::new(0, inexact_scale(0, 0)),
            None => self.abs().real_power(exponent)?,
        };
        Ok(if negative { power.neg() } else { power })
    }

    fn real_power(&self, exponent: &Numeric) -> Result<Numeric> {
        let logarithm = |fixed: FixedPoint| fixed.ln(self) * exponent.big() / power_of_ten(exponent.scale());
        let ln_magnitude = self.ln_magnitude()?;
        let exponent_digits = exponent.magnitude().max(0);
        let estimate = if *self == Numeric::ONE {
            return Numeric::ONE.round(inexact_scale(0, self.scale().max(exponent.scale())) as i32);
        } else if exponent_digits + ln_magnitude > 6 {
            if (*self > Numeric::ONE) == exponent.is_negative() { f64::MIN } else { f64::MAX }
        } else {
            // An estimate as rough as PostgreSQL's picks the same scale near a power of ten.
            let places = (8 - ln_magnitude).max(0);
            let rough = FixedPoint::with_digits(places);
            let ln = divide(rough.ln(self) * power_of_ten(places as u32), rough.one(), Rounding::Nearest);
            let product = divide(ln * exponent.big(), power_of_ten(exponent.scale()), Rounding::Nearest);
            Numeric::unchecked(product, places as u32).to_f64()
        };
        if estimate >= MAX_EXPONENT || estimate <= -MAX_EXPONENT {
            return beyond_range(estimate);
        }
        let magnitude = (estimate * LOG10_E) as i64;
        let scale = inexact_scale(magnitude, self.scale().max(exponent.scale()));
        let fixed = FixedPoint::with_digits(i64::from(scale) + magnitude.max(0) + exponent_digits);
        fixed.round(fixed.exp(logarithm(fixed)), scale)
    }

    /// Repeated squaring, keeping only the digits that can affect the result.
    fn whole_power(&self, exponent: i32) -> Result<Numeric> {
        let scale = inexact_scale(0, self.scale());
        if self.is_zero() {
            return Numeric::from(i64::from(exponent == 0)).round(scale as i32);
        }
        let magnitude = (self.ln_estimate() * LOG10_E * f64::from(exponent)) as i64;
        if magnitude > MAX_INTEGER_DIGITS {
            return Err(overflow());
        }
        if magnitude + 2 < -i64::from(scale) {
            return Ok(Numeric::new(0, scale));
        }
        let kept_digits = i64::from(scale) + magnitude.max(0) + 32;
        let multiply = |a: &(BigInt, i64), b: &(BigInt, i64)| {
            let product = &a.0 * &b.0;
            let excess = (digit_count(&product) - kept_digits).max(0);
            (product / power_of_ten(excess as u32), a.1 + b.1 + excess)
        };
        let base = (self.big(), -i64::from(self.scale()));
        let mut power = (BigInt::one(), 0);
        let count = exponent.unsigned_abs();
        for bit in (0..u32::BITS - count.leading_zeros()).rev() {
            power = multiply(&power, &power);
            if count >> bit & 1 == 1 {
                power = multiply(&power, &base);
            }
        }
        let (dividend, divisor, tens) = match power {
            (digits, tens) if exponent < 0 => (BigInt::one(), digits, i64::from(scale) - tens),
            (digits, tens) => (digits, BigInt::one(), i64::from(scale) + tens),
        };
        let (up, down) = (power_of_ten(tens.max(0) as u32), power_of_ten((-tens).max(0) as u32));
        Numeric::checked(divide(dividend * up, divisor * down, Rounding::Nearest), scale)
    }

    pub fn factorial(n: i64) -> Result<Numeric> {
        if n < 0 {
            bail!(NUMERIC_VALUE_OUT_OF_RANGE, "factorial of a negative number is undefined");
        }
        if n > MAX_FACTORIAL {
            return Err(overflow());
        }
        Numeric::checked((2..=n).product(), 0)
    }
}

fn beyond_range(logarithm: f64) -> Result<Numeric> {
    if logarithm > 0.0 { Err(overflow()) } else { Ok(Numeric::new(0, MAX_INEXACT_SCALE)) }
}
