//! The bytes of one simulated file: what reads see, and what power loss would leave.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{PAGE_BYTES, SECTOR_BYTES};
use crate::{Error, Result};

/// A sparse file. Pages are shared between images until one of them is written.
#[derive(Default)]
struct Image {
    size: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE_BYTES]>>,
}

impl Image {
    fn page_mut(&mut self, number: u64) -> &mut [u8; PAGE_BYTES] {
        Arc::make_mut(self.pages.entry(number).or_insert_with(|| Arc::new([0; PAGE_BYTES])))
    }

    fn set_size(&mut self, size: u64) {
        if size < self.size {
            self.pages.split_off(&size.div_ceil(PAGE_BYTES as u64));
            if let Some(page) = self.pages.get_mut(&(size / PAGE_BYTES as u64)) {
                Arc::make_mut(page)[size as usize % PAGE_BYTES..].fill(0);
            }
        }
        self.size = size;
    }
}

enum Change {
    /// A page as it stood after a write, and the offset at which that write ended.
    Page {
        number: u64,
        page: Arc<[u8; PAGE_BYTES]>,
        end: u64,
    },
    Size(u64),
}

#[derive(Default)]
pub(super) struct Contents {
    visible: Image,
    durable: Image,
    unsynced: Vec<Change>,
    /// The pages that the device cannot read, until they are written whole or cut off.
    unreadable: BTreeSet<u64>,
}

/// Cuts a byte range at page boundaries, into (page number, range in the page, range in the buffer).
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = at as usize % PAGE_BYTES;
        let count = (PAGE_BYTES - start).min(length - done);
        done += count;
        (count > 0).then(|| (at / PAGE_BYTES as u64, start..start + count, done - count..done))
    })
}

impl Contents {
    pub fn size(&self) -> u64 {
        self.visible.size
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if offset.saturating_add(buffer.len() as u64) > self.visible.size {
            return Err(Error::Corrupt("a simulated file is cut short".into()));
        }
        for (number, in_page, in_buffer) in pieces(offset, buffer.len()) {
            if self.unreadable.contains(&number) {
                return Err(Error::Corrupt("a simulated file has a page that cannot be read".into()));
            }
            match self.visible.pages.get(&number) {
                Some(page) => buffer[in_buffer].copy_from_slice(&page[in_page]),
                None => buffer[in_buffer].fill(0),
            }
        }
        Ok(())
    }

    pub fn used_bytes(&self) -> u64 {
        (self.visible.pages.len() * PAGE_BYTES) as u64
    }

    /// Writes only up to the first new page that `free_bytes` do not cover.
    pub fn write(&mut self, offset: u64, data: &[u8], mut free_bytes: u64) -> Result<()> {
        for (number, in_page, in_data) in pieces(offset, data.len()) {
            if !self.visible.pages.contains_key(&number) {
                free_bytes = free_bytes.checked_sub(PAGE_BYTES as u64).ok_or(Error::Full)?;
            }
            let end = offset + in_data.end as u64;
            if in_page.start > 0 || in_page.end < PAGE_BYTES && end < self.visible.size {
                self.read_to_change(number)?;
            }
            self.unreadable.remove(&number);
            self.visible.page_mut(number)[in_page].copy_from_slice(&data[in_data]);
            self.visible.size = self.visible.size.max(end);
            self.unsynced.push(Change::Page { number, page: self.visible.pages[&number].clone(), end });
        }
        Ok(())
    }

    /// To change a part of a page, the operating system must first read it.
    fn read_to_change(&self, number: u64) -> Result<()> {
        if self.unreadable.contains(&number) {
            return Err(Error::Io("a simulated write has met a page that cannot be read".into()));
        }
        Ok(())
    }

    pub fn set_size(&mut self, size: u64) -> Result<()> {
        if size < self.visible.size && !size.is_multiple_of(PAGE_BYTES as u64) {
            self.read_to_change(size / PAGE_BYTES as u64)?;
        }
        self.unreadable.split_off(&size.div_ceil(PAGE_BYTES as u64));
        self.visible.set_size(size);
        self.unsynced.push(Change::Size(size));
        Ok(())
    }

    /// Some pages miss the device. As on ext4 they stay readable and count as clean, and the size is kept.
    pub fn fail_sync(&mut self, random: &mut fastrand::Rng) {
        let (survival, mut lost) = ([0.0, 0.5][random.usize(..2)], BTreeMap::new());
        for change in self.unsynced.drain(..) {
            match change {
                Change::Page { number, page, end } => {
                    if !*lost.entry(number).or_insert_with(|| random.f64() >= survival) {
                        self.durable.pages.insert(number, page);
                    }
                    self.durable.size = self.durable.size.max(end);
                }
                Change::Size(size) => self.durable.set_size(size),
            }
        }
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Page { number, page, end } => {
                    self.durable.pages.insert(number, page);
                    self.durable.size = self.durable.size.max(end);
                }
                Change::Size(size) => self.durable.set_size(size),
            }
        }
    }

    pub fn lose_power(&mut self, random: &mut fastrand::Rng) {
        let survival = [0.0, 0.5, 0.9, 1.0][random.usize(..4)];
        for change in self.unsynced.drain(..) {
            match change {
                Change::Page { number, page, end } => {
                    for start in (0..PAGE_BYTES).step_by(SECTOR_BYTES) {
                        let sector = start..start + SECTOR_BYTES;
                        if random.f64() < survival {
                            self.durable.page_mut(number)[sector.clone()].copy_from_slice(&page[sector]);
                        }
                    }
                    if random.f64() < survival {
                        self.durable.size = self.durable.size.max(end);
                    }
                }
                Change::Size(size) if random.f64() < survival => self.durable.set_size(size),
                Change::Size(_) => {}
            }
        }
        // Sectors that landed beyond the surviving size are gone with it.
        let size = std::mem::replace(&mut self.durable.size, u64::MAX);
        self.durable.set_size(size);
        self.visible = Image { size, pages: self.durable.pages.clone() };
        self.unreadable.split_off(&size.div_ceil(PAGE_BYTES as u64));
    }

    /// Returns false if nothing is stored.
    pub fn spoil_page(&mut self, random: &mut fastrand::Rng) -> bool {
        random.choice(self.visible.pages.keys()).map(|number| self.unreadable.insert(*number)).is_some()
    }

    /// Returns false if nothing is stored.
    pub fn flip_bit(&mut self, random: &mut fastrand::Rng) -> bool {
        let Some(&number) = random.choice(self.visible.pages.keys()) else { return false };
        let stored = (self.visible.size - number * PAGE_BYTES as u64).min(PAGE_BYTES as u64);
        let (byte, mask) = (random.u64(..stored) as usize, 1 << random.u8(..8));
        self.visible.page_mut(number)[byte] ^= mask;
        if number * PAGE_BYTES as u64 + (byte as u64) < self.durable.size {
            self.durable.page_mut(number)[byte] ^= mask;
        }
        true
    }
}
