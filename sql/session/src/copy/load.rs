//! COPY FROM.

use std::fs::File;
use std::io::Read;

use quorate_bind::{Binder, Place};
use quorate_catalog::{Column, Operation, Relation, has_instead_trigger};
use quorate_context::Context;
use quorate_execute::RowExpressions;
use quorate_execute::write::RowWriter;
use quorate_syntax::session::{Copy, CopyEndpoint};
use quorate_values::encoding::text;
use quorate_values::{Error, Result, Value, bail, error};

use super::fields::Fields;
use super::input::{Input, Source};
use super::options::{Format, Header, Options};
use super::{SIGNATURE, columnar, file_error, options_for, require_regular};
use crate::Reply;
use crate::output::{Output, check_null, read_field};

const FILE_CHUNK_BYTES: u64 = 64 << 10;
/// How much of a bad value an error quotes.
const QUOTED_BYTES: usize = 100;

pub(super) fn run(
    cx: &Context,
    copy: &Copy,
    table: &Relation,
    columns: &[&Column],
    output: &mut Output,
) -> Result<u64> {
    if !table.is_temporary() {
        cx.require_writable("COPY FROM")?;
    }
    let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
    let options = options_for(cx, copy, &names, Some(table))?;
    if !table.is_table() && !has_instead_trigger(table, Operation::Insert) {
        bail!(WRONG_OBJECT_TYPE, "cannot copy to {} \"{}\"", table.kind.noun(), table.name);
    }
    let filter = copy.filter.as_ref().map(|filter| {
        RowExpressions::compile(
            &[&Binder::new(cx).expression(filter, Place::CopyFilter(table))?],
            cx.catalog(),
        )
    });
    let filter = filter.transpose()?;
    let positions: Vec<_> = columns.iter().map(|column| column.position()).collect();
    quorate_bind::require_on_columns(
        cx,
        table,
        quorate_catalog::Privileges::INSERT,
        positions.iter().copied(),
    )?;
    if quorate_context::access::row_security_applies(cx, table) {
        quorate_context::access::check_row_security_is_on(cx, table)?;
        return Err(error!(FEATURE_NOT_SUPPORTED, "COPY FROM not supported with row-level security")
            .with_hint("Use INSERT statements instead."));
    }
    let writer = RowWriter::new(cx, table.id, &positions)?.with_filter(filter);
    let tracker = super::track(cx, copy, Some(table));
    let writer = writer.with_progress(tracker.progress.clone());
    let load = |uncounted: Source| {
        let source: Source = &mut |into| {
            let before = into.len();
            uncounted(into).inspect(|_| tracker.progress.bytes.add(into.len().saturating_sub(before)))
        };
        if let Format::Columnar(container) = options.format {
            return columnar::load(cx, container, source, table, columns, writer);
        }
        let input = Input::new(source);
        Load { cx, table, columns, options: &options, input, fields: Fields::default(), line: 0 }.run(writer)
    };
    match &copy.endpoint {
        CopyEndpoint::File(path) => {
            require_regular(path)?;
            let file = File::open(path)
                .and_then(quorate_context::files::keep)
                .map_err(|error| file_error(path, &error))?;
            load(&mut |into| match (&file).take(FILE_CHUNK_BYTES).read_to_end(into) {
                Ok(count) => Ok(count > 0),
                Err(error) => Err(file_error(path, &error)),
            })
        }
        CopyEndpoint::Client => {
            output.client.send(Reply::CopyIn { format: options.wire_format(), width: columns.len() });
            output.flush(cx)?;
            load(&mut |into| cx.check_interrupts().and_then(|()| output.client.read_copy_data(into)))
        }
    }
}

struct Load<'a, 's> {
    cx: &'a Context,
    table: &'a Relation,
    columns: &'a [&'a Column],
    options: &'a Options,
    input: Input<'s>,
    fields: Fields,
    line: u64,
}

impl Load<'_, '_> {
    fn run(mut self, mut writer: RowWriter) -> Result<u64> {
        let start: [u8; 3] = self.input.peek(3)?.try_into().unwrap_or_default();
        self.write_rows(&mut writer).map_err(|mut error| {
            let line = writer.failed_line().unwrap_or(self.line);
            error.context.get_or_insert_with(|| format!("COPY {}, line {line}", self.table.name));
            match likely_cause(start).filter(|_| error.code.as_str().starts_with("22")) {
                Some(hint) => error.with_hint(hint),
                None => error,
            }
        })
    }

    fn write_rows(&mut self, writer: &mut RowWriter) -> Result<u64> {
        let is_binary = self.options.format == Format::Binary;
        if is_binary {
            self.read_signature()?;
        } else if self.options.header != Header::Absent && !self.read_header()? {
            return writer.finish(self.cx);
        }
        loop {
            self.line += 1;
            self.cx.check_interrupts()?;
            match if is_binary { self.binary_row()? } else { self.text_row()? } {
                Some(row) => writer.push(self.cx, row, self.line)?,
                None => return writer.finish(self.cx),
            }
        }
    }

    fn read_fields(&mut self) -> Result<bool> {
        let Some(line) = self.input.line(self.options)? else { return Ok(false) };
        self.fields.split(&self.options.encoding.decode(line)?, self.options).map(|()| true)
    }

    fn read_header(&mut self) -> Result<bool> {
        self.line += 1;
        if self.options.header == Header::Present {
            let line = self.input.line(self.options)?;
            return line.map_or(Ok(false), |line| self.options.encoding.decode(line).map(|_| true));
        }
        let has_line = self.read_fields()?;
        let (got, expected) = (self.fields.len(), self.columns.len());
        if got != expected {
            let error = error!(
                BAD_COPY_FILE_FORMAT,
                "wrong number of fields in header line: got {got}, expected {expected}"
            );
            return Err(self.suggest_delimiter(error));
        }
        for (index, column) in self.columns.iter().enumerate() {
            if self.fields.get(index) != Some(&column.name) {
                let (number, got, expected) =
                    (index + 1, self.fields.get(index).unwrap_or(&self.options.null), &column.name);
                bail!(
                    BAD_COPY_FILE_FORMAT,
                    "column name mismatch in header line field {number}: got \"{got}\", expected \"{expected}\""
                );
            }
        }
        Ok(has_line)
    }

    fn text_row(&mut self) -> Result<Option<Vec<Value>>> {
        if !self.read_fields()? {
            return Ok(None);
        }
        let is_empty_row =
            self.columns.is_empty() && self.fields.len() == 1 && self.fields.get(0).is_none_or(str::is_empty);
        if self.fields.len() > self.columns.len() && !is_empty_row {
            return Err(
                self.suggest_delimiter(error!(BAD_COPY_FILE_FORMAT, "extra data after last expected column"))
            );
        }
        let mut row = Vec::with_capacity(self.columns.len());
        for (index, column) in self.columns.iter().enumerate() {
            if index == self.fields.len() {
                let error = error!(BAD_COPY_FILE_FORMAT, "missing data for column \"{}\"", column.name);
                return Err(self.suggest_delimiter(error));
            }
            let field = self.fields.get(index);
            let value = field.map_or_else(
                || check_null(self.cx, column.ty),
                |field| text::parse(field, column.ty, self.cx),
            );
            row.push(value.map_err(|error| self.suggest_delimiter(self.in_column(error, column, field)))?);
        }
        Ok(Some(row))
    }

    fn in_column(&self, error: Error, column: &Column, field: Option<&str>) -> Error {
        let quoted = match field {
            Some(field) if field.len() > QUOTED_BYTES => {
                format!(": \"{}...\"", &field[..field.floor_char_boundary(QUOTED_BYTES)])
            }
            Some(field) => format!(": \"{field}\""),
            None => String::new(),
        };
        error.with_context(format!(
            "COPY {}, line {}, column {}{quoted}",
            self.table.name, self.line, column.name
        ))
    }

    /// Adds a hint if another separator would give the line the right number of fields.
    fn suggest_delimiter(&self, error: Error) -> Error {
        let fields = || (0..self.fields.len()).filter_map(|index| self.fields.get(index));
        let fits = |separator: char| {
            fields().map(|field| field.matches(separator).count()).sum::<usize>() + 1 == self.columns.len()
        };
        let separators = [
            (';', "semicolons", "';'"),
            (',', "commas", "','"),
            ('\t', "tabs", "E'\\t'"),
            ('|', "bars", "'|'"),
        ];
        match separators
            .into_iter()
            .find(|known| self.fields.len() != self.columns.len() && self.columns.len() > 1 && fits(known.0))
        {
            Some((_, name, literal)) => error
                .with_hint(format!("The fields seem to be separated by {name}. Use DELIMITER {literal}.")),
            None => error,
        }
    }

    fn read_integer(&mut self) -> Result<i32> {
        Ok(self.input.take(4)?.iter().fold(0, |sum, &byte| sum << 8 | i32::from(byte)))
    }

    fn read_signature(&mut self) -> Result<()> {
        if self.input.peek(SIGNATURE.len())? != SIGNATURE {
            bail!(BAD_COPY_FILE_FORMAT, "COPY file signature not recognized");
        }
        self.input.take(SIGNATURE.len())?;
        if self.read_integer()? >> 16 != 0 {
            bail!(BAD_COPY_FILE_FORMAT, "unrecognized critical flags in COPY file header");
        }
        let Ok(extension) = usize::try_from(self.read_integer()?) else {
            bail!(BAD_COPY_FILE_FORMAT, "invalid COPY file header (wrong length)");
        };
        self.input.take(extension).map(drop)
    }

    fn binary_row(&mut self) -> Result<Option<Vec<Value>>> {
        if self.input.peek(1)?.is_empty() {
            return Ok(None);
        }
        let count = self.input.take(2).map(|bytes| i16::from_be_bytes([bytes[0], bytes[1]]))?;
        if count == -1 {
            if !self.input.peek(1)?.is_empty() {
                bail!(BAD_COPY_FILE_FORMAT, "received copy data after EOF marker");
            }
            return Ok(None);
        } else if usize::try_from(count) != Ok(self.columns.len()) {
            bail!(BAD_COPY_FILE_FORMAT, "row field count is {count}, expected {}", self.columns.len());
        }
        let mut row = Vec::with_capacity(self.columns.len());
        for column in self.columns {
            let bytes = match self.read_integer()? {
                -1 => None,
                length @ 0.. => Some(self.input.take(length as usize)?),
                _ => bail!(BAD_COPY_FILE_FORMAT, "invalid field size"),
            };
            let value = read_field(self.cx, bytes, column.ty, crate::Format::Binary);
            row.push(value.map_err(|error| self.in_column(error, column, None))?);
        }
        Ok(Some(row))
    }
}

/// What a stream's first bytes say about why it may have been refused.
fn likely_cause(start: [u8; 3]) -> Option<&'static str> {
    match start {
        [0xEF, 0xBB, 0xBF] => Some("The data begins with a byte-order mark. Save it as UTF-8 without one."),
        [0xFF, 0xFE, _] | [0xFE, 0xFF, _] | [1..=255, 0, 1..=255] | [0, 1..=255, 0] => {
            Some("The data seems to be UTF-16. Save it as UTF-8.")
        }
        _ => None,
    }
}
