//! Taking dates and times apart: `extract`, `date_trunc` and `age`.

use super::calendar::{Civil, days_in_month, iso_weekday, period_of, weekday};
use super::{DAY, Date, HOUR, Interval, JULIAN_2000, MINUTE, SECOND, TimeZone, Timestamp};
use crate::{Error, Numeric, Result, Standalone, Type, Value, error};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unit {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
    Offset,
    OffsetHour,
    OffsetMinute,
    Weekday,
    IsoWeekday,
    DayOfYear,
    IsoYear,
    Julian,
    Epoch,
}

impl Unit {
    /// The unit with this lower-case name, of which only the first ten letters count.
    pub fn named(name: &str) -> Option<Unit> {
        Some(match name.get(..10).unwrap_or(name) {
            "microsecon" | "us" | "usec" | "usecs" | "usecond" | "useconds" => Unit::Microsecond,
            "millisecon" | "ms" | "msec" | "msecs" | "msecond" | "mseconds" => Unit::Millisecond,
            "second" | "seconds" | "s" | "sec" | "secs" => Unit::Second,
            "minute" | "minutes" | "m" | "mm" | "min" | "mins" => Unit::Minute,
            "hour" | "hours" | "h" | "hr" | "hrs" => Unit::Hour,
            "day" | "days" | "d" => Unit::Day,
            "week" | "weeks" | "w" => Unit::Week,
            "month" | "months" | "mon" | "mons" => Unit::Month,
            "quarter" | "qtr" => Unit::Quarter,
            "year" | "years" | "y" | "yr" | "yrs" => Unit::Year,
            "decade" | "decades" | "dec" | "decs" => Unit::Decade,
            "century" | "centuries" | "c" | "cent" => Unit::Century,
            "millennium" | "millennia" | "mil" | "mils" => Unit::Millennium,
            "timezone" => Unit::Offset,
            "timezone_h" => Unit::OffsetHour,
            "timezone_m" => Unit::OffsetMinute,
            "dow" => Unit::Weekday,
            "isodow" => Unit::IsoWeekday,
            "doy" => Unit::DayOfYear,
            "isoyear" => Unit::IsoYear,
            "julian" | "j" | "jd" => Unit::Julian,
            "epoch" => Unit::Epoch,
            _ => return None,
        })
    }

    /// The length of a unit shorter than a day.
    pub fn micros(self) -> Option<i64> {
        [1, 1000, SECOND, MINUTE, HOUR].get(self as usize).copied()
    }

    /// The length of a unit of whole years.
    pub fn years(self) -> Option<i64> {
        [1, 10, 100, 1000].get((self as usize).checked_sub(Unit::Year as usize)?).copied()
    }
}

fn unrecognized(unit: &str, ty: Type) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unit \"{unit}\" not recognized for type {}", ty.name(&Standalone))
}

fn unsupported(unit: &str, ty: Type) -> Error {
    error!(FEATURE_NOT_SUPPORTED, "unit \"{unit}\" not supported for type {}", ty.name(&Standalone))
}

/// A field of a value, whose timestamp is reckoned in `zone`. Of an infinity, cyclic fields are `None`.
pub(crate) fn extract(name: &str, value: &Value, ty: Type, zone: &TimeZone) -> Result<Option<Numeric>> {
    let name = name.to_ascii_lowercase();
    let unit = Unit::named(&name).ok_or_else(|| unrecognized(&name, ty))?;
    let infinite =
        |negative| (unit.years().is_some() || unit >= Unit::IsoYear).then(|| Numeric::infinity(negative));
    let seconds = |micros: i128| Some(Numeric::new(micros, 6));
    let field = match (value, unit) {
        (Value::Timestamp(instant), _) if !instant.is_finite() => return Ok(infinite(instant.0 < 0)),
        (Value::Date(date), _)
            if !date.is_finite() && (unit == Unit::Epoch || date_field(0, unit).is_some()) =>
        {
            return Ok(infinite(date.0 < 0));
        }
        (Value::Date(Date(days)), Unit::Epoch) => {
            Some(((i64::from(*days) - Timestamp::UNIX_EPOCH.days()) * 86400).into())
        }
        (Value::Date(Date(days)), _) => date_field((*days).into(), unit),
        (Value::Timestamp(instant), Unit::Epoch) => {
            seconds(i128::from(instant.0) - i128::from(Timestamp::UNIX_EPOCH.0))
        }
        (Value::Timestamp(instant), Unit::Julian) => {
            let local = zone.to_local(*instant);
            Some(
                Numeric::from(local.micros_of_day())
                    .div(&DAY.into())?
                    .add(&(local.days() + JULIAN_2000).into())?,
            )
        }
        (Value::Timestamp(instant), _) => {
            let local = zone.to_local(*instant);
            let offset = || offset_field(zone.offset_at(*instant), unit).filter(|_| ty.is(Type::TIMESTAMPTZ));
            clock_field(local.micros_of_day(), unit)
                .or_else(|| date_field(local.days(), unit))
                .or_else(offset)
        }
        (Value::Time(time), Unit::Epoch) => seconds(time.0.into()),
        (Value::Time(time), _) => clock_field(time.0, unit),
        (Value::TimeTz(time), Unit::Epoch) => seconds(time.sort_key().0.into()),
        (Value::TimeTz(time), _) => {
            clock_field(time.time.0, unit).or_else(|| offset_field(time.offset, unit))
        }
        // A year is 365.25 days here, where a span has only twelve months of 30.
        (Value::Interval(interval), Unit::Epoch) => {
            seconds(interval.span() + i128::from(interval.months / 12) * i128::from(DAY * 21 / 4))
        }
        (Value::Interval(interval), _) => {
            clock_field(interval.micros, unit).or_else(|| interval_field(*interval, unit))
        }
        _ => None,
    };
    field.map(Some).ok_or_else(|| unsupported(&name, ty))
}

fn clock_field(micros: i64, unit: Unit) -> Option<Numeric> {
    Some(match unit {
        Unit::Microsecond | Unit::Millisecond | Unit::Second => {
            Numeric::new((micros % MINUTE).into(), unit as u32 * 3)
        }
        Unit::Minute => (micros / MINUTE % 60).into(),
        Unit::Hour => (micros / HOUR).into(),
        _ => return None,
    })
}

fn date_field(days: i64, unit: Unit) -> Option<Numeric> {
    let date = Civil::from_days(days);
    Some(Numeric::from(match unit {
        Unit::Day => date.day,
        Unit::Week => date.iso_week().1,
        Unit::Month => date.month,
        Unit::Quarter => (date.month + 2) / 3,
        Unit::Decade => date.year.div_euclid(10),
        Unit::Weekday => weekday(days),
        Unit::IsoWeekday => iso_weekday(days),
        Unit::DayOfYear => date.day_of_year(),
        Unit::IsoYear => period_of(date.iso_week().0, 1),
        Unit::Julian => days + JULIAN_2000,
        _ => period_of(date.year, unit.years()?),
    }))
}

fn offset_field(offset: i32, unit: Unit) -> Option<Numeric> {
    Some(Numeric::from(i64::from(match unit {
        Unit::Offset => offset,
        Unit::OffsetHour => offset / 3600,
        Unit::OffsetMinute => offset / 60 % 60,
        _ => return None,
    })))
}

fn interval_field(interval: Interval, unit: Unit) -> Option<Numeric> {
    let [years, months, days, ..] = interval.fields();
    Some(Numeric::from(match unit {
        Unit::Day => days,
        Unit::Month => months,
        Unit::Quarter => months / 3 + 1,
        _ => years / unit.years()?,
    }))
}

fn truncation_unit(name: &str, ty: Type) -> Result<Unit> {
    let name = name.to_ascii_lowercase();
    match Unit::named(&name) {
        Some(unit) if unit <= Unit::Millennium && (unit, ty) != (Unit::Week, Type::INTERVAL) => Ok(unit),
        Some(unit) if unit < Unit::Weekday => Err(unsupported(&name, ty)),
        _ => Err(unrecognized(&name, ty)),
    }
}

pub(crate) fn truncate(name: &str, instant: Timestamp, ty: Type, zone: &TimeZone) -> Result<Timestamp> {
    if !instant.is_finite() {
        return Ok(instant);
    }
    let (unit, local) = (truncation_unit(name, ty)?, zone.to_local(instant));
    if let Some(length) = unit.micros() {
        // Keeping the offset tells the two readings of a repeated hour apart.
        return instant.plus_micros(-(local.micros_of_day() % length));
    }
    let Civil { year, month, .. } = local.civil();
    let days = match (unit, unit.years()) {
        (Unit::Day, _) => local.days(),
        (Unit::Week, _) => local.days() + 1 - iso_weekday(local.days()),
        (Unit::Month, _) => Civil::new(year, month, 1).days(),
        (Unit::Decade, _) => Civil::new(year - year.rem_euclid(10), 1, 1).days(),
        (_, Some(length)) => Civil::new(year - (year - 1).rem_euclid(length), 1, 1).days(),
        (_, None) => Civil::new(year, month - (month - 1) % 3, 1).days(),
    };
    zone.to_utc(Timestamp::local(days, 0)?)
}

pub(crate) fn truncate_interval(name: &str, interval: Interval) -> Result<Interval> {
    let whole_months =
        |length: i32| Interval { months: interval.months / length * length, days: 0, micros: 0 };
    let unit = truncation_unit(name, Type::INTERVAL)?;
    Ok(match (unit, unit.micros(), unit.years()) {
        (_, Some(length), _) => Interval { micros: interval.micros / length * length, ..interval },
        (_, _, Some(years)) => whole_months(years as i32 * 12),
        (Unit::Quarter, ..) => whole_months(3),
        (Unit::Month, ..) => whole_months(1),
        _ => Interval { micros: 0, ..interval },
    })
}

/// Subtracts field by field, borrowing days from the earlier timestamp's month.
pub(crate) fn age(end: Timestamp, start: Timestamp, zone: &TimeZone) -> Result<Interval> {
    if !end.is_finite() || !start.is_finite() {
        return Err(super::out_of_range("timestamp"));
    }
    if end < start {
        return age(start, end, zone)?.negated();
    }
    let (end, start) = (zone.to_local(end), zone.to_local(start));
    let (to, from) = (end.civil(), start.civil());
    let micros = end.micros_of_day() - start.micros_of_day();
    let mut days = to.day - from.day + micros.div_euclid(DAY);
    let mut months = (to.year - from.year) * 12 + to.month - from.month;
    while days < 0 {
        days += days_in_month(from.year, from.month);
        months -= 1;
    }
    Interval::checked(months, days, micros.rem_euclid(DAY).into())
}
