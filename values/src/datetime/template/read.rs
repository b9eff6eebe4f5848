//! `to_date` and `to_timestamp`: gathers what the template names, then assembles a date and a time.

use super::{Directive, Node, Pattern, ROMAN_MONTHS, is_separator, parse};
use crate::datetime::calendar::{Civil, DAY_NAMES, MONTH_NAMES, iso_year_start};
use crate::datetime::{Date, HOUR, JULIAN_2000, MINUTE, OFFSET_LIMIT, SECOND, TimeZone, Timestamp};
use crate::encoding::text::is_space;
use crate::{Error, Result, bail, error};

pub(crate) fn to_date(input: &str, template: &str) -> Result<Date> {
    let found = Found::read(input, template)?;
    found.time_of_day()?;
    found.offset()?;
    Date::from_days(found.days()?)
        .map_err(|_| error!(DATETIME_FIELD_OVERFLOW, "date out of range: \"{input}\""))
}

pub(crate) fn to_timestamp(input: &str, template: &str, zone: &TimeZone) -> Result<Timestamp> {
    let found = Found::read(input, template)?;
    let time = found.time_of_day()?;
    let local = Timestamp::local(found.days()?, time)?;
    let instant = match found.offset()? {
        Some(offset) => local.plus_micros(-offset * SECOND)?,
        None => zone.to_utc(local)?,
    };
    Ok(instant.rounded(found.precision.unwrap_or(6)))
}

#[derive(Clone, Copy)]
enum Slot {
    BeforeChrist,
    Century,
    Year,
    Month,
    Week,
    WeekOfMonth,
    DayOfYear,
    Day,
    /// The day of the week, from 1 for Sunday.
    Weekday,
    Julian,
    Afternoon,
    Hour,
    Minute,
    Second,
    SecondOfDay,
    Millisecond,
    Microsecond,
    OffsetHour,
    OffsetMinute,
}

/// What the input gave. As in PostgreSQL, a zero counts as not given.
#[derive(Default)]
struct Found<'a> {
    input: &'a str,
    rest: &'a str,
    slots: [i64; Slot::OffsetMinute as usize + 1],
    /// Whether the date is given by ISO weeks, once a pattern has said.
    is_iso: Option<bool>,
    is_twelve_hour: bool,
    has_short_year: bool,
    offset_sign: i64,
    precision: Option<u32>,
    is_exact: bool,
    /// Characters skipped that the template has not yet accounted for.
    surplus: i64,
}

impl<'a> Found<'a> {
    fn read(input: &'a str, template: &str) -> Result<Found<'a>> {
        let mut found = Found { input, rest: input, ..Found::default() };
        let nodes = parse(template)?;
        for (index, node) in nodes.iter().enumerate() {
            let is_directive = matches!(node, Node::Directive(_));
            if found.rest.is_empty() {
                break;
            } else if let Node::Directive(Directive { pattern: Pattern::Exact, .. }) = node {
                found.is_exact = true;
            } else if is_directive || index == 0 {
                found.skip_spaces();
            }
            match *node {
                Node::Directive(directive) => {
                    found.directive(directive, nodes.get(index + 1))?;
                    found.surplus = 0;
                    found.skip_spaces();
                }
                Node::Separator(_) if !found.is_exact && found.rest.starts_with(is_separator) => {
                    found.skip_character()
                }
                Node::Separator(_) if !found.is_exact => found.surplus -= 1,
                Node::Literal(_) if !found.is_exact && found.surplus > 0 => found.surplus -= 1,
                _ => found.skip_character(),
            }
        }
        Ok(found)
    }

    fn get(&self, slot: Slot) -> i64 {
        self.slots[slot as usize]
    }

    fn set(&mut self, slot: Slot, value: i64, directive: Directive) -> Result<()> {
        if ![0, value].contains(&self.get(slot)) {
            return Err(error!(
                INVALID_DATETIME_FORMAT,
                "conflicting values for \"{}\" field in formatting string", directive.spelling
            )
            .with_detail("This value contradicts a previous setting for the same field type."));
        }
        self.slots[slot as usize] = value;
        Ok(())
    }

    fn skip_spaces(&mut self) {
        while !self.is_exact && self.rest.starts_with(is_space) {
            self.skip_character();
            self.surplus += 1;
        }
    }

    fn skip_character(&mut self) {
        self.rest = &self.rest[self.rest.ceil_char_boundary(1)..];
    }

    fn directive(&mut self, directive: Directive, next: Option<&Node>) -> Result<()> {
        self.check_convention(directive.pattern)?;
        let names = |names: &[&'static str], short| {
            names.iter().map(|name| if short { &name[..3] } else { *name }).collect::<Vec<_>>()
        };
        let (slot, value) = match directive.pattern {
            Pattern::Exact => return Ok(()),
            Pattern::ZoneName | Pattern::Offset => {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "formatting field \"{}\" is only supported in to_char",
                    directive.spelling
                )
            }
            Pattern::Era { dotted } => (
                Slot::BeforeChrist,
                self.word(if dotted { &["A.D.", "B.C."] } else { &["AD", "BC"] }, directive)?,
            ),
            Pattern::Meridiem { dotted } => {
                self.is_twelve_hour = true;
                (
                    Slot::Afternoon,
                    self.word(if dotted { &["A.M.", "P.M."] } else { &["AM", "PM"] }, directive)?,
                )
            }
            Pattern::MonthName { short } => {
                (Slot::Month, self.word(&names(&MONTH_NAMES, short), directive)? + 1)
            }
            Pattern::RomanMonth => (Slot::Month, self.word(&ROMAN_MONTHS, directive)? + 1),
            Pattern::DayName { short } => {
                (Slot::Weekday, self.word(&names(&DAY_NAMES, short), directive)? + 1)
            }
            _ => return self.numeric_directive(directive, next),
        };
        self.set(slot, value, directive)
    }

    fn check_convention(&mut self, pattern: Pattern) -> Result<()> {
        use Pattern::*;
        let is_iso = match pattern {
            IsoYear(_) | IsoWeek | IsoDayOfYear | IsoWeekday => true,
            Year(_) | YearWithComma | Month | MonthName { .. } | RomanMonth => false,
            WeekOfYear | WeekOfMonth | DayOfYear | Day | Weekday => false,
            _ => return Ok(()),
        };
        if *self.is_iso.get_or_insert(is_iso) != is_iso {
            return Err(error!(INVALID_DATETIME_FORMAT, "invalid combination of date conventions")
                .with_hint("Do not mix Gregorian and ISO week date conventions in a formatting template."));
        }
        Ok(())
    }

    /// Takes the longest of `words` that the input starts with, and gives its index.
    fn word(&mut self, words: &[&str], directive: Directive) -> Result<i64> {
        let matches =
            |word: &str| self.rest.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        let Some((word, index)) =
            words.iter().zip(0..).filter(|(word, _)| matches(word)).max_by_key(|(word, _)| word.len())
        else {
            let found = self.rest.split(is_space).next().unwrap_or("");
            return Err(invalid_value(
                found,
                directive,
                "The given value did not match any of the allowed values for this field.",
            ));
        };
        self.rest = &self.rest[word.len()..];
        Ok(index)
    }

    fn numeric_directive(&mut self, directive: Directive, next: Option<&Node>) -> Result<()> {
        let pattern = directive.pattern;
        if pattern == Pattern::OffsetHour {
            self.take_offset_sign();
        }
        let width = numeric_slot(pattern).map_or(1, |found| found.1);
        // A number may run on only if what follows it is not another number.
        let is_delimited = directive.fill_mode
            || directive.ordinal.is_some()
            || match next {
                Some(Node::Directive(next)) => {
                    numeric_slot(next.pattern).is_none() && !matches!(next.pattern, Pattern::Quarter)
                        || next.pattern == Pattern::OffsetHour
                }
                Some(Node::Literal(character)) => !character.is_ascii_digit(),
                _ => true,
            };
        let (mut value, length) =
            self.number((!is_delimited && pattern != Pattern::YearWithComma).then_some(width), directive)?;
        match pattern {
            Pattern::YearWithComma => {
                let thousands = self.rest.strip_prefix(',');
                self.rest = thousands
                    .ok_or_else(|| error!(INVALID_DATETIME_FORMAT, "invalid input string for \"Y,YYY\""))?;
                value = value * 1000 + self.number((self.rest.len() >= 3).then_some(3), directive)?.0;
            }
            Pattern::Year(digits @ ..4) | Pattern::IsoYear(digits @ ..4) => {
                self.has_short_year = digits <= 2;
                value += if length < 4 { nearest_century(value) } else { 0 };
            }
            Pattern::IsoWeekday => value = if value >= 7 { 1 } else { value + 1 },
            Pattern::Hour12 => self.is_twelve_hour = true,
            Pattern::Millisecond => value *= 10i64.pow(3usize.saturating_sub(length) as u32),
            Pattern::Microsecond | Pattern::Fraction(_) => {
                value *= 10i64.pow(6usize.saturating_sub(length) as u32)
            }
            Pattern::OffsetMinute if self.offset_sign == 0 => self.offset_sign = 1,
            _ => {}
        }
        if let Pattern::Fraction(digits) = pattern {
            self.precision = Some(digits as u32);
        }
        directive.ordinal.iter().flat_map(|ending| ending.chars()).for_each(|_| self.skip_character());
        numeric_slot(pattern).map_or(Ok(()), |(slot, _)| self.set(slot, value, directive))
    }

    fn take_offset_sign(&mut self) {
        let sign_was_skipped =
            self.surplus > 0 && self.input[..self.input.len() - self.rest.len()].ends_with('-');
        let signed = self.rest.strip_prefix(['+', '-', ' ']);
        self.offset_sign =
            if self.rest.starts_with('-') || signed.is_none() && sign_was_skipped { -1 } else { 1 };
        self.rest = signed.unwrap_or(self.rest);
    }

    /// Takes an integer, of exactly `width` characters if given, and says how many it took.
    fn number(&mut self, width: Option<usize>, directive: Directive) -> Result<(i64, usize)> {
        let text = self.rest.trim_start_matches(is_space);
        if let Some(width) = width.filter(|&width| text.len() < width) {
            return Err(error!(
                INVALID_DATETIME_FORMAT,
                "source string too short for \"{}\" formatting field", directive.spelling
            )
            .with_detail(format!("Field requires {width} characters, but only {} remain.", text.len())));
        }
        let field = &text[..text.floor_char_boundary(width.unwrap_or(text.len()))];
        let sign = usize::from(field.starts_with(['+', '-']));
        let length = sign + field[sign..].bytes().take_while(u8::is_ascii_digit).count();
        if length == sign {
            return Err(invalid_value(
                &text[..text.floor_char_boundary(directive.spelling.len())],
                directive,
                "Value must be an integer.",
            ));
        }
        if let Some(width) = width.filter(|&width| length < width) {
            return Err(invalid_value(
                field,
                directive,
                &format!("Field requires {width} characters, but only {length} could be parsed."),
            ));
        }
        let Ok(value) = field[..length].parse::<i32>() else {
            bail!(
                DATETIME_FIELD_OVERFLOW,
                "value for \"{}\" in source string is out of range",
                directive.spelling
            );
        };
        let taken = self.rest.len() - text.len() + length;
        self.rest = &self.rest[taken..];
        Ok((value.into(), taken))
    }

    fn out_of_range(&self) -> Error {
        error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{}\"", self.input)
    }

    fn time_of_day(&self) -> Result<i64> {
        let seconds = self.get(Slot::SecondOfDay);
        let given_or = |slot, fallback| if self.get(slot) != 0 { self.get(slot) } else { fallback };
        let mut hour = given_or(Slot::Hour, seconds / 3600);
        let (minute, second) =
            (given_or(Slot::Minute, seconds / 60 % 60), given_or(Slot::Second, seconds % 60));
        if self.is_twelve_hour {
            if !(1..=12).contains(&hour) {
                return Err(error!(
                    INVALID_DATETIME_FORMAT,
                    "hour \"{hour}\" is invalid for the 12-hour clock"
                )
                .with_hint("Use the 24-hour clock, or give an hour between 1 and 12."));
            }
            hour = hour % 12 + 12 * self.get(Slot::Afternoon);
        }
        let micros = self.get(Slot::Millisecond) * 1000 + self.get(Slot::Microsecond);
        if [(hour, 24), (minute, 60), (second, 60), (micros, SECOND)]
            .iter()
            .any(|(value, end)| !(0..*end).contains(value))
        {
            return Err(self.out_of_range());
        }
        Ok(hour * HOUR + minute * MINUTE + second * SECOND + micros)
    }

    fn offset(&self) -> Result<Option<i64>> {
        let (hours, minutes) = (self.get(Slot::OffsetHour), self.get(Slot::OffsetMinute));
        if !(0..i64::from(OFFSET_LIMIT) / 3600).contains(&hours) || !(0..60).contains(&minutes) {
            bail!(
                INVALID_TIME_ZONE_DISPLACEMENT_VALUE,
                "time zone displacement out of range: \"{}\"",
                self.input
            );
        }
        Ok((self.offset_sign != 0).then_some(self.offset_sign * (hours * 3600 + minutes * 60)))
    }

    fn year(&self) -> i64 {
        let sign = if self.get(Slot::BeforeChrist) == 1 { -1 } else { 1 };
        let (century, year) = (self.get(Slot::Century) * sign, self.get(Slot::Year));
        match century {
            _ if year != 0 && (century == 0 || !self.has_short_year) => {
                year * sign + i64::from(year * sign < 0)
            }
            0 => 0,
            _ if year == 0 => {
                if century > 0 {
                    century * 100 - 99
                } else {
                    century * 100 + 1
                }
            }
            _ if year % 100 == 0 => century * 100 + i64::from(century < 0),
            1.. => (century - 1) * 100 + year % 100,
            _ => (century + 1) * 100 - year % 100 + 1,
        }
    }

    fn days(&self) -> Result<i64> {
        let mut date = Civil::new(self.year(), 1, 1);
        let (is_iso, week, mut day_of_year) =
            (self.is_iso == Some(true), self.get(Slot::Week), self.get(Slot::DayOfYear));
        if self.get(Slot::Julian) != 0 {
            date = Civil::from_days(self.get(Slot::Julian) - JULIAN_2000);
        }
        if week != 0 && is_iso {
            let from_monday =
                if self.get(Slot::Weekday) == 1 { 6 } else { (self.get(Slot::Weekday) - 2).max(0) };
            date = Civil::from_days(iso_year_start(date.year) + (week - 1) * 7 + from_monday);
        } else if week != 0 {
            day_of_year = (week - 1) * 7 + 1;
        }
        match (self.get(Slot::WeekOfMonth), self.get(Slot::Day)) {
            (0, 0) => {}
            (0, day) => date.day = day,
            (week, _) => date.day = (week - 1) * 7 + 1,
        }
        if self.get(Slot::Month) != 0 {
            date.month = self.get(Slot::Month);
        }
        if day_of_year != 0 && (date.month <= 1 || date.day <= 1) {
            if date.year == 0 && self.get(Slot::BeforeChrist) == 0 {
                bail!(INVALID_DATETIME_FORMAT, "cannot calculate day of year without year information");
            }
            if is_iso {
                return Ok(iso_year_start(date.year) + day_of_year - 1);
            }
            let within = Civil::from_days(Civil::new(date.year, 1, 1).days() + day_of_year - 1);
            if within.year != date.year {
                return Err(self.out_of_range());
            }
            date.month = if date.month <= 1 { within.month } else { date.month };
            date.day = if date.day <= 1 { within.day } else { date.day };
        }
        if date.is_valid() { Ok(date.days()) } else { Err(self.out_of_range()) }
    }
}

/// Where a numeric pattern's value goes, and its width. A quarter goes nowhere.
fn numeric_slot(pattern: Pattern) -> Option<(Slot, usize)> {
    Some(match pattern {
        Pattern::Century => (Slot::Century, 2),
        Pattern::Year(digits) | Pattern::IsoYear(digits) => (Slot::Year, digits),
        Pattern::YearWithComma => (Slot::Year, 5),
        Pattern::Month => (Slot::Month, 2),
        Pattern::WeekOfYear | Pattern::IsoWeek => (Slot::Week, 2),
        Pattern::WeekOfMonth => (Slot::WeekOfMonth, 1),
        Pattern::DayOfYear | Pattern::IsoDayOfYear => (Slot::DayOfYear, 3),
        Pattern::Day => (Slot::Day, 2),
        Pattern::Weekday | Pattern::IsoWeekday => (Slot::Weekday, 1),
        Pattern::Julian => (Slot::Julian, 1),
        Pattern::Hour12 | Pattern::Hour24 => (Slot::Hour, 2),
        Pattern::Minute => (Slot::Minute, 2),
        Pattern::Second => (Slot::Second, 2),
        Pattern::SecondOfDay => (Slot::SecondOfDay, 4),
        Pattern::Fraction(digits) => (Slot::Microsecond, digits),
        Pattern::Millisecond => (Slot::Millisecond, 3),
        Pattern::Microsecond => (Slot::Microsecond, 6),
        Pattern::OffsetHour => (Slot::OffsetHour, 2),
        Pattern::OffsetMinute => (Slot::OffsetMinute, 2),
        _ => return None,
    })
}

/// What to add to the last digits of a year to bring it nearest to 2020.
fn nearest_century(digits: i64) -> i64 {
    match digits {
        ..70 | 100..520 => 2000,
        70..100 => 1900,
        520..1000 => 1000,
        _ => 0,
    }
}

fn invalid_value(found: &str, directive: Directive, detail: &str) -> Error {
    error!(INVALID_DATETIME_FORMAT, "invalid value \"{found}\" for \"{}\"", directive.spelling)
        .with_detail(detail)
}
