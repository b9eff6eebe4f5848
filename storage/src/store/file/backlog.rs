//! Hides a full disk from redb, which would refuse even reads after one failed write.
//!
//! From the first operation that finds no space, operations wait in memory, in order, and reads see them.
//! The disk thus only ever holds a state it could have been in at a crash. The store starts no new work
//! until [`BacklogFile::catch_up`] succeeds, which bounds the backlog by redb's write buffer.

use std::collections::VecDeque;
use std::sync::Arc;

use quorate_latch::RwLock;
use rustc_hash::FxHashMap;

use super::PAGE_BYTES;
use crate::{Error, File, Result};

/// A file of whole pages, with one writer at a time.
#[derive(Debug)]
pub(super) struct BacklogFile {
    pub file: Arc<dyn File>,
    backlog: RwLock<Backlog>,
}

#[derive(Debug, Default)]
struct Backlog {
    operations: VecDeque<Operation>,
    /// The newest waiting contents of each page.
    pages: FxHashMap<u64, Arc<[u8]>>,
    /// The size in pages once the operations are done, if they change it.
    size: Option<u64>,
}

#[derive(Clone, Debug)]
enum Operation {
    Write(u64, Arc<[u8]>),
    Resize(u64),
    Sync,
}

fn offset(page: u64) -> u64 {
    page * PAGE_BYTES as u64
}

impl BacklogFile {
    pub fn new(file: Arc<dyn File>) -> BacklogFile {
        BacklogFile { file, backlog: RwLock::default() }
    }

    pub fn is_behind(&self) -> bool {
        !self.backlog.read().operations.is_empty()
    }

    /// Performs the waiting operations, or fails with [`Error::Full`].
    pub fn catch_up(&self) -> Result<()> {
        loop {
            let Some(operation) = self.backlog.read().operations.front().cloned() else { break };
            self.perform(&operation)?;
            self.backlog.write().operations.pop_front();
        }
        *self.backlog.write() = Backlog::default();
        Ok(())
    }

    pub fn pages(&self) -> Result<u64> {
        let waiting = self.backlog.read().size;
        waiting.map_or_else(|| Ok(self.file.size()? / PAGE_BYTES as u64), Ok)
    }

    pub fn read(&self, first: u64, buffer: &mut [u8]) -> Result<()> {
        if !self.is_behind() {
            return self.file.read_at(offset(first), buffer);
        }
        for (number, page) in (first..).zip(buffer.chunks_mut(PAGE_BYTES)) {
            let waiting = self.backlog.read().pages.get(&number).cloned();
            match waiting {
                Some(contents) => page.copy_from_slice(&contents),
                None if offset(number) >= self.file.size()? => page.fill(0),
                None => self.file.read_at(offset(number), page)?,
            }
        }
        Ok(())
    }

    pub fn write(&self, first: u64, data: &[u8]) -> Result<()> {
        if !self.attempt(|| self.file.write_at(offset(first), data))? {
            for (number, page) in (first..).zip(data.chunks(PAGE_BYTES)) {
                let (page, mut backlog) = (Arc::<[u8]>::from(page), self.backlog.write());
                backlog.pages.insert(number, page.clone());
                backlog.operations.push_back(Operation::Write(number, page));
            }
        }
        Ok(())
    }

    pub fn resize(&self, pages: u64) -> Result<()> {
        if !self.attempt(|| self.perform(&Operation::Resize(pages)))? {
            let mut backlog = self.backlog.write();
            backlog.size = Some(pages);
            backlog.operations.push_back(Operation::Resize(pages));
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        if !self.attempt(|| self.file.sync())? {
            self.backlog.write().operations.push_back(Operation::Sync);
        }
        Ok(())
    }

    /// Returns false if the operation has to wait.
    fn attempt(&self, operation: impl FnOnce() -> Result<()>) -> Result<bool> {
        if self.is_behind() {
            return Ok(false);
        }
        match operation() {
            Err(Error::Full) => Ok(false),
            done => done.map(|()| true),
        }
    }

    fn perform(&self, operation: &Operation) -> Result<()> {
        match operation {
            Operation::Write(number, page) => self.file.write_at(offset(*number), page),
            Operation::Resize(pages) => self.file.set_size(offset(*pages)),
            Operation::Sync => self.file.sync(),
        }
    }
}
