//! The session's side of the conversation with its client. The server turns it into messages.

use quorate_catalog::tree::OutputColumn;
use quorate_catalog::{Catalog, ColumnNumber, Oid};
use quorate_context::{Notification, Severity, State};
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result, Text, Type};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Text,
    Binary,
}

/// The format of each column or parameter.
#[derive(Clone, Debug)]
pub enum Formats {
    All(Format),
    Each(Vec<Format>),
}

impl Formats {
    pub const TEXT: Formats = Formats::All(Format::Text);

    #[inline]
    pub fn get(&self, index: usize) -> Format {
        match self {
            Formats::All(format) => *format,
            Formats::Each(formats) => formats.get(index).copied().unwrap_or_default(),
        }
    }

    /// How many formats there are, if that is wrong for `count` values.
    pub(crate) fn mismatch(&self, count: usize) -> Option<usize> {
        match self {
            Formats::Each(formats) if formats.len() != count => Some(formats.len()),
            _ => None,
        }
    }
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: Text,
    /// The column's type. For a domain, clients are told the base type.
    pub ty: Type,
    /// The type's size, as in `pg_type.typlen`.
    pub length: i16,
    /// The table and column that it is a plain copy of, or zeros.
    pub origin: (Oid, ColumnNumber),
}

impl Column {
    pub fn new(output: &OutputColumn, catalog: &Catalog) -> Self {
        let ty = output.ty.base(catalog);
        let origin = output.origin.and_then(|(table, position)| {
            Some((table, catalog.relation(table)?.columns.get(position)?.number))
        });
        let length = ty.info(catalog).map_or(-1, |info| info.length);
        Self { name: output.name.clone(), ty, length, origin: origin.unwrap_or_default() }
    }

    pub fn of_field(field: &quorate_values::Field, catalog: &Catalog) -> Self {
        Self::new(&OutputColumn::new(field.name.clone(), field.ty), catalog)
    }

    pub fn text(name: &str) -> Self {
        Self { name: name.into(), ty: Type::TEXT, length: -1, origin: (0, 0) }
    }
}

/// What a statement did, as in `UPDATE 3`.
#[derive(Clone, Debug)]
pub struct Tag {
    pub command: std::borrow::Cow<'static, str>,
    pub rows: Option<u64>,
}

impl Tag {
    pub fn counted(command: &'static str, rows: u64) -> Self {
        Self { command: command.into(), rows: Some(rows) }
    }
}

impl From<&'static str> for Tag {
    fn from(command: &'static str) -> Self {
        Self { command: command.into(), rows: None }
    }
}

impl From<String> for Tag {
    fn from(command: String) -> Self {
        Self { command: command.into(), rows: None }
    }
}

pub enum Reply<'a> {
    ParameterTypes(&'a [Type]),
    Columns(&'a [Column], &'a Formats),
    NoColumns,
    Complete(&'a Tag),
    EmptyQuery,
    /// The row limit was reached.
    Suspended,
    /// An error or a notice.
    Report(Severity, &'a Error),
    Setting {
        name: &'a str,
        value: &'a str,
    },
    Notification(&'a Notification),
    Ready(State),
    CopyIn {
        format: Format,
        width: usize,
    },
    CopyOut {
        format: Format,
        width: usize,
    },
    /// Both ends now send COPY data.
    CopyBoth,
    CopyDone,
}

#[derive(Clone, Copy)]
pub enum Data {
    Row,
    Copy,
    FunctionResult,
}

/// Replies are buffered until [`flush`](Client::flush), and can be taken back until then.
pub trait Client {
    fn set_encoding(&mut self, encoding: Charset);

    fn send(&mut self, reply: Reply<'_>);

    /// Sends a message whose body `write` appends. Nothing is sent if that fails.
    fn send_data(&mut self, kind: Data, write: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()>;

    /// Whether enough is buffered to be worth sending.
    fn is_full(&self) -> bool;

    fn flush(&mut self) -> Result<()>;

    /// Puts all that has been sent so far beyond [`retract`](Client::retract).
    fn mark(&mut self);

    /// Drops what was sent since the last mark or flush.
    fn retract(&mut self);

    /// Whether the client has already sent a Sync as its next message.
    fn is_about_to_sync(&self) -> bool {
        false
    }

    /// Like [`flush`](Client::flush), but gives up at `deadline`, keeping the rest. Returns whether all has left.
    fn flush_until(&mut self, _deadline: tokio::time::Instant) -> Result<bool> {
        self.flush().map(|()| true)
    }

    /// Waits until the client sends something, or until `deadline`, and returns whether it has.
    fn await_input(&mut self, _deadline: tokio::time::Instant) -> Result<bool> {
        Err(Error::unsupported("streaming to this client"))
    }

    /// Appends the next piece of a COPY's input. Returns false at its end.
    fn read_copy_data(&mut self, into: &mut Vec<u8>) -> Result<bool>;
}
