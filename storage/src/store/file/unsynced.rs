//! Sends a flush's pages to the device in the file's order, a little at a time.
//!
//! One sync of them all would keep the log's syncs queued behind it. Syncing every so often as they are written
//! would scatter each sync over the file, since redb writes in the order of its cache.

use std::ops::Range;

use super::PAGE_BYTES;
use crate::{File, Result};

/// What the device is given at a time: 2 MB.
const STEP_PAGES: usize = 512;
/// The most pages, 128 MB, that are gathered before they are sent without waiting for the rest of the flush.
const MAX_PAGES: usize = 32 << 10;

/// The pages that were written since they were last sent.
#[derive(Debug, Default)]
pub(super) struct Unsynced(Vec<u64>);

impl Unsynced {
    /// Returns whether it is time to [`send`](Self::send).
    pub fn note(&mut self, pages: Range<u64>) -> bool {
        self.0.extend(pages);
        self.0.len() >= MAX_PAGES
    }

    /// Makes nothing durable, and leaves the last step to the sync that must follow.
    pub fn send(self, file: &dyn File) -> Result<()> {
        self.steps().into_iter().try_for_each(|bytes| file.write_back(bytes))
    }

    fn steps(mut self) -> Vec<Range<u64>> {
        self.0.sort_unstable();
        self.0.dedup();
        let bytes =
            |[first, .., last]: &[u64; STEP_PAGES]| first * PAGE_BYTES as u64..(last + 1) * PAGE_BYTES as u64;
        self.0.as_chunks().0.iter().map(bytes).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_pages_leave_in_order_and_in_bounded_steps() {
        let mut pages: Vec<u64> = (0..1100).chain(0..50).map(|page| 10 + 3 * page).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut pages);
        let mut unsynced = Unsynced::default();
        assert!(!pages.into_iter().any(|page| unsynced.note(page..page + 1)));
        let steps = [10..1544, 1546..3080].map(|pages| pages.start * 4096..pages.end * 4096);
        assert_eq!(unsynced.steps(), steps);
        assert!(Unsynced::default().note(0..MAX_PAGES as u64));
    }
}
