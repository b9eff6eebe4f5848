//! `to_char` of a timestamp or an interval.

use super::{Directive, Node, Pattern, ROMAN_MONTHS, ordinal_ending, parse};
use crate::datetime::calendar::{
    Civil, DAY_NAMES, MONTH_NAMES, iso_weekday, iso_year_start, period_of, weekday, year_of_era,
};
use crate::datetime::output::write_offset;
use crate::datetime::{HOUR, Interval, JULIAN_2000, MINUTE, SECOND, TimeZone, Timestamp};
use crate::{Result, Text, error};

/// The parts of a timestamp, or the counts of an interval.
struct Subject {
    is_interval: bool,
    date: Civil,
    day_of_year: i64,
    micros: i64,
    offset: i32,
    zone_name: Text,
}

pub(crate) fn format_timestamp(
    instant: Timestamp,
    zone: Option<&TimeZone>,
    template: &str,
) -> Result<String> {
    let local = zone.map_or(instant, |zone| zone.to_local(instant));
    let (offset, zone_name) =
        zone.map(|zone| (zone.offset_at(instant), zone.abbreviation_at(instant))).unwrap_or_default();
    let date = local.civil();
    Subject {
        is_interval: false,
        date,
        day_of_year: date.day_of_year(),
        micros: local.micros_of_day(),
        offset,
        zone_name,
    }
    .format(template)
}

pub(crate) fn format_interval(interval: Interval, template: &str) -> Result<String> {
    let [years, months, days, ..] = interval.fields();
    let (date, day_of_year) = (Civil::new(years, months, days), i64::from(interval.months) * 30 + days);
    Subject {
        is_interval: true,
        date,
        day_of_year,
        micros: interval.micros,
        offset: 0,
        zone_name: Text::default(),
    }
    .format(template)
}

impl Subject {
    fn format(&self, template: &str) -> Result<String> {
        let mut out = String::new();
        for node in parse(template)? {
            match node {
                Node::Separator(character) | Node::Literal(character) => out.push(character),
                Node::Directive(directive) => out += &self.directive(directive)?,
            }
        }
        Ok(out)
    }

    fn directive(&self, directive: Directive) -> Result<String> {
        use Pattern::{
            DayName, Era, IsoWeekday, MonthName, Offset, OffsetHour, OffsetMinute, Weekday, ZoneName,
        };
        if self.is_interval
            && matches!(
                directive.pattern,
                Era { .. }
                    | MonthName { .. }
                    | DayName { .. }
                    | Weekday
                    | IsoWeekday
                    | ZoneName
                    | Offset
                    | OffsetHour
                    | OffsetMinute
            )
        {
            return Err(error!(
                INVALID_DATETIME_FORMAT,
                "invalid format specification for an interval value"
            )
            .with_hint("Intervals are not tied to specific calendar dates."));
        }
        let digits = match (directive.pattern, self.number(directive.pattern)) {
            (Pattern::YearWithComma, _) => {
                format!("{},{:03}", self.year(self.date.year) / 1000, self.year(self.date.year) % 1000)
            }
            (Pattern::Fraction(_) | Pattern::Millisecond | Pattern::Microsecond, Some((number, width))) => {
                format!("{number:0width$}")
            }
            (_, Some((number, _))) if directive.fill_mode => number.to_string(),
            (
                Pattern::Day | Pattern::DayOfYear | Pattern::WeekOfYear | Pattern::IsoYear(_),
                Some((number, width)),
            ) => format!("{number:0width$}"),
            (_, Some((number, width))) => {
                format!("{number:0width$}", width = width + usize::from(number < 0))
            }
            (_, None) => return Ok(self.word(directive)),
        };
        Ok(directive.ordinal.map_or_else(
            || digits.clone(),
            |case| format!("{digits}{}", ordinal_ending(&digits, case == "TH")),
        ))
    }

    fn year(&self, year: i64) -> i64 {
        if self.is_interval { year } else { year_of_era(year) }
    }

    /// The value of a numeric pattern, and its width.
    fn number(&self, pattern: Pattern) -> Option<(i64, usize)> {
        let (date, micros, days) = (self.date, self.micros, self.date.days());
        let last_digits =
            |year, count| (if count == 4 { year } else { year % 10i64.pow(count as u32) }, count);
        let fraction = |count| (micros % SECOND / 10i64.pow(6 - count as u32), count);
        Some(match pattern {
            Pattern::Century => {
                (if self.is_interval { date.year / 100 } else { period_of(date.year, 100) }, 2)
            }
            Pattern::Year(count) => last_digits(self.year(date.year), count),
            Pattern::IsoYear(count) => last_digits(self.year(date.iso_week().0), count),
            Pattern::Quarter if date.month != 0 => ((date.month - 1) / 3 + 1, 1),
            Pattern::Month => (date.month, 2),
            Pattern::WeekOfYear => ((self.day_of_year - 1) / 7 + 1, 2),
            Pattern::WeekOfMonth => ((date.day - 1) / 7 + 1, 1),
            Pattern::IsoWeek => (date.iso_week().1, 2),
            Pattern::DayOfYear => (self.day_of_year, 3),
            Pattern::IsoDayOfYear => (days - iso_year_start(date.iso_week().0) + 1, 3),
            Pattern::Day => (date.day, 2),
            Pattern::Weekday => (weekday(days) + 1, 1),
            Pattern::IsoWeekday => (iso_weekday(days), 1),
            Pattern::Julian => (days + JULIAN_2000, 1),
            Pattern::Hour12 => (if micros / HOUR % 12 == 0 { 12 } else { micros / HOUR % 12 }, 2),
            Pattern::Hour24 => (micros / HOUR, 2),
            Pattern::Minute => (micros / MINUTE % 60, 2),
            Pattern::Second => (micros / SECOND % 60, 2),
            Pattern::SecondOfDay => (micros / SECOND, 0),
            Pattern::Fraction(count) => fraction(count),
            Pattern::Millisecond => fraction(3),
            Pattern::Microsecond => fraction(6),
            _ => return None,
        })
    }

    fn word(&self, directive: Directive) -> String {
        let two_letters = |letters: &str, dotted| {
            if dotted { letters.chars().flat_map(|c| [c, '.']).collect() } else { letters.to_owned() }
        };
        let padded = |word: &str, width| format!("{word:0$}", if directive.fill_mode { 0 } else { width });
        let name = |name: &str, short| {
            if short { name[..3].to_owned() } else { padded(name, if directive.translated { 0 } else { 9 }) }
        };
        let Civil { year, month, .. } = self.date;
        let word = match directive.pattern {
            Pattern::Era { dotted } => two_letters(if year > 0 { "AD" } else { "BC" }, dotted),
            Pattern::Meridiem { dotted } => {
                two_letters(if self.micros / HOUR % 24 >= 12 { "PM" } else { "AM" }, dotted)
            }
            Pattern::MonthName { short } => name(MONTH_NAMES[month as usize - 1], short),
            Pattern::DayName { short } => name(DAY_NAMES[weekday(self.date.days()) as usize], short),
            // An interval's negative months count back from December.
            Pattern::RomanMonth if month < 0 || month == 0 && year < 0 => {
                padded(ROMAN_MONTHS[month.rem_euclid(12) as usize], 4)
            }
            Pattern::RomanMonth if (year, month) != (0, 0) => {
                padded(ROMAN_MONTHS[(month as usize + 11) % 12], 4)
            }
            Pattern::ZoneName => self.zone_name.to_string(),
            Pattern::OffsetHour => {
                format!("{}{:02}", if self.offset < 0 { '-' } else { '+' }, self.offset.abs() / 3600)
            }
            Pattern::OffsetMinute => format!("{:02}", self.offset.abs() / 60 % 60),
            Pattern::Offset => {
                let mut offset = String::new();
                write_offset(self.offset / 60 * 60, false, &mut offset);
                if directive.fill_mode && offset[1..].starts_with('0') {
                    offset.remove(1);
                }
                offset
            }
            _ => String::new(),
        };
        match directive.spelling.as_bytes() {
            [b'a'..=b'z', ..] => word.to_ascii_lowercase(),
            [_, b'a'..=b'z', ..] => word,
            _ => word.to_ascii_uppercase(),
        }
    }
}
