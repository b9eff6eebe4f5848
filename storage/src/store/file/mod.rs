//! The rows file: one redb table of byte strings, on checksummed pages.

mod backlog;
mod checked;
mod reopen;
mod unsynced;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use redb::ReadableDatabase;

use self::checked::{Backend, CheckedFile};
use super::StoreOptions;
use crate::{Disk, Error, File, Result};

/// The version of the format of the pages, the table's entries and exported chunks.
pub(super) const FORMAT_VERSION: u32 = 2;
pub(super) const PAGE_BYTES: usize = 4096;

const NAME: &str = "rows";
const DRAFT_PREFIX: &str = "rows.new";
const TABLE: redb::TableDefinition<Raw, Raw> = redb::TableDefinition::new("entries");

pub(super) type Raw = &'static [u8];
pub(super) type ReadTable = redb::ReadOnlyTable<Raw, Raw>;
pub(super) type WriteTable<'a> = redb::Table<'a, Raw, Raw>;

pub(super) struct RowsFile {
    database: redb::Database,
    checked: Arc<CheckedFile>,
    /// Whether the file has been searched for [tombstones out of order](super::disorder).
    pub is_searched: AtomicBool,
}

impl RowsFile {
    /// Opens the folder's rows file, if it has one, and clears away unfinished drafts.
    pub fn open(disk: &dyn Disk, options: StoreOptions) -> Result<Option<RowsFile>> {
        for draft in disk.list()?.iter().filter(|name| name.starts_with(DRAFT_PREFIX)) {
            disk.remove(draft)?;
        }
        // The previous run may have died before syncing what this one is about to vouch for.
        disk.sync()?;
        let Some(file) = disk.open(NAME)? else { return Ok(None) };
        // This also refuses an emptied file, which redb would take for a new one.
        CheckedFile::new(file.clone()).rewrite_header()?;
        file.sync()?;
        Self::on(file, options).map(Some)
    }

    /// Creates an empty file that is not the folder's rows file until it is published.
    pub fn draft(disk: &Arc<dyn Disk>, number: u64, options: StoreOptions) -> Result<(RowsFile, Draft)> {
        let draft = Draft { disk: disk.clone(), name: format!("{DRAFT_PREFIX}{number}"), published: false };
        Ok((Self::on(disk.create(&draft.name)?, options)?, draft))
    }

    pub fn destroy(disk: &dyn Disk) -> Result<()> {
        disk.remove(NAME)?;
        disk.sync()
    }

    fn on(file: Arc<dyn File>, options: StoreOptions) -> Result<RowsFile> {
        let checked = Arc::new(CheckedFile::new(file));
        let mut builder = redb::Database::builder();
        let database =
            builder.set_cache_size(options.cache_bytes).create_with_backend(Backend(checked.clone()));
        let database =
            database.map_err(|error| checked.failure().cloned().unwrap_or_else(|| convert(error)))?;
        Ok(RowsFile { database, checked, is_searched: AtomicBool::new(false) })
    }

    /// The last commit, or `None` if there has been none.
    pub fn read(&self) -> Result<Option<ReadTable>> {
        match self.check(self.database.begin_read())?.open_table(TABLE) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
            table => self.check(table).map(Some),
        }
    }

    /// Commits what `change` does, or nothing. It is durable only once [`Self::catch_up`] succeeds.
    pub fn write<T>(&self, change: impl FnOnce(&mut WriteTable<'_>) -> Result<T>) -> Result<T> {
        let transaction = self.begin_write()?;
        let result = change(&mut self.table(&transaction)?)?;
        self.check(transaction.commit())?;
        Ok(result)
    }

    pub fn begin_write(&self) -> Result<redb::WriteTransaction> {
        let mut transaction = self.check(self.database.begin_write())?;
        // Saves the allocator's state, so that opening after a crash need not walk the file. It also makes
        // the commit two-phase, which the page checksums rely on.
        transaction.set_quick_repair(true);
        Ok(transaction)
    }

    pub fn table<'a>(&self, transaction: &'a redb::WriteTransaction) -> Result<WriteTable<'a>> {
        self.check(transaction.open_table(TABLE))
    }

    /// Fails once the disk has filled up, so that a long change stops piling up writes in memory.
    pub fn check_space(&self) -> Result<()> {
        if self.checked.pages.is_behind() { Err(Error::Full) } else { Ok(()) }
    }

    /// Makes the writes that found the disk full.
    pub fn catch_up(&self) -> Result<()> {
        self.checked.guard(|| self.checked.pages.catch_up())
    }

    /// Converts redb's errors. After a failure redb says only that there was one; we say which.
    pub fn check<T>(&self, result: Result<T, impl Into<redb::Error>>) -> Result<T> {
        result.map_err(|error| match (self.checked.failure(), error.into()) {
            (Some(Error::Corrupt(what)), redb::Error::PreviousIo) => {
                Error::Corrupt(format!("another read has just found that {what}"))
            }
            (Some(failure), _) => failure.clone(),
            (None, error) => convert(error),
        })
    }

    /// Cuts redb off from the file. Every commit is complete, so it has nothing to finish.
    pub fn close(&self) {
        self.checked.close();
    }
}

impl Drop for RowsFile {
    fn drop(&mut self) {
        self.close();
    }
}

/// The temporary name of a new rows file. Dropping it removes the file.
pub(super) struct Draft {
    disk: Arc<dyn Disk>,
    name: String,
    published: bool,
}

impl Draft {
    /// Atomically and durably makes `file` the folder's rows file.
    pub fn publish(mut self, file: &RowsFile) -> Result<()> {
        file.catch_up()?;
        self.disk.rename(&self.name, NAME)?;
        self.published = true;
        self.disk.sync()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.published {
            // If this fails, the next open removes the file.
            self.disk.remove(&self.name).ok();
        }
    }
}

/// For errors that did not come from the disk: redb has found something wrong with the contents.
fn convert(error: impl Into<redb::Error>) -> Error {
    Error::Corrupt(format!("the rows file: {}", error.into()))
}
