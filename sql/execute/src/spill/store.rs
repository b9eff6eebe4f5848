//! A list of rows that grows at its end and is read by position.

use std::cell::RefCell;
use std::collections::VecDeque;

use quorate_values::encoding::row;
use quorate_values::{Result, Value};

use super::{Budget, SpillFile, within_memory};

/// Rows go to disk in blocks of about this size in memory.
const BLOCK_BYTES: usize = 64 << 10;
/// Enough for a window, which reads at its current row and at both ends of its frame.
const CACHED_BLOCKS: usize = 4;

/// The first rows stay in memory; those beyond the budget go to a file.
pub struct RowStore {
    width: usize,
    budget: Budget,
    len: usize,
    values: Vec<Value>,
    bytes: usize,
    overflow: Option<Box<Overflow>>,
}

struct Overflow {
    file: SpillFile,
    /// The position of the first row that is not in `values`.
    first: usize,
    /// The position after each block's last row, and the offset after its last byte.
    block_ends: Vec<(usize, u64)>,
    /// The rows after the last block.
    tail: Vec<Value>,
    tail_bytes: usize,
    cache: RefCell<VecDeque<(usize, Vec<Value>)>>,
}

impl RowStore {
    pub fn new(width: usize, budget: Budget) -> RowStore {
        RowStore { width, budget, len: 0, values: Vec::new(), bytes: 0, overflow: None }
    }

    /// A store that keeps at most `bytes` in memory.
    pub fn with_memory(width: usize, bytes: usize) -> RowStore {
        RowStore::new(width, Budget::uncounted(bytes))
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that the rows before the overflow take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn clear(&mut self) {
        self.values.clear();
        (self.len, self.bytes, self.overflow) = (0, 0, None);
    }

    pub fn push(&mut self, row: impl Iterator<Item = Value>) -> Result<()> {
        if self.bytes > self.budget.bytes && self.overflow.is_none() {
            let (block_ends, tail, cache) = Default::default();
            let overflow = Overflow {
                file: SpillFile::create(&self.budget)?,
                first: self.len,
                block_ends,
                tail,
                tail_bytes: 0,
                cache,
            };
            self.overflow = Some(Box::new(overflow));
        }
        self.len += 1;
        let Some(overflow) = &mut self.overflow else {
            self.values.extend(row.inspect(|value| self.bytes += value.memory_size()));
            return Ok(());
        };
        overflow.tail.extend(row.inspect(|value| overflow.tail_bytes += value.memory_size()));
        if overflow.tail_bytes >= BLOCK_BYTES {
            let mut block = Vec::new();
            within_memory(|| row::encode(&std::mem::take(&mut overflow.tail), &mut block))?;
            overflow.file.append(&block)?;
            overflow.block_ends.push((self.len, overflow.file.length));
            overflow.tail_bytes = 0;
        }
        Ok(())
    }

    #[inline]
    pub fn read<T>(&self, position: usize, read: impl FnOnce(&[Value]) -> T) -> Result<T> {
        match &self.overflow {
            Some(overflow) if position >= overflow.first => overflow.read(position, self.width, read),
            _ => Ok(read(&self.values[position * self.width..][..self.width])),
        }
    }
}

impl Overflow {
    fn read<T>(&self, position: usize, width: usize, read: impl FnOnce(&[Value]) -> T) -> Result<T> {
        let block = self.block_ends.partition_point(|&(end, _)| end <= position);
        let (first, offset) =
            block.checked_sub(1).map_or((self.first, 0), |previous| self.block_ends[previous]);
        let row = (position - first) * width..(position - first + 1) * width;
        let Some(&(_, end)) = self.block_ends.get(block) else { return Ok(read(&self.tail[row])) };
        let mut cache = self.cache.borrow_mut();
        let cached =
            cache.iter().position(|(cached, _)| *cached == block).and_then(|place| cache.remove(place));
        let values = match cached {
            Some((_, values)) => values,
            None => {
                let mut bytes = vec![0; (end - offset) as usize];
                self.file.read(offset, &mut bytes)?;
                row::decode(&bytes)?
            }
        };
        let output = read(&values[row]);
        cache.truncate(CACHED_BLOCKS - 1);
        cache.push_front((block, values));
        Ok(output)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_come_back_from_memory_blocks_and_tail() {
        let row = |n: usize| [Value::Int(n as i64), Value::text("x".repeat(n % 100))];
        let mut store = RowStore::new(2, Budget::uncounted(10_000));
        (0..5000).for_each(|n| store.push(row(n).into_iter()).unwrap());
        assert!(store.bytes() < 11_000);
        for n in (0..5000).step_by(37).rev().chain([4999]) {
            assert_eq!(store.read(n, <[Value]>::to_vec).unwrap(), row(n));
        }
    }
}
