//! Time zones: the IANA database (compiled in, so that all nodes agree), POSIX rules and fixed offsets.

use std::sync::Arc;

use jiff::tz::{AmbiguousOffset, TimeZone as Rules};

use super::abbreviations::{self, Abbreviation};
use super::calendar::DAYS_PER_CYCLE;
use super::output::write_offset;
use super::{DAY, SECOND, Timestamp};
use crate::encoding::text;
use crate::{Result, Standalone, Text, Type, error};

/// POSIX allows offsets of less than a week.
const MAX_OFFSET_HOURS: i32 = 167;
/// What POSIX assumes of a zone that names a daylight time and gives no dates for it.
const DEFAULT_DAYLIGHT_RULE: &str = ",M3.2.0,M11.1.0";

/// The TimeZone setting. Cheap to clone. Offsets are seconds east of Greenwich.
#[derive(Clone, Debug)]
pub struct TimeZone(Option<Arc<Zone>>);

#[derive(Debug)]
struct Zone {
    name: Text,
    offsets: Offsets,
}

#[derive(Debug)]
enum Offsets {
    Fixed {
        offset: i32,
        abbreviation: Text,
    },
    Rules(Rules),
    /// What an abbreviation meant in a zone at each time.
    Abbreviated(Rules, Text),
}

impl TimeZone {
    pub fn utc() -> TimeZone {
        TimeZone(None)
    }

    fn new(name: impl Into<Text>, offsets: Offsets) -> TimeZone {
        TimeZone(Some(Arc::new(Zone { name: name.into(), offsets })))
    }

    pub(crate) fn fixed(offset: i32) -> TimeZone {
        let (mut east, mut west) = (String::new(), String::new());
        write_offset(offset, false, &mut east);
        write_offset(offset.abs(), false, &mut west);
        let name = format!("<{east}>{}{}", if offset < 0 { '+' } else { '-' }, &west[1..]);
        TimeZone::new(name, Offsets::Fixed { offset, abbreviation: east.into() })
    }

    /// Reads the setting: a zone's name, a POSIX rule, hours east of Greenwich, or `INTERVAL '...'`.
    pub fn parse(setting: &str) -> Result<TimeZone> {
        let within_limit = |seconds: f64| {
            (seconds.abs() < f64::from(MAX_OFFSET_HOURS + 1) * 3600.0)
                .then(|| TimeZone::fixed(seconds as i32))
        };
        let zone = if let Some(quoted) = setting.to_ascii_lowercase().strip_prefix("interval") {
            let interval =
                text::parse(quoted.trim().trim_matches('\''), Type::INTERVAL, &Standalone)?.as_interval();
            interval
                .filter(|i| i.months == 0 && i.days == 0)
                .and_then(|i| within_limit((i.micros / SECOND) as f64))
        } else if let Ok(hours) = setting.parse::<f64>() {
            within_limit(hours * 3600.0)
        } else {
            TimeZone::named(setting)
        };
        zone.ok_or_else(|| {
            error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"TimeZone\": \"{setting}\"")
        })
    }

    /// The zone in `AT TIME ZONE`, where an abbreviation comes before a name.
    pub(crate) fn lookup(name: &str) -> Result<TimeZone> {
        let abbreviated = abbreviations::find(&name.to_ascii_lowercase())
            .and_then(|found| TimeZone::abbreviated(name, found));
        abbreviated.or_else(|| TimeZone::named(name)).ok_or_else(|| unrecognized(name))
    }

    pub(super) fn abbreviated(name: &str, abbreviation: Abbreviation) -> Option<TimeZone> {
        let name = Text::from(name.to_ascii_uppercase());
        let offsets = match abbreviation {
            Abbreviation::Standard(minutes) | Abbreviation::Daylight(minutes) => {
                Offsets::Fixed { offset: minutes * 60, abbreviation: name.clone() }
            }
            Abbreviation::Varying(zone) => Offsets::Abbreviated(Rules::get(zone).ok()?, name.clone()),
        };
        Some(TimeZone::new(name, offsets))
    }

    pub(super) fn named(name: &str) -> Option<TimeZone> {
        if name.eq_ignore_ascii_case("utc") {
            return Some(TimeZone::utc());
        }
        if let Some(rules) = Rules::get(name).ok().filter(|rules| !rules.is_unknown()) {
            return Some(TimeZone::new(Text::new(rules.iana_name().unwrap_or(name)), Offsets::Rules(rules)));
        }
        let name = name.to_ascii_uppercase();
        let offsets = fixed_posix(&name).or_else(|| {
            let rules =
                Rules::posix(&name).or_else(|_| Rules::posix(&format!("{name}{DEFAULT_DAYLIGHT_RULE}")));
            rules.ok().map(Offsets::Rules)
        })?;
        Some(TimeZone::new(name, offsets))
    }

    /// The names of the zones in the database.
    pub fn available() -> impl Iterator<Item = String> {
        jiff::tz::db().available().map(|name| name.as_str().to_owned())
    }

    /// The name that SHOW gives.
    pub fn name(&self) -> &str {
        self.0.as_ref().map_or("UTC", |zone| &zone.name)
    }

    fn offsets(&self) -> &Offsets {
        static UTC: Offsets = Offsets::Fixed { offset: 0, abbreviation: Text::new_static("UTC") };
        self.0.as_ref().map_or(&UTC, |zone| &zone.offsets)
    }

    /// The offset, if it has always been the same.
    pub(super) fn fixed_offset(&self) -> Option<i32> {
        match self.offsets() {
            Offsets::Fixed { offset, .. } => Some(*offset),
            Offsets::Rules(rules) | Offsets::Abbreviated(rules, _) => {
                let never_changes = rules.following(jiff::Timestamp::MIN).next().is_none();
                never_changes.then(|| self.offset_at(Timestamp(0)))
            }
        }
    }

    pub fn offset_at(&self, instant: Timestamp) -> i32 {
        match self.offsets() {
            Offsets::Fixed { offset, .. } => *offset,
            Offsets::Rules(rules) => rules.to_offset(equivalent(instant)).seconds(),
            Offsets::Abbreviated(rules, abbreviation) => {
                let at = equivalent(instant);
                let current = rules.to_offset_info(at);
                // Its latest meaning, or else its first. The search stops where rules only repeat.
                let later =
                    rules.following(at).take_while(|change| change.timestamp().as_second() < i32::MAX.into());
                let mut changes =
                    rules.preceding(at).chain(later).filter(|_| current.abbreviation() != abbreviation);
                changes
                    .find(|change| change.abbreviation() == abbreviation)
                    .map_or(current.offset(), |c| c.offset())
                    .seconds()
            }
        }
    }

    pub fn abbreviation_at(&self, instant: Timestamp) -> Text {
        match self.offsets() {
            Offsets::Fixed { abbreviation, .. } | Offsets::Abbreviated(_, abbreviation) => {
                abbreviation.clone()
            }
            Offsets::Rules(rules) => rules.to_offset_info(equivalent(instant)).abbreviation().into(),
        }
    }

    pub fn is_daylight_at(&self, instant: Timestamp) -> bool {
        matches!(self.offsets(), Offsets::Rules(rules) if rules.to_offset_info(equivalent(instant)).dst().is_dst())
    }

    /// A time that was skipped takes the offset before the change; one that came twice, the offset after.
    pub(crate) fn offset_for_local(&self, local: Timestamp) -> i32 {
        let rules = match self.offsets() {
            Offsets::Fixed { offset, .. } => return *offset,
            Offsets::Rules(rules) | Offsets::Abbreviated(rules, _) => rules,
        };
        let offset = match rules.to_ambiguous_timestamp(Rules::UTC.to_datetime(equivalent(local))).offset() {
            AmbiguousOffset::Unambiguous { offset } => offset,
            AmbiguousOffset::Gap { before, .. } => before,
            AmbiguousOffset::Fold { after, .. } => after,
        };
        match self.offsets() {
            Offsets::Abbreviated(..) => {
                self.offset_at(Timestamp(local.0.saturating_sub(i64::from(offset.seconds()) * SECOND)))
            }
            _ => offset.seconds(),
        }
    }

    pub(crate) fn to_local(&self, instant: Timestamp) -> Timestamp {
        if instant.is_finite() {
            Timestamp(instant.0 + i64::from(self.offset_at(instant)) * SECOND)
        } else {
            instant
        }
    }

    pub(crate) fn to_utc(&self, local: Timestamp) -> Result<Timestamp> {
        local.plus_micros(-i64::from(self.offset_for_local(local)) * SECOND)
    }
}

pub(super) fn unrecognized(name: &str) -> crate::Error {
    error!(INVALID_PARAMETER_VALUE, "time zone \"{name}\" not recognized")
}

/// An instant within the zone library's range that has the same offset: the calendar repeats, and so do rules.
fn equivalent(instant: Timestamp) -> jiff::Timestamp {
    const CYCLE: i64 = DAYS_PER_CYCLE * DAY;
    let micros = if instant.0 > 2 * CYCLE { CYCLE + instant.0 % CYCLE } else { instant.0.max(-CYCLE) };
    jiff::Timestamp::from_second((micros - Timestamp::UNIX_EPOCH.0).div_euclid(SECOND)).unwrap_or_default()
}

/// Reads a POSIX zone without daylight time, such as `UTC+3` or `<+05>-5`. Its offset counts westward.
fn fixed_posix(name: &str) -> Option<Offsets> {
    let (abbreviation, offset) = match name.strip_prefix('<') {
        Some(rest) => rest.split_once('>')?,
        None => name.split_at(name.find(|c: char| c.is_ascii_digit() || matches!(c, '+' | '-' | ','))?),
    };
    let mut parts = offset.strip_prefix(['+', '-']).unwrap_or(offset).split(':');
    let mut seconds = 0;
    for (unit, max) in [(3600, MAX_OFFSET_HOURS), (60, 59), (1, 60)] {
        let digits = Some(parts.next().unwrap_or("0"))
            .filter(|part| part.bytes().all(|byte| byte.is_ascii_digit()))?;
        seconds += unit * digits.parse().ok().filter(|&count: &i32| count <= max)?;
    }
    let offset = if offset.starts_with('-') { seconds } else { -seconds };
    parts.next().is_none().then(|| Offsets::Fixed { offset, abbreviation: abbreviation.into() })
}
