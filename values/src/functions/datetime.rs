//! Operators and functions of dates, times and intervals.

use super::ok;
use crate::datetime::calendar::Civil;
use crate::datetime::fields::{self, Unit};
use crate::datetime::{
    self, DAY, Date, HOUR, Interval, MINUTE, SECOND, Time, TimeTz, TimeZone, Timestamp, out_of_range,
    template,
};
use crate::encoding::text;
use crate::error::division_by_zero;
use crate::registry::ScalarFn;
use crate::{Call, Function, Numeric, Registry, Result, Type, Value, Volatility, bail, error};

pub(super) fn declare(r: &mut Registry) {
    declare_operators(r);
    declare_clocks(r);
    declare_fields(r);
    declare_conversions(r);
}

/// What takes a timestamptz depends on the session's zone.
fn zoned(function: &mut Function) -> &mut Function {
    if function.arguments.contains(&Type::TIMESTAMPTZ) {
        function.volatility = Volatility::Stable;
    }
    function
}

fn declare_operators(r: &mut Registry) {
    for (t, result) in [
        ("date", "timestamp"),
        ("timestamp", "timestamp"),
        ("timestamptz", "timestamptz"),
        ("time", "time"),
        ("timetz", "timetz"),
    ] {
        zoned(r.operator(&format!("{t} + interval -> {result}"), |c| shift(c, 0, c.interval(1)?)));
        zoned(r.operator(&format!("interval + {t} -> {result}"), |c| shift(c, 1, c.interval(0)?)));
        zoned(r.operator(&format!("{t} - interval -> {result}"), |c| shift(c, 0, c.interval(1)?.negated()?)));
    }
    r.operator("date + int4 -> date", |c| ok(c.date(0)?.plus(c.int(1)?)?));
    r.operator("int4 + date -> date", |c| ok(c.date(1)?.plus(c.int(0)?)?));
    r.operator("date - int4 -> date", |c| ok(c.date(0)?.plus(-c.int(1)?)?));
    r.operator("date - date -> int4", days_between);
    r.operator("date + time -> timestamp", |c| on_date(c, 0, 1));
    r.operator("time + date -> timestamp", |c| on_date(c, 1, 0));
    r.operator("date + timetz -> timestamptz", |c| on_date(c, 0, 1));
    r.operator("timetz + date -> timestamptz", |c| on_date(c, 1, 0));
    r.operator("time - time -> interval", |c| ok(Interval::from_micros(c.time(0)?.0 - c.time(1)?.0)));
    r.operator("timestamp - timestamp -> interval", |c| ok(c.timestamp(0)?.since(c.timestamp(1)?)?));
    r.operator("timestamptz - timestamptz -> interval", |c| ok(c.timestamp(0)?.since(c.timestamp(1)?)?));
    r.operator("interval + interval -> interval", |c| ok(c.interval(0)?.plus(c.interval(1)?)?));
    r.operator("interval - interval -> interval", |c| ok(c.interval(0)?.minus(c.interval(1)?)?));
    r.operator("- interval -> interval", |c| ok(c.interval(0)?.negated()?));
    r.operator("interval * float8 -> interval", |c| multiply(c.interval(0)?, c.float(1)?));
    r.operator("float8 * interval -> interval", |c| multiply(c.interval(1)?, c.float(0)?));
    r.operator("interval / float8 -> interval", |c| divide(c.interval(0)?, c.float(1)?));
    r.function("overlaps(timetz, timetz, timetz, timetz) -> bool", overlaps).accepts_null();
    for t in ["time", "timestamp", "timestamptz"] {
        r.function(&format!("overlaps({t}, {t}, {t}, {t}) -> bool"), overlaps).accepts_null();
        for (first, second) in [(t, "interval"), ("interval", t), ("interval", "interval")] {
            zoned(r.function(&format!("overlaps({t}, {first}, {t}, {second}) -> bool"), overlaps))
                .accepts_null();
        }
    }
}

fn declare_clocks(r: &mut Registry) {
    for name in ["now", "current_timestamp", "transaction_timestamp"] {
        r.function(&format!("{name}() -> timestamptz"), |c| ok(c.env.transaction_start())).stable();
    }
    r.function("statement_timestamp() -> timestamptz", |c| ok(c.env.statement_start())).stable();
    r.function("clock_timestamp() -> timestamptz", |_| ok(Timestamp::now())).volatile();
    r.function("timeofday() -> text", time_of_day).volatile();
    r.function("current_date() -> date", |c| ok(local_now(c).date())).stable();
    r.function("localtimestamp() -> timestamp", |c| ok(local_now(c))).stable();
    r.function("localtime() -> time", |c| ok(local_now(c).time())).stable();
    r.function("current_time() -> timetz", current_time).stable();
}

fn declare_fields(r: &mut Registry) {
    for t in ["date", "time", "timetz", "timestamp", "timestamptz", "interval"] {
        zoned(r.function(&format!("extract(text, {t}) -> numeric"), |c| {
            ok(fields::extract(c.text(0)?, &c.args[1], c.types[1].unmodified(), &c.zone_of(1))?)
        }));
        zoned(r.function(&format!("date_part(text, {t}) -> float8"), date_part));
    }
    for t in ["timestamp", "timestamptz"] {
        zoned(r.function(&format!("date_trunc(text, {t}) -> {t}"), |c| truncate(c, &c.zone_of(1))));
        r.function(&format!("date_bin(interval, {t}, {t}) -> {t}"), date_bin);
        zoned(r.function(&format!("age({t}, {t}) -> interval"), |c| {
            ok(fields::age(c.timestamp(0)?, c.timestamp(1)?, &c.zone_of(0))?)
        }));
        r.function(&format!("age({t}) -> interval"), age_today).stable();
        r.function(&format!("isfinite({t}) -> bool"), |c| ok(c.timestamp(0)?.is_finite()));
    }
    r.function("date_trunc(text, timestamptz, text) -> timestamptz", |c| truncate(c, &zone(c, 2)?)).stable();
    r.function("date_trunc(text, interval) -> interval", |c| {
        ok(fields::truncate_interval(c.text(0)?, c.interval(1)?)?)
    });
    r.function("isfinite(date) -> bool", |c| ok(c.date(0)?.is_finite()));
    r.function("isfinite(interval) -> bool", |_| ok(true));
    r.function("justify_hours(interval) -> interval", |c| ok(c.interval(0)?.justify_hours()?));
    r.function("justify_days(interval) -> interval", |c| ok(c.interval(0)?.justify_days()?));
    r.function("justify_interval(interval) -> interval", |c| ok(c.interval(0)?.justify()?));
}

fn declare_conversions(r: &mut Registry) {
    for z in ["text", "interval"] {
        r.function(&format!("timezone({z}, timestamp) -> timestamptz"), |c| {
            ok(zone(c, 0)?.to_utc(c.timestamp(1)?)?)
        });
        r.function(&format!("timezone({z}, timestamptz) -> timestamp"), |c| {
            ok(zone(c, 0)?.to_local(c.timestamp(1)?).validated()?)
        });
        r.function(&format!("timezone({z}, timetz) -> timetz"), timetz_at_zone).stable();
    }
    r.function("timestamp(date, time) -> timestamp", |c| on_date(c, 0, 1));
    r.function("timestamptz(date, timetz) -> timestamptz", |c| on_date(c, 0, 1));
    r.function("timestamptz(date, time) -> timestamptz", |c| {
        ok(c.env.time_zone().to_utc(c.date(0)?.midnight()?.plus_micros(c.time(1)?.0)?)?)
    })
    .stable();
    const DATE: &str = "year int4, month int4, mday int4";
    const TIME: &str = "hour int4, min int4, sec float8";
    r.function("make_date(year int4, month int4, day int4) -> date", |c| ok(Date::from_days(make_days(c)?)?));
    r.function(&format!("make_time({TIME}) -> time"), |c| ok(make_time(c, 0)?));
    r.function(&format!("make_timestamp({DATE}, {TIME}) -> timestamp"), |c| ok(make_local(c)?.validated()?));
    r.function(&format!("make_timestamptz({DATE}, {TIME}) -> timestamptz"), |c| {
        ok(c.env.time_zone().to_utc(make_local(c)?)?)
    })
    .stable();
    r.function(&format!("make_timestamptz({DATE}, {TIME}, timezone text) -> timestamptz"), make_in_zone)
        .stable();
    let counts = ["years", "months", "weeks", "days", "hours", "mins"]
        .map(|name| format!("{name} int4 = 0"))
        .join(", ");
    r.function(&format!("make_interval({counts}, secs float8 = 0) -> interval"), make_interval);
    r.function("to_timestamp(float8) -> timestamptz", from_epoch);
    let templates: [(&str, ScalarFn); 5] = [
        ("to_timestamp(text, text) -> timestamptz", |c| {
            ok(template::to_timestamp(c.text(0)?, c.text(1)?, &c.env.time_zone())?)
        }),
        ("to_date(text, text) -> date", |c| ok(template::to_date(c.text(0)?, c.text(1)?)?)),
        ("to_char(timestamp, text) -> text", |c| to_char(c, None)),
        ("to_char(timestamptz, text) -> text", |c| to_char(c, Some(&c.env.time_zone()))),
        ("to_char(interval, text) -> text", |c| to_char(c, None)),
    ];
    for (declaration, body) in templates {
        r.function(declaration, body).stable();
    }
}

/// Adds an interval to an argument. A time wraps around, and ignores months and days.
fn shift(call: &Call, index: usize, interval: Interval) -> Result<Value> {
    match call.args[index] {
        Value::Null => Ok(Value::Null),
        Value::Time(time) => ok(time.plus(interval.micros)),
        Value::TimeTz(time) => ok(TimeTz { time: time.time.plus(interval.micros), ..time }),
        Value::Date(date) => ok(date.midnight()?.plus(interval, &TimeZone::utc())?),
        _ => ok(call.timestamp(index)?.plus(interval, &call.zone_of(index))?),
    }
}

fn days_between(call: &Call) -> Result<Value> {
    let (a, b) = (call.date(0)?, call.date(1)?);
    if !a.is_finite() || !b.is_finite() {
        bail!(DATETIME_FIELD_OVERFLOW, "cannot subtract infinite dates");
    }
    ok(a.0 - b.0)
}

fn on_date(call: &Call, date: usize, time: usize) -> Result<Value> {
    let micros = call.args[time]
        .as_timetz()
        .map_or_else(|| call.time(time).map(|time| time.0), |time| Ok(time.sort_key().0))?;
    ok(call.date(date)?.midnight()?.plus_micros(micros)?)
}

fn multiply(interval: Interval, factor: f64) -> Result<Value> {
    ok(interval.scaled(&|part| part * factor)?)
}

pub(super) fn divide(interval: Interval, divisor: f64) -> Result<Value> {
    if divisor == 0.0 { Err(division_by_zero()) } else { ok(interval.scaled(&|part| part / divisor)?) }
}

/// Periods include their start but not their end. With one end NULL, the other is taken as the start.
fn overlaps(call: &Call) -> Result<Value> {
    let period = |index: usize| -> Result<(Value, Value)> {
        let end = call.args[index + 1]
            .as_interval()
            .map_or_else(|| Ok(call.args[index + 1].clone()), |length| shift(call, index, length))?;
        let start = call.args[index].clone();
        Ok(if start <= end { (start, end) } else { (end, start) })
    };
    let (a, b) = (period(0)?, period(2)?);
    let (earlier, later) = if a.0 <= b.0 { (a, b) } else { (b, a) };
    let starts_within = earlier.0 < later.0 && later.0 < earlier.1 && !earlier.1.is_null();
    let is_known = starts_within || !earlier.1.is_null() && !later.1.is_null();
    ok(is_known.then_some(starts_within || earlier.0 == later.0))
}

fn local_now(call: &Call) -> Timestamp {
    call.env.time_zone().to_local(call.env.transaction_start())
}

fn current_time(call: &Call) -> Result<Value> {
    let offset = call.env.time_zone().offset_at(call.env.transaction_start());
    ok(local_now(call).time().map(|time| TimeTz { time, offset }))
}

fn time_of_day(call: &Call) -> Result<Value> {
    ok(template::format_timestamp(
        Timestamp::now(),
        Some(&call.env.time_zone()),
        "Dy Mon DD HH24:MI:SS.US YYYY TZ",
    )?)
}

fn date_part(call: &Call) -> Result<Value> {
    let (value, ty) = match call.args[1] {
        Value::Date(date) => (date.midnight()?.into(), Type::TIMESTAMP),
        _ => (call.args[1].clone(), call.types[1].unmodified()),
    };
    let Some(field) = fields::extract(call.text(0)?, &value, ty, &call.zone_of(1))? else {
        return Ok(Value::Null);
    };
    if !matches!(Unit::named(&call.text(0)?.to_ascii_lowercase()), Some(Unit::Second | Unit::Millisecond)) {
        return ok(field.to_f64());
    }
    // PostgreSQL adds the whole seconds and the fraction as floats, which shows in the last digit.
    let whole = field.trunc(field.scale() as i32 - 6)?;
    ok(whole.to_f64() + Numeric::sub(&field, &whole)?.to_f64())
}

fn truncate(call: &Call, zone: &TimeZone) -> Result<Value> {
    ok(fields::truncate(call.text(0)?, call.timestamp(1)?, call.types[1].unmodified(), zone)?)
}

fn date_bin(call: &Call) -> Result<Value> {
    let (stride, source, origin) = (call.interval(0)?, call.timestamp(1)?, call.timestamp(2)?);
    if !source.is_finite() {
        return ok(source);
    }
    if !origin.is_finite() {
        return Err(out_of_range("origin"));
    }
    if stride.months != 0 {
        bail!(FEATURE_NOT_SUPPORTED, "timestamps cannot be binned into intervals containing months or years");
    }
    let (Ok(stride), Some(elapsed)) = (i64::try_from(stride.span()), source.0.checked_sub(origin.0)) else {
        return Err(out_of_range("interval"));
    };
    if stride <= 0 {
        bail!(DATETIME_FIELD_OVERFLOW, "stride must be greater than zero");
    }
    ok(source.plus_micros(-elapsed.rem_euclid(stride))?)
}

fn age_today(call: &Call) -> Result<Value> {
    let zone = call.zone_of(0);
    ok(fields::age(zone.to_utc(local_now(call).date().midnight()?)?, call.timestamp(0)?, &zone)?)
}

/// An argument that names a zone or gives its offset.
fn zone(call: &Call, index: usize) -> Result<TimeZone> {
    let Some(offset) = call.args[index].as_interval() else { return TimeZone::lookup(call.text(index)?) };
    if offset.months != 0 || offset.days != 0 || offset.micros.unsigned_abs() >= 7 * DAY as u64 {
        let shown = text::to_string(&call.args[index], Type::INTERVAL, call.env)?;
        bail!(INVALID_PARAMETER_VALUE, "interval time zone \"{shown}\" must not include months or days");
    }
    Ok(TimeZone::fixed((offset.micros / SECOND) as i32))
}

fn timetz_at_zone(call: &Call) -> Result<Value> {
    let (time, offset) = (call.timetz(1)?, zone(call, 0)?.offset_at(call.env.transaction_start()));
    ok(TimeTz { time: time.time.plus(i64::from(offset - time.offset) * SECOND), offset })
}

/// A negative year is before Christ.
fn make_days(call: &Call) -> Result<i64> {
    let (year, month, day) = (call.int(0)?, call.int(1)?, call.int(2)?);
    let date = Civil::new(year + i64::from(year < 0), month, day);
    if year == 0 || !date.is_valid() {
        bail!(DATETIME_FIELD_OVERFLOW, "date field value out of range: {year}-{month:02}-{day:02}");
    }
    Ok(date.days())
}

fn make_time(call: &Call, first: usize) -> Result<Time> {
    let (hour, minute, second) = (call.int(first)?, call.int(first + 1)?, call.float(first + 2)?);
    let is_valid = (0..=24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60.0).contains(&second);
    let micros =
        is_valid.then(|| hour * HOUR + minute * MINUTE + (second * SECOND as f64).round_ties_even() as i64);
    let overflow =
        || error!(DATETIME_FIELD_OVERFLOW, "time field value out of range: {hour}:{minute:02}:{second:02}");
    micros.filter(|&micros| micros <= DAY).map(Time).ok_or_else(overflow)
}

fn make_local(call: &Call) -> Result<Timestamp> {
    Timestamp::local(make_days(call)?, make_time(call, 3)?.0)
}

/// Makes a timestamp in a named zone. Unlike elsewhere, a bare offset here counts eastward.
fn make_in_zone(call: &Call) -> Result<Value> {
    let (local, name) = (make_local(call)?, call.text(6)?);
    if name.starts_with(|first: char| first.is_ascii_digit()) {
        return Err(error!(
            INVALID_PARAMETER_VALUE,
            "invalid input syntax for type numeric time zone: \"{name}\""
        )
        .with_hint("Numeric time zones must have \"-\" or \"+\" as first character."));
    }
    ok(datetime::parse_offset(name)?
        .map_or_else(|| TimeZone::lookup(name), |offset| Ok(TimeZone::fixed(offset)))?
        .to_utc(local)?)
}

fn make_interval(call: &Call) -> Result<Value> {
    let seconds = Some(call.float(6)?)
        .filter(|seconds| seconds.abs() < 1e18)
        .ok_or_else(|| out_of_range("interval"))?;
    let minutes = i128::from(call.int(4)? * 60 + call.int(5)?);
    let micros = minutes * i128::from(MINUTE) + (seconds * SECOND as f64).round_ties_even() as i128;
    ok(Interval::checked(call.int(0)? * 12 + call.int(1)?, call.int(2)? * 7 + call.int(3)?, micros)?)
}

fn from_epoch(call: &Call) -> Result<Value> {
    ok(match call.float(0)? {
        seconds if seconds.is_nan() => bail!(DATETIME_FIELD_OVERFLOW, "timestamp cannot be NaN"),
        f64::INFINITY => Timestamp::INFINITY,
        f64::NEG_INFINITY => Timestamp::NEGATIVE_INFINITY,
        seconds => {
            let since_2000 = seconds + (Timestamp::UNIX_EPOCH.0 / SECOND) as f64;
            Timestamp::from_micros((since_2000 * SECOND as f64).round_ties_even() as i128)?
        }
    })
}

fn to_char(call: &Call, zone: Option<&TimeZone>) -> Result<Value> {
    match (&call.args[0], call.text(1)?) {
        (_, "") => Ok(Value::Null),
        (Value::Interval(interval), pattern) => ok(template::format_interval(*interval, pattern)?),
        (Value::Timestamp(instant), pattern) if instant.is_finite() => {
            ok(template::format_timestamp(*instant, zone, pattern)?)
        }
        _ => Ok(Value::Null),
    }
}
