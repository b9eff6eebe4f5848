//! Changes to the rows file. Flushing and collecting both come down to replacing blocks, in one commit.

mod blobs;
mod chores;
mod collect;
mod flush;
mod history;
mod mend;
mod rows;
mod tombstones;

use self::chores::OpenChore;
use self::history::HistoryWriter;
use self::tombstones::Deleted;
use super::base::{Entries, Summary};
use super::block::{Block, CAPACITY, FILL, Packer};
use super::file::{FORMAT_VERSION, RowsFile, WriteTable};
use super::keys::{EntryKey, PREFIX_BYTES, REMAINS_KEY, Section, Shelf};
use crate::{Result, envelope};

pub(super) struct Rewrite<'a, 'table> {
    file: &'a RowsFile,
    table: &'a mut WriteTable<'table>,
    summary: Summary,
    /// The rows on their way into new blocks.
    packer: Packer,
    /// The block they replace, until it is overwritten or removed.
    replaced: Option<EntryKey>,
    /// The last block made of them, which the next must follow.
    written: Option<EntryKey>,
    /// How they change the size of their space.
    growth: Growth,
    deleted: Deleted,
    history: HistoryWriter,
    chores: Vec<OpenChore>,
}

#[derive(Default)]
struct Growth {
    rows: i64,
    bytes: i64,
}

impl<'table> Rewrite<'_, 'table> {
    /// Commits what `change` does to a file whose last commit has this `summary`.
    pub fn commit(
        file: &RowsFile,
        summary: &Summary,
        change: impl FnOnce(&mut Rewrite<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        file.write(|table| {
            let mut rewrite = Rewrite {
                file,
                table,
                summary: summary.clone(),
                packer: Packer::default(),
                replaced: None,
                written: None,
                growth: Growth::default(),
                deleted: Deleted::default(),
                history: HistoryWriter::default(),
                chores: Vec::new(),
            };
            change(&mut rewrite)?;
            assert!(rewrite.packer.size() == 0 && rewrite.deleted.is_empty(), "rows were left unwritten");
            rewrite.close_history()?;
            rewrite.retire_dropped_spaces()?;
            let Summary { remains, horizon, .. } = &mut rewrite.summary;
            remains.last_deletions.retain(|_, last| *last > *horizon);
            rewrite.insert(&REMAINS_KEY, &envelope::seal(FORMAT_VERSION, &rewrite.summary.remains))?;
            rewrite.insert(&Section::Summary.prefix(), &envelope::seal(FORMAT_VERSION, &rewrite.summary))
        })
    }

    fn entries(&self) -> Entries<'_, WriteTable<'table>> {
        Entries { table: self.table, file: self.file }
    }

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.file.check(self.table.insert(key, value))?;
        self.file.check_space()
    }

    /// Returns the size of the value removed.
    fn remove(&mut self, key: &[u8]) -> Result<usize> {
        Ok(self.file.check(self.table.remove(key))?.map_or(0, |value| value.value().len()))
    }

    /// Writes blocks while enough rows remain to balance the last two.
    fn write_full_blocks(&mut self, shelf: Shelf) -> Result<()> {
        while self.packer.size() > 2 * FILL {
            self.write_block(shelf, FILL)?;
        }
        Ok(())
    }

    /// Writes the remaining rows in place of the replaced block. When `appending`, more rows are likely to
    /// follow the last, so blocks are filled; otherwise an overflowing block splits evenly.
    fn finish_blocks(&mut self, shelf: Shelf, appending: bool) -> Result<()> {
        self.write_full_blocks(shelf)?;
        while let size @ 1.. = self.packer.size() {
            let target = match (appending, size <= CAPACITY) {
                (true, _) => FILL,
                (false, true) => CAPACITY,
                (false, false) => size / 2,
            };
            self.write_block(shelf, target)?;
        }
        if let Some(replaced) = self.replaced.take() {
            self.remove(&replaced)?;
        }
        self.written = None;
        let growth = std::mem::take(&mut self.growth);
        if let Some(size) = self.summary.sizes.get_mut(&shelf.space) {
            size.rows = size.rows.saturating_add_signed(growth.rows);
            size.bytes = size.bytes.saturating_add_signed(growth.bytes);
        }
        self.close_chores()
    }

    fn write_block(&mut self, shelf: Shelf, size: usize) -> Result<()> {
        let bytes = self.packer.cut(size);
        let block = Block::parse(bytes)?;
        let key = shelf.key(block.row(block.len() - 1)?.key);
        // Readers search blocks by halves, so one that is out of order hides rows without any error.
        let floor = self.written.as_ref().map(|written| &written[PREFIX_BYTES..]);
        assert!(block.rises_from(floor)?, "the keys of a new block are out of order");
        let overwrites = self.file.check(self.table.insert(&*key, bytes))?.is_some();
        let replaces = self.replaced.take_if(|replaced| *replaced == key).is_some();
        assert!(overwrites == replaces, "a new block has taken the place of another");
        self.written = Some(key);
        self.file.check_space()
    }
}
