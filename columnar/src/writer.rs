//! Writes rows as a stream of bytes, holding one batch, or one Parquet row group, at a time.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{Schema, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use quorate_values::{Environment, Error, Result, Type, Value};

use crate::Container;
use crate::encode::{self, Column, failure};

/// The size of a batch, counted as values in memory. A batch is encoded without yielding to other sessions.
const BATCH_BYTES: usize = 1 << 20;
const ROW_GROUP_BYTES: usize = 32 << 20;

enum Encoder {
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    Arrow(Box<StreamWriter<Vec<u8>>>),
}

pub struct Writer {
    encoder: Encoder,
    schema: SchemaRef,
    /// Each column's type and waiting values.
    columns: Vec<(Type, Vec<Value>)>,
    waiting_bytes: usize,
}

impl Writer {
    pub fn new(container: Container, columns: &[(&str, Type)], env: &dyn Environment) -> Result<Self> {
        if columns.is_empty() {
            return Err(Error::unsupported("Parquet or Arrow output without columns"));
        }
        let fields: Vec<_> = columns.iter().map(|(name, ty)| encode::field(name, *ty, env)).collect();
        let schema = Arc::new(Schema::new(fields));
        let encoder = match container {
            Container::Parquet => {
                let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
                let writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&schema), Some(properties));
                Encoder::Parquet(writer.map_err(failure)?.into())
            }
            Container::Arrow => {
                Encoder::Arrow(StreamWriter::try_new(Vec::new(), &schema).map_err(failure)?.into())
            }
        };
        let columns = columns.iter().map(|(_, ty)| (*ty, Vec::new())).collect();
        Ok(Self { encoder, schema, columns, waiting_bytes: 0 })
    }

    /// Returns the next bytes of the stream, which are mostly none.
    pub fn push(&mut self, row: &[Value], env: &dyn Environment) -> Result<Vec<u8>> {
        for ((_, values), value) in self.columns.iter_mut().zip(row) {
            self.waiting_bytes += value.memory_size();
            values.push(value.clone());
        }
        if self.waiting_bytes < BATCH_BYTES {
            return Ok(Vec::new());
        }
        self.write_batch(env).map(|()| self.take_output())
    }

    /// Returns the rest of the stream.
    pub fn finish(mut self, env: &dyn Environment) -> Result<Vec<u8>> {
        if !self.columns[0].1.is_empty() {
            self.write_batch(env)?;
        }
        match &mut self.encoder {
            Encoder::Parquet(writer) => writer.finish().map(drop).map_err(failure)?,
            Encoder::Arrow(writer) => writer.finish().map_err(failure)?,
        }
        Ok(self.take_output())
    }

    fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(match &mut self.encoder {
            Encoder::Parquet(writer) => writer.inner_mut(),
            Encoder::Arrow(writer) => writer.get_mut(),
        })
    }

    fn write_batch(&mut self, env: &dyn Environment) -> Result<()> {
        let mut arrays = Vec::new();
        for ((ty, values), field) in self.columns.iter_mut().zip(self.schema.fields()) {
            let array = Column { values, ty: *ty, env }.encode(field.data_type());
            arrays.push(array.map_err(|error| error.with_context(format!("COPY, column {}", field.name())))?);
            values.clear();
        }
        self.waiting_bytes = 0;
        let batch = RecordBatch::try_new(Arc::clone(&self.schema), arrays).map_err(failure)?;
        match &mut self.encoder {
            Encoder::Arrow(writer) => writer.write(&batch).map_err(failure),
            Encoder::Parquet(writer) => {
                writer.write(&batch).map_err(failure)?;
                if writer.memory_size() >= ROW_GROUP_BYTES { writer.flush().map_err(failure) } else { Ok(()) }
            }
        }
    }
}
