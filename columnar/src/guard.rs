//! Stands between untrusted bytes and libraries that trust the sizes in them.

use std::fmt::Display;
use std::fs::File;
use std::io::BufReader;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};
use quorate_values::{Error, Result, error};

/// The largest Parquet page or footer, or Arrow message, before or after decompression.
pub(crate) const MAX_PIECE_BYTES: u64 = 256 << 20;

pub(crate) const ARROW_MAGIC: &[u8; 6] = b"ARROW1";
pub(crate) const CONTINUATION: [u8; 4] = [0xFF; 4];

pub(crate) fn damaged(cause: impl Display) -> Error {
    error!(BAD_COPY_FILE_FORMAT, "the file is truncated, damaged or in another format")
        .with_detail(cause.to_string())
}

pub(crate) fn unsupported_codec(name: &str) -> Error {
    Error::unsupported(format_args!("{name} compression")).with_hint("Write the file with Snappy or ZSTD.")
}

/// Runs library code on the file's contents.
pub(crate) fn contain<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(damaged("Its parts contradict each other.")))
}

pub(crate) fn check_size(size: u64) -> Result<u64> {
    if size > MAX_PIECE_BYTES {
        return Err(error!(
            BAD_COPY_FILE_FORMAT,
            "a page or batch claims {size} bytes, and at most {MAX_PIECE_BYTES} are allowed"
        )
        .with_hint("Unless the file is damaged, write it in smaller batches."));
    }
    Ok(size)
}

pub(crate) fn bytes_at<const N: usize>(file: &File, offset: u64) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact_at(&mut bytes, offset).map_err(damaged)?;
    Ok(bytes)
}

/// Checks every message of an Arrow stream. The end marker is required, or a stream cut between two batches would
/// pass for a whole one.
pub(crate) fn check_arrow_stream(file: &File) -> Result<()> {
    let (mut at, mut dictionary_bytes) = (0, 0);
    while let Some((header_bytes, body_bytes)) = check_message(file, at, &mut dictionary_bytes)? {
        at += header_bytes + body_bytes;
    }
    if at + 8 != file.metadata().map_err(damaged)?.len() {
        return Err(damaged("It does not end where the Arrow data does."));
    }
    Ok(())
}

/// Checks the footer of an Arrow file, and the messages that it lists.
pub(crate) fn check_arrow_file(file: &File) -> Result<()> {
    let end = file.metadata().map_err(damaged)?.len().saturating_sub(10);
    if bytes_at(file, end + 4)? != *ARROW_MAGIC {
        return Err(damaged("It does not end as an Arrow file does."));
    }
    let footer = footer_before(file, end)?;
    let footer = arrow_ipc::root_as_footer(&footer).map_err(damaged)?;
    let mut dictionary_bytes = 0;
    for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
        let at = u64::try_from(block.offset()).map_err(damaged)?;
        let listed = (block.metaDataLength() as u64, block.bodyLength() as u64);
        if check_message(file, at, &mut dictionary_bytes)? != Some(listed) {
            return Err(damaged(format_args!("The message at byte {at} is not the one in the footer.")));
        }
    }
    Ok(())
}

/// The footer whose length is at `end`, as both Parquet and Arrow place it.
pub(crate) fn footer_before(file: &File, end: u64) -> Result<Vec<u8>> {
    let length = check_size(u32::from_le_bytes(bytes_at(file, end)?).into())?;
    let start = end.checked_sub(length).ok_or_else(|| damaged("The footer is longer than the file."))?;
    let mut footer = vec![0; length as usize];
    file.read_exact_at(&mut footer, start).map_err(damaged)?;
    Ok(footer)
}

/// Returns the sizes of the header and the body of the message at `at`, or `None` for the end marker.
fn check_message(file: &File, at: u64, dictionary_bytes: &mut u64) -> Result<Option<(u64, u64)>> {
    if bytes_at(file, at)? != CONTINUATION {
        return Err(damaged(format_args!("No Arrow message begins at byte {at}.")));
    }
    let size = check_size(u32::from_le_bytes(bytes_at(file, at + 4)?).into())?;
    if size == 0 {
        return Ok(None);
    }
    let mut header = vec![0; size.min(file.metadata().map_err(damaged)?.len()) as usize];
    file.read_exact_at(&mut header, at + 8).map_err(damaged)?;
    let message = arrow_ipc::root_as_message(&header).map_err(damaged)?;
    if let Some(batch) = message.header_as_record_batch() {
        check_batch(file, batch, at + 8 + size)?;
    } else if let Some(dictionary) = message.header_as_dictionary_batch()
        && let Some(batch) = dictionary.data()
    {
        let unpacked = check_batch(file, batch, at + 8 + size)?;
        *dictionary_bytes = check_size(*dictionary_bytes + if dictionary.isDelta() { unpacked } else { 0 })?;
    }
    Ok(Some((8 + size, check_size(message.bodyLength() as u64)?)))
}

/// Returns the size of the batch once decompressed.
fn check_batch(file: &File, batch: arrow_ipc::RecordBatch, body: u64) -> Result<u64> {
    for node in batch.nodes().into_iter().flatten() {
        check_size(node.length() as u64)?;
    }
    batch.buffers().into_iter().flatten().try_fold(0, |total, buffer| {
        let mut size = check_size(buffer.length() as u64)?;
        if batch.compression().is_some() && size > 0 {
            let claimed = i64::from_le_bytes(bytes_at(file, body + check_size(buffer.offset() as u64)?)?);
            size = size.max(claimed.max(0) as u64);
        }
        check_size(total + size)
    })
}

/// A Parquet file whose page headers are checked as the library comes to them.
pub(crate) struct CheckedParquet(pub File);

impl Length for CheckedParquet {
    fn len(&self) -> u64 {
        Length::len(&self.0)
    }
}

impl ChunkReader for CheckedParquet {
    type T = BufReader<File>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        let mut header = [0; 64];
        let count = self.0.read_at(&mut header, start)?;
        // The last eight bytes are the footer's length and the magic number.
        if count > 8 && !is_sane_page(&header[..count]) {
            return Err(ParquetError::General(format!("the page at byte {start} is damaged or too large")));
        }
        self.0.get_read(start)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        if length as u64 > MAX_PIECE_BYTES.min(Length::len(self).saturating_sub(start)) {
            return Err(ParquetError::General(format!("{length} bytes cannot be read at byte {start}")));
        }
        self.0.get_bytes(start, length)
    }
}

/// In Thrift's compact form a page header opens with its kind, its unpacked and packed sizes, perhaps a
/// checksum, and a structure that opens with the count of its values.
fn is_sane_page(mut header: &[u8]) -> bool {
    const DATA_PAGE: u64 = 0;
    const DICTIONARY_PAGE: u64 = 2;
    const DATA_PAGE_V2: u64 = 3;
    let Some(kind) = next_integer(&mut header) else { return false };
    let Some(size) = next_integer(&mut header) else { return false };
    while next_integer(&mut header).is_some() {}
    let mut rest = header.get(1..).unwrap_or_default();
    size <= MAX_PIECE_BYTES
        && match (kind, next_integer(&mut rest)) {
            (DICTIONARY_PAGE, Some(count)) => count <= size,
            (DATA_PAGE | DATA_PAGE_V2, Some(_)) => true,
            _ => false,
        }
}

/// Takes the next field if it is a 32-bit integer. A negative one comes out as too large for any use.
fn next_integer(bytes: &mut &[u8]) -> Option<u64> {
    const NEXT_FIELD_I32: u8 = 0x15;
    *bytes = bytes.strip_prefix(&[NEXT_FIELD_I32])?;
    let zigzag = take_varint(bytes)?;
    Some(if zigzag & 1 == 0 { zigzag >> 1 } else { u64::MAX })
}

pub(crate) fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let count = bytes.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
    Some(bytes.split_off(..count)?.iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7F)))
}
