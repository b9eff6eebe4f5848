//! `quorate import`: loads CSV, TSV, JSON Lines, Parquet and Arrow as people really save them.
//!
//! A text file is read twice, in bounded memory. The first pass finds the one way in which each column
//! can be read; the second sends it as a single COPY. Where a file allows two readings, or a value
//! fits none, nothing is loaded and the message names the line and the option that settles it.

mod column;
mod delimited;
mod json_lines;
mod lines;
mod spelling;
mod table;
mod typed;

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use futures::SinkExt;
use quorate_values::encoding::text::quote_identifier;
use tokio_postgres::Client;

use crate::client::{Target, explain};
use column::{Column, Profile};
use lines::Lines;
use spelling::{DateOrder, DecimalMark};
use table::Table;

const COPY_CHUNK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Csv,
    Jsonl,
}

#[derive(Args)]
#[command(after_help = "\
Examples:
  quorate import customers.csv
  quorate import export.csv --table sales.orders --encoding windows-1252 --dates dmy --null n/a")]
pub struct ImportOptions {
    /// A CSV, TSV, JSON Lines, Parquet or Arrow file, or a folder of Parquet files
    file: PathBuf,

    /// A libpq connection string
    #[arg(long)]
    url: Option<String>,

    /// The table to add to, created if missing [default: the file's name]
    #[arg(long, value_name = "[SCHEMA.]NAME")]
    table: Option<String>,

    /// [default: told from the contents]
    #[arg(long, value_enum)]
    format: Option<Format>,

    /// Needed unless the file is UTF-8 or UTF-16; for example windows-1252, gbk or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,

    /// One character, or `tab` [default: told from the contents]
    #[arg(long, value_name = "CHARACTER", value_parser = delimited::parse_delimiter)]
    delimiter: Option<char>,

    /// The line that names the columns, or 0 if none does [default: told from the contents]
    #[arg(long, value_name = "LINE")]
    header: Option<u64>,

    /// Lines to leave out, such as units or totals
    #[arg(long, value_name = "LINES", value_delimiter = ',')]
    skip: Vec<u64>,

    /// How to read a date such as 01/02/2024
    #[arg(long, value_enum)]
    dates: Option<DateOrder>,

    /// The decimal mark in a number such as 1,234
    #[arg(long, value_enum)]
    decimal: Option<DecimalMark>,

    /// A text that stands for NULL, as an empty field does; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,

    /// Columns of a new table to make text, whatever they hold
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    text: Vec<String>,

    /// Keep spaces around fields, decomposed accents, and a last row that looks like totals
    #[arg(long)]
    verbatim: bool,
}

/// How the file marked a value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    /// A field of a delimited file, which may be anything.
    Untyped,
    JsonString,
    JsonNumber,
    /// A Boolean, array or object.
    JsonOther,
}

struct Cell {
    text: String,
    mark: Mark,
}

/// One row of the file. Missing cells at the end are NULL.
struct Row {
    line: u64,
    cells: Vec<Option<Cell>>,
}

trait Rows {
    /// The columns' names so far.
    fn names(&self) -> &[String];

    /// Whether `1.234` can only have a decimal point.
    fn implies_decimal_point(&self) -> bool;

    fn next(&mut self) -> Result<Option<Row>>;
}

impl ImportOptions {
    /// Whether any option says how to read text.
    fn describes_text(&self) -> bool {
        self.format.is_some()
            || self.encoding.is_some()
            || self.delimiter.is_some()
            || self.header.is_some()
            || self.dates.is_some()
            || self.decimal.is_some()
            || !self.skip.is_empty()
            || !self.null.is_empty()
            || self.verbatim
    }

    fn cell(&self, text: String, mark: Mark) -> Option<Cell> {
        use unicode_normalization::UnicodeNormalization;
        let is_kept = self.verbatim || text.is_ascii() || mark == Mark::JsonOther;
        let text = if is_kept { text } else { text.nfc().collect() };
        let is_null = mark == Mark::Untyped && text.is_empty() || self.null.contains(&text);
        (!is_null).then_some(Cell { text, mark })
    }

    /// Starts a pass over the file. What it leaves out is said on the first.
    fn rows(&self, is_first_pass: bool) -> Result<Box<dyn Rows + '_>> {
        let mut start = Lines::open(self)?;
        let Some(first) = start.next_filled()? else { bail!("the file is empty") };
        let extension = self.file.extension().unwrap_or_default().to_ascii_lowercase();
        let is_json = first.trim_start().starts_with('{')
            || ["json", "jsonl", "ndjson"].iter().any(|json| extension == *json);
        Ok(match self.format.unwrap_or(if is_json { Format::Jsonl } else { Format::Csv }) {
            Format::Jsonl => Box::new(json_lines::JsonLines::open(self)?),
            Format::Csv => Box::new(delimited::Delimited::open(self, is_first_pass)?),
        })
    }
}

pub async fn run(options: &ImportOptions) -> Result<()> {
    let client = Target::new(options.url.as_deref())?.connect().await?;
    let table = Table::find(&client, options).await?;
    let count = match typed::find(&options.file) {
        Ok(files) if files.is_empty() => import(&client, &table, options).await,
        Ok(files) => typed::import(&client, &table, &files, options).await,
        Err(error) => Err(error),
    };
    let count = count.with_context(|| options.file.display().to_string())?;
    println!("Loaded {count} {} into {}.", if count == 1 { "row" } else { "rows" }, table.name);
    Ok(())
}

async fn import(client: &Client, table: &Table, options: &ImportOptions) -> Result<u64> {
    let (mut rows, mut profiles, mut count) = (options.rows(true)?, Vec::<Profile>::new(), 0);
    while let Some(row) = rows.next()? {
        profiles.resize_with(rows.names().len(), Profile::default);
        for (profile, cell) in profiles.iter_mut().zip(&row.cells) {
            cell.iter().try_for_each(|cell| profile.add(cell, row.line))?;
        }
        count += 1;
    }
    ensure!(count > 0 || table.exists(), "there are no rows to tell the columns' types from");
    profiles.resize_with(rows.names().len(), Profile::default);
    let columns = table.columns(&*rows, &profiles, options)?;
    drop(rows);

    let typed: Vec<_> = columns.iter().map(|column| (column.name.clone(), column.ty.clone())).collect();
    table.fill(client, &typed, copy(client, table, &columns, options)).await
}

async fn copy(client: &Client, table: &Table, columns: &[Column], options: &ImportOptions) -> Result<u64> {
    let names: Vec<_> = columns.iter().map(|column| quote_identifier(&column.name)).collect();
    let statement = format!("COPY {} ({}) FROM STDIN", table.name, names.join(", "));
    let refused = |error| locate(error, options);
    let mut sink = std::pin::pin!(client.copy_in(&statement).await.map_err(explain)?);
    let (mut rows, mut chunk) = (options.rows(false)?, String::new());
    while let Some(row) = rows.next()? {
        for (index, column) in columns.iter().enumerate() {
            chunk.extend((index > 0).then_some('\t'));
            match row.cells.get(column.source).and_then(Option::as_ref) {
                None => chunk.push_str("\\N"),
                Some(cell) => push_escaped(&column.convert(cell, row.line)?, &mut chunk),
            }
        }
        chunk.push('\n');
        if chunk.len() >= COPY_CHUNK_BYTES {
            sink.send(bytes::Bytes::from(std::mem::take(&mut chunk))).await.map_err(refused)?;
        }
    }
    sink.send(chunk.into()).await.map_err(refused)?;
    drop(rows);
    sink.finish().await.map_err(refused)
}

fn push_escaped(text: &str, out: &mut String) {
    for character in text.chars() {
        match character {
            '\\' => out.push_str("\\\\"),
            '\t' => out.push_str("\\t"),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            _ => out.push(character),
        }
    }
}

/// The server counts the rows that it was sent. This finds the file's line for the one it refused.
fn locate(error: tokio_postgres::Error, options: &ImportOptions) -> anyhow::Error {
    let place = || {
        let rest = error.as_db_error()?.where_()?.split_once(", line ")?.1;
        let (number, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        let mut rows = options.rows(false).ok()?;
        let row =
            std::iter::from_fn(|| rows.next().ok()?).nth(number.parse::<usize>().ok()?.checked_sub(1)?)?;
        Some(format!("line {}{}", row.line, rest.split(':').next()?))
    };
    match place() {
        Some(place) => explain(error).context(place),
        None => explain(error),
    }
}
