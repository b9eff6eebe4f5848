//! Reads a file's rows, holding one batch at a time.

use std::fs::File;
use std::io::BufReader;
use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_ipc::reader::StreamReader;
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::{Compression, Type as Physical};
use parquet::file::metadata::ColumnChunkMetaData;
use quorate_values::{Environment, Error, Result, Standalone, Type, Value, error};

use crate::Container;
use crate::assign::Assignment;
use crate::decode::Shape;
use crate::guard::{self, CheckedParquet, contain, damaged};

/// Few, because a dictionary lets a small page stand for many long values.
const MAX_BATCH_ROWS: i64 = 256;
const BATCH_BYTES: i64 = 4 << 20;

pub struct Reader {
    batches: Box<dyn RecordBatchReader>,
    batch: RecordBatch,
    /// The next row of the batch.
    row: usize,
    /// The rows that a Parquet footer promises and that have not come yet.
    awaited: Option<i64>,
    /// Each wanted column's name, and its place in the file.
    columns: Vec<(String, usize, Assignment)>,
}

/// The place of `name` among a file's columns: spelled exactly so, or else the only one that differs just
/// in case, spaces and punctuation.
pub fn find_column(names: &[String], name: &str) -> Option<usize> {
    let fold = |name: &str| name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let places = |is_match: &dyn Fn(&str) -> bool| -> Vec<usize> {
        (0..names.len()).filter(|&place| is_match(&names[place])).collect()
    };
    let mut found = places(&|other| other == name);
    if found.is_empty() {
        found = places(&|other| fold(other) == fold(name));
    }
    (found.len() == 1).then(|| found[0])
}

impl Reader {
    pub fn open(container: Container, file: File) -> Result<Self> {
        let (batches, awaited) = contain(|| match container {
            Container::Parquet => open_parquet(file).map(|(batches, rows)| (batches, Some(rows))),
            Container::Arrow => {
                guard::check_arrow(&file)?;
                let batches = StreamReader::try_new(BufReader::new(file), None).map_err(damaged)?;
                Ok((Box::new(batches) as Box<dyn RecordBatchReader>, None))
            }
        })?;
        let batch = RecordBatch::new_empty(Arc::new(Schema::empty()));
        Ok(Self { batches, batch, row: 0, awaited, columns: Vec::new() })
    }

    pub fn names(&self) -> Vec<String> {
        self.batches.schema().fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The SQL type that holds the file's column at `place`.
    pub fn natural_type(&self, place: usize) -> Result<Type> {
        let Shape { scalar, is_list } = Shape::of(self.batches.schema().field(place))?;
        match scalar.array(&Standalone) {
            Some(array) if is_list => Ok(array.with_modifier(scalar.modifier)),
            _ => Ok(scalar),
        }
    }

    /// Adds a column to the rows that will be read.
    pub fn select(&mut self, name: &str, ty: Type, env: &dyn Environment) -> Result<()> {
        let names = self.names();
        let place =
            find_column(&names, name).filter(|place| self.columns.iter().all(|taken| taken.1 != *place));
        let Some(place) = place else {
            return Err(error!(BAD_COPY_FILE_FORMAT, "the file does not have exactly one column \"{name}\"")
                .with_detail(format!("Its columns are: {}.", names.join(", ")))
                .with_hint("Columns are matched by name. List the ones to load after the table's name."));
        };
        let shape = Shape::of(self.batches.schema().field(place))?;
        self.columns.push((name.to_owned(), place, Assignment::new(name, shape, ty, env)?));
        Ok(())
    }

    /// The error for a bad value has its `column` set.
    pub fn next_row(&mut self, env: &dyn Environment) -> Result<Option<Vec<Value>>> {
        while self.row == self.batch.num_rows() {
            env.check_interrupts()?;
            let Some(batch) = contain(|| self.batches.next().transpose().map_err(damaged))? else {
                return match self.awaited {
                    None | Some(0) => Ok(None),
                    Some(_) => Err(damaged("The number of rows is not the one in the footer.")),
                };
            };
            self.awaited = self.awaited.map(|rows| rows.saturating_sub(batch.num_rows() as i64));
            (self.batch, self.row) = (batch, 0);
        }
        let (batch, row) = (&self.batch, self.row);
        self.row += 1;
        let values = self.columns.iter().map(|(name, place, assignment)| {
            contain(|| assignment.read(batch.column(*place), row, env))
                .map_err(|error| error.with_column(name))
        });
        values.collect::<Result<_>>().map(Some)
    }
}

fn open_parquet(file: File) -> Result<(Box<dyn RecordBatchReader>, i64)> {
    crate::footer::check(&file)?;
    let file = CheckedParquet(file);
    let mut footer = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).map_err(damaged)?;
    let metadata = Arc::clone(footer.metadata());
    let mut row_bytes = 1;
    for group in metadata.row_groups() {
        group.columns().iter().try_for_each(check_supported)?;
        row_bytes = row_bytes.max(group.total_byte_size() / group.num_rows().max(1));
    }
    let leaves = footer.parquet_schema().columns().iter();
    row_bytes = row_bytes.max(leaves.map(|leaf| i64::from(leaf.type_length().max(0))).sum());
    if let Some(schema) = widen_int96(&footer) {
        let options = ArrowReaderOptions::new().with_schema(schema);
        footer = ArrowReaderMetadata::try_new(Arc::clone(&metadata), options).map_err(damaged)?;
    }
    let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(file, footer)
        .with_batch_size((BATCH_BYTES / row_bytes).clamp(1, MAX_BATCH_ROWS) as usize)
        .build();
    Ok((Box::new(batches.map_err(damaged)?), metadata.file_metadata().num_rows()))
}

fn check_supported(column: &ColumnChunkMetaData) -> Result<()> {
    if let Some(encoding) = column.encodings().find(|it| guard::UNCHECKED_ENCODINGS.contains(it)) {
        return Err(Error::unsupported(format_args!("Parquet encoding {encoding}"))
            .with_hint("Write the file as Parquet version 1."));
    }
    guard::check_size(column.column_descr().type_length().max(0) as u64)?;
    match column.compression() {
        Compression::ZSTD(_) => Err(guard::unsupported_codec("ZSTD")),
        Compression::BROTLI(_) => Err(guard::unsupported_codec("Brotli")),
        Compression::LZO => Err(guard::unsupported_codec("LZO")),
        _ => Ok(()),
    }
}

/// Spark's INT96 timestamps would be read as nanoseconds, which wrap around outside 1677 to 2262.
/// Returns a schema that reads them as microseconds, if the file has any.
fn widen_int96(footer: &ArrowReaderMetadata) -> Option<SchemaRef> {
    fn widen(field: &Field) -> Field {
        field.clone().with_data_type(match field.data_type() {
            DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
            DataType::List(item) => DataType::List(widen(item).into()),
            DataType::LargeList(item) => DataType::LargeList(widen(item).into()),
            DataType::FixedSizeList(item, size) => DataType::FixedSizeList(widen(item).into(), *size),
            other => other.clone(),
        })
    }
    let leaves = footer.parquet_schema();
    let roots: Vec<_> = (0..leaves.num_columns())
        .filter(|&leaf| leaves.column(leaf).physical_type() == Physical::INT96)
        .map(|leaf| leaves.get_column_root_idx(leaf))
        .collect();
    let fields = footer.schema().fields().iter().enumerate();
    let fields =
        fields.map(|(root, field)| if roots.contains(&root) { widen(field) } else { (**field).clone() });
    (!roots.is_empty()).then(|| Arc::new(Schema::new(fields.collect::<Vec<_>>())))
}
