//! Rows kept for a cursor. All but the last block go to a temporary file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use quorate_values::encoding::row;
use quorate_values::{Error, Result, Value, error};

const BLOCK_BYTES: usize = 256 << 10;
const BOUND_BYTES: usize = size_of::<u64>();

/// Encoded rows, and where each ends.
#[derive(Default)]
struct Block {
    first_row: u64,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Block {
    fn get(&self, row: u64) -> Option<&[u8]> {
        let index = usize::try_from(row.checked_sub(self.first_row)?).ok()?;
        let end = *self.ends.get(index)?;
        Some(&self.bytes[index.checked_sub(1).map_or(0, |previous| self.ends[previous])..end])
    }
}

/// A block in the file: its rows' bytes, then their ends.
struct Extent {
    first_row: u64,
    rows: usize,
    offset: u64,
    length: usize,
}

#[derive(Default)]
pub(crate) struct Spool {
    file: Option<File>,
    extents: Vec<Extent>,
    tail: Block,
    last_read: Block,
}

fn io_error(error: std::io::Error) -> Error {
    error!(IO_ERROR, "could not use a cursor's temporary file: {error}")
}

impl Spool {
    pub(crate) fn len(&self) -> u64 {
        self.tail.first_row + self.tail.ends.len() as u64
    }

    pub(crate) fn clear(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn push(&mut self, values: &[Value]) -> Result<()> {
        row::encode(values, &mut self.tail.bytes);
        self.tail.ends.push(self.tail.bytes.len());
        if self.tail.bytes.len() + self.tail.ends.len() * BOUND_BYTES >= BLOCK_BYTES {
            self.write_tail().map_err(io_error)?;
        }
        Ok(())
    }

    fn write_tail(&mut self) -> std::io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        let Block { first_row, bytes, ends } = &mut self.tail;
        bytes.extend(ends.iter().flat_map(|&end| (end as u64).to_le_bytes()));
        let offset = self.extents.last().map_or(0, |last| last.offset + last.length as u64);
        file.write_all_at(bytes, offset)?;
        self.extents.push(Extent { first_row: *first_row, rows: ends.len(), offset, length: bytes.len() });
        *first_row += ends.len() as u64;
        bytes.clear();
        ends.clear();
        Ok(())
    }

    /// The row at `index`, counted from 0, which must be below [`len`](Self::len).
    pub(crate) fn get(&mut self, index: u64, width: usize) -> Result<Vec<Value>> {
        if index < self.tail.first_row && self.last_read.get(index).is_none() {
            self.read_block(index).map_err(io_error)?;
        }
        let bytes = self.tail.get(index).or_else(|| self.last_read.get(index));
        let mut values = row::decode(bytes.ok_or_else(|| Error::internal("a cursor lost a row"))?)?;
        values.resize(width, Value::Null);
        Ok(values)
    }

    fn read_block(&mut self, row: u64) -> std::io::Result<()> {
        let extent = &self.extents[self.extents.partition_point(|extent| extent.first_row <= row) - 1];
        let mut bytes = vec![0; extent.length];
        self.file.as_ref().ok_or(std::io::ErrorKind::NotFound)?.read_exact_at(&mut bytes, extent.offset)?;
        let bounds = bytes.split_off(extent.length - extent.rows * BOUND_BYTES);
        let ends = bounds.as_chunks().0.iter().map(|&end| u64::from_le_bytes(end) as usize).collect();
        self.last_read = Block { first_row: extent.first_row, bytes, ends };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_back_in_any_order_from_memory_and_from_the_file() {
        let row = |n: u64| vec![Value::Int(n as i64), Value::text("x".repeat(n as usize % 500)), Value::Null];
        let mut spool = Spool::default();
        (0..5000).for_each(|n| spool.push(&row(n)).unwrap());
        assert!(spool.extents.len() > 2);
        let mut random = fastrand::Rng::with_seed(1);
        for n in (0..200).map(|_| random.u64(..5000)).chain([0, 4999]) {
            assert_eq!(spool.get(n, 3).unwrap(), row(n));
        }
    }
}
