//! Reads a file's rows, holding one batch at a time.

use std::fs::File;
use std::io::Seek;
use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_ipc::reader::{FileReader, StreamReader};
use arrow_schema::Schema;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader};
use parquet::basic::Compression;
use parquet::file::metadata::ColumnChunkMetaData;
use quorate_values::{Environment, Result, Standalone, Type, Value, error};

use crate::Container;
use crate::assign::Assignment;
use crate::decode::{self, Shape};
use crate::guard::{self, CheckedParquet, contain, damaged};
use crate::pages::CheckedGroups;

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
            Container::Arrow => open_arrow(file).map(|batches| (batches, None)),
        })?;
        let batch = RecordBatch::new_empty(Arc::new(Schema::empty()));
        Ok(Self { batches, batch, row: 0, awaited, columns: Vec::new() })
    }

    pub fn names(&self) -> Vec<String> {
        self.batches.schema().fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The SQL type that holds each of the file's columns. If one has lists of lists, the whole file is read to see
    /// whether they are all arrays.
    pub fn natural_types(mut self) -> Result<Vec<Type>> {
        let schema = self.batches.schema();
        let shapes = schema.fields().iter().map(|field| Shape::of(field)).collect::<Result<Vec<_>>>()?;
        let mut types: Vec<_> = shapes.iter().map(Shape::natural_type).collect();
        let mut unsure: Vec<_> = (0..shapes.len()).filter(|&place| shapes[place].dimensions > 1).collect();
        while !unsure.is_empty() && self.advance(&Standalone)? {
            unsure.retain(|&place| {
                let (field, column) = (schema.field(place), self.batch.column(place));
                let value = contain(|| decode::cell(field, column, self.row - 1, &Ok));
                let is_uneven = value.is_err_and(|error| decode::is_no_array(&error));
                if is_uneven {
                    types[place] = Type::JSONB;
                }
                !is_uneven
            });
        }
        Ok(types)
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
        let field = self.batches.schema().fields()[place].clone();
        self.columns.push((name.to_owned(), place, Assignment::new(name, field, ty, env)?));
        Ok(())
    }

    /// The error for a bad value has its `column` set.
    pub fn next_row(&mut self, env: &dyn Environment) -> Result<Option<Vec<Value>>> {
        if !self.advance(env)? {
            return Ok(None);
        }
        let values = self.columns.iter().map(|(name, place, assignment)| {
            contain(|| assignment.read(self.batch.column(*place), self.row - 1, env))
                .map_err(|error| error.with_column(name))
        });
        values.collect::<Result<_>>().map(Some)
    }

    /// Moves past the next row, if there is one.
    fn advance(&mut self, env: &dyn Environment) -> Result<bool> {
        while self.row == self.batch.num_rows() {
            env.check_interrupts()?;
            let Some(batch) = contain(|| self.batches.next().transpose().map_err(damaged))? else {
                return match self.awaited {
                    None | Some(0) => Ok(false),
                    Some(_) => Err(damaged("The number of rows is not the one in the footer.")),
                };
            };
            self.awaited = self.awaited.map(|rows| rows.saturating_sub(batch.num_rows() as i64));
            (self.batch, self.row) = (batch, 0);
        }
        self.row += 1;
        Ok(true)
    }
}

fn open_arrow(mut file: File) -> Result<Box<dyn RecordBatchReader>> {
    if guard::bytes_at(&file, 0)? == *guard::ARROW_MAGIC {
        guard::check_arrow_file(&file)?;
        return Ok(Box::new(FileReader::try_new_buffered(file, None).map_err(damaged)?));
    }
    guard::check_arrow_stream(&file)?;
    file.rewind().map_err(damaged)?;
    Ok(Box::new(StreamReader::try_new_buffered(file, None).map_err(damaged)?))
}

fn open_parquet(file: File) -> Result<(Box<dyn RecordBatchReader>, i64)> {
    crate::footer::check(&file)?;
    let file = CheckedParquet(file);
    let footer = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).map_err(damaged)?;
    let metadata = Arc::clone(footer.metadata());
    let mut row_bytes = 1;
    for group in metadata.row_groups() {
        group.columns().iter().try_for_each(check_supported)?;
        row_bytes = row_bytes.max(group.total_byte_size() / group.num_rows().max(1));
    }
    let leaves = footer.parquet_schema().columns().iter();
    row_bytes = row_bytes.max(leaves.map(|leaf| i64::from(leaf.type_length().max(0))).sum());
    let levels = crate::schema::levels(&footer).map_err(damaged)?;
    let rows = metadata.file_metadata().num_rows();
    let groups = CheckedGroups { file: Arc::new(file), metadata };
    let batch_rows = (BATCH_BYTES / row_bytes).clamp(1, MAX_BATCH_ROWS) as usize;
    let batches = ParquetRecordBatchReader::try_new_with_row_groups(&levels, &groups, batch_rows, None);
    Ok((Box::new(batches.map_err(damaged)?), rows))
}

fn check_supported(column: &ColumnChunkMetaData) -> Result<()> {
    guard::check_size(column.column_descr().type_length().max(0) as u64)?;
    match column.compression() {
        Compression::BROTLI(_) => Err(guard::unsupported_codec("Brotli")),
        Compression::LZO => Err(guard::unsupported_codec("LZO")),
        _ => Ok(()),
    }
}
