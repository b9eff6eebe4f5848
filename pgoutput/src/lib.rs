//! The messages of PostgreSQL's logical replication, for both ends.
//!
//! After `START_REPLICATION` each piece of COPY data is a [`Frame`]. With the plugin `pgoutput`, a data frame holds one
//! [`Message`]. Transactions in progress and two-phase commits, which later versions of that protocol can add, are left
//! out. Names and text are bytes in the client's encoding, and times are microseconds since 2000.

mod frame;
mod message;

pub use frame::Frame;
pub use message::{Column, Field, Message, OldRow};

/// The fields of a message that have yet to be read.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn time(&mut self) -> Option<i64> {
        self.array().map(i64::from_be_bytes)
    }

    fn name(&mut self) -> Option<&'a [u8]> {
        let name = self.take(self.0.iter().position(|byte| *byte == 0)?)?;
        self.u8().map(|_| name)
    }

    fn counted(&mut self) -> Option<&'a [u8]> {
        let length = self.u32()?;
        self.take(length as usize)
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..u16::from_be_bytes(self.array()?)).map(|_| item(self)).collect()
    }
}

struct Output<'a>(&'a mut Vec<u8>);

impl Output<'_> {
    fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    fn u32(&mut self, number: u32) -> &mut Self {
        self.bytes(number.to_be_bytes())
    }

    fn u64(&mut self, number: u64) -> &mut Self {
        self.bytes(number.to_be_bytes())
    }

    fn time(&mut self, time: i64) -> &mut Self {
        self.bytes(time.to_be_bytes())
    }

    fn name(&mut self, name: &[u8]) -> &mut Self {
        self.bytes(name).bytes([0])
    }

    fn counted(&mut self, bytes: &[u8]) -> &mut Self {
        self.u32(bytes.len() as u32).bytes(bytes)
    }
}
