//! Interprets the fields of a date, a time or a timestamp.

use super::lexer::{self, Field, Keyword, Shape};
use super::{Clock, Parsed, Problem, fraction, fraction_micros, leading_int4, offset};
use crate::datetime::abbreviations::{self, Abbreviation};
use crate::datetime::calendar::Civil;
use crate::datetime::fields::Unit;
use crate::datetime::style::FieldOrder;
use crate::datetime::{
    DAY, Date, HOUR, JULIAN_2000, MINUTE, SECOND, Time, TimeTz, TimeZone, Timestamp, zone,
};
use crate::{Environment, Type, Value};

/// A set of the parts of a moment. Each may be given only once.
type Parts = u16;
const YEAR: Parts = 1;
const MONTH: Parts = 1 << 1;
const DAY_OF_MONTH: Parts = 1 << 2;
const DAY_OF_YEAR: Parts = 1 << 3;
const HOURS: Parts = 1 << 4;
const MINUTES: Parts = 1 << 5;
const SECONDS: Parts = 1 << 6;
const ZONE: Parts = 1 << 7;
const DAYLIGHT: Parts = 1 << 8;
const MERIDIEM: Parts = 1 << 9;
const ERA: Parts = 1 << 10;
const WEEKDAY: Parts = 1 << 11;
const SPECIAL: Parts = 1 << 12;
const DATE: Parts = YEAR | MONTH | DAY_OF_MONTH;
const TIME: Parts = HOURS | MINUTES | SECONDS;

pub(super) fn parse(text: &str, ty: Type, env: &dyn Environment) -> Parsed<Value> {
    let mut moment = Moment::new(matches!(ty.unmodified(), Type::TIME | Type::TIMETZ), env);
    if let Some(date) = iso_date(text) {
        (moment.date, moment.seen) = (date, DATE);
    } else {
        let text = text.to_ascii_lowercase();
        let fields = lexer::fields(&text)?;
        for (index, field) in fields.iter().enumerate() {
            let parts = moment.field(field, index, &fields)?;
            moment.add(parts)?;
        }
    }
    moment.settle_date()?;
    moment.settle_hour()?;
    match ty.unmodified() {
        Type::TIME => Ok(moment.time()?.time.into()),
        Type::TIMETZ => Ok(moment.time()?.into()),
        Type::DATE => Ok(moment.date()?.into()),
        ty => Ok(moment.timestamp(ty == Type::TIMESTAMPTZ)?.into()),
    }
}

/// Reads exactly `yyyy-mm-dd`, which bulk loads are full of, without cutting it into fields.
fn iso_date(text: &str) -> Option<Civil> {
    let bytes @ [_, _, _, _, b'-', _, _, b'-', _, _] = text.as_bytes() else { return None };
    let number = |digits: &[u8]| {
        digits
            .iter()
            .try_fold(0, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + i64::from(digit - b'0')))
    };
    Some(Civil::new(number(&bytes[..4])?, number(&bytes[5..7])?, number(&bytes[8..])?))
}

/// What the next number is, when a word has said so.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    Unit(Unit),
    Time,
}

struct Moment<'a> {
    env: &'a dyn Environment,
    /// Whether a time of day is wanted, so that bare numbers are not dates.
    time_only: bool,
    seen: Parts,
    label: Option<Label>,
    date: Civil,
    day_of_year: i64,
    has_month_name: bool,
    has_short_year: bool,
    /// Whether the date is already on the internal calendar, with no era or century to supply.
    is_absolute: bool,
    before_christ: bool,
    clock: Clock,
    afternoon: Option<bool>,
    offset: i32,
    zone: Option<TimeZone>,
    special: Option<Timestamp>,
}

impl<'a> Moment<'a> {
    fn new(time_only: bool, env: &'a dyn Environment) -> Moment<'a> {
        Moment {
            env,
            time_only,
            seen: 0,
            label: None,
            date: Civil::new(0, 0, 0),
            day_of_year: 0,
            has_month_name: false,
            has_short_year: false,
            is_absolute: false,
            before_christ: false,
            clock: Clock::default(),
            afternoon: None,
            offset: 0,
            zone: None,
            special: None,
        }
    }

    fn has(&self, parts: Parts) -> bool {
        self.seen & parts == parts
    }

    fn add(&mut self, parts: Parts) -> Parsed<()> {
        if self.seen & parts != 0 {
            return Err(Problem::Syntax);
        }
        self.seen |= parts;
        Ok(())
    }

    fn field(&mut self, field: &Field, index: usize, all: &[Field]) -> Parsed<Parts> {
        let text = field.text.as_ref();
        let date_leads = |time_follows: bool| {
            index == 0 && all.len() > 1 && (time_follows || all[all.len() - 1].shape == Shape::Date)
        };
        match field.shape {
            Shape::Word => self.word(text, all.get(index + 1).map(|next| next.shape)),
            Shape::Signed => self.set_offset(offset(text)?),
            Shape::Time => {
                if self.label.take().is_some_and(|label| label != Label::Time) {
                    return Err(Problem::Syntax);
                }
                self.clock = Clock::parse(text, false)?;
                if self.clock.total() > DAY.into() { Err(Problem::FieldRange) } else { Ok(TIME) }
            }
            Shape::Date if self.label == Some(Label::Unit(Unit::Julian)) => {
                let (day, zone) = leading_int4(text)?;
                self.label = None;
                self.set_days(day - JULIAN_2000);
                Ok(DATE | TIME | self.set_offset(offset(zone)?)?)
            }
            Shape::Date
                if self.time_only && date_leads(all.get(1).is_some_and(|next| next.shape == Shape::Time)) =>
            {
                self.whole_date(text)
            }
            Shape::Date if self.time_only || self.label.is_some() || self.has(MONTH | DAY_OF_MONTH) => {
                self.after_date(text)
            }
            Shape::Date => self.whole_date(text),
            Shape::Number => match (self.label.take(), text.find('.')) {
                (Some(label), _) => self.labelled(label, text),
                (None, Some(_)) if self.seen & DATE == 0 && (!self.time_only || date_leads(false)) => {
                    self.whole_date(text)
                }
                (None, Some(3..)) => self.run_together(text),
                (None, _)
                    if self.time_only
                        || text.len() >= 6 && (self.seen & DATE == 0 || self.seen & TIME == 0) =>
                {
                    self.run_together(text)
                }
                (None, _) => self.date_part(text, self.has_month_name),
            },
        }
    }

    fn set_offset(&mut self, offset: i32) -> Parsed<Parts> {
        self.offset = offset;
        Ok(ZONE)
    }

    fn set_days(&mut self, days: i64) {
        self.date = Civil::from_days(days);
        self.is_absolute = true;
    }

    fn set_clock(&mut self, micros: i64) {
        self.clock = Clock {
            hour: micros / HOUR,
            minute: micros / MINUTE % 60,
            second: micros / SECOND % 60,
            micros: micros % SECOND,
        };
    }

    /// A field shaped like a date that cannot be one: a zone's name, or `hhmmss-zz`.
    fn after_date(&mut self, text: &str) -> Parsed<Parts> {
        match self.label.take() {
            None if !text.starts_with(|c: char| c.is_ascii_digit()) => {
                self.zone =
                    Some(TimeZone::named(text).ok_or_else(|| Problem::Other(zone::unrecognized(text)))?);
                Ok(ZONE)
            }
            None | Some(Label::Time) if !self.has(TIME) => {
                let (time, zone) = text.split_at(text.find('-').ok_or(Problem::Syntax)?);
                Ok(self.set_offset(offset(zone)?)? | self.run_together(time)?)
            }
            _ => Err(Problem::Syntax),
        }
    }

    /// Reads `1999-01-08` or `08-jan-1999`. The month's name, if any, is taken first.
    fn whole_date(&mut self, text: &str) -> Parsed<Parts> {
        let before = self.seen;
        let pieces = text.as_bytes().chunk_by(|a, b| {
            a.is_ascii_digit() && b.is_ascii_digit() || a.is_ascii_alphabetic() && b.is_ascii_alphabetic()
        });
        let pieces = pieces
            .filter(|piece| piece[0].is_ascii_alphanumeric())
            .filter_map(|piece| str::from_utf8(piece).ok());
        let is_number = |piece: &&str| piece.as_bytes()[0].is_ascii_digit();
        let mut has_month_name = false;
        for word in pieces.clone().filter(|piece| !is_number(piece)) {
            let Some(Keyword::Month(month)) = lexer::keyword(word) else { return Err(Problem::Syntax) };
            (self.date.month, has_month_name) = (month, true);
            self.add(MONTH)?;
        }
        for number in pieces.filter(is_number) {
            let parts = self.date_part(number, has_month_name)?;
            self.add(parts)?;
        }
        if self.seen & !(DAY_OF_YEAR | ZONE | WEEKDAY) != DATE {
            return Err(Problem::Syntax);
        }
        Ok(std::mem::replace(&mut self.seen, before) & !before)
    }

    /// Decides which part of the date a lone number is, from the parts so far and the DateStyle.
    fn date_part(&mut self, text: &str, has_month_name: bool) -> Parsed<Parts> {
        let (number, rest) = leading_int4(text)?;
        if rest.len() == text.len() {
            return Err(Problem::Syntax);
        }
        if !rest.is_empty() {
            self.clock.micros = fraction_micros(rest)?;
        }
        let order = self.env.date_style().order;
        let looks_like_year = text.len() >= 3 || order == FieldOrder::Ymd;
        let part = match self.seen & DATE {
            YEAR if text.len() == 3 && (1..=366).contains(&number) => {
                self.day_of_year = number;
                return Ok(DAY_OF_YEAR | MONTH | DAY_OF_MONTH);
            }
            0 if looks_like_year => YEAR,
            0 if order == FieldOrder::Dmy => DAY_OF_MONTH,
            0 | YEAR | DAY_OF_MONTH => MONTH,
            MONTH if has_month_name && looks_like_year => YEAR,
            MONTH => DAY_OF_MONTH,
            // What was taken for a short year was the day, as in `08-jan-1999` when years come first.
            seen if seen == YEAR | MONTH && has_month_name && text.len() >= 3 && self.has_short_year => {
                (self.date.day, self.date.year, self.has_short_year) = (self.date.year, number, false);
                return Ok(DAY_OF_MONTH);
            }
            seen if seen == YEAR | MONTH => DAY_OF_MONTH,
            seen if seen == MONTH | DAY_OF_MONTH => YEAR,
            DATE => return self.run_together(text),
            _ => return Err(Problem::Syntax),
        };
        match part {
            YEAR => (self.date.year, self.has_short_year) = (number, text.len() <= 2),
            MONTH => self.date.month = number,
            _ => self.date.day = number,
        }
        Ok(part)
    }

    /// Reads `yyyymmdd`, or `hhmmss.f` once the date is known.
    fn run_together(&mut self, text: &str) -> Parsed<Parts> {
        let number = |digits: &str| digits.parse::<i32>().map(i64::from).map_err(|_| Problem::FieldRange);
        if text.len() < 6 || text.contains('.') || self.time_only || self.has(DATE) {
            return self.run_together_time(text);
        }
        let (year, rest) = text.split_at(text.len() - 4);
        self.date = Civil::new(number(year)?, number(&rest[..2])?, number(&rest[2..])?);
        self.has_short_year = year.len() == 2;
        Ok(DATE)
    }

    fn run_together_time(&mut self, text: &str) -> Parsed<Parts> {
        let (digits, rest) = text.split_at(text.find('.').unwrap_or(text.len()));
        let packed = match (digits.len(), digits.parse::<i64>()) {
            (6, Ok(packed)) => packed,
            (4, Ok(packed)) => packed * 100,
            _ => return Err(Problem::Syntax),
        };
        self.clock = Clock {
            hour: packed / 10000,
            minute: packed / 100 % 100,
            second: packed % 100,
            micros: fraction_micros(rest)?,
        };
        Ok(TIME)
    }

    fn labelled(&mut self, label: Label, text: &str) -> Parsed<Parts> {
        let Label::Unit(unit) = label else { return self.run_together_time(text) };
        let (number, rest) = leading_int4(text)?;
        let (target, part) = match unit {
            Unit::Julian => {
                self.set_days(number - JULIAN_2000);
                if rest.is_empty() {
                    return Ok(DATE);
                }
                self.set_clock((fraction(rest)? * DAY as f64) as i64);
                return Ok(DATE | TIME);
            }
            Unit::Second => {
                self.clock.micros = fraction_micros(rest)?;
                (&mut self.clock.second, SECONDS)
            }
            _ if !rest.is_empty() => return Err(Problem::Syntax),
            Unit::Year => (&mut self.date.year, YEAR),
            Unit::Month if !self.has(MONTH | HOURS) => (&mut self.date.month, MONTH),
            Unit::Month | Unit::Minute => (&mut self.clock.minute, MINUTES),
            Unit::Day => (&mut self.date.day, DAY_OF_MONTH),
            _ => (&mut self.clock.hour, HOURS),
        };
        *target = number;
        Ok(part)
    }

    fn word(&mut self, word: &str, next: Option<Shape>) -> Parsed<Parts> {
        match (abbreviations::find(word), lexer::keyword(word)) {
            (Some(Abbreviation::Standard(minutes)), _) => self.set_offset(minutes * 60),
            (Some(Abbreviation::Daylight(minutes)), _) => Ok(DAYLIGHT | self.set_offset(minutes * 60)?),
            (None, Some(keyword)) => self.keyword(keyword, next),
            (varying, _) => {
                let zone =
                    varying.map_or_else(|| TimeZone::named(word), |found| TimeZone::abbreviated(word, found));
                self.zone = Some(zone.ok_or(Problem::Syntax)?);
                Ok(ZONE)
            }
        }
    }

    fn keyword(&mut self, keyword: Keyword, next: Option<Shape>) -> Parsed<Parts> {
        let now = || (self.env.time_zone(), self.env.transaction_start());
        Ok(match keyword {
            Keyword::Noise => 0,
            Keyword::Now => {
                let (zone, now) = now();
                self.set_days(zone.to_local(now).days());
                self.set_clock(zone.to_local(now).micros_of_day());
                DATE | TIME | self.set_offset(zone.offset_at(now))?
            }
            Keyword::Allballs => TIME | ZONE,
            Keyword::Daylight => {
                self.offset += 3600;
                DAYLIGHT
            }
            Keyword::Meridiem { afternoon } => {
                self.afternoon = Some(afternoon);
                MERIDIEM
            }
            Keyword::Era { before_christ } => {
                self.before_christ = before_christ;
                ERA
            }
            Keyword::Label(unit) => {
                self.label = Some(Label::Unit(unit));
                0
            }
            Keyword::TimeFollows
                if (self.time_only || self.has(DATE))
                    && matches!(next, Some(Shape::Number | Shape::Time | Shape::Date)) =>
            {
                self.label = Some(Label::Time);
                0
            }
            Keyword::TimeFollows => return Err(Problem::Syntax),
            _ if self.time_only => return Err(Problem::Syntax),
            Keyword::Weekday => WEEKDAY,
            Keyword::Month(month) => {
                // A number already taken for the month was the day.
                let was_day = self.seen & (MONTH | DAY_OF_MONTH) == MONTH
                    && !self.has_month_name
                    && (1..=31).contains(&self.date.month);
                if was_day {
                    self.date.day = self.date.month;
                }
                (self.date.month, self.has_month_name) = (month, true);
                if was_day { DAY_OF_MONTH } else { MONTH }
            }
            Keyword::Today(days) => {
                let (zone, now) = now();
                self.set_days(zone.to_local(now).days() + days);
                DATE
            }
            Keyword::Epoch => self.set_special(Timestamp::UNIX_EPOCH),
            Keyword::Infinity { negative: true } => self.set_special(Timestamp::NEGATIVE_INFINITY),
            Keyword::Infinity { negative: false } => self.set_special(Timestamp::INFINITY),
        })
    }

    fn set_special(&mut self, timestamp: Timestamp) -> Parts {
        self.special = Some(timestamp);
        SPECIAL
    }

    /// Supplies the era and century, and checks the parts that were given.
    fn settle_date(&mut self) -> Parsed<()> {
        if self.has(YEAR) && !self.is_absolute {
            self.date.year = match self.date.year {
                year @ 1.. if self.before_christ => 1 - year,
                year @ ..100 if self.has_short_year && !self.before_christ => {
                    year + if year < 70 { 2000 } else { 1900 }
                }
                year @ 1.. => year,
                _ => return Err(Problem::FieldRange),
            };
        }
        if self.has(DAY_OF_YEAR) {
            self.date = Civil::from_days(Civil::new(self.date.year, 1, 1).days() + self.day_of_year - 1);
        }
        if self.has(MONTH) && !(1..=12).contains(&self.date.month)
            || self.has(DAY_OF_MONTH) && !(1..=31).contains(&self.date.day)
        {
            return Err(Problem::MonthOrDayRange);
        }
        if self.has(DATE) && !self.date.is_valid() { Err(Problem::FieldRange) } else { Ok(()) }
    }

    fn settle_hour(&mut self) -> Parsed<()> {
        if let Some(afternoon) = self.afternoon {
            if self.clock.hour > 12 {
                return Err(Problem::FieldRange);
            }
            self.clock.hour = self.clock.hour % 12 + if afternoon { 12 } else { 0 };
        }
        if self.clock.total() > DAY.into() || self.clock.minute >= 60 || self.clock.second > 60 {
            return Err(Problem::FieldRange);
        }
        // `dst` can only modify a fixed offset.
        if self.has(DAYLIGHT) && (self.zone.is_some() || !self.has(ZONE)) {
            Err(Problem::Syntax)
        } else {
            Ok(())
        }
    }

    fn days(&self) -> Parsed<i64> {
        if self.has(DATE) { Ok(self.date.days()) } else { Err(Problem::Syntax) }
    }

    fn local(&self, days: i64) -> Parsed<Timestamp> {
        Timestamp::local(days, self.clock.total() as i64).map_err(|_| Problem::ValueRange)
    }

    fn offset_at(&self, local: Timestamp) -> i32 {
        match &self.zone {
            Some(zone) => zone.offset_for_local(local),
            None if self.has(ZONE) => self.offset,
            None => self.env.time_zone().offset_for_local(local),
        }
    }

    fn date(&self) -> Parsed<Date> {
        match self.special {
            Some(special) => Ok(special.date()),
            None => Date::from_days(self.days()?).map_err(|_| Problem::ValueRange),
        }
    }

    fn timestamp(&self, has_zone: bool) -> Parsed<Timestamp> {
        if let Some(special) = self.special {
            return Ok(special);
        }
        let local = self.local(self.days()?)?;
        let offset = if has_zone { self.offset_at(local) } else { 0 };
        local.plus_micros(-i64::from(offset) * SECOND).map_err(|_| Problem::ValueRange)
    }

    fn time(&self) -> Parsed<TimeTz> {
        if !self.has(TIME) {
            return Err(Problem::Syntax);
        }
        // A zone's name, unlike an abbreviation, may not assume today's date.
        let needs_date = |zone: &TimeZone| {
            zone.fixed_offset().is_none() && abbreviations::find(&zone.name().to_ascii_lowercase()).is_none()
        };
        let days = match self.seen & DATE != 0 || self.zone.as_ref().is_some_and(needs_date) {
            true => self.days()?,
            false => self.env.time_zone().to_local(self.env.transaction_start()).days(),
        };
        Ok(TimeTz { time: Time(self.clock.total() as i64), offset: self.offset_at(self.local(days)?) })
    }
}
