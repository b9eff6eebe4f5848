//! The fields of a client's message, read in place.
//!
//! pgwire's decoders copy every string and replace invalid UTF-8, which would store text that the
//! client did not send. So only the messages before a session begins go through them.

use std::borrow::Cow;

use quorate_session::{Format, Formats};
use quorate_values::encoding::charset::Charset;
use quorate_values::{Error, Result, bail, error};

#[derive(Clone)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    encoding: Charset,
}

fn truncated() -> Error {
    error!(PROTOCOL_VIOLATION, "insufficient data left in message")
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], encoding: Charset) -> Self {
        Self { bytes, encoding }
    }

    #[inline]
    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.bytes.split_off(..count).ok_or_else(truncated)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| truncated())
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn count(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn integer(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    #[inline]
    pub fn text(&mut self) -> Result<Cow<'a, str>> {
        let text = std::ffi::CStr::from_bytes_until_nul(self.bytes);
        let text = text.map_err(|_| error!(PROTOCOL_VIOLATION, "invalid string in message"))?.to_bytes();
        self.take(text.len() + 1)?;
        if text.is_empty() { Ok(Cow::Borrowed("")) } else { self.encoding.decode(text) }
    }

    pub fn format(&mut self) -> Result<Format> {
        match self.count()? {
            0 => Ok(Format::Text),
            1 => Ok(Format::Binary),
            code => bail!(INVALID_PARAMETER_VALUE, "unsupported format code: {code}"),
        }
    }

    #[inline]
    pub fn formats(&mut self) -> Result<Formats> {
        match self.count()? {
            0 => Ok(Formats::TEXT),
            1 => self.format().map(Formats::All),
            count => (0..count).map(|_| self.format()).collect::<Result<_>>().map(Formats::Each),
        }
    }

    #[inline]
    fn value(&mut self) -> Result<Option<&'a [u8]>> {
        match self.integer()? {
            -1 => Ok(None),
            length => self.take(usize::try_from(length).map_err(|_| truncated())?).map(Some),
        }
    }

    /// A counted list of values, checked now and yielded later.
    #[inline]
    pub fn values(&mut self) -> Result<impl ExactSizeIterator<Item = Option<&'a [u8]>> + use<'a>> {
        let count = self.count()?;
        let mut checked = self.clone();
        (0..count).try_for_each(|_| self.value().map(drop))?;
        Ok((0..count).map(move |_| checked.value().ok().flatten()))
    }

    #[inline]
    pub fn end(&self) -> Result<()> {
        if !self.bytes.is_empty() {
            bail!(PROTOCOL_VIOLATION, "invalid message format");
        }
        Ok(())
    }
}
