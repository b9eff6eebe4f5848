//! The only door to persistent storage.
//!
//! The rest of the crate assumes no more than this: a write is durable after [`File::sync`], a name after
//! [`Disk::sync`], a rename is atomic, and power loss leaves each 512-byte sector either old or new. What a failed
//! sync covered may stay readable, even by a later process, and yet never reach the device unless it is written again.

mod contents;
mod readable;
mod real;
mod reserve;
mod simulated;

use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use readable::Readable;
pub use real::FileDisk;
pub use reserve::Reserve;
pub use simulated::SimulatedDisk;

use crate::Result;

/// The unit that a disk writes whole or not at all.
pub(crate) const SECTOR_BYTES: usize = 512;
/// The unit in which the operating system caches a file, and so fails to read it or loses writes to it.
pub(crate) const PAGE_BYTES: usize = 4096;

/// The size of a filesystem, and how much of it may still be written.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// A folder. Names are single path components.
pub trait Disk: Debug + Send + Sync {
    /// Opens a file for reading and writing, or returns `None` if there is none.
    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>>;

    /// Creates an empty file, replacing any of that name.
    fn create(&self, name: &str) -> Result<Arc<dyn File>>;

    /// The names of the files and subfolders, sorted.
    fn list(&self) -> Result<Vec<String>>;

    /// Removes a file, or a subfolder with all it holds, if it exists. Open files stay readable.
    fn remove(&self, name: &str) -> Result<()>;

    /// Atomically renames a file, replacing any file named `to`.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    /// Opens a subfolder, creating it durably if it is missing.
    fn subfolder(&self, name: &str) -> Result<Arc<dyn Disk>>;

    /// Makes this folder's creations, removals and renames durable.
    fn sync(&self) -> Result<()>;

    /// Advice only: a quota or another program can make a write fail sooner.
    fn capacity(&self) -> Result<Capacity>;
}

/// An open file.
pub trait File: Debug + Send + Sync {
    /// Fills the whole buffer. A file that is too short, or that the device cannot read, is reported as corrupt.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// Writes all of `data`, growing the file if needed. After an error any part may have been written.
    fn write_at(&self, offset: u64, data: &[u8]) -> Result<()>;

    /// Makes the contents and size durable. Once this has failed it keeps failing, because the operating
    /// system may have dropped the writes it could not make.
    fn sync(&self) -> Result<()>;

    /// Has the device take the writes within these bytes now, so that the next sync is shorter. It promises no
    /// durability, but a failure counts as that of a sync.
    fn write_back(&self, _bytes: Range<u64>) -> Result<()> {
        Ok(())
    }

    fn size(&self) -> Result<u64>;

    /// Cuts the file short, or extends it with zeros.
    fn set_size(&self, size: u64) -> Result<()>;

    /// Extends the file to `size` with space that is really taken from the filesystem.
    fn allocate(&self, size: u64) -> Result<()> {
        write_zeros(self, size)
    }

    fn read_all(&self) -> Result<Vec<u8>> {
        let mut contents = vec![0; self.size()? as usize];
        self.read_at(0, &mut contents)?;
        Ok(contents)
    }
}

fn write_zeros(file: &(impl File + ?Sized), size: u64) -> Result<()> {
    let end = file.size()?;
    file.write_at(end, &vec![0; size.saturating_sub(end) as usize])
}
