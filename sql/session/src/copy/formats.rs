//! What COPY needs of Parquet and Arrow. Whoever starts a node supplies it, since their libraries are slow to link.

use std::fs::File;

use quorate_context::SqlNode;
use quorate_values::{Environment, Error, Result, Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Container {
    Parquet,
    Arrow,
}

pub trait ColumnarFormats: Sync {
    /// Reads the file's columns of these names, as these types.
    fn reader(
        &self,
        container: Container,
        file: File,
        columns: &[(&str, Type)],
        env: &dyn Environment,
    ) -> Result<Box<dyn ColumnarReader>>;

    fn writer(
        &self,
        container: Container,
        columns: &[(&str, Type)],
        env: &dyn Environment,
    ) -> Result<Box<dyn ColumnarWriter>>;
}

pub trait ColumnarReader {
    fn next_row(&mut self, env: &dyn Environment) -> Result<Option<Vec<Value>>>;
}

/// Each method returns the bytes of the file that have become ready.
pub trait ColumnarWriter {
    fn push(&mut self, row: &[Value], env: &dyn Environment) -> Result<Vec<u8>>;

    fn finish(self: Box<Self>, env: &dyn Environment) -> Result<Vec<u8>>;
}

struct Supplied(&'static dyn ColumnarFormats);

/// Gives the node its readers and writers of columnar formats. Without them it refuses to COPY in these formats.
pub fn supply_columnar_formats(node: &SqlNode, formats: &'static dyn ColumnarFormats) {
    node.parts.get_or_init(|| Supplied(formats));
}

pub(super) fn supplied(node: &SqlNode) -> Result<&'static dyn ColumnarFormats> {
    let supplied = node.parts.find::<Supplied>().map(|supplied| supplied.0);
    supplied.ok_or_else(|| Error::unsupported("COPY in Parquet or Arrow, in this build,"))
}
