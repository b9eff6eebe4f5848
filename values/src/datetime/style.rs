//! The DateStyle and IntervalStyle settings.

use std::fmt;

use crate::{Result, error};

/// The DateStyle setting. `Display` gives what SHOW does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DateStyle {
    pub(super) format: DateFormat,
    pub(super) order: FieldOrder,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum DateFormat {
    #[default]
    Iso,
    Sql,
    Postgres,
    German,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum FieldOrder {
    #[default]
    Mdy,
    Dmy,
    Ymd,
}

impl DateStyle {
    /// Applies a setting such as `SQL, DMY`. What it leaves unsaid stays as it is.
    pub fn updated(self, setting: &str) -> Result<DateStyle> {
        let invalid = |detail: String| {
            error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"DateStyle\": \"{setting}\"")
                .with_detail(detail)
        };
        let (mut format, mut order, mut fallback) = (None, None, self);
        for word in setting.split(',').map(|word| word.trim().trim_matches('"').to_ascii_lowercase()) {
            let conflicts = match word.as_str() {
                "iso" => differs(&mut format, DateFormat::Iso),
                "sql" => differs(&mut format, DateFormat::Sql),
                "german" => {
                    fallback.order = FieldOrder::Dmy;
                    differs(&mut format, DateFormat::German)
                }
                "ymd" => differs(&mut order, FieldOrder::Ymd),
                "default" => {
                    fallback = DateStyle::default();
                    false
                }
                _ if word.starts_with("postgres") => differs(&mut format, DateFormat::Postgres),
                _ if word == "dmy" || word.starts_with("euro") => differs(&mut order, FieldOrder::Dmy),
                _ if word == "mdy" || word == "us" || word.starts_with("noneuro") => {
                    differs(&mut order, FieldOrder::Mdy)
                }
                _ => return Err(invalid(format!("Unrecognized key word: \"{word}\"."))),
            };
            if conflicts {
                return Err(invalid("Conflicting \"datestyle\" specifications.".to_owned()));
            }
        }
        Ok(DateStyle { format: format.unwrap_or(fallback.format), order: order.unwrap_or(fallback.order) })
    }
}

/// Records a choice, and tells whether another was made before.
fn differs<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> bool {
    chosen.replace(choice).is_some_and(|earlier| earlier != choice)
}

impl fmt::Display for DateStyle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let format = ["ISO", "SQL", "Postgres", "German"][self.format as usize];
        write!(f, "{format}, {}", ["MDY", "DMY", "YMD"][self.order as usize])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IntervalStyle {
    #[default]
    Postgres,
    PostgresVerbose,
    SqlStandard,
    Iso8601,
}

impl IntervalStyle {
    pub fn parse(setting: &str) -> Option<IntervalStyle> {
        Some(match setting.to_ascii_lowercase().as_str() {
            "postgres" => IntervalStyle::Postgres,
            "postgres_verbose" => IntervalStyle::PostgresVerbose,
            "sql_standard" => IntervalStyle::SqlStandard,
            "iso_8601" => IntervalStyle::Iso8601,
            _ => return None,
        })
    }
}
