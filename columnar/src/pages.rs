//! A Parquet file's pages, checked once they are decompressed.
//!
//! The library allocates for as many delta-encoded strings as a count inside the page asks for, so those counts are
//! read here first.

use std::sync::Arc;

use parquet::arrow::arrow_reader::RowGroups;
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::ColumnDescPtr;

use crate::guard::{CheckedParquet, MAX_PIECE_BYTES, take_varint};

/// Each string's length takes four bytes once it is decoded.
const MAX_DELTA_VALUES: u64 = MAX_PIECE_BYTES / 4;

#[derive(Clone)]
pub(crate) struct CheckedGroups {
    pub file: Arc<CheckedParquet>,
    pub metadata: Arc<ParquetMetaData>,
}

impl RowGroups for CheckedGroups {
    fn num_rows(&self) -> usize {
        self.metadata.file_metadata().num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>> {
        Ok(Box::new(Chunks { groups: self.clone(), leaf, remaining: 0..self.metadata.num_row_groups() }))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(self.metadata.row_groups().iter())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

/// One column's chunk in each row group.
struct Chunks {
    groups: CheckedGroups,
    leaf: usize,
    remaining: std::ops::Range<usize>,
}

impl PageIterator for Chunks {}

impl Iterator for Chunks {
    type Item = Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        let group = self.groups.metadata.row_group(self.remaining.next()?);
        let chunk = group.column(self.leaf);
        let pages =
            SerializedPageReader::new(self.groups.file.clone(), chunk, group.num_rows() as usize, None);
        Some(pages.map(|pages| Box::new(Pages { pages, column: chunk.column_descr_ptr() }) as _))
    }
}

struct Pages {
    pages: SerializedPageReader<CheckedParquet>,
    column: ColumnDescPtr,
}

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        match self.pages.get_next_page()? {
            Some(page) if check_counts(&page, &self.column).is_none() => {
                Err(ParquetError::General("a page of delta-encoded strings is damaged or too large".into()))
            }
            page => Ok(page),
        }
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.pages.at_record_boundary()
    }
}

fn check_counts(page: &Page, column: &ColumnDescPtr) -> Option<()> {
    let runs = match page.encoding() {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
        // The lengths of the shared prefixes, then those of the suffixes.
        Encoding::DELTA_BYTE_ARRAY => 2,
        _ => return Some(()),
    };
    let mut values = values_of(page, column)?;
    (0..runs).try_for_each(|_| skip_run(&mut values, MAX_DELTA_VALUES.min(page.num_values().into())))
}

/// What follows a page's repetition and definition levels.
fn values_of<'a>(page: &'a Page, column: &ColumnDescPtr) -> Option<&'a [u8]> {
    match page {
        Page::DataPage { buf, rep_level_encoding, def_level_encoding, .. } => {
            let levels =
                [(column.max_rep_level(), rep_level_encoding), (column.max_def_level(), def_level_encoding)];
            levels.iter().filter(|(highest, _)| *highest > 0).try_fold(&buf[..], |rest, (_, encoding)| {
                let (length, rest) = rest.split_first_chunk().filter(|_| **encoding == Encoding::RLE)?;
                rest.get(u32::from_le_bytes(*length) as usize..)
            })
        }
        Page::DataPageV2 { buf, rep_levels_byte_len, def_levels_byte_len, .. } => {
            buf.get(*rep_levels_byte_len as usize + *def_levels_byte_len as usize..)
        }
        Page::DictionaryPage { .. } => None,
    }
}

/// Passes over a run of delta-encoded integers, unless it claims over `most` of them. After the header and the first
/// value, each block has its least delta, a bit width for each miniblock, and those miniblocks that hold a value.
fn skip_run(bytes: &mut &[u8], most: u64) -> Option<()> {
    let (block_values, miniblocks) = (take_varint(bytes)?, take_varint(bytes)?);
    let mut remaining = take_varint(bytes).filter(|count| *count <= most)?.saturating_sub(1);
    take_varint(bytes)?;
    let miniblock_values = block_values.checked_div(miniblocks).filter(|values| *values > 0)?;
    while remaining > 0 {
        take_varint(bytes)?;
        for width in bytes.split_off(..usize::try_from(miniblocks).ok()?)? {
            if remaining > 0 {
                let length = miniblock_values.checked_mul((*width).into())? / 8;
                bytes.split_off(..usize::try_from(length).ok()?)?;
                remaining = remaining.saturating_sub(miniblock_values);
            }
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::skip_run;

    #[test]
    fn a_run_may_not_claim_more_values_than_its_page() {
        // Blocks of 128 in 4 miniblocks, 3 values from 1, and one miniblock of one-bit deltas.
        let run = b"\x80\x01\x04\x03\x02\x00\x01\x00\x00\x00\x03\x00\x00\x00rest";
        let mut rest = &run[..];
        assert_eq!((skip_run(&mut rest, 3), rest), (Some(()), &b"rest"[..]));
        assert_eq!(skip_run(&mut &run[..], 2), None);
    }
}
