//! The Gregorian calendar, and ISO weeks. Days count from 2000-01-01; year 0 is 1 BC.

pub(crate) const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(crate) const DAY_NAMES: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

/// The calendar repeats itself, weekdays and all, every 400 years.
pub(crate) const DAYS_PER_CYCLE: i64 = 146_097;
/// The day number of 2000-03-01. Reckoning years from March puts the leap day last.
const MARCH_2000: i64 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Civil {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

pub(crate) fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

impl Civil {
    pub fn new(year: i64, month: i64, day: i64) -> Civil {
        Civil { year, month, day }
    }

    pub fn is_valid(self) -> bool {
        (1..=12).contains(&self.month) && (1..=days_in_month(self.year, self.month)).contains(&self.day)
    }

    pub fn from_days(days: i64) -> Civil {
        let (cycle, day) =
            ((days - MARCH_2000).div_euclid(DAYS_PER_CYCLE), (days - MARCH_2000).rem_euclid(DAYS_PER_CYCLE));
        let year = (day - day / 1460 + day / 36524 - day / (DAYS_PER_CYCLE - 1)) / 365;
        let day = day - (365 * year + year / 4 - year / 100);
        let month = (5 * day + 2) / 153;
        Civil {
            year: 2000 + cycle * 400 + year + month / 10,
            month: (month + 2) % 12 + 1,
            day: day - (153 * month + 2) / 5 + 1,
        }
    }

    pub fn days(self) -> i64 {
        let year = self.year - 2000 - i64::from(self.month <= 2);
        let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
        MARCH_2000 + year * 365 + leap_days + (153 * ((self.month + 9) % 12) + 2) / 5 + self.day - 1
    }

    /// The same day of another month, or that month's last.
    pub fn plus_months(self, months: i64) -> Civil {
        let index = self.year * 12 + self.month - 1 + months;
        let (year, month) = (index.div_euclid(12), index.rem_euclid(12) + 1);
        Civil { year, month, day: self.day.min(days_in_month(year, month)) }
    }

    pub fn day_of_year(self) -> i64 {
        self.days() - Civil::new(self.year, 1, 1).days() + 1
    }

    /// The ISO year and week, which are those of the week's Thursday.
    pub fn iso_week(self) -> (i64, i64) {
        let thursday = Civil::from_days(self.days() + 4 - iso_weekday(self.days()));
        (thursday.year, (thursday.day_of_year() + 6) / 7)
    }
}

/// The day of the week, from 0 for Sunday.
pub(crate) fn weekday(days: i64) -> i64 {
    (days + 6).rem_euclid(7)
}

/// The day of the week, from 1 for Monday.
pub(crate) fn iso_weekday(days: i64) -> i64 {
    (days + 5).rem_euclid(7) + 1
}

/// The Monday of an ISO year's first week.
pub(crate) fn iso_year_start(year: i64) -> i64 {
    let fourth = Civil::new(year, 1, 4).days();
    fourth + 1 - iso_weekday(fourth)
}

/// The year as people count it, without its era.
pub(crate) fn year_of_era(year: i64) -> i64 {
    if year > 0 { year } else { 1 - year }
}

/// Which century or millennium a year is in, given its length. Those before Christ are negative.
pub(crate) fn period_of(year: i64, length: i64) -> i64 {
    (year_of_era(year) + length - 1) / length * if year > 0 { 1 } else { -1 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_and_dates_advance_together() {
        let mut date = Civil::new(-401, 1, 1);
        for days in date.days()..Civil::new(1, 1, 1).days() {
            assert_eq!((Civil::from_days(days), date.days()), (date, days));
            date.day += 1;
            if !date.is_valid() {
                date = Civil { day: 1, ..date }.plus_months(1);
            }
        }
        assert_eq!(Civil::new(2000, 1, 1).days(), 0);
    }
}
