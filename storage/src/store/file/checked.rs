//! Verifies every page that redb reads, since redb checks its own sums only in repair.
//!
//! Checking below redb covers its branch pages too, and costs nothing for a page already in its cache. The
//! file is a header page, then groups of one page of checksums and the 1,024 pages they cover. A page and
//! its checksum are not written atomically, and need not be: redb never overwrites a committed page, and
//! syncs new ones before its header points at them. The header, which it does overwrite, carries its
//! checksum, our format version and the file's least size inside its one sector.

use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use quorate_latch::Mutex;
use rustc_hash::FxHashMap;

use super::backlog::BacklogFile;
use super::unsynced::Unsynced;
use super::{FORMAT_VERSION, PAGE_BYTES};
use crate::disk::SECTOR_BYTES;
use crate::{Error, File, Result};

const GROUP_PAGES: u64 = PAGE_BYTES as u64 / 4;
/// Keeps at most 8 MB of checksums in memory, which cover 8 GB of pages.
const MAX_CACHED_GROUPS: usize = 2048;
const SIZE_OFFSET: usize = SECTOR_BYTES - 16;
const VERSION_OFFSET: usize = SECTOR_BYTES - 8;
const HEADER_CHECKSUM_OFFSET: usize = SECTOR_BYTES - 4;

#[derive(Debug)]
pub(super) struct CheckedFile {
    pub pages: BacklogFile,
    groups: Mutex<FxHashMap<u64, Group>>,
    unsynced: Mutex<Unsynced>,
    /// The first error. Nothing touches the file after it.
    failure: OnceLock<Error>,
}

#[derive(Debug)]
struct Group {
    checksums: Box<[[u8; 4]]>,
    dirty: bool,
}

/// Consecutive pages within one group.
struct Run {
    group: u64,
    first_slot: usize,
    /// Where the pages lie in the caller's buffer.
    bytes: Range<usize>,
}

impl Run {
    fn first_page(&self) -> u64 {
        checksum_page(self.group) + 1 + self.first_slot as u64
    }
}

fn checksum_page(group: u64) -> u64 {
    1 + group * (GROUP_PAGES + 1)
}

/// Maps a range of redb's bytes beyond its header page onto the file.
fn runs(offset: u64, length: usize) -> Result<impl Iterator<Item = Run>> {
    if !offset.is_multiple_of(PAGE_BYTES as u64) || !length.is_multiple_of(PAGE_BYTES) {
        return Err(Error::Io(format!("redb asked for {length} bytes at {offset}, not for whole pages")));
    }
    let mut done = 0;
    Ok(std::iter::from_fn(move || {
        let page = (offset + done as u64) / PAGE_BYTES as u64 - 1;
        let slot = page % GROUP_PAGES;
        let bytes = done..length.min(done + (GROUP_PAGES - slot) as usize * PAGE_BYTES);
        done = bytes.end;
        (!bytes.is_empty()).then_some(Run { group: page / GROUP_PAGES, first_slot: slot as usize, bytes })
    }))
}

impl CheckedFile {
    pub fn new(file: Arc<dyn File>) -> CheckedFile {
        let (groups, unsynced, failure) = Default::default();
        CheckedFile { pages: BacklogFile::new(file), groups, unsynced, failure }
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    pub fn close(&self) {
        self.failure.get_or_init(|| Error::Io("the store is closed".into()));
    }

    /// Runs `operation` unless the file has failed, and remembers if it does.
    pub fn guard<T>(&self, operation: impl FnOnce() -> Result<T>) -> Result<T> {
        if let Some(failure) = self.failure() {
            return Err(failure.clone());
        }
        operation().map_err(|error| match error {
            Error::Full => error,
            _ => self.failure.get_or_init(|| error).clone(),
        })
    }

    fn size(&self) -> Result<u64> {
        let pages = self.pages.pages()?;
        Ok((pages - pages.saturating_sub(1).div_ceil(GROUP_PAGES + 1)) * PAGE_BYTES as u64)
    }

    fn set_size(&self, size: u64) -> Result<()> {
        let pages = size.div_ceil(PAGE_BYTES as u64);
        let groups = pages.saturating_sub(1).div_ceil(GROUP_PAGES);
        self.groups.lock().retain(|&group, _| group < groups);
        if pages + groups < self.pages.pages()? {
            let mut header = [0; SIZE_OFFSET];
            self.read_header(&mut header)?;
            self.write_header(&header, pages + groups)?;
            self.sync_pages()?;
        }
        self.pages.resize(pages + groups)?;
        // Otherwise a header that relies on the new size could outlive it.
        self.sync_pages()
    }

    /// A failed sync can leave the header in the kernel's cache alone, where no later sync would find it. No
    /// other page needs this: a header is written only after those that it points at have been synced.
    pub fn rewrite_header(&self) -> Result<()> {
        let mut page = [0; PAGE_BYTES];
        self.read_header(&mut page)?;
        self.pages.file.write_at(0, &page)
    }

    pub fn read_header(&self, buffer: &mut [u8]) -> Result<()> {
        let mut page = [0; PAGE_BYTES];
        self.pages.read(0, &mut page)?;
        let word = |at: usize| u32::from_le_bytes(page.as_chunks().0[at / 4]);
        if crc32fast::hash(&page[..HEADER_CHECKSUM_OFFSET]) != word(HEADER_CHECKSUM_OFFSET) {
            return Err(Error::Corrupt("the header of the rows file fails its checksum".into()));
        }
        Error::check_format("the rows file", word(VERSION_OFFSET), FORMAT_VERSION)?;
        // redb would trust the size it finds, and panic.
        if self.pages.pages()? < u64::from_le_bytes(page.as_chunks().0[SIZE_OFFSET / 8]) {
            return Err(Error::Corrupt("the rows file is cut short".into()));
        }
        buffer.copy_from_slice(&page[..buffer.len()]);
        Ok(())
    }

    fn write_header(&self, header: &[u8], pages: u64) -> Result<()> {
        assert!(header.len() <= SIZE_OFFSET, "redb's header has outgrown its sector");
        let mut page = [0; PAGE_BYTES];
        page[..header.len()].copy_from_slice(header);
        page[SIZE_OFFSET..][..8].copy_from_slice(&pages.to_le_bytes());
        page[VERSION_OFFSET..][..4].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
        let checksum = crc32fast::hash(&page[..HEADER_CHECKSUM_OFFSET]);
        page[HEADER_CHECKSUM_OFFSET..][..4].copy_from_slice(&checksum.to_le_bytes());
        self.pages.write(0, &page)
    }

    fn read_pages(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        for run in runs(offset, buffer.len())? {
            let data = &mut buffer[run.bytes.clone()];
            self.pages.read(run.first_page(), data)?;
            for (n, page) in data.chunks(PAGE_BYTES).enumerate() {
                let expected = self.with_group(run.group, |group| group.checksums[run.first_slot + n])?;
                if crc32fast::hash(page).to_le_bytes() != expected {
                    let number = run.first_page() + n as u64;
                    return Err(Error::Corrupt(format!("page {number} of the rows file fails its checksum")));
                }
            }
        }
        Ok(())
    }

    fn write_pages(&self, offset: u64, data: &[u8]) -> Result<()> {
        for run in runs(offset, data.len())? {
            let data = &data[run.bytes.clone()];
            for (n, page) in data.chunks(PAGE_BYTES).enumerate() {
                let checksum = crc32fast::hash(page).to_le_bytes();
                self.with_group(run.group, |group| {
                    group.checksums[run.first_slot + n] = checksum;
                    group.dirty = true;
                })?;
            }
            self.pages.write(run.first_page(), data)?;
            let pages = run.first_page()..run.first_page() + (data.len() / PAGE_BYTES) as u64;
            if self.unsynced.lock().note(pages) {
                self.sync_pages()?;
            }
        }
        Ok(())
    }

    fn sync_pages(&self) -> Result<()> {
        let unsynced = std::mem::take(&mut *self.unsynced.lock());
        unsynced.send(&*self.pages.file)?;
        self.pages.sync()
    }

    fn with_group<T>(&self, number: u64, access: impl FnOnce(&mut Group) -> T) -> Result<T> {
        let mut groups = self.groups.lock();
        if groups.len() >= MAX_CACHED_GROUPS && !groups.contains_key(&number) {
            groups.extract_if(|_, group| !group.dirty).next();
        }
        Ok(access(match groups.entry(number) {
            Entry::Occupied(cached) => cached.into_mut(),
            Entry::Vacant(vacant) => {
                let mut checksums: Box<[_]> = vec![[0; 4]; GROUP_PAGES as usize].into();
                self.pages.read(checksum_page(number), checksums.as_flattened_mut())?;
                vacant.insert(Group { checksums, dirty: false })
            }
        }))
    }

    fn sync(&self) -> Result<()> {
        let dirty: Vec<u64> =
            self.groups.lock().iter().filter(|(_, group)| group.dirty).map(|(&number, _)| number).collect();
        // Readers need the lock, so the writes go from copies.
        for number in dirty {
            let checksums = self.with_group(number, |group| group.checksums.clone())?;
            self.pages.write(checksum_page(number), checksums.as_flattened())?;
            self.with_group(number, |group| group.dirty = false)?;
        }
        self.sync_pages()
    }
}

#[derive(Debug)]
pub(super) struct Backend(pub Arc<CheckedFile>);

impl Backend {
    fn run<T>(&self, operation: impl FnOnce(&CheckedFile) -> Result<T>) -> Result<T, redb::BackendError> {
        self.0.guard(|| operation(&self.0)).map_err(|error| std::io::Error::other(error).into())
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, redb::BackendError> {
        self.run(CheckedFile::size)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), redb::BackendError> {
        self.run(|file| if offset == 0 { file.read_header(out) } else { file.read_pages(offset, out) })
    }

    fn set_len(&self, len: u64) -> Result<(), redb::BackendError> {
        self.run(|file| file.set_size(len))
    }

    fn sync_data(&self) -> Result<(), redb::BackendError> {
        self.run(CheckedFile::sync)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), redb::BackendError> {
        self.run(|file| {
            if offset == 0 {
                file.write_header(data, file.pages.pages()?)
            } else {
                file.write_pages(offset, data)
            }
        })
    }
}
