//! Reads all the sketches of an index beside the data, on every core, and sends back only the most promising rows.
//! This is the VA-file of Weber, Schek and Blott.

use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use quorate_context::{Context, indexing, layout};
use quorate_latch::Mutex;
use quorate_txn::{KeyRange, Page, Program, Pushdown, Scan, Space};
use quorate_values::encoding::row;
use quorate_values::index::Bound;
use quorate_values::{Error, Oid, Result, Value};

use super::{Candidate, Lister, Rank};
use crate::pushdown::for_gateway;

/// The first byte of such a program, which no [fragment](quorate_plan::Fragment) starts with.
pub(crate) const FORMAT: u8 = 0x80;

/// The first list is this many times as long as the rows expected, and each next one as the last.
const LIST_GROWTH: usize = 8;
const MIN_LISTED_ROWS: usize = 128;
const MAX_LISTED_ROWS: usize = 1 << 18;

/// Asks each time for the least `count` candidates above `after`.
pub(super) struct Shortlists {
    index: Space,
    class: Oid,
    operand: Value,
    count: usize,
    after: Option<Candidate>,
    floor: Option<Rank>,
}

fn malformed() -> Error {
    Error::internal("malformed search for the nearest rows")
}

impl Shortlists {
    pub fn new(index: Space, class: Oid, operand: Value, expected: usize) -> Shortlists {
        let count = expected.saturating_mul(LIST_GROWTH).clamp(MIN_LISTED_ROWS, MAX_LISTED_ROWS);
        Shortlists { index, class, operand, count, after: None, floor: Some(Rank(0)) }
    }
}

impl Lister for Shortlists {
    fn floor(&self) -> Option<Rank> {
        self.floor
    }

    fn more(&mut self, cx: &Context) -> Result<Vec<Candidate>> {
        let after = self.after.as_ref().map(|(bound, key)| (bound.0, &key[..]));
        let mut program =
            postcard::to_extend(&(self.class, self.count, after), vec![FORMAT]).map_err(|_| malformed())?;
        row::write(&self.operand, &mut program);
        let mut scan = Scan::new(self.index, KeyRange::all()).pushdown(program.into()).expecting(usize::MAX);
        let mut listed = Vec::new();
        while let Some(page) = cx.wait(cx.statement().next_page(&mut scan))? {
            for (key, bound) in page.iter() {
                let bound = u64::from_le_bytes(bound.try_into().map_err(|_| malformed())?);
                listed.push((Rank(bound), key.to_vec()));
            }
            if listed.len() > self.count {
                listed.select_nth_unstable(self.count);
                listed.truncate(self.count);
            }
            cx.check_interrupts()?;
        }
        listed.sort_unstable();
        self.after = listed.last().filter(|_| listed.len() == self.count).cloned();
        self.floor = self.after.as_ref().map(|(bound, _)| *bound);
        self.count = (self.count * LIST_GROWTH).min(MAX_LISTED_ROWS);
        Ok(listed)
    }
}

/// Puts out each row that is among the least so far. All the parts of a page share those, so about
/// `count * ln(rows / count)` go out.
pub(crate) struct Shortlister {
    /// `None` if the operand is null.
    bound: Option<Bound>,
    count: usize,
    after: Option<Candidate>,
    least: Mutex<BinaryHeap<Candidate>>,
    /// The greatest bound in `least` once that is full, which spares most rows the lock.
    cutoff: AtomicU64,
}

impl Shortlister {
    /// Takes what follows [`FORMAT`].
    pub fn new(encoded: &[u8]) -> Result<Shortlister> {
        let ((class, count, after), operand) =
            postcard::take_from_bytes::<(Oid, usize, Option<(u64, Vec<u8>)>)>(encoded)
                .map_err(|_| malformed())?;
        let class = indexing::declared().classes().iter().find(|known| known.oid == class);
        let sketching = class.and_then(|class| class.sketching).ok_or_else(malformed)?;
        let operand = row::decode(operand)?.pop().ok_or_else(malformed)?;
        Ok(Shortlister {
            bound: (!operand.is_null()).then(|| (sketching.bound)(&operand)).transpose()?,
            count,
            after: after.map(|(bound, key)| (Rank(bound), key)),
            least: Mutex::new(BinaryHeap::new()),
            cutoff: AtomicU64::new(u64::MAX),
        })
    }

    fn admits(&self, bound: Rank, key: &[u8]) -> bool {
        let is_above = |other: &Candidate| (bound, key) > (other.0, &other.1[..]);
        if bound.0 > self.cutoff.load(Relaxed) || !self.after.as_ref().is_none_or(is_above) {
            return false;
        }
        let mut least = self.least.lock();
        if least.len() >= self.count {
            if least.peek().is_some_and(is_above) {
                return false;
            }
            least.pop();
        }
        least.push((bound, key.to_vec()));
        if let Some((greatest, _)) = least.peek().filter(|_| least.len() >= self.count) {
            self.cutoff.store(greatest.0, Relaxed);
        }
        true
    }
}

impl Program for Shortlister {
    fn start(&self) -> Box<dyn Pushdown + '_> {
        Box::new(self)
    }

    fn is_divisible(&self) -> bool {
        true
    }

    fn is_brief(&self) -> bool {
        false
    }
}

impl Pushdown for &Shortlister {
    fn row(&mut self, key: &[u8], entry: &[u8], out: &mut Page) -> Result<(), Bytes> {
        let (_, sketch) = layout::split_entry(entry).map_err(for_gateway)?;
        let bound = Rank::of(self.bound.as_ref().filter(|_| !sketch.is_empty()).map(|bound| bound(sketch)));
        if self.admits(bound, key) {
            out.push(key, &bound.0.to_le_bytes());
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Page) -> Result<(), Bytes> {
        Ok(())
    }
}
