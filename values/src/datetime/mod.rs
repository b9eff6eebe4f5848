//! Dates, times and intervals, counted as PostgreSQL counts them: from 2000-01-01, in microseconds, on the
//! Gregorian calendar extended backwards. The extreme dates and timestamps stand for the infinities.

mod abbreviations;
pub(crate) mod calendar;
pub(crate) mod fields;
mod input;
mod interval;
mod output;
mod style;
pub(crate) mod template;
mod zone;

use serde::{Deserialize, Serialize};

use calendar::Civil;
pub(crate) use input::{parse, parse_offset};
pub use interval::Interval;
pub(crate) use output::to_string;
pub use output::xsd;
pub use style::{DateStyle, IntervalStyle};
pub use zone::TimeZone;

use crate::value::equality_from_order;
use crate::{Call, Environment, Error, Result, bail, error};

pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;

/// The Julian day number of 2000-01-01. Julian day 0, in 4714 BC, is the earliest date.
const JULIAN_2000: i64 = 2_451_545;
/// The days after the last date (in 5874897) and the last timestamp (in 294276).
const END_OF_DATES: i64 = 2_145_031_949;
const END_OF_TIMESTAMPS: i64 = 106_751_983;
/// A written offset from UTC is less than this many seconds.
const OFFSET_LIMIT: i32 = 16 * 3600;

/// Days since 2000-01-01.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Date(pub i32);

/// Microseconds since midnight, up to 24:00.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(pub i64);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TimeTz {
    pub time: Time,
    /// Seconds east of Greenwich.
    pub offset: i32,
}

/// Microseconds since 2000-01-01 00:00.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

pub(crate) fn out_of_range(what: &str) -> Error {
    error!(DATETIME_FIELD_OVERFLOW, "{what} out of range")
}

/// Rounds to `digits` after the second, halves away from zero.
fn round_micros(micros: i64, digits: u32) -> Option<i64> {
    let unit = 10i64.pow(6 - digits);
    Some(micros.checked_add(unit / 2 * micros.signum())? / unit * unit)
}

impl Date {
    pub const INFINITY: Date = Date(i32::MAX);
    pub const NEGATIVE_INFINITY: Date = Date(i32::MIN);

    pub fn is_finite(self) -> bool {
        self != Date::INFINITY && self != Date::NEGATIVE_INFINITY
    }

    pub(crate) fn from_days(days: i64) -> Result<Date> {
        if (-JULIAN_2000..END_OF_DATES).contains(&days) {
            Ok(Date(days as i32))
        } else {
            Err(out_of_range("date"))
        }
    }

    pub(crate) fn validated(self) -> Result<Date> {
        if self.is_finite() { Date::from_days(self.0.into()) } else { Ok(self) }
    }

    pub(crate) fn plus(self, days: i64) -> Result<Date> {
        if self.is_finite() { Date::from_days(i64::from(self.0) + days) } else { Ok(self) }
    }

    pub(crate) fn civil(self) -> Civil {
        Civil::from_days(self.0.into())
    }

    pub fn midnight(self) -> Result<Timestamp> {
        match self {
            Date::INFINITY => Ok(Timestamp::INFINITY),
            Date::NEGATIVE_INFINITY => Ok(Timestamp::NEGATIVE_INFINITY),
            Date(days) if i64::from(days) < END_OF_TIMESTAMPS => Ok(Timestamp(i64::from(days) * DAY)),
            _ => bail!(DATETIME_FIELD_OVERFLOW, "date out of range for timestamp"),
        }
    }
}

impl Time {
    pub(crate) fn validated(self) -> Result<Time> {
        if (0..=DAY).contains(&self.0) { Ok(self) } else { Err(out_of_range("time")) }
    }

    /// Wraps around midnight.
    pub(crate) fn plus(self, micros: i64) -> Time {
        Time((self.0 + micros % DAY).rem_euclid(DAY))
    }

    pub(crate) fn rounded(self, digits: u32) -> Time {
        round_micros(self.0, digits).map_or(self, Time)
    }

    /// With the offset that the session's zone has at this time today.
    pub(crate) fn in_session_zone(self, env: &dyn Environment) -> TimeTz {
        let zone = env.time_zone();
        let today = zone.to_local(env.transaction_start()).days();
        TimeTz { time: self, offset: zone.offset_for_local(Timestamp(today * DAY + self.0)) }
    }
}

impl TimeTz {
    pub(crate) fn validated(self) -> Result<TimeTz> {
        if self.offset.unsigned_abs() >= OFFSET_LIMIT as u32 {
            bail!(INVALID_TIME_ZONE_DISPLACEMENT_VALUE, "time zone displacement out of range");
        }
        self.time.validated().map(|_| self)
    }

    /// The time in UTC, then the zone: times are equal only in the same zone.
    pub(crate) fn sort_key(self) -> (i64, i32) {
        (self.time.0 - i64::from(self.offset) * SECOND, -self.offset)
    }

    pub(crate) fn from_sort_key(utc: i64, west: i32) -> TimeTz {
        TimeTz { time: Time(utc - i64::from(west) * SECOND), offset: -west }
    }
}

impl Ord for TimeTz {
    fn cmp(&self, other: &TimeTz) -> std::cmp::Ordering {
        self.sort_key().cmp(&other.sort_key())
    }
}

equality_from_order!(TimeTz);

impl Timestamp {
    pub const INFINITY: Timestamp = Timestamp(i64::MAX);
    pub const NEGATIVE_INFINITY: Timestamp = Timestamp(i64::MIN);
    pub const UNIX_EPOCH: Timestamp = Timestamp(-10957 * DAY);

    pub fn now() -> Timestamp {
        let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        Timestamp::from_unix_micros(elapsed.as_micros() as i64)
    }

    pub fn from_unix_micros(micros: i64) -> Timestamp {
        Timestamp(micros.saturating_add(Timestamp::UNIX_EPOCH.0))
    }

    pub fn is_finite(self) -> bool {
        self != Timestamp::INFINITY && self != Timestamp::NEGATIVE_INFINITY
    }

    pub(crate) fn from_micros(micros: i128) -> Result<Timestamp> {
        let is_valid =
            (i128::from(-JULIAN_2000 * DAY)..i128::from(END_OF_TIMESTAMPS * DAY)).contains(&micros);
        if is_valid { Ok(Timestamp(micros as i64)) } else { Err(out_of_range("timestamp")) }
    }

    /// A wall-clock time that may lie a day outside the range of timestamps, since its instant may not.
    pub(crate) fn local(days: i64, time: i64) -> Result<Timestamp> {
        let is_near = (-JULIAN_2000 - 1..=END_OF_TIMESTAMPS).contains(&days);
        if is_near { Ok(Timestamp(days * DAY + time)) } else { Err(out_of_range("timestamp")) }
    }

    pub(crate) fn validated(self) -> Result<Timestamp> {
        self.plus_micros(0)
    }

    pub(crate) fn plus_micros(self, micros: i64) -> Result<Timestamp> {
        if self.is_finite() {
            Timestamp::from_micros(i128::from(self.0) + i128::from(micros))
        } else {
            Ok(self)
        }
    }

    /// Adds the months, then the days, on the calendar of `zone`, and then the rest as elapsed time.
    pub(crate) fn plus(mut self, interval: Interval, zone: &TimeZone) -> Result<Timestamp> {
        if self.is_finite() && interval.months != 0 {
            let local = zone.to_local(self);
            let days = local.civil().plus_months(interval.months.into()).days();
            self = zone.to_utc(Timestamp::local(days, local.micros_of_day())?)?;
        }
        if self.is_finite() && interval.days != 0 {
            let local = zone.to_local(self);
            self = zone
                .to_utc(Timestamp::local(local.days() + i64::from(interval.days), local.micros_of_day())?)?;
        }
        self.plus_micros(interval.micros)
    }

    pub(crate) fn since(self, earlier: Timestamp) -> Result<Interval> {
        if !self.is_finite() || !earlier.is_finite() {
            bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite timestamps");
        }
        Interval::from_micros(self.0.checked_sub(earlier.0).ok_or_else(|| out_of_range("interval"))?)
            .justify_hours()
    }

    pub(crate) fn days(self) -> i64 {
        self.0.div_euclid(DAY)
    }

    pub(crate) fn micros_of_day(self) -> i64 {
        self.0.rem_euclid(DAY)
    }

    pub(crate) fn civil(self) -> Civil {
        Civil::from_days(self.days())
    }

    pub(crate) fn date(self) -> Date {
        match self {
            Timestamp::INFINITY => Date::INFINITY,
            Timestamp::NEGATIVE_INFINITY => Date::NEGATIVE_INFINITY,
            _ => Date(self.days() as i32),
        }
    }

    pub(crate) fn time(self) -> Option<Time> {
        self.is_finite().then(|| Time(self.micros_of_day()))
    }

    pub(crate) fn rounded(self, digits: u32) -> Timestamp {
        round_micros(self.0, digits).filter(|_| self.is_finite()).map_or(self, Timestamp)
    }
}

impl Call<'_> {
    /// A timestamptz argument on the session's wall clock.
    pub(crate) fn local(&self, index: usize) -> Result<Timestamp> {
        Ok(self.env.time_zone().to_local(self.timestamp(index)?))
    }

    /// The zone in which a timestamp argument's fields are reckoned.
    pub(crate) fn zone_of(&self, index: usize) -> TimeZone {
        if self.types[index].is(crate::Type::TIMESTAMPTZ) { self.env.time_zone() } else { TimeZone::utc() }
    }
}
