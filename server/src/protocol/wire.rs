//! A session's replies as messages, written straight into the socket's buffer.

use bytes::BytesMut;
use pgwire::messages::{Message, copy, data, extendedquery, response, startup};
use quorate_context::{Severity, State};
use quorate_fiber as fiber;
use quorate_session::{Client, Column, Data, Format, Formats, RESULT_TYPE_CHANGED, Reply};
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result, bail, error};

use super::reader::Reader;
use super::socket::Socket;

/// The longest statement, set of parameters or piece of COPY data.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// How much of a long result is gathered for one write.
const FLUSH_BYTES: usize = 64 << 10;

const FUNCTION_RESULT: u8 = b'V';

pub struct Wire {
    pub socket: Socket,
    encoding: Charset,
    /// How much of the output is beyond taking back.
    mark: usize,
}

/// The body of a message that is being written.
struct Body<'a> {
    out: &'a mut Vec<u8>,
    encoding: Charset,
}

impl Body<'_> {
    #[inline]
    fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.out.extend_from_slice(bytes.as_ref());
        self
    }

    #[inline]
    fn count(&mut self, count: usize) -> &mut Self {
        self.bytes((count as u16).to_be_bytes())
    }

    fn text(&mut self, text: &str) -> &mut Self {
        text.split('\0').for_each(|part| self.encoding.encode_lossy(part, self.out));
        self.bytes([0])
    }

    fn columns(&mut self, columns: &[Column], formats: &Formats) {
        self.count(columns.len());
        for (index, Column { name, ty, length, origin: (table, number) }) in columns.iter().enumerate() {
            self.text(name)
                .bytes(table.to_be_bytes())
                .bytes(number.to_be_bytes())
                .bytes(ty.oid.to_be_bytes());
            self.bytes(length.to_be_bytes())
                .bytes(ty.modifier.to_be_bytes())
                .count(formats.get(index) as usize);
        }
    }

    fn copy_format(&mut self, format: Format, width: usize) {
        self.bytes([format as u8]).count(width);
        for _ in 0..width {
            self.count(format as usize);
        }
    }

    fn report(&mut self, severity: Severity, error: &Error) {
        let severity = match severity {
            Severity::Debug => "DEBUG",
            Severity::Log => "LOG",
            Severity::Info => "INFO",
            Severity::Notice => "NOTICE",
            Severity::Warning => "WARNING",
            Severity::Error => "ERROR",
            Severity::Fatal => "FATAL",
        };
        let position = error.position.map(|position| position.to_string());
        let inner_position = error.inner_query.as_ref().map(|(_, position)| position.to_string());
        // Drivers tell this error from other refusals by the routine that raises it in PostgreSQL.
        let routine = (error.message == RESULT_TYPE_CHANGED).then_some("RevalidateCachedQuery");
        let fields = [
            (b'S', Some(severity)),
            (b'V', Some(severity)),
            (b'C', Some(error.code.as_str())),
            (b'M', Some(error.message.as_str())),
            (b'D', error.detail.as_deref()),
            (b'H', error.hint.as_deref()),
            (b'P', position.as_deref()),
            (b'p', inner_position.as_deref()),
            (b'q', error.inner_query.as_ref().map(|(query, _)| query.as_str())),
            (b'W', error.context.as_deref()),
            (b's', error.schema.as_deref()),
            (b't', error.table.as_deref()),
            (b'c', error.column.as_deref()),
            (b'd', error.data_type.as_deref()),
            (b'n', error.constraint.as_deref()),
            (b'R', routine),
        ];
        for (code, text) in fields.into_iter().filter_map(|(code, text)| Some((code, text?))) {
            self.bytes([code]).text(text);
        }
        self.bytes([0]);
    }

    /// Writes the body of `reply`, and returns its message type.
    #[inline]
    fn reply(&mut self, reply: Reply<'_>) -> u8 {
        match reply {
            Reply::ParameterTypes(types) => {
                types.iter().fold(self.count(types.len()), |body, ty| body.bytes(ty.oid.to_be_bytes()));
                data::MESSAGE_TYPE_BYTE_PARAMETER_DESCRITION
            }
            Reply::Columns(columns, formats) => {
                self.columns(columns, formats);
                data::MESSAGE_TYPE_BYTE_ROW_DESCRITION
            }
            Reply::Complete(tag) => {
                self.bytes(tag.command.as_bytes());
                if let Some(rows) = tag.rows {
                    self.bytes(" ").bytes(itoa::Buffer::new().format(rows));
                }
                self.bytes([0]);
                response::MESSAGE_TYPE_BYTE_COMMAND_COMPLETE
            }
            Reply::Report(severity, error) => {
                self.report(severity, error);
                match severity {
                    Severity::Error | Severity::Fatal => response::MESSAGE_TYPE_BYTE_ERROR_RESPONSE,
                    _ => response::MESSAGE_TYPE_BYTE_NOTICE_RESPONSE,
                }
            }
            Reply::Setting { name, value } => {
                self.text(name).text(value);
                startup::MESSAGE_TYPE_BYTE_PARAMETER_STATUS
            }
            Reply::Notification(notification) => {
                self.bytes(notification.sender.to_be_bytes())
                    .text(&notification.channel)
                    .text(&notification.payload);
                response::MESSAGE_TYPE_BYTE_NOTIFICATION_RESPONSE
            }
            Reply::Ready(state) => {
                self.bytes([match state {
                    State::Idle | State::Active => response::READY_STATUS_IDLE,
                    State::IdleInTransaction => response::READY_STATUS_TRANSACTION_BLOCK,
                    State::IdleInFailedTransaction => response::READY_STATUS_FAILED_TRANSACTION_BLOCK,
                }]);
                response::MESSAGE_TYPE_BYTE_READY_FOR_QUERY
            }
            Reply::CopyIn { format, width } => {
                self.copy_format(format, width);
                copy::MESSAGE_TYPE_BYTE_COPY_IN_RESPONSE
            }
            Reply::CopyOut { format, width } => {
                self.copy_format(format, width);
                copy::MESSAGE_TYPE_BYTE_COPY_OUT_RESPONSE
            }
            Reply::CopyBoth => {
                self.copy_format(Format::Text, 0);
                copy::MESSAGE_TYPE_BYTE_COPY_BOTH_RESPONSE
            }
            Reply::CopyDone => copy::MESSAGE_TYPE_BYTE_COPY_DONE,
            Reply::NoColumns => data::MESSAGE_TYPE_BYTE_NO_DATA,
            Reply::EmptyQuery => response::MESSAGE_TYPE_BYTE_EMPTY_QUERY_RESPONSE,
            Reply::Suspended => extendedquery::MESSAGE_TYPE_BYTE_PORTAL_SUSPENDED,
        }
    }
}

impl Wire {
    pub fn new(socket: Socket) -> Self {
        Self { socket, encoding: Charset::default(), mark: 0 }
    }

    /// Leaves room for a message's type and length, and returns where it starts.
    #[inline]
    fn begin(&mut self) -> usize {
        let start = self.socket.output.len();
        self.socket.output.extend_from_slice(&[0; 5]);
        start
    }

    #[inline]
    fn end(&mut self, start: usize, kind: u8) {
        let message = &mut self.socket.output[start..];
        let length = message.len() as u32 - 1;
        message[0] = kind;
        message[1..5].copy_from_slice(&length.to_be_bytes());
    }

    /// Sends a message that has no body, for good.
    #[inline]
    pub fn acknowledge(&mut self, kind: u8) {
        let start = self.begin();
        self.end(start, kind);
        self.mark();
    }

    pub fn send_message(&mut self, message: &impl Message) -> Result<()> {
        let mut encoded = BytesMut::new();
        message.encode(&mut encoded).map_err(|error| error!(PROTOCOL_VIOLATION, "{error}"))?;
        self.socket.output.extend_from_slice(&encoded);
        self.mark();
        Ok(())
    }

    /// Like [`Client::flush`], for use outside a fiber.
    #[inline]
    pub async fn deliver(&mut self) -> Result<()> {
        self.mark();
        self.socket.flush().await?;
        self.mark = 0;
        Ok(())
    }

    /// Appends the next message's body, and returns its type.
    #[inline]
    pub fn receive(&mut self, limit: usize, body: &mut Vec<u8>) -> Result<u8> {
        let [kind, length @ ..] = self.socket.read_array::<5>()?;
        self.socket.read_body(length, limit, body).map(|()| kind)
    }
}

impl Client for Wire {
    fn set_encoding(&mut self, encoding: Charset) {
        self.encoding = encoding;
    }

    fn send(&mut self, reply: Reply<'_>) {
        let start = self.begin();
        let kind = Body { out: &mut self.socket.output, encoding: self.encoding }.reply(reply);
        self.end(start, kind);
    }

    fn send_data(&mut self, kind: Data, write: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        let start = self.begin();
        let written = write(&mut self.socket.output).and_then(|()| {
            match i32::try_from(self.socket.output.len() - start) {
                Ok(_) => Ok(()),
                Err(_) => Err(error!(PROGRAM_LIMIT_EXCEEDED, "a row is too long to send")),
            }
        });
        match (&written, kind) {
            (Err(_), _) => self.socket.output.truncate(start),
            (Ok(()), Data::Row) => self.end(start, data::MESSAGE_TYPE_BYTE_DATA_ROW),
            (Ok(()), Data::FunctionResult) => self.end(start, FUNCTION_RESULT),
            (Ok(()), Data::Copy) => self.end(start, copy::MESSAGE_TYPE_BYTE_COPY_DATA),
        }
        written
    }

    fn is_full(&self) -> bool {
        self.socket.output.len() >= FLUSH_BYTES
    }

    fn flush(&mut self) -> Result<()> {
        fiber::wait(self.deliver())
    }

    fn mark(&mut self) {
        self.mark = self.socket.output.len();
    }

    fn retract(&mut self) {
        self.socket.output.truncate(self.mark);
    }

    fn is_about_to_sync(&self) -> bool {
        self.socket.unread().starts_with(&[extendedquery::MESSAGE_TYPE_BYTE_SYNC, 0, 0, 0, 4])
    }

    fn flush_until(&mut self, deadline: tokio::time::Instant) -> Result<bool> {
        fiber::wait(tokio::time::timeout_at(deadline, self.deliver()))
            .map_or(Ok(false), |sent| sent.map(|()| true))
    }

    fn await_input(&mut self, deadline: tokio::time::Instant) -> Result<bool> {
        let input = std::future::poll_fn(|task| self.socket.poll_input(task));
        fiber::wait(tokio::time::timeout_at(deadline, input)).map_or(Ok(false), |read| read.map(|()| true))
    }

    fn read_copy_data(&mut self, into: &mut Vec<u8>) -> Result<bool> {
        let start = into.len();
        loop {
            // After a message that could not be read whole, the stream has no boundaries left.
            let kind = self.receive(MAX_MESSAGE_BYTES, into).map_err(|mut error| {
                if error.code == quorate_values::sqlstate::PROTOCOL_VIOLATION {
                    error.code = quorate_values::sqlstate::CONNECTION_FAILURE;
                }
                error
            })?;
            if kind == copy::MESSAGE_TYPE_BYTE_COPY_DATA {
                return Ok(true);
            }
            let body = into.split_off(start);
            match kind {
                copy::MESSAGE_TYPE_BYTE_COPY_DONE => return Ok(false),
                copy::MESSAGE_TYPE_BYTE_COPY_FAIL => {
                    bail!(
                        QUERY_CANCELED,
                        "COPY from stdin failed: {}",
                        Reader::new(&body, self.encoding).text()?
                    )
                }
                // A driver may send these before it knows that its statement was a COPY.
                extendedquery::MESSAGE_TYPE_BYTE_FLUSH | extendedquery::MESSAGE_TYPE_BYTE_SYNC => {}
                _ => bail!(PROTOCOL_VIOLATION, "unexpected message type {kind:#04X} during COPY from stdin"),
            }
        }
    }
}
