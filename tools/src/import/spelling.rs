//! Numbers, dates and Booleans as people write them, turned into the server's spelling.

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum DecimalMark {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
}

/// A date, as `YYYY-MM-DD` and whatever time followed it.
#[derive(Debug, PartialEq)]
pub struct Moment {
    pub date: String,
    pub time: Option<String>,
    pub has_zone: bool,
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)]
        .into_iter()
        .find(|(word, _)| text.eq_ignore_ascii_case(word))
        .map(|(_, value)| value)
}

pub fn is_number_or_date(text: &str) -> bool {
    [DecimalMark::Point, DecimalMark::Comma].into_iter().any(|mark| number(text, mark).is_some())
        || [DateOrder::Dmy, DateOrder::Mdy].into_iter().any(|order| moment(text, order).is_some())
}

/// Accepts grouped thousands, exponents, and the minus signs of typesetters and accountants.
pub fn number(text: &str, mark: DecimalMark) -> Option<String> {
    let text = text.trim();
    let negated = (text.strip_prefix(['-', '−']).or_else(|| text.strip_suffix('-')))
        .or_else(|| text.strip_prefix('(')?.strip_suffix(')'));
    let unsigned = negated.unwrap_or_else(|| text.strip_prefix('+').unwrap_or(text));
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (decimal, grouping) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let (whole, fraction) =
        mantissa.split_once(decimal).map_or((mantissa, None), |(whole, part)| (whole, Some(part)));

    let mut groups = whole.split([grouping, ' ', '\u{a0}', '\u{202f}', '\'', '’']);
    let first = groups.next()?;
    let is_grouped = || is_digits(first) && first.len() <= 3 && !first.starts_with('0');
    let is_whole_valid = is_digits(whole)
        || whole.is_empty() && fraction.is_some()
        || is_grouped() && groups.all(|group| group.len() == 3 && is_digits(group));
    let is_exponent_valid = exponent.is_empty() || exponent[1..].parse::<i16>().is_ok();
    if !is_whole_valid || !is_exponent_valid || !fraction.is_none_or(is_digits) {
        return None;
    }
    let mut plain = String::from(if negated.is_some() { "-" } else { "" });
    plain.extend(whole.chars().filter(char::is_ascii_digit));
    plain.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
    Some(plain + exponent)
}

/// Years must have four digits. `order` matters only for day and month in figures, without dots.
pub fn moment(text: &str, order: DateOrder) -> Option<Moment> {
    let text = text.trim();
    let (date, time) = match text.find(':') {
        Some(colon) => {
            let split = text[..colon].rfind([' ', 'T'])?;
            (&text[..split], Some(&text[split + 1..]))
        }
        None => (text, None),
    };
    let mut parts = date.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let (first, second, third, None) = (parts.next()?, parts.next()?, parts.next()?, parts.next()) else {
        return None;
    };
    let (year, month, day) = match (is_digits(first), is_digits(second)) {
        (true, _) if first.len() == 4 => (first, second, third),
        (false, _) => (third, first, second),
        (true, true) if order == DateOrder::Mdy && !date.contains('.') => (third, first, second),
        (true, _) => (third, second, first),
    };
    let named =
        || MONTHS.iter().position(|name| month.len() >= 3 && name.starts_with(&month.to_ascii_lowercase()));
    let month = month.parse::<usize>().ok().or_else(|| named().map(|index| index + 1))?;
    let day = day.parse::<usize>().ok()?;
    if year.len() != 4 || !is_digits(year) || !(1..=12).contains(&month) || !(1..=31).contains(&day) {
        return None;
    }
    let has_zone = time.map_or(Some(false), has_zone)?;
    Some(Moment { date: format!("{year}-{month:02}-{day:02}"), time: time.map(str::to_owned), has_zone })
}

/// `None` unless this is a time of day, perhaps with AM or PM and an offset from UTC.
fn has_zone(time: &str) -> Option<bool> {
    let is_clock = |c: char| c.is_ascii_digit() || c == ':';
    let rest = time.trim_start_matches(|c| is_clock(c) || c == '.').trim_start().to_ascii_lowercase();
    match rest.strip_prefix("am").or_else(|| rest.strip_prefix("pm")).unwrap_or(&rest).trim_start() {
        "" => Some(false),
        "z" | "utc" | "gmt" => Some(true),
        offset => offset.strip_prefix(['+', '-'])?.chars().all(is_clock).then_some(true),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_under_each_decimal_mark() {
        for (text, point, comma) in [
            ("1,234", Some("1234"), Some("1.234")),
            ("1,234.5", Some("1234.5"), None),
            ("(1.234,50)", None, Some("-1234.50")),
            ("1\u{a0}234,5", None, Some("1234.5")),
            ("0.125", Some("0.125"), None),
            ("−1.5E-3", Some("-1.5E-3"), None),
            ("12-", Some("-12"), Some("-12")),
            ("1.2.3", None, None),
            ("12 kg", None, None),
            ("-", None, None),
        ] {
            assert_eq!(number(text, DecimalMark::Point).as_deref(), point, "{text}");
            assert_eq!(number(text, DecimalMark::Comma).as_deref(), comma, "{text}");
        }
    }

    #[test]
    fn dates_read_under_each_order() {
        let read = |text, order| moment(text, order).map(|moment| moment.date);
        for text in ["2024/2/1", "01.02.2024", "1 Feb 2024", "February 1, 2024", "2024-02-01T10:30:00+01:00"]
        {
            assert_eq!(read(text, DateOrder::Mdy).unwrap(), "2024-02-01", "{text}");
        }
        assert_eq!(read("01/02/2024 1:05 PM", DateOrder::Dmy).unwrap(), "2024-02-01");
        assert_eq!(read("01/02/2024", DateOrder::Mdy).unwrap(), "2024-01-02");
        for text in ["13/01/2024", "01/02/24", "10:30", "2024-02-01 10:30 CET"] {
            assert_eq!(read(text, DateOrder::Mdy), None, "{text}");
        }
    }
}
