//! Dates, times and intervals, counted as PostgreSQL counts them: from 2000-01-01, in microseconds.

use serde::{Deserialize, Serialize};

use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Date(pub i32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(pub i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TimeTz {
    pub time: Time,
    pub offset: i32,
}

impl TimeTz {
    pub(crate) fn sort_key(self) -> (i64, i32) {
        todo!()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Timestamp {
        todo!()
    }

    pub fn from_unix_micros(_micros: i64) -> Timestamp {
        todo!()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    /// The length in microseconds, with 30-day months and 24-hour days.
    pub fn span(self) -> i128 {
        todo!()
    }
}

/// The TimeZone setting. Cheap to clone.
#[derive(Clone, Debug)]
pub struct TimeZone;

impl TimeZone {
    pub fn utc() -> TimeZone {
        TimeZone
    }

    /// Reads the setting: a zone's name, a POSIX rule, hours east of Greenwich, or `INTERVAL '...'`.
    pub fn parse(_setting: &str) -> Result<TimeZone> {
        todo!()
    }

    /// The name that SHOW gives.
    pub fn name(&self) -> &str {
        todo!()
    }
}

/// The DateStyle setting. `Display` gives what SHOW does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DateStyle;

impl DateStyle {
    /// Applies a setting such as `SQL, DMY`. What it leaves unsaid stays as it is.
    pub fn updated(self, _setting: &str) -> Result<DateStyle> {
        todo!()
    }
}

impl std::fmt::Display for DateStyle {
    fn fmt(&self, _f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        todo!()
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
    pub fn parse(_setting: &str) -> Option<IntervalStyle> {
        todo!()
    }
}
