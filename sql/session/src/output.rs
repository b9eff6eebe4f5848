//! Where a statement's rows go.
//!
//! Rows may show the effects of commits that are not yet durable. They leave the buffer only after
//! [`Output::settle`] or [`Output::flush`] has waited for those.

use quorate_context::{Context, SessionState};
use quorate_execute::RowStore;
use quorate_execute::runner::RowSink;
use quorate_values::encoding::{binary, text};
use quorate_values::{Result, Type, Value, bail};

use super::client::{Client, Column, Data, Format, Formats, Reply};

/// What takes a statement's rows in place of the client.
pub enum Receiver<'a> {
    Spool(&'a mut RowStore),
    Function(RowSink<'a>),
}

pub struct Output<'a> {
    pub client: &'a mut dyn Client,
    pub formats: &'a Formats,
    /// The simple protocol describes each result before its rows.
    pub describes: bool,
    pub receiver: Option<Receiver<'a>>,
    /// The receiver wants no more rows.
    pub is_sated: bool,
    /// Part of the statement's answer has left, so it cannot be run again.
    pub has_flushed: bool,
}

impl<'a> Output<'a> {
    pub fn new(client: &'a mut dyn Client, formats: &'a Formats) -> Self {
        Self { client, formats, describes: false, receiver: None, is_sated: false, has_flushed: false }
    }

    pub fn takes_every_row(&self) -> bool {
        !matches!(self.receiver, Some(Receiver::Function(_)))
    }

    pub fn begin(&mut self, columns: &[Column]) {
        if self.describes {
            self.client.send(Reply::Columns(columns, self.formats));
        }
    }

    #[inline]
    pub fn row(&mut self, cx: &Context, columns: &[Column], row: &[Value]) -> Result<()> {
        match &mut self.receiver {
            None => {}
            Some(Receiver::Spool(spool)) => return spool.push(row.iter().cloned()),
            Some(Receiver::Function(sink)) => {
                self.has_flushed = true;
                self.is_sated = self.is_sated || !sink(row)?;
                return cx.check_interrupts();
            }
        }
        let formats = self.formats;
        self.data(cx, Data::Row, &mut |out| write_fields(cx, row, |n| (columns[n].ty, formats.get(n)), out))
    }

    #[inline]
    pub fn data(
        &mut self,
        cx: &Context,
        kind: Data,
        write: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        self.client.send_data(kind, write)?;
        if self.client.is_full() { self.flush(cx) } else { cx.check_interrupts() }
    }

    pub fn flush(&mut self, cx: &Context) -> Result<()> {
        cx.start()?;
        self.settle(cx)?;
        send_notices(cx.session(), self.client);
        self.has_flushed = true;
        self.client.flush()
    }

    /// Waits until the rows so far may be shown. A function shows nothing: the client's statement waits for it.
    #[inline]
    pub fn settle(&self, cx: &Context) -> Result<()> {
        if let Some(Receiver::Function(_)) = self.receiver {
            return Ok(());
        }
        cx.wait(cx.transaction().await_durable())
    }

    /// Takes back all that the statement has produced.
    pub fn retract(&mut self) {
        self.client.retract();
        if let Some(Receiver::Spool(spool)) = &mut self.receiver {
            spool.clear();
        }
    }
}

pub(super) fn send_notices(state: &SessionState, client: &mut dyn Client) {
    for notice in state.take_notices() {
        client.send(Reply::Report(notice.severity, &notice.content));
    }
}

/// Appends a count and then each value with its length, as data rows and binary COPY have them.
#[inline]
pub(crate) fn write_fields(
    cx: &Context,
    row: &[Value],
    field: impl Fn(usize) -> (Type, Format),
    out: &mut Vec<u8>,
) -> Result<()> {
    let encoding = cx.settings().client_encoding;
    out.extend_from_slice(&(row.len() as u16).to_be_bytes());
    for (index, value) in row.iter().enumerate() {
        out.extend_from_slice(&(-1i32).to_be_bytes());
        if value.is_null() {
            continue;
        }
        let (start, (ty, format)) = (out.len(), field(index));
        match format {
            Format::Text => text::write(value, ty, cx, out)?,
            Format::Binary => binary::write(value, ty, cx, out)?,
        }
        if format == Format::Text {
            encoding.encode_from(out, start)?;
        }
        let Ok(length) = i32::try_from(out.len() - start) else {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a value is too long to send");
        };
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
        quorate_memory::check()?;
    }
    Ok(())
}

/// Reads one value as a client sent it.
#[inline]
pub(crate) fn read_field(cx: &Context, bytes: Option<&[u8]>, ty: Type, format: Format) -> Result<Value> {
    let encoding = cx.settings().client_encoding;
    match (bytes, format) {
        (None, _) => check_null(cx, ty),
        (Some(bytes), Format::Text) => text::parse(&encoding.decode(bytes)?, ty, cx),
        (Some(bytes), Format::Binary) => binary::parse(bytes, ty, cx),
    }
}

/// NULL, unless `ty` is a domain that forbids it.
pub(crate) fn check_null(cx: &Context, ty: Type) -> Result<Value> {
    if ty.builtin().is_none() && ty.base(cx).oid != ty.oid {
        quorate_values::Environment::check_domain(cx, ty, &Value::Null)?;
    }
    Ok(Value::Null)
}
