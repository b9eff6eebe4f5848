//! The rows and pages that rehearsals have asked for. They hold for the whole statement, as its snapshot does.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use quorate_context::Context;
use quorate_plan::Scan;
use quorate_txn::{KeyRange, Omit, Page, Space};
use quorate_values::{Error, Result};
use rustc_hash::FxHashMap;

use crate::reader::MAX_KEYS;

/// Nothing more is fetched once so much is held. Half as much is forgotten before the next batch.
const MAX_BYTES: usize = 8 << 20;
/// The memory that an entry takes besides its key and rows.
const ENTRY_BYTES: usize = 128;

/// The address of a scan, and one of the spaces that it reads.
type Origin = (usize, Space);
/// The keys of some rows, after the large values that those may lack.
type WantedKeys = (Omit, BTreeSet<Vec<u8>>);

#[derive(Default)]
pub struct Prefetched {
    is_rehearsing: Cell<bool>,
    /// Whether the task being rehearsed has noted a read.
    has_missed: Cell<bool>,
    held: RefCell<Held>,
    wanted_keys: RefCell<BTreeMap<Origin, WantedKeys>>,
    wanted_ranges: RefCell<BTreeMap<Origin, BTreeMap<KeyRange, quorate_txn::Scan>>>,
}

#[derive(Default)]
struct Held {
    rows: FxHashMap<Origin, FxHashMap<Vec<u8>, Option<Bytes>>>,
    /// The first page of each range, and the position after it.
    pages: FxHashMap<Origin, FxHashMap<KeyRange, (quorate_txn::Scan, Page)>>,
    bytes: usize,
}

fn origin(scan: &Scan, space: Space) -> Origin {
    (std::ptr::from_ref(scan).addr(), space)
}

impl Prefetched {
    pub(crate) fn is_rehearsing(&self) -> bool {
        self.is_rehearsing.get()
    }

    pub(super) fn make_room(&self) {
        if self.held.borrow().bytes > MAX_BYTES / 2 {
            self.held.take();
        }
        self.wanted_keys.take();
        self.wanted_ranges.take();
    }

    /// Rehearses a task. Also tells whether it wanted something that can be fetched.
    pub(super) fn attempt(&self, task: impl FnOnce() -> Result<()>) -> (Result<()>, bool) {
        self.is_rehearsing.set(true);
        let outcome = task();
        self.is_rehearsing.set(false);
        (outcome, self.has_missed.take())
    }

    /// Abandons the task that is being rehearsed, if any. It comes before each read from a lock site.
    pub fn allow_read(&self) -> Result<()> {
        match self.is_rehearsing() {
            true => Err(Error::internal("a rehearsal wants rows that have not been fetched")),
            false => Ok(()),
        }
    }

    /// The rows under the keys, if they are all held. If not, the caller may read them.
    pub fn rows(&self, scan: &Scan, space: Space, keys: &[&[u8]]) -> Result<Option<Vec<Option<Bytes>>>> {
        let (origin, held) = (origin(scan, space), self.held.borrow());
        let row = |key: &[u8]| held.rows.get(&origin)?.get(key).cloned();
        if let Some(rows) = keys.iter().map(|key| row(key)).collect::<Option<Vec<_>>>() {
            return Ok(Some(rows));
        } else if self.is_rehearsing() {
            let mut wanted = self.wanted_keys.borrow_mut();
            let (_, wanted) = wanted.entry(origin).or_insert_with(|| (scan.omit(), BTreeSet::new()));
            wanted.extend(keys.iter().filter(|key| row(key).is_none()).map(|key| key.to_vec()));
            self.has_missed.set(true);
        }
        self.allow_read().map(|()| None)
    }

    /// The next page from each of the `positions` of a scan with no program, and the position after it, if they are
    /// all held. If not, the caller may read them.
    pub fn pages(
        &self,
        scan: &Scan,
        positions: &[quorate_txn::Scan],
    ) -> Result<Option<Vec<(quorate_txn::Scan, Page)>>> {
        let (origin, held) = (origin(scan, scan.space()), self.held.borrow());
        let page = |position: &quorate_txn::Scan| held.pages.get(&origin)?.get(position.range());
        if positions.iter().all(|position| page(position).is_some()) {
            return Ok(positions.iter().map(|position| page(position).cloned()).collect());
        } else if self.is_rehearsing() {
            let missing = positions.iter().filter(|position| page(position).is_none());
            let mut wanted = self.wanted_ranges.borrow_mut();
            wanted.entry(origin).or_default().extend(missing.map(|it| (it.range().clone(), it.clone())));
            self.has_missed.set(true);
        }
        self.allow_read().map(|()| None)
    }

    /// Fetches what has been noted. Returns false if there was no room for all of it.
    pub(super) fn fetch_wanted(&self, cx: &Context) -> Result<bool> {
        let mut held = self.held.borrow_mut();
        for (origin, (omit, keys)) in self.wanted_keys.take() {
            let keys = Vec::from_iter(keys);
            let mut rest = &keys[..];
            while !rest.is_empty() && held.bytes < MAX_BYTES {
                let asked = &rest[..rest.len().min(4 * MAX_KEYS)];
                let rows = cx.wait(cx.statement().get_some_omitting(origin.1, asked, omit))?;
                rest = &rest[rows.len()..];
                for (key, row) in asked.iter().zip(rows) {
                    held.bytes += ENTRY_BYTES + key.len() + row.as_ref().map_or(0, Bytes::len);
                    held.rows.entry(origin).or_default().insert(key.clone(), row);
                }
            }
        }
        for (origin, ranges) in self.wanted_ranges.take() {
            let (ranges, mut scans): (Vec<_>, Vec<_>) = ranges.into_iter().unzip();
            let mut done = 0;
            while done < scans.len() && held.bytes < MAX_BYTES {
                let end = scans.len().min(done + MAX_KEYS);
                for page in cx.wait(cx.statement().pages_together(&mut scans[done..end]))? {
                    held.bytes += ENTRY_BYTES + 4 * ranges[done].start.len() + page.size();
                    // A page that was refused for its large rows has left its scan where it was.
                    if scans[done].is_done() || *scans[done].range() != ranges[done] {
                        held.pages
                            .entry(origin)
                            .or_default()
                            .insert(ranges[done].clone(), (scans[done].clone(), page));
                    }
                    done += 1;
                }
            }
        }
        Ok(held.bytes < MAX_BYTES)
    }
}
