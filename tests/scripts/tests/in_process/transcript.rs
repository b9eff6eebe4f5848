//! A session's client that keeps what it is told, in place of the wire.

use quorate_context::Severity;
use quorate_scripts::{Answer, Failure};
use quorate_session::{Client, Data, Reply};
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result};

/// As on the wire, a long result is flushed in parts, after which its statement cannot be run again.
const FLUSH_BYTES: usize = 64 << 10;

enum Message {
    Columns(usize),
    Row(Vec<Option<String>>),
    Complete(u64),
    Error(Failure),
}

#[derive(Default)]
pub struct Transcript {
    messages: Vec<Message>,
    /// How many messages are beyond taking back.
    mark: usize,
    unflushed_bytes: usize,
}

pub fn failure(error: &Error) -> Failure {
    Failure { sqlstate: Some(error.code.as_str().to_owned()), message: error.message.to_string() }
}

fn no_copy_stream() -> Error {
    Error::internal("a script cannot take part in a COPY stream")
}

impl Transcript {
    /// The outcome of all that was sent since the last call.
    pub fn take_outcome(&mut self) -> Result<Answer, Failure> {
        let mut answer = Answer::default();
        for message in std::mem::take(self).messages {
            match message {
                Message::Columns(width) => (answer.width, answer.rows) = (Some(width), Vec::new()),
                Message::Row(row) => answer.rows.push(row),
                Message::Complete(count) => answer.count = count,
                Message::Error(failure) => return Err(failure),
            }
        }
        Ok(answer)
    }
}

/// Reads a data row: a count, and then each value with its length, which is negative for NULL.
fn fields(row: &[u8]) -> Vec<Option<String>> {
    let (count, mut rest) = row.split_first_chunk().unwrap();
    let field = |_| {
        let (length, after) = rest.split_first_chunk().unwrap();
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        rest = &after[length.unwrap_or(0)..];
        length.map(|length| String::from_utf8_lossy(&after[..length]).into_owned())
    };
    (0..u16::from_be_bytes(*count)).map(field).collect()
}

impl Client for Transcript {
    fn set_encoding(&mut self, _: Charset) {}

    fn send(&mut self, reply: Reply<'_>) {
        self.messages.push(match reply {
            Reply::Columns(columns, _) => Message::Columns(columns.len()),
            Reply::Complete(tag) => Message::Complete(tag.rows.unwrap_or(0)),
            Reply::Report(Severity::Error | Severity::Fatal, error) => Message::Error(failure(error)),
            _ => return,
        });
    }

    fn send_data(&mut self, kind: Data, write: &mut dyn FnMut(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        let Data::Row = kind else { return Err(no_copy_stream()) };
        let mut row = Vec::new();
        write(&mut row)?;
        self.unflushed_bytes += row.len();
        // Rows that have gone to a client do not count against the statement's memory.
        quorate_memory::unmetered(|| self.messages.push(Message::Row(fields(&row))));
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.unflushed_bytes >= FLUSH_BYTES
    }

    fn flush(&mut self) -> Result<()> {
        self.mark();
        self.unflushed_bytes = 0;
        Ok(())
    }

    fn mark(&mut self) {
        self.mark = self.messages.len();
    }

    fn retract(&mut self) {
        self.messages.truncate(self.mark);
    }

    fn read_copy_data(&mut self, _: &mut Vec<u8>) -> Result<bool> {
        Err(no_copy_stream())
    }
}
