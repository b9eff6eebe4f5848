//! COPY in Parquet and Arrow. Input is first spooled to a temporary file, since a Parquet file is read
//! from its end and an Arrow stream is checked whole.

use std::io::Write;

use quorate_catalog::{Column, Relation};
use quorate_context::Context;
use quorate_execute::Cursor;
use quorate_execute::write::RowWriter;
use quorate_storage::descriptors::are_exhausted;
use quorate_values::{Error, Result, error};

use super::formats::{self, Container};
use super::input::Source;
use super::unload::Sink;

const MAX_SPOOL_BYTES: usize = 64 << 30;
const MESSAGE_BYTES: usize = 64 << 10;

pub(super) fn load(
    cx: &Context,
    container: Container,
    source: Source,
    table: &Relation,
    columns: &[&Column],
    mut writer: RowWriter,
) -> Result<u64> {
    let columns: Vec<_> = columns.iter().map(|column| (column.name.as_str(), column.ty)).collect();
    let mut reader = formats::supplied(cx.node())?.reader(container, spool(cx, source)?, &columns, cx)?;
    let place = |row| format!("COPY {}, row {row}", table.name);
    let mut number = 0;
    let outcome = loop {
        number += 1;
        cx.check_interrupts()?;
        let row = reader.next_row(cx).map_err(|error| {
            let column = error.column.as_ref().map(|name| format!(", column {name}")).unwrap_or_default();
            error.with_context(place(number) + &column)
        })?;
        let Some(row) = row else { break writer.finish(cx) };
        if let Err(error) = writer.push(cx, row, number) {
            break Err(error);
        }
    };
    outcome.map_err(|mut error| {
        error.context.get_or_insert_with(|| place(writer.failed_line().unwrap_or(number)));
        error
    })
}

fn spool(cx: &Context, source: Source) -> Result<std::fs::File> {
    let failed = |cause: std::io::Error| -> Error {
        match cause.kind() {
            std::io::ErrorKind::StorageFull => error!(DISK_FULL, "no room to spool COPY data: {cause}"),
            _ if are_exhausted(&cause) => {
                error!(INSUFFICIENT_RESOURCES, "could not spool COPY data: {cause}")
            }
            _ => error!(IO_ERROR, "could not spool COPY data: {cause}"),
        }
    };
    let (mut file, mut chunk, mut length) =
        (quorate_context::files::temporary().map_err(failed)?, Vec::new(), 0);
    loop {
        let has_more = source(&mut chunk)?;
        length += chunk.len();
        if length > MAX_SPOOL_BYTES {
            return Err(error!(PROGRAM_LIMIT_EXCEEDED, "the file is longer than {MAX_SPOOL_BYTES} bytes"));
        }
        file.write_all(&chunk).map_err(failed)?;
        chunk.clear();
        cx.check_interrupts()?;
        if !has_more {
            return Ok(file);
        }
    }
}

pub(super) fn unload(
    cx: &Context,
    container: Container,
    rows: &mut Cursor,
    columns: &[crate::Column],
    sink: Sink,
    progress: &quorate_context::progress::Progress,
) -> Result<u64> {
    let columns: Vec<_> = columns.iter().map(|column| (column.name.as_str(), column.ty)).collect();
    let mut writer = formats::supplied(cx.node())?.writer(container, &columns, cx)?;
    let mut send = |bytes: Vec<u8>| {
        bytes.chunks(MESSAGE_BYTES).try_for_each(|piece| {
            sink(&mut |out| {
                out.extend_from_slice(piece);
                Ok(())
            })
        })
    };
    let mut count = 0;
    while let Some(row) = rows.next()? {
        send(writer.push(row, cx)?)?;
        progress.rows.add(1);
        count += 1;
    }
    send(writer.finish(cx)?).map(|()| count)
}
