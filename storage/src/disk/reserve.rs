//! A file of unused space, given back a slice at a time to writes that find the disk full.
//!
//! It lets the log finish the commits under way and lets a node start, vote and read on a full disk. Slices
//! keep another program that is filling the disk from taking it all. Rows may have only the first half.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use quorate_latch::Mutex;

use super::{Capacity, Disk, File};
use crate::{Error, Result};

const NAME: &str = "reserve";
const ROWS_PREFIX: &str = "rows";
const SLICES: u64 = 16;

#[derive(Debug)]
pub struct Reserve {
    disk: Arc<dyn Disk>,
    bytes: u64,
    resizing: Mutex<()>,
    drawn_on: AtomicBool,
}

impl Reserve {
    /// The reserve of a folder. It takes no space before [`Self::refill`].
    pub fn new(disk: Arc<dyn Disk>, bytes: u64) -> Arc<Reserve> {
        Arc::new(Reserve { disk, bytes, resizing: Mutex::new(()), drawn_on: AtomicBool::new(false) })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The folder, with every write in it and below it backed by the reserve.
    pub fn folder(self: &Arc<Self>) -> Arc<dyn Disk> {
        Arc::new(BackedDisk { disk: self.disk.clone(), reserve: self.clone() })
    }

    /// Whether a write has found the disk full since the last call.
    pub fn was_drawn_on(&self) -> bool {
        self.drawn_on.swap(false, Relaxed)
    }

    /// Takes back what was given, or fails with [`Error::Full`].
    pub fn refill(&self) -> Result<()> {
        let _resizing = self.resizing.lock();
        let file = self.open()?.map_or_else(|| self.disk.create(NAME), Ok)?;
        if file.size()? < self.bytes { file.allocate(self.bytes) } else { Ok(()) }
    }

    /// The file holds nothing, so a damaged one counts as missing.
    fn open(&self) -> Result<Option<Arc<dyn File>>> {
        match self.disk.open(NAME) {
            Err(Error::Corrupt(_)) => Ok(None),
            opened => opened,
        }
    }

    /// Repeats `write` while it finds the disk full and more than `kept` bytes remain to give.
    fn back<T>(&self, kept: u64, write: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            match write() {
                Err(Error::Full) if self.give_slice(kept)? => {}
                outcome => return outcome,
            }
        }
    }

    fn give_slice(&self, kept: u64) -> Result<bool> {
        self.drawn_on.store(true, Relaxed);
        let _resizing = self.resizing.lock();
        let Some(file) = self.open()? else { return Ok(false) };
        let size = file.size()?;
        if size > kept {
            file.set_size(size.saturating_sub((self.bytes / SLICES).max(1)).max(kept))?;
        }
        Ok(size > kept)
    }

    fn kept_from(&self, name: &str) -> u64 {
        if name.starts_with(ROWS_PREFIX) { self.bytes / 2 } else { 0 }
    }
}

#[derive(Debug)]
struct BackedDisk {
    disk: Arc<dyn Disk>,
    reserve: Arc<Reserve>,
}

impl BackedDisk {
    fn backed(&self, name: &str, file: Arc<dyn File>) -> Arc<dyn File> {
        Arc::new(BackedFile { file, kept: self.reserve.kept_from(name), reserve: self.reserve.clone() })
    }
}

impl Disk for BackedDisk {
    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        Ok(self.disk.open(name)?.map(|file| self.backed(name, file)))
    }

    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        Ok(self.backed(name, self.reserve.back(self.reserve.kept_from(name), || self.disk.create(name))?))
    }

    fn list(&self) -> Result<Vec<String>> {
        self.disk.list()
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.disk.remove(name)
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.reserve.back(0, || self.disk.rename(from, to))
    }

    fn subfolder(&self, name: &str) -> Result<Arc<dyn Disk>> {
        let disk = self.reserve.back(0, || self.disk.subfolder(name))?;
        Ok(Arc::new(BackedDisk { disk, reserve: self.reserve.clone() }))
    }

    fn sync(&self) -> Result<()> {
        self.disk.sync()
    }

    fn capacity(&self) -> Result<Capacity> {
        self.disk.capacity()
    }
}

#[derive(Debug)]
struct BackedFile {
    file: Arc<dyn File>,
    reserve: Arc<Reserve>,
    kept: u64,
}

impl File for BackedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.reserve.back(self.kept, || self.file.write_at(offset, data))
    }

    fn sync(&self) -> Result<()> {
        self.file.sync()
    }

    fn write_back(&self, bytes: std::ops::Range<u64>) -> Result<()> {
        self.file.write_back(bytes)
    }

    fn size(&self) -> Result<u64> {
        self.file.size()
    }

    fn set_size(&self, size: u64) -> Result<()> {
        self.reserve.back(self.kept, || self.file.set_size(size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SimulatedDisk;

    #[test]
    fn rows_get_half_of_the_reserve_and_the_log_the_rest() {
        let disk = SimulatedDisk::new(0);
        let reserve = Reserve::new(Arc::new(disk.clone()), 64 << 10);
        reserve.refill().unwrap();
        disk.fill_leaving(0);
        let folder = reserve.folder().subfolder("copy").unwrap();
        let pages_taken = |name| {
            let file = folder.create(name).unwrap();
            (0..).take_while(|page| file.write_at(page * 4096, &[1; 4096]).is_ok()).count()
        };
        assert_eq!([pages_taken("rows"), pages_taken("log")], [8, 8]);
        assert!(reserve.was_drawn_on() && !reserve.was_drawn_on());
        assert_eq!(reserve.refill(), Err(Error::Full));
        disk.set_full(false);
        assert_eq!(reserve.refill(), Ok(()));
    }
}
