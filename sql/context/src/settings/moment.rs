//! How a moment in the past is written: a timestamp, or a negative interval such as `-5 min` or `5 min ago`.

use quorate_values::datetime::{DateStyle, TimeZone, Timestamp};
use quorate_values::encoding::text;
use quorate_values::{Environment, Error, Oid, Result, Standalone, Type, TypeCatalog, TypeInfo, Value};

use super::Settings;
use super::value::{Parsed, invalid};

/// An interval counts back from the start of the statement.
pub fn parse_moment(written: &str, environment: &dyn Environment) -> Result<Timestamp> {
    let lower = written.trim().to_ascii_lowercase();
    let is_relative = (lower.starts_with('-') && lower != "-infinity") || lower.ends_with("ago");
    match text::parse(written, if is_relative { Type::INTERVAL } else { Type::TIMESTAMPTZ }, environment)? {
        Value::Timestamp(time) => Ok(time),
        Value::Interval(interval) if interval.span() > 0 => Ok(Timestamp::INFINITY),
        Value::Interval(interval) => {
            let time = i128::from(environment.statement_start().0) + interval.span();
            Ok(if time < i128::from(Timestamp::UNIX_EPOCH.0) {
                Timestamp::NEGATIVE_INFINITY
            } else {
                Timestamp(time as i64)
            })
        }
        _ => Err(Error::internal("a moment is neither a timestamp nor an interval")),
    }
}

/// The settings by which a time is read.
struct Reading<'a>(&'a Settings);

impl TypeCatalog for Reading<'_> {
    fn user_type(&self, _oid: Oid) -> Option<TypeInfo> {
        None
    }
}

impl Environment for Reading<'_> {
    fn time_zone(&self) -> TimeZone {
        self.0.time_zone.clone()
    }

    fn date_style(&self) -> DateStyle {
        self.0.date_style
    }
}

/// The setting keeps the moment itself, so that later statements read the same one.
pub(super) fn store_as_of(settings: &mut Settings, value: &mut Parsed) -> Result<()> {
    if value.text.is_empty() {
        settings.as_of = None;
        return Ok(());
    }
    let malformed = |cause: Error| {
        invalid("quorate.as_of", &value.text)
            .with_detail(cause.message.clone())
            .with_hint("Give a timestamp, or an interval such as '-5 min'.")
    };
    let time = parse_moment(&value.text, &Reading(settings)).map_err(malformed)?;
    value.text = text::to_string(&Value::Timestamp(time), Type::TIMESTAMPTZ, &Standalone)?;
    settings.as_of = Some(time);
    Ok(())
}
