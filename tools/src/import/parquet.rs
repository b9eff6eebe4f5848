//! Parquet files. They carry their own types, so the server is sent the file as it is.

use std::fs::File;
use std::io::Read;

use anyhow::{Result, anyhow, ensure};
use futures::SinkExt;
use indicatif::ProgressBar;
use quorate_columnar::{Container, Reader};
use quorate_values::encoding::text::quote_identifier;
use tokio_postgres::Client;

use super::table::Table;
use super::{COPY_CHUNK_BYTES, ImportOptions};
use crate::client::explain;

pub fn is_parquet(options: &ImportOptions) -> bool {
    let mut start = [0; 4];
    options.file.is_file()
        && File::open(&options.file).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"PAR1"
}

pub async fn import(client: &Client, table: &Table, options: &ImportOptions) -> Result<u64> {
    ensure!(!options.describes_text(), "only --url, --table and --text apply to a Parquet file");
    let reader = Reader::open(Container::Parquet, File::open(&options.file)?).map_err(|error| {
        let parts = [Some(&error.message), error.detail.as_ref(), error.hint.as_ref()];
        anyhow!("{}", parts.into_iter().flatten().cloned().collect::<Vec<_>>().join("\n  "))
    })?;
    let columns = table.typed_columns(&reader, options)?;
    table.fill(client, &columns, copy(client, table, &columns, options)).await
}

async fn copy(
    client: &Client,
    table: &Table,
    columns: &[(String, String)],
    options: &ImportOptions,
) -> Result<u64> {
    let names: Vec<_> = columns.iter().map(|(name, _)| quote_identifier(name)).collect();
    let statement = format!("COPY {} ({}) FROM STDIN (FORMAT parquet)", table.name, names.join(", "));
    let mut sink = std::pin::pin!(client.copy_in(&statement).await.map_err(explain)?);
    let file = File::open(&options.file)?;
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
