//! Stands between untrusted bytes and libraries that trust the sizes in them.

use std::fmt::Display;
use std::fs::File;
use std::io::{BufReader, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_ipc::CompressionType;
use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};
use quorate_values::{Error, Result, error};

/// The largest Parquet page or footer, or Arrow message, before or after decompression.
pub(crate) const MAX_PIECE_BYTES: u64 = 256 << 20;

/// Refused, because the library allocates whatever a count within the compressed page asks for.
pub(crate) const UNCHECKED_ENCODINGS: [Encoding; 2] =
    [Encoding::DELTA_LENGTH_BYTE_ARRAY, Encoding::DELTA_BYTE_ARRAY];

const ARROW_MAGIC: &[u8; 6] = b"ARROW1";
const CONTINUATION: [u8; 4] = [0xFF; 4];

pub(crate) fn damaged(cause: impl Display) -> Error {
    error!(BAD_COPY_FILE_FORMAT, "the file is truncated, damaged or in another format")
        .with_detail(cause.to_string())
}

pub(crate) fn unsupported_codec(name: &str) -> Error {
    Error::unsupported(format_args!("{name} compression")).with_hint("Write the file with LZ4, or with none.")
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

/// Checks every message of an Arrow stream or file, and leaves `file` at the first. The end marker is
/// required, or a stream cut between two batches would pass for a whole one.
pub(crate) fn check_arrow(mut file: &File) -> Result<()> {
    let length = file.metadata().map_err(damaged)?.len();
    let is_file = bytes_at(file, 0)? == *ARROW_MAGIC;
    // Writers pad the magic number to their own alignment.
    let is_start = |at: &u64| bytes_at(file, *at).is_ok_and(|word| word == CONTINUATION);
    let start = if is_file { (8..=64).step_by(8).find(is_start).unwrap_or(8) } else { 0 };
    let (mut at, mut dictionary_bytes) = (start, 0);
    loop {
        if bytes_at(file, at)? != CONTINUATION {
            return Err(damaged(format_args!("No Arrow message begins at byte {at}.")));
        }
        let size = check_size(u32::from_le_bytes(bytes_at(file, at + 4)?).into())?;
        at += 8;
        if size == 0 {
            break;
        }
        let mut header = vec![0; size.min(length) as usize];
        file.read_exact_at(&mut header, at).map_err(damaged)?;
        let message = arrow_ipc::root_as_message(&header).map_err(damaged)?;
        let body = check_size(message.bodyLength() as u64)?;
        if let Some(batch) = message.header_as_record_batch() {
            check_batch(file, batch, at + size)?;
        } else if let Some(dictionary) = message.header_as_dictionary_batch()
            && let Some(batch) = dictionary.data()
        {
            let unpacked = check_batch(file, batch, at + size)?;
            dictionary_bytes =
                check_size(dictionary_bytes + if dictionary.isDelta() { unpacked } else { 0 })?;
        }
        at += size + body;
    }
    if if is_file { bytes_at(file, length - 6)? != *ARROW_MAGIC } else { at != length } {
        return Err(damaged("It does not end where the Arrow data does."));
    }
    file.seek(SeekFrom::Start(start)).map(drop).map_err(damaged)
}

/// Returns the size of the batch once decompressed.
fn check_batch(file: &File, batch: arrow_ipc::RecordBatch, body: u64) -> Result<u64> {
    for node in batch.nodes().into_iter().flatten() {
        check_size(node.length() as u64)?;
    }
    let codec = batch.compression().map(|compression| compression.codec());
    if codec == Some(CompressionType::ZSTD) {
        return Err(unsupported_codec("ZSTD"));
    }
    batch.buffers().into_iter().flatten().try_fold(0, |total, buffer| {
        let mut size = check_size(buffer.length() as u64)?;
        if codec.is_some() && size > 0 {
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
/// checksum, and a structure that opens with counts and the encoding.
fn is_sane_page(mut header: &[u8]) -> bool {
    const DATA_PAGE: u64 = 0;
    const DICTIONARY_PAGE: u64 = 2;
    const DATA_PAGE_V2: u64 = 3;
    let Some(kind) = next_integer(&mut header) else { return false };
    let Some(size) = next_integer(&mut header) else { return false };
    while next_integer(&mut header).is_some() {}
    let mut rest = header.get(1..).unwrap_or_default();
    let fields: Vec<_> = std::iter::from_fn(|| next_integer(&mut rest)).collect();
    size <= MAX_PIECE_BYTES
        && match (kind, &fields[..]) {
            (DICTIONARY_PAGE, [count, ..]) => *count <= size,
            (DATA_PAGE, [_, encoding, ..]) | (DATA_PAGE_V2, [_, _, _, encoding, ..]) => {
                UNCHECKED_ENCODINGS.iter().all(|unchecked| *unchecked as u64 != *encoding)
            }
            _ => false,
        }
}

/// Takes the next field if it is a 32-bit integer. A negative one comes out as too large for any use.
fn next_integer(bytes: &mut &[u8]) -> Option<u64> {
    const NEXT_FIELD_I32: u8 = 0x15;
    let digits = bytes.strip_prefix(&[NEXT_FIELD_I32])?;
    let count = digits.iter().take(5).position(|byte| byte & 0x80 == 0)? + 1;
    let zigzag = digits[..count].iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7F));
    *bytes = &digits[count..];
    Some(if zigzag & 1 == 0 { zigzag >> 1 } else { u64::MAX })
}
