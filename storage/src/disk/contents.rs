//! The bytes of one simulated file: what reads see, and what power loss would leave.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::SECTOR_BYTES;
use crate::{Error, Result};

const PAGE_BYTES: usize = 4096;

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
            self.visible.page_mut(number)[in_page].copy_from_slice(&data[in_data]);
            self.visible.size = self.visible.size.max(end);
            self.unsynced.push(Change::Page { number, page: self.visible.pages[&number].clone(), end });
        }
        Ok(())
    }

    pub fn set_size(&mut self, size: u64) {
        self.visible.set_size(size);
        self.unsynced.push(Change::Size(size));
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
