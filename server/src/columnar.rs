//! Gives `COPY` its Parquet and Arrow formats, so that the SQL layer need not link their libraries.

use std::fs::File;

use quorate_columnar::{Reader, Writer};
use quorate_session::{ColumnarFormats, ColumnarReader, ColumnarWriter, Container};
use quorate_values::{Environment, Result, Type, Value};

pub struct Formats;

struct Reading(Reader);

struct Writing(Writer);

fn translate(container: Container) -> quorate_columnar::Container {
    match container {
        Container::Parquet => quorate_columnar::Container::Parquet,
        Container::Arrow => quorate_columnar::Container::Arrow,
    }
}

impl ColumnarFormats for Formats {
    fn reader(
        &self,
        container: Container,
        file: File,
        columns: &[(&str, Type)],
        env: &dyn Environment,
    ) -> Result<Box<dyn ColumnarReader>> {
        let mut reader = Reader::open(translate(container), file)?;
        columns.iter().try_for_each(|&(name, ty)| reader.select(name, ty, env))?;
        Ok(Box::new(Reading(reader)))
    }

    fn writer(
        &self,
        container: Container,
        columns: &[(&str, Type)],
        env: &dyn Environment,
    ) -> Result<Box<dyn ColumnarWriter>> {
        Ok(Box::new(Writing(Writer::new(translate(container), columns, env)?)))
    }
}

impl ColumnarReader for Reading {
    fn next_row(&mut self, env: &dyn Environment) -> Result<Option<Vec<Value>>> {
        self.0.next_row(env)
    }
}

impl ColumnarWriter for Writing {
    fn push(&mut self, row: &[Value], env: &dyn Environment) -> Result<Vec<u8>> {
        self.0.push(row, env)
    }

    fn finish(self: Box<Self>, env: &dyn Environment) -> Result<Vec<u8>> {
        self.0.finish(env)
    }
}
