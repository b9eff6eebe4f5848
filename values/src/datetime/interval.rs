//! Intervals, whose months, days and elapsed time are kept apart because their lengths vary.

use serde::{Deserialize, Serialize};

use super::{DAY, HOUR, MINUTE, SECOND, out_of_range, round_micros};
use crate::Result;
use crate::types::IntervalField;
use crate::value::equality_from_order;

pub(super) const DAYS_PER_MONTH: i64 = 30;

/// Intervals compare by their [`span`](Interval::span).
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Ord for Interval {
    fn cmp(&self, other: &Interval) -> std::cmp::Ordering {
        self.span().cmp(&other.span())
    }
}

equality_from_order!(Interval);

impl Interval {
    pub fn from_micros(micros: i64) -> Interval {
        Interval { months: 0, days: 0, micros }
    }

    pub(crate) fn checked(months: i64, days: i64, micros: i128) -> Result<Interval> {
        match (months.try_into(), days.try_into(), micros.try_into()) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Interval { months, days, micros }),
            _ => Err(out_of_range("interval")),
        }
    }

    fn parts(self) -> (i64, i64, i128) {
        (self.months.into(), self.days.into(), self.micros.into())
    }

    /// The length in microseconds, with 30-day months and 24-hour days.
    pub fn span(self) -> i128 {
        let (months, days, micros) = self.parts();
        i128::from(months * DAYS_PER_MONTH + days) * i128::from(DAY) + micros
    }

    /// The span as whole days and what is left.
    pub(crate) fn days_and_micros(self) -> [i64; 2] {
        [self.span().div_euclid(DAY.into()) as i64, self.micros.rem_euclid(DAY)]
    }

    pub(crate) fn from_days_and_micros(days: i64, micros: i64) -> Interval {
        let clamp = |count: i64| count.clamp(i32::MIN.into(), i32::MAX.into());
        let months = clamp((days - clamp(days)) / DAYS_PER_MONTH);
        let rest = days - months * DAYS_PER_MONTH;
        let micros = (rest - clamp(rest)).wrapping_mul(DAY).wrapping_add(micros);
        Interval { months: months as i32, days: clamp(rest) as i32, micros }
    }

    /// Years, months, days, hours, minutes, and the microseconds of the last minute.
    pub(crate) fn fields(self) -> [i64; 6] {
        let (months, days, _) = self.parts();
        [
            months / 12,
            months % 12,
            days,
            self.micros / HOUR,
            self.micros % HOUR / MINUTE,
            self.micros % MINUTE,
        ]
    }

    pub(crate) fn plus(self, other: Interval) -> Result<Interval> {
        let (a, b) = (self.parts(), other.parts());
        Interval::checked(a.0 + b.0, a.1 + b.1, a.2 + b.2)
    }

    pub(crate) fn minus(self, other: Interval) -> Result<Interval> {
        let (a, b) = (self.parts(), other.parts());
        Interval::checked(a.0 - b.0, a.1 - b.1, a.2 - b.2)
    }

    pub(crate) fn negated(self) -> Result<Interval> {
        Interval::default().minus(self)
    }

    /// Multiplies or divides each part. Fractions of months become days, and fractions of days become time.
    pub(crate) fn scaled(self, scale: &dyn Fn(f64) -> f64) -> Result<Interval> {
        let to_micro = |amount: f64| (amount * 1e6).round_ties_even() / 1e6;
        let (months, days) = (scale(self.months.into()), scale(self.days.into()));
        let spare_days = to_micro(months.fract() * DAYS_PER_MONTH as f64);
        let seconds = to_micro((days.fract() + spare_days - spare_days.trunc()) * 86400.0);
        let carried = (seconds / 86400.0).trunc();
        let micros =
            (scale(self.micros as f64) + (seconds - carried * 86400.0) * SECOND as f64).round_ties_even();
        if micros.is_nan() {
            return Err(out_of_range("interval"));
        }
        Interval::checked(months as i64, (days.trunc() + carried + spare_days.trunc()) as i64, micros as i128)
    }

    pub(crate) fn justify_hours(self) -> Result<Interval> {
        let total = i128::from(self.days) * i128::from(DAY) + i128::from(self.micros);
        Interval::checked(self.months.into(), (total / i128::from(DAY)) as i64, total % i128::from(DAY))
    }

    pub(crate) fn justify_days(self) -> Result<Interval> {
        let total = i64::from(self.months) * DAYS_PER_MONTH + i64::from(self.days);
        Interval::checked(total / DAYS_PER_MONTH, total % DAYS_PER_MONTH, self.micros.into())
    }

    pub(crate) fn justify(self) -> Result<Interval> {
        let days = (self.span() / i128::from(DAY)) as i64;
        Interval::checked(days / DAYS_PER_MONTH, days % DAYS_PER_MONTH, self.span() % i128::from(DAY))
    }

    /// Drops what is finer than the `last` field, and rounds the seconds.
    pub(crate) fn fit(self, last: Option<IntervalField>, digits: Option<u32>) -> Result<Interval> {
        let Interval { months, days, micros } = self;
        let (months, days, micros) = match last.unwrap_or(IntervalField::Second) {
            IntervalField::Year => (months / 12 * 12, 0, 0),
            IntervalField::Month => (months, 0, 0),
            IntervalField::Day => (months, days, 0),
            IntervalField::Hour => (months, days, micros / HOUR * HOUR),
            IntervalField::Minute => (months, days, micros / MINUTE * MINUTE),
            IntervalField::Second => (
                months,
                days,
                round_micros(micros, digits.unwrap_or(6)).ok_or_else(|| out_of_range("interval"))?,
            ),
        };
        Ok(Interval { months, days, micros })
    }
}
