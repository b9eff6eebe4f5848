//! Opens a rows file that is already open: to go on after damage, or to read it past the cache.
//!
//! The caller keeps the file from being written meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{CheckedFile, RowsFile};
use crate::{Error, File, Result, StoreOptions};

const SHADOW_CACHE_BYTES: usize = 1 << 20;

impl RowsFile {
    pub fn size(&self) -> Result<u64> {
        self.checked.pages.file.size()
    }

    /// After one damaged page redb reads no other, until the file is opened again.
    pub fn has_met_damage(&self) -> bool {
        matches!(self.checked.failure(), Some(Error::Corrupt(_)))
    }

    /// The successor of a file that has met damage.
    pub fn reopen(&self, options: StoreOptions) -> Result<RowsFile> {
        let reopened = self.open_again(self.checked.pages.file.clone(), options)?;
        reopened.is_searched.store(self.is_searched.load(Relaxed), Relaxed);
        Ok(reopened)
    }

    /// The last commit as a restart would find it. Nothing done to the shadow reaches the disk.
    pub fn shadow(&self) -> Result<RowsFile> {
        let file = Arc::new(ReadOnly(self.checked.pages.file.clone()));
        self.open_again(file, StoreOptions { cache_bytes: SHADOW_CACHE_BYTES })
    }

    fn open_again(&self, file: Arc<dyn File>, options: StoreOptions) -> Result<RowsFile> {
        // Until the backlog is written, the disk lacks the last commit.
        self.check_space()?;
        CheckedFile::new(file.clone()).read_header(&mut [])?;
        Self::on(file, options)
    }
}

/// Always full, so that what redb writes as it opens the file stays in the backlog.
#[derive(Debug)]
struct ReadOnly(Arc<dyn File>);

impl File for ReadOnly {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.0.read_at(offset, buffer)
    }

    fn write_at(&self, _: u64, _: &[u8]) -> Result<()> {
        Err(Error::Full)
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn size(&self) -> Result<u64> {
        self.0.size()
    }

    fn set_size(&self, _: u64) -> Result<()> {
        Err(Error::Full)
    }
}
