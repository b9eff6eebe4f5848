//! Rows to and from Apache Parquet and Arrow IPC, a batch at a time.
//!
//! A value arrives as PostgreSQL's assignment or text input would make it, or is refused. A damaged file
//! is error 22P04: sizes are checked before the libraries allocate them, and their panics are caught.

mod assign;
mod decode;
mod encode;
mod footer;
#[cfg(test)]
mod foreign_tests;
mod guard;
mod json;
mod pages;
mod reader;
mod schema;
#[cfg(test)]
mod tests;
mod writer;

pub use reader::{Reader, find_column};
pub use writer::Writer;

/// Days from 1970, where Arrow counts from, to 2000, where PostgreSQL does.
const EPOCH_DAYS: i32 = 10_957;
const DAY_MICROS: i64 = 86_400_000_000;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * DAY_MICROS;

/// The field metadata that names an extension type.
const EXTENSION_KEY: &str = "ARROW:extension:name";
const UUID_EXTENSION: &str = "arrow.uuid";
/// Marks the bare bytes of a Parquet INTERVAL.
const INTERVAL_EXTENSION: &str = "parquet.interval";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Container {
    Parquet,
    /// Written as an IPC stream; read as a stream or a file.
    Arrow,
}

impl Container {
    pub fn beginning_with(start: [u8; 6]) -> Option<Self> {
        let is_arrow = start == *guard::ARROW_MAGIC || start.starts_with(&guard::CONTINUATION);
        if start.starts_with(b"PAR1") { Some(Self::Parquet) } else { is_arrow.then_some(Self::Arrow) }
    }
}
