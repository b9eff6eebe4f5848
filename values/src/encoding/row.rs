//! The stored form of a row: its values one after another, each describing itself.

use crate::{Result, Value};

/// Appends one value.
pub fn write(_value: &Value, _out: &mut Vec<u8>) {
    todo!()
}

pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>, out: &mut Vec<u8>) {
    values.into_iter().for_each(|value| write(value, out));
}

pub fn decode(_bytes: &[u8]) -> Result<Vec<Value>> {
    todo!()
}

/// Walks a stored row. A row written before a column was added simply ends early.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Reader<'a> {
        Reader(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next value, or `None` at the end of the row.
    pub fn read(&mut self) -> Result<Option<Value>> {
        todo!()
    }

    /// Passes over the next value without building it, and returns its bytes (none at the end of the row).
    pub fn skip(&mut self) -> Result<&'a [u8]> {
        todo!()
    }
}
