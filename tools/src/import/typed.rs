//! Parquet and Arrow files. They carry their own types, so the server is sent each file as it is.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::SinkExt;
use indicatif::ProgressBar;
use quorate_columnar::{Container, Reader};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Error, Type};
use tokio_postgres::Client;

use super::table::Table;
use super::{COPY_CHUNK_BYTES, ImportOptions};
use crate::client::explain;

pub struct TypedFile {
    path: PathBuf,
    container: Container,
}

impl TypedFile {
    fn at(path: &Path) -> Option<Self> {
        let mut start = [0; 6];
        path.is_file().then(|| File::open(path).and_then(|mut file| file.read_exact(&mut start)))?.ok()?;
        Container::beginning_with(start).map(|container| Self { path: path.to_owned(), container })
    }

    fn open(&self) -> Result<Reader> {
        Reader::open(self.container, File::open(&self.path)?).map_err(explain_fault)
    }

    /// Names this file in an error, if the command named its folder.
    fn named<T>(&self, options: &ImportOptions, outcome: Result<T>) -> Result<T> {
        match self.path.strip_prefix(&options.file) {
            Ok(name) if options.file.is_dir() => outcome.with_context(|| name.display().to_string()),
            _ => outcome,
        }
    }
}

fn explain_fault(error: Error) -> anyhow::Error {
    let parts = [Some(&error.message), error.detail.as_ref(), error.hint.as_ref()];
    anyhow!("{}", parts.into_iter().flatten().cloned().collect::<Vec<_>>().join("\n  "))
}

/// The file at `path` or, as Spark writes a table, the parts in that folder. Empty for a text file.
pub fn find(path: &Path) -> Result<Vec<TypedFile>> {
    if !path.is_dir() {
        return Ok(TypedFile::at(path).into_iter().collect());
    }
    let mut parts = Vec::new();
    for entry in std::fs::read_dir(path)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        // Checksums and markers such as _SUCCESS.
        if name.starts_with(['.', '_']) {
            continue;
        }
        match TypedFile::at(&entry.path()) {
            Some(part) => parts.push(part),
            None if entry.path().is_dir() => {
                bail!("{name} is a folder, whose name may hold a column. Write the table without partitions")
            }
            None => bail!("{name} is neither Parquet nor Arrow. Import it by itself"),
        }
    }
    ensure!(!parts.is_empty(), "the folder has no Parquet or Arrow file");
    parts.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(parts)
}

pub async fn import(
    client: &Client,
    table: &Table,
    files: &[TypedFile],
    options: &ImportOptions,
) -> Result<u64> {
    ensure!(!options.describes_text(), "only --url, --table and --text apply to a Parquet or Arrow file");
    let headings = files[0].named(options, files[0].open())?.names();
    let mut types = vec![None; headings.len()];
    for file in files {
        file.named(options, survey(file, &headings, &mut types, table.exists()))?;
    }
    let columns = table.typed_columns(&headings, &types, options)?;
    let copy_all = async {
        let mut count = 0;
        for file in files {
            count += file.named(options, copy(client, table, &columns, file).await)?;
        }
        Ok(count)
    };
    table.fill(client, &columns, copy_all).await
}

/// Checks that a file has the first one's columns and, for a new table, notes the types that hold its values.
fn survey(file: &TypedFile, headings: &[String], types: &mut [Option<Type>], has_table: bool) -> Result<()> {
    let reader = file.open()?;
    ensure!(
        reader.names() == headings,
        "its columns are not those of the first file, {}",
        headings.join(", ")
    );
    if has_table {
        return Ok(());
    }
    for ((ty, natural), heading) in
        types.iter_mut().zip(reader.natural_types().map_err(explain_fault)?).zip(headings)
    {
        *ty = match (*ty, natural) {
            (Some(Type::JSONB), _) | (_, Type::JSONB) => Some(Type::JSONB),
            (Some(earlier), _) if earlier != natural => {
                bail!("column {heading} has another type than in the first file")
            }
            _ => Some(natural),
        };
    }
    Ok(())
}

async fn copy(client: &Client, table: &Table, columns: &[(String, String)], file: &TypedFile) -> Result<u64> {
    let names: Vec<_> = columns.iter().map(|(name, _)| quote_identifier(name)).collect();
    let format = match file.container {
        Container::Parquet => "parquet",
        Container::Arrow => "arrow",
    };
    let statement = format!("COPY {} ({}) FROM STDIN (FORMAT {format})", table.name, names.join(", "));
    let mut sink = std::pin::pin!(client.copy_in(&statement).await.map_err(explain)?);
    let file = File::open(&file.path)?;
    let progress = ProgressBar::new(file.metadata()?.len());
    let mut chunk = Vec::new();
    while (&file).take(COPY_CHUNK_BYTES as u64).read_to_end(&mut chunk)? > 0 {
        progress.inc(chunk.len() as u64);
        sink.send(bytes::Bytes::from(std::mem::take(&mut chunk))).await.map_err(locate)?;
    }
    let count = sink.finish().await.map_err(locate);
    progress.finish_and_clear();
    count
}

fn locate(error: tokio_postgres::Error) -> anyhow::Error {
    let place = || Some(format!("row {}", error.as_db_error()?.where_()?.split_once(", row ")?.1));
    match place() {
        Some(place) => explain(error).context(place),
        None => explain(error),
    }
}
