//! The templates of `to_char`, `to_date` and `to_timestamp`, such as `YYYY-MM-DD HH24:MI`.

mod read;
mod write;

use crate::Result;

pub(crate) use read::{to_date, to_timestamp};
pub(crate) use write::{format_interval, format_timestamp};

const ROMAN_MONTHS: [&str; 12] = ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pattern {
    Era {
        dotted: bool,
    },
    Meridiem {
        dotted: bool,
    },
    Century,
    /// The last so many digits of the year.
    Year(usize),
    YearWithComma,
    IsoYear(usize),
    Quarter,
    Month,
    MonthName {
        short: bool,
    },
    RomanMonth,
    WeekOfYear,
    WeekOfMonth,
    IsoWeek,
    DayOfYear,
    IsoDayOfYear,
    Day,
    Weekday,
    IsoWeekday,
    DayName {
        short: bool,
    },
    Julian,
    Hour12,
    Hour24,
    Minute,
    Second,
    SecondOfDay,
    /// So many digits of the fraction of a second.
    Fraction(usize),
    Millisecond,
    Microsecond,
    ZoneName,
    Offset,
    OffsetHour,
    OffsetMinute,
    /// Makes reading strict about spaces.
    Exact,
}

/// A pattern is written in upper or in lower case, and a name also capitalized. Longer ones come first.
const PATTERNS: &[(&str, Pattern)] = &[
    ("A.D.", Pattern::Era { dotted: true }),
    ("B.C.", Pattern::Era { dotted: true }),
    ("AD", Pattern::Era { dotted: false }),
    ("BC", Pattern::Era { dotted: false }),
    ("A.M.", Pattern::Meridiem { dotted: true }),
    ("P.M.", Pattern::Meridiem { dotted: true }),
    ("AM", Pattern::Meridiem { dotted: false }),
    ("PM", Pattern::Meridiem { dotted: false }),
    ("CC", Pattern::Century),
    ("DAY", Pattern::DayName { short: false }),
    ("DY", Pattern::DayName { short: true }),
    ("DDD", Pattern::DayOfYear),
    ("DD", Pattern::Day),
    ("D", Pattern::Weekday),
    ("FF1", Pattern::Fraction(1)),
    ("FF2", Pattern::Fraction(2)),
    ("FF3", Pattern::Fraction(3)),
    ("FF4", Pattern::Fraction(4)),
    ("FF5", Pattern::Fraction(5)),
    ("FF6", Pattern::Fraction(6)),
    ("FX", Pattern::Exact),
    ("HH24", Pattern::Hour24),
    ("HH12", Pattern::Hour12),
    ("HH", Pattern::Hour12),
    ("IDDD", Pattern::IsoDayOfYear),
    ("ID", Pattern::IsoWeekday),
    ("IW", Pattern::IsoWeek),
    ("IYYY", Pattern::IsoYear(4)),
    ("IYY", Pattern::IsoYear(3)),
    ("IY", Pattern::IsoYear(2)),
    ("I", Pattern::IsoYear(1)),
    ("J", Pattern::Julian),
    ("MI", Pattern::Minute),
    ("MM", Pattern::Month),
    ("MONTH", Pattern::MonthName { short: false }),
    ("MON", Pattern::MonthName { short: true }),
    ("MS", Pattern::Millisecond),
    ("OF", Pattern::Offset),
    ("Q", Pattern::Quarter),
    ("RM", Pattern::RomanMonth),
    ("SSSSS", Pattern::SecondOfDay),
    ("SSSS", Pattern::SecondOfDay),
    ("SS", Pattern::Second),
    ("TZH", Pattern::OffsetHour),
    ("TZM", Pattern::OffsetMinute),
    ("TZ", Pattern::ZoneName),
    ("US", Pattern::Microsecond),
    ("WW", Pattern::WeekOfYear),
    ("W", Pattern::WeekOfMonth),
    ("Y,YYY", Pattern::YearWithComma),
    ("YYYY", Pattern::Year(4)),
    ("YYY", Pattern::Year(3)),
    ("YY", Pattern::Year(2)),
    ("Y", Pattern::Year(1)),
];

#[derive(Clone, Copy)]
struct Directive<'a> {
    pattern: Pattern,
    /// The pattern as it was written, which gives the case of a name.
    spelling: &'a str,
    /// `FM`: no padding.
    fill_mode: bool,
    /// `TM`: names are not padded.
    translated: bool,
    /// `TH` or `th`.
    ordinal: Option<&'a str>,
}

#[derive(Clone, Copy)]
enum Node<'a> {
    Directive(Directive<'a>),
    /// A space or punctuation outside quotes.
    Separator(char),
    Literal(char),
}

fn is_separator(character: char) -> bool {
    character.is_ascii_punctuation() || crate::encoding::text::is_space(character)
}

/// Takes a word off the front, if it is there in upper or lower case.
fn take_word<'a>(rest: &mut &'a str, word: &str, may_capitalize: bool) -> Option<&'a str> {
    let (found, after) =
        rest.split_at_checked(word.len()).filter(|(found, _)| found.eq_ignore_ascii_case(word))?;
    let lower_from = usize::from(may_capitalize);
    (found == word || !found[lower_from..].contains(|c: char| c.is_ascii_uppercase())).then(|| {
        *rest = after;
        found
    })
}

fn parse(mut rest: &str) -> Result<Vec<Node<'_>>> {
    quorate_memory::admit(rest.len() * size_of::<Node>())?;
    let mut nodes = Vec::with_capacity(rest.len());
    while !rest.is_empty() {
        let fill_mode = take_word(&mut rest, "FM", false).is_some();
        let translated = !fill_mode && take_word(&mut rest, "TM", false).is_some();
        let found = PATTERNS.iter().find_map(|&(word, pattern)| {
            let is_name = matches!(pattern, Pattern::DayName { .. } | Pattern::MonthName { .. });
            Some((take_word(&mut rest, word, is_name)?, pattern))
        });
        if let Some((spelling, pattern)) = found {
            let ordinal = take_word(&mut rest, "TH", false);
            rest = rest.strip_prefix("SP").filter(|_| ordinal.is_none()).unwrap_or(rest);
            nodes.push(Node::Directive(Directive { pattern, spelling, fill_mode, translated, ordinal }));
        } else if rest.starts_with('"') {
            nodes.extend(take_quoted(&mut rest).chars().map(Node::Literal));
        } else {
            nodes.extend(
                take_character(&mut rest)
                    .map(|c| if is_separator(c) { Node::Separator(c) } else { Node::Literal(c) }),
            );
        }
    }
    Ok(nodes)
}

/// Takes a template's text in double quotes, where a backslash escapes any character.
pub(crate) fn take_quoted(rest: &mut &str) -> String {
    let mut characters = rest[1..].chars();
    let mut text = String::new();
    while let Some(character) = characters.next().filter(|&character| character != '"') {
        text.push(if character == '\\' { characters.next().unwrap_or('\\') } else { character });
    }
    *rest = characters.as_str();
    text
}

/// Takes one character of a template, where a backslash escapes only a double quote.
pub(crate) fn take_character(rest: &mut &str) -> Option<char> {
    let mut characters = rest[usize::from(rest.starts_with("\\\""))..].chars();
    let character = characters.next();
    *rest = characters.as_str();
    character
}

/// The English ordinal ending for a number's digits, in upper or lower case.
pub(crate) fn ordinal_ending(digits: &str, upper: bool) -> String {
    let ending = match digits.as_bytes() {
        [.., b'1', _] => "th",
        [.., b'1'] => "st",
        [.., b'2'] => "nd",
        [.., b'3'] => "rd",
        _ => "th",
    };
    if upper { ending.to_ascii_uppercase() } else { ending.to_owned() }
}
