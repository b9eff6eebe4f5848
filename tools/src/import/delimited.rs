//! CSV and its relatives: finding the separator and the header, and reading the rows.

use anyhow::{Result, bail, ensure};

use super::lines::{Lines, MAX_ROW_BYTES};
use super::{ImportOptions, Mark, Row, Rows, spelling};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// How many records decide the separator and the header.
const SAMPLE_RECORDS: usize = 200;
const TOTAL_WORDS: [&str; 9] =
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "итого"];

pub fn parse_delimiter(text: &str) -> Result<char> {
    Ok(if matches!(text, "tab" | "\\t") { '\t' } else { text.parse()? })
}

struct Record {
    line: u64,
    fields: Vec<String>,
}

impl Record {
    fn filled(&self) -> impl Iterator<Item = &String> {
        self.fields.iter().filter(|field| !field.is_empty())
    }

    /// Whether this could name every column of `row` but its first few, as pandas and R leave an index unnamed.
    fn heads_indexed(&self, row: &Record) -> bool {
        let names = self.fields.iter().skip_while(|field| field.is_empty());
        self.fields.len() == row.fields.len()
            && 2 * self.filled().count() >= self.fields.len()
            && names.clone().all(|name| !name.is_empty())
    }
}

struct Records<'a> {
    lines: Lines<'a>,
    separator: char,
    trims: bool,
}

impl<'a> Records<'a> {
    fn open(options: &'a ImportOptions, separator: char) -> Result<Self> {
        Ok(Self { lines: Lines::open(options)?, separator, trims: !options.verbatim })
    }

    /// The next record that has a value.
    fn next(&mut self) -> Result<Option<Record>> {
        while let Some(text) = self.lines.next_filled()? {
            let record = Record { line: self.lines.number, fields: self.split(text)? };
            if record.filled().next().is_some() {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// Splits a record that starts with the line `text`, reading more lines while a quote is open.
    fn split(&mut self, mut text: String) -> Result<Vec<String>> {
        let (line, separator, mut fields, mut at) = (self.lines.number, self.separator, Vec::new(), 0);
        let is_padding = |c: char| c.is_whitespace() && c != separator;
        loop {
            let unpadded = text[at..].trim_start_matches(is_padding);
            let mut quoted = None;
            if unpadded.starts_with('"') {
                at = text.len() - unpadded.len();
                quoted = Some(self.read_quoted(&mut text, &mut at, line)?);
            }
            let end = text[at..].find(separator).map_or(text.len(), |offset| at + offset);
            let bare = text[at..end].trim_end_matches(['\r', '\n']);
            ensure!(
                quoted.is_none() || bare.trim().is_empty(),
                "line {line} has text after a closing quote. A quote inside a quoted field must be doubled"
            );
            fields.push(quoted.unwrap_or_else(|| if self.trims { bare.trim() } else { bare }.to_owned()));
            if end == text.len() {
                return Ok(fields);
            }
            at = end + separator.len_utf8();
        }
    }

    /// Reads the field whose opening quote is at `at`, and moves past its closing one.
    fn read_quoted(&mut self, text: &mut String, at: &mut usize, line: u64) -> Result<String> {
        let (start, mut searched) = (*at + 1, *at + 1);
        loop {
            match text[searched..].find('"').map(|offset| searched + offset) {
                Some(quote) if text[quote + 1..].starts_with('"') => searched = quote + 2,
                Some(quote) => {
                    *at = quote + 1;
                    return Ok(text[start..quote].replace("\"\"", "\""));
                }
                None => {
                    searched = text.len();
                    match self.lines.next()? {
                        Some(more) if text.len() < MAX_ROW_BYTES => text.push_str(more),
                        _ => bail!("a quote that opens on line {line} is never closed"),
                    }
                }
            }
        }
    }

    fn sample(mut self) -> Result<Vec<Record>> {
        std::iter::from_fn(|| self.next().transpose()).take(SAMPLE_RECORDS).collect()
    }
}

/// The line that Excel reads as naming the separator, and that separator.
fn declared_separator(options: &ImportOptions) -> Result<Option<(u64, char)>> {
    let mut lines = Lines::open(options)?;
    let first = lines.next_filled()?.unwrap_or_default();
    let declared =
        first.trim_end_matches(['\r', '\n']).strip_prefix("sep=").and_then(|rest| rest.parse().ok());
    Ok(declared.map(|separator| (lines.number, separator)))
}

/// The separator that gives most records the same number of fields, if that is more than one.
fn find_separator(options: &ImportOptions) -> Result<char> {
    let (mut candidates, mut failure) = (Vec::new(), None);
    for separator in SEPARATORS {
        let sample = Records::open(options, separator)?.sample();
        let Ok(sample) = sample.map_err(|error| failure.get_or_insert(error)) else { continue };
        let agreeing = |width| sample.iter().filter(|record| record.fields.len() == width).count();
        let widths = sample.iter().map(|record| record.fields.len()).filter(|width| *width > 1);
        let Some((records, width)) = widths.map(|width| (agreeing(width), width)).max() else { continue };
        if 2 * records >= sample.len() {
            candidates.push((records, width, separator));
        }
    }
    candidates.sort_unstable_by(|a, b| b.cmp(a));
    match (&candidates[..], failure) {
        ([(best, _, one), (second, _, other), ..], _) if best == second => {
            bail!("the fields could be separated by {one:?} or by {other:?}. Choose with --delimiter")
        }
        ([(.., separator), ..], _) => Ok(*separator),
        ([], Some(failure)) => Err(failure),
        ([], None) => Ok(','),
    }
}

/// The first of the fullest records, or one above it that leaves only an index unnamed. Titles and notes above the
/// header have fewer values.
fn find_header(sample: &[Record]) -> Result<&Record> {
    let Some(place) = (0..sample.len()).rev().max_by_key(|&place| sample[place].filled().count()) else {
        bail!("the file has no values")
    };
    let (above, fullest) = (&sample[..place], &sample[place]);
    let header = above.iter().find(|record| record.heads_indexed(fullest)).unwrap_or(fullest);
    let lacks_one_name = |record: &&Record| {
        let count = record.filled().count();
        count > 1
            && count + 1 == header.filled().count()
            && record.line < header.line
            && !record.filled().any(|field| spelling::is_number_or_date(field))
    };
    if let Some(rival) = above.iter().find(lacks_one_name) {
        bail!("line {} or line {} could name the columns. Choose with --header", rival.line, header.line);
    }
    if let Some(value) = header.filled().find(|field| spelling::is_number_or_date(field)) {
        bail!(
            "line {} should name the columns, but holds {value:?}. Give the header's line with --header, \
             or --header 0 if there is none",
            header.line
        );
    }
    Ok(header)
}

pub struct Delimited<'a> {
    options: &'a ImportOptions,
    records: Records<'a>,
    names: Vec<String>,
    /// Rows may leave out only columns that have no name.
    least_fields: usize,
    upcoming: Option<Record>,
}

impl<'a> Delimited<'a> {
    pub fn open(options: &'a ImportOptions, reports: bool) -> Result<Self> {
        let declared = declared_separator(options)?;
        let separator = options.delimiter.or(declared.map(|(_, separator)| separator));
        let separator = separator.map_or_else(|| find_separator(options), Ok)?;
        let start = declared.map_or(0, |(line, _)| line);
        let mut sample = Records::open(options, separator)?.sample()?;
        sample.retain(|record| record.line > start);
        let header = match options.header {
            Some(0) => None,
            Some(line) => Some(line),
            None => Some(find_header(&sample)?.line),
        };

        let (mut records, mut names) = (Records::open(options, separator)?, Vec::new());
        let mut upcoming = records.next()?;
        while let Some(record) = upcoming.take_if(|record| record.line <= header.unwrap_or(start)) {
            if Some(record.line) == header {
                names = record.fields;
            } else if reports && record.line > start {
                eprintln!("Note: line {} is above the header, and was left out.", record.line);
            }
            upcoming = records.next()?;
        }
        let least_fields = match header {
            Some(line) if names.is_empty() => bail!("line {line} names no columns. Check --header"),
            Some(_) => names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1),
            None => upcoming.as_ref().map_or(0, |first| first.fields.len()),
        };
        names.resize(names.len().max(least_fields), String::new());
        Ok(Self { options, records, names, least_fields, upcoming })
    }

    fn check(&self, record: &Record) -> Result<()> {
        let (line, count, expected) = (record.line, record.fields.len(), self.least_fields);
        ensure!(
            count >= expected && record.fields.iter().skip(self.names.len()).all(String::is_empty),
            "line {line} has {count} fields separated by {:?}, not {expected}. Check its quotes, name another \
             separator with --delimiter, or leave it out with --skip {line}",
            self.records.separator
        );
        let is_totals = || {
            let label = record.filled().next().map(|label| label.trim_end_matches(':').to_lowercase());
            label.is_some_and(|label| TOTAL_WORDS.contains(&label.as_str()))
        };
        ensure!(
            self.upcoming.is_some() || self.options.verbatim || !is_totals(),
            "line {line} looks like a row of totals. Leave it out with --skip {line}, or keep it with --verbatim"
        );
        Ok(())
    }
}

impl Rows for Delimited<'_> {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn implies_decimal_point(&self) -> bool {
        self.records.separator == ','
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Some(record) = std::mem::replace(&mut self.upcoming, self.records.next()?) else {
            return Ok(None);
        };
        self.check(&record)?;
        let cells = record.fields.into_iter().map(|field| self.options.cell(field, Mark::Untyped));
        Ok(Some(Row { line: record.line, cells: cells.collect() }))
    }
}
