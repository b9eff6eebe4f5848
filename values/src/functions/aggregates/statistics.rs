//! Variance, correlation and regression.

use super::sums::exact;
use super::{combinable, pack, part, unpack};
use crate::cast::fit_float;
use crate::functions::ok;
use crate::{Accumulator, Call, Numeric, Registry, Result, Type, Value};

type Start = fn() -> Box<dyn Accumulator>;

/// Each measure of spread: of exact numbers, and of floats.
const SPREADS: [(&[&str], Start, Start); 4] = [
    (&["var_pop"], || exact_spread(false, false), || moments(|m| m.variance(0.0))),
    (&["var_samp", "variance"], || exact_spread(true, false), || moments(|m| m.variance(1.0))),
    (&["stddev_pop"], || exact_spread(false, true), || moments(|m| m.variance(0.0).map(f64::sqrt))),
    (&["stddev_samp", "stddev"], || exact_spread(true, true), || moments(|m| m.variance(1.0).map(f64::sqrt))),
];

/// Aggregates of `(y, x)`.
const REGRESSIONS: [(&str, Start); 11] = [
    ("regr_sxx", || moments(|m| Some(m.xx))),
    ("regr_syy", || moments(|m| Some(m.yy))),
    ("regr_sxy", || moments(|m| Some(m.xy))),
    ("regr_avgx", || moments(|m| Some(m.x / m.count))),
    ("regr_avgy", || moments(|m| Some(m.y / m.count))),
    ("covar_pop", || moments(|m| Some(m.xy / m.count))),
    ("covar_samp", || moments(|m| (m.count > 1.0).then(|| m.xy / (m.count - 1.0)))),
    ("corr", || moments(|m| (m.xx != 0.0 && m.yy != 0.0).then(|| m.xy / (m.xx * m.yy).sqrt()))),
    ("regr_r2", || {
        moments(|m| (m.xx != 0.0).then(|| if m.yy == 0.0 { 1.0 } else { m.xy * m.xy / (m.xx * m.yy) }))
    }),
    ("regr_slope", || moments(|m| (m.xx != 0.0).then(|| m.xy / m.xx))),
    ("regr_intercept", || moments(|m| (m.xx != 0.0).then(|| (m.y - m.x * m.xy / m.xx) / m.count))),
];

pub(super) fn declare(r: &mut Registry) {
    for (names, of_exact, of_floats) in SPREADS {
        for name in names {
            for t in ["int2", "int4", "int8", "numeric"] {
                combinable(r, &format!("{name}({t}) -> numeric"), of_exact);
            }
            combinable(r, &format!("{name}(float4) -> float8"), of_floats);
            combinable(r, &format!("{name}(float8) -> float8"), of_floats);
        }
    }
    for (name, start) in REGRESSIONS {
        combinable(r, &format!("{name}(float8, float8) -> float8"), start);
    }
}

struct ExactSpread {
    count: i64,
    sum: Numeric,
    squares: Numeric,
    is_sample: bool,
    takes_root: bool,
}

fn exact_spread(is_sample: bool, takes_root: bool) -> Box<dyn Accumulator> {
    Box::new(ExactSpread { count: 0, sum: Numeric::ZERO, squares: Numeric::ZERO, is_sample, takes_root })
}

impl ExactSpread {
    fn include(&mut self, count: i64, sum: &Numeric, squares: &Numeric) -> Result<()> {
        (self.count, self.sum, self.squares) =
            (self.count + count, self.sum.add(sum)?, self.squares.add(squares)?);
        Ok(())
    }
}

impl Accumulator for ExactSpread {
    fn add(&mut self, row: &Call) -> Result<()> {
        let number = exact(&row.args[0])?;
        self.include(1, &number, &number.mul(&number)?)
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        let (count, freedom) = (Numeric::from(self.count), self.count - i64::from(self.is_sample));
        if freedom <= 0 {
            return Ok(Value::Null);
        }
        let numerator = count.mul(&self.squares)?.sub(&self.sum.mul(&self.sum)?)?;
        if numerator <= Numeric::ZERO {
            return ok(Numeric::ZERO);
        }
        let variance = numerator.div(&count.mul(&freedom.into())?)?;
        ok(if self.takes_root { variance.sqrt_at(variance.scale())? } else { variance })
    }

    fn partial(&self) -> Result<Value> {
        pack([self.count.into(), self.sum.clone().into(), self.squares.clone().into()])
    }

    fn combine(&mut self, partial: &Value) -> Result<()> {
        let [count, sum, squares] = unpack(partial)?;
        self.include(part(count.as_int())?, &exact(sum)?, &exact(squares)?)
    }
}

/// Sums, and sums of products of deviations from the means, updated by Youngs and Cramer's method so that
/// large means do not drown small deviations. With one argument, `x` and `y` are both that argument.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

impl Moments {
    fn variance(&self, lost_freedom: f64) -> Option<f64> {
        (self.count > lost_freedom).then(|| self.xx / (self.count - lost_freedom))
    }

    /// PostgreSQL divides for one argument and multiplies by a reciprocal for two. The last digit shows it.
    fn with_point(self, x: f64, y: f64, is_pair: bool) -> Moments {
        let (count, sum_x, sum_y) = (self.count + 1.0, self.x + x, self.y + y);
        let (dx, dy) = (x * count - sum_x, y * count - sum_y);
        let divisor = (count * self.count).max(1.0);
        let scaled = |product: f64| if is_pair { product * (1.0 / divisor) } else { product / divisor };
        Moments {
            count,
            x: sum_x,
            y: sum_y,
            xx: self.xx + scaled(dx * dx),
            yy: self.yy + scaled(dy * dy),
            xy: self.xy + scaled(dx * dy),
        }
    }

    fn merged(self, other: Moments) -> Moments {
        if self.count == 0.0 || other.count == 0.0 {
            return if self.count == 0.0 { other } else { self };
        }
        let count = self.count + other.count;
        let (dx, dy) =
            (self.x / self.count - other.x / other.count, self.y / self.count - other.y / other.count);
        let cross = |a: f64, b: f64| self.count * other.count * a * b / count;
        Moments {
            count,
            x: self.x + other.x,
            y: self.y + other.y,
            xx: self.xx + other.xx + cross(dx, dx),
            yy: self.yy + other.yy + cross(dy, dy),
            xy: self.xy + other.xy + cross(dx, dy),
        }
    }

    fn fields(self) -> [f64; 6] {
        [self.count, self.x, self.y, self.xx, self.yy, self.xy]
    }
}

struct FloatStatistic {
    moments: Moments,
    /// Makes the result from the moments. It is called only when there were rows.
    result: fn(&Moments) -> Option<f64>,
}

fn moments(result: fn(&Moments) -> Option<f64>) -> Box<dyn Accumulator> {
    Box::new(FloatStatistic { moments: Moments::default(), result })
}

impl FloatStatistic {
    /// Fails if finite inputs overflowed. After an infinite input, deviations are NaN.
    fn update(&mut self, mut updated: Moments, has_infinite_input: bool) -> Result<()> {
        let may_be_infinite =
            has_infinite_input || self.moments.fields().iter().any(|field| !field.is_finite());
        for field in updated.fields() {
            fit_float(field, Type::FLOAT8, may_be_infinite, true)?;
        }
        for deviation in
            [&mut updated.xx, &mut updated.yy, &mut updated.xy].into_iter().filter(|sum| sum.is_infinite())
        {
            *deviation = f64::NAN;
        }
        self.moments = updated;
        Ok(())
    }
}

impl Accumulator for FloatStatistic {
    fn add(&mut self, row: &Call) -> Result<()> {
        let (y, x) = (row.float(0)?, row.float(row.args.len() - 1)?);
        self.update(self.moments.with_point(x, y, row.args.len() == 2), x.is_infinite() || y.is_infinite())
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        ok((self.result)(&self.moments).filter(|_| self.moments.count > 0.0))
    }

    fn partial(&self) -> Result<Value> {
        pack(self.moments.fields().map(Value::Float))
    }

    fn combine(&mut self, partial: &Value) -> Result<()> {
        let fields = unpack::<6>(partial)?.each_ref().map(|field| field.as_float().unwrap_or(f64::NAN));
        let [count, x, y, xx, yy, xy] = fields;
        self.update(
            self.moments.merged(Moments { count, x, y, xx, yy, xy }),
            fields.iter().any(|field| !field.is_finite()),
        )
    }
}
