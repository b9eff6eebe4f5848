//! COPY TO.

use std::fs::File;
use std::io::{BufWriter, Write};

use quorate_catalog::{Relation, RelationKind};
use quorate_context::Context;
use quorate_context::progress::Progress;
use quorate_execute as execute;
use quorate_syntax::ast::{Dml, Name};
use quorate_syntax::session::{Copy, CopyEndpoint};
use quorate_syntax::{Parser, parse_with};
use quorate_values::encoding::text::{self, quote_identifier};
use quorate_values::{Result, Value, bail, error};

use super::options::{Format, Header, Options};
use super::{SIGNATURE, columnar, fields, file_error, options_for, require_regular};
use crate::output::{Output, write_fields};
use crate::prepared::Planned;
use crate::{Column, Data, Reply};

/// The query that `COPY table TO` stands for.
pub(super) fn table_query(
    name: &Name,
    table: &Relation,
    columns: &[&quorate_catalog::Column],
) -> Result<Dml> {
    if !matches!(table.kind, RelationKind::Table | RelationKind::Computed) {
        let kind = if table.kind == RelationKind::PartitionedTable {
            "partitioned table"
        } else {
            table.kind.noun()
        };
        return Err(error!(WRONG_OBJECT_TYPE, "cannot copy from {kind} \"{}\"", table.name)
            .with_hint("Try the COPY (SELECT ...) TO variant."));
    }
    let columns: Vec<_> = columns.iter().map(|column| quote_identifier(&column.name)).collect();
    let name: Vec<_> = name.schema.iter().chain([&name.name]).map(|part| quote_identifier(part)).collect();
    parse_with(&format!("SELECT {} FROM ONLY {}", columns.join(", "), name.join(".")), Parser::dml)
}

/// Takes a function that appends one piece of the stream.
pub(super) type Sink<'a> = &'a mut dyn FnMut(&mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()>;

pub(super) fn run(
    cx: &Context,
    copy: &Copy,
    query: &Dml,
    table: Option<&Relation>,
    output: &mut Output,
) -> Result<u64> {
    let planned = Planned::new(cx, query, None)?;
    let Some(columns) = &planned.columns else {
        bail!(FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause")
    };
    let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
    let options = options_for(cx, copy, &names, table)?;
    planned.declare(cx)?;
    let tracker = super::track(cx, copy, table);
    let mut unload =
        Unload { cx, columns, options: &options, progress: &tracker.progress, scratch: Vec::new() };
    let count = match &copy.endpoint {
        CopyEndpoint::Client => {
            output.client.send(Reply::CopyOut { format: options.wire_format(), width: columns.len() });
            let count = unload.run(&planned, &mut |piece| output.data(cx, Data::Copy, piece))?;
            output.client.send(Reply::CopyDone);
            count
        }
        CopyEndpoint::File(path) => unload.run_to_file(&planned, path)?,
    };
    cx.finish()?;
    output.settle(cx).map(|()| count)
}

struct Unload<'a> {
    cx: &'a Context,
    columns: &'a [Column],
    options: &'a Options,
    progress: &'a Progress,
    scratch: Vec<u8>,
}

impl Unload<'_> {
    fn run_to_file(&mut self, planned: &Planned, path: &str) -> Result<u64> {
        if !std::path::Path::new(path).is_absolute() {
            bail!(INVALID_NAME, "relative path not allowed for COPY to file");
        }
        require_regular(path)?;
        let failed = |error| file_error(path, &error);
        let file = File::create(path).and_then(quorate_context::files::keep).map_err(failed)?;
        let (mut file, mut bytes) = (BufWriter::new(file), Vec::new());
        let cx = self.cx;
        let count = self.run(planned, &mut |piece| {
            bytes.clear();
            piece(&mut bytes)?;
            file.write_all(&bytes).map_err(failed)?;
            cx.check_interrupts()
        })?;
        file.flush().map_err(failed).map(|()| count)
    }

    fn run(&mut self, planned: &Planned, uncounted: Sink) -> Result<u64> {
        let progress = self.progress;
        let sink: Sink = &mut |piece| {
            uncounted(&mut |out| {
                let before = out.len();
                piece(out).inspect(|()| progress.bytes.add(out.len().saturating_sub(before)))
            })
        };
        let mut rows = execute::Cursor::start(&planned.plan, self.cx)?;
        if let Format::Columnar(container) = self.options.format {
            return columnar::unload(self.cx, container, &mut rows, self.columns, sink, progress);
        }
        if self.options.header == Header::Present {
            sink(&mut |out| self.write_header(out))?;
        }
        // Some drivers expect the signature in the same message as the first row.
        let is_binary = self.options.format == Format::Binary;
        let mut signature = is_binary.then(|| [SIGNATURE, &[0; 8]].concat());
        let mut count = 0;
        while let Some(row) = rows.next()? {
            sink(&mut |out| {
                out.extend(signature.take().into_iter().flatten());
                match is_binary {
                    true => write_fields(
                        self.cx,
                        row,
                        |index| (self.columns[index].ty, crate::Format::Binary),
                        out,
                    ),
                    false => self.write_line(row, out),
                }
            })?;
            count += 1;
            progress.rows.add(1);
        }
        if is_binary {
            sink(&mut |out| {
                out.extend(signature.take().into_iter().flatten().chain((-1i16).to_be_bytes()));
                Ok(())
            })?;
        }
        Ok(count)
    }

    fn write_header(&self, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        for (index, column) in self.columns.iter().enumerate() {
            out.extend((index > 0).then_some(self.options.delimiter));
            fields::write(column.name.as_bytes(), self.options, false, self.columns.len() == 1, out);
        }
        out.push(b'\n');
        self.options.encoding.encode_from(out, start)
    }

    fn write_line(&mut self, row: &[Value], out: &mut Vec<u8>) -> Result<()> {
        let (start, options) = (out.len(), self.options);
        for (index, value) in row.iter().enumerate() {
            out.extend((index > 0).then_some(options.delimiter));
            if value.is_null() {
                out.extend_from_slice(options.null.as_bytes());
                continue;
            }
            self.scratch.clear();
            text::write(value, self.columns[index].ty, self.cx, &mut self.scratch)?;
            fields::write(&self.scratch, options, options.force_quote[index], row.len() == 1, out);
        }
        out.push(b'\n');
        options.encoding.encode_from(out, start)
    }
}
