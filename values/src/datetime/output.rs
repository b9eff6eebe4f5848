//! Printing dates, times and intervals in each DateStyle and IntervalStyle.

use super::calendar::{Civil, DAY_NAMES, MONTH_NAMES, weekday, year_of_era};
use super::style::{DateFormat, FieldOrder};
use super::{DateStyle, HOUR, Interval, IntervalStyle, MINUTE, SECOND, TimeZone, Timestamp};
use crate::encoding::append;
use crate::{Environment, Type, Value};

/// Prints a value of any of the date and time types.
pub(crate) fn to_string(value: &Value, ty: Type, env: &dyn Environment) -> String {
    let mut out = String::with_capacity(32);
    match *value {
        Value::Date(date) if !date.is_finite() => out.push_str(infinity(date.0 < 0)),
        Value::Timestamp(timestamp) if !timestamp.is_finite() => out.push_str(infinity(timestamp.0 < 0)),
        Value::Date(date) => {
            write_date(date.civil(), env.date_style(), &mut out);
            write_era(date.civil(), &mut out);
        }
        Value::Time(time) => write_clock(time.0.unsigned_abs(), 2, &mut out),
        Value::TimeTz(time) => {
            write_clock(time.time.0.unsigned_abs(), 2, &mut out);
            write_offset(time.offset, false, &mut out);
        }
        Value::Timestamp(timestamp) => {
            write_timestamp(timestamp, zone_of(ty, env), env.date_style(), &mut out)
        }
        Value::Interval(interval) => match env.interval_style() {
            IntervalStyle::Postgres => write_postgres_interval(interval, &mut out),
            IntervalStyle::PostgresVerbose => write_verbose_interval(interval, &mut out),
            IntervalStyle::SqlStandard => write_standard_interval(interval, &mut out),
            IntervalStyle::Iso8601 => write_iso_interval(interval, &mut out),
        },
        _ => {}
    }
    out
}

/// A date or timestamp as XML Schema and JSON write it, whatever the DateStyle. `None` for other values.
pub fn xsd(value: &Value, ty: Type, env: &dyn Environment) -> Option<String> {
    let mut out = String::new();
    let date = match *value {
        Value::Date(date) if date.is_finite() => {
            write_date(date.civil(), DateStyle::default(), &mut out);
            date.civil()
        }
        Value::Timestamp(instant) if instant.is_finite() => {
            let zone = zone_of(ty.base(env), env);
            let local = zone.as_ref().map_or(instant, |zone| zone.to_local(instant));
            write_date(local.civil(), DateStyle::default(), &mut out);
            out.push('T');
            write_clock(local.micros_of_day() as u64, 2, &mut out);
            zone.iter().for_each(|zone| write_offset(zone.offset_at(instant), true, &mut out));
            local.civil()
        }
        Value::Date(_) | Value::Timestamp(_) => return Some(to_string(value, ty, env)),
        _ => return None,
    };
    write_era(date, &mut out);
    Some(out)
}

fn zone_of(ty: Type, env: &dyn Environment) -> Option<TimeZone> {
    ty.is(Type::TIMESTAMPTZ).then(|| env.time_zone())
}

fn infinity(negative: bool) -> &'static str {
    if negative { "-infinity" } else { "infinity" }
}

fn write_date(date: Civil, style: DateStyle, out: &mut String) {
    let (year, Civil { month, day, .. }) = (year_of_era(date.year), date);
    let (first, second) = if style.order == FieldOrder::Dmy { (day, month) } else { (month, day) };
    match style.format {
        DateFormat::Iso => {
            write_padded("", year as u64, 4, out);
            write_padded("-", month as u64, 2, out);
            write_padded("-", day as u64, 2, out);
        }
        DateFormat::Sql => append!(out, "{first:02}/{second:02}/{year:04}"),
        DateFormat::Postgres => append!(out, "{first:02}-{second:02}-{year:04}"),
        DateFormat::German => append!(out, "{day:02}.{month:02}.{year:04}"),
    }
}

/// Writes a number with leading zeros, several times faster than `format!`.
fn write_padded(prefix: &str, number: u64, width: usize, out: &mut String) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    out.extend([prefix, &"000000"[..width.saturating_sub(digits.len())], digits]);
}

fn write_era(date: Civil, out: &mut String) {
    out.push_str(if date.year > 0 { "" } else { " BC" });
}

fn write_clock(micros: u64, hour_width: usize, out: &mut String) {
    write_padded("", micros / HOUR as u64, hour_width, out);
    write_padded(":", micros / MINUTE as u64 % 60, 2, out);
    out.push(':');
    write_seconds(micros % MINUTE as u64, 2, out);
}

fn write_seconds(micros: u64, width: usize, out: &mut String) {
    write_padded("", micros / SECOND as u64, width, out);
    if !micros.is_multiple_of(SECOND as u64) {
        write_padded(".", micros % SECOND as u64, 6, out);
        out.truncate(out.trim_end_matches('0').len());
    }
}

pub(super) fn write_offset(offset: i32, always_minutes: bool, out: &mut String) {
    let seconds = offset.abs();
    write_padded(if offset < 0 { "-" } else { "+" }, seconds as u64 / 3600, 2, out);
    if seconds % 3600 != 0 || always_minutes {
        append!(out, ":{:02}", seconds / 60 % 60);
    }
    if seconds % 60 != 0 {
        append!(out, ":{:02}", seconds % 60);
    }
}

fn write_timestamp(instant: Timestamp, zone: Option<TimeZone>, style: DateStyle, out: &mut String) {
    let local = zone.as_ref().map_or(instant, |zone| zone.to_local(instant));
    let date = local.civil();
    if style.format == DateFormat::Postgres {
        let (weekday, month) =
            (&DAY_NAMES[weekday(local.days()) as usize][..3], &MONTH_NAMES[date.month as usize - 1][..3]);
        match style.order {
            FieldOrder::Dmy => append!(out, "{weekday} {:02} {month}", date.day),
            _ => append!(out, "{weekday} {month} {:02}", date.day),
        }
    } else {
        write_date(date, style, out);
    }
    out.push(' ');
    write_clock(local.micros_of_day() as u64, 2, out);
    if style.format == DateFormat::Postgres {
        append!(out, " {:04}", year_of_era(date.year));
    }
    match zone {
        Some(zone) if style.format == DateFormat::Iso => write_offset(zone.offset_at(instant), false, out),
        Some(zone) => append!(out, " {}", zone.abbreviation_at(instant)),
        None => {}
    }
    write_era(date, out);
}

fn plural(count: i64) -> &'static str {
    if count == 1 { "" } else { "s" }
}

/// `1 year -2 days +03:00:00`
fn write_postgres_interval(interval: Interval, out: &mut String) {
    let mut follows_negative = false;
    let mut start_field = |count: i64, out: &mut String| {
        out.push_str(if out.is_empty() { "" } else { " " });
        out.push_str(if count < 0 {
            "-"
        } else if follows_negative {
            "+"
        } else {
            ""
        });
        follows_negative = count < 0;
    };
    for (count, unit) in
        interval.fields().into_iter().zip(["year", "mon", "day"]).filter(|field| field.0 != 0)
    {
        start_field(count, out);
        append!(out, "{} {unit}{}", count.abs(), plural(count));
    }
    if interval.micros != 0 || out.is_empty() {
        start_field(interval.micros, out);
        write_clock(interval.micros.unsigned_abs(), 2, out);
    }
}

/// `@ 1 year -2 days 3 hours ago`
fn write_verbose_interval(interval: Interval, out: &mut String) {
    let Some(sign) = interval.fields().into_iter().find(|&count| count != 0).map(i64::signum) else {
        return out.push_str("@ 0");
    };
    out.push('@');
    let fields = interval.fields().map(|count| count * sign);
    for (count, unit) in
        fields.into_iter().zip(["year", "mon", "day", "hour", "min"]).filter(|field| field.0 != 0)
    {
        append!(out, " {count} {unit}{}", plural(count));
    }
    let micros = fields[5];
    if micros != 0 {
        out.push_str(if micros < 0 { " -" } else { " " });
        write_seconds(micros.unsigned_abs(), 1, out);
        out.push_str(if micros.abs() == SECOND { " sec" } else { " secs" });
    }
    out.push_str(if sign < 0 { " ago" } else { "" });
}

/// `1-2` or `3 4:05:06`, or every part with its own sign where the standard has no form.
fn write_standard_interval(interval: Interval, out: &mut String) {
    let signs = [interval.months.signum().into(), interval.days.signum().into(), interval.micros.signum()];
    let [years, months, days, ..] = interval.fields().map(i64::abs);
    let (has_months, has_time) = (signs[0] != 0, signs[1..] != [0, 0]);
    if signs.contains(&1) && signs.contains(&-1) || has_months && has_time {
        let [month_sign, day_sign, time_sign] = signs.map(|sign| if sign < 0 { '-' } else { '+' });
        append!(out, "{month_sign}{years}-{months} {day_sign}{days} {time_sign}");
        return write_clock(interval.micros.unsigned_abs(), 1, out);
    }
    out.push_str(if signs.contains(&-1) { "-" } else { "" });
    if has_months {
        append!(out, "{years}-{months}");
    } else if has_time {
        if days != 0 {
            append!(out, "{days} ");
        }
        write_clock(interval.micros.unsigned_abs(), 1, out);
    } else {
        out.push('0');
    }
}

/// `P1Y2M3DT4H5M6S`
fn write_iso_interval(interval: Interval, out: &mut String) {
    let fields = interval.fields();
    if fields == [0; 6] {
        return out.push_str("PT0S");
    }
    out.push('P');
    for (count, unit) in fields.into_iter().zip("YMDHM".chars()) {
        out.push_str(if unit == 'H' && interval.micros != 0 { "T" } else { "" });
        if count != 0 {
            append!(out, "{count}{unit}");
        }
    }
    if fields[5] != 0 {
        out.push_str(if fields[5] < 0 { "-" } else { "" });
        write_seconds(fields[5].unsigned_abs(), 1, out);
        out.push('S');
    }
}
