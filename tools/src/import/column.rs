//! What a column's values can be read as, and the conversion of each once that is settled.

use std::borrow::Cow;

use anyhow::{Result, anyhow, bail, ensure};

use super::spelling::{self, DateOrder, DecimalMark};
use super::{Cell, Mark, json_lines};

const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];
const ORDERS: [DateOrder; 2] = [DateOrder::Dmy, DateOrder::Mdy];

/// A spreadsheet's serial numbers for the dates from 1950 to 2050.
const SERIAL_DATES: std::ops::Range<f64> = 18_264.0..54_789.0;

/// A line, and the value on it.
type Example = Option<(u64, String)>;

/// How a column's values fare under two rival readings, such as the two decimal marks.
#[derive(Default)]
pub struct Rivals {
    fitting: [u64; 2],
    misfit: [Example; 2],
    /// A value that fits both, with different meanings.
    pub ambiguous: Example,
}

impl Rivals {
    fn add<T: PartialEq>(&mut self, readings: &[Option<T>; 2], line: u64, text: &str) {
        let example = || (line, text.chars().take(60).collect());
        for (index, reading) in readings.iter().enumerate() {
            match reading {
                Some(_) => self.fitting[index] += 1,
                None => _ = self.misfit[index].get_or_insert_with(example),
            }
        }
        if matches!(readings, [Some(one), Some(other)] if one != other) {
            self.ambiguous.get_or_insert_with(example);
        }
    }

    /// The reading that fits more values, if one does.
    fn winner(&self) -> Option<usize> {
        (self.fitting[0] != self.fitting[1]).then(|| usize::from(self.fitting[1] > self.fitting[0]))
    }

    fn best(&self) -> (u64, &Example) {
        let index = self.winner().unwrap_or(0);
        (self.fitting[index], &self.misfit[index])
    }
}

#[derive(Default)]
pub struct Profile {
    pub values: u64,
    pub numbers: Rivals,
    pub dates: Rivals,
    booleans: u64,
    containers: u64,
    /// Values that are a number with a unit or a currency sign.
    measures: u64,
    /// Numbers that could be the days by which spreadsheets count dates.
    serial_dates: u64,
    /// Whether some number is not a `bigint`, under each decimal mark.
    needs_numeric: [bool; 2],
    /// Some digits would not survive as a number, as in a postcode or a telephone number.
    has_codes: bool,
    has_time: bool,
    zoned: u64,
}

fn read_number(cell: &Cell, mark: DecimalMark) -> Option<String> {
    if cell.mark == Mark::JsonNumber { Some(cell.text.clone()) } else { spelling::number(&cell.text, mark) }
}

impl Profile {
    pub fn add(&mut self, cell: &Cell, line: u64) -> Result<()> {
        let text = cell.text.as_str();
        ensure!(!text.contains('\0'), "line {line} has a NUL character, which text cannot hold");
        self.values += 1;
        self.booleans += u64::from(spelling::boolean(text).is_some());
        self.containers += u64::from(cell.mark == Mark::JsonOther && text.starts_with(['[', '{']));

        let numbers = MARKS.map(|mark| read_number(cell, mark));
        self.numbers.add(&numbers, line, text);
        for (needs_numeric, number) in self.needs_numeric.iter_mut().zip(&numbers) {
            *needs_numeric |= number.as_ref().is_some_and(|number| number.parse::<i64>().is_err());
        }
        self.serial_dates += u64::from(text.parse().is_ok_and(|days: f64| SERIAL_DATES.contains(&days)));
        if numbers == [None, None] {
            let quantity =
                text.trim_end_matches(|c: char| !c.is_ascii_digit()).trim_start_matches(['$', '€', '£', '¥']);
            self.measures += u64::from(MARKS.iter().any(|mark| spelling::number(quantity, *mark).is_some()));
        } else {
            self.has_codes |= cell.mark == Mark::JsonString
                || matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..] | [b'+', ..]);
        }

        let moments = ORDERS.map(|order| spelling::moment(text, order));
        self.dates.add(&moments, line, text);
        if let Some(moment) = moments.iter().flatten().next() {
            self.has_time |= moment.time.is_some();
            self.zoned += u64::from(moment.has_zone);
        }
        Ok(())
    }

    /// The decimal mark that the values themselves point to.
    pub fn decimal_mark(&self) -> Option<DecimalMark> {
        self.numbers.winner().filter(|_| self.numbers.best().1.is_none()).map(|index| MARKS[index])
    }

    pub fn date_order(&self) -> Option<DateOrder> {
        self.dates.winner().filter(|_| self.dates.best().1.is_none()).map(|index| ORDERS[index])
    }

    /// The type for a new column. One that is mostly numbers or dates, but not all, is refused.
    pub fn infer(&self, name: &str, mark: DecimalMark) -> Result<&'static str> {
        let is_mostly = |rivals: &Rivals, kind: &str| match rivals.best() {
            (fitting, Some((line, text))) if 2 * fitting > self.values => Err(anyhow!(
                "column {name} is mostly {kind}, but line {line} has {text:?}. Correct it, or use --null {text:?}, \
                 --skip {line} or --text {name}"
            )),
            (fitting, _) => Ok(fitting == self.values),
        };
        Ok(if self.values == 0 {
            "text"
        } else if self.containers > 0 {
            "jsonb"
        } else if self.booleans == self.values {
            "boolean"
        } else if !self.has_codes && is_mostly(&self.numbers, "numbers")? {
            if self.serial_dates == self.values {
                eprintln!(
                    "Note: column {name} is stored as numbers. If they are a spreadsheet's dates, save them as dates."
                );
            }
            if self.needs_numeric[mark as usize] { "numeric" } else { "bigint" }
        } else if is_mostly(&self.dates, "dates")? {
            ensure!(
                self.zoned == 0 || self.zoned == self.values,
                "only some times in column {name} have a time zone. Create the table first, or use --text {name}"
            );
            if self.zoned > 0 {
                "timestamptz"
            } else if self.has_time {
                "timestamp"
            } else {
                "date"
            }
        } else {
            if self.measures == self.values {
                eprintln!("Note: column {name} has units or signs beside its numbers, so it is text.");
            } else if self.numbers.best().0 == self.values {
                eprintln!(
                    "Note: column {name} has quoted numbers, leading zeros or plus signs, so it is text."
                );
            }
            "text"
        })
    }
}

/// A column of the table, and how to read it from the file.
pub struct Column {
    pub name: String,
    /// The type's name, as the server or a definition spells it.
    pub ty: String,
    /// The column's position in the file.
    pub source: usize,
    pub mark: DecimalMark,
    pub order: DateOrder,
}

impl Column {
    pub fn holds_numbers(&self) -> bool {
        self.holds_integers() || matches!(self.ty.as_str(), "numeric" | "float4" | "float8")
    }

    fn holds_integers(&self) -> bool {
        matches!(self.ty.as_str(), "bigint" | "int2" | "int4" | "int8")
    }

    pub fn holds_dates(&self) -> bool {
        matches!(self.ty.as_str(), "date" | "timestamp" | "timestamptz")
    }

    /// The value as the server should be given it.
    pub fn convert<'a>(&self, cell: &'a Cell, line: u64) -> Result<Cow<'a, str>> {
        let (text, name) = (cell.text.as_str(), &self.name);
        let unreadable = |kind| {
            anyhow!(
                "line {line}, column {name}: {text:?} is not {kind}. If it means NULL, use --null {text:?}"
            )
        };
        let is_special = || {
            ["nan", "inf", "infinity"].contains(&text.trim_start_matches(['-', '+']).to_lowercase().as_str())
        };
        Ok(if self.holds_numbers() && !is_special() {
            let mut number = read_number(cell, self.mark).ok_or_else(|| unreadable("a number"))?;
            if self.holds_integers()
                && let Some(point) = number.find('.')
                && number[point + 1..].bytes().all(|byte| byte == b'0')
            {
                number.truncate(point);
            }
            number.into()
        } else if self.holds_dates() && !is_special() {
            let moment = spelling::moment(text, self.order)
                .ok_or_else(|| unreadable("a date with a four-digit year"))?;
            let time = moment.time.unwrap_or_default();
            if self.ty == "date" && time.contains(|c| !matches!(c, '0' | ':' | '.'))
                || self.ty == "timestamp" && moment.has_zone
            {
                bail!("line {line}, column {name}: a {} would lose part of {text:?}", self.ty);
            }
            format!("{} {time}", moment.date).into()
        } else if self.ty.starts_with("json") && cell.mark == Mark::JsonString {
            serde_json::to_string(text)?.into()
        } else if self.ty.starts_with('_') && cell.mark == Mark::JsonOther && text.starts_with('[') {
            array_literal(text).map_err(|_| unreadable("an array"))?.into()
        } else {
            text.into()
        })
    }
}

/// A JSON array in the syntax of an SQL array of one dimension.
fn array_literal(json: &str) -> serde_json::Result<String> {
    let element = |element: &str| {
        let text = match element {
            "null" => return Ok("NULL".to_owned()),
            string if string.starts_with('"') => serde_json::from_str(string)?,
            other => other.to_owned(),
        };
        Ok(format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")))
    };
    let elements = json_lines::parts(json).map(element);
    Ok(format!("{{{}}}", elements.collect::<serde_json::Result<Vec<_>>>()?.join(",")))
}
