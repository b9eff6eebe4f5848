//! A COPY's input stream, cut into lines or counted pieces. Memory is bounded by the longest row.

use quorate_values::{Error, Result, bail, error};

use super::options::{Format, Options};

const MAX_ROW_BYTES: usize = 256 << 20;

/// Appends more of the stream, or returns false at its end.
pub(super) type Source<'a> = &'a mut dyn FnMut(&mut Vec<u8>) -> Result<bool>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum LineEnd {
    Newline,
    Return,
    Both,
}

pub(super) struct Input<'a> {
    source: Source<'a>,
    buffer: Vec<u8>,
    /// How much of the buffer has been handed out.
    consumed: usize,
    has_ended: bool,
    /// Every line must end as the first did.
    line_end: Option<LineEnd>,
}

impl<'a> Input<'a> {
    pub(super) fn new(source: Source<'a>) -> Self {
        Self { source, buffer: Vec::new(), consumed: 0, has_ended: false, line_end: None }
    }

    fn unread(&self) -> &[u8] {
        &self.buffer[self.consumed..]
    }

    /// Up to `count` of the next bytes; fewer only at the end.
    #[inline]
    pub(super) fn peek(&mut self, count: usize) -> Result<&[u8]> {
        while self.unread().len() < count && !self.has_ended {
            if count > MAX_ROW_BYTES {
                bail!(PROGRAM_LIMIT_EXCEEDED, "a row of COPY data is longer than {MAX_ROW_BYTES} bytes");
            }
            self.buffer.drain(..std::mem::take(&mut self.consumed));
            self.has_ended = !(self.source)(&mut self.buffer)?;
        }
        Ok(&self.unread()[..count.min(self.unread().len())])
    }

    #[inline]
    pub(super) fn take(&mut self, count: usize) -> Result<&[u8]> {
        if self.peek(count)?.len() < count {
            bail!(BAD_COPY_FILE_FORMAT, "unexpected EOF in COPY data");
        }
        Ok(self.advance(count, 0))
    }

    fn advance(&mut self, length: usize, skipped: usize) -> &[u8] {
        let start = self.consumed;
        self.consumed += length + skipped;
        &self.buffer[start..start + length]
    }

    /// Reads and drops the rest of the stream.
    pub(super) fn skip_rest(&mut self) -> Result<()> {
        while !self.peek(1)?.is_empty() {
            self.consumed = self.buffer.len();
        }
        Ok(())
    }

    fn byte_at(&mut self, offset: usize) -> Result<Option<u8>> {
        Ok(self.peek(offset + 1)?.get(offset).copied())
    }

    /// The next row of text or CSV without its line end, or `None` at the end or at `\.`.
    pub(super) fn line(&mut self, options: &Options) -> Result<Option<&[u8]>> {
        let is_csv = options.format == Format::Csv;
        let (quote, escape) = if is_csv { (options.quote, options.escape) } else { (b'\\', b'\\') };
        if self.at_end_marker(0, is_csv)? {
            return self.skip_rest().map(|()| None);
        }
        let (mut at, mut is_quoted) = (0, false);
        // Where a character's second byte can be a backslash, the scan stops at each first byte to pass over it.
        let highest_plain = if options.encoding.embeds_ascii() { 0x7F } else { 0xFF };
        loop {
            let rest = self.unread().get(at..).unwrap_or_default();
            at += rest
                .iter()
                .position(|&b| b == b'\n' || b == b'\r' || b == quote || b == escape || b > highest_plain)
                .unwrap_or(rest.len());
            match self.byte_at(at)? {
                None => {
                    let length = self.unread().len();
                    return Ok((length > 0).then(|| self.advance(length, 0)));
                }
                Some(b'\\') if !is_csv && self.at_end_marker(at, false)? => {
                    return Ok(Some(self.advance(at, 0)));
                }
                Some(b'\\') if !is_csv => at += usize::from(self.byte_at(at + 1)? <= Some(highest_plain)),
                Some(first) if first > highest_plain => {
                    at += options.encoding.character_length(first, self.byte_at(at + 1)?.unwrap_or(0)) - 1;
                }
                Some(byte) if is_quoted && byte == escape && escape != quote => {
                    at += usize::from(
                        self.byte_at(at + 1)?.is_some_and(|next| next == quote || next == escape),
                    );
                }
                Some(byte) if byte == quote => is_quoted = !is_quoted,
                Some(b'\n' | b'\r') if !is_quoted => {
                    let skipped = self.line_end_at(at, is_csv)?;
                    return Ok(Some(self.advance(at, skipped)));
                }
                Some(_) => {}
            }
            at += 1;
        }
    }

    fn at_end_marker(&mut self, at: usize, is_csv: bool) -> Result<bool> {
        if self.byte_at(at)? != Some(b'\\') || self.byte_at(at + 1)? != Some(b'.') {
            return Ok(false);
        }
        match self.byte_at(at + 2)? {
            Some(b'\n' | b'\r') => Ok(true),
            _ if is_csv => Ok(false),
            _ => bail!(BAD_COPY_FILE_FORMAT, "end-of-copy marker corrupt"),
        }
    }

    /// The length of the line end that starts at `at`.
    fn line_end_at(&mut self, at: usize, is_csv: bool) -> Result<usize> {
        let found = match self.byte_at(at)? {
            Some(b'\n') => LineEnd::Newline,
            _ if self.line_end != Some(LineEnd::Return) && self.byte_at(at + 1)? == Some(b'\n') => {
                LineEnd::Both
            }
            _ => LineEnd::Return,
        };
        if *self.line_end.get_or_insert(found) != found {
            return Err(stray_line_end(found, is_csv));
        }
        Ok(if found == LineEnd::Both { 2 } else { 1 })
    }
}

fn stray_line_end(found: LineEnd, is_csv: bool) -> Error {
    let (name, escaped) =
        if found == LineEnd::Newline { ("newline", "\\n") } else { ("carriage return", "\\r") };
    let (kind, remedy) =
        if is_csv { ("unquoted", "quoted CSV field".into()) } else { ("literal", format!("\"{escaped}\"")) };
    error!(BAD_COPY_FILE_FORMAT, "{kind} {name} found in data")
        .with_hint(format!("Use {remedy} to represent {name}."))
}
